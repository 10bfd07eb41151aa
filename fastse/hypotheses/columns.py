"""The columns that errors in the network add to the model.

Whatever is wrong with an element shows as extra power at its terminals: (P, Q) at a bus, or (P, Q) from and
then (P, Q) to on a branch. So a hypothesis is a few directions in those, and `to_rows` carries them further.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from fastse.base.arrays import as_int32, expand, flags, offsets, stable_order
from fastse.base.columns import Floats, Indices
from fastse.base.table import table_of_checked
from fastse.engine.covariance import Covariance
from fastse.engine.grid import PiSections, Values, grid_of, shunt_admittance
from fastse.engine.places import evaluate_sites
from fastse.engine.rows import both_rows
from fastse.engine.setup import Setup
from fastse.model.network import Branches
from fastse_kernels.equations import CURRENT, HOME, POWER, SHUNT, Sites

THROUGH = np.vstack([np.eye(2), -np.eye(2)])  # any flow from end to end


def to_rows(
    setup: Setup, element_type: str, elements: Indices, covariance: Covariance | None = None
) -> sparse.csc_array:
    """(rows, 2·terminals): how the rows in use see extra power at the terminals of these elements.

    Powers see it as it is. Current phasors see it too, given a `covariance` to be linearized as it is.
    """
    places, rows = setup.plan.places, setup.plan.rows
    if element_type == "bus":
        seen_at = places.injection[elements, None]
    else:
        ends = places.branch_end[elements].ravel()
        seen_at = np.column_stack([ends, places.injection[places.home[ends]]])
    sites_at = np.bincount(rows.place, minlength=places.home.size)
    owner, member = expand(offsets(sites_at)[seen_at.ravel()], sites_at[seen_at.ravel()])
    terminal, site = owner // seen_at.shape[1], stable_order(rows.place, places.home.size)[member]

    quantity = rows.sites.quantity[site]
    response = np.zeros((site.size, 2, 2))  # (pair, row, P or Q)
    response[:, 0, 0] = response[:, 1, 1] = quantity == POWER
    if covariance and (currents := (quantity == CURRENT) & flags(rows.place.size, setup.phasors)[site]).any():
        response[currents] = covariance.response_to_power(site[currents])
    pair, row, part = np.nonzero((response != 0) & setup.analysis.used.reshape(-1, 2, 1)[site])
    entries = response[pair, row, part], (2 * site[pair] + row, 2 * terminal[pair] + part)
    return sparse.csc_array(entries, shape=(rows.count, 2 * len(seen_at)))


class ThroughFlows:
    """Aᵀλ of the directions `THROUGH` on every branch, at less cost than building `to_rows` for all."""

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

    def scores(self, multiplier: Floats) -> Values:
        """Of each branch's P and Q, as one complex number."""
        on_power = multiplier * self._is_power
        on_power[self._currents] = np.einsum("sr,srp->sp", multiplier[self._currents], self._response)
        at_place = np.bincount(self._place, on_power, 2 * self._places).view(complex)
        from_end, to_end, from_bus, to_bus = at_place.take(self._seen_at)
        return np.asarray(from_end + from_bus - to_end - to_bus)


class Terminals(ABC):
    """Some `elements` of one type, at the state that a covariance was taken at."""

    def __init__(self, covariance: Covariance, elements: Indices) -> None:
        self.elements, self._covariance, self._plan = elements, covariance, covariance.setup.plan

    @abstractmethod
    def powers(self, **changed: Floats) -> Floats:
        """(elements, 2·terminals), by the engine's equations, with other values in some of their columns."""

    @cached_property
    def as_modelled(self) -> Floats:
        return self.powers()


class BusTerminals(Terminals):
    def powers(self, **changed: Floats) -> Floats:
        network, grid = self._plan.network, self._covariance.grid
        own = {name: getattr(network.buses, name)[self.elements] for name in ("shunt_mw", "shunt_mvar")}
        shunt = grid.shunt.copy()
        shunt[self.elements] = shunt_admittance(**own | changed, base_mva=network.base_mva)
        each = np.ones(self.elements.size, np.int32)
        sites = Sites(as_int32(offsets(each)), as_int32(self.elements), SHUNT * each, POWER * each)
        return evaluate_sites(grid._replace(shunt=shunt), sites, self._covariance.state)[0].reshape(-1, 2)


class BranchTerminals(Terminals):
    """The branches may be in service or not."""

    @cached_property
    def _sites(self) -> Sites:
        ends = self._plan.network.branch_ends[self.elements].ravel()
        each = np.arange(ends.size)
        return Sites(
            start=as_int32(np.arange(0, 2 * each.size + 1, 2)),
            variable=as_int32(np.column_stack([ends, ends[each ^ 1]]).ravel()),
            term=as_int32(np.column_stack([np.full(each.size, HOME), each]).ravel()),
            quantity=as_int32(np.full(each.size, POWER)),
        )

    def _evaluate(self, changed: dict[str, Floats]) -> tuple[Floats, Floats]:
        branches, whole = self._plan.network.branches, self._covariance.grid
        own = {name: column[self.elements] for name, column in branches.columns().items()}
        table = table_of_checked(Branches, branches.origin, own | changed)
        grid = grid_of(PiSections.of(table), whole.shunt, self._plan.settings.model)
        # The linear model has moved each shift by whole turns.
        turns = (whole.shift - self._plan.grid.shift).reshape(-1, 2)[self.elements].ravel()
        grid = grid._replace(linear=whole.linear, shift=grid.shift + turns)
        return evaluate_sites(grid, self._sites, self._covariance.state)

    def powers(self, **changed: Floats) -> Floats:
        return self._evaluate(changed)[0].reshape(-1, 4)

    @cached_property
    def parting(self) -> Floats:
        """(branches, end, 4, 2): the response to a step in (θ, V) at one end alone, as if it had parted."""
        entries = self._evaluate({})[1].reshape(-1, 4, 2, 2)[:, [[0, 3], [1, 2]]]
        return entries.transpose(0, 1, 2, 4, 3).reshape(-1, 2, 4, 2)


TERMINALS: dict[str, type[Terminals]] = {"bus": BusTerminals, "branch": BranchTerminals}
