"""Two- and three-winding transformers, as pandapower's power flow models them."""

from typing import NamedTuple

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.base.labels import STAR_POINT
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly, part_of, sections_of
from fastse.converters.pandapower.tables import Net
from fastse.converters.pandapower.tap_changers import TapChangers
from fastse.converters.records import Records
from fastse.engine.grid import PiSections, Values

WINDINGS = ("hv", "mv", "lv")


class _Pair(NamedTuple):
    """Two windings. Their voltages are in kV, complex so as to carry the tap changers' shifts."""

    high: Values
    low: Values
    leakage: Values  # per unit on 1 MVA, as is the next
    magnetising: Values
    shift_deg: Floats
    high_share: Values = np.array(0.5 + 0.5j)  # of the resistance, and of the reactance

    def ohmic(self, net: Net) -> PiSections:
        base = np.abs(self.low) ** 2
        series, across = self.leakage * base, self.magnetising / base
        at_high = at_low = across / 2
        if net.options.get("trafo_model", "t") != "pi":
            high = series.real * self.high_share.real + 1j * series.imag * self.high_share.imag
            low, series = series - high, series + high * (series - high) * across
            at_high, at_low = (np.where(series == 0, 0.5, part / series) * across for part in (low, high))
        ratio = self.high / self.low
        return sections_of(
            series, at_high, at_low, tap=np.abs(ratio), shift_deg=self.shift_deg + np.angle(ratio, deg=True)
        )


def add_transformers(net: Net, assembly: Assembly) -> Indices:
    """Gives the branch ends, (hv and lv, transformers)."""
    trafos = net["trafo"]
    voltage = {side: trafos.positive(f"vn_{side}_kv") + 0j for side in ("hv", "lv")}
    first, second = (TapChangers(net, trafos, name) for name in ("tap", "tap2"))
    for changers in (first, second):
        factor, tapped = changers.now(changers.factor), changers.side
        voltage = {side: np.where(tapped == side, kv * factor, kv) for side, kv in voltage.items()}
    rating, parallel = trafos.positive("sn_mva"), trafos.numbers("parallel", 1.0)
    leakage = first.leakage()
    pair = _Pair(
        voltage["hv"],
        voltage["lv"],
        first.now(leakage) / (rating * parallel),
        _magnetising(trafos, rating) * parallel,
        stated_angles(net, trafos, "shift_degree"),
        trafos.complexes("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", 0.5),
    )
    high, low = (trafos.positions(f"{side}_bus", net["bus"]) for side in ("hv", "lv"))
    sections = assembly.per_unit(pair.ohmic(net), high, low)
    ends = assembly.add_branches(
        trafos, trafos.labels, high, low, sections, trafos.flags("in_service"), sides=("hv side", "lv side")
    )
    for changers, varying in ((first, leakage), (second, np.ones(1))):
        hv, lv = (np.where((changers.side == side)[changers.owner], changers.factor, 1) for side in voltage)
        assembly.add_steps(changers.steps(ends[0] // 2, changers.side != "", hv, lv, varying))
    return ends


def add_three_winding(net: Net, assembly: Assembly, appliances: Appliances) -> Indices:
    """Three branches round a star point. Gives the outer ends, (hv, mv and lv, transformers)."""
    trafos = net["trafo3w"]
    on, buses = trafos.flags("in_service"), [trafos.positions(f"{side}_bus", net["bus"]) for side in WINDINGS]
    star = assembly.add_inner_buses(
        trafos.labels, assembly.buses.kv[buses[0]], part_of(trafos, STAR_POINT), on
    )
    rating = np.array([trafos.positive(f"sn_{side}_mva") for side in WINDINGS])
    # The short-circuit voltages named hv, mv and lv are between that winding and the next.
    changers = TapChangers(net, trafos, "tap")
    owner, now = changers.owner, changers.now
    between = np.array([changers.leakage(f"_{side}") for side in WINDINGS])
    between /= np.minimum(rating, np.roll(rating, -1, 0))[:, owner]
    leakage = between.sum(0) / 2 - np.roll(between, -1, 0)

    magnetising, star_kv = _magnetising(trafos, rating[0]), trafos.positive("vn_hv_kv")
    default_side = str(net.options.get("trafo3w_losses", "hv")).lower()
    lossy = trafos.texts("loss_side") if "loss_side" in trafos else np.full(len(trafos), default_side)
    at_star = magnetising.conj() * (assembly.buses.kv[star] / star_kv) ** 2
    appliances.add_shunts(trafos.labels, star, at_star, on & (default_side == "star"))

    inside = trafos.flags("tap_at_star_point", False)
    # pandapower's power flow ignores a tap at the star point that has no step in degrees.
    ignored = inside & np.isnan(trafos.numbers("tap_step_degree", np.nan)) & ~changers.tabulated
    ends = []
    for k, side in enumerate(WINDINGS):
        tapped = (changers.side == side) & ~ignored
        outer = trafos.positive(f"vn_{side}_kv")[owner] * np.where(
            (tapped & ~inside)[owner], changers.factor, 1
        )
        inner = star_kv[owner] / np.where((tapped & inside)[owner], changers.factor, 1)
        (high, start), (low, end) = [(outer, buses[k]), (inner, star)][:: -1 if k else 1]
        losses = magnetising if side == "hv" else _magnetising(trafos, rating[k])
        pair = _Pair(
            now(high),
            now(low),
            now(leakage[k]),
            losses * (lossy == side),
            stated_angles(net, trafos, f"shift_{side}_degree"),
        )
        sections = assembly.per_unit(pair.ohmic(net), start, end)
        sides = (STAR_POINT, f"{side} side") if k else (f"{side} side", STAR_POINT)
        both = assembly.add_branches(
            trafos, trafos.labels + f":{side}", start, end, sections, on, sides=sides, part=f"{side} winding"
        )
        assembly.add_steps(changers.steps(both[0] // 2, tapped, high, low, leakage[k]))
        ends.append(both[min(k, 1)])
    return np.array(ends)


def stated_angles(net: Net, table: Records, name: str) -> Floats:
    """The angles of vector groups or external grids. They are zero if the net's options ignore them."""
    return table.numbers(name, 0.0) * bool(net.options.get("calculate_voltage_angles", True))


def _magnetising(trafos: Records, rating: Floats) -> Values:
    losses, size = trafos.numbers("pfe_kw") / 1e3, trafos.numbers("i0_percent") / 100 * rating
    return losses - 1j * np.sqrt(np.maximum(size**2 - losses**2, 0))
