"""The exact model's voltages and powers, in straight passes over the buses, the branches and the sites.

Most scans have nothing else. Each pass does the same for every element, and none stores a Jacobian.

A power is V I*, where I* = Σ c V'* over the buses that it depends on. A row *pulls* on its place with λ + ρs,
which is r/R at the optimum. The gradient is the sum of the pulls times the derivatives.
"""

from typing import NamedTuple

from fastse_kernels.equations import (
    Derivatives,
    Grid,
    Point,
    by_home_bus,
    by_other_bus,
    conjugate,
    end_coefficients,
    find_phasors,
    scaled,
    wrap,
)
from fastse_kernels.jit import Complexes, Flags, Floats, Indices, index, inlined, kernel
from fastse_kernels.tableau import Products, Slots, Split, add_coupling, add_product
from fastse_kernels.views import as_pairs, flat, unsigned

VOLTAGES, INJECTIONS, BRANCH_FLOWS, SWITCH_FLOWS, DROPS = range(5)  # the kinds of place, in their order


class Circuit(NamedTuple):
    """`site` is empty if the problem has other equations."""

    start: Indices  # (6) into the next two, for each kind of place
    site: Indices
    element: Indices  # each one's bus, end or switch
    bus: Indices  # (ends) of the branches, and then of the switches
    coefficient: Complexes  # (branch ends, 2) c of its own bus and of the far one; zero if out of service
    own: Complexes  # (buses) c of an injection's own bus


class Targets(NamedTuple):
    """Where `assemble_directly` adds to the flattened blocks, with elements as in `Slots.coupling`.

    It takes the *regular* sites: folded voltages and branch flows, and one kept injection a bus.
    """

    is_regular: Flags  # (sites)
    link: Indices  # (branch ends) of the gain between this end's bus and the far one
    coupling: Indices  # (branch ends + buses) of an injection with the far end's bus, and with its own
    irregular: Indices  # the other sites
    products: Products  # of those


class _Rows(NamedTuple):
    """The rows in pairs, one for each site; and the tableau's right side likewise."""

    slot: Indices
    measured: Complexes
    fold: Complexes
    keep: Complexes
    variance: Complexes
    multiplier: Complexes
    residual: Complexes
    right: Complexes


@kernel
def fill_coefficients(grid: Grid, in_service: Flags, circuit: Circuit) -> None:
    """`own` starts with the shunts."""
    for end in range(len(circuit.coefficient)):
        ratio, far_ratio = grid.ratio[end], grid.ratio[end ^ 1]
        own, mutual = end_coefficients(
            grid.series[end], grid.charging[end], ratio, far_ratio, grid.rotation[end]
        )
        own, mutual = (own, mutual) if in_service[end >> 1] else (0j, 0j)
        circuit.coefficient[end, 0], circuit.coefficient[end, 1] = own, mutual
        circuit.own[circuit.bus[end]] += own


@inlined
def _times(weights: complex, pair: complex) -> complex:
    return complex(weights.real * pair.real, weights.imag * pair.imag)


@inlined
def _fit(rows: _Rows, site: int, value: complex, has_angle: bool) -> complex:
    """Compare a site's readings with its value, and return its pull."""
    gap = rows.measured[site] - value
    residual = complex(wrap(gap.real), gap.imag) if has_angle else gap
    if rows.residual.size:
        rows.residual[site] = residual
    pull = _times(rows.fold[site], residual)
    if rows.slot[site] >= 0:
        keep, multiplier = rows.keep[site], rows.multiplier[site]
        pull += _times(keep, multiplier)
        rows.right[index(rows.slot[site] >> 1)] = _times(
            keep, residual - _times(rows.variance[site], multiplier)
        )
    return pull


