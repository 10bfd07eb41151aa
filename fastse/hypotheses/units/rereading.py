"""Estimates of a scan whose readings are taken another way, and how plausible each is."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastse.base.arrays import largest, middle
from fastse.base.columns import Flags, Floats
from fastse.base.significance import chi2_limit, critical_value
from fastse.engine.fitting import solve
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.start_weights import LARGEST_READING
from fastse.hypotheses.bad_data import BadRow, Cleaned, next_bad_rows
from fastse.hypotheses.limits import sampled
from fastse.hypotheses.units.misreadings import USUAL_VOLTAGE, Classes, Misreading

_WIDESPREAD = 1 / 3  # the share of a class that is two deviations off; noise gives a twentieth
_BAD_METERS = 5  # that may be wrong besides
_WILD = 100.0  # times the median of its class, which no real network's flows span
_USUAL_DROP = 0.002  # pu along a branch; gives the size of a flow where the network states no load


def could_run(solution: Solution) -> bool:
    """Whether it has converged, at a state in which a network could run."""
    if not solution.converged:
        return False
    plan, estimated = solution.setup.plan, solution.setup.estimated
    if plan.dc:  # a linear model fits powers of any size, so only its angles tell
        at_from, at_to = solution.state[:, 0].take(plan.topology.lines[sampled(len(plan.topology.lines))].T)
        return middle(np.abs(at_from - at_to), 0.0) < np.pi
    some = sampled(estimated.size)
    usual = middle(solution.state[: estimated.size, 1][some][estimated[some]], 1.0)
    return USUAL_VOLTAGE[0] < usual < USUAL_VOLTAGE[1]


def fits(solution: Solution, lenience: float = 1.0) -> bool:
    return could_run(solution) and solution.objective <= lenience * chi2_limit(solution.setup.dof)


class Trial(Cleaned):
    """The estimate under a guess. A state in which no network could run counts as none."""

    @property
    def cost(self) -> float:
        return super().cost if could_run(self.solution) else np.inf

    @property
    def linear_misfit(self) -> float:
        """What stands in for the objective where there is no estimate."""
        return self.solution.best_covariance.objective if self.solution.setup.any_estimated else np.inf


def cleaned(solution: Solution, first: Sequence[BadRow] = ()) -> Trial:
    """Without the `first` meters, and then without its few worst, one at a time."""
    start = Trial(solution, (), critical_value(solution.setup.plan.rows.of_meter.size), thorough=False)
    return (start.without(first) if first else start).further(_worst_meter, _BAD_METERS)


def _worst_meter(solution: Solution) -> list[BadRow]:
    return [] if fits(solution) or not solution.setup.any_estimated else next_bad_rows(solution, None)[:1]


class Rereading:
    """One scan, with its readings in classes."""

    def __init__(self, setup: Setup, values: Floats) -> None:
        self.setup, self.plan, self.values = setup, setup.plan, values
        self.classes = Classes(setup.plan, values)
        self.groups = self.classes.groups
        self.std_dev = setup.plan.meters.scan.std_dev

    def estimate(self, values: Floats, std_dev: Floats) -> Solution:
        setup = self.setup.for_scan(values, std_dev)
        return solve(setup, setup.plan.rows.measured(values), thorough=False)

    def is_widespread(self, solution: Solution, left_out: Sequence[BadRow] = ()) -> bool:
        """Whether much of some class is off, which a local fault does not bring about in a large network."""
        if not could_run(solution):
            return True
        size = np.abs(solution.normalized_meters)
        size[self.meters_of(left_out)] = np.inf
        counts = (((size[group] > 2).sum(), (size[group] >= 0).sum()) for group in self.groups)
        return any(off >= max(_WIDESPREAD * checked, 1) for off, checked in counts)

    def meters_of(self, left_out: Sequence[BadRow]) -> Flags:
        return np.isin(self.plan.rows.of_meter, [bad.row for bad in left_out])

    def typical(self, meters: Flags, values: Floats) -> float:
        """The size of these readings in per unit, whatever a few of them read."""
        sizes = np.abs(values * self.plan.meters.scale)[meters]
        return middle(sizes[sizes > 0], np.nan)

    def wild(self, values: Floats) -> list[BadRow]:
        """The few readings that dwarf the rest of their class. They can mislead any test of residuals."""
        times = np.zeros(values.size)
        for group in self.groups:
            times[group] = np.abs(values * self.plan.meters.scale)[group] / self.typical(group, values)
        return list(map(BadRow, self.plan.rows.of_meter[largest(times, _BAD_METERS, _WILD)].tolist()))

    def size(self, meters: Flags, values: Floats) -> float:
        """How far these powers or currents are above the size that the network suggests.

        It is in deviations: half a decade where the network states its loads, and a decade where it does not.
        """
        ratio = np.nan_to_num(self.typical(meters & ~self.classes.angles, values) / self._usual_power, nan=1)
        decades = np.log10(np.clip(ratio, 1 / LARGEST_READING, LARGEST_READING))
        return float(decades * (1 + self.plan.network.buses.load_mw.any()))

    @cached_property
    def _usual_power(self) -> float:
        network = self.plan.network
        loads = np.hypot(network.buses.load_mw, network.buses.load_mvar) / network.base_mva
        impedances = np.hypot(network.branches.r_pu, network.branches.x_pu)
        return middle(loads[loads > 0], _USUAL_DROP / middle(impedances[impedances > 0], np.nan))

    def oddness(self, meters: Flags, values: Floats) -> float:
        return self.size(meters, values) ** 2


def corrected(values: Floats, guesses: Sequence[Misreading]) -> Floats:
    for guess in guesses:
        values = values * guess.factors
    return values
