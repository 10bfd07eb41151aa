"""Every explanation that is tried, as columns over the rows and the scans.

A hypothesis has one or two unknowns, such as a theft's P and Q, and four columns, which are its *slots*. On a
line those are P and Q at each end, and the position blends the two ends; elsewhere only the first two count.
A slot is a sum of *terms*, and a term is one row times one *shape* in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastse.base.arrays import expand, middle
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import UNUSUAL, plain_deviations
from fastse.losses.gaps import DWARFED
from fastse.losses.region_rows import RegionRows

SLOTS = 4
Kind = IntEnum("Kind", "UNDER_METERING CONNECTION GAIN OFFSET IMPEDANCE CLOSED_TIE_LINE")
THEFTS, METER_FAULTS = (Kind.UNDER_METERING, Kind.CONNECTION), (Kind.GAIN, Kind.OFFSET)


class Pattern(NamedTuple):
    """A course in time that was read from the data, and the objective reduction that this must earn."""

    on: Flags  # (scans)
    penalty: float = 0.0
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
    usual: Floats  # the quantity that it is an error in, or for a sound meter a plain error
    scale: Floats  # the finding's size for each unit of it
    prior: Floats  # -2 ln of its prior odds against the plainest theft


class ForecastPrior(NamedTuple):
    """What is said of each hypothesis's first unknown by a forecast."""

    score: Floats
    information: Floats
    penalty: Floats


Record = TypeVar("Record", Traits, ForecastPrior)


def joined(parts: Sequence[Record]) -> Record:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Hypotheses:
    traits: Traits
    pattern: Pattern
    slots: sparse.csc_array  # (terms, slots·hypotheses)
    row: Indices  # (terms) among the region's rows
    shape: Indices  # (terms)
    shapes: Floats  # (shapes, scans), whether on or not; without a profile, the first are the rows' own
    frauds: Indices  # the plainest hypothesis on each load: its P and Q meters read one share of it
    voltmeters: Indices  # the hypothesis on each voltmeter's gain


Term = tuple[int, ArrayLike, ArrayLike, ArrayLike]  # slot, probe, shape, coefficient


def hypotheses(region: RegionRows, pattern: Pattern) -> Hypotheses:
    """All that can have this course in time."""
    if pattern.profile is not None:
        builder = _Builder(region, pattern, pattern.profile[None])
        builder.thefts_of_shape(0)
        return builder.finished()
    always = bool(pattern.on.all()) and pattern.level is None
    shapes = [region.shapes, region.feeder_curve, np.ones(pattern.on.size)]
    feeder, steady = region.of_plan.size, region.of_plan.size + 1
    if always:
        shapes.append(region.flows)
    level = 1 if pattern.level is None else pattern.level
    builder = _Builder(region, pattern, np.vstack(shapes) * level)
    builder.thefts_like_a_load()
    builder.meter_faults(steady)
    for shape in (feeder, steady) if builder.shapes_differ else (feeder,):
        builder.thefts_of_shape(shape)
    if always:
        builder.impedances(steady + 1)
        builder.ties(feeder)
    return builder.finished()


def constant_errors(
    region: RegionRows, gains: Indices, noise: tuple[Indices, Floats], lines_too: bool
) -> Hypotheses:
    """The gains of some rows' meters, a shape of noise on some rows, and then the lines' parameters."""
    (noisy, of_noise), own = noise, region.of_plan.size
    shapes = [region.shapes, of_noise, *([np.ones(region.kept.size), region.flows] if lines_too else [])]
    builder = _Builder(region, Pattern(np.ones(region.kept.size, bool)), np.vstack(shapes))
    builder.gains(gains, unusual=0)
    builder.noise(noisy, own)
    if lines_too:
        builder.line_parameters(own + noisy.size, own + noisy.size + 1)
    return builder.finished()


