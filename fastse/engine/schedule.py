"""The order of elimination, and which rows share a pivot block with which states."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from fastse.columns import Flags, Indices
from fastse.engine.arrays import narrow, stable_order
from fastse.engine.places import Places, entry_pairs, site_of_entry
from fastse.engine.rows import Rows, any_row
from fastse.engine.topology import Topology
from fastse_kernels.equations import Sites
from fastse_kernels.graphs import adjacency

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
    topology: Topology, places: Places, rows: Rows, present: Flags, method: str, *, cautious: bool
) -> Schedule:
    """The schedule with the least fill. It suits a well metered network; `analyse` mends it for the rest.

    Mending folds more sites, which an order that has not foreseen them pays for in fill. A `cautious` order
    leaves room to fold any.
    """
    root, parent_switch = topology.root, topology.parent_switch
    partner = _pair(topology, rows, rows.injection_sites(places, present), parent_switch)
    exact, usable = any_row(rows.usable & rows.firm), any_row(rows.usable)
    if method == "normal":
        partner[~exact] = -1
        folded = (usable & ~exact) | any_row(present & ~rows.implied)
    else:
        folded = usable & ~exact & (partner < 0) & ~rows.stiff

    edges = _variable_graph(topology, rows.sites, partner, folded | (any_row(present) & cautious))
    key = 2 * _minimum_degree(edges, places.variable_count)
    # A root goes after the rest of its tree, which hands it all the information on its voltage.
    child = np.flatnonzero(parent_switch >= 0)
    latest = np.maximum(key[child], key[topology.size + parent_switch[child]])
    np.maximum.at(key, root[child], latest + 1)
    rank = np.empty(key.size, int)
    rank[stable_order(key, 2 * key.size)] = np.arange(key.size)
    return Schedule(rank, np.where(partner >= 0, 2 * rank[partner], NEVER), folded)


def _pair(topology: Topology, rows: Rows, injection: Indices, parent_switch: Indices) -> Indices:
    """The variable that each site shares a block with, or -1.

    A bus takes its own injection. Below a closed switch, a section's voltage takes the switch's constraints
    instead, and the switch's flow takes the section's injection. An open switch's flow takes its constraints.
    """
    status = np.full(topology.closed.size, -1)
    status[rows.known_switches] = rows.status_sites
    site = np.concatenate([injection, np.where(topology.open, status, -1)])
    child = np.flatnonzero(parent_switch >= 0)
    site[child], site[topology.size + parent_switch[child]] = status[parent_switch[child]], injection[child]
    partner = np.full(rows.place.size, -1)
    partner[site[site >= 0]] = np.flatnonzero(site >= 0)
    return partner


def _variable_graph(topology: Topology, sites: Sites, partner: Indices, folded: Flags) -> Indices:
    """Its edges, (edges, 2). A site of two entries joins only neighbours."""
    _, left, right = entry_pairs(sites, folded & (np.diff(sites.start) > 2))
    of_entry = partner[site_of_entry(sites)]
    paired = of_entry >= 0
    rows = [(of_entry[paired], sites.variable[paired]), (sites.variable[left], sites.variable[right])]
    return np.concatenate([topology.neighbours, *map(np.column_stack, rows)])


def _minimum_degree(edges: Indices, size: int) -> Indices:
    """Each node's rank in SuperLU's multiple minimum degree order, which reads the pattern of A + Aᵀ.

    SciPy gives the order only with a factorization, so ask for an incomplete one that keeps nothing.
    """
    low, high = (narrow(np.append(np.arange(size), end(*edges.T))) for end in (np.minimum, np.maximum))
    start, row = adjacency(low, high, size)
    value = np.zeros(row.size)
    value[start[:-1]] = 1.0
    matrix = sparse.csc_array((value, row, start), shape=(size, size))
    factor = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.asarray(factor.perm_c)
