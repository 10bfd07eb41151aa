"""Every hypothesis as the next suspect, with a connection's position refined on the best lines.

A *gain* is the objective reduction less the penalties, and so roughly twice the logarithm of the odds.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from fastse.base.arrays import quotient
from fastse.base.columns import Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, DECISIVE_ODDS, size_penalty
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.limits import FEW, SEVERAL, SHORTLIST
from fastse.losses.gaps import DWARFED
from fastse.losses.hypotheses import THEFTS, Kind
from fastse.losses.joint_test import JointTest, Suspect, Suspects, along, hypotheses_of

_POINTS = 25  # along a line, at each level of zoom
_INTERVAL = float(-special.ndtri(1 / DECISIVE_ODDS / 2))  # deviations, each way, that hold 95%


class Ranking(NamedTuple):
    """One value a hypothesis, whose gain is -∞ if it is ruled out or was not worth refining."""

    gain: Floats
    reduction: Floats
    amount: Floats  # of the first unknown
    deviation: Floats
    position: Floats
    low: Floats  # the ends of the position's 95% interval
    high: Floats
    position_penalty: Floats

    @classmethod
    def blank(cls, count: int) -> "Ranking":
        return cls(np.full(count, -np.inf), *np.zeros((len(cls._fields) - 1, count)))

    def suspect(self, k: int) -> Suspect:
        return Suspect(int(k), float(self.position[k]), float(self.position_penalty[k]))


class Ranker:
    """`critical` are the significant reductions for one and for two unknowns."""

    def __init__(self, test: JointTest, critical: tuple[float, float]) -> None:
        self.test, traits = test, test.traits
        self._penalty = np.array(critical)[traits.unknowns - 1] + traits.prior + test.forecast.penalty
        # Hypotheses on one place are variants of one finding.
        kind = np.where(traits.kind == Kind.OFFSET, Kind.GAIN, traits.kind)
        self.place: Indices = len(Kind) * traits.element + kind
        self.given = lru_cache(SEVERAL)(test.given)
        self._ranked: dict[Suspects, Ranking] = {}

    def penalty(self, hypotheses: Indices, amount: Floats, reactive: Floats | float = 0.0) -> Floats:
        """Infinite for the wrong sign. A theft of next to nothing but `reactive` power is far-fetched."""
        traits = self.test.traits
        penalty = self._penalty[hypotheses] + size_penalty(amount / traits.usual[hypotheses])
        idle = np.isin(traits.kind[hypotheses], THEFTS) & (np.abs(reactive) > DWARFED * amount)
        penalty = penalty + 2 * ABOUT_AS_WELL * idle
        return np.where(amount * traits.sign[hypotheses] < 0, np.inf, penalty)

    def gain(self, suspects: Suspects) -> float:
        joint = self.test.joint(suspects)
        penalties = self.penalty(hypotheses_of(suspects), *joint.size.reshape(-1, 2).T).sum()
        return float(joint.reduction - penalties - sum(suspect.position_penalty for suspect in suspects))

    def places(self, suspects: Suspects) -> list[int]:
        return self.place[hypotheses_of(suspects)].tolist()

    def rank(self, beside: Suspects) -> Ranking:
        if (key := tuple(sorted(beside))) not in self._ranked:
            self._ranked[key] = self._rank(beside)
        return self._ranked[key]

    def _rank(self, beside: Suspects) -> Ranking:
        evidence, ranking = self.given(beside), Ranking.blank(self.place.size)
        free, on_line = ~np.isin(self.place, self.places(beside)), self.test.traits.kind == Kind.CONNECTION
        self._enter(ranking, np.flatnonzero(free & ~on_line), evidence)
        # Free power at both ends of a line does at least as well as any position on it.
        lines = np.flatnonzero(free & on_line)
        bound = evidence[lines].reduction - self._penalty[lines]
        order = np.argsort(-bound, kind="stable")
        for chosen in np.array_split(order, np.arange(2 * SHORTLIST, order.size, 2 * SHORTLIST)):
            if not chosen.size or bound[chosen[0]] < max(ranking.gain.max(), 0) - 2 * ABOUT_AS_WELL:
                break
            self._refine(ranking, lines[chosen], evidence)
        return ranking

    def examine(self, suspect: Suspect, beside: Suspects) -> Ranking:
        """One suspect's entry alone. A connection's deviation includes what the position leaves open."""
        chosen, evidence = np.array([suspect.hypothesis]), self.given(beside)
        enter = self._refine if self.test.kind(suspect) == Kind.CONNECTION else self._enter
        enter(ranking := Ranking.blank(self.place.size), chosen, evidence)
        at_ends = fit_at(evidence[chosen], np.column_stack([ranking.low, ranking.high])[chosen])[1]
        ranking.deviation[chosen] = np.hypot(ranking.deviation[chosen], np.ptp(at_ends) / 2 / _INTERVAL)
        return Ranking(*(column[suspect.hypothesis] for column in ranking))

    def _enter(self, ranking: Ranking, chosen: Indices, evidence: Evidence) -> None:
        fit = fit_at(evidence[chosen], ranking.position[chosen, None])
        reduction, amount, deviation, reactive = np.squeeze(fit, 2)
        ranking.reduction[chosen], ranking.amount[chosen] = reduction, amount
        ranking.deviation[chosen] = deviation
        ranking.gain[chosen] = (
            reduction - self.penalty(chosen, amount, reactive) - ranking.position_penalty[chosen]
        )

    def _refine(self, ranking: Ranking, chosen: Indices, evidence: Evidence) -> None:
        """Zoom in on the positions that matter. The odds of a line are their mean over its length."""
        low, high, active = np.zeros(chosen.size), np.ones(chosen.size), np.arange(chosen.size)
        grid, curve = np.empty((2, chosen.size, _POINTS))
        for _ in range(FEW):
            grid[active] = np.linspace(low[active], high[active], _POINTS, axis=1)
            reduction, amount, *_ = fit_at(evidence[chosen[active]], grid[active])
            curve[active] = np.where(amount > 0, reduction, 0)
            low, high = _span(grid, curve, 2 * ABOUT_AS_WELL)
            if not (active := np.flatnonzero(2 * (high - low) < np.ptp(grid, axis=1))).size:
                break
        odds = np.trapezoid(np.exp((curve - curve.max(1, keepdims=True)) / 2), grid, axis=1)
        ranking.position[chosen], ranking.position_penalty[chosen] = _peak(grid, curve), -2 * np.log(odds)
        ranking.low[chosen], ranking.high[chosen] = _span(grid, curve, _INTERVAL**2)
        self._enter(ranking, chosen, evidence)


def fit_at(slots: Evidence, position: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The reduction, the first unknown, its deviation and the second, at positions (hypotheses, points)."""
    placed = slots[:, None].along(along(position))
    deviation = np.linalg.norm(placed.root[..., 0], axis=-1)
    size = placed.size
    return placed.reduction, size[..., 0], np.where(deviation > 0, deviation, np.inf), size[..., 1]


def _peak(grid: Floats, curve: Floats) -> Floats:
    """The vertex of a parabola through the best three points."""
    top, each = curve.argmax(1), np.arange(len(grid))
    middle = top.clip(1, _POINTS - 2)
    before, at, after = (curve[each, middle + k] for k in (-1, 0, 1))
    bend = 2 * at - before - after
    shift = np.where(bend > 0, quotient(after - before, 2 * bend), top - middle).clip(-1, 1)
    return (grid[each, middle] + shift * (grid[:, 1] - grid[:, 0])).clip(0, 1)


def _span(grid: Floats, curve: Floats, drop: float) -> tuple[Floats, Floats]:
    """The grid points just outside all those within `drop` of the best."""
    near, each = curve >= curve.max(1, keepdims=True) - drop, np.arange(len(grid))
    first, last = near.argmax(1), _POINTS - 1 - near[:, ::-1].argmax(1)
    return grid[each, (first - 1).clip(0)], grid[each, (last + 1).clip(max=_POINTS - 1)]
