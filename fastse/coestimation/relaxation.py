"""Coestimation: least squares on the meters and least absolute value on the switch statuses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.coestimation.case import StatusCase, Variances
from fastse.engine.absolute import minimize_linearized
from fastse.engine.nominal import HIGHEST, LOWEST
from fastse.engine.readout import wrapped
from fastse.engine.rows import both_rows
from fastse.engine.start import linear_problem, no_load_state
from fastse.hypotheses.limits import SEVERAL
from fastse.model.conditions import IDEAL
from fastse_kernels.problem import Problem

# The cost of a unit of residual on each switch's rows, given the flows found so far, if any.
Weights = Callable[[Floats | None], Floats]


@dataclass(frozen=True)
class Relaxation:
    state: Floats  # (variables, 2)
    flow: Floats  # (switches) magnitude, pu
    drop: Floats  # (switches) magnitude of the difference in angle and voltage
    iterations: tuple[int, ...]  # of each linearized problem


class Coestimation:
    """The problem for one set of presumed statuses."""

    def __init__(self, case: StatusCase, closed: Flags, left_out: Flags, variance: Variances) -> None:
        self._case = case
        mean = np.zeros(2)  # until the state at no load is known
        # The model is taken as exact, or an impedance would give way before a status did.
        self.setup, self._measured = case.provisional(
            closed, case.may_change, left_out, mean, variance, IDEAL
        )
        self.no_load = no_load_state(self.setup, self._measured)
        self._measured[self.setup.plan.rows.is_prior] = self.no_load[
            : case.plan.places.switch_flows.stop
        ].ravel()

    def problem(self, state: Floats | None) -> Problem:
        """At `state`, or on the linear model."""
        if state is None or self._case.plan.dc:
            return linear_problem(self.setup, self._measured, self.no_load)
        return self.setup.problem(self.setup.plan.grid, self._measured)

    def solve(self, weight: Weights, tolerance: float) -> Relaxation:
        """From the linear model on, linearize and solve until the voltages move less than `tolerance`."""
        rows, buses = self.setup.plan.rows, self.setup.estimated.size
        switches = self.setup.plan.places.switch_flows
        bound, iterations, flow = np.full(rows.count, np.inf), list[int](), None
        with self.setup.tableau.borrow_solver() as solver:
            state = solver.work.state
            state[:] = self.no_load
            for _ in range(SEVERAL):
                before, weights = state.copy(), weight(flow)
                bound[both_rows(rows.status_sites)] = weights[rows.known_switches, None]
                bound[~rows.in_doubt] = np.inf
                problem = self.problem(before if iterations else None)._replace(tolerance=tolerance)
                iterations.append(minimize_linearized(solver, problem, bound, tolerance / 10).iterations)
                if not np.isfinite(state).all():
                    state[:] = before
                    break
                state[:buses, 1].clip(LOWEST, HIGHEST, out=state[:buses, 1])
                flow = np.hypot(*state[switches].T)
                moved = np.abs(state - before)[:buses].max()
                if len(iterations) > 1 and moved <= tolerance:
                    break
                if self._case.plan.dc and np.array_equal(weights, weight(flow)):
                    break
            ends, state = self._case.network.switch_ends, state.copy()
        angle, magnitude = (state[ends[:, 0]] - state[ends[:, 1]]).T
        drop = np.hypot(wrapped(angle), magnitude)
        return Relaxation(state, np.hypot(*state[switches].T), drop, tuple(iterations))
