"""The columns that errors on branches add to the model.

Whatever is wrong with a branch shows as extra power at its two ends, (P, Q) from and then (P, Q) to. So each
hypothesis is a few directions in those four, and `ends_to_rows` carries them to the rows.
"""

import numpy as np
from scipy import sparse

from fastse.causes.cause import VARIANTS, adjusted
from fastse.columns import Floats, Indices
from fastse.engine.arrays import narrow
from fastse.engine.covariance import Covariance
from fastse.engine.grid import PiSections, Values, grid_of
from fastse.engine.places import evaluate_sites
from fastse.engine.setup import Setup
from fastse_kernels.equations import CURRENT, HOME, POWER, Sites

THROUGH = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])  # any flow from end to end
_NUDGE = 1e-6


def ends_to_rows(setup: Setup, covariance: Covariance | None = None) -> sparse.csc_array:
    """(rows, 4·branches): how the rows in use see extra power at each branch end.

    Powers see it as it is. Current phasors see it too, given a `covariance` to be linearized as it is.
    """
    plan, ends = setup.plan, setup.plan.network._branch_ends.ravel()
    places, rows, each = plan.places, plan.rows, np.arange(ends.size)
    seen_at = np.append(places.branch_end, places.injection[ends]), np.tile(each, 2)
    by_place = sparse.csr_array((np.ones(2 * ends.size), seen_at), shape=(places.home.size, ends.size))
    by_row = sparse.kron(by_place[rows.place], sparse.eye_array(2), format="csr")
    response = np.eye(2) * (rows.sites.quantity == POWER)[:, None, None]
    if covariance:
        currents = setup.phasors[rows.sites.quantity[setup.phasors] == CURRENT]
        response[currents] = covariance.response_to_power(currents)
    response *= setup.analysis.used.reshape(-1, 2, 1)
    sites = np.arange(len(response) + 1)
    matrix = sparse.csc_array(
        sparse.bsr_array((response, sites[:-1], sites), shape=(rows.count,) * 2).tocsr() @ by_row
    )
    matrix.eliminate_zeros()
    return matrix


def end_columns(branches: Indices) -> Indices:
    return (4 * branches[:, None] + np.arange(4)).ravel()


class BranchModel:
    """Some branches, in service or not, at the state that a covariance was taken at."""

    def __init__(self, covariance: Covariance, branches: Indices) -> None:
        self._covariance, self._branches = covariance, branches
        network = covariance.setup.plan.network
        ends, each = network._branch_ends[branches].ravel(), np.arange(2 * branches.size)
        self._sites = Sites(
            start=narrow(np.arange(0, 2 * each.size + 1, 2)),
            variable=narrow(np.column_stack([ends, ends[each ^ 1]]).ravel()),
            term=narrow(np.column_stack([np.full(each.size, HOME), each]).ravel()),
            quantity=narrow(np.full(each.size, POWER)),
        )
        self._sections = PiSections.of(network.branches, branches)
        self.impedance, self.tap = self._sections.impedance, self._sections.tap
        self.flows, jacobian = self._evaluate(self.impedance, self.tap)
        # (branches, end, 4, 2): the response to a step in (θ, V) at one end alone, as if it had parted.
        entries = jacobian.reshape(-1, 4, 2, 2)[:, [[0, 3], [1, 2]]]
        self.parting: Floats = entries.transpose(0, 1, 2, 4, 3).reshape(-1, 2, 4, 2)

    def _evaluate(self, impedance: Values, tap: Floats) -> tuple[Floats, Floats]:
        plan, whole, chosen = self._covariance.setup.plan, self._covariance.grid, self._branches
        shift_deg = np.degrees(whole.shift[::2][chosen])
        sections = self._sections._replace(impedance=impedance, tap=tap, shift_deg=shift_deg)
        grid = grid_of(sections, whole.shunt, plan.settings.model)
        value, jacobian = evaluate_sites(
            grid._replace(linear=whole.linear), self._sites, self._covariance.state
        )
        return value.reshape(-1, 4), jacobian

    def directions(self, variant: str) -> Floats:
        """(branches, 4, unknowns): the derivative of the end powers by a variant's unknowns."""
        nudged = (
            adjusted(self.impedance, self.tap, variant, step) for step in _NUDGE * np.eye(VARIANTS[variant])
        )
        return np.stack(
            [(self._evaluate(*parameters)[0] - self.flows) / _NUDGE for parameters in nudged], axis=-1
        )


def project(covariance: Covariance, columns: sparse.csc_array) -> tuple[Floats, Floats]:
    """Aᵀλ and AᵀVA, for a few sparse columns A."""
    rows = np.unique(columns.indices)
    dense = columns.tocsr()[rows].toarray()
    return dense.T @ covariance.multiplier[rows], dense.T @ covariance.submatrix(rows) @ dense
