"""The ways in which a whole class of readings can be misread: in another unit, for one phase, or reversed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import FEWEST
from fastse.engine.plan import Plan
from fastse.model.element_names import ElementNames, opposite
from fastse.model.measurements import SIZES, WORDS, Measurements, rows_with, word_codes

USUAL_VOLTAGE = 0.75, 1.3  # pu; halfway, on a log scale, to a mistake of √3 either way
_ROOT_3 = float(np.sqrt(3))
_REACTIVE = {"MW": "Mvar", "kW": "kvar", "W": "var"}


@dataclass(frozen=True, eq=False)
class Misreading:
    """The `meters` are right once multiplied by `factor`, which may differ from bus to bus."""

    meters: Flags
    factor: Floats | float
    name: str  # such as "reactive powers"
    stated: str = ""  # their unit; empty for a reversed sign
    actual: str = ""  # such as "in kvar"
    with_deviations: bool = False  # whether std_dev needs the factor too

    @property
    def factors(self) -> Floats:
        """One for each meter of the scan."""
        return np.where(self.meters, self.factor, 1.0)

    @property
    def is_sign(self) -> bool:
        return not self.stated


class Classes:
    """The classes of one scan's readings, and the misreadings that each is open to."""

    def __init__(self, plan: Plan, values: Floats) -> None:
        meters, self._network = plan.meters, plan.network
        self._scan = scan = meters.scan
        self._per_unit, self._scale = values * meters.scale, meters.scale
        self._kv = np.where(plan.network.buses.base_kv > 0, plan.network.buses.base_kv, np.nan)[meters.bus]
        read = np.isfinite(self._per_unit + scan.std_dev) & plan.rows.usable[plan.rows.of_meter]
        read &= ~plan.is_pseudo
        self.voltages: Flags = read & rows_with(scan, "kind", "vm")
        self.powers: Flags = read & rows_with(scan, "kind", "p", "q")
        self.currents: Flags = read & rows_with(scan, "kind", "im", "ip", "iq")
        self.angles: Flags = read & meters.is_angle
        self._active, self._injections = rows_with(scan, "kind", "p"), meters.is_injection.copy()
        # To its user, a meter on the inner switch of a load is one of an injection.
        on_switch = rows_with(scan, "element_type", "switch") & ~rows_with(scan, "kind", "vm", "va")
        self._injections[on_switch] = ~ElementNames(plan.network).own("switch")[meters.element[on_switch]]
        loaded = plan.network.buses.load_mw > 0
        self._at_loads = (loaded if loaded.any() else ~flags(loaded.size, plan.topology.sources))[meters.bus]

    def loads_generate(self, values: Floats) -> bool:
        """Whether most of the active injections at load buses are positive."""
        active = values[self.powers & self._active & self._injections & self._at_loads]
        return bool(2 * (active > 0).sum() > active.size)

    @property
    def groups(self) -> list[Flags]:
        """The smallest classes: of one kind and unit, and either injections or not."""
        kind, unit = (word_codes(self._scan, column).astype(int) for column in ("kind", "unit"))
        key = (kind * len(WORDS["unit"]) + unit) * 2 + self._injections
        read = self.voltages | self.powers | self.currents | self.angles
        return [read & (key == each) for each in np.unique(key[read])]

    def of_voltages(self) -> Iterator[Misreading]:
        """These need no estimate to be guessed, as most voltages are near their nominal value."""
        units = {unit: SIZES[unit] / self._kv for unit in ("kV", "V")} | {"pu": 1.0, "per cent": 0.01}
        for stated, meters in self._by_unit(self.voltages & (self._per_unit > 0)):
            readings = self._per_unit[meters]
            if not _mostly_unusual(readings):
                continue
            guesses = []
            for unit, size in units.items():
                ways = {"": 1.0} if unit == "per cent" else {"": 1.0, " from phase to ground": _ROOT_3}
                ways |= {" of the phase voltage": 1 / _ROOT_3} if unit == stated == "pu" else {}
                for way, extra in ways.items():
                    factor = extra * size / self._scale
                    # A line voltage at 1.05 pu is likelier than a phase voltage that happens to give 1.00.
                    off = np.median(np.abs(np.nan_to_num(readings * factor[meters]) - 1)) + 0.05 * bool(way)
                    guesses.append((off, Misreading(meters, factor, "voltages", stated, f"in {unit}{way}")))
            best = min(guesses, key=lambda guess: guess[0])[1]
            if not _mostly_unusual(readings * best.factors[meters]):
                yield best
            elif np.isnan(self._kv[meters]).all():
                actual = "in V or kV, for which the network lacks the base voltages"
                yield Misreading(meters, 1 / float(np.median(readings)), "voltages", stated, actual)

    def of_power_units(self) -> Iterator[Misreading]:
        units = {unit: (other, SIZES[unit]) for unit, other in _REACTIVE.items()}
        units["pu"] = "pu", self._network.base_mva
        for stated, (partner, size) in units.items():
            for name, meters in self._power_classes(rows_with(self._scan, "unit", stated, partner)):
                for unit, (other, actual) in units.items():
                    if not 1 / 2 < actual / size < 2:
                        given, meant = self._pair(meters, stated, partner), self._pair(meters, unit, other)
                        base = f" on {actual:g} MVA" * (unit == "pu")
                        yield Misreading(meters, actual / size, name, given, f"in {meant}{base}")

    def of_phases(self) -> Iterator[Misreading]:
        for name, meters in self._power_classes(self.powers):
            if "active" not in name:  # P and Q come from one meter
                stated = " and ".join(np.unique(self._scan.unit[meters]))
                yield Misreading(meters, 3.0, name, stated, "for one phase and not for all three")
                yield Misreading(meters, 1 / 3, name, stated, "totals that were taken for one phase's")

    def of_signs(self) -> Iterator[Misreading]:
        injections, reactive = self.powers & self._injections, self.powers & ~self._active
        classes = {
            "injection": injections,
            "load": injections & self._at_loads,
            "power at a bus or load": injections & opposite(self._scan),
            "generator": injections & ~self._at_loads & ~opposite(self._scan),
            "flow": self.powers & ~injections,
            "power": self.powers,
            "reactive injection": reactive & injections,
            "reactive power": reactive,
            "active injection": injections & self._active,
        }
        return (Misreading(meters, -1.0, name) for name, meters in _distinct(classes))

    def of_currents(self) -> Iterator[Misreading]:
        per_ka = _ROOT_3 * self._kv / self._network.base_mva
        units = {"kA": per_ka, "A": SIZES["A"] * per_ka, "pu": np.ones_like(per_ka)}
        for stated, meters in self._by_unit(self.currents, FEWEST):
            for unit, size in units.items():
                if unit != stated and np.isfinite(size[meters]).all():
                    yield Misreading(meters, size / self._scale, "currents", stated, f"in {unit}")
            for factor, actual in (
                (1 / 3, "the sum of three phases"),
                (1 / _ROOT_3, "a power over a line voltage, without the √3"),
                (_ROOT_3, "those within a delta winding"),
            ):
                yield Misreading(meters, factor, "currents", stated, actual)

    def of_angles(self) -> Iterator[Misreading]:
        of_voltage = rows_with(self._scan, "kind", "va")
        for stated, meters in self._by_unit(self.angles):
            factor, actual = (180 / np.pi, "in radians") if stated == "deg" else (np.pi / 180, "in degrees")
            classes = {"angles": meters, "voltage angles": meters & of_voltage}
            for name, chosen in _distinct(classes | {"current angles": meters & ~of_voltage}):
                yield Misreading(chosen, factor, name, stated, actual)

    def _by_unit(self, meters: Flags, fewest: int = 1) -> Iterator[tuple[str, Flags]]:
        for unit in np.unique(self._scan.unit[meters]).tolist():
            if (chosen := meters & rows_with(self._scan, "unit", unit)).sum() >= fewest:
                yield unit, chosen

    def _power_classes(self, among: Flags) -> Iterator[tuple[str, Flags]]:
        powers = self.powers & among
        places = {"powers": powers, "injections": self._injections, "flows": ~self._injections}
        parts = {"": powers, "active ": self._active, "reactive ": ~self._active}
        return _distinct({a + b: powers & parts[a] & places[b] for a in parts for b in places})

    def _pair(self, meters: Flags, active: str, reactive: str) -> str:
        """Such as "kW and kvar", as far as these meters have both."""
        is_active = self._active[meters]
        units = [active] * bool(is_active.any()) + [reactive] * (not is_active.all())
        return " and ".join(dict.fromkeys(units))


