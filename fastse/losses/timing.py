"""Reading a theft's course in time from the data: when it is on, and what shape it has."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL
from fastse.losses.catalogue import Catalogue
from fastse.losses.hypotheses import IMPEDANCE, THEFTS, TIE, Pattern
from fastse.losses.traces import Trace, best_windows, segment, switched, trace_of
from fastse.losses.trial import Suspect, Trial

_MOST_SWITCHES, _MOST_LEVELS = 12, 4
_MOST_STEPS = 48  # of a level that changes from day to day
_UNRULY = 3.0  # times the noise's variance, from which a theft is followed scan by scan
_STARTED = 0.15  # of its mean, from which such a theft has begun

Rival = tuple[float, float]  # a fall and its cost


class Timing:
    """Proposes the patterns that the search has not been offered yet. `limit` is by number of unknowns."""

    def __init__(
        self, catalogue: Catalogue, time: NDArray[np.datetime64], limit: Callable[[int], float]
    ) -> None:
        self._limit, self._curve, self._scans = limit, catalogue.feeder_curve, int(catalogue.kept.sum())
        hour = time.astype("datetime64[h]").astype(int)
        day = (hour // 24 - hour[0] // 24) // ((hour[-1] - hour[0]) // (24 * _MOST_STEPS) + 1)
        hourly, daily = (1.0 * (bins == np.unique(bins)[:, None]) for bins in (hour % 24, day))
        trend = np.linspace(-1, 1, time.size) ** np.arange(4)[:, None]
        # Families of shapes, and of factors on a load's own shape.
        self._profiles = [catalogue.curves, hourly, daily * self._curve, trend * self._curve]
        self._levels = [hourly, daily, trend]

    def for_suspect(self, trial: Trial, suspect: Suspect, amounts: Floats, residual: Floats) -> list[Pattern]:
        """Better spans, levels or shapes; failing those, the theft's very course, if the meters show it."""
        kind, now = trial.kind(suspect), trial.pattern(suspect)
        if kind in (IMPEDANCE, TIE):
            return []
        own = trace_of(trial, suspect, amounts, residual)[0]
        known = [sheet.hypotheses.pattern for sheet in trial.sheets]
        better = self._spans_and_levels(own, now, known)
        if kind not in THEFTS:
            return better

        flat = np.ones(now.on.size)
        steady, fitted = trace_of(trial, suspect, amounts, residual, flat)
        fit = np.divide(fitted, steady.information, out=0 * fitted, where=steady.information > 0)
        present, unrest = own.fall(now.on), steady.unrest(fit, (1,))
        if unrest > 1:  # the gains may have taken up the constant part of a wrong shape
            steady = steady.beside(trial.shared(*trial.effect(suspect, amounts, flat)), fit)
            present = steady.fall(fit)

        # A new shape must beat those on offer, and come near the suspect's own.
        shapes = [(p, s) for p in known for s in ((1, self._curve) if p.profile is None else (p.profile,))]
        rivals = [(steady.fall(shape * p.weight), p.cost) for p, shape in shapes]
        span, profile = self._best_fit(steady, self._profiles, switched(now.on))
        if _beats(steady, profile * span.on, span.cost, [*rivals, (present, now.cost + 3 * ABOUT_AS_WELL)]):
            better.append(span._replace(profile=profile))
        if not better and unrest > _UNRULY:
            course = _of_unit_size(fit + steady.step(fit, 1 / (unrest - 1)), now.on)
            started = np.maximum.accumulate(course > _STARTED)
            better.append(Pattern(started, self._limit(self._scans + 1) - self._limit(2), course))
        return better

    def _spans_and_levels(self, own: Trace, now: Pattern, known: list[Pattern]) -> list[Pattern]:
        """Other times for a suspect's own shape, and factors on it, where they beat the `known` ones."""
        better, span = [], switched(segment(own))
        rivals = [(own.fall(pattern.on), switched(pattern.on).cost) for pattern in known]
        if _simple(span) and _beats(own, span.on, span.cost, rivals, margin=1):
            better.append(span)
        if now.profile is None and sum(pattern.level is not None for pattern in known) < _MOST_LEVELS:
            span, level = self._best_fit(own, self._levels, now)
            rivals = [(own.fall(pattern.on), pattern.cost) for pattern in (now, *better)]
            if _beats(own, level * span.on, span.cost, rivals):
                better.append(span._replace(level=level if now.level is None else level * now.level))
        return better

    def _best_fit(self, trace: Trace, families: list[Floats], now: Pattern) -> tuple[Pattern, Floats]:
        """The best shape in any of these families, over the present span or throughout, and that span."""
        fits = [(now._replace(cost=np.inf), self._curve)]
        for on in [now.on] if now.on.all() else [now.on, np.ones_like(now.on)]:
            for basis in (basis for basis in families if 1 < len(basis) <= self._scans / 2):
                information = trace.times(basis * on) @ (basis * on).T
                shape = np.linalg.lstsq(information, basis @ (trace.pull * on))[0] @ basis
                cost = max(self._limit(len(basis) + 1) - self._limit(2), now.cost - switched(now.on).cost)
                fits.append((Pattern(on, switched(on).cost + cost), _of_unit_size(shape, on)))
        return max(fits, key=lambda fit: trace.fall(fit[0].on * fit[1]) - fit[0].cost)

    def for_the_rest(self, trial: Trial, residual: Floats) -> Iterator[Pattern]:
        """A span in which some load or voltmeter misfits, though over the whole series it may not."""
        sheet = trial.sheets[0]
        if (watched := np.append(sheet.hypotheses.frauds, sheet.hypotheses.voltmeters)).size:
            pull, information = sheet.by_scan(watched, residual)
            worst = best_windows(pull, information)[0].argmax()
            trace = Trace(pull[worst], information[worst])
            span = switched(segment(trace))
            if _simple(span) and _beats(trace, span.on, span.cost, [(0, 0)], self._limit(1)):
                yield span


def _simple(span: Pattern) -> bool:
    return bool(np.count_nonzero(np.diff(span.on)) <= _MOST_SWITCHES)


def _beats(
    trace: Trace, shape: Floats | Flags, cost: float, rivals: list[Rival], margin: float = ABOUT_AS_WELL
) -> bool:
    """What a shape leaves unexplained counts as noise, or a restless theft would want ever more shapes."""
    unrest = trace.unrest(shape)
    return all(trace.fall(shape) - fall > unrest * (cost - its_cost + margin) for fall, its_cost in rivals)


def _of_unit_size(shape: Floats, on: Flags) -> Floats:
    return shape / max(np.abs(shape[on]).mean(), 1e-300)
