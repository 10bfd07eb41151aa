"""Other networks and meter plans, the command, and bad input."""

import json

import numpy as np
import pandas as pd
import pytest

import fastse
from fastse.cli import main
from fastse.losses import investigation, region
from tests.references.loss_scenarios import named

FEEDER = fastse.read_network("feeder33")
MESHED = FEEDER.replace(branches=FEEDER.branches.replace(in_service=True))


def days(network=FEEDER, meters="feeder", **options):
    options = {"days": 3, "vm_std_pu": 1e-3, "power_std_share": 0.01} | options
    return fastse.simulate(network, meters, **options)


@pytest.mark.parametrize(
    ("network", "meters", "bus"),
    [
        (MESHED, "feeder", 30),
        (FEEDER, "full", 13),
        (
            FEEDER.replace(generators=fastse.Generators([1, 25], p_mw=[0, 0.3], vm_pu=[1, np.nan])),
            "feeder",
            25,
        ),
        (fastse.expand_substations(FEEDER, buses=[6, 13], layout="ring"), "feeder", 30),
    ],
    ids=["meshed", "every flow", "generation", "switches"],
)
def test_fraud_on_other_networks(network, meters, bus):
    series = days(network, meters, under_metering={bus: 0.6})
    (found,) = fastse.find_losses(network, series).findings
    assert (found.kind, found.element) == ("under_metering", bus)
    assert abs(found.size - series.truth.thefts[0].size) < 4 * found.size_std


def test_closed_tie_is_not_theft():
    tied = FEEDER.replace(branches=FEEDER.branches.replace(in_service=FEEDER.branches.id <= 33))
    result = fastse.find_losses(FEEDER, days(tied))
    assert named(result.findings) == {("branch_status", 33)}
    assert "Correct the network" in result.messages[-1]
    assert "No theft was found" not in result.summary()


def test_understated_deviations_do_not_pass_for_a_closed_tie():
    scan = fastse.simulate(FEEDER, "feeder")
    result = fastse.find_losses(FEEDER, scan.replace(std_dev=scan.std_dev / 5))
    assert "fails the chi-squared test" in result.messages[-1]


def test_large_network_is_tested_densely_only_in_a_region(monkeypatch):
    network = fastse.read_network("feeder136")
    series = days(network, days=1, under_metering={14: 0.6, 84: 0.6}, gain_std=0.001)
    whole = fastse.find_losses(network, series)
    for module in (investigation, region):
        monkeypatch.setattr(module, "MOST_BUSES", 60)
    screened = fastse.find_losses(network, series)
    assert named(screened.findings) == named(whole.findings) == named(series.truth.thefts)
    for one, other in zip(screened.findings, whole.findings, strict=True):
        assert abs(one.size - other.size) < 3 * one.size_std
    assert np.nanmedian(screened.buses.detectable_mw / whole.buses.detectable_mw) == pytest.approx(1, abs=0.5)


def test_meters_that_check_nothing_are_said_to():
    series = days(under_metering={13: 0.6}, days=0.25)
    result = fastse.find_losses(FEEDER, series.select((series.kind == "vm") == (series.element == 1)))
    assert (result.findings, result.converged) == ((), True)
    assert result.buses.detectable_mw.isna().all()
    assert result.messages[-1].startswith("No meter would show a theft at buses 2, 3")


@pytest.mark.parametrize("kinds", [["p", "q"], []], ids=["no voltmeter", "no meter"])
def test_unobservable_series_is_a_result(kinds):
    series = days(days=0.25)
    result = fastse.find_losses(FEEDER, series.select(np.isin(series.kind, kinds)))
    assert (result.findings, result.converged) == ((), False)
    assert "Theft was not sought" in result.summary()
    json.dumps(result.to_dict(), allow_nan=False)


