"""The power flow of each scan, and what perfect meters would read off it."""

from copy import copy

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import PowerFlowError
from fastse.engine import readout
from fastse.engine.fitting import solve
from fastse.engine.meters import Meters
from fastse.engine.places import evaluate_sites
from fastse.engine.power_flow import power_flow
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.simulation.times import Times


class Flows:
    """`factors` (scans, buses) scale each bus's load, and no generator. `turn` adds to each scan's angles."""

    def __init__(self, network: Network, model: str, time: Times, factors: Floats, turn: Floats) -> None:
        self._rated = power_flow(network, "dc" if model == "dc" else "ac")
        self._network, self._plan = network, self._rated.setup.plan
        self._time, self._turn, self.factors = time, turn, factors
        self._states = self._solve_scans(factors)  # (scans, variables, 2)

    def with_loads(self, factors: Floats) -> "Flows":
        other = copy(self)
        other.factors, other._states = factors, self._solve_scans(factors)
        return other

    def _solve_scans(self, factors: Floats) -> Floats:
        rated, meters, buses = self._rated, self._plan.meters, self._network.buses
        load = np.where(meters.scan.kind == "p", buses.load_mw[meters.bus], buses.load_mvar[meters.bus])
        load *= meters.is_injection
        states, solution = np.empty((len(factors), *rated.state.shape)), rated
        for scan, factor in enumerate(factors):
            if (factor != 1).any() or solution is not rated:
                set_points = meters.scan.value + load * (1 - factor[meters.bus])
                solution = solve(rated.setup, self._plan.rows.measured(set_points), solution.state)
            if not solution.converged:
                name = self._network.name or "the network"
                when = "as its loads move" if np.isnat(self._time[scan]) else f"at {self._time[scan]}"
                raise PowerFlowError(f"the power flow of {name} fails {when}")
            states[scan] = solution.state
        states[:, : len(buses), 0] += self._turn[:, None]
        return states

    def locate(self, meters: Measurements) -> Meters:
        located = Meters(self._network, meters, self._plan.places)
        located.require_scales(np.where(np.isfinite(meters.std_dev), 0.0, np.nan))
        return located

    def readings(self, meters: Meters) -> Floats:
        """(scans, meters), each in its own unit."""
        places = np.where(meters.is_tap, meters.power_place, meters.place)
        exact = self._at(places, meters.is_current)[:, np.arange(meters.part.size), meters.part]
        if self._plan.dc:
            exact[:, meters.is_current] = np.nan
        else:
            exact[:, meters.is_angle] = readout.wrapped(exact[:, meters.is_angle])
        exact[:, meters.is_tap] = 0.0  # the real network's taps have no error
        return meters.as_read(exact)

    def voltages(self, count: int) -> tuple[Floats, Floats]:
        """The magnitudes in pu and angles in degrees of the first `count` buses, (scans, buses)."""
        unknown = np.isnan(readout.voltages(self._rated)[:count])
        angle, magnitude = np.where(unknown, np.nan, self._states[:, :count]).transpose(2, 0, 1)
        return magnitude, np.degrees(angle if self._plan.dc else readout.wrapped(angle))

    def through_switches(self) -> Floats:
        """(2, scans, switches): MW and Mvar at the from ends."""
        return self._at(self._plan.places.switch_end[:, 0]).transpose(2, 0, 1) * self._network.base_mva

    def _at(self, places: Indices, current: Flags | bool = False) -> Floats:
        """(scans, places, 2) in per unit. Nothing flows at a dead bus. DC has no reactive powers."""
        plan, grid = self._plan, self._rated.problem.grid
        sites = plan.places.sites(places, current)
        values = np.array([evaluate_sites(grid, sites, state)[0] for state in self._states])
        values = values.reshape(len(self._states), -1, 2)
        values[:, ~plan.topology.live[plan.places.home[places]]] = 0.0
        unknown = self._rated.setup.analysis.undetermined(sites).reshape(-1, 2)
        unknown[:, 1] |= plan.dc
        return np.where(unknown, np.nan, values)
