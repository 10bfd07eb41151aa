"""Where the suspects may show an error in the model, and not in the meters."""

from collections.abc import Mapping

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Indices
from fastse.base.significance import DECISIVE_ODDS, FEWEST, plain_deviations
from fastse.engine.nominal import HIGHEST
from fastse.engine.parameters import REACTANCE, TAP
from fastse.engine.plan import Plan
from fastse.engine.rows import any_row, both_rows
from fastse.hypotheses.corrected import shown_flowing
from fastse.hypotheses.modes import FITS
from fastse.hypotheses.survey.clusters import Rival
from fastse.hypotheses.survey.fit import RobustFit
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods
from fastse.model.measurements import rows_with
from fastse_kernels.equations import VOLTAGE


def troubled_nodes(
    fit: RobustFit, near: Neighbourhoods, suspects: Mapping[int, list[Rival]], taps: Indices
) -> Flags:
    """The nodes with any sign of a wrong model, other than these rows of wrong taps."""
    plan, rows = fit.plan, fit.plan.rows
    blamed = np.isin(rows.of_meter, list(suspects))
    # A row of the model counts even if meters have since won over it by a little.
    of_model = (fit.suspect | flags(rows.count, np.array(list(suspects), int))) & ~fit.is_meter
    of_model[taps] = False
    opens = _rows_that_open(plan, blamed)
    for row, rivals in suspects.items():
        reads_zero = bool(rivals) and fit.misfit(np.array([row])).if_zero[0] < FITS
        for rival in rivals:
            as_if_open = opens[rival.row] and (reads_zero or abs(rival.error + 1) < FITS * rival.std)
            # Behind an open switch a lone voltmeter would read nothing, and not just anything.
            of_status = rival.row // 2 in rows.status_sites and (reads_zero or rows.quantity[row] != VOLTAGE)
            of_model[[row, rival.row]] |= as_if_open or of_status
    troubled = flags(
        near.size, np.append(near.of_row[of_model], near.of_bus[_reading_as_if_open(fit, blamed)])
    )
    if parameters := plan.parameters:
        troubled[near.of_bus[parameters.ends[parameters.pair[any_row(of_model)[rows.parameter_sites]]]]] = (
            True
        )
    troubled[near.of_bus[_disputing_what_is_off(plan, blamed)]] = True
    troubled[near.of_bus[plan.meters.bus[_in_failing_groups(plan, blamed)]]] = True
    return troubled


def lone_taps(fit: RobustFit, near: Neighbourhoods, suspects: Mapping[int, list[Rival]]) -> Indices:
    """The rows of wrong taps with no other sign of a wrong model beside them.

    A tap shifts the voltage of a whole area, so no region round it could judge it better than this fit has.
    """
    rows, parameters = fit.plan.rows, fit.plan.parameters
    if not parameters:
        return where(fit.suspect[:0])
    is_tap = flags(rows.count, both_rows(rows.parameter_sites)[parameters.kind == TAP])
    taps = where(is_tap & fit.suspect & flags(rows.count, np.array(list(suspects), int)))
    troubled = near.around(troubled_nodes(fit, near, suspects, taps))
    ends = parameters.ends[parameters.pair[taps // 2 - rows.parameter_sites[0]]]
    return taps[~troubled[near.of_bus[ends]].any(1) & (np.abs(fit.error[taps]) < 2 * fit.gross[taps])]


def _reading_as_if_open(fit: RobustFit, blamed: Flags) -> Indices:
    """The ends of the branches on which several meters are blamed for reading zero, and none shows a flow."""
    plan, meters = fit.plan, fit.plan.meters
    zero = (
        blamed
        & (fit.misfit(plan.rows.of_meter).if_zero < FITS)
        & rows_with(meters.scan, "element_type", "branch")
    )
    count = np.bincount(meters.element[zero], minlength=len(plan.network.branches))
    return plan.network.branch_ends[(count > 1) & ~shown_flowing(plan, blamed)].ravel()


def _rows_that_open(plan: Plan, blamed: Flags) -> Flags:
    """The priors of the reactances whose branches may be open, as no trusted meter shows a flow in them."""
    opens, parameters = np.zeros(plan.rows.count, bool), plan.parameters
    if parameters:
        is_reactance = parameters.kind[:, 0] == REACTANCE
        flowing = shown_flowing(plan, blamed)[parameters.element[is_reactance]]
        opens[2 * plan.rows.parameter_sites[is_reactance]] = ~flowing
    return opens


def beyond_doubt(fit: RobustFit) -> Flags:
    """The readings that no error in the model would give: a reversed sign, or a voltage far too high."""
    rows, misfit = fit.plan.rows, fit.misfit(slice(None))
    too_high = flags(rows.count, rows.of_meter[fit.plan.meters.voltmeters]) & (
        misfit.reading > HIGHEST * misfit.estimate
    )
    return fit.is_meter & (too_high | ((misfit.if_reversed < FITS) & (misfit.if_zero > DECISIVE_ODDS)))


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
