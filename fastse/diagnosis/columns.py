"""The columns that errors on branches add to the model.

Whatever is wrong with a branch shows as extra power at its two ends, (P, Q) from and then (P, Q) to. So each
hypothesis is a few directions in those four, and `ends_to_rows` carries them to the rows.
"""

import numpy as np
from scipy import sparse

from fastse.base.arrays import expand, flags, narrow, offsets, stable_order
from fastse.base.columns import Floats, Indices
from fastse.diagnosis.cause import VARIANTS, adjusted
from fastse.engine.covariance import Covariance
from fastse.engine.grid import PiSections, Values, grid_of
from fastse.engine.places import evaluate_sites
from fastse.engine.rows import both_rows
from fastse.engine.setup import Setup
from fastse_kernels.equations import CURRENT, HOME, POWER, Sites

THROUGH = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])  # any flow from end to end
_NUDGE = 1e-6


def ends_to_rows(
    setup: Setup, covariance: Covariance | None = None, branches: Indices | None = None
) -> sparse.csc_array:
    """(rows, 4·branches): how the rows in use see extra power at each end of these branches, or of all.

    Powers see it as it is. Current phasors see it too, given a `covariance` to be linearized as it is.
    """
    places, rows = setup.plan.places, setup.plan.rows
    at_end = (places.branch_end if branches is None else places.branch_end[branches]).ravel()
    seen_at = np.column_stack([at_end, places.injection[places.home[at_end]]]).ravel()
    sites_at = np.bincount(rows.place, minlength=places.home.size)
    owner, member = expand(offsets(sites_at)[seen_at], sites_at[seen_at])
    end, site = owner // 2, stable_order(rows.place, places.home.size)[member]

    quantity = rows.sites.quantity[site]
    response = np.zeros((site.size, 2, 2))  # (pair, row, P or Q)
    response[:, 0, 0] = response[:, 1, 1] = quantity == POWER
    if covariance and (currents := (quantity == CURRENT) & flags(rows.place.size, setup.phasors)[site]).any():
        response[currents] = covariance.response_to_power(site[currents])
    pair, row, part = np.nonzero((response != 0) & setup.analysis.used.reshape(-1, 2, 1)[site])
    entries = response[pair, row, part], (2 * site[pair] + row, 2 * end[pair] + part)
    return sparse.csc_array(entries, shape=(rows.count, 2 * at_end.size))


class ThroughFlows:
    """Aᵀλ of the directions `THROUGH` on every branch, at less cost than building `ends_to_rows` for all."""

    def __init__(self, covariance: Covariance) -> None:
        setup = covariance.setup
        places, rows, used = setup.plan.places, setup.plan.rows, setup.analysis.used
        self._is_power = used & (rows.sites.quantity == POWER).repeat(2)
        currents = setup.phasors[rows.sites.quantity[setup.phasors] == CURRENT]
        self._currents = both_rows(currents)
        self._response = covariance.response_to_power(currents) * used[self._currents, None]
        self._place, self._places = both_rows(rows.place).ravel(), places.home.size
        ends = places.branch_end.T
        self._seen_at = np.concatenate([ends, places.injection[places.home[ends]]])

    def pulls(self, multiplier: Floats) -> Values:
        """On each branch's P and Q, as one complex number."""
        on_power = multiplier * self._is_power
        on_power[self._currents] = np.einsum("sr,srp->sp", multiplier[self._currents], self._response)
        at_place = np.bincount(self._place, on_power, 2 * self._places).view(complex)
        from_end, to_end, from_bus, to_bus = at_place.take(self._seen_at)
        return np.asarray(from_end + from_bus - to_end - to_bus)


class BranchModel:
    """Some branches, in service or not, at the state that a covariance was taken at."""

    def __init__(self, covariance: Covariance, branches: Indices) -> None:
        self._covariance, self._branches = covariance, branches
        network = covariance.setup.plan.network
        ends, each = network.branch_ends[branches].ravel(), np.arange(2 * branches.size)
        self._sites = Sites(
            start=narrow(np.arange(0, 2 * each.size + 1, 2)),
            variable=narrow(np.column_stack([ends, ends[each ^ 1]]).ravel()),
            term=narrow(np.column_stack([np.full(each.size, HOME), each]).ravel()),
            quantity=narrow(np.full(each.size, POWER)),
        )
        self._sections = PiSections.of(network.branches, branches)
        self._impedance, self._tap = self._sections.impedance, self._sections.tap
        self.flows, jacobian = self._evaluate(self._impedance, self._tap)
        # (branches, end, 4, 2): the response to a step in (θ, V) at one end alone, as if it had parted.
        entries = jacobian.reshape(-1, 4, 2, 2)[:, [[0, 3], [1, 2]]]
        self.parting: Floats = entries.transpose(0, 1, 2, 4, 3).reshape(-1, 2, 4, 2)

    def _evaluate(self, impedance: Values, tap: Floats) -> tuple[Floats, Floats]:
        plan, whole = self._covariance.setup.plan, self._covariance.grid
        shift_deg = np.degrees(whole.shift[::2][self._branches])
        sections = self._sections._replace(impedance=impedance, tap=tap, shift_deg=shift_deg)
        grid = grid_of(sections, whole.shunt, plan.settings.model)._replace(linear=whole.linear)
        value, jacobian = evaluate_sites(grid, self._sites, self._covariance.state)
        return value.reshape(-1, 4), jacobian

    def directions(self, variant: str) -> Floats:
        """(branches, 4, unknowns): the derivative of the end powers by a variant's unknowns."""
        steps = _NUDGE * np.eye(VARIANTS[variant])
        nudged = [self._evaluate(*adjusted(self._impedance, self._tap, variant, step))[0] for step in steps]
        return (np.stack(nudged, axis=-1) - self.flows[..., None]) / _NUDGE


def project(covariance: Covariance, columns: sparse.csc_array) -> tuple[Floats, Floats]:
    """Aᵀλ and AᵀVA, for a few sparse columns A."""
    rows, row = np.unique(columns.indices, return_inverse=True)
    dense = sparse.csc_array((columns.data, row, columns.indptr), (rows.size, columns.shape[1])).toarray()
    return dense.T @ covariance.multiplier[rows], dense.T @ covariance.submatrix(rows) @ dense
