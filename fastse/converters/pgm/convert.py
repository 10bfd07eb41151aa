"""From a power-grid-model input dataset to a network and its measurements."""

from typing import Any

import numpy as np

from fastse import options
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly
from fastse.converters.pgm import sensors
from fastse.converters.pgm.branches import THREE_WINDING, TWO_ENDED, add_branches, winding_ids
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.readings import finish
from fastse.engine.grid import Values
from fastse.measurements import Measurements
from fastse.network import Network

_APPLIANCES = ("source", "shunt", "sym_load", "asym_load", "sym_gen", "asym_gen")
_CONVERTED = ("node", "link", THREE_WINDING, *TWO_ENDED, *_APPLIANCES, *sensors.KINDS)
# An estimate takes no notice of these in power-grid-model either.
_FOR_OTHER_CALCULATIONS = ("fault", "transformer_tap_regulator", "voltage_regulator")


def from_power_grid_model(data: Any, *, frequency_hz: float = 50.0) -> tuple[Network, Measurements]:
    """The network and the sensors of a power-grid-model input dataset, which is left as it is.

    Components keep their ids, and links become switches. A sensor gives two rows, named like "61:p" and
    "61:q"; those of loads and shunts change sign, to be positive for generation. `power_grid_model_results`
    maps an estimate back.

    Args:
        data: the dictionary of arrays, row-based or columnar, or the parsed JSON of the dataset.
    """
    return convert(Dataset.of_arrays(data), options.positive("frequency_hz", frequency_hz))


@np.errstate(all="ignore")  # what is not finite is refused, with its element
def convert(data: Dataset, frequency_hz: float = 50.0) -> tuple[Network, Measurements]:
    for kind, table in data.components.items():
        unsupported = np.full(len(table), kind not in _CONVERTED + _FOR_OTHER_CALCULATIONS)
        if kind.endswith("_sensor"):
            table.warn(unsupported, "left out, since only symmetric sensors are supported")
        else:
            table.refuse(unsupported, "this kind of component is not supported")
    nodes = data["node"]
    assembly = Assembly(data.name, 1.0, int(winding_ids(data).max(initial=data.highest_id)))
    assembly.buses.add(id=nodes.id, kv=nodes.positive("u_rated") / 1e3)
    ends, appliances = add_branches(data, assembly, frequency_hz), _appliances(data)
    return finish(assembly, appliances, sensors.read_sensors(data, ends, appliances), bare_is_zero=True)


def _appliances(data: Dataset) -> Appliances:
    appliances = Appliances()
    for kind in _APPLIANCES:
        table = data[kind]
        labels, nodes, on = table.labels, table.positions("node", data["node"]), table.flags("status")
        if kind == "source":
            vm, va = table.numbers("u_ref", 1.0), np.degrees(table.numbers("u_ref_angle", 0.0))
            appliances.add_generators(labels, nodes, 0j, on, vm=vm, va=va, energises=True)
        elif kind == "shunt":
            appliances.add_shunts(labels, nodes, shunt_power(data), on)
        else:
            add = appliances.add_loads if kind.endswith("load") else appliances.add_generators
            add(labels, nodes, table.complexes("p_specified", "q_specified", 0.0) / 1e6, on)
    return appliances


def shunt_power(data: Dataset) -> Values:
    """MVA drawn at the node's rated voltage."""
    volts = data["node"].numbers("u_rated")[data["shunt"].positions("node", data["node"])]
    return data["shunt"].complexes("g1", "b1").conj() * volts**2 / 1e6