def _mostly_unusual(voltages: Floats) -> bool:
    low, high = USUAL_VOLTAGE
    return bool(((voltages > low) & (voltages < high)).mean() < 1 / 2)


def _distinct(classes: dict[str, Flags]) -> Iterator[tuple[str, Flags]]:
    """Those that are large enough, each under the first of its names."""
    seen = set()
    for name, meters in classes.items():
        if meters.sum() >= FEWEST and (key := meters.tobytes()) not in seen:
            seen.add(key)
            yield name, meters


def describe(misreading: Misreading, scan: Measurements) -> str:
    name = misreading.name
    if misreading.is_sign:
        injection = "an injection is positive for generation, so a load is negative"
        if opposite(scan)[misreading.meters].any():
            injection = (
                "the tool that the meters come from counts a load's consumption as positive, "
                "but values given straight to fastse are positive for generation"
            )
        rules = [injection] * (name != "flow")
        rules += ["a flow is positive into its element"] * (name in ("flow", "power", "reactive power"))
        return (
            f"The scan fits far better with the opposite sign on every {name}. "
            f"Check the sign convention: {', and '.join(rules)}."
        )
    factors = misreading.factors[misreading.meters]
    size = "large" if np.median(factors) < 1 else "small"
    ratios = np.sort(1 / factors if size == "large" else factors)[[0, -1]]
    times = " to ".join(dict.fromkeys(f"{float(f'{ratio:.3g}'):,.10g}" for ratio in ratios))
    return (
        f"The {name} seem to be in the wrong unit: given as {misreading.stated}, they are {times} times too "
        f"{size}, and fit far better if they are {misreading.actual}. "
        "Convert them, and give their std_dev in the same unit."
    )
