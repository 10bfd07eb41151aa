"""Testing whole combinations of statuses and meters, without an estimate for each.

One estimate is made with the doubtful switches released and the doubtful meters left out. Every combination
then imposes some of their rows on it, and the rise in the objective follows from their joint covariance.
"""

from dataclasses import dataclass

import numpy as np

from fastse.base.arrays import components, flags, narrow
from fastse.base.columns import Flags, Floats, Indices
from fastse.coestimation.trial import Inquiry
from fastse.engine.fitting import solve
from fastse.engine.readout import wrapped
from fastse.engine.solution import Solution
from fastse.model.prior import PriorStates
from fastse_kernels import beam

# Wide enough to cost nothing, yet firm enough to hold up a line that floats between released switches.
PRIOR_VARIANCE = (np.array([10.0, 0.25]), np.array([100.0, 100.0]))
_DROP_FLOOR, _FLOW_FLOOR = 1e-12, 1e-10  # variances: statuses are exact, but may repeat one another
_BEAM_MEMORY = 2**23  # floats
_WIDEST_BEAM = 2048
_REACH = 6  # penalties by which a partial combination may trail the best


@dataclass(frozen=True)
class Ranking:
    """Combinations for some switches and meters, cheapest first."""

    switches: Indices
    meters: Indices
    closed: Flags  # (combinations, switches)
    left_out: Flags  # (combinations, meters)
    cost: Floats
    horizon: float  # combinations that are not listed trailed the best by at least this, when dropped


class Released:
    """The estimate with some switches' statuses and some meters set aside."""

    def __init__(
        self, inquiry: Inquiry, closed: Flags, switches: Flags, left_out: Flags, near: Floats
    ) -> None:
        self._inquiry, self._closed, self._released = inquiry, closed, switches
        network, size = inquiry.network, len(inquiry.network.buses)
        variance = np.repeat(PRIOR_VARIANCE, [size, closed.size], axis=0)
        mean = near.copy()
        mean[:size, 1] = 1.0
        statuses = np.where(switches, np.nan, closed)
        plan = inquiry.provisional_plan(statuses, np.zeros_like(closed), PriorStates(mean, variance))
        self._solution: Solution = solve(*inquiry.prepare(plan, left_out), near)
        topology = plan.topology
        self._part = components(size, np.concatenate([topology.lines, network.switch_ends[topology.closed]]))
        self._has_source = flags(size, self._part[topology.sources])
        # A part that is cut off floats in this model, and its meters' residuals stay in the objective.
        fitted = (self._solution.problem.weight * self._solution.residual**2)[plan.rows.of_meter]
        self._cost_if_dead, self._cost_if_live = (
            np.bincount(self._part[inquiry.meters.bus], cost * ~left_out, size)
            for cost in (
                inquiry.misfit_if_dead - np.minimum(fitted, inquiry.against_zero + 9),
                inquiry.false_zero_penalty * inquiry.reads_dead,
            )
        )

    def rank(self, switches: Indices, meters: Indices) -> Ranking:
        """The combinations of these; other released switches stay free."""
        inquiry, count = self._inquiry, switches.size
        residual, covariance, floor, rows = self._imposable_rows(switches, meters)
        penalty = np.zeros((len(rows), 2))
        penalty[np.arange(count), 1 - inquiry.reported[switches]] = inquiry.status_penalty[switches]
        penalty[count:, 1] = inquiry.meter_penalty

        # Clear-cut choices go first, so that the beam is spent on the close ones.
        alone = (residual**2 / (covariance.diagonal().clip(0) + floor))[rows].sum(2)
        order = np.argsort(-np.append(alone[:count].max(1), np.full(meters.size, 10 * inquiry.meter_penalty)))
        parts, joins = self._parts(switches)
        choices = beam.Choices(
            narrow(rows[order]),
            penalty[order],
            narrow(np.pad(joins, ((0, meters.size), (0, 0)))[order]),
            np.append(0.0, self._cost_if_dead[parts]),
            np.append(0.0, self._cost_if_live[parts]),
        )
        widest = min(_WIDEST_BEAM, 2 ** min(len(rows), 20) + 16)
        width = int(np.clip(_BEAM_MEMORY // (8 * len(rows) ** 2), 16, widest))
        reach = _REACH * inquiry.status_limit
        found, cost, dropped = beam.search(residual, covariance, floor, choices, width, reach)
        found = found[:, np.argsort(order)]
        return Ranking(switches, meters, found[:, :count], found[:, count:], cost, dropped)

    def _imposable_rows(self, switches: Indices, meters: Indices) -> tuple[Floats, Floats, Floats, Indices]:
        """The residuals, their covariance and each row's own variance; and the rows that each option imposes.

        Those are (choices, option, 2): a switch is open or closed, and a meter is kept or left out.
        """
        located, places, count = self._inquiry.meters, self._solution.setup.plan.places, switches.size
        at = [places.switch_end[switches, 0], places.switch_drop[switches], located.place[meters]]
        current = np.append(np.zeros(2 * count, bool), located.is_current[meters])
        estimate, covariance = self._solution.covariance.joint(places.sites(np.concatenate(at), current))

        # A last row that says nothing pads the options that impose fewer than two.
        blank, meter_rows = estimate.size, 4 * count + 2 * np.arange(meters.size) + located.part[meters]
        residual, floor = np.append(-estimate, 0.0), np.ones(blank + 1)
        floor[: 2 * count], floor[2 * count : 4 * count] = _FLOW_FLOOR, _DROP_FLOOR
        residual[meter_rows] += (located.scan.value * located.scale)[meters]
        floor[meter_rows] = (located.scan.std_dev * located.scale)[meters] ** 2
        angles = np.append(np.arange(2 * count, 4 * count, 2), meter_rows[located.is_angle[meters]])
        residual[angles] = wrapped(residual[angles])

        rows = np.full((count + meters.size, 2, 2), blank)
        rows[:count] = np.arange(4 * count).reshape(2, count, 2).transpose(1, 0, 2)
        rows[count:, 0, 0] = meter_rows
        if self._inquiry.dc:
            rows[:, :, 1] = blank
        return residual, np.pad(covariance, (0, 1)), floor, rows

    def _parts(self, switches: Indices) -> tuple[Indices, Indices]:
        """The parts of the network that only these switches can energise, and which each switch joins."""
        ends = self._part[self._inquiry.network.switch_ends]
        others = self._released & self._closed & ~flags(self._closed.size, switches)
        reach = components(self._part.size, ends[others])
        fed = np.isin(reach[ends[switches]], reach[self._has_source])
        parts, number = np.unique(ends[switches][~fed], return_inverse=True)
        joins = np.zeros(fed.shape, int)
        joins[~fed] = 1 + number
        return parts, joins
