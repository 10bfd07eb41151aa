"""The fewest further meters that make everything observable, and stand-ins for them from the loads."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fastse.columns import Floats, Indices
from fastse.engine.arrays import flags
from fastse.engine.generic import echelon
from fastse.engine.names import meters_at, phasors_at
from fastse.engine.plan import Plan
from fastse.engine.schedule import sparse_order
from fastse.engine.setup import Setup
from fastse.measurements import Measurements
from fastse.observability.matrices import compressed
from fastse.observability.structure import Structure
from fastse_kernels.rank import Part

_VOLTAGE_STD = 0.05  # pu


def missing_rows(setup: Setup) -> tuple[Indices, Indices]:
    """Their places and parts.

    Elimination takes a candidate as a pivot only where no row of the plan serves, so each one taken adds one
    to the rank. Injections come first, as the network's data can stand in for them: loads before
    sources, and a blind bus's own before its neighbour's.
    """
    plan, places, topology = setup.plan, setup.plan.places, setup.plan.topology
    # The plan's own order follows the scan that it was made for, and the choice must not.
    structure = Structure(setup, sparse_order(places.variable_count, topology.neighbours))
    source = flags(topology.size, topology.sources) * 1 + flags(topology.size, topology.references)
    flows = places.switch_end[:, 0]
    place = np.concatenate([places.injection, places.voltage, flows])
    seen = ~setup.analysis.blind[: topology.size]
    turns = [1 + 2 * source + seen + 20 * plan.pmu, 9 - source, np.full(flows.size, 10)]
    order = np.concatenate(turns).repeat(2)
    order[2 * topology.size : 4 * topology.size : 2] = 11  # an angle, for what has no reference
    usable = (places.alive[place, None] & structure.parts).ravel()

    matrix = sparse.vstack([structure.matrix, structure.jacobian(places.sites(place), usable)], "csr")
    own, unknown = structure.counted.size, structure.unknown
    ready = np.append(np.zeros(own, int), order)
    whole = Part(np.ones(ready.size, bool), unknown, ready, np.zeros(unknown.size, int))
    pivot = echelon(compressed(matrix), whole).pivot
    chosen = np.sort(pivot[pivot >= own]) - own
    return place[chosen // 2], chosen % 2


def as_meters(plan: Plan, place: Indices, part: Indices) -> Measurements:
    """For the PMU model each row is a phasor, and takes two meters."""
    if plan.pmu:
        return phasors_at(plan.network, plan.places, place)
    return meters_at(plan.network, plan.places, place, part)


class Restorer:
    """Completes scans with pseudo-measurements. It remembers the latest, as the same gaps tend to recur."""

    _latest: tuple[Setup, Plan] | None = None

    def restore(self, setup: Setup, values: Floats) -> tuple[Setup, Floats]:
        """The setup and values of the scan with the pseudo-measurements after its own rows."""
        if not setup.analysis.blind.any():
            return setup, values
        latest = self._latest
        if latest is None or latest[0] is not setup:
            plan, scan = setup.plan, setup.plan.meters.scan
            pseudo = _pseudo_measurements(setup)
            numbered = scan.id.dtype.kind == "i"
            ids = (
                scan.id.max(initial=0) + 1 + np.arange(len(pseudo))
                if numbered
                else "pseudo_" + pseudo.id.astype(str)
            )
            pseudo = pseudo.replace(id=ids, time=scan.time[0] if len(scan) else "NaT")
            settings = replace(plan.settings, pseudo_count=len(pseudo))
            latest = self._latest = setup, Plan(plan.network, scan._followed_by(pseudo), settings)
        plan = latest[1]
        values = np.append(values, plan.meters.scan.value[values.size :])
        return plan.prepare(values)[0], values


def _pseudo_measurements(setup: Setup) -> Measurements:
    """Those of the missing meters that the network's loads, generation and set points can stand in for.

    A power's deviation is half of what the bus generates and consumes, and half the mean load besides.
    """
    plan, network = setup.plan, setup.plan.network
    buses, generators, size = network.buses, network.generators, len(network.buses)
    place, part = missing_rows(setup)
    bus = plan.places.home[place]
    injection = place == plan.places.injection[bus]
    known = injection | ((place == plan.places.voltage[bus]) & (part == 1))
    place, part, bus, injection = place[known], part[known], bus[known], injection[known]

    on, at = generators.in_service, network._generator_bus
    supply = np.column_stack(
        [np.bincount(at, output * on, size) for output in (generators.p_mw, generators.q_mvar)]
    )
    load = np.column_stack([buses.load_mw, buses.load_mvar])
    demand = np.hypot(*load.T)
    usual = demand[demand > 0].mean() if demand.any() else network.base_mva
    balance = demand.sum() * flags(size, plan.topology.references)  # a reference supplies whatever is needed
    spread = (demand + np.hypot(*supply.T) + usual + balance) / 2
    voltage, holding = np.ones(size), on & np.isfinite(generators.vm_pu)
    voltage[at[holding]] = generators.vm_pu[holding]
    return as_meters(plan, place, part).replace(
        value=np.where(injection, (supply - load)[bus, part], voltage[bus]),
        std_dev=np.where(injection, spread[bus], _VOLTAGE_STD),
    )
