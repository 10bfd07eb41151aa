"""Weights for the fits that only give a start.

Far from the answer, a residual is mostly the error of the linearization, so the meters' own deviations say
nothing about how far to trust them. These weights owe nothing to those.
"""

import numpy as np

from fastse.columns import Flags, Floats
from fastse.engine.analysis import counted_rows
from fastse.engine.arrays import flags, middle
from fastse.engine.setup import Setup
from fastse_kernels.equations import CURRENT, VOLTAGE
from fastse_kernels.problem import Problem

_VOLTAGE_STD = 0.004  # pu and radians
_DROP_STD = 2e-4  # the same, across a usual branch; times its admittance, that of a power
_ABSURD = 1e50  # pu; the square of a sentinel such as 1e308 would overflow
_OF_USUAL_FLOW, _OF_READING = 0.05, 0.02  # the shares in a tamed deviation


def evenly_weighted(setup: Setup, target: Floats) -> Problem:
    """One weight for all voltages and one for all flows. No reading shapes them, so a factor can be kept."""
    return _with_flow_deviations(setup, target, _even_deviation(setup))


def tamed(setup: Setup, target: Floats) -> Problem:
    """With deviations that grow with the flows, as the errors of a linearization do."""
    problem, rows = _with_flow_deviations(setup, target, tamed_deviations(setup, target)), setup.plan.rows
    guesses = flags(rows.count, rows.of_meter[setup.plan.is_pseudo]) & setup.analysis.used
    return reweighted(problem, guesses, np.maximum(problem.variance, rows.variance))  # they really are off


def tamed_deviations(setup: Setup, target: Floats) -> Floats:
    """Of each row, as a flow."""
    rows = setup.plan.rows
    flows = _meters(setup) & ~_voltages_and_angles(setup)
    size = np.hypot(*(target * flows).clip(-_ABSURD, _ABSURD).reshape(-1, 2).T).repeat(2)
    usual = middle(size[flows & (size > 0)], 0.0)
    # Where hardly anything flows, the readings are only noise and give no scale.
    return max(_OF_USUAL_FLOW * usual, 1e-2 * _even_deviation(setup)) + _OF_READING * size


def lone_ammeters(setup: Setup) -> Flags:
    """The rows in use of currents without an angle. They leave a sign open, and so have no part in a start."""
    return _meters(setup) & ~counted_rows(setup.plan.rows, setup.analysis.used)


def reweighted(problem: Problem, rows: Flags, variance: Floats | float) -> Problem:
    """With this variance, which is above zero, for these rows."""
    variance = np.where(rows, variance, problem.variance)
    weight = np.divide(1, variance, out=problem.weight.copy(), where=rows)
    return problem._replace(variance=variance, weight=weight, firm=problem.firm & ~rows)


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


def _with_flow_deviations(setup: Setup, target: Floats, std: Floats | float) -> Problem:
    problem = setup.problem(setup.plan.grid, target)
    variance = np.where(_voltages_and_angles(setup), _VOLTAGE_STD**2, std**2)
    if setup.currents.size:
        variance[lone_ammeters(setup)] = np.inf
    # What is folded of the kept rows must be of the size of the new weights.
    scale = 1 / (float(np.min(std)) ** 2 * setup.plan.rows.power_weight)
    problem = problem._replace(
        support=problem.support * scale,
        weight=np.where(problem.firm, problem.weight * scale, problem.weight),
        wary=bool(setup.phasors.size),
    )
    return reweighted(problem, _meters(setup), variance)
