"""Parameters as states: the coefficients at their present errors, and the derivatives by those errors."""

from fastse_kernels.equations import (
    IMPEDANCE,
    SHUNT_ERROR,
    TAP_AT_TO,
    Grid,
    Point,
    Sites,
    Terms,
    branch_end,
    fill_exact_terms,
    fill_linear_terms,
    is_parameter,
    scaled,
    times_parts,
)
from fastse_kernels.jit import Floats, kernel
from fastse_kernels.views import as_complex, as_pairs


@kernel
def refill_terms(grid: Grid, sites: Sites, state: Floats, terms: Terms) -> None:
    if grid.linear:
        fill_linear_terms(grid, sites, state, terms.slope, terms.offset)
    else:
        fill_exact_terms(grid, sites, state, terms.coefficient)


@kernel
def differentiate_by_parameters(
    grid: Grid, sites: Sites, state: Floats, point: Point, derivatives: Floats
) -> None:
    """After `find_values`, fill the parameters' entries of `derivatives` (entries, part, row), as powers.

    A flow is y (a - b) + y_c c. In the exact model a = c = u² and b = u u' exp(jδ). In the linear one
    a = u - jδ, b = u' and c = 1.
    """
    jacobian, voltage = as_complex(derivatives), as_pairs(point.voltage)
    for site in range(sites.quantity.size):
        first, last = sites.start[site], sites.start[site + 1] - 1
        flow = first
        for entry in range(first, last + 1):
            term, home = sites.term[entry], sites.variable[first]
            if not is_parameter(term):
                flow = entry
                continue
            if term == SHUNT_ERROR:
                shunt = scaled(grid.shunt[home], 1.0 if grid.linear else state[home, 1] ** 2)
                jacobian[entry, 0], jacobian[entry, 1] = complex(shunt.real), complex(0.0, shunt.imag)
                continue

            end, far = sites.term[flow], sites.variable[flow]
            y, charging, ratio, far_ratio = branch_end(grid, sites, state, flow, last)
            u = state[home, 1] * ratio
            if grid.linear:
                a = complex(u, state[far, 0] - state[home, 0] + grid.shift[end])
                b, c = complex(state[far, 1] * far_ratio), 1.0
                by_own, by_far = scaled(y, u), -y * b  # each by the logarithm of that end's ratio
            else:
                b = scaled(voltage[home] * voltage[far].conjugate(), ratio * far_ratio)
                a, b, c = complex(u * u), b * grid.rotation[end], u * u
                by_own, by_far = scaled(y + charging, 2.0 * c) - y * b, -y * b

            if term == IMPEDANCE:
                modelled = grid.series[end]
                by_impedance, z = modelled * modelled * (b - a), 1.0 / modelled
                jacobian[entry, 0] = by_impedance * times_parts(z, 0.0, 1.0)
                jacobian[entry, 1] = by_impedance * times_parts(z, 1.0, 0.0)
            else:
                by_tap = (1.0 if term == TAP_AT_TO else -1.0) / (1.0 + state[sites.variable[entry], 1])
                jacobian[entry, 0] = scaled(grid.charging[end], c)
                jacobian[entry, 1] = scaled(by_own if (term == TAP_AT_TO) == (end & 1) else by_far, by_tap)
