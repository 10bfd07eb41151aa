"""From places and rows back to the names that a user knows."""

import numpy as np

from fastse.base.arrays import offsets
from fastse.base.columns import Flags, Indices
from fastse.base.ids import Ids
from fastse.base.text import counting
from fastse.engine.places import Places
from fastse.engine.plan import Plan
from fastse.engine.rows import both_rows
from fastse.model.element_names import ElementNames
from fastse.model.measurements import Measurements
from fastse.model.network import Network

# By (voltage, power or current) and part.
_KINDS = np.array([["va", "vm"], ["p", "q"], ["ia", "im"]])


def meters_at(
    network: Network, places: Places, place: Indices, part: Indices, current: Flags | bool = False
) -> Measurements:
    """Meters without values or deviations, with ids such as p_branch7_from."""
    buses, branches, switches = (
        ids.astype(str) for ids in (network.buses.id, network.branches.id, network.switches.id)
    )
    ids = np.concatenate([buses, buses, branches.repeat(2), switches.repeat(2)])
    bounds = offsets(np.array([p.size for p in (places.voltage, places.injection, places.branch_end)]))
    group = np.searchsorted(bounds, place, "right") - 1
    kind = _KINDS[(group > 0) * (1 + current), part]
    element_type = np.array(["bus", "bus", "branch", "switch"])[group]
    side = np.where(group < 2, "", np.where((place - bounds[group]) % 2, "to", "from"))
    end = np.where((group == 2) | (side == "to"), "_" + side, "")
    label = kind + "_" + element_type + ids[place] + end
    unit = np.where((kind == "im") & (network.buses.base_kv[places.home[place]] == 0), "pu", "")
    return Measurements(
        kind, element_type, ids[place], side=side, unit=unit, value=np.nan, std_dev=np.nan, id=label
    )


def phasors_at(network: Network, places: Places, place: Indices) -> Measurements:
    """A magnitude and an angle meter for the voltage or current at each place."""
    return meters_at(network, places, place.repeat(2), np.resize([1, 0], 2 * place.size), current=True)


def row_names(plan: Plan) -> Ids:
    """Each row's measurement id, or for a constraint a name such as p_zero7, va_closedS3 or q_openS4."""
    rows, network = plan.rows, plan.network
    names = np.full(rows.count, None)
    names[rows.of_meter] = plan.meters.scan.id.tolist()
    flows = _KINDS[1 + plan.pmu]
    names[both_rows(rows.zero_sites)] = flows + "_zero" + network.buses.id[rows.zero_buses, None].astype(str)
    closed = plan.topology.closed[rows.known_switches, None]
    switches = network.switches.id[rows.known_switches, None].astype(str)
    names[both_rows(rows.status_sites)] = np.where(closed, _KINDS[0] + "_closed", flows + "_open") + switches
    return names


def heading(plan: Plan, job: str) -> str:
    network = plan.network
    sizes = [*ElementNames(network).sizes(), counting(len(plan.meters.scan), "measurement")]
    return f"{plan.settings.model.upper()} {job} of {network.name or 'the network'}: {', '.join(sizes)}."
