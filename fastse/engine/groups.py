"""Estimating many scans of one setup, several at a time in vector lanes.

Each group starts from the last, on a factor from a scan nearby, the *centre*. Scans with gaps or deviations
of their own are factored in lanes too, from the centre's Jacobian. Any scan that does not converge quickly,
or that changes more than its weights, is left to be estimated alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import as_int32, fill_nan, flags, read_only, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.consistency import allowed_gap
from fastse.engine.solution import Solution
from fastse.engine.solver import Solver
from fastse_kernels import groups, ldl, tableau
from fastse_kernels.equations import Point
from fastse_kernels.gauss_newton import NEGLIGIBLE_STEP, SLOW_RATE, STALL_RATE
from fastse_kernels.lanes import WIDTH, LaneArray, by_lane
from fastse_kernels.problem import CONVERGED, linearize

_MOST_STEPS = 16  # beyond so many, a scan is quicker alone
_MOST_BLOCKS = 1 << 17  # of a factor; in lanes a larger one outgrows the caches, and takes over 64 MB
_SPARE_STEPS = 2  # that a group may need beyond the fewest, before a new centre pays
# A missing row stays in the factor with this many times its variance, so that the setup's pivots still serve.
_FAINT = 1e4


class Fit(NamedTuple):
    scan: int
    state: Floats
    iterations: int
    objective: float
    dof: int


def can_be_centre(solution: Solution) -> bool:
    """Whether scans like this one can be estimated in groups."""
    setup, problem = solution.setup, solution.problem
    return (
        solution.acceptable
        and problem.circuit.site.size > 0
        and setup.cache.trusted
        and setup.plan.settings.backend == "native"
        and setup.tableau.layout.pattern.row.size <= _MOST_BLOCKS
        and not (problem.always_refactor or solution.robust or setup.low_redundancy)
        and not (setup.analysis.unobservable.any() or setup.plan.topology.arbitrary.size)
    )


def fit_in_groups(
    centre: Solution, its_values: Floats, values: Floats, std_dev: Floats | None
) -> Iterator[Fit]:
    """The fits of those scans that converge in groups. None has a reading that the `centre` lacks."""
    readings = _readings(centre, ~np.isnan(its_values))
    std_dev = readings.std_dev[None] if std_dev is None else std_dev
    kinds = np.array(
        [groups.classify(readings, row, std_dev[k % len(std_dev)]) for k, row in enumerate(values)]
    )
    waiting, failures, fewest, recentre = where(kinds != groups.UNUSUAL), 0, _MOST_STEPS, False
    with centre.setup.tableau.borrow_solver() as solver:
        fitter = _Fitter(centre, readings, solver)
        for first in range(0, waiting.size, WIDTH):
            scans = waiting[first : first + WIDTH]
            fitter.load(values, scans, std_dev if (kinds[scans] == groups.OWN_WEIGHTS).any() else None)
            if recentre:
                fitter.recentre(scans.size // 2, values[scans[scans.size // 2]])
            fits = fitter.fit(scans)
            yield from fits
            failed, most = 2 * len(fits) < scans.size, max((fit.iterations for fit in fits), default=0)
            if (failures := failures + 1 if failed else 0) > 1:
                return
            recentre = failed or most > fewest + _SPARE_STEPS
            fewest = _MOST_STEPS if recentre else min(fewest, most)


def _readings(centre: Solution, read: Flags) -> groups.Readings:
    plan, used = centre.setup.plan, centre.setup.analysis.used
    meters, rows = plan.meters, plan.rows
    # An angle gives a reference, and a metered injection lifts a zero injection.
    decides = meters.is_angle | (meters.is_injection & flags(plan.topology.size, rows.zero_buses)[meters.bus])
    is_precise = rows.variance[rows.of_meter] * rows.usual_weight[rows.of_meter] * _FAINT < 1
    return groups.Readings(
        as_int32(rows.of_meter),
        fill_nan(meters.scale, 0.0),
        rows.ordinary_above(read),
        read_only(meters.scan.std_dev),
        ~(decides | is_precise) & used[rows.of_meter] | ~rows.usable[rows.of_meter] & ~meters.is_injection,
    )


class _Memory:
    """The lanes of one solver, which keeps them for its next batch."""

    def __init__(self, solver: Solver) -> None:
        work, lanes = solver.work, LaneArray.zeros
        self._rows, self._blocks = work.residual.size, ldl.factor_length(solver.layout.pattern)
        self.group = groups.Group(
            measured=lanes(self._rows),
            state=lanes(*work.state.shape),
            point=Point(*lanes(len(work.point), *work.point.voltage.shape)),
            residual=lanes(self._rows),
            multiplier=lanes(self._rows),
            vector=lanes(work.vector.size),
            size=lanes(1),
            objective=lanes(1),
        )

    @cached_property
    def own(self) -> tuple[Floats, tableau.Split, Floats]:
        """Each lane's variances, split and factor."""
        variance, *split = LaneArray.zeros(4, self._rows)
        return variance, tableau.Split(*split), LaneArray.zeros(self._blocks, 4, 4)


