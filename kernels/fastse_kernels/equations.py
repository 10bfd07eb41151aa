"""The measurement functions and their Jacobian.

Everything comes in pairs. A *variable* is a bus voltage (θ, V) or a switch flow (P, Q). A *site* is a pair of
quantities at one place, such as (P, Q) at a branch end, and its two *rows* are 2·site and 2·site + 1. A pair
is computed as one complex number, and stored as two floats. On a `rectangular` grid the variables are the
real and imaginary parts of voltages and currents, and every site is linear in them.

A site is a sum of terms, one for each of its entries in the Jacobian.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Complexes, Floats, Indices, inlined, kernel

# What an entry contributes. A term from 0 up is the flow into that branch end, and the entry's variable is
# the bus at the far end.
PLUS, MINUS = -1, -2  # the entry's variable itself
HOME = -3  # nothing: this first entry collects the derivatives by the site's own bus voltage
SHUNT = -4  # as HOME, and adds the bus's shunt

# What a site measures.
VOLTAGE, POWER = 0, 1  # (angle, magnitude), (P, Q)
CURRENT, RECTANGULAR = 2, 3  # a current as (angle, magnitude); a current or voltage as (real, imaginary)

NO_CURRENT = 1e-10  # pu; below this a current has no direction, and so no derivative


class Grid(NamedTuple):
    """Admittances, conjugated. Branch k has the ends 2k (from) and 2k + 1 (to)."""

    series: Complexes  # (ends)
    charging: Complexes  # (ends)
    ratio: Floats  # (ends) 1 / tap at a from end, 1 at a to end
    shift: Floats  # (ends) radians by which this end leads at no load
    rotation: Complexes  # (ends) exp(-j shift)
    shunt: Complexes  # (buses)
    linear: bool  # linearize each branch at no load, and read currents as powers
    rectangular: bool = False  # with `linear`: the exact model of phasors, whose flows are currents


class Sites(NamedTuple):
    start: Indices  # (sites + 1) into the entries
    variable: Indices  # (entries)
    term: Indices  # (entries)
    quantity: Indices  # (sites)


@inlined
def _branch_flow(
    grid: Grid, end: int, near: int, far: int, state: Floats, phasor: Complexes
) -> tuple[complex, complex, complex, complex, complex]:
    """The flow into a branch end, and its derivatives by both parts of the near and of the far voltage.

    With u = V·ratio and δ = θ - θ' - shift:   S = (y + y_c) u² - y u u' exp(jδ)
    and linearized at u = u' = 1, δ = 0:       S = y (u - u' - jδ) + y_c
    and as a current, for complex u and u':    I = ratio ((y + y_c)* u - y* u' exp(j shift))
    """
    y, ratio, far_ratio = grid.series[end], grid.ratio[end], grid.ratio[end ^ 1]
    if grid.rectangular:
        own = (y + grid.charging[end]).conjugate() * ratio**2
        mutual = (y * grid.rotation[end]).conjugate() * -(ratio * far_ratio)
        current = own * complex(state[near, 0], state[near, 1]) + mutual * complex(
            state[far, 0], state[far, 1]
        )
        return current, own, 1j * own, mutual, 1j * mutual
    u, far_u = state[near, 1] * ratio, state[far, 1] * far_ratio
    if grid.linear:
        delta = state[near, 0] - state[far, 0] - grid.shift[end]
        flow = y * complex(u - far_u, -delta) + grid.charging[end]
        return flow, -1j * y, y * ratio, 1j * y, -y * far_ratio
    mutual = y * phasor[near] * phasor[far].conjugate() * grid.rotation[end]
    own, across = (y + grid.charging[end]) * u, mutual * far_u
    by_theta = across * complex(0.0, -u)
    return (own - across) * u, by_theta, (own + own - across) * ratio, -by_theta, mutual * -(u * far_ratio)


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
    power: complex, turn: complex, vm: float, jacobian: Complexes, first: int, end: int
) -> complex:
    """Turn a power site into the current I = S* exp(jθ) / V, which is smooth through zero."""
    factor = turn * (1.0 / vm)
    current = power.conjugate() * factor
    for entry in range(first, end):
        for part in range(2):
            jacobian[entry, part] = jacobian[entry, part].conjugate() * factor
    jacobian[first, 0] += 1j * current
    jacobian[first, 1] -= current * (1.0 / vm)
    return current


@kernel
def evaluate(
    grid: Grid, sites: Sites, state: Floats, phasor: Complexes, value: Floats, jacobian: Floats
) -> None:
    """Fill `value` (rows) and `jacobian` (entries, 2, 2) at `state` (variables, 2).

    jacobian[entry, part, row] is the derivative of that row of the entry's site by that part of its
    variable. `phasor` (buses) is scratch.
    """
    values = value.view(np.complex128)
    derivative = jacobian.reshape(-1).view(np.complex128).reshape(-1, 2)
    if not grid.linear:
        for bus in range(phasor.size):
            phasor[bus] = complex(np.cos(state[bus, 0]), np.sin(state[bus, 0]))
    for site in range(values.size):
        first, end = sites.start[site], sites.start[site + 1]
        total = by_theta = by_vm = 0j
        for entry in range(first, end):
            term, variable = sites.term[entry], sites.variable[entry]
            if term >= 0:
                flow, d_theta, d_vm, d_far_theta, d_far_vm = _branch_flow(
                    grid, term, sites.variable[first], variable, state, phasor
                )
                total, by_theta, by_vm = total + flow, by_theta + d_theta, by_vm + d_vm
                derivative[entry, 0], derivative[entry, 1] = d_far_theta, d_far_vm
            elif term >= MINUS:
                sign = 1.0 if term == PLUS else -1.0
                total += complex(sign * state[variable, 0], sign * state[variable, 1])
                derivative[entry, 0], derivative[entry, 1] = sign, complex(0.0, sign)
            elif term == SHUNT and grid.rectangular:
                admittance = grid.shunt[variable].conjugate()
                total += admittance * complex(state[variable, 0], state[variable, 1])
                by_theta, by_vm = by_theta + admittance, by_vm + 1j * admittance
            elif term == SHUNT and grid.linear:
                total += grid.shunt[variable]
            elif term == SHUNT:
                total += grid.shunt[variable] * state[variable, 1] ** 2
                by_vm += grid.shunt[variable] * (2.0 * state[variable, 1])
        if first < end and sites.term[first] <= HOME:
            derivative[first, 0], derivative[first, 1] = by_theta, by_vm
            home, quantity = sites.variable[first], POWER if grid.linear else sites.quantity[site]
            if quantity == CURRENT:
                total = _to_current(total, state[home, 0], state[home, 1], derivative, first, end)
            elif quantity == RECTANGULAR:
                total = _to_rectangular(total, phasor[home], state[home, 1], derivative, first, end)
        elif sites.quantity[site] == RECTANGULAR and not grid.linear:  # a voltage
            turn = phasor[sites.variable[first]]
            total = turn * total.imag
            derivative[first, 0], derivative[first, 1] = 1j * total, turn
        values[site] = total
