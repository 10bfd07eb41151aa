"""Ranking every explanation by the one test of hypotheses, without an estimate for any."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fastse.causes.cause import VARIANTS, Cause, is_transformer
from fastse.causes.columns import THROUGH, BranchModel, end_columns, ends_to_rows, project
from fastse.causes.fit import Fit
from fastse.causes.splits import best_splits
from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import flags
from fastse.engine.covariance import Covariance
from fastse.engine.grid import Values
from fastse.engine.significance import fall

_SAMPLES = 16  # noise vectors that gauge every branch's variance, in all scans together
_BRANCHES, _METERS, _BUSES = 24, 12, 8  # that are tested exactly
_WORTH_A_LOOK = 0.1  # share of the largest statistic
_CARRYING = 8.0**2  # a reading, in squared deviations, that shows a branch to be in service


@dataclass(frozen=True, eq=False)
class Lead:
    cause: Cause
    fall: float  # by the linear test; at best, for a change of status
    columns: Floats  # over the screen's own columns, in the last scan

    @property
    def promise(self) -> float:
        return self.fall - self.cause.penalty


class Screen:
    """The likeliest meters and branches are picked over the whole network, and then tested exactly.

    The screen's columns are four for each of its branches, then one for each of its meters.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._inquiry = fit, fit.inquiry
        self._plan = plan = fit.solution.setup.plan
        self._single = len(fit.solutions) == 1
        through, alone = self._rough_statistics()
        least = max(
            self._inquiry.limit(1) / 2, _WORTH_A_LOOK * max(through.max(initial=0), alone.max(initial=0))
        )
        self._branches = _top(through, _BRANCHES, least)
        meters = _top(alone, _METERS, least)
        self._meters = np.flatnonzero(
            np.isin(plan.rows.of_meter // 2, plan.rows.of_meter[meters] // 2) & (alone > 0)
        )

        ends = plan.network._branch_ends
        self._buses = np.zeros(0, int)
        if self._single and through.max(initial=0) > self._inquiry.limit(2):
            # A split shows on several of its bus's branches. Where there are switches, they stand for it.
            score = np.bincount(
                ends[self._branches].ravel(), through[self._branches].repeat(2), plan.topology.size
            )
            score[np.bincount(plan.topology.lines.ravel(), minlength=score.size) < 3] = 0
            score[plan.network._switch_ends] = 0
            self._buses = _top(score, _BUSES, 0)
            feeders = np.flatnonzero(np.isin(ends, self._buses).any(1) & plan.topology.branch_on)
            self._branches = np.union1d(self._branches, feeders)
        self.leads = sorted([*self._tested(), *self._from_idle_meters()], key=lambda lead: -lead.promise)

    def _covariances(self) -> Iterator[Covariance]:
        for solution in self._fit.solutions:  # those of a series are not kept, for their size
            yield solution.best_covariance if self._single else solution.fresh_covariance()

    def _rough_statistics(self) -> tuple[Floats, Floats]:
        """For each branch the fall from any flow through it, and for each meter that from its own error.

        The variance of Aᵀλ is gauged for all branches at once, from the multipliers of a few noise vectors.
        Over a series, the flow is taken as constant or as a constant share of the branch's own.
        """
        plan, random = self._plan, np.random.default_rng(0)
        branches, of_meter = np.arange(len(plan.network.branches)), plan.rows.of_meter
        pull, variance = np.zeros((2, 2, branches.size), complex)
        meter_pull, meter_variance = np.zeros((2, of_meter.size))
        samples = -(-_SAMPLES // len(self._fit.solutions))
        for covariance in self._covariances():
            setup, rows = covariance.setup, covariance.setup.plan.rows
            gather = ends_to_rows(setup, covariance).T
            deviation = np.sqrt(np.where(setup.analysis.used, rows.variance, 0))
            noise = (covariance.times(deviation * random.standard_normal(rows.count)) for _ in range(samples))
            multipliers = np.column_stack([covariance.multiplier, *noise])
            at_ends = (gather @ multipliers).reshape(-1, 4, samples + 1)
            across = (at_ends[:, 0] - at_ends[:, 2]) + 1j * (at_ends[:, 1] - at_ends[:, 3])
            own = (
                np.ones(branches.size)
                if self._single
                else BranchModel(covariance, branches).flows[:, :2] @ [1, -1j]
            )
            for shape, weighted in enumerate((across, across * own[:, None])):
                pull[shape] += weighted[:, 0]
                variance[shape] += (weighted[:, 1:].real ** 2 + 1j * weighted[:, 1:].imag ** 2).mean(1)
            removable = (
                ~setup.analysis.critical & (rows.variance > 0) & np.isfinite(covariance.multiplier_variance)
            )
            meter_pull += np.where(removable, covariance.multiplier, 0)[rows.of_meter]
            meter_variance += np.where(removable, covariance.multiplier_variance, 0)[rows.of_meter]
        floor = 1e-9 * plan.rows.power_weight  # what rounding leaves on a branch that nothing checks
        through = pull.real**2 / (variance.real + floor) + pull.imag**2 / (variance.imag + floor)
        return np.nan_to_num(through.max(0)), np.nan_to_num(
            meter_pull**2 / np.maximum(meter_variance, 1e-300)
        )

    def _tested(self) -> Iterator[Lead]:
        branches, meters = self._branches, self._meters
        if not branches.size + meters.size:
            return
        totals: dict[Cause, tuple[Floats, Floats, Floats]] = {}
        for covariance in self._covariances():
            rows = covariance.setup.plan.rows
            used = covariance.setup.analysis.used[rows.of_meter[meters]] * 1.0
            own = sparse.csc_array(
                (used, (rows.of_meter[meters], np.arange(meters.size))), shape=(rows.count, meters.size)
            )
            columns = sparse.hstack(
                [ends_to_rows(covariance.setup, covariance)[:, end_columns(branches)], own], format="csc"
            )
            self._pull, self._information = project(covariance, columns)
            model = BranchModel(covariance, branches)
            for cause, basis in (*self._branch_hypotheses(model), *self._meter_hypotheses()):
                pull, information, _ = totals.get(cause, (0.0, 0.0, None))
                totals[cause] = (
                    pull + basis.T @ self._pull,
                    information + basis.T @ self._information @ basis,
                    basis,
                )
        leads = [
            Lead(cause, float(fall(pull, information)), basis)
            for cause, (pull, information, basis) in totals.items()
        ]
        for lead in leads:
            if lead.cause.kind == "branch_status":  # an open branch is the limit of a wrong impedance
                same = (
                    other.fall for other in leads if other.cause.identity == ("impedance", lead.cause.element)
                )
                lead = replace(lead, fall=max(lead.fall, *same, 0.0))
            yield lead
        for bus in self._buses.tolist():
            yield from self._split_leads(bus, model)

    def _basis(self, index: int, directions: Floats) -> Floats:
        basis = np.zeros((self._pull.size, directions.shape[1]))
        basis[4 * index : 4 * index + 4] = directions
        return basis

    def _branch_hypotheses(self, model: BranchModel) -> Iterator[tuple[Cause, Floats]]:
        plan, limit = self._plan, self._inquiry.limit
        network, on = plan.network, plan.topology.branch_on
        has_tap = is_transformer(network)
        for variant in ["reactance"] if plan.dc else VARIANTS:
            directions = model.directions(variant)
            for index, k in enumerate(self._branches.tolist()):
                lossless = network.branches.r_pu[k] == 0
                if on[k] and (has_tap[k] if variant == "tap" else variant != "length" or not lossless):
                    kind = "tap" if variant == "tap" else "impedance"
                    yield (
                        Cause(
                            kind,
                            k,
                            limit(VARIANTS[variant]),
                            variant=variant,
                            may_be_open=bool(self._may_change_status[k]),
                        ),
                        self._basis(index, directions[index]),
                    )
        for index, k in enumerate(self._branches.tolist()):
            if self._may_change_status[k]:
                yield Cause("branch_status", k, limit(0)), self._basis(index, THROUGH)

    @cached_property
    def _may_change_status(self) -> Flags:
        plan, scan = self._plan, self._plan.meters.scan
        network, on = plan.network, plan.topology.branch_on
        clear = (
            (plan.meters.against_zero(plan.dc)[1] > _CARRYING)
            & (scan.element_type == "branch")
            & (scan.kind != "vm")
        )
        carrying = flags(on.size, plan.meters.element[clear & ~self._fit.left_out])
        ends_in_service = np.logical_and(*network.buses.in_service[network._branch_ends.T])
        connectable = ends_in_service & (
            (network.branches.x_pu != 0) | ((network.branches.r_pu != 0) & (not plan.dc))
        )
        # A branch between switches has its status in them.
        switched = np.isin(network._branch_ends, network._switch_ends).all(1)
        return np.where(on, ~carrying & ~switched, connectable)

    def _meter_hypotheses(self) -> Iterator[tuple[Cause, Floats]]:
        rows, limit = self._plan.rows.of_meter[self._meters], self._inquiry.limit
        own = np.eye(self._pull.size)[:, 4 * self._branches.size :]
        for index, meter in enumerate(self._meters.tolist()):
            yield Cause("bad_measurement", meter, limit(1), meters=(meter,)), own[:, [index]]
            for other in np.flatnonzero(rows == rows[index] + 1).tolist() if rows[index] % 2 == 0 else ():
                pair = meter, int(self._meters[other])
                # A pair must do clearly better than its stronger member.
                yield Cause("bad_measurement", meter, limit(1) + 12.0, meters=pair), own[:, [index, other]]

    def _split_leads(self, bus: int, model: BranchModel) -> Iterator[Lead]:
        network, on = self._plan.network, self._plan.topology.branch_on
        index, side = np.nonzero((network._branch_ends[self._branches] == bus) & on[self._branches, None])
        bases = np.stack(
            [self._basis(i, model.parting[i, s]) for i, s in zip(index.tolist(), side, strict=True)]
        )
        parts, gained = best_splits(bases, self._pull, self._information)
        ends = 2 * self._branches[index] + side
        penalty = self._inquiry.limit(1) + 2 * np.log(2.0) * min(ends.size, 12)
        yield Lead(
            Cause("bus_split", bus, penalty, feeders=tuple(ends[parts].tolist())), gained, bases[parts].sum(0)
        )

    def _from_idle_meters(self) -> Iterator[Lead]:
        """Readings that the estimate does not use, or cannot follow: something where nothing should be, or
        no voltage on a live bus."""
        plan, limit = self._plan, self._inquiry.limit
        meters, ends, on = plan.meters, plan.network._branch_ends, plan.topology.branch_on
        readings = self._fit.unexplained_readings - (len(self._fit.solutions) - 1)
        odd = readings > limit(1) * np.sqrt(len(self._fit.solutions))
        nothing = np.zeros((0, 0))
        for meter in _top(readings * odd, _METERS, 0).tolist():
            yield Lead(Cause("bad_measurement", meter, limit(1), meters=(meter,)), readings[meter], nothing)

        on_branch, island = meters.scan.element_type == "branch", plan.topology.island
        in_island = np.bincount(
            island[meters.bus], readings * odd * ~plan.topology.live[meters.bus], island.size
        )
        gain = np.bincount(meters.element[odd & on_branch], readings[odd & on_branch], on.size)
        gain = np.where(
            on, 0, np.maximum(gain, in_island[island[ends]].max(1) * plan.topology.live[ends].any(1))
        )
        reading = meters.scan.value * meters.scale
        no_voltage = np.flatnonzero(
            (meters.scan.kind == "vm") & (reading < 0.5) & ~plan.rows.on_dead_part & ~self._fit.left_out
        )
        if not plan.dc:
            silent = np.bincount(
                meters.bus[no_voltage],
                1 / plan.rows.variance[plan.rows.of_meter[no_voltage]].clip(1e-12),
                island.size,
            )
            gain = np.where(on, silent[ends].sum(1), gain)
        for k in _top(gain * self._may_change_status, 4, 0).tolist():
            yield Lead(Cause("branch_status", k, limit(0)), gain[k], nothing)

    def explain_the_same(self, first: Lead, second: Lead) -> bool:
        """Whether the two together do little better than the stronger alone."""
        if not (first.columns.size and second.columns.size):
            return True
        parts = first.columns, second.columns, np.hstack([first.columns, second.columns])
        one, other, both = (float(fall(a.T @ self._pull, a.T @ self._information @ a)) for a in parts)
        return both - max(one, other) < 0.5 * min(one, other) + 6 * (not self._single)


def _top(values: Values, most: int, least: float) -> Indices:
    above = np.flatnonzero(values > least)
    return above[np.argsort(-values[above], kind="stable")[:most]]
