"""From one start to a verified optimum."""

import numpy as np

from fastse.base.columns import Floats
from fastse.engine.newton import Newton, Penalty
from fastse.engine.nominal import HIGHEST, LOWEST
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.solver import Solver
from fastse.engine.start import no_load_state
from fastse_kernels.problem import CONVERGED, Problem

_DIGITS_TO_SPARE = 1e-7  # a test solve's relative error that leaves enough digits at any other state
_EXCURSION = 2.0  # the factor by which a magnitude may leave the plausible range on its way to an optimum


class Descent:
    """The fits of one solve. Each goes on from the solver's state, and `iterations` counts them all."""

    def __init__(self, setup: Setup, solver: Solver) -> None:
        self.setup, self.solver, self.state = setup, solver, solver.work.state
        self.iterations = 0

    def gauss_newton(self, problem: Problem, *, tracking: bool = False) -> int:
        """Quick, but an inaccurate or outdated factor can make it stop short of the optimum."""
        outcome = self.solver.fit(problem, tracking=tracking)
        self.iterations += self.solver.iterations
        return outcome

    def newton(self, problem: Problem, penalty: Penalty | None = None, *, anywhere: bool = False) -> int:
        """Newton's method. It gives up at implausible voltages, unless it may go `anywhere`."""
        newton = Newton(self.solver, problem, penalty)
        outcome = newton.run(lambda: not (anywhere or self.is_plausible(_EXCURSION)))
        self.iterations += newton.iterations
        return outcome

    def verified(self, problem: Problem, *, tracking: bool = False) -> Solution:
        """Fit by Gauss-Newton, and verify the optimum.

        The last step is the residual of the optimality conditions, solved with the factor. So a short one
        proves the optimum if the factor is accurate. Otherwise Newton's method finishes the fit.
        """
        outcome, cache = self.gauss_newton(problem, tracking=tracking), self.setup.cache
        linear = problem.grid.linear
        if outcome == CONVERGED and (linear or not problem.always_refactor):
            cache.trusted = cache.trusted or self.solver.error_of_the_fit(problem) < _DIGITS_TO_SPARE
            if cache.trusted:
                return self.solution(problem, outcome, behind=self.solver.residuals_are_behind)
        if linear and not np.isfinite(self.state).all():
            self.state[:] = no_load_state(self.setup, problem.measured)
        if outcome == CONVERGED or (linear and problem.max_iterations > 1):
            outcome = self.newton(problem, anywhere=True)
        return self.solution(problem, outcome)

    def as_measured(self, solution: Solution, penalty: Penalty | None = None) -> Solution:
        """Fit the current phasors again in polar form, as measured, starting from their rectangular fit."""
        setup = self.setup
        if setup.plan.pmu or not (setup.phasors.size and solution.converged):
            return solution
        problem = setup.in_polar_form(solution.problem, solution.residual)
        polar = self.solution(problem, self.newton(problem, penalty)) if penalty else self.verified(problem)
        return polar if polar.converged else solution

    def is_plausible(self, margin: float = 1.0) -> bool:
        return self.setup.plan.nominal.are_plausible(
            self.state, self.setup.estimated, LOWEST / margin, HIGHEST * margin
        )

    def magnitude_penalty(self, measured: Floats, std: float) -> Penalty:
        """A penalty towards the nominal magnitudes, as strong as voltmeters of this standard deviation."""
        weight = np.zeros_like(self.state)
        weight[: self.setup.estimated.size, 1] = (std * self.setup.plan.nominal.magnitude) ** -2
        return Penalty(weight, no_load_state(self.setup, measured))

    def solution(self, problem: Problem, outcome: int, *, behind: bool = False) -> Solution:
        return Solution.from_solver(self.solver, self.setup, problem, outcome, self.iterations, behind=behind)
