"""Small constant errors that every feeder has: the gains of its meters and the lengths of its lines.

They are random effects. Each kind has one spread, which is stated or else the likeliest given the data, and
every hypothesis is tested with all of them free to move by about that much.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastse.base.columns import Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL
from fastse.hypotheses.evidence import Evidence
from fastse.losses.hypotheses import SLOTS, gains_and_lengths
from fastse.losses.pooled_evidence import Groups, PooledEvidence
from fastse.losses.region_rows import RegionRows

_GAINS = np.append(0, 2.0 ** np.arange(-8, 10, 0.5))  # the spreads to try, in a voltmeter's deviations
_LENGTHS = (0.0, 0.003, 0.01, 0.03, 0.1)  # the same for lines, as a share
_COMMON = 3.0  # times one line's spread, for all lines at once, as from the temperature


class Stated(NamedTuple):
    """What the user has stated: the spreads of gain errors, and the threshold of significance."""

    voltmeters: float | None
    powers: float
    threshold: float | None


class Spreads(NamedTuple):
    """Relative errors. The voltmeters' is in units of their own deviations, unless it was stated."""

    voltmeters: float = 0.0
    lines: float = 0.0


class Nuisance:
    """`count` effects: each voltmeter, the power meters that may be off, each line, and all lines at once."""

    def __init__(self, region: RegionRows, groups: Groups, stated: Stated, *, lines_too: bool) -> None:
        self._stated, self._scans = stated.voltmeters, int(groups.kept.sum())
        self._lines_too = lines_too
        relative = region.relative_deviation.clip(max=1)
        of_guesses = relative * np.sqrt(1 - 1 / self._scans)
        power = np.where(region.is_guess, of_guesses, stated.powers) * region.is_power
        voltmeters, powers = np.flatnonzero(region.is_voltmeter), np.flatnonzero(power)
        lines = region.lines.size * lines_too
        hypotheses = gains_and_lengths(region, np.append(voltmeters, powers), lines_too)
        self._family = PooledEvidence(hypotheses, groups)
        self._counts = [voltmeters.size, powers.size, lines + 1]
        self.count = sum(self._counts)
        self.voltmeter_unit = relative[voltmeters] if self._stated is None else np.ones(voltmeters.size)
        self._unit = np.concatenate([self.voltmeter_unit, power[powers], np.ones(lines), [_COMMON]])
        # Each effect is one of the family's hypotheses, but the last, which is the sum of the lines'.
        all_lines = np.repeat([[0.0, 1.0]], [self.count - lines - 1, lines], 1)
        self._effects = sparse.vstack([sparse.eye_array(self._family.count), all_lines]).tocsr()
        self._information = self._effects @ self.with_slots(self._family)[:, ::SLOTS].T

    def with_slots(self, family: PooledEvidence) -> Floats:
        """The information between the effects and a family's slots."""
        return self._effects @ self._family.information(SLOTS * np.arange(self._family.count), family)

    def score(self, multiplier: list[Floats]) -> Floats:
        return self._effects @ self._family.score(multiplier)[:, 0]

    def by_scan(self, multiplier: Floats) -> Floats:
        """The effects' score in each scan."""
        if not self._family.count:
            return np.zeros((self.count, multiplier.shape[1]))
        return self._effects @ self._family.by_scan(np.arange(self._family.count), multiplier)[0]

    def effect(self, amounts: Floats) -> tuple[Indices, Floats]:
        """The rows that these amounts of the effects move, and by how much in each scan."""
        amounts = amounts @ self._effects
        moved = np.flatnonzero(amounts)
        return self._family.effect(SLOTS * moved, amounts[moved])

    def _factor(self, spreads: Spreads) -> tuple[Indices, Floats, Floats]:
        """The effects in play, their spreads D, and the Cholesky factor of I + D·information·D."""
        spread = self._unit * np.repeat([spreads.voltmeters, 1.0, spreads.lines], self._counts)
        live = np.flatnonzero(spread)
        scaled = spread[live, None] * self._information[live][:, live] * spread[live]
        scaled[np.diag_indices(live.size)] += 1 + 1e-12 * scaled.diagonal().max(initial=0)
        return live, spread[live], np.linalg.cholesky(scaled)

    def whitener(self, spreads: Spreads) -> tuple[Indices, Floats]:
        """The effects in play, and W with WᵀW their covariance given the data."""
        live, spread, factor = self._factor(spreads)
        return live, _solved(factor, np.diag(spread))

    def likeliest(self, score: Floats, own: Evidence, between: Floats, last: Spreads) -> Spreads:
        """The spreads, given the suspects' `own` evidence and the information `between` the effects and them.

        One scan cannot tell a constant error from noise, and a short series only a little.
        """
        both = np.column_stack([score, between])

        @cache
        def deviance(spreads: Spreads) -> float:
            live, spread, factor = self._factor(spreads)
            whitened = _solved(factor, spread[:, None] * both[live])
            absorbed, shared = whitened[:, 0], whitened[:, 1:]
            explained = Evidence(own.score - absorbed @ shared, own.information - shared.T @ shared).reduction
            penalty = 2 * np.log(factor.diagonal()).sum() + ABOUT_AS_WELL * bool(spreads.lines)
            return float(penalty - absorbed @ absorbed - explained)

        def gain(lines: float) -> float:
            if self._stated is not None:
                return self._stated
            grid = _GAINS[: np.searchsorted(_GAINS, self._scans - 1, "right")].tolist()

            def misfit(index: int) -> float:
                return deviance(Spreads(grid[index], lines)) if 0 <= index < len(grid) else np.inf

            best = min(range(0, len(grid), 4), key=misfit)
            for stride in (2, 1):
                best = min(best, best - stride, best + stride, key=misfit)
            widest = best
            while misfit(widest + 1) <= misfit(best) + 1:  # within one standard error, the widest is safest
                widest += 1
            return grid[widest]

        voltmeters = gain(last.lines)
        lines = min(_LENGTHS if self._lines_too else [0.0], key=lambda x: deviance(Spreads(voltmeters, x)))
        return Spreads(voltmeters if lines == last.lines else gain(lines), lines)


def _solved(factor: Floats, right: Floats) -> Floats:
    return linalg.solve_triangular(factor, right, lower=True, check_finite=False) if factor.size else right
