"""Loads, generators and shunts, which a `Network` knows only by their sum at each bus."""

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.arrays import flags
from fastse.base.columns import Floats, Indices, Texts
from fastse.base.ids import locate
from fastse.base.table import Origin
from fastse.converters.assembly import GrowingTable, Label
from fastse.engine.topology import Topology
from fastse.model.network import Generators, Network

LOAD, GENERATOR, SHUNT = range(3)


class Appliances(GrowingTable):
    """Several rows may share a `label`, as the parts of one element.

    `power` is in MVA: drawn by a load, drawn at 1 pu by a shunt, and supplied by a generator. A generator
    holds `vm` if it has one and is a reference if it has `va`; only one that `energises` keeps an island
    alive. `at_bus_meter` says whether a meter of the bus's injection sees the row.
    """

    def __init__(self) -> None:
        super().__init__(
            label="",
            role=LOAD,
            bus=0,
            power=0j,
            on=True,
            vm=np.nan,
            va=np.nan,
            energises=False,
            at_bus_meter=True,
        )

    def add_loads(self, labels: Texts, bus: Indices, power: ArrayLike, on: ArrayLike) -> Indices:
        return self.add(label=labels, role=LOAD, bus=bus, power=power, on=on)

    def add_shunts(self, labels: Texts, bus: Indices, power: ArrayLike, on: ArrayLike) -> Indices:
        return self.add(label=labels, role=SHUNT, bus=bus, power=power, on=on, at_bus_meter=False)

    def add_generators(
        self, labels: Texts, bus: Indices, power: ArrayLike, on: ArrayLike, **control: ArrayLike
    ) -> Indices:
        return self.add(label=labels, role=GENERATOR, bus=bus, power=power, on=on, **control)

    def rows(self, labels: Texts) -> Indices:
        """The first row under each label, or -1."""
        return locate(self.label, labels)

    def label_of(self, rows: Indices, *, numbered: bool) -> Label:
        """The kind and id of these rows.

        If the source numbers each kind separately, labels are like "load:0".
        """
        labels = self.label[rows]
        if not (numbered and labels.size):
            return {"kind": np.array(["load", "generator", "shunt"])[self.role[rows]], "own_id": labels}
        kind, _, own_id = np.char.partition(labels, ":").T
        return {"kind": kind, "own_id": own_id}

    def installed_in(self, bare_network: Network) -> Network:
        buses, size = bare_network.buses, len(bare_network.buses)
        is_generator = self.role == GENERATOR
        sources = Generators(buses.id[self.bus[self.on & self.energises]])
        supplied = Topology(bare_network.replace(generators=sources)).live[self.bus]
        # A generator that cannot run alone must not make its island look alive.
        stranded = self.on & is_generator & ~supplied
        loads = (self.on & (self.role == LOAD)) | stranded

        def total(rows: ArrayLike, values: Floats) -> Floats:
            return np.bincount(self.bus, np.where(rows, values, 0.0), size).astype(float)

        drawn = np.where(is_generator, -self.power, self.power)
        shunts = self.on & (self.role == SHUNT)
        references = np.flatnonzero(self.on & ~np.isnan(self.va))[::-1]
        va_deg = buses.va_deg.copy()
        va_deg[self.bus[references]] = self.va[references]
        return bare_network.replace(
            buses=buses.replace(
                load_mw=total(loads, drawn.real),
                load_mvar=total(loads, drawn.imag),
                has_load=flags(size, self.bus[loads]),
                shunt_mw=total(shunts, drawn.real),
                shunt_mvar=total(shunts, -drawn.imag),
                reference=flags(size, self.bus[references]),
                va_deg=va_deg,
            ),
            generators=Generators(
                buses.id[self.bus[is_generator]],
                p_mw=self.power[is_generator].real,
                q_mvar=self.power[is_generator].imag,
                vm_pu=self.vm[is_generator],
                in_service=(self.on & ~stranded)[is_generator],
                origin=Origin(f"{bare_network.name} generators"),
            ),
        )
