"""Errors too large for any linear test, found in one typical scan before the rest are estimated."""

from typing import NamedTuple

from fastse.engine import bad_data
from fastse.engine.solution import Solution, solve
from fastse_kernels.equations import VOLTAGE

_GROSS = 1e6  # a thousand deviations
_ABSURD = 0.1  # pu of error in a voltage
_MOST_LEFT_OUT = 10


class Typical(NamedTuple):
    solution: Solution
    left_out: list[bad_data.Suspect]
    signs_reversed: bool = False


def without_gross_errors(solution: Solution) -> Typical:
    """A power that reads too little is never left out of an estimate that converges: it may be a theft."""
    setup, target = solution.setup, solution.problem.target
    if not setup.estimated.any() or (solution.converged and solution.objective < 10 * setup.dof):
        return Typical(solution, [])
    if bad_data.injections_look_reversed(solution) or _loads_look_reversed(solution):
        return Typical(solution, [], signs_reversed=True)
    current, out = solution, list[bad_data.Suspect]()
    while len(out) < _MOST_LEFT_OUT and (found := bad_data.next_suspects(current, None)):
        worst = found[0]
        if setup.plan.rows.quantity[worst.row] == VOLTAGE:
            gross = abs(worst.size) > _ABSURD
        else:
            gross = worst.statistic > _GROSS and abs(target[worst.row]) > 2 * abs(
                target[worst.row] - worst.size
            )
        if current.converged and not gross:
            break
        out.append(worst)
        current = solve(bad_data.leaving_out(setup, out), target)
    return Typical(current, out) if current.converged else Typical(solution, [])


def _loads_look_reversed(solution: Solution) -> bool:
    """As when consumption is written as positive, and so is what the head delivers."""
    plan, target = solution.setup.plan, solution.problem.target.copy()
    meters = plan.meters
    loads = meters.is_injection & ~meters.is_current & (plan.network.buses.load_mw > 0)[meters.bus]
    active = target[plan.rows.of_meter[loads & (meters.scan.kind == "p")]]
    if active.size < 3 or (active > 0).mean() < 0.5:
        return False
    target[plan.rows.of_meter[loads]] *= -1
    return solve(solution.setup, target).misfit < 0.1 * solution.misfit
