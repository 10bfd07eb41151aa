"""Every hypothesis as the next suspect, with a connection's position refined on the best lines.

A score is the fall in the objective less a cost, and so twice the logarithm of the odds, roughly.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, fall
from fastse.losses.hypotheses import CONNECTION, GAIN, KINDS, OFFSET
from fastse.losses.trial import Suspect, Suspects, Trial, along, hypotheses_of

_REFINED = 32  # hypotheses on lines
_POINTS, _ZOOMS = 25, 4
_NEGLIGIBLE = 16.0  # below the best fall, a position has no weight
_CONFIDENCE = 3.84  # χ² at 95%
_MOST_FOR_SIZE = 8.0


class Ranking(NamedTuple):
    """One value a hypothesis, whose score is -∞ if it is ruled out or was not worth refining."""

    score: Floats
    fall: Floats
    amount: Floats  # of the first unknown
    deviation: Floats
    position: Floats
    low: Floats  # the ends of the position's interval
    high: Floats
    vagueness: Floats

    def suspect(self, hypothesis: int) -> Suspect:
        return Suspect(int(hypothesis), float(self.position[hypothesis]), float(self.vagueness[hypothesis]))


class Ranker:
    """`limits` are the significant falls for one and for two unknowns."""

    def __init__(self, trial: Trial, limits: tuple[float, float]) -> None:
        self.trial, traits = trial, trial.traits
        self._cost = np.array(limits)[traits.unknowns - 1] + traits.cost + trial.opinion.cost
        # Hypotheses on one place are variants of one finding.
        self.place: Indices = KINDS * traits.element + np.where(traits.kind == OFFSET, GAIN, traits.kind)
        self.given = lru_cache(8)(trial.given)
        self._ranked: dict[Suspects, Ranking] = {}

    def cost(self, hypotheses: Indices, amount: Floats) -> Floats:
        """Infinite for the wrong sign. A size x has, about its typical t, the prior t/(t + x)²."""
        traits = self.trial.traits
        ratio = np.abs(amount) / traits.typical[hypotheses] + 1e-30
        for_size = np.minimum(2 * np.log((1 + ratio) ** 2 / (4 * ratio)), _MOST_FOR_SIZE)
        return np.where(amount * traits.sign[hypotheses] < 0, np.inf, self._cost[hypotheses] + for_size)

    def score(self, suspects: Suspects) -> float:
        joint = self.trial.joint(suspects)
        costs = self.cost(hypotheses_of(suspects), joint.amounts[::2]).sum()
        costs += sum(suspect.vagueness for suspect in suspects)
        return joint.fall - float(costs)

    def places(self, suspects: Suspects) -> list[int]:
        return self.place[hypotheses_of(suspects)].tolist()

    def rank(self, beside: Suspects) -> Ranking:
        key = tuple(sorted(beside))
        if key not in self._ranked:
            self._ranked[key] = self._rank(beside)
        return self._ranked[key]

    def _rank(self, beside: Suspects) -> Ranking:
        pull, information = self.given(beside)
        ranking = Ranking(np.full(len(pull), -np.inf), *np.zeros((7, len(pull))))
        free = ~np.isin(self.place, self.places(beside))
        on_line = self.trial.traits.kind == CONNECTION
        fixed, lines = np.flatnonzero(free & ~on_line), np.flatnonzero(free & on_line)
        self._enter(ranking, fixed, *fit_at(pull[fixed], information[fixed], ranking.position[fixed, None]))

        # Free power at both ends of a line does at least as well as any position on it.
        bound = fall(pull[lines], information[lines]) - self._cost[lines]
        order = np.argsort(-bound, kind="stable")
        for chosen in np.array_split(order, np.arange(_REFINED, order.size, _REFINED)):
            if not chosen.size or bound[chosen[0]] < max(ranking.score.max(), 0) - 2 * ABOUT_AS_WELL:
                break
            self._refine(ranking, lines[chosen], pull[lines[chosen]], information[lines[chosen]])
        return ranking

    def examine(self, suspect: Suspect, beside: Suspects) -> Ranking:
        """One suspect's entry alone. A connection's deviation includes what the position leaves open."""
        chosen, (pull, information) = np.array([suspect.hypothesis]), self.given(beside)
        ranking = Ranking(*np.zeros((8, len(pull))))
        pull, information = pull[chosen], information[chosen]
        if self.trial.kind(suspect) == CONNECTION:
            self._refine(ranking, chosen, pull, information)
            at_ends = fit_at(pull, information, np.column_stack([ranking.low, ranking.high])[chosen])[1]
            ranking.deviation[chosen] = np.hypot(ranking.deviation[chosen], np.ptp(at_ends) / 4)
        else:
            self._enter(ranking, chosen, *fit_at(pull, information, np.zeros((1, 1))))
        return Ranking(*(column[suspect.hypothesis] for column in ranking))

    def _enter(
        self, ranking: Ranking, chosen: Indices, fallen: Floats, amount: Floats, deviation: Floats
    ) -> None:
        ranking.fall[chosen], ranking.amount[chosen] = fallen[:, 0], amount[:, 0]
        ranking.deviation[chosen] = deviation[:, 0]
        ranking.score[chosen] = fallen[:, 0] - self.cost(chosen, amount[:, 0]) - ranking.vagueness[chosen]

    def _refine(self, ranking: Ranking, chosen: Indices, pull: Floats, information: Floats) -> None:
        """Zoom in on the positions that matter. The odds of a line are their mean over its length."""
        low, high = np.zeros(chosen.size), np.ones(chosen.size)
        grid, curve = np.empty((2, chosen.size, _POINTS))
        active = np.arange(chosen.size)
        for _ in range(_ZOOMS):
            grid[active] = np.linspace(low[active], high[active], _POINTS, axis=1)
            fallen, amount, _ = fit_at(pull[active], information[active], grid[active])
            curve[active] = np.where(amount > 0, fallen, 0)
            low, high = _span(grid, curve, _NEGLIGIBLE)
            active = np.flatnonzero(high - low < 0.5 * np.ptp(grid, axis=1))
            if not active.size:
                break
        odds = np.trapezoid(np.exp((curve - curve.max(1, keepdims=True)) / 2), grid, axis=1)
        ranking.vagueness[chosen] = -2 * np.log(odds.clip(1e-6))
        ranking.low[chosen], ranking.high[chosen] = _span(grid, curve, _CONFIDENCE)

        ranking.position[chosen] = position = _peak(grid, curve)
        self._enter(ranking, chosen, *fit_at(pull, information, position[:, None]))


def fit_at(pull: Floats, information: Floats, position: Floats) -> tuple[Floats, Floats, Floats]:
    """The fall, and the first unknown with its deviation, at positions (hypotheses, points)."""
    basis = along(position)
    pull, information = (pull[:, None, None] @ basis)[..., 0, :], basis.mT @ information[:, None] @ basis
    (own, shared), (_, other) = np.moveaxis(information, (-2, -1), (0, 1))
    share = np.divide(shared, other, out=np.zeros_like(own), where=other > 0)
    variance = 1 / np.maximum(own - share * shared, 1e-12 * np.abs(own) + 1e-100)
    return fall(pull, information), (pull[..., 0] - share * pull[..., 1]) * variance, np.sqrt(variance)


def _peak(grid: Floats, curve: Floats) -> Floats:
    """The vertex of a parabola through the best three points."""
    top, each = curve.argmax(1), np.arange(len(grid))
    middle = top.clip(1, _POINTS - 2)
    before, at, after = (curve[each, middle + k] for k in (-1, 0, 1))
    bend = 2 * at - before - after
    shift = np.divide(after - before, 2 * bend, out=1.0 * (top - middle), where=bend > 0).clip(-1, 1)
    return (grid[each, middle] + shift * (grid[:, 1] - grid[:, 0])).clip(0, 1)


def _span(grid: Floats, curve: Floats, drop: float) -> tuple[Floats, Floats]:
    """The grid points just outside all those within `drop` of the best."""
    near, each = curve >= curve.max(1, keepdims=True) - drop, np.arange(len(grid))
    first, last = near.argmax(1), _POINTS - 1 - near[:, ::-1].argmax(1)
    return grid[each, (first - 1).clip(0)], grid[each, (last + 1).clip(max=_POINTS - 1)]
