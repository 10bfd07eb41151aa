"""A tableau's working memory, with our block factorization as its back end."""

import threading
from functools import cached_property
from itertools import islice
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from fastse.base.columns import Floats
from fastse.engine.accuracy import errors_of_solves
from fastse.engine.layout import Layout
from fastse.engine.places import new_point
from fastse_kernels import gauss_newton, ldl
from fastse_kernels.acceleration import ANDERSON_DEPTH
from fastse_kernels.problem import CONVERGED, Problem, Work, linearize
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Split, assemble, assemble_extended

_STEPS_A_FACTOR = 2  # a factorization costs about as much as this many steps
# The largest relative error allowed in a test solve. Iterations would correct a larger one, but standard
# deviations and test statistics would keep it.
_ENOUGH_DIGITS = 1e-5
_REFINEMENTS = 4  # test solves, with iterative refinement, before an extended factor is rejected


class Solver:
    """Serves one thread at a time."""

    BLOCK_PIVOTS = True

    def __init__(self, layout: Layout, bus_count: int) -> None:
        self.layout = layout
        variables, rows = layout.slots.variable.size, 2 * layout.slots.multiplier.size
        factor = aligned_blocks(ldl.factor_length(layout.pattern), zeroed=False)
        self.work = Work(
            state=np.empty((variables, 2)),
            point=new_point(bus_count),
            jacobian=np.empty((layout.sites.term.size, 2, 2)),
            residual=np.empty(rows),
            multiplier=np.empty(rows),
            defect=np.empty(rows),
            split=Split(*np.empty((3, rows))),
            blocks=factor[: layout.pattern.row.size],
            factor=factor,
            vector=np.empty(4 * layout.size),
            block_of_row=np.empty(layout.size, np.int32),
        )
        # The variance array of the problem that was factored. Each setup has its own, so it is a key.
        self._factored: Floats | None = None
        self._fewest_steps = 0  # that any scan has needed on that factor
        self.unsafe_pivots = False  # whether a factor has been inaccurate even in extended precision
        self._extended = False  # whether the last factor took extended precision
        steps, ends = np.empty((2, ANDERSON_DEPTH + 1, 2 * variables))
        base, factored = np.empty((2, 2 * variables))
        progress = np.zeros(1, gauss_newton.PROGRESS)
        self.history = gauss_newton.History(
            progress, base, steps, ends, np.empty((4, 4, 4)), factored, np.empty((0, 4, 4))
        )
        self._progress = progress[0]
        self._inheriting = self.history
        self.for_groups: Any = None  # the memory of `groups`, once a batch has needed it

    def run(self, iteration: ModuleType, problem: Problem, history: Any) -> int:
        """Run one of the kernels' iterations from `work.state` to its outcome."""
        self._factored, self._extended = None, False
        return self._run(iteration, problem, history)

    def history_with(self, factor: Floats | None) -> gauss_newton.History:
        """For a run that begins with this factor, if there is one."""
        if factor is not None and factor is not self._inheriting.inherited:
            self._inheriting = self.history._replace(inherited=factor)
        return self.history if factor is None else self._inheriting

    def _run(self, iteration: ModuleType, problem: Problem, history: Any) -> int:
        return int(iteration.run(problem, self.work, history, self.layout.pattern))

    def fit(self, problem: Problem, *, tracking: bool = False) -> int:
        """Gauss-Newton. When `tracking`, it begins with the last tracking fit's factor, if that has the same
        rows and weights and has not begun to cost extra steps. A cold start's factor is too far from the
        optimum to be reused."""
        inherits = tracking and self._factored is problem.variance
        outcome = self.run(gauss_newton, problem, self.history_with(self.work.factor if inherits else None))
        if not tracking:
            return outcome
        iterations, refactored = self.iterations, self._progress["drift"] != gauss_newton.INHERITED
        self._fewest_steps = problem.max_iterations if refactored else min(self._fewest_steps, iterations)
        if (
            outcome == CONVERGED
            and not (self._progress["always_refactor"] or self._progress["curved"])
            and iterations <= self._fewest_steps + _STEPS_A_FACTOR
        ):
            self._factored = problem.variance
        return outcome

    @property
    def residuals_are_behind(self) -> bool:
        """Whether the latest Gauss-Newton run ended with a step too short to find them again for."""
        return bool(self._progress["behind"])

    @property
    def iterations(self) -> int:
        """Of the latest Gauss-Newton run."""
        return int(self._progress["iterations"])

    def error_of_the_fit(self, problem: Problem) -> float:
        """`error_of_a_solve` for the factor that Gauss-Newton has left, which may have needed no Jacobian."""
        if problem.circuit.site.size and not problem.grid.linear:
            state = self.history.factored.reshape(-1, 2)
            linearize(problem, self.work._replace(state=state, residual=self.work.defect))
        if self._progress["curved"]:  # the test knows only the plain tableau
            work = self.work
            assemble(problem.sites, problem.slots, work.split, work.jacobian, problem.diagonal, work.blocks)
            if not self.factorize():
                return np.inf
        return self.error_of_a_solve(problem)

    def error_of_a_solve(self, problem: Problem) -> float:
        """The relative error of a test solve. The factor must be of this problem and of `work.jacobian`."""
        return sum(next(errors_of_solves(problem, self.work, self.substitute)))

    @np.errstate(all="ignore")  # a ruined factor must only fail its test
    def factorize_checked(self, problem: Problem) -> bool:
        """Factor the assembled tableau, again in extended precision if a test solve shows too few digits.

        False if even that, with refinement, fails the test.
        """
        if self.factorize() and self.error_of_a_solve(problem) < _ENOUGH_DIGITS:
            return True
        if not self._factorize_extended(problem):
            return False
        for states, multipliers in islice(
            errors_of_solves(problem, self.work, self.substitute), _REFINEMENTS
        ):
            # The states' first error comes from rounding the right side. The multipliers' shows a bad pivot.
            self.unsafe_pivots |= multipliers > _ENOUGH_DIGITS**0.5
            if states + multipliers < _ENOUGH_DIGITS:
                return True
        self.unsafe_pivots |= bool(np.isfinite(states))
        return False

    def factorize(self) -> bool:
        """Factor the tableau in `work.blocks`. False if it is singular."""
        self._factored, self._extended = None, False
        return self._factorize()

    def _factorize(self) -> bool:
        return ldl.factorize(self.layout.pattern, (self.work.factor,), self.work.block_of_row)

    def _factorize_extended(self, problem: Problem) -> bool:
        work, self._extended = self.work, True
        parts, rows = (work.factor, self._rounding_errors), (problem.sites, problem.slots, work.split)
        assemble_extended(*rows, work.jacobian, problem.diagonal, parts, len(work.blocks))
        return ldl.factorize(self.layout.pattern, parts, work.block_of_row)

    @cached_property
    def _rounding_errors(self) -> Floats:
        return aligned_blocks(len(self.work.factor))

    def substitute(self, vector: Floats) -> None:
        ldl.substitute(self.layout.pattern, self.work.factor, vector)

    def block_factor(self) -> Floats:
        """The factor in the form that `ldl` describes."""
        return self.work.factor

    def inverse_subset(self, factor: Floats) -> Floats:
        """The flattened blocks of the tableau's inverse, on the factor's pattern."""
        pattern = self.layout.pattern
        inverse, column = (
            aligned_blocks(pattern.row.size),
            aligned_blocks(np.diff(pattern.column_start).max()),
        )
        ldl.invert_subset(pattern, factor, inverse, column)
        return inverse


