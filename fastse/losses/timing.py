"""Reading a theft's course in time from the data: when it is on, and what shape it has."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, DOUBLED
from fastse.hypotheses.limits import FEW, SAMPLE, SEVERAL
from fastse.losses.gaps import DWARFED
from fastse.losses.hypotheses import THEFTS, Kind, Pattern
from fastse.losses.joint_test import JointTest, Suspect
from fastse.losses.region_rows import RegionRows
from fastse.losses.scan_evidence import ScanEvidence, best_windows, evidence_by_scan, segment, switched
from fastse.losses.shapes import COMPONENTS

Times = NDArray[np.datetime64]
Rival = tuple[float, float]  # a reduction and its penalty


class Timing:
    """Proposes the patterns that the search has not been offered yet. `critical` is by number of unknowns."""

    def __init__(self, rows: RegionRows, time: Times, critical: Callable[[int], float]) -> None:
        self._critical, self._curve, self._scans = critical, rows.feeder_curve, int(rows.kept.sum())
        date = time.astype("datetime64[D]")
        hour, day = (time - date) // np.timedelta64(1, "h"), (date - date[0]).astype(int)
        day //= day[-1] // SAMPLE + 1  # a long series has a level for several days at a time
        hourly, daily = (1.0 * (bins == np.unique(bins)[:, None]) for bins in (hour, day))
        trend = np.linspace(-1, 1, time.size) ** np.arange(COMPONENTS)[:, None]
        # Families of shapes, and of factors on a load's own shape.
        self._profiles = [rows.curves, hourly, daily * self._curve, trend * self._curve]
        self._levels = [hourly, daily, trend]

    def for_suspect(
        self, test: JointTest, suspect: Suspect, amounts: Floats, residual: Floats
    ) -> list[Pattern]:
        """Better spans, levels or shapes; failing those, the theft's very course, if the meters show it."""
        kind, now = test.kind(suspect), test.pattern(suspect)
        if kind in (Kind.IMPEDANCE, Kind.CLOSED_TIE_LINE):
            return []
        own = evidence_by_scan(test, suspect, amounts, residual)[0]
        known = [family.hypotheses.pattern for family in test.families]
        better = self._spans_and_levels(own, now, known)
        if misfits := bool(better):
            # The gains and the lines may have taken up the lasting part of a wrong course.
            own = own.beside(test.shared(*test.effect(suspect, amounts)), now.on.astype(float))
            better = self._spans_and_levels(own, now, known)
        if kind not in THEFTS:
            return better

        flat = np.ones(now.on.size)
        steady, fitted = evidence_by_scan(test, suspect, amounts, residual, flat)
        fit = quotient(fitted, steady.information)
        present, overdispersion = own.reduction(now.on), steady.overdispersion(fit, 1)
        if misfits or overdispersion > 1:
            steady = steady.beside(test.shared(*test.effect(suspect, amounts, flat)), fit)
            present = steady.reduction(fit)

        # A new shape must beat those on offer, and come near the suspect's own.
        shapes = [(p, s) for p in known for s in ((1, self._curve) if p.profile is None else (p.profile,))]
        rivals = [(steady.reduction(shape * p.weight), p.penalty) for p, shape in shapes]
        span, profile = self._best_fit(steady, self._profiles, switched(now.on))
        rivals.append((present, now.penalty + self._critical(1)))
        if _beats(steady, profile * span.on, span.penalty, rivals):
            better.append(span._replace(profile=profile))
        if not better and overdispersion > DOUBLED:
            course = _of_unit_size(fit + steady.step(fit, 1 / (overdispersion - 1)), now.on)
            started = np.maximum.accumulate(course > 1 / DWARFED)
            better.append(Pattern(started, self._critical(self._scans + 1) - self._critical(2), course))
        return better

    def _spans_and_levels(self, own: ScanEvidence, now: Pattern, known: list[Pattern]) -> list[Pattern]:
        """Other times for a suspect's own shape, and factors on it, where they beat the `known` ones."""
        # Daily levels may only stand for a start and an end, which the usual shape shows better without them.
        plain = own if now.level is None else own.over(now.level)
        better, span = [], switched(segment(plain))
        rivals = [(plain.reduction(pattern.on), switched(pattern.on).penalty) for pattern in known]
        if _simple(span) and _beats(plain, span.on, span.penalty, rivals, by=1):
            better.append(span)
        if now.profile is None and sum(pattern.level is not None for pattern in known) < FEW:
            span, level = self._best_fit(own, self._levels, now)
            rivals = [(own.reduction(pattern.on), pattern.penalty) for pattern in (now, *better)]
            if _beats(own, level * span.on, span.penalty, rivals):
                better.append(span._replace(level=level if now.level is None else level * now.level))
        return better

    def _best_fit(self, own: ScanEvidence, families: list[Floats], now: Pattern) -> tuple[Pattern, Floats]:
        """The best shape in any of these families, over the present span or throughout, and that span."""
        fits = [(now._replace(penalty=np.inf), self._curve)]
        for on in [now.on] if now.on.all() else [now.on, np.ones_like(now.on)]:
            for basis in (basis for basis in families if 1 < len(basis) <= self._scans / 2):
                information = own.times(basis * on) @ (basis * on).T
                shape = np.linalg.lstsq(information, basis @ (own.score * on))[0] @ basis
                of_shape = self._critical(len(basis) + 1) - self._critical(2)
                penalty = max(of_shape, now.penalty - switched(now.on).penalty)
                fits.append((Pattern(on, switched(on).penalty + penalty), _of_unit_size(shape, on)))
        return max(fits, key=lambda fit: own.reduction(fit[0].on * fit[1]) - fit[0].penalty)

    def for_the_rest(self, test: JointTest, residual: Floats) -> Iterator[Pattern]:
        """A span in which some load or voltmeter misfits, though over the whole series it may not."""
        family = test.families[0]
        if (watched := np.append(family.hypotheses.frauds, family.hypotheses.voltmeters)).size:
            score, information = family.score_by_scan(watched, residual), family.information_by_scan(watched)
            worst = best_windows(score, information)[0].argmax()
            evidence = ScanEvidence(score[worst], information[worst])
            span = switched(segment(evidence))
            if _simple(span) and _beats(evidence, span.on, span.penalty, [(0, 0)], self._critical(1)):
                yield span


def _simple(span: Pattern) -> bool:
    return bool(np.count_nonzero(np.diff(span.on)) <= SEVERAL)


def _beats(
    own: ScanEvidence, shape: Floats | Flags, penalty: float, rivals: list[Rival], by: float = ABOUT_AS_WELL
) -> bool:
    """What a shape leaves unexplained counts as noise, or an irregular theft would want ever more shapes."""
    reduction, scale = own.reduction(shape), own.overdispersion(shape)
    return all(reduction - its > scale * (penalty - its_penalty + by) for its, its_penalty in rivals)


def _of_unit_size(shape: Floats, on: Flags) -> Floats:
    """And mainly positive, or a meter that reads too much could stand in for one that reads too little."""
    return quotient(shape * np.copysign(1, shape[on].sum()), np.abs(shape[on]).mean())
