"""Fitting what stays constant through a series: the parameters' errors, and each meter's gain and deviation.

A constant c moves one row of each scan by a·c: a parameter its prior, a gain its reading in proportion, and a
phase error its angle. With each scan's state eliminated, the constants solve

    (Σ a V a + P⁻¹) dc = Σ a λ - P⁻¹ c

where P is their prior variance. That matrix is dense, but a product with it takes only one solve for each
scan. So conjugate gradients solve it, and the same problem for the mean scan is their preconditioner.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from fastse.base.arrays import fill_nan, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import DOUBLED, FEWEST
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.parameters import with_errors
from fastse.engine.plan import Plan
from fastse.engine.rows import both_rows
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.start_weights import reweighted
from fastse.hypotheses.limits import FEW, SAMPLE
from fastse.hypotheses.survey.variances import NEARLY_EXACT
from fastse.hypotheses.tracking import Tracked, estimates_of
from fastse.model.conditions import Conditions, Uncertainty, noise_classes
from fastse.model.network import Network

_TOLERANCE = 1e-2  # of conjugate gradients, relative; each round of them is followed by another


@dataclass(frozen=True)
class Constants:
    """`error` is each meter's gain less 1, or its phase error in radians. `estimate` is (scans, meters)."""

    network: Network
    error: Floats
    std_factor: Floats
    estimate: Floats


def fit_constants(
    tracked: Tracked, scans: Indices, plan: Plan, left_out: Flags, drift: Uncertainty, error_std: Floats
) -> Constants:
    """`plan` has the corrected network. `drift` and `error_std` are the priors of the constants."""
    held = Uncertainty(*(NEARLY_EXACT * (share > 0) for share in drift))
    plan = Plan(plan.network, tracked.series.plan, replace(plan.settings, conditions=Conditions(held)))
    fit = _Fit(tracked, scans, plan, left_out, drift, error_std)
    for _ in range(FEW):
        fit.improve()
    network, rows = plan.network, plan.rows
    if parameters := plan.parameters:
        errors = np.zeros((len(parameters.by_pair), 2))
        errors[parameters.pair] = fit.constant[both_rows(rows.parameter_sites)]
        network = with_errors(network, errors) if errors.any() else network
    return Constants(network, fit.constant[rows.of_meter], fit.factor, fit.estimate)


