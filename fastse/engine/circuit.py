"""A plan's sites as the straight passes of `fastse_kernels.circuit` take them."""

import numpy as np

from fastse.base.arrays import as_int32, flags, offsets, stable_order, where
from fastse.base.columns import Flags, Indices
from fastse.engine.layout import Layout
from fastse.engine.places import Places
from fastse_kernels.circuit import Circuit, Targets, fill_coefficients
from fastse_kernels.equations import Grid
from fastse_kernels.layout import fill_targets
from fastse_kernels.tableau import Products

_NONE = np.zeros(0, np.int32)
NO_CIRCUIT = Circuit(_NONE, _NONE, _NONE, _NONE, np.zeros((0, 2), complex), np.zeros(0, complex))
NO_TARGETS = Targets(np.zeros(0, bool), _NONE, _NONE, _NONE, Products(_NONE, _NONE, _NONE, _NONE))


def circuit_of(grid: Grid, places: Places, place: Indices) -> Circuit:
    """For sites of voltages and powers, at these places."""
    buses, site = places.voltage.size, stable_order(place, places.first_parameter)
    first = offsets(
        np.array([buses, buses, places.branch_end.size, places.switch_end.size, places.switch_drop.size])
    )
    start = (place := place[site]).searchsorted(first)
    element, coefficient = place - first[:-1].repeat(np.diff(start)), np.empty((grid.series.size, 2), complex)
    circuit = Circuit(
        as_int32(start), site, as_int32(element), places.wiring.bus, coefficient, grid.shunt.copy()
    )
    fill_coefficients(grid, places.wiring.in_service, circuit)
    return circuit


def targets_of(layout: Layout, places: Places, place: Indices, held_entries: Indices) -> Targets:
    """A site with an entry of a state that is held fixed is irregular too."""
    sites, slots, buses, branch_ends = layout.sites, layout.slots, places.voltage.size, places.branch_end.size
    regular: Flags = (
        (slots.multiplier < 0) & ((place < buses) | (place >= 2 * buses)) & layout.schedule.folded
    )
    regular &= place < 2 * buses + branch_ends
    kept = slots.kept[~layout.schedule.folded[slots.kept]]
    kept = kept[(buses <= place[kept]) & (place[kept] < 2 * buses)]
    of_bus = np.full(buses, -1)
    of_bus[place[kept] - buses] = kept
    of_bus[places.wiring.bus[branch_ends:]] = -1
    regular |= flags(place.size, of_bus[of_bus >= 0])
    regular[sites.start.searchsorted(held_entries, "right") - 1] = False

    others = where(~regular[slots.products.site])
    targets = Targets(
        is_regular=regular,
        link=np.zeros(branch_ends, np.int32),
        coupling=np.zeros(branch_ends + buses, np.int32),
        irregular=as_int32(where(~regular)),
        products=Products(*(column[others] for column in slots.products)),
    )
    fill_targets(layout.pattern, sites, slots, places.wiring, slots.kept[regular[slots.kept]], targets)
    return targets
