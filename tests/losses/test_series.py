"""Ten days of scans on the 33-bus feeder, with powers at 1% and voltages at 0.1%."""

from functools import cache

import numpy as np
import pytest

import fastse
from tests.references.loss_scenarios import CLASS_1, THEFTS, Month, is_among, named

SCANS = np.arange(960)
FRAUD = {13: 0.6}
HEAD = ("p_bus1", "q_bus1", "p_branch1_from", "q_branch1_from")


@cache
def feeder():
    return Month("feeder33", days=10)


def investigate(seed=0, network=None, **faults):
    return fastse.find_losses(network or feeder().network, feeder().read(seed, **faults))


def scaling(ids, factor, scans=slice(None)):
    def change(values):
        values[scans, feeder().columns(*ids)] *= factor

    return change


def stolen(bus, share):
    return np.mean(-feeder().exact[:, feeder().columns(f"p_bus{bus}")[0]] * (1 - share))


@pytest.mark.parametrize("faults", [{}, CLASS_1, CLASS_1 | {"missing": 0.05}], ids=str)
def test_fraud_is_found_and_sized_and_honesty_is_not_accused(faults):
    assert not investigate(**faults).findings
    result = investigate(under_metering=FRAUD, **faults)
    (found,) = result.findings
    assert (found.kind, found.element, found.unit) == ("under_metering", 13, "MW")
    assert abs(found.size - stolen(13, 0.6)) < 3 * found.size_std < 0.2 * found.size
    assert (found.energy_mwh, found.began, found.ended) == (
        pytest.approx(240 * found.size),
        "2024-01-01T00:00",
        None,
    )
    assert result.gain_std == pytest.approx(faults.get("gain_std", 0), abs=4e-4)


def test_sizes_scatter_as_stated():
    findings = [investigate(seed, under_metering={30: 0.6}).findings[0] for seed in range(6)]
    errors = [(found.size - stolen(30, 0.6)) / found.size_std for found in findings]
    assert abs(np.mean(errors)) < 1.25
    assert np.std(errors) < 1.7


def test_balance_of_energy():
    month, result = feeder(), investigate(under_metering=FRAUD)
    balance = result.balance.set_index("item")
    injections = month.exact[:, (month.meters.kind == "p") & (month.meters.element_type == "bus")].mean(0)
    missing = stolen(13, 0.6)
    expected = {
        "delivered": injections[0],
        "metered": -injections[1:].sum() - missing,
        "non_technical": missing,
    }
    for item, power in expected.items():
        assert abs(balance.power_mw[item] - power) < 3 * balance.power_std_mw[item]
    assert balance.energy_mwh["technical"] == pytest.approx(240 * injections.sum(), rel=0.005)
    assert balance.power_mw["located"] == result.findings[0].size


def test_smallest_theft_that_shows():
    least = investigate().buses.set_index("id").detectable_mw[18]
    load = stolen(18, 0)
    assert investigate(under_metering={18: 1 - 1.5 * least / load}).findings
    assert not investigate(under_metering={18: 1 - 0.25 * least / load}).findings


def test_start_and_end_of_a_theft():
    share = np.where((SCANS >= 384) & (SCANS < 768), 0.6, 1)
    result = investigate(under_metering={14: share}, gain_std=0.001)
    (found,) = result.findings
    assert found.element == 14
    assert abs(found.size - stolen(14, share)) < 3 * found.size_std
    for stated, true in ((found.began, "2024-01-05"), (found.ended, "2024-01-09")):
        assert abs(np.datetime64(stated) - np.datetime64(true)) <= np.timedelta64(2, "h")
    periods = result.over_time
    assert ((periods.size_mw - periods.fitted_mw) / periods.size_std_mw).std() < 1.3
    assert (periods.fitted_mw[periods.time < "2024-01-04"] == 0).all()


@pytest.mark.parametrize(
    "share",
    [np.where(SCANS % 96 < 28, 0.3, 1), 1 - 0.6 * SCANS / 960, 0.0],
    ids=["nights", "growing", "bypassed"],
)
def test_theft_with_another_shape_stays_at_its_own_door(share):
    (found,) = investigate(under_metering={14: share}).findings
    assert is_among([found], "under_metering", 14)
    assert found.size == pytest.approx(stolen(14, share), rel=0.1)