@kernel
def load_circuit(
    circuit: Circuit,
    slots: Slots,
    split: Split,
    measured: Floats,
    state: Floats,
    multiplier: Floats,
    point: Point,
    residual: Floats,
    vector: Floats,
) -> None:
    """Write the tableau's right side into `vector` (4n), and z - h(x) into `residual` unless that is empty.

    The powers' gradient is summed by each bus's complex voltage, and converted to (θ, V) once a bus.
    """
    x, right, at, bus_at = as_pairs(state), as_pairs(vector), unsigned(slots.variable), unsigned(circuit.bus)
    start, site, element = unsigned(circuit.start), unsigned(circuit.site), unsigned(circuit.element)
    voltage, current, pull = as_pairs(point.voltage), as_pairs(point.current), as_pairs(point.pull)
    gradient, c, buses, branch_ends = (
        as_pairs(point.gradient),
        circuit.coefficient,
        voltage.size,
        len(circuit.coefficient),
    )
    fold, keep, variance = as_pairs(split.fold), as_pairs(split.keep), as_pairs(split.variance)
    rows = _Rows(
        slots.multiplier,
        as_pairs(measured),
        fold,
        keep,
        variance,
        as_pairs(multiplier),
        as_pairs(residual),
        right,
    )
    for half in range(right.size):
        right[half] = 0j

    find_phasors(state, point)
    switched = gradient  # until that is needed: what each bus gives to its switches
    for bus in range(buses):
        current[bus], pull[bus], switched[bus] = circuit.own[bus] * conjugate(voltage[bus]), 0j, 0j
    for branch in range(branch_ends >> 1):
        near, far = index(2 * branch), index(2 * branch + 1)
        i, j = bus_at[near], bus_at[far]
        current[i] += c[near, 1] * conjugate(voltage[j])
        current[j] += c[far, 1] * conjugate(voltage[i])
    for end in range(bus_at.size - branch_ends):
        switched[bus_at[branch_ends + end]] += scaled(x[buses + (end >> 1)], 1.0 - 2.0 * (end & 1))

    for p in range(start[INJECTIONS], start[INJECTIONS + 1]):
        i = element[p]
        pull[i] += _fit(rows, site[p], voltage[i] * current[i] + switched[i], False)
    for end in range(bus_at.size - branch_ends):
        right[at[buses + (end >> 1)] >> 1] += scaled(pull[bus_at[branch_ends + end]], 1.0 - 2.0 * (end & 1))
    for bus in range(buses):  # from here on `pull` holds the factor that each of the injection's terms has
        on_terms = conjugate(pull[bus]) * voltage[bus]
        gradient[bus], pull[bus] = pull[bus] * conjugate(current[bus]) + on_terms * circuit.own[bus], on_terms
    for branch in range(branch_ends >> 1):
        near, far = index(2 * branch), index(2 * branch + 1)
        i, j = bus_at[near], bus_at[far]
        gradient[j] += pull[i] * c[near, 1]
        gradient[i] += pull[j] * c[far, 1]

    for p in range(start[BRANCH_FLOWS], start[BRANCH_FLOWS + 1]):
        i, j, own, mutual = (
            bus_at[element[p]],
            bus_at[index(element[p] ^ 1)],
            c[element[p], 0],
            c[element[p], 1],
        )
        into = own * conjugate(voltage[i]) + mutual * conjugate(voltage[j])
        on_flow = _fit(rows, site[p], voltage[i] * into, False)
        on_terms = conjugate(on_flow) * voltage[i]
        gradient[i] += on_flow * conjugate(into) + on_terms * own
        gradient[j] += on_terms * mutual
    for p in range(start[SWITCH_FLOWS], start[SWITCH_FLOWS + 1]):
        flow, sign = buses + (element[p] >> 1), 1.0 - 2.0 * (element[p] & 1)
        right[at[flow] >> 1] += scaled(_fit(rows, site[p], scaled(x[flow], sign), False), sign)

    for bus in range(buses):
        along = gradient[bus] * conjugate(as_pairs(point.direction)[bus])
        right[index(at[bus] >> 1)] = complex(along.imag * x[bus].imag, along.real)
    for p in range(start[VOLTAGES], start[VOLTAGES + 1]):
        right[index(at[element[p]] >> 1)] += _fit(rows, site[p], x[element[p]], True)
    for p in range(start[DROPS], start[DROPS + 1]):
        i, j = bus_at[branch_ends + 2 * element[p]], bus_at[branch_ends + 2 * element[p] + 1]
        on_drop = _fit(rows, site[p], x[i] - x[j], True)
        right[at[i] >> 1] += on_drop
        right[at[j] >> 1] -= on_drop


