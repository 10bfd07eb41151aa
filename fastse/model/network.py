"""The network: buses, π branches, generators and zero-impedance switches."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Flags, Floats, Indices, frozen, restore_frozen
from fastse.base.errors import InputError
from fastse.base.ids import Id, Ids, describe_ids, locate
from fastse.base.table import Origin, Table
from fastse.model.tap_steps import TapSteps


class Buses(Table):
    """Buses or bus sections.

    A shunt consumes `shunt_mw` and supplies `shunt_mvar` at 1 pu. `base_kv` is 0 where it is not known.
    `vm_pu` and `va_deg` are stored voltages; of these an estimate reads only the reference's angle.
    `has_load` marks a load of no stated size, which keeps its bus from being a zero injection.
    """

    COLUMNS: ClassVar = {
        "id": "id",
        "base_kv": float,
        "load_mw": float,
        "load_mvar": float,
        "shunt_mw": float,
        "shunt_mvar": float,
        "reference": bool,
        "in_service": bool,
        "vm_pu": float,
        "va_deg": float,
        "has_load": bool,
    }
    id: Ids
    base_kv: Floats
    load_mw: Floats
    load_mvar: Floats
    shunt_mw: Floats
    shunt_mvar: Floats
    reference: Flags
    in_service: Flags
    vm_pu: Floats
    va_deg: Floats
    has_load: Flags

    def __init__(
        self,
        id: ArrayLike,
        *,
        base_kv: ArrayLike = 0.0,
        load_mw: ArrayLike = 0.0,
        load_mvar: ArrayLike = 0.0,
        shunt_mw: ArrayLike = 0.0,
        shunt_mvar: ArrayLike = 0.0,
        reference: ArrayLike = False,
        in_service: ArrayLike = True,
        vm_pu: ArrayLike = 1.0,
        va_deg: ArrayLike = 0.0,
        has_load: ArrayLike = False,
        origin: Origin | None = None,
    ) -> None:
        self._fill(locals())
        self._require_unique(self.id)
        self._require_finite("base_kv", "load_mw", "load_mvar", "shunt_mw", "shunt_mvar")
        self.refuse(self.base_kv < 0, "base_kv is negative")
        self.refuse(self.reference & ~np.isfinite(self.va_deg), "a reference bus needs a finite va_deg")


class Branches(Table):
    """Lines and transformers: an ideal transformer `tap`∠`shift_deg` at the from end, then a π section.

    `b_pu` is the total charging susceptance. A positive shift makes the to end lag. Ids default to 1, 2, ...

    The π section may be lopsided. `g_from_pu` to `b_to_pu` are further shunts at its ends, such as iron
    losses, and `r_asym_pu` and `x_asym_pu` add to the impedance as the to end alone sees it.
    """

    COLUMNS: ClassVar = {
        "id": "id",
        "from_bus": "id",
        "to_bus": "id",
        "r_pu": float,
        "x_pu": float,
        "b_pu": float,
        "tap": float,
        "shift_deg": float,
        "in_service": bool,
        "g_from_pu": float,
        "b_from_pu": float,
        "g_to_pu": float,
        "b_to_pu": float,
        "r_asym_pu": float,
        "x_asym_pu": float,
    }
    id: Ids
    from_bus: Ids
    to_bus: Ids
    r_pu: Floats
    x_pu: Floats
    b_pu: Floats
    tap: Floats
    shift_deg: Floats
    in_service: Flags
    g_from_pu: Floats
    b_from_pu: Floats
    g_to_pu: Floats
    b_to_pu: Floats
    r_asym_pu: Floats
    x_asym_pu: Floats

    def __init__(
        self,
        from_bus: ArrayLike = (),
        to_bus: ArrayLike = (),
        *,
        r_pu: ArrayLike = 0.0,
        x_pu: ArrayLike = 0.0,
        b_pu: ArrayLike = 0.0,
        tap: ArrayLike = 1.0,
        shift_deg: ArrayLike = 0.0,
        in_service: ArrayLike = True,
        g_from_pu: ArrayLike = 0.0,
        b_from_pu: ArrayLike = 0.0,
        g_to_pu: ArrayLike = 0.0,
        b_to_pu: ArrayLike = 0.0,
        r_asym_pu: ArrayLike = 0.0,
        x_asym_pu: ArrayLike = 0.0,
        id: ArrayLike | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._fill(locals())
        self._require_unique(self.id)
        self._require_finite(*(name for name, kind in self.COLUMNS.items() if kind is float))
        self.refuse(self.tap <= 0, "tap must be positive")
        at_from = (self.r_pu == 0) & (self.x_pu == 0)
        at_to = (self.r_pu == -self.r_asym_pu) & (self.x_pu == -self.x_asym_pu)
        self.refuse(
            self.in_service & (at_from | at_to),
            lambda row: f"branch {self.id[row]} has no impedance; model it as a switch",
        )


class Generators(Table):
    """Sources. One in service energises its island, and keeps its bus from being a zero injection.

    The set points serve the simulator and pseudo-measurements. `vm_pu` is the voltage held, or NaN to hold
    `q_mvar`.
    """

    COLUMNS: ClassVar = {"bus": "id", "p_mw": float, "q_mvar": float, "vm_pu": float, "in_service": bool}
    bus: Ids
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats
    in_service: Flags

    def __init__(
        self,
        bus: ArrayLike = (),
        *,
        p_mw: ArrayLike = 0.0,
        q_mvar: ArrayLike = 0.0,
        vm_pu: ArrayLike = np.nan,
        in_service: ArrayLike = True,
        origin: Origin | None = None,
    ) -> None:
        self._fill(locals())
        self._require_finite("p_mw", "q_mvar")


class Switches(Table):
    """Breakers and disconnectors.

    `closed` is the reported status: 1, 0, or NaN (or None) for unknown. `confidence` is the chance that the
    report is right, from 0.5 to 1 for certain, or NaN for the usual 0.99.
    """

    COLUMNS: ClassVar = {"id": "id", "from_bus": "id", "to_bus": "id", "closed": float, "confidence": float}
    id: Ids
    from_bus: Ids
    to_bus: Ids
    closed: Floats
    confidence: Floats

    def __init__(
        self,
        from_bus: ArrayLike = (),
        to_bus: ArrayLike = (),
        *,
        closed: ArrayLike = 1.0,
        confidence: ArrayLike = np.nan,
        id: ArrayLike | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._fill(locals())
        self._require_unique(self.id)
        known = ~np.isnan(self.closed)
        self.refuse(known & ~np.isin(self.closed, (0, 1)), "closed must be 1, 0 or empty for unknown")
        self.refuse(
            (self.confidence < 0.5) | (self.confidence > 1), "confidence must be from 0.5 to 1, or empty"
        )
        self.refuse(~known & (self.confidence == 1), "an unknown status cannot have a confidence of 1")


TABLES = {
    "buses": Buses,
    "branches": Branches,
    "generators": Generators,
    "switches": Switches,
    "tap_steps": TapSteps,
}


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A balanced network, in per unit on `base_mva`. It never changes; `replace` gives a new one."""

    buses: Buses
    branches: Branches = field(default_factory=Branches)
    generators: Generators = field(default_factory=Generators)
    switches: Switches = field(default_factory=Switches)
    base_mva: float = 100.0
    name: str = ""
    tap_steps: TapSteps = field(default_factory=TapSteps)
    # Bus positions, with columns (from, to) where there are two.
    branch_ends: Indices = field(init=False)
    switch_ends: Indices = field(init=False)
    generator_bus: Indices = field(init=False)
    _changer: Indices = field(init=False)  # each branch's place among the changers of `tap_steps`, or -1

    def __post_init__(self) -> None:
        title = self.name or "network"
        for key, kind in TABLES.items():
            if not isinstance(table := getattr(self, key), kind):
                raise InputError(
                    f"{title}: {key} must be a fastse.{kind.__name__}, not {type(table).__name__}"
                )
        if not isinstance(self.base_mva, Real) or not 0 < float(self.base_mva) < np.inf:
            raise InputError(f"{title}: base_mva must be positive, not {self.base_mva!r}")
        if not len(self.buses):
            raise InputError(f"{title}: there are no buses")
        vars(self).update(
            branch_ends=self._ends(self.branches),
            switch_ends=self._ends(self.switches),
            generator_bus=self._positions(self.generators, self.generators.bus),
            _changer=self._changer_of_branches(),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "tap_steps" not in state:  # pickled before networks had them
            state = state | {"tap_steps": TapSteps(), "_changer": np.full(len(state["branch_ends"]), -1)}
        restore_frozen(self, state)

    def _positions(self, table: Table, buses: Ids) -> Indices:
        positions = locate(self.buses.id, buses)
        table.refuse(
            positions < 0,
            lambda row: f"bus {buses[row]} is not in the network ({describe_ids(self.buses.id)})",
        )
        return frozen(positions)

    def _ends(self, table: Branches | Switches) -> Indices:
        ends = np.column_stack([self._positions(table, table.from_bus), self._positions(table, table.to_bus)])
        looped = (ends[:, 0] == ends[:, 1]) & (ends[:, 0] >= 0)
        table.refuse(looped, lambda row: f"both ends are at bus {table.from_bus[row]}")
        return frozen(ends)

    def _changer_of_branches(self) -> Indices:
        steps, ids = self.tap_steps, self.branches.id
        changer = np.full(ids.size, -1)
        if len(steps):
            found = locate(ids, steps._changers.branch)
            if (found < 0).any():
                steps.refuse(
                    locate(ids, steps.branch) < 0,
                    lambda row: f"branch {steps.branch[row]} is not in the network ({describe_ids(ids)})",
                )
            changer[found] = np.arange(found.size)
        return frozen(changer)

    def replace(self, **parts: Any) -> Network:
        """A copy with other tables, base or name. A branch that is dropped takes its tap steps with it."""
        branches, steps = parts.get("branches"), self.tap_steps
        if (
            len(steps)
            and isinstance(branches, Branches)
            and not np.array_equal(branches.id, self.branches.id)
        ):
            parts.setdefault("tap_steps", steps.select(locate(branches.id, steps.branch) >= 0))
        if parts and all(self._has_same_wiring(name, table) for name, table in parts.items()):
            return network_with_checked(self, **parts)
        return dataclasses.replace(self, **parts)

    def _has_same_wiring(self, name: str, table: object) -> bool:
        if name == "tap_steps" or type(table) is not TABLES.get(name):
            return False
        own = getattr(self, name)
        return all(
            getattr(own, column) is getattr(table, column)
            for column, kind in own.COLUMNS.items()
            if kind == "id"
        )

    def with_statuses(self, closed: Mapping[Id, bool | None]) -> Network:
        """A copy in which the named switches are closed (True), open (False) or unknown (None)."""
        given = list(closed.values())
        statuses = self.switches.closed.astype(float if {*map(type, given)} <= {bool, type(None)} else object)
        statuses[find(self.switches.id, list(closed), "switch")] = given
        return self.replace(switches=self.switches.replace(closed=statuses))

    def __repr__(self) -> str:
        sizes = f"{len(self.buses)} buses, {len(self.branches)} branches, {len(self.switches)} switches"
        return f"<Network {self.name}: {sizes}>" if self.name else f"<Network: {sizes}>"


def network_with_checked(network: Network, **parts: Any) -> Network:
    """A copy with other tables, and other positions of buses where they differ, which are known to be
    valid."""
    copy = object.__new__(Network)
    restore_frozen(copy, vars(network) | parts)
    return copy


def find(ids: Ids, labels: Any, element_type: str) -> Indices:
    """Positions of elements that an argument names; an unknown one is an error."""
    wanted = np.atleast_1d(list(labels) if isinstance(labels, Set) else labels)
    positions = locate(ids, wanted)
    if (positions < 0).any():
        raise InputError(f"there is no {element_type} {wanted[positions.argmin()]} ({describe_ids(ids)})")
    return positions
