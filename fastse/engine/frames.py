"""PMU frames: one factorization solves frame after frame, for as long as its weights remain valid."""

from functools import cached_property, partial

import numpy as np

from fastse.base.arrays import as_int32, flags
from fastse.base.columns import Floats, Indices
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.phasors import as_polar, fit_rectangular, rectangular_problem
from fastse.engine.setup import Setup
from fastse.engine.setup_cache import SETUPS_KEPT
from fastse.engine.solution import Solution
from fastse_kernels import frames, ldl, tableau
from fastse_kernels.equations import RECTANGULAR_VOLTAGE
from fastse_kernels.problem import CONVERGED, SINGULAR

_ERROR_OF_A_CHANGE = 1e-4  # relative; enough, as a solve gives only a frame's change from the reference


class FrameSolver:
    """Keeps a factored reference frame for each of the latest few setups."""

    def __init__(self) -> None:
        self._recent: list[ReferenceFrame] = []

    def solve(self, setup: Setup, measured: Floats) -> Solution:
        """Use the setup's reference frame, or make this frame the reference if those weights do not fit."""
        for reference in self._recent:
            if reference.setup is setup and (frame := reference.solve(measured)):
                return frame
        reference = ReferenceFrame(setup, measured)
        if not (reference.is_accurate and (frame := reference.solve(measured))):
            return solve(setup, measured)
        self._recent = [reference, *(old for old in self._recent if old.setup is not setup)][:SETUPS_KEPT]
        return frame


class ReferenceFrame:
    """The linear problem, solved for a reference frame. It never changes, so threads may share it."""

    def __init__(self, setup: Setup, measured: Floats) -> None:
        self.setup, self._solver = setup, setup.tableau.new_solver()
        self._problem = problem = rectangular_problem(setup, measured)
        self.is_accurate = fit_rectangular(problem, self._solver) == CONVERGED and (
            self._solver.error_of_a_solve(problem) < _ERROR_OF_A_CHANGE
        )
        self._work, plan, count = self._solver.work, setup.plan, setup.phasors.max(initial=-1) + 1
        used = flags(count, setup.phasors)
        angle, magnitude = measured[: 2 * count].reshape(-1, 2).T.copy()
        angle_variance, magnitude_variance = np.where(
            used, problem.variance[: 2 * count].reshape(-1, 2).T, 1.0
        ).copy()
        island = plan.topology.island[plan.places.home[plan.rows.place[:count]]]
        self._reference = frames.Reference(
            angle,
            magnitude,
            angle_variance,
            magnitude_variance,
            used.astype(float),
            as_int32(island),
            problem.near_zero_sigmas,
        )
        frames.divide_by_magnitudes(self._reference)
        self._voltages = as_int32(np.flatnonzero(problem.sites.quantity == RECTANGULAR_VOLTAGE))
        self._islands = int(plan.topology.island.max()) + 1
        self._island = plan.topology.island[plan.places.home[plan.places.of_variable]]
        self.no_multiplier = np.zeros(measured.size)

    @cached_property
    def _factor(self) -> Floats:
        return self._solver.block_factor()

    def solve(self, measured: Floats) -> "Frame | None":
        """None if the weights do not fit this frame."""
        reference, work, problem = self._reference, self._work, self._problem
        rotation, defect = np.zeros((3, self._islands)), np.zeros(measured.size)
        frames.common_rotation(reference, self._voltages, measured, rotation)
        frames.resolve_frame(reference, measured, rotation[0], defect)
        if not frames.weights_hold(reference, measured, defect):
            return None
        defect += work.residual
        step = np.empty_like(work.vector)
        tableau.load_right_side(
            problem.sites, problem.slots, work.split, work.jacobian, self.no_multiplier, defect, step
        )
        right_side = step.copy()
        ldl.substitute(self._solver.layout.pattern, self._factor, step)
        objective = max(float((work.split.fold * defect) @ defect - right_side @ step), 0.0)
        phasors = work.state.view(complex)[:, 0] + step.view(complex)[problem.slots.variable >> 1]
        phasors *= np.exp(1j * rotation[0])[self._island if self._islands > 1 else 0]
        return Frame(self, measured, as_polar(self.setup, phasors), objective, defect, step)

    def normalized(self, defect: Floats, step: Floats) -> Floats:
        work, problem, (row_step, multiplier) = self._work, self._problem, np.empty((2, defect.size))
        tableau.read_row_steps(
            problem.sites, problem.slots, work.split, work.jacobian, defect, step, row_step, multiplier
        )
        rows, scale = self._meter_scales
        return multiplier[rows] * scale

    @cached_property
    def _meter_scales(self) -> tuple[Indices, Floats]:
        covariance = Covariance(self.setup, self._problem, self._work.state, self.no_multiplier)
        rows = self.setup.plan.rows.of_meter
        return rows, covariance.multiplier_variance[rows] ** -0.5


class Frame(Solution):
    """The state, the objective and the normalized residuals come from the reference frame's factor. Anything
    else is computed on first use, as for any solution."""

    def __init__(
        self,
        reference: ReferenceFrame,
        measured: Floats,
        state: Floats,
        objective: float,
        defect: Floats,
        step: Floats,
    ) -> None:
        setup = reference.setup
        vars(self).update(
            setup=setup,
            problem=setup.problem(setup.plan.grid, measured),
            outcome=CONVERGED if np.isfinite(objective) else SINGULAR,
            iterations=1,
            state=state,
            known_residual=None,
            multiplier=reference.no_multiplier,
            objective=objective,
            _normalize=partial(reference.normalized, defect, step),
        )

    def __getstate__(self) -> dict[str, object]:
        """Without the reference frame's factor."""
        state = super().__getstate__() | {"normalized_meters": self.normalized_meters}
        return {name: part for name, part in state.items() if name != "_normalize"}

    @cached_property
    def normalized_meters(self) -> Floats:
        return vars(self)["_normalize"]()
