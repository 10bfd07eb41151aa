"""Small constant errors that every feeder has: the gains of its meters and the lengths of its lines.

They are random effects. Each kind has one spread, which is stated or else the likeliest given the data, and
every hypothesis is tested with all of them free to move by about that much.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastse.columns import Floats, Indices
from fastse.engine.significance import ABOUT_AS_WELL, fall
from fastse.losses.hypotheses import Catalogue

if TYPE_CHECKING:
    from fastse.losses.evidence import Groups

_GAINS = np.append(0, 2.0 ** np.arange(-8, 7, 0.5))  # in a voltmeter's deviations
_LENGTHS = (0.0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_ON_THE_SAFE_SIDE = 1.0  # of the spreads this close to the likeliest, the widest is taken


class Spreads(NamedTuple):
    """Relative errors. The voltmeters' is in units of their own deviations, unless it was stated."""

    voltmeters: float = 0.0
    lines: float = 0.0


class Nuisance:
    """The effects' columns, which take each shape at its mean in a group of scans."""

    def __init__(
        self, catalogue: Catalogue, groups: Groups, gain_std: float | None, power_gain_std: float
    ) -> None:
        self._groups, self._stated, self._scans = groups, gain_std, int(groups.kept.sum())
        relative = catalogue.deviation / np.maximum(catalogue.magnitude, 1e-30)
        power = np.where(catalogue.vague, relative.clip(max=1), power_gain_std) * catalogue.is_power
        power *= np.where(catalogue.vague, np.sqrt(1 - 1 / self._scans), 1)
        voltmeters, powers = np.flatnonzero(catalogue.is_voltmeter), np.flatnonzero(power)
        meters, lines = np.append(voltmeters, powers), catalogue.lines
        self._kind = np.repeat([0, 1, 2, 1], [voltmeters.size, lines.size, powers.size, 1])
        self.voltmeter_unit: Floats = relative[voltmeters] if gain_std is None else np.ones(voltmeters.size)
        self._unit = np.concatenate([self.voltmeter_unit, np.ones(lines.size), power[powers], [1.0]])

        ends = catalogue.at_ends[:, (4 * lines[:, None] + np.arange(4)).ravel()]
        by_line = sparse.kron(sparse.eye_array(lines.size), np.ones((4, 1)), format="csr")
        own = sparse.eye_array(catalogue.rows.size, format="csc")[:, meters]
        self._columns = []
        for members in groups.members:
            share = 1 / max(members.size, 1)
            gains = own * (share * catalogue.readings[meters].take(members, axis=1).sum(1))
            gains = sparse.csc_array(gains)
            lengths = (ends * (-share * catalogue.flows.take(members, axis=1).sum(1))) @ by_line
            # The last effect is on all lines at once, as from the temperature.
            parts = [
                gains[:, : voltmeters.size],
                lengths,
                gains[:, voltmeters.size :],
                lengths.sum(1)[:, None],
            ]
            self._columns.append(sparse.hstack([sparse.csc_array(part) for part in parts], format="csc"))
        self._seen = np.array([a.T @ v for a, v in zip(self._columns, groups.covariance, strict=True)])
        self._information = sum(
            members.size * (seen @ a)
            for members, seen, a in zip(groups.members, self._seen, self._columns, strict=True)
        )

    def with_terms(self, row: Indices, sums: Floats) -> Floats:
        """The information (effects, terms), from each term's row and its shape's sum in each group."""
        return sum(seen.T[row] * of_group[:, None] for seen, of_group in zip(self._seen, sums, strict=True)).T

    def pull(self, multiplier: list[Floats]) -> Floats:
        return np.sum([own.sum(1) @ a for own, a in zip(multiplier, self._columns, strict=True)], axis=0)

    def whitener(self, spreads: Spreads) -> tuple[Indices, Floats, float]:
        """The effects in play, W with WᵀW their covariance given the data, and the cost of the prior."""
        spread = self._unit * np.array([*spreads, 1.0])[self._kind]
        live = np.flatnonzero(spread)
        if not live.size:
            return live, np.zeros((0, 0)), 0.0
        spread = spread[live]
        scaled = spread[:, None] * self._information[np.ix_(live, live)] * spread
        scaled[np.diag_indices(live.size)] += 1 + 1e-10 * np.abs(scaled).max()
        factor = linalg.cholesky(scaled, lower=True, check_finite=False)
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        return live, inverse * spread, 2 * float(np.log(factor.diagonal()).sum())

    def likeliest(
        self, pull: Floats, own_pull: Floats, own: Floats, between: Floats, last: Spreads
    ) -> Spreads:
        """The spreads, given the suspects' pull and information and that `between` the effects and them.

        One scan cannot tell a constant error from noise, and a short series only a little.
        """

        def deviance(spreads: Spreads) -> float:
            live, whitener, cost = self.whitener(spreads)
            absorbed, shared = whitener @ pull[live], whitener @ between[live]
            explained = fall(own_pull - absorbed @ shared, own - shared.T @ shared) if own.size else 0.0
            return cost - float(absorbed @ absorbed + explained)

        def gain(lines: float) -> float:
            if self._stated is not None:
                return self._stated
            grid = _GAINS[np.sqrt(self._scans - 1) >= _GAINS]
            coarse = 3 * int(np.argmin([deviance(Spreads(g, lines)) for g in grid[::3]]))
            grid = grid[max(coarse - 2, 0) : coarse + 5]
            fits = np.array([deviance(Spreads(g, lines)) for g in grid])
            return float(grid[fits <= fits.min() + _ON_THE_SAFE_SIDE][-1])

        if self._scans == 1:
            return Spreads(self._stated or 0.0)
        voltmeters = gain(last.lines)
        fits = [deviance(Spreads(voltmeters, length)) + ABOUT_AS_WELL * bool(length) for length in _LENGTHS]
        lines = _LENGTHS[int(np.argmin(fits))]
        return Spreads(voltmeters if lines == last.lines else gain(lines), lines)

    def effect(self, amounts: Floats) -> Floats:
        """(rows, scans): what these amounts of the effects add to the readings."""
        return np.array([a @ amounts for a in self._columns]).T.take(self._groups.of_scan, axis=1)
