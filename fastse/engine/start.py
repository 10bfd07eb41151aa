"""The cold start: a flat start with the transformers' shifts, then one linear fit to the readings."""

import numpy as np

from fastse.base.arrays import fill_nan
from fastse.base.columns import Floats, frozen
from fastse.engine.grid import linear_near
from fastse.engine.places import evaluate_sites, terms_of
from fastse.engine.setup import Setup
from fastse.engine.solver import Solver, aligned_blocks
from fastse.engine.start_weights import evenly_weighted
from fastse_kernels import gauss_newton, ldl
from fastse_kernels.problem import SINGULAR, Problem, Work, linearize
from fastse_kernels.scans import clamp_magnitudes
from fastse_kernels.tableau import Split, load_right_side

# The linear model cannot use every current. This weight and this variance, in per unit, are too weak to
# affect other states, but give a pivot to the states that only currents determine.
_DAMPING = 1e-2
_HUGE_VARIANCE = 1e6


def cold_start(setup: Setup, measured: Floats, solver: Solver) -> int:
    """Leave a start for the AC model in the solver's state, and return the number of linear solves."""
    cache, state = setup.cache, solver.work.state
    cold = no_load_state(setup, measured)
    # From the second start on it pays to keep the factor, unless it depends on the readings.
    cache.cold_starts += 1
    keeping = (
        cache.cold_starts == 2
        and solver.BLOCK_PIVOTS
        and not (setup.plan.pmu or setup.plan.parameters or setup.currents.size)
    )
    if cache.linear_step:
        cache.linear_step(measured, solver.work)
    else:
        problem = setup.problem(setup.plan.grid, measured)
        problem = problem if setup.plan.pmu else evenly_weighted(setup, problem)
        problem = _linear_step(setup, problem, cold, None if keeping else solver.work.jacobian)
        state[:] = cold
        outcome = solver.run(gauss_newton, problem, solver.history_with(cache.factor))
        if keeping and outcome != SINGULAR:
            factor = aligned_blocks(len(solver.work.factor))
            factor[:] = solver.work.factor
            cache.factor = factor  # only once it is complete, as other threads read it
            if cache.state is not None and setup.plan.settings.prior is None:  # so no angle is read
                cache.linear_step = _PreparedStep(problem, solver, cold, factor)
    make_plausible(setup, measured, state)
    return 1


class _PreparedStep:
    """The linear step from a fixed state, with all done that does not depend on the readings."""

    def __init__(self, problem: Problem, solver: Solver, state: Floats, factor: Floats) -> None:
        work, self._nothing = solver.work, np.zeros_like(problem.measured)
        self._residual, self._state, self._factor = np.empty_like(self._nothing), state, factor
        own = work._replace(state=state.copy(), residual=self._residual)
        linearize(problem._replace(measured=self._nothing), own)
        self._rows = problem.sites, problem.slots, Split(*np.array(work.split)), work.jacobian.copy()
        self._pattern, self._places = solver.layout.pattern, problem.slots.variable.astype(int) >> 1

    def __call__(self, measured: Floats, work: Work) -> None:
        load_right_side(
            *self._rows, self._nothing, np.add(measured, self._residual, work.defect), work.vector
        )
        ldl.substitute(self._pattern, self._factor, work.vector)
        np.add(self._state, work.vector.reshape(-1, 2).take(self._places, 0), work.state)


def linear_start(setup: Setup, problem: Problem, solver: Solver, std: float) -> None:
    """As `cold_start`, with this problem's weights and each nominal magnitude read with deviation `std`."""
    solver.work.state[:] = cold = no_load_state(setup, problem.measured)
    linear = _linear_step(setup, problem, cold, solver.work.jacobian)
    diagonal = linear.diagonal.copy()
    diagonal[problem.slots.variable[: setup.estimated.size] + 1] += (std * setup.plan.nominal.magnitude) ** -2
    solver.run(gauss_newton, linear._replace(diagonal=diagonal), solver.history)
    make_plausible(setup, problem.measured, solver.work.state)


