"""Small constant errors that every feeder has: in its meters' gains and variances, and its lines' parameters.

They are random effects. Each kind has one spread, which is stated or else the likeliest given the data, and
every hypothesis is tested with all of them free to move by about that much.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastse.base.columns import Floats, Indices
from fastse.base.significance import DOUBLED
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.limits import SHORTLIST
from fastse.losses.hypotheses import SLOTS, constant_errors
from fastse.losses.noise import ExpectedNoise
from fastse.losses.pool import Pool
from fastse.losses.pooled_evidence import Groups, PooledEvidence
from fastse.losses.region_rows import RegionRows

CLASS_1 = 0.01 / float(np.sqrt(3))  # the spread of gains that lie anywhere within ±1%

# The spreads to try.
_VOLTMETERS = np.append(0, 2.0 ** np.arange(-8, 10, 0.5))  # in a voltmeter's deviations
_POWERS = CLASS_1 * 2.0 ** np.arange(0, 1.5, 0.5)  # to class 2; any wider would hide thefts among the gains
_LINES = np.append(0, 0.1 * 2.0 ** np.arange(-4, 0.5, 0.5))
_COMMON = 3.0  # times one line's spread, for all lines at once, as from the temperature
# Between the gains of the power meters at one bus. They may be one instrument or several, so it is midway.
_CORRELATION = 1 / 2


class Stated(NamedTuple):
    """What the user has stated: the spreads of gain errors, and the threshold of significance."""

    voltmeters: float | None
    powers: float | None
    threshold: float | None


class Spreads(NamedTuple):
    """Relative errors. The voltmeters' is in units of their stated deviations, unless it was stated."""

    voltmeters: float = 0.0
    powers: float = 0.0
    lines: float = 0.0


