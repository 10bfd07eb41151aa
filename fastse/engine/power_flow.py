"""A power flow is an estimate from exact set points, so it runs on the estimator's own equations."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.arrays import first_of_each, flags
from fastse.base.errors import PowerFlowError
from fastse.base.ids import Ids
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.engine.topology import Topology
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_TOLERANCE = 1e-10  # pu and radians; far below any meter's noise, as this is the truth of a simulation
_ROUNDING = 1e-14  # pu of voltage; a very short branch magnifies it in the flows of the switches beside it


def power_flow(network: Network, model: str) -> Solution:
    """Each reference holds its angle and takes up the balance. Reactive limits are not enforced.

    Flow round a loop of closed switches divides as if they had equal, vanishing impedances.
    """
    network.switches.refuse(
        np.isnan(network.switches.closed),
        "a power flow needs the status of every switch, and this one is unknown",
    )
    impedance = np.hypot(network.branches.r_pu, network.branches.x_pu)[network.branches.in_service]
    tolerance = max(_TOLERANCE, _ROUNDING / impedance.min(initial=1.0))
    settings = Settings(model=model, tolerance=tolerance, zero_injection=np.zeros(0, int))
    plan = Plan(network, _set_points(network), settings)
    values, buses = plan.meters.scan.value, network.buses
    stored = np.zeros((plan.places.variable_count, 2))
    stored[: len(buses)] = np.column_stack([np.radians(buses.va_deg), buses.vm_pu])
    helpful = (buses.vm_pu > 0).all() and np.ptp(buses.va_deg) > 0
    solution = solve(*prepare(plan, values), stored if helpful else None)
    if not solution.converged:
        raise PowerFlowError(
            f"the power flow of {network.name or 'the network'} does not converge; "
            "its load may be more than it can carry with these statuses"
        )
    return solution


def _set_points(network: Network) -> Measurements:
    topology, buses, generators = Topology(network), network.buses, network.generators
    size, running = len(buses), network.generators.in_service
    at = network.generator_bus[running]
    p = np.bincount(at, generators.p_mw[running], size) - buses.load_mw
    q = np.bincount(at, generators.q_mvar[running], size) - buses.load_mvar
    vm = np.full(size, np.nan)
    regulating = generators.vm_pu[running] > 0
    vm[at[regulating]] = generators.vm_pu[running][regulating]

    # Sections joined by closed switches have one voltage, so only one of them can hold it.
    slacks = first_of_each(
        topology.root, np.append(topology.references, np.flatnonzero(buses.reference & (vm > 0)))
    )
    holders = first_of_each(topology.root, np.append(slacks, np.flatnonzero(vm > 0)))
    vm = np.where(vm > 0, vm, np.where(buses.vm_pu > 0, buses.vm_pu, 1.0))
    holds_voltage, balances = flags(size, holders), flags(size, slacks)
    # An island's only reference keeps its angle without a row.
    holds_angle = balances & (np.bincount(topology.island[slacks], minlength=size)[topology.island] > 1)

    exact = (
        ("p", ~balances, p),
        ("q", ~holds_voltage, q),
        ("vm", holds_voltage, vm),
        ("va", holds_angle, buses.va_deg),
    )
    closed = network.switches.id[topology.closed]
    return _table(
        [
            *(_group(kind, "bus", buses.id[chosen], "", value[chosen], 0.0) for kind, chosen, value in exact),
            *(_group(kind, "switch", closed, "from", 0.0, 100 * network.base_mva) for kind in "pq"),
        ]
    )


def _group(
    kind: str, element_type: str, elements: Ids, side: str, value: ArrayLike, std_dev: float
) -> tuple[Any, ...]:
    """The columns of one kind of meter at many elements."""
    return tuple(np.broadcast_arrays(kind, element_type, elements.astype(str), side, value, std_dev))


def _table(groups: list[tuple[Any, ...]]) -> Measurements:
    kind, element_type, element, side, value, std_dev = (np.concatenate(c) for c in zip(*groups, strict=True))
    return Measurements(kind, element_type, element, side=side, value=value, std_dev=std_dev)
