"""A least squares fit in which the suspect rows have next to no weight.

Meters, constraints and the parameters' priors are all rows, so one vector of statistics tests them all. A
suspect keeps its place in the factor, and reads its own last estimate. So nothing is planned again, and its
statistic still says whether it fits after all.
"""

import numpy as np

from fastse.base.arrays import flags, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import DECISIVE_ODDS
from fastse.engine.covariance import Covariance
from fastse.engine.descent import Descent
from fastse.engine.nominal import HIGHEST, LOWEST
from fastse.engine.parameters import TAP
from fastse.engine.places import evaluate_sites
from fastse.engine.readout import wrapped
from fastse.engine.rows import any_row, both_rows
from fastse.engine.setup import Setup
from fastse.engine.start import cold_start, linear_problem, no_load_state
from fastse.engine.start_weights import reweighted
from fastse.hypotheses.limits import FEW, SEVERAL
from fastse.hypotheses.modes import Misfit
from fastse_kernels.equations import PARAMETER
from fastse_kernels.problem import CONVERGED, ITERATION_LIMIT, Problem

_LOOSENING = 1e4  # of a suspect's variance: enough to end its pull, and little enough to keep its digits
_TOLERANCE = 1e-3  # pu and radians; the covariance then takes one more step
_WILD = 1e6  # pu; no reading is larger but a sentinel


