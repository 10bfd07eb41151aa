"""Estimating on merged sections, and going into detail later."""

from __future__ import annotations

from functools import partial

import numpy as np

from fastse.base.columns import Floats
from fastse.base.errors import InputError
from fastse.engine.changes import same_elements
from fastse.engine.fitting import solve
from fastse.engine.merging import Merged
from fastse.engine.plan import Plan
from fastse.engine.setup_cache import SetupCache
from fastse.estimation.scan import Readings, ScanEstimator, Start, Treatment, prepared_setups
from fastse.hypotheses.bad_data import leaving_out, renumbered
from fastse.model.network import Network
from fastse.results.assessment import Assessment
from fastse.results.outline import Outline, has_plain_findings, stands_for_the_whole


class MergedEstimator:
    def __init__(self, merged: Merged, treatment: Treatment, setups: SetupCache | None = None) -> None:
        self.merged, self._treatment = merged, treatment
        setups = setups or prepared_setups(Plan(merged.network, merged.meters, merged.settings))
        self.nodes = ScanEstimator(lambda: setups, treatment)

    def on(self, network: Network) -> MergedEstimator | None:
        """For a network of the same elements. If its nodes are the same, so is most or all of the plan."""
        old, setups = self.merged, self.nodes.setups
        if not (merged := old.merger.merged(network, like=old)):
            return None
        if merged.network is old.network:
            changed = MergedEstimator(merged, self._treatment, setups)
            changed.nodes = self.nodes
            return changed
        if merged.node is old.node and same_elements(old.network, merged.network):
            return MergedEstimator(merged, self._treatment, setups.on(merged.network))
        plan = Plan(merged.network, merged.meters, merged.settings)
        if not (old.switches.size or merged.switches.size or plan.parameters):
            plan.borrow_order(setups.plan, old.node[merged.sections])
        return MergedEstimator(merged, self._treatment, SetupCache(plan))

    def outline(self, given: Readings, start: Start, whole: ScanEstimator) -> Outline | None:
        """None if only the `whole` network can give the answer, or name what is wrong with the input."""
        merged, (value, std_dev, suspect) = self.merged, given
        if std_dev is not None and merged.sums.size:  # a term without a deviation leaves a gap in its sum
            value = np.where(
                np.isfinite(std_dev), merged.merger.scan.value if value is None else value, np.nan
            )
        own = Readings(
            None if value is None else merged.values(value),
            None if std_dev is None else merged.deviations(std_dev),
            suspect,
        )
        try:
            assessment = self.nodes.assess(own, start)
        except InputError:
            return None
        if not stands_for_the_whole(assessment):
            return None
        if assessment.has_bad_data and not has_plain_findings(assessment, merged):
            return None
        return Outline(assessment, merged, partial(_in_detail, assessment, merged, given, whole))


def _in_detail(outline: Assessment, merged: Merged, given: Readings, estimator: ScanEstimator) -> Assessment:
    def start(plan: Plan) -> Floats | None:
        return merged.state_for(outline.solution, plan)

    whole = estimator.as_read(given, start)
    if not has_plain_findings(outline, merged):
        return whole
    bad = renumbered(outline.bad_rows, outline.plan, whole.plan)
    solution = whole.solution
    if removed := [one for one in bad if one.removed]:
        solution = solve(leaving_out(solution.setup, removed), solution.problem.measured, start(whole.plan))
    return Assessment(solution, whole.values, whole.threshold, bad, misreadings=())
