"""The rows of the region under test: what each one is, and the shapes that its errors may have."""

import numpy as np
from scipy import sparse

from fastse.base.arrays import first_of_each, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.grid import PiSections
from fastse.hypotheses.columns import to_rows
from fastse.losses.pool import Estimates, Pool, reads_nothing
from fastse.losses.shapes import common_curves, denoised
from fastse_kernels.equations import POWER

_GUESS = 0.1  # no meter has so large a relative deviation, and the errors of a guess do not average out


def is_guess(deviation: Floats, magnitude: Floats) -> Flags:
    return deviation >= _GUESS * magnitude


class RegionRows:
    """Arrays have one value, or one series, for each of the rows `of_plan`. Indices count among those.

    `at_buses` and `at_ends` mark the rows that see extra P and Q at each bus and at each branch end.
    `drawing` marks the P of customers that consume, and `loads` picks one such row a bus, if no guess.
    `partner` is the Q of each P, or -1. `follows` is the derivative of the `shapes` by the readings.
    """

    def __init__(self, pool: Pool, first: Estimates, kept: Flags, region: Flags) -> None:
        self.plan = plan = pool.plan
        self.kept = kept
        network, rows, places = plan.network, plan.rows, plan.places
        region, home = region & pool.setup.estimated, places.home[rows.place].repeat(2)
        self.lines: Indices = np.flatnonzero(plan.topology.branch_on & region[network.branch_ends].all(1))
        self.of_plan: Indices = np.flatnonzero(pool.used & region[home] & ~rows.is_prior)
        self.bus: Indices = home[self.of_plan]
        meter = np.full(rows.count, -1)
        meter[rows.of_meter] = np.arange(rows.of_meter.size)
        self.meter: Indices = meter[self.of_plan]

        each, part = np.arange(self.of_plan.size), self.of_plan % 2
        power = rows.quantity[self.of_plan] == POWER
        injection = power & (rows.place[self.of_plan // 2] == places.injection[self.bus])
        self.at_buses, self.at_ends = (
            sparse.csc_array(to_rows(pool.setup, element_type, np.arange(len(table))).tocsr()[self.of_plan])
            for element_type, table in (("bus", network.buses), ("branch", network.branches))
        )
        self.is_voltmeter: Flags = np.append(plan.meters.scan.kind == "vm", False)[self.meter]
        self.is_power: Flags = power & (self.meter >= 0)
        self.at_customer: Flags = injection & self.is_power & (part == 0) & ~network.buses.reference[self.bus]
        has_partner = np.append(np.diff(self.of_plan) == 1, False) & (part == 0)
        self.partner: Indices = np.where(has_partner, each + 1, -1)

        readings = pool.measured.T[self.of_plan]
        noise = np.bincount(pool.group, kept) @ pool.noise[:, self.of_plan] / kept.sum()
        self.mean: Floats = readings @ kept / kept.sum()
        self.magnitude: Floats = np.sqrt(readings**2 @ kept / kept.sum())
        self.deviation: Floats = np.sqrt(noise)
        self.relative_deviation: Floats = quotient(self.deviation, self.magnitude, np.inf)
        self.is_guess: Flags = is_guess(self.deviation, self.magnitude)
        self.is_dead: Flags = self.is_power & reads_nothing(self.deviation, self.magnitude)
        self.drawing: Flags = self.at_customer & (self.mean < 0)
        self.loads: Indices = first_of_each(self.bus, np.flatnonzero(self.drawing & ~self.is_guess))
        self.flows: Floats = self.flows_of(pool, first)

        # Estimates, unlike readings, are independent of the multipliers.
        drawn = (first.residual[:, self.of_plan[self.drawing]] - readings[self.drawing].T).T
        total = drawn.sum(0) if drawn.size else np.ones(kept.size)
        self.feeder_curve: Floats = np.where(kept, total / total.mean(where=kept), 1.0)
        self.curves: Floats = common_curves(drawn, kept)
        self.shapes, self.follows = self._shapes(readings, pool.quiet * noise)
        self.shapes[self.is_voltmeter] = first.state[:, self.bus[self.is_voltmeter], 1].T

    def flows_of(self, pool: Pool, estimates: Estimates) -> Floats:
        """(4·lines, scans): P and Q into the series impedance at the from end, then at the to end."""
        network = self.plan.network
        flows = pool.values(estimates, self.plan.places.branch_end[self.lines].ravel())
        sections = PiSections.of(network.branches, self.lines)
        shunts = np.column_stack([sections.from_shunt / sections.tap**2, sections.to_shunt]).ravel().conj()
        if shunts.any():
            squares = estimates.state[:, network.branch_ends[self.lines].ravel(), 1] ** 2
            flows = flows - squares.repeat(2, axis=1) * shunts.view(float)
        return flows.T

    def _shapes(self, readings: Floats, noise: Floats) -> tuple[Floats, sparse.csr_array]:
        """Each row's own shape, and for powers its derivatives by the readings."""
        noisy = np.append(self.is_power & (noise > 0), False)
        paired = noisy[:-1] & noisy[self.partner]
        first = np.flatnonzero(noisy[:-1] & ~np.roll(paired, 1))
        pairs = np.column_stack([first, np.where(paired[first], first + 1, first)])
        basis = np.vstack([self.curves, self.feeder_curve])
        shapes, slope = denoised(readings, noise, pairs, basis, self.kept)
        slope[~paired[first], 1] = 0
        row, column = np.broadcast_arrays(pairs[:, :, None], pairs[:, None])
        entries = slope.ravel(), (row.ravel(), column.ravel())
        return shapes, sparse.csr_array(entries, shape=(noise.size, noise.size))
