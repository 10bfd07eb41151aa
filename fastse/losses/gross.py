"""Errors too large for any linear test, found in one typical scan before the rest are estimated."""

from typing import NamedTuple

from fastse.base.columns import Floats
from fastse.engine.fitting import solve
from fastse.engine.solution import Solution
from fastse.hypotheses import bad_data
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.search import find_misreadings
from fastse.hypotheses.units.trials import fits
from fastse_kernels.equations import VOLTAGE

_GROSS = 1e6  # a thousand deviations
_ABSURD = 0.1  # pu of error in a voltage
_MOST_LEFT_OUT = 10


class Typical(NamedTuple):
    solution: Solution
    left_out: list[bad_data.Suspect]
    misreadings: tuple[Misreading, ...] = ()


def without_gross_errors(solution: Solution, one_scan: Floats) -> Typical:
    """`solution` is from each meter's median, and `one_scan` the values of the real scan nearest to that.

    A power that reads too little is never left out of an estimate that converges: it may be a theft.
    """
    setup, measured = solution.setup, solution.problem.measured
    if fits(solution):
        return Typical(solution, [])
    # This takes a real scan. Medians do not balance, and so misfit in any unit and with either sign.
    if misreadings := find_misreadings(solve(setup, setup.plan.rows.measured(one_scan)), one_scan):
        return Typical(solution, [], misreadings)
    if not setup.estimated.any() or (solution.converged and solution.objective < 10 * setup.dof):
        return Typical(solution, [])
    current, out = solution, list[bad_data.Suspect]()
    while len(out) < _MOST_LEFT_OUT and (found := bad_data.next_suspects(current, None)):
        worst = found[0]
        if setup.plan.rows.quantity[worst.row] == VOLTAGE:
            gross = abs(worst.size) > _ABSURD
        else:
            reading = measured[worst.row]
            gross = worst.statistic > _GROSS and abs(reading) > 2 * abs(reading - worst.size)
        if current.converged and not gross:
            break
        out.append(worst)
        current = solve(bad_data.leaving_out(setup, out), measured)
    return Typical(current, out) if current.converged else Typical(solution, [])
