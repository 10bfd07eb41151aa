"""Lines, transformers and boundary lines, as PowSyBl's load flow models them."""

import numpy as np

from fastse.columns import Ids, Indices, locate
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly, sections_of
from fastse.converters.powsybl.buses import Grid, Nodes
from fastse.converters.records import Records
from fastse.engine.grid import PiSections

# For the elements of a kind, their ids and their branch ends, (sides, elements).
Ends = list[tuple[Ids, Indices]]


def add_branches(grid: Grid, nodes: Nodes, assembly: Assembly, appliances: Appliances) -> Ends:
    def add(table: Records, ids: Ids, start: Indices, end: Indices, ohmic: PiSections) -> Indices:
        return assembly.add_branches(table, ids, start, end, assembly.per_unit(ohmic, start, end), True)

    lines, pairs = grid["lines"], grid["2_windings_transformers"]
    ohmic = sections_of(lines.complexes("r", "x"), lines.complexes("g1", "b1"), lines.complexes("g2", "b2"))
    ends = [
        (table, add(table, table.id, nodes.of(table, "1"), nodes.of(table, "2"), sections))
        for table, sections in ((lines, ohmic), (pairs, _winding(pairs, "")))
    ]

    triples = grid["3_windings_transformers"]
    names = triples.id.astype(str)
    star = assembly.add_inner_buses(names + ":star", triples.positive("rated_u0"))
    legs = [add(triples, names + f":{k}", nodes.of(triples, k), star, _winding(triples, k))[0] for k in "123"]
    ends.append((triples, np.array(legs)))

    halves = grid["boundary_lines"]
    near = nodes.of(halves)
    ohmic = sections_of(halves.complexes("r", "x"), halves.complexes("g", "b"))
    ends.append(
        (halves, add(halves, halves.id, near, _add_boundaries(grid, near, assembly, appliances), ohmic)[:1])
    )

    # In node-breaker detail it is a switch that disconnects a terminal, and that is in the network already.
    for table, terminals in ends:
        sides = "123"[: len(terminals)] if len(terminals) > 1 else [""]
        attached = [table.flags(f"connected{k}") | (table.numbers(f"node{k}", -1) >= 0) for k in sides]
        if table is halves:  # the boundary's end is always attached
            terminals, attached = (
                np.vstack([terminals, terminals + 1]),
                [*attached, np.ones(len(table), bool)],
            )
        assembly.disconnect(terminals, np.array(attached))
    return [(table.id, terminals) for table, terminals in ends]


def _winding(table: Records, side: str) -> PiSections:
    """An ideal transformer that multiplies the voltage by rho∠alpha, then the shunt, then the impedance."""
    series = table.complexes(f"r{side}_at_current_tap", f"x{side}_at_current_tap")
    shunt = table.complexes(f"g{side}_at_current_tap", f"b{side}_at_current_tap")
    return sections_of(
        series, shunt, tap=1 / table.positive(f"rho{side}"), shift_deg=-table.numbers(f"alpha{side}")
    )


def _add_boundaries(grid: Grid, near: Indices, assembly: Assembly, appliances: Appliances) -> Indices:
    """The two halves of a tie line meet at one bus. Beyond any other, the outside world is a generator."""
    halves = grid["boundary_lines"]
    tie = halves.texts("tie_line_id")
    names = np.where(tie == "", halves.id.astype(str), tie) + ":boundary"
    names, first, shared = np.unique(names, return_index=True, return_inverse=True)
    boundary = assembly.add_inner_buses(names, assembly.buses.kv[near[first]])[shared]
    assembly.buses.vm[boundary] = halves.numbers("boundary_v_mag", np.nan) / assembly.buses.kv[boundary]
    assembly.buses.va[boundary] = halves.numbers("boundary_v_angle", np.nan)

    generation = Records.of_frame(grid.name, "boundary lines", grid.network.get_boundary_lines_generation())
    rows, power = locate(halves.id, generation.id), -halves.complexes("p0", "q0", 0.0)
    power[rows] += generation.complexes("target_p", "target_q", 0.0)
    held = np.full(len(halves), np.nan)
    held[rows] = np.where(
        generation.flags("voltage_regulator_on"), generation.numbers("target_v", np.nan), np.nan
    )
    lone = tie == ""
    appliances.add_generators(
        names[shared][lone], boundary[lone], power[lone], True, vm=(held / assembly.buses.kv[boundary])[lone]
    )
    return boundary
