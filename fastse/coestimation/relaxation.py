"""Coestimation: least squares on the meters and least absolute value on the switch statuses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.coestimation.trial import Inquiry
from fastse.engine.absolute import minimize_linearized
from fastse.engine.readout import wrapped
from fastse.engine.rows import both_rows
from fastse.engine.start import linear_problem, no_load_state
from fastse.model.prior import PriorStates
from fastse_kernels.problem import Problem

_LINEARIZATIONS = 8

# The cost of a unit of residual on each switch's rows, given the flows found so far, if any.
Weights = Callable[[Floats | None], Floats]


@dataclass(frozen=True)
class Relaxation:
    state: Floats  # (variables, 2)
    flow: Floats  # (switches) magnitude, pu
    drop: Floats  # (switches) magnitude of the difference in angle and voltage
    iterations: tuple[int, ...]  # of each linearized problem


class Coestimation:
    """The problem for one set of presumed statuses. The prior has `variance` for a voltage, then a flow."""

    def __init__(
        self, inquiry: Inquiry, closed: Flags, left_out: Flags, variance: tuple[Floats, Floats]
    ) -> None:
        self._inquiry, network = inquiry, inquiry.network
        spread = np.repeat(variance, [len(network.buses), len(network.switches)], axis=0)
        plan = inquiry.provisional_plan(
            closed, inquiry.negotiable, PriorStates(np.zeros_like(spread), spread)
        )
        self.setup, self._measured = inquiry.prepare(plan, left_out)
        self.no_load = no_load_state(self.setup, self._measured)
        self._measured[plan.rows.is_prior] = self.no_load.ravel()

    def problem(self, state: Floats | None) -> Problem:
        """At `state`, or on the linear model."""
        if state is None or self._inquiry.dc:
            return linear_problem(self.setup, self._measured, self.no_load)
        return self.setup.problem(self.setup.plan.grid, self._measured)

    def solve(self, weight: Weights, tolerance: float, gap: float) -> Relaxation:
        """From the linear model on, linearize and solve until the voltages move less than `tolerance`."""
        rows, buses = self.setup.plan.rows, self.setup.estimated.size
        bound, iterations, flow = np.full(rows.count, np.inf), list[int](), None
        with self.setup.tableau.borrow_solver() as solver:
            state = solver.work.state
            state[:] = self.no_load
            for _ in range(_LINEARIZATIONS):
                before, weights = state.copy(), weight(flow)
                bound[both_rows(rows.status_sites)] = weights[rows.known_switches, None]
                bound[~rows.in_doubt] = np.inf
                problem = self.problem(before if iterations else None)._replace(tolerance=tolerance)
                iterations.append(minimize_linearized(solver, problem, bound, gap).iterations)
                if not np.isfinite(state).all():
                    state[:] = before
                    break
                state[:buses, 1].clip(0.5, 1.5, out=state[:buses, 1])
                flow = np.hypot(*state[buses:].T)
                moved = np.abs(state - before)[:buses].max()
                if len(iterations) > 1 and moved <= tolerance:
                    break
                if self._inquiry.dc and np.array_equal(weights, weight(flow)):
                    break
            return self._relaxation(state.copy(), tuple(iterations))

    def _relaxation(self, state: Floats, iterations: tuple[int, ...]) -> Relaxation:
        ends, buses = self._inquiry.network.switch_ends, self.setup.estimated.size
        angle, magnitude = (state[ends[:, 0]] - state[ends[:, 1]]).T
        drop = np.hypot(wrapped(angle), magnitude)
        return Relaxation(state, np.hypot(*state[buses:].T), drop, iterations)
