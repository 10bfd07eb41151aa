"""Elements and meters by the names that their user gave them. All messages name them through here.

A converted network has *inner* buses and switches, which the converter added. Those are described through the
user's *own* element, or left out.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fastse.base.arrays import as_int32
from fastse.base.columns import Flags, Indices, Texts
from fastse.base.ids import Id, Ids, listing, locate
from fastse.base.labels import STAR_POINT
from fastse.base.text import counting, plural
from fastse.model.elements import is_transformer
from fastse.model.measurements import Measurements
from fastse.model.network import Branches, Buses, Network, Switches
from fastse_kernels import graphs


def meter_name(scan: Measurements, row: int) -> str:
    """Such as "meter f7" or "sensor 61"."""
    return scan.origin.label(row) or f"meter {scan.id[row]}"


def opposite(scan: Measurements) -> Flags:
    """The readings whose sign or direction the converter reversed."""
    return scan.origin.labels.opposite if scan.origin.labels else np.zeros(len(scan), bool)


def own_sign(scan: Measurements, row: int) -> float:
    """The factor, 1 or -1, that converts an error of this reading to the user's sign convention."""
    return -1.0 if opposite(scan)[row] and scan.kind[row] in ("p", "q") else 1.0


def as_given(scan: Measurements, row: int, value: float) -> float:
    """A reading or its estimate, in the user's convention of sign and direction."""
    if opposite(scan)[row] and scan.kind[row] == "ia":
        turn = 360.0 if scan.unit[row] == "deg" else 2 * np.pi
        return value % turn - turn / 2
    return own_sign(scan, row) * value


