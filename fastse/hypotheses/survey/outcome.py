"""What a survey hands to the exact searches, and how its failed meters join their findings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, critical_value
from fastse.engine.fitting import solve
from fastse.engine.parameters import CHARGING, RESISTANCE, SHUNT, TAP
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import any_row
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import BadRow, measured_against
from fastse.hypotheses.corrected import Case
from fastse.hypotheses.findings import Alternative, Finding
from fastse.hypotheses.kinds.bad_measurement import meter_finding
from fastse.hypotheses.kinds.impedance import WrongImpedance
from fastse.hypotheses.kinds.shunt import WrongShunt
from fastse.hypotheses.kinds.tap import WrongTap
from fastse.hypotheses.limits import FEW, SAMPLE, SEVERAL
from fastse.hypotheses.parameters import WrongParameter
from fastse.hypotheses.survey.clusters import Rival
from fastse.hypotheses.survey.topology import Balances
from fastse.model.measurements import Measurements


class WrongRow(NamedTuple):
    row: int
    error: float
    statistic: float
    rivals: list[Rival]


@dataclass(frozen=True)
class Survey:
    settings: Settings  # with the conditions that were found
    threshold: float | None
    price: float  # what the wider variances of those conditions add to the deviance
    plan: Plan  # the survey's own
    failed: dict[int, list[Rival]]  # by meter: the rows of that plan which would do in its place
    taps: tuple[WrongRow, ...]  # that are wrong
    doubted: int  # the suspects that are left to the exact searches
    is_widespread: bool  # whether a whole class of readings misfits
    troubled: Flags  # the buses round which they are
    balances: tuple[Balances, ...]

    @property
    def is_needed(self) -> bool:
        """A few faults under the stated conditions are better left to the exact searches alone."""
        found_other_conditions = self.settings.conditions_estimated and not self.settings.conditions.is_ideal
        return found_other_conditions or len(self.failed) + len(self.taps) + self.doubted // FEW > SEVERAL

    @property
    def is_rough(self) -> bool:
        """Whether the model is wrong in so much of the network that the conditions may only reflect that."""
        return self.doubted * SAMPLE > self.plan.rows.of_meter.size

    def wrong_taps(self, case: Case) -> Iterator[tuple[WrongTap, float, list[Alternative]]]:
        """Each one's correction, statistic and rivals."""
        for row, error, statistic, rivals in self.taps:
            assert self.plan.parameters
            branch = int(self.plan.parameters.element[row // 2 - self.plan.rows.parameter_sites[0]])
            tap = float(self.plan.network.branches.tap[branch] * (1 - error))
            yield (
                WrongTap(branch, case.critical(1), variant="ratio", values=(tap,)),
                statistic,
                self._alternatives(rivals),
            )

    def _alternatives(self, rivals: list[Rival]) -> list[Alternative]:
        return [Alternative(_claimed(self.plan, rival), rival.is_tie) for rival in rivals]

    def remaining(self, scan: Measurements) -> Measurements:
        """With the real deviations, and without the failed meters' readings."""
        scan = self.settings.conditions.applied_to(scan)
        return scan.replace(
            value=np.where(flags(len(scan), np.array(list(self.failed), int)), np.nan, scan.value)
        )

    def against(self, solution: Solution, values: Floats) -> tuple[Solution, list[BadRow]]:
        """From an estimate of the `remaining` readings: the one that also has the residuals of the failed
        meters, and their errors. A meter that fits the corrected model after all is taken back."""
        setup, rows = solution.setup, solution.setup.plan.rows
        out = [BadRow(row, removed=True) for row in rows.of_meter[list(self.failed)].tolist()]
        if not (out and solution.converged):
            return solution, out
        solution = solve(setup, measured := rows.measured(values), solution.state_for(setup.plan))
        limit = critical_value(values.size, 1, self.threshold) - ABOUT_AS_WELL
        out = measured_against(solution, out)
        wrong = flags(rows.count, np.array([bad.row for bad in out if not bad.statistic < limit], int))
        wrong |= any_row(wrong).repeat(2) & any_row(
            flags(rows.count, rows.of_meter[setup.plan.meters.is_angle])
        ).repeat(2)
        if good := [bad.row for bad in out if not wrong[bad.row]]:  # and no half of a wrong phasor
            setup = Setup(setup.plan, setup.present | (flags(rows.count, np.array(good)) & rows.usable))
            solution = solve(setup, measured, solution.state_for(setup.plan))
        return solution, [bad for bad in out if not bad.statistic < limit]

    @property
    def rivals(self) -> dict[int, list[Alternative]]:
        """By failed meter."""
        return {meter: self._alternatives(rivals) for meter, rivals in self.failed.items()}


def _claimed(plan: Plan, rival: Rival) -> tuple[Finding, ...]:
    """The finding that an error in a row stands for, if there is a kind for it."""
    rows, network, (site, part) = plan.rows, plan.network, divmod(rival.row, 2)
    if site < rows.meter_sites:
        meter = int((rows.of_meter == rival.row).argmax())
        error, std = np.divide([rival.error, rival.std], plan.meters.scale[meter]).tolist()
        return (meter_finding(plan, meter, error, std, rival.statistic),)
    kind: type[WrongParameter] = WrongShunt
    figure, change, std = 1 - part, -rival.error, rival.std  # the row says that there is no change
    if site in rows.zero_sites:
        element, unit = rows.zero_buses[site - rows.zero_sites[0]], network.base_mva * (-1, 1)[part]
    elif plan.parameters and site in rows.parameter_sites:
        variable = site - rows.parameter_sites[0]
        element, parameter = plan.parameters.element[variable], plan.parameters.kind[variable, part]
        if parameter == CHARGING or (parameter <= RESISTANCE and change >= 1):
            return ()
        if parameter != SHUNT:
            kind, figure = (WrongTap, 0) if parameter == TAP else (WrongImpedance, part)
        if kind is WrongImpedance:  # the state is the admittance that is lost
            change, std = change / (1 - change), std / (1 - change) ** 2
        unit = kind(element, 0).modelled(network)[figure]
    else:
        return ()
    wrong = kind(element, 0)
    moved = unit * (np.arange(len(kind.figures)) == figure)
    return (
        wrong.finding(
            network, wrong.modelled(network) + change * moved, std * np.abs(moved), rival.statistic
        ),
    )
