"""The moves of the search over sets of suspects.

Picking the best one at a time is not enough: two frauds look like one theft between them. So every suspect
is also exchanged for others and for pairs, alone and together with the suspect that it is most tangled with.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import first_of_each, largest
from fastse.base.columns import Indices
from fastse.hypotheses.limits import FEW, SAMPLE
from fastse.hypotheses.search import by_cost, improves, is_alternative, is_tie, prune, search
from fastse.losses.gaps import DWARFED
from fastse.losses.hypotheses import Kind
from fastse.losses.joint_test import Suspect, Suspects, without
from fastse.losses.ranking import Ranker

TANGLED = 0.3  # the correlation from which two sizes move together: one has a tenth of the other's variance


class Accused(NamedTuple):
    """A set of suspects as an explanation. Its cost is relative to that of having none."""

    suspects: Suspects
    cost: float
    converged: bool = True


class Search:
    def __init__(self, ranker: Ranker, branch_ends: Indices) -> None:
        self._ranker, self._test, self._branch_ends = ranker, ranker.test, branch_ends
        self._accused = cache(lambda suspects: Accused(suspects, -ranker.gain(suspects)))

    def best(self, start: Suspects, most: int, *, thorough: bool) -> Suspects:
        def propose(last: Accused) -> Iterator[Accused]:
            more = self._polished(self._extended(last.suspects)) if len(last.suspects) < most else last
            yield more
            if thorough and last.suspects and not improves(more, last):
                yield self._polished(by_cost(map(self._accused, self._exchanges(last.suspects)))[0].suspects)

        return search(self._polished(start), propose, rounds=SAMPLE)[0].suspects

    def _leaders(self, beside: Suspects, most: int) -> list[Suspect]:
        """The best hypothesis on each of the best places."""
        ranking = self._ranker.rank(beside)
        leaders = first_of_each(self._ranker.place, largest(ranking.gain, ranking.gain.size, -np.inf))
        return [ranking.suspect(k) for k in leaders[largest(ranking.gain[leaders], most, -np.inf)]]

    def _extended(self, suspects: Suspects) -> Suspects:
        """With the best one more, or without if that is nowhere near significant."""
        if not is_tie(-self._ranker.rank(suspects).gain.max(initial=-np.inf)):
            return suspects
        # The leader may turn another suspect's size negative.
        sets = [(*suspects, leader) for leader in self._leaders(suspects, FEW)]
        return next((more for more in sets if self._accused(more).cost < np.inf), sets[0])

    def _polished(self, suspects: Suspects, fixed: int = 0) -> Accused:
        """Replace or drop one at a time, but for the first few, for as long as that helps."""

        def instead(whole: Accused, suspect: Suspect) -> list[Accused]:
            index = whole.suspects.index(suspect)
            rest = without(whole.suspects, index)
            other = (*rest[:index], *self._extended(rest)[len(rest) :], *rest[index:])
            return [self._accused(rest), self._accused(other)]

        start = self._accused(suspects)
        return search(start, lambda last: [prune(last, last.suspects[fixed:], instead)])[0]

    def _exchanges(self, suspects: Suspects) -> Iterator[Suspects]:
        correlation = self._test.correlation(suspects) - np.eye(len(suspects))
        for index, suspect in enumerate(suspects):
            rest, partner = without(suspects, index), int(correlation[index].argmax())
            yield from ((*rest, *pair) for pair in self._best_pairs(rest, suspect))
            yield self._extended(others := without(suspects, index, partner))
            if correlation[index, partner] < TANGLED:
                continue
            for runner_up in self._leaders(rest, 1 + FEW)[1:]:
                yield self._extended((*others, runner_up))
            for pair in self._best_pairs(others, suspect):
                yield (*others, *pair)
                yield self._polished((*others, *pair), len(others)).suspects

    def _best_pairs(self, beside: Suspects, like: Suspect) -> list[Suspects]:
        """The best of all pairs of plain frauds, timed like the given suspect where that is possible."""
        family = self._test.locate(like.hypothesis)[0]
        family = family if family.hypotheses.frauds.size else self._test.families[0]
        frauds, evidence = self._test.among_frauds(family, beside)
        free = np.flatnonzero(~np.isin(self._ranker.place[frauds], self._ranker.places(beside)))
        both = evidence.among(pairs := free[np.column_stack(np.triu_indices(free.size, 1))])
        gain = both.reduction - self._ranker.penalty(frauds[pairs], both.size).sum(1)
        return [tuple(map(Suspect, pair)) for pair in frauds[pairs[largest(gain, FEW, -np.inf)]].tolist()]

    def _rival_sets(self, suspects: Suspects) -> list[Suspects]:
        """Other sets that fit about as well, the best first."""
        sets, least = list(self._exchanges(suspects)), self._accused(suspects).cost
        for rest in (without(suspects, index) for index in range(len(suspects))):
            near = is_tie((gain := self._ranker.rank(rest).gain).max() - gain)
            sets += [(*rest, other) for other in self._leaders(rest, SAMPLE) if near[other.hypothesis]]
        tied = (other.suspects for other in by_cost(map(self._accused, sets)) if is_tie(other.cost - least))
        return [*tied, *self._frauds_at_both_ends(suspects)]

    def alternatives(self, suspects: Suspects) -> list[list[tuple[Suspect, Suspects]]]:
        """For each suspect, the others that might stand in for it, best first, each with its companions."""
        accused = self._ranker.places(suspects)
        found: list[dict[int, tuple[Suspect, Suspects]]] = [{} for _ in suspects]
        for rival in self._rival_sets(suspects):
            places = self._ranker.places(rival)
            gone = [k for k, own in enumerate(accused) if own not in places]
            new = [k for k, own in enumerate(places) if own not in accused]
            if not (gone and new):
                continue
            pairs = [(suspects[g], rival[n]) for g in gone for n in new]
            likeness = np.reshape([self._test.correlation(pair)[0, 1] for pair in pairs], (len(gone), -1))
            matched = (likeness == likeness.max(0)) | (likeness == likeness.max(1, keepdims=True))
            for g, n in zip(*np.nonzero(matched), strict=True):
                found[gone[g]].setdefault(places[new[n]], (rival[new[n]], without(rival, new[n])))
        return [list(of_one.values()) for of_one in found]

    def _frauds_at_both_ends(self, suspects: Suspects) -> Iterator[Suspects]:
        """A connection and frauds at both ends of its line can be the same to the meters. One culprit is
        likelier than two, but that is no ground to clear either."""
        test, traits, least = self._test, self._test.traits, self._accused(suspects).cost
        plain = (traits.kind == Kind.UNDER_METERING) & (traits.unknowns == 1)
        for index in (k for k, suspect in enumerate(suspects) if test.kind(suspect) == Kind.CONNECTION):
            ends, reduction = self._branch_ends[test.element(suspects[index])], test.joint(suspects).reduction
            at_ends = (map(Suspect, np.flatnonzero(plain & (traits.element == k)).tolist()) for k in ends)
            sets = (self._accused((*without(suspects, index), *pair)) for pair in product(*at_ends))
            for both, cost, _ in by_cost(one for one in sets if one.cost < np.inf):
                sizes, worse = test.sizes(both)[-2:], reduction - test.joint(both).reduction
                if is_alternative(cost - least, worse) and DWARFED * sizes.min() > sizes.sum():
                    yield both
                    break
