"""The measurement functions h(x) and their Jacobian H.

Everything comes in pairs, so H is made of 2x2 blocks. A pair is computed as one complex number, and stored as
two floats.

- A *variable* is a pair of states: a bus voltage (θ, V), a switch flow (P, Q), or the relative errors of two
  parameters of the model. Each is a *part* of it.
- A *site* is a pair of measured or constrained quantities, such as (P, Q) at one branch end. Its *home* is
  the bus at which it lies.
- A *row* is one of those quantities, and so one row of H. Site s has the rows 2s and 2s + 1.
- An *entry* is a nonzero block of H: one site's derivatives by one variable.

A site's value is a sum with one term for each entry. The coefficients are computed once and stored in the
entries' order, so that evaluation reads memory sequentially.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Complexes, Floats, Indices, index, inlined, kernel
from fastse_kernels.views import as_complex, as_pairs, flat, unsigned

# The kinds of term. A term of 0 or more is the flow into the branch end of that number, and the entry's
# variable is the bus at the far end.
PLUS, MINUS = -1, -2  # the entry's variable itself
# The next four add nothing to the value, but change the coefficients of the flow or shunt that they follow.
IMPEDANCE = -3  # the errors of (reactance, resistance)
TAP_AT_FROM, TAP_AT_TO = -4, -5  # of (charging, tap), by the winding that the changer is on
SHUNT_ERROR = -6  # of (conductance, susceptance)
HOME = -7  # no flow: this first entry collects the derivatives by the home bus's voltage
SHUNT = -8  # as HOME, and adds the bus's shunt

# What a site measures.
PARAMETER = -1  # the errors of two parameters, as a prior or a tap reading gives them
VOLTAGE, POWER = 0, 1  # (angle, magnitude), (P, Q)
CURRENT = 2  # (angle, magnitude)
LOCAL = 3  # a current as (active, reactive), that is, in the frame of its own bus's voltage
RECTANGULAR, RECTANGULAR_VOLTAGE = 4, 5  # a current or a voltage as (real, imaginary)

NO_CURRENT = 1e-10  # pu; a smaller current has no direction, and so no derivative

Derivatives = tuple[complex, complex]  # one entry of H: its site's two rows by each part of its variable


class Grid(NamedTuple):
    """Admittances, conjugated. Branch k has the ends 2k (from) and 2k + 1 (to)."""

    series: Complexes  # (ends)
    charging: Complexes  # (ends)
    ratio: Floats  # (ends) 1 / tap at a from end, 1 at a to end
    shift: Floats  # (ends) radians by which this end leads at no load
    rotation: Complexes  # (ends) exp(-j shift)
    shunt: Complexes  # (buses)
    linear: bool  # linearize each branch at no load, and read currents as powers


class Sites(NamedTuple):
    """The structure of H, in compressed rows of blocks."""

    start: Indices  # (sites + 1) into the entries
    variable: Indices  # (entries)
    term: Indices  # (entries)
    quantity: Indices  # (sites)


class Terms(NamedTuple):
    """The coefficients of the sites' equations. The exact model uses the first, and a linear one the rest.

    Exact: a power is Σ c V V'*, with V the phasor at the home bus and V' that at the entry's bus. Any other
    entry adds c times its variable. Linear: offset + Σ slope · variable.
    """

    coefficient: Complexes  # (entries) c
    slope: Complexes  # (entries, 2) by each part of the variable
    offset: Complexes  # (sites)


class Point(NamedTuple):
    """Intermediate results at a state, which the derivatives reuse. Each is in pairs."""

    direction: Floats  # (buses, 2) exp(jθ)
    voltage: Floats  # (buses, 2)
    # The rest are (buses, 2), for `circuit` alone.
    current: Floats
    pull: Floats
    gradient: Floats


@inlined
def wrap(angle: float) -> float:
    turns: float = np.rint(angle * (0.5 / np.pi))
    return angle - 2.0 * np.pi * turns


@inlined
def unit_phasor(angle: float) -> complex:
    """exp(j angle), as the square of the half angle's Taylor series. Unlike sin and cos, it vectorizes."""
    half = 0.5 * wrap(angle)
    cos = sin = 1.0
    for n in range(20, 0, -2):
        cos = 1.0 - cos * (half * half * (1.0 / (n * (n - 1))))
        sin = 1.0 - sin * (half * half * (1.0 / (n * (n + 1))))
    sin *= half
    return complex(1.0 - 2.0 * sin * sin, 2.0 * sin * cos)


