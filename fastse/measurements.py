"""Measurements, one a row, in the units that the meters report."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.columns import Floats, Ids, Origin, Table, Texts, frozen, listing

ELEMENT_TYPES = ("bus", "branch", "switch")

# The units that each kind may be given in, its default first.
UNITS = {
    "vm": ("pu", "V", "kV"),
    "va": ("deg", "rad"),
    "p": ("MW", "kW", "W", "pu"),
    "q": ("Mvar", "kvar", "var", "pu"),
    "im": ("kA", "A", "pu"),
    "ia": ("deg", "rad"),
}


class Measurements(Table):
    """A scan, or with several values of `time` a series of scans.

    An injection is positive for generation, and a flow is positive into its element at `side`.
    `std_dev` 0 makes a row exact. An infinite `std_dev`, or a NaN `value`, leaves the row out.
    Meters of one `group`, such as a substation's RTU, can be lost together.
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
        origin: Origin | None = None,
    ) -> None:
        self._fill(locals())
        self._choose("kind", tuple(UNITS))
        self._choose("element_type", ELEMENT_TYPES)
        self._choose("side", ("from", "to", ""))
        self._spell_units()
        at_bus = self.element_type == "bus"
        self.refuse(at_bus & (self.side != ""), "side must be empty at a bus")
        self.refuse(~at_bus & (self.side == ""), "side must be from or to on a branch or switch")
        self.refuse(self.element.astype(str) == "", "element is empty")
        self.refuse(np.isinf(self.value), "value is infinite; leave it empty to mark it as missing")
        self.refuse(self.std_dev < 0, lambda row: f"std_dev is negative ({self.std_dev[row]:g})")
        self.refuse(np.isnan(self.std_dev) & ~np.isnan(self.value), "std_dev is empty")
        untimed = np.isnat(self.time)
        self.refuse(untimed & ~untimed.all(), "time is empty, though other rows have one")
        self._require_unique(self.id, within=np.unique(self.time, return_inverse=True)[1])

    def _choose(self, name: str, choices: tuple[str, ...]) -> None:
        given = getattr(self, name)
        if np.isin(given, choices).all():
            return
        vars(self)[name] = words = frozen(np.strings.lower(given))
        self.refuse(
            ~np.isin(words, choices),
            lambda row: f"{name} is {str(given[row])!r}, not one of {listing(filter(None, choices))}",
        )

    def _spell_units(self) -> None:
        spelled = np.zeros(len(self), "U4")
        spellings, spelling = np.unique(self.unit, return_inverse=True)
        # Case is ignored, except where it would turn milli into mega.
        words = np.where(np.isin(spellings, ("mW", "mVAr")), spellings, np.strings.lower(spellings))
        for kind, units in UNITS.items():
            known = {"": units[0]} | {unit.lower(): unit for unit in units}
            rows = self.kind == kind
            spelled[rows] = np.array([known.get(word, "") for word in words], "U4")[spelling[rows]]
        self.refuse(
            spelled == "",
            lambda row: (
                f"unit {str(self.unit[row])!r} does not fit kind {self.kind[row]}; "
                f"use {listing(UNITS[self.kind[row]])}"
            ),
        )
        vars(self)["unit"] = frozen(spelled)

    def scans(self) -> list[Measurements]:
        """The scans of a series, in order of time."""
        _, scan, sizes = np.unique(self.time, return_inverse=True, return_counts=True)
        return [self.select(rows) for rows in np.split(np.argsort(scan, kind="stable"), sizes.cumsum()[:-1])]
