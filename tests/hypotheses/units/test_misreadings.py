"""A whole class of readings in the wrong unit, or with the wrong sign."""

from functools import cache

import numpy as np
import pytest

import fastse
from fastse.hypotheses.units import rereading as misreading_trials

pn = pytest.importorskip("pandapower.networks")


@cache
def from_pandapower(name):
    """Noisy readings of pandapower's power flow, and each row's base voltage."""
    import pandapower as pp

    net = getattr(pn, name)()
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    rows = []
    for bus, at in net.res_bus.iterrows():
        kv = net.bus.vn_kv[bus]
        rows += [("vm", "bus", bus, "", at.vm_pu, 0.003, kv), ("va", "bus", bus, "", at.va_degree, 0.05, kv)]
        for kind, power in (("p", -at.p_mw), ("q", -at.q_mvar)):
            rows.append((kind, "bus", bus, "", power, 0.005 + 0.01 * abs(power), kv))
    for line, at in net.res_line.iterrows():
        kv = net.bus.vn_kv[net.line.from_bus[line]]
        for kind, value, least in (
            ("p", at.p_from_mw, 5e-3),
            ("q", at.q_from_mvar, 5e-3),
            ("im", at.i_from_ka, 2e-4),
        ):
            rows.append((kind, "branch", f"line:{line}", "from", value, least + 0.01 * abs(value), kv))
    kind, on, element, side, value, std_dev, kv = map(np.array, zip(*rows, strict=True))
    value = value + std_dev * np.random.default_rng(1).normal(size=value.size)
    scan = fastse.Measurements(kind, on, element, side=side, value=value, std_dev=std_dev)
    return fastse.from_pandapower(net)[0], scan, kv


def scaled(scan, factor, *, with_deviations=True):
    return scan.replace(value=scan.value * factor, std_dev=scan.std_dev * np.abs(factor) ** with_deviations)


def by(scan, kinds, factor, on=None):
    return np.where(
        np.isin(scan.kind, kinds.split()) & ((scan.element_type == on) | (on is None)), factor, 1.0
    )


def about_units(result):
    return [message for message in result.messages if "unit" in message or "opposite sign" in message]


# Kinds, their factor (or that times the base voltage), their place, and what the message must say.
MISTAKES = {
    "kW": ("p q", 1e3, None, ["The powers", "1,000 times too large", "in kW and kvar"]),
    "W": ("p q", 1e6, None, ["The powers", "1,000,000 times too large", "in W and var"]),
    "only P": ("p", 1e3, None, ["The active powers", "in kW."]),
    "only Q": ("q", 1e3, None, ["The reactive powers", "in kvar."]),
    "only injections": ("p q", 1e3, "bus", ["The injections", "in kW and kvar"]),
    "only flows": ("p q", 1e3, "branch", ["The flows", "in kW and kvar"]),
    "one phase": ("p q", 1 / 3, None, ["The powers", "3 times too small", "one phase"]),
    "kV": ("vm", 1j, None, ["The voltages", "in kV."]),
    "V": ("vm", 1e3j, None, ["The voltages", "in V."]),
    "per cent": ("vm", 100, None, ["The voltages", "100 times too large", "per cent"]),
    "phase voltage": ("vm", 3**-0.5, None, ["The voltages", "1.73 times too small", "phase to ground"]),
    "A": ("im", 1e3, None, ["The currents", "1,000 times too large", "in A."]),
    "radians": ("va", np.pi / 180, None, ["angles", "57.3 times too small", "in radians"]),
}


@pytest.mark.parametrize("name", ["case9", "create_cigre_network_mv"])
@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize(("with_deviations", "bad_meters"), [(True, []), (False, [6, 19])])
def test_the_class_and_its_factor_are_named(name, mistake, with_deviations, bad_meters):
    network, scan, kv = from_pandapower(name)
    kinds, factor, on, words = MISTAKES[mistake]
    scan = scan.replace(value=scan.value + 30 * scan.std_dev * np.isin(np.arange(len(scan)), bad_meters))
    factor = by(scan, kinds, np.real(factor) + np.imag(factor) * kv, on)
    result = fastse.estimate(network, scaled(scan, factor, with_deviations=with_deviations))
    (message,) = about_units(result)
    assert all(word in message for word in words), message
    assert not result.findings


def test_several_classes_at_once():
    network, scan, kv = from_pandapower("create_cigre_network_mv")
    factor = by(scan, "vm", kv) * by(scan, "p q im", 1e3) * by(scan, "p q", -1, "bus")
    said = about_units(fastse.estimate(network, scaled(scan, factor)))
    assert len(said) == 4
    assert all(words in " ".join(said) for words in ("in kV", "in kW", "in A", "sign on every injection"))


@pytest.mark.parametrize(
    ("kind", "unit", "words"),
    [("vm", "kV", "in pu"), ("p", "kW", "in MW"), ("im", "A", "in kA"), ("va", "rad", "in degrees")],
)
def test_a_stated_unit_that_is_not_the_readings(kind, unit, words):
    network, scan, _ = from_pandapower("case9")
    (message,) = about_units(
        fastse.estimate(network, scan.replace(unit=np.where(scan.kind == kind, unit, "")))
    )
    assert f"given as {unit}" in message
    assert words in message


def test_a_lone_voltmeter_in_kilovolts():
    network = fastse.read_network("feeder33")
    scan = fastse.simulate(network, power_std_share=0.02)
    scan = scan.select((scan.kind != "vm") | (scan.id == "vm_bus1"))
    (message,) = about_units(fastse.estimate(network, scaled(scan, by(scan, "vm", 12.66))))
    assert "12.7 times too large" in message


