"""Choosing another reference bus, when the meters tie little of the network to its own."""

from dataclasses import replace

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.model.element_names import ElementNames
from fastse.observability.islands import Islands
from fastse.observability.structure import Structure

_NEGLIGIBLE_SHARE = 0.01  # of the buses that would be observable from another reference
_CANDIDATES = 5


def with_better_reference(setup: Setup, unobservable: Flags) -> Setup | None:
    """The setup with its reference moved to the largest observable island among these buses.

    It is None unless more buses are then estimated. Its plan has the new bus as
    `settings.stand_in_reference`, and reports no angles in that electrical island.
    """
    plan, topology, network = setup.plan, setup.plan.topology, setup.plan.network
    counts = (np.bincount(topology.island, buses, topology.size) for buses in (unobservable, setup.estimated))
    worth_trying = np.greater(*counts) & flags(topology.size, topology.island[setup.references])
    if not worth_trying.any():
        return None
    parts = Islands(Structure(setup)).members
    largest = max(
        (part for part in parts if worth_trying[topology.island[part[0]]] and unobservable[part[0]]), key=len
    )
    is_own = ElementNames(network).own("bus")
    if (own := largest[is_own[largest]]).size < 2:
        return None
    # An estimate leaves out the rows that touch an unobservable bus, which can cut off further buses. So a
    # bus with many meters is tried first. A passive bus comes last: as the reference it would lose its zero
    # injection.
    meters = np.bincount(plan.meters.bus, setup.present[plan.rows.of_meter], topology.size)
    best, seen = None, (setup.estimated & is_own).sum()
    for bus in own[np.lexsort((-meters[own], topology.passive[own]))][:_CANDIDATES].tolist():
        moved = Plan(network, plan.meters, replace(plan.settings, stand_in_reference=bus))
        other = Setup(moved, moved.rows.given(setup.present[plan.rows.of_meter]))
        if (other.estimated & is_own).sum() > seen:
            best, seen = other, (other.estimated & is_own).sum()
        if 2 * seen > own.size:
            break
    return best


def with_usable_reference(setup: Setup) -> Setup:
    """The same setup, or one with another reference if its own makes almost nothing observable."""
    cache, settings = setup.cache, setup.plan.settings
    if not cache.reference_checked:
        seen = max(int(np.count_nonzero(setup.estimated)), 1)
        # A prior's angles are in the frame of the real reference.
        framed = settings.prior is not None and np.isfinite(settings.prior.variance[:, 0]).any()
        if (
            settings.model == "ac"
            and not framed
            and seen <= _NEGLIGIBLE_SHARE * np.count_nonzero(setup.analysis.unobservable)
        ):
            better = with_better_reference(setup, setup.plan.topology.live & ~setup.estimated)
            cache.with_stand_in_reference = (
                better if better and seen <= _NEGLIGIBLE_SHARE * better.estimated.sum() else None
            )
        cache.reference_checked = True
    return cache.with_stand_in_reference or setup
