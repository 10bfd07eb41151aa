"""The result of an estimate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.base.columns import Floats, frozen, restore_frozen
from fastse.base.ids import Id
from fastse.base.result_tables import frame, records
from fastse.engine import readout
from fastse.engine.merging import Merged
from fastse.hypotheses.findings import Finding, in_own_ids
from fastse.model.element_names import ElementNames
from fastse.model.network import Network, find
from fastse.results.assessment import Assessment
from fastse.results.outline import Outline, has_plain_findings
from fastse.results.summary import summarize
from fastse.results.tables import Tables

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """An estimate. It never changes; whatever needs covariances is computed on first use.

    A value that does not exist is NaN: at a dead or unobservable bus, beyond the model, or everywhere if the
    estimate has not converged. `messages` says why.
    """

    def __init__(self, assessment: Assessment | Outline) -> None:
        self._outline = assessment if isinstance(assessment, Outline) else None
        # All that needs no more than voltages comes from this one, which may be of merged sections.
        self._first = assessment.assessment if isinstance(assessment, Outline) else assessment
        self._solution = self._first.solution

    @cached_property
    def _assessment(self) -> Assessment:
        return self._outline.whole if self._outline else self._first

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self._assessment, self._voltages)

    @cached_property
    def network(self) -> Network:
        """The network that was estimated, with any estimated taps; after coestimation, with its statuses."""
        if self._outline and not self._first.plan.estimated_taps.size:
            return self._outline.merged.whole
        taps = self._assessment.taps
        return taps.applied() if taps else self._assessment.plan.network

    @property
    def conditions(self) -> dict[str, Any]:
        """How uncertain the model and how noisy the meters were taken to be."""
        return self._first.conditions.to_dict()

    @property
    def converged(self) -> bool:
        return self._solution.converged

    @property
    def iterations(self) -> int:
        """Linear solves in the final estimate, that of the cold start included."""
        return self._solution.iterations

    @property
    def objective(self) -> float:
        """The sum of squared weighted residuals; without convergence, at the last iterate."""
        return self._solution.objective

    @property
    def dof(self) -> int:
        """Rows and constraints in use, less the states."""
        return self._first.dof

    @property
    def chi2_passed(self) -> bool:
        """Whether the objective is within what noise gives in 99 scans out of 100."""
        return self._first.chi2_passed

    @property
    def complete(self) -> bool:
        """Whether every energised bus has an estimate."""
        return self.converged and not self._solution.setup.analysis.unobservable.any()

    @cached_property
    def _voltages(self) -> Floats:
        voltages = readout.voltages(self._solution, 180 / np.pi).T
        return frozen(voltages.take(self._outline.merged.node, 1) if self._outline else voltages)

    @property
    def va_deg(self) -> Floats:
        return np.asarray(self._voltages[0])

    @property
    def vm_pu(self) -> Floats:
        return np.asarray(self._voltages[1])

    @property
    def normalized_residuals(self) -> Floats:
        """In row order and signed; NaN for a row that is unused or that nothing else checks."""
        return frozen(
            self._outline.normalized_residuals if self._outline else self._solution.normalized_meters
        )

    def multiplier_covariance(
        self, measurements: Sequence[Id] = (), constraints: Sequence[int] = ()
    ) -> Floats:
        """Chosen columns of V, the covariance of the multipliers, for one solve each.

        Name `measurements` by id and `constraints` by position in that table. The rows are all measurements,
        then all constraints, each in the inverse of its own unit.
        """
        plan, (constraint_rows, _, constraint_scale) = self._assessment.plan, self._tables.constraint_rows
        rows = np.concatenate([plan.rows.of_meter, constraint_rows])
        scale = np.concatenate([plan.meters.scale, constraint_scale])
        chosen = np.concatenate(
            [
                find(plan.meters.scan.id, measurements, "measurement"),
                plan.rows.of_meter.size + find(np.arange(constraint_rows.size), constraints, "constraint"),
            ]
        )
        columns = np.full((rows.size, chosen.size), np.nan)
        for place, k in enumerate(chosen if self.converged else ()):
            columns[:, place] = self._assessment.solution.covariance.column(rows[k])[rows] * scale * scale[k]
        return columns

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What is wrong, strongest first."""
        names = ElementNames(self.network)
        is_plain = self._outline and has_plain_findings(self._first, self._outline.merged)
        return tuple(
            in_own_ids(finding, names) for finding in (self._first if is_plain else self._assessment).findings
        )

    @cached_property
    def messages(self) -> tuple[str, ...]:
        """What a person should know about this estimate, other than its findings."""
        return self._assessment.messages

    @property
    def unlisted_generation(self) -> list[Id]:
        """The buses whose generation is significant, though the network has no source there.

        A scan that is far from fitting lists none.
        """
        return self._tables.unlisted_generation

    @property
    def buses(self) -> pd.DataFrame:
        return frame(self._tables.buses)

    @property
    def branches(self) -> pd.DataFrame:
        return frame(self._tables.branches)

    @property
    def switches(self) -> pd.DataFrame:
        return frame(self._tables.switches)

    @property
    def measurements(self) -> pd.DataFrame:
        return frame(self._tables.measurements)

    @property
    def constraints(self) -> pd.DataFrame:
        """The zero injections and switch statuses, with their Lagrange multipliers."""
        return frame(self._tables.constraints)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {
            "schema": 1,
            "model": self._assessment.plan.settings.model,
            "converged": self.converged,
            "iterations": self.iterations,
            "objective": self.objective if np.isfinite(self.objective) else None,
            "dof": self.dof,
            "chi2_passed": self.chi2_passed,
            "conditions": self.conditions,
            "messages": list(self.messages),
            "findings": [finding.to_dict() for finding in self.findings],
            "unlisted_generation": self.unlisted_generation,
        } | {name: records(columns) for name, columns in self._tables.by_name().items()}

    def summary(self) -> str:
        """A few lines for a person."""
        return summarize(self._assessment, self.unlisted_generation if self._assessment.plan.pmu else ())

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_frozen(self, state)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Result: {state}, objective {self.objective:.6g} on {self.dof} degrees of freedom>"


def assessment_of(result: Result) -> Assessment:
    """For fastse's other packages. It is a function so that it is no part of the public class."""
    return result._assessment


def outline_of(result: Result) -> tuple[Assessment, Merged | None]:
    """The assessment that is at hand, and the merging that it is of."""
    return result._first, result._outline.merged if result._outline else None


def tables_of(result: Result) -> Tables:
    return result._tables
