"""Measuring how many digits a factor has kept."""

from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Floats, Indices
from fastse.engine.generic import OTHER_SEEDS, random_residues
from fastse_kernels import tableau
from fastse_kernels.problem import Problem, Work
from fastse_kernels.rank import PRIME

_Substitute = Callable[[Floats], None]


def errors_of_solves(problem: Problem, work: Work, substitute: _Substitute) -> Iterator[tuple[float, float]]:
    """Yield the relative errors, in states and in multipliers, of a solve whose answer is known; and then
    those after each round of iterative refinement. It overwrites `work.vector` and `work.defect`.

    A step's own residual would not show them. Where only rows of small weight act, rounding can leave the
    factor far too large. The step is then too short, and its residual is hidden by the heavy rows' rounding.
    """
    precise = where(problem.is_constraint & (work.split.variance > 0))
    multipliers = _of_multipliers(problem, work, substitute, precise) if precise.size else repeat(0.0)
    return zip(_of_states(problem, work, substitute), multipliers, strict=False)


def _near_one(count: int) -> Floats:
    return 0.5 + random_residues(OTHER_SEEDS, count) * (0.5 / PRIME)


def _of_states(problem: Problem, work: Work, substitute: _Substitute) -> Iterator[float]:
    rows, moving = (problem.sites, problem.slots, work.split, work.jacobian), problem.diagonal == 0
    error, step = moving * _near_one(moving.size), work.vector
    nothing, residual = np.zeros(work.defect.size), work.defect
    while True:
        tableau.multiply(problem.sites, problem.slots, work.jacobian, error, residual)
        tableau.load_right_side(*rows, nothing, residual, step)
        substitute(step)
        error -= step * moving
        yield float(np.abs(error).max())


def _of_multipliers(
    problem: Problem, work: Work, substitute: _Substitute, precise: Indices
) -> Iterator[float]:
    """The errors at very precise meters, whose residuals are computed from their multipliers."""
    rows, std = (problem.sites, problem.slots, work.split, work.jacobian), np.sqrt(work.split.variance)
    error, step = np.zeros(std.size), work.vector
    error[precise] = _near_one(precise.size) / std[precise]
    while True:
        tableau.load_right_side(*rows, -error, std**2 * error, step)
        substitute(step)
        error[precise] += step[problem.slots.multiplier[precise // 2] + precise % 2]
        yield float(np.abs(error * std).max())
