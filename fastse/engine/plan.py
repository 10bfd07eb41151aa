"""The *plan*: everything about an estimation problem that does not depend on the measured values."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import inverse, stable_order, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import locate
from fastse.engine.analysis import Analysis, analyse
from fastse.engine.cholmod import CholmodSolver, require_cholmod
from fastse.engine.generic import generic_jacobian
from fastse.engine.grid import build_grid
from fastse.engine.layout import Layout
from fastse.engine.meters import Meters
from fastse.engine.nominal import NominalVoltages
from fastse.engine.parameters import Parameters
from fastse.engine.places import Places, terms_of
from fastse.engine.rows import Rows
from fastse.engine.schedule import Schedule, first_schedule
from fastse.engine.solver import Solver, Tableau
from fastse.engine.topology import Topology
from fastse.model.conditions import IDEAL, Conditions
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.prior import PriorStates
from fastse_kernels.rank import Matrix

_LAYOUTS_KEPT = 4  # a few suffice, since missing meters seldom call for another
_STATUSES_AN_ORDER = 16  # changed statuses up to which the old order of elimination adds little fill
_UNFORESEEN_FOLDS = 30  # injections that may be folded late before a cautious order has less fill


@dataclass(frozen=True)
class Settings:
    model: str = "ac"
    method: str = "tableau"
    backend: str = "native"
    tolerance: float = 1e-6
    max_iterations: int = 50
    zero_injection: Indices | None = None  # None for the automatic rule
    prior: PriorStates | None = None
    load_std: float | Floats = 0.1  # a forecast's standard deviation, as a share of the bus's demand
    pseudo_count: int = 0  # this many meters at the end are pseudo-measurements
    stand_in_reference: int | None = None  # a bus that replaces its island's reference; see `Topology`
    conditions: Conditions = IDEAL  # of which the noise is already in the scan's deviations
    conditions_estimated: bool = False
    estimated_taps: tuple[int, ...] = ()  # branches, besides those whose tap is read

    @property
    def fail_fast(self) -> bool:
        """Whether to try no further starts. A lowered iteration limit asks for a quick answer or none."""
        return self.max_iterations < Settings.max_iterations


class _Ranks(NamedTuple):
    """An earlier plan's orders of elimination, and how many statuses have changed since they were found."""

    by_caution: dict[bool, Indices]
    changes: int


