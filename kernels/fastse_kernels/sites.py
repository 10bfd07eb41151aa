"""The structure of the Jacobian: which sites a scan has, and which variables enter each."""

from typing import NamedTuple

import numpy as np

from fastse_kernels.equations import (
    CURRENT,
    HOME,
    LOCAL,
    MINUS,
    PARAMETER,
    PLUS,
    POWER,
    TAP_AT_FROM,
    TAP_AT_TO,
    VOLTAGE,
    Sites,
    is_parameter,
)
from fastse_kernels.jit import (
    Flags,
    Indices,
    Integers,
    allocating_kernel,
    index,
    inlined,
    inlined_by_numba,
    kernel,
)
from fastse_kernels.rank import PRIME, Matrix, residue


class Wiring(NamedTuple):
    """The network's incidence. Element k has the ends 2k and 2k + 1. Branches come first, then switches."""

    bus: Indices  # (ends)
    start: Indices  # (buses + 1) into `at_bus`
    at_bus: Indices  # the ends, bus by bus
    in_service: Flags  # (branches)
    home_term: Indices  # (buses) of the injection: SHUNT, HOME, or 0 if it does not depend on the voltage
    # (2·branches + buses, 2), or empty: the variable, or -1, and the term of each pair of parameters. Branch
    # k has the pairs 2k and 2k + 1, and the buses' shunts follow.
    parameters: Indices


@inlined_by_numba
def _put(sites: Sites, entry: int, variable: int, term: int) -> int:
    sites.variable[entry], sites.term[entry] = variable, term
    return entry + 1


@inlined_by_numba
def _put_home(sites: Sites, entry: int, bus: int, term: int, current: bool) -> int:
    """A current depends on its bus's voltage even where the power does not."""
    return _put(sites, entry, bus, term or HOME) if term or current else entry


@inlined
def _put_parameters(sites: Sites, entry: int, wiring: Wiring, first: int, count: int) -> int:
    for pair in range(first, min(first + count, len(wiring.parameters))):
        if wiring.parameters[pair, 0] >= 0:
            entry = _put(sites, entry, wiring.parameters[pair, 0], wiring.parameters[pair, 1])
    return entry


@inlined_by_numba
def _put_flow(sites: Sites, entry: int, wiring: Wiring, end: int) -> int:
    switch = (end >> 1) - wiring.in_service.size
    if switch >= 0:
        return _put(sites, entry, wiring.home_term.size + switch, MINUS if end & 1 else PLUS)
    if not wiring.in_service[end >> 1]:
        return entry
    return _put_parameters(sites, _put(sites, entry, wiring.bus[end ^ 1], end), wiring, end & ~1, 2)


@kernel
def fill_sites(wiring: Wiring, places: Integers, current: Flags, sites: Sites) -> None:
    """Fill in a site at each of the `places`. Places are numbered in this order: bus voltages, injections,
    branch and switch ends, voltage drops across switches, branch ends again for their local currents, and
    pairs of parameters."""
    buses, branches = wiring.home_term.size, wiring.in_service.size
    first_drop = 2 * buses + wiring.bus.size
    first_local, entry = first_drop + wiring.bus.size // 2 - branches, 0
    first_parameter = first_local + 2 * branches
    for site, place in enumerate(places):
        sites.start[site], quantity = entry, VOLTAGE
        if place < buses:
            entry = _put(sites, entry, place, PLUS)
        elif place < 2 * buses:
            bus, quantity = place - buses, POWER
            entry = _put_home(sites, entry, bus, wiring.home_term[bus], current[site])
            entry = _put_parameters(sites, entry, wiring, 2 * branches + bus, 1)
            for p in range(wiring.start[bus], wiring.start[bus + 1]):
                entry = _put_flow(sites, entry, wiring, wiring.at_bus[p])
        elif place >= first_parameter:
            entry, quantity = (
                _put(sites, entry, wiring.parameters[place - first_parameter, 0], PLUS),
                PARAMETER,
            )
        elif first_drop <= place < first_local:
            end = 2 * (branches + place - first_drop)
            entry = _put(sites, _put(sites, entry, wiring.bus[end], PLUS), wiring.bus[end + 1], MINUS)
        else:
            end, quantity = (place - 2 * buses, POWER) if place < first_drop else (place - first_local, LOCAL)
            term = HOME if end < 2 * branches and wiring.in_service[end >> 1] else 0
            entry = _put_home(sites, entry, wiring.bus[end], term, current[site])
            entry = _put_flow(sites, entry, wiring, end)
        sites.quantity[site] = CURRENT if current[site] else quantity
    sites.start[places.size] = entry


