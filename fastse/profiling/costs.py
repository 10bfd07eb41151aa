"""What a solver costs in time, arithmetic and memory."""

from collections import defaultdict
from statistics import median
from time import perf_counter

from fastse.engine.fitting import solve
from fastse.profiling.comparison import Case, Choice, Figures
from fastse.profiling.probe import Probe, prepare

PLAN = ("rows", "order", "analysis", "layout")
SOLVE = ("linearize", "assemble", "factor", "substitute")
PHASES = (*PLAN, "plan", *SOLVE, "inverse_subset", "estimate", "whole")

_MOST_SECONDS = 2.0  # for the repeats of one solver


class Stopwatch:
    def __init__(self) -> None:
        self.laps: dict[str, list[float]] = defaultdict(list)
        self.restart()

    def restart(self) -> None:
        self._start = perf_counter()

    def lap(self, phase: str) -> None:
        self.laps[phase].append(perf_counter() - self._start)
        self.restart()


def times(case: Case, choice: Choice, probe: Probe, repeats: int) -> Figures:
    """The median of each phase, in milliseconds. The case must have been solved before."""
    if probe.step() is not None:  # so that no compilation is timed
        probe.invert()
    watch, settings, deadline = Stopwatch(), case.settings_for(choice), perf_counter() + _MOST_SECONDS
    for _ in range(repeats):
        watch.restart()
        setup, measured = prepare(case.network, case.scan, settings, watch.lap)
        solve(setup, measured)
        watch.lap("first_estimate")
        solve(setup, measured)
        watch.lap("estimate")
        probe.step()  # brings its arrays into the cache, as an iteration finds them
        watch.restart()
        if probe.step(watch.lap) is not None:
            probe.invert()
            watch.lap("inverse_subset")
        del setup  # now, and not within the next lap
        if perf_counter() > deadline:
            break
    medians = {phase: 1e3 * median(laps) for phase, laps in watch.laps.items()}
    medians["plan"] = sum(medians[phase] for phase in PLAN)
    medians["whole"] = medians["plan"] + medians["first_estimate"]
    return {f"{phase}_ms": medians.get(phase) for phase in PHASES}


def sizes(probe: Probe, matrix_entries: int) -> Figures:
    """The size of the factor, or no figures if the factorization fails."""
    if not matrix_entries or probe.step() is None:
        return {}
    cost = probe.factor_cost()
    return {
        "factor_entries": cost.entries,
        "fill": cost.entries / matrix_entries,
        "operations": cost.operations,
        "factor_bytes": cost.size,
        "memory_bytes": probe.memory(),
    }
