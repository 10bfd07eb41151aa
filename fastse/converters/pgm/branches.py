"""Lines, links and transformers, as power-grid-model's symmetric calculation models them."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import Ids
from fastse.base.labels import STAR_POINT
from fastse.converters.assembly import Assembly, part_of, sections_of
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.records import Records
from fastse.engine.grid import PiSections

TWO_ENDED = ("line", "generic_branch", "transformer", "asym_line")
THREE_WINDING = "three_winding_transformer"
_PAIRS = ((1, 2), (1, 3), (2, 3))

Ends = dict[str, Indices]  # kind -> its branch ends, (sides, elements)


def winding_ids(data: Dataset) -> Ids:
    """(3, transformers): the first winding's branch keeps the id, and the others take new ones."""
    own = data[THREE_WINDING].id
    return np.vstack([own, data.highest_id + 1 + np.arange(2 * own.size).reshape(2, -1)])


def add_branches(data: Dataset, assembly: Assembly, frequency_hz: float) -> Ends:
    def terminals(table: Records) -> list[Indices]:
        return [table.positions(f"{side}_node", data["node"]) for side in ("from", "to")]

    def connected(table: Records) -> Flags:
        return np.array([table.flags(f"{side}_status") for side in ("from", "to")])

    links = data["link"]
    start, end = terminals(links)
    assembly.switches.add(id=links.id, start=start, end=end, closed=connected(links).all(0), **part_of(links))

    ends = {THREE_WINDING: _add_three_winding(data, assembly)}
    for kind in TWO_ENDED:
        table = data[kind]
        start, end = terminals(table)
        if kind == "transformer":
            sections = assembly.per_unit(_transformers(table), start, end)
        else:  # their ratios leave out that of the rated voltages
            sections = assembly.per_unit(
                _generic(table) if kind == "generic_branch" else _lines(table, frequency_hz), end, end
            )
        ends[kind] = assembly.add_branches(table, table.id, start, end, sections, True)
        assembly.disconnect(ends[kind], connected(table))
    return ends


def _lines(lines: Records, frequency_hz: float) -> PiSections:
    half = np.pi * frequency_hz * lines.numbers("c1") * (lines.numbers("tan1") + 1j)
    return sections_of(lines.complexes("r1", "x1"), half, half)


def _generic(branches: Records) -> PiSections:
    half, shift = branches.complexes("g1", "b1") / 2, np.degrees(branches.numbers("theta", 0.0))
    return sections_of(
        branches.complexes("r1", "x1"), half, half, tap=branches.numbers("k", 1.0), shift_deg=shift
    )


def _transformers(table: Records) -> PiSections:
    taps, rating = _Taps(table), table.positive("sn")
    return _from_tests(
        (taps.voltage(1), taps.voltage(2)),
        (taps.adjusted("uk") / rating, taps.adjusted("pk") / rating**2),
        (table.numbers("i0") * rating, table.numbers("p0")),
        table.numbers("clock"),
    )


def _add_three_winding(data: Dataset, assembly: Assembly) -> Indices:
    """Three branches, each from its node to the star point."""
    table, sides = data[THREE_WINDING], (1, 2, 3)
    taps, nodes = _Taps(table), [table.positions(f"node_{side}", data["node"]) for side in sides]
    star = assembly.add_inner_buses(table.labels, assembly.buses.kv[nodes[0]], part_of(table, STAR_POINT))
    rating = np.array([np.minimum(table.positive(f"sn_{a}"), table.positive(f"sn_{b}")) for a, b in _PAIRS])
    size, resistance = (
        np.array([taps.adjusted(f"{name}_{a}{b}") for a, b in _PAIRS]) / rating**power
        for name, power in (("uk", 1), ("pk", 2))
    )
    ends = []
    for k, ids in enumerate(winding_ids(data)):
        sections = _from_tests(
            (taps.voltage(k + 1), taps.voltage(1)),
            (size.sum(0) / 2 - size[2 - k], resistance.sum(0) / 2 - resistance[2 - k]),
            (table.numbers("i0") * table.numbers("sn_1") * (k == 0), table.numbers("p0") * (k == 0)),
            -table.numbers(f"clock_1{k + 1}") if k else np.zeros(len(table)),
        )
        ends.append(
            assembly.add_branches(
                table,
                ids,
                nodes[k],
                star,
                assembly.per_unit(sections, nodes[k], star),
                True,
                sides=(f"side {k + 1}", STAR_POINT),
                part=f"winding {k + 1}",
            )[0]
        )
    assembly.disconnect(np.array(ends), np.array([table.flags(f"status_{side}") for side in sides]))
    return np.array(ends)


def _from_tests(
    volts: tuple[Floats, Floats],
    short_circuit: tuple[Floats, Floats],
    no_load: tuple[Floats, Floats],
    clock: Floats,
) -> PiSections:
    """Each test gives a magnitude and its real part, in per unit on 1 VA."""

    def imaginary(size: Floats, real: Floats) -> Floats:
        return np.sqrt(np.maximum(size**2 - real**2, 0))

    series = short_circuit[1] + 1j * np.copysign(imaginary(*short_circuit), short_circuit[0])
    half = (no_load[1] - 1j * imaginary(*no_load)) / (2 * volts[1] ** 2)
    shift_deg = (30 * clock + 180) % 360 - 180
    return sections_of(series * volts[1] ** 2, half, half, tap=volts[0] / volts[1], shift_deg=shift_deg)


class _Taps:
    def __init__(self, table: Records) -> None:
        self._table, nominal = table, table.numbers("tap_nom", 0.0)
        # All three count from the nominal position, and either limit may be the higher one.
        self._lowest, self._highest = (table.numbers(name) - nominal for name in ("tap_min", "tap_max"))
        limits = np.sort([self._lowest, self._highest], axis=0)
        self._steps = (table.numbers("tap_pos", nominal) - nominal).clip(*limits)

    def voltage(self, side: int) -> Floats:
        table, direction = self._table, np.where(self._highest > self._lowest, 1, -1)
        change = direction * self._steps * table.numbers("tap_size")
        return table.positive(f"u{side}") + change * (table.numbers("tap_side") == side - 1)

    def adjusted(self, name: str) -> Floats:
        """Interpolated between the values at the nominal position and at a limit."""
        nominal = self._table.numbers(name)
        upward = self._steps * self._highest > 0
        at_limit = np.where(
            upward, *(self._table.numbers(f"{name}_{end}", nominal) for end in ("max", "min"))
        )
        reach = np.where(upward, self._highest, self._lowest)
        return nominal + (at_limit - nominal) * np.where(reach == 0, 0, self._steps / reach)
