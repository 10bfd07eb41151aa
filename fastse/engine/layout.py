"""A schedule laid out in memory: the factor's pattern, and the slot of every matrix entry."""

from functools import cached_property

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import narrow, stable_order
from fastse.engine.places import entry_pairs, site_of_entry
from fastse.engine.schedule import NEVER, Schedule
from fastse_kernels import jit
from fastse_kernels.equations import Sites
from fastse_kernels.graphs import adjacency
from fastse_kernels.symbolic import elimination_tree, factor_pattern, find_elements, postorder
from fastse_kernels.tableau import Products, Slots


class Layout:
    """Each node of the factor has two *halves*, and a half holds a variable or a site's multipliers.

    `links` (links, 2) are pairs of variables whose covariance is wanted even if no row joins them, and
    `site_links` are the like pairs of a site and a variable.
    """

    def __init__(self, sites: Sites, schedule: Schedule, links: Indices, site_links: Indices) -> None:
        self.sites, self.schedule = sites, schedule
        variable_count = schedule.rank.size
        kept = np.flatnonzero(schedule.time != NEVER)
        # Items are the variables, then the kept sites.
        item = np.full(schedule.time.size, -1)
        item[kept] = variable_count + np.arange(kept.size)
        entry_item = item[site_of_entry(sites)]
        coupled = np.flatnonzero(entry_item >= 0)
        site, left, right = entry_pairs(sites, schedule.folded)
        once = left > right
        site_links = site_links[item[site_links[:, 0]] >= 0]
        edges = np.concatenate(
            [
                links.T,
                [item[site_links[:, 0]], site_links[:, 1]],
                [entry_item[coupled], sites.variable[coupled]],
                [sites.variable[left[once]], sites.variable[right[once]]],
            ],
            axis=1,
        )

        half = _place_items(np.concatenate([2 * schedule.rank, schedule.time[kept]]), variable_count, edges)
        self.size = int(half.max()) // 2 + 1
        graph = _lower_graph(half[edges] // 2, self.size)
        self.pattern = factor_pattern(*graph, elimination_tree(*graph))
        self._half = half

        coupling = np.zeros(entry_item.size, np.int32)
        ends = 2 * half[entry_item[coupled]], 2 * half[sites.variable[coupled]]
        coupling[coupled] = self.target(np.maximum(*ends), np.minimum(*ends))
        self.slots = Slots(
            variable=narrow(2 * half[:variable_count]),
            multiplier=narrow(np.where(item >= 0, 2 * half[item], -1)),
            coupling=coupling,
            diagonal=narrow((16 * self.pattern.column_start[:-1, None] + 5 * np.arange(4)).ravel()),
            products=self._products(sites, site, left, right),
        )

    @cached_property
    def column(self) -> Indices:
        """Of each block."""
        return np.repeat(np.arange(self.size), np.diff(self.pattern.column_start))

    def target(self, row: Indices, column: Indices) -> Indices:
        """Where these elements of the lower triangle are in the flattened blocks."""
        return find_elements(self.pattern, narrow(row).ravel(), narrow(column).ravel()).reshape(row.shape)

    def products(self, sites: Sites) -> Products:
        """For other sites, each within one variable or one link, the products that give h Σ hᵀ."""
        return self._products(sites, *entry_pairs(sites, np.ones(sites.quantity.size, bool)))

    def _products(self, sites: Sites, site: Indices, left: Indices, right: Indices) -> Products:
        row, column = 2 * self._half[sites.variable[left]], 2 * self._half[sites.variable[right]]
        lower = np.flatnonzero(row >= column)
        target = self.target(row[lower], column[lower])
        return Products(narrow(site[lower]), narrow(left[lower]), narrow(right[lower]), narrow(target))

    def diagonal(self, held: Flags) -> Floats:
        """Ones wherever no moving state is, which keeps those places out of the factorization."""
        diagonal = np.ones(4 * self.size)
        diagonal[self.slots.variable[:, None] + np.arange(2)] = held
        return diagonal


def _lower_graph(edges: Indices, size: int) -> tuple[jit.Indices, jit.Indices]:
    return adjacency(narrow(np.maximum(*edges)), narrow(np.minimum(*edges)), size)


def _place_items(time: Indices, variable_count: int, edges: Indices) -> Indices:
    """The half that each item takes."""
    order = stable_order(time, 2 * variable_count)
    second = (order >= variable_count) & (time[order] % 2 == 0)
    node = np.empty_like(order)
    node[order] = np.cumsum(~second) - 1
    size = int(node.max()) + 1

    parent = elimination_tree(*_lower_graph(node[edges], size))
    position = postorder(parent)
    node = position[node].astype(np.int64)

    # A half-empty node joins its half-empty parent, so that the normal equations too work on full blocks.
    single = np.bincount(node) == 1
    follows = np.zeros(size, bool)
    follows[position] = (parent >= 0) & (position[parent] == position + 1)
    chained = np.append(False, follows[:-1] & single[:-1] & single[1:])
    run_start = np.maximum.accumulate(np.where(chained, 0, np.arange(size)))
    joins = (np.arange(size) - run_start) % 2 == 1
    half = (2 * (np.cumsum(~joins) - 1) + joins)[node]
    half[order[second]] += 1
    return half