@dataclass
class _Progress:
    """Of one lane. It has converged by the rule for a single scan on an old factor."""

    tolerance: float
    size: float = np.inf
    steps: int = 0
    converged: bool = False
    failed: bool = False

    def add(self, size: float) -> None:
        rate, self.size = size / self.size if self.size else 0.0, size
        self.steps += not self.converged
        if size <= self.tolerance:
            self.converged |= size * rate <= SLOW_RATE * self.tolerance
        else:
            self.failed |= self.converged or not rate < (2 * STALL_RATE if self.steps > 2 else np.inf)


class _Fitter:
    def __init__(self, centre: Solution, readings: groups.Readings, solver: Solver) -> None:
        self._centre, self._readings, self._solver = centre, readings, solver
        self._setup, self._problem = centre.setup, (problem := centre.problem)
        self._model = groups.Model(
            problem.circuit,
            problem.sites,
            problem.slots,
            problem.held_derivatives,
            problem.is_constraint,
            solver.layout.pattern,
        )
        self._memory: _Memory = solver.for_groups or _Memory(solver)
        solver.for_groups, self._group = self._memory, self._memory.group
        by_lane(self._group.measured)[:] = problem.measured[:, None]
        self._sizes = by_lane(self._group.size)[0]
        self._has_own_weights = self._has_variances = False
        self._move_to(centre.state)

    def _move_to(self, state: Floats) -> None:
        problem, work = self._problem, self._solver.work
        self._start = work.state[:] = state.copy()
        tableau.split_rows(work.split, problem.variance, problem.fold_limit)
        linearize(problem, work)
        self._is_factored: bool | None = None  # until a group needs the shared factor

    def load(self, values: Floats, scans: Indices, std_dev: Floats | None) -> None:
        """Without `std_dev`, the scans have the setup's own weights."""
        lanes = as_int32(np.resize(scans, WIDTH))
        groups.load_values(self._readings, values, lanes, by_lane(self._group.measured))
        self._has_own_weights = std_dev is not None
        if std_dev is not None:
            variance, used = by_lane(self._memory.own[0]), self._setup.analysis.used
            if not self._has_variances:
                variance[:], self._has_variances = self._problem.variance[:, None], True
            groups.load_variances(self._readings, values, std_dev, lanes, used, variance)

    def recentre(self, lane: int, values: Floats) -> None:
        """On the scan in this lane, with the last centre's readings in its gaps."""
        measured, gaps = by_lane(self._group.measured)[:, lane].copy(), self._readings.row[np.isnan(values)]
        measured[gaps], work = self._problem.measured[gaps], self._solver.work
        work.state[:] = self._start
        if converged := self._solver.fit(problem := self._problem._replace(measured=measured)) == CONVERGED:
            self._problem = problem
        self._move_to(work.state if converged else self._start)

    def _factor(self) -> tuple[tableau.Split, Floats] | None:
        problem, work, pattern = self._problem, self._solver.work, self._model.pattern
        rows = problem.sites, problem.slots
        if not self._has_own_weights:
            if self._is_factored is None:
                tableau.assemble(*rows, work.split, work.jacobian, problem.diagonal, work.blocks)
                self._is_factored = self._solver.factorize()
            return (work.split, work.factor) if self._is_factored else None
        variance, split, factor = self._memory.own
        groups.split_faintly(split, variance, problem.variance, _FAINT, problem.fold_limit)
        tableau.assemble(*rows, split, work.jacobian, problem.diagonal, factor[: len(work.blocks)])
        tableau.split_rows(split, variance, problem.fold_limit)
        return (split, factor) if groups.factorize_group(pattern, factor, work.block_of_row) else None

    @np.errstate(all="ignore")  # one lane's overflow must only fail that lane
    def fit(self, scans: Indices) -> list[Fit]:
        problem, group = self._problem, self._group
        if not (factored := self._factor()):
            return []
        groups.begin(self._model, group, self._start)
        progress = [_Progress(problem.tolerance) for _ in scans]
        for _ in range(min(_MOST_STEPS, problem.max_iterations)):
            may_be_last = max(lane.size for lane in progress) < NEGLIGIBLE_STEP**0.5
            groups.step(self._model, group, *factored, may_be_last)
            for lane, size in zip(progress, self._sizes.tolist(), strict=False):
                lane.add(size)
            if all(lane.converged or lane.failed for lane in progress):
                break
        if not (may_be_last and all(lane.size <= NEGLIGIBLE_STEP for lane in progress)):
            groups.find_residuals(self._model, group, factored[0], True)
        fits = list(self._verified(scans, progress))
        self._start = fits[-1].state if fits else self._start
        return fits

    def _verified(self, scans: Indices, progress: list[_Progress]) -> Iterator[Fit]:
        setup, group = self._setup, self._group
        variance = self._memory.own[0] if self._has_own_weights else self._problem.variance
        groups.find_objectives(self._model, group, variance)
        objectives, states = (
            by_lane(group.objective)[0].tolist(),
            by_lane(group.state).transpose(2, 0, 1).copy(),
        )
        dofs = self._proven_dofs() if self._has_own_weights else [setup.dof] * WIDTH
        implied = by_lane(group.residual)[setup.redundant_rows]
        for lane, scan in enumerate(scans.tolist()):
            if progress[lane].failed or not progress[lane].converged:
                continue
            if implied.size and np.abs(implied[:, lane]).max() > allowed_gap(self._centre):
                continue
            dof = dofs[lane]
            if dof is not None and setup.plan.nominal.are_plausible(states[lane], setup.estimated):
                yield Fit(scan, states[lane], progress[lane].steps, objectives[lane], dof)

    def _proven_dofs(self) -> list[int | None]:
        """For each lane: None unless it is still observable, and well enough metered to trust one start."""
        setup, used = self._setup, np.empty((WIDTH + 1, self._problem.variance.size), bool)
        groups.mark_used(by_lane(self._memory.own[0]), used)
        dofs = [
            setup.dof + int(np.count_nonzero(own) - np.count_nonzero(setup.analysis.used)) for own in used
        ]
        held, least = setup.analysis.held, 2 * np.count_nonzero(setup.estimated)

        def is_proven(lane: int) -> bool:
            scratch = np.empty(len(held) + 1, np.int32)
            return dofs[lane] == setup.dof or groups.is_observable(
                self._problem.sites, used[lane], held, setup.estimated.size, scratch
            )

        together = is_proven(WIDTH)  # from the rows that all of them have
        return [dofs[k] if dofs[k] >= least and (together or is_proven(k)) else None for k in range(WIDTH)]
