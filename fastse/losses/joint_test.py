"""The evidence for any set of suspects together, with the nuisance taken out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastse.base.arrays import offsets, quotient
from fastse.base.columns import Floats, Indices
from fastse.hypotheses.evidence import Evidence
from fastse.losses.hypotheses import SLOTS, ForecastPrior, Hypotheses, Pattern, Traits, joined
from fastse.losses.nuisance import Nuisance, Spreads
from fastse.losses.pooled_evidence import Groups, PooledEvidence

FAR_FETCHED = 100.0  # times its usual size: a prior this wide keeps an unobservable unknown finite


class Suspect(NamedTuple):
    """A hypothesis that is taken to be true."""

    hypothesis: int
    position: float = 0.0
    position_penalty: float = 0.0  # for having chosen the position


Suspects = tuple[Suspect, ...]


class Correction(NamedTuple):
    """What the suspects and the nuisance add, (rows, scans)."""

    readings: Floats
    multipliers: Floats


def hypotheses_of(suspects: Sequence[Suspect]) -> Indices:
    return np.array([suspect.hypothesis for suspect in suspects], int)


def without(suspects: Suspects, *indices: int) -> Suspects:
    return tuple(suspect for index, suspect in enumerate(suspects) if index not in indices)


def along(position: Floats | float) -> Floats:
    """(..., slots, 2): the slots that make up each unknown's column at these positions."""
    share = np.asarray(position)[..., None, None]
    return (1 - share) * np.eye(SLOTS, 2) + share * np.eye(SLOTS, 2, -2)


