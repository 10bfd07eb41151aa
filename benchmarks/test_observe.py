"""Observability against plain estimates, and critical tuples against a rank test of every subset."""

from functools import cache
from math import comb
from time import perf_counter

import numpy as np
import pytest

import fastse
from benchmarks.process import in_plain_estimates, peak_bytes, python
from fastse.observability.matrices import null_vectors, restricted
from fastse.observability.result import analysis_of
from tests.engine.builders import case
from tests.observability.plans import thinned

SIZES = ["ieee118", "case1354pegase", "case2869pegase", "case9241pegase"]
PLANS = ["standard", "thin"]


@cache
def plan(name, meters):
    network = case(name)
    return network, fastse.simulate(network) if meters == "standard" else thinned(network, 1.5)


@pytest.mark.benchmark(group="observe")
@pytest.mark.parametrize("meters", PLANS)
@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize(("what", "goal"), [("islands", 3), ("critical_sets", 30)])
def test_against_plain_estimates(what, goal, name, meters, timed, report):
    inputs = plan(name, meters)
    found, cost = timed(lambda: getattr(fastse.observe(*inputs), what), rounds=5)
    assert len(found) == 1 if what == "islands" else bool(found) == (meters == "thin")
    # The yardstick is the standard scan's estimate, which is the quicker.
    report(f"{name}, {meters}: {what}", in_plain_estimates(cost, *plan(name, "standard")), f"at most {goal}")


def seconds_for_every_subset(found, k):
    """Our own sparse rank test, timed on a sample. P and Q are apart, so only subsets of one are counted."""
    structure, random = analysis_of(found).structure, np.random.default_rng(0)
    halves = [np.flatnonzero(structure.counted[part::2]) for part in range(2)]
    matrix = structure.anchored[2 * halves[0]][:, ::2]
    columns, start = np.ones(matrix.shape[1], bool), perf_counter()
    for _ in range(200):
        null_vectors(restricted(matrix, random.permutation(halves[0].size) >= k, columns), 0)
    return (perf_counter() - start) / 200 * sum(comb(half.size, k) for half in halves)


@pytest.mark.benchmark(group="tuples")
@pytest.mark.parametrize("meters", PLANS)
@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("k", [3, 4])
def test_tuples_against_every_subset(k, name, meters, timed, report):
    def search():
        found = fastse.observe(*plan(name, meters), max_k=k)
        return found, len(found.critical_tuples + found.constraint_tuples)

    (found, count), cost = timed(search, rounds=3 if k == 3 else 1)
    assert found.complete_up_to == k
    figure = f"{count:,} in {cost:.2f} s, {seconds_for_every_subset(found, k) / cost:.0e}x"
    report(f"{name}, {meters}: tuples up to {k}", figure, "100x")


def test_memory(report):
    peak = int(python("-m", "benchmarks.test_observe"))
    report("case9241pegase, thin: tuples up to 4, whole process", f"{peak / 1e9:.2f} GB", "1 GB")


if __name__ == "__main__":
    assert fastse.observe(*plan("case9241pegase", "thin"), max_k=4).critical_tuples
    print(peak_bytes())
