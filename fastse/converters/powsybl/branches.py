"""Lines, transformers and boundary lines, as PowSyBl's load flow models them."""

import numpy as np

from fastse.base.columns import Indices
from fastse.base.ids import Ids, locate
from fastse.base.labels import STAR_POINT
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly, part_of, sections_of
from fastse.converters.powsybl.buses import Nodes
from fastse.converters.powsybl.tables import Model, attached
from fastse.converters.records import Records
from fastse.engine.grid import PiSections

# For the elements of a kind, their ids and their branch ends, (sides, elements).
Ends = list[tuple[Ids, Indices]]


def add_branches(model: Model, nodes: Nodes, assembly: Assembly, appliances: Appliances) -> Ends:
    def add(
        table: Records,
        ids: Ids,
        start: Indices,
        end: Indices,
        ohmic: PiSections,
        sides: tuple[str, str] = ("side 1", "side 2"),
        part: str = "",
    ) -> Indices:
        sections = assembly.per_unit(ohmic, start, end)
        return assembly.add_branches(
            _singular(table), ids, start, end, sections, True, sides=sides, part=part
        )

    def disconnect(table: Records, ends: Indices, sides: str) -> tuple[Ids, Indices]:
        assembly.disconnect(ends, np.array([attached(table, side) for side in sides]))
        return table.id, ends

    lines, pairs = model["lines"], model["2_windings_transformers"]
    ohmic = sections_of(lines.complexes("r", "x"), lines.complexes("g1", "b1"), lines.complexes("g2", "b2"))
    ends = [
        disconnect(table, add(table, table.id, nodes.of(table, "1"), nodes.of(table, "2"), sections), "12")
        for table, sections in ((lines, ohmic), (pairs, _winding(pairs, "")))
    ]

    triples = model["3_windings_transformers"]
    names = triples.id.astype(str)
    star = assembly.add_inner_buses(
        names + ":star", triples.positive("rated_u0"), part_of(_singular(triples), STAR_POINT)
    )
    legs = [
        add(
            triples,
            names + f":{k}",
            nodes.of(triples, k),
            star,
            _winding(triples, k),
            (f"side {k}", STAR_POINT),
            f"leg {k}",
        )[0]
        for k in "123"
    ]
    ends.append(disconnect(triples, np.array(legs), "123"))

    halves = model["boundary_lines"]
    near, ohmic = nodes.of(halves), sections_of(halves.complexes("r", "x"), halves.complexes("g", "b"))
    both = add(
        halves,
        halves.id,
        near,
        _add_boundaries(model, near, assembly, appliances),
        ohmic,
        ("network side", "boundary"),
    )
    assembly.disconnect(both, np.array([attached(halves), np.ones(len(halves), bool)]))
    return [*ends, (halves.id, both)]


def _singular(table: Records) -> Records:
    """The table's ids, with the kind in the singular, such as "transformer"."""
    kind = table.kind.removesuffix("s")
    return Records(table.source, "transformer" if kind.endswith("transformer") else kind, table.id, {})


def _winding(table: Records, side: str) -> PiSections:
    """An ideal transformer that multiplies the voltage by rho∠alpha, then the shunt, then the impedance."""
    series = table.complexes(f"r{side}_at_current_tap", f"x{side}_at_current_tap")
    shunt = table.complexes(f"g{side}_at_current_tap", f"b{side}_at_current_tap")
    return sections_of(
        series, shunt, tap=1 / table.positive(f"rho{side}"), shift_deg=-table.numbers(f"alpha{side}")
    )


def _add_boundaries(model: Model, near: Indices, assembly: Assembly, appliances: Appliances) -> Indices:
    """The two halves of a tie line meet at one bus. Beyond any other, the outside world is a generator."""
    halves = model["boundary_lines"]
    tie = halves.texts("tie_line_id")
    names = np.where(tie == "", halves.id.astype(str), tie) + ":boundary"
    names, first, shared = np.unique(names, return_index=True, return_inverse=True)
    label = part_of(_singular(halves.select(first)), "boundary")
    boundary = assembly.add_inner_buses(names, assembly.buses.kv[near[first]], label)[shared]
    assembly.buses.vm[boundary] = halves.numbers("boundary_v_mag", np.nan) / assembly.buses.kv[boundary]
    assembly.buses.va[boundary] = halves.numbers("boundary_v_angle", np.nan)

    generation = Records.of_frame(model.name, "boundary lines", model.network.get_boundary_lines_generation())
    rows, power = locate(halves.id, generation.id), -halves.complexes("p0", "q0", 0.0)
    power[rows] += generation.complexes("target_p", "target_q", 0.0)
    held = np.full(len(halves), np.nan)
    held[rows] = np.where(
        generation.flags("voltage_regulator_on"), generation.numbers("target_v", np.nan), np.nan
    )
    lone = tie == ""
    appliances.add_generators(
        names[shared][lone],
        boundary[lone],
        power[lone],
        True,
        vm=(held / assembly.buses.kv[boundary])[lone],
        energises=(~np.isnan(held) & halves.flags("connected"))[lone],
    )
    return boundary
