"""Every explanation that is tried, as columns over the rows and the scans.

A hypothesis has one or two unknowns and four *slots*. An unknown's column is its slot 0 or 1; on a line it
moves linearly to slot 2 or 3 as the position goes from 0 to 1. A slot is a sum of *terms*, and a term is
one row times one *shape* in time. Readings are the model's values plus the columns times the unknowns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastse.base.arrays import expand
from fastse.base.columns import Flags, Floats, Indices
from fastse.losses.catalogue import Catalogue

KINDS = 6
UNDER_METERING, CONNECTION, GAIN, OFFSET, IMPEDANCE, TIE = range(KINDS)
THEFTS, METER_FAULTS = (UNDER_METERING, CONNECTION), (GAIN, OFFSET)
_USUAL_THEFT = 0.7  # of the metered load
_NONE = np.zeros(0, int)


class Pattern(NamedTuple):
    """A course in time that was read from the data, and the fall in the objective that this must earn."""

    on: Flags  # (scans)
    cost: float = 0.0
    profile: Floats | None = None  # (scans) the one shape to try, if not the usual ones
    level: Floats | None = None  # (scans) a factor on the usual ones

    def is_like(self, other: "Pattern") -> bool:
        if not np.array_equal(self.on, other.on) or (self.profile is None) != (other.profile is None):
            return False
        own, its = (p.weight * (1 if p.profile is None else p.profile) for p in (self, other))
        return bool(np.linalg.norm(own - its) <= 1e-3 * np.linalg.norm(own))

    @property
    def weight(self) -> Floats:
        """The factor on a usual shape in each scan."""
        return np.where(self.on, 1.0 if self.level is None else self.level, 0.0)


class Traits(NamedTuple):
    """One value a hypothesis."""

    kind: Indices
    element: Indices  # a bus, a branch, or the first meter; switches follow the branches
    unknowns: Indices
    sign: Floats  # that the first unknown must have, or 0
    typical: Floats  # its likeliest magnitude
    scale: Floats  # the finding's size for each unit of it
    cost: Floats  # in the objective, beyond that of its unknowns: the less likely a story, the more


class Opinion(NamedTuple):
    """What is known of each hypothesis's first unknown from outside the scans."""

    pull: Floats
    information: Floats
    cost: Floats


Record = TypeVar("Record", Traits, Opinion)


def joined(parts: Sequence[Record]) -> Record:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Hypotheses:
    traits: Traits
    pattern: Pattern
    slots: sparse.csc_array  # (terms, 4·hypotheses)
    row: Indices  # (terms) among the catalogue's rows
    shape: Indices  # (terms)
    shapes: Floats  # (shapes, scans), whether on or not; without a profile, the first are the rows' own
    frauds: Indices  # the plainest hypothesis on each load: its P and Q meters read one share of it
    voltmeters: Indices  # the hypothesis on each voltmeter's gain


Term = tuple[int, ArrayLike, ArrayLike, ArrayLike]  # slot, probe, shape, coefficient


def hypotheses(catalogue: Catalogue, pattern: Pattern) -> Hypotheses:
    """All that can have this course in time."""
    if pattern.profile is not None:
        builder = _Builder(catalogue, pattern, pattern.profile[None])
        builder.thefts_of_shape(0)
        return builder.finished()
    always = bool(pattern.on.all()) and pattern.level is None
    shapes = [catalogue.shapes, catalogue.feeder_curve, np.ones(pattern.on.size)]
    feeder, steady, first_flow = range(catalogue.rows.size, catalogue.rows.size + 3)
    if always:
        shapes.append(catalogue.flows)
    level = 1 if pattern.level is None else pattern.level
    builder = _Builder(catalogue, pattern, np.vstack(shapes) * level)
    frauds, voltmeters = builder.thefts_like_a_load(), builder.meter_faults(steady)
    for shape in (feeder, steady) if builder.shapes_differ else (feeder,):
        builder.thefts_of_shape(shape)
    if always:
        builder.impedances(first_flow)
        builder.ties(feeder)
    return builder.finished(frauds, voltmeters)


def gains_and_lengths(catalogue: Catalogue, rows: Indices, lines_too: bool) -> Hypotheses:
    """The gain of each of these rows' meters, and then the length of each line."""
    shapes = np.vstack([catalogue.shapes, catalogue.flows] if lines_too else [catalogue.shapes])
    builder = _Builder(catalogue, Pattern(np.ones(catalogue.kept.size, bool)), shapes)
    builder.gains(rows, cost=0)
    if lines_too:
        builder.impedances(catalogue.rows.size)
    return builder.finished()


