"""The Analogs of a CGMES model, each as one reading."""

import re
from collections import defaultdict
from math import degrees, isnan, nan, sqrt
from typing import NamedTuple

import numpy as np

from fastse.base.ids import listing
from fastse.converters.powsybl.analog_values import Value, values_by_analog
from fastse.converters.powsybl.cim import Cim, is_true, member, number
from fastse.converters.powsybl.convert import Parts
from fastse.converters.powsybl.terminals import Place, Terminals
from fastse.converters.records import Records, warn
from fastse.model.measurements import UNITS

_TYPES = {
    "p": ("threephaseactivepower", "activepower", "realpower", "totalactivepower", "p", "mw"),
    "q": ("threephasereactivepower", "reactivepower", "totalreactivepower", "q", "mvar"),
    "vm": ("linetolinevoltage", "linevoltage", "voltage", "voltagemagnitude", "phasevoltage", "v", "u", "kv"),
    "va": ("angle", "voltageangle", "phaseangle"),
    "im": ("linecurrent", "threephasecurrent", "phasecurrent", "current", "currentmagnitude", "i"),
}
_KINDS = {name: kind for kind, names in _TYPES.items() for name in names}
_SYMBOLS = {"w": "p", "var": "q", "v": "vm", "deg": "va", "rad": "va", "a": "im"}
_POWERS = {
    "micro": -6,
    "m": -3,
    "c": -2,
    "d": -1,
    "none": 0,
    "da": 1,
    "h": 2,
    "k": 3,
    "M": 6,
    "G": 9,
    "T": 12,
}
# The units in which CGMES gives all else, as a multiplier and a symbol.
_USUAL = {"p": ("M", "W"), "q": ("M", "var"), "vm": ("k", "V"), "va": ("none", "deg"), "im": ("none", "A")}
_ERROR_LIMITS = {"p": 0.03, "q": 0.03, "im": 0.03, "vm": 0.01, "va": 0.01}  # without a sensorAccuracy
_LEAST_AMPERES = 100.0  # full scale of a small current transformer, so that a reading of 0 is not exact
_SIGMAS = 3.0  # standard deviations in a limit of error
_SUSPECT = 3.0  # the factor on a suspect value's deviation


class _UnusableError(Exception):
    """An Analog cannot be used. The message gives the reason, in words that follow "since"."""


class _Reading(NamedTuple):
    id: str
    kind: str
    unit: str
    value: float
    std_dev: float
    place: Place
    opposite: bool


def add_cgmes(profiles: list[bytes], parts: Parts) -> None:
    """Add the equipment that pypowsybl has skipped, and then the Analogs, some of which may be on it."""
    cim = Cim(profiles)
    terminals = Terminals(cim, parts)
    terminals.add_skipped()
    terminals.apply_in_service()
    analogs = _Analogs(cim, terminals, parts)
    if readings := analogs.read():
        ids, kind, unit, value, std_dev, places, opposite = zip(*readings, strict=True)
        on, position, _, at_to_end = zip(*places, strict=True)
        parts.at_to_end.extend(parts.readings.size + np.flatnonzero(at_to_end))
        records = Records(parts.model.name, "Analog", ids, {})
        parts.readings.add_from(
            records,
            np.array(ids),
            np.array(value),
            np.array(std_dev),
            kind=kind,
            unit=unit,
            on=on,
            place=position,
            opposite=opposite,
        )
    for remark, names in analogs.remarks.items():
        count = "1 Analog" if len(names) == 1 else f"{len(names)} Analogs"
        warn(f"{parts.model.name}: {count} ({listing(names, 3)}): {remark}")


