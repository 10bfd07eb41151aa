"""The default identification: coestimation points at substations, and whole hypotheses are tested there.

A proposal is estimated in full and taken only if it lowers the trial's cost, so the loop cannot cycle.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import components, flags
from fastse.engine.grid import usual_admittance
from fastse.engine.places import evaluate_sites
from fastse.engine.readout import wrapped
from fastse.statuses import symptoms
from fastse.statuses.combinations import PRIOR_VARIANCE, Ranking, Released
from fastse.statuses.outcome import Outcome
from fastse.statuses.relaxation import Coestimation, Relaxation
from fastse.statuses.rivals import read_rankings
from fastse.statuses.second_opinion import second_opinion
from fastse.statuses.trial import IDLE_FLOW, Scan, Trial

_ROUNDS = 12
_LOADED = 8.0  # in deviations of a power meter; a flow above this is beyond doubt
_JOINT = 60  # switches and meters that are ranked together
_METERS_A_REGION = 4


def identify(scan: Scan) -> Outcome:
    trial = scan.attempt(scan.reported, np.zeros(len(scan.meters.scan), bool))
    trial = symptoms.without_evident_bad_meters(trial)
    iterations: list[int] = []
    rankings: list[Ranking] = []
    rounds = 0
    # Meters that were blamed at first sight must still win against the statuses.
    unchallenged = bool(trial.left_out.any() and scan.negotiable.any())
    while rounds < _ROUNDS and ((unchallenged and not rounds) or not symptoms.Symptoms(trial).clean):
        examination = Examination(trial)
        iterations += examination.relaxation.iterations
        # The first look trusts what the switches' own meters say. Any later one takes nothing on trust.
        proposals = map(examination.propose, [False, True] if not rounds else [True])
        better = next((proposal for proposal in proposals if proposal and proposal.improves_on(trial)), None)
        rankings += examination.rankings
        rounds += 1
        if better is None:
            break
        trial = symptoms.without_evident_bad_meters(better)
    trial, single_rivals = second_opinion(trial)
    rivals, evidence, horizon = read_rankings(rankings, trial)
    return Outcome(trial, tuple(iterations), rounds < _ROUNDS, rivals + single_rivals, evidence, horizon)


class Examination:
    """One round: where the trial is in trouble, and what would mend it."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.scan, self.symptoms = trial, trial.scan, symptoms.Symptoms(trial)
        scan = self.scan
        self._plan = plan = trial.solution.setup.plan
        self._sigma = scan.power_deviation
        # A status gives way when the data pull on it with about the force of one meter's deviation.
        self._flow_weight = scan.status_penalty / scan.status_limit / self._sigma
        self._drop_weight = self._flow_weight * usual_admittance(plan.grid, plan.topology.branch_on) / 4
        self._coestimation = Coestimation(scan, trial.closed, trial.left_out, PRIOR_VARIANCE)
        self.relaxation: Relaxation = self._coestimation.solve(self._weights, tolerance=1e-2, gap=1e-3)
        self.rankings: list[Ranking] = []

    def _weights(self, flow: Floats | None) -> Floats:
        """A switch that carries flow is closed, so no voltage difference may be put across it cheaply."""
        carried = np.nan_to_num(self.trial.metered_flow) if flow is None else flow / self._sigma
        firmness = np.where(carried > IDLE_FLOW, np.where(carried > 4 * IDLE_FLOW, 30.0, 5.0), 1.0)
        return np.where(self.trial.closed, self._drop_weight * firmness, self._flow_weight)

    @cached_property
    def _region(self) -> Indices:
        """For each bus a label, shared within a substation and along idle branches.

        An idle line may be open at either end, so its two substations must be judged together.
        """
        plan, network = self._plan, self.scan.network
        sites = plan.places.sites(plan.places.branch_end[:, 0])
        power, _ = evaluate_sites(
            self._coestimation.problem(self.relaxation.state).grid, sites, self.relaxation.state
        )
        idle = plan.topology.branch_on & (np.abs(power[::2]) < IDLE_FLOW * self._sigma)
        idle &= np.isin(network._branch_ends, network._switch_ends).all(1)
        return components(
            plan.topology.size, np.concatenate([network._switch_ends, network._branch_ends[idle]])
        )

    def propose(self, thorough: bool) -> Trial | None:
        """The best combination in the troubled regions, if it differs from the trial."""
        scan, trial, relaxation = self.scan, self.trial, self.relaxation
        ends, region = scan.network._switch_ends, self._region
        carrying = relaxation.flow > IDLE_FLOW * self._sigma
        strained = relaxation.drop * self._drop_weight > 0.5
        closed = trial.closed | (carrying & scan.negotiable)
        violated = np.where(trial.closed, strained, carrying)

        meters = self._doubtful_meters()
        troubled = flags(region.size, region[ends[violated | self.symptoms.switches, 0]])
        troubled[region[scan.meters.bus[meters | self.symptoms.dead_readings]]] = True
        troubled[region[self.symptoms.buses]] = True

        # A switch whose own trusted meter shows a clear flow needs no test.
        trusted = ~flags(region.size, region[scan.meters.bus[meters]])[region[ends[:, 0]]]
        loaded = (trial.metered_flow > _LOADED) & carrying & ~strained
        released = troubled[region[ends[:, 0]]] & scan.negotiable & ~(trusted & loaded)

        if thorough:
            troubled[region[ends[trial.closed != scan.reported, 0]]] = True
            troubled |= scan.negotiable.sum() <= _JOINT
            everything = troubled[region[ends[:, 0]]] & scan.negotiable
            if everything.sum() <= _JOINT:
                released = everything
                own = scan.on_switch & (scan.against_zero > IDLE_FLOW**2) & (scan.meters.scan.std_dev > 0)
                meters = meters | (own & np.isin(scan.meters.element, np.flatnonzero(released)))
        return self._best(closed, released, meters)

    def _best(self, closed: Flags, released: Flags, meters: Flags) -> Trial | None:
        scan, trial, relaxation = self.scan, self.trial, self.relaxation
        ends, region = scan.network._switch_ends, self._region
        estimate = Released(scan, closed, released, trial.left_out | meters, relaxation.state)
        left_out = trial.left_out.copy()
        for switches, chosen in _groups(
            np.flatnonzero(released), region[ends[:, 0]], np.flatnonzero(meters), region[scan.meters.bus]
        ):
            ranking = estimate.rank(switches, chosen)
            if np.isfinite(ranking.cost[:1]).any():
                self.rankings.append(ranking)
                closed[switches], left_out[chosen] = ranking.closed[0], ranking.left_out[0]
        if np.array_equal(closed, trial.closed) and np.array_equal(left_out, trial.left_out):
            return None
        proposal = scan.attempt(closed, left_out, trial)
        if left_out.any() and proposal.blind > trial.blind:  # a misfit must not be hidden by going blind
            seeing = scan.attempt(closed, trial.left_out & left_out, trial)
            return seeing if seeing.blind < proposal.blind else proposal
        return proposal

    def _doubtful_meters(self) -> Flags:
        """In each region, those left out so far and the few that the coestimation fits worst."""
        scan, setup = self.scan, self._coestimation.setup
        rows, problem = setup.plan.rows, self._coestimation.problem(self.relaxation.state)
        value, _ = evaluate_sites(problem.grid, rows.sites, self.relaxation.state)
        gap = (problem.target - value)[rows.of_meter]
        gap = np.where(scan.meters.is_angle, wrapped(gap), gap)
        variance = problem.variance[rows.of_meter]
        misfit = np.divide(gap**2, variance, out=np.zeros_like(gap), where=variance > 0)
        misfit[self.symptoms.meters] += scan.meter_penalty
        misfit[scan.faint] = 0.0
        worst = np.flatnonzero(misfit > scan.meter_penalty)
        worst = worst[np.lexsort((-misfit[worst], self._region[scan.meters.bus[worst]]))]
        region = self._region[scan.meters.bus[worst]]
        place = np.arange(worst.size) - np.searchsorted(region, region)
        return scan.whole(flags(misfit.size, worst[place < _METERS_A_REGION])) | self.trial.left_out


def _groups(
    switches: Indices, switch_region: Indices, meters: Indices, meter_region: Indices
) -> Iterator[tuple[Indices, Indices]]:
    """All together if they are few, and otherwise region by region."""
    if switches.size + meters.size <= _JOINT:
        if switches.size + meters.size:
            yield switches, meters
        return
    for region in np.union1d(switch_region[switches], meter_region[meters]):
        yield switches[switch_region[switches] == region], meters[meter_region[meters] == region]