class Nuisance:
    """`count` independent effects, each a blend of the errors in one family of hypotheses.

    Until `allow_for_all`, the lines are exact and the power meters no worse than class 1.
    """

    def __init__(self, pool: Pool, region: RegionRows, groups: Groups, stated: Stated) -> None:
        scans, relative = int(groups.kept.sum()), region.relative_deviation.clip(max=1)
        voltmeters = np.flatnonzero(region.is_voltmeter)
        powers = np.flatnonzero(region.is_power & ~region.is_guess & (stated.powers != 0))
        guesses = np.flatnonzero(region.is_power & region.is_guess & (scans > 1))
        self._noise = noise = ExpectedNoise.of(pool, region, groups)
        gains = np.concatenate([voltmeters, powers, guesses])
        self._family = PooledEvidence(constant_errors(region, gains, noise[:2], scans > 1), groups)
        self._of_noise = gains.size + np.arange(noise.rows.size)
        as_stated = (relative / np.sqrt(pool.noise_factor[region.of_plan]))[voltmeters]
        self.voltmeter_unit = as_stated if stated.voltmeters is None else np.ones(voltmeters.size)

        # Any meter may have twice its stated deviation, or be as far off as the worst that could be checked.
        understated = pool.noise_factor.max(initial=DOUBLED) - 1
        together = region.bus[powers, None] == region.bus[powers]
        each = np.eye(self._family.count - gains.size - noise.rows.size)
        lines = region.lines.size * (scans > 1)
        common = _COMMON * np.array([part.sum(0) for part in np.split(each, [lines, 2 * lines])])
        blends = [  # (effects, errors) for each of the spreads, but the third has a spread of one
            np.diag(self.voltmeter_unit),
            np.linalg.cholesky(_CORRELATION * together + (1 - _CORRELATION) * np.eye(powers.size)).T,
            np.diag(np.append(relative[guesses] * np.sqrt(1 - 1 / scans), [understated] * noise.rows.size)),
            np.vstack([each, common]),
        ]
        self._counts = [len(blend) for blend in blends]
        self.count = sum(self._counts)
        self._effects = sparse.csr_array(linalg.block_diag(*blends))
        self._information = np.zeros((self.count, self.count))
        self._factor = lru_cache(SHORTLIST)(partial(_factor, self._information, self._counts))
        self._errors = np.arange(self._family.count - len(each))  # that are allowed for
        self._inform(self._errors)

        # One scan cannot tell a constant error from noise, and a short series only a little.
        gains_to_try = _VOLTMETERS[: np.searchsorted(_VOLTMETERS, scans - 1, "right")].tolist()
        self._stated = stated
        self._grids: list[list[float]] = [
            gains_to_try if stated.voltmeters is None else [stated.voltmeters],
            [CLASS_1 if stated.powers is None else stated.powers],
            [0.0],
        ]
        self.first_guess = Spreads(*(grid[len(grid) // 2] for grid in self._grids))

    def allow_for_all(self) -> Indices:
        """Gives the errors that are new."""
        new = np.arange(self._errors.size, self._family.count)
        self._errors = np.arange(self._family.count)
        self._inform(new)
        self._grids[1:] = _POWERS.tolist() if self._stated.powers is None else self._grids[1], _LINES.tolist()
        return new

    def _inform(self, new: Indices) -> None:
        """Enter the information between the effects of these errors and all that are allowed for."""
        between = self._family.information(SLOTS * new, self._family, SLOTS * self._errors)
        between = self._effects[:, new] @ (self._effects[:, self._errors] @ between.T).T
        own = np.unique(self._effects[:, new].nonzero()[0])
        self._information[own], self._information[:, own] = between[own], between[own].T

    def with_slots(self, family: PooledEvidence, errors: Indices | None = None) -> Floats:
        """The information between the effects and a family's slots, by way of these errors or all so far."""
        errors = self._errors if errors is None else errors
        return self._effects[:, errors] @ self._family.information(SLOTS * errors, family)

    def score(self, multiplier: list[Floats]) -> Floats:
        score = self._family.score(multiplier)[:, 0]
        score[self._of_noise] -= self._noise.bias
        return self._effects @ score

    def by_scan(self, multiplier: Floats) -> Floats:
        """The effects' score in each scan."""
        return self._effects[:, self._errors] @ self._family.score_by_scan(self._errors, multiplier)

    def effect(self, amounts: Floats) -> tuple[Indices, Floats]:
        """The rows that these amounts of the effects move, and by how much in each scan."""
        amounts = amounts @ self._effects
        amounts[self._of_noise] = 0  # noise is no error to correct
        moved = np.flatnonzero(amounts)
        return self._family.effect(SLOTS * moved, amounts[moved])

    def whitened(self, spreads: Spreads, scores: Floats) -> Floats:
        """W times scores (effects, ...), with WᵀW the effects' covariance given the data."""
        live, spread, factor = self._factor(spreads)
        return _solved(factor, (scores[live].T * spread).T)

    def amounts(self, spreads: Spreads, whitened: Floats) -> Floats:
        """Wᵀ times a whitened score, which is the effects' estimate."""
        (live, spread, factor), amounts = self._factor(spreads), np.zeros(self.count)
        amounts[live] = spread * _solved(factor, whitened, "T")
        return amounts

    def likeliest(
        self, score: Floats, own: Evidence, between: Floats, last: Spreads, lines: float | None
    ) -> tuple[Spreads, float]:
        """The spreads, but for a given one of the `lines`, and their deviance, -2 ln(likelihood).

        `own` is the suspects' evidence, and `between` the information between the effects and them.
        """
        both = np.column_stack([score, between])

        @cache
        def deviance(spreads: Spreads) -> float:
            factor, whitened = self._factor(spreads)[2], self.whitened(spreads, both)
            absorbed, shared = whitened[:, 0], whitened[:, 1:]
            explained = Evidence(own.score - absorbed @ shared, own.information - shared.T @ shared).reduction
            penalty = 2 * np.log(factor.diagonal()).sum()
            return float(penalty - absorbed @ absorbed - explained)

        def refitted(spreads: Spreads, name: str, margin: float) -> Spreads:
            grid = self._grids[Spreads._fields.index(name)]
            tried = [spreads._replace(**{name: spread}) for spread in grid]
            return tried[_widest_likely([partial(deviance, x) for x in tried], tried.index(spreads), margin)]

        # Too narrow a spread accuses the honest, so the widest within one standard error is taken.
        # The powers' has its class as a floor instead.
        spreads = refitted(last, "voltmeters", 1)
        spreads = refitted(spreads, "lines", 1) if lines is None else spreads._replace(lines=lines)
        if spreads.lines != last.lines:
            spreads = refitted(spreads, "voltmeters", 1)
        spreads = refitted(spreads, "powers", 0)
        return spreads, deviance(spreads)


def _widest_likely(deviances: Sequence[Callable[[], float]], start: int, margin: float) -> int:
    """The last index within the margin of the least deviance, which is sought in lengthening strides."""

    def misfit(index: int) -> float:
        return deviances[index]() if 0 <= index < len(deviances) else np.inf

    best = start
    for way in (-1, 1):
        stride = 1
        while stride:
            better = misfit(best + way * stride) < misfit(best)
            best, stride = (best + way * stride, 2 * stride) if better else (best, stride // 2)
    widest = best
    while misfit(widest + 1) < misfit(best) + margin:
        widest += 1
        best = min(best, widest, key=misfit)
    return widest


def _factor(information: Floats, counts: list[int], spreads: Spreads) -> tuple[Indices, Floats, Floats]:
    """The effects in play, their spreads D, and the Cholesky factor of I + D·information·D."""
    spread = np.repeat([spreads.voltmeters, spreads.powers, 1.0, spreads.lines], counts)
    live = np.flatnonzero(spread)
    scaled = spread[live, None] * information.take(live, 0).take(live, 1) * spread[live]
    scaled[np.diag_indices(live.size)] += 1 + 1e-12 * scaled.diagonal().max(initial=0)
    return live, spread[live], linalg.cholesky(scaled.T, lower=True, overwrite_a=True, check_finite=False)


def _solved(factor: Floats, right: Floats, how: str = "N") -> Floats:
    return (
        linalg.solve_triangular(factor, right, how, lower=True, check_finite=False) if factor.size else right
    )
