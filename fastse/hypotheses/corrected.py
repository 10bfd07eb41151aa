"""Estimates under a list of corrections, and what each list costs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np

from fastse.base import significance
from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, DOUBLED, GROSS, SENSELESS, chi2_limit, critical_value
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import NO_VOLTAGE
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.hypotheses.findings import Finding
from fastse.hypotheses.limits import SEVERAL
from fastse.model.conditions import IDEAL
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network
from fastse_kernels.problem import CONVERGED


@dataclass(frozen=True)
class Hypothesis:
    """An error, and the correction that would remove it. Each of the `kinds` derives from this."""

    kind: ClassVar[str]
    element_type: ClassVar[str] = "branch"
    needs_new_plan: ClassVar[bool] = False

    element: int  # a position in the network or the scan
    penalty: float  # the objective reduction that it must bring to be believed
    meters: tuple[int, ...] = ()  # to leave out
    prior: float = 0.0  # -2 ln of its prior odds against the usual error, which only ranks the believed ones

    def applied_to(self, network: Network) -> Network:
        return network

    def renumbered(self, positions: Mapping[str, Indices]) -> Self:
        """For a larger network and scan. `positions` are those of this one's elements there, by type."""
        meters = tuple(positions["measurement"][list(self.meters)].tolist())
        return replace(self, element=int(positions[self.element_type][self.element]), meters=meters)

    def confirm(self, estimate: CorrectedEstimate) -> CorrectedEstimate | None:
        """The estimate with this correction as its last; None if it turns out impossible."""
        return estimate.including(self)

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        raise NotImplementedError

    def repeats(self, other: Hypothesis) -> bool:
        """Whether it names the same element, or only adds to the other's meters."""
        same = self.element == other.element or set(self.meters) >= set(other.meters) > set()
        return self.kind == other.kind and same

    def simpler(self, case: Case) -> Sequence[Hypothesis]:
        """Those that may do in its place, once other errors are corrected."""
        return ()


class Case:
    """One or more scans on a network that may be wrong. `unread` marks meters that no estimate may use."""

    def __init__(
        self, network: Network, scans: list[Measurements], settings: Settings, threshold: float | None
    ) -> None:
        self.network, self.scans, self.settings, self.threshold = network, scans, settings, threshold
        self.is_series, self.unread = len(scans) > 1, np.zeros(len(scans[0]), bool)
        self.plan = Plan(network, scans[0], settings)
        self.plain = significance.plain_deviations(len(scans[0]))
        # A meter's mark counts if it has it in most scans.
        self.suspect: Flags = (
            np.mean([rows_with(scan, "quality", "suspect") for scan in scans], axis=0) > 1 / 2
        )
        # With an imperfect model, drift and heavy tails can add up to what looks like a slight change of
        # topology. So that must win by decisive odds twice over.
        self.topology_penalty = 0.0 if settings.conditions.is_ideal else 2 * ABOUT_AS_WELL

    def critical(self, unknowns: int) -> float:
        """The significant reduction for a hypothesis with so many unknowns. A status has no size to fit,
        so its limit is extrapolated from those for one and two."""
        if not unknowns:
            return max(2 * self.critical(1) - self.critical(2), self.critical(1) / 2)
        # A branch may have a wrong status, impedance or ratio.
        tests = len(self.scans[0]) + 3 * len(self.network.branches) + len(self.network.switches)
        return critical_value(tests, unknowns, self.threshold)

    def solve(self, setup: Setup, measured: Floats, start: Floats | None) -> Solution:
        """With parameters to bend, a misfit is no reason for further starts: they only bend others."""
        if any(self.settings.conditions.parameter_std) and not setup.currents.size:
            return solve(setup, measured, start, thorough=False)
        return solve(setup, measured, start)

    def plan_for(self, network: Network, scan: Measurements) -> Plan:
        settings, buses = self.settings, len(self.network.buses)
        if scan is self.scans[0] and len(network.buses) == buses:
            return self.plan if network is self.network else self.plan.with_statuses(network)
        if settings.zero_injection is not None:  # the list cannot have named the passive half of a split
            passive = np.setdiff1d(np.arange(buses, len(network.buses)), network.generator_bus)
            settings = replace(settings, zero_injection=np.append(settings.zero_injection, passive))
        return Plan(network, scan, settings)


