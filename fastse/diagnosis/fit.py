"""Estimates under a list of corrections, and what each list costs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import critical_value
from fastse.diagnosis.cause import Cause, adjusted, parameters_of
from fastse.diagnosis.columns import BranchModel, ends_to_rows, project
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.hypotheses.findings import Finding
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network

_NEWTON_STEPS = 12
_NO_ESTIMATE = 1e12  # worse than any estimate
_SETTLED = 0.05  # fall in the objective that another step would bring
_AS_IF_OPEN, _ABSURD = 8.0, 1e4  # factors on an impedance
_SOUND = 1e5  # an objective further above its expected value belongs to a state that is no good start
_CARRYING = 8.0**2  # a reading, in squared deviations, that shows a branch to be in service
_MEDIAN_OF_CHI2 = 0.455  # with one degree of freedom
_SCATTERED, ABSURD_SCATTER = 4.0, 100.0


class Inquiry:
    """One or more scans on a network that may be wrong."""

    def __init__(
        self, network: Network, scans: list[Measurements], settings: Settings, threshold: float | None
    ) -> None:
        self.network, self.scans, self.settings, self.threshold = network, scans, settings, threshold
        self.is_series = len(scans) > 1
        tests = len(scans[0]) + 3 * len(network.branches) + len(network.switches)
        one, two, three = (critical_value(tests, unknowns, threshold) for unknowns in (1, 2, 3))
        self._limits = max(2 * one - two, one / 2), one, two, three

    def limit(self, unknowns: int) -> float:
        """The significant fall for a hypothesis with so many unknowns. One with none is the simplest."""
        return self._limits[unknowns]

    def fit(self, causes: tuple[Cause, ...] = (), near: "Fit | None" = None) -> "Fit":
        """The estimates under these corrections, with as much as possible taken from those `near`."""
        network = reduce(lambda changed, cause: cause.applied_to(changed), causes, self.network)
        left_out = flags(len(self.scans[0]), np.array([m for cause in causes for m in cause.meters], int))
        same_structure = near is not None and _structural(near.causes) == _structural(causes)
        solutions: list[Solution] = []
        for index, scan in enumerate(self.scans):
            before, setup = near.solutions[index] if near else None, None
            if before and same_structure:
                setup = before.setup.with_parameters(network)
            elif index and np.array_equal(scan.std_dev, self.scans[index - 1].std_dev):
                setup = solutions[-1].setup
            plan = setup.plan if setup else self._plan(network, scan)
            present = plan.rows.present(scan.value)
            present[plan.rows.of_meter[left_out]] = False
            if not (setup and np.array_equal(present, setup.present)):
                setup = Setup(plan, present)
            solutions.append(solve(setup, plan.rows.measured(scan.value), _start(before, setup)).vetted())
        return Fit(self, causes, left_out, solutions)

    def _plan(self, network: Network, scan: Measurements) -> Plan:
        settings = self.settings
        if settings.zero_injection is not None:  # the list cannot have named the passive half of a split
            new = np.arange(len(self.network.buses), len(network.buses))
            passive = np.setdiff1d(new, network.generator_bus)
            settings = replace(settings, zero_injection=np.append(settings.zero_injection, passive))
        return Plan(network, scan, settings)


def _structural(causes: tuple[Cause, ...]) -> list[Cause]:
    """Those that take a new plan."""
    return [cause for cause in causes if cause.kind in ("branch_status", "switch_status", "bus_split")]


def _start(before: Solution | None, setup: Setup) -> Floats | None:
    return before.state_for(setup.plan) if before and before.objective < _SOUND + 2 * setup.dof else None


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimate of each scan under some corrections."""

    inquiry: Inquiry
    causes: tuple[Cause, ...]
    left_out: Flags
    solutions: list[Solution]

    @property
    def solution(self) -> Solution:
        return self.solutions[-1]

    @property
    def network(self) -> Network:
        return self.solution.setup.plan.network

    def covariances(self) -> Iterator[Covariance]:
        """Those of a series are not kept, for their size."""
        for solution in self.solutions:
            yield solution.fresh_covariance() if self.inquiry.is_series else solution.best_covariance

    @cached_property
    def may_change_status(self) -> Flags:
        """The branches that could be connected, or that nothing shows to be."""
        plan, network = self.solution.setup.plan, self.network
        scan, on, branches = plan.meters.scan, plan.topology.branch_on, network.branches
        flowing = (
            (plan.meters.against_zero(plan.dc)[1] > _CARRYING)
            & ~rows_with(scan, "kind", "vm")
            & ~self.left_out
        )
        carrying = flags(on.size, plan.meters.element[flowing & rows_with(scan, "element_type", "branch")])
        at_from, at_to = network.branch_ends.T
        connectable = network.buses.in_service[at_from] & network.buses.in_service[at_to]
        connectable &= (branches.x_pu != 0) | ((branches.r_pu != 0) & (not plan.dc))
        # A branch between switches has its status in them.
        has_switch = flags(len(network.buses), network.switch_ends)
        return np.where(on, ~carrying & ~(has_switch[at_from] & has_switch[at_to]), connectable)

    @cached_property
    def unexplained_readings(self) -> Floats:
        """For each meter on a dead or out-of-service element, how far it is from reading zero."""
        plan = self.solution.setup.plan
        if not plan.rows.on_dead_part.any():
            return np.zeros(self.left_out.size)
        counted = plan.rows.on_dead_part & ~self.left_out & plan.network.buses.in_service[plan.meters.bus]
        counted &= ~(plan.topology.live[plan.meters.bus] & rows_with(plan.meters.scan, "kind", "vm"))
        misfits = [plan.meters.against_zero(plan.dc, scan)[1] for scan in self.inquiry.scans]
        return np.where(counted, np.sum(misfits, axis=0), 0.0)

    @property
    def converged(self) -> bool:
        return all(solution.converged for solution in self.solutions)

    @cached_property
    def misfit(self) -> float:
        """Without convergence the linear model's objective stands in, so that progress can still be seen."""
        fitted = (s.misfit if s.converged else s.best_covariance.objective for s in self.solutions)
        # A meter left out keeps the share that it would have had in all scans but one.
        left_out = self.left_out.sum() * (len(self.solutions) - 1)
        return float(np.nan_to_num(sum(fitted) + self.unexplained_readings.sum() + left_out, nan=np.inf))

    @cached_property
    def cost(self) -> float:
        return self.misfit + _NO_ESTIMATE * (not self.converged) + sum(cause.penalty for cause in self.causes)

    @cached_property
    def scatter(self) -> float:
        """The median meter's error in the last scan, in its stated variances; 1 unless clearly more."""
        covariance = self.solution.best_covariance
        setup, rows = covariance.setup, covariance.setup.plan.rows
        meters = rows.of_meter[setup.analysis.used[rows.of_meter]]
        if not (meters.size and setup.dof):
            return 1.0
        median = np.median(covariance.multiplier[meters] ** 2 * rows.variance[meters])
        scatter = float(median / _MEDIAN_OF_CHI2 * meters.size / setup.dof)
        return scatter if scatter > _SCATTERED else 1.0

    def including(self, cause: Cause) -> "Fit":
        return self.inquiry.fit((*self.causes, cause), self)

    def parameter_step(self, cause: Cause) -> tuple[Floats, Floats]:
        """Aᵀλ and AᵀVA of a branch's parameters, pooled over the scans."""
        branch = np.array([cause.element])
        pulls, informations = [], []
        for solution in self.solutions:
            covariance = solution.fresh_covariance()
            pull, information = project(covariance, ends_to_rows(solution.setup, covariance, branch))
            direction = BranchModel(covariance, branch).directions(cause.variant)[0]
            pulls.append(direction.T @ pull)
            informations.append(direction.T @ information @ direction)
        return np.sum(pulls, axis=0), np.sum(informations, axis=0)

    def with_parameter(self, cause: Cause) -> "Fit | None":
        """By Newton's method on the parameter, with an estimate at each step. None if it comes out absurd."""
        others = tuple(other for other in self.causes if other.identity != cause.identity)
        fit, k = self, cause.element
        modelled, _ = parameters_of(self.inquiry.network, k)
        largest = _AS_IF_OPEN if self.may_change_status[k] else _ABSURD  # beyond it, the status is wrong
        for count in range(_NEWTON_STEPS):
            pull, information = fit.parameter_step(cause)
            if not np.isfinite(information).all():
                return None
            step = np.linalg.lstsq(information, pull, rcond=1e-10)[0].astype(float)
            if count and pull @ step < _SETTLED:
                break
            impedance, tap = adjusted(*parameters_of(fit.network, k), cause.variant, step)
            if not 1 / _ABSURD < abs(impedance / modelled) < largest:
                return None
            fitted = replace(cause, parameters=(complex(impedance), float(tap)))
            fit = self.inquiry.fit((*others, fitted), fit)
        return fit if impedance.real >= min(modelled.real, 0) - 0.02 * abs(impedance) else None


class Candidate(NamedTuple):
    """A fit with one correction more. Only wrong switch statuses bring their own findings."""

    fit: Fit
    findings: list[Finding]
