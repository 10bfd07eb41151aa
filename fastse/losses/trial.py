"""The one test of hypotheses, for any set of suspects, with the nuisance taken out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastse.base.arrays import offsets
from fastse.base.columns import Floats, Indices
from fastse.base.significance import fall
from fastse.losses.evidence import Groups, Sheet
from fastse.losses.hypotheses import Hypotheses, Opinion, Pattern, Traits, joined
from fastse.losses.nuisance import Nuisance, Spreads

_FAR_FETCHED = 100.0  # times its typical size: a prior this wide keeps an unobservable unknown finite


class Suspect(NamedTuple):
    hypothesis: int
    position: float = 0.0
    vagueness: float = 0.0  # the cost of having chosen the position


Suspects = tuple[Suspect, ...]


class Joint(NamedTuple):
    """Some suspects fitted together, with two unknowns each."""

    fall: float
    amounts: Floats
    covariance: Floats


class Correction(NamedTuple):
    """What the suspects and the nuisance add, (rows, scans)."""

    readings: Floats
    multipliers: Floats


def hypotheses_of(suspects: Sequence[Suspect]) -> Indices:
    return np.array([suspect.hypothesis for suspect in suspects], int)


def without(suspects: Suspects, *indices: int) -> Suspects:
    return tuple(suspect for index, suspect in enumerate(suspects) if index not in indices)


def along(position: Floats | float) -> Floats:
    """(..., 4, 2): the slots that make up each unknown's column at these positions."""
    share = np.asarray(position)[..., None, None]
    return (1 - share) * np.eye(4, 2) + share * np.eye(4, 2, -2)