class CorrectedEstimate:
    """The estimate of each scan under some corrections. It reuses the plans and states of one `near` it."""

    def __init__(
        self, case: Case, corrections: tuple[Hypothesis, ...] = (), near: CorrectedEstimate | None = None
    ) -> None:
        self.case, self.corrections = case, corrections
        self.left_out = flags(case.unread.size, np.array([m for c in corrections for m in c.meters], int))
        self._planned = [correction for correction in corrections if correction.needs_new_plan]
        network = reduce(lambda changed, one: one.applied_to(changed), corrections, case.network)
        self._setups: list[Setup] = []
        self.solutions: list[Solution] = []
        for index, scan in enumerate(case.scans):
            self._setups.append(setup := self._setup(network, index, near))
            start = start_from(near.solutions[index], setup.plan) if near else None
            solution = case.solve(setup, setup.plan.rows.measured(scan.value), start)
            self.solutions.append(solution.without_implausible())
        self.solution = self.solutions[-1]
        self.plan, self.network = self.solution.setup.plan, self.solution.setup.plan.network
        self.converged = all(solution.converged for solution in self.solutions)

    def _setup(self, network: Network, index: int, near: CorrectedEstimate | None) -> Setup:
        scans, known = self.case.scans, None
        if near and near._planned == self._planned:
            known = near._setups[index]
            same = network.branches is near.network.branches and network.buses is near.network.buses
            known = known if same else known.with_parameters(network)
        elif index and np.array_equal(scans[index].std_dev, scans[index - 1].std_dev):
            known = self._setups[-1]
        plan = known.plan if known else self.case.plan_for(network, scans[index])
        present = plan.rows.present(scans[index].value)
        present[plan.rows.of_meter[self.left_out | self.case.unread]] = False
        return known if known and np.array_equal(present, known.present) else Setup(plan, present)

    def __getstate__(self) -> dict[str, object]:
        """Without a factor, which is found again on first use."""
        return {name: part for name, part in vars(self).items() if not isinstance(part, Covariance)}

    def including(self, correction: Hypothesis) -> CorrectedEstimate:
        return CorrectedEstimate(self.case, (*self.corrections, correction), self)

    def covariances(self) -> Iterator[Covariance]:
        """Those of a series are not kept, for their size."""
        for solution in self.solutions:
            yield solution.fresh_covariance() if self.case.is_series else self._at_the_model

    @cached_property
    def _at_the_model(self) -> Covariance:
        """A hypothesis's columns are those of the model. So if its parameters have been dragged away, the
        problem is linearized at the estimate that holds them."""
        solution, plan = self.solution, self.plan
        if not (solution.converged and is_dragged(solution)):
            return solution.best_covariance
        held = Plan(plan.network, plan.meters, replace(plan.settings, conditions=IDEAL))
        setup = Setup(held, held.rows.given(solution.setup.present[plan.rows.of_meter]))
        rough = solve(
            setup, held.rows.measured(self.case.scans[0].value), thorough=False
        )  # it need not converge
        state = replace(rough, outcome=CONVERGED).state_for(plan)
        if state is None or not (np.isfinite(state).all() and rough.plausible):
            return solution.covariance
        return Covariance(solution.setup, solution.problem, state, 0 * solution.multiplier)

    @cached_property
    def unused_misfit(self) -> Floats:
        """For each meter on a dead or out-of-service element, how far it is from reading zero."""
        plan, meters = self.plan, self.plan.meters
        if not plan.rows.on_dead_part.any():
            return np.zeros(self.left_out.size)
        counted = plan.rows.on_dead_part & ~self.left_out & self.network.buses.in_service[meters.bus]
        counted &= ~(plan.topology.live[meters.bus] & rows_with(meters.scan, "kind", "vm"))
        return np.where(counted, sum(meters.against_zero(plan.dc, scan)[1] for scan in self.case.scans), 0.0)

    @cached_property
    def dead_part_misfit(self) -> Floats:
        """The `unused_misfit` of the meters that significantly read something; zero for the others."""
        misfit, scans = self.unused_misfit - (len(self.solutions) - 1), len(self.solutions)
        return np.where(misfit > self.case.critical(1) * np.sqrt(scans), misfit, 0.0)

    @cached_property
    def silent_voltmeters(self) -> Indices:
        """Those that read no voltage on a live bus."""
        meters, each = self.plan.meters, self.plan.meters.voltmeters
        silent = (meters.scan.value[each] * meters.scale[each] < NO_VOLTAGE) & (not self.plan.dc)
        return each[silent & ~self.plan.rows.on_dead_part[each] & ~self.left_out[each]]

    @property
    def disputes_energising(self) -> bool:
        return bool(self.dead_part_misfit.any() or self.silent_voltmeters.size)

    @cached_property
    def shown_flowing(self) -> Flags:
        return shown_flowing(self.plan, self.left_out)

    @cached_property
    def may_change_status(self) -> Flags:
        """The branches that could be connected, or that no plain flow shows to be."""
        plan, network, on = self.plan, self.network, self.plan.topology.branch_on
        has_impedance = (network.branches.x_pu != 0) | ((network.branches.r_pu != 0) & (not plan.dc))
        connectable = network.buses.in_service[network.branch_ends].all(1) & has_impedance
        # A branch between switches has its status in them.
        switched = flags(len(network.buses), network.switch_ends)[network.branch_ends].all(1)
        return np.where(on, ~self.shown_flowing & ~switched, connectable)

    @cached_property
    def misfit(self) -> float:
        """The objective, extended to the meters that it omits, so that no hypothesis gains by losing some."""
        fitted = sum(map(_objective, self.solutions))
        left_out = self.left_out.sum() * (len(self.solutions) - 1)  # the penalty pays for only one reading
        return float(np.nan_to_num(fitted + self.unused_misfit.sum() + left_out, nan=np.inf))

    @cached_property
    def cost(self) -> float:
        return self.misfit + sum(correction.penalty + correction.prior for correction in self.corrections)

    @cached_property
    def scatter(self) -> float:
        """How many times its stated variance the median meter's squared error is. Up to 4 counts as 1."""
        covariance, rows = self.solution.best_covariance, self.plan.rows
        meters, dof = rows.of_meter[covariance.setup.analysis.used[rows.of_meter]], covariance.setup.dof
        if not (meters.size and dof):
            return 1.0
        spread = significance.robust_spread(covariance.multiplier[meters] * np.sqrt(rows.variance[meters]))
        return scatter if (scatter := float(spread**2 * meters.size / dof)) > DOUBLED else 1.0

    def is_credible(self, uncorrected: CorrectedEstimate) -> bool:
        """Corrections that are bent to a scan which still makes no sense, as with wrong units, are not."""
        if not uncorrected.solution.setup.any_estimated and self.cost >= uncorrected.cost:
            return False  # nor are those that only make a bus observable
        if self.misfit > DOUBLED * max(uncorrected.misfit, chi2_limit(self.solution.setup.dof)):
            return False  # or that make it far worse, as a rule that weighs no evidence can
        return self.converged and (self.scatter <= SENSELESS or self.misfit < uncorrected.misfit / SENSELESS)


