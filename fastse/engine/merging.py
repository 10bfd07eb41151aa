"""Merging the bus sections that no meter can tell apart.

Sections joined by closed switches without meters have one voltage, and any flows between them. So they can be
one bus, a *node*, without any change to the voltages, the objective or the degrees of freedom. The node's
injection is the sum of theirs: metered if each of them is metered or zero, and otherwise free.

The merged scan has the same rows as the given one. The first meter of a sum reads the whole sum, and the
other meters of that node's injection are left out.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fastse.base.arrays import flags, trees, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.table import with_checked
from fastse.engine.changes import agree
from fastse.engine.meters import Meters
from fastse.engine.places import Numbering
from fastse.engine.plan import Plan, Settings
from fastse.engine.solution import Solution
from fastse.engine.topology import operable, passive_buses, sources
from fastse.model.binding import bind
from fastse.model.element_names import ElementNames
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network, network_with_checked

# Fewer save less time than a second plan takes, once a table of the result needs it.
FEWEST_MERGED = 200


class Merger:
    """What merging needs to know of the meters. It serves any statuses of the same elements."""

    def __init__(self, network: Network, scan: Measurements, settings: Settings) -> None:
        self.settings = settings
        self.scan, self.element = scan, element = bind(network, scan)
        self.at_bus, self.at_switch = (
            where(rows_with(scan, "element_type", name)) for name in ("bus", "switch")
        )
        self.injections = self.at_bus[~rows_with(scan, "kind", "vm", "va")[self.at_bus]]
        self.part = rows_with(scan, "kind", "q")[self.injections]
        self._is_metered = flags(len(network.switches), element[self.at_switch])
        size, bus = len(network.buses), element[self.injections]
        self._has_meter = flags(size, bus)
        repeated = np.bincount(2 * bus + self.part, minlength=2 * size)[2 * bus + self.part] > 1
        self._with_ammeter = bus[rows_with(scan, "kind", "im", "ia")[self.injections]]
        # Two rows of one injection check each other even where the node's injection is of no use.
        listed = bus[:0] if settings.zero_injection is None else np.intersect1d(settings.zero_injection, bus)
        self._checked_twice = np.append(bus[repeated], listed)

    def merged(
        self, network: Network, opened: Flags | None = None, like: Merged | None = None
    ) -> Merged | None:
        """With every switch at the `opened` sections kept. None if there is too little to merge.

        If the nodes are those of an earlier merging, `like`, the result shares all it can with that.
        """
        closed, ends = network.switches.closed, network.switch_ends
        kept, can_move = self._is_metered | np.isnan(closed), operable(network)
        if opened is not None:
            kept |= opened[ends[:, 0]] | opened[ends[:, 1]]
        if kept.size - np.count_nonzero(kept) < max(FEWEST_MERGED, 1):
            return None
        joining = can_move & (closed == 1) & ~kept
        # A node is named after the section that would be its island's reference, if it has one.
        size = len(network.buses)
        root = trees(size, ends.compress(joining, 0), np.append(sources(network), np.arange(size)))[0]
        if like and like.is_of(network, root, kept):
            return like.on(network)
        is_zero = (
            passive_buses(network)
            if self.settings.zero_injection is None
            else flags(size, self.settings.zero_injection)
        )
        active = np.bincount(root, ~is_zero | self._has_meter, size).astype(int)
        if (whole := self._inseparable(network, root, kept, is_zero, active > 1)).any():
            kept |= joining & whole[root[ends[:, 0]]]
            root = np.where(whole[root], np.arange(size), root)
            active = np.bincount(root, ~is_zero | self._has_meter, size).astype(int)
        if kept.size - np.count_nonzero(kept) < max(FEWEST_MERGED, 1):
            return None
        return Merged(self, network, root, kept, is_zero, active)

    def _inseparable(
        self, network: Network, root: Indices, kept: Flags, is_zero: Flags, several: Flags
    ) -> Flags:
        """The roots of the nodes that must stay in detail. `several` have more than one injection."""
        size, buses = root.size, network.buses
        ends = root[np.concatenate([network.branch_ends, network.switch_ends.compress(kept, 0)])]
        detailed = flags(size, ends[ends[:, 0] == ends[:, 1], 0]) | flags(
            size, root[buses.base_kv != buses.base_kv[root]]
        )
        detailed[root[self._checked_twice]] = True
        detailed |= several & flags(
            size, root[np.append(self._with_ammeter, where(is_zero & self._has_meter))]
        )
        if (
            self.settings.conditions.parameter_std.shunt or self.settings.conditions_estimated
        ):  # each has its own error
            detailed |= np.bincount(root, np.logical_or(buses.shunt_mw, buses.shunt_mvar), size) > 1
        return detailed


class Merged:
    """A network of nodes, with its meters and settings.

    `node` is each section's node, `sections` is the section that each node is named after, and `switches` are
    the positions of those that are kept.
    """

    def __init__(
        self, merger: Merger, whole: Network, root: Indices, kept: Flags, is_zero: Flags, active: Indices
    ) -> None:
        self.merger, self.whole, self._root, self._kept = merger, whole, root, kept
        self.sections, self.switches = where(root == np.arange(root.size)), where(kept)
        number = np.empty(root.size, int)
        number[self.sections] = np.arange(self.sections.size)
        self.node: Indices = number[root]
        self.network = self._network()
        self.settings = merger.settings
        if self.settings.zero_injection is not None:
            self.settings = replace(self.settings, zero_injection=where(~self._any(~is_zero)))
        if np.ndim(self.settings.load_std):
            self.settings = replace(self.settings, load_std=np.asarray(self.settings.load_std)[self.sections])

        meters = self._located_meters()
        rows, node = merger.injections, meters.element[merger.injections]
        shared = active[self.sections][node] > 1
        rows, node, quantity = rows[shared], node[shared], (2 * node + merger.part)[shared]
        is_summed = np.bincount(quantity)[quantity] == active[self.sections][node]
        self.terms: Indices = rows[is_summed]  # the meters in sums
        first, self._sum = np.unique(quantity[is_summed], return_index=True, return_inverse=True)[1:]
        self.sums: Indices = self.terms[first]  # the meters that stand for them
        self._left_out = np.setdiff1d(rows, self.sums, assume_unique=True)
        self._share = meters.scale[self.terms] / meters.scale[self.sums[self._sum]]
        self.meters = meters
        if rows.size:
            scan = meters.scan
            meters.scan = with_checked(
                scan, value=self.values(scan.value), std_dev=self.deviations(scan.std_dev)
            )

    def _any(self, marked: Flags) -> Flags:
        return flags(self.sections.size, self.node[marked])

    def _network(self) -> Network:
        whole, buses, count = self.whole, self.whole.buses, self.sections.size
        summed = ("load_mw", "load_mvar", "shunt_mw", "shunt_mvar")
        nodes = with_checked(
            buses,
            self.sections,
            has_load=self._any((buses.load_mw != 0) | (buses.load_mvar != 0) | buses.has_load),
            **{name: np.bincount(self.node, getattr(buses, name), count) for name in summed},
        )
        ends, generator_bus = self.node[whole.branch_ends], self.node[whole.generator_bus]
        switch_ends, ids = self.node[whole.switch_ends[self.switches]], nodes.id
        return network_with_checked(
            whole,
            buses=nodes,
            branches=with_checked(whole.branches, from_bus=ids[ends[:, 0]], to_bus=ids[ends[:, 1]]),
            generators=with_checked(whole.generators, bus=ids[generator_bus]),
            switches=with_checked(
                whole.switches, self.switches, from_bus=ids[switch_ends[:, 0]], to_bus=ids[switch_ends[:, 1]]
            ),
            branch_ends=ends,
            switch_ends=switch_ends,
            generator_bus=generator_bus,
        )

    def _located_meters(self) -> Meters:
        merger, scan = self.merger, self.merger.scan
        element, names = merger.element.copy(), scan.element
        element[merger.at_bus] = self.node[element[merger.at_bus]]
        element[merger.at_switch] = self.switches.searchsorted(element[merger.at_switch])
        moved = merger.at_bus[self.sections[element[merger.at_bus]] != merger.element[merger.at_bus]]
        ids = self.network.buses.id[element[moved]]
        names = names.astype(np.result_type(names, ids))
        names[moved] = ids
        origin = replace(scan.origin, place_of=partial(_place_of, self.whole, scan, merger.element))
        return Meters(
            self.network, with_checked(scan, element=names, origin=origin), Numbering(self.network), element
        )

    def is_of(self, network: Network, root: Indices, kept: Flags) -> bool:
        """Whether that network has the same nodes, with the same injections."""
        return (
            np.array_equal(root, self._root)
            and np.array_equal(kept, self._kept)
            and agree(self.whole.buses, network.buses)
            and agree(self.whole.generators, network.generators)
        )

    def on(self, whole: Network) -> Merged:
        """The same for a network that `is_of` it."""
        merged = object.__new__(Merged)
        vars(merged).update(vars(self), whole=whole)
        same_switches = np.array_equal(
            whole.switches.closed[self.switches], self.network.switches.closed, equal_nan=True
        )
        if not (
            same_switches
            and agree(self.whole.branches, whole.branches)
            and whole.tap_steps is self.whole.tap_steps
        ):
            merged.network = merged._network()
        return merged

    def values(self, given: Floats) -> Floats:
        """Of the merged scan, from those of one scan or of a table of scans."""
        if not self.sums.size:
            return given
        values = given.copy()
        values[..., self.sums] = self._summed(given[..., self.terms] * self._share)
        return values

    def deviations(self, given: Floats) -> Floats:
        """Likewise. One that is missing or negative stays so, to be refused."""
        if not self._left_out.size:
            return given
        deviations = given.copy()
        deviations[..., self._left_out] = np.inf
        with np.errstate(over="ignore"):
            deviations[..., self.sums] = np.sqrt(self._summed((given[..., self.terms] * self._share) ** 2))
        return np.where(given >= 0, deviations, given)

    def _summed(self, terms: Floats) -> Floats:
        order, starts = self._runs
        return np.add.reduceat(terms[..., order], starts, axis=-1) if starts.size else terms

    @cached_property
    def _runs(self) -> tuple[Indices, Indices]:
        order = self._sum.argsort(kind="stable")
        return order, self._sum[order].searchsorted(np.arange(self.sums.size))

    def by_meter(self, of_merged: Floats) -> Floats:
        """A figure that each term of a sum shares with the sum, such as the normalized residual."""
        figures = of_merged.copy()
        figures[self.terms] = of_merged[self.sums[self._sum]]
        return figures

    def state_for(self, solution: Solution, plan: Plan, other: Merged | None = None) -> Floats | None:
        """A solution on these nodes as a start for a plan: of the whole network, or of an `other` merging."""
        if other and other.node is self.node:
            return solution.state_for(plan)
        state, own = solution.state_for(solution.setup.plan), solution.setup.plan
        ids = (other.whole if other else plan.network).buses.id
        if state is None or not (ids is self.whole.buses.id or np.array_equal(ids, self.whole.buses.id)):
            return None
        start, buses = (
            np.zeros((plan.places.variable_count, 2)),
            self.node[other.sections] if other else self.node,
        )
        start[: buses.size] = state[buses]
        if own.parameters and plan.parameters:  # the branches' pairs come first, and are the same
            of_branches = plan.parameters.pair < 2 * len(own.network.branches)
            start[plan.parameters.variables[of_branches]] = own.parameters.errors(state)[
                plan.parameters.pair[of_branches]
            ]
        return start


def _place_of(network: Network, scan: Measurements, element: Indices, row: int) -> str:
    return ElementNames(network).place_of(scan, row, element[row])
