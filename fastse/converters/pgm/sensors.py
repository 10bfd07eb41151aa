"""Voltage, power and current sensors. Each gives two rows, named like "61:p" and "61:q"."""

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Floats, Indices, Texts
from fastse.base.ids import Ids, locate
from fastse.converters.appliances import Appliances
from fastse.converters.pgm.branches import THREE_WINDING, TWO_ENDED, Ends
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.readings import Readings
from fastse.converters.records import Records

_FAMILIES = [
    [f"{family}_{name}_sensor" for name in ("voltage", "power", "current")] for family in ("sym", "asym")
]
KINDS = (*_FAMILIES[0], *_FAMILIES[1])
_UNITS = {"vm": "V", "va": "rad", "p": "W", "q": "var", "im": "A", "ia": "rad", "ip": "A", "iq": "A"}
# measured_terminal_type -> the components that have such a terminal, and for branches its side
_BRANCH_TERMINALS = {0: (TWO_ENDED, 0), 1: (TWO_ENDED, 1)} | {6 + k: ((THREE_WINDING,), k) for k in range(3)}
_APPLIANCE_TERMINALS = {
    2: ("source",),
    3: ("shunt",),
    4: ("sym_load", "asym_load"),
    5: ("sym_gen", "asym_gen"),
}
_CONSUMING, _NODE = (3, 4), 9


def read_sensors(data: Dataset, ends: Ends, appliances: Appliances) -> Readings:
    readings = Readings()
    for family in _FAMILIES:
        voltage, power, current = (data[kind] for kind in family)
        _add_voltages(readings, voltage, data["node"])
        _add_powers(readings, power, *_terminals(data, power, ends, appliances))
        on, place = _terminals(data, current, ends, appliances)
        current.refuse(on != "branch", "a current sensor must be on a branch")
        _add_currents(readings, current, place)
    return readings


def on_appliances(data: Dataset) -> tuple[Ids, Texts]:
    """The ids of the rows that read single appliances, and each one's label."""
    tables = [data[kind] for kinds in _APPLIANCE_TERMINALS.values() for kind in kinds]
    sensors = [data[power] for _, power, _ in _FAMILIES]
    measured = np.concatenate([table.references("measured_object") for table in sensors])
    found = locate(np.concatenate([table.id for table in tables]), measured)
    ids = np.concatenate([table.id for table in sensors])[found >= 0].astype(str)
    labels = np.concatenate([table.labels for table in tables])[found[found >= 0]]
    return np.append(ids + ":p", ids + ":q"), np.tile(labels, 2)


def _add(
    readings: Readings, sensors: Records, kind: str, value: Floats, std_dev: Floats, **place: ArrayLike
) -> None:
    ids = sensors.id.astype(str)
    readings.add_from(
        sensors, ids + f":{kind}", value, std_dev, sensor=ids, kind=kind, unit=_UNITS[kind], **place
    )


def _add_voltages(readings: Readings, sensors: Records, nodes: Records) -> None:
    at, sigma = sensors.positions("measured_object", nodes), sensors.numbers("u_sigma", np.nan)
    _add(readings, sensors, "vm", sensors.numbers("u_measured", np.nan), sigma, on="bus", place=at)
    # The deviation is that of the phasor, along it and across it alike.
    angle, across = sensors.numbers("u_angle_measured", np.nan), sigma / nodes.numbers("u_rated")[at]
    rows = ~np.isnan(angle)
    _add(readings, sensors.select(rows), "va", angle[rows], across[rows], on="bus", place=at[rows])


def _add_powers(readings: Readings, sensors: Records, on: Texts, place: Indices) -> None:
    sign = np.where(np.isin(sensors.numbers("measured_terminal_type"), _CONSUMING), -1, 1)
    # power_sigma is that of the complex power, so P and Q have half its variance each.
    shared = sensors.numbers("power_sigma", np.nan) / np.sqrt(2)
    for kind in "pq":
        value, sigma = sensors.numbers(f"{kind}_measured", np.nan), sensors.numbers(f"{kind}_sigma", shared)
        _add(readings, sensors, kind, sign * value, sigma, on=on, place=place, opposite=sign < 0)


def _add_currents(readings: Readings, sensors: Records, ends: Indices) -> None:
    size, size_sigma, angle, angle_sigma = (
        sensors.numbers(f"i_{name}", np.nan)
        for name in ("measured", "sigma", "angle_measured", "angle_sigma")
    )

    def component(along: Floats, across: Floats) -> tuple[Floats, Floats]:
        """The deviation is to second order, so that it vanishes at no angle and no size."""
        variance = along**2 * (size_sigma**2 + size**2 * angle_sigma**4 / 2)
        variance += across**2 * angle_sigma**2 * (size**2 + size_sigma**2)
        return size * along, np.sqrt(variance)

    # A local angle is that by which the current lags the voltage. Without it, only the magnitude is used.
    local = ~sensors.flags("angle_measurement_type")
    resolved = local & np.isfinite(angle + angle_sigma + size_sigma)
    for kind, rows, (value, sigma) in (
        ("im", ~resolved, (size, size_sigma)),
        ("ia", ~local, (angle, angle_sigma)),
        ("ip", resolved, component(np.cos(angle), np.sin(angle))),
        ("iq", resolved, component(np.sin(angle), np.cos(angle))),
    ):
        _add(readings, sensors.select(rows), kind, value[rows], sigma[rows], on="branch", place=ends[rows])


def _terminals(data: Dataset, sensors: Records, ends: Ends, appliances: Appliances) -> tuple[Texts, Indices]:
    terminal, measured = sensors.numbers("measured_terminal_type"), sensors.references("measured_object")
    on, place = np.full(len(sensors), "appliance"), np.full(len(sensors), -1)

    def match(code: int, kind: str, element_type: str, places: Indices) -> None:
        found = locate(data[kind].id, measured)
        rows = (terminal == code) & (found >= 0)
        on[rows], place[rows] = element_type, places[found[rows]]

    match(_NODE, "node", "bus", np.arange(len(data["node"])))
    for code, (kinds, side) in _BRANCH_TERMINALS.items():
        for kind in kinds:
            match(code, kind, "branch", ends[kind][side])
    for code, components in _APPLIANCE_TERMINALS.items():
        for kind in components:
            match(code, kind, "appliance", appliances.rows(data[kind].labels))
    sensors.refuse(
        place < 0,
        lambda row: (
            f"there is no component {measured[row]} with a terminal of type {terminal[row]:g} to measure"
        ),
    )
    return on, place