def _objective(solution: Solution) -> float:
    """Without convergence the linear model's stands in, so that progress can still be seen."""
    if not (setup := solution.setup).any_estimated:
        return float(setup.present[setup.plan.rows.of_meter].sum())
    return solution.misfit if solution.converged else solution.best_covariance.objective


def shown_flowing(plan: Plan, left_out: Flags) -> Flags:
    """The branches in which a meter that is not left out reads a plain flow."""
    scan = plan.meters.scan
    flowing = (
        plan.meters.against_zero(plan.dc)[1] > significance.plain_deviations(len(scan)) ** 2
    ) & ~left_out
    flowing &= rows_with(scan, "element_type", "branch") & ~rows_with(scan, "kind", "vm")
    return flags(len(plan.network.branches), plan.meters.element[flowing])


def is_dragged(solution: Solution) -> bool:
    """Whether a gross error has moved a parameter far beyond its drift. It may have all but opened a
    branch."""
    parameters = solution.setup.plan.parameters
    if not parameters:
        return False
    errors = np.abs(solution.state[parameters.variables]) * ~parameters.free
    return bool((errors > SEVERAL * parameters.std).any())


def start_from(before: Solution, plan: Plan) -> Floats | None:
    """Its state as a start for this plan, unless a gross error has bent it out of shape."""
    return before.state_for(plan) if before.objective < GROSS and not is_dragged(before) else None
