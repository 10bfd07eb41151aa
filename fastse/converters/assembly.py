"""A network under construction. Each converter adds its elements, and the assembly adds the inner buses."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Coded, Flags, Indices, Texts
from fastse.base.errors import InputError
from fastse.base.ids import Ids, as_ids
from fastse.base.labels import PLAIN, Labels
from fastse.base.table import Origin
from fastse.converters.records import Records
from fastse.converters.tap_changers import Steps
from fastse.engine.grid import PiSections, Values
from fastse.model.network import Branches, Buses, Network, Switches
from fastse.model.tap_steps import TapSteps

_NO_IMPEDANCE = 1e-8j  # in pu; replaces an impedance of zero

Label = dict[str, Any]  # some columns of `Labels`


class GrowingTable(SimpleNamespace):
    """Columns that rows are added to. The constructor gives each one's type and default."""

    def __init__(self, **defaults: Any) -> None:
        super().__init__(**{name: np.full(0, default) for name, default in defaults.items()})
        self._defaults, self.size = defaults, 0

    def add(self, **columns: Any) -> Indices:
        """Append rows, and return their positions. The first column given sets their number."""
        count = len(next(iter(columns.values())))
        for name, values in (self._defaults | columns).items() if count else ():
            setattr(self, name, np.concatenate([getattr(self, name), np.broadcast_to(values, count)]))
        self.size += count
        return np.arange(self.size - count, self.size)


class LabelledTable(GrowingTable):
    """A table that also has the named columns of `Labels`."""

    def __init__(self, labels: str = "", **defaults: Any) -> None:
        super().__init__(**defaults, **{name: PLAIN[name] for name in labels.split()})
        self._labels = labels.split()

    def origin(self, name: str, **more: Any) -> Origin:
        columns = {column: getattr(self, column) for column in self._labels}
        return Origin(name, labels=Labels.of(self.size, **columns, **more))


def part_of(records: Records, part: ArrayLike = "") -> Label:
    """The label of rows that are these elements, or a part of each."""
    return {"kind": records.kind, "own_id": records.id.astype(str), "part": part}


def sections_of(
    impedance: Values,
    from_shunt: ArrayLike = 0j,
    to_shunt: ArrayLike = 0j,
    *,
    tap: ArrayLike = 1.0,
    shift_deg: ArrayLike = 0.0,
    asymmetry: ArrayLike = 0j,
) -> PiSections:
    return PiSections(*np.broadcast_arrays(impedance, asymmetry, from_shunt, to_shunt, tap, shift_deg))


