import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import linprog

import fastse
from fastse.engine.robust import HUBER_BREAK
from tests.engine.builders import assert_same_voltages, case, changed, row_of, station, with_status
from tests.references import dense


def linearized(network, scan, result, model):
    """Weighted residuals and their Jacobian at a result, in the directions that the constraints allow."""
    equations = dense.Equations(network, model)
    flows = result.switches["p_mw"].to_numpy(), result.switches["q_mvar"].to_numpy()
    state = equations.state(result.va_deg, result.vm_pu, *flows)
    rows = dense.meter_rows(scan)
    value, jacobian = equations.evaluate(rows, state)
    base = np.array([equations.base(row, unit) for row, unit in zip(rows, scan.unit, strict=True)])
    constraints = list(filter(equations.can_use, dense.constraint_rows(network, scan)))
    violation, tangent = equations.evaluate(constraints, state)
    assert_allclose(violation, 0, atol=1e-6)
    return (scan.value - value * base) / scan.std_dev, (
        jacobian * (base / scan.std_dev)[:, None]
    ) @ null_space(tangent)


NETWORKS = {"station": station, "ieee30": lambda: case("ieee30"), "ieee24_b": lambda: case("ieee24_b")}


@pytest.mark.parametrize("name", NETWORKS)
def test_no_linear_program_improves_on_lav(name, model, solver):
    """In DC the program is the whole problem; in AC it shows a stationary point."""
    network = NETWORKS[name]()
    scan = fastse.simulate(network, "full", model=model, bad_data=2)
    result = fastse.estimate(network, scan, model=model, estimator="lav", **solver)
    residual, jacobian = linearized(network, scan, result, model)

    rows, states = jacobian.shape
    program = linprog(
        np.repeat([0, 1], [states, 2 * rows]),
        A_eq=np.hstack([jacobian, np.eye(rows), -np.eye(rows)]),
        b_eq=residual,
        bounds=[(-1, 1)] * states + [(0, None)] * 2 * rows,
    )
    assert np.abs(residual).sum() == pytest.approx(program.fun, rel=1e-7 if model == "dc" else 1e-5)


@pytest.mark.parametrize("name", NETWORKS)
def test_hubers_estimate_balances_the_clipped_residuals(name, model, solver):
    network = NETWORKS[name]()
    scan = fastse.simulate(network, "full", model=model, bad_data=2)
    result = fastse.estimate(network, scan, model=model, estimator="huber", **solver)
    residual, jacobian = linearized(network, scan, result, model)
    step = np.linalg.lstsq(jacobian, residual.clip(-HUBER_BREAK, HUBER_BREAK), rcond=1e-10)[0]
    assert np.abs(step).max() < 1e-6


@pytest.mark.parametrize("estimator", ["lav", "huber"])
@pytest.mark.parametrize("remove", [False, True])
def test_a_wild_reading_is_named_and_does_not_move_the_estimate(estimator, remove):
    network = case("ieee118")
    scan = fastse.simulate(network, "full")
    row = row_of(scan, "p_branch20_from")
    wild = changed(scan, row, value=1000 * scan.value[row])

    result = fastse.estimate(network, wild, estimator=estimator, remove_bad_data=remove)

    assert with_status(result.measurements, "bad") == ["p_branch20_from"]
    assert result.measurements["used"][row] != remove
    assert_same_voltages(result, scan.truth, 0.01)


@pytest.mark.parametrize("estimator", ["lav", "huber"])
@pytest.mark.parametrize(("name", "plan"), [("case300", "injections"), ("case1354pegase", "standard")])
def test_exact_readings_give_back_the_power_flow(name, plan, estimator):
    scan = fastse.simulate(case(name), plan, noise=False)
    assert_same_voltages(fastse.estimate(case(name), scan, estimator=estimator), scan.truth, 1e-6)
