"""Suspects as findings, in figures and in words."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastse.columns import Floats, Indices, listing
from fastse.engine.significance import ABOUT_AS_WELL
from fastse.findings import Finding, meter_error, plus_minus
from fastse.losses.gaps import series_hours
from fastse.losses.hypotheses import CONNECTION, GAIN, IMPEDANCE, OFFSET, TIE, UNDER_METERING
from fastse.losses.inquiry import Inquiry
from fastse.losses.trial import Suspect, Suspects

_WITHIN_CLASS = 2.0  # deviations of a single reading, up to which a meter is inaccurate and no more
_HOPELESS = 3.0  # times the misfit that noise gives
_STRAY = 5.0  # spreads of the gain errors, which are themselves only estimated
_DWARFED = 8.0  # times a theft's size
_PLACES_NAMED = 5


@dataclass(frozen=True, kw_only=True)
class Loss(Finding):
    """A finding of unmetered consumption. Energies and times are None for a single scan.

    `began` is the first scan with the theft, and `ended` the first after its last, if there is one.
    """

    position_interval: tuple[float, float] | None = None  # at 95%
    consumption_mw: float | None = None  # of an under-metered bus: the reading plus `size`
    energy_mwh: float | None = None
    energy_std_mwh: float | None = None
    began: str | None = None
    ended: str | None = None

    def to_dict(self) -> dict[str, Any]:
        interval = self.position_interval
        return super().to_dict() | {"position_interval": interval and list(interval)}


class Case(NamedTuple):
    """A finding, with the suspect behind it and those that it was fitted beside."""

    finding: Finding
    suspect: Suspect | None = None
    beside: Suspects = ()
    place: str = ""  # in a few words


def cases_of(inquiry: Inquiry) -> list[Case]:
    suspects, place, cases = inquiry.suspects, inquiry.ranker.place, []
    accused = {place[suspect.hypothesis] for suspect in suspects}
    for suspect, rivals in zip(suspects, inquiry.search.alternatives(suspects), strict=True):
        case = _Wording(inquiry, suspect, tuple(other for other in suspects if other != suspect)).case()
        if _is_noise(inquiry, case.finding, suspect):
            continue
        findings = {(case.finding.kind, case.finding.element): case.finding}
        places: dict[object, str] = {None: case.place}
        for rival, beside in rivals:
            other = _Wording(inquiry, rival, beside).case()
            if (
                findings.setdefault((other.finding.kind, other.finding.element), other.finding)
                is other.finding
            ):
                grown = len(beside) >= len(suspects)  # two stand in for one
                new = (rival, *(s for s in beside if grown and place[s.hypothesis] not in accused))
                together = frozenset(place[s.hypothesis] for s in new)
                places[together] = (
                    f"{places[together]} together with {other.place}" if together in places else other.place
                )
        if alternatives := tuple(findings.values())[1:]:
            text = _in_doubt(list(findings.values()), list(places.values()))
            case = case._replace(finding=replace(case.finding, alternatives=alternatives, text=text))
        elif isinstance(case.finding, Loss) and _is_weak(inquiry, case.beside):
            text = f"Weak evidence of {case.place}: {_amount(case.finding)}. Wait for more scans."
            case = case._replace(finding=replace(case.finding, text=text))
        cases.append(case)
    return cases


def _is_weak(inquiry: Inquiry, others: Suspects) -> bool:
    """Whether the others alone fit about as well."""
    return inquiry.ranker.score(inquiry.suspects) - inquiry.ranker.score(others) < ABOUT_AS_WELL


def _is_noise(inquiry: Inquiry, finding: Finding, suspect: Suspect) -> bool:
    """What is found beside a closed tie, a voltmeter that is merely the worst of many, a theft that explains
    less than is left, or a satellite."""
    if inquiry.miswired:
        return not finding.kind.endswith("status")
    trial, scan = inquiry.trial, inquiry.pool.plan.meters.scan
    kind, element, scale = (
        trait[suspect.hypothesis] for trait in (trial.traits.kind, trial.traits.element, trial.traits.scale)
    )
    if kind in (GAIN, OFFSET) and scan.kind[element] == "vm" and trial.pattern(suspect).on.all():
        return bool(abs(scale * dict(trial.fitted(inquiry.suspects))[suspect][0]) < _STRAY * trial.gain_std)
    hopeless = inquiry.misfit > _HOPELESS * max(inquiry.dof, 1) and finding.statistic < inquiry.misfit / 4
    return (isinstance(finding, Loss) and hopeless) or _is_satellite(inquiry, suspect)


def _is_satellite(inquiry: Inquiry, suspect: Suspect) -> bool:
    """A small theft that is tangled with a large one of a fitted shape, and may only mend that shape."""
    trial, suspects = inquiry.trial, inquiry.suspects
    hypotheses, own = [other.hypothesis for other in suspects], suspects.index(suspect)
    thefts = np.isin(trial.traits.kind[hypotheses], (UNDER_METERING, CONNECTION))
    sizes = trial.joint(suspects).amounts[::2] * trial.traits.scale[hypotheses]
    shaped = [trial.pattern(other).profile is not None for other in suspects]
    large = thefts & shaped & (sizes > _DWARFED * sizes[own])
    return bool(thefts[own] and (np.abs(trial.correlation(suspects)[own, large]) > 0.5).any())


def _in_doubt(findings: list[Finding], places: list[str]) -> str:
    more = [f"{len(places) - _PLACES_NAMED} more"] * (len(places) > _PLACES_NAMED)
    candidates = f"It may be {', or '.join(places[:_PLACES_NAMED] + more)}."
    losses = [finding for finding in findings if isinstance(finding, Loss)]
    if not losses:
        return f"Something other than theft is wrong. {candidates}"
    amount = _amount(losses[0])
    if len(losses) == len(findings):
        return f"Unmetered consumption of {amount}. The data do not single out one place. {candidates}"
    return f"Either an honest fault, or unmetered consumption of {amount}. The data cannot tell. {candidates}"


def _amount(loss: Loss) -> str:
    power = plus_minus(1e3 * loss.size, 1e3 * loss.size_std, "kW")
    if loss.energy_mwh is None or loss.energy_std_mwh is None:
        return power
    energy = plus_minus(loss.energy_mwh, loss.energy_std_mwh, "MWh")
    end = f"until {loss.ended}" if loss.ended else "on"
    return f"{power} on average, {energy} in all, from {loss.began} {end}"


def true_position(inquiry: Inquiry, line: int, share: Floats) -> Floats:
    """A connection's current splits between the ends by its position, and its power by their voltages too."""
    near, far = inquiry.pool.typical.state[inquiry.pool.plan.network._branch_ends[line], 1]
    return share * near / (share * near + (1 - share) * far)


