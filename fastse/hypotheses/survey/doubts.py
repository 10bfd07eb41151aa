"""Where the suspects may show an error in the model, and not in the meters."""

from collections.abc import Mapping

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Indices
from fastse.base.significance import FEWEST, plain_deviations
from fastse.engine.parameters import REACTANCE
from fastse.engine.plan import Plan
from fastse.engine.rows import both_rows
from fastse.hypotheses.modes import FITS
from fastse.hypotheses.survey.clusters import Rival
from fastse.hypotheses.survey.fit import RobustFit
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods
from fastse.model.measurements import rows_with


def troubled_nodes(fit: RobustFit, near: Neighbourhoods, suspects: Mapping[int, list[Rival]]) -> Flags:
    """The nodes with any sign of a wrong model."""
    plan, rows = fit.plan, np.array(list(suspects), int)
    of_model = [
        row for row, rivals in suspects.items() if not fit.is_meter[row] or _may_be_a_status(fit, row, rivals)
    ]
    troubled = flags(near.size, near.of_row[of_model])
    if parameters := plan.parameters:
        wrong = np.isin(plan.rows.parameter_sites, np.array(of_model, int) // 2)
        troubled[near.of_bus[parameters.ends[parameters.pair[wrong]]]] = True
    blamed = np.isin(plan.rows.of_meter, rows)
    troubled[near.of_bus[_disputing_what_is_off(plan, blamed)]] = True
    troubled[near.of_bus[plan.meters.bus[_in_failing_groups(plan, blamed)]]] = True
    return troubled


def _may_be_a_status(fit: RobustFit, row: int, rivals: list[Rival]) -> bool:
    """Whether a switch's status would do instead, or a branch that has lost all its admittance."""
    rows, parameters = fit.plan.rows, fit.plan.parameters
    reactances = (
        both_rows(rows.parameter_sites)[parameters.kind == REACTANCE] if parameters and rivals else ()
    )
    reads_zero = fit.measured[row] ** 2 < FITS**2 * fit.variance[row]
    return any(
        rival.row // 2 in rows.status_sites
        or ((reads_zero or abs(rival.error + 1) < FITS * rival.std) and rival.row in reactances)
        for rival in rivals
    )


def _disputing_what_is_off(plan: Plan, blamed: Flags) -> Indices:
    """The buses of readings on dead elements, and the ends of unmetered dead branches if an injection there
    is blamed."""
    meters, ends = plan.meters, plan.network.branch_ends
    read, against_zero = meters.against_zero(plan.dc)
    unused = (
        plan.rows.on_dead_part
        & read
        & ~(plan.topology.live[meters.bus] & rows_with(meters.scan, "kind", "vm"))
    )
    live_reading = unused & (against_zero > plain_deviations(read.size) ** 2)
    on_branch = rows_with(meters.scan, "element_type", "branch")
    off = ~plan.places.alive[plan.places.branch_end[:, 0]] & ~flags(
        len(ends), meters.element[unused & on_branch]
    )
    off &= flags(plan.topology.size, plan.topology.root[meters.bus[blamed & meters.is_injection]])[
        plan.topology.root[ends]
    ].any(1)
    off[meters.element[live_reading & on_branch]] = True
    return np.append(ends[off], meters.bus[live_reading])


def _in_failing_groups(plan: Plan, blamed: Flags) -> Indices:
    """The meters of the groups in which several are blamed, and a third or more."""
    scan = plan.meters.scan
    if not (scan.group[blamed] != "").any():
        return where(blamed[:0])
    group = np.unique(scan.group, return_inverse=True)[1]
    count, size = np.bincount(group, blamed), np.bincount(group, np.isfinite(scan.value))
    return where(((count >= FEWEST) & (3 * count >= size))[group] & (scan.group != ""))
