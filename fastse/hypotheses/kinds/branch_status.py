"""A branch is in service but modelled open, or the reverse."""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import largest
from fastse.base.columns import Floats
from fastse.engine import readout
from fastse.hypotheses.columns import THROUGH
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.evidence import EXACT_VARIANCE
from fastse.hypotheses.findings import Claim, Finding, Size, stated
from fastse.hypotheses.kinds.impedance import WrongImpedance
from fastse.hypotheses.limits import FEW
from fastse.hypotheses.screen import Lead, Screen
from fastse.model.element_names import ElementNames
from fastse.model.elements import with_values
from fastse.model.network import Network


class WrongBranchStatus(Hypothesis):
    kind, needs_new_plan = "branch_status", True

    @staticmethod
    def penalty_in(case: Case) -> float:
        return case.critical(0) + case.topology_penalty

    @classmethod
    def leads(cls, screen: Screen) -> Iterator[Lead]:
        estimate, penalty, branches = (
            screen.estimate,
            cls.penalty_in(screen.case),
            screen.listed.branches,
        )
        on, growing = estimate.plan.topology.branch_on, WrongImpedance(0, 0, variant="both", unknowns=2)
        series = growing.directions(estimate.network, screen.branches)
        for index in np.flatnonzero(estimate.may_change_status[branches]).tolist():
            yield Lead(one := cls(int(branches[index]), penalty), screen.basis("branch", index, THROUGH))
            if on[one.element]:  # opening it is also the limit of a growing impedance, which has losses
                yield Lead(one, screen.basis("branch", index, series[index]))
        if estimate.disputes_energising:
            gain = np.where(on, _if_opened(estimate), _if_closed(estimate))
            for k in largest(gain * estimate.may_change_status, FEW).tolist():
                yield Lead(cls(k, penalty), reduction=gain[k])

    def applied_to(self, network: Network) -> Network:
        in_service = ~network.branches.in_service[self.element]
        return with_values(network, "branch", self.element, in_service=in_service)

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        solution, network, k = corrected.solution, corrected.network, self.element
        if network.branches.in_service[k]:
            place = corrected.plan.places.branch_end[k, :1]
            flow, std = (float(read(solution, place)[0, 0]) for read in (readout.values, readout.deviations))
            size = Size(flow * network.base_mva, std * network.base_mva, "MW")
        else:
            angle, std = np.degrees(readout.voltage_between(solution, *network.branch_ends[k]))[:, 0].tolist()
            size = Size(angle, std, "deg")
        return [branch_finding(corrected.case.network, k, size, statistic)]


def branch_finding(network: Network, k: int, size: Size, statistic: float) -> Finding:
    """`size` is its flow if the network has it open, and otherwise the angle across it."""
    names, known = ElementNames(network), not np.isnan(size.size)
    predicate = "is in service, though modelled open"
    fact = f"is modelled open but carries {size.amount}" if known else predicate
    if network.branches.in_service[k]:
        predicate = "is open, though modelled in service"
        fact = "is modelled in service but carries nothing" + f", with {size.amount} across it" * known
    subject = names.one("branch", k)
    claim = Claim(subject, f"a wrong status of {subject}", f"{names.in_full('branch', k)} {fact}", predicate)
    return stated(claim, "branch_status", "branch", network.branches.id[k], size, statistic)


def _if_closed(estimate: CorrectedEstimate) -> Floats:
    """The misfit of each branch's own meters, or of the dead island that it would energise."""
    meters, ends, readings = estimate.plan.meters, estimate.network.branch_ends, estimate.dead_part_misfit
    island, live = estimate.plan.topology.island, estimate.plan.topology.live
    on_branch = meters.scan.element_type == "branch"
    own = np.bincount(meters.element[on_branch], readings[on_branch], len(ends))
    in_island = np.bincount(island[meters.bus], readings * ~live[meters.bus], island.size)
    return np.maximum(own, in_island[island[ends]].max(1) * live[ends].any(1))


def _if_opened(estimate: CorrectedEstimate) -> Floats:
    """The misfit, at 1 pu, of the voltmeters at each branch's ends that read no voltage."""
    plan, silent = estimate.plan, estimate.silent_voltmeters
    weight = 1 / plan.rows.variance[plan.rows.of_meter[silent]].clip(EXACT_VARIANCE)
    return np.bincount(plan.meters.bus[silent], weight, plan.topology.size)[plan.network.branch_ends].sum(1)
