"""What a trial's own multipliers say against it."""

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags
from fastse.coestimation.trial import Trial
from fastse.engine.rows import any_row

_RESCUES = 10


class Symptoms:
    """The meters, switches and zero-injection buses that are significantly off, without their echoes."""

    def __init__(self, trial: Trial) -> None:
        inquiry, rows = trial.inquiry, trial.solution.setup.plan.rows
        named = flags(
            rows.count, np.array([m.row for s in trial.suspects for m in (s, *s.alternatives)], int)
        )
        self.meters: Flags = named[rows.of_meter] & (rows.variance[rows.of_meter] > 0)
        self.buses = rows.zero_buses[any_row(named)[rows.zero_sites]]

        statuses = rows.known_switches[any_row(named)[rows.status_sites]]
        self.switches = trial.rejected_statuses | flags(inquiry.reported.size, statuses)


def without_evident_bad_meters(trial: Trial) -> Trial:
    """Leave out meters that account for nearly all the misfit, where no status could do so too.

    A gross reading would otherwise drag the coestimation, and statuses would be bent to fit it.
    """
    current = trial
    for _ in range(_RESCUES):
        solution, covariance = current.solution, current.covariance
        rows = solution.setup.plan.rows
        is_meter = flags(rows.count, rows.of_meter) & (rows.variance > 0)
        evident = [s for s in current.suspects if is_meter[s.row] and not s.alternatives]
        explained = sum(suspect.statistic for suspect in evident)
        if not evident or explained < 0.8 * (covariance.objective - solution.setup.dof):
            break
        left_out = current.left_out | np.isin(rows.of_meter, [suspect.row for suspect in evident])
        current = trial.inquiry.attempt(current.closed, left_out, current)
    return current if current.cost <= trial.cost else trial
