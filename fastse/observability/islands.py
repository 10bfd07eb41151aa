"""Observable islands, and the unobservable flows between them."""

import numpy as np

from fastse.base.columns import Flags, Indices
from fastse.observability.matrices import null_vectors
from fastse.observability.structure import Structure, labels, members


class Islands:
    """Two buses share an island if every null vector of the Jacobian moves their states equally."""

    def __init__(self, structure: Structure) -> None:
        setup, topology = structure.setup, structure.plan.topology
        size, live = topology.size, topology.live
        # Among thousands of buses, two could agree by chance in one null vector, so two vectors are used.
        null = np.column_stack([null_vectors(structure.matrix, seed).null for seed in range(2)])
        moves = structure.by_variable(null * structure.floating[:, None]).reshape(-1, 4)

        self.unobservable_buses: Flags = live & ~setup.estimated
        self.of_bus: Indices = np.full(size, -1)
        self.of_bus[live] = labels(
            topology.island[live], self.unobservable_buses[live] * 1, moves[:size][live]
        )
        self.members = members(self.of_bus[live], np.flatnonzero(live))
        from_island, to_island = self.of_bus[topology.network.branch_ends].T
        self.unobservable_branches: Flags = topology.branch_on & (from_island != to_island)
        self.unobservable_switches: Flags = moves[size:].sum(1) > 0

    @property
    def observable(self) -> bool:
        return not (self.unobservable_buses.any() or self.unobservable_switches.any())