def meters_of(inquiry: Inquiry, suspect: Suspect) -> Indices:
    """The meters whose readings a suspect changes."""
    meters = inquiry.catalogue.meter[inquiry.trial.effect(suspect, np.ones(2))[0]]
    return meters[meters >= 0]


class _Wording:
    def __init__(self, inquiry: Inquiry, suspect: Suspect, beside: Suspects) -> None:
        self._inquiry, self._suspect, self._beside = inquiry, suspect, beside
        self._network, self._on = inquiry.pool.plan.network, inquiry.trial.pattern(suspect).on
        traits, hypothesis = inquiry.trial.traits, suspect.hypothesis
        self._kind, self._element = int(traits.kind[hypothesis]), int(traits.element[hypothesis])
        self._entry = entry = inquiry.ranker.examine(suspect, beside)
        self._size = float(entry.amount * traits.scale[hypothesis])
        self._size_std = float(entry.deviation * abs(traits.scale[hypothesis]))

    def case(self) -> Case:
        wordings = {
            UNDER_METERING: self._fraud,
            CONNECTION: self._connection,
            IMPEDANCE: self._impedance,
            TIE: self._tie,
        }
        finding, place = wordings.get(self._kind, self._meter_fault)(self._element)
        return Case(finding, self._suspect, self._beside, place)

    def _figures(self, unit: str, factor: float) -> dict[str, Any]:
        sizes = {"size": self._size * factor, "size_std": self._size_std * abs(factor)}
        return sizes | {"unit": unit, "statistic": float(self._entry.fall)}

    def _loss(self, **where: Any) -> Loss:
        loss, series = Loss(**where, **self._figures("MW", self._network.base_mva)), self._inquiry.pool.series
        if len(series) == 1:
            return loss
        on, hours = np.flatnonzero(self._on), series_hours(series)
        began, *ended = _minutes(np.append(series.time[on[0]], series.time[on[-1] + 1 :][:1]))
        loss = replace(loss, energy_mwh=loss.size * hours, energy_std_mwh=loss.size_std * hours)
        return replace(loss, began=began, ended=ended[0] if ended else None)

    def _fraud(self, position: int) -> tuple[Finding, str]:
        inquiry, catalogue = self._inquiry, self._inquiry.catalogue
        row = np.flatnonzero((catalogue.bus == position) & catalogue.at_customer)[0]
        while_on = self._size / self._on[inquiry.kept].mean()
        if while_on < _WITHIN_CLASS * catalogue.deviation[row] and row in catalogue.loads:
            return self._meter_fault(int(catalogue.meter[row]))
        bus, read = self._network.buses.id[position].item(), -catalogue.mean[row] * self._network.base_mva
        loss = self._loss(kind="under_metering", element_type="bus", element=bus)
        text = f"Bus {bus} draws more than its meters read: {_amount(loss)}."
        from_forecast = inquiry.trial.opinion[self._suspect.hypothesis, 1] / inquiry.trial.dispersion
        if from_forecast * self._entry.deviation**2 > 0.5:
            text += " This rests mainly on the forecast; a real fall in consumption would look much the same."
        return replace(
            loss, consumption_mw=float(read) + loss.size, text=text
        ), f"under-metering at bus {bus}"

    def _connection(self, line: int) -> tuple[Finding, str]:
        branches, entry = self._network.branches, self._entry
        branch, start = branches.id[line].item(), branches.from_bus[line]
        shares = np.array([entry.position, entry.low, entry.high])
        position, low, high = true_position(self._inquiry, line, shares).tolist()
        loss = self._loss(kind="illegal_connection", element_type="branch", element=branch)
        place = (
            f"connection on branch {branch}, {position:.0%} ({low:.0%} to {high:.0%}) of the way "
            f"from bus {start} to bus {branches.to_bus[line]}"
        )
        text = f"A {place}, draws {_amount(loss)}."
        return replace(loss, position=position, position_interval=(low, high), text=text), f"a {place}"

    def _impedance(self, line: int) -> tuple[Finding, str]:
        branches = self._network.branches
        branch, share = branches.id[line].item(), plus_minus(100 * abs(self._size), 100 * self._size_std, "%")
        side = "above" if self._size > 0 else "below"
        text = f"The impedance of branch {branch} is {share} {side} the model's."
        figures = self._figures("pu", float(branches.x_pu[line] or branches.r_pu[line]))
        finding = Finding(kind="impedance", element_type="branch", element=branch, text=text, **figures)
        return finding, f"a wrong impedance of branch {branch}"

    def _tie(self, tie: int) -> tuple[Finding, str]:
        branches, switches = self._network.branches, self._network.switches
        what, ids = (
            ("branch", branches.id[tie:])
            if tie < len(branches)
            else ("switch", switches.id[tie - len(branches) :])
        )
        name, figures = f"{what} {ids[0]}", self._figures("MW", self._network.base_mva)
        flow = plus_minus(abs(figures["size"]), figures["size_std"], "MW")
        text = f"The model has {name} open, but it carries {flow}."
        finding = Finding(
            kind=f"{what}_status", element_type=what, element=ids[0].item(), text=text, **figures
        )
        return finding, f"a wrong status of {name}"

    def _meter_fault(self, meter: int) -> tuple[Finding, str]:
        meters, share = self._inquiry.pool.plan.meters, float(self._entry.amount)
        ids, scale = meters.scan.id[meters_of(self._inquiry, self._suspect)], float(meters.scale[meter])
        finding = meter_error(
            meters.scan, meter, self._size / scale, self._size_std / scale, float(self._entry.fall)
        )
        text, names = finding.text, f"meter{'s' * (ids.size > 1)} {listing(ids)}"
        if (
            self._kind == GAIN
            and abs(1 - share) > 1e-3
            and self._inquiry.trial.pattern(self._suspect).level is None
        ):
            gain = 1 + share if meters.scan.kind[meter] == "vm" else 1 / (1 - share)  # a share of its shape
            text = f"M{names[1:]} read{'s' * (ids.size == 1)} {gain:.5g} times the true value."
        if not self._on.all():
            first, last = _minutes(self._inquiry.pool.series.time[np.flatnonzero(self._on)[[0, -1]]])
            text += f" The fault is in {self._on.sum():,} scans, from {first} to {last}."
        return replace(finding, text=text), f"an error in {names}"


def _minutes(times: np.ndarray) -> list[str]:
    return np.datetime_as_string(times, "m").tolist()
