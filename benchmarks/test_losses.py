"""A month of 15-minute scans on the 136-bus feeder, with meters of class 1, and one thread."""

from functools import cache
from statistics import median
from timeit import repeat

import pytest

import fastse
from benchmarks.process import python
from tests.references.loss_scenarios import CLASS_1, THEFTS, Month, named

MONTHS = {
    "no theft": {},
    "one fraud": {"under_metering": {67: 0.6}},
    "two frauds, gaps": {"under_metering": {67: 0.6, 84: 0.6}, "missing": 0.01},
}
WHOLE_JOB = """
import fastse
from benchmarks.process import peak_bytes
from tests.references.loss_scenarios import CLASS_1, Month

month = Month("feeder136")
fastse.find_losses(month.network, month.read(0, under_metering={67: 0.6}, **CLASS_1))
print(peak_bytes())
"""


@cache
def month():
    return Month("feeder136")


@pytest.mark.benchmark(group="losses")
@pytest.mark.parametrize("name", MONTHS)
def test_month_against_estimating_its_scans(name, timed, report):
    network, series = month().network, month().read(0, **CLASS_1, **MONTHS[name])

    result, cost = timed(lambda: fastse.find_losses(network, series), rounds=3)

    thefts = named(found for found in result.findings if found.kind in THEFTS)
    assert thefts == {("under_metering", bus) for bus in MONTHS[name].get("under_metering", ())}
    plain = median(repeat(lambda: fastse.Estimator(network, series).estimate_many(), number=1, repeat=3))
    report(
        f"feeder136, a month: find_losses, {name}", f"{cost:.2f} s, {cost / plain:.1f}x estimate_many", "5x"
    )


def test_peak_memory(report):
    report(
        "feeder136, a month: simulation and find_losses",
        f"{int(python('-c', WHOLE_JOB)) / 1e9:.2f} GB",
        "1 GB",
    )
