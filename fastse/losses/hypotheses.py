"""Every explanation that is tried, as columns over the rows and the scans.

A hypothesis has one or two unknowns and four *slots*. An unknown's column is its slot 0 or 1; on a line it
moves linearly to slot 2 or 3 as the position goes from 0 to 1. A slot is a sum of *terms*, and a term is
one row times one *shape* in time. Readings are the model's values plus the columns times the unknowns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastse.causes.columns import ends_to_rows
from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import expand, first_of_each
from fastse.losses.pool import Estimates, Pool
from fastse_kernels.equations import POWER

UNDER_METERING, CONNECTION, GAIN, OFFSET, IMPEDANCE = range(5)
VAGUE = 0.1  # a reading with a larger relative deviation is a guess, whose errors do not average out


class Pattern(NamedTuple):
    """A course in time that was read from the data, and the fall in the objective that this must earn."""

    on: Flags  # (scans)
    cost: float = 0.0
    profile: Floats | None = None  # (scans) the one shape to try, if not the usual ones


class Traits(NamedTuple):
    """One value a hypothesis."""

    kind: Indices
    element: Indices  # a bus, a branch, or the first meter
    unknowns: Indices
    sign: Floats  # that the first unknown must have, or 0
    typical: Floats  # its likeliest magnitude
    scale: Floats  # the finding's size for each unit of it
    cost: Floats  # in the objective, beyond that of its unknowns


@dataclass(frozen=True, eq=False)
class Hypotheses:
    traits: Traits
    pattern: Pattern
    slots: sparse.csc_array  # (terms, 4·hypotheses)
    row: Indices  # (terms) among the catalogue's rows
    shape: Indices  # (terms)
    shapes: Floats  # (shapes, scans), whether on or not; without a profile, the first are the rows' readings
    frauds: Indices  # the plainest hypothesis on each load: its P and Q meters read one share of it
    voltmeters: Indices  # the hypothesis on each voltmeter's gain


Term = tuple[int, ArrayLike, ArrayLike, ArrayLike]  # slot, probe, shape, coefficient


class Catalogue:
    """Makes the hypotheses for a region of the network, over the `rows` that they touch.

    A *probe* is all the rows that see extra power at a bus or at a branch end, or else one row.
    """

    def __init__(self, pool: Pool, first: Estimates, kept: Flags, region: Flags) -> None:
        self._pool, self._kept = pool, kept
        plan, network = pool.plan, pool.plan.network
        rows, meters, places = plan.rows, plan.meters, plan.places
        region = region & pool.setup.estimated
        self.lines: Indices = np.flatnonzero(plan.topology.branch_on & region[network._branch_ends].all(1))
        home = places.home[rows.place].repeat(2)
        self.rows: Indices = np.flatnonzero(pool.used & region[home] & ~rows.is_prior)
        self.bus: Indices = home[self.rows]
        meter = np.full(rows.count, -1)
        meter[rows.of_meter] = np.arange(rows.of_meter.size)
        self.meter: Indices = meter[self.rows]
        each, part = np.arange(self.rows.size), self.rows % 2
        self.is_power: Flags = (rows.quantity[self.rows] == POWER) & (self.meter >= 0)
        self.is_voltmeter: Flags = np.append(meters.scan.kind == "vm", False)[self.meter]
        injection = (rows.quantity[self.rows] == POWER) & (
            rows.place[self.rows // 2] == places.injection[self.bus]
        )

        self.is_injection: Flags = injection & self.is_power
        at_buses = sparse.csc_array(
            (injection * 1.0, (each, 2 * self.bus + part)), shape=(each.size, 2 * region.size)
        )
        self.at_ends = sparse.csc_array(ends_to_rows(pool.setup).tocsr()[self.rows])
        self._probes = sparse.hstack([sparse.eye_array(each.size), at_buses, self.at_ends], format="csc")
        self._probes.eliminate_zeros()
        self._at_bus, self._at_line = each.size, each.size + 2 * region.size

        self.readings: Floats = np.ascontiguousarray(pool.target[:, self.rows].T)
        self.mean: Floats = self.readings.mean(1, where=kept)
        self.deviation: Floats = np.sqrt(np.median(pool.noise[:, self.rows], axis=0))
        self.magnitude: Floats = np.sqrt((self.readings**2).mean(1, where=kept))
        self.vague: Flags = self.is_power & (self.deviation > VAGUE * self.magnitude)
        self.flows: Floats = pool.values(first, places.branch_end[self.lines].ravel()).T

        # The other row of a site follows its first, if both are in use.
        self._partner = np.where(np.append(np.diff(self.rows) == 1, False) & (part == 0), each + 1, -1)
        self._drawing = (
            injection & self.is_power & (self.mean < 0) & (part == 0) & ~network.buses.reference[self.bus]
        )
        self.loads: Indices = first_of_each(self.bus, np.flatnonzero(self._drawing & ~self.vague))
        load = np.zeros(region.size)
        load[self.bus[self._drawing]] = -self.mean[self._drawing]
        self._usual_load = float(np.median(load[load > 0])) if load.any() else 0.01
        metered = np.unique(self.bus[injection & self.is_power & (part == 0)])
        self._customers = metered[
            ((network.buses.load_mw > 0) | (load > 0))[metered] & ~network.buses.reference[metered]
        ]
        self._load = np.where(load > 0.1 * self._usual_load, load, self._usual_load)

        drawn = self.rows[self._drawing]
        self.curves: Floats = (first.residual - pool.target)[:, drawn].T  # estimates, which owe nothing to λ
        total = self.curves.sum(0) if drawn.size else np.ones(kept.size)
        self.feeder_curve: Floats = np.where(kept, total / total.mean(where=kept), 1.0)

    def hypotheses(self, pattern: Pattern) -> Hypotheses:
        self._traits: list[Traits] = []
        self._terms: list[tuple[Indices, ...]] = []
        self._count, frauds, voltmeters = 0, np.zeros(0, int), np.zeros(0, int)
        counted = (pattern.on & self._kept) / self._kept.sum()
        if pattern.profile is not None:
            shapes = pattern.profile[None]
            self._means = shapes @ counted
            self._any_customer(0)
        else:
            whole, steady = bool(pattern.on.all()), np.ones(self._kept.size)
            shapes = np.vstack([self.readings, self.feeder_curve, steady, *([self.flows] * whole)])
            self._means, common = shapes @ counted, self.rows.size
            frauds, voltmeters = self._own_shapes(), self._meters(common + 1)
            self._any_customer(common)
            if self._kept.sum() > 1:
                self._any_customer(common + 1)
            if whole:
                flows = common + 2 + 4 * np.arange(self.lines.size)
                terms: list[Term] = [(0, self._at_line + 4 * self.lines + k, flows + k, -1) for k in range(4)]
                self._add(IMPEDANCE, self.lines, terms, sign=0, typical=0.2, scale=1, cost=2)

        slot, probe, shape, coefficient = map(np.concatenate, zip(*self._terms, strict=True))
        term, entry = expand(self._probes.indptr[probe], np.diff(self._probes.indptr)[probe])
        keys, index = np.unique(self._probes.indices[entry] * len(shapes) + shape[term], return_inverse=True)
        slots = sparse.csc_array(
            (coefficient[term] * 1.0, (index, slot[term])), shape=(keys.size, 4 * self._count)
        )
        traits = Traits(*map(np.concatenate, zip(*self._traits, strict=True)))
        traits = traits._replace(cost=traits.cost + pattern.cost)
        row, shape = np.divmod(keys, len(shapes))
        return Hypotheses(traits, pattern, slots, row, shape, shapes, frauds, voltmeters)

    def _add(self, kind: int, element: Indices, terms: list[Term], **traits: ArrayLike) -> Indices:
        """A family of hypotheses, one for each element. A negative probe or shape stands for no term."""
        numbers = self._count + np.arange(element.size)
        self._count += element.size
        given = traits | {
            "kind": kind,
            "element": element,
            "unknowns": 1 + any(term[0] % 2 for term in terms),
        }
        self._traits.append(Traits(**{name: np.broadcast_to(v, element.shape) for name, v in given.items()}))
        for slot, *rest in terms:
            columns = np.broadcast_arrays(4 * numbers + slot, *rest)
            self._terms.append(tuple(c[(columns[1] >= 0) & (columns[2] >= 0)] for c in columns))
        return numbers

    def _own_shapes(self) -> Indices:
        """Theft that follows a metered load: at its own meter, or on a line next to it."""
        p, q, buses = self.loads, self._partner[self.loads], self.bus[self.loads]
        at = self._at_bus + 2 * buses
        traits = {"sign": 1, "typical": 0.7, "scale": -self._means[p]}
        tied = self._add(UNDER_METERING, buses, [(0, at, p, -1), (0, at + 1, q, -1)], cost=0, **traits)
        self._add(UNDER_METERING, buses, [(0, at, p, -1)], cost=3, **traits)
        several = self._kept.sum() > 1  # in one scan all shapes are alike
        if several:
            self._add(UNDER_METERING, buses, [(0, at, p, -1), (1, at + 1, p, -1)], cost=0, **traits)

        load_at = np.full(self._load.size, -1)
        load_at[buses] = p
        neighbour = load_at[self._pool.plan.network._branch_ends[self.lines]]
        line, end = np.nonzero((neighbour >= 0) & self._is_line[:, None])
        lines, p = self.lines[line], neighbour[line, end]
        at, traits = self._at_line + 4 * lines, traits | {"scale": -self._means[p], "cost": 2}
        self._add(
            CONNECTION,
            lines,
            [(k & 2, at + k, self._partner[p] if k % 2 else p, -1) for k in range(4)],
            **traits,
        )
        if several:
            self._add(CONNECTION, lines, [(k, at + k, p, -1) for k in range(4)], **traits)
        return tied

    @property
    def _is_line(self) -> Flags:
        branches = self._pool.plan.network.branches
        return ((branches.tap == 1) & (branches.shift_deg == 0))[self.lines]

    def _any_customer(self, shape: int) -> None:
        """Theft of a shape that is nobody's in particular, with any power factor."""
        buses, lines, mean = self._customers, self.lines[self._is_line], self._means[shape]
        traits = {"sign": 1, "scale": mean}
        terms: list[Term] = [(k, self._at_bus + 2 * buses + k, shape, 1) for k in range(2)]
        self._add(UNDER_METERING, buses, terms, typical=0.7 * self._load[buses], cost=1, **traits)
        terms = [(k, self._at_line + 4 * lines + k, shape, 1) for k in range(4)]
        self._add(CONNECTION, lines, terms, typical=0.7 * self._usual_load, cost=0, **traits)

    def _meters(self, steady: int) -> Indices:
        """Honest faults. A load's meter that reads too little is under-metering, and so not among them."""
        rows = np.flatnonzero((self.meter >= 0) & (self.deviation > 0))
        sign, too_much = self._drawing * 1.0, self._drawing * -1.0
        self._add(
            OFFSET,
            self.meter[rows],
            [(0, rows, steady, 1)],
            sign=too_much[rows],
            typical=20 * self.deviation[rows],
            scale=self._means[steady],
            cost=2,
        )

        def gains(first: Indices, terms: list[Term], cost: float) -> Indices:
            typical = np.where(self._drawing[first], 0.3, 4 * self.deviation[first] / self.magnitude[first])
            return self._add(
                GAIN,
                self.meter[first],
                terms,
                sign=sign[first],
                typical=typical,
                scale=self._means[first],
                cost=cost,
            )

        angle = self._pool.plan.meters.is_angle[self.meter[rows]]
        rows = rows[~angle & (self.deviation[rows] < VAGUE * self.magnitude[rows])]
        alone = gains(rows, [(0, rows, rows, 1)], 2)
        pairs = rows[self.is_power[rows] & (self._partner[rows] >= 0)]
        gains(pairs, [(0, pairs, pairs, 1), (0, self._partner[pairs], self._partner[pairs], 1)], 1)
        for head in self._pool.plan.topology.references:  # its meters may share their transformers
            together = rows[self.is_power[rows] & (self.bus[rows] == head)]
            if together.size > 2:
                gains(together[:1], [(0, row, row, 1) for row in together], 1)
        return alone[self.is_voltmeter[rows]]
