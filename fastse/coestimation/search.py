"""The default identification: coestimation points at substations, and whole hypotheses are tested there.

A proposal is estimated in full and taken only if it lowers the trial's cost, so the loop cannot cycle.
"""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import components, flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.coestimation.combinations import PRIOR_VARIANCE, Ranking, Released
from fastse.coestimation.outcome import Outcome
from fastse.coestimation.relaxation import Coestimation, Relaxation
from fastse.coestimation.rivals import read_rankings
from fastse.coestimation.second_opinion import second_opinion
from fastse.coestimation.symptoms import Symptoms, without_evident_bad_meters
from fastse.coestimation.trial import IDLE_FLOW, Inquiry, Trial
from fastse.engine.places import evaluate_sites
from fastse.engine.readout import wrapped

_ROUNDS = 12
_LOADED = 8.0  # in deviations of a power meter; a flow above this is beyond doubt
_JOINT = 60  # switches and meters that are ranked together
_METERS_A_REGION = 4


def identify(inquiry: Inquiry) -> Outcome:
    trial = without_evident_bad_meters(inquiry.as_reported())
    iterations: list[int] = []
    rankings: list[Ranking] = []
    rounds = 0
    # Meters that were blamed at first sight must still win against the statuses.
    unchallenged = bool(trial.left_out.any() and inquiry.negotiable.any())
    while rounds < _ROUNDS and ((unchallenged and not rounds) or not trial.clean):
        examination = _Examination(trial)
        iterations += examination.relaxation.iterations
        # The first look trusts what the switches' own meters say. Any later one takes nothing on trust.
        proposals = map(examination.propose, [False, True] if not rounds else [True])
        better = next((proposal for proposal in proposals if proposal and proposal.improves_on(trial)), None)
        rankings += examination.rankings
        rounds += 1
        if better is None:
            break
        trial = without_evident_bad_meters(better)
    trial, single_rivals = second_opinion(trial)
    rivals, evidence, horizon = read_rankings(rankings, trial)
    return Outcome(trial, tuple(iterations), rounds < _ROUNDS, rivals + single_rivals, evidence, horizon)


