"""From a power-grid-model input dataset to a network and its measurements."""

from typing import Any

import numpy as np

from fastse.converters.assembly import Assembly
from fastse.converters.pgm import appliances, sensors
from fastse.converters.pgm.branches import THREE_WINDING, TWO_ENDED, add_branches, winding_ids
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.readings import finish
from fastse.engine import options
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_CONVERTED = (
    "node",
    "link",
    THREE_WINDING,
    *TWO_ENDED,
    *appliances.KINDS,
    *sensors.KINDS,
    "voltage_regulator",
)
# An estimate takes no notice of these in power-grid-model either.
_FOR_OTHER_CALCULATIONS = ("fault", "transformer_tap_regulator")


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
            table.warn(unsupported, "left out, since this kind of sensor is not supported")
        else:
            table.refuse(unsupported, "this kind of component is not supported")
    nodes = data["node"]
    assembly = Assembly(data.name, 1.0, int(winding_ids(data).max(initial=data.highest_id)))
    assembly.buses.add(id=nodes.id, kv=nodes.positive("u_rated") / 1e3)
    ends, connected = add_branches(data, assembly, frequency_hz), appliances.read_appliances(data)
    return finish(assembly, connected, sensors.read_sensors(data, ends, connected), bare_is_zero=True)