class JointTest:
    """Hypotheses are numbered through all `families`, one for each pattern in time.

    All evidence is divided by the `dispersion`.
    """

    def __init__(
        self, groups: Groups, nuisance: Nuisance, prior_of: Callable[[Hypotheses], ForecastPrior]
    ) -> None:
        self.groups, self.nuisance, self._prior_of = groups, nuisance, prior_of
        self.families: list[PooledEvidence] = []
        self._priors: list[ForecastPrior] = []
        self.spreads, self.dispersion = nuisance.first_guess, 1.0
        self._with_nuisance = np.zeros((nuisance.count, 0))

    def observe(self, multiplier: Floats) -> None:
        """Take the multipliers (rows, scans) of the readings as given."""
        self._settled_for: list[int] | None = None
        self._by_group = [multiplier.take(members, axis=1) for members in self.groups.members]
        self._nuisance_score = self.nuisance.score(self._by_group)
        self._scores = [family.score(self._by_group) for family in self.families]

    def add(self, hypotheses: Hypotheses) -> None:
        self.families.append(family := PooledEvidence(hypotheses, self.groups))
        self._scores.append(family.score(self._by_group))
        self._priors.append(self._prior_of(hypotheses))
        self._start = offsets(np.array([each.count for each in self.families]))
        self.traits: Traits = joined([each.hypotheses.traits for each in self.families])
        self.forecast: ForecastPrior = joined(self._priors)
        self._with_nuisance = np.hstack([self._with_nuisance, self.nuisance.with_slots(family)])
        self._raw_rows: dict[int, Floats] = {}
        self._settled_for = None
        # Each hypothesis's information that no row gives.
        self._extra = np.tile(np.eye(2), (2, 2)) / (FAR_FETCHED * self.traits.usual[:, None, None]) ** 2
        self._extra[:, 0, 0] += self.forecast.information

    def allow_for_all_errors(self) -> None:
        new, self._settled_for = self.nuisance.allow_for_all(), None
        self._with_nuisance += np.hstack([self.nuisance.with_slots(family, new) for family in self.families])

    @property
    def gain_std(self) -> float:
        """The spread of the voltmeters' gain errors."""
        unit = self.nuisance.voltmeter_unit
        return self.spreads.voltmeters * float(np.median(unit)) if unit.size else 0.0

    def discount(self, dispersion: float) -> None:
        self.dispersion, self._settled_for = dispersion, None

    def locate(self, hypothesis: int) -> tuple[PooledEvidence, int]:
        index = int(np.searchsorted(self._start, hypothesis, side="right")) - 1
        return self.families[index], hypothesis - int(self._start[index])

    def kind(self, suspect: Suspect) -> int:
        return int(self.traits.kind[suspect.hypothesis])

    def element(self, suspect: Suspect) -> int:
        return int(self.traits.element[suspect.hypothesis])

    def pattern(self, suspect: Suspect) -> Pattern:
        return self.locate(suspect.hypothesis)[0].hypotheses.pattern

    def _raw_score(self) -> Floats:
        score = np.concatenate(self._scores)
        score[:, 0] += self.forecast.score
        return score

    def likeliest(self, suspects: Suspects, lines: float | None = None) -> tuple[Spreads, float]:
        """The spreads beside these suspects, and the deviance with both. That of the `lines` may be given."""
        own, (slots, basis) = (
            self._system(suspects, self._raw_score(), self._raw_row)[0],
            _slots_and_basis(suspects),
        )
        between = self._with_nuisance[:, slots] @ basis
        spreads, deviance = self.nuisance.likeliest(self._nuisance_score, own, between, self.spreads, lines)
        return spreads, deviance / self.dispersion

    def settle(self, suspects: Suspects) -> bool:
        """Take out the nuisance at the likeliest spreads, given these suspects. False if nothing changed."""
        if self._settled_for == (chosen := hypotheses_of(suspects).tolist()):
            return False
        score, spreads = self._raw_score(), self.likeliest(suspects)[0]
        up_to_date, self._settled_for = self._settled_for is not None, chosen
        if up_to_date and spreads == self.spreads:
            return False
        self.spreads, self._absorbed = spreads, self.nuisance.whitened(spreads, self._nuisance_score)
        filled = self._with_nuisance.any(0)  # most slots are empty
        self._shared = np.zeros((self._absorbed.size, filled.size), order="F")
        self._shared[:, filled] = self.nuisance.whitened(spreads, self._with_nuisance[:, filled])
        shared = self._shared.T.reshape(len(score), SLOTS, -1)
        information = np.concatenate([family.own for family in self.families]) + self._extra
        self._alone = Evidence(score - shared @ self._absorbed, information - shared @ shared.mT)
        self._rows: dict[int, Floats] = {}
        return True

    def _raw_row(self, hypothesis: int) -> Floats:
        """The information between its slots and all."""
        if hypothesis not in self._raw_rows:
            family, index = self.locate(hypothesis)
            row = np.hstack([family.information(_slots(index), other) for other in self.families])
            row[:, _slots(hypothesis)] += self._extra[hypothesis]
            self._raw_rows[hypothesis] = row
        return self._raw_rows[hypothesis]

    def _row(self, hypothesis: int) -> Floats:
        if hypothesis not in self._rows:
            shared = self._shared[:, _slots(hypothesis)]
            self._rows[hypothesis] = self._raw_row(hypothesis) - shared.T @ self._shared
        return self._rows[hypothesis]

    def _system(
        self, suspects: Suspects, score: Floats, row: Callable[[int], Floats]
    ) -> tuple[Evidence, Floats]:
        """The evidence for the suspects, and the information between every slot and them."""
        slots, basis = _slots_and_basis(suspects)
        between = basis.T @ np.vstack([np.zeros((0, score.size)), *(row(s.hypothesis) for s in suspects)])
        evidence = Evidence(score.ravel()[slots] @ basis, between[:, slots] @ basis)
        return evidence, between.T.reshape(len(score), SLOTS, -1)

    def joint(self, suspects: Suspects) -> Evidence:
        """For these suspects together, with two unknowns each."""
        return self._system(suspects, self._alone.score, self._row)[0] / self.dispersion

    def given(self, suspects: Suspects) -> Evidence:
        """For the slots of each hypothesis, beside these suspects."""
        return self._alone.given(*self._system(suspects, self._alone.score, self._row)) / self.dispersion

    def among_frauds(self, family: PooledEvidence, suspects: Suspects) -> tuple[Indices, Evidence]:
        """A family's plain frauds, and the evidence for them all together, beside these suspects."""
        frauds = self._start[self.families.index(family)] + family.hypotheses.frauds
        shared, score = self._shared[:, SLOTS * frauds], self._alone.score
        information = family.among_frauds + np.diag(self._extra[frauds, 0, 0]) - shared.T @ shared
        own, between = self._system(suspects, score, self._row)
        alone = Evidence(score[frauds, 0], information)
        return frauds, alone.given(own, between[frauds, 0]) / self.dispersion

    def fitted(self, suspects: Suspects) -> list[tuple[Suspect, Floats]]:
        """Each suspect with the amounts of its two unknowns."""
        return list(zip(suspects, self.joint(suspects).size.reshape(-1, 2), strict=True))

    def sizes(self, suspects: Suspects) -> Floats:
        """In per unit, averaged over the series."""
        return self.joint(suspects).size[::2] * self.traits.scale[hypotheses_of(suspects)]

    def correlation(self, suspects: Suspects) -> Floats:
        """Among their sizes, without its sign."""
        covariance = self.joint(suspects).covariance[::2, ::2]
        return quotient(np.abs(covariance), np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())))

    def effect(
        self, suspect: Suspect, amounts: Floats, shape: Floats | None = None
    ) -> tuple[Indices, Floats]:
        family, index = self.locate(suspect.hypothesis)
        return family.effect(_slots(index), along(suspect.position) @ amounts, shape)

    def shared(self, rows: Indices, column: Floats) -> Floats:
        """G (effects, scans), with GᵀG the information that the nuisance takes from a column's scans."""
        return self.nuisance.whitened(self.spreads, self.nuisance.by_scan(self.groups.times(rows, column)))

    def correction(self, suspects: Suspects) -> Correction:
        amounts, (slots, basis) = self.joint(suspects).size, _slots_and_basis(suspects)
        left = self._absorbed - self._shared[:, slots] @ basis @ amounts
        rows, effect = self.nuisance.effect(self.nuisance.amounts(self.spreads, left))
        readings = np.zeros((self.groups.covariance.shape[1], self.groups.kept.size))
        readings[rows] = effect
        for suspect, own in self.fitted(suspects):
            moved, effect = self.effect(suspect, own)
            readings[moved] += effect * self.pattern(suspect).on
            rows = np.union1d(rows, moved)
        return Correction(readings, self.groups.times(rows, readings[rows]))


def _slots(hypotheses: Indices | int) -> Indices:
    return np.add.outer(SLOTS * hypotheses, np.arange(SLOTS)).ravel()


def _slots_and_basis(suspects: Sequence[Suspect]) -> tuple[Indices, Floats]:
    basis = linalg.block_diag(np.zeros((0, 0)), *(along(suspect.position) for suspect in suspects))
    return _slots(hypotheses_of(suspects)), basis
