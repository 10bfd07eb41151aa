import clarabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastse
from fastse.coestimation import published
from fastse.coestimation.case import StatusCase
from fastse.engine.plan import Settings
from tests.engine.builders import case
from tests.references import dense


def quadratic_program(network, scan):
    """The published DC problem for Clarabel, over angles, flows and one bound t ≥ |h x| for each status."""
    equations = dense.Equations(network, "dc")
    n, s = equations.n, equations.s
    active = np.r_[:n, 2 * n : 2 * n + s]

    def jacobian(rows):
        return equations.evaluate(rows, equations.state(np.zeros(n), np.ones(n)))[1][:, active]

    constraints = list(filter(equations.can_use, dense.constraint_rows(network, scan)))
    structural = np.vstack([jacobian(constraints[:-s]), np.eye(n + s)[:n][network.buses.reference]])
    operational, h = jacobian(constraints[-s:]), jacobian(dense.meter_rows(scan))
    z, variance = scan.value / network.base_mva, (scan.std_dev / network.base_mva) ** 2
    prior = np.repeat([12 / np.pi**2, 1 / 100], [n, s])

    hessian = sparse.block_diag([h.T @ (h / variance[:, None]) + np.diag(prior), np.zeros((s, s))])
    gradient = np.concatenate([-h.T @ (z / variance), np.full(s, 0.005 / variance.mean())])
    rows = np.block(
        [[structural, np.zeros((len(structural), s))], [operational, -np.eye(s)], [-operational, -np.eye(s)]]
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    cones = [clarabel.ZeroConeT(len(structural)), clarabel.NonnegativeConeT(2 * s)]
    program = sparse.triu(hessian, format="csc"), gradient, sparse.csc_matrix(rows), np.zeros(len(rows))
    return np.array(clarabel.DefaultSolver(*program, cones, settings).solve().x)[: n + s]


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("ieee24_a", "D6"),
        ("ieee24_a", "D1 D7 D10"),
        ("ieee24_b", ""),
        ("ieee24_b", "D8 D9 D10"),
        ("ieee24_b", "D1 D5"),
    ],
)
def test_the_interior_point_optimum_is_that_of_an_independent_qp(name, wrong, solver):
    scan = fastse.simulate(case(name), model="dc", wrong_statuses=wrong.split())
    prepared = StatusCase(scan.reported, scan, Settings(model="dc", **solver), None)

    relaxation = published.relax(prepared, prepared.reported, np.zeros(len(scan), bool))

    assert_allclose(relaxation.state[:, 0], quadratic_program(scan.reported, scan), rtol=0, atol=2e-6)
    assert max(relaxation.iterations) <= 20