class _Builder:
    """A *probe* is one row, or all the rows that see extra power at a bus or at a branch end."""

    def __init__(self, catalogue: Catalogue, pattern: Pattern, shapes: Floats) -> None:
        self._catalogue, self._pattern, self._shapes = catalogue, pattern, shapes
        self._means = shapes @ (pattern.on & catalogue.kept) / catalogue.kept.sum()
        self.shapes_differ = catalogue.kept.sum() > 1
        self._traits: list[Traits] = []
        self._terms: list[tuple[Indices, ...]] = []
        self._count, self._network = 0, catalogue.plan.network
        self._at_bus = catalogue.rows.size
        self._at_line = self._at_bus + catalogue.at_buses.shape[1]
        branches = self._network.branches
        self._lines = catalogue.lines[((branches.tap == 1) & (branches.shift_deg == 0))[catalogue.lines]]

    def _add(self, kind: int, element: Indices, terms: list[Term], **traits: ArrayLike) -> Indices:
        """A family of hypotheses, one for each element. A negative probe or shape stands for no term."""
        numbers = self._count + np.arange(element.size)
        self._count += element.size
        traits |= {"kind": kind, "element": element, "unknowns": 1 + any(term[0] % 2 for term in terms)}
        self._traits.append(Traits(**{name: np.broadcast_to(v, element.shape) for name, v in traits.items()}))
        for slot, *rest in terms:
            columns = np.broadcast_arrays(4 * numbers + slot, *rest)
            self._terms.append(tuple(column[(columns[1] >= 0) & (columns[2] >= 0)] for column in columns))
        return numbers

    def finished(self, frauds: Indices = _NONE, voltmeters: Indices = _NONE) -> Hypotheses:
        catalogue, shapes = self._catalogue, self._shapes
        parts = [sparse.eye_array(catalogue.rows.size), catalogue.at_buses, catalogue.at_ends]
        probes = sparse.hstack(parts, format="csc")
        slot, probe, shape, coefficient = map(np.concatenate, zip(*self._terms, strict=True))
        term, entry = expand(probes.indptr[probe], np.diff(probes.indptr)[probe])
        keys, index = np.unique(probes.indices[entry] * len(shapes) + shape[term], return_inverse=True)
        slots = sparse.csc_array((1.0 * coefficient[term], (index, slot[term])), (keys.size, 4 * self._count))
        traits = joined(self._traits)
        traits = traits._replace(cost=traits.cost + self._pattern.cost)
        row, shape = np.divmod(keys, len(shapes))
        return Hypotheses(traits, self._pattern, slots, row, shape, shapes, frauds, voltmeters)

    def thefts_like_a_load(self) -> Indices:
        """A share of a metered load's P and Q, or of its P with any power factor. Gives the former."""
        catalogue, p = self._catalogue, self._catalogue.loads
        buses, q = catalogue.bus[p], catalogue.partner
        at, traits = self._at_bus + 2 * buses, {"sign": 1, "typical": _USUAL_THEFT, "scale": -self._means[p]}
        frauds = self._add(UNDER_METERING, buses, [(0, at, p, -1), (0, at + 1, q[p], -1)], cost=0, **traits)
        if self.shapes_differ:
            self._add(UNDER_METERING, buses, [(k, at + k, p, -1) for k in range(2)], cost=0, **traits)
            self._thefts_behind_generation()

        if self._pattern.level is None:  # no stranger follows a load, and with a twist of its own
            self._connections_like_a_load()
        return frauds

    def _connections_like_a_load(self) -> None:
        """On a line next to the load, which is much less likely if it follows the load's every movement."""
        catalogue, q = self._catalogue, self._catalogue.partner
        load_at = np.full(len(self._network.buses), -1)
        load_at[catalogue.bus[catalogue.loads]] = catalogue.loads
        neighbour = load_at[self._network.branch_ends[self._lines]]
        lines, p = self._lines[np.nonzero(neighbour >= 0)[0]], neighbour[neighbour >= 0]
        at, cost = self._at_line + 4 * lines, 4.5 if self.shapes_differ else 2
        traits = {"sign": 1, "typical": _USUAL_THEFT, "scale": -self._means[p], "cost": cost}
        at_its_power_factor: list[Term] = [(0, at, p, -1), (0, at + 1, q[p], -1)]
        at_its_power_factor += [(2, at + 2, p, -1), (2, at + 3, q[p], -1)]
        self._add(CONNECTION, lines, at_its_power_factor, **traits)
        if self.shapes_differ:
            self._add(CONNECTION, lines, [(k, at + k, p, -1) for k in range(4)], **traits)

    def _thefts_behind_generation(self) -> None:
        """Where a generator hides a load's P, its Q still shows the load's shape."""
        catalogue, network = self._catalogue, self._network
        p = np.flatnonzero(catalogue.at_customer & (catalogue.partner >= 0))
        buses, q = catalogue.bus[p], catalogue.partner[p]
        hidden = np.isin(buses, network.generator_bus) | ~catalogue.drawing[p]
        chosen = hidden & (network.buses.load_mw[buses] > 0) & (catalogue.mean[q] < 0) & ~catalogue.vague[q]
        buses, q = buses[chosen], q[chosen]
        terms: list[Term] = [(k, self._at_bus + 2 * buses + k, q, -1) for k in range(2)]
        self._add(
            UNDER_METERING, buses, terms, sign=1, typical=2 * _USUAL_THEFT, scale=-self._means[q], cost=0
        )

    def thefts_of_shape(self, shape: int) -> None:
        """A load of its own with any power factor: bypassing a customer's meters, or tapped off a line."""
        catalogue, lines, scale = self._catalogue, self._lines, self._means[shape]
        load = np.bincount(catalogue.bus, -catalogue.mean * catalogue.drawing, len(self._network.buses))
        usual = float(np.median(load[load > 0])) if load.any() else 0.01
        buses = np.unique(catalogue.bus[catalogue.at_customer])
        buses = buses[((self._network.buses.load_mw > 0) | self._network.buses.has_load | (load > 0))[buses]]
        terms: list[Term] = [(k, self._at_bus + 2 * buses + k, shape, 1) for k in range(2)]
        typical = _USUAL_THEFT * np.where(load > 0.1 * usual, load, usual)[buses]
        self._add(UNDER_METERING, buses, terms, sign=1, typical=typical, scale=scale, cost=1)
        terms = [(k, self._at_line + 4 * lines + k, shape, 1) for k in range(4)]
        self._add(CONNECTION, lines, terms, sign=1, typical=_USUAL_THEFT * usual, scale=scale, cost=0)

    def meter_faults(self, steady: int) -> Indices:
        """Offsets and gains. A load's meter that reads too little is under-metering, so not among them.

        Gives the hypotheses on the voltmeters' gains.
        """
        catalogue = self._catalogue
        meter, partner, drawing = catalogue.meter, catalogue.partner, 1.0 * catalogue.drawing
        # A load's Q meter seldom fails by itself.
        lone = np.where(np.isin(np.arange(meter.size), partner[catalogue.drawing]), 4.5, 2)
        rows = np.flatnonzero((meter >= 0) & (catalogue.deviation > 0))
        traits = {"sign": -drawing[rows], "typical": 20 * catalogue.deviation[rows], "cost": lone[rows]}
        self._add(OFFSET, meter[rows], [(0, rows, steady, 1)], scale=self._means[steady], **traits)

        rows = rows[~catalogue.plan.meters.is_angle[meter[rows]] & ~catalogue.vague[rows]]
        alone, powers = self.gains(rows, cost=lone[rows]), rows[catalogue.is_power[rows]]
        paired = powers[partner[powers] >= 0]
        self.gains(paired, partner[paired], cost=1)
        for head in np.intersect1d(catalogue.plan.topology.references, catalogue.bus):
            if (at_head := powers[catalogue.bus[powers] == head]).size > 2:  # they may share transformers
                self.gains(*at_head[:, None], cost=1)
        return alone[catalogue.is_voltmeter[rows]]

    def gains(self, *together: Indices, cost: ArrayLike) -> Indices:
        """One share of their own shapes, for the meters of these rows."""
        catalogue, first = self._catalogue, together[0]
        relative = catalogue.deviation[first] / catalogue.magnitude[first].clip(1e-30)
        typical = np.where(catalogue.drawing[first], 0.3, 4 * relative)
        traits = {"sign": 1.0 * catalogue.drawing[first], "typical": typical, "scale": self._means[first]}
        return self._add(
            GAIN, catalogue.meter[first], [(0, row, row, 1) for row in together], cost=cost, **traits
        )

    def impedances(self, first_flow: int) -> None:
        """A branch that is longer than its model carries that much less, at the same voltages."""
        lines = self._catalogue.lines
        flows = first_flow + 4 * np.arange(lines.size)
        terms: list[Term] = [(0, self._at_line + 4 * lines + k, flows + k, -1) for k in range(4)]
        self._add(IMPEDANCE, lines, terms, sign=0, typical=0.2, scale=1, cost=2)

    def ties(self, shape: int) -> None:
        """A branch or switch that the model has open carries power, which looks stolen at its sending end."""
        catalogue, network, topology = self._catalogue, self._network, self._catalogue.plan.topology
        ends = np.vstack([network.branch_ends, network.switch_ends])
        ties = np.flatnonzero(
            np.append(~topology.branch_on, topology.open) & np.isin(ends, catalogue.bus).all(1)
        )
        at = self._at_bus + 2 * ends[ties]
        terms: list[Term] = [(k, at[:, end] + k, shape, 1 - 2 * end) for end in range(2) for k in range(2)]
        powers = catalogue.magnitude[catalogue.is_power]
        typical = np.quantile(powers, 0.75) if powers.size else 1.0
        self._add(TIE, ties, terms, sign=0, typical=typical + 1e-9, scale=self._means[shape], cost=3)
