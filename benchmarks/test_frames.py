"""case9241pegase with a PMU at every bus. Each frame has new noise, and all its angles have turned."""

from time import perf_counter

import numpy as np
from numpy.testing import assert_allclose

import fastse
from benchmarks.process import peak_bytes, python, seconds
from tests.engine.builders import case
from tests.references.peer import Peer

NAME, FRAMES = "case9241pegase", 10_000


def test_frames_beside_power_grid_model(report):
    scan = fastse.simulate(case(NAME), model="pmu")
    peer, ours = Peer(case(NAME), scan), fastse.estimate(case(NAME), scan, model="pmu")
    assert_allclose(
        peer.estimate()[0], ours.vm_pu, atol=1e-3
    )  # it gives a voltage no angle deviation of its own
    theirs = {
        method: seconds(lambda method=method: peer.estimate(1e-6, method), 3)
        for method in ("iterative_linear", "newton_raphson")
    }

    middle, tail, with_residuals, growth, fit = map(float, python("-m", "benchmarks.test_frames").split())

    assert 0.95 < fit < 1.01
    for method, cost in theirs.items():
        report(f"PMU frame against {method}", f"{cost / middle:.0f}x ({1e3 * cost:.0f} ms)", "15x")
    report(
        f"{FRAMES:,} PMU frames",
        f"median {1e3 * middle:.2f} ms ({1 / middle:.0f} a second), 99% {1e3 * tail:.2f} ms, "
        f"{1e3 * with_residuals:.2f} ms with normalized residuals; {growth / 1e6:.1f} MB of growth",
    )


def main():
    scan, noise = fastse.simulate(case(NAME), model="pmu", noise=False), np.random.default_rng(0)
    estimator, is_angle = fastse.Estimator(case(NAME), scan, model="pmu"), np.isin(scan.kind, ["va", "ia"])
    latency, fit = np.zeros((2, FRAMES))
    for frame in range(FRAMES):
        values = noise.normal(scan.value, scan.std_dev)
        values[is_angle] = (
            values[is_angle] + 0.72 * frame + 180
        ) % 360 - 180  # 0.1 Hz off, 50 frames a second
        start = perf_counter()
        result = estimator.estimate(values)
        _ = result.vm_pu, result.va_deg, result.chi2_passed
        latency[frame], fit[frame] = perf_counter() - start, result.objective / result.dof
        if frame == FRAMES // 10:
            early = peak_bytes()
    growth = peak_bytes() - early
    with_residuals = seconds(lambda: estimator.estimate(values).normalized_residuals, 50)
    print(*np.quantile(latency, [0.5, 0.99]), with_residuals, growth, fit.mean())


if __name__ == "__main__":
    main()
