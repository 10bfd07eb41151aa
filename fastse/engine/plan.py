"""The plan: everything about an estimation problem that does not depend on the measured values."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.analysis import Analysis, analyse
from fastse.engine.arrays import flags, narrow
from fastse.engine.cholmod import CholmodSolver, require_cholmod
from fastse.engine.generic import generic_jacobian
from fastse.engine.grid import build_grid
from fastse.engine.layout import Layout
from fastse.engine.meters import Meters
from fastse.engine.places import Places
from fastse.engine.rows import PriorStates, Rows
from fastse.engine.schedule import NEVER, Schedule, first_schedule
from fastse.engine.solver import Solver
from fastse.engine.topology import Topology
from fastse.measurements import Measurements
from fastse.network import Network
from fastse_kernels.equations import Grid
from fastse_kernels.problem import Problem

_SETUPS_KEPT = 4


@dataclass(frozen=True)
class Settings:
    model: str = "ac"
    method: str = "tableau"
    backend: str = "native"
    tolerance: float = 1e-6
    max_iterations: int = 50
    zero_injection: Indices | None = None  # None for the automatic rule
    prior: PriorStates | None = None


class Tableau:
    """A layout, and the working memory of solves that have finished with it."""

    def __init__(self, layout: Layout, solver: type[Solver], bus_count: int) -> None:
        self.layout, self._solver, self._bus_count = layout, solver, bus_count
        self._idle: list[Solver] = []

    def new_solver(self) -> Solver:
        return self._solver(self.layout, self._bus_count)

    @contextmanager
    def borrow_solver(self) -> Iterator[Solver]:
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = self.new_solver()
        yield solver
        self._idle.append(solver)


class Plan:
    """Built once for a network and a meter plan, and used for every scan."""

    def __init__(
        self,
        network: Network,
        scan: Measurements | Meters,
        settings: Settings,
        in_doubt: Flags | bool = False,
    ) -> None:
        self.network, self.settings, self.dc = network, settings, settings.model == "dc"
        self._solver = Solver
        if settings.backend == "cholmod":
            require_cholmod()
            self._solver = CholmodSolver
        self.topology = Topology(network, in_doubt)
        self.places = Places(self.topology)
        self.grid = build_grid(network, self.topology.branch_on, settings.model)
        self.meters = scan if isinstance(scan, Meters) else Meters(network, scan, self.places)
        self.rows = Rows(
            self.topology, self.places, self.meters, self.grid, settings.zero_injection, settings.prior
        )

        present = self.rows.present(self.meters.scan.value)
        self._schedule = first_schedule(self.topology, self.places, self.rows, present, settings.method)
        self._generic = generic_jacobian(self.rows.sites, self._schedule.rank)
        self._setups: dict[bytes, Setup] = {}
        self._tableaus: list[Tableau] = []

    def setup(self, present: Flags) -> "Setup":
        """The plan narrowed to the rows that a scan has."""
        key = np.packbits(present).tobytes()
        setup = self._setups.get(key)
        if setup is None:
            setup = Setup(self, present)
            self._setups = dict([*self._setups.items(), (key, setup)][-_SETUPS_KEPT:])
        return setup

    def analyse(self, present: Flags, references: Indices) -> Analysis:
        fixed = np.repeat(~self.places.alive[self.places.of_variable, None], 2, axis=1)
        fixed[references, 0] = True
        fixed[:, 1] |= self.dc
        return analyse(
            self.rows,
            self._generic,
            self._schedule,
            present,
            fixed,
            self.topology.size,
            block_pivots=self._solver.BLOCK_PIVOTS,
        )

    def tableau(self, schedule: Schedule) -> Tableau:
        """Missing rows seldom change the schedule, so most scans share one layout."""
        for tableau in self._tableaus:
            if tableau.layout.schedule.same_as(schedule):
                return tableau
        links = self.topology.neighbours
        tableau = Tableau(Layout(self.rows.sites, schedule, links), self._solver, self.topology.size)
        self._tableaus = [*self._tableaus, tableau][-_SETUPS_KEPT:]
        return tableau


class Setup:
    """One choice of rows: what they determine, and the problem that the kernels solve for them."""

    def __init__(self, plan: Plan, present: Flags) -> None:
        self.plan, self.present = plan, present
        topology, meters, rows = plan.topology, plan.meters, plan.rows
        angle_meters = np.flatnonzero(meters.is_angle & present[rows.of_meter])
        metered = flags(topology.size, topology.island[meters.bus[angle_meters]])
        self.references: Indices = topology.references[~metered[topology.island[topology.references]]]
        self.analysis = analysis = plan.analyse(present, self.references)
        self.estimated: Flags = topology.live & ~analysis.blind[: topology.size]
        self.dof = int(analysis.used.sum() - (~analysis.held).sum())

    @cached_property
    def tableau(self) -> Tableau:
        return self.plan.tableau(self.analysis.schedule)

    @cached_property
    def anchors(self) -> tuple[Indices, Indices, Floats]:
        """The voltage angle meters in use, each bus's nearest of those or reference, and the shift to it."""
        plan, meters = self.plan, self.plan.meters
        angles = np.flatnonzero(meters.is_angle & ~meters.is_current & self.analysis.used[plan.rows.of_meter])
        topology = plan.topology
        unmetered = ~np.isin(topology.island[topology.references], topology.island[meters.bus[angles]])
        return angles, *topology.no_load_angles(
            np.union1d(meters.bus[angles], topology.references[unmetered])
        )

    @cached_property
    def _template(self) -> Problem:
        plan, analysis, layout = self.plan, self.analysis, self.tableau.layout
        rows, schedule = plan.rows, analysis.schedule
        variance = np.where(analysis.used, rows.variance, np.inf)
        kept, folded = np.repeat(schedule.time != NEVER, 2), np.repeat(schedule.folded, 2)
        return Problem(
            grid=plan.grid,
            sites=rows.sites,
            slots=layout.slots,
            target=np.zeros(0),
            variance=variance,
            support=np.where(kept, rows.usual_weight * folded, np.inf),
            weight=np.divide(1, variance, out=rows.usual_weight.copy(), where=variance > 0),
            pinned=narrow(np.flatnonzero(analysis.held[rows.sites.variable])),
            diagonal=layout.diagonal(analysis.held),
            tolerance=float(plan.settings.tolerance),
            max_iterations=int(plan.settings.max_iterations),
        )

    def problem(self, grid: Grid, target: Floats) -> Problem:
        return self._template._replace(grid=grid, target=target)
