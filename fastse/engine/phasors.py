"""The PMU model in rectangular form, where it is linear."""

import numpy as np

from fastse.columns import Floats
from fastse.engine.plan import Setup
from fastse.engine.solver import Solver
from fastse_kernels import gauss_newton
from fastse_kernels.problem import Problem


def rectangular_problem(setup: Setup, target: Floats) -> Problem:
    return setup.problem(setup.plan.grid._replace(linear=True, rectangular=True), target)


def fit_rectangular(setup: Setup, target: Floats, solver: Solver) -> int:
    """One factorization and one solve give the answer. Further solves only recover lost digits."""
    solver.work.state[:] = 0.0
    return solver.run(gauss_newton, rectangular_problem(setup, target), solver.history)


def as_polar(setup: Setup, state: Floats) -> Floats:
    """Voltages and switch currents, (variables, 2) in rectangular form, as (θ, V) and (P, Q)."""
    size, phasor = setup.estimated.size, state.view(complex)[:, 0]
    voltage = np.where(setup.estimated, phasor[:size], 1.0)
    power = voltage[setup.plan.network._switch_ends[:, 0]] * phasor[size:].conj()
    polar = np.empty_like(state)
    polar[:size, 0], polar[:size, 1] = np.angle(voltage), np.abs(voltage)
    polar[size:, 0], polar[size:, 1] = power.real, power.imag
    return polar
