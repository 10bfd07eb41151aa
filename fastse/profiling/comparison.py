"""One case estimated by several solvers, and the accuracy that each reaches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastse.base.columns import Floats
from fastse.engine.fitting import solve_as_planned
from fastse.engine.plan import Settings
from fastse.engine.solution import Solution
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.profiling.conditioning import condition
from fastse.profiling.probe import Probe, prepare
from fastse.profiling.reference import Reference

_ALL_DIGITS = 16.0
_STOPPED_SHORT = 10.0  # in tolerances; a slow but sound iteration may stop a few from the optimum

Figures = dict[str, Any]  # one row of a table; None or NaN where a figure does not exist


class Choice(NamedTuple):
    method: str
    backend: str


@dataclass(frozen=True)
class Case:
    network: Network
    scan: Measurements
    settings: Settings

    def settings_for(self, choice: Choice) -> Settings:
        return replace(self.settings, method=choice.method, backend=choice.backend)


class Comparison:
    """All solvers are probed at one state, so that they meet the same linear problem."""

    def __init__(self, case: Case, choices: Sequence[Choice]) -> None:
        self.solutions: dict[Choice, Solution] = {}
        for choice in choices:
            setup, self._measured = prepare(case.network, case.scan, case.settings_for(choice))
            self.solutions[choice] = solve_as_planned(setup, self._measured)[0]
        solutions = list(self.solutions.values())
        self.best = next((solution for solution in solutions if solution.converged), solutions[0])
        self._reference = Reference()
        self._exact_steps: dict[bytes, Floats | None] = {}

    def probes(self) -> Iterator[tuple[Choice, Probe]]:
        estimate = self.best.state if self.best.converged else None
        for choice, solution in self.solutions.items():
            yield choice, Probe(solution.setup, self._measured, estimate)

    def accuracy(self, choice: Choice, probe: Probe) -> Figures:
        solution = self.solutions[choice]
        matrix, solve_with = probe.matrix()
        estimated = condition(matrix, solve_with) if solve_with and matrix.nnz else None
        digits = self._digits(solution, probe)
        final = probe.equations_at(solution.problem, solution.state)
        remaining = self._reference.step(final, precision=1e-2)
        remaining_step = np.nan if remaining is None else np.abs(remaining).max()
        tolerance = solution.setup.plan.settings.tolerance
        return {
            "unknowns": matrix.shape[0],
            "matrix_entries": sparse.tril(matrix).nnz,
            "condition": estimated,
            "digits": digits,
            "converged": solution.converged,
            "iterations": solution.iterations,
            "objective": solution.objective,
            "remaining_step": remaining_step,
            "stopped_short": bool(solution.converged and remaining_step > _STOPPED_SHORT * tolerance),
            "constraint_violation": np.abs(final.defect[final.variance == 0]).max(initial=0.0),
        }

    def _digits(self, solution: Solution, probe: Probe) -> float | None:
        # Solvers may differ in which redundant row they drop, or which free flow they hold.
        analysis = solution.setup.analysis
        key = analysis.used.tobytes() + analysis.held.tobytes()
        if key not in self._exact_steps:
            self._exact_steps[key] = self._reference.step(probe.equations)
        exact, step = self._exact_steps[key], probe.step()
        if exact is None or not exact.any():
            return None
        if step is None or not np.isfinite(step).all():
            return 0.0
        error = np.abs(step - exact).max() / np.abs(exact).max()
        return max(0.0, -float(np.log10(max(error, 10**-_ALL_DIGITS))))
