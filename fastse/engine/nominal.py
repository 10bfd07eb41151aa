"""The magnitudes that a network has at no load, and those that it could have at all."""

import numpy as np

from fastse.columns import Flags, Floats
from fastse.engine.arrays import components, first_of_each
from fastse.engine.topology import Topology
from fastse_kernels.equations import Grid
from fastse_kernels.scans import count_outside

LOWEST, HIGHEST = 0.5, 1.5  # of a bus's nominal magnitude; no network is run outside these
_TAP_RANGE = 1.25


class NominalVoltages:
    """Each bus's `magnitude` is 1 pu, unless a ratio beyond any tap changer's shows that its base is not the
    voltage that it is run at."""

    def __init__(self, topology: Topology, grid: Grid) -> None:
        self.magnitude: Floats = np.ones(topology.size)
        self._from_reference = self.magnitude
        ratio, network = grid.ratio[::2], topology.network
        if ratio.max(initial=1.0) < _TAP_RANGE > 1 / ratio.min(initial=1.0):
            return
        far, ends = np.abs(np.log(ratio)) > np.log(_TAP_RANGE), network._branch_ends
        usual = np.concatenate([ends[topology.branch_on & ~far], network._switch_ends[topology.closed]])
        part = components(topology.size, usual)
        far &= part[ends[:, 0]] != part[ends[:, 1]]  # within a mesh it drives a flow instead
        if not far.any():
            return
        self._from_reference = np.exp(topology.no_load_angles(topology.references, -np.log(ratio) * far)[1])
        # Most of an island is at 1 pu, though its reference may not be.
        by_size = np.lexsort((np.abs(np.log(self._from_reference)), -np.bincount(part)[part]))
        self.magnitude = (
            self._from_reference
            / self._from_reference[first_of_each(topology.island, by_size)][topology.island]
        )

    def allow(self, state: Floats, buses: Flags, lowest: float = LOWEST, highest: float = HIGHEST) -> bool:
        """Whether each of these buses is within these shares of 1 pu, or of what the ratios make of that."""
        if not count_outside(state, buses, lowest, highest):
            return True
        levels, magnitude = np.array([self.magnitude, self._from_reference]), state[: buses.size, 1]
        within = (lowest * levels.min(0).clip(max=1) <= magnitude) & (
            magnitude <= highest * levels.max(0).clip(min=1)
        )
        return bool(within[buses].all())