class ElementNames:
    """Elements are given by type and position."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._tables: dict[str, Buses | Branches | Switches] = {
            "bus": network.buses,
            "branch": network.branches,
            "switch": network.switches,
        }

    def own(self, element_type: str) -> Flags:
        """The elements that are not inner ones."""
        table = self._tables[element_type]
        return ~table.origin.labels.inner if table.origin.labels else np.ones(len(table), bool)

    def find(self, element_type: str, ids: Ids | list[Id] | tuple[Id, ...]) -> Indices:
        return locate(self._tables[element_type].id, np.array(ids))

    def one(self, element_type: str, k: int | np.integer) -> str:
        """Such as "bus 4", "line 7" or "the star point of trafo3w 0"."""
        table = self._tables[element_type]
        return table.origin.label(int(k)) or f"{element_type} {table.id[k]}"

    def in_full(self, element_type: str, k: int) -> str:
        """The same, but a branch without a name is like "line 14-15", with its id if it has a twin."""
        network, branches = self._network, self._network.branches
        if element_type != "branch" or branches.origin.label(k):
            return self.one(element_type, k)
        ends = np.sort(network.branch_ends, axis=1)
        twin = f" (branch {branches.id[k]})" if (ends == ends[k]).all(1).sum() > 1 else ""
        sort = "transformer" if is_transformer(network)[k] else "line"
        return f"{sort} {branches.from_bus[k]}-{branches.to_bus[k]}{twin}"

    def short(self, element_type: str, k: int | np.integer) -> str:
        """For a table or a map, where the type goes without saying."""
        table = self._tables[element_type]
        return table.origin.label(int(k)).removeprefix("the ") or str(table.id[k])

    def shown(self, element_type: str, chosen: Flags | Indices) -> Indices:
        """The user's own among these elements, or if there is none the inner ones."""
        rows = np.arange(len(self._tables[element_type]))[chosen]
        own = self.own(element_type)[rows]
        return rows[own] if own.any() else rows

    def listed(self, element_type: str, chosen: Flags | Indices, most: int = 8) -> str:
        """Such as "4, 7"."""
        rows = self.shown(element_type, chosen)
        names = [self.short(element_type, k) for k in rows[:most]]
        return listing([*names, *rows[most:]], most)

    def several(
        self, element_type: str, chosen: Flags | Indices, most: int = 8, *, inner: bool = False
    ) -> str:
        """Such as "buses 4, 7" or "line 7, trafo 0". With `inner`, none is left out."""
        table = self._tables[element_type]
        rows, origin = (
            np.arange(len(table))[chosen] if inner else self.shown(element_type, chosen),
            table.origin,
        )
        if any(origin.label(k) for k in rows[:most]):
            return listing([*(self.one(element_type, k) for k in rows[:most]), *rows[most:]], most)
        return f"{plural(element_type, rows.size)} {listing(table.id[rows], most)}"

    def sizes(self) -> list[str]:
        """Such as "14 buses", "20 branches"."""
        counts = {element_type: int(self.own(element_type).sum()) for element_type in self._tables}
        return [counting(count, name) for name, count in counts.items() if count or name != "switch"]

    @cached_property
    def host(self) -> Indices:
        """Each bus's nearest own bus: across switches if it can be, and otherwise across branches."""
        network, host = self._network, np.arange(len(self._network.buses))
        reached = self.own("bus")
        for ends in (network.switch_ends, np.concatenate([network.switch_ends, network.branch_ends])):
            if not reached.all():
                root = graphs.search(
                    as_int32(ends).ravel(), as_int32(np.flatnonzero(reached)), host.size, True
                )[0]
                reached = root >= 0
                host = np.where(reached, host[root], host)
        return host

    def ends(self, branch: int) -> list[str]:
        """The buses at a branch's ends, looking past any inner switches. A star point is named as it is."""
        ends, behind = self._network.branch_ends[branch], self._network.switch_ends
        return [self.one("bus", self.host[end] if end in behind else end) for end in ends]

    def _place(self, element_type: str, k: int | np.integer, side: str) -> str:
        """Such as "branch 7, from end" or "trafo 0, hv side"."""
        labels = self._tables[element_type].origin.labels
        if not side or not self.own(element_type)[k]:
            return self.one(element_type, k)
        own_side = (labels.to_side if side == "to" else labels.from_side)[k] if labels else ""
        if labels and own_side and own_side != STAR_POINT:  # an outer side tells the winding too
            return f"{labels.kind[k]} {labels.own_id[k]}, {own_side}"
        return f"{self.one(element_type, k)}, {own_side or side + ' end'}"

    def place_of(self, scan: Measurements, row: int, k: int | None = None) -> str:
        """Where a meter is. `k` is its element's position, which saves a search for the id."""
        if scan.origin.place_of:
            return scan.origin.place_of(row)
        if scan.origin.labels and (appliance := scan.origin.labels.place[row]):
            return str(appliance)
        element_type = str(scan.element_type[row])
        k = self.find(element_type, scan.element[[row]])[0] if k is None else k
        return self._place(element_type, k, str(scan.side[row]))

    def further_meters(self, meters: Measurements, most: int = 8) -> str:
        """Meters that are proposed: by their ids, unless those hold ids that the user does not know."""
        rows = range(min(len(meters), most))
        if not self._network.buses.origin.labels:
            return listing(meters.id, most)
        named = "; ".join(f"{meters.kind[row]} at {self.place_of(meters, row)}" for row in rows)
        return named + f" and {len(meters) - most} more" * (len(meters) > most)

    def stand_in(self, element_type: str, element: Id) -> tuple[str, Id]:
        """The type and id of the user's element that a finding names instead of this one."""
        table = self._tables.get(element_type)
        if (
            table is None
            or not (labels := table.origin.labels)
            or (k := self.find(element_type, [element])[0]) < 0
        ):
            return element_type, element
        if element_type == "bus":
            return "bus", table.id[self.host[k]].item()
        owner: Texts = labels.branch[[k]]
        branch = self.find("branch", owner)[0]
        return (
            ("branch", self._network.branches.id[branch].item()) if branch >= 0 else (element_type, element)
        )
