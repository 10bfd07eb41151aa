"""The network's parameters as the kernels take them, for each model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastse.base.arrays import where
from fastse.base.columns import Flags, Floats, Indices
from fastse.model.network import Branches, Network
from fastse_kernels.equations import Grid

Values = NDArray[Any]  # real or complex

# A branch with this many times the median admittance is *stiff*: squared in the gain matrix, its admittance
# would swamp its neighbours' digits.
STIFF = 1e4
_NEGLIGIBLE_RATIO = 1e-3  # pu; a smaller ratio hidden in a branch's shunts is left there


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
    if model == "dc":
        branches.refuse(
            branch_on & (branches.x_pu == 0),
            lambda row: (
                f"branch {branches.id[row]} has no reactance, which the DC model needs; use the AC model"
            ),
        )
    shunt = shunt_admittance(buses.shunt_mw, buses.shunt_mvar, network.base_mva)
    return grid_of(PiSections.of(branches), shunt, model)


def shunt_admittance(shunt_mw: Floats, shunt_mvar: Floats, base_mva: float) -> Values:
    """Conjugated, and in per unit."""
    return (shunt_mw - 1j * shunt_mvar) / base_mva


def grid_of(sections: PiSections, shunt: Values, model: str) -> Grid:
    """The DC model is the linear one with only each branch's reactance, multiplied by its tap."""
    impedance, asymmetry, from_shunt, to_shunt, tap, shift_deg = (
        sections if model == "dc" else _with_no_load_ratio(sections)
    )
    if model == "dc":
        impedance, tap = 1j * impedance.imag * tap, np.ones_like(tap)
        asymmetry = from_shunt = to_shunt = np.zeros_like(impedance)
    at_from = _admittance(impedance)
    shift, rotation = np.zeros(2 * tap.size), np.ones(2 * tap.size, complex)
    if shift_deg.any():
        shifting = where(shift := np.radians(_by_end(shift_deg, -shift_deg)))
        rotation[shifting] = np.exp(-1j * shift[shifting])
    return Grid(
        series=_by_end(at_from, _admittance(impedance + asymmetry) if asymmetry.any() else at_from),
        charging=_by_end(from_shunt, to_shunt).conj(),
        ratio=_by_end(1 / tap, 1.0),
        shift=shift,
        rotation=rotation,
        shunt=shunt.astype(complex),
        linear=model == "dc",
    )


def _admittance(impedance: Values) -> Values:
    """Conjugated. A branch out of service may have no impedance."""
    return np.reciprocal(np.where(impedance == 0, 1, impedance).conj())


def _with_no_load_ratio(sections: PiSections) -> PiSections:
    """The same admittance matrices, rewritten so that each tap is the branch's voltage ratio at no load.

    Any part of a ratio can be traded for a pair of opposite shunts, as some tools do for a line between two
    nominal voltages. The linear model and the test for stiff branches must not depend on that choice.
    """
    if not (rows := where(sections.from_shunt != sections.to_shunt)).size:
        return sections
    rows = rows[(sections.impedance[rows] != 0) & (sections.impedance[rows] != -sections.asymmetry[rows])]
    z_from, asymmetry, at_from, at_to, tap, shift_deg = (
        part[rows] for part in np.broadcast_arrays(*sections)
    )
    z_to = z_from + asymmetry
    rise_from, rise_to = 1 + z_from * at_from + 0j, 1 + z_to * at_to + 0j
    both = rise_from * rise_to  # the same however the branch is written, and near 1 unless it resonates
    traded = (np.abs(both - 1) < 0.5) & (np.abs(rise_from - rise_to) > _NEGLIGIBLE_RATIO)
    ratio = np.where(traded, rise_to / np.sqrt(np.where(traded, both, 1)), 1)
    z_from, z_to = z_from / ratio.conj(), z_to / ratio
    changed = (
        z_from,
        z_to - z_from,
        (rise_from * ratio - 1) / z_from,
        (rise_to / ratio - 1) / z_to,
        tap * np.abs(ratio),
        shift_deg + np.angle(ratio, deg=True),
    )
    columns = [
        old.astype(new.dtype) for old, new in zip(np.broadcast_arrays(*sections), changed, strict=True)
    ]
    for column, new in zip(columns, changed, strict=True):
        column[rows[traded]] = new[traded]
    return PiSections(*columns)


def linear_near(grid: Grid, network: Network, state: Floats) -> Grid:
    """The model linearized at a no-load state. Each shift is taken in the turn nearest to its angle there."""
    at_from, at_to = network.branch_ends.T
    angle, magnitude = state[: grid.shunt.size].T
    turns = np.rint((angle[at_from] - angle[at_to] - grid.shift[::2]) / (2 * np.pi))
    if turns.any():
        grid = grid._replace(shift=grid.shift + 2 * np.pi * _by_end(turns, -turns))
    if (magnitude != 1).any():  # the kernels linearize at 1 pu, so each branch gets that as its own base
        base = magnitude[at_to].repeat(2)
        grid = grid._replace(
            series=grid.series * base**2,
            charging=grid.charging * base**2,
            ratio=grid.ratio / base,
            shunt=grid.shunt * magnitude**2,
        )
    return grid._replace(linear=True)
