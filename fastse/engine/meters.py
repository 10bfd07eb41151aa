"""Binding a measurement table to a network: where each row is, and its scale to per unit."""

from copy import copy

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Flags, Floats, Indices, frozen
from fastse.base.errors import InputError
from fastse.engine.places import Numbering
from fastse.engine.tap_readings import TapReadings
from fastse.model.binding import bind, refuse_without_base
from fastse.model.measurements import SIZES, WORDS, Measurements, rows_with, word_codes
from fastse.model.network import Network
from fastse.model.series import is_series
from fastse_kernels.sites import pair_meters

_PER_UNIT = {"pu": 1.0, "rad": 1.0, "deg": np.pi / 180}
_NEED_A_BASE_VOLTAGE = ("kV", "kA", "V", "A")


class Meters:
    """The rows of one scan, located. Nothing here depends on values or on switch statuses."""

    def __init__(
        self, network: Network, scan: Measurements, places: Numbering, element: Indices | None = None
    ) -> None:
        """`element` is as `bind` gives it, if the scan is bound already."""
        if is_series(scan):
            raise InputError(
                f"{scan.origin.name} is a series of {np.unique(scan.time).size} scans and one scan is needed "
                "here; select the rows of one time, as Measurements.scans() does"
            )
        self.scan, self.element = bind(network, scan) if element is None else (scan, element)
        scan = self.scan
        at_bus, at_switch = rows_with(scan, "element_type", "bus"), rows_with(scan, "element_type", "switch")
        at_to = rows_with(scan, "side", "to")
        # Also for a voltage, as the end that it is read at.
        self.power_place = places.of_power(self.element, at_bus, at_switch, at_to)
        self.bus: Indices = places.home[self.power_place]

        is_voltage, local = rows_with(scan, "kind", "vm", "va"), where(rows_with(scan, "kind", "ip", "iq"))
        self.voltmeters = where(rows_with(scan, "kind", "vm"))
        self.is_current, self.is_angle = (
            rows_with(scan, "kind", "im", "ia"),
            rows_with(scan, "kind", "va", "ia"),
        )
        self.is_injection: Flags = at_bus & ~is_voltage
        self.place: Indices = np.where(is_voltage, places.voltage[self.bus], self.power_place)
        self.place[local] = places.local_current[self.element[local], at_to[local].astype(int)]
        self.part: Indices = rows_with(scan, "kind", "vm", "q", "im", "iq", "tap").astype(int)
        self._buses = network.buses
        self.scale = self._per_unit_scale(network)
        self.suspect = rows_with(scan, "quality", "suspect")
        self.is_tap = rows_with(scan, "kind", "tap")
        self.taps = TapReadings(network, scan, self.element) if self.is_tap.any() else None
        if taps := self.taps:
            self.place[taps.meters] = places.first_parameter + 2 * taps.branches + 1
            self.scale[taps.meters] = taps.scale(scan)

    def in_per_unit(self, values: Floats) -> Floats:
        """One value a meter, from its own unit."""
        converted = values * self.scale
        if self.taps:
            converted[self.taps.meters] = self.taps.as_errors(values[self.taps.meters])
        return converted

    def as_read(self, per_unit: Floats) -> Floats:
        """The inverse of `in_per_unit`."""
        values = per_unit / self.scale
        if self.taps:
            values[..., self.taps.meters] = self.taps.as_read(per_unit[..., self.taps.meters])
        return values

    def with_deviations(self, std_dev: Floats) -> "Meters":
        """The same meters with other deviations, which must have been checked."""
        meters = copy(self)
        meters.scan = copy(self.scan)
        vars(meters.scan)["std_dev"] = frozen(std_dev)
        return meters

    def require_scales(self, values: Floats) -> None:
        """Refuse readings that cannot be brought to per unit."""
        scan = self.scan
        scan.refuse(np.isnan(scan.std_dev) & ~np.isnan(values), "there is a value, but std_dev is empty")
        refuse_without_base(
            scan, np.isnan(self.scale) & np.isfinite(values + scan.std_dev), self._buses, self.bus
        )

    def _per_unit_scale(self, network: Network) -> Floats:
        scan, base_mva = self.scan, network.base_mva
        factors = {
            unit: size / (1 if unit in _NEED_A_BASE_VOLTAGE else base_mva) for unit, size in SIZES.items()
        }
        factors |= _PER_UNIT
        scale: Floats = np.array([factors[unit] for unit in WORDS["unit"]]).take(word_codes(scan, "unit"))
        if (rows := where(rows_with(scan, "unit", *_NEED_A_BASE_VOLTAGE))).size:
            base_kv = network.buses.base_kv[self.bus[rows]]
            kv, in_volts = np.where(base_kv > 0, base_kv, np.nan), rows_with(scan, "kind", "vm")[rows]
            scale[rows] *= np.where(in_volts, 1 / kv, np.sqrt(3) * kv / base_mva)
        return scale

    def against_zero(self, dc: bool, scan: Measurements | None = None) -> tuple[Flags, Floats]:
        """The magnitudes and powers that the model uses, and each one's misfit (z/σ)² if it is really 0."""
        scan = self.scan if scan is None else scan
        value, deviation = scan.value * self.scale, scan.std_dev * self.scale
        read = (
            np.isfinite(value + deviation)
            & ~self.is_angle
            & ~self.is_tap
            & (rows_with(scan, "kind", "p") | (not dc))
        )
        return read, np.where(read, value / np.maximum(deviation, 1e-6), 0.0) ** 2

    def gather(self) -> tuple[Indices, Flags, Indices]:
        """Pair the meters into sites: each site's place, whether it is a current, and each meter's row.

        A second meter on one quantity opens a second site. Exact meters come first, then those with a value.
        """
        quantity = (2 * self.place + self.is_current) * 2 + self.part
        absent = ~np.isfinite(self.scan.value + self.scan.std_dev)
        priority = 2 * absent + (self.scan.std_dev != 0)
        row = np.empty_like(quantity)
        pair = pair_meters(quantity, priority, int(quantity.max(initial=0)) // 2 + 1, row)
        return pair >> 1, (pair & 1).astype(bool), row
