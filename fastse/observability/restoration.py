"""The fewest further meters that make everything observable."""

import numpy as np
from scipy import sparse

from fastse.base.arrays import flags
from fastse.base.columns import Indices
from fastse.engine.generic import echelon
from fastse.engine.names import meters_at, phasors_at
from fastse.engine.plan import Plan
from fastse.engine.schedule import sparse_order
from fastse.engine.setup import Setup
from fastse.model.measurements import Measurements
from fastse.observability.matrices import compressed
from fastse.observability.structure import Structure
from fastse_kernels.rank import Part


def missing_rows(setup: Setup) -> tuple[Indices, Indices]:
    """The places and parts of the fewest further rows that restore observability.

    The elimination takes a candidate as a pivot only where no existing row serves, so each one adds one to
    the rank. Injections are preferred, as the network's data can supply their values. Loads come before
    sources, and an unobservable bus before its neighbours.
    """
    plan, places, topology = setup.plan, setup.plan.places, setup.plan.topology
    # The plan's elimination order depends on the scan that it was made for, and this choice must not.
    structure = Structure(setup, sparse_order(places.variable_count, topology.neighbours))
    source = flags(topology.size, topology.sources) * 1 + flags(topology.size, topology.references)
    flows = places.switch_end[:, 0]
    place = np.concatenate([places.injection, places.voltage, flows])
    seen = ~setup.analysis.unobservable[: topology.size]
    preference = [1 + 2 * source + seen + 20 * plan.pmu, 9 - source, np.full(flows.size, 10)]
    order = np.concatenate(preference).repeat(2)
    order[2 * topology.size : 4 * topology.size : 2] = 11  # angles come last, for parts without a reference
    usable = (places.alive[place, None] & structure.parts).ravel()

    matrix = sparse.vstack([structure.matrix, structure.jacobian(places.sites(place), usable)], "csr")
    own, unknown = structure.counted.size, structure.unknown
    ready = np.append(np.zeros(own, int), order)
    whole = Part(np.ones(ready.size, bool), unknown, ready, np.zeros(unknown.size, int))
    pivot = echelon(compressed(matrix), whole).pivot
    chosen = np.sort(pivot[pivot >= own]) - own
    return place[chosen // 2], chosen % 2


def as_meters(plan: Plan, place: Indices, part: Indices) -> Measurements:
    """The meters for these rows. In the PMU model each row is a phasor, which takes two meters."""
    if plan.pmu:
        return phasors_at(plan.network, plan.places, place)
    return meters_at(plan.network, plan.places, place, part)
