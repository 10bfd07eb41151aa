"""Each bus's voltage magnitude at no load, and the plausible range round it."""

import numpy as np

from fastse.base.arrays import components, first_of_each
from fastse.base.columns import Flags, Floats
from fastse.engine.topology import Topology
from fastse_kernels.equations import Grid
from fastse_kernels.scans import count_outside

LOWEST, HIGHEST = 0.5, 1.5  # of a bus's nominal magnitude; no network is run outside these
# How far a voltage may well be from nominal, in pu and radians. An estimate with a larger standard deviation
# says no more than the nominal value does.
NOMINAL_VM_STD, NOMINAL_VA_STD = 0.1, 0.35
_TAP_RANGE = 1.25  # a greater ratio is beyond any tap changer


class NominalVoltages:
    """Each bus's nominal `magnitude` is 1 pu, unless a transformer's ratio is so far from 1 that the bus's
    base cannot be its operating voltage."""

    def __init__(self, topology: Topology, grid: Grid) -> None:
        self.magnitude: Floats = np.ones(topology.size)
        self._from_reference = self.magnitude
        ratio, network = grid.ratio[::2], topology.network
        if max(ratio.max(initial=1.0), 1 / ratio.min(initial=1.0)) < _TAP_RANGE:
            return
        far, ends = np.abs(np.log(ratio)) > np.log(_TAP_RANGE), network.branch_ends
        usual = np.concatenate([ends[topology.branch_on & ~far], network.switch_ends[topology.closed]])
        part = components(topology.size, usual)
        far &= part[ends[:, 0]] != part[ends[:, 1]]  # in a mesh, a ratio drives a circulating flow
        if not far.any():
            return
        self._from_reference = np.exp(topology.no_load_angles(topology.references, -np.log(ratio) * far)[1])
        # Most of an island is at 1 pu, though its reference may not be.
        by_size = np.lexsort((np.abs(np.log(self._from_reference)), -np.bincount(part)[part]))
        self.magnitude = (
            self._from_reference
            / self._from_reference[first_of_each(topology.island, by_size)][topology.island]
        )

    @property
    def spread(self) -> Floats:
        """How far each angle and magnitude (buses, 2) may well be from its nominal value."""
        return np.column_stack(
            [np.full(self.magnitude.size, NOMINAL_VA_STD), NOMINAL_VM_STD * self.magnitude]
        )

    def are_plausible(
        self, state: Floats, buses: Flags, lowest: float = LOWEST, highest: float = HIGHEST
    ) -> bool:
        """Whether none of these buses is `outside` the range."""
        return not (
            count_outside(state, buses, lowest, highest) and self.outside(state, lowest, highest)[buses].any()
        )

    def outside(self, state: Floats, lowest: float = LOWEST, highest: float = HIGHEST) -> Flags:
        """The buses outside the range, whether it is taken relative to 1 pu or to what the ratios imply."""
        levels = np.array([self.magnitude, self._from_reference, np.ones(self.magnitude.size)])
        magnitude = state[: self.magnitude.size, 1]
        return ~((lowest * levels.min(0) <= magnitude) & (magnitude <= highest * levels.max(0)))