@inlined
def scaled(value: complex, factor: float) -> complex:
    """Half the work of a product in which the factor is first made complex."""
    return complex(value.real * factor, value.imag * factor)


@inlined
def conjugate(value: complex) -> complex:
    """Unlike the method, it takes lanes too."""
    return complex(value.real, -value.imag)


@inlined
def times_j(value: complex, factor: float) -> complex:
    return complex(-value.imag * factor, value.real * factor)


@inlined
def is_parameter(term: int) -> bool:
    return HOME < term < MINUS


@inlined
def times_parts(value: complex, of_real: float, of_imaginary: float) -> complex:
    return complex(value.real * of_real, value.imag * of_imaginary)


@inlined
def branch_end(
    grid: Grid, sites: Sites, state: Floats, entry: int, last: int
) -> tuple[complex, complex, float, float]:
    """A flow entry's y, y_c and the ratios at its own end and the far one, with the errors in `state`.

    The error of an impedance z is applied to first order, as y (1 - dz / z). So a flow is linear in it, and
    errors of 1 open the branch.
    """
    end = sites.term[entry]
    y, charging, ratio, far_ratio = grid.series[end], grid.charging[end], grid.ratio[end], grid.ratio[end ^ 1]
    for following in range(entry + 1, last + 1 if len(state) else 0):
        term, variable = sites.term[following], sites.variable[following]
        if not is_parameter(term):
            break
        first, second = state[variable, 0], state[variable, 1]
        if term == IMPEDANCE:
            y -= y * y * times_parts(1.0 / y, second, first)
        else:
            charging = scaled(charging, 1.0 + first)
            factor = 1.0 + second if term == TAP_AT_TO else 1.0 / (1.0 + second)
            if (term == TAP_AT_TO) == (end & 1):
                ratio *= factor
            else:
                far_ratio *= factor
    return y, charging, ratio, far_ratio


@inlined
def _shunt(grid: Grid, sites: Sites, state: Floats, home: int, last: int) -> complex:
    """A home entry's shunt, with the errors in `state`."""
    shunt = grid.shunt[sites.variable[home]] if sites.term[home] == SHUNT else 0j
    if len(state) and home < last and sites.term[home + 1] == SHUNT_ERROR:
        variable = sites.variable[home + 1]
        shunt += times_parts(shunt, state[variable, 0], state[variable, 1])
    return shunt


@inlined
def end_coefficients(
    y: complex, charging: complex, ratio: float, far_ratio: float, rotation: complex
) -> tuple[complex, complex]:
    """Of V² and of V V' exp(j(θ - θ')) in the flow into a branch end.

    With u = V·ratio and δ = θ - θ' - shift, that flow is (y + y_c) u² - y u u' exp(jδ).
    """
    return scaled(y + charging, ratio * ratio), scaled(y * rotation, -ratio * far_ratio)


@kernel
def fill_exact_terms(grid: Grid, sites: Sites, state: Floats, coefficient: Complexes) -> None:
    """Fill `coefficient` (entries). An empty `state` stands for parameters without errors."""
    for site in range(sites.quantity.size):
        first, last, own = sites.start[site], sites.start[site + 1] - 1, 0j
        for entry in range(last, first - 1, -1):  # the home entry last
            term = sites.term[index(entry)]
            if term >= 0:
                y, charging, ratio, far_ratio = branch_end(grid, sites, state, entry, last)
                at_home, c = end_coefficients(y, charging, ratio, far_ratio, grid.rotation[term])
                own += at_home
            elif term <= HOME:
                c = own + _shunt(grid, sites, state, entry, last)
            else:
                c = complex((term == PLUS) - (term == MINUS))
            coefficient[index(entry)] = c