class Plan:
    """Built once for a network and a meter plan, and used for every scan."""

    def __init__(
        self,
        network: Network,
        scan: Measurements | Meters,
        settings: Settings,
        in_doubt: Flags | None = None,
    ) -> None:
        self.network, self.settings, self.dc = network, settings, settings.model == "dc"
        self.pmu = settings.model == "pmu"
        self._solver, self._method = Solver, settings.method
        if settings.backend == "cholmod":
            require_cholmod()
            self._solver = CholmodSolver
        self.topology = Topology(network, in_doubt, settings.stand_in_reference)
        self.places = Places(self.topology)
        self.grid = build_grid(network, self.topology.branch_on, settings.model)
        self.nominal = NominalVoltages(self.topology, self.grid)
        self.meters = meters = scan if isinstance(scan, Meters) else Meters(network, scan, self.places)
        self.parameters, self.neighbours = None, self.topology.neighbours
        self.estimated_taps: Indices = np.array(settings.estimated_taps, int)
        if meters.taps and not self.dc:
            self.estimated_taps = np.union1d(self.estimated_taps, meters.taps.branches)
        if any(uncertainty := settings.conditions.parameter_std) or settings.estimated_taps or meters.taps:
            taps = np.union1d(self.estimated_taps, meters.element[meters.is_tap])
            self.parameters = Parameters(network, uncertainty, taps)
            self.places = Places(self.topology, self.parameters)
            self.neighbours = np.vstack([self.neighbours, self.parameters.links])
        self.is_pseudo: Flags = np.arange(len(self.meters.scan))[::-1] < settings.pseudo_count
        self.rows = Rows(
            self.topology,
            self.places,
            self.meters,
            self.grid,
            settings.zero_injection,
            settings.prior,
            self.pmu,
            self.parameters,
        )

        self.terms = terms_of(self.grid, self.rows.sites)

        self._orders: dict[bool, tuple[Schedule, Matrix]] = {}
        self._borrowed: _Ranks | None = None
        self._tableaus: list[Tableau] = []

    @property
    def is_rectangular(self) -> bool:
        """Whether it is the PMU model with nothing that is nonlinear in rectangular form."""
        return self.pmu and self.settings.prior is None and not self.parameters

    def for_meters(self, scan: Measurements) -> "Plan":
        return Plan(
            self.network, scan, self.settings, self.topology.in_doubt if self.topology.provisional else None
        )

    def with_other_method(self) -> "Plan":
        """The same rows under the other method. The normal equations fold a share of each kept row into the
        gain, which adds fill but makes its pivot safer. The tableau keeps more rows out of the gain."""
        plan = copy(self)
        plan._method = "tableau" if self._method == "normal" else "normal"
        plan._orders, plan._borrowed, plan._tableaus = {}, None, []
        return plan

    def with_statuses(self, network: Network) -> "Plan":
        """The plan for the same elements with other statuses. If few differ, it reuses the order."""
        plan = Plan(network, self.meters, self.settings)
        if np.array_equal(plan.places.of_variable, self.places.of_variable):
            plan.borrow_order(
                self, np.arange(self.places.variable_count), plan.topology.count_differences(self.topology)
            )
        return plan

    def borrow_order(self, other: "Plan", counterpart: Indices, changes: int = 0) -> None:
        """Eliminate each variable when its `counterpart` in the other plan is, unless too much has changed.

        Besides these `changes` of status, each variable that is split or joined counts as one.
        """
        own = {cautious: schedule.rank for cautious, (schedule, _) in other._orders.copy().items()}
        ranks, count = other._borrowed or _Ranks(own, 0), other.places.variable_count
        changes += ranks.changes + int(np.abs(np.bincount(counterpart, minlength=count) - 1).sum())
        if changes <= _STATUSES_AN_ORDER:
            by_caution = {
                key: inverse(stable_order(rank[counterpart], count)) for key, rank in ranks.by_caution.items()
            }
            self._borrowed = _Ranks(by_caution, changes)

    def adopted(self, state: Floats, other: "Plan") -> Floats | None:
        """A state of the other plan as one of this, matched by bus id. None if that lacks a bus."""
        same_elements = other.meters.place is self.meters.place  # which only such plans share
        if same_elements and other.places.variable_count == self.places.variable_count:
            return state
        buses, own = (
            locate(other.network.buses.id, self.network.buses.id),
            np.zeros((self.places.variable_count, 2)),
        )
        own[: buses.size] = state[buses]
        if np.array_equal(other.network.switches.id, self.network.switches.id):
            own[self.places.switch_flows] = state[other.places.switch_flows]
        if (
            other.parameters
            and self.parameters
            and len(other.parameters.by_pair) == len(self.parameters.by_pair)
        ):
            own[self.parameters.variables] = other.parameters.errors(state)[self.parameters.pair]
        return own if (buses >= 0).all() else None

    def known(self, references: Indices) -> Flags:
        """The states (variables, 2) that need no meter: dead, not in the model, or a reference's angle."""
        known = (~self.places.alive[self.places.of_variable]).repeat(2).reshape(-1, 2)
        known[references, 0] = True
        known[:, 1] |= self.dc
        if self.parameters:
            known[self.parameters.variables] |= self.parameters.std == 0
        return known

    def analyse(self, present: Flags, references: Indices) -> Analysis:
        for cautious in (False, True):
            schedule, generic = self.order(cautious=cautious)
            analysis = analyse(
                self.rows,
                generic,
                schedule,
                present,
                self.known(references),
                self.topology.size,
                has_full_prior=self.topology.provisional,
                block_pivots=self._solver.BLOCK_PIVOTS,
            )
            late, start = where(analysis.schedule.folded & ~schedule.folded), self.rows.sites.start
            if np.count_nonzero(start[late + 1] - start[late] > 2) <= _UNFORESEEN_FOLDS:
                break
        return analysis

    def order(self, *, cautious: bool) -> tuple[Schedule, Matrix]:
        """A first schedule, and the generic Jacobian in its order."""
        if cautious not in self._orders:
            rank = self._borrowed.by_caution.get(cautious) if self._borrowed else None
            schedule = first_schedule(
                self.topology,
                self.places,
                self.rows,
                self.neighbours,
                self._method,
                cautious=cautious,
                rank=rank,
            )
            self._orders[cautious] = schedule, generic_jacobian(self.rows.generic_sites, schedule.rank)
        return self._orders[cautious]

    def tableau(self, schedule: Schedule) -> Tableau:
        """Missing rows seldom change the schedule, so most scans share one layout."""
        for tableau in self._tableaus:
            if tableau.layout.schedule.same_as(schedule):
                return tableau
        layout = Layout(self.rows.sites, schedule, self.neighbours, self.rows.status_links)
        tableau = Tableau(layout, self._solver, self.topology.size)
        self._tableaus[:] = [*self._tableaus, tableau][-_LAYOUTS_KEPT:]  # in place, as copies share it
        return tableau
