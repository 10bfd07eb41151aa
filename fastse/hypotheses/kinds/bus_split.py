"""A bus is really two, and some of its feeders are on a bar of their own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import listing
from fastse.base.significance import UNUSUAL
from fastse.base.table import concatenated
from fastse.engine import readout
from fastse.engine.covariance import Covariance
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.findings import Claim, Finding, Size, stated
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.modes import FITS
from fastse.hypotheses.screen import Lead, Screen
from fastse.hypotheses.search import NEGLIGIBLE, by_cost, improves
from fastse.model.element_names import ElementNames
from fastse.model.network import Buses, Generators, Network


@dataclass(frozen=True)
class BusSplit(Hypothesis):
    kind, element_type, needs_new_plan = "bus_split", "bus", True

    feeders: tuple[int, ...] = ()  # the branch ends that move to the new bus
    shares_injection: bool = False  # whether the new bus takes an unknown part of the load
    is_settled: bool = field(
        default=False, compare=False
    )  # whether the flows have already placed the feeders

    @classmethod
    def leads(cls, screen: Screen) -> Iterator[Lead]:
        plan, branches = screen.estimate.plan, screen.listed.branches
        for bus in screen.listed.junctions.tolist():
            at_bus = (plan.network.branch_ends[branches] == bus) & plan.topology.branch_on[branches, None]
            index, side = np.nonzero(at_bus)
            response_to_split = zip(
                index.tolist(), screen.branches.response_to_split[index, side], strict=True
            )
            bases = np.stack([screen.basis("branch", *each) for each in response_to_split])
            chosen = _best_subset(screen.evidence.along(np.hstack(list(bases))))
            feeders = tuple((2 * branches[index] + side)[chosen].tolist())
            yield Lead(cls(bus, _penalty(screen.case, index.size), feeders=feeders), bases[chosen].sum(0))

    @classmethod
    def passive(cls, case: Case, bus: int, feeders: tuple[int, ...]) -> "BusSplit":
        """With nothing but these feeders on the new bar."""
        penalty = _penalty(case, int((case.network.branch_ends == bus).sum()))
        return cls(bus, penalty - case.critical(1) + case.critical(0), feeders=feeders, is_settled=True)

    def applied_to(self, network: Network) -> Network:
        buses, ends = network.buses, network.branch_ends.flatten()
        bus = ends[self.feeders[0]]  # `element` may be a bus that another split has made
        label = buses.id.max() + 1 if buses.id.dtype.kind == "i" else f"{buses.id[bus]}/split{len(buses)}"
        new = Buses([label], base_kv=buses.base_kv[bus], vm_pu=buses.vm_pu[bus], va_deg=buses.va_deg[bus])
        buses, generators = concatenated(buses, new), network.generators
        if self.shares_injection:  # an idle generator is what marks an injection as unknown
            generators = concatenated(generators, Generators(buses.id[[bus, -1]]))
        ends[list(self.feeders)] = len(buses) - 1
        branches = network.branches.replace(from_bus=buses.id[ends[::2]], to_bus=buses.id[ends[1::2]])
        return network.replace(buses=buses, branches=branches, generators=generators)

    def renumbered(self, positions: Mapping[str, Indices]) -> Self:
        branches, side = np.divmod(self.feeders, 2)
        return replace(
            super().renumbered(positions), feeders=tuple((2 * positions["branch"][branches] + side).tolist())
        )

    def confirm(self, estimate: CorrectedEstimate) -> CorrectedEstimate | None:
        """This also settles the feeders that a step in voltage cannot place, such as radial ones.

        The new bus is taken as passive, so its feeders' flows must balance. Failing that, it shares the load.
        """
        if self.is_settled:
            return split if _is_apart(split := estimate.including(self)) else None
        plan, critical = estimate.plan, estimate.case.critical
        injections = (*np.flatnonzero(plan.meters.is_injection & (plan.meters.bus == self.element)).tolist(),)
        penalty = self.penalty + 2 * (critical(3) - critical(1))
        if len(self.feeders) + 1 == np.count_nonzero(plan.topology.lines == self.element):
            penalty += estimate.case.topology_penalty  # that is all but an open branch, with more unknowns
        shared = estimate.including(replace(self, shares_injection=True, meters=injections, penalty=penalty))
        if not shared.converged:
            return estimate.including(self)

        at_bus = plan.network.branch_ends.ravel() == self.element
        ends = np.flatnonzero(at_bus & plan.topology.branch_on.repeat(2))
        guess = np.isin(ends, self.feeders)
        sets = subsets(ends.size, guess if ends.size > SEVERAL else None)
        moved = np.minimum((sets != guess).sum(1), (sets == guess).sum(1))
        unbalanced = imbalance(shared.solution.covariance, ends, sets)
        # A passive half brings as many constraints as states, so it counts as having no unknowns.
        passive = replace(self, penalty=self.penalty - critical(1) + critical(0))
        tried = [shared] if injections or not plan.topology.passive[self.element] else []
        for k in np.argsort(unbalanced + moved, kind="stable")[:2]:
            if estimate.converged and unbalanced[k] > estimate.misfit - shared.misfit:  # worse than no split
                continue
            tried.append(estimate.including(replace(passive, feeders=tuple(ends[sets[k]].tolist()))))
            if improves(tried[-1], shared):
                break
        return next((split for split in by_cost(tried) if _is_apart(split)), None)

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        network, ends = corrected.case.network, np.array(self.feeders)
        bus, names = int(network.branch_ends.flat[ends[0]]), ElementNames(network)
        size = _step(corrected, self)
        feeders = f"its branches to {listing(network.buses.id[network.branch_ends.ravel()[ends ^ 1]])}"
        if network.branches.origin.labels:  # their far ends may be inner buses
            feeders = names.several("branch", ends // 2)
        apart = "" if np.isnan(size.size) else f", {size.amount} from the rest"
        load, subject = ", with some of its injection" * self.shares_injection, names.one("bus", bus)
        statement = f"bus {network.buses.id[bus]} is split: {feeders} are on a bar of their own{load}{apart}"
        claim = Claim(subject, f"a split of {subject}", statement)
        finding = stated(claim, self.kind, "bus", network.buses.id[bus], size, statistic)
        return [replace(finding, feeders=tuple(network.branches.id[ends // 2].tolist()))]


def _penalty(case: Case, feeders: int) -> float:
    """Each feeder could be on either bar, which halves the odds of any one split."""
    return case.critical(1) + case.topology_penalty + UNUSUAL * min(feeders, SEVERAL)


def _step(corrected: CorrectedEstimate, split: "BusSplit") -> Size:
    """The angle between the two bars, or their difference in magnitude if only that is significant."""
    bars = (
        int(network.branch_ends.flat[split.feeders[0]])
        for network in (corrected.network, corrected.case.network)
    )
    value, std = readout.voltage_between(corrected.solution, *bars)
    part = int(abs(value[0]) <= FITS * std[0] and abs(value[1]) > FITS * std[1])
    scale = (np.degrees(1), 1.0)[part]
    return Size(float(scale * value[part]), float(scale * std[part]), ("deg", "pu")[part])


def _is_apart(corrected: CorrectedEstimate) -> bool:
    """Unless its two bars are at clearly different voltages, the last split explains nothing of its own."""
    split = corrected.corrections[-1]
    assert isinstance(split, BusSplit)
    size, std, _ = _step(corrected, split)
    if np.isnan(size):  # the bars are in two islands, or one is not estimated
        return corrected.case.settings.conditions.is_ideal or corrected.solution.setup.estimated[-1]
    return abs(size) > FITS * std


def _best_subset(evidence: Evidence) -> Flags:
    """The feeders whose common step in voltage lowers the objective most. Each has two unknowns."""
    count = evidence.score.size // 2

    def reductions(sets: Flags) -> Floats:
        return evidence.along(np.tile(np.eye(2), (count, 1)) * sets.repeat(2, 1)[..., None]).reduction

    if count <= SEVERAL:
        return (sets := subsets(count))[reductions(sets).argmax()]
    # From the best pair, move one feeder at a time for as long as that gains.
    single = np.eye(count, dtype=bool)
    sets, best, gained = (single[:, None] | single)[np.triu_indices(count, 1)], single[0], -1.0
    while (gains := reductions(sets)).max() > gained + NEGLIGIBLE:
        best, gained = sets[gains.argmax()], float(gains.max())
        sets = _proper(best ^ single)
    return best


def imbalance(covariance: Covariance, ends: Indices, sets: Flags) -> Floats:
    """About how far the objective would rise if the flows into each set of branch ends had to balance."""
    plan, chosen = covariance.setup.plan, sets.astype(float)
    flows, spread = covariance.joint(plan.places.sites(plan.places.branch_end.ravel()[ends]))
    flows = flows.reshape(-1, 2) * [1, not plan.dc]
    variance = np.einsum("sa,apbp,sb->sp", chosen, spread.reshape(ends.size, 2, ends.size, 2), chosen).clip(0)
    # The split that was estimated may not be quite the true one.
    variance += chosen.sum(1, keepdims=True) / plan.rows.power_weight
    return ((chosen @ flows) ** 2 / variance).sum(1)


def subsets(count: int, guess: Flags | None = None) -> Flags:
    """All that could part from a bus, or those that differ from a guess or its complement by two at most."""
    if guess is None:
        return _proper((np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool))
    single = np.eye(guess.size, dtype=bool)
    near = np.vstack([(single[:, None] | single).reshape(-1, guess.size) ^ guess, guess])
    return _proper(np.vstack([near, ~near]))


def _proper(sets: Flags) -> Flags:
    """Those that can form a bus of their own: two feeders or more, and not all."""
    return sets[(sets.sum(1) >= 2) & ~sets.all(1)]
