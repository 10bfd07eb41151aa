"""The *schedule*: the order of elimination, and which rows share a pivot block with which states."""

from dataclasses import dataclass

import numpy as np

from fastse.base.arrays import inverse, stable_order, where
from fastse.base.columns import Flags, Indices
from fastse.engine.places import Places
from fastse.engine.rows import Rows, any_row
from fastse.engine.topology import Topology
from fastse_kernels.graphs import adjacency
from fastse_kernels.jit import Integers
from fastse_kernels.ordering import minimum_fill
from fastse_kernels.sites import couplings

NEVER = -1


@dataclass(frozen=True)
class Schedule:
    """The variable of rank t is eliminated at time 2t.

    A site's multipliers go at the same time, in the variable's own block, or at 2t + 1 in a block after it,
    or `NEVER` if the site has no place in the tableau. Every site in use has a time, or is `folded`, or both.
    """

    rank: Indices  # (variables)
    time: Indices  # (sites)
    folded: Flags  # (sites)

    def same_as(self, other: "Schedule") -> bool:
        return np.array_equal(self.time, other.time) and np.array_equal(self.folded, other.folded)


def first_schedule(
    topology: Topology,
    places: Places,
    rows: Rows,
    links: Indices,
    method: str,
    *,
    cautious: bool,
    rank: Indices | None = None,
) -> Schedule:
    """The schedule with the least fill. It suits a well metered network; `analyse` repairs it for others.

    The repair folds more sites, which adds fill unless the order allows for them. A `cautious` order allows
    for folding any site. A `rank` from a nearly identical network saves computing the order. `links` are
    those of `Layout`.
    """
    root, parent_switch, present = topology.root, topology.parent_switch, rows.planned
    partner = _pair(topology, rows, rows.injection_sites(places, present), parent_switch)
    exact, usable = any_row(rows.usable & rows.is_constraint), any_row(rows.usable)
    if method == "normal":
        partner[~exact] = -1
        folded = (usable & ~exact) | any_row(present & ~rows.implied)
    else:
        folded = usable & ~exact & (partner < 0) & ~rows.stiff

    if rank is None:
        joined = couplings(rows.sites, partner, folded | any_row(present) if cautious else folded)
        rank = sparse_order(places.variable_count, links, joined)
    key = 2 * rank
    # A tree's root is eliminated last, since its pivot would vanish without the rest of the tree.
    child = where(parent_switch >= 0)
    latest = np.maximum(key[child], key[topology.size + parent_switch[child]])
    np.maximum.at(key, root[child], latest + 1)
    rank = inverse(stable_order(key, 2 * key.size))
    return Schedule(rank, np.where(partner >= 0, 2 * rank[partner], NEVER), folded)


def sparse_order(size: int, *edges: Indices) -> Indices:
    """Each node's rank in an order of elimination with little fill."""
    ends = np.concatenate(edges, dtype=np.int32).ravel()
    return minimum_fill(*adjacency(ends, np.arange(size, dtype=np.int32), size, False))


def _pair(topology: Topology, rows: Rows, injection: Indices, parent_switch: Indices) -> Integers:
    """The variable that each site shares a pivot block with, or -1.

    A bus is paired with its own injection. Below a closed switch, a section's voltage is paired with the
    switch's constraints instead, and the switch's flow with the section's injection. An open switch's flow is
    paired with its constraints.
    """
    status = np.full(topology.closed.size, -1)
    status[rows.known_switches] = rows.status_sites
    site = np.concatenate([injection, np.where(topology.open, status, -1)])
    child = where(parent_switch >= 0)
    site[child], site[topology.size + parent_switch[child]] = status[parent_switch[child]], injection[child]
    partner = np.full(rows.place.size, -1)
    partner[site[site >= 0]] = where(site >= 0)
    return partner