@allocating_kernel
def pair_meters(quantity: Integers, priority: Integers, pairs: int, row: Integers) -> Indices:
    """Give each meter a `row`, and return each site's pair. Pair k has the quantities 2k and 2k + 1.

    A second meter on one quantity opens a second site. Meters go in order of `priority`, from 0 to 3.
    """
    count, first = np.full(2 * pairs, 0, np.int32), np.empty(pairs, np.int32)
    for now in range(4):
        for meter in range(row.size):
            if priority[meter] == now:
                row[meter] = count[quantity[meter]]
                count[quantity[meter]] += 1
    pair_of, sites = np.empty(row.size, np.int32), 0
    for pair in range(pairs):
        first[pair] = sites
        for _ in range(max(count[2 * pair], count[2 * pair + 1])):
            pair_of[sites] = pair
            sites += 1
    for meter in range(row.size):
        row[meter] = 2 * (first[quantity[meter] >> 1] + row[meter]) + (quantity[meter] & 1)
    return pair_of[:sites]


@allocating_kernel
def couplings(sites: Sites, partner: Integers, folded: Flags) -> Indices:
    """The edges (edges, 2) that the sites add to the tableau's graph. Each variable of a site is joined to
    the site's `partner`, unless that is -1, and the variables of a `folded` site are joined to each other."""
    start, variable, count = sites.start, sites.variable, 0
    for site in range(folded.size):
        length = start[site + 1] - start[site]
        count += length * (partner[site] >= 0) + length * (length - 1) // 2 * folded[site]
    edges, count = np.empty((count, 2), np.int32), 0
    for site in range(folded.size):
        for entry in range(start[site], start[site + 1]):
            if partner[site] >= 0:
                edges[count, 0], edges[count, 1] = variable[entry], partner[site]
                count += 1
            for other in range(start[site], entry if folded[site] else 0):
                edges[count, 0], edges[count, 1] = variable[entry], variable[other]
                count += 1
    return edges


@inlined
def _add(matrix: Matrix, first: int, end: int, column: int, value: int) -> int:
    """Add an element to the row that lies from `first` to `end`, and return its new end."""
    place = end
    while place > first and matrix.column[index(place - 1)] >= column:
        place -= 1
    if place < end and matrix.column[place] == column:  # a sum of admittances is almost never 0
        matrix.value[place] = residue(matrix.value[place] + value) or 1
        return end
    for p in range(end, place, -1):
        matrix.column[p], matrix.value[p] = matrix.column[p - 1], matrix.value[p - 1]
    matrix.column[place], matrix.value[place] = column, value
    return end + 1


@kernel
def fill_generic(
    sites: Sites, rank: Indices, admittance: Integers, mixture: Integers, matrix: Matrix
) -> None:
    """Fill the decoupled Jacobian for these admittances. Part c of variable v is column 2·rank[v] + c.

    A current's angle and magnitude are each a linear combination of P and Q, with the coefficients in
    `mixture` (4 a site). Its angle also depends on the angle of its home bus. Of the parameters only taps
    enter, as a step in voltage. The others always have a prior, and so decide nothing.
    """
    end = matrix.start[0] = 0
    for row in range(2 * sites.quantity.size):
        site, part, first, own = row >> 1, row & 1, end, 0
        current = sites.quantity[site] == CURRENT
        for entry in range(sites.start[site + 1] - 1, sites.start[site] - 1, -1):  # the home entry last
            term, column = sites.term[entry], 2 * rank[index(sites.variable[entry])]
            if term >= 0:
                value, own = PRIME - admittance[term >> 1], own + admittance[term >> 1]
            elif is_parameter(term):
                if TAP_AT_TO <= term <= TAP_AT_FROM and (part or current):
                    flow = sites.term[entry - 1 if sites.term[entry - 1] >= 0 else entry - 2]
                    value = PRIME - admittance[flow >> 1] if flow & 1 else admittance[flow >> 1]
                    element = residue(value * mixture[2 * row + 1]) if current else value
                    end = _add(matrix, first, end, column + 1, element or 1)
                continue
            else:
                value = 1 if term == PLUS else PRIME - 1 if term == MINUS else residue(own)
            for c in range(0 if current else part, 2 if current else part + 1):
                turns = term <= HOME and part == c == 0
                element = residue(value * mixture[2 * row + c] + turns) if current else value
                if element:
                    end = _add(matrix, first, end, column + c, element)
        matrix.start[row + 1] = end
