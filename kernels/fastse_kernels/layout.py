"""Positions in the factor: each item's half of a node, and each matrix entry's slot."""

import numpy as np

from fastse_kernels.circuit import Targets
from fastse_kernels.equations import Sites
from fastse_kernels.jit import Flags, Indices, allocating_kernel, index, inlined, kernel
from fastse_kernels.sites import Wiring
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Products, Slots


@allocating_kernel
def place_items(node: Indices, parent: Indices) -> Indices:
    """Each item's position in the vector, given its `node`, which it may share with one other item.

    Nodes go in postorder of the elimination tree, which improves locality and changes no fill or pivot. A
    half-empty node merges with its half-empty parent, so that the normal equations too work on full blocks.
    """
    n = parent.size
    size, items = np.full(n, 1, np.int32), np.full(n, 0, np.int32)
    for own in node:
        items[own] += 1
    for own in range(n):
        if parent[own] >= 0:
            size[parent[own]] += size[own]
    # Each subtree takes the end of the room left below its parent. The roots' parent, -1, is the last entry.
    order, room = np.empty(n, np.int32), np.full(n + 1, n, np.int32)
    for own in range(n - 1, -1, -1):
        room[own] = room[parent[own]] - 1
        room[parent[own]] -= size[own]
        order[room[own]] = own

    # `waiting` is the parent of a half-empty node just placed.
    free, end, waiting = np.empty(n, np.int32), 0, -1
    for own in order:
        joins = own == waiting and items[own] == 1
        free[own], end = (end - 2, end) if joins else (end, end + 4)
        waiting = parent[own] if items[own] == 1 and not joins else -1
    position = np.empty(node.size, np.int32)
    for item, own in enumerate(node):
        position[item] = free[own]
        free[own] += 2
    return position


@inlined
def _element(pattern: Pattern, one: int, other: int) -> int:
    """Where the element of two positions is in the flattened blocks of the lower triangle."""
    row, column = max(one, other), min(one, other)
    block = pattern.column_start[index(column >> 2)]
    length = pattern.column_start[index(column >> 2) + 1] - block if row >> 2 != column >> 2 else 1
    while length > 1:
        half = length >> 1
        block, length = block + half * (pattern.row[index(block + half)] <= row >> 2), length - half
    return int(16 * block + 4 * (row & 3) + (column & 3))


@inlined
def _oriented(pattern: Pattern, row: int, column: int) -> int:
    """The same, plus 1 if the two must be swapped to lie in the lower triangle."""
    return _element(pattern, row, column) + (row < column)


@kernel
def find_elements(pattern: Pattern, one: Indices, other: Indices, found: Indices) -> None:
    """Fill `found` with `_element` of each pair of positions, which must be in the pattern."""
    for k in range(found.size):
        found[k] = _element(pattern, one[k], other[k])


@kernel
def fill_slots(pattern: Pattern, sites: Sites, folded: Flags, slots: Slots) -> int:
    """From the positions of the variables and multipliers, find the rest. Returns the number of products."""
    products: Products = slots.products
    start, variable, position, count = sites.start, sites.variable, slots.variable, 0
    for place in range(slots.diagonal.size):
        slots.diagonal[place] = _element(pattern, place, place)
    for site, multiplier in enumerate(slots.multiplier):
        for left in range(start[site], start[site + 1]):
            row = position[index(variable[left])]
            slots.coupling[left] = _oriented(pattern, multiplier, row) if multiplier >= 0 else 0
            for right in range(start[site], start[site + 1] if folded[site] else 0):
                column = position[index(variable[right])]
                if row >= column:
                    products.site[count], products.element[count] = site, _element(pattern, row, column)
                    products.left[count], products.right[count] = left, right
                    count += 1
    return count


@kernel
def fill_targets(
    pattern: Pattern, sites: Sites, slots: Slots, wiring: Wiring, injections: Indices, targets: Targets
) -> None:
    """Fill `link` and `coupling`, which start at zero. `injections` are the regular sites that are kept."""
    link, position = targets.link, slots.variable
    for near in range(0, link.size, 2):
        if wiring.in_service[near >> 1]:
            link[near] = _oriented(pattern, position[wiring.bus[near]], position[wiring.bus[near + 1]])
            link[near + 1] = link[near] ^ 1
    for site in injections:
        for entry in range(sites.start[site], sites.start[site + 1]):
            end = sites.term[entry]
            targets.coupling[end if end >= 0 else link.size + sites.variable[entry]] = slots.coupling[entry]
