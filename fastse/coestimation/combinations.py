"""Testing whole combinations of statuses and meters, without an estimate for each.

One estimate is made with the doubtful switches released and the doubtful meters left out. Every combination
then imposes some of their rows on it, and the rise in the objective follows from their joint covariance.
"""

from dataclasses import dataclass

import numpy as np

from fastse.base.arrays import as_int32, components, flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import CLEAR
from fastse.coestimation.case import StatusCase
from fastse.engine.nominal import LOWEST
from fastse.engine.readout import wrapped
from fastse.hypotheses.evidence import EXACT_VARIANCE
from fastse.hypotheses.limits import FEW, SHORTLIST
from fastse.hypotheses.modes import FAVOURED
from fastse.hypotheses.switch_evidence import FLOW_VARIANCE
from fastse_kernels import beam

# Of an angle and a magnitude. Wide enough to cost nothing, yet it holds up a line between released switches.
PRIOR_VARIANCE = (np.pi**2, (1 - LOWEST) ** 2)
JOINTLY = 60  # switches and meters that are ranked together
_BEAM_MEMORY, _WIDEST_BEAM = 2**23, 2048  # floats, and combinations


@dataclass(frozen=True)
class Combinations:
    """For some switches and meters, cheapest first."""

    switches: Indices
    meters: Indices
    closed: Flags  # (combinations, switches)
    left_out: Flags  # (combinations, meters)
    cost: Floats
    horizon: float  # combinations that are not listed trailed the best by at least this, when dropped


class Released:
    """The estimate with some switches' statuses and some meters set aside."""

    def __init__(
        self, case: StatusCase, closed: Flags, switches: Flags, left_out: Flags, near: Floats
    ) -> None:
        self._case, self._closed, self._released = case, closed, switches
        network, size = case.network, len(case.network.buses)
        mean, statuses = near.copy(), np.where(switches, np.nan, closed)
        mean[:size, 1] = 1.0
        setup, measured = case.provisional(
            statuses, np.zeros_like(closed), left_out, mean, PRIOR_VARIANCE, case.settings.conditions
        )
        self._solution, plan = case.solve(setup, measured, near), setup.plan
        topology = plan.topology
        self._part = components(size, np.concatenate([topology.lines, network.switch_ends[topology.closed]]))
        self._has_source = flags(size, self._part[topology.sources])
        # A part that is cut off floats in this model, and its meters' residuals stay in the objective.
        fitted = (self._solution.problem.weight * self._solution.residual**2)[plan.rows.of_meter]
        self._cost_if_dead, self._cost_if_live = (
            np.bincount(self._part[case.meters.bus], cost * ~left_out, size)
            for cost in (
                case.misfit_if_dead - np.minimum(fitted, case.against_zero + CLEAR**2),
                case.false_zero_penalty * case.unread,
            )
        )

    def rank(self, switches: Indices, meters: Indices) -> Combinations:
        """The combinations of these; other released switches stay free."""
        case, count = self._case, switches.size
        residual, covariance, floor, rows = self._imposable_rows(switches, meters)
        penalty = np.zeros((len(rows), 2))
        penalty[np.arange(count), 1 - case.reported[switches]] = case.status_penalty[switches]
        penalty[count:, 1] = case.meter_penalty + FAVOURED * case.suspect[meters]

        # Clear-cut choices go first, so that the beam is spent on the close ones.
        alone = (residual**2 / (covariance.diagonal().clip(0) + floor))[rows].sum(2)
        order = np.argsort(-np.append(alone[:count].max(1), np.full(meters.size, 10 * case.meter_penalty)))
        parts, joins = self._parts(switches)
        choices = beam.Choices(
            as_int32(rows[order]),
            penalty[order],
            as_int32(np.pad(joins, ((0, meters.size), (0, 0)))[order]),
            np.append(0.0, self._cost_if_dead[parts]),
            np.append(0.0, self._cost_if_live[parts]),
        )
        width = max(min(_WIDEST_BEAM, 2 ** len(rows) + 1, _BEAM_MEMORY // (8 * len(rows) ** 2)), SHORTLIST)
        reach = FEW * case.status_limit  # by which a partial combination may trail the best
        found, cost, dropped = beam.search(residual, covariance, floor, choices, width, reach)
        found = found[:, np.argsort(order)]
        return Combinations(switches, meters, found[:, :count], found[:, count:], cost, dropped)

    def _imposable_rows(self, switches: Indices, meters: Indices) -> tuple[Floats, Floats, Floats, Indices]:
        """The residuals, their covariance and each row's own variance; and the rows that each option imposes.

        Those are (choices, option, 2): a switch is open or closed, and a meter is kept or left out.
        """
        located, places, count = self._case.meters, self._solution.setup.plan.places, switches.size
        at = [places.switch_end[switches, 0], places.switch_drop[switches], located.place[meters]]
        current = np.append(np.zeros(2 * count, bool), located.is_current[meters])
        estimate, covariance = self._solution.covariance.joint(places.sites(np.concatenate(at), current))

        # A last row that says nothing pads the options that impose fewer than two.
        blank, meter_rows = estimate.size, 4 * count + 2 * np.arange(meters.size) + located.part[meters]
        residual, floor = np.append(-estimate, 0.0), np.ones(blank + 1)
        floor[: 2 * count] = EXACT_VARIANCE * FLOW_VARIANCE  # statuses are exact, but may repeat one another
        floor[2 * count : 4 * count] = EXACT_VARIANCE
        residual[meter_rows] += (located.scan.value * located.scale)[meters]
        floor[meter_rows] = (located.scan.std_dev * located.scale)[meters] ** 2
        angles = np.append(np.arange(2 * count, 4 * count, 2), meter_rows[located.is_angle[meters]])
        residual[angles] = wrapped(residual[angles])

        rows = np.full((count + meters.size, 2, 2), blank)
        rows[:count] = np.arange(4 * count).reshape(2, count, 2).transpose(1, 0, 2)
        rows[count:, 0, 0] = meter_rows
        if self._case.plan.dc:
            rows[:, :, 1] = blank
        return residual, np.pad(covariance, (0, 1)), floor, rows

    def _parts(self, switches: Indices) -> tuple[Indices, Indices]:
        """The parts of the network that only these switches can energise, and which each switch joins."""
        ends = self._part[self._case.network.switch_ends]
        others = self._released & self._closed & ~flags(self._closed.size, switches)
        reach = components(self._part.size, ends[others])
        fed = np.isin(reach[ends[switches]], reach[self._has_source])
        parts, number = np.unique(ends[switches][~fed], return_inverse=True)
        joins = np.zeros(fed.shape, int)
        joins[~fed] = 1 + number
        return parts, joins
