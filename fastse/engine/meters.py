"""Binding a measurement table to a network: where each row is, and its scale to per unit."""

import numpy as np

from fastse.binding import bind, refuse_without_base
from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import offsets, stable_order
from fastse.engine.places import Places
from fastse.errors import InputError
from fastse.measurements import Measurements
from fastse.network import Network

_PER_MEGA = {"MW": 1.0, "Mvar": 1.0, "kW": 1e-3, "kvar": 1e-3, "W": 1e-6, "var": 1e-6}
_PER_KILO = {"kV": 1.0, "kA": 1.0, "V": 1e-3, "A": 1e-3}


class Meters:
    """The rows of one scan, located. Nothing here depends on values or on switch statuses."""

    def __init__(self, network: Network, scan: Measurements, places: Places) -> None:
        if len(scan) and not np.isnat(scan.time[0]) and (scan.time != scan.time[0]).any():
            raise InputError(
                f"{scan.origin.name} is a series of {np.unique(scan.time).size} scans and one scan is needed "
                "here; select the rows of one time, as Measurements.scans() does"
            )
        self.scan, self.element = bind(network, scan)
        scan = self.scan
        self.power_place: Indices = np.zeros(len(scan), int)  # also for a voltage: the end that it is read at
        for element_type, ends in (
            ("bus", places.injection[:, None]),
            ("branch", places.branch_end),
            ("switch", places.switch_end),
        ):
            rows = scan.element_type == element_type
            self.power_place[rows] = ends[self.element[rows], (scan.side[rows] == "to").astype(int)]

        self.bus: Indices = places.home[self.power_place]
        is_voltage = (scan.kind == "vm") | (scan.kind == "va")
        self.voltmeters: Indices = np.flatnonzero(scan.kind == "vm")
        self.is_current: Flags = (scan.kind == "im") | (scan.kind == "ia")
        self.is_angle: Flags = (scan.kind == "va") | (scan.kind == "ia")
        self.is_injection: Flags = (scan.element_type == "bus") & ~is_voltage
        self.place: Indices = np.where(is_voltage, places.voltage[self.bus], self.power_place)
        self.part: Indices = (~(self.is_angle | (scan.kind == "p") | (scan.kind == "ip"))).astype(int)
        local = (scan.kind == "ip") | (scan.kind == "iq")
        self.place[local] = places.local_current[self.element[local], (scan.side[local] == "to").astype(int)]
        self._buses = network.buses
        self.scale = self._per_unit_scale(network)

    def require_scales(self, values: Floats) -> None:
        """Refuse readings that cannot be brought to per unit."""
        scan = self.scan
        scan.refuse(np.isnan(scan.std_dev) & ~np.isnan(values), "there is a value, but std_dev is empty")
        refuse_without_base(
            scan, np.isnan(self.scale) & np.isfinite(values + scan.std_dev), self._buses, self.bus
        )

    def _per_unit_scale(self, network: Network) -> Floats:
        scan, base_kv = self.scan, network.buses.base_kv[self.bus]
        scale = np.where(scan.unit == "deg", np.pi / 180, 1.0)
        for unit, factor in _PER_MEGA.items():
            scale[scan.unit == unit] = factor / network.base_mva
        for unit, factor in _PER_KILO.items():
            rows = scan.unit == unit
            kv = np.where(base_kv[rows] > 0, base_kv[rows], np.nan)
            scale[rows] = factor * (1 / kv if unit.endswith("V") else np.sqrt(3) * kv / network.base_mva)
        return scale

    def against_zero(self, dc: bool, scan: Measurements | None = None) -> tuple[Flags, Floats]:
        """The magnitudes and powers that the model reads, and each one's misfit if nothing is there."""
        scan = self.scan if scan is None else scan
        value, deviation = scan.value * self.scale, scan.std_dev * self.scale
        read = np.isfinite(value + deviation) & ~self.is_angle & ((scan.kind == "p") | (not dc))
        return read, np.where(read, value / np.maximum(deviation, 1e-6), 0.0) ** 2

    def gather(self) -> tuple[Indices, Flags, Indices]:
        """Pair the meters into sites: each site's place, whether it is a current, and each meter's row.

        A second meter on one quantity opens a second site. Exact meters come first, then those with a value.
        """
        quantity = (2 * self.place + self.is_current) * 2 + self.part
        absent = ~np.isfinite(self.scan.value + self.scan.std_dev)
        turn = 2 * absent + (self.scan.std_dev != 0)
        order = stable_order(turn, 4)
        pairs = quantity.max(initial=0) // 2 + 1
        order = order[stable_order(quantity[order], 2 * pairs)]
        count = np.bincount(quantity, minlength=2 * pairs)
        repeat = np.empty_like(quantity)
        repeat[order] = np.arange(order.size) - offsets(count)[quantity[order]]
        sites = np.maximum(count[::2], count[1::2])
        pair = np.repeat(np.arange(pairs), sites)
        return pair // 2, pair % 2 == 1, 2 * (offsets(sites)[quantity // 2] + repeat) + self.part
