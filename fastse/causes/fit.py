"""Estimates under a list of corrections, and what each list costs."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from fastse.causes.cause import Cause, adjusted
from fastse.causes.columns import BranchModel, end_columns, ends_to_rows, project
from fastse.columns import Flags, Floats
from fastse.engine.arrays import flags
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup
from fastse.engine.significance import least_fall
from fastse.engine.solution import Solution, solve
from fastse.measurements import Measurements
from fastse.network import Network

_NEWTON_STEPS = 12
_NO_ESTIMATE = 1e12  # worse than any estimate
_SETTLED = 0.05  # fall in the objective that another step would bring
_AS_IF_OPEN, _ABSURD = 8.0, 1e4  # factors on an impedance


class Inquiry:
    """One or more scans on a network that may be wrong."""

    def __init__(
        self, network: Network, scans: list[Measurements], settings: Settings, threshold: float | None
    ) -> None:
        self.network, self.scans, self.settings, self.threshold = network, scans, settings, threshold
        self._tests = len(scans[0]) + 3 * len(network.branches) + len(network.switches)

    def limit(self, unknowns: int) -> float:
        """The significant fall for a hypothesis with so many unknowns. One with none is the simplest."""
        if unknowns:
            return least_fall(self._tests, unknowns, self.threshold)
        return max(2 * self.limit(1) - self.limit(2), self.limit(1) / 2)

    def fit(self, causes: tuple[Cause, ...] = (), near: "Fit | None" = None) -> "Fit":
        network = reduce(lambda changed, cause: cause.applied_to(changed), causes, self.network)
        left_out = flags(
            len(self.scans[0]), np.array([meter for cause in causes for meter in cause.meters], int)
        )
        structure = tuple(c for c in causes if c.kind in ("branch_status", "switch_status", "bus_split"))
        settings = self.settings
        if settings.zero_injection is not None:  # the list cannot have named the passive half of a split
            added = np.setdiff1d(
                np.arange(len(self.network.buses), len(network.buses)), network._generator_bus
            )
            settings = replace(settings, zero_injection=np.append(settings.zero_injection, added))
        solutions: list[Solution] = []
        for index, scan in enumerate(self.scans):
            before = near.solutions[index] if near else None
            if before and near and near.structure == structure:
                setup = before.setup.with_parameters(network)
            elif index and np.array_equal(scan.std_dev, self.scans[index - 1].std_dev):
                setup = solutions[-1].setup
            else:
                setup = None
            plan = setup.plan if setup else Plan(network, scan, settings)
            present = plan.rows.present(scan.value)
            present[plan.rows.of_meter[left_out]] = False
            if not (setup and np.array_equal(present, setup.present)):
                setup = plan.setup(present)
            solutions.append(solve(setup, plan.rows.targets(scan.value), _start(before, setup)))
        return Fit(self, causes, structure, left_out, solutions)


def _start(before: Solution | None, setup: Setup) -> Floats | None:
    sound = before is not None and before.objective < 1e5 + 2 * setup.dof
    return before.state_for(setup.plan) if before and sound else None


@dataclass(frozen=True, eq=False)
class Fit:
    inquiry: Inquiry
    causes: tuple[Cause, ...]
    structure: tuple[Cause, ...]  # those that change the plan
    left_out: Flags
    solutions: list[Solution]

    @property
    def solution(self) -> Solution:
        return self.solutions[-1]

    @property
    def network(self) -> Network:
        return self.solution.setup.plan.network

    @cached_property
    def unexplained_readings(self) -> Floats:
        """For each meter on a dead or out-of-service element, how far it is from reading zero."""
        plan = self.solution.setup.plan
        counted = plan.rows.on_dead_part & ~self.left_out & plan.network.buses.in_service[plan.meters.bus]
        counted &= ~(plan.topology.live[plan.meters.bus] & (plan.meters.scan.kind == "vm"))
        return counted * np.sum(
            [plan.meters.against_zero(plan.dc, scan)[1] for scan in self.inquiry.scans], axis=0
        )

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

    def including(self, cause: Cause) -> "Fit":
        return self.inquiry.fit((*self.causes, cause), self)

    def parameter_step(self, cause: Cause) -> tuple[Floats, Floats]:
        """Aᵀλ and AᵀVA of a branch's parameters, pooled over the scans."""
        branch = np.array([cause.element])
        pulls, informations = [], []
        for solution in self.solutions:
            covariance = solution.fresh_covariance()
            pull, information = project(
                covariance, ends_to_rows(solution.setup, covariance)[:, end_columns(branch)]
            )
            direction = BranchModel(covariance, branch).directions(cause.variant)[0]
            pulls.append(direction.T @ pull)
            informations.append(direction.T @ information @ direction)
        return np.sum(pulls, axis=0), np.sum(informations, axis=0)

    def with_parameter(self, cause: Cause) -> "Fit | None":
        """By Newton's method on the parameter, with an estimate at each step. None if it comes out absurd."""
        others = tuple(other for other in self.causes if other.identity != cause.identity)
        fit, k = self, cause.element
        for count in range(_NEWTON_STEPS):
            pull, information = fit.parameter_step(cause)
            if not np.isfinite(information).all():
                return None
            step = np.linalg.lstsq(information, pull, rcond=1e-10)[0].astype(float)
            if count and pull @ step < _SETTLED:
                break
            branches = fit.network.branches
            impedance, tap = adjusted(
                branches.r_pu[k] + 1j * branches.x_pu[k], branches.tap[k], cause.variant, step
            )
            own = self.inquiry.network.branches
            ratio = abs(impedance / complex(own.r_pu[k], own.x_pu[k]))
            if not 1 / _ABSURD < ratio < (_AS_IF_OPEN if cause.may_be_open else _ABSURD):
                return None
            fit = self.inquiry.fit(
                (*others, replace(cause, parameters=(complex(impedance), float(tap)))), fit
            )
        return fit if impedance.real >= min(own.r_pu[k], 0) - 0.02 * abs(impedance) else None
