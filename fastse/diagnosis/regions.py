"""Diagnosing each troubled place of a large network in a region of its own, cut out round it.

So all of them are settled for one estimate of the whole network, and the cost grows only with their number.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Flags, Indices
from fastse.base.ids import locate
from fastse.diagnosis.search import Conclusion, Made, find_corrections
from fastse.engine.reduction import cut_out, settings_for
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.search import improves
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods
from fastse.hypotheses.survey.outcome import Survey
from fastse.hypotheses.survey.topology import Balances

# Substations. The loops that show an error lie within so many, and a smaller estimate would take little less.
_REGION = 250


def corrected_by_regions(case: Case, survey: Survey, identify: str) -> Conclusion:
    """The survey's wrong taps, and then the corrections of each region."""
    made: dict[Hypothesis, Made] = {
        tap: Made(gain, rivals, False) for tap, gain, rivals in survey.wrong_taps(case)
    }
    start = Conclusion(CorrectedEstimate(case, tuple(made)), dict(made))
    near = Neighbourhoods(case.plan)
    if near.size < 2 * _REGION or not (survey.troubled.any() and start.converged):
        return start
    for region in near.regions(np.bincount(near.of_bus, survey.troubled) > 0, _REGION):
        made.update(_corrections_in(region, start.estimate, survey, identify))
    if len(made) == len(start.made):
        return start
    whole = Conclusion(CorrectedEstimate(case, tuple(made), start.estimate), made)
    return whole if improves(whole, start) else start


def _corrections_in(
    region: Flags, start: CorrectedEstimate, survey: Survey, identify: str
) -> Iterator[tuple[Hypothesis, Made]]:
    whole, (part, scan) = start.network, cut_out(start.solution, region)
    positions: dict[str, Indices] = {
        "bus": where(region),
        "branch": where(np.all(region[whole.branch_ends], axis=1)),
        "switch": where(region[whole.switch_ends[:, 0]]),
        "measurement": locate(start.case.scans[0].id, scan.id),  # -1 for a flow across the boundary
    }
    # A flow across the boundary that is only vaguely known says nothing, and would make the solves hard.
    vague = scan.std_dev > SEVERAL * whole.base_mva / np.sqrt(start.plan.rows.power_weight)
    scan = scan.replace(value=np.where(vague & (positions["measurement"] < 0), np.nan, scan.value))
    case = Case(part, [scan], settings_for(part, start.plan), float(np.sqrt(start.case.critical(1))))
    balances = list(_renumbered(survey.balances, positions))
    found = find_corrections(Conclusion(CorrectedEstimate(case), {}), identify, len(scan), balances)[0]
    boundary = set(scan.id[positions["measurement"] < 0].tolist())
    for correction in found.estimate.corrections:
        is_new_bus = correction.element >= positions[correction.element_type].size
        if not (is_new_bus or (positions["measurement"][list(correction.meters)] < 0).any()):
            made = found.made[correction]
            own = [
                rival for rival in made.alternatives if not any(f.element in boundary for f in rival.findings)
            ]
            yield correction.renumbered(positions), made._replace(alternatives=own)


def _renumbered(balances: tuple[Balances, ...], positions: dict[str, Indices]) -> Iterator[Balances]:
    for at_bus in balances:
        branches, side = np.divmod(at_bus.feeders, 2)
        if np.isin(branches, positions["branch"]).all():
            feeders = 2 * np.searchsorted(positions["branch"], branches) + side
            yield replace(at_bus, bus=int(np.searchsorted(positions["bus"], at_bus.bus)), feeders=feeders)