class RobustFit:
    """After `refit`, each row has an `error` against the others, with its `spread` (a variance) and
    `statistic`. A row that is not `checked` has too little redundancy to be told wrong."""

    covariance: Covariance
    variance: Floats  # of each row as a good one
    loose: Floats  # and as a suspect
    error: Floats
    spread: Floats
    statistic: Floats
    information: Floats
    checked: Flags
    step: float  # the last, in whatever matters to the linearization

    def __init__(self, setup: Setup, measured: Floats, state: Floats | None) -> None:
        self.setup, self.plan, self.state = setup, (plan := setup.plan), state
        rows, meters, parameters = plan.rows, plan.meters, plan.parameters
        self.measured = measured.clip(-_WILD, _WILD)
        self.is_meter = flags(rows.count, rows.of_meter)
        self._is_angle = flags(rows.count, rows.of_meter[meters.is_angle])
        self._is_phasor = flags(rows.count // 2, setup.phasors).repeat(2)
        # The size of a gross error in each parameter: all of an admittance, or a tap changer's range.
        self.gross = np.full(rows.count, np.inf)
        if parameters:
            self.gross[both_rows(rows.parameter_sites)] = np.where(parameters.kind == TAP, 0.1, 1.0)
        self.is_parameter = self.gross < np.inf
        self._testable = setup.analysis.used & ~(self.is_meter & (rows.variance == 0))
        self._testable[rows.tap_priors] = False

        # No voltage is that far from nominal, and such a reading could keep the first fit from converging.
        nominal = np.full(rows.count, np.nan)
        nominal[rows.of_meter[meters.voltmeters]] = plan.nominal.magnitude[meters.bus[meters.voltmeters]]
        self.suspect = self._testable & ((measured < LOWEST * nominal) | (measured > HIGHEST * nominal))
        self.read = np.where(self.suspect, nominal, self.measured)
        # Nor does a live meter often read exactly zero. Two side by side would vouch for each other.
        zero = self._testable & self.is_meter & (measured == 0)
        zero &= ~self._is_angle & (rows.quantity != PARAMETER)
        self.suspect |= zero & (SEVERAL * zero.sum() < self.is_meter.sum())
        self.converged = False

    @property
    def _far_from_linear(self) -> Flags:
        """The variables in which a long step spoils the statistics: voltages, and suspect parameters."""
        moving = np.arange(self.plan.places.variable_count) < self.plan.topology.size
        moving[self.plan.places.switch_flows.stop :] = any_row(self.suspect)[self.plan.rows.parameter_sites]
        return moving

    def problem(self, variance: Floats, suspect: Flags) -> Problem:
        setup, read = self.setup, np.where(suspect, self.read, self.measured)
        changed = suspect | (setup.analysis.used & ~self.plan.rows.is_constraint)
        problem = reweighted(
            setup.problem(self.plan.grid, read), changed, np.where(suspect, self.loose, variance)
        )
        return linear_problem(setup, read, no_load_state(setup, read), problem) if self.plan.dc else problem

    def refit(self, variance: Floats, *, far: bool) -> None:
        """With these variances for the good rows. Unless the optimum is `far`, one step must do."""
        usual = np.maximum(variance, 1 / self.plan.rows.usual_weight)
        self.variance = variance
        self.loose = np.where(self.is_parameter, (10 * self.gross) ** 2, _LOOSENING * usual)
        problem = self.problem(variance, self.suspect)
        if far or not self.converged:
            self.converged = self._descend(problem)
        if self.converged and self.state is not None:
            self.covariance = self.linearized(problem)
            self.step = float(np.abs(self.covariance.state - self.state)[self._far_from_linear].max())
            self.state = self.covariance.state if np.isfinite(self.step) else None
        else:  # the linear model still shows the grossest errors
            cold, self.state, self.step = no_load_state(self.setup, problem.measured), None, np.inf
            self.covariance = Covariance(
                self.setup, linear_problem(self.setup, problem.measured, cold, problem), cold, 0 * self.read
            )
        self.converged &= self.state is not None
        self._test(self.covariance)

    def linearized(self, problem: Problem) -> Covariance:
        assert self.state is not None
        return Covariance(self.setup, problem, self.state, np.zeros(self.read.size))

    def _descend(self, problem: Problem) -> bool:
        """From the last state, and failing that from cold. Steps that are slow but sound will do."""
        setup, problem = self.setup, problem._replace(tolerance=_TOLERANCE, max_iterations=FEW)
        with setup.tableau.borrow_solver() as solver:
            descent = Descent(setup, solver)
            for start in [None] if self.state is None else [self.state, None]:
                if start is None:
                    cold_start(setup, problem.measured, solver)
                else:
                    descent.state[:] = start
                outcome = descent.newton(problem) if self.plan.dc else descent.gauss_newton(problem)
                if outcome in (CONVERGED, ITERATION_LIMIT) and (self.plan.dc or descent.is_plausible()):
                    self.state = descent.state.copy()
                    return True
        return False

    def _test(self, covariance: Covariance) -> None:
        self.information = np.nan_to_num(covariance.diagonal) * self._testable
        inverse = quotient(1, self.information, np.inf)
        self.checked = inverse < self.loose * (self.suspect + 1 / DECISIVE_ODDS)
        error = quotient(covariance.multiplier, self.information) * self.checked
        error += np.where(self.suspect, self.measured - self.read, 0)
        self.error = np.where(self._is_angle, wrapped(error), error)
        with np.errstate(invalid="ignore"):  # of the rows that are not in use
            self.spread = np.where(self.suspect, (inverse - self.loose).clip(0) + self.variance, inverse)
        self.statistic = quotient(self.error**2, self.spread) * self.checked

    def misfit(self, rows: Indices | slice) -> Misfit:
        return Misfit(
            self.measured[rows], self.error[rows], *np.sqrt([self.spread[rows], self.variance[rows]])
        )

    def could_be_checked(self, information: Floats) -> Flags:
        """With this diagonal of V."""
        return self._testable & (information * np.where(self._testable, self.loose, 0) > DECISIVE_ODDS)

    def whole(self, rows: Flags) -> Flags:
        """With the other half of each phasor."""
        return rows | (self._is_phasor & any_row(rows).repeat(2))

    def mark(self, suspects: Indices, cleared: Indices) -> None:
        size = self.suspect.size
        self.suspect = self.whole(self.suspect | flags(size, suspects)) & ~self.whole(flags(size, cleared))
        self.read = np.where(self.suspect, self.measured - self.error, self.measured)
        if (phasors := self.suspect & self._is_phasor).any() and self.state is not None:
            # Their errors are along and across the last reading, which may point anywhere.
            self.read[phasors] = evaluate_sites(self.plan.grid, self.plan.rows.sites, self.state)[0][phasors]