class _Builder:
    """A *probe* is one row, or all the rows that see extra power at a bus or at a branch end."""

    def __init__(self, region: RegionRows, pattern: Pattern, shapes: Floats) -> None:
        self._region, self._pattern, self._shapes = region, pattern, shapes
        self._means = shapes @ (pattern.on & region.kept) / region.kept.sum()
        self.shapes_differ = region.kept.sum() > 1
        self._traits: list[Traits] = []
        self._terms: list[tuple[Indices, ...]] = []
        self._frauds: Indices = np.zeros(0, int)
        self._voltmeters = self._frauds
        self._count, self._network = 0, region.plan.network
        self._plain = plain_deviations(region.of_plan.size)
        self._at_bus = region.of_plan.size
        self._at_line = self._at_bus + region.at_buses.shape[1]
        branches = self._network.branches
        self._lines = region.lines[((branches.tap == 1) & (branches.shift_deg == 0))[region.lines]]

    def _add(self, kind: int, element: Indices, terms: list[Term], **traits: ArrayLike) -> Indices:
        """One hypothesis for each element, with so many `unusual` features. The default traits are a plain
        theft's. A negative probe or shape stands for no term."""
        numbers = self._count + np.arange(element.size)
        self._count += element.size
        traits["prior"] = np.multiply(UNUSUAL, traits.pop("unusual", 0))
        traits = {"sign": 1, "usual": 1, "kind": kind, "element": element, **traits}
        traits["unknowns"] = 1 + any(term[0] % 2 for term in terms)
        self._traits.append(Traits(**{name: np.broadcast_to(v, element.shape) for name, v in traits.items()}))
        for slot, *rest in terms:
            columns = np.broadcast_arrays(SLOTS * numbers + slot, *rest)
            self._terms.append(tuple(column[(columns[1] >= 0) & (columns[2] >= 0)] for column in columns))
        return numbers

    def finished(self) -> Hypotheses:
        region, shapes = self._region, self._shapes
        parts = [sparse.eye_array(region.of_plan.size), region.at_buses, region.at_ends]
        probes = sparse.hstack(parts, format="csc")
        slot, probe, shape, coefficient = map(np.concatenate, zip(*self._terms, strict=True))
        term, entry = expand(probes.indptr[probe], np.diff(probes.indptr)[probe])
        keys, index = np.unique(probes.indices[entry] * len(shapes) + shape[term], return_inverse=True)
        entries = 1.0 * coefficient[term], (index, slot[term])
        slots = sparse.csc_array(entries, (keys.size, SLOTS * self._count))
        traits = joined(self._traits)
        traits = traits._replace(prior=traits.prior + self._pattern.penalty)
        row, shape = np.divmod(keys, len(shapes))
        return Hypotheses(traits, self._pattern, slots, row, shape, shapes, self._frauds, self._voltmeters)

    def thefts_like_a_load(self) -> None:
        """A share of a metered load's P and Q, or of its P with any power factor."""
        region, p = self._region, self._region.loads
        buses, q = region.bus[p], region.partner
        at, scale = self._at_bus + 2 * buses, -self._means[p]
        plain: list[Term] = [(0, at, p, -1), (0, at + 1, q[p], -1)]
        self._frauds = self._add(Kind.UNDER_METERING, buses, plain, scale=scale)
        if self.shapes_differ:
            self._add(Kind.UNDER_METERING, buses, [(k, at + k, p, -1) for k in range(2)], scale=scale)
            self._thefts_behind_generation()

        # A connection may follow a customer's load, but not also have a level of its own on top of that.
        if self._pattern.level is None:
            self._connections_like_a_load()

    def _connections_like_a_load(self) -> None:
        """On a line next to the load, which is much less likely if it follows the load's every movement."""
        region, q = self._region, self._region.partner
        load_at = np.full(len(self._network.buses), -1)
        load_at[region.bus[region.loads]] = region.loads
        neighbour = load_at[self._network.branch_ends[self._lines]]
        lines, p = self._lines[np.nonzero(neighbour >= 0)[0]], neighbour[neighbour >= 0]
        at, unusual = self._at_line + SLOTS * lines, 3 if self.shapes_differ else 1
        traits = {"scale": -self._means[p], "unusual": unusual}
        at_its_power_factor: list[Term] = [(k & 2, at + k, q[p] if k % 2 else p, -1) for k in range(SLOTS)]
        self._add(Kind.CONNECTION, lines, at_its_power_factor, **traits)
        if self.shapes_differ:
            self._add(Kind.CONNECTION, lines, [(k, at + k, p, -1) for k in range(SLOTS)], **traits)

    def _thefts_behind_generation(self) -> None:
        """Where a generator hides a load's P, its Q still shows the load's shape."""
        region, network = self._region, self._network
        p = np.flatnonzero(region.at_customer & (region.partner >= 0))
        buses, q = region.bus[p], region.partner[p]
        hidden = np.isin(buses, network.generator_bus) | ~region.drawing[p]
        chosen = hidden & (network.buses.load_mw[buses] > 0) & (region.mean[q] < 0) & ~region.is_guess[q]
        buses, q = buses[chosen], q[chosen]
        terms: list[Term] = [(k, self._at_bus + 2 * buses + k, q, -1) for k in range(2)]
        self._add(Kind.UNDER_METERING, buses, terms, usual=2, scale=-self._means[q])

    def thefts_of_shape(self, shape: int) -> None:
        """A load of its own with any power factor: bypassing a customer's meters, or tapped off a line."""
        region, lines, scale = self._region, self._lines, self._means[shape]
        load = np.bincount(region.bus, -region.mean * region.drawing, len(self._network.buses))
        usual = middle(load[load > 0].astype(float), 1.0)
        buses = np.unique(region.bus[region.at_customer])
        buses = buses[((self._network.buses.load_mw > 0) | self._network.buses.has_load | (load > 0))[buses]]
        terms: list[Term] = [(k, self._at_bus + 2 * buses + k, shape, 1) for k in range(2)]
        own = np.where(load * DWARFED > usual, load, usual)[buses]  # a bypassed meter reads next to nothing
        # A bypass is unusual, but far from it where a known load's meter reads nothing.
        silent = np.isin(buses, region.bus[region.at_customer & region.is_dead])
        unusual = np.where(silent & (self._network.buses.load_mw[buses] > 0), -2, 1)
        self._add(Kind.UNDER_METERING, buses, terms, usual=own, scale=scale, unusual=unusual)
        terms = [(k, self._at_line + SLOTS * lines + k, shape, 1) for k in range(SLOTS)]
        self._add(Kind.CONNECTION, lines, terms, usual=usual, scale=scale)

    def meter_faults(self, steady: int) -> None:
        """Offsets, dead Q meters, which miss their P's shape, and gains.

        A load's meter that reads too little is under-metering, so not among them.
        """
        region = self._region
        meter, partner, drawing = region.meter, region.partner, 1.0 * region.drawing
        # A load's Q meter seldom fails by itself.
        lone = np.where(np.isin(np.arange(meter.size), partner[region.drawing]), 3, 2)
        rows = np.flatnonzero((meter >= 0) & (region.deviation > 0))
        traits = {"sign": -drawing[rows], "usual": self._plain * region.deviation[rows]}
        traits |= {"scale": np.asarray(self._means[steady]), "unusual": lone[rows]}
        self._add(Kind.OFFSET, meter[rows], [(0, rows, steady, 1)], **traits)

        p = region.loads[(partner[region.loads] >= 0) & region.is_dead[partner[region.loads]]]
        self._add(
            Kind.OFFSET, meter[partner[p]], [(0, partner[p], p, 1)], sign=0, scale=self._means[p], unusual=1
        )

        rows = rows[~region.plan.meters.is_angle[meter[rows]] & ~region.is_guess[rows]]
        alone, powers = self.gains(rows, unusual=lone[rows]), rows[region.is_power[rows]]
        paired = powers[partner[powers] >= 0]
        self.gains(paired, partner[paired], unusual=1)
        for head in np.intersect1d(region.plan.topology.references, region.bus):
            if (at_head := powers[region.bus[powers] == head]).size > 2:  # they may share transformers
                self.gains(*at_head[:, None], unusual=1)
        self._voltmeters = alone[region.is_voltmeter[rows]]

    def gains(self, *together: Indices, unusual: ArrayLike) -> Indices:
        """One share of their own shapes, for the meters of these rows."""
        region, first = self._region, together[0]
        drawing, plain = region.drawing[first], np.minimum(self._plain * region.relative_deviation[first], 1)
        usual = np.where(region.at_customer[first], 1, plain)
        traits = {"sign": 1.0 * drawing, "usual": usual, "scale": self._means[first]}
        terms: list[Term] = [(0, row, row, 1) for row in together]
        return self._add(Kind.GAIN, region.meter[first], terms, unusual=unusual, **traits)

    def impedances(self, first_flow: int) -> None:
        """A branch that is longer than its model carries that much less, at the same voltages."""
        lines = self._region.lines
        flows = first_flow + SLOTS * np.arange(lines.size)
        terms: list[Term] = [(0, self._at_line + SLOTS * lines + k, flows + k, -1) for k in range(SLOTS)]
        self._add(Kind.IMPEDANCE, lines, terms, sign=0, scale=1, unusual=2)

    def line_parameters(self, steady: int, first_flow: int) -> None:
        """A share more of each resistance, of each reactance, and of any charging.

        At the same voltages, a change dz in the impedance takes conj(dz/z) of the flow away.
        """
        lines, branches = self._region.lines, self._network.branches
        at, flows = self._at_line + SLOTS * lines, first_flow + SLOTS * np.arange(lines.size)
        r, x = branches.r_pu[lines], 1j * branches.x_pu[lines]
        for share in (np.conj(r / (r + x)), np.conj(x / (r + x))):
            terms: list[Term] = [(0, at + k, flows + k, -share.real) for k in range(SLOTS)]
            terms += [(0, at + k, flows + (k ^ 1), (-1) ** k * share.imag) for k in range(SLOTS)]
            self._add(Kind.IMPEDANCE, lines, terms, scale=1)
        charged = branches.b_pu[lines] != 0
        terms = [(0, at[charged] + k, steady, -branches.b_pu[lines[charged]] / 2) for k in (1, 3)]
        self._add(Kind.IMPEDANCE, lines[charged], terms, scale=1)

    def noise(self, rows: Indices, first_shape: int) -> None:
        self._add(
            Kind.OFFSET, self._region.meter[rows], [(0, rows, first_shape + np.arange(rows.size), 1)], scale=1
        )

    def ties(self, shape: int) -> None:
        """A branch or switch that the model has open carries power, which looks stolen at its sending end."""
        region, network, topology = self._region, self._network, self._region.plan.topology
        ends = np.vstack([network.branch_ends, network.switch_ends])
        is_open = np.append(~topology.branch_on, topology.open)
        ties = np.flatnonzero(is_open & np.isin(ends, region.bus).all(1))
        at = self._at_bus + 2 * ends[ties]
        terms: list[Term] = [(k, at[:, end] + k, shape, 1 - 2 * end) for end in range(2) for k in range(2)]
        usual = middle(region.magnitude[region.drawing], 1.0)
        self._add(Kind.CLOSED_TIE_LINE, ties, terms, sign=0, usual=usual, scale=self._means[shape], unusual=2)
