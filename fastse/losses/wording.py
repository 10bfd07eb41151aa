"""Suspects as findings, in figures and in words."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastse.base.columns import Floats
from fastse.base.rounding import plus_minus
from fastse.base.text import capital, naming
from fastse.hypotheses.findings import Finding, meter_error
from fastse.losses.gaps import series_hours
from fastse.losses.hypotheses import CONNECTION, GAIN, IMPEDANCE, TIE, UNDER_METERING
from fastse.losses.inquiry import Inquiry
from fastse.losses.trial import Suspect, Suspects
from fastse.model.element_names import ElementNames

_WITHIN_CLASS = 2.0  # deviations of a single reading, up to which a meter is inaccurate and no more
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


def in_doubt(findings: list[Finding], places: list[str]) -> str:
    """For a finding with alternatives, which must accuse no one."""
    if len(places) > _PLACES_NAMED:
        places = [*places[:_PLACES_NAMED], f"{len(places) - _PLACES_NAMED} more"]
    candidates = f"It may be {', or '.join(places)}."
    losses = [finding for finding in findings if isinstance(finding, Loss)]
    if not losses:
        return f"Something other than theft is wrong. {candidates}"
    amount = _amount(losses[0])
    if len(losses) == len(findings):
        return f"Unmetered consumption of {amount}. The data do not single out one place. {candidates}"
    return f"Either an honest fault, or unmetered consumption of {amount}. The data cannot tell. {candidates}"


def too_weak(loss: Loss, place: str) -> str:
    return f"Weak evidence of {place}: {_amount(loss)}. Wait for more scans."


def _amount(loss: Loss) -> str:
    power = plus_minus(1e3 * loss.size, 1e3 * loss.size_std, "kW")
    if loss.energy_mwh is None or loss.energy_std_mwh is None:
        return power
    energy = plus_minus(loss.energy_mwh, loss.energy_std_mwh, "MWh")
    end = f"until {loss.ended}" if loss.ended else "on"
    return f"{power} on average, {energy} in all, from {loss.began} {end}"


def true_position(inquiry: Inquiry, line: int, share: Floats) -> Floats:
    """A connection's current splits between the ends by its position, and its power by their voltages too."""
    near, far = inquiry.pool.typical.state[inquiry.pool.plan.network.branch_ends[line], 1]
    return share * near / (share * near + (1 - share) * far)


