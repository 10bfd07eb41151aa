"""Stage one of Coelho's method (UFPR, 2007): where in a bus-branch network the anomaly is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastse.base.arrays import components, flags, largest, quotient, spanning_forest
from fastse.base.columns import Flags, Indices
from fastse.base.ids import Id, locate
from fastse.base.significance import critical_value
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.names import row_names
from fastse.engine.plan import Plan
from fastse.engine.reduction import cut_out, merged
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.columns import THROUGH, to_rows
from fastse.hypotheses.evidence import Evidence, row_evidence
from fastse.hypotheses.limits import SHORTLIST
from fastse.model.measurements import Measurements
from fastse.model.network import Network


@dataclass(frozen=True, eq=False)
class Zone:
    """An anomaly zone in the bus-branch view of the scan as given, and its relevant sub-network.

    Rows are named by measurement id; a zero injection is named like "p_zero7".
    """

    branches: tuple[Id, ...]  # those with the top correlation index
    buses: tuple[Id, ...]
    symptomatic: tuple[Id, ...]
    sensitive: Mapping[Id, tuple[Id, ...]]  # by branch
    correlation_indices: Mapping[Id, float]  # by branch, highest first
    paths: tuple[tuple[Id, ...], ...]  # that close radial boundary buses
    spurs: tuple[Id, ...]  # radial boundary buses that no path can close
    network: Network
    measurements: Measurements  # with equivalent injections for the cut branches

    def to_dict(self) -> dict[str, Any]:
        return {name: list(getattr(self, name)) for name in ("branches", "buses", "symptomatic", "spurs")} | {
            "correlation_indices": [
                {"branch": branch, "index": index, "sensitive": list(self.sensitive[branch])}
                for branch, index in self.correlation_indices.items()
            ],
            "paths": [list(path) for path in self.paths],
            "relevant_buses": self.network.buses.id.tolist(),
        }


class Anomaly(NamedTuple):
    """One anomaly zone, by positions and rows."""

    symptomatic: Indices  # rows
    by_branch: dict[int, tuple[float, Indices]]  # the correlation index and the most sensitive rows
    branches: Indices
    buses: Indices
    paths: list[list[int]]  # that close radial boundary buses
    spurs: list[int]  # radial boundary buses that no path can close
    relevant: Flags  # (buses) the relevant sub-network


def find_zones(solution: Solution, threshold: float | None) -> tuple[Zone, ...]:
    view, anomalies = find_anomalies(solution, threshold)
    return tuple(_zone(view, anomaly) for anomaly in anomalies)


def _zone(view: Solution, anomaly: Anomaly) -> Zone:
    plan = view.setup.plan
    buses, branches, named = plan.network.buses.id, plan.network.branches.id, row_names(plan)

    def names(rows: Indices) -> tuple[Id, ...]:
        return tuple(named[rows].tolist())

    network, measurements = cut_out(view, anomaly.relevant)
    return Zone(
        branches=tuple(branches[anomaly.branches].tolist()),
        buses=tuple(buses[anomaly.buses].tolist()),
        symptomatic=names(anomaly.symptomatic),
        sensitive={branches[k].item(): names(rows) for k, (_, rows) in anomaly.by_branch.items()},
        correlation_indices={branches[k].item(): index for k, (index, _) in anomaly.by_branch.items()},
        paths=tuple(tuple(buses[path].tolist()) for path in anomaly.paths),
        spurs=tuple(buses[anomaly.spurs].tolist()),
        network=network,
        measurements=measurements,
    )


def find_anomalies(solution: Solution, threshold: float | None) -> tuple[Solution, list[Anomaly]]:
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
    return solution, list(_anomalies(solution.best_covariance, threshold))


def _anomalies(covariance: Covariance, threshold: float | None) -> Iterator[Anomaly]:
    plan, symptomatic = covariance.setup.plan, _symptomatic(covariance, threshold)
    found = _correlation_indices(covariance, symptomatic)
    ends, size = plan.network.branch_ends, plan.topology.size
    cluster = components(size, ends[list(found)])
    of_symptom = cluster[plan.places.home[plan.rows.place[symptomatic // 2]]]
    for label in dict.fromkeys(of_symptom.tolist()):
        members = sorted((k for k in found if cluster[ends[k, 0]] == label), key=lambda k: -found[k][0])
        if members and (top := found[members[0]][0]):
            zone = np.array([k for k in members if found[k][0] == top])
            by_branch = {k: found[k] for k in members}
            around = _surroundings(plan.topology.lines, flags(size, buses := np.unique(ends[zone])))
            yield Anomaly(symptomatic[of_symptom == label], by_branch, zone, buses, *around)


def _correlation_indices(covariance: Covariance, symptomatic: Indices) -> dict[int, tuple[float, Indices]]:
    """For each branch with a symptom, the share of its most sensitive rows that have one; and those rows."""
    setup, rows, found = covariance.setup, covariance.setup.plan.rows, dict[int, tuple[float, Indices]]()
    is_symptom = flags(rows.count, symptomatic)
    related = to_rows(setup, "branch", np.arange(len(setup.plan.network.branches)))
    # A constraint has no variance, and would never be sensitive; it counts as an ordinary meter here.
    variance = np.where(setup.analysis.used, rows.variance, 0)
    variance[rows.is_constraint] = 1 / rows.usual_weight[rows.is_constraint]
    for k in np.unique(related.tocsr()[symptomatic].indices // 4).tolist():
        for incidence in (related[:, 4 * k : 4 * k + 4] @ THROUGH).T:  # by P, then by Q
            if count := np.count_nonzero(incidence):
                sensitivity = np.abs(variance * covariance.times(incidence)).astype(np.float32)  # keeps ties
                top = np.argsort(-sensitivity, kind="stable")[:count]
                if k not in found or is_symptom[top].mean() > found[k][0]:
                    found[k] = float(is_symptom[top].mean()), top
    return found


def _symptomatic(covariance: Covariance, threshold: float | None) -> Indices:
    """Of the rows with significant normalized multipliers, a least set that accounts for the others."""
    statistic = np.nan_to_num(covariance.normalized**2)
    critical, chosen = critical_value(int((statistic > 0).sum()), 1, threshold), list[int]()
    rows = largest(statistic, SHORTLIST**2, critical)
    remaining = row_evidence(covariance, rows)
    # Take the strongest of what is left each time, and then drop any that the later ones make needless.
    while len(chosen) < 2 * SHORTLIST and (left := remaining.evidence.reduction).max(initial=0) > critical:
        chosen.append(rows[left.argmax()])
        remaining.accept(int(left.argmax()))
    rows = np.array(chosen, int)
    evidence, kept = Evidence(covariance.multiplier[rows], covariance.submatrix(rows)), np.arange(rows.size)
    while kept.size:
        joint = evidence.among(kept)
        if (needed := quotient(joint.size**2, joint.covariance.diagonal())).min() > critical:
            break
        kept = np.delete(kept, needed.argmin())
    return rows[kept]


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
