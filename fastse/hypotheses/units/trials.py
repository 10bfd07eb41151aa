"""Estimates of a scan whose readings are taken another way, and how plausible each is."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, middle
from fastse.base.columns import Flags, Floats
from fastse.base.significance import chi2_limit, critical_value
from fastse.engine.fitting import solve
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import next_suspects
from fastse.hypotheses.units.misreadings import USUAL_VOLTAGE, Classes, Misreading

_WIDEST_ANGLE = np.pi  # across the median branch, which may be a transformer with a shift
_SAMPLE = 50  # buses or branches that stand for all, so that a clean scan pays for no pass over them
_WIDESPREAD = 1 / 3  # the share of a class that is two deviations off; noise gives a twentieth
_BAD_METERS = 5  # rounds of removal
_WILD = 100.0  # times the median of its class
_USUAL_DROP = 0.002  # pu along a branch; gives the size of a flow where the network states no load
ROUGHLY = 5.0  # times the χ² limit
ODD = 3.0**2  # see `Trials.oddness`


def is_sound(solution: Solution) -> bool:
    """Whether it has converged, at a state in which a network could run."""
    if not solution.converged:
        return False
    plan, estimated = solution.setup.plan, solution.setup.estimated
    if plan.dc:  # a linear model fits powers of any size, so only its angles tell
        step = len(plan.topology.lines) // _SAMPLE + 1
        at_from, at_to = solution.state[:, 0].take(plan.topology.lines[::step].T)
        return middle(np.abs(at_from - at_to), 0.0) < _WIDEST_ANGLE
    step = estimated.size // _SAMPLE + 1
    usual = middle(solution.state[: estimated.size : step, 1][estimated[::step]], 1.0)
    return USUAL_VOLTAGE[0] < usual < USUAL_VOLTAGE[1]


def fits(solution: Solution, lenience: float = 1.0) -> bool:
    return is_sound(solution) and solution.objective <= lenience * chi2_limit(solution.setup.dof)


class Cleaned(NamedTuple):
    """An estimate without its few worst meters."""

    solution: Solution
    left_out: tuple[int, ...]

    @classmethod
    def of(cls, solution: Solution, first: tuple[int, ...] = ()) -> "Cleaned":
        cleaned = cls(solution, ()).without(first) if first else cls(solution, ())
        for _ in range(_BAD_METERS):
            solution = cleaned.solution
            if (
                fits(solution)
                or not solution.setup.any_estimated
                or not (found := next_suspects(solution, None))
            ):
                break
            cleaned = cleaned.without((int(np.argmax(solution.setup.plan.rows.of_meter == found[0].row)),))
        return cleaned

    def without(self, meters: tuple[int, ...]) -> "Cleaned":
        setup = self.solution.setup
        present = setup.present & ~flags(setup.present.size, setup.plan.rows.of_meter[list(meters)])
        return Cleaned(
            solve(Setup(setup.plan, present), self.solution.problem.measured, thorough=False),
            self.left_out + meters,
        )

    @property
    def penalty(self) -> float:
        return critical_value(self.solution.setup.plan.rows.of_meter.size)

    @property
    def cost(self) -> float:
        return self.solution.misfit + self.penalty * len(self.left_out) if is_sound(self.solution) else np.inf

    @property
    def linear_misfit(self) -> float:
        """What stands in for the objective where there is no estimate."""
        return self.solution.best_covariance.objective if self.solution.setup.any_estimated else np.inf


class Trials:
    """One scan, with its readings in classes."""

    def __init__(self, setup: Setup, values: Floats) -> None:
        self.setup, self.plan, self.values = setup, setup.plan, values
        self.classes = Classes(setup.plan, values)
        self.groups = self.classes.groups
        self.std_dev = setup.plan.meters.scan.std_dev

    def estimate(self, values: Floats, std_dev: Floats) -> Solution:
        setup = self.setup.for_scan(values, std_dev)
        return solve(setup, setup.plan.rows.measured(values), thorough=False)

    def is_widespread(self, solution: Solution, left_out: tuple[int, ...] = ()) -> bool:
        """Whether much of some class is off, which a local fault does not bring about in a large network."""
        if not is_sound(solution):
            return True
        size = np.abs(solution.normalized_meters)
        size[list(left_out)] = np.inf
        counts = (((size[group] > 2).sum(), (size[group] >= 0).sum()) for group in self.groups)
        return any(off >= max(_WIDESPREAD * checked, 1) for off, checked in counts)

    def typical(self, meters: Flags, values: Floats) -> float:
        """The size of these readings in per unit, whatever a few of them read."""
        sizes = np.abs(values * self.plan.meters.scale)[meters]
        return middle(sizes[sizes > 0], np.nan)

    def wild(self, values: Floats) -> tuple[int, ...]:
        """The few readings that dwarf the rest of their class. They can mislead any test of residuals."""
        times = np.zeros(values.size)
        for group in self.groups:
            times[group] = np.abs(values * self.plan.meters.scale)[group] / self.typical(group, values)
        largest = np.argsort(-np.nan_to_num(times), kind="stable")[:_BAD_METERS]
        return tuple(largest[times[largest] > _WILD].tolist())

    def size(self, meters: Flags, values: Floats) -> float:
        """How far these powers or currents are above the size that the network suggests.

        Its unit is half a decade where the network states its loads, and a decade where it does not.
        """
        decades = np.log10(self.typical(meters & ~self.classes.angles, values) / self._usual_power)
        decades = np.nan_to_num(decades).clip(-300, 300)
        return float(decades / (0.5 if self.plan.network.buses.load_mw.any() else 1.0))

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
