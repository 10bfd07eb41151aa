"""Measuring how many digits a factor has kept."""

from collections.abc import Callable, Iterator

import numpy as np

from fastse.columns import Floats
from fastse.engine.generic import OTHER_SEEDS, random_residues
from fastse_kernels import tableau
from fastse_kernels.problem import Problem, Work
from fastse_kernels.rank import PRIME


def errors_of_solves(problem: Problem, work: Work, substitute: Callable[[Floats], None]) -> Iterator[float]:
    """The relative error of a solve whose answer is known, and then that left by each round of refinement.

    A step's own residual would not do. Rounding can make a factor far too stiff where only light rows act, and
    then the step is short and the residual hides beneath the heavy rows' rounding.
    """
    rows = problem.sites, problem.slots, work.split, work.jacobian
    moving = problem.diagonal == 0
    error = moving * (0.5 + random_residues(OTHER_SEEDS, moving.size) * (0.5 / PRIME))
    (nothing, residual, unused), step = np.zeros((3, work.residual.size)), np.empty_like(error)
    while True:
        tableau.read_row_steps(*rows, nothing, error, residual, unused)
        tableau.load_right_side(*rows, nothing, residual, step)
        substitute(step)
        np.subtract(error, step, out=error, where=moving)
        yield float(np.abs(error).max())
