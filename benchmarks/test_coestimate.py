"""case2869pegase with every substation in detail, every switch metered, and one thread."""

import pytest

import fastse
from benchmarks.process import in_plain_estimates, python
from tests.references.status_scenarios import LAYOUTS, substations

PEAK_MEMORY = """
import sys, fastse
from benchmarks.process import peak_bytes
fastse.coestimate(fastse.read_network(sys.argv[1]), fastse.read_measurements(sys.argv[2])).to_dict()
print(peak_bytes())
"""


@pytest.mark.benchmark(group="coestimate")
@pytest.mark.parametrize("errors", [0, 5])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_coestimation_against_plain_estimates(layout, errors, tmp_path, timed, report):
    name = "three errors" if errors else "no error"
    scenario = substations("case2869pegase", layout).scenario(name, metered=1.0, seed=0, count=errors)
    network, scan = scenario.reported, scenario.scan

    result, cost = timed(lambda: fastse.coestimate(network, scan), rounds=3)

    assert result.converged
    assert scenario.judge(result) == (True, False) or any(finding.alternatives for finding in result.findings)
    what = f"{layout}, {len(network.switches):,} switches, {errors} errors"
    report(what, in_plain_estimates(cost, scenario.actual, scan), f"at most {40 if errors else 3}")
    if errors:
        files = tmp_path / "network.json", tmp_path / "scan.csv"
        fastse.save_network(network, files[0])
        fastse.write_measurements(scan, files[1])
        report(
            f"{what}: peak memory", f"{int(python('-c', PEAK_MEMORY, *files)) / 1e9:.2f} GB", "under 1.5 GB"
        )