class Wording:
    """One suspect, as fitted `beside` others. Each kind gives its finding, and its place in a few words."""

    def __init__(self, inquiry: Inquiry, suspect: Suspect, beside: Suspects) -> None:
        self._inquiry, self._suspect, self._beside = inquiry, suspect, beside
        self._network, self._on = inquiry.pool.plan.network, inquiry.trial.pattern(suspect).on
        self._kind, self._element = inquiry.trial.kind(suspect), inquiry.trial.element(suspect)
        self._names = ElementNames(self._network)
        self._entry = entry = inquiry.ranker.examine(suspect, beside)
        scale = inquiry.trial.traits.scale[suspect.hypothesis]
        self._size, self._size_std = float(entry.amount * scale), float(entry.deviation * abs(scale))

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
        after = on[-1] + 1
        return replace(
            loss,
            energy_mwh=loss.size * hours,
            energy_std_mwh=loss.size_std * hours,
            began=self._time(on[0]),
            ended=self._time(after) if after < len(series) else None,
        )

    def _time(self, scan: int) -> str:
        return str(np.datetime_as_string(self._inquiry.pool.series.time[scan], "m"))

    def _fraud(self, position: int) -> tuple[Finding, str]:
        inquiry, catalogue = self._inquiry, self._inquiry.catalogue
        row = np.flatnonzero((catalogue.bus == position) & catalogue.at_customer)[0]
        while_on = self._size / self._on[inquiry.kept].mean()
        if while_on < _WITHIN_CLASS * catalogue.deviation[row] and row in catalogue.loads:
            return self._meter_fault(int(catalogue.meter[row]))
        bus, read = self._network.buses.id[position].item(), -catalogue.mean[row] * self._network.base_mva
        name = self._names.one("bus", position)
        loss = self._loss(kind="under_metering", element_type="bus", element=bus, _subject=name)
        text = f"{capital(name)} draws more than its meters read: {_amount(loss)}."
        from_forecast = inquiry.trial.opinion.information[self._suspect.hypothesis] / inquiry.trial.dispersion
        if from_forecast * self._entry.deviation**2 > 0.5:
            text += " This rests mainly on the forecast; a real fall in consumption would look much the same."
        loss = replace(loss, consumption_mw=float(read) + loss.size, text=text)
        return loss, f"under-metering at {name}"

    def _connection(self, line: int) -> tuple[Finding, str]:
        branches, entry = self._network.branches, self._entry
        branch, name = branches.id[line].item(), self._names.one("branch", line)
        start, end = self._names.ends(line)
        shares = np.array([entry.position, entry.low, entry.high])
        position, low, high = true_position(self._inquiry, line, shares).tolist()
        loss = self._loss(kind="illegal_connection", element_type="branch", element=branch, _subject=name)
        place = (
            f"connection on {name}, {position:.0%} ({low:.0%} to {high:.0%}) of the way from {start} to {end}"
        )
        text = f"A {place}, draws {_amount(loss)}."
        return replace(loss, position=position, position_interval=(low, high), text=text), f"a {place}"

    def _impedance(self, line: int) -> tuple[Finding, str]:
        branches = self._network.branches
        branch, share = branches.id[line].item(), plus_minus(100 * abs(self._size), 100 * self._size_std, "%")
        side = "above" if self._size > 0 else "below"
        name = self._names.one("branch", line)
        text = f"The impedance of {name} is {share} {side} the model's."
        figures = self._figures("pu", float(branches.x_pu[line] or branches.r_pu[line]))
        finding = Finding(
            kind="impedance", element_type="branch", element=branch, text=text, _subject=name, **figures
        )
        return finding, f"a wrong impedance of {name}"

    def _tie(self, tie: int) -> tuple[Finding, str]:
        branches, switches = self._network.branches, self._network.switches
        what, k = ("branch", tie) if tie < len(branches) else ("switch", tie - len(branches))
        element = (branches if what == "branch" else switches).id[k].item()
        name, figures = self._names.one(what, k), self._figures("MW", self._network.base_mva)
        flow = plus_minus(abs(figures["size"]), figures["size_std"], "MW")
        text = f"The model has {name} open, but it carries {flow}."
        finding = Finding(
            kind=f"{what}_status", element_type=what, element=element, text=text, _subject=name, **figures
        )
        return finding, f"a wrong status of {name}"

    def _meter_fault(self, meter: int) -> tuple[Finding, str]:
        meters, share = self._inquiry.pool.plan.meters, float(self._entry.amount)
        ids, scale = meters.scan.id[self._inquiry.meters_of(self._suspect)], float(meters.scale[meter])
        finding = meter_error(
            self._inquiry.pool.plan,
            meter,
            self._size / scale,
            self._size_std / scale,
            float(self._entry.fall),
        )
        text, names = finding.text, naming("meter", ids)
        constant_gain = self._kind == GAIN and self._inquiry.trial.pattern(self._suspect).level is None
        if constant_gain and abs(1 - share) > 1e-3:
            gain = 1 + share if meters.scan.kind[meter] == "vm" else 1 / (1 - share)  # a share of its shape
            verb = "reads" if ids.size == 1 else "read"
            text = f"{naming('Meter', ids)} {verb} {gain:.5g} times the true value."
        if not self._on.all():
            first, last = map(self._time, np.flatnonzero(self._on)[[0, -1]])
            text += f" The fault is in {self._on.sum():,} scans, from {first} to {last}."
        return replace(finding, text=text), f"an error in {names}"