def test_deleted_empty_and_infinitely_vague_readings_are_alike():
    series = days(under_metering={30: 0.6}, days=1)
    gap = np.random.default_rng(0).random(len(series)) < 0.03
    tables = [
        series.select(~gap),
        series.replace(value=np.where(gap, np.nan, series.value)),
        series.replace(std_dev=np.where(gap, np.inf, series.std_dev)),
    ]
    sizes = [fastse.find_losses(FEEDER, table).findings[0].size for table in tables]
    assert sizes == pytest.approx([sizes[0]] * 3, rel=1e-6)


def test_units_and_bases_change_nothing():
    series = days(under_metering={30: 0.6}, days=1)
    factor, lines = np.where(series.kind == "vm", 1, 1000), FEEDER.branches
    unit = np.select([series.kind == "p", series.kind == "q"], ["kW", "kvar"], "pu")
    in_kw = series.replace(value=series.value * factor, std_dev=series.std_dev * factor, unit=unit)
    rebased = FEEDER.replace(base_mva=100, branches=lines.replace(r_pu=10 * lines.r_pu, x_pu=10 * lines.x_pu))
    first, second = (
        fastse.find_losses(*inputs).findings[0] for inputs in ((FEEDER, series), (rebased, in_kw))
    )
    assert (second.size, second.size_std) == pytest.approx((first.size, first.size_std), rel=1e-3)


def test_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    meters = "--meters feeder --days 1 --vm-std-pu 1e-4 --power-std-share 0.01"
    thefts = "--under-metering 30=0.6 --connection 13=0.5,0.1"
    assert main(f"simulate feeder33 {meters} {thefts} --out day.csv --forecast-out forecast.csv".split()) == 0
    capsys.readouterr()
    options = "--forecast forecast.csv --json --out losses.csv"
    assert main(f"losses feeder33 day.csv {options}".split()) == 0
    answer = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    places = {(f["kind"], f["element_type"], f["element"]): f["position"] for f in answer["findings"]}
    assert places == {
        ("under_metering", "bus", 30): None,
        ("illegal_connection", "branch", 13): pytest.approx(0.5, abs=0.1),
    }
    assert (answer["converged"], answer["scans"], len(answer["buses"])) == (True, 96, 33)
    assert pd.read_csv("losses.csv").size_mw.tolist() == pytest.approx(
        [f["size"] for f in answer["findings"]]
    )


def test_progress_bar_counts_every_estimate(monkeypatch):
    bars, make = [], fastse.losses.progress_bar
    monkeypatch.setattr(fastse.losses, "progress_bar", lambda *a: bars.append(make(*a)) or bars[-1])
    fastse.find_losses(FEEDER, days(under_metering={30: 0.6}, days=1), progress=True)
    assert bars[0].n == bars[0].total == 2 * 96


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: {"forecast": f.replace(value=-f.value)}, "signs are opposite"),
        (lambda f: {"forecast": f.replace(time=f.time + np.timedelta64(9, "D"))}, "none of the times"),
        (lambda f: {"forecast": f.select(f.kind == "q")}, "active power"),
        (lambda f: {"model": "dc"}, "needs the ac model"),
        (lambda f: {"gain_std": 5}, "gain_std must be a share"),
        (lambda f: {"power_gain_std": -0.01}, "power_gain_std must be a share"),
    ],
)
def test_bad_input(change, cause):
    series = days(days=0.05, forecast_std=0.1)
    with pytest.raises(fastse.InputError, match=cause):
        fastse.find_losses(FEEDER, series, **change(series.forecast))


def test_restless_connection_that_starts_at_noon_is_one_finding():
    theft = {"connections": {13: (0.5, 0.2)}, "theft_start": "2024-01-01T12:00"}
    series = days(days=1, step_minutes=60, vm_std_pu=1e-4, **theft)
    (found,) = fastse.find_losses(FEEDER, series).findings
    assert (found.kind, found.element, found.began) == ("illegal_connection", 13, "2024-01-01T12:00")
    assert found.position_interval[0] < 0.5 < found.position_interval[1]
    assert found.size == pytest.approx(series.truth.thefts[0].size, rel=0.1)
