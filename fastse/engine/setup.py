"""A *setup* is a plan narrowed to the rows that a scan has. Scans that lack the same meters share one."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastse.base.arrays import as_int32, flags, where
from fastse.base.caching import forget
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.circuit import NO_CIRCUIT, NO_TARGETS, circuit_of, targets_of
from fastse.engine.grid import build_grid
from fastse.engine.nominal import NominalVoltages
from fastse.engine.places import terms_of
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import any_row
from fastse.engine.schedule import NEVER
from fastse.engine.solver import Tableau
from fastse.model.network import Network
from fastse_kernels import jit
from fastse_kernels.circuit import Targets
from fastse_kernels.equations import CURRENT, POWER, RECTANGULAR, RECTANGULAR_VOLTAGE, VOLTAGE, Grid
from fastse_kernels.problem import Problem, Work
from fastse_kernels.scans import variance_range

_UNEQUAL = 1e3  # a weight this many times above or below the median one calls for continuation
_MAY_BE_ZERO = 4.0  # standard deviations; the PMU model has no second pass to find such a phasor's angle
_NEAR_ZERO = 0.25  # a current estimated below this share of its reading has no reliable angle


@dataclass
class SolveCache:
    """What one solve leaves for the next. Nothing kept for the cold start depends on a measured value."""

    trusted: bool = False  # whether a factor has passed its test so well that later ones need none
    cold_starts: int = 0
    state: Floats | None = None  # the no-load state
    factor: Floats | None = None  # of the cold start's linear problem
    linear_step: Callable[[Floats, Work], None] | None = None  # takes that step, for these readings
    fallback: "Setup | None" = None  # the same rows under the other method, if this one's pivots failed
    reference_checked: bool = False  # whether the next field has been worked out
    with_stand_in_reference: "Setup | None" = None  # used if no meter ties the reference to the rest

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SolveCache, ()  # all of it can be found again, and CHOLMOD's factors cannot be pickled


class Setup:
    """One choice of rows: what they determine, and the problem that the kernels solve for them."""

    def __init__(self, plan: Plan, present: Flags) -> None:
        self.plan = plan
        self.present = present = plan.rows.paired(present)
        topology, meters, rows = plan.topology, plan.meters, plan.rows
        angle_meters = where(meters.is_angle & present[rows.of_meter])
        metered = flags(topology.size, topology.island[meters.bus[angle_meters]])
        self.references: Indices = topology.references[~metered[topology.island[topology.references]]]
        self.analysis = analysis = plan.analyse(present, self.references)
        analysis.null[topology.arbitrary, 0] += 1  # all of those angles may turn together
        self.estimated: Flags = topology.live & ~analysis.unobservable[: topology.size]
        self.estimated &= analysis.used[rows.of_meter].any()
        self.observable = self.estimated  # `without` narrows only `estimated`
        self.dof = int(np.count_nonzero(analysis.used) - np.count_nonzero(~analysis.held))
        self.any_estimated = bool(self.estimated.any())
        self.low_redundancy = self.dof < 2 * int(np.count_nonzero(self.estimated))  # under two rows a state
        self.cache = SolveCache()

    def with_parameters(self, network: Network) -> "Setup":
        """The same for a network that differs only in its branches' parameters, without planning again.

        The topology keeps the planned network, which decided which rows are constraints and which are stiff.
        """
        plan = copy(self.plan)
        plan.network, plan.grid = network, build_grid(network, plan.topology.branch_on, plan.settings.model)
        plan.terms = terms_of(plan.grid, plan.rows.sites)
        plan.nominal = NominalVoltages(plan.topology, plan.grid)
        setup = self._on(plan)
        if not np.array_equal(plan.grid.shift, self.plan.grid.shift):
            forget(setup, Setup.angle_anchors)
        return setup

    def without(self, buses: Flags) -> "Setup":
        """The same setup, with these buses reported as not estimated."""
        setup, unobservable = self._on(self.plan), self.analysis.unobservable.copy()
        unobservable[: buses.size] |= buses
        setup.analysis, setup.estimated = (
            replace(self.analysis, unobservable=unobservable),
            self.estimated & ~buses,
        )
        return setup

    def with_suspects(self, suspect: Flags) -> "Setup":
        """The same for a scan in which these meters are marked suspect, which changes no solve."""
        if np.array_equal(suspect, self.plan.meters.suspect):
            return self
        setup = copy(self)
        setup.plan = copy(self.plan)
        setup.plan.meters = copy(self.plan.meters)
        setup.plan.meters.suspect = suspect
        return setup

    def _on(self, plan: Plan) -> "Setup":
        """A copy for a plan with the same structure and other values."""
        _ = self.tableau, self.angle_anchors, self.phasors  # found once, for all copies
        setup = copy(self)
        setup.plan, setup.cache = plan, SolveCache()
        forget(setup, Setup._template, Setup.unequal_weights)
        return setup

    def for_scan(self, values: Floats, std_dev: Floats | None = None) -> "Setup":
        """The setup for another scan of the same meters, with as much as possible taken from this one."""
        setup = self if std_dev is None else self.with_deviations(std_dev)
        present = setup.plan.rows.present(values)
        return setup if np.array_equal(present, setup.present) else Setup(setup.plan, present)

    def with_deviations(self, std_dev: Floats) -> "Setup":
        """The same with other deviations, in the meters' units. Only a change of kind, such as a meter that
        becomes exact, takes a new plan, whose rows may be numbered otherwise."""
        rows = self.plan.rows.with_deviations(std_dev)
        if rows is None:
            scan = self.plan.meters.scan
            scan = scan.replace(std_dev=np.where(np.isfinite(std_dev), std_dev, scan.std_dev))
            plan = self.plan.for_meters(scan)
            return Setup(plan, plan.rows.given(self.present[self.plan.rows.of_meter]))
        if np.array_equal(rows.variance, self.plan.rows.variance):
            return self
        plan = copy(self.plan)
        plan.rows, plan.meters = rows, rows.meters
        return self._on(plan)

    @cached_property
    def held_states(self) -> Indices:
        return where(self.analysis.held.ravel())

    @cached_property
    def redundant_rows(self) -> Indices:
        return where(self.analysis.redundant)

    @cached_property
    def tableau(self) -> Tableau:
        return self.plan.tableau(self.analysis.schedule)

    @cached_property
    def angle_anchors(self) -> tuple[Indices, Indices, Floats]:
        """The voltage angle meters used, each bus's nearest such meter or reference, and the shift to it."""
        plan, meters = self.plan, self.plan.meters
        angles = where(meters.is_angle & ~meters.is_current & self.analysis.used[plan.rows.of_meter])
        topology = plan.topology
        metered = flags(topology.size, topology.island[meters.bus[angles]])
        anchors = flags(topology.size, topology.references[~metered[topology.island[topology.references]]])
        anchors[meters.bus[angles]] = True
        return angles, *topology.no_load_angles(where(anchors), plan.grid.shift[::2])

    @cached_property
    def unequal_weights(self) -> bool:
        """Whether a meter is far more or far less precise than the median, or finer than the tolerance."""
        rows, usual = self.plan.rows, self.plan.rows.usual_admittance
        least, most = variance_range(rows.sites.quantity, rows.variance, self.analysis.used, usual)
        tolerance = min(self.plan.settings.tolerance, Settings.tolerance)  # a looser one asks for speed
        too_little = max(1 / (_UNEQUAL * rows.power_weight), (tolerance * usual) ** 2)
        return bool(least < too_little or most * rows.power_weight > _UNEQUAL)

    @property
    def needs_continuation(self) -> bool:
        """Whether one linear step is too unreliable a start, even for readings without errors."""
        return self.unequal_weights or bool(self.currents.size)

    @cached_property
    def _held_derivatives(self) -> jit.Indices:
        return as_int32(where(self.analysis.held.take(self.plan.rows.sites.variable, axis=0).ravel()))

    @cached_property
    def _targets(self) -> Targets:
        return targets_of(
            self.tableau.layout, self.plan.places, self.plan.rows.place, self._held_derivatives >> 1
        )

    @cached_property
    def _template(self) -> Problem:
        plan, analysis, layout = self.plan, self.analysis, self.tableau.layout
        rows, schedule = plan.rows, analysis.schedule
        variance = np.where(analysis.used, rows.variance, np.inf)
        fold_limit = np.where(schedule.time != NEVER, rows.usual_weight[::2] * schedule.folded, np.inf)
        circuit, targets = NO_CIRCUIT, NO_TARGETS
        if not (plan.parameters or plan.dc or plan.pmu) and rows.sites.quantity.max(initial=0) <= POWER:
            circuit, targets = circuit_of(plan.grid, plan.places, rows.place), self._targets
        problem = Problem(
            grid=plan.grid,
            sites=rows.sites,
            terms=plan.terms,
            slots=layout.slots,
            circuit=circuit,
            targets=targets,
            measured=np.zeros(0),
            variance=variance,
            fold_limit=fold_limit.repeat(2),
            weight=np.divide(1, variance, out=rows.usual_weight * analysis.used, where=~rows.is_constraint),
            is_constraint=rows.is_constraint & analysis.used,
            held_derivatives=self._held_derivatives,
            diagonal=layout.diagonal(analysis.held),
            has_parameters=bool(plan.parameters),
            near_zero_sigmas=_MAY_BE_ZERO * plan.pmu,
            always_refactor=self.needs_continuation or bool((rows.stiff & schedule.folded).any()),
            tolerance=float(plan.settings.tolerance),
            max_iterations=int(plan.settings.max_iterations),
        )
        if not self.phasors.size:
            return problem
        is_voltage = rows.sites.quantity[self.phasors] == VOLTAGE
        return _with_quantity(problem, self.phasors, np.where(is_voltage, RECTANGULAR_VOLTAGE, RECTANGULAR))

    @cached_property
    def currents(self) -> Indices:
        """The sites at which a current is in use."""
        if not self.plan.rows.has_currents:
            return np.zeros(0, int)
        return where((self.plan.rows.sites.quantity == CURRENT) & any_row(self.analysis.used))

    @cached_property
    def phasors(self) -> Indices:
        """The sites at which a current's angle and magnitude are both in use; for PMU, a voltage's too."""
        rows, used = self.plan.rows, self.analysis.used
        if self.plan.pmu:  # even if one half is exact and has been dropped as redundant
            return rows.phasor_sites[any_row(used)[rows.phasor_sites]]
        return self.currents[used[2 * self.currents] & used[2 * self.currents + 1]]

    def with_other_halves(self, meters: Flags) -> Flags:
        """These meters, and the other half of each phasor among them.

        A phasor is fitted along and across its reading. So a wrong angle can show in the magnitude's row
        alone.
        """
        site = self.plan.rows.of_meter // 2
        return meters | np.isin(site, np.intersect1d(site[meters], self.phasors))

    def problem(self, grid: Grid, measured: Floats) -> Problem:
        """Phasors are in rectangular form, which converges even from a distant start."""
        if grid is self.plan.grid and not self.plan.parameters:
            return self._template._replace(measured=measured)
        sites = self.plan.rows.sites if grid.linear else self._template.sites
        return self._template._replace(
            grid=grid, sites=sites, terms=terms_of(grid, sites), circuit=NO_CIRCUIT, measured=measured
        )

    def in_polar_form(self, problem: Problem, residual: Floats) -> Problem:
        """The problem with current phasors as they were measured, for use near the optimum. A current that is
        estimated near zero has no reliable angle, and stays rectangular."""
        magnitude = 2 * self.phasors + 1
        reading = problem.measured[magnitude]
        scale = np.sqrt(reading**2 + problem.variance[magnitude]) + 1e-6
        clear = np.minimum(reading, reading - residual[magnitude]) > _NEAR_ZERO * scale
        return _with_quantity(problem, self.phasors[clear], CURRENT)


def prepare(plan: Plan, values: Floats) -> tuple[Setup, Floats]:
    """The setup for one value a meter, and every row's measured value in per unit."""
    return Setup(plan, plan.rows.present(values)), plan.rows.measured(values)


def _with_quantity(problem: Problem, sites: Indices, quantity: Indices | int) -> Problem:
    if not sites.size:
        return problem
    quantities = problem.sites.quantity.copy()
    quantities[sites] = quantity
    return problem._replace(sites=problem.sites._replace(quantity=quantities))
