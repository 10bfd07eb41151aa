"""The changes of topology that a survey's flows allow.

A wrong status bends a plain estimate so far that a linear test alone can miss it. The survey's fit has let
some branches give way instead. They may not be the right ones, but the flows are then sound: an open branch
carries nothing, and the flows into each bar of a split bus balance.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import critical_value
from fastse.engine.rows import any_row
from fastse.hypotheses.columns import THROUGH, Terminals, to_rows
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.kinds.branch_status import WrongBranchStatus
from fastse.hypotheses.kinds.bus_split import BusSplit, imbalance, subsets
from fastse.hypotheses.limits import FEW, SAMPLE, SEVERAL
from fastse.hypotheses.screen import Lead
from fastse.hypotheses.survey.fit import RobustFit
from fastse.model.element_names import ElementNames

_REACH = 2  # branches from a troubled bus


@dataclass(frozen=True)
class Balances:
    """At one bus, the `sets` (sets, feeders) whose flows add up to nothing, with the `misfit` of that."""

    bus: int
    feeders: Indices  # branch ends
    sets: Flags
    misfit: Floats

    def leads(self, estimate: CorrectedEstimate) -> Iterator[Lead]:
        """An open branch for each lone feeder, and the few splits that would lower the objective most."""
        (covariance,), case = estimate.covariances(), estimate.case
        branches, side = np.divmod(self.feeders, 2)
        if (estimate.network.branch_ends[branches, side] != self.bus).any():
            return  # it has been split already
        columns = to_rows(covariance.setup, "branch", branches, covariance)
        evidence, alone = Evidence.of_columns(covariance, columns), self.sets.sum(1) == 1
        steps = Terminals(covariance, "branch", branches).response_to_split[np.arange(side.size), side]
        directions = np.where(alone[:, None, None, None], THROUGH, steps) * self.sets[..., None, None]
        reduction = evidence.along(directions.reshape(alone.size, -1, 2)).reduction - self.misfit
        for k in where(alone).tolist():
            branch = int(branches[self.sets[k]][0])
            if estimate.plan.topology.branch_on[branch]:
                yield Lead(
                    WrongBranchStatus(branch, WrongBranchStatus.penalty_in(case)), reduction=reduction[k]
                )
        for k in where(~alone)[np.argsort(-reduction[~alone])][:FEW].tolist():
            split = BusSplit.passive(case, self.bus, tuple(self.feeders[self.sets[k]].tolist()))
            yield Lead(split, reduction=reduction[k])


def balances(fit: RobustFit, troubled: Flags) -> Iterator[Balances]:
    """Near the `troubled` buses, unless switches stand for the topology there."""
    plan, parameters, ends = fit.plan, fit.plan.parameters, fit.plan.network.branch_ends
    if not (troubled.any() and parameters):
        return
    gave_way = any_row(fit.suspect)[plan.rows.parameter_sites] & ~parameters.at_bus
    gave_way, nearby, lines = flags(len(ends), parameters.element[gave_way]), troubled, plan.topology.lines
    for _ in range(_REACH):
        nearby = flags(troubled.size, lines[nearby[lines].any(1)])
    nearby &= ElementNames(plan.network).own("bus") & ~flags(troubled.size, plan.network.switch_ends)
    limit, at_ends = (
        critical_value(len(plan.meters.scan), 2),
        np.where(plan.topology.branch_on[:, None], ends, -1),
    )
    for bus in where(nearby).tolist():
        if (feeders := where(at_ends.ravel() == bus)).size > SAMPLE:
            continue
        sets = subsets(feeders.size, gave_way[feeders // 2] if feeders.size > SEVERAL else None)
        sets = np.vstack([np.eye(feeders.size, dtype=bool), sets])
        misfit = imbalance(fit.covariance, feeders, sets)
        if (best := np.argsort(misfit)[: min(SAMPLE, int((misfit < limit).sum()))]).size:
            yield Balances(bus, feeders, sets[best], misfit[best])
