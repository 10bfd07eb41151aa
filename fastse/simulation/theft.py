"""Planting theft: meters that read too little, and loads tapped off lines."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import Id
from fastse.base.table import concatenated
from fastse.engine.meters import Meters
from fastse.model.measurements import Measurements
from fastse.model.network import Branches, Buses, Network, find

_ALONG_A_LINE = ("r_pu", "x_pu", "b_pu", "r_asym_pu", "x_asym_pu")


@dataclass(frozen=True)
class Theft:
    """A planted theft, in the terms of a finding. `size` is in MW, averaged over the series."""

    kind: str
    element: Id
    size: float
    position: float | None = None

    def __str__(self) -> str:
        place = "under-metering at bus" if self.position is None else "a connection on branch"
        return f"{place} {self.element}: {self.size:.4g} MW"


class Thefts:
    """The planted thefts, and the loads that go with them. `stealing` marks the scans that have them.

    `load_factors` (scans, buses + branches) has a column for every line, whether or not it has a connection,
    so that planting one leaves the other loads as they were. `factors` keeps the columns of the buses of
    `connections.network`.
    """

    def __init__(
        self,
        network: Network,
        under_metering: Mapping[Id, float],
        connections: Mapping[Id, tuple[float, ...]],
        load_factors: Floats,
        stealing: Flags,
    ) -> None:
        self._network, self._share_read = network, _shares_read(network, under_metering)
        self.connections = Connections(network, connections)
        of_buses, of_lines = np.hsplit(load_factors, [len(network.buses)])
        self._drawn = of_lines[:, self.connections.lines] * stealing[:, None]
        self._hidden = (1 - self._share_read) * stealing[:, None] * of_buses
        self.factors: Floats = np.hstack([of_buses, self._drawn])

    def unread(self, meters: Meters) -> Floats:
        """(scans, meters): the part of a load that each meter misses, in its own unit."""
        buses, kind = self.connections.network.buses, meters.scan.kind
        rated = np.where(kind == "p", buses.load_mw[meters.bus], buses.load_mvar[meters.bus])
        hidden = np.hstack([self._hidden, np.zeros_like(self._drawn)])[:, meters.bus]
        unread = hidden * rated * (meters.is_injection & np.isin(kind, ("p", "q")))
        return np.nan_to_num(unread / self._network.base_mva / meters.scale)

    def planted(self) -> tuple[Theft, ...]:
        network, connections = self._network, self.connections
        stolen = np.append(self._hidden.mean(0), self._drawn.mean(0)) * connections.network.buses.load_mw
        frauds = (
            Theft("under_metering", network.buses.id[k].item(), float(stolen[k]))
            for k in np.flatnonzero(self._share_read < 1)
        )
        lines, sizes = network.branches.id[connections.lines], stolen[len(network.buses) :]
        taps = zip(lines.tolist(), sizes.tolist(), connections.position.tolist(), strict=True)
        return (*frauds, *(Theft("illegal_connection", *tap) for tap in taps))


def _shares_read(network: Network, under_metering: Mapping[Id, float]) -> Floats:
    """For each bus, the share of its load that its meters read."""
    if not isinstance(under_metering, Mapping):
        raise InputError(f"under_metering must map buses to shares, like {{13: 0.6}}, not {under_metering!r}")
    shares = np.ones(len(network.buses))
    for bus, share in under_metering.items():
        at = find(network.buses.id, bus, "bus")[0]
        if not isinstance(share, Real) or not 0 <= float(share) < 1:
            raise InputError(
                f"under_metering of bus {bus}: a meter reads a share from 0 to below 1, not {share!r}"
            )
        if network.buses.load_mw[at] <= 0:
            raise InputError(f"under_metering of bus {bus}: the bus has no load")
        shares[at] = share
    return shares


class Connections:
    """Loads tapped off lines. `network` has a bus for each, after the others, which cuts its line in two.

    A line's first part keeps its place, and the second parts follow the other branches.
    """

    def __init__(self, network: Network, connections: Mapping[Id, tuple[float, ...]]) -> None:
        if not isinstance(connections, Mapping):
            raise InputError(f"connections must map branches to (position, MW), not {connections!r}")
        self.lines: Indices = find(network.branches.id, list(connections), "branch")
        rows = [
            _checked(network, line, given)
            for line, given in zip(self.lines, connections.values(), strict=True)
        ]
        self.position, p_mw, q_mvar = np.reshape(rows, (-1, 3)).T
        self._given = network
        self.network = self._cut(network, p_mw, q_mvar) if rows else network

    def _cut(self, network: Network, p_mw: Floats, q_mvar: Floats) -> Network:
        buses, branches, lines = network.buses, network.branches, self.lines
        names = np.strings.add("tap on ", branches.id[lines].astype(str))
        to_bus, share = branches.to_bus.astype(object), np.ones(len(branches))
        to_bus[lines], share[lines] = names, self.position

        def part(of: Branches, share: Floats, shunts: tuple[str, str], cut: Flags | bool) -> Branches:
            scaled = {name: getattr(of, name) * share for name in _ALONG_A_LINE}
            return of.replace(**scaled, **{name: np.where(cut, 0, getattr(of, name)) for name in shunts})

        first = part(branches.replace(to_bus=to_bus), share, ("g_to_pu", "b_to_pu"), share < 1)
        rest = branches.select(lines).replace(id=names, from_bus=names)
        second = part(rest, 1 - self.position, ("g_from_pu", "b_from_pu"), True)
        taps = Buses(
            names, load_mw=p_mw, load_mvar=q_mvar, base_kv=buses.base_kv[network.branch_ends[lines, 0]]
        )
        return network.replace(buses=concatenated(buses, taps), branches=concatenated(first, second))

    def moved(self, meters: Measurements) -> Measurements:
        """The meters on `network`. A meter at the to end of a cut line moves to the line's second part."""
        if not self.lines.size:
            return meters
        element, cut = meters.element.astype(str), self._given.branches.id[self.lines].astype(str)
        beyond = (meters.element_type == "branch") & (meters.side == "to") & np.isin(element, cut)
        return meters.replace(element=np.where(beyond, np.strings.add("tap on ", element), element))


def _checked(network: Network, line: int, given: tuple[float, ...]) -> tuple[float, float, float]:
    """Position, MW and Mvar. Without Mvar, the load has the power factor of the whole network's."""
    branches, buses = network.branches, network.buses
    what = f"connection on branch {branches.id[line]}"
    numbers = isinstance(given, Collection) and all(isinstance(x, Real) and np.isfinite(x) for x in given)
    if not numbers or len(given) not in (2, 3):
        raise InputError(f"{what}: expected (position, MW) or (position, MW, Mvar), not {given!r}")
    position, p_mw = given[:2]
    if not 0 < position < 1 or p_mw <= 0:
        raise InputError(f"{what}: the position must lie between 0 and 1 and the MW above 0, not {given!r}")
    if not branches.in_service[line] or branches.tap[line] != 1 or branches.shift_deg[line]:
        raise InputError(f"{what}: the branch must be a line in service")
    usual = buses.load_mvar.sum() / buses.load_mw.sum() if buses.load_mw.sum() else 0.0
    return position, p_mw, given[2] if len(given) > 2 else p_mw * usual
