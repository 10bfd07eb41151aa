"""Why some buses are unobservable, and what would help in the case at hand."""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.model.element_names import ElementNames
from fastse.model.measurements import rows_with
from fastse.observability.references import with_better_reference


def for_unobservable_buses(setup: Setup, unobservable: Flags) -> Iterator[str]:
    plan = setup.plan
    scan, read = plan.meters.scan, setup.present[plan.rows.of_meter]
    if plan.pmu:
        lacking = unobservable & ~_in_island_of(plan, read & rows_with(scan, "kind", "vm"))
        if lacking.any():
            yield "The PMU model needs a voltage phasor in every island."
        if (unobservable & ~lacking).any():
            yield "The PMU model needs a voltage phasor at each, or current phasors that lead there from one."
        return
    lacking = unobservable & ~_in_island_of(plan, read & rows_with(scan, "kind", "vm")) & (not plan.dc)
    if lacking.any():
        where = f", and that of {ElementNames(plan.network).several('bus', lacking)} has none"
        yield f"The AC model needs a voltage magnitude meter in every island{where * (not lacking.all())}."
    yield from _for_currents(setup, unobservable)
    if (bus := plan.settings.stand_in_reference) is None:
        yield from _for_reference(setup, unobservable & ~lacking)
    else:
        yield (
            "No meters tie the rest to the reference, so its magnitudes and flows are estimated but not its "
            "angles. For those, make another bus the reference, such as "
            f"{ElementNames(plan.network).one('bus', bus)}."
        )


def _in_island_of(plan: Plan, meters: Flags) -> Flags:
    """The buses that share an island with one of these meters."""
    island = plan.topology.island
    return flags(island.size, island[plan.meters.bus[meters]])[island]


def _for_currents(setup: Setup, unobservable: Flags) -> Iterator[str]:
    plan, meters, topology = setup.plan, setup.plan.meters, setup.plan.topology
    read = setup.present[plan.rows.of_meter]
    unused = read & meters.is_current & ~setup.analysis.used[plan.rows.of_meter]
    without_va = _in_island_of(plan, unused & meters.is_angle) & ~_in_island_of(
        plan, read & rows_with(meters.scan, "kind", "va")
    )
    if without_va.any():  # holding a reference angle has the same effect as metering it
        held = np.union1d(setup.references, topology.references[without_va[topology.references]])
        if (unobservable & ~plan.analyse(setup.present, held).unobservable[: unobservable.size]).any():
            yield "Current angles need a voltage angle in their island. Add a meter of one."
    alone = unused & ~meters.is_angle & ~setup.present[plan.rows.of_meter ^ 1]
    if (unobservable & _in_island_of(plan, alone)).any():
        has_loads = plan.network.buses.load_mw[unobservable].any() and not plan.is_pseudo.any()
        remedy = ', or estimate with pseudo_measurements="all" (--pseudo-measurements all)' * bool(has_loads)
        yield (
            "Ammeters give no direction or power factor, so they only refine what other meters determine. "
            f"Add meters or forecasts of P and Q{remedy}."
        )


def _for_reference(setup: Setup, unobservable: Flags) -> Iterator[str]:
    """Suggest another reference bus, if the meters tie only a smaller part to the present one."""
    if not (better := with_better_reference(setup, unobservable)):
        return
    names, island, bus = (
        ElementNames(setup.plan.network),
        setup.plan.topology.island,
        better.plan.settings.stand_in_reference,
    )
    assert bus is not None
    now, then = ((each.estimated & names.own("bus")).sum() for each in (setup, better))
    old = setup.references[island[setup.references] == island[bus]]
    yield (
        f"No meters tie these to the reference ({names.several('bus', old)}). Make another bus the "
        f"reference: with {names.one('bus', bus)}, the estimate covers {then:,} buses and not {now:,}."
    )
