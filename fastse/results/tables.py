"""The tables of a result, as named columns in the user's units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.arrays import flags
from fastse.base.columns import Floats, Indices
from fastse.base.ids import Id
from fastse.base.result_tables import Columns
from fastse.base.significance import chi2_limit
from fastse.engine import readout
from fastse.engine.rows import both_rows
from fastse.hypotheses.bad_data import BadRow
from fastse.results.assessment import Assessment
from fastse.results.generation import Generation, generation


class Tables:
    """Each is computed on first use. `voltages` (2, buses) are the result's angles and magnitudes."""

    def __init__(self, assessment: Assessment, voltages: Floats) -> None:
        self._voltages = voltages
        self._assessment, self._solution = assessment, assessment.solution
        self._setup, self._plan, self._network = assessment.setup, assessment.plan, assessment.plan.network

    def by_name(self) -> dict[str, Columns]:
        """The main one comes first."""
        return {
            "buses": self.buses,
            "branches": self.branches,
            "switches": self.switches,
            "measurements": self.measurements,
            "constraints": self.constraints,
        }

    def _powers(self, places: Indices, name: str) -> Columns:
        """Active and reactive flows with their deviations, under names like p_from_mw."""
        p, q = readout.values(self._solution, places).T * self._network.base_mva
        p_std, q_std = self._assessment.deviations(places).T * self._network.base_mva
        return {f"p{name}_mw": p, f"q{name}_mvar": q, f"p{name}_std_mw": p_std, f"q{name}_std_mvar": q_std}

    @cached_property
    def _injections(self) -> Floats:
        return readout.values(self._solution, self._plan.places.injection).T * self._network.base_mva

    @cached_property
    def _generation(self) -> Generation:
        return generation(self._solution, self._injections[0], self._assessment.threshold)

    @property
    def unlisted_generation(self) -> list[Id]:
        assessment = self._assessment
        fits = self._solution.converged and assessment.least_objective < 2 * chi2_limit(assessment.dof)
        return self._network.buses.id[
            self._generation.unlisted & (fits and not assessment.misreadings)
        ].tolist()

    @cached_property
    def buses(self) -> Columns:
        places, buses, live = self._plan.places, self._network.buses, self._plan.topology.live
        p, q = self._injections
        va_deg, vm_pu = self._voltages
        va_std, vm_std = np.where(live, self._assessment.deviations(places.voltage).T, np.nan)
        return {
            "id": buses.id,
            "vm_pu": vm_pu,
            "va_deg": va_deg,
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
    def branches(self) -> Columns:
        at_from, at_to = self._plan.places.branch_end.T
        columns = (
            {"id": self._network.branches.id} | self._powers(at_from, "_from") | self._powers(at_to, "_to")
        )
        if taps := self._assessment.taps:
            columns |= {"tap": taps.tap, "tap_std": taps.std, "tap_position": taps.position}
        return columns

    @cached_property
    def switches(self) -> Columns:
        switches, review = self._network.switches, self._assessment.review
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
    def measurements(self) -> Columns:
        plan, analysis = self._plan, self._setup.analysis
        rows, scale = plan.rows, plan.meters.scale
        residual = readout.meter_residuals(self._solution) / scale
        estimate = plan.meters.as_read(self._solution.problem.measured[rows.of_meter] - residual * scale)

        def marked(chosen: list[BadRow]) -> NDArray[np.bool_]:
            return flags(rows.count, np.array([suspect.row for suspect in chosen], int))[rows.of_meter]

        in_sets = [
            member for s in self._assessment.bad_rows if s.in_critical_set for member in (s, *s.alternatives)
        ]
        unchecked = analysis.used & np.isnan(self._solution.normalized) & self._solution.converged
        conditions = {
            "critical": marked(in_sets),
            "bad": marked(self._assessment.bad_rows),
            "unused": ~(analysis.used | analysis.redundant)[rows.of_meter],
            "good": ~(analysis.critical | unchecked)[rows.of_meter],
        }
        return {
            "id": plan.meters.scan.id,
            "estimate": estimate,
            "residual": np.where(np.isnan(self._assessment.values), np.nan, residual),
            "normalized_residual": self._solution.normalized_meters,
            "status": np.select(list(conditions.values()), list(conditions), "critical"),
            "used": analysis.used[rows.of_meter],
            "pseudo": plan.is_pseudo,
        }

    @cached_property
    def constraint_rows(self) -> tuple[Indices, Columns, Floats]:
        """The rows of the constraints in force, their names, and each one's scale to per unit."""
        rows, network = self._plan.rows, self._network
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
    def constraints(self) -> Columns:
        row, names, scale = self.constraint_rows
        analysis, normalized = self._setup.analysis, self._solution.normalized[row]
        multiplier = self._solution.covariance.multiplier[row] if self._solution.converged else normalized
        conditions = [
            analysis.redundant[row],
            ~analysis.used[row],
            np.isnan(normalized) & self._solution.converged,
        ]
        return names | {
            "multiplier": np.where(analysis.used[row], multiplier * scale, np.nan),
            "normalized_multiplier": normalized,
            "status": np.select(conditions, ["redundant", "unused", "critical"], "checked"),
        }


def _statuses(closed: Floats) -> NDArray[Any]:
    return np.where(np.isnan(closed), np.array(None), closed == 1)
