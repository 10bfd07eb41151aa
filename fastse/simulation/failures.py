"""Meters that have failed, and what they read instead."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.random import Generator

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import Id, listing
from fastse.engine import options, readout
from fastse.engine.meters import Meters
from fastse.model.network import find

MODES = ("reversed", "zero", "scaled", "swapped", "frozen")
_REVERSED, _ZERO, _SCALED, _SWAPPED, _FROZEN = range(len(MODES))
_SOUND = -1
_NEEDS = {
    _REVERSED: "a magnitude has no sign",
    _SCALED: "an angle has no scale",
    _SWAPPED: "that needs a P and a Q meter at one place",
    _FROZEN: "that needs a series; give days or frames too",
}
_FACTORS = 0.5, 2.0

Mode = str | tuple[str, float]


@dataclass(frozen=True)
class Failure:
    """A failed meter, in the terms of a finding. Only a scaled one has a `factor`."""

    element: Id
    mode: str
    factor: float | None = None

    def __str__(self) -> str:
        return f"{self.element} {self.mode}" + ("" if self.factor is None else f" by {self.factor:.3g}")


class Failures:
    """At first a random `share` of the `candidates` fails: reversed, zero or scaled."""

    def __init__(
        self, meters: Meters, candidates: Indices, share: float, is_series: bool, random: Generator
    ) -> None:
        self._meters, self._partner, count = meters, _partners(meters), len(meters.scan)
        self._possible = np.ones((len(MODES), count), bool)
        self._possible[_REVERSED] = ~np.isin(meters.scan.kind, ("vm", "im"))
        self._possible[_SCALED] = ~meters.is_angle
        self._possible[_SWAPPED] = self._partner >= 0
        self._possible[_FROZEN] = is_series

        # Drawn for every meter, so that a larger share only adds failures.
        self._factor = random.uniform(*_FACTORS, count)
        mode = (random.random((_SWAPPED, count)) * self._possible[:_SWAPPED]).argmax(0)
        chosen = random.permutation(candidates)[: round(share * candidates.size)]
        self._mode = np.where(flags(count, chosen), mode, _SOUND)

    def plant(self, meters: Mapping[Id, Mode] | None, groups: Mapping[str, Mode] | None) -> None:
        """In a group, those meters fail that can do so in that mode."""
        scan = self._meters.scan
        for name, given in (("failed_meters", meters), ("failed_groups", groups)):
            if not isinstance(given, Mapping | None):
                raise InputError(
                    f"{name} must map ids to modes ({listing(MODES)}), not {given!r}; "
                    "failed_share sets how many fail at random"
                )
        meters, groups = meters or {}, groups or {}
        for group, mode in groups.items():
            if not (members := where((scan.group == str(group)) & (scan.group != ""))).size:
                known = listing(np.unique(scan.group[scan.group != ""])) or "none"
                raise InputError(f"there is no group {group} (the meters have {known})")
            self._fail(f"group {group}", members, mode)
        for row, mode in zip(find(scan.id, list(meters), "measurement"), meters.values(), strict=True):
            self._fail(f"meter {scan.id[row]}", np.array([row]), mode)

    def _fail(self, what: str, rows: Indices, given: Mode) -> None:
        mode, factor = _parsed(what, given)
        if not (rows := rows[self._possible[mode, rows]]).size:
            raise InputError(f"{what} cannot be {MODES[mode]}: {_NEEDS[mode]}")
        self._mode[rows] = mode
        if mode == _SWAPPED:
            self._mode[self._partner[rows]] = mode
        if factor is not None:
            self._factor[rows] = factor

    @property
    def failed(self) -> Flags:
        return np.asarray(self._mode != _SOUND)

    def shown(self, sound: Floats) -> Floats:
        """(scans, meters): what the meters read, given what they would if all were `sound`."""
        mode, scale, is_angle = self._mode, self._meters.scale, self._meters.is_angle
        value = sound * np.select([mode == _REVERSED, mode == _SCALED], [-1.0, self._factor], 1.0)
        value[:, mode == _ZERO] = np.where(np.isnan(sound[:, mode == _ZERO]), np.nan, 0.0)
        value[:, mode == _FROZEN] = sound[0, mode == _FROZEN]
        turned = (mode == _REVERSED) & is_angle
        value[:, turned] = readout.wrapped(sound[:, turned] * scale[turned] + np.pi) / scale[turned]
        partner = self._partner[swapped := mode == _SWAPPED]
        value[:, swapped] = sound[:, partner] * (scale[partner] / scale[swapped])
        return value

    def planted(self) -> tuple[Failure, ...]:
        columns = (
            column[self.failed].tolist() for column in (self._meters.scan.id, self._mode, self._factor)
        )
        return tuple(
            Failure(label, MODES[mode], factor if mode == _SCALED else None)
            for label, mode, factor in zip(*columns, strict=True)
        )


def _parsed(what: str, given: Mode) -> tuple[int, float | None]:
    if not isinstance(given, tuple | list):
        return MODES.index(options.choice(f"the mode of {what}", given, MODES)), None
    if len(given) != 2 or given[0] != "scaled" or not (isinstance(given[1], Real) and np.isfinite(given[1])):
        raise InputError(f"{what}: expected a mode, or 'scaled' and a factor, not {given!r}")
    return _SCALED, given[1]


def _partners(meters: Meters) -> Indices:
    """For a meter of P the row of Q at its place, and the other way round. Otherwise -1."""
    place, _, row = meters.gather()
    meter_of = np.full(2 * place.size, -1)
    meter_of[row] = np.arange(row.size)
    return np.where(np.isin(meters.scan.kind, ("p", "q")), meter_of[row ^ 1], -1)