class Assembly:
    """Elements refer to buses by position. Branch k has the ends 2k (from) and 2k + 1 (to).

    An element without an id in the source is numbered on from `highest_id`. If that is None, it is named
    after the element that it belongs to.
    """

    def __init__(self, name: str, base_mva: float, highest_id: int | None = None) -> None:
        self.name, self.base_mva, self._highest_id = name, base_mva, highest_id
        self.buses = LabelledTable("kind own_id part inner", id="", kv=0.0, on=True, vm=np.nan, va=np.nan)
        self.branches = LabelledTable(
            "kind own_id part branch from_side to_side",
            id="",
            on=True,
            **dict.fromkeys(PiSections._fields, 0j),
        )
        self.switches = LabelledTable(
            "kind own_id part inner branch", id="", start=0, end=0, closed=True, confidence=np.nan
        )
        self.steps = GrowingTable(branch=0, position=0.0, tap=0.0, at_to=False)
        self.ends: Indices = np.zeros(0, int)

    @property
    def is_numbered(self) -> bool:
        return self._highest_id is not None

    def new_ids(self, names: Texts) -> Ids:
        if self._highest_id is None:
            return names
        self._highest_id += names.size
        return np.arange(self._highest_id - names.size, self._highest_id) + 1

    def add_inner_buses(self, names: Texts, kv: ArrayLike, label: Label, on: ArrayLike = True) -> Indices:
        return self.buses.add(id=self.new_ids(names), kv=kv, on=on, inner=True, **label)

    def per_unit(self, ohmic: PiSections, start: Indices, end: Indices) -> PiSections:
        """Convert from ohms and siemens on the to side, and from a `tap` that is a ratio of kV."""
        kv = self.buses.kv
        base = kv[end] ** 2 / self.base_mva
        return ohmic._replace(
            impedance=ohmic.impedance / base,
            from_shunt=ohmic.from_shunt * base,
            to_shunt=ohmic.to_shunt * base,
            tap=ohmic.tap * kv[end] / kv[start],
        )

    def add_branches(
        self,
        records: Records,
        ids: Ids,
        start: Indices,
        end: Indices,
        sections: PiSections,
        on: ArrayLike,
        *,
        sides: tuple[str, str] = ("from end", "to end"),
        part: str = "",
    ) -> Indices:
        """One branch for each of the `records`, or for that `part` of it. Gives their ends, (2, branches)."""
        sound = np.isfinite(sections).all(0) & (sections.tap > 0)
        records.refuse(~sound, "its parameters give no finite impedance and positive ratio")
        impedance = np.where(sections.impedance == 0, _NO_IMPEDANCE, sections.impedance)
        label = part_of(records, part) | {"from_side": sides[0], "to_side": sides[1]}
        if self.is_numbered and np.asarray(ids).dtype.kind == "i" and part:
            label["branch"] = label["own_id"]  # a number that was made up would mean nothing to the user
        rows = self.branches.add(id=ids, on=on, **sections._replace(impedance=impedance)._asdict(), **label)
        self.ends = np.append(self.ends, np.column_stack([start, end]))
        return 2 * rows + np.arange(2)[:, None]

    def add_steps(self, steps: Steps) -> None:
        """A branch keeps the first changer of its ratio that it is given."""
        steps = steps.select(~np.isin(steps.branch, self.steps.branch)).of_ratio_changers()
        tap = self.branches.tap.real[steps.branch] * steps.tap_factor
        self.steps.add(branch=steps.branch, position=steps.position, tap=tap, at_to=steps.at_to())

    def detach(self, ends: Indices) -> tuple[Indices, Indices]:
        """Move branch ends to new inner buses. Returns their old buses and their new ones.

        An end that is listed twice moves twice, so that switches put in the gaps are in series.
        """
        old, new = (
            self.ends[ends],
            self.add_inner_buses(
                self._end_names(ends), self.buses.kv[self.ends[ends]], self._end_label(ends)
            ),
        )
        order = np.argsort(ends, kind="stable")
        again = np.flatnonzero(np.diff(ends[order]) == 0)
        old[order[again + 1]] = new[order[again]]
        self.ends[ends] = new
        return old, new

    def _end_names(self, ends: Indices) -> Texts:
        return self.branches.id[ends // 2] + np.array([":from", ":to"])[ends % 2]

    def _end_label(self, ends: Indices) -> Label:
        branches, k = self.branches, ends // 2
        side = np.where(ends % 2, branches.to_side[k], branches.from_side[k])
        return {"kind": branches.kind[k], "own_id": branches.own_id[k], "part": side}

    def disconnect(self, ends: Indices, connected: Flags) -> None:
        """Put an open switch at each disconnected end. If all its ends are, the element goes out of service.

        Both arguments have the shape (ends, elements).
        """
        self.branches.on[ends[:, ~connected.any(0)] // 2] = False
        loose = ends[~connected & connected.any(0)]
        start, end = self.detach(loose)
        owner, own = self.branches.branch[loose // 2], self.branches.id[loose // 2]
        label = self._end_label(loose) | {"inner": True, "branch": np.where(owner == "", own, owner)}
        self.switches.add(
            id=self.new_ids(self._end_names(loose)), start=start, end=end, closed=False, **label
        )

    def add_sections(
        self, names: Texts, buses: Indices, label: Label, on: ArrayLike = True
    ) -> tuple[Indices, Indices]:
        """Add inner buses, each joined to one of `buses` by a switch that is certainly closed."""
        sections = self.add_inner_buses(names, self.buses.kv[buses], label, on)
        switches = self.switches.add(
            id=self.new_ids(names), start=sections, end=buses, confidence=1.0, inner=True, **label
        )
        return sections, switches

    def split_self_loops(self) -> None:
        """Give a second bus to each branch or switch that has both ends at one."""
        ends = 2 * np.flatnonzero(self.ends[::2] == self.ends[1::2]) + 1
        self.ends[ends] = self.add_sections(self._end_names(ends), self.ends[ends], self._end_label(ends))[0]
        loops = np.flatnonzero(self.switches.start == self.switches.end)
        ids = self.switches.id[loops]
        label = {"kind": "switch", "own_id": ids, "part": "to end"}
        self.switches.end[loops] = self.add_sections(ids + ":to", self.switches.end[loops], label)[0]

    def bare_network(self) -> Network:
        """The network without loads, generators and shunts."""
        buses, branches, switches, ids = self.buses, self.branches, self.switches, as_ids(self.buses.id)
        if not ids.size:
            raise InputError(f"{self.name}: there are no buses")
        from_shunt, to_shunt = branches.from_shunt, branches.to_shunt
        charging = np.where(from_shunt.imag == to_shunt.imag, to_shunt.imag, 0.0)
        return Network(
            Buses(
                ids,
                base_kv=buses.kv,
                in_service=buses.on,
                vm_pu=buses.vm,
                va_deg=buses.va,
                origin=buses.origin(f"{self.name} buses"),
            ),
            Branches(
                ids[self.ends[::2]],
                ids[self.ends[1::2]],
                id=branches.id,
                r_pu=branches.impedance.real,
                x_pu=branches.impedance.imag,
                b_pu=2 * charging,
                tap=branches.tap.real,
                shift_deg=branches.shift_deg.real,
                in_service=branches.on,
                g_from_pu=from_shunt.real,
                b_from_pu=from_shunt.imag - charging,
                g_to_pu=to_shunt.real,
                b_to_pu=to_shunt.imag - charging,
                r_asym_pu=branches.asymmetry.real,
                x_asym_pu=branches.asymmetry.imag,
                origin=branches.origin(f"{self.name} branches"),
            ),
            switches=Switches(
                ids[switches.start],
                ids[switches.end],
                id=switches.id,
                closed=switches.closed,
                confidence=switches.confidence,
                origin=switches.origin(f"{self.name} switches"),
            ),
            base_mva=self.base_mva,
            name=self.name,
            tap_steps=self._tap_steps(),
        )

    def _tap_steps(self) -> TapSteps:
        steps = self.steps
        tapped, changer = np.unique(steps.branch, return_inverse=True)
        return TapSteps(
            Coded(self.branches.id[tapped], changer),
            steps.position,
            steps.tap,
            side=Coded(np.array(["from", "to"]), steps.at_to.astype(int)),
            origin=Origin(f"{self.name} tap steps"),
        )
