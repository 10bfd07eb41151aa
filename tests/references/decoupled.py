"""Observability by null spaces and ranks of the decoupled model: P with θ, and Q with V.

The network's reactances must be unrelated to one another, as random ones are.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.sparse.csgraph import connected_components

from tests.references.dense import RANK_TOLERANCE, Equations, constraint_rows, meter_rows, rank


def _reference_has_an_angle_meter(equations, rows):
    """Whether branches and closed switches join the reference bus to one."""
    network, at = equations.network, equations.incidence
    links = at["branch", "from"].T * network.branches.in_service @ at["branch", "to"]
    links += at["switch", "from"].T * (network.switches.closed == 1) @ at["switch", "to"]
    island = connected_components(links, directed=False)[1]
    (home,) = island[network.buses.reference]
    return any(row.kind == "va" and island[equations.bus_of(row)] == home for row in rows)


class Decoupled:
    """`matrix` has a row for each meter and constraint, and columns of θ and P, then of V and Q."""

    def __init__(self, network, scan, model):
        self.linear = linear = Equations(network, "dc")
        self.rows = rows = meter_rows(scan) + constraint_rows(network, scan)
        active = np.array([row.kind in ("p", "va") for row in rows])
        as_active = [row._replace(kind={"q": "p", "vm": "va"}.get(row.kind, row.kind)) for row in rows]
        self.angle, _, flow, _ = linear.split(linear.evaluate(as_active, np.zeros(linear.size))[1].T)
        half = np.vstack([self.angle, flow]).T
        self.matrix = np.hstack([half * active[:, None], half * ~active[:, None]])
        self.counted = active | (model == "ac")

        identity = np.eye(half.shape[1])
        references = np.flatnonzero(network.buses.reference)
        references = references[:0] if _reference_has_an_angle_meter(linear, meter_rows(scan)) else references
        self.known = block_diag(identity[references], identity[: half.shape[1] * (model == "dc")])

    def rank(self, rows):
        return rank(np.vstack([self.matrix[rows], self.known]))

    def null(self, rows):
        """(2, variables, directions)"""
        null = null_space(np.vstack([self.matrix[rows], self.known]), RANK_TOLERANCE)
        return null.reshape(2, len(null) // 2, null.shape[1])

    def tuples(self, max_k):
        """By testing every subset for dependent columns of the residuals' covariance."""
        found, rows = [], np.flatnonzero(self.counted)
        basis = null_space(np.vstack([self.matrix[rows], self.known]).T, RANK_TOLERANCE)[: rows.size]
        basis = np.pad(basis, ((0, 0), (0, max_k)))
        for k in range(1, max_k + 1):
            subsets = np.array(list(combinations(range(rows.size), k)), int).reshape(-1, k)
            dependent = subsets[np.linalg.svd(basis[subsets], compute_uv=False)[:, -1] < 1e-11]
            smaller = list(found)
            for subset in map(frozenset, rows[dependent].tolist()):
                found += [subset] * (not any(other < subset for other in smaller))
        return set(found)


class Observability:
    """`unobservable` marks buses; `used` and `critical` mark meters. For voltages and powers only."""

    def __init__(self, network, scan, model):
        decoupled = Decoupled(network, scan, model)
        linear, rows, used = decoupled.linear, decoupled.rows, decoupled.counted.copy()
        n = linear.n

        # In AC a row needs both the angle and the magnitude of every bus in its equation.
        needs = decoupled.angle.T != 0
        for k, row in enumerate(rows):
            if row.element_type == "bus" and network.buses.shunt_mvar[linear.bus_of(row)]:
                needs[k, linear.bus_of(row)] = True
        self.unobservable = np.zeros(n, bool)
        while True:
            self.unobservable |= (np.abs(decoupled.null(used)).sum(2) > 1e-8)[:, :n].any(0)
            lost = used & needs[:, self.unobservable].any(1)
            used &= ~lost
            if model == "dc" or not lost.any():
                break

        def rank_without(row):
            return decoupled.rank(used & (np.arange(used.size) != row))

        full = rank_without(None)
        self.used = used[: len(scan)]
        self.unobservable |= not self.used.any()  # a reference angle alone is no estimate
        self.critical = np.array([rank_without(row) < full for row in range(len(scan))])
