"""A *place* is anywhere in a network that a pair of quantities could be measured, with or without a meter.

The places are each bus's voltage and injection, each end of a branch or switch, the voltage drop across
each switch, and each pair of parameters. A site is one use of a place, so two meters of one quantity make two
sites at one place.
"""

import numpy as np

from fastse.base.arrays import as_int32, numbered
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.parameters import Parameters
from fastse.engine.topology import Topology
from fastse.model.network import Network
from fastse_kernels.equations import (
    HOME,
    MINUS,
    SHUNT,
    Grid,
    Point,
    Sites,
    Terms,
    differentiate,
    find_values,
)
from fastse_kernels.graphs import group_by
from fastse_kernels.parameters import differentiate_by_parameters, refill_terms
from fastse_kernels.sites import Wiring, fill_sites


class Numbering:
    """Numbers the places. `voltage`, `injection` and the like map an element's position to its place.

    `home` is each place's bus. Variables are numbered buses first, then switches, then any parameters.
    A switch's flow is the one into its from end.
    """

    def __init__(self, network: Network) -> None:
        size = len(network.buses)
        buses, branch_ends, switch_ends = np.arange(size), network.branch_ends.ravel(), network.switch_ends
        self.switch_flows = slice(size, size + len(switch_ends))  # among the variables

        homes = [buses, buses, branch_ends, switch_ends.ravel(), switch_ends[:, 0], branch_ends]
        self.home: Indices = np.concatenate(homes)
        numbers = numbered([home.size for home in homes])
        self.voltage, self.injection, self.switch_drop = numbers[0], numbers[1], numbers[4]
        self.branch_end, self.switch_end = numbers[2].reshape(-1, 2), numbers[3].reshape(-1, 2)
        self.local_current = numbers[5].reshape(-1, 2)  # a branch end's power over its voltage
        self.of_variable: Indices = np.concatenate([self.voltage, self.switch_end[:, 0]])
        self.first_parameter = self.home.size

    def of_power(self, element: Indices, at_bus: Flags, at_switch: Flags, at_to: Flags) -> Indices:
        """The places of the powers at these buses, or at the ends of branches and switches."""
        end = 2 * element + at_to + self.branch_end.size * at_switch
        return self.voltage.size + np.where(at_bus, element, self.voltage.size + end)

    def as_power(self, places: Indices) -> Indices:
        """The same places, with each local current's replaced by its branch end's."""
        first = self.first_parameter - self.local_current.size
        is_local = (first <= places) & (places < self.first_parameter)
        return np.where(is_local, places - first + 2 * self.voltage.size, places)


class Places(Numbering):
    """The places under a topology, and with `parameters`. `alive` marks the energised ones."""

    def __init__(self, topology: Topology, parameters: Parameters | None = None) -> None:
        super().__init__(network := topology.network)
        size, branch_ends, switch_ends = topology.size, network.branch_ends.ravel(), network.switch_ends
        live = topology.live
        on_branch = live[branch_ends] & topology.branch_on.repeat(2)
        at_from, at_to = live[switch_ends].T
        self.alive: Flags = np.concatenate(
            [live, live, on_branch, (at_from | at_to).repeat(2), at_from, on_branch]
        )

        bus, home_term = as_int32(np.append(branch_ends, switch_ends)), np.zeros(size, np.int32)
        home_term[topology.lines] = HOME
        home_term[np.logical_or(network.buses.shunt_mw, network.buses.shunt_mvar)] = SHUNT
        self._most_entries = np.full(self.home.size, 2)
        self._most_entries[size : 2 * size] = 1 + np.bincount(bus, minlength=size)

        by_pair = np.zeros((0, 2), np.int32)
        if parameters:
            by_pair, home = parameters.by_pair, parameters.ends[:, 0]
            self.home: Indices = np.append(self.home, home)
            self.alive = np.concatenate([self.alive, on_branch, live])
            self.of_variable: Indices = np.append(self.of_variable, self.first_parameter + parameters.pair)
            self._most_entries = np.append(3 * self._most_entries, np.ones_like(home))
        self.variable_count = self.of_variable.size
        self.wiring = Wiring(bus, *group_by(bus, size), topology.branch_on, home_term, by_pair)

    def sites(self, places: Indices, current: Flags | bool = False) -> Sites:
        """One site at each place. At a place of power it measures the current where `current` says so."""
        start, quantity = np.empty(places.size + 1, np.int32), np.empty(places.size, np.int32)
        variable, term = np.empty((2, self._most_entries[places].sum()), np.int32)
        sites = Sites(start, variable, term, quantity)
        fill_sites(self.wiring, places.astype(np.int64), np.full(places.size, current), sites)
        return Sites(start, variable[: start[-1]], term[: start[-1]], quantity)


def site_of_entry(sites: Sites) -> Indices:
    return np.repeat(np.arange(sites.quantity.size), np.diff(sites.start))


def touching(sites: Sites, variables: Flags) -> Flags:
    """The sites whose equations contain any of these variables."""
    running = np.concatenate([[0], np.cumsum(variables[sites.variable])])
    return np.asarray(np.diff(running[sites.start]) > 0)


def terms_of(grid: Grid, sites: Sites, jacobian: Floats | None = None) -> Terms:
    """The sites' coefficients, for parameters without errors. A linear model's slopes are its Jacobian, so
    for a single solve they may be stored in `jacobian`."""
    entries, linear = sites.term.size, grid.linear
    slope = np.empty((entries * linear, 2), complex) if jacobian is None else jacobian.view(complex)[:, :, 0]
    terms = Terms(
        coefficient=np.empty(entries * (not linear), complex),
        slope=slope,
        offset=np.empty(sites.quantity.size * linear, complex),
    )
    refill_terms(grid, sites, np.zeros((0, 2)), terms)
    return terms


def new_point(buses: int) -> Point:
    return Point(*np.empty((len(Point._fields), buses, 2)))


def _has_parameters(sites: Sites) -> bool:
    return bool(((sites.term > HOME) & (sites.term < MINUS)).any())


def evaluate_sites(grid: Grid, sites: Sites, state: Floats) -> tuple[Floats, Floats]:
    """The values (rows) and the Jacobian (entries, 2, 2) of any sites."""
    value, jacobian = np.empty(2 * sites.quantity.size), np.empty((sites.term.size, 2, 2))
    terms, point = terms_of(grid, sites), new_point(grid.shunt.size)
    if uncertain := _has_parameters(sites):
        refill_terms(grid, sites, state, terms)
    find_values(sites, terms, state, point, value)
    if uncertain:
        differentiate_by_parameters(grid, sites, state, point, jacobian)
    differentiate(sites, terms, state, point, value, jacobian)
    return value, jacobian


def site_values(grid: Grid, sites: Sites, states: Floats) -> Floats:
    """The values (states, rows) of sites of voltages and powers, without parameters, at each of many
    states."""
    values = np.empty((len(states), 2 * sites.quantity.size))
    terms, point = terms_of(grid, sites), new_point(grid.shunt.size)
    for state, value in zip(states, values, strict=True):
        find_values(sites, terms, state, point, value)
    return values
