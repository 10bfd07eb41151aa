"""An estimate together with what its residuals say. This is what other packages see of a `Result`."""

from functools import cached_property
from typing import Self

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.base.significance import LINEAR, chi2_limit
from fastse.engine import readout
from fastse.engine.fitting import solve
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import BadRow, credible_bad_rows, remove_bad_data
from fastse.hypotheses.findings import Alternative, Finding, strongest_first
from fastse.hypotheses.kinds.bad_measurement import bad_data_findings
from fastse.hypotheses.kinds.failed_group import with_groups_named_once
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.survey.outcome import Survey
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.search import find_misreadings
from fastse.hypotheses.verdicts import Review, review_reported, unreviewed
from fastse.model.conditions import Conditions
from fastse.results.messages import describe_conditions, explain
from fastse.results.taps import Taps


class Assessment:
    """Each test is made on first use, unless its outcome is given: the `bad_data`, the `review` of the
    switches, or the `misreadings`. `values` are the readings, in the meters' own units.

    After a `survey`, the solution is from the readings that it left, and its `failed` meters are bad as well.
    """

    uncorrected: Solution | None = None  # the estimate before any corrections, for a report to show

    def __init__(
        self,
        solution: Solution,
        values: Floats,
        threshold: float | None,
        bad_data: list[BadRow] | None = None,
        review: Review | None = None,
        misreadings: tuple[Misreading, ...] | None = None,
        survey: Survey | None = None,
    ) -> None:
        self.survey, self.failed = survey, list[BadRow]()
        if survey:
            solution, self.failed = survey.against(solution, values)
        self.solution = solution = solution.without_implausible()
        self.setup, self.plan = solution.setup, solution.setup.plan
        self.values, self.threshold = values, threshold
        self.given_bad_rows, self._review, self._misreadings = bad_data, review, misreadings

    @property
    def command(self) -> str:
        """The one that made it."""
        return "coestimate" if self._review else "estimate"

    @property
    def conditions(self) -> Conditions:
        return self.plan.settings.conditions

    @property
    def dof(self) -> int:
        return self.setup.dof

    @property
    def least_objective(self) -> float:
        """That of least squares, which is what the χ² test is for, even if the estimator is robust."""
        return self.solution.covariance.objective if self.solution.robust else self.solution.objective

    @property
    def chi2_passed(self) -> bool:
        return self.solution.converged and self.least_objective <= chi2_limit(self.dof)

    @property
    def has_bad_data(self) -> bool:
        """Whether bad meters were given. Unlike `bad_rows`, this takes no test."""
        return bool(self.given_bad_rows or self.failed)

    def deviations(self, places: Indices) -> Floats:
        return readout.deviations(self.solution, places)

    def assume_right_units(self) -> None:
        """Spare the search for wrong units, as a scan like this one has just had none."""
        self._misreadings = ()

    @property
    def misreadings(self) -> tuple[Misreading, ...]:
        """The classes of readings with a wrong unit or sign. While there is one, nothing else is blamed."""
        if self._misreadings is None:
            solution = self.solution
            if any(bad.removed for bad in self.given_bad_rows or ()):
                solution = solve(*prepare(self.plan, self.values))
            self._misreadings = find_misreadings(solution, self.values)
        return self._misreadings

    @cached_property
    def bad_rows(self) -> list[BadRow]:
        """The bad meters."""
        return self.failed + self._further_bad_rows

    @cached_property
    def _further_bad_rows(self) -> list[BadRow]:
        if self.misreadings or not (self.given_bad_rows or self.setup.any_estimated):
            return []
        if self.given_bad_rows is not None:
            return self.given_bad_rows
        return credible_bad_rows(self.solution, self.threshold)

    def without_bad_data(self) -> Self:
        may_converge = not self.solution.converged and self.setup.any_estimated and not self.misreadings
        if not (may_converge or self._further_bad_rows):
            return self
        cleaned, found = remove_bad_data(self.solution, self.threshold)
        if not found:
            return self
        return type(self)(cleaned, self.values, self.threshold, found, self._review, (), self.survey)

    @cached_property
    def review(self) -> Review:
        if self._review:
            return self._review
        if len(switches := self.plan.network.switches) and self.misreadings:
            return unreviewed(switches)
        return review_reported(self.solution, self.threshold)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Strongest first, and by the network's ids, inner ones included."""
        findings = [*self.meter_findings(self.bad_rows, self.review.rivals_of_meters), *self.review.findings]
        return strongest_first(findings if self.command == "estimate" else self.by_group(findings))

    @property
    def in_reading_order(self) -> list[Finding]:
        """The findings that change the network first, and then the meters, grouped by how they fail."""
        modes = list(dict.fromkeys(finding.mode for finding in self.findings))
        return sorted(
            self.findings,
            key=lambda f: (
                f.kind == "bad_measurement",
                f.element_type == "measurement",
                modes.index(f.mode) * (len(self.findings) > SEVERAL),
            ),
        )

    @cached_property
    def taps(self) -> Taps | None:
        return Taps.of(self.solution) if self.plan.estimated_taps.size else None

    def meter_findings(
        self, found: list[BadRow], rivals: dict[int, list[Alternative]], *, treated: bool = True
    ) -> list[Finding]:
        rivals = rivals | (self.survey.rivals if self.survey else {})
        return bad_data_findings(self.plan, found, rivals, self.solution.problem.measured, treated=treated)

    def by_group(self, findings: list[Finding]) -> list[Finding]:
        read = np.isfinite(self.values + self.plan.meters.scan.std_dev) & ~self.plan.rows.on_dead_part
        return with_groups_named_once(findings, self.plan.meters.scan, read)

    @property
    def is_convincing(self) -> bool:
        """Whether nothing misfits any more, and every error in the model is too gross to be mere drift."""
        slight = (f.statistic < LINEAR for f in self.findings if f.kind != "bad_measurement")
        return self.chi2_passed and len(self.findings) <= SEVERAL and not any(slight)

    @cached_property
    def messages(self) -> tuple[str, ...]:
        scan, notes = self.plan.meters.scan, list(explain(self.solution, self.values, self.misreadings))
        if self.taps and self.solution.converged:
            notes += self.taps.warnings(self.plan.places.alive[self.plan.places.branch_end[:, 0]])
        if scan.origin.notes and (self.survey or np.array_equal(self.values, scan.value, equal_nan=True)):
            notes += scan.origin.notes
        return (
            *describe_conditions(self.conditions, scan) * self.plan.settings.conditions_estimated,
            *notes,
            *self.review.messages,
        )
