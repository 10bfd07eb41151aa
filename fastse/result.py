"""The result of an estimate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastse import messages
from fastse.causes.misreading_search import find_misreadings
from fastse.causes.misreadings import Misreading
from fastse.columns import Floats, Indices, frozen, restore_frozen
from fastse.element_names import ElementNames
from fastse.engine import readout
from fastse.engine.arrays import flags
from fastse.engine.bad_data import Suspect, credible_suspects, remove_bad_data
from fastse.engine.fitting import solve
from fastse.engine.rows import both_rows
from fastse.engine.significance import chi2_limit
from fastse.engine.solution import Solution
from fastse.findings import Finding, in_own_ids, meter_findings, strongest_first
from fastse.generation import Generation, generation
from fastse.ids import Id
from fastse.network import Network, find
from fastse.result_tables import Columns, frame, records
from fastse.statuses.verdicts import Review, review_reported, unreviewed

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """An estimate. It never changes; whatever needs covariances is computed on first use.

    A value that does not exist is NaN: at a dead or unobservable bus, beyond the model, or everywhere if the
    estimate has not converged. `messages` says why.
    """

    def __init__(
        self,
        solution: Solution,
        values: Floats,
        threshold: float | None,
        bad_data: list[Suspect] | None = None,
        review: Review | None = None,
        misreadings: tuple[Misreading, ...] | None = None,
    ) -> None:
        self._solution = solution = solution.vetted()
        self._setup, self._plan = solution.setup, solution.setup.plan
        self._values, self._threshold = values, threshold
        self._bad_data, self._given_review = bad_data, review
        self._given_misreadings = misreadings

    @property
    def network(self) -> Network:
        """The network that was estimated: after coestimation, with its statuses corrected."""
        return self._plan.network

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
        return self._setup.dof

    @property
    def chi2_passed(self) -> bool:
        """Whether the objective is within what noise gives in 99 scans out of 100."""
        return self.converged and self._least_objective <= chi2_limit(self.dof)

    @property
    def _least_objective(self) -> float:
        return self._solution.covariance.objective if self._solution.robust else self.objective

    @property
    def complete(self) -> bool:
        """Whether every energised bus has an estimate."""
        return self.converged and not self._setup.analysis.blind.any()

    @cached_property
    def _voltages(self) -> Floats:
        return frozen(readout.voltages(self._solution, 180 / np.pi).T)

    @property
    def va_deg(self) -> Floats:
        return np.asarray(self._voltages[0])

    @property
    def vm_pu(self) -> Floats:
        return np.asarray(self._voltages[1])

    @property
    def normalized_residuals(self) -> Floats:
        """In row order and signed; NaN for a row that is unused or that nothing else checks."""
        return frozen(self._solution.normalized_meters)

    def multiplier_covariance(
        self, measurements: Sequence[Id] = (), constraints: Sequence[int] = ()
    ) -> Floats:
        """Chosen columns of V, the covariance of the multipliers, for one solve each.

        Name `measurements` by id and `constraints` by position in that table. The rows are all measurements,
        then all constraints, each in the inverse of its own unit.
        """
        plan, (constraint_rows, _, constraint_scale) = self._plan, self._constraint_rows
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
            columns[:, place] = self._solution.covariance.column(rows[k])[rows] * scale * scale[k]
        return columns

    @cached_property
    def _misreadings(self) -> tuple[Misreading, ...]:
        """The classes of readings with a wrong unit or sign. While there is one, nothing else is blamed."""
        if self._given_misreadings is not None:
            return self._given_misreadings
        solution = self._solution
        if any(suspect.removed for suspect in self._bad_data or ()):
            solution = solve(*self._plan.prepare(self._values))
        return find_misreadings(solution, self._values)

    @cached_property
    def _suspects(self) -> list[Suspect]:
        if self._misreadings or not (self._bad_data or self._setup.estimated.any()):
            return []
        if self._bad_data is not None:
            return self._bad_data
        return credible_suspects(self._solution, self._threshold)

    def _without_bad_data(self) -> Result:
        rescuable = not self.converged and self._setup.estimated.any() and not self._misreadings
        if not (rescuable or self._suspects):
            return self
        cleaned, found = remove_bad_data(self._solution, self._threshold)
        if not found:
            return self
        return Result(cleaned, self._values, self._threshold, found, self._given_review, misreadings=())

    @cached_property
    def _review(self) -> Review:
        if self._given_review:
            return self._given_review
        if len(self.network.switches) and self._misreadings:
            return unreviewed(self.network.switches)
        return review_reported(self._solution, self._threshold)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What is wrong, strongest first."""
        names = ElementNames(self.network)
        return tuple(in_own_ids(finding, names) for finding in self._found)

    @cached_property
    def _found(self) -> tuple[Finding, ...]:
        """The findings by the network's ids, inner ones included."""
        of_meters = meter_findings(self._plan, self._suspects, self._review.rivals_of_meters)
        return strongest_first([*of_meters, *self._review.findings])

    @cached_property
    def messages(self) -> tuple[str, ...]:
        """What a person should know about this estimate, other than its findings."""
        notes = messages.explain(self._solution, self._values, self._misreadings)
        return (*notes, *self._review.messages)

    @property
    def buses(self) -> pd.DataFrame:
        return frame(self._bus_columns)

    @property
    def branches(self) -> pd.DataFrame:
        return frame(self._branch_columns)

    @property
    def switches(self) -> pd.DataFrame:
        return frame(self._switch_columns)

    @property
    def measurements(self) -> pd.DataFrame:
        return frame(self._measurement_columns)

    @property
    def constraints(self) -> pd.DataFrame:
        """The zero injections and switch statuses, with their Lagrange multipliers."""
        return frame(self._constraint_columns)

    def _tables(self) -> dict[str, Columns]:
        return {
            "buses": self._bus_columns,
            "branches": self._branch_columns,
            "switches": self._switch_columns,
            "measurements": self._measurement_columns,
            "constraints": self._constraint_columns,
        }

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {
            "schema": 1,
            "model": self._plan.settings.model,
            "converged": self.converged,
            "iterations": self.iterations,
            "objective": self.objective if np.isfinite(self.objective) else None,
            "dof": self.dof,
            "chi2_passed": self.chi2_passed,
            "messages": list(self.messages),
            "findings": [finding.to_dict() for finding in self.findings],
            "unlisted_generation": self.unlisted_generation,
        } | {name: records(columns) for name, columns in self._tables().items()}

    def summary(self) -> str:
        """A few lines for a person."""
        return messages.summarize(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_frozen(self, state)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Result: {state}, objective {self.objective:.6g} on {self.dof} degrees of freedom>"

    def _powers(self, places: Indices, name: str) -> Columns:
        """Active and reactive flows with their deviations, under names like p_from_mw."""
        p, q = readout.values(self._solution, places).T * self.network.base_mva
        p_std, q_std = readout.deviations(self._solution, places).T * self.network.base_mva
        return {f"p{name}_mw": p, f"q{name}_mvar": q, f"p{name}_std_mw": p_std, f"q{name}_std_mvar": q_std}

    @cached_property
    def _injections(self) -> Floats:
        return readout.values(self._solution, self._plan.places.injection).T * self.network.base_mva

    @cached_property
    def _generation(self) -> Generation:
        return generation(self._solution, self._injections[0], self._threshold)

    @property
    def unlisted_generation(self) -> list[Id]:
        """The buses whose generation is significant, though the network has no source there.

        A scan that is far from fitting lists none.
        """
        fits = self.converged and self._least_objective < 2 * chi2_limit(self.dof) and not self._misreadings
        return self.network.buses.id[self._generation.unlisted & fits].tolist()

    @cached_property
    def _bus_columns(self) -> Columns:
        places, buses, live = self._plan.places, self.network.buses, self._plan.topology.live
        p, q = self._injections
        va_std, vm_std = np.where(live, readout.deviations(self._solution, places.voltage).T, np.nan)
        return {
            "id": buses.id,
            "vm_pu": self.vm_pu,
            "va_deg": self.va_deg,
            "vm_std_pu": vm_std,
            "va_std_deg": np.degrees(va_std),
            "p_mw": p,
            "q_mvar": q,
            "p_std_mw": self._generation.injection_std,
            "generation_mw": self._generation.power,
            "generation_std_mw": self._generation.std,
            "status": np.select([self._setup.estimated, live], ["estimated", "unobservable"], "dead"),
        }

    @cached_property
    def _branch_columns(self) -> Columns:
        at_from, at_to = self._plan.places.branch_end.T
        return {"id": self.network.branches.id} | self._powers(at_from, "_from") | self._powers(at_to, "_to")

    @cached_property
    def _switch_columns(self) -> Columns:
        switches, review = self.network.switches, self._review
        flows = self._powers(self._plan.places.switch_end[:, 0], "")
        return (
            {"id": switches.id}
            | {name: np.where(review.contested, np.nan, column) for name, column in flows.items()}
            | {
                "reported": _statuses(review.reported),
                "closed": _statuses(review.closed),
                "verdict": review.verdict,
                "evidence": review.evidence,
            }
        )

    @cached_property
    def _measurement_columns(self) -> Columns:
        plan, analysis = self._plan, self._setup.analysis
        rows, scale = plan.rows, plan.meters.scale
        residual = readout.meter_residuals(self._solution) / scale
        estimate = self._solution.problem.target[rows.of_meter] / scale - residual

        def marked(chosen: list[Suspect]) -> NDArray[np.bool_]:
            return flags(rows.count, np.array([suspect.row for suspect in chosen], int))[rows.of_meter]

        in_sets = [member for s in self._suspects if s.in_critical_set for member in (s, *s.alternatives)]
        unchecked = analysis.used & np.isnan(self._solution.normalized) & self.converged
        conditions = {
            "critical": marked(in_sets),
            "bad": marked(self._suspects),
            "unused": ~(analysis.used | analysis.redundant)[rows.of_meter],
            "good": ~(analysis.critical | unchecked)[rows.of_meter],
        }
        return {
            "id": plan.meters.scan.id,
            "estimate": estimate,
            "residual": np.where(np.isnan(self._values), np.nan, residual),
            "normalized_residual": self.normalized_residuals,
            "status": np.select(list(conditions.values()), list(conditions), "critical"),
            "used": analysis.used[rows.of_meter],
            "pseudo": plan.is_pseudo,
        }

    @cached_property
    def _constraint_rows(self) -> tuple[Indices, Columns, Floats]:
        """The rows of the constraints in force, their names, and each one's scale to per unit."""
        rows, network = self._plan.rows, self.network
        at_bus = np.repeat([True, False], [rows.zero_buses.size, rows.known_switches.size]).repeat(2)
        row = both_rows(np.concatenate([rows.zero_sites, rows.status_sites])).ravel()
        ids = [network.buses.id[rows.zero_buses], network.switches.id[rows.known_switches]]
        quantity = 2 * np.isin(rows.place[row // 2], self._plan.places.switch_drop) + row % 2
        names = {
            "element_type": np.where(at_bus, "bus", "switch"),
            "element": np.concatenate([part.astype(object) for part in ids]).repeat(2),
            "kind": np.array(["p", "q", "va", "vm"])[quantity],
        }
        scale = np.array([1 / network.base_mva, 1 / network.base_mva, np.pi / 180, 1.0])[quantity]
        present = self._setup.present[row]
        return row[present], {name: column[present] for name, column in names.items()}, scale[present]

    @cached_property
    def _constraint_columns(self) -> Columns:
        row, names, scale = self._constraint_rows
        analysis, normalized = self._setup.analysis, self._solution.normalized[row]
        multiplier = self._solution.covariance.multiplier[row] if self.converged else normalized
        conditions = [analysis.redundant[row], ~analysis.used[row], np.isnan(normalized) & self.converged]
        return names | {
            "multiplier": np.where(analysis.used[row], multiplier * scale, np.nan),
            "normalized_multiplier": normalized,
            "status": np.select(conditions, ["redundant", "unused", "critical"], "checked"),
        }


def _statuses(closed: Floats) -> NDArray[Any]:
    return np.where(np.isnan(closed), np.array(None), closed == 1)
