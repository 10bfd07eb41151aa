"""A small version of the study in `benchmarks/plan_study.py`, and the kinds of plan that it stands for."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.engine.solver import Solver
from tests.engine.builders import assert_same_voltages, at_branches, at_buses, case, changed, joined, meters
from tests.references import sparse
from tests.references.hostile_plans import PLANS, error, hostile_scan, solved

SMALL = ["case14", "case33bw", "case145", "case300", "pandapower:create_cigre_network_mv"]


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("name", SMALL)
def test_exact_readings_give_the_truth_whatever_their_deviations(name, plan, solver):
    for decades in (0, 7):
        result = fastse.estimate(solved(name)[0], hostile_scan(name, plan, decades, seed=1), **solver)
        assert result.complete
        assert error(name, result) < 1e-6
        assert not result.findings


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("name", ["case14", "case33bw", "case57"])
def test_noisy_readings_fit_as_well_as_from_the_truth(name, plan):
    network, _, truth = solved(name)
    scan = hostile_scan(name, plan, 7, seed=1, noise=True)
    result = fastse.estimate(network, scan)
    assert result.converged
    assert result.objective == pytest.approx(sparse.least_objective(network, scan, truth), abs=1e-2)


@pytest.mark.parametrize(
    ("name", "plan", "decades", "seed"), [("case141", "ammeters", 5, 2), ("case300", "forecasts", 0, 0)]
)
def test_an_ammeter_ends_at_the_better_of_its_mirror_images(name, plan, decades, seed):
    """In these scans the other meters alone point to the worse one."""
    network, _, truth = solved(name)
    scan = hostile_scan(name, plan, decades, seed, noise=True)
    assert fastse.estimate(network, scan).objective < sparse.least_objective(network, scan, truth) + 1e-2


@pytest.mark.parametrize("plan", PLANS)
def test_deviations_and_normalized_residuals_keep_their_digits(plan, solver):
    network, equations, _ = solved("case57")
    scan = hostile_scan("case57", plan, 7, seed=1, noise=True)

    result = fastse.estimate(network, scan, tolerance=1e-10, **solver)

    vm_std, normalized, checked = sparse.statistics(network, scan, equations.state(result))
    assert_allclose(result.buses["vm_std_pu"], vm_std, rtol=1e-3, atol=1e-9)
    assert_allclose(result.normalized_residuals[checked > 1e-6], normalized[checked > 1e-6], atol=0.02)


@pytest.mark.parametrize("estimator", ["lav", "huber"])
def test_the_robust_estimators_reach_the_truth_too(estimator):
    scan = hostile_scan("case145", "injections", 5, seed=1)
    assert error("case145", fastse.estimate(solved("case145")[0], scan, estimator=estimator)) < 1e-6


@pytest.mark.parametrize("model", ["dc", "pmu"])
def test_the_linear_models_keep_their_digits(model, solver):
    network = case("ieee30")
    plan = "full" if model == "dc" else meters(at_buses(network, "vm va") + at_branches(network, "im ia"))
    scan = fastse.simulate(network, plan, model=model, noise=False)
    std_dev = scan.std_dev * 10 ** np.random.default_rng(0).uniform(-5, 3, len(scan))

    result = fastse.estimate(network, scan.replace(std_dev=std_dev), model=model, **solver)

    assert_allclose(result.va_deg, scan.truth.va_deg, atol=1e-6)


def test_frames_do_not_reuse_a_factor_that_has_lost_its_digits():
    network, random = case("ieee30"), np.random.default_rng(0)
    scan = fastse.simulate(network, model="pmu")
    exact = scan.truth.values
    scan = scan.replace(std_dev=scan.std_dev * 10 ** random.uniform(-6, 2, len(scan)))
    estimator = fastse.Estimator(network, scan.replace(value=random.normal(exact, scan.std_dev)), model="pmu")
    for _ in range(3):
        values = random.normal(exact, scan.std_dev)
        frame, alone = (
            estimator.estimate(values),
            fastse.estimate(network, scan.replace(value=values), model="pmu"),
        )
        assert frame.objective == pytest.approx(alone.objective, rel=0.02)


def test_pivots_that_fail_even_in_extended_precision_give_way_to_the_other_schedule():
    """Precise phasors of small currents nearly repeat the zero injections."""
    network, random = fastse.read_network("feeder69"), np.random.default_rng(0)
    scan = fastse.simulate(network, model="pmu", noise=False)
    for _ in range(4):
        std_dev = scan.std_dev * 10 ** random.uniform(-6, 1, len(scan))
        noisy = scan.replace(value=random.normal(scan.value, std_dev), std_dev=std_dev)

        result, by_normal = (
            fastse.estimate(network, noisy, method=method) for method in ("tableau", "normal")
        )

        assert result.objective == pytest.approx(by_normal.objective, rel=1e-4)
        assert_allclose(result.normalized_residuals, by_normal.normalized_residuals, atol=0.05)
        assert result.chi2_passed


@pytest.mark.parametrize("std_mw", [1e-3, 1e-5, 1e-7, 1e-9])
def test_a_precise_meter_beside_a_loose_forecast(std_mw, solver):
    net = pp.create_empty_network()
    source, busbar, village = pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, source)
    pp.create_transformer(net, source, busbar, "40 MVA 110/20 kV")
    pp.create_line(net, busbar, village, 5, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, village, 4, 1)
    pp.create_sgen(net, village, 0)
    pp.runpp(net, numba=False)
    pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[busbar], 0.002, busbar)
    for kind, forecast in (("p", 4), ("q", 1)):
        pp.create_measurement(net, kind, "load", forecast, 0.3 * forecast, 0)
        pp.create_measurement(net, kind, "sgen", 0, std_mw, 0)

    result = fastse.estimate(*fastse.from_pandapower(net), **solver)

    assert_allclose(result.vm_pu[:3], net.res_bus.vm_pu, atol=1e-8)


def test_a_short_step_of_a_factor_that_is_too_stiff_is_no_convergence(monkeypatch):
    """Rounding can leave such a factor. Its test solve fails, and one in extended precision takes over."""
    network = case("ieee14")
    scan, run, factorize = fastse.simulate(network), Solver._run, Solver._factorize
    expected = fastse.estimate(network, scan)

    def stiff_run(self, iteration, problem, history):
        outcome = run(self, iteration, problem._replace(diagonal=problem.diagonal + 1e15), history)
        assert self.iterations == 1
        return outcome

    def stiff_factorize(self):
        self.work.blocks.reshape(-1)[self.layout.slots.diagonal] += 1e15
        return factorize(self)

    monkeypatch.setattr(Solver, "_run", stiff_run)
    monkeypatch.setattr(Solver, "_factorize", stiff_factorize)
    assert_same_voltages(fastse.estimate(network, scan), expected, 1e-7)

    monkeypatch.setattr(Solver, "_factorize_extended", lambda self, problem: True)
    assert not fastse.estimate(network, scan).converged


def test_a_vague_reading_that_is_far_off_does_not_spoil_the_start():
    network = case("ieee118")
    scan = fastse.simulate(network, noise=False)
    placeholders = meters(at_buses(network, "vm p q", network.buses.id[::2]), value=9999.0, std_dev=1e12)
    result = fastse.estimate(network, joined(scan, placeholders), zero_injection="none")
    assert_same_voltages(result, scan.truth, 1e-6)


def test_few_iterations_allowed_are_not_spent_again_on_other_starts():
    network = case("ieee118")
    scan = fastse.simulate(network)
    result = fastse.estimate(network, changed(scan, 0, value=1.5), max_iterations=2)
    assert (result.converged, result.iterations) == (False, 3)
