"""Each kind of report, as a browser shows it."""

import numpy as np
import pytest

import fastse
from tests.engine.builders import case, changed

ONE_BUS = fastse.Network(fastse.Buses([1], reference=True))


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_coestimate_opens_with_its_findings_and_shows_the_substation(opened):
    scan = fastse.simulate(case("ieee24_b"), seed=1, wrong_statuses=["D5"], bad_data=["p_branch7_from"])
    result = fastse.coestimate(scan.reported, scan)
    page = opened(result)
    assert texts(page, "h1") == ["2 problems found"]
    assert texts(page, "header ol li") == [finding.text for finding in result.findings]
    assert page.locator("header ol").bounding_box()["y"] < 200
    assert {"Reported", "Corrected", "D5", "to 14"} <= set(texts(page, "#substation text"))
    switch, meter = (
        row.all_text_contents() for row in (r.locator("td") for r in page.locator(".marked").all())
    )
    assert switch[:5] == ["D5", "28 to 29", "open", "closed", "corrected"]
    assert (meter[:2], meter[-1]) == (["p_branch7_from", "P from 3 to 24"], "bad")
    assert f"Bus 7: {result.vm_pu[6]:.4f} pu at {result.va_deg[6]:.2f}°" in texts(page, "#voltages title")


def test_diagnosis_of_a_large_grid_shows_the_neighbourhood_of_its_zone(opened, tmp_path):
    network = case("case9241pegase")
    scan = fastse.simulate(network)
    wrong = network.replace(branches=changed(network.branches, [3000], in_service=False))
    page = opened(fastse.diagnose(wrong, scan))
    ends = {str(network.branches.from_bus[3000]), str(network.branches.to_bus[3000])}
    assert ends | {"anomaly zone"} <= set(texts(page, "#residuals text"))
    assert 50 < page.locator("#residuals title").count() < 100
    assert "of 9,241 buses are shown, around the findings" in texts(page, "#residuals figcaption")[0]
    assert (tmp_path / "report.html").stat().st_size < 1_000_000


def test_partial_dc_estimate_shows_what_is_dead_and_what_is_blind(opened):
    network = case("ieee30")
    scan = fastse.simulate(network, "flows", model="dc")
    network = network.replace(buses=changed(network.buses, [10], in_service=False))
    page = opened(fastse.estimate(network, scan.select(~np.isin(scan.element, [37, 38, 39])), model="dc"))
    assert texts(page, "h1") == ["Only part of the network is estimated"]
    assert {"Voltage angle, degrees", "dead", "unobservable"} <= set(texts(page, "#voltages text"))
    assert texts(page, "section:last-of-type td:last-child") == ["unobservable at 29, 30", "dead"]


@pytest.mark.parametrize(
    ("analyse", "tone", "verdict"),
    [
        (lambda n, s: fastse.estimate(n, s, estimator="lav"), "good", "Nothing was found wrong"),
        (lambda n, s: fastse.estimate(n, s, max_iterations=1), "bad", "No estimate"),
        (lambda n, s: fastse.diagnose(n, s.select([])), "bad", "No estimate"),
        (
            lambda n, s: fastse.estimate(n, changed(s, [20], value=500)),
            "bad",
            "The scan does not fit the model",
        ),
        (
            lambda n, s: fastse.estimate(ONE_BUS, s.select([0])),
            "warning",
            "Estimated, but unchecked",
        ),
    ],
    ids=["robust", "not converged", "empty", "misfit", "one bus"],
)
def test_verdict(opened, analyse, tone, verdict):
    page = opened(analyse(case("ieee14"), fastse.simulate(case("ieee14"))))
    assert texts(page, f"header.{tone} h1") == [verdict]
    assert page.locator("svg").first.is_visible()


def test_ids_stay_text(opened):
    names = ["<b>", "$x^$", "</svg><img src=x>", "\"'&amp;", "变电站", "a\x01\u202eb"]
    ring = fastse.Branches(names[:5], [*names[1:5], names[0]], x_pu=0.1, id=names[:5])
    network = fastse.Network(
        fastse.Buses(names, reference=[True] + [False] * 5, load_mw=30),
        ring,
        switches=fastse.Switches(names[4], names[5], id="<i>=1+1"),
        name="</title><script>alert(1)</script>",
    )
    scan = fastse.simulate(network, "full", wrong_statuses=1, bad_data=["p_bus$x^$"])
    page = opened(fastse.coestimate(scan.reported, scan))
    assert page.locator("b, i, img").count() == 0
    assert network.name in page.title()
    assert {"<b>", "$x^$", "\"'&amp;", "变电站"} <= set(texts(page, "#voltages text"))
    assert {tip.split(":")[0] for tip in texts(page, "#voltages title")} >= {f"Bus {n}" for n in names[:4]}
    assert "<i>=1+1" in texts(page, "td")