class _Examination:
    """One round: where the trial is in trouble, and what would mend it."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.inquiry, self.symptoms = trial, trial.inquiry, Symptoms(trial)
        inquiry = self.inquiry
        self._plan = plan = trial.solution.setup.plan
        self._sigma = inquiry.power_deviation
        # A status gives way when the data pull on it with about the force of one meter's deviation.
        self._flow_weight = inquiry.status_penalty / inquiry.status_limit / self._sigma
        self._drop_weight = self._flow_weight * plan.rows.usual_admittance / 4
        self._coestimation = Coestimation(inquiry, trial.closed, trial.left_out, PRIOR_VARIANCE)
        self.relaxation: Relaxation = self._coestimation.solve(self._weights, tolerance=1e-2, gap=1e-3)
        self.rankings: list[Ranking] = []
        self._region = region = self._regions()
        self._switch_region, self._meter_region = (
            region[inquiry.network.switch_ends[:, 0]],
            region[inquiry.meters.bus],
        )

    def _weights(self, flow: Floats | None) -> Floats:
        """A switch that carries flow is closed, so no voltage difference may be put across it cheaply."""
        carried = np.nan_to_num(self.trial.metered_flow) if flow is None else flow / self._sigma
        firmness = np.where(carried > IDLE_FLOW, np.where(carried > 4 * IDLE_FLOW, 30.0, 5.0), 1.0)
        return np.where(self.trial.closed, self._drop_weight * firmness, self._flow_weight)

    def _regions(self) -> Indices:
        """For each bus a label, shared within a substation and along idle branches.

        An idle line may be open at either end, so its two substations must be judged together.
        """
        plan, network = self._plan, self.inquiry.network
        sites = plan.places.sites(plan.places.branch_end[:, 0])
        state = self.relaxation.state
        power, _ = evaluate_sites(self._coestimation.problem(state).grid, sites, state)
        idle = plan.topology.branch_on & (np.abs(power[::2]) < IDLE_FLOW * self._sigma)
        idle &= np.isin(network.branch_ends, network.switch_ends).all(1)
        links = np.concatenate([network.switch_ends, network.branch_ends[idle]])
        return components(plan.topology.size, links)

    def propose(self, thorough: bool) -> Trial | None:
        """The best combination in the troubled regions, if it differs from the trial."""
        inquiry, trial, relaxation = self.inquiry, self.trial, self.relaxation
        region, of_switch, of_meter = self._region, self._switch_region, self._meter_region
        carrying = relaxation.flow > IDLE_FLOW * self._sigma
        strained = relaxation.drop * self._drop_weight > 0.5
        closed = trial.closed | (carrying & inquiry.negotiable)
        violated = np.where(trial.closed, strained, carrying)

        meters = self._doubtful_meters()
        troubled = flags(region.size, of_switch[violated | self.symptoms.switches])
        troubled[of_meter[meters | trial.dead_readings]] = True
        troubled[region[self.symptoms.buses]] = True

        # A switch whose own trusted meter shows a clear flow needs no test.
        trusted = ~flags(region.size, of_meter[meters])[of_switch]
        loaded = (trial.metered_flow > _LOADED) & carrying & ~strained
        released = troubled[of_switch] & inquiry.negotiable & ~(trusted & loaded)

        if thorough:
            troubled[of_switch[trial.closed != inquiry.reported]] = True
            troubled |= inquiry.negotiable.sum() <= _JOINT
            everything = troubled[of_switch] & inquiry.negotiable
            if everything.sum() <= _JOINT:
                released = everything
                own = (
                    inquiry.on_switch
                    & (inquiry.against_zero > IDLE_FLOW**2)
                    & (inquiry.meters.scan.std_dev > 0)
                )
                meters = meters | (own & np.isin(inquiry.meters.element, np.flatnonzero(released)))
        return self._best(closed, released, meters)

    def _best(self, closed: Flags, released: Flags, meters: Flags) -> Trial | None:
        inquiry, trial, relaxation = self.inquiry, self.trial, self.relaxation
        estimate = Released(inquiry, closed, released, trial.left_out | meters, relaxation.state)
        left_out = trial.left_out.copy()
        for switches, chosen in self._groups(released, meters):
            ranking = estimate.rank(switches, chosen)
            if np.isfinite(ranking.cost[:1]).any():
                self.rankings.append(ranking)
                closed[switches], left_out[chosen] = ranking.closed[0], ranking.left_out[0]
        if np.array_equal(closed, trial.closed) and np.array_equal(left_out, trial.left_out):
            return None
        proposal = inquiry.attempt(closed, left_out, trial)
        if (
            left_out.any() and proposal.unobservable > trial.unobservable
        ):  # a misfit must not be hidden by going blind
            seeing = inquiry.attempt(closed, trial.left_out & left_out, trial)
            return seeing if seeing.unobservable < proposal.unobservable else proposal
        return proposal

    def _doubtful_meters(self) -> Flags:
        """In each region, those left out so far and the few that the coestimation fits worst."""
        inquiry, setup = self.inquiry, self._coestimation.setup
        rows, problem = setup.plan.rows, self._coestimation.problem(self.relaxation.state)
        value, _ = evaluate_sites(problem.grid, rows.sites, self.relaxation.state)
        gap = (problem.measured - value)[rows.of_meter]
        gap = np.where(inquiry.meters.is_angle, wrapped(gap), gap)
        variance = problem.variance[rows.of_meter]
        misfit = np.divide(gap**2, variance, out=np.zeros_like(gap), where=variance > 0)
        misfit[self.symptoms.meters] += inquiry.meter_penalty
        misfit[inquiry.near_zero_phasor] = 0.0
        worst = np.flatnonzero(misfit > inquiry.meter_penalty)
        worst = worst[np.lexsort((-misfit[worst], self._meter_region[worst]))]
        region = self._meter_region[worst]
        place = np.arange(worst.size) - np.searchsorted(region, region)
        return inquiry.whole(flags(misfit.size, worst[place < _METERS_A_REGION])) | self.trial.left_out

    def _groups(self, switches: Flags, meters: Flags) -> Iterator[tuple[Indices, Indices]]:
        """All together if they are few, and otherwise region by region."""
        if 0 < switches.sum() + meters.sum() <= _JOINT:
            yield np.flatnonzero(switches), np.flatnonzero(meters)
            return
        of_switch, of_meter = self._switch_region, self._meter_region
        for region in np.union1d(of_switch[switches], of_meter[meters]):
            yield (
                np.flatnonzero(switches & (of_switch == region)),
                np.flatnonzero(meters & (of_meter == region)),
            )
