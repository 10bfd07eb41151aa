"""Small constant errors that every feeder has: the gains of its meters and the lengths of its lines.

They are random effects. Each kind has one spread, which is stated or else the likeliest given the data, and
every hypothesis is tested with all of them free to move by about that much.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastse.base.columns import Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, fall
from fastse.losses.catalogue import Catalogue
from fastse.losses.evidence import Groups, Sheet
from fastse.losses.hypotheses import gains_and_lengths

_GAINS = np.append(0, 2.0 ** np.arange(-8, 10, 0.5))  # in a voltmeter's deviations
_LENGTHS = (0.0, 0.003, 0.01, 0.03, 0.1)
_COMMON = 3.0  # times one line's spread, for all lines at once, as from the temperature
_ON_THE_SAFE_SIDE = 1.0  # of the spreads this close to the likeliest, the widest is taken
_VOLTMETER, _LINE, _POWER_METER = range(3)  # the kinds of effect; the first two index `Spreads`


class Stated(NamedTuple):
    """The spreads of gain errors that the user knows."""

    voltmeters: float | None
    powers: float


class Spreads(NamedTuple):
    """Relative errors. The voltmeters' is in units of their own deviations, unless it was stated."""

    voltmeters: float = 0.0
    lines: float = 0.0


class Nuisance:
    """`count` effects: each voltmeter, the power meters that may be off, each line, and all lines at once."""

    def __init__(self, catalogue: Catalogue, groups: Groups, stated: Stated, *, lines_too: bool) -> None:
        self._stated, self._scans = stated.voltmeters, int(groups.kept.sum())
        self._lines_too = lines_too
        relative = catalogue.deviation / np.maximum(catalogue.magnitude, 1e-30)
        of_guesses = relative.clip(max=1) * np.sqrt(1 - 1 / self._scans)
        power = np.where(catalogue.vague, of_guesses, stated.powers) * catalogue.is_power
        voltmeters, powers = np.flatnonzero(catalogue.is_voltmeter), np.flatnonzero(power)
        lines = catalogue.lines.size * lines_too
        self._sheet = Sheet(gains_and_lengths(catalogue, np.append(voltmeters, powers), lines_too), groups)
        self._kind = np.repeat([_VOLTMETER, _POWER_METER, _LINE], [voltmeters.size, powers.size, lines + 1])
        self.count = self._kind.size
        self.voltmeter_unit: Floats = (
            relative[voltmeters] if self._stated is None else np.ones(voltmeters.size)
        )
        self._unit = np.concatenate([self.voltmeter_unit, power[powers], np.ones(lines), [_COMMON]])
        # Each effect is one of the sheet's hypotheses, but the last, which is the sum of the lines'.
        self._effects = sparse.vstack(
            [sparse.eye_array(self._sheet.count), (self._kind[None, :-1] == _LINE) * 1.0]
        ).tocsr()
        self._information = self._effects @ self.with_slots(self._sheet)[:, ::4].T

    def with_slots(self, sheet: Sheet) -> Floats:
        """The information between the effects and a sheet's slots."""
        return self._effects @ self._sheet.information(4 * np.arange(self._sheet.count), sheet)

    def pull(self, multiplier: list[Floats]) -> Floats:
        return self._effects @ self._sheet.pull(multiplier)[:, 0]

    def by_scan(self, multiplier: Floats) -> Floats:
        """The effects' pull in each scan."""
        if not self._sheet.count:
            return np.zeros((self.count, multiplier.shape[1]))
        return self._effects @ self._sheet.by_scan(np.arange(self._sheet.count), multiplier)[0]

    def effect(self, amounts: Floats) -> tuple[Indices, Floats]:
        """The rows that these amounts of the effects move, and by how much in each scan."""
        amounts = amounts @ self._effects
        moved = np.flatnonzero(amounts)
        return self._sheet.effect(4 * moved, amounts[moved])

    def _factor(self, spreads: Spreads) -> tuple[Indices, Floats, Floats]:
        """The effects in play, their spreads D, and the Cholesky factor of I + D·information·D."""
        spread = self._unit * np.array([*spreads, 1.0])[self._kind]
        live = np.flatnonzero(spread)
        scaled = spread[live, None] * self._information[live][:, live] * spread[live]
        scaled[np.diag_indices(live.size)] += 1 + 1e-12 * scaled.diagonal().max(initial=0)
        return live, spread[live], np.linalg.cholesky(scaled)

    def whitener(self, spreads: Spreads) -> tuple[Indices, Floats]:
        """The effects in play, and W with WᵀW their covariance given the data."""
        live, spread, factor = self._factor(spreads)
        return live, _solved(factor, np.diag(spread))

    def likeliest(
        self, pull: Floats, own_pull: Floats, own: Floats, between: Floats, last: Spreads
    ) -> Spreads:
        """The spreads, given the suspects' pull and information and that `between` the effects and them.

        One scan cannot tell a constant error from noise, and a short series only a little.
        """
        both = np.column_stack([pull, between])

        @cache
        def deviance(spreads: Spreads) -> float:
            live, spread, factor = self._factor(spreads)
            whitened = _solved(factor, spread[:, None] * both[live])
            absorbed, shared = whitened[:, 0], whitened[:, 1:]
            explained = fall(own_pull - absorbed @ shared, own - shared.T @ shared) if own.size else 0.0
            cost = 2 * np.log(factor.diagonal()).sum() + ABOUT_AS_WELL * bool(spreads.lines)
            return float(cost - absorbed @ absorbed - explained)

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
            while misfit(widest + 1) <= misfit(best) + _ON_THE_SAFE_SIDE:
                widest += 1
            return grid[widest]

        voltmeters = gain(last.lines)
        lines = min(_LENGTHS if self._lines_too else [0.0], key=lambda x: deviance(Spreads(voltmeters, x)))
        return Spreads(voltmeters if lines == last.lines else gain(lines), lines)


def _solved(factor: Floats, right: Floats) -> Floats:
    return linalg.solve_triangular(factor, right, lower=True, check_finite=False) if factor.size else right
