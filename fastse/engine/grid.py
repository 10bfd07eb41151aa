"""The network's parameters as the kernels take them, for each model."""

import numpy as np

from fastse.columns import Flags, Floats
from fastse.network import Network
from fastse_kernels.equations import Grid

# An admittance this many times the usual one would, squared in the gain, swamp its neighbours' digits.
STIFF = 1e4


def _by_end(at_from: Floats, at_to: Floats) -> Floats:
    return np.column_stack([at_from, at_to]).ravel()


def build_grid(network: Network, branch_on: Flags, model: str) -> Grid:
    """The DC model is the linear one without resistance and charging, and with the tap in the reactance."""
    branches, buses = network.branches, network.buses
    shunt = (buses.shunt_mw - 1j * buses.shunt_mvar) / network.base_mva
    impedance, charging, ratio = branches.r_pu + 1j * branches.x_pu, -0.5j * branches.b_pu, 1 / branches.tap
    if model == "dc":
        branches.refuse(
            branch_on & (branches.x_pu == 0),
            lambda row: (
                f"branch {branches.id[row]} has no reactance, which the DC model needs; use the AC model"
            ),
        )
        impedance, charging, ratio = 1j * branches.x_pu * branches.tap, 0 * charging, np.ones_like(ratio)
    shift = np.radians(_by_end(branches.shift_deg, -branches.shift_deg))
    return Grid(
        series=np.repeat(1 / np.where(branch_on, impedance, 1).conj(), 2),
        charging=np.repeat(charging, 2),
        ratio=_by_end(ratio, np.ones_like(ratio)),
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
