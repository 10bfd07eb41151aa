"""Stage two of Coelho's method: opening the suspect substations inside the relevant sub-network."""

import numpy as np

from fastse.base.arrays import components
from fastse.base.columns import Flags
from fastse.base.ids import locate
from fastse.base.significance import SENSELESS
from fastse.coestimation.case import StatusCase, StatusEstimate
from fastse.coestimation.identification import identify_statuses
from fastse.diagnosis.zones import find_zones
from fastse.engine.reduction import cut_out, settings_for
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.findings import strongest_first
from fastse.hypotheses.kinds.switch_status import WrongSwitchStatus
from fastse.hypotheses.search import improves
from fastse.hypotheses.switch_evidence import status_evidence
from fastse.model.measurements import Measurements
from fastse.model.network import Network


class SubstationSearch:
    """Looks for switch statuses to reverse, round after round."""

    def __init__(self, identify: str) -> None:
        self._identify = identify
        self._in_vain = np.inf  # the misfit at which it last found nothing better
        self._last: WrongSwitchStatus | None = None

    def corrected(self, estimate: CorrectedEstimate, *, suspicious: bool) -> CorrectedEstimate | None:
        """From the suspect substations of the strongest zone, if that mends it.

        An error outside the zone, or one that the bus-branch view cannot show, is left to the whole network.
        """
        case = estimate.case
        if not len(case.network.switches) or case.is_series:
            return None
        if estimate.scatter > SENSELESS and estimate.misfit > self._in_vain / np.sqrt(SENSELESS):
            return None  # a senseless scan has not come much nearer to sense since
        if self._in_vain < np.inf and not case.settings.conditions.is_ideal:
            # Coestimation has allowed for the failed meters, so it would find the same statuses again. Those
            # may only gain once the meters are out of the way here too.
            is_new = self._last and not any(map(self._last.repeats, estimate.corrections))
            return estimate.including(self._last) if self._last and is_new else None
        rejected = status_evidence(estimate.solution.best_covariance).reduction > case.critical(2)
        if estimate.converged and not (suspicious or rejected.any()):
            return None
        # Under field conditions there are zones everywhere, and the survey has already narrowed the search.
        found = self._in_strongest_zone(estimate) if case.settings.conditions.is_ideal else None
        found = found or self._in(estimate, estimate.network, case.scans[0])
        if not (found and improves(found, estimate)):
            self._in_vain = estimate.misfit
        return found

    def _in_strongest_zone(self, estimate: CorrectedEstimate) -> CorrectedEstimate | None:
        network = estimate.network
        if (zone := next(find_zones(estimate.solution, estimate.case.threshold), None)) is None:
            return None
        station = components(len(network.buses), network.switch_ends)
        region = np.isin(station, station[locate(network.buses.id, zone.network.buses.id)])
        suspect = np.isin(station, station[locate(network.buses.id, np.array(zone.buses))])
        part, scan = cut_out(estimate.solution, region)
        switches = part.switches
        held = ~suspect[locate(network.buses.id, switches.from_bus)] & ~np.isnan(switches.closed)
        part = part.replace(switches=switches.replace(confidence=np.where(held, 1.0, switches.confidence)))
        found = self._in(estimate, part, scan)
        return found if found and improves(found, estimate) and _is_clean(found, region) else None

    def _in(self, estimate: CorrectedEstimate, part: Network, scan: Measurements) -> CorrectedEstimate | None:
        """The whole estimate, with the statuses reversed that are wrong in all or part of the network."""
        case, whole, settings = estimate.case, estimate.network, settings_for(part, estimate.plan)
        own = StatusCase(part, scan, settings, case.threshold)
        _, review = identify_statuses(StatusEstimate(own, own.reported), self._identify)
        if not (found := strongest_first(review.findings)):
            return None
        switches = tuple(locate(whole.switches.id, [finding.element for finding in found]).tolist())
        proven = locate(whole.switches.id, part.switches.id[review.verdict == "corrected"])
        withheld, penalty = (
            tuple(np.setdiff1d(switches, proven).tolist()),
            len(switches) * case.critical(0) + case.topology_penalty,
        )
        self._last = WrongSwitchStatus(switches[0], penalty, (), 0, switches, withheld, found)
        return estimate.including(self._last)


def _is_clean(estimate: CorrectedEstimate, region: Flags) -> bool:
    """Whether nothing significant is left at these buses."""
    plan = estimate.plan
    nearby = estimate.solution.normalized[region[plan.places.home[plan.rows.place]].repeat(2)]
    left = np.append(nearby**2, estimate.unused_misfit[region[plan.meters.bus]])
    return estimate.converged and not (left >= estimate.case.critical(1)).any()