@kernel
def fill_linear_terms(grid: Grid, sites: Sites, state: Floats, slope: Complexes, offset: Complexes) -> None:
    """Fill `slope` and `offset`. Linearized at u = u' = 1 and δ = 0, a flow is y (u - u' - jδ) + y_c."""
    for site in range(offset.size):
        first, last = sites.start[site], sites.start[site + 1] - 1
        by_theta = by_vm = constant = 0j
        for entry in range(last, first - 1, -1):
            term = sites.term[index(entry)]
            if term >= 0:
                y, charging, ratio, far_ratio = branch_end(grid, sites, state, entry, last)
                jy = times_j(y, 1.0)
                by_theta, by_vm = by_theta - jy, by_vm + scaled(y, ratio)
                constant += scaled(jy, grid.shift[term]) + charging
                slopes = jy, scaled(y, -far_ratio)
            elif term <= HOME:
                constant += _shunt(grid, sites, state, entry, last)
                slopes = by_theta, by_vm
            else:
                sign = float((term == PLUS) - (term == MINUS))
                slopes = complex(sign, 0.0), complex(0.0, sign)
            slope[index(entry), 0], slope[index(entry), 1] = slopes
        offset[site] = constant


@inlined
def _to_current(
    power: complex, theta: float, vm: float, jacobian: Complexes, first: int, end: int
) -> complex:
    """Turn a power site into a current site: ∠I = θ - ∠S and |I| = |S| / V."""
    size = abs(power)
    inverse = power.conjugate() * (1.0 / size**2) if size > NO_CURRENT else 0j
    for entry in range(first, end):
        for part in range(2):
            relative = jacobian[entry, part] * inverse
            jacobian[entry, part] = complex(-relative.imag, relative.real * size / vm)
    if size > NO_CURRENT:
        jacobian[first, 0] += 1.0
        jacobian[first, 1] -= 1j * (size / vm**2)
    return complex(theta - np.arctan2(power.imag, power.real), size / vm)


@inlined
def _to_rectangular(
    power: complex, phasor: complex, vm: float, jacobian: Complexes, first: int, end: int
) -> complex:
    """Turn a power site into the current I = S* exp(jθ) / V, which is smooth through zero."""
    factor = phasor * (1.0 / vm)
    current = power.conjugate() * factor
    for entry in range(first, end):
        for part in range(2):
            jacobian[entry, part] = jacobian[entry, part].conjugate() * factor
    jacobian[first, 0] += 1j * current
    jacobian[first, 1] -= current * (1.0 / vm)
    return current


@inlined
def _to_local(power: complex, vm: float, jacobian: Complexes, first: int, end: int) -> complex:
    """Turn a power site into the current S / V."""
    for entry in range(first, end):
        for part in range(2):
            jacobian[entry, part] = scaled(jacobian[entry, part], 1.0 / vm)
    jacobian[first, 1] -= scaled(power, 1.0 / vm**2)
    return scaled(power, 1.0 / vm)


@kernel
def find_phasors(state: Floats, point: Point) -> None:
    x, direction, voltage = flat(state), as_pairs(point.direction), as_pairs(point.voltage)
    for bus in range(direction.size):
        direction[bus] = unit_phasor(x[2 * bus])
    for bus in range(direction.size):
        voltage[bus] = scaled(direction[bus], x[2 * bus + 1])


