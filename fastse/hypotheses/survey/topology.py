"""The changes of topology that a survey's flows suggest.

A wrong status bends a plain estimate so far that a linear test can miss it. The survey's fit has let some
branches give way instead, and its flows are sound: an open branch carries nothing, and the flows into each
bar of a split bus balance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags
from fastse.base.significance import critical_value
from fastse.engine.rows import any_row
from fastse.hypotheses.kinds.bus_split import imbalance, subsets
from fastse.hypotheses.limits import SAMPLE, SEVERAL
from fastse.hypotheses.survey.fit import RobustFit
from fastse.model.element_names import ElementNames


class Suggestion(NamedTuple):
    """A branch that is open if there are no `feeders`, and otherwise a bus from which those branch ends
    part."""

    element: int
    feeders: tuple[int, ...] = ()


def changes_of_topology(fit: RobustFit, troubled: Flags) -> Iterator[Suggestion]:
    """At the `troubled` buses and their neighbours, unless switches stand for the topology there."""
    plan, parameters, ends = fit.plan, fit.plan.parameters, fit.plan.network.branch_ends
    if not (troubled.any() and parameters):
        return
    gave_way = any_row(fit.suspect)[plan.rows.parameter_sites] & ~parameters.at_bus
    gave_way = flags(len(ends), parameters.element[gave_way])
    nearby = flags(troubled.size, ends[troubled[ends].any(1) & plan.topology.branch_on])
    nearby &= ElementNames(plan.network).own("bus") & ~flags(troubled.size, plan.network.switch_ends)
    limit, idle = critical_value(len(plan.meters.scan), 2), set[int]()
    for bus in where(nearby).tolist():
        feeders = where((ends == bus).ravel() & plan.topology.branch_on.repeat(2))
        if not 0 < feeders.size <= SAMPLE:
            continue
        alone, loosened = np.eye(feeders.size, dtype=bool), gave_way[feeders // 2]
        sets = subsets(feeders.size, loosened if feeders.size > SEVERAL else None)
        misfit = imbalance(fit.covariance, feeders, np.vstack([alone, sets]))
        carries_nothing, misfit = misfit[: feeders.size] < limit, misfit[feeders.size :]
        idle.update((feeders[carries_nothing & troubled[ends[feeders // 2]].any(1)] // 2).tolist())
        # A feeder that carries nothing fits on either bar, so the best two balances must do.
        best = [k for k in np.argsort(misfit)[:2] if misfit[k] < limit]
        yield from (Suggestion(bus, tuple(feeders[sets[k]].tolist())) for k in best)
    yield from map(Suggestion, sorted(idle))
