"""The buses and the meters that have no part in an estimate, and why."""

import numpy as np

from fastse.base.columns import Flags
from fastse.base.ids import listing
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.model.element_names import ElementNames
from fastse.observability import advice


def coverage(setup: Setup, silent: Flags | None = None) -> list[str]:
    """Say which buses have no part in the estimate, and why.

    The `silent` buses have enough meters but no voltage, so they get no advice on meters.
    """
    names, live, notes = ElementNames(setup.plan.network), setup.plan.topology.live, []
    if (dead := ~live & names.own("bus")).any():
        notes.append(f"Dead, with no path to a generator or reference bus: {names.several('bus', dead)}.")
    if (unobservable := live & ~setup.observable).any():
        notes.append(f"Unobservable: {names.several('bus', unobservable)}.")
        notes += advice.for_unobservable_buses(
            setup, unobservable if silent is None else unobservable & ~silent
        )
    return notes


def not_phasors(plan: Plan, reading: Flags) -> list[str]:
    """The rows with a reading that the PMU model cannot use."""
    if not plan.pmu:
        return []
    scan = plan.meters.scan
    is_power = np.isin(scan.kind, ("p", "q", "ip", "iq"))
    lone = reading & ~is_power & ~plan.rows.on_dead_part & ~plan.rows.given(reading)[plan.rows.of_meter]
    causes = {
        "Unpaired, so unused, as a phasor takes a magnitude and an angle at one place": lone,
        "Unused, as the PMU model reads no powers and the AC model does": reading & is_power,
    }
    return [f"{cause}: {listing(scan.id[rows])}." for cause, rows in causes.items() if rows.any()]
