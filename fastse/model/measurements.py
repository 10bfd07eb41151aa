"""Measurements, one a row, in the units that the meters report."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import reduce
from operator import or_
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.base.columns import Coded, Flags, Floats, Texts, frozen, is_repeated, taken
from fastse.base.ids import Ids, is_empty, listing
from fastse.base.labels import Labels
from fastse.base.row_faults import all_faults
from fastse.base.table import Origin, Table, converts, table_of_checked

ELEMENT_TYPES = ("bus", "branch", "switch")

# The units that each kind may be given in, its default first.
UNITS = {
    "vm": ("pu", "V", "kV"),
    "va": ("deg", "rad"),
    "p": ("MW", "kW", "W", "pu"),
    "q": ("Mvar", "kvar", "var", "pu"),
    "im": ("kA", "A", "pu"),
    "ia": ("deg", "rad"),
    "ip": ("kA", "A", "pu"),
    "iq": ("kA", "A", "pu"),
    "tap": ("pu", "position"),
}
# Each unit's size in MW, Mvar, kV or kA.
SIZES = dict.fromkeys(("MW", "Mvar", "kV", "kA"), 1.0) | dict.fromkeys(("kW", "kvar", "V", "A"), 1e-3)
SIZES |= dict.fromkeys(("W", "var"), 1e-6)
SIZES["position"] = np.nan  # only the branch's tap changer knows the size of a step
# The words that a column may hold. Engines work with a word's position here, its code.
WORDS = {
    "kind": tuple(UNITS),
    "element_type": ELEMENT_TYPES,
    "side": ("from", "to", ""),
    "unit": tuple(dict.fromkeys(unit for units in UNITS.values() for unit in units)),
    "quality": ("good", "suspect", "bad"),
}
_OTHER_SPELLINGS = {"p.u.": "pu", "°": "deg", "degree": "deg", "degrees": "deg", "radians": "rad"}

NEEDS_SIDE = "side must be from or to on a branch or switch"
_BETWEEN_BUSES = re.compile(r"\s*(?:->|[-–→])\s*")


def bus_pairs(name: str) -> list[tuple[str, str]]:
    """Each way to read a name such as "4-7" as two buses. There are several if a bus's id has a dash."""
    parts = ((name[: mark.start()], name[mark.end() :]) for mark in _BETWEEN_BUSES.finditer(name))
    return [pair for pair in parts if all(pair)]


