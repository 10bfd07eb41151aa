"""The columns that errors in the network add to the model.

Whatever is wrong with an element shows as extra power at its terminals: (P, Q) at a bus, or (P, Q) from and
then (P, Q) to on a branch. So a hypothesis is a few directions in those, and `to_rows` carries them further.
"""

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
from fastse.model.elements import table_named
from fastse.model.network import Branches
from fastse_kernels.equations import CURRENT, HOME, POWER, SHUNT, Sites

THROUGH = np.vstack([np.eye(2), -np.eye(2)])  # any flow from end to end


def to_rows(
    setup: Setup, element_type: str, elements: Indices, covariance: Covariance | None = None
) -> sparse.csc_array:
    """(rows, 2·terminals): how the rows in use see extra power at the terminals of these elements.

    Powers see it directly. Given a `covariance`, current phasors see it too, linearized at its state.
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


class Terminals:
    """Some buses or branches, in service or not, at the state that a covariance was taken at."""

    def __init__(self, covariance: Covariance, element_type: str, elements: Indices) -> None:
        self.elements, self._covariance, self._at_buses = elements, covariance, element_type == "bus"
        network, each = covariance.setup.plan.network, np.arange(2 * elements.size)
        self._table = table_named(network, element_type)
        self._columns = {name: column[elements] for name, column in self._table.columns().items()}
        variable, term = elements[:, None], np.full(elements.size, SHUNT)
        if not self._at_buses:
            ends = network.branch_ends[elements].ravel()
            variable, term = np.c_[ends, ends[each ^ 1]], np.c_[np.full(each.size, HOME), each]
        start, quantity = np.arange(0, variable.size + 1, variable.shape[1]), np.full(len(variable), POWER)
        self._sites = Sites(*(as_int32(part).ravel() for part in (start, variable, term, quantity)))

    def _evaluate(self, changed: dict[str, Floats]) -> tuple[Floats, Floats]:
        own, plan, grid = self._columns | changed, self._covariance.setup.plan, self._covariance.grid
        if self._at_buses:
            grid = grid._replace(shunt=np.zeros_like(grid.shunt))
            shunt = shunt_admittance(own["shunt_mw"], own["shunt_mvar"], plan.network.base_mva)
            grid.shunt[self.elements] = shunt
        else:
            turns = (grid.shift - plan.grid.shift).reshape(-1, 2)[self.elements]  # as in the linear model
            sections = PiSections.of(table_of_checked(Branches, self._table.origin, own))
            local = grid_of(sections, grid.shunt, plan.settings.model)
            grid = local._replace(linear=grid.linear, shift=local.shift + turns.ravel())
        return evaluate_sites(grid, self._sites, self._covariance.state)

    def powers(self, **changed: Floats) -> Floats:
        """(elements, 2·terminals), by the engine's equations, with other values in some of their columns."""
        return self._evaluate(changed)[0].reshape(-1, 2 if self._at_buses else len(THROUGH))

    @cached_property
    def as_modelled(self) -> Floats:
        return self.powers()

    @cached_property
    def response_to_split(self) -> Floats:
        """(branches, end, 4, 2): the response to a step in (θ, V) at one end alone, as if it had parted."""
        entries = self._evaluate({})[1].reshape(-1, 4, 2, 2)[:, [[0, 3], [1, 2]]]
        return entries.transpose(0, 1, 2, 4, 3).reshape(-1, 2, 4, 2)
