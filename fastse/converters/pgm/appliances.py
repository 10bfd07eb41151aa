"""Sources, shunts, loads and generators."""

import numpy as np

from fastse.base.columns import Floats
from fastse.base.ids import locate
from fastse.converters.appliances import Appliances
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.records import Records

KINDS = ("source", "shunt", "sym_load", "asym_load", "sym_gen", "asym_gen")
CONSUMING = ("shunt", "sym_load", "asym_load")


def read_appliances(data: Dataset) -> Appliances:
    appliances = Appliances()
    for kind in KINDS:
        table = data[kind]
        labels, nodes, on = table.labels, table.positions("node", data["node"]), table.flags("status")
        specified = table.complexes("p_specified", "q_specified", 0.0) / 1e6
        if kind == "source":
            vm, va = table.numbers("u_ref", 1.0), np.degrees(table.numbers("u_ref_angle", 0.0))
            appliances.add_generators(labels, nodes, 0j, on, vm=vm, va=va, energises=True)
        elif kind == "shunt":
            volts = data["node"].numbers("u_rated")[nodes]
            appliances.add_shunts(labels, nodes, table.complexes("g1", "b1").conj() * volts**2 / 1e6, on)
        elif kind in CONSUMING:
            appliances.add_loads(labels, nodes, specified, on)
        else:
            appliances.add_generators(labels, nodes, specified, on, vm=_held_voltages(data, table))
    return appliances


def _held_voltages(data: Dataset, generators: Records) -> Floats:
    """The voltage that each appliance holds, or NaN if it has no regulator that is on."""
    regulators = data["voltage_regulator"]
    regulators = regulators.select(regulators.flags("status"))
    regulator = locate(regulators.references("regulated_object"), generators.id)
    return np.append(regulators.numbers("u_ref", np.nan), np.nan)[regulator]
