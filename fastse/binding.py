"""Finding the element of the network that each measurement names."""

from collections import defaultdict

import numpy as np

from fastse.columns import Coded, Flags, Indices, describe_ids, is_empty, listing, locate
from fastse.faults import all_faults
from fastse.measurements import NEEDS_SIDE, Measurements, bus_pairs
from fastse.network import Branches, Buses, Network, Switches


def bind(network: Network, scan: Measurements) -> tuple[Measurements, Indices]:
    """The scan or series with every element named by its id, and each one's position in its table.

    An analysis that changes the ends of branches must bind first, as a name like "4-7" would not last.
    """
    position, bus = np.full(len(scan), -1), np.full(len(scan), -1)
    element, side = scan.element, scan.side
    with all_faults():
        rows = (scan.element_type == "bus") & ~is_empty(element)
        position[rows] = bus[rows] = locate(network.buses.id, element[rows])
        scan.refuse(rows & (position < 0), lambda row: _unknown("bus", scan.element[row], network.buses))

        for element_type, table, ends in (
            ("branch", network.branches, network._branch_ends),
            ("switch", network.switches, network._switch_ends),
        ):
            rows = (scan.element_type == element_type) & ~is_empty(scan.element)
            position[rows] = locate(table.id, scan.element[rows])
            at_to, paired = scan.side == "to", rows & (position < 0)
            if (sideless := rows & ~paired & (scan.side == "")).any():  # an id that looked like two buses
                sideless[sideless] = [bool(bus_pairs(str(name))) for name in scan.element[sideless]]
                scan.refuse(sideless, NEEDS_SIDE)
            if paired.any():
                position[paired], reverse = _between_buses(scan, paired, element_type, table, network.buses)
                at_to[paired] ^= reverse
                names = np.append(table.id.astype(str), "")[position.clip(max=len(table))]
                element = np.where(paired, names, element.astype(str))
                side = np.where(paired, np.where(at_to, "to", "from"), side)
            rows &= position >= 0
            bus[rows] = ends[position[rows], at_to[rows].astype(int)]

        if (baseless := (bus >= 0) & (network.buses.base_kv[bus] == 0)).any():
            baseless &= np.isin(scan.unit, ("V", "kV", "A", "kA")) & np.isfinite(scan.value + scan.std_dev)
            refuse_without_base(scan, baseless, network.buses, bus)
    if element is scan.element or (position < 0).any():
        return scan, position
    return Measurements._of_checked(
        scan.origin, scan.columns() | {"element": element, "side": side}
    ), position


def refuse_without_base(scan: Measurements, rows: Flags, buses: Buses, bus: Indices) -> None:
    scan.refuse(
        rows,
        lambda row: (
            f"a reading in {scan.unit[row]} needs the base voltage of bus {buses.id[bus[row]]}, "
            "which the network lacks; add it, or use the unit pu"
        ),
    )


def _unknown(element_type: str, name: object, table: Buses | Branches | Switches) -> str:
    return f"{element_type} {name} is not in the network ({describe_ids(table.id)})"


def _between_buses(
    scan: Measurements, rows: Flags, element_type: str, table: Branches | Switches, buses: Buses
) -> tuple[Indices, Flags]:
    """For rows that name no id: the one element between their buses or -1, and whether they reverse it."""
    joining = defaultdict(list)
    for k, ends in enumerate(zip(table.from_bus.astype(str), table.to_bus.astype(str), strict=True)):
        joining[ends].append((k, False))
        joining[ends[::-1]].append((k, True))
    names = Coded.of(scan.element[rows].astype(str))
    matches = {
        name: [match for pair in bus_pairs(name) for match in joining.get(pair, ())]
        for name in names.labels.tolist()
    }
    position, reverse = np.array([m[0] if len(m) == 1 else (-1, 0) for m in matches.values()])[names.codes].T

    def cause(row: int) -> str:
        name = str(scan.element[row])
        if matches[name]:
            parallel = listing(table.id[[k for k, _ in matches[name]]])
            return f"{element_type} {name} could be any of {parallel}, which are parallel; name it by its id"
        for pair in bus_pairs(name):
            if (locate(buses.id, pair) >= 0).all():
                return f"no {element_type} joins buses {pair[0]} and {pair[1]}"
        return _unknown(element_type, name, table)

    faulty = rows.copy()
    faulty[rows] = position < 0
    scan.refuse(faulty, cause)
    return position, reverse == 1
