"""Saying what is wrong with a scan or its network, and where."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Indices
from fastse.base.ids import Id
from fastse.diagnosis.fit import Fit, Inquiry
from fastse.diagnosis.reduction import cut_out
from fastse.diagnosis.search import Conclusion, search
from fastse.diagnosis.stage_one import Anomaly, stage_one
from fastse.engine import options
from fastse.engine.consistency import require_consistent
from fastse.engine.names import row_names
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import Suspect
from fastse.hypotheses.findings import Finding, strongest_first
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.search import find_misreadings
from fastse.hypotheses.verdicts import Review
from fastse.model.binding import bind
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series, is_series
from fastse.results.assessment import Assessment
from fastse.results.result import Result

IDENTIFICATIONS = ("hypotheses", "collinearity")


@dataclass(frozen=True, eq=False)
class Zone:
    """An anomaly zone in the bus-branch view of the scan as given, and its relevant sub-network.

    Rows are named by measurement id; a zero injection is named like "p_zero7".
    """

    branches: tuple[Id, ...]  # those with the top correlation index
    buses: tuple[Id, ...]
    symptomatic: tuple[Id, ...]
    sensitive: Mapping[Id, tuple[Id, ...]]  # by branch
    correlation_indices: Mapping[Id, float]  # by branch, highest first
    paths: tuple[tuple[Id, ...], ...]  # that close radial boundary buses
    spurs: tuple[Id, ...]  # radial boundary buses that no path can close
    network: Network
    measurements: Measurements  # with equivalent injections for the cut branches

    def to_dict(self) -> dict[str, Any]:
        return {name: list(getattr(self, name)) for name in ("branches", "buses", "symptomatic", "spurs")} | {
            "correlation_indices": [
                {"branch": branch, "index": index, "sensitive": list(self.sensitive[branch])}
                for branch, index in self.correlation_indices.items()
            ],
            "paths": [list(path) for path in self.paths],
            "relevant_buses": self.network.buses.id.tolist(),
        }


class _Assessment(Assessment):
    command = "diagnosis"

    def __init__(self, first: Fit, conclusion: Conclusion, misreadings: tuple[Misreading, ...]) -> None:
        fit = conclusion.fit
        rows = fit.solution.setup.plan.rows.of_meter
        bad = [meter for cause in fit.causes if cause.kind == "bad_measurement" for meter in cause.meters]
        removed = [Suspect(int(rows[meter]), np.nan, np.nan, np.nan, removed=True) for meter in bad]
        super().__init__(
            fit.solution, fit.inquiry.scans[-1].value, fit.inquiry.threshold, removed, None, misreadings
        )
        self._first, self._conclusion = first.solution, conclusion

    @property
    def uncorrected(self) -> Solution:
        return self._first

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        return strongest_first(self._conclusion.findings)

    @cached_property
    def review(self) -> Review:
        review = super().review
        reported = self._first.setup.plan.network.switches
        changed = (review.closed != reported.closed) & ~np.isnan(reported.closed)
        unproven = [switch for cause in self._conclusion.fit.causes for switch in cause.withheld]
        withheld = flags(len(reported), np.array(unproven, int))
        return replace(
            review,
            reported=reported.closed,
            closed=np.where(withheld, reported.closed, review.closed),
            verdict=np.select([withheld, changed], ["untestable", "corrected"], review.verdict),
            messages=tuple(self._shortfalls()),
        )

    def _shortfalls(self) -> Iterator[str]:
        if not self._conclusion.settled:
            yield "The search was cut short, so more may be wrong."
        if self.chi2_passed or self.misreadings or not self.setup.estimated.any():
            return
        if self.solution.converged and self._conclusion.fit.scatter > 1:
            times = np.sqrt(self._conclusion.fit.scatter)
            yield (
                f"Most readings are off, by about {times:,.0f} times their std_dev, which no few errors "
                "explain. Check the deviations, and the network's impedances."
            )
        elif self.solution.converged:
            yield "No meter, status, split, tap or impedance explains what is left of the misfit."
        else:
            yield "No few corrections bring an estimate. Check the scale of the readings and impedances."


class Diagnosis(Result):
    def __init__(
        self, given: Measurements, first: Fit, conclusion: Conclusion, misreadings: tuple[Misreading, ...]
    ) -> None:
        super().__init__(_Assessment(first, conclusion, misreadings))
        self._given, self._first, self._conclusion = given, first.solution, conclusion
        self.misreadings, self._threshold = misreadings, first.inquiry.threshold

    @property
    def corrected_measurements(self) -> Measurements:
        """The measurements without those found wrong. `network` is the corrected network."""
        return self._given.select(~self._conclusion.fit.left_out[Series(self._given).meter])

    @cached_property
    def zones(self) -> tuple[Zone, ...]:
        """Stage one, on the scan and network as given. Computed on first use."""
        if self.misreadings:
            return ()
        view, anomalies = stage_one(self._first, self._threshold)
        return tuple(_zone(view, anomaly) for anomaly in anomalies)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"zones": [zone.to_dict() for zone in self.zones]}

    def summary(self) -> str:
        clean = self.chi2_passed and not (self.findings or self.misreadings)
        return super().summary() + ("\nNothing was found wrong." if clean else "")


def _zone(view: Solution, anomaly: Anomaly) -> Zone:
    plan = view.setup.plan
    buses, branches, named = plan.network.buses.id, plan.network.branches.id, row_names(plan)

    def names(rows: Indices) -> tuple[Id, ...]:
        return tuple(named[rows].tolist())

    network, measurements = cut_out(view, anomaly.relevant)
    return Zone(
        branches=tuple(branches[anomaly.branches].tolist()),
        buses=tuple(buses[anomaly.buses].tolist()),
        symptomatic=names(anomaly.symptomatic),
        sensitive={branches[k].item(): names(rows) for k, rows in anomaly.sensitive.items()},
        correlation_indices={branches[k].item(): index for k, index in anomaly.index.items()},
        paths=tuple(tuple(buses[path].tolist()) for path in anomaly.paths),
        spurs=tuple(buses[anomaly.spurs].tolist()),
        network=network,
        measurements=measurements,
    )


def diagnose(
    network: Network,
    measurements: Measurements,
    *,
    model: str = "ac",
    identify: str = "hypotheses",
    method: str = "tableau",
    backend: str = "native",
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    zero_injection: options.ZeroInjection = "auto",
    threshold: float | None = None,
) -> Diagnosis:
    """Find bad meters, wrong branch and switch statuses, bus splits, and wrong taps and impedances.

    A series of scans pools its evidence. `identify` is how statuses are found in a suspect substation:
    "hypotheses" or "collinearity", as in `coestimate`. The other options are those of `Estimator`.
    """
    settings = options.settings(
        network,
        measurements,
        model=model,
        method=method,
        backend=backend,
        tolerance=tolerance,
        max_iterations=max_iterations,
        zero_injection=zero_injection,
    )
    options.choice("identify", identify, IDENTIFICATIONS)
    measurements = bind(network, measurements)[0]  # a split would move the buses that name a branch
    scans = Series(measurements).scans() if is_series(measurements) else [measurements]
    inquiry = Inquiry(network, scans, settings, options.checked_threshold(threshold))
    first = inquiry.fit()
    solution = first.solution
    require_consistent(solution)
    misreadings = find_misreadings(solution, scans[-1].value)
    searchable = solution.setup.any_estimated and not misreadings
    return Diagnosis(
        measurements, first, search(first, identify) if searchable else Conclusion(first), misreadings
    )