def _linear_step(setup: Setup, weighted: Problem, cold: Floats, jacobian: Floats | None) -> Problem:
    return linear_problem(setup, weighted.measured, cold, weighted, jacobian)._replace(max_iterations=1)


def no_load_state(setup: Setup, measured: Floats) -> Floats:
    """The flat start: nominal magnitudes, at angles from the references, angle meters and phase shifts."""
    if setup.cache.state is not None:
        return setup.cache.state
    plan, (angle_meters, anchor, shift) = setup.plan, setup.angle_anchors
    references = plan.topology.references
    angle = np.zeros(plan.topology.size)
    angle[references] = fill_nan(np.radians(plan.network.buses.va_deg[references]), 0.0)
    angle[plan.meters.bus[angle_meters]] = measured[plan.rows.of_meter[angle_meters]]
    state = np.zeros((plan.places.variable_count, 2))
    state[: angle.size, 0], state[: angle.size, 1] = angle[anchor] + shift, setup.plan.nominal.magnitude
    if not angle_meters.size:
        setup.cache.state = frozen(state)
    return state


def linear_problem(
    setup: Setup,
    measured: Floats,
    state: Floats,
    weighted: Problem | None = None,
    jacobian: Floats | None = None,
) -> Problem:
    """The problem on the model linearized at no load: for DC the whole problem, and for AC its start.

    It has the weights of the scan, or those of the problem `weighted`. The PMU model is linear already.
    """
    plan, rows = setup.plan, setup.plan.rows
    problem = weighted or setup.problem(plan.grid, measured)
    if plan.pmu:
        return problem
    grid = linear_near(plan.grid, plan.network, state)
    problem = problem._replace(grid=grid, sites=rows.sites, terms=terms_of(grid, rows.sites, jacobian))
    currents = setup.currents
    if not currents.size:
        return problem

    # A current phasor is used as a power, in islands where a voltage angle meter gives it a reference.
    home = plan.places.home[rows.place[currents]]
    measured, variance = measured.reshape(-1, 2).copy(), problem.variance.reshape(-1, 2).copy()
    has_reference = np.isin(
        plan.topology.island[home], plan.topology.island[plan.meters.bus[setup.angle_anchors[0]]]
    )
    angle, size = measured[currents].T
    spread = np.where(
        has_reference & np.isfinite(variance[currents]).all(1), 1e-4 + (0.1 * size) ** 2, _HUGE_VARIANCE
    )
    power = np.where(spread < _HUGE_VARIANCE, size * np.exp(1j * (state[home, 0] - angle)), 0)
    measured[currents] = np.column_stack([power.real, power.imag])
    variance[currents] = np.where(np.isfinite(variance[currents]), spread[:, None], np.inf)
    return problem._replace(
        measured=measured.ravel(), variance=variance.ravel(), diagonal=problem.diagonal + _DAMPING
    )


def make_plausible(setup: Setup, measured: Floats, state: Floats) -> None:
    """Turn the linear model's answer into a start for the AC one.

    Extreme magnitudes are clamped, and an island whose only angle meters are on currents is rotated to agree
    with those on average.
    """
    plan, meters = setup.plan, setup.plan.meters
    if not clamp_magnitudes(state, setup.plan.nominal.magnitude):
        state[:] = no_load_state(setup, measured)
    if not plan.rows.has_currents:
        return
    island = plan.topology.island
    chosen = meters.is_angle & meters.is_current & setup.analysis.used[plan.rows.of_meter]
    if not chosen.any():
        return
    chosen &= ~np.isin(island[meters.bus], island[meters.bus[setup.angle_anchors[0]]])
    sites = plan.places.sites(meters.place[chosen], current=True)
    value, _ = evaluate_sites(plan.grid, sites, state)
    turn = np.zeros(island.size, complex)
    gaps = measured[plan.rows.of_meter[chosen]] - value[::2]
    np.add.at(turn, island[meters.bus[chosen]], value[1::2] * np.exp(1j * gaps))
    state[: island.size, 0] += np.angle(turn)[island]