def test_adjacent_frauds_are_told_apart_by_their_loads():
    findings = investigate(under_metering={15: 0.6, 16: 0.6}).findings
    assert all(is_among(findings, "under_metering", bus) for bus in (15, 16))
    assert sum(found.size for found in findings) == pytest.approx(stolen(15, 0.6) + stolen(16, 0.6), rel=0.05)


def test_connection_between_buses_without_load_and_a_fraud():
    month = Month("feeder69", days=5, connections={31: (0.5, 0.1)})
    findings = fastse.find_losses(month.network, month.read(0, under_metering={21: 0.6})).findings
    assert len(findings) == 2
    assert is_among(findings, "illegal_connection", 31)
    assert is_among(findings, "under_metering", 21)
    (tap,) = (found for found in findings if is_among([found], "illegal_connection", 31))
    assert abs(tap.size - month.thefts[0].size) < 3 * tap.size_std


@pytest.mark.parametrize(
    ("ids", "factor", "scans"),
    [
        (["vm_bus13"], 0.98, slice(None)),
        (["vm_bus17"], 0.997, slice(400, None)),
        (["vm_bus17"], 0.0, slice(None)),
        (HEAD, 1.05, slice(None)),
        (["p_bus24", "q_bus24"], -1, slice(None)),
        (["p_bus24"], 1000, slice(None)),
    ],
    ids=["low voltmeter", "voltmeter replaced", "dead voltmeter", "head", "reversed load", "kW for MW"],
)
def test_honest_fault_is_named_and_hides_no_theft(ids, factor, scans):
    findings = investigate(under_metering=FRAUD, change=scaling(ids, factor, scans)).findings
    assert named(findings) == {("bad_measurement", ids[0]), ("under_metering", 13)}


def test_outliers_cost_only_their_scans():
    def spikes(values):
        values[[5, 300, 700], feeder().columns("vm_bus9", "p_bus1", "p_bus24")] *= [0.5, 3, 1000]

    result = investigate(change=spikes)
    assert (result.findings, result.to_dict()["scans_used"]) == ((), 957)
    assert "set aside" in result.messages[-1]


@pytest.mark.parametrize("also", [(), HEAD[:2], HEAD], ids=["loads", "injections", "all powers"])
def test_reversed_signs_are_said_so(also):
    loads = [f"{kind}_bus{bus}" for kind in "pq" for bus in range(2, 34)]
    result = investigate(change=scaling([*loads, *also], -1))
    assert not result.findings
    assert "signs look reversed" in result.messages[-1]


def with_lengths(factor):
    lines = feeder().network.branches
    return feeder().network.replace(
        branches=lines.replace(r_pu=lines.r_pu * factor, x_pu=lines.x_pu * factor)
    )


def test_wrong_impedances_are_not_theft():
    result = investigate(
        network=with_lengths(np.random.default_rng(0).normal(1.05, 0.05, 37)), under_metering=FRAUD
    )
    assert [found.element for found in result.findings if found.kind in THEFTS] == [13]
    assert "impedances seem to be off" in result.messages[-1]
    (found,) = investigate(network=with_lengths(np.where(np.arange(37) == 4, 0.6, 1))).findings
    assert (found.kind, found.element) == ("impedance", 5)
    assert found.size == pytest.approx(0.4 * feeder().network.branches.x_pu[4], rel=0.03)


def test_built_in_forecast_shows_a_drop():
    result = investigate(under_metering={24: np.where(SCANS >= 672, 0.3, 1)})
    table = result.innovations.set_index("bus")
    assert table["mean"].idxmax() == table.flagged_scans.idxmax() == 24
    assert np.isnan(result.normalized_innovations[:400]).all()


def test_published_hours_of_fraud_need_the_forecast():
    day = fastse.simulate(
        feeder().network, "feeder", days=1, vm_std_pu=1e-3, power_std_share=0.01, forecast_std=0.05
    )
    hour = (day.time - day.time[0]) / np.timedelta64(1, "h")
    cheating = ((hour >= 18) & (hour <= 19) | (hour >= 20.25) & (hour <= 21)) & np.isin(
        day.id, ["p_bus28", "q_bus28"]
    )
    series = day.replace(value=day.value * np.where(cheating, 0.6, 1))
    assert not fastse.find_losses(feeder().network, day, day.forecast).findings
    assert all(found.alternatives for found in fastse.find_losses(feeder().network, series).findings)
    (found,) = fastse.find_losses(feeder().network, series, day.forecast).findings
    assert (found.element, found.alternatives, found.began[11:], found.ended[11:]) == (
        28,
        (),
        "18:00",
        "21:15",
    )
