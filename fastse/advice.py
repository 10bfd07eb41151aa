"""Why some buses are unobservable, and what would help in the case at hand."""

from collections.abc import Iterator

import numpy as np

from fastse.columns import Flags
from fastse.element_names import ElementNames
from fastse.engine.arrays import flags
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.observability.islands import Islands
from fastse.observability.structure import Structure


def for_blind_buses(setup: Setup, blind: Flags) -> Iterator[str]:
    plan = setup.plan
    scan, read = plan.meters.scan, setup.present[plan.rows.of_meter]
    if plan.pmu:
        lacking = blind & ~_in_island_of(plan, read & scan._is("kind", "vm"))
        if lacking.any():
            yield "The PMU model needs a voltage phasor in every island."
        if (blind & ~lacking).any():
            yield "The PMU model needs a voltage phasor at each, or current phasors that lead there from one."
        return
    lacking = blind & ~_in_island_of(plan, read & scan._is("kind", "vm")) & (not plan.dc)
    if lacking.any():
        where = f", and that of {ElementNames(plan.network).several('bus', lacking)} has none"
        yield f"The AC model needs a voltage magnitude meter in every island{where * (not lacking.all())}."
    yield from _for_currents(setup, blind)
    yield from _for_reference(setup, blind & ~lacking)


def _in_island_of(plan: Plan, meters: Flags) -> Flags:
    """The buses that share an island with one of these meters."""
    island = plan.topology.island
    return flags(island.size, island[plan.meters.bus[meters]])[island]


def _for_currents(setup: Setup, blind: Flags) -> Iterator[str]:
    plan, meters, topology = setup.plan, setup.plan.meters, setup.plan.topology
    read = setup.present[plan.rows.of_meter]
    unused = read & meters.is_current & ~setup.analysis.used[plan.rows.of_meter]
    unframed = _in_island_of(plan, unused & meters.is_angle) & ~_in_island_of(
        plan, read & meters.scan._is("kind", "va")
    )
    if unframed.any():  # an angle that is held stands for a meter of it
        held = np.union1d(setup.references, topology.references[unframed[topology.references]])
        if (blind & ~plan.analyse(setup.present, held).blind[: blind.size]).any():
            yield "Current angles need a voltage angle in their island. Add a meter of one."
    alone = unused & ~meters.is_angle & ~setup.present[plan.rows.of_meter ^ 1]
    if (blind & _in_island_of(plan, alone)).any():
        has_loads = plan.network.buses.load_mw[blind].any() and not plan.is_pseudo.any()
        guesses = ', or estimate with pseudo_measurements="all" (--pseudo-measurements all)' * bool(has_loads)
        yield (
            "Ammeters give no direction or power factor, so they only refine what other meters determine. "
            f"Add meters or forecasts of P and Q{guesses}."
        )


def _for_reference(setup: Setup, blind: Flags) -> Iterator[str]:
    """An estimate covers what the meters tie to the reference, which may be the smaller part."""
    plan, topology, network = setup.plan, setup.plan.topology, setup.plan.network
    counts = (np.bincount(topology.island, buses, topology.size) for buses in (blind, setup.estimated))
    worth_trying = np.greater(*counts) & flags(topology.size, topology.island[setup.references])
    if not worth_trying.any():
        return
    names = ElementNames(network)
    parts = [
        part
        for part in Islands(Structure(setup)).members
        if worth_trying[topology.island[part[0]]] and blind[part[0]]
    ]
    largest = max(parts, key=len)
    # A reference is no zero injection, so a passive bus would cost a constraint.
    own = largest[names.own("bus")[largest]]
    if own.size < 2:
        return
    bus = own[np.argmin(topology.passive[own])]
    same_island = topology.island == topology.island[bus]
    reference = (network.buses.reference & ~same_island) | flags(topology.size, bus)
    buses = network.buses.replace(
        reference=reference, va_deg=np.nan_to_num(network.buses.va_deg), has_load=~topology.passive
    )
    moved = Plan(network.replace(buses=buses), plan.meters, plan.settings)
    estimated = moved.setup(moved.rows.given(setup.present[plan.rows.of_meter])).estimated
    now, then = ((buses & names.own("bus")).sum() for buses in (setup.estimated, estimated))
    if then > now:
        old = setup.references[same_island[setup.references]]
        yield (
            f"No meters tie these to the reference ({names.several('bus', old)}). Make another bus the "
            f"reference: with {names.one('bus', bus)}, the estimate covers {then:,} buses and not {now:,}."
        )
