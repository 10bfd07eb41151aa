"""A meter reads wrongly, alone or together with the other half of its pair, such as P with Q."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fastse.base.arrays import flags, largest, quotient
from fastse.base.columns import Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, CLEAR
from fastse.base.text import capital
from fastse.engine.plan import Plan
from fastse.hypotheses.bad_data import BadRow, misfit_of
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.findings import Alternative, Claim, Finding, Size, stated, with_alternatives
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.modes import FAVOURED, FITS, NO_MODE, Misfit, Mode, modes_of
from fastse.hypotheses.screen import Lead, Screen
from fastse.model.element_names import ElementNames, meter_name, own_sign


class BadMeters(Hypothesis):
    kind, element_type = "bad_measurement", "measurement"
    spares_good_ones: ClassVar[bool] = False

    @classmethod
    def leads(cls, screen: Screen) -> Iterator[Lead]:
        estimate, penalty, meters = screen.estimate, screen.case.critical(1), screen.listed.meters.tolist()
        rows, one = estimate.plan.rows.of_meter[meters].tolist(), np.ones((1, 1))
        for index, (meter, row) in enumerate(zip(meters, rows, strict=True)):
            basis = screen.basis("meter", index, one)
            yield Lead(cls(meter, penalty, (meter,), _prior(screen, meter, basis)), basis)
            if row % 2 == 0 and row + 1 in rows:
                # The second is singled out by the first, so it need only pass a single test, and decisively.
                other = rows.index(row + 1)
                both = cls(meter, penalty + CLEAR**2 + ABOUT_AS_WELL, (meter, meters[other]))
                yield Lead(both, basis + screen.basis("meter", other, one, column=1))
        for meter in largest(estimate.dead_part_misfit, SEVERAL).tolist():
            yield Lead(cls(meter, penalty, (meter,)), reduction=estimate.dead_part_misfit[meter])

    def simpler(self, case: Case) -> Sequence[Hypothesis]:
        is_a_pair = len(self.meters) > 1 and not case.plan.meters.is_angle[list(self.meters)].any()
        return [BadMeters(meter, case.critical(1), (meter,)) for meter in self.meters if is_a_pair]

    def confirm(self, estimate: CorrectedEstimate) -> CorrectedEstimate | None:
        whole = estimate.solution.setup.with_other_halves(
            flags(estimate.left_out.size, np.array(self.meters))
        )
        return estimate.including(replace(self, meters=tuple(np.flatnonzero(whole).tolist())))

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        meters, own = np.flatnonzero(corrected.left_out), self.wrong(corrected)
        found = series_findings(corrected.plan, meters, _misfits(corrected), statistic)
        return [found[k] for k in np.searchsorted(meters, own)]

    def wrong(self, corrected: CorrectedEstimate) -> Indices:
        """Of its meters. Some may be left out only for the sake of the others, as half of a phasor is."""
        meters = np.array(self.meters)
        if not (self.spares_good_ones or corrected.plan.meters.is_angle[meters].any()) or meters.size == 1:
            return meters
        misfit, own = _misfits(corrected), np.searchsorted(np.flatnonzero(corrected.left_out), meters)
        size = quotient(np.abs(np.nansum(misfit.error, 0)), np.sqrt(np.nansum(misfit.std**2, 0)))[own]
        return meters[size >= min(FITS, size.max())]


def series_findings(
    plan: Plan, meters: Indices, misfit: Misfit, statistic: float | None = None
) -> list[Finding]:
    """From their misfit in each scan. The size is the mean error, and the statistic by default their χ²."""
    scans = np.isfinite(misfit.error).sum(0)
    error, std = (
        quotient(total, scans, np.nan) / plan.meters.scale[meters]
        for total in (np.nansum(misfit.error, 0), np.sqrt(np.nansum(misfit.std**2 + 0 * misfit.error, 0)))
    )
    statistics = (
        np.nansum(quotient(misfit.error, misfit.std) ** 2, 0)
        if statistic is None
        else np.full(meters.size, statistic)
    )
    figures = zip(meters.tolist(), error.tolist(), std.tolist(), statistics.tolist(), strict=True)
    return [
        meter_finding(plan, *own, mode=mode)
        for own, mode in zip(figures, modes_of(plan.meters, meters, misfit), strict=True)
    ]


def _prior(screen: Screen, meter: int, basis: Floats) -> float:
    """A meter is the likelier cause if it is marked suspect, or if it reads zero or has its sign reversed."""
    plan, prior = screen.estimate.plan, FAVOURED * screen.case.suspect[meter]
    if screen.case.is_series:
        return float(prior)
    evidence, row = screen.evidence.along(basis[:, :1]), plan.rows.of_meter[[meter]]
    reading = screen.estimate.solution.problem.measured[row]
    misfit = Misfit(reading, evidence.size, evidence.root[0], np.sqrt(plan.rows.variance[row]))
    # Where meters seldom fail, a reading of zero is as likely to be true, and the model wrong.
    fits = misfit.if_reversed < FITS if screen.case.settings.conditions.is_ideal else misfit.fits_a_mode
    return float(prior + FAVOURED * fits[0])


def _misfits(corrected: CorrectedEstimate) -> Misfit:
    """(scans, meters that are left out), with NaN where there is no reading or no estimate."""
    meters = np.flatnonzero(corrected.left_out)
    table = np.full((len(Misfit._fields), len(corrected.solutions), meters.size), np.nan)
    for k, (solution, scan) in enumerate(zip(corrected.solutions, corrected.case.scans, strict=True)):
        if solution.converged:
            misfit = misfit_of(
                solution, solution.setup.plan.rows.of_meter[meters], solution.fresh_covariance()
            )
            table[:, k] = np.where(np.isfinite(scan.value[meters]), misfit, np.nan)
    return Misfit(*table)


def meter_finding(
    plan: Plan,
    meter: int,
    error: float,
    std: float,
    statistic: float,
    treatment: tuple[str, str] = ("", ""),
    mode: Mode = NO_MODE,
) -> Finding:
    """A reading that is `error` too high, in its own unit. The finding has the sign of the user's reading.

    `treatment` says what was done: as the end of its sentence, and as a sentence after a tie.
    """
    scan = plan.meters.scan
    name = f"pseudo-measurement {scan.id[meter]}" if plan.is_pseudo[meter] else meter_name(scan, meter)
    place = ElementNames(plan.network).place_of(scan, meter, plan.meters.element[meter])
    size = Size(error * own_sign(scan, meter), std, str(scan.unit[meter]))
    placed = f"{name} ({scan.kind[meter]} at {place})"
    amount = f"{size.amount} too {'high' if size.size > 0 else 'low'}"
    fault = "is wrong" if np.isnan(error) else f"reads {amount}"
    if mode.name:
        fault = mode.words + f", which is {amount}" * (mode.name in ("zero", "scaled"))
    claim = Claim(
        placed, f"an error in {name}", f"{placed} {fault}", "is wrong", treatment[1].format(capital(name))
    )
    finding = stated(claim, "bad_measurement", "measurement", scan.id[meter], size, statistic)
    return replace(finding, text=f"{capital(claim.statement)}{treatment[0]}.", mode=mode.name)


def bad_data_findings(
    plan: Plan,
    found: list[BadRow],
    rivals: Mapping[int, list[Alternative]],
    measured: Floats | None = None,
    *,
    treated: bool = True,
) -> list[Finding]:
    """`rivals` are further explanations, by meter. The rows' `measured` values show how each meter fails.

    If `treated`, the text also says what was done with the meter.
    """
    meter_of_row, named = np.zeros(plan.rows.count, int), {bad.row for bad in found}
    meter_of_row[plan.rows.of_meter] = np.arange(plan.rows.of_meter.size)
    modes: dict[int, Mode] = {}
    if found and measured is not None:
        rows, (error, std) = (
            np.array([bad.row for bad in found]),
            np.transpose([bad.figures for bad in found]),
        )
        misfit = Misfit(*np.array([measured[rows], error, std, np.sqrt(plan.rows.variance[rows])])[:, None])
        modes = dict(zip(rows.tolist(), modes_of(plan.meters, meter_of_row[rows], misfit), strict=True))

    def finding(bad: BadRow) -> Finding:
        meter, treatment = meter_of_row[bad.row], ("", "")
        if bad.removed and treated:
            treatment = ", and was left out", "{} was left out."
        elif bad.in_critical_set:
            treatment = "", "They are a critical set, so none was left out."
        error, std = np.divide(bad.figures, plan.meters.scale[meter]).tolist()
        tied = [Alternative((finding(other),), True) for other in bad.alternatives if other.row not in named]
        own = meter_finding(plan, meter, error, std, bad.statistic, treatment, modes.get(bad.row, NO_MODE))
        return with_alternatives(own, [*tied, *rivals.get(meter, ())])

    return [finding(bad) for bad in found]
