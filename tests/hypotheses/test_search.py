from typing import NamedTuple

import numpy as np
import pytest

from fastse.hypotheses.search import extra_cost, is_alternative, is_tie, prune, search


class Step(NamedTuple):
    number: int
    cost: float
    converged: bool = True


def along(*costs):
    return lambda last: [Step(last.number + 1, cost) for cost in costs[last.number : last.number + 1]]


@pytest.mark.parametrize(("patience", "best"), [(0, 1), (1, 1), (2, 4)])
def test_patience_carries_a_search_past_steps_that_gain_nothing(patience, best):
    last, settled = search(Step(0, 10), along(8, 9, 8, 3, 5), patience=patience)
    assert (last.number, settled) == (best, True)


def test_a_search_that_runs_out_of_rounds_says_so():
    assert search(Step(0, 10), along(9, 8, 7), rounds=2) == (Step(2, 8), False)


def test_any_estimate_beats_none():
    failed, poor = Step(1, 1.0, converged=False), Step(2, 1e15)
    assert search(Step(0, np.inf, False), lambda last: [] if last.number else [failed, poor])[0] == poor
    assert extra_cost(failed, poor) == np.inf


def test_pruning_keeps_only_the_changes_that_gain():
    assert prune(Step(0, 10), [1, -2, 3], lambda whole, part: [Step(part, whole.cost + part)]) == Step(-2, 8)


def test_the_margin_is_odds_of_twenty_to_one():
    assert [is_tie(2 * np.log(odds)) for odds in (19, 21)] == [True, False]
    assert [is_alternative(30, objective) for objective in (5, 7)] == [True, False]
