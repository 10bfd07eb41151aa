import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.base.table import concatenated
from fastse.estimation import batch as batch_module


def test_each_scan_gets_the_answer_of_a_cold_estimate(network, scan, noisy, solver):
    model = "dc" if solver == {"method": "normal", "backend": "native"} else "ac"
    estimator = fastse.Estimator(network, scan, model=model, tolerance=1e-9, **solver)
    values = noisy(34)
    values[np.random.default_rng(1).random(values.shape) < 0.01] = np.nan
    batch = estimator.estimate_many(values, workers=2)
    for k in (0, 1, 31, 32, 33):
        alone = estimator.estimate(values[k])
        for name in ("vm_pu", "va_deg", "objective", "normalized_residuals"):
            assert_allclose(getattr(batch, name)[k], getattr(alone, name), atol=1e-6)
        assert (batch.dof[k], batch.chi2_passed[k]) == (alone.dof, alone.chi2_passed)


def test_a_failed_scan_marks_only_itself(estimator, scan, noisy, capfd):
    clean = noisy(9)
    values = clean.copy()
    values[1] = np.nan
    values[2, 3] = np.inf
    values[3, 40] = 1e300
    at_leaf = np.isin(scan.id, ["vm_bus8", "p_bus8", "q_bus8", "p_branch14_from", "q_branch14_from"])
    values[5, at_leaf | (scan.kind == "p")] = np.nan
    values[7, 40] += 50 * scan.std_dev[40]
    batch, good = estimator.estimate_many(values), [0, 4, 6, 8]

    assert batch.complete.tolist() == [k in (*good, 7) for k in range(9)]
    assert_allclose(batch.va_deg[good], estimator.estimate_many(clean).va_deg[good], atol=1e-7)
    assert np.isnan(batch.vm_pu[1:4]).all()
    assert np.isnan(batch.normalized_residuals[1:4]).all()
    for k, reason in ((1, "no bus is observable"), (2, "infinite"), (3, "No estimate"), (5, "observable")):
        assert reason in " ".join(batch.messages[k])
    assert batch.findings[7][0].element == scan.id[40]
    assert not any(batch.messages[k] or batch.findings[k] for k in good)
    assert batch.buses.groupby("scan").status.first().tolist()[:3] == ["estimated", "unobservable", "failed"]
    assert len(json.loads(json.dumps(batch.to_dict(), allow_nan=False))["scans"]) == len(batch.scans) == 9
    assert "without an estimate" in batch.summary()
    assert capfd.readouterr() == ("", "")


def test_contradictory_exact_values_mark_only_their_scan(network, scan):
    twice = scan.replace(std_dev=np.append(0, scan.std_dev[1:]))
    twice = concatenated(twice, twice.select([0]).replace(id=["again"]))
    values = np.tile(twice.value, (3, 1))
    values[1, -1] += 0.1
    batch = fastse.Estimator(network, twice).estimate_many(values)
    assert batch.converged.tolist() == [True, False, True]
    assert "contradicts" in batch.messages[1][0]


def test_removed_meters_are_reported_though_the_rest_passes(network, scan):
    values = np.tile(scan.value, (2, 1))
    values[1, 40] += 50 * scan.std_dev[40]
    batch = fastse.Estimator(network, scan, remove_bad_data=True).estimate_many(values)
    assert batch.chi2_passed.all()
    assert [[finding.element for finding in found] for found in batch.findings] == [[], [scan.id[40]]]


@pytest.mark.parametrize("nothing", [[], np.empty((0, 80))])
def test_no_scans(estimator, nothing):
    batch = estimator.estimate_many(nothing, workers=2)
    assert (batch.vm_pu.shape, batch.normalized_residuals.shape) == ((0, 14), (0, 80))
    assert batch.to_dict()["scans"] == []
    assert batch.buses.empty


def test_a_batch_never_changes(estimator, noisy, assert_same):
    values = noisy(3)
    batch, expected = estimator.estimate_many(values), estimator.estimate(values[2])
    values[:] = 0
    for copy in (pickle.loads(pickle.dumps(batch, 4)), batch):
        assert_allclose(copy.normalized_residuals[2], expected.normalized_residuals, atol=1e-6)
        assert_allclose(copy.result(-1).branches.p_from_mw, expected.branches.p_from_mw)
        assert_same(copy, batch)
        with pytest.raises(ValueError, match="read-only"):
            copy.vm_pu[0] = 1
        with pytest.raises(AttributeError):
            copy.vm_pu = None


def test_a_large_input_is_not_copied_and_a_change_to_it_is_noticed(estimator, noisy, monkeypatch):
    monkeypatch.setattr(batch_module, "_COPIED_READINGS", 0)
    values = np.asfortranarray(noisy(3), np.float32)
    batch = estimator.estimate_many(values)
    before = values.copy()
    values[1, 7] += 1
    for ask in (lambda: batch.normalized_residuals, lambda: batch.result(1)):
        with pytest.raises(fastse.InputError, match="scan 1 have changed"):
            ask()
    values[:] = before
    assert_allclose(batch.normalized_residuals[1], batch.result(1).normalized_residuals, atol=1e-6)


def test_a_series_gives_what_its_scans_give_alone(network):
    series = fastse.simulate(network, days=0.06, missing=0.05, power_std_share=0.02)
    series = series.select(np.random.default_rng(0).permutation(len(series))[30:])
    estimator = fastse.Estimator(network, series, tolerance=1e-9)
    batch = pickle.loads(pickle.dumps(estimator)).estimate_many()
    alone = [fastse.estimate(network, scan, tolerance=1e-9) for scan in series.scans()]
    assert_array_equal(batch.time, np.unique(series.time))
    assert_allclose(batch.va_deg, [result.va_deg for result in alone], atol=1e-6)
    assert batch.normalized_residuals.shape == (len(alone), len(batch.meters))
    with pytest.raises(fastse.InputError, match="estimate_many"):
        estimator.estimate()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": np.ones(80)}, "one scan a row"),
        ({"values": np.ones((2, 79))}, "80 columns"),
        ({"values": [["x"] * 80]}, "numbers"),
        ({"values": np.ones((1, 80), complex)}, "numbers"),
        ({"values": np.ones((2, 80)), "std_dev": np.ones((3, 80))}, "3 scans"),
        ({"std_dev": np.ones((1, 80))}, "needs values"),
        ({"workers": 0}, "workers"),
        ({"executor": "threads"}, "executor"),
    ],
)
def test_wrong_arguments_are_refused(estimator, arguments, cause):
    with pytest.raises(fastse.InputError, match=cause):
        estimator.estimate_many(**arguments)
