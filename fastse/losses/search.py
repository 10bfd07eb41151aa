"""The search over sets of suspects.

Picking the best one at a time is not enough: two frauds look like one theft between them. So every suspect
is also exchanged for others and for pairs, alone and together with the suspect that it is most tangled with.
"""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import first_of_each
from fastse.base.columns import Indices
from fastse.base.significance import ABOUT_AS_WELL, fall
from fastse.losses.hypotheses import CONNECTION, UNDER_METERING
from fastse.losses.ranking import Ranker
from fastse.losses.trial import Suspect, Suspects, without

MOST_SUSPECTS = 20
_RUNNERS_UP, _PAIRS = 4, 3  # that are followed up
_TANGLED = 0.3  # the correlation between two sizes from which they move together
_MOST_RIVALS = 64  # of one suspect
_BETTER = 0.05  # the gain in score that is worth a change
_ROUNDS = 8


class Search:
    def __init__(self, ranker: Ranker, branch_ends: Indices) -> None:
        self._ranker, self._trial, self.branch_ends = ranker, ranker.trial, branch_ends
        self._tried: dict[Suspects, float] = {}

    def _score(self, suspects: Suspects) -> float:
        if suspects not in self._tried:
            self._tried[suspects] = self._ranker.score(suspects)
        return self._tried[suspects]

    def best(self, start: Suspects, most: int, *, thorough: bool) -> Suspects:
        current = self._polished(start)
        for _ in range(3 * MOST_SUSPECTS):
            more = self._polished(self._extended(current)) if len(current) < most else current
            if thorough and self._score(more) <= self._score(current) + _BETTER:
                more = self._polished(max(self._exchanges(current), key=self._score, default=current))
            if self._score(more) <= self._score(current) + _BETTER:
                break
            current = more
        return current

    def _leaders(self, beside: Suspects, most: int) -> list[Suspect]:
        """The best hypothesis on each of the best places."""
        ranking = self._ranker.rank(beside)
        order = np.argsort(-ranking.score, kind="stable")[: np.isfinite(ranking.score).sum()]
        leaders = first_of_each(self._ranker.place, order)
        return [
            ranking.suspect(h) for h in leaders[np.argsort(-ranking.score[leaders], kind="stable")[:most]]
        ]

    def _extended(self, suspects: Suspects) -> Suspects:
        """With the best one more, or without if that is nowhere near significant."""
        ranking = self._ranker.rank(suspects)
        if ranking.score.max(initial=-np.inf) < -ABOUT_AS_WELL:
            return suspects
        # The leader may turn another suspect's size negative.
        for leader in self._leaders(suspects, _RUNNERS_UP):
            if np.isfinite(self._score((*suspects, leader))):
                return (*suspects, leader)
        return (*suspects, self._leaders(suspects, 1)[0])

    def _polished(self, suspects: Suspects, fixed: int = 0) -> Suspects:
        """Replace or drop one at a time, but for the first few, for as long as that helps."""
        for _ in range(_ROUNDS):
            before, index = suspects, fixed
            while index < len(suspects):
                rest = without(suspects, index)
                other = (*rest[:index], *self._extended(rest)[len(rest) :], *rest[index:])
                best = max(rest, other, key=self._score)
                if self._score(best) > self._score(suspects) + _BETTER or self._score(suspects) == -np.inf:
                    suspects = best
                index += len(suspects) > len(rest)
            if suspects == before:
                break
        return suspects

    def _exchanges(self, suspects: Suspects) -> Iterator[Suspects]:
        correlation = np.abs(self._trial.correlation(suspects)) - np.eye(len(suspects))
        for index, suspect in enumerate(suspects):
            rest, partner = without(suspects, index), int(correlation[index].argmax())
            yield from ((*rest, *pair) for pair in self._best_pairs(rest, suspect))
            others = without(suspects, index, partner)
            yield self._extended(others)
            if correlation[index, partner] < _TANGLED:
                continue
            for runner_up in self._leaders(rest, 1 + _RUNNERS_UP)[1:]:
                yield self._extended((*others, runner_up))
            for pair in self._best_pairs(others, suspect):
                yield (*others, *pair)
                yield self._polished((*others, *pair), len(others))

    def _best_pairs(self, beside: Suspects, like: Suspect) -> list[Suspects]:
        """The best of all pairs of plain frauds, timed like the given suspect where that is possible."""
        sheet = self._trial.locate(like.hypothesis)[0]
        sheet = sheet if sheet.hypotheses.frauds.size else self._trial.sheets[0]
        frauds, pull, information = self._trial.among_frauds(sheet, beside)
        free = np.flatnonzero(~np.isin(self._ranker.place[frauds], self._ranker.places(beside)))
        pairs: Indices = free[np.column_stack(np.triu_indices(free.size, 1))]
        pull, information = pull[pairs], information[pairs[:, :, None], pairs[:, None]]
        adjugate = information[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
        scaled = (adjugate @ pull[..., None])[..., 0]  # Cramer's rule
        determinant = np.vecdot(adjugate[:, 0], information[:, 0])
        sound = (scaled > 0).all(1) & (determinant > 0)
        chosen, amounts = frauds[pairs[sound]], scaled[sound] / determinant[sound, None]
        score = fall(pull[sound], information[sound]) - self._ranker.cost(chosen, amounts).sum(1)
        return [tuple(map(Suspect, pair)) for pair in chosen[np.argsort(-score)[:_PAIRS]].tolist()]

    def _rival_sets(self, suspects: Suspects) -> list[Suspects]:
        """Other sets that fit about as well, the best first."""
        sets: list[Suspects] = []
        for index in range(len(suspects)):
            rest = without(suspects, index)
            score = self._ranker.rank(rest).score
            near = score >= score.max() - ABOUT_AS_WELL
            sets += [
                (*rest, leader) for leader in self._leaders(rest, _MOST_RIVALS) if near[leader.hypothesis]
            ]
        sets += self._exchanges(suspects)
        floor = self._score(suspects) - ABOUT_AS_WELL
        sets = sorted((s for s in sets if self._score(s) >= floor), key=self._score, reverse=True)
        return [*sets, *self._frauds_at_both_ends(suspects)]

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
            likeness = np.array([[self._likeness(suspects[g], rival[n]) for n in new] for g in gone])
            matched = (likeness == likeness.max(0)) | (likeness == likeness.max(1, keepdims=True))
            for g, n in zip(*np.nonzero(matched), strict=True):
                found[gone[g]].setdefault(places[new[n]], (rival[new[n]], without(rival, new[n])))
        return [list(of_one.values()) for of_one in found]

    def _likeness(self, one: Suspect, other: Suspect) -> float:
        return abs(float(self._trial.correlation((one, other))[0, 1]))

    def _frauds_at_both_ends(self, suspects: Suspects) -> Iterator[Suspects]:
        """A connection and frauds at both ends of its line can be the same to the meters. One culprit is
        likelier than two, but that is no ground to clear either, so here the fit alone decides."""
        traits = self._trial.traits
        for index, suspect in enumerate(suspects):
            if self._trial.kind(suspect) != CONNECTION:
                continue
            rest = without(suspects, index)
            buses = self.branch_ends[self._trial.element(suspect)]
            at_ends = (traits.kind == UNDER_METERING) & (traits.element == buses[:, None])
            pairs = [
                (*rest, Suspect(first), Suspect(second))
                for first in np.flatnonzero(at_ends[0]).tolist()
                for second in np.flatnonzero(at_ends[1]).tolist()
                if traits.unknowns[first] == traits.unknowns[second] == 1
            ]
            floor = self._trial.joint(suspects).fall - ABOUT_AS_WELL
            fitting = [
                both
                for both in pairs
                if self._trial.joint(both).fall >= floor
                and np.isfinite(self._score(both))
                and self._even(both)
            ]
            if fitting:
                yield max(fitting, key=self._score)

    def _even(self, suspects: Suspects) -> bool:
        """Whether each of the last two has a fair part of their total size."""
        sizes = self._trial.sizes(suspects)[-2:]
        return bool(sizes.min() > 0.15 * sizes.sum())
