"""Weights for the fits that only give a start.

Far from the answer, a residual is mostly the error of the linearization, so the meters' own deviations say
nothing about how far to trust them. These weights owe nothing to those.
"""

import numpy as np

from fastse.base.arrays import flags, middle
from fastse.base.columns import Flags, Floats
from fastse.engine.analysis import counted_rows
from fastse.engine.setup import Setup
from fastse_kernels.equations import CURRENT, VOLTAGE
from fastse_kernels.problem import Problem

_VOLTAGE_STD = 0.004  # pu and radians
_DROP_STD = 2e-4  # the same, across a usual branch; times its admittance, that of a power
_ABSURD = 1e50  # pu; the square of a sentinel such as 1e308 would overflow
_OF_USUAL_FLOW, _OF_READING = 0.05, 0.02  # the shares in a tamed deviation


def evenly_weighted(setup: Setup, problem: Problem) -> Problem:
    """For one linear step: the usual weight for all powers, and one for all voltages.

    No reading shapes them, so the step's factor can be kept.
    """
    rows, variance = setup.plan.rows, problem.variance.copy()
    of_voltage = (_VOLTAGE_STD / _even_deviation(setup)) ** 2
    even = np.where(rows.sites.quantity[: rows.meter_sites] == VOLTAGE, of_voltage, 1.0) / rows.power_weight
    of_meters = variance[: 2 * rows.meter_sites]
    np.copyto(of_meters, even.repeat(2), where=setup.analysis.used[: of_meters.size])
    return problem._replace(variance=variance)


def proportionally_weighted(setup: Setup, problem: Problem) -> Problem:
    """With deviations that grow with the flows, as the errors of a linearization do."""
    rows, std = setup.plan.rows, proportional_deviations(setup, problem.measured)
    variance = np.where(_voltages_and_angles(setup), _VOLTAGE_STD**2, std**2)
    pseudo = rows.of_meter[setup.plan.is_pseudo]  # which really are as far off as they say
    variance[pseudo] = np.maximum(variance[pseudo], rows.variance[pseudo])
    variance[magnitude_only_currents(setup)] = np.inf
    scale = 1 / (std.min() ** 2 * rows.power_weight)  # what is folded of a kept row must suit the new weights
    problem = problem._replace(
        support=problem.support * scale,
        weight=np.where(problem.is_constraint, problem.weight * scale, problem.weight),
        always_refactor=bool(setup.phasors.size),
    )
    return reweighted(problem, _meters(setup), variance)


def proportional_deviations(setup: Setup, measured: Floats) -> Floats:
    """Of each row, as a flow."""
    flows = _meters(setup) & ~_voltages_and_angles(setup)
    size = np.hypot(*(measured * flows).clip(-_ABSURD, _ABSURD).reshape(-1, 2).T).repeat(2)
    usual = middle(size[flows & (size > 0)], 0.0)
    # Where hardly anything flows, the readings are only noise and give no scale.
    return max(_OF_USUAL_FLOW * usual, 1e-2 * _even_deviation(setup)) + _OF_READING * size


def magnitude_only_currents(setup: Setup) -> Flags:
    """The rows in use of currents without an angle. They leave a sign open, so a start leaves them out."""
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
