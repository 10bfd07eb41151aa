"""The network's parameters as the kernels take them, for each model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Flags, Floats
from fastse.network import Network
from fastse_kernels.equations import Grid

Values = NDArray[Any]  # real or complex

# An admittance this many times the usual one would, squared in the gain, swamp its neighbours' digits.
STIFF = 1e4


def _by_end(at_from: Floats, at_to: Floats) -> Floats:
    return np.column_stack([at_from, at_to]).ravel()


def build_grid(network: Network, branch_on: Flags, model: str) -> Grid:
    branches, buses = network.branches, network.buses
    branches.refuse(
        branch_on & (branches.x_pu == 0) & (model == "dc"),
        lambda row: f"branch {branches.id[row]} has no reactance, which the DC model needs; use the AC model",
    )
    shunt = (buses.shunt_mw - 1j * buses.shunt_mvar) / network.base_mva
    impedance = branches.r_pu + 1j * branches.x_pu
    return grid_of(impedance, branches.b_pu, branches.tap, branches.shift_deg, shunt, model)


def grid_of(
    impedance: Values, b_pu: Floats, tap: Floats, shift_deg: Floats, shunt: Values, model: str
) -> Grid:
    """The DC model is the linear one without resistance and charging, and with the tap in the reactance."""
    if model == "dc":
        impedance, b_pu, tap = 1j * impedance.imag * tap, 0 * b_pu, np.ones_like(tap)
    shift = np.radians(_by_end(shift_deg, -shift_deg))
    return Grid(
        series=np.repeat(1 / np.where(impedance == 0, 1, impedance).conj(), 2),
        charging=np.repeat(-0.5j * b_pu, 2),
        ratio=_by_end(1 / tap, np.ones_like(tap)),
        shift=shift,
        rotation=np.exp(-1j * shift),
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
    admittance = np.abs(grid.series[::2][branch_on])
    return float(np.quantile(admittance, 0.5, method="lower")) if admittance.size else 1.0
