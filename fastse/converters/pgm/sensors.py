"""Voltage, power and current sensors. Each gives two rows, named like "61:p" and "61:q"."""

import numpy as np
from numpy.typing import ArrayLike

from fastse.columns import Floats, Indices, Texts, locate
from fastse.converters.appliances import Appliances
from fastse.converters.pgm.branches import THREE_WINDING, TWO_ENDED, Ends
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.readings import Readings
from fastse.converters.records import Records

KINDS = ("sym_voltage_sensor", "sym_power_sensor", "sym_current_sensor")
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

    def add(
        sensors: Records, kind: str, unit: str, value: Floats, std_dev: Floats, **place: ArrayLike
    ) -> None:
        readings.add_from(
            sensors, sensors.id.astype(str) + f":{kind}", value, std_dev, kind=kind, unit=unit, **place
        )

    sensors = data["sym_voltage_sensor"]
    nodes, sigma = sensors.positions("measured_object", data["node"]), sensors.numbers("u_sigma", np.nan)
    add(sensors, "vm", "V", sensors.numbers("u_measured", np.nan), sigma, on="bus", place=nodes)
    # The deviation is that of the phasor, along it and across it alike.
    angle, across = (
        sensors.numbers("u_angle_measured", np.nan),
        sigma / data["node"].numbers("u_rated")[nodes],
    )
    phasor = ~np.isnan(angle)
    add(sensors.select(phasor), "va", "rad", angle[phasor], across[phasor], on="bus", place=nodes[phasor])

    sensors = data["sym_power_sensor"]
    on, place = _terminals(data, sensors, ends, appliances)
    sign = np.where(np.isin(sensors.numbers("measured_terminal_type"), _CONSUMING), -1, 1)
    # power_sigma is that of the complex power, so P and Q have half its variance each.
    shared = sensors.numbers("power_sigma", np.nan) / np.sqrt(2)
    for kind, unit in (("p", "W"), ("q", "var")):
        value, sigma = (
            sign * sensors.numbers(f"{kind}_measured", np.nan),
            sensors.numbers(f"{kind}_sigma", shared),
        )
        add(sensors, kind, unit, value, sigma, on=on, place=place)

    sensors = data["sym_current_sensor"]
    on, place = _terminals(data, sensors, ends, appliances)
    sensors.refuse(on != "branch", "a current sensor must be on a branch")
    add(
        sensors,
        "im",
        "A",
        sensors.numbers("i_measured", np.nan),
        sensors.numbers("i_sigma", np.nan),
        on=on,
        place=place,
    )
    is_global = sensors.flags("angle_measurement_type")
    sensors.warn(~is_global, "a local angle is not supported, so only the magnitude is used")
    angle, sigma = (sensors.numbers(f"i_angle_{name}", np.nan)[is_global] for name in ("measured", "sigma"))
    add(sensors.select(is_global), "ia", "rad", angle, sigma, on="branch", place=place[is_global])
    return readings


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
