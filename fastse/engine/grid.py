"""The network's parameters as the kernels take them, for each model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import middle, where
from fastse.network import Branches, Network
from fastse_kernels.equations import Grid

Values = NDArray[Any]  # real or complex

# An admittance this many times the usual one would, squared in the gain, swamp its neighbours' digits.
STIFF = 1e4


class PiSections(NamedTuple):
    """Branch parameters in per unit, one value a branch."""

    impedance: Values
    asymmetry: Values  # what the to end sees beyond `impedance`
    from_shunt: Values
    to_shunt: Values
    tap: Floats
    shift_deg: Floats

    @classmethod
    def of(cls, branches: Branches, rows: Indices | slice = slice(None)) -> "PiSections":
        half_charging = branches.b_pu[rows] / 2
        return cls(
            branches.r_pu[rows] + 1j * branches.x_pu[rows],
            branches.r_asym_pu[rows] + 1j * branches.x_asym_pu[rows],
            branches.g_from_pu[rows] + 1j * (branches.b_from_pu[rows] + half_charging),
            branches.g_to_pu[rows] + 1j * (branches.b_to_pu[rows] + half_charging),
            branches.tap[rows],
            branches.shift_deg[rows],
        )


def _by_end(at_from: Values, at_to: Values | float) -> Values:
    both = np.empty(2 * at_from.size, np.result_type(at_from, at_to))
    both[::2], both[1::2] = at_from, at_to
    return both


def build_grid(network: Network, branch_on: Flags, model: str) -> Grid:
    branches, buses = network.branches, network.buses
    branches.refuse(
        branch_on & (branches.x_pu == 0) & (model == "dc"),
        lambda row: f"branch {branches.id[row]} has no reactance, which the DC model needs; use the AC model",
    )
    shunt = (buses.shunt_mw - 1j * buses.shunt_mvar) / network.base_mva
    return grid_of(PiSections.of(branches), shunt, model)


def grid_of(sections: PiSections, shunt: Values, model: str) -> Grid:
    """The DC model is the linear one with only the reactance of each branch, and with the tap in that."""
    impedance, asymmetry, from_shunt, to_shunt, tap, shift_deg = sections
    if model == "dc":
        impedance, tap = 1j * impedance.imag * tap, np.ones_like(tap)
        asymmetry = from_shunt = to_shunt = np.zeros_like(impedance)
    impedance = _by_end(impedance, impedance + asymmetry)
    shift = np.radians(_by_end(shift_deg, -shift_deg))
    rotation, shifting = np.ones(shift.size, complex), where(shift)
    rotation[shifting] = np.exp(-1j * shift[shifting])
    return Grid(
        series=np.reciprocal(np.where(impedance == 0, 1, impedance).conj()),
        charging=_by_end(from_shunt, to_shunt).conj(),
        ratio=_by_end(1 / tap, 1.0),
        shift=shift,
        rotation=rotation,
        shunt=shunt.astype(complex),
        linear=model == "dc",
    )


def linear_near(grid: Grid, network: Network, angles: Floats) -> Grid:
    """The linear model, with each shift moved by whole turns to the one nearest these angles."""
    across = angles[network._branch_ends[:, 0]] - angles[network._branch_ends[:, 1]]
    turns = np.rint((across - grid.shift[::2]) / (2 * np.pi))
    shift = grid.shift + 2 * np.pi * _by_end(turns, -turns) if turns.any() else grid.shift
    return grid._replace(shift=shift, linear=True)


def usual_admittance(grid: Grid, branch_on: Flags) -> float:
    return middle(np.abs(grid.series[::2][branch_on]), 1.0)
