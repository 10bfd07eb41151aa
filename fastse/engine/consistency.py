"""Exact rows that cannot all hold."""

import numpy as np

from fastse.columns import listing
from fastse.engine.solution import Solution
from fastse.errors import InputError

_ALLOWED_GAP = 1e-5  # pu or radians: more than the rounding of a printed value


def require_consistent(solution: Solution) -> None:
    """A redundant exact row is left out of the solve, so check that it holds all the same."""
    setup = solution.setup
    if not (solution.converged and setup.analysis.redundant.any()):
        return
    allowed = max(_ALLOWED_GAP, 10 * setup.plan.settings.tolerance)
    broken = np.flatnonzero(setup.analysis.redundant & (np.abs(solution.residual) > allowed))
    if not broken.size:
        return

    # The estimate of a redundant row follows the exact rows that imply it, and only those.
    rows, row = setup.plan.rows, int(broken[0])
    influence = np.abs(solution.covariance.influence_on(row)) * (rows.variance == 0)
    involved = np.append(np.flatnonzero(influence > 1e-3 * influence.max()), row)
    scan, network = setup.plan.meters.scan, setup.plan.network
    meters = np.flatnonzero(np.isin(rows.of_meter, involved))
    buses = network.buses.id[rows.zero_buses[np.isin(rows.zero_sites, involved // 2)]]
    switches = network.switches.id[rows.known_switches[np.isin(rows.status_sites, involved // 2)]]
    names = [
        *(scan.origin.row(meter) for meter in meters[::-1]),
        *(f"the zero injection at bus {bus}" for bus in buses),
        *(f"the status of switch {switch}" for switch in switches),
    ]
    raise InputError(
        f"{names[0]}: this exact value contradicts {listing(names[1:]) or 'the reference angle'}, "
        f"by {abs(solution.residual[row]):.3g} pu. Correct it, or give it a std_dev above 0"
    )
