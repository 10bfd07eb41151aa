"""Finding and reporting exact rows that contradict each other."""

import numpy as np

from fastse.base.columns import Indices
from fastse.base.errors import InputError
from fastse.base.ids import listing
from fastse.engine.solution import Solution
from fastse.model.element_names import ElementNames

_ALLOWED_GAP = 1e-5  # pu or radians: more than the rounding of a printed value


def unmet(solution: Solution) -> Indices:
    """The exact rows that were left out of the solve as redundant, and do not hold."""
    redundant = solution.setup.redundant_rows
    if not (redundant.size and solution.converged):
        return redundant[:0]
    return redundant[np.abs(solution.residual[redundant]) > allowed_gap(solution)]


def allowed_gap(solution: Solution) -> float:
    return max(_ALLOWED_GAP, 10 * solution.setup.plan.settings.tolerance)


def require_consistent(solution: Solution) -> None:
    """Refuse an unmet exact row, unless it is redundant only without losses and noise explains its gap."""
    for row in unmet(solution).tolist():
        noise = 6 * np.sqrt(max(solution.covariance.row_variance(row), 0))
        if abs(solution.residual[row]) > allowed_gap(solution) + noise:
            _refuse(solution, row)


def _refuse(solution: Solution, row: int) -> None:
    # The estimate of a redundant row follows the exact rows that imply it, and only those.
    setup, rows = solution.setup, solution.setup.plan.rows
    influence = np.abs(solution.covariance.influence_on(row)) * (rows.variance == 0)
    involved = np.append(np.flatnonzero(influence > 1e-3 * influence.max()), row)
    scan, network = setup.plan.meters.scan, setup.plan.network
    meters = np.flatnonzero(np.isin(rows.of_meter, involved))
    buses = rows.zero_buses[np.isin(rows.zero_sites, involved // 2)]
    switches = rows.known_switches[np.isin(rows.status_sites, involved // 2)]
    known = ElementNames(network)
    names = [
        *(scan.origin.row(meter) for meter in meters[::-1]),
        *(f"the zero injection at {known.one('bus', bus)}" for bus in known.shown("bus", buses)),
        *(
            f"the status of {known.one('switch', k)}"
            for k in switches
            if network.switches.confidence[k] != 1 or known.own("switch")[k]
        ),
    ]
    raise InputError(
        f"{names[0]}: this exact value contradicts {listing(names[1:]) or 'the reference angle'}, "
        f"by {abs(solution.residual[row]):.3g} pu. Correct it, or give it a std_dev above 0"
    )
