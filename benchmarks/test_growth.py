"""From 118 to 82,000 buses, each in a process of its own. This draws docs/growth.png."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from power_grid_model.errors import PowerGridError

import fastse
from benchmarks.process import python, seconds
from benchmarks.test_estimate import CASES, problem
from tests.references.peer import Peer


def peer_seconds(network, scan):
    """NaN and the reason, where it fails."""
    try:
        return seconds(Peer(network, scan).estimate, 3), ""
    except PowerGridError as error:
        return np.nan, f"; power-grid-model fails: {type(error).__name__}"


def test_growth(tmp_path, report):
    rows = []
    for name in [*CASES, "case_ACTIVSg70k", "case_SyntheticUSA"]:
        (network, scan), files = problem(name), (tmp_path / "network.json", tmp_path / "scan.parquet")
        fastse.save_network(network, files[0])
        fastse.write_measurements(scan, files[1])

        own = json.loads(python("-m", "benchmarks.whole_estimate", *files))

        assert own["complete"]
        assert own["objective"] == pytest.approx(own["dof"], abs=4 * np.sqrt(2 * own["dof"]))
        assert own["variance"] == pytest.approx(1, abs=4 * np.sqrt(2 / own["dof"]) + 0.01)
        theirs, failure = peer_seconds(network, scan)
        rows.append((len(network.buses), theirs, own["first"], own["cold"]))
        figure = "cold {cold:.3g} s; first {first:.3g} s, {with_residuals:.3g} s with residuals".format(**own)
        report(f"{name}: alone", f"{figure}; {own['peak_bytes'] / 1e9:.2f} GB{failure}")
    draw(*np.transpose(rows))


def draw(buses, *times):
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    labels = ("power-grid-model, prepared", "fastse, building and first estimate", "fastse, prepared")
    for cost, label, colour in zip(times, labels, ("0.5", "tab:orange", "tab:blue"), strict=True):
        axes.loglog(buses, 1e3 * cost, "o-", label=label, color=colour)
    axes.set(xlabel="Buses", ylabel="Milliseconds, from a cold start")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "growth.png", dpi=100)