class _Analogs:
    def __init__(self, cim: Cim, terminals: Terminals, parts: Parts) -> None:
        self._cim, self._terminals, self._kv = cim, terminals, parts.assembly.buses.kv
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self._machines: dict[str, list[str]] = defaultdict(list)  # by generating unit
        for equipment in terminals.of:
            self._machines[cim[equipment].get("GeneratingUnit", "")].append(equipment)
        self._machines.pop("", None)

    def read(self) -> list[_Reading]:
        readings, values = [], values_by_analog(self._cim)
        for name in self._cim.all("Analog"):
            try:
                readings.append(self._reading(name, values.pop(name, [])))
            except _UnusableError as cause:
                self.remarks[f"left out, since {cause}"].append(name)
        for name in values:
            self.remarks["left out, since an AnalogValue names it but no file defines it"].append(name)
        return readings

    def _reading(self, name: str, values: list[Value]) -> _Reading:
        own = self._cim[name]
        kind, to_ground = _kind(own)
        unit, to_unit, to_usual = _unit(own, kind)
        place, inward = self._place(own, kind)
        best, kv = self._best(name, values), float(self._kv[place.bus])
        value = best.value * to_usual
        # Some exports call any voltage a phase voltage. No bus runs at 1.4 times its nominal voltage.
        factor = sqrt(3) if to_ground and not value > 0.8 * kv else 1.0
        limits = [abs(number(own.get(limit, ""))) * to_usual * factor for limit in ("maxValue", "minValue")]
        error_limit = _ERROR_LIMITS[kind] if isnan(best.error_limit) else best.error_limit
        std_dev = (
            error_limit * _full_scale(kind, value, limits, kv) / _SIGMAS * (1 if best.trusted else _SUSPECT)
        )
        if kind in ("p", "q"):
            into_terminal = is_true(own.get("positiveFlowIn", "true")) == inward
            factor = 1.0 if into_terminal == (place.on != "appliance") else -1.0
        reading = (abs(best.value) if kind == "im" else best.value) * factor * to_unit
        return _Reading(name, kind, unit, reading, std_dev / to_usual * to_unit, place, factor < 0)

    def _best(self, name: str, values: list[Value]) -> Value:
        """The best value. If none is usable, the row is kept with NaN, so that a later scan can fill it."""
        best = values[0] if values else Value(False, True, True, 0.0, nan, nan, stated=False)
        if not best.valid:
            cause = "its value is flagged as bad" if not isnan(best.value) else "its value is not a number"
            self.remarks[f"not used, since {cause if best.stated else 'it has no value'}"].append(name)
            return best._replace(value=nan, trusted=True)
        if not best.trusted:
            self.remarks[f"flagged as suspect, and used with {_SUSPECT:g} times the deviation"].append(name)
        if not best.telemetered:
            self.remarks["used, though the value is computed or entered by hand"].append(name)
        return best

    def _place(self, own: dict[str, str], kind: str) -> tuple[Place, bool]:
        """The Analog's place, and whether a flow into its resource is also a flow into that place."""
        resource = self._resource(own.get("PowerSystemResource", ""))
        terminal = (
            own.get("Terminal") or self._cim[resource].get("Terminal") or self._sole_terminal(resource, kind)
        )
        place = self._terminals.place(terminal) if terminal else self._terminals.at_node(resource)
        if place is None:
            raise _UnusableError("its terminal or resource is at no bus of the network")
        if kind in ("vm", "va"):
            return place if place.on == "branch" else Place("bus", place.bus, place.bus), True
        if place.on == "bus":
            raise _UnusableError("a power or current needs the terminal of a branch, switch or injection")
        return place, kind == "im" or self._is_inward(terminal, resource)

    def _resource(self, name: str) -> str:
        """A generating unit has no terminal of its own, but its machine or inverter has."""
        machines = self._machines.get(name, [])
        return machines[0] if len(machines) == 1 else self._cim[name].get("PowerElectronicsConnection", name)

    def _sole_terminal(self, resource: str, kind: str) -> str:
        """The terminal of a resource that has only one. For a current in a switch, either will do."""
        terminals = self._terminals.of.get(resource, [""])
        place = self._terminals.place(terminals[0])
        if len(terminals) > 1 and not (kind == "im" and place and place.on == "switch"):
            raise _UnusableError("it names no terminal, and its resource has several")
        return terminals[0]

    def _is_inward(self, terminal: str, resource: str) -> bool:
        """Whether a flow into the terminal enters the resource.

        A feeder's meter may be at a terminal of its breaker, on either side.
        """
        terminals, equipment = self._terminals, self._terminals.equipment(terminal)
        if resource == equipment or resource not in terminals.of:
            return True
        nodes = {terminals.node(name) for name in terminals.of[resource]}
        touching = [name for name in terminals.of[equipment] if terminals.node(name) in nodes]
        if len(touching) != 1:
            raise _UnusableError("its terminal is not next to its resource, which leaves the direction open")
        return touching[0] != terminal


def _kind(own: dict[str, str]) -> tuple[str, bool]:
    """The kind of measurement, and whether it is a voltage to ground."""
    stated = own.get("measurementType", "")
    name, symbol = re.sub("[^a-z]", "", stated.lower()), member(own.get("unitSymbol", "")).lower()
    kind = _KINDS.get(name) if name else _SYMBOLS.get(symbol)
    if kind is None:
        raise _UnusableError(f"the type {stated[:40]!r} is not supported")
    phases = member(own.get("phases", "ABC"))
    live = len(phases.replace("N", ""))
    if live == 0 or (live < 3 and kind in ("p", "q") and not name.startswith(("threephase", "total"))):
        raise _UnusableError("it covers only some of the conductors")
    if kind == "va" and phases not in ("A", "AN", "ABC", "ABCN"):
        raise _UnusableError("its angle is not that of phase A")
    return kind, kind == "vm" and not name.startswith("line") and (name == "phasevoltage" or live == 1)


def _unit(own: dict[str, str], kind: str) -> tuple[str, float, float]:
    """The row's unit, the factor to it, and the factor to CGMES's usual unit.

    The row keeps the Analog's own unit if fastse knows it.
    """
    usual, symbol = _USUAL[kind]
    stated, multiplier = (member(own.get(name, "")) for name in ("unitSymbol", "unitMultiplier"))
    if stated not in ("", "none") and _SYMBOLS.get(stated.lower()) != kind:
        raise _UnusableError(f"the unit {stated[:40]!r} does not fit its type")
    if (stated in ("", "none") and multiplier == "none") or not multiplier:
        multiplier = usual
    if multiplier not in _POWERS:
        raise _UnusableError(f"the multiplier {multiplier[:40]!r} is not supported")
    to_usual = 10.0 ** (_POWERS[multiplier] - _POWERS[usual])
    if stated == "rad":
        return "rad", to_usual, degrees(to_usual)
    unit = multiplier.replace("none", "") + symbol
    return (
        (unit, 1.0, to_usual)
        if unit in UNITS[kind]
        else (usual.replace("none", "") + symbol, to_usual, to_usual)
    )


def _full_scale(kind: str, value: float, limits: list[float], kv: float) -> float:
    """The meter's range in the usual unit. For an angle it is 1 rad, as in a total vector error."""
    if kind == "va":
        return degrees(1)
    if stated := [limit for limit in limits if limit > 0]:
        return max(stated)
    if kind == "vm":
        return kv
    least = _LEAST_AMPERES if kind == "im" else sqrt(3) * kv * _LEAST_AMPERES / 1000
    return abs(value) if abs(value) > least else least
