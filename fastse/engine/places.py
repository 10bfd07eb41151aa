"""Every place in a network where a pair of quantities can be measured, and the terms of its equation."""

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import expand, narrow, offsets, stable_order
from fastse.engine.topology import Topology
from fastse_kernels.equations import (
    CURRENT,
    HOME,
    LOCAL,
    MINUS,
    PLUS,
    POWER,
    SHUNT,
    VOLTAGE,
    Grid,
    Sites,
    Terms,
    evaluate,
    fill_terms,
)


class Places:
    """Numbers the places. Each attribute below maps an element's position to its place.

    Variables are numbered buses first, then switches. A switch's flow is the one into its from end.
    """

    def __init__(self, topology: Topology) -> None:
        network = topology.network
        buses, branch_ends, switch_ends = np.arange(topology.size), network._branch_ends, network._switch_ends
        flows = topology.size + np.arange(len(switch_ends))
        self.variable_count = topology.size + flows.size

        homes = [buses, buses, branch_ends.ravel(), switch_ends.ravel(), switch_ends[:, 0]]
        homes.append(branch_ends.ravel())
        self.home: Indices = np.concatenate(homes)
        numbers = np.split(np.arange(self.home.size), offsets(np.array([h.size for h in homes]))[1:-1])
        self.voltage, self.injection, self.switch_drop = numbers[0], numbers[1], numbers[4]
        self.branch_end, self.switch_end = numbers[2].reshape(-1, 2), numbers[3].reshape(-1, 2)
        self.local_current = numbers[5].reshape(-1, 2)  # a branch end's power over its voltage
        self.of_variable: Indices = np.concatenate([self.voltage, self.switch_end[:, 0]])
        self.alive: Flags = topology.live[self.home]
        self.alive[self.branch_end[~topology.branch_on]] = False
        self.alive[self.local_current] = self.alive[self.branch_end]
        self.alive[self.switch_end] = topology.live[switch_ends].any(1, keepdims=True)

        ends = np.flatnonzero(np.repeat(topology.branch_on, 2))
        near, far = branch_ends.ravel()[ends], branch_ends.ravel()[ends ^ 1]
        both_flows, signs = np.repeat(flows, 2), np.tile([PLUS, MINUS], flows.size)
        terms = [  # (place, variable, term)
            (self.voltage, buses, np.full(buses.size, PLUS)),
            (self.injection[near], far, ends),
            (self.injection[switch_ends.ravel()], both_flows, signs),
            (self.branch_end.ravel()[ends], far, ends),
            (self.switch_end.ravel(), both_flows, signs),
            (np.repeat(self.switch_drop, 2), switch_ends.ravel(), signs),
        ]
        place, variable, term = (np.concatenate(column) for column in zip(*terms, strict=True))
        order = stable_order(place, self.home.size)
        self._variable, self._term = variable[order], term[order]
        self._count = np.bincount(place, minlength=self.home.size)
        self._first = offsets(self._count)

        self._home_term = np.zeros(self.home.size, int)  # 0 where a power does not depend on its own bus
        self._home_term[place[term >= 0]] = HOME
        self._home_term[self.injection[(network.buses.shunt_mw != 0) | (network.buses.shunt_mvar != 0)]] = (
            SHUNT
        )
        self._quantity = np.full(self.home.size, POWER)
        self._quantity[self.voltage] = self._quantity[self.switch_drop] = VOLTAGE
        self._quantity[self.local_current] = LOCAL
        for by_place in (self._first, self._count, self._home_term):  # it has the terms of the power
            by_place[self.local_current] = by_place[self.branch_end]

    def as_power(self, places: Indices) -> Indices:
        """The same places, with each local current's replaced by its branch end's."""
        first = self.home.size - self.local_current.size
        return np.where(places < first, places, places - first + 2 * self.voltage.size)

    def sites(self, places: Indices, current: Flags | bool = False) -> Sites:
        """One site at each place. At a place of power it measures the current where `current` says so."""
        home_term = np.where(current, np.minimum(self._home_term[places], HOME), self._home_term[places])
        has_home, count = home_term != 0, self._count[places]
        start = offsets(count + has_home)
        variable, term = np.empty((2, start[-1]), np.int32)
        variable[start[:-1][has_home]] = self.home[places[has_home]]
        term[start[:-1][has_home]] = home_term[has_home]
        _, source = expand(self._first[places], count)
        _, entries = expand(start[:-1] + has_home, count)
        variable[entries], term[entries] = self._variable[source], self._term[source]
        return Sites(
            narrow(start), variable, term, narrow(np.where(current, CURRENT, self._quantity[places]))
        )


def site_of_entry(sites: Sites) -> Indices:
    return np.repeat(np.arange(sites.quantity.size), np.diff(sites.start))


def entry_pairs(sites: Sites, chosen: Flags) -> tuple[Indices, Indices, Indices]:
    """Every ordered pair of entries within each chosen site: the site, and the two."""
    site = site_of_entry(sites)
    left, right = expand(sites.start[site], (np.diff(sites.start) * chosen)[site])
    return site[left], left, right


def touching(sites: Sites, variables: Flags) -> Flags:
    """The sites whose equations contain any of these variables."""
    running = np.concatenate([[0], np.cumsum(variables[sites.variable])])
    return np.asarray(np.diff(running[sites.start]) > 0)


def terms_of(grid: Grid, sites: Sites) -> Terms:
    entries, linear = sites.term.size, grid.linear
    terms = Terms(
        coefficient=np.empty(entries * (not linear), complex),
        slope=np.empty((entries * linear, 2), complex),
        offset=np.empty(sites.quantity.size * linear, complex),
    )
    fill_terms(grid, sites, terms)
    return terms


def evaluate_sites(grid: Grid, sites: Sites, state: Floats) -> tuple[Floats, Floats]:
    """The values (rows) and the Jacobian (entries, 2, 2) of any sites."""
    value, jacobian = np.empty(2 * sites.quantity.size), np.empty((sites.term.size, 2, 2))
    evaluate(sites, terms_of(grid, sites), state, np.empty(grid.shunt.size, complex), value, jacobian)
    return value, jacobian
