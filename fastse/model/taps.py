"""Between a changer's position and its branch's tap. `branches` are positions in the table of branches."""

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Flags, Floats
from fastse.model.network import Network

_IMPEDANCES = ("r_pu", "x_pu", "r_asym_pu", "x_asym_pu")
_ADMITTANCES = ("b_pu", "g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu")


def tap_at(network: Network, branches: ArrayLike, position: ArrayLike) -> Floats:
    """Linear between steps, continued straight beyond the limits, and NaN where the steps are unknown."""
    return _along(network, branches, position, network.tap_steps.position, network.tap_steps.tap)


def position_at(network: Network, branches: ArrayLike, tap: ArrayLike) -> Floats:
    """The inverse of `tap_at`. A tap between two steps has a fractional position."""
    return _along(network, branches, tap, network.tap_steps.tap, network.tap_steps.position)


def position_limits(network: Network, branches: ArrayLike) -> tuple[Floats, Floats]:
    """The lowest positions and the highest, or NaN."""
    steps, changer = network.tap_steps, network._changer[np.asarray(branches, int)]
    _, order, first, last = steps._changers
    lowest, highest = (np.append(steps.position[order[end]], np.nan)[changer] for end in (first, last))
    return lowest, highest


def changer_at_to(network: Network) -> Flags:
    """For every branch, whether it has a changer on its to winding."""
    _, order, first, _ = network.tap_steps._changers
    return np.append(network.tap_steps.side[order[first]] == "to", False)[network._changer]


def with_taps(network: Network, branches: ArrayLike, taps: ArrayLike) -> Network:
    """The network with these changers moved. One without steps is taken to be on the from winding."""
    old = network.branches
    tap = old.tap.copy()
    tap[np.asarray(branches, int)] = taps
    # The model's ideal transformer is at the from end, so one at the to end is moved across the π section.
    # A tap that is no positive number is left for the table to refuse by name.
    scale = np.where(changer_at_to(network) & (tap > 0) & np.isfinite(tap), tap / old.tap, 1) ** 2
    columns = {name: getattr(old, name) / scale for name in _IMPEDANCES}
    columns |= {name: getattr(old, name) * scale for name in _ADMITTANCES}
    return network.replace(branches=old.replace(tap=tap, **columns))


def _along(network: Network, branches: ArrayLike, values: ArrayLike, x: Floats, y: Floats) -> Floats:
    """The column `y` of the steps, where the column `x` has these values."""
    changer, wanted = np.broadcast_arrays(
        network._changer[np.asarray(branches, int)], np.asarray(values, float)
    )
    found, known = np.full(changer.shape, np.nan), changer >= 0
    _, order, first, last = network.tap_steps._changers
    low, high, wanted = first[changer[known]], last[changer[known]], wanted[known]
    direction = np.sign(x[order[high]] - x[order[low]])
    while (wide := high - low > 1).any():  # bisect all changers at once, down to two neighbouring steps
        middle = (low + high) // 2
        beyond = (wanted - x[order[middle]]) * direction >= 0
        low, high = np.where(wide & beyond, middle, low), np.where(wide & ~beyond, middle, high)
    low, high = order[low], order[high]
    share = (wanted - x[low]) / (x[high] - x[low])
    found[known] = np.where(share == 1, y[high], y[low] + share * (y[high] - y[low]))  # exact at every step
    return found
