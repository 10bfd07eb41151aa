"""The report of a large grid."""

import fastse
from tests.engine.builders import case, changed


def test_report_of_a_diagnosis(timed, report, tmp_path):
    network = case("case9241pegase")
    wrong = network.replace(branches=changed(network.branches, [3000], in_service=False))
    result = fastse.diagnose(wrong, fastse.simulate(network, bad_data=1))
    assert len(result.findings) == 2
    _, seconds = timed(lambda: fastse.write_report(result, tmp_path / "report.html"), rounds=3)
    size = (tmp_path / "report.html").stat().st_size
    report("Report of a diagnosis, case9241pegase", f"{seconds:.1f} s, {size / 1e6:.2f} MB", "under 10 MB")