class _Fit:
    def __init__(
        self,
        tracked: Tracked,
        scans: Indices,
        plan: Plan,
        left_out: Flags,
        drift: Uncertainty,
        error_std: Floats,
    ) -> None:
        self._plan, rows, meters = plan, plan.rows, plan.meters
        self._values, self._stated = tracked.series.value[scans], tracked.series.std_dev[scans]
        self._read = np.where(left_out | tracked.outlier[scans], np.nan, self._values)
        self._states = [plan.adopted(state, tracked.plan) for state in tracked.states[scans]]
        self._setup = Setup(plan, rows.present(self._read[0]))
        self.estimate, self.constant = tracked.estimate[scans].copy(), np.zeros(rows.count)
        self.factor = tracked.plan.settings.conditions.deviations(
            meters.scan, 0 * self._values[0], np.ones(left_out.size)
        )

        self._prior = np.zeros(rows.count)
        self._prior[rows.of_meter] = error_std**2 * ~left_out
        self._of_parameters = both_rows(rows.parameter_sites)
        if parameters := plan.parameters:
            self._prior[self._of_parameters] = (
                np.array(drift)[parameters.kind] * (parameters.std > 0) * ~parameters.free
            ) ** 2

    def _effect(self, scan: int) -> Floats:
        """a, for every row."""
        effect = np.full(self.constant.size, -1.0)
        effect[self._plan.rows.of_meter] = np.where(
            self._plan.meters.is_angle, 1, fill_nan(self.estimate[scan], 0)
        )
        return effect

    def _solve(self, scan: int) -> Solution:
        self._setup = setup = self._setup.for_scan(self._read[scan], self._stated[scan] * self.factor)
        measured = setup.plan.rows.measured(self._values[scan]) - self._effect(scan) * self.constant
        start = self._states[scan]
        if start is not None and (parameters := self._plan.parameters):
            start = start.copy()
            start[parameters.variables] = np.where(
                parameters.free, start[parameters.variables], self.constant[self._of_parameters]
            )
        return solve(setup, measured, start, thorough=False)

    def improve(self) -> None:
        """Estimate every scan with the constants so far, and take one step in those and in the deviations."""
        solved = [(scan, self._solve(scan)) for scan in range(len(self._read))]
        solved = [
            (scan, one)
            for scan, one in solved
            if one.converged and one.setup.plan.rows.count == self.constant.size
        ]
        if not solved:
            return
        for scan, solution in solved:
            self._states[scan], self.estimate[scan] = solution.state, estimates_of(solution)
        terms = [(self._effect(scan) * (self._prior > 0), solution.covariance) for scan, solution in solved]
        step = self._step(terms, solved[len(solved) // 2][1]) if self._prior.any() else 0 * self.constant
        self.constant += step
        self._rescale(
            [one for _, one in solved], [own.multiplier - own.times(effect * step) for effect, own in terms]
        )

    def _step(self, terms: list[tuple[Floats, Covariance]], typical: Solution) -> Floats:
        """In units of the priors' deviations, where the matrix is the identity plus the scans'
        information."""
        std, size = np.sqrt(self._prior), self._prior.size
        scaled = [(effect * std, covariance) for effect, covariance in terms]
        mean = np.sqrt(np.mean([effect**2 for effect, _ in scaled], axis=0)) * np.sign(
            scaled[len(scaled) // 2][0]
        )
        # One scan's V, with the variances of a mean and those of the constants, inverts the mean scan's
        # matrix.
        problem = typical.problem
        soft = np.isfinite(problem.variance) & ~problem.is_constraint
        pooled = reweighted(problem, soft, problem.variance / len(terms) + mean**2)
        of_mean = Covariance(typical.setup, pooled, typical.state, np.zeros(size))

        def times(vector: Floats) -> Floats:
            return vector + sum(effect * covariance.times(effect * vector) for effect, covariance in scaled)

        def precondition(vector: Floats) -> Floats:
            return vector - mean * of_mean.times(mean * vector)

        score = sum(effect * covariance.multiplier for effect, covariance in scaled) - quotient(
            self.constant, std
        )
        matrix, inverse = (
            LinearOperator((size, size), product, dtype=float) for product in (times, precondition)
        )
        return np.asarray(std * cg(matrix, score, rtol=_TOLERANCE, maxiter=SAMPLE // 2, M=inverse)[0])

    def _rescale(self, solutions: list[Solution], multipliers: list[Floats]) -> None:
        """Each meter's squared residuals over its redundancy (Förstner), drawn towards those of all
        meters."""
        of_meter, (seen, due) = self._plan.rows.of_meter, np.zeros((2, self.factor.size))
        for solution, multiplier in zip(solutions, multipliers, strict=True):
            variance = np.where(solution.setup.analysis.used, solution.problem.variance, 0)[of_meter]
            seen += variance * multiplier[of_meter] ** 2
            due += variance * solution.covariance.diagonal[of_meter].clip(0)
        seen *= self.factor**2
        for members in noise_classes(self._plan.meters.scan):
            if (known := members & (due > 1)).sum() < FEWEST:
                continue
            logs = np.log(np.maximum(seen[known] / due[known], DOUBLED**-2))
            # Their spread beyond what sampling gives says how much the class counts, in scans.
            weight = 2 / max(float(logs.var() - np.mean(2 / due[known])), 2 / SAMPLE)
            usual = seen[known].sum() / due[known].sum()
            self.factor[members] = np.sqrt((seen + weight * usual) / (due + weight)).clip(1 / DOUBLED)[
                members
            ]
