"""Finding the element of the network that each measurement names."""

from collections import defaultdict
from functools import partial

import numpy as np

from fastse.base.columns import Coded, Flags, Indices
from fastse.base.ids import Ids, describe_ids, is_empty, listing, locate
from fastse.base.row_faults import all_faults
from fastse.base.table import table_of_checked
from fastse.model.measurements import NEEDS_SIDE, Measurements, bus_pairs, rows_with
from fastse.model.network import Branches, Buses, Network, Switches


def bind(network: Network, scan: Measurements) -> tuple[Measurements, Indices]:
    """The scan or series with every element named by its id, and each one's position in its table.

    An analysis that changes the ends of branches must bind first, as a name like "4-7" would no longer match.
    """
    position = np.full(len(scan), -1)
    element, side, given = scan.element, scan.side, ~is_empty(scan.element)
    at_to, sided = rows_with(scan, "side", "to"), ~rows_with(scan, "kind", "tap")
    kinds: list[tuple[str, Buses | Branches | Switches, Indices]] = [
        ("bus", network.buses, np.arange(len(network.buses))[:, None].repeat(2, 1)),
        ("branch", network.branches, network.branch_ends),
        ("switch", network.switches, network.switch_ends),
    ]
    with all_faults():
        for element_type, table, ends in kinds:
            rows = rows_with(scan, "element_type", element_type) & given
            if not rows.any():
                continue
            if scan.element.dtype.kind == table.id.dtype.kind == "i":
                position[rows] = found = locate(table.id, scan.element[rows])
                if found.min() >= 0:
                    continue
            names, sideless = Coded.of(scan.element[rows]), rows_with(scan, "side", "") & sided
            found = locate(table.id, names.labels)
            if element_type != "bus" and sideless[rows].any():  # an id like "4-7" still needs a side
                like_pairs = np.array([bool(bus_pairs(str(name))) for name in names.labels]) & (found >= 0)
                scan.refuse(sideless & _spread(like_pairs, names, rows), NEEDS_SIDE)
            if (found < 0).any():
                reverse, causes = _between_buses(network, element_type, table.id, ends, names.labels, found)
                at_to ^= _spread(reverse, names, rows)
                scan.refuse(_spread(found < 0, names, rows), partial(_cause, causes, scan))
                if element_type != "bus":
                    side = np.where(rows & sided, np.where(at_to, "to", "from"), side)
            position[rows] = found[names.codes]
            if (found >= 0).all() and not _same(table.id[found], names.labels):
                ids = table.id.astype(str)[np.where(rows, position, 0)]
                element = np.where(rows, ids, element.astype(str))

        if not network.buses.base_kv.all():
            bus = np.full(len(scan), -1)
            for element_type, _, ends in kinds:
                rows = rows_with(scan, "element_type", element_type) & (position >= 0)
                bus[rows] = ends[position[rows], at_to[rows].astype(int)]
            baseless = (bus >= 0) & (network.buses.base_kv[bus] == 0) & np.isfinite(scan.value + scan.std_dev)
            refuse_without_base(
                scan, baseless & rows_with(scan, "unit", "V", "kV", "A", "kA"), network.buses, bus
            )
    if element is scan.element:
        return scan, position
    columns = scan.columns() | {"element": element, "side": side}
    return table_of_checked(Measurements, scan.origin, columns), position


def refuse_without_base(scan: Measurements, rows: Flags, buses: Buses, bus: Indices) -> None:
    scan.refuse(
        rows,
        lambda row: (
            f"a reading in {scan.unit[row]} needs the base voltage of bus {buses.id[bus[row]]}, "
            "which the network lacks; add it, or use the unit pu"
        ),
    )


def _spread(of_name: Flags, names: Coded, rows: Flags) -> Flags:
    """Expand a flag for each distinct name in these rows to a flag for every row."""
    marked = rows.copy()
    marked[rows] = of_name[names.codes]
    return marked


def _same(ids: Ids, names: Ids) -> bool:
    return ids.dtype.kind == names.dtype.kind == "i" or np.array_equal(ids.astype(str), names.astype(str))


def _cause(causes: dict[str, str], scan: Measurements, row: int) -> str:
    return causes[str(scan.element[row])]


def _between_buses(
    network: Network, element_type: str, ids: Ids, ends: Indices, names: Ids, found: Indices
) -> tuple[Flags, dict[str, str]]:
    """Fills in `found` where a name is no id, but one element joins its two buses.

    Gives which names reverse their element, and why any is still not found.
    """
    joining = defaultdict(list)
    for k, (start, end) in enumerate(ends.tolist() if element_type != "bus" else ()):
        joining[start, end].append((k, False))
        joining[end, start].append((k, True))
    missing = {int(k): str(names[k]) for k in np.flatnonzero(found < 0)}
    ways = [(k, pair) for k, name in missing.items() for pair in bus_pairs(name) if element_type != "bus"]
    buses = locate(network.buses.id, [bus for _, pair in ways for bus in pair]).reshape(-1, 2).tolist()
    known = describe_ids(ids)
    causes = {name: f"{element_type} {name} is not in the network ({known})" for name in missing.values()}
    matches: dict[int, list[tuple[int, bool]]] = defaultdict(list)
    reverse = np.zeros(names.size, bool)
    for (k, pair), (start, end) in zip(ways, buses, strict=True):
        matches[k] += joining.get((start, end), [])
        if min(start, end) >= 0:
            causes[missing[k]] = f"no {element_type} joins buses {pair[0]} and {pair[1]}"
    for k, options in matches.items():
        if len(options) == 1:
            found[k], reverse[k] = options[0]
        elif options:
            parallel = listing(ids[[position for position, _ in options]])
            doubt = f"could be any of {parallel}, which are parallel; name it by its id"
            causes[missing[k]] = f"{element_type} {missing[k]} {doubt}"
    return reverse, causes
