"""The one search for the explanation of least cost, and the one rule for its alternatives.

An explanation's cost is its objective, plus a penalty for each error that it claims.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

import numpy as np

from fastse.base.significance import ABOUT_AS_WELL, DECISIVE_ODDS
from fastse.hypotheses.limits import MOST_ROUNDS

NEGLIGIBLE = 1 / DECISIVE_ODDS  # a gain in cost that changes the odds by under 3%


class Explanation(Protocol):
    @property
    def converged(self) -> bool: ...

    @property
    def cost(self) -> float: ...


AnyExplanation = TypeVar("AnyExplanation", bound=Explanation)
Part = TypeVar("Part")


def extra_cost(one: Explanation, other: Explanation) -> float:
    """Any explanation that has an estimate beats any that has none."""
    if one.converged != other.converged:
        return np.inf if other.converged else -np.inf
    return 0.0 if one.cost == other.cost else one.cost - other.cost


def improves(after: Explanation, before: Explanation) -> bool:
    return extra_cost(after, before) < -NEGLIGIBLE


def by_cost(explanations: Iterable[AnyExplanation]) -> list[AnyExplanation]:
    return sorted(explanations, key=lambda explanation: (not explanation.converged, explanation.cost))


def search(
    start: AnyExplanation,
    propose: Callable[[AnyExplanation], Iterable[AnyExplanation]],
    *,
    accept: Callable[[AnyExplanation, AnyExplanation], bool] = improves,
    patience: int = 0,
    rounds: int = MOST_ROUNDS,
) -> tuple[AnyExplanation, bool]:
    """Move to the cheapest proposal, round after round. Gives the best, and False if the rounds ran out.

    A proposal becomes the best if it is accepted over it. `patience` is how many in a row may fail that, as
    when each of several errors stops convergence.
    """
    best, latest, waited = start, start, 0
    for _ in range(rounds):
        if not (proposals := by_cost(propose(latest))):
            return best, True
        latest = proposals[0]
        best, waited = (latest, 0) if accept(latest, best) else (best, waited + 1)
        if waited > patience:
            return best, True
    return best, False


def prune(
    best: AnyExplanation,
    parts: Iterable[Part],
    instead: Callable[[AnyExplanation, Part], Iterable[AnyExplanation]],
) -> AnyExplanation:
    """Drop or replace each part in turn where that is cheaper. An early one may have stood in for a later."""
    for part in parts:
        other = by_cost(instead(best, part))[0]
        best = other if improves(other, best) or best.cost == np.inf else best
    return best


def is_tie(extra_cost: Any) -> Any:
    """Whether the best explanation fails to beat another by decisive odds. Takes numbers or arrays."""
    return extra_cost < ABOUT_AS_WELL


def is_alternative(extra_cost: Any, extra_objective: Any) -> Any:
    """Penalties pick the winner, but an explanation that fits about as well is listed in spite of them."""
    return is_tie(extra_cost) | is_tie(extra_objective)
