"""Diagrams must not show a connection that is not there, nor hide one that is."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from fastse.report import layout
from fastse.report.bays import Bays
from fastse.simulation.substations import LAYOUTS
from tests.engine.builders import case, seeded

trees = st.lists(st.integers(0, 10**6), min_size=1, max_size=25).map(
    lambda picks: np.array([(child - 1 - pick % min(child, 5), child) for child, pick in enumerate(picks, 1)])
)


def cells(route):
    """The points that a line of horizontal and vertical pieces passes, at a spacing of a tenth."""
    pieces = (np.linspace(a, b, 1 + round(10 * np.abs(b - a).max())) for a, b in pairwise(route))
    return {tuple(point) for piece in pieces for point in np.rint(10 * piece).tolist()}


@seeded(40)
@given(trees)
def test_lines_of_a_feeder_meet_only_where_they_share_a_bus(edges):
    points = layout.feeder(len(edges) + 1, edges, 0)
    drawn = [cells([points[a], np.minimum(points[a], points[b]), points[b]]) for a, b in edges]
    assert pdist(points).min() >= 1
    for k, own in enumerate(drawn):
        assert not any(own & drawn[j] for j in range(k) if not set(edges[k]) & set(edges[j]))


def test_lattice_unfolds_without_crossings():
    nodes = np.arange(30).reshape(5, 6)
    edges = np.vstack([np.column_stack([n[:-1].ravel(), n[1:].ravel()]) for n in (nodes, nodes.T)])
    assert layout.crossings(layout.mesh(30, edges), edges) == 0
    assert layout.crossings(np.array([[0, 0], [1, 1], [0, 1], [1, 0]]), np.array([[0, 1], [2, 3]])) == 1


def test_buses_keep_apart_also_across_islands():
    edges = np.vstack([case("ieee118").branch_ends, [[118, 119]], [[120, k] for k in range(121, 140)]])
    assert pdist(layout.mesh(142, edges)).min() > 0.35


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("feeders", [2, 3, 7])
def test_each_switch_of_a_substation_runs_between_its_own_sections(name, feeders):
    links = np.array([wire[:2] for wire in LAYOUTS[name](feeders)])
    bays = Bays(links.max() + 1, links)

    def section_at(point):
        on_bar = [bar for bar in bays.bars if bays.points[bar, 1] == point[1] and 0 < point[0] < bays.columns]
        return on_bar[0] if on_bar else np.flatnonzero((bays.points == point).all(1)).item()

    assert [{section_at(route[0]), section_at(route[-1])} for route in bays.routes] == list(map(set, links))
    assert pdist(bays.routes[:, 2:].mean(1)).min(initial=1) >= 0.2
