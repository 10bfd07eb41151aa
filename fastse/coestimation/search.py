"""The default identification: coestimation points at substations, and whole hypotheses are tested there."""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import components, flags, largest, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL
from fastse.coestimation.case import StatusEstimate
from fastse.coestimation.combinations import JOINTLY, PRIOR_VARIANCE, Combinations, Released
from fastse.coestimation.relaxation import Coestimation
from fastse.coestimation.rivals import Outcome, Rival
from fastse.engine.places import evaluate_sites
from fastse.engine.readout import wrapped
from fastse.engine.rows import any_row
from fastse.hypotheses.limits import FEW, SEVERAL
from fastse.hypotheses.search import extra_cost, improves, is_tie, search
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods
from fastse.hypotheses.switch_evidence import reversal_evidence

_BRANCHES_IN_A_LOOP = 4
_TOLERANCE = 1e-2  # pu and radians; the coestimation only has to point at substations


def identify(reported: StatusEstimate) -> Outcome:
    case, first, examinations = reported.case, reported.without_evident_bad_meters(), list[_Examination]()
    tried: dict[int, StatusEstimate] = {}

    def best_combination(last: StatusEstimate) -> Iterator[StatusEstimate]:
        # Meters that were blamed at first sight must still win against the statuses.
        if not last.clean or (last is first and last.left_out.any() and case.may_change.any()):
            examinations.append(examination := _Examination(last))
            # The first look trusts what the switches' own meters say. Any later one takes nothing on trust.
            for proposal in map(examination.propose, [False, True] if last is first else [True]):
                if proposal and improves(proposal, last):
                    yield proposal.without_evident_bad_meters()
                    return

    def single_reversals(last: StatusEstimate) -> list[StatusEstimate]:
        """These catch what a linear ranking cannot see, such as an ammeter on a switch modelled open."""
        tried.clear()
        for k in _worth_reversing(last).tolist():
            closed = last.closed ^ (np.arange(last.closed.size) == k)
            tried[k] = StatusEstimate(case, closed).without_evident_bad_meters()
        return list(tried.values())

    best, settled = search(first, best_combination, rounds=SEVERAL)
    if settled and (best.closed != case.reported).any() and not case.settings.conditions.is_ideal:
        # Drift widens the first look so far that its beam may have lost the rivals, or the best.
        examinations.append(closer := _Examination(best))
        if (proposal := closer.propose(True)) and improves(proposal, best):
            best = proposal
    best, reversals_settled = search(best, single_reversals, rounds=FEW)
    iterations = tuple(n for examination in examinations for n in examination.relaxation.iterations)
    outcome = Outcome(best, settled, iterations=iterations)
    for ranked in (ranked for examination in examinations for ranked in examination.ranked):
        outcome.read(ranked)
    for switch, other in tried.items() if reversals_settled else ():
        if is_tie(extra := extra_cost(other, best)):
            meters = np.flatnonzero(other.left_out != best.left_out).tolist()
            outcome.rivals.append(Rival((switch,), tuple(meters), extra))
    return outcome


def _worth_reversing(estimate: StatusEstimate) -> Indices:
    """Before meters take the blame: every switch if they are few and much is unexplained, and otherwise
    those that the whole scan doubts."""
    case, blamed = estimate.case, estimate.left_out.sum()
    if not case.may_change.any() or (estimate.clean and not blamed):
        return np.zeros(0, int)
    if case.may_change.sum() <= JOINTLY // 2 and (blamed > 1 or not estimate.clean):
        return np.flatnonzero(case.may_change)
    whole = StatusEstimate(case, estimate.closed, near=estimate) if blamed else estimate
    gain = np.where(~whole.closed & (whole.metered_flow > case.idle), whole.metered_flow**2, 0.0)
    if whole.converged:
        gain = np.fmax(gain, -reversal_evidence(whole.solution))
    return largest((gain - case.status_penalty + ABOUT_AS_WELL) * case.may_change, FEW)


