"""Stage one of Coelho's method (UFPR, 2007): where in a bus-branch network the anomaly is."""

from dataclasses import dataclass, replace

import numpy as np

from fastse.base.arrays import components, flags, spanning_forest
from fastse.base.columns import Flags, Indices
from fastse.base.ids import locate
from fastse.base.significance import critical_value
from fastse.diagnosis.columns import THROUGH, ends_to_rows
from fastse.diagnosis.reduction import merged
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution

_SUSPECTS, _SYMPTOMS = 400, 40  # the most rows that are considered, and that are chosen
_DECIMALS = 9  # of a sensitivity, so that rounding does not choose among equal ones


@dataclass(frozen=True)
class Anomaly:
    """One anomaly zone, by positions and rows."""

    symptomatic: Indices  # rows
    sensitive: dict[int, Indices]  # for each branch with a symptom, its most sensitive rows
    index: dict[int, float]  # and its correlation index
    branches: Indices
    buses: Indices
    paths: list[list[int]]  # that close radial boundary buses
    spurs: list[int]  # radial boundary buses that no path can close
    relevant: Flags  # (buses) the relevant sub-network


def stage_one(solution: Solution, threshold: float | None) -> tuple[Solution, list[Anomaly]]:
    """The estimate of the bus-branch view, and its anomalies, the strongest first."""
    plan = solution.setup.plan
    if len(plan.network.switches):
        view, scan = merged(solution)
        settings = plan.settings
        if settings.zero_injection is not None:
            held = flags(plan.topology.size, settings.zero_injection)
            roots = np.setdiff1d(plan.topology.root, plan.topology.root[~held])
            settings = replace(settings, zero_injection=locate(view.buses.id, plan.network.buses.id[roots]))
        solution = solve(*prepare(Plan(view, scan, settings), scan.value))
    return solution, _anomalies(solution.best_covariance, threshold)


def _anomalies(covariance: Covariance, threshold: float | None) -> list[Anomaly]:
    plan = covariance.setup.plan
    symptomatic = _symptomatic(covariance, threshold)
    index, sensitive = _correlation_indices(covariance, symptomatic)
    ends, size = plan.network.branch_ends, plan.topology.size
    cluster = components(size, ends[list(index)])
    cluster_of_symptom = cluster[plan.places.home[plan.rows.place[symptomatic // 2]]]
    anomalies = []
    for label in dict.fromkeys(cluster_of_symptom.tolist()):
        members = sorted((k for k in index if cluster[ends[k, 0]] == label), key=lambda k: -index[k])
        if not members or index[members[0]] == 0:
            continue
        zone = np.array([k for k in members if index[k] == index[members[0]]])
        buses = np.unique(ends[zone])
        anomalies.append(
            Anomaly(
                symptomatic[cluster_of_symptom == label],
                {k: sensitive[k] for k in members},
                {k: index[k] for k in members},
                zone,
                buses,
                *_surroundings(plan.topology.lines, flags(size, buses)),
            )
        )
    return anomalies


def _correlation_indices(
    covariance: Covariance, symptomatic: Indices
) -> tuple[dict[int, float], dict[int, Indices]]:
    """For each branch with a symptom, the share of its most sensitive rows that have one; and those rows."""
    setup, rows = covariance.setup, covariance.setup.plan.rows
    is_symptom, related = flags(rows.count, symptomatic), ends_to_rows(setup)
    # A constraint has no variance, and would never be sensitive; it counts as an ordinary meter here.
    variance = np.where(
        rows.is_constraint, 1 / rows.usual_weight, np.where(setup.analysis.used, rows.variance, 0)
    )
    index: dict[int, float] = {}
    sensitive: dict[int, Indices] = {}
    for k in np.unique(related.tocsr()[symptomatic].indices // 4).tolist():
        for incidence in (related[:, 4 * k : 4 * k + 4] @ THROUGH).T:  # by P, then by Q
            if count := np.count_nonzero(incidence):
                sensitivity = np.abs(variance * covariance.times(incidence))
                top = np.argsort(-sensitivity.round(_DECIMALS), kind="stable")[:count]
                if (share := float(is_symptom[top].mean())) > index.get(k, -1):
                    index[k], sensitive[k] = share, top
    return index, sensitive


def _symptomatic(covariance: Covariance, threshold: float | None) -> Indices:
    """Of the rows with significant normalized multipliers, a least set that accounts for the others."""
    statistic = np.nan_to_num(covariance.normalized**2)
    limit = critical_value(int((statistic > 0).sum()), 1, threshold)
    rows = np.argsort(-statistic, kind="stable")[: min(_SUSPECTS, int((statistic > limit).sum()))]
    if not rows.size:
        return rows
    scale = covariance.multiplier_variance[rows] ** -0.5
    normalized, correlation = covariance.normalized[rows], covariance.submatrix(rows) * scale * scale[:, None]

    # Take the strongest of what is left each time, and then drop any that the later ones make needless.
    chosen: list[int] = []
    left, spread = normalized.copy(), correlation.copy()
    while len(chosen) < _SYMPTOMS:
        now = np.where(spread.diagonal() > 1e-6, left**2 / np.maximum(spread.diagonal(), 1e-6), 0)
        top = int(now.argmax())
        if now[top] <= limit:
            break
        chosen.append(top)
        share = spread[top] / spread[top, top]
        left, spread = left - share * left[top], spread - np.outer(share, spread[top])
    while chosen:
        inverse = np.linalg.inv(correlation[np.ix_(chosen, chosen)])
        needed = (inverse @ normalized[chosen]) ** 2 / inverse.diagonal()
        if needed.min() > limit:
            break
        del chosen[int(needed.argmin())]
    return rows[chosen]


def _surroundings(lines: Indices, zone: Flags) -> tuple[list[list[int]], list[int], Flags]:
    """The zone, its first neighbours, and from each radial one the shortest outside way to another."""
    boundary = flags(zone.size, lines[zone[lines].any(1)].ravel()) & ~zone
    outside = lines[~zone[lines].any(1)]
    joined = flags(zone.size, outside[boundary[outside].all(1)].ravel())
    relevant, paths, spurs = zone | boundary, [], []
    for bus in np.flatnonzero(boundary).tolist():
        if joined[bus]:
            continue
        others = np.flatnonzero(boundary & (np.arange(zone.size) != bus))
        parent, path = spanning_forest(zone.size, outside, others)[0], [bus]
        while parent[path[-1]] != path[-1]:
            path.append(int(parent[path[-1]]))
        if len(path) > 1:
            paths.append(path)
            relevant[path] = joined[path] = True
        else:
            spurs.append(bus)
    return paths, spurs, relevant
