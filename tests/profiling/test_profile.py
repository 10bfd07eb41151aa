import json
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fastse
from fastse.cli import main
from fastse.engine.fitting import solve
from tests.engine.builders import at_branches, at_buses, at_switches, case, joined, meters

pytestmark = pytest.mark.cholmod  # a profile takes in whichever back ends are installed


def quick(network, scan, **options):
    return fastse.profile(network, scan, **{"repeats": 1, "sweep": "none"} | options)


@cache
def swept():
    network = case("ieee14")
    return quick(network, fastse.simulate(network), sweep="brief")


def sweep_of(name, method, column):
    rows = swept().sweep.query("sweep == @name and method == @method and backend == 'native'")
    return rows.set_index("factor")[column]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """`run(scan, flags)` profiles IEEE 14, and gives the exit status and the output, parsed with --json."""
    monkeypatch.chdir(tmp_path)

    def run(scan, flags="--json"):
        fastse.write_measurements(scan, "scan.csv")
        status = main(f"profile ieee14 scan.csv --repeats 1 --sweep none {flags}".split())
        output = capsys.readouterr().out
        return status, json.loads(output, parse_constant=pytest.fail) if "--json" in flags else output

    return run


@pytest.fixture
def scan():
    return fastse.simulate(case("ieee14"))


@pytest.mark.parametrize("model", ["ac", "dc", "pmu"])
def test_each_row_describes_the_estimate_of_its_solver(model):
    network = case("ieee24_b")
    phasors = at_buses(network, "vm va") + at_branches(network, "im ia") + at_switches(network, "im ia")
    scan = fastse.simulate(network, meters(phasors) if model == "pmu" else "standard")

    solvers = quick(network, scan, model=model).solvers.query("installed")

    for row in solvers.itertuples():
        result = fastse.estimate(network, scan, model=model, method=row.method, backend=row.backend)
        assert (row.converged, row.iterations, row.objective) == (True, result.iterations, result.objective)
        assert row.digits > 9
        assert max(row.remaining_step, row.constraint_violation) < 1e-6
    assert solvers.notna().all(axis=None)


def test_heavy_injections_cost_the_normal_equations_digits_until_they_are_kept_out_of_the_gain():
    tableau, normal, textbook = (
        sweep_of("injection_weights", method, "digits") for method in ("tableau", "normal", "textbook")
    )

    assert tableau.min() > 12
    assert normal[1e5] == textbook[1e5] < 11
    assert normal[1e8] > 12
    assert textbook[1e8] < 8
    assert (sweep_of("injection_weights", "normal", "remaining_step") < 1e-7).all()


def test_a_short_line_costs_digits():
    digits = sweep_of("short_line", "textbook", "digits")

    assert digits[1e-4] < digits[1e-2] - 2
    assert digits[1e-4] < sweep_of("short_line", "tableau", "digits")[1e-4]
    assert "Multiplying the impedance of branch 7, 0.044 pu:" in swept().summary()


def test_a_very_large_network_is_not_swept_unasked(scan, monkeypatch):
    monkeypatch.setattr("fastse.profiling.sweeps._MOST_BUSES", {"full": 5, "brief": 13})

    found = quick(case("ieee14"), scan, sweep="auto")

    assert found.sweep.empty
    assert any("The sweeps are left out" in message for message in found.messages)


def test_convergence_far_from_the_optimum_is_pointed_out(scan, monkeypatch):
    assert not swept().solvers["stopped_short"].any()  # before the patch, which would be cached with it

    def stopping_early(setup, target):
        solution = solve(setup, target)
        return replace(solution, state=solution.state * [1.001, 1]), True

    monkeypatch.setattr("fastse.profiling.comparison.solve_as_planned", stopping_early)

    assert "over ten tolerances from the optimum: tableau/native" in quick(case("ieee14"), scan).summary()


def test_a_missing_cholmod_is_listed_and_is_no_error(run, scan, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)

    status, output = run(scan)

    assert (status, output["schema"], output["converged"]) == (0, 1, True)
    assert [(row["backend"], row["installed"], row["converged"]) for row in output["solvers"][1:3]] == [
        ("native", True, True),
        ("cholmod", False, None),
    ]
    assert run(scan, "")[1].count("not installed") == 2


def test_a_partial_estimate_is_profiled(run, scan):
    at_bus_8 = np.isin(scan.id, ["p_bus8", "q_bus8", "vm_bus8", "p_branch14_from", "q_branch14_from"])

    status, output = run(scan.select(~at_bus_8), "--json --zero-injection none")

    assert (status, output["messages"][0]) == (4, "Unobservable: bus 8.")
    assert output["solvers"][1]["unknowns"] == 2 * 13 - 1


def test_without_convergence_one_solve_is_still_measured(run, scan):
    status, output = run(scan.select(scan.element_type == "bus"), "--json --max-iterations 1 --sweep brief")

    assert (status, output["converged"]) == (3, False)
    assert output["solvers"][0]["digits"] > 11
    assert {(row["sweep"], row["converged"]) for row in output["sweep"]} == {
        ("injection_weights", False),
        ("short_line", False),
    }


def test_nothing_observable_gives_nulls(run, scan):
    status, output = run(scan, "--json --model pmu --sweep full")

    assert (status, output["sweep"]) == (3, [])
    assert [output["solvers"][0][name] for name in ("unknowns", "digits", "fill")] == [0, None, None]


def test_tables_are_written_to_a_folder(run, scan, tmp_path):
    (tmp_path / "out").mkdir()

    status, output = run(scan, "--json --out out")

    written, printed = pd.read_csv("out/solvers.csv"), pd.DataFrame(output["solvers"])
    assert (status, list(written)) == (0, list(printed))
    np.testing.assert_allclose(written["digits"], printed["digits"].astype(float))
    assert list(pd.read_csv("out/sweep.csv")) == list(swept().sweep)


def test_bad_input_is_refused(run, scan):
    twice = meters(at_buses(case("ieee14"), "vm", [1, 1]), value=[1.0, 1.1], std_dev=0.0)

    assert run(scan, "--repeats 0") == (2, "")
    assert run(joined(scan, twice), "") == (2, "")
    with pytest.raises(fastse.InputError, match="sweep must be one of"):
        quick(case("ieee14"), scan, sweep=True)
