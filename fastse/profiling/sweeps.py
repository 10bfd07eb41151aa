"""The user's case, made harder step by step: some meters more precise, or one branch shorter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastse.base.columns import Flags, Indices
from fastse.base.text import counting
from fastse.engine import readout
from fastse.engine.places import site_of_entry
from fastse.engine.rows import any_row
from fastse.engine.solution import Solution
from fastse.profiling.comparison import Case

EXTENTS = ("auto", "full", "brief", "none")

_WEIGHT_RATIOS = {"full": (1e2, 1e5, 1e8, 1e11, 1e14), "brief": (1e5, 1e8)}
_SHORTENINGS = {"full": (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8), "brief": (1e-2, 1e-4)}
_MOST_BUSES = {"full": 2_000, "brief": 20_000}  # each step plans and estimates five times over
_SHARE = 10  # one meter in this many is made more precise


@dataclass(frozen=True)
class Sweep:
    name: str
    change: str  # in words: what the factor multiplies
    factors: Sequence[float]
    case_at: Callable[[float], Case]


def automatic_extent(case: Case) -> str:
    """The extent that "auto" stands for."""
    return next((extent for extent, most in _MOST_BUSES.items() if len(case.network.buses) <= most), "none")


def sweeps_of(case: Case, solution: Solution, extent: str) -> list[Sweep]:
    """The sweeps for which the case has the right meters."""
    if extent == "none":
        return []
    setup = solution.setup
    rows, meters = setup.plan.rows, setup.plan.meters
    weighted = setup.analysis.used & ~rows.is_constraint
    is_flow = ~meters.is_injection & ~np.isin(meters.scan.kind, ("vm", "va"))
    found = [
        _weight_sweep(case, solution, noun, weighted[rows.of_meter] & kind, _WEIGHT_RATIOS[extent])
        for noun, kind in (("injection", meters.is_injection), ("flow", is_flow))
    ]
    found.append(_impedance_sweep(case, solution, any_row(weighted), _SHORTENINGS[extent]))
    return [sweep for sweep in found if sweep]


def _weight_sweep(
    case: Case, solution: Solution, noun: str, candidates: Flags, ratios: Sequence[float]
) -> Sweep | None:
    """Make some meters more precise. Their errors shrink too, or they would contradict one another."""
    count = -(-int(candidates.sum()) // _SHARE)
    if not count:
        return None
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(candidates))[:count]
    error = np.nan_to_num(readout.meter_residuals(solution) / solution.setup.plan.meters.scale)[chosen]

    def case_at(ratio: float) -> Case:
        value, std_dev = case.scan.value.copy(), case.scan.std_dev.copy()
        value[chosen] -= error * (1 - ratio**-0.5)
        std_dev[chosen] *= ratio**-0.5
        return replace(case, scan=case.scan.replace(value=value, std_dev=std_dev))

    change = f"the weight of {counting(count, f'{noun} meter')} out of {candidates.sum():,}"
    return Sweep(f"{noun}_weights", change, ratios, case_at)


def _impedance_sweep(
    case: Case, solution: Solution, weighted_sites: Flags, factors: Sequence[float]
) -> Sweep | None:
    """Shorten the shortest metered branch. The readings are kept, and depend least on that branch."""
    plan, branches = solution.setup.plan, case.network.branches
    sites = plan.rows.sites
    seen: Indices = np.unique(sites.term[(sites.term >= 0) & weighted_sites[site_of_entry(sites)]] // 2)
    if not seen.size:
        return None
    impedance = 1 / np.abs(plan.grid.series[::2])
    shortest = seen[impedance[seen].argmin()]

    def case_at(factor: float) -> Case:
        scale = np.where(np.arange(len(branches)) == shortest, factor, 1.0)
        scaled = branches.replace(
            r_pu=branches.r_pu * scale,
            x_pu=branches.x_pu * scale,
            r_asym_pu=branches.r_asym_pu * scale,
            x_asym_pu=branches.x_asym_pu * scale,
        )
        return replace(case, network=case.network.replace(branches=scaled))

    change = f"the impedance of branch {branches.id[shortest]}, {impedance[shortest]:.2g} pu"
    return Sweep("short_line", change, factors, case_at)