def test_losses_show_the_evidence_along_the_line_and_over_time(opened):
    network = fastse.read_network("feeder33")
    planted = {"connections": {13: (0.5, 0.2)}, "forecast_std": 0.1}
    series = fastse.simulate(
        network, "feeder", vm_std_pu=1e-4, power_std_share=0.01, days=1, step_minutes=60, **planted
    )
    result = fastse.find_losses(network, series, series.forecast)
    page, theft = opened(result), result.findings[0]
    assert "kW of unmetered consumption" in texts(page, "h1")[0]
    assert {"bus 13", "bus 14", f"best fit, at {theft.position:.0%}"} <= set(
        texts(page, "#along_line_1 text")
    )
    assert {"each period", "kW", "12:00"} <= set(texts(page, "#over_time_1 text"))
    periods = fastse.plot(result, "over_time_1").axes[0].lines[0].get_ydata()
    assert list(periods) == pytest.approx(1e3 * result.over_time.query("finding == 0").size_mw.to_numpy())
    assert page.locator("#forecast, #detectable").count() == 2
    curve = fastse.plot(result, "along_line_1").axes[0].lines[0]
    assert curve.get_xdata()[curve.get_ydata().argmax()] == pytest.approx(theft.position, abs=0.02)


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda scan: scan, "No theft was found"),
        (lambda scan: scan.replace(std_dev=scan.std_dev / 2.5), "The readings do not fit the model"),
        (lambda scan: scan.select([0]), "No theft could show"),
        (
            lambda scan: scan.replace(value=np.where(scan.kind == "vm", 1, -1) * scan.value),
            "The signs look reversed",
        ),
        (lambda scan: scan.replace(value=np.nan), "Theft could not be sought"),
    ],
    ids=["clean", "misfit", "blind", "signs", "empty"],
)
def test_verdict_on_losses(opened, spoil, verdict):
    network = fastse.read_network("feeder33")
    result = fastse.find_losses(network, spoil(fastse.simulate(network, "feeder")))
    assert texts(opened(result), "h1") == [verdict]


def test_map_of_losses_shows_every_place_that_fits_about_as_well():
    network = fastse.read_network("feeder69")
    options = {"vm_std_pu": 4e-3, "power_std_share": 0.001, "under_metering": {21: 0.6}}
    result = fastse.find_losses(network, fastse.simulate(network, "feeder", **options), power_gain_std=0)
    (theft,), band = result.findings, fastse.plot(result).axes[0].collections[0]
    assert len(band.get_segments()) == len(theft.alternatives) > 10


def test_observability_names_the_islands_and_the_meters_to_add(opened):
    network = case("ieee14")
    flows = fastse.simulate(network, "flows", model="dc")
    found = fastse.observe(network, flows.select(~np.isin(flows.element, [12, 13, 20])), model="dc")
    page, (bus,) = opened(found), found.missing_meters.element
    assert (texts(page, "h1"), texts(page, "ol li")) == (["Not observable"], [f"Measure p at bus {bus}."])
    assert {"Bus 1: island 1", "Bus 12: island 2", "Bus 13: island 2"} <= set(texts(page, "#islands title"))
    assert {"flow unobservable", "unobservable"} <= set(texts(page, "#islands text"))
    assert "12, 13" in texts(page, "td")


def test_long_placement_folds_away(opened):
    found = fastse.observe(case("ieee118"), model="pmu", place="pmus")
    page = opened(found)
    assert texts(page, "ol li") == [f"Put a PMU at bus {bus}." for bus in found.placement.buses]
    assert page.locator("ol li:visible").count() == 10


@pytest.mark.parametrize(
    ("error", "verdict"), [(0, "Nothing was found wrong"), (40, "The series does not fit the model")]
)
def test_series_names_a_recurring_fault_and_not_the_noise(opened, error, verdict):
    scan = fastse.simulate(case("ieee14"), noise=False)
    values = np.random.default_rng(0).normal(scan.value, scan.std_dev, (900, len(scan)))
    values[500] = scan.value + 1.3 * (values[500] - scan.value)  # an unlucky scan, with a weak finding
    values[500, 3] = scan.value[3] + 4.6 * scan.std_dev[3]
    values[100:130, scan.id == "p_bus3"] += error
    batch = fastse.Estimator(case("ieee14"), scan).estimate_many(values)
    page = opened(batch)
    assert batch.findings[500]
    assert texts(page, "h1") == [verdict]
    told = [(text.split()[1], text.partition(". ")[2]) for text in texts(page, "ol li")]
    assert told == [("p_bus3", "The worst of 30 scans, scan 100 to scan 129.")] * bool(error)
    assert f"Bus 3: {batch.vm_pu[:, 2].min():.4f}" in texts(page, "#voltages title")