class _Examination:
    """One round: where an estimate is in trouble, and what would mend it."""

    def __init__(self, estimate: StatusEstimate) -> None:
        self._estimate, self._case = estimate, (case := estimate.case)
        # A status gives way when the data pull on it with about the force of one meter's deviation. A voltage
        # difference counts as the flow that it would drive through a few usual branches in series.
        self._flow_weight = case.status_penalty / case.status_limit / case.power_deviation
        self._drop_weight = self._flow_weight * estimate.plan.rows.usual_admittance / _BRANCHES_IN_A_LOOP
        self._coestimation = Coestimation(case, estimate.closed, estimate.left_out, PRIOR_VARIANCE)
        self.relaxation = self._coestimation.solve(self._weights, _TOLERANCE)
        self.ranked: list[Combinations] = []
        self._region = region = self._regions()
        self._of_switch, self._of_meter = region[case.network.switch_ends[:, 0]], region[case.meters.bus]
        named = [member.row for bad in estimate.bad_rows for member in (bad, *bad.alternatives)]
        self._misfitting = flags(estimate.plan.rows.count, np.array(named, int))

    def _weights(self, flow: Floats | None) -> Floats:
        """A switch that carries flow is closed, and the more it carries, the more firmly it is held so."""
        idle, deviation = self._case.idle, self._case.power_deviation
        carried = self._estimate.metered_flow if flow is None else flow / deviation
        firmness = np.select([carried > idle**2, carried > idle], [idle**2, idle], 1.0)
        return np.where(self._estimate.closed, self._drop_weight * firmness, self._flow_weight)

    def _regions(self) -> Indices:
        """For each bus a label, shared within a substation and along idle branches.

        An idle line may be open at either end, so its two substations must be judged together.
        """
        plan, case, state = self._coestimation.setup.plan, self._case, self.relaxation.state
        sites, ends = plan.places.sites(plan.places.branch_end[:, 0]), case.network.branch_ends
        power, _ = evaluate_sites(self._coestimation.problem(state).grid, sites, state)
        idle = plan.topology.branch_on & (np.abs(power[::2]) < case.idle * case.power_deviation)
        idle &= np.isin(ends, case.network.switch_ends).all(1)
        return components(plan.topology.size, np.concatenate([case.network.switch_ends, ends[idle]]))

    def propose(self, thorough: bool) -> StatusEstimate | None:
        """The best combination in the troubled regions, if it differs from the estimate's."""
        case, estimate, of_switch, of_meter = self._case, self._estimate, self._of_switch, self._of_meter
        rows, misfitting = estimate.plan.rows, any_row(self._misfitting)
        carrying = self.relaxation.flow > case.idle * case.power_deviation
        strained = self.relaxation.drop * self._drop_weight > 1 / 2
        violated = np.where(estimate.closed, strained, carrying) | estimate.rejected_statuses
        violated[rows.known_switches[misfitting[rows.status_sites]]] = True

        meters = self._doubtful_meters()
        troubled = flags(self._region.size, of_switch[violated])
        troubled[of_meter[meters | estimate.dead_readings]] = True
        troubled[self._region[rows.zero_buses[misfitting[rows.zero_sites]]]] = True
        if parameters := estimate.plan.parameters:
            troubled[self._region[parameters.ends[parameters.pair[misfitting[rows.parameter_sites]]]]] = True
        if (
            not case.settings.conditions.is_ideal
        ):  # then drift, which the relaxation ignores, strains others too
            troubled &= flags(troubled.size, self._region[self._near_a_misfit()])
            meters &= troubled[of_meter]

        # A switch whose own trusted meter shows a plain flow needs no test.
        trusted = ~flags(troubled.size, of_meter[meters])[of_switch]
        loaded = (estimate.metered_flow > case.plain) & carrying & ~strained
        released = troubled[of_switch] & case.may_change & ~(trusted & loaded)
        if thorough:
            troubled[of_switch[estimate.closed != case.reported]] = True
            troubled |= case.may_change.sum() <= JOINTLY
            if (everything := troubled[of_switch] & case.may_change).sum() <= JOINTLY:
                released, own = everything, case.on_switch & (case.against_zero > case.idle**2)
                meters = meters | (own & np.isin(case.meters.element, np.flatnonzero(released)))
        return self._best(estimate.closed | (carrying & case.may_change), released, meters, thorough)

    def _near_a_misfit(self) -> Flags:
        """The buses at or next to a substation with anything significant in the estimate, or left out of
        it."""
        estimate, near = self._estimate, Neighbourhoods(self._estimate.plan)
        if not estimate.converged:
            return np.ones(near.of_bus.size, bool)
        significant = estimate.solution.normalized**2 > self._case.meter_penalty
        meters = self._case.meters.bus[estimate.left_out | estimate.dead_readings]
        switches = self._case.network.switch_ends[estimate.rejected_statuses, 0]
        nodes = np.append(near.of_row[significant], near.of_bus[np.append(meters, switches)])
        return near.around(flags(near.size, nodes))[near.of_bus]

    def _best(self, closed: Flags, released: Flags, meters: Flags, thorough: bool) -> StatusEstimate | None:
        case, estimate, left_out = self._case, self._estimate, self._estimate.left_out.copy()
        near = case.plan.adopted(self.relaxation.state, self._coestimation.setup.plan)
        assert near is not None
        free = Released(case, closed, released, left_out | meters, near)
        for switches, chosen in self._groups(released, meters, thorough):
            if np.isfinite((ranked := free.rank(switches, chosen)).cost[:1]).any():
                self.ranked.append(ranked)
                closed[switches], left_out[chosen] = ranked.closed[0], ranked.left_out[0]
        if np.array_equal(closed, estimate.closed) and np.array_equal(left_out, estimate.left_out):
            return None
        proposal = StatusEstimate(case, closed, left_out, estimate)
        if left_out.any() and proposal.unobservable > estimate.unobservable:  # that could only hide a misfit
            seeing = StatusEstimate(case, closed, estimate.left_out & left_out, estimate)
            return seeing if seeing.unobservable < proposal.unobservable else proposal
        return proposal

    def _doubtful_meters(self) -> Flags:
        """In each region, those left out so far and the few that the coestimation fits worst."""
        case, state, rows = self._case, self.relaxation.state, self._coestimation.setup.plan.rows
        problem = self._coestimation.problem(state)
        gap = (problem.measured - evaluate_sites(problem.grid, rows.sites, state)[0])[rows.of_meter]
        gap = np.where(case.meters.is_angle, wrapped(gap), gap)
        misfit = quotient(gap**2, problem.variance[rows.of_meter])
        misfit += case.meter_penalty * self._misfitting[self._estimate.plan.rows.of_meter]
        worst = np.flatnonzero((misfit > case.meter_penalty) & ~case.near_zero_phasor)
        worst = worst[np.lexsort((-misfit[worst], self._of_meter[worst]))]
        place = np.arange(worst.size) - np.searchsorted(self._of_meter[worst], self._of_meter[worst])
        return case.whole(flags(misfit.size, worst[place < FEW])) | self._estimate.left_out

    def _groups(self, switches: Flags, meters: Flags, thorough: bool) -> Iterator[tuple[Indices, Indices]]:
        """All together if they are few, and otherwise region by region.

        While one region is ranked the others are free, so two neighbours can each leave an error to the
        other. A thorough look therefore takes neighbours together, unless they are very many.
        """
        label = np.arange(self._region.size) * (switches.sum() + meters.sum() > JOINTLY)
        if thorough and label.any():
            count = np.bincount(
                np.append(self._of_switch[switches], self._of_meter[meters]), minlength=label.size
            )
            links = self._region[self._case.network.branch_ends]
            joined = components(label.size, links[(count[links] > 0).all(1)])
            label = np.where(np.bincount(joined, count)[joined] <= 2 * JOINTLY, label.size + joined, label)
        of_switch, of_meter = (
            np.where(switches, label[self._of_switch], -1),
            np.where(meters, label[self._of_meter], -1),
        )
        for group in np.union1d(of_switch[switches], of_meter[meters]):
            yield np.flatnonzero(of_switch == group), np.flatnonzero(of_meter == group)
