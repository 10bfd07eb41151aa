"""A schedule laid out in memory: the factor's pattern, and the slot of every matrix entry."""

from functools import cached_property

import numpy as np

from fastse.base.arrays import as_int32, stable_order, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.schedule import NEVER, Schedule
from fastse_kernels import jit
from fastse_kernels.equations import Sites
from fastse_kernels.graphs import adjacency
from fastse_kernels.layout import fill_slots, find_elements, place_items
from fastse_kernels.sites import couplings
from fastse_kernels.symbolic import elimination_tree, factor_pattern
from fastse_kernels.tableau import Products, Slots


class Layout:
    """Each node of the factor has two halves, and a half holds an *item*: a variable or a site's multipliers.

    `links` (links, 2) are pairs of variables whose covariance is wanted even if no row joins them.
    `site_links` are such pairs of a site and a variable.
    """

    def __init__(self, sites: Sites, schedule: Schedule, links: Indices, site_links: Indices) -> None:
        self.sites, self.schedule = sites, schedule
        variables, kept = schedule.rank.size, where(schedule.time != NEVER)
        item = np.full(schedule.time.size, -1)  # of each site; the variables come first
        item[kept] = np.arange(variables, variables + kept.size)
        item_links = site_links[item[site_links[:, 0]] >= 0]
        item_links[:, 0] = item[item_links[:, 0]]
        edges = np.concatenate([links, item_links, couplings(sites, item, schedule.folded)], dtype=np.int32)

        node = _nodes(np.concatenate([2 * schedule.rank, schedule.time[kept]]), variables)
        graph = adjacency(edges.ravel(), node, int(node.max()) + 1, True)
        position = place_items(node, elimination_tree(*graph))
        self.size = int(position.max()) // 4 + 1
        graph = adjacency(edges.ravel(), position >> 2, self.size, True)
        self.pattern = factor_pattern(*graph, elimination_tree(*graph))

        self._position, multiplier = position[:variables], np.full(item.size, -1, np.int32)
        multiplier[kept] = position[variables:]
        self.slots = self._slots(sites, multiplier, schedule.folded)

    @cached_property
    def column(self) -> Indices:
        """The column of each block."""
        return np.repeat(np.arange(self.size), np.diff(self.pattern.column_start))

    def element(self, one: Indices, other: Indices) -> Indices:
        """Where the elements of these positions are in the flattened blocks of the lower triangle."""
        one, other = np.broadcast_arrays(one, other)
        found = np.empty(one.shape, np.int32)
        find_elements(self.pattern, as_int32(one).ravel(), as_int32(other).ravel(), found.ravel())
        return found

    def products(self, sites: Sites) -> Products:
        """For other sites, each within one variable or one link, the products that give h Σ hᵀ."""
        count = sites.quantity.size
        return self._slots(sites, np.full(count, -1, np.int32), np.ones(count, bool)).products

    def _slots(self, sites: Sites, multiplier: jit.Indices, folded: Flags) -> Slots:
        length = (sites.start[1:] - sites.start[:-1])[folded].astype(np.int64)
        room = np.empty((4, length @ length), np.int32)
        coupling, diagonal = np.empty_like(sites.term), np.empty(4 * self.size, np.int32)
        slots = Slots(
            self._position, multiplier, as_int32(where(multiplier >= 0)), coupling, diagonal, Products(*room)
        )
        count = fill_slots(self.pattern, sites, folded, slots)
        return slots._replace(products=Products(*room[:, :count]))

    def diagonal(self, held: Flags) -> Floats:
        """0 at each free state and 1 elsewhere, which gives fixed states and unused positions a pivot."""
        diagonal = np.ones(4 * self.size)
        diagonal[self._position], diagonal[1:][self._position] = held.T
        return diagonal


def _nodes(time: Indices, variables: int) -> jit.Indices:
    """The items' nodes, in order of time. Only a site with a variable's own time shares its node."""
    order = stable_order(time, 2 * variables)
    node = np.empty_like(order)
    node[order] = ((order < variables) | (time[order] & 1)).cumsum() - 1
    return node