class Measurements(Table):
    """A scan, or with several values of `time` a series of scans.

    An injection is positive for generation, and a flow is positive into its element at `side`.
    A branch or switch is named by its id or by its two buses: "7-4" has its from side at bus 7.
    `std_dev` 0 makes a row exact. An infinite `std_dev`, or a NaN `value`, leaves the row out.
    Meters of one `group`, such as a substation's RTU, can be lost together.
    A `tap` is a branch's ratio, or with the unit "position" the step of its tap changer. It has no side.

    A reading's `quality` is "good", "suspect" or "bad". The attribute `value` is NaN for a bad one, which so
    is left out everywhere. `columns()`, `to_frame()` and copies of the table keep the number that was given.
    """

    COLUMNS: ClassVar = {
        "id": "id",
        "kind": str,
        "element_type": str,
        "element": "id",
        "side": str,
        "value": float,
        "std_dev": float,
        "unit": str,
        "time": "time",
        "group": str,
        "quality": str,
    }
    id: Ids
    kind: Texts
    element_type: Texts
    element: Ids
    side: Texts
    value: Floats
    std_dev: Floats
    unit: Texts
    time: NDArray[np.datetime64]
    group: Texts
    quality: Texts

    def __init__(
        self,
        kind: ArrayLike,
        element_type: ArrayLike,
        element: ArrayLike,
        *,
        value: ArrayLike,
        std_dev: ArrayLike,
        side: ArrayLike = "",
        unit: ArrayLike = "",
        id: ArrayLike | None = None,
        time: ArrayLike = "NaT",
        group: ArrayLike = "",
        quality: ArrayLike = "",
        origin: Origin | None = None,
    ) -> None:
        value, std_dev = _without_garbage(value, quality), _without_garbage(std_dev, quality)
        self._fill(locals())
        with all_faults():
            self._choose("kind")
            self._choose("element_type")
            if (taps := rows_with(self, "kind", "tap")).any():
                vars(self)["side"] = frozen(np.where(taps, "", self.side))
            self._choose("side")
            self._spell_quality()
            self._derive()
            self._spell_units()
            self._check_places()
            self.refuse(np.isinf(self.value), "value is infinite; leave it empty to mark it as missing")
            self.refuse(self.std_dev < 0, lambda row: f"std_dev is negative ({self.std_dev[row]:g})")
            self.refuse(np.isnan(self.std_dev) & ~np.isnan(self.value), "std_dev is empty")
            untimed = np.isnat(self.time)
            self.refuse(untimed & ~untimed.all(), "time is empty, though other rows have one")
            self._require_unique(self.id, within=None if untimed.all() else Coded.of(self.time).codes)

    def _derive(self) -> None:
        """Hide the numbers of bad readings, so that no analysis has to know of them."""
        if is_repeated(self.quality) and self.quality[0] == "good":
            return
        if (bad := rows_with(self, "quality", "bad")).any():
            vars(self).update(
                _given={"value": self.value, "std_dev": self.std_dev},
                value=frozen(np.where(bad, np.nan, self.value)),
                # A sound deviation stays, for the meter's next reading.
                std_dev=frozen(np.where(bad & (self.std_dev < 0), np.nan, self.std_dev)),
            )

    def columns(self) -> dict[str, NDArray[Any]]:
        columns = super().columns()
        if given := vars(self).get("_given"):
            bad = rows_with(self, "quality", "bad")
            for name, numbers in given.items():
                columns[name] = frozen(np.where(bad & np.isnan(columns[name]), numbers, columns[name]))
        return columns

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases had no quality.
        super().__setstate__({"quality": np.broadcast_to("good", len(state["id"]))} | state)

    def _still_true(self, labels: Labels, changed: Self, columns: Collection[str]) -> Labels:
        stale = {"id": ["kind"]} | {
            name: ["place", "opposite"] for name in ("kind", "element_type", "element")
        }
        for name in stale.keys() & set(columns):
            before, after = getattr(self, name), getattr(changed, name)
            if before.dtype.kind != after.dtype.kind:
                before, after = before.astype(str), after.astype(str)
            labels = labels.without(before != after, *stale[name])
        return labels

    def _check_places(self) -> None:
        self.refuse(is_empty(self.element), "element is empty")
        local = rows_with(self, "kind", "ip", "iq")
        self.refuse(
            local & ~rows_with(self, "element_type", "branch"), "ip and iq are measured only on a branch"
        )
        taps = rows_with(self, "kind", "tap")
        self.refuse(taps & rows_with(self, "element_type", "bus", "switch"), "a tap is read only on a branch")
        sideless = rows_with(self, "side", "")
        self.refuse(rows_with(self, "element_type", "bus") & ~sideless, "side must be empty at a bus")
        sideless &= rows_with(self, "element_type", "branch", "switch") & ~taps
        if sideless.any():  # two buses give the side by their order
            names = Coded.of(self.element[sideless].astype(str))
            is_pair = np.array([bool(bus_pairs(name)) for name in names.labels.tolist()])
            sideless[sideless] = ~is_pair[names.codes]
            self.refuse(sideless, NEEDS_SIDE)

    def _choose(self, name: str) -> None:
        if (word_codes(self, name) >= 0).all():
            return
        given = getattr(self, name)
        spellings = Coded.of(given)
        vars(self)[name] = frozen(np.strings.lower(spellings.labels)[spellings.codes])
        del vars(self)[f"_{name}_code"]
        self.refuse(
            word_codes(self, name) < 0,
            lambda row: f"{name} is {str(given[row])!r}, not one of {listing(filter(None, WORDS[name]), 20)}",
        )

    def _spell_quality(self) -> None:
        given = self.quality
        if is_repeated(given) and given[0] == "good":
            return
        if is_repeated(given) or (given == given[:1]).all():
            word = str(given[0]).lower() if given.size else ""
            if (word := word or "good") in WORDS["quality"]:
                vars(self)["quality"] = np.broadcast_to(word, given.size)
                return
        if (empty := given == "").any():
            vars(self)["quality"] = frozen(np.where(empty, "good", given))
        self._choose("quality")

    def _spell_units(self) -> None:
        given, kind = Coded.of(self.unit), word_codes(self, "kind")
        # Case is ignored, except where it would turn milli into mega.
        words = [unit if unit in ("mW", "mVAr") else unit.lower() for unit in given.labels.tolist()]
        words = [_OTHER_SPELLINGS.get(word, word) for word in words]
        meant = np.full((len(UNITS) + 1, len(words)), -1, np.int8)  # by kind, with an unknown one last
        for codes, (name, units) in zip(meant, UNITS.items(), strict=False):
            known = {unit.lower(): WORDS["unit"].index(unit) for unit in units}
            if name == "tap":
                known["ratio"] = known["pu"]
            codes[:] = [known.get(word or units[0].lower(), -1) for word in words]
        code = meant[kind, given.codes]
        self.refuse(
            (code < 0) & (kind >= 0),
            lambda row: (
                f"unit {str(self.unit[row])!r} does not fit kind {self.kind[row]}; "
                f"use {listing(UNITS[self.kind[row]])}"
            ),
        )
        vars(self).update(unit=frozen(np.array(WORDS["unit"])[code]), _unit_code=frozen(code))

    def scans(self) -> list[Measurements]:
        """The scans of a series, in order of time."""
        order = np.argsort(self.time.view(np.int64), kind="stable")
        starts = np.flatnonzero(np.diff(self.time.view(np.int64)[order])) + 1
        columns = self.columns()
        return [
            table_of_checked(
                Measurements,
                self.origin.of_rows(rows),
                {name: taken(column, rows) for name, column in columns.items()},
            )
            for rows in np.split(order, starts)
        ]


