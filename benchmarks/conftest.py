"""Benchmarks check answers and report speed. They never fail for being slow."""

import os

# These take effect only before NumPy loads. Child processes inherit them.
for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import pytest  # noqa: E402

from tests.conftest import cholmod, solver  # noqa: E402, F401

ROWS = pytest.StashKey[list]()


@pytest.fixture
def report(request):
    """`report(what, figure, goal="")` adds a row to the table at the end of the run."""
    rows = request.config.stash.setdefault(ROWS, [])
    return lambda what, figure, goal="": rows.append((what, figure, goal))


@pytest.fixture
def timed(benchmark):
    """`timed(call)` benchmarks a call once it is warm, and gives its result and its median seconds."""

    def run(call, *, setup=None, rounds=15):
        result = benchmark.pedantic(call, setup=setup, rounds=rounds, warmup_rounds=min(rounds, 2))
        return result, benchmark.stats.stats.median if benchmark.stats else float("nan")

    return run


def pytest_terminal_summary(terminalreporter, config):
    if rows := config.stash.get(ROWS, []):
        rows = [("What", "Measured", "Goal"), *rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        terminalreporter.section("ratios and totals")
        for row in rows:
            terminalreporter.write_line("   ".join(map(str.ljust, row, widths)).rstrip())
