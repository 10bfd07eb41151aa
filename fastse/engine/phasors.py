"""The PMU model in rectangular form, where it is linear."""

import numpy as np

from fastse.base.columns import Floats
from fastse.engine.setup import Setup
from fastse.engine.solver import Solver
from fastse_kernels.equations import Terms
from fastse_kernels.jit import Complexes
from fastse_kernels.problem import Problem


def rectangular_problem(setup: Setup, measured: Floats) -> Problem:
    """The variables are the real and imaginary parts of voltages and switch currents. A flow is Σ c* V'."""
    problem = setup.problem(setup.plan.grid, measured)
    slope = problem.terms.coefficient.conj()[:, None] * [1, 1j]
    terms = Terms(slope[:0, 0].copy(), slope, np.zeros(problem.sites.quantity.size, complex))
    return problem._replace(grid=problem.grid._replace(linear=True), terms=terms)


def fit_rectangular(problem: Problem, solver: Solver) -> int:
    """One factorization and one solve give the answer. Further solves only recover lost digits."""
    solver.work.state[:] = 0.0
    return solver.fit(problem, tracking=False)


def as_polar(setup: Setup, phasor: Complexes) -> Floats:
    """Voltages and then switch currents, as (θ, V) and (P, Q)."""
    size = setup.estimated.size
    voltage = np.where(setup.estimated, phasor[:size], 1.0)
    near, far = setup.plan.network.switch_ends.T  # a switch that carries anything has one voltage
    power = voltage[np.where(setup.estimated[near], near, far)] * phasor[size:].conj()
    polar = np.empty((phasor.size, 2))
    polar[:size, 0], polar[:size, 1] = np.angle(voltage), np.abs(voltage)
    polar[size:, 0], polar[size:, 1] = power.real, power.imag
    return polar