def _without_garbage(numbers: ArrayLike, quality: ArrayLike) -> ArrayLike:
    """NaN for whatever a bad reading has in place of a number."""
    if isinstance(numbers, Coded) or (cells := np.asarray(numbers)).dtype.kind not in "OU":
        return numbers
    bad = np.strings.lower(np.strings.strip(np.asarray(quality, str))) == "bad"
    if not bad.any() or (bad.ndim and bad.shape != cells.shape):
        return numbers
    cells, bad = cells.astype(object), np.broadcast_to(bad, cells.shape)
    cells[bad] = [cell if converts(cell, float) else np.nan for cell in cells[bad]]
    return cells


def without_taps(scan: Measurements) -> Measurements:
    """For the analyses that take every tap as the model has it."""
    taps = rows_with(scan, "kind", "tap")
    return scan.select(~taps) if taps.any() else scan


def word_codes(scan: Measurements, column: str) -> NDArray[np.int8]:
    """Each row's position in the column's `WORDS`, or -1. Text is compared once, as that is slow."""
    if (code := vars(scan).get(f"_{column}_code")) is None:
        texts, code = getattr(scan, column), np.full(len(scan), -1, np.int8)
        for position, word in enumerate(WORDS[column]):
            if not is_repeated(texts):
                code[texts == word] = position
            elif texts[0] == word:
                code[:] = position
        vars(scan)[f"_{column}_code"] = frozen(code)
    return code


def rows_with(scan: Measurements, column: str, *words: str) -> Flags:
    """The rows with one of these words in that column."""
    code = word_codes(scan, column)
    return reduce(or_, (code == WORDS[column].index(word) for word in words))
