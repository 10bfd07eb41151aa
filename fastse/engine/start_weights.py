"""Weights for the fits that only give a start.

Far from the optimum, a residual is mostly the error of the linearization. The meters' own standard deviations
say nothing about that, so these weights ignore them.
"""

import numpy as np

from fastse.base.arrays import flags, middle
from fastse.base.columns import Flags, Floats
from fastse.engine.analysis import counted_rows
from fastse.engine.setup import Setup
from fastse_kernels.equations import CURRENT, VOLTAGE
from fastse_kernels.problem import Problem

_VOLTAGE_STD = 0.004  # pu and radians; a typical voltmeter's
_DROP_STD = 2e-4  # pu, of the drop across a median branch; times that admittance, it is a power's
LARGEST_READING = 1e50  # pu; the square of a sentinel such as 1e308 would overflow
_OF_USUAL_FLOW, _OF_READING = 0.05, 0.02  # a deviation's shares of the median flow and of the reading


def evenly_weighted(setup: Setup, problem: Problem) -> Problem:
    """For one linear step: one weight for all powers, and one for all voltages.

    They do not depend on the readings, so the step's factor can be reused.
    """
    rows, variance = setup.plan.rows, problem.variance.copy()
    of_voltage = (_VOLTAGE_STD / _even_deviation(setup)) ** 2
    even = np.where(rows.sites.quantity[: rows.meter_sites] == VOLTAGE, of_voltage, 1.0) / rows.power_weight
    of_meters = variance[: 2 * rows.meter_sites]
    np.copyto(of_meters, even.repeat(2), where=setup.analysis.used[: of_meters.size])
    return problem._replace(variance=variance)


def proportionally_weighted(setup: Setup, problem: Problem) -> Problem:
    """The problem with deviations that grow with the flows, as the errors of a linearization do."""
    rows, std = setup.plan.rows, proportional_deviations(setup, problem.measured)
    variance = np.where(_voltages_and_angles(setup), _VOLTAGE_STD**2, std**2)
    pseudo = rows.of_meter[setup.plan.is_pseudo]  # these really are as uncertain as they say
    variance[pseudo] = np.maximum(variance[pseudo], rows.variance[pseudo])
    variance[magnitude_only_currents(setup)] = np.inf
    scale = 1 / (std.min() ** 2 * rows.power_weight)  # a kept row's folded share must match the new weights
    problem = problem._replace(
        fold_limit=problem.fold_limit * scale,
        weight=np.where(problem.is_constraint, problem.weight * scale, problem.weight),
        always_refactor=bool(setup.phasors.size),
    )
    return reweighted(problem, _meters(setup), variance)


def proportional_deviations(setup: Setup, measured: Floats) -> Floats:
    """Each row's standard deviation for a start, as a flow in per unit."""
    flows = _meters(setup) & ~_voltages_and_angles(setup)
    size = np.hypot(*(measured * flows).clip(-LARGEST_READING, LARGEST_READING).reshape(-1, 2).T).repeat(2)
    usual = middle(size[flows & (size > 0)], 0.0)
    # Where hardly anything flows, the readings are only noise and give no scale.
    return max(_OF_USUAL_FLOW * usual, 1e-2 * _even_deviation(setup)) + _OF_READING * size


def magnitude_only_currents(setup: Setup) -> Flags:
    """The rows in use of currents without an angle. They leave the flow's sign open, so starts omit them."""
    return _meters(setup) & ~counted_rows(setup.plan.rows, setup.analysis.used)


def reweighted(problem: Problem, rows: Flags, variance: Floats | float) -> Problem:
    """With this variance, which is above zero, for these rows."""
    variance = np.where(rows, variance, problem.variance)
    weight = np.divide(1, variance, out=problem.weight.copy(), where=rows)
    return problem._replace(variance=variance, weight=weight, is_constraint=problem.is_constraint & ~rows)


def _even_deviation(setup: Setup) -> float:
    return _DROP_STD * setup.plan.rows.usual_admittance


def _meters(setup: Setup) -> Flags:
    rows = setup.plan.rows
    return flags(rows.count, rows.of_meter) & setup.analysis.used


def _voltages_and_angles(setup: Setup) -> Flags:
    quantity = setup.plan.rows.quantity
    marked = quantity == VOLTAGE
    marked[::2] |= quantity[::2] == CURRENT
    return marked
