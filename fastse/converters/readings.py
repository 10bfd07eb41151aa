"""Another tool's meters, and the places that they need in the network.

A bus has one injection, yet other tools meter single loads and shunts. Such an appliance moves to a section
of its own, and its meter reads the switch in between. So every reading stays one row, with its own residual.
"""

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Indices
from fastse.converters.appliances import LOAD, SHUNT, Appliances
from fastse.converters.assembly import Assembly, LabelledTable
from fastse.converters.records import Records
from fastse.model.measurements import Measurements
from fastse.model.network import Network


class Readings(LabelledTable):
    """`place` is the position of a bus, a branch end, an appliance or a switch, as `on` says.

    At a bus or an appliance, power and current are positive for generation. `opposite` marks those that the
    source gave the other way round. `sensor` is the source's id, where one sensor gives several rows.
    """

    def __init__(self) -> None:
        super().__init__(
            "opposite",
            id="",
            kind="",
            on="appliance",
            place=0,
            value=np.nan,
            std_dev=np.inf,
            unit="",
            sensor="",
        )

    def add_from(
        self, records: Records, ids: ArrayLike, value: ArrayLike, std_dev: ArrayLike, **columns: ArrayLike
    ) -> None:
        """One reading for each of the `records`."""
        records.refuse(np.isinf(value), "the value is infinite")
        records.refuse(
            ~np.isnan(value) & ~np.greater_equal(std_dev, 0), "the deviation is missing or negative"
        )
        self.add(id=ids, value=value, std_dev=std_dev, **columns)

    @property
    def is_injection(self) -> Flags:
        return (self.on == "bus") & ~np.isin(self.kind, ("vm", "va"))

    def move(self, rows: Flags, on: ArrayLike, places: Indices) -> None:
        self.on[rows], self.place[rows] = on, places


def finish(
    assembly: Assembly, appliances: Appliances, readings: Readings, *, bare_is_zero: bool = False
) -> tuple[Network, Measurements]:
    """Build the network and its measurements.

    With `bare_is_zero`, a bus without appliances injects nothing even if it has a meter.
    """
    assembly.split_self_loops()
    # Name the metered places now, before any meter moves to an inner bus or switch.
    at_appliance, metered = readings.on == "appliance", np.full(readings.size, "", object)
    label = appliances.label_of(readings.place[at_appliance], numbered=assembly.is_numbered)
    metered[at_appliance] = label["kind"] + " " + label["own_id"]
    at_bus = readings.is_injection
    metered[at_bus] = "bus " + assembly.buses.id[readings.place[at_bus]]
    _place(assembly, appliances, readings, bare_is_zero)
    element = np.empty(readings.size, object)
    for on, ids, per_element in (
        ("bus", assembly.buses.id, 1),
        ("branch", assembly.branches.id, 2),
        ("switch", assembly.switches.id, 1),
    ):
        element[readings.on == on] = ids[readings.place[readings.on == on] // per_element]
    at_to_end = (readings.on == "branch") & (readings.place % 2 == 1)
    of_sensor = readings.sensor != ""
    return appliances.installed_in(assembly.bare_network()), Measurements(
        readings.kind,
        readings.on,
        element.astype(str),
        side=np.select([readings.on == "bus", at_to_end], ["", "to"], "from"),
        value=readings.value,
        std_dev=readings.std_dev,
        unit=readings.unit,
        id=readings.id,
        origin=readings.origin(
            f"{assembly.name} measurements",
            kind=np.where(of_sensor, "sensor", "meter"),
            own_id=np.where(of_sensor, readings.sensor, readings.id),
            place=metered.astype(str),
        ),
    )


def _place(assembly: Assembly, appliances: Appliances, readings: Readings, bare_is_zero: bool) -> None:
    size, bus, on, seen = assembly.buses.size, appliances.bus, appliances.on, appliances.at_bus_meter
    names, first, element = np.unique(appliances.label, return_index=True, return_inverse=True)
    at_bus, at_element = readings.is_injection, readings.on == "appliance"
    read, has_meter = element[readings.place[at_element]], flags(size, readings.place[at_bus])
    injects = on & (appliances.role != SHUNT)
    sharers = np.bincount(bus[injects], minlength=size)

    # A bus's meter measures the bus injection only if it covers exactly the appliances that inject there.
    gathers = has_meter & (flags(size, bus[on & (injects != seen)]) | (bare_is_zero & (sharers == 0)))
    # So does an element's meter, if nothing else injects at its bus. Other elements get their own section.
    parts, injecting = np.bincount(element), np.bincount(element, injects)
    alone = (injecting == parts) & (injecting == sharers[bus[first]]) & ~gathers[bus[first]]
    apart = flags(names.size, read) & ~alone
    gathers |= has_meter & flags(size, bus[on & seen & apart[element]])

    # At the other buses, the appliances that the meter covers move to one section behind a switch.
    hub, hub_switch = np.arange(size), np.full(size, -1)
    hub[gathers], hub_switch[gathers] = assembly.add_sections(
        assembly.buses.id[gathers] + ":meter",
        hub[gathers],
        {"kind": "bus", "own_id": assembly.buses.id[gathers], "part": "injection"},
    )
    at_hub = at_bus & gathers[np.where(at_bus, readings.place, 0)]
    readings.move(at_hub, "switch", hub_switch[readings.place[at_hub]])

    behind = flags(names.size, element[seen])
    home, switch = np.where(behind, hub[bus[first]], bus[first]), np.full(names.size, -1)
    home[apart], switch[apart] = assembly.add_sections(
        names[apart],
        home[apart],
        appliances.label_of(first[apart], numbered=assembly.is_numbered),
        on[first][apart],
    )
    appliances.bus = np.where(apart[element], home[element], np.where(seen, hub[bus], bus))
    # A section that is out of service has no flow to read, and its meter goes unused.
    by_switch = (apart & on[first])[read]
    readings.move(
        at_element, np.where(by_switch, "switch", "bus"), np.where(by_switch, switch[read], home[read])
    )

    # A ward's own meter covers all of it, but the bus's meter covers only its load. So the rest is cancelled
    # behind the bus's meter, and added again at the bus.
    unseen = np.flatnonzero(on & ~seen & (apart & behind)[element] & gathers[bus])
    for place, sign in ((hub[bus[unseen]], -1), (bus[unseen], 1)):
        appliances.add(bus=place, role=appliances.role[unseen], power=sign * appliances.power[unseen])
    if not bare_is_zero:  # as at any bus, a meter shows that something may inject
        appliances.add(bus=hub[gathers & (sharers == 0)], role=LOAD)
