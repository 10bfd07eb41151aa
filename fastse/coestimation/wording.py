"""A wrong status as a finding: its size, its rivals, and a sentence."""

from collections import defaultdict

import numpy as np

from fastse.base.columns import Floats
from fastse.base.ids import Id
from fastse.base.rounding import plus_minus
from fastse.base.significance import ABOUT_AS_WELL
from fastse.base.text import capital
from fastse.coestimation.outcome import Outcome, Rival
from fastse.coestimation.trial import Trial
from fastse.hypotheses.findings import Finding
from fastse.model.element_names import ElementNames, meter_name

_RIVALS_NAMED = 3
_CLEAR, _VERY_CLEAR = 3.0, 5.0  # deviations


def status_finding(
    trial: Trial,
    switch: int,
    free: tuple[Floats, Floats],
    statistic: float,
    rivals: list[Rival],
    *,
    withheld: bool,
) -> Finding:
    """`free` is the switch's flow or voltage drop, and its covariance."""
    network, closed = trial.inquiry.network, trial.closed[switch]
    name = ElementNames(network).one("switch", switch)
    actual, reported = ("closed", "open") if closed else ("open", "closed")
    size, size_std, unit, clear = _size(trial, closed, *free)
    amount = plus_minus(abs(size), size_std, unit)
    if withheld:
        text = f"{capital(name)} may be {actual}, but is left as reported."
    elif not clear:
        text = f"{capital(name)} is reported {reported} but the scan fits only if it is {actual}."
    elif closed:
        text = f"{capital(name)} is reported open but carries {amount}."
    else:
        text = f"{capital(name)} is reported closed but has {amount} across it."

    groups = [_claims(trial, rival, statistic) for rival in rivals]
    if named := dict.fromkeys(
        " and ".join(dict.fromkeys(claim._subject for claim in group)) for group in groups[:_RIVALS_NAMED]
    ):
        text += f" An error in {' or in '.join(named)} would fit about as well."
    alternatives: dict[tuple[str, Id], Finding] = {}
    for claim in (claim for group in groups for claim in group):
        alternatives.setdefault((claim.kind, claim.element), claim)
    return Finding(
        kind="switch_status",
        element_type="switch",
        element=network.switches.id[switch].item(),
        _subject=name,
        size=size,
        size_std=size_std,
        unit=unit,
        statistic=statistic,
        alternatives=tuple(alternatives.values()),
        text=text,
    )


def rivals_of_meters(outcome: Outcome) -> dict[int, tuple[Finding, ...]]:
    """For each meter that was left out, the wrong statuses that would fit about as well."""
    trial, found = outcome.trial, defaultdict[int, tuple[Finding, ...]](tuple)
    for rival in outcome.rivals:
        for meter in rival.meters:
            if trial.left_out[meter] and rival.extra_cost < ABOUT_AS_WELL:
                found[meter] += (*_claims(trial, Rival(rival.switches, (), rival.extra_cost), np.nan),)
    return dict(found)


def _size(trial: Trial, closed: bool, value: Floats, covariance: Floats) -> tuple[float, float, str, bool]:
    """With its deviation and unit, and whether it is clearly not zero. Q or V only if P or θ says little."""
    base = trial.inquiry.network.base_mva
    deviation = np.sqrt(covariance.diagonal().clip(0))
    least = trial.inquiry.power_deviation / 3 if closed else 1e-5
    strength = np.nan_to_num(np.abs(value) / np.maximum(deviation, least))
    part = int(strength[0] < _VERY_CLEAR and strength[1] > max(strength[0], _CLEAR))
    unit, scale = ((("MW", base), ("Mvar", base)) if closed else (("deg", 180 / np.pi), ("pu", 1.0)))[part]
    size = float(value[part] * scale)
    return size, np.nan if np.isnan(size) else float(deviation[part] * scale), unit, strength[part] >= _CLEAR


def _claims(trial: Trial, rival: Rival, statistic: float) -> list[Finding]:
    """The errors that a rival claims and the chosen explanation does not."""
    inquiry = trial.inquiry
    ids, meters, names = inquiry.network.switches.id, inquiry.meters.scan, ElementNames(inquiry.network)

    def claim(kind: str, element_type: str, element: Id, name: str, unit: str) -> Finding:
        return Finding(
            kind=kind,
            element_type=element_type,
            element=element,
            size=np.nan,
            size_std=np.nan,
            unit=unit,
            statistic=statistic - rival.extra_cost,
            text=f"{capital(name)} may be wrong instead.",
            _subject=name,
        )

    switches = [s for s in rival.switches if trial.closed[s] == inquiry.reported[s]]
    return [
        claim("switch_status", "switch", ids[s].item(), names.one("switch", s), "MW") for s in switches
    ] + [
        claim(
            "bad_measurement", "measurement", meters.id[m].item(), meter_name(meters, m), str(meters.unit[m])
        )
        for m in rival.meters
        if not trial.left_out[m]
    ]