@pytest.mark.parametrize(("model", "kinds", "words"), [("dc", "p", "in kW"), ("pmu", "im", "in A")])
def test_the_linear_models(model, kinds, words):
    network = fastse.read_network("case30")
    scan = fastse.simulate(network, model=model)
    (message,) = about_units(fastse.estimate(network, scaled(scan, by(scan, kinds, 1e3)), model=model))
    assert words in message


JOBS = {
    "removal": lambda *given: fastse.estimate(*given, remove_bad_data=True),
    "lav": lambda *given: fastse.estimate(*given, estimator="lav"),
    "huber with removal": lambda *given: fastse.estimate(*given, estimator="huber", remove_bad_data=True),
    "coestimate": fastse.coestimate,
    "diagnose": fastse.diagnose,
    "losses": fastse.find_losses,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(("kinds", "factor"), [("p q", 1e3), ("p q", 1 / 3), ("vm", 100)])
def test_every_command_says_so_and_blames_nothing(job, kinds, factor):
    network, scan, _ = from_pandapower("create_cigre_network_mv")
    scan = scan.select(np.isin(scan.kind, ("vm", "p", "q")))
    result = JOBS[job](network, scaled(scan, by(scan, kinds, factor)))
    assert "wrong unit: given as" in " ".join(result.summary().split())
    assert not result.findings
    assert "bad" not in result.measurements["status"].tolist()
    assert set(result.switches["verdict"]) == {"untestable"}
    assert np.array_equal(result.network.switches.closed, network.switches.closed)


@pytest.mark.parametrize("job", [fastse.estimate, fastse.coestimate, fastse.diagnose])
def test_beside_a_wrong_status(job):
    scan = fastse.simulate(fastse.read_network("ieee24_b"), wrong_statuses=["D5"])
    result = job(scan.reported, scaled(scan, by(scan, "p q", 1e3)))
    assert "in kW and kvar" in about_units(result)[0]
    assert not result.findings


def test_a_batch_names_a_phase_voltage_that_no_other_meter_contradicts():
    network = fastse.read_network("case22")  # whose far end then stays above half a pu
    scan = fastse.simulate(network, "flows", noise=False, power_std_share=0.3)
    scan = scan.select((scan.kind != "vm") | (scan.id == "vm_bus1"))
    batch = fastse.Estimator(network, scaled(scan, by(scan, "vm", 3**-0.5))).estimate_many()
    assert batch.chi2_passed[0]
    assert "phase to ground" in batch.messages[0][0]


def test_a_batch_marks_only_the_scan_in_the_wrong_unit():
    network, scan, _ = from_pandapower("case9")
    values = np.array([scan.value, scan.value * by(scan, "p q", 0.01), scan.value])
    batch = fastse.Estimator(network, scan).estimate_many(values)
    assert ["in pu on 100 MVA" in " ".join(said) for said in batch.messages] == [False, True, False]
    assert not batch.findings[1]


@pytest.mark.parametrize("job", [fastse.find_losses, fastse.diagnose])
def test_a_series(job):
    network = fastse.read_network("feeder33")
    series = fastse.simulate(network, "feeder", days=0.25, power_std_share=0.01)
    result = job(network, scaled(series, by(series, "p q", 1e3)))
    assert "in kW and kvar" in about_units(result)[0]
    assert not result.findings


def test_a_report_leads_with_it(tmp_path):
    pytest.importorskip("matplotlib")
    network, scan, _ = from_pandapower("case9")
    fastse.write_report(fastse.estimate(network, scaled(scan, by(scan, "p q", 0.01))), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "Readings seem to be in the wrong unit" in page
    assert "100 times too small" in page


@pytest.mark.parametrize("name", ["case9", "create_cigre_network_mv"])
@pytest.mark.parametrize("factor", [1e3, 1e-3, 3, -1, 0])
def test_a_few_gross_errors_are_no_class(name, factor):
    network, scan, _ = from_pandapower(name)
    random = np.random.default_rng(0)
    for count in (1, 2, 4):
        rows = np.isin(np.arange(len(scan)), random.choice(len(scan), count, replace=False))
        assert not about_units(
            fastse.estimate(network, scan.replace(value=np.where(rows, factor, 1) * scan.value))
        )


def test_a_class_of_sentinels_is_in_no_unit():
    network, scan, _ = from_pandapower("case9")
    result = fastse.estimate(network, scan.replace(value=np.where(scan.kind == "p", 1e308, scan.value)))
    assert not result.converged
    assert not about_units(result)


@pytest.mark.parametrize("times", [3, 1000])
def test_deviations_that_are_too_small_are_no_wrong_unit(times):
    """With one voltmeter, powers that are shrunk to nothing would fit any deviations."""
    network = fastse.read_network("feeder33")
    scan = fastse.simulate(network, power_std_share=0.02)
    scan = scan.select((scan.kind != "vm") | (scan.id == "vm_bus1"))
    result = fastse.estimate(network, scan.replace(std_dev=scan.std_dev / times))
    assert not result.chi2_passed
    assert not about_units(result)


@pytest.mark.parametrize("bad_data", [0, 2])
def test_no_estimate_is_spent_on_a_clean_scan_or_a_local_fault(monkeypatch, bad_data):
    monkeypatch.setattr(misreading_trials, "solve", lambda *_: pytest.fail("estimated again"))
    network = fastse.read_network("ieee118")
    result = fastse.estimate(network, fastse.simulate(network, bad_data=bad_data))
    assert (result.messages, len(result.findings)) == ((), bad_data)
