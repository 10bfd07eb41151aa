"""A meter reads wrongly, alone or together with the other half of its pair, such as P with Q."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastse.base.arrays import largest
from fastse.base.significance import ABOUT_AS_WELL, CLEAR
from fastse.base.text import capital
from fastse.engine.plan import Plan
from fastse.hypotheses.bad_data import BadRow
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.findings import Alternative, Claim, Finding, Size, stated, with_alternatives
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.screen import Lead, Screen
from fastse.model.element_names import ElementNames, meter_name, own_sign


class BadMeters(Hypothesis):
    kind = "bad_measurement"

    @classmethod
    def leads(cls, screen: Screen) -> Iterator[Lead]:
        estimate, penalty, meters = screen.estimate, screen.case.critical(1), screen.listed.meters.tolist()
        rows, one = estimate.plan.rows.of_meter[meters].tolist(), np.ones((1, 1))
        for index, (meter, row) in enumerate(zip(meters, rows, strict=True)):
            basis = screen.basis("meter", index, one)
            yield Lead(cls(meter, penalty, (meter,)), basis)
            if row % 2 == 0 and row + 1 in rows:
                # The second is singled out by the first, so it need only pass a single test, and decisively.
                other = rows.index(row + 1)
                both = cls(meter, penalty + CLEAR**2 + ABOUT_AS_WELL, (meter, meters[other]))
                yield Lead(both, basis + screen.basis("meter", other, one, column=1))
        for meter in largest(estimate.dead_part_misfit, SEVERAL).tolist():
            yield Lead(cls(meter, penalty, (meter,)), reduction=estimate.dead_part_misfit[meter])

    def simpler(self, case: Case) -> Sequence[Hypothesis]:
        return [BadMeters(meter, case.critical(1), (meter,)) for meter in self.meters if len(self.meters) > 1]

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        return [meter_finding(corrected.plan, m, *_mean_error(corrected, m), statistic) for m in self.meters]


def _mean_error(corrected: CorrectedEstimate, meter: int) -> tuple[float, float]:
    """Over the scans, in the meter's own unit, and its deviation."""
    errors, variances = [], []
    for solution, scan in zip(corrected.solutions, corrected.case.scans, strict=True):
        plan = solution.setup.plan
        row, scale, idle = plan.rows.of_meter[meter], plan.meters.scale[meter], plan.rows.on_dead_part[meter]
        if np.isfinite(scan.value[meter]) and solution.converged:
            errors.append(scan.value[meter] if idle else solution.residual[row] / scale)
            spread = 0.0 if idle else solution.fresh_covariance().row_variance(row) / scale**2
            variances.append(scan.std_dev[meter] ** 2 + spread)
    count = len(errors) or np.nan
    return float(sum(errors) / count), float(np.sqrt(sum(variances)) / count)


def meter_finding(
    plan: Plan, meter: int, error: float, std: float, statistic: float, treatment: tuple[str, str] = ("", "")
) -> Finding:
    """A reading that is `error` too high, in its own unit. The finding has the sign of the user's reading.

    `treatment` says what was done: as the end of its sentence, and as a sentence after a tie.
    """
    scan = plan.meters.scan
    name = f"pseudo-measurement {scan.id[meter]}" if plan.is_pseudo[meter] else meter_name(scan, meter)
    place = ElementNames(plan.network).place_of(scan, meter, plan.meters.element[meter])
    size = Size(error * own_sign(scan, meter), std, str(scan.unit[meter]))
    placed = f"{name} ({scan.kind[meter]} at {place})"
    amount = f"reads {size.amount} too {'high' if size.size > 0 else 'low'}"
    statement = f"{placed} {'is wrong' if np.isnan(error) else amount}"
    claim = Claim(placed, f"an error in {name}", statement, "is wrong", treatment[1].format(capital(name)))
    finding = stated(claim, "bad_measurement", "measurement", scan.id[meter], size, statistic)
    return replace(finding, text=f"{capital(statement)}{treatment[0]}.")


def bad_data_findings(
    plan: Plan, found: list[BadRow], rivals: Mapping[int, list[Alternative]]
) -> list[Finding]:
    """`rivals` are, by meter, explanations of other kinds."""
    meter_of_row, named = np.zeros(plan.rows.count, int), {bad.row for bad in found}
    meter_of_row[plan.rows.of_meter] = np.arange(plan.rows.of_meter.size)

    def finding(bad: BadRow) -> Finding:
        meter, treatment = meter_of_row[bad.row], ("", "")
        if bad.removed:
            treatment = ", and was left out", "{} was left out."
        elif bad.in_critical_set:
            treatment = "", "They are a critical set, so none was left out."
        error, std = np.divide([bad.size, bad.size_std], plan.meters.scale[meter]).tolist()
        tied = [Alternative((finding(other),), True) for other in bad.alternatives if other.row not in named]
        own = meter_finding(plan, meter, error, std, bad.statistic, treatment)
        return with_alternatives(own, [*tied, *rivals.get(meter, ())])

    return [finding(bad) for bad in found]
