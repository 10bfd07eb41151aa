"""Errors too large for any linear test, found in one typical scan before the rest are estimated."""

from typing import NamedTuple

import numpy as np

from fastse.columns import Flags, Floats
from fastse.engine import bad_data
from fastse.engine.arrays import flags
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution, solve
from fastse_kernels.equations import VOLTAGE

_GROSS = 1e6  # a thousand deviations
_ABSURD = 0.1  # pu of error in a voltage
_MOST_LEFT_OUT = 10


class Typical(NamedTuple):
    solution: Solution
    left_out: list[bad_data.Suspect]
    signs_reversed: bool = False


def without_gross_errors(solution: Solution, one_scan: Floats) -> Typical:
    """`solution` is from each meter's median, and `one_scan` the targets of the real scan nearest to that.

    A power that reads too little is never left out of an estimate that converges: it may be a theft.
    """
    setup, target = solution.setup, solution.problem.target
    if not setup.estimated.any() or (solution.converged and solution.objective < 10 * setup.dof):
        return Typical(solution, [])
    if bad_data.injections_look_reversed(solution) or _powers_look_reversed(setup, one_scan):
        return Typical(solution, [], signs_reversed=True)
    current, out = solution, list[bad_data.Suspect]()
    while len(out) < _MOST_LEFT_OUT and (found := bad_data.next_suspects(current, None)):
        worst = found[0]
        if setup.plan.rows.quantity[worst.row] == VOLTAGE:
            gross = abs(worst.size) > _ABSURD
        else:
            reading = target[worst.row]
            gross = worst.statistic > _GROSS and abs(reading) > 2 * abs(reading - worst.size)
        if current.converged and not gross:
            break
        out.append(worst)
        current = solve(bad_data.leaving_out(setup, out), target)
    return Typical(current, out) if current.converged else Typical(solution, [])


def _powers_look_reversed(setup: Setup, target: Floats) -> bool:
    """As when consumption is written as positive, whether or not the head and the flows follow suit.

    This takes a real scan. Medians do not balance, and so misfit with either sign.
    """
    plan = setup.plan
    meters, powers = plan.meters, np.isin(plan.meters.scan.kind, ("p", "q"))
    loads = powers & meters.is_injection & (plan.network.buses.load_mw > 0)[meters.bus]
    active = target[plan.rows.of_meter[loads & (meters.scan.kind == "p")]]
    if active.size < 3 or (active > 0).mean() < 0.5:
        return False

    def misfit(turned: Flags) -> float:
        return solve(setup, np.where(flags(target.size, plan.rows.of_meter[turned]), -target, target)).misfit

    return min(misfit(loads), misfit(powers)) < 0.1 * solve(setup, target).misfit
