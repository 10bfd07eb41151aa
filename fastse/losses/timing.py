"""Reading a theft's course in time from the data: when it is on, and what shape it has."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.significance import ABOUT_AS_WELL
from fastse.losses.hypotheses import CONNECTION, IMPEDANCE, UNDER_METERING, Catalogue, Pattern
from fastse.losses.trial import Suspect, Trial
from fastse.simulated_series import Times

_SWITCH = 8.0  # the cost, in the objective, of each start or stop
_EDGES = 64  # of the windows that are tried first
_CURVES = 3  # principal components of the metered loads


class Trace(NamedTuple):
    """A column's pull and information in each scan."""

    pull: Floats
    information: Floats

    def fall(self, shape: Floats | Flags) -> float:
        return float(self.pull @ shape) ** 2 / max(float(self.information @ (shape * shape)), 1e-300)


def traces(
    trial: Trial, suspect: Suspect, amounts: Floats, residual: Floats, shape: Floats
) -> tuple[Trace, Trace, Floats]:
    """A suspect's own column, one with its mean size and another `shape`, and its fit's pull on the latter.

    `residual` is the multipliers (rows, scans) once every suspect is fitted. This one's fit is put back.
    """
    (rows, own), (_, other) = trial.effect(suspect, amounts), trial.effect(suspect, amounts, shape)
    fitted, groups = own * trial.pattern(suspect).on, trial.groups
    explained = [groups.between(rows, column, fitted) for column in (own, other)]
    first, second = (
        Trace((column * residual[rows]).sum(0) * groups.kept + part, groups.between(rows, column, column))
        for column, part in zip((own, other), explained, strict=True)
    )
    return first, second, explained[1]


def switched(on: Flags) -> Pattern:
    return Pattern(on, _SWITCH * np.count_nonzero(np.diff(on)))


def best_windows(pull: Floats, information: Floats) -> tuple[Floats, Indices]:
    """For each trace, the largest fall over any span of scans, less its cost, and that span."""
    scans = pull.shape[1]
    edges = np.unique(np.linspace(0, scans, _EDGES + 1).astype(int))
    pull, information = (np.pad(a.cumsum(1), ((0, 0), (1, 0)))[:, edges] for a in (pull, information))
    start, stop = np.triu_indices(edges.size, 1)
    total, weight = pull[:, stop] - pull[:, start], information[:, stop] - information[:, start]
    cost = _SWITCH * ((start > 0) * 1 + (edges[stop] < scans))
    score = total**2 / np.maximum(weight, 1e-9 * information[:, -1:] + 1e-300) - cost
    best, each = score.argmax(1), np.arange(len(pull))
    return score[each, best], edges[np.column_stack([start, stop])[best]]


def segment(trace: Trace) -> Flags:
    """The scans in which a constant multiple of the column is there, against nothing in the others."""
    start, stop = best_windows(trace.pull[None], trace.information[None])[1][0]
    on = (np.arange(trace.pull.size) >= start) & (np.arange(trace.pull.size) < stop)
    for _ in range(3):
        level = trace.pull[on].sum() / max(trace.information[on].sum(), 1e-300)
        gain = level * (2 * trace.pull - level * trace.information)
        paths = [_likeliest_path(gain, max(_SWITCH, 2 * np.log(on.size))), on]
        best = max(paths, key=lambda path: trace.fall(path) - switched(path).cost)
        if best is on or not best.any():
            break
        on = best
    return on


def _likeliest_path(gain: Floats, switch: float) -> Flags:
    """The on and off that collects the most gain, less a cost for each switch (Viterbi)."""
    lead, leads = 0.0, []  # of the best path that ends on over the best that ends off
    for step in gain.tolist():
        lead = min(max(lead, -switch), switch) + step
        leads.append(lead)
    on, path = lead > 0, []
    for lead in reversed(leads):
        on = lead > switch or (on and lead > -switch)
        path.append(on)
    return np.array(path[::-1])


class Timing:
    """Proposes the patterns that the search has not been offered yet. `limit` is by number of unknowns."""

    def __init__(self, catalogue: Catalogue, time: Times, kept: Flags, limit: Callable[[int], float]) -> None:
        self._limit, self._curve = limit, catalogue.feeder_curve
        self._bases = [basis for basis in _bases(catalogue, time, kept) if 1 < len(basis) <= kept.sum() / 2]

    def for_suspect(
        self, trial: Trial, suspect: Suspect, amounts: Floats, residual: Floats
    ) -> Iterator[Pattern]:
        kind, pattern = trial.traits.kind[suspect.hypothesis], trial.pattern(suspect)
        if kind == IMPEDANCE:
            return
        own, steady, _ = traces(trial, suspect, amounts, residual, np.ones(self._curve.size))
        known = [sheet.hypotheses.pattern for sheet in trial.sheets]
        mask = switched(segment(own))
        if own.fall(mask.on) - mask.cost > max(own.fall(p.on) - switched(p.on).cost for p in known) + 1:
            yield mask
        if kind not in (UNDER_METERING, CONNECTION):
            return

        usual = [*known, *(p._replace(profile=self._curve) for p in known if p.profile is None)]
        profiles = [self._profile(steady, basis, pattern.on) for basis in self._bases]

        def merit(p: Pattern) -> float:
            return steady.fall(p.on if p.profile is None else p.profile * p.on) - p.cost

        # It must beat the shapes on offer, and come near the suspect's own.
        bar = max(*map(merit, usual), own.fall(pattern.on) - pattern.cost - 3 * ABOUT_AS_WELL) + ABOUT_AS_WELL
        yield from sorted((p for p in profiles if merit(p) > bar), key=merit)[-1:]

    def _profile(self, trace: Trace, basis: Floats, on: Flags) -> Pattern:
        amounts = np.linalg.lstsq((basis * trace.information * on) @ basis.T, basis @ (trace.pull * on))[0]
        profile = amounts @ basis
        cost = switched(on).cost + self._limit(len(basis) + 1) - self._limit(2)
        return Pattern(on, cost, profile / max(np.abs(profile[on]).mean(), 1e-300))

    def for_the_rest(self, trial: Trial, residual: Floats) -> Iterator[Pattern]:
        """A span in which some load or voltmeter misfits, though over the whole series it may not."""
        sheet = trial.sheets[0]
        watched = np.append(sheet.hypotheses.frauds, sheet.hypotheses.voltmeters)
        if not watched.size:
            return
        pull, information = sheet.by_scan(watched, residual)
        score = best_windows(pull, information)[0]
        if score[worst := score.argmax()] > self._limit(1):
            yield switched(segment(Trace(pull[worst], information[worst])))


def _bases(catalogue: Catalogue, time: Times, kept: Flags) -> Iterator[Floats]:
    """Families of shapes: mixtures of the customers' curves, any daily round, and any level each day."""
    curves = catalogue.curves * kept
    curves = curves / np.linalg.norm(curves, axis=1, keepdims=True).clip(1e-300)
    yield np.vstack([np.ones(kept.size), np.linalg.eigh(curves @ curves.T)[1].T[-_CURVES:] @ curves])
    hour = time.astype("datetime64[h]").astype(int)
    yield 1.0 * (hour % 24 == np.unique(hour % 24)[:, None])
    day = hour // 24 - hour[0] // 24
    day //= day[-1] // 48 + 1
    yield (day == np.unique(day)[:, None]) * catalogue.feeder_curve
