"""An estimate on merged sections, which gives the whole network's only when more is asked of it."""

from collections.abc import Callable
from functools import cached_property

from fastse.base.columns import Floats
from fastse.engine.merging import Merged
from fastse.results.assessment import Assessment


class Outline:
    """`assessment` is of the `merged` network. `in_detail` works out that of the whole one."""

    def __init__(self, assessment: Assessment, merged: Merged, in_detail: Callable[[], Assessment]) -> None:
        self.assessment, self.merged, self._in_detail = assessment, merged, in_detail

    @cached_property
    def whole(self) -> Assessment:
        whole, solution = self._in_detail(), self.assessment.solution
        if whole.solution.converged:  # it began at this optimum, and differs only by the tolerance
            vars(whole.solution).update(iterations=solution.iterations, objective=solution.objective)
        return whole

    def __getstate__(self) -> dict[str, object]:
        """Without the estimator, which would be needed to go into detail later."""
        return {"assessment": self.assessment, "merged": self.merged, "whole": self.whole}

    @property
    def normalized_residuals(self) -> Floats:
        return self.merged.by_meter(self.assessment.solution.normalized_meters)


def stands_for_the_whole(assessment: Assessment) -> bool:
    """Whether it is a plain optimum. Any other outcome could depend on the way to it."""
    solution = assessment.solution
    is_doubtful = (
        solution.refused is not None or solution.penalized is not None or solution.alternative_states
    )
    return solution.converged and not (is_doubtful or solution.setup.plan.topology.arbitrary.size)


def has_plain_findings(assessment: Assessment, merged: Merged) -> bool:
    """Whether its findings hold for the whole network as they are. One that names a sum would not."""
    if assessment.misreadings:
        return False
    if not merged.sums.size:
        return True
    sums = set(merged.meters.scan.id[merged.sums].tolist())
    named = (one for finding in assessment.findings for one in (finding, *finding.alternatives))
    return not any(
        one.element_type == "group" or (one.element_type == "measurement" and one.element in sums)
        for one in named
    )
