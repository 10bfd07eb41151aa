"""Suspects as findings. Thefts have their sentences here, and honest faults in their own kind's file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastse.base.columns import Floats
from fastse.base.rounding import plus_minus
from fastse.base.significance import CLEAR
from fastse.base.text import capital, in_series, naming
from fastse.hypotheses.findings import Claim, Finding, Size, claim_of, stated
from fastse.hypotheses.kinds.bad_measurement import meter_finding
from fastse.hypotheses.kinds.branch_status import branch_finding
from fastse.hypotheses.kinds.impedance import WrongImpedance
from fastse.hypotheses.kinds.switch_status import switch_finding
from fastse.losses.gaps import series_hours
from fastse.losses.hypotheses import METER_FAULTS, THEFTS, Kind
from fastse.losses.investigation import Investigation
from fastse.losses.joint_test import Suspect, Suspects
from fastse.model.element_names import ElementNames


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


def in_doubt(explanations: list[list[Finding]]) -> str:
    """For a tie with a theft in it, which must accuse no one."""
    places = (" together with ".join(claim_of(one).cause for one in together) for together in explanations)
    findings = [one for together in explanations for one in together]
    amount = _amount(next(finding for finding in findings if isinstance(finding, Loss)))
    if all(isinstance(finding, Loss) for finding in findings):
        doubt = f"Unmetered consumption of {amount}. The data do not single out one place."
    else:
        doubt = f"Either an honest fault, or unmetered consumption of {amount}. The data cannot tell."
    return f"{doubt} It may be {in_series(places, 'or', '; ')}."


def too_weak(loss: Loss) -> str:
    return f"Weak evidence of {claim_of(loss).cause}: {_amount(loss)}. Wait for more scans."


def _amount(loss: Loss) -> str:
    power = plus_minus(1e3 * loss.size, 1e3 * loss.size_std, "kW")
    if loss.energy_mwh is None or loss.energy_std_mwh is None:
        return power
    energy = plus_minus(loss.energy_mwh, loss.energy_std_mwh, "MWh")
    end = f"until {loss.ended}" if loss.ended else "on"
    return f"{power} on average, {energy} in all, from {loss.began} {end}"


def true_position(found: Investigation, line: int, share: Floats) -> Floats:
    """A connection's current splits between the ends by its position, and its power by their voltages too."""
    near, far = found.pool.typical.state[found.pool.plan.network.branch_ends[line], 1]
    return share * near / (share * near + (1 - share) * far)


class Wording:
    """One suspect, as fitted `beside` others."""

    def __init__(self, found: Investigation, suspect: Suspect, beside: Suspects) -> None:
        self._found, self._suspect, self._network = found, suspect, found.pool.plan.network
        self._names, self._on = ElementNames(self._network), found.test.pattern(suspect).on
        self._entry = entry = found.ranker.examine(suspect, beside)
        scale, self._statistic = found.test.traits.scale[suspect.hypothesis], float(entry.reduction)
        self._size, self._std = float(entry.amount * scale), float(entry.deviation * abs(scale))
        self._power = Size(self._size * self._network.base_mva, self._std * self._network.base_mva, "MW")

    def finding(self) -> Finding:
        network, test = self._network, self._found.test
        kind, k = test.kind(self._suspect), test.element(self._suspect)
        if kind in THEFTS:
            return self._fraud(k) if kind == Kind.UNDER_METERING else self._connection(k)
        if kind == Kind.IMPEDANCE:
            modelled = np.array([network.branches.x_pu[k], network.branches.r_pu[k]])
            fitted, std = modelled * (1 + self._size), np.abs(modelled) * self._std
            return WrongImpedance(k, 0).finding(network, fitted, std, self._statistic)
        if kind in METER_FAULTS:
            return self._meter_fault(k)
        if k < len(network.branches):
            return branch_finding(network, k, self._power, self._statistic)
        return switch_finding(network, k - len(network.branches), True, self._power, self._statistic)

    def _loss(self, kind: str, element_type: str, element: Any, claim: Claim) -> Loss:
        series = self._found.pool.series
        loss = Loss(**vars(stated(claim, kind, element_type, element, self._power, self._statistic)))
        if len(series) == 1:
            return loss
        (first, last), hours = np.flatnonzero(self._on)[[0, -1]], series_hours(series)
        began, ended = self._time(first), self._time(last + 1) if last + 1 < len(series) else None
        energy, std = loss.size * hours, loss.size_std * hours
        return replace(loss, energy_mwh=energy, energy_std_mwh=std, began=began, ended=ended)

    def _time(self, scan: int) -> str:
        return str(np.datetime_as_string(self._found.pool.series.time[scan], "m"))

    def _fraud(self, bus: int) -> Finding:
        test, rows, name = self._found.test, self._found.rows, self._names.one("bus", bus)
        row = np.flatnonzero((rows.bus == bus) & rows.at_customer)[0]
        # A meter that is within two of its deviations is within its class, and so inaccurate and no more.
        if self._size / self._on[self._found.kept].mean() < 2 * rows.deviation[row] and row in rows.loads:
            return self._meter_fault(int(rows.meter[row]))
        claim, read = Claim(name, f"under-metering at {name}"), -rows.mean[row] * self._network.base_mva
        loss = self._loss("under_metering", "bus", self._network.buses.id[bus], claim)
        text = f"{capital(name)} draws more than its meters read: {_amount(loss)}."
        from_forecast = test.forecast.information[self._suspect.hypothesis] / test.dispersion
        if from_forecast * self._entry.deviation**2 > 1 / 2:
            text += " This rests mainly on the forecast; a real fall in consumption would look much the same."
        return replace(loss, consumption_mw=float(read) + loss.size, text=text)

    def _connection(self, line: int) -> Finding:
        name, (start, end) = self._names.one("branch", line), self._names.ends(line)
        shares = np.array([self._entry.position, self._entry.low, self._entry.high])
        position, low, high = true_position(self._found, line, shares).tolist()
        where = f"{position:.0%} ({low:.0%} to {high:.0%}) of the way from {start} to {end}"
        claim = Claim(name, f"a connection on {name}, {where}")
        loss = self._loss("illegal_connection", "branch", self._network.branches.id[line], claim)
        text = f"{capital(claim.cause)}, draws {_amount(loss)}."
        return replace(loss, position=position, position_interval=(low, high), text=text)

    def _meter_fault(self, meter: int) -> Finding:
        plan, test, share = self._found.pool.plan, self._found.test, float(self._entry.amount)
        scan, scale = plan.meters.scan, float(plan.meters.scale[meter])
        finding = meter_finding(plan, meter, self._size / scale, self._std / scale, self._statistic)
        ids = scan.id[self._found.meters_of(self._suspect)]
        is_gain = test.kind(self._suspect) == Kind.GAIN and test.pattern(self._suspect).level is None
        if is_gain and abs(1 - share) > CLEAR * self._entry.deviation:
            gain = 1 + share if scan.kind[meter] == "vm" else 1 / (1 - share)  # a share of its shape
            fact = f"read{'s' * (ids.size == 1)} {gain:.5g} times the true value"
            size = Size(finding.size, finding.size_std, finding.unit)
            claim = Claim(name := naming("meter", ids), f"an error in {name}", f"{name} {fact}")
            finding = stated(claim, finding.kind, "measurement", scan.id[meter], size, self._statistic)
        if not self._on.all():
            first, last = map(self._time, np.flatnonzero(self._on)[[0, -1]])
            during = f"The fault is in {self._on.sum():,} scans, from {first} to {last}."
            return replace(finding, text=f"{finding.text} {during}")
        return finding