class Trial:
    """Hypotheses are numbered through all sheets. All figures are divided by the `dispersion`."""

    def __init__(
        self, groups: Groups, nuisance: Nuisance, opinion_on: Callable[[Hypotheses], Opinion]
    ) -> None:
        self.groups, self.nuisance, self._opinion_on = groups, nuisance, opinion_on
        self.sheets: list[Sheet] = []
        self._opinions: list[Opinion] = []
        self.spreads, self.dispersion = Spreads(), 1.0
        self._with_nuisance = np.zeros((nuisance.count, 0))

    def observe(self, multiplier: Floats) -> None:
        """Take the multipliers (rows, scans) of the readings as given."""
        self._settled_for: list[int] | None = None
        self._by_group = [multiplier.take(members, axis=1) for members in self.groups.members]
        self._nuisance_pull = self.nuisance.pull(self._by_group)
        self._pulls = [sheet.pull(self._by_group) for sheet in self.sheets]

    def add(self, hypotheses: Hypotheses) -> None:
        sheet = Sheet(hypotheses, self.groups)
        self.sheets.append(sheet)
        self._settled_for = None
        self._pulls.append(sheet.pull(self._by_group))
        self._opinions.append(self._opinion_on(hypotheses))
        self._start = offsets(np.array([sheet.count for sheet in self.sheets]))
        self.traits: Traits = joined([sheet.hypotheses.traits for sheet in self.sheets])
        self._with_nuisance = np.hstack([self._with_nuisance, self.nuisance.with_slots(sheet)])
        self._raw_rows: dict[int, Floats] = {}
        self.opinion: Opinion = joined(self._opinions)
        self._extra = np.zeros((self._start[-1], 4, 4))  # each hypothesis's information that no row gives
        self._extra += np.tile(np.eye(2), (2, 2)) / (_FAR_FETCHED * self.traits.typical[:, None, None]) ** 2
        self._extra[:, 0, 0] += self.opinion.information

    @property
    def gain_std(self) -> float:
        """The spread of the voltmeters' gain errors."""
        unit = self.nuisance.voltmeter_unit
        return self.spreads.voltmeters * float(np.median(unit)) if unit.size else 0.0

    def discount(self, dispersion: float) -> None:
        self.dispersion, self._settled_for = dispersion, None

    def locate(self, hypothesis: int) -> tuple[Sheet, int]:
        index = int(np.searchsorted(self._start, hypothesis, side="right")) - 1
        return self.sheets[index], hypothesis - int(self._start[index])

    def kind(self, suspect: Suspect) -> int:
        return int(self.traits.kind[suspect.hypothesis])

    def element(self, suspect: Suspect) -> int:
        return int(self.traits.element[suspect.hypothesis])

    def pattern(self, suspect: Suspect) -> Pattern:
        return self.locate(suspect.hypothesis)[0].hypotheses.pattern

    def settle(self, suspects: Suspects) -> bool:
        """Take out the nuisance at the likeliest spreads, given these suspects. False if nothing changed."""
        chosen = hypotheses_of(suspects).tolist()
        if self._settled_for == chosen:
            return False
        pull = np.concatenate(self._pulls)
        pull[:, 0] += self.opinion.pull
        slots, basis = _slots_and_basis(suspects)
        own = basis.T @ self._stacked(suspects, self._raw_row)[:, slots] @ basis
        between = self._with_nuisance[:, slots] @ basis
        spreads = self.nuisance.likeliest(
            self._nuisance_pull, pull.ravel()[slots] @ basis, own, between, self.spreads
        )
        up_to_date, self._settled_for = self._settled_for is not None, chosen
        if up_to_date and spreads == self.spreads:
            return False
        self.spreads = spreads
        self._live, self._whitener = self.nuisance.whitener(self.spreads)
        self._absorbed = self._whitener @ self._nuisance_pull[self._live]
        self._shared = self._whitener @ self._with_nuisance[self._live]
        self._pull = pull - (self._absorbed @ self._shared).reshape(-1, 4)
        self._own = np.concatenate([sheet.own for sheet in self.sheets]) + self._extra - _blocks(self._shared)
        self._rows: dict[int, Floats] = {}
        return True

    def _raw_row(self, hypothesis: int) -> Floats:
        """The information between its four slots and all."""
        if hypothesis not in self._raw_rows:
            sheet, index = self.locate(hypothesis)
            row = np.hstack([sheet.information(4 * index + np.arange(4), other) for other in self.sheets])
            row[:, 4 * hypothesis : 4 * hypothesis + 4] += self._extra[hypothesis]
            self._raw_rows[hypothesis] = row
        return self._raw_rows[hypothesis]

    def _row(self, hypothesis: int) -> Floats:
        if hypothesis not in self._rows:
            shared = self._shared[:, 4 * hypothesis : 4 * hypothesis + 4]
            self._rows[hypothesis] = self._raw_row(hypothesis) - shared.T @ self._shared
        return self._rows[hypothesis]

    def _stacked(self, suspects: Suspects, row: Callable[[int], Floats]) -> Floats:
        return np.vstack([np.zeros((0, 4 * self._start[-1])), *(row(s.hypothesis) for s in suspects)])

    def _system(self, suspects: Suspects) -> tuple[Floats, Floats, Floats]:
        """The suspects' pull, their information, and that between them and every slot."""
        slots, basis = _slots_and_basis(suspects)
        between = basis.T @ self._stacked(suspects, self._row)
        return self._pull.ravel()[slots] @ basis, between[:, slots] @ basis, between

    def joint(self, suspects: Suspects) -> Joint:
        pull, information, _ = self._system(suspects)
        root = _inverse_root(information)
        covariance = root.T @ root
        fallen = float(fall(pull, information)) if suspects else 0.0
        return Joint(fallen / self.dispersion, covariance @ pull, covariance * self.dispersion)

    def fitted(self, suspects: Suspects) -> list[tuple[Suspect, Floats]]:
        """Each suspect with the amounts of its two unknowns."""
        return list(zip(suspects, self.joint(suspects).amounts.reshape(-1, 2), strict=True))

    def sizes(self, suspects: Suspects) -> Floats:
        """In per unit, averaged over the series."""
        return self.joint(suspects).amounts[::2] * self.traits.scale[hypotheses_of(suspects)]

    def correlation(self, suspects: Suspects) -> Floats:
        """Among their sizes."""
        covariance = self.joint(suspects).covariance[::2, ::2]
        deviation = np.sqrt(covariance.diagonal()) + 1e-100
        return covariance / deviation / deviation[:, None]

    def _taken_by(self, suspects: Suspects) -> tuple[Floats, Floats]:
        """Every slot's pull once the suspects are fitted, and B with BᵀB the information they take."""
        pull, information, between = self._system(suspects)
        root = _inverse_root(information)
        taken = root @ between
        return self._pull - ((root @ pull) @ taken).reshape(-1, 4), taken

    def given(self, suspects: Suspects) -> tuple[Floats, Floats]:
        """Each hypothesis's pull (4) and information (4, 4) beside these suspects."""
        pull, taken = self._taken_by(suspects)
        return pull / self.dispersion, (self._own - _blocks(taken)) / self.dispersion

    def among_frauds(self, sheet: Sheet, suspects: Suspects) -> tuple[Indices, Floats, Floats]:
        """A sheet's plain frauds, and the same for them with all the information between them."""
        frauds = self._start[self.sheets.index(sheet)] + sheet.hypotheses.frauds
        pull, taken = self._taken_by(suspects)
        taken = np.vstack([taken[:, 4 * frauds], self._shared[:, 4 * frauds]])
        information = sheet.among_frauds + np.diag(self._extra[frauds, 0, 0]) - taken.T @ taken
        return frauds, pull[frauds, 0] / self.dispersion, information / self.dispersion

    def effect(
        self, suspect: Suspect, amounts: Floats, shape: Floats | None = None
    ) -> tuple[Indices, Floats]:
        sheet, index = self.locate(suspect.hypothesis)
        return sheet.effect(4 * index + np.arange(4), along(suspect.position) @ amounts, shape)

    def shared(self, rows: Indices, column: Floats) -> Floats:
        """G (effects, scans), with GᵀG the information that the nuisance takes from a column's scans."""
        return self._whitener @ self.nuisance.by_scan(self.groups.times(rows, column))[self._live]

    def correction(self, suspects: Suspects) -> Correction:
        amounts, (slots, basis) = self.joint(suspects).amounts, _slots_and_basis(suspects)
        effects = np.zeros(self.nuisance.count)
        effects[self._live] = (self._absorbed - self._shared[:, slots] @ basis @ amounts) @ self._whitener
        rows, effect = self.nuisance.effect(effects)
        readings = np.zeros((self.groups.covariance.shape[1], self.groups.kept.size))
        readings[rows] = effect
        for suspect, own in self.fitted(suspects):
            moved, effect = self.effect(suspect, own)
            readings[moved] += effect * self.pattern(suspect).on
            rows = np.union1d(rows, moved)
        return Correction(readings, self.groups.times(rows, readings[rows]))


def _slots_and_basis(suspects: Sequence[Suspect]) -> tuple[Indices, Floats]:
    slots = 4 * hypotheses_of(suspects)[:, None] + np.arange(4)
    return slots.ravel(), linalg.block_diag(np.zeros((0, 0)), *(along(s.position) for s in suspects))


def _blocks(columns: Floats) -> Floats:
    """The 4x4 diagonal blocks of the Gram matrix."""
    by_hypothesis = columns.reshape(len(columns), columns.shape[1] // 4, 4).transpose(1, 0, 2)
    return by_hypothesis.transpose(0, 2, 1) @ by_hypothesis


def _inverse_root(information: Floats) -> Floats:
    """B with BᵀB the inverse. Directions that rounding has taken are left out."""
    scale = 1 / np.sqrt(np.abs(information.diagonal()))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return (vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))).T * scale
