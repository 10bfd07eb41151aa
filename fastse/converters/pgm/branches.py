"""Lines, links and transformers, as power-grid-model's symmetric calculation models them."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import Ids
from fastse.base.labels import STAR_POINT
from fastse.converters.assembly import Assembly, part_of, sections_of
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.records import Records
from fastse.converters.tap_changers import Steps
from fastse.engine.grid import PiSections, Values
from fastse.model.tap_steps import positions_between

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
    assembly.add_steps(_steps(data["transformer"], ends["transformer"][0] // 2))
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
    taps, rating = _Taps.as_set(table), table.positive("sn")
    return _from_tests(
        (taps.voltage(1), taps.voltage(2)),
        taps.leakage(),
        (table.numbers("i0") * rating, table.numbers("p0")),
        table.numbers("clock"),
    )


def _steps(table: Records, branches: Indices) -> Steps:
    now, moved = _Taps.as_set(table), _Taps.at_every_position(table)
    owner = moved.owner
    rise_from, rise_to = (moved.voltage(side) / now.voltage(side)[owner] for side in (1, 2))
    leakage = moved.leakage() / now.leakage()[owner]
    return Steps(branches[owner], moved.position, rise_from / rise_to, leakage * rise_to**2)


def _add_three_winding(data: Dataset, assembly: Assembly) -> Indices:
    """Three branches, each from its node to the star point."""
    table, sides = data[THREE_WINDING], (1, 2, 3)
    taps, nodes = _Taps.as_set(table), [table.positions(f"node_{side}", data["node"]) for side in sides]
    star = assembly.add_inner_buses(table.labels, assembly.buses.kv[nodes[0]], part_of(table, STAR_POINT))
    moved = _Taps.at_every_position(table)
    owner, leakage, moved_leakage = moved.owner, taps.star_leakage(), moved.star_leakage()
    ends = []
    for k, ids in enumerate(winding_ids(data)):
        sections = _from_tests(
            (taps.voltage(k + 1), taps.voltage(1)),
            leakage[k],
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
        # The library refers the star point to side 1 as it is tapped. To the nodes, it is all the same if the
        # star point stays as it is, and only the tapped winding's own branch changes.
        rise = moved.voltage(k + 1) / taps.voltage(k + 1)[owner]
        assembly.add_steps(
            Steps(ends[k][owner] // 2, moved.position, rise, moved_leakage[k] / leakage[k][owner])
        )
    assembly.disconnect(np.array(ends), np.array([table.flags(f"status_{side}") for side in sides]))
    return np.array(ends)


def _from_tests(
    volts: tuple[Floats, Floats],
    series: Values,
    no_load: tuple[Floats, Floats],
    clock: Floats,
) -> PiSections:
    """In per unit on 1 VA. The no-load test gives a magnitude and its real part."""
    half = (no_load[1] - 1j * _imaginary(*no_load)) / (2 * volts[1] ** 2)
    shift_deg = (30 * clock + 180) % 360 - 180
    return sections_of(series * volts[1] ** 2, half, half, tap=volts[0] / volts[1], shift_deg=shift_deg)


def _imaginary(size: Floats, real: Floats) -> Floats:
    return np.sqrt(np.maximum(size**2 - real**2, 0))


def _impedance(size: Floats, resistance: Floats) -> Values:
    return resistance + 1j * np.copysign(_imaginary(size, resistance), size)


class _Taps:
    """Each of the transformers `owner`, with its changer at that `position`."""

    def __init__(self, table: Records, owner: Indices, position: Floats) -> None:
        self._table, self.owner, self.position = table, owner, position
        nominal = table.numbers("tap_nom", 0.0)[owner]
        # All three count from the nominal position, and either limit may be the higher one.
        self._lowest, self._highest = (
            table.numbers(name)[owner] - nominal for name in ("tap_min", "tap_max")
        )
        limits = self._lowest, self._highest
        self._steps = (position - nominal).clip(np.minimum(*limits), np.maximum(*limits))

    @classmethod
    def as_set(cls, table: Records) -> "_Taps":
        return cls(table, np.arange(len(table)), table.numbers("tap_pos", table.numbers("tap_nom", 0.0)))

    @classmethod
    def at_every_position(cls, table: Records) -> "_Taps":
        limits = table.numbers("tap_min"), table.numbers("tap_max")
        return cls(table, *positions_between(np.minimum(*limits), np.maximum(*limits)))

    def voltage(self, side: int) -> Floats:
        table, direction = self._table, np.where(self._highest > self._lowest, 1, -1)
        size = table.numbers("tap_size") * (table.numbers("tap_side") == side - 1)
        return table.positive(f"u{side}")[self.owner] + direction * self._steps * size[self.owner]

    def leakage(self) -> Values:
        """In per unit on 1 VA, as is the next."""
        rating = self._table.positive("sn")[self.owner]
        return _impedance(self._adjusted("uk") / rating, self._adjusted("pk") / rating**2)

    def star_leakage(self) -> Values:
        """(3, transformers): from each winding to the star point."""
        own = {side: self._table.positive(f"sn_{side}")[self.owner] for side in (1, 2, 3)}
        rating = np.array([np.minimum(own[a], own[b]) for a, b in _PAIRS])
        size, resistance = (
            np.array([self._adjusted(f"{name}_{a}{b}") for a, b in _PAIRS]) / rating**power
            for name, power in (("uk", 1), ("pk", 2))
        )
        return _impedance(size.sum(0) / 2 - size[::-1], resistance.sum(0) / 2 - resistance[::-1])

    def _adjusted(self, name: str) -> Floats:
        """Interpolated between the values at the nominal position and at a limit."""
        nominal = self._table.numbers(name)
        upward = self._steps * self._highest > 0
        at_limit = np.where(
            upward, *(self._table.numbers(f"{name}_{end}", nominal)[self.owner] for end in ("max", "min"))
        )
        reach, nominal = np.where(upward, self._highest, self._lowest), nominal[self.owner]
        return nominal + (at_limit - nominal) * np.where(reach == 0, 0, self._steps / reach)