class Tableau:
    """A layout, and a pool of idle solvers for it."""

    def __init__(self, layout: Layout, solver: type[Solver], bus_count: int) -> None:
        self.layout, self._solver, self._bus_count = layout, solver, bus_count
        self._local = threading.local()  # each thread keeps its own, and with it its last factor

    def __reduce__(self) -> tuple[object, ...]:
        return Tableau, (self.layout, self._solver, self._bus_count)

    def new_solver(self, *, native: bool = False) -> Solver:
        return (Solver if native else self._solver)(self.layout, self._bus_count)

    def borrow_solver(self) -> "_Loan":
        """For a `with` block."""
        idle: list[Solver] = vars(self._local).setdefault("idle", [])
        return _Loan(idle.pop() if idle else self.new_solver(), idle)


class _Loan(NamedTuple):
    solver: Solver
    idle: list[Solver]

    def __enter__(self) -> Solver:
        return self.solver

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self.idle.append(self.solver)


def aligned_blocks(count: int, *, zeroed: bool = True) -> Floats:
    """4x4 blocks that start on a cache line, so that no row of a block straddles two."""
    buffer = (np.zeros if zeroed else np.empty)(16 * count + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + 16 * count].reshape(count, 4, 4)


def transforms(pattern: Pattern, factor: Floats) -> tuple[int, Floats]:
    """As `ldl.transforms`, outside a kernel."""
    first = pattern.row.size + ldl.SCRATCH_BLOCKS
    return first, factor[first + pattern.column_start.size - 1 :].reshape(-1)


def log_determinant(pattern: Pattern, factor: Floats) -> float:
    """ln |det K|, from a factor in the form that `ldl` describes."""
    first, decoupled = transforms(pattern, factor)
    pivots = pattern.column_start[:-1]
    inverse, transform = (
        np.linalg.slogdet(factor[k])[1].sum()
        for k in (pivots, first + np.flatnonzero(decoupled[: pivots.size]))
    )
    return float(-inverse - 2 * transform)
