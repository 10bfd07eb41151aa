"""Observability by null spaces and ranks of the decoupled model: P with θ, and Q with V.

The network's reactances must be unrelated to one another, as random ones are.
"""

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


class Observability:
    """`blind` marks buses; `used` and `critical` mark meters. For voltages and powers only."""

    def __init__(self, network, scan, model):
        linear = Equations(network, "dc")
        rows = meter_rows(scan) + constraint_rows(network, scan)
        active = np.array([row.kind in ("p", "va") for row in rows])
        as_active = [row._replace(kind={"q": "p", "vm": "va"}.get(row.kind, row.kind)) for row in rows]
        angle, _, flow, _ = linear.split(linear.evaluate(as_active, np.zeros(linear.size))[1].T)
        half = np.vstack([angle, flow]).T
        matrix = np.hstack([half * active[:, None], half * ~active[:, None]])
        used = active | (model == "ac")

        n = linear.n
        known = np.zeros((0, half.shape[1]))
        if not _reference_has_an_angle_meter(linear, meter_rows(scan)):
            known = np.eye(half.shape[1])[np.flatnonzero(network.buses.reference)]
        known = block_diag(known, np.eye(half.shape[1])[: half.shape[1] * (model == "dc")])

        # In AC a row needs both the angle and the magnitude of every bus in its equation.
        needs = angle.T != 0
        for k, row in enumerate(rows):
            if row.element_type == "bus" and network.buses.shunt_mvar[linear.bus_of(row)]:
                needs[k, linear.bus_of(row)] = True
        self.blind = np.zeros(n, bool)
        while True:
            null = null_space(np.vstack([matrix[used], known]), RANK_TOLERANCE)
            self.blind |= (np.abs(null).sum(1) > 1e-8).reshape(2, -1)[:, :n].any(0)
            lost = used & needs[:, self.blind].any(1)
            used &= ~lost
            if model == "dc" or not lost.any():
                break

        def rank_without(row):
            return rank(np.vstack([matrix[used & (np.arange(used.size) != row)], known]))

        full = rank_without(None)
        self.used = used[: len(scan)]
        self.blind |= not self.used.any()  # a reference angle alone is no estimate
        self.critical = np.array([rank_without(row) < full for row in range(len(scan))])