@kernel
def find_values(sites: Sites, terms: Terms, state: Floats, point: Point, values: Floats) -> None:
    """Fill `values` (rows) at `state` (variables, 2). A current stays a power until `differentiate`."""
    start, variable = unsigned(sites.start), unsigned(sites.variable)
    x, value = as_pairs(state), as_pairs(values)
    if terms.offset.size:
        for site, total in enumerate(terms.offset):
            for entry in range(start[site], start[site + 1]):
                here = x[variable[entry]]
                total += scaled(terms.slope[entry, 0], here.real) + scaled(terms.slope[entry, 1], here.imag)
            value[site] = total
        return

    voltage, buses = as_pairs(point.voltage), len(point.voltage)
    find_phasors(state, point)
    for site in range(value.size):
        first, end, current, total = start[site], start[site + 1], 0j, 0j
        has_home = first < end and sites.term[first] <= HOME
        for entry in range(first, end):
            other, c = variable[entry], terms.coefficient[entry]
            if has_home and other < buses:
                current += c * voltage[other].conjugate()
            else:
                total += scaled(x[other], c.real)
        value[site] = total + voltage[variable[first]] * current if has_home else total


@inlined
def by_home_bus(current: complex, direction: complex, vm: float) -> Derivatives:
    """Of a power V I* by V, at a fixed I*."""
    by_vm = direction * current
    return times_j(by_vm, vm), by_vm


@inlined
def by_other_bus(c: complex, home: complex, direction: complex, vm: float) -> Derivatives:
    """Of the term c V V'* by V'."""
    by_vm = c * home * conjugate(direction)
    return times_j(by_vm, -vm), by_vm


@inlined
def differentiate_power(
    sites: Sites, coefficient: Complexes, state: Floats, direction: Floats, site: int, jacobian: Complexes
) -> None:
    """Fill one site's entries in the exact model, taking a current for its power."""
    x, start, variable = as_pairs(state), unsigned(sites.start), unsigned(sites.variable)
    first, end, turned, current = start[site], start[site + 1], as_pairs(direction), 0j
    has_home = first < end and sites.term[first] <= HOME
    voltage = scaled(turned[variable[first]], x[variable[first]].imag) if has_home else 0j
    for entry in range(first, end):
        other, c = variable[entry], coefficient[entry]
        if has_home and other < turned.size:
            jacobian[entry, 0], jacobian[entry, 1] = by_other_bus(c, voltage, turned[other], x[other].imag)
            current += c * scaled(turned[other], x[other].imag).conjugate()
        elif not is_parameter(sites.term[entry]):
            jacobian[entry, 0], jacobian[entry, 1] = c, complex(0.0, c.real)
    if has_home:
        by_theta, by_vm = by_home_bus(current, turned[variable[first]], x[variable[first]].imag)
        jacobian[first, 0] += by_theta
        jacobian[first, 1] += by_vm


@kernel
def differentiate(
    sites: Sites, terms: Terms, state: Floats, point: Point, values: Floats, derivatives: Floats
) -> None:
    """After `find_values`, fill the Jacobian, and turn powers into currents where those are measured.

    `derivatives` is (entries, part, row): the derivative of the site's row by the variable's part. Those by
    parameters must have been filled in already.
    """
    x, value, jacobian = as_pairs(state), as_pairs(values), as_complex(derivatives)
    if terms.offset.size:
        for entry in range(len(jacobian)):
            if not is_parameter(sites.term[entry]):
                jacobian[entry, 0], jacobian[entry, 1] = terms.slope[entry, 0], terms.slope[entry, 1]
        return

    for site in range(value.size):
        differentiate_power(sites, terms.coefficient, state, point.direction, site, jacobian)
        first, end, quantity = sites.start[site], sites.start[site + 1], sites.quantity[site]
        if quantity <= POWER or first == end:
            continue
        home = sites.variable[first]
        theta, vm, direction = x[home].real, x[home].imag, as_pairs(point.direction)[home]
        if quantity == CURRENT:
            value[site] = _to_current(value[site], theta, vm, jacobian, first, end)
        elif quantity == LOCAL:
            value[site] = _to_local(value[site], vm, jacobian, first, end)
        elif quantity == RECTANGULAR:
            value[site] = _to_rectangular(value[site], direction, vm, jacobian, first, end)
        else:
            value[site] = scaled(direction, vm)
            jacobian[first, 0], jacobian[first, 1] = times_j(direction, vm), direction
