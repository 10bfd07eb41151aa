"""Stage one of Coelho's method (UFPR, 2007): where in a bus-branch network the anomaly is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastse.base.arrays import components, flags, largest, quotient, spanning_forest
from fastse.base.columns import Flags, Indices
from fastse.base.ids import Id, locate
from fastse.base.significance import critical_value
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.names import row_names
from fastse.engine.plan import Plan
from fastse.engine.reduction import cut_out, merged, with_taps_of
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


def find_zones(solution: Solution, threshold: float | None) -> Iterator[Zone]:
    """The strongest first."""
    view = _bus_branch_view(solution)
    plan, symptomatic = view.setup.plan, _symptomatic(view.best_covariance, threshold)
    index, sensitive = _correlation_indices(view.best_covariance, symptomatic)
    ends, size, names = plan.network.branch_ends, plan.topology.size, row_names(plan)
    buses, branches = plan.network.buses.id, plan.network.branches.id
    cluster = components(size, ends[list(index)])
    of_symptom = cluster[plan.places.home[plan.rows.place[symptomatic // 2]]]
    for label in dict.fromkeys(of_symptom.tolist()):
        members = sorted((k for k in index if cluster[ends[k, 0]] == label), key=lambda k: -index[k])
        if not (members and index[members[0]]):
            continue
        top = [k for k in members if index[k] == index[members[0]]]
        paths, spurs, relevant = _surroundings(plan.topology.lines, inside := flags(size, ends[top]))
        yield Zone(
            tuple(branches[top].tolist()),
            tuple(buses[inside].tolist()),
            tuple(names[symptomatic[of_symptom == label]].tolist()),
            {branches[k].item(): tuple(names[sensitive[k]].tolist()) for k in members},
            {branches[k].item(): index[k] for k in members},
            tuple(tuple(buses[path].tolist()) for path in paths),
            tuple(buses[spurs].tolist()),
            *cut_out(view, relevant),
        )


def _bus_branch_view(solution: Solution) -> Solution:
    plan = solution.setup.plan
    if not len(plan.network.switches):
        return solution
    view, scan = merged(solution)
    settings = with_taps_of(view, plan)
    if settings.zero_injection is not None:
        held = flags(plan.topology.size, settings.zero_injection)
        roots = np.setdiff1d(plan.topology.root, plan.topology.root[~held])
        settings = replace(settings, zero_injection=locate(view.buses.id, plan.network.buses.id[roots]))
    return solve(*prepare(Plan(view, scan, settings), scan.value))


def _correlation_indices(
    covariance: Covariance, symptomatic: Indices
) -> tuple[dict[int, float], dict[int, Indices]]:
    """For each branch with a symptom, the share of its most sensitive rows that have one; and those rows."""
    setup, rows = covariance.setup, covariance.setup.plan.rows
    is_symptom, index, sensitive = flags(rows.count, symptomatic), dict[int, float](), dict[int, Indices]()
    related = to_rows(setup, "branch", np.arange(len(setup.plan.network.branches)))
    # A constraint has no variance, and would never be sensitive; it counts as an ordinary meter here.
    variance = np.where(setup.analysis.used, rows.variance, 0)
    variance[rows.is_constraint] = 1 / rows.usual_weight[rows.is_constraint]
    for k in np.unique(related.tocsr()[symptomatic].indices // 4).tolist():
        for incidence in (related[:, 4 * k : 4 * k + 4] @ THROUGH).T:  # by P, then by Q
            if count := np.count_nonzero(incidence):
                sensitivity = np.abs(variance * covariance.times(incidence)).astype(np.float32)  # keeps ties
                top = np.argsort(-sensitivity, kind="stable")[:count]
                if (share := float(is_symptom[top].mean())) > index.get(k, -1):
                    index[k], sensitive[k] = share, top
    return index, sensitive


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
