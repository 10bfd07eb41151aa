"""The outcome of a solve, with its statistics on first use."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastse.base.arrays import flags
from fastse.base.caching import is_cached
from fastse.base.columns import Flags, Floats
from fastse.base.significance import chi2_limit
from fastse.engine.covariance import Covariance
from fastse.engine.nominal import LOWEST
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.engine.solver import Solver
from fastse.engine.start import linear_problem, no_load_state
from fastse_kernels.problem import CONVERGED, IMPLAUSIBLE, Problem, linearize, objective

_FEW = 0.1  # the share of an island's buses that may be implausible without discrediting the rest


@dataclass(eq=False)  # it never changes, but a frozen one takes three times as long to make
class Solution:
    """In per unit and radians, by variable and by row."""

    setup: Setup
    problem: Problem
    outcome: int
    iterations: int
    state: Floats
    known_residual: Floats | None  # see `residual`
    multiplier: Floats  # of the rows kept in the tableau
    robust: bool = False  # not the least squares optimum
    penalized: Flags | None = None  # the weak buses, if a `Penalty` had to hold them near nominal
    refused: Flags | None = None  # the buses that `without_implausible` has rejected
    alternative_states: tuple[Floats, ...] = ()  # the states from other starts that fit about as well

    @classmethod
    def from_solver(
        cls,
        solver: Solver,
        setup: Setup,
        problem: Problem,
        outcome: int,
        iterations: int,
        *,
        behind: bool = False,
    ) -> "Solution":
        """If the solver's residuals are `behind` its state by a negligible step, only their sum is kept."""
        work = solver.work
        copies = work.state.copy(), None if behind else work.residual.copy(), work.multiplier.copy()
        solution = cls(setup, problem, outcome, iterations, *copies)
        if behind:
            solution.objective = objective(
                problem.variance, problem.is_constraint, work.residual, work.multiplier
            )
        return solution

    @cached_property
    def residual(self) -> Floats:
        if self.known_residual is not None:
            return self.known_residual
        with self.setup.tableau.borrow_solver() as solver:
            solver.work.state[:] = self.state
            linearize(self.problem, solver.work)
            return solver.work.residual.copy()

    def __getstate__(self) -> dict[str, object]:
        """Without the factors, which are found again on first use."""
        return {name: part for name, part in vars(self).items() if not isinstance(part, Covariance)}

    @property
    def converged(self) -> bool:
        return self.outcome == CONVERGED and self.setup.any_estimated

    @cached_property
    def objective(self) -> float:
        problem = self.problem
        return objective(problem.variance, problem.is_constraint, self.residual, self.multiplier)

    @cached_property
    def plausible(self) -> bool:
        """Whether a network could have these voltages."""
        setup = self.setup
        if setup.plan.dc or (setup.plan.pmu and not setup.plan.parameters):  # linear, with one optimum
            return True
        in_range = setup.plan.nominal.are_plausible(self.state, setup.estimated)
        return (
            in_range and not (setup.low_redundancy and self._over_right_angle().any())
        ) or not self.implausible_buses.any()

    @property
    def acceptable(self) -> bool:
        return self.converged and self.plausible

    @property
    def failed_checks(self) -> tuple[bool, bool]:
        """Fits are ranked by this before their objective, the lowest first."""
        return not self.converged, not self.plausible

    @cached_property
    def implausible_buses(self) -> Flags:
        """The estimated buses at voltages that no network has. A low one is believed if a meter reads one."""
        setup, lowest = self.setup, LOWEST
        read = setup.plan.rows.of_meter[setup.plan.meters.voltmeters]
        least = self.problem.measured[read[setup.analysis.used[read]]].min(initial=1.0)
        if least < LOWEST and self.objective < chi2_limit(setup.dof):
            lowest *= least
        buses = setup.estimated & setup.plan.nominal.outside(self.state, lowest)
        if setup.low_redundancy and self.converged and (over := self._over_right_angle()).any():
            # Such an angle is believed where it is well determined.
            buses |= over & self.covariance.barely_determined()[:, 0]
        return buses

    def _over_right_angle(self) -> Flags:
        """The ends of branches with over 90° across them, which is past their maximum power transfer."""
        plan, estimated = self.setup.plan, self.setup.estimated
        ends = plan.network.branch_ends
        across = self.state[ends[:, 0], 0] - self.state[ends[:, 1], 0] - plan.grid.shift[::2]
        over = ends[(np.cos(across) < 0) & plan.topology.branch_on]
        return flags(estimated.size, over[estimated[over].all(1)])

    def without_implausible(self) -> "Solution":
        """The solution to give a user: implausible voltages are no estimate, however well they fit.

        Their whole island loses its estimate, unless they are few and the χ² test passes.
        """
        if not self.converged or self.plausible:
            return self
        setup, island = self.setup, self.setup.plan.topology.island
        share = np.bincount(island, self.implausible_buses) / np.bincount(island, setup.estimated).clip(1)
        local = _FEW if self.objective < chi2_limit(setup.dof) else 0.0
        lost = setup.estimated & (self.implausible_buses | (share > local)[island])
        if np.array_equal(lost, setup.estimated):
            return replace(self, outcome=IMPLAUSIBLE, refused=self.implausible_buses)
        return replace(self, setup=setup.without(lost), refused=self.implausible_buses)

    @property
    def misfit(self) -> float:
        """The objective, plus the expected 1 for each meter that an unobservable bus has left unused."""
        lost = (self.setup.present & ~self.setup.analysis.used)[self.setup.plan.rows.of_meter].sum()
        return self.objective + float(lost) if self.converged else np.inf

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.setup, self.problem, self.state, self.multiplier)

    @cached_property
    def normalized(self) -> Floats:
        """Each row's normalized residual or multiplier."""
        if not self.converged:
            return np.full(self.multiplier.size, np.nan)
        if not self.robust:
            return self.covariance.normalized
        own = self.problem.weight * self.residual / np.sqrt(self.covariance.multiplier_variance)
        return np.where(self.problem.is_constraint, self.covariance.normalized, own)

    @cached_property
    def normalized_meters(self) -> Floats:
        return self.normalized[self.setup.plan.rows.of_meter]

    @cached_property
    def best_covariance(self) -> Covariance:
        """Of the estimate or, if that has not converged, of the linear model."""
        return self.covariance if self.converged else self.fresh_covariance()

    def fresh_covariance(self) -> Covariance:
        """`best_covariance`, without caching it."""
        if is_cached(self, Solution.best_covariance):
            return self.best_covariance
        if self.converged:
            return Covariance(self.setup, self.problem, self.state, self.multiplier)
        return linear_fit(self.setup, self.problem.measured)

    def state_for(self, plan: Plan) -> Floats | None:
        """This state as a start for another plan, matched by bus id, with NaN where it has no estimate."""
        own = self.setup.plan
        if not self.converged or own.dc:
            return None
        state = self.state
        if not self.setup.estimated.all():
            state = state.copy()
            state[np.flatnonzero(~self.setup.estimated)] = np.nan
        return plan.adopted(state, own)


def linear_fit(setup: Setup, measured: Floats) -> Covariance:
    """The statistics of the linear model, which exist even for readings that no voltages could produce."""
    state = no_load_state(setup, measured)
    return Covariance(setup, linear_problem(setup, measured, state), state, np.zeros(measured.size))