@kernel
def add_curvature(
    circuit: Circuit, link: Indices, slots: Slots, held: Floats, pulls: Floats, point: Point, blocks: Floats
) -> None:
    """After `load_circuit`, add the second derivatives by the branches' angles, which Gauss-Newton neglects.

    They matter where a flow is too small for its meters. `held` (4n) is nonzero at fixed states, and `pulls`
    are the rows'.
    """
    voltage, matrix, first = as_pairs(point.voltage), flat(blocks), circuit.start[BRANCH_FLOWS]
    for p in range(
        -link.size, circuit.start[BRANCH_FLOWS + 1] - first
    ):  # the injections' terms, then the flows
        end = p + link.size if p < 0 else circuit.element[first + p]
        i, j = circuit.bus[end], circuit.bus[end ^ 1]
        on_terms = (
            as_pairs(point.pull)[i]
            if p < 0
            else conjugate(as_pairs(pulls)[circuit.site[first + p]]) * voltage[i]
        )
        curvature = (on_terms * circuit.coefficient[end, 1] * conjugate(voltage[j])).real
        at_i, at_j = slots.variable[i], slots.variable[j]
        matrix[slots.diagonal[at_i]] += 0.0 if held[at_i] else curvature
        matrix[slots.diagonal[at_j]] += 0.0 if held[at_j] else curvature
        matrix[link[end] & ~1] -= 0.0 if held[at_i] or held[at_j] else curvature


@inlined
def _by_own_bus(own: complex, current: complex, direction: complex, vm: float) -> Derivatives:
    """A power's bus enters both as its home and as one of its terms."""
    at_home = by_home_bus(current, direction, vm)
    as_term = by_other_bus(own, scaled(direction, vm), direction, vm)
    return at_home[0] + as_term[0], at_home[1] + as_term[1]


@kernel
def assemble_directly(
    circuit: Circuit,
    targets: Targets,
    slots: Slots,
    split: Split,
    state: Floats,
    point: Point,
    blocks: Floats,
) -> None:
    """After `load_circuit`, add the regular sites to the tableau's lower triangle."""
    x, direction, voltage, matrix = (
        as_pairs(state),
        as_pairs(point.direction),
        as_pairs(point.voltage),
        flat(blocks),
    )
    start, site, element = unsigned(circuit.start), unsigned(circuit.site), unsigned(circuit.element)
    at, diagonal, coupling = unsigned(slots.variable), unsigned(slots.diagonal), unsigned(targets.coupling)
    fold, kept, bus_at, c = (
        as_pairs(split.fold),
        as_pairs(point.gradient),
        unsigned(circuit.bus),
        circuit.coefficient,
    )
    for p in range(start[VOLTAGES], start[VOLTAGES + 1]):
        if targets.is_regular[site[p]]:
            corner = diagonal[at[element[p]]]
            matrix[corner] += fold[site[p]].real
            matrix[index(corner + 5)] += fold[site[p]].imag

    for bus in range(kept.size):
        kept[bus] = 0j
    for p in range(start[INJECTIONS], start[INJECTIONS + 1]):
        if targets.is_regular[site[p]]:
            i = element[p]
            kept[i] = as_pairs(split.keep)[site[p]]
            by_own = _by_own_bus(circuit.own[i], as_pairs(point.current)[i], direction[i], x[i].imag)
            add_coupling(matrix, coupling[index(len(c) + i)], kept[i], by_own)
    for end in range(len(c)):
        i, j = bus_at[end], bus_at[index(end ^ 1)]
        add_coupling(
            matrix, coupling[end], kept[i], by_other_bus(c[end, 1], voltage[i], direction[j], x[j].imag)
        )

    for p in range(start[BRANCH_FLOWS], start[BRANCH_FLOWS + 1]):
        if targets.is_regular[site[p]]:
            end, rho = element[p], fold[site[p]]
            i, j, link = bus_at[end], bus_at[index(end ^ 1)], targets.link[end]
            into = c[end, 0] * conjugate(voltage[i]) + c[end, 1] * conjugate(voltage[j])
            by_own = _by_own_bus(c[end, 0], into, direction[i], x[i].imag)
            by_far = by_other_bus(c[end, 1], voltage[i], direction[j], x[j].imag)
            add_product(matrix, diagonal[at[i]], rho, by_own, by_own)
            add_product(matrix, diagonal[at[j]], rho, by_far, by_far)
            rows, columns = (by_far, by_own) if link & 1 else (by_own, by_far)
            add_product(matrix, index(link & ~1), rho, rows, columns)
