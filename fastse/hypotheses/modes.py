"""How a meter fails. A reading is compared with an estimate that owes nothing to it."""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, CLEAR, DECISIVE_ODDS, FEWEST, UNUSUAL
from fastse.engine.meters import Meters
from fastse.engine.readout import wrapped
from fastse.hypotheses.evidence import Evidence
from fastse.model.measurements import rows_with

# The deviations within which a reading fits a mode. A real meter's noise has heavy tails, hence the margin.
FITS = CLEAR + 1
# An explanation that needs no fitted size, or a meter that is marked suspect, is decisively the likelier.
FAVOURED = -(ABOUT_AS_WELL + UNUSUAL)
_LEAST_FACTOR = 1.2  # the nearest ratios of standard instrument transformers, such as 600:5 and 500:5
_WORDS = {
    "zero": "reads zero",
    "reversed": "has its sign reversed",
    "swapped": "has P and Q swapped",
    "frozen": "is frozen",
    "scaled": "reads {} times the {}",
}
OF_SEVERAL = {
    "zero": "read zero",
    "reversed": "have their signs reversed",
    "swapped": "have P and Q swapped",
    "frozen": "are frozen",
    "scaled": "are off by a factor",
    None: "are wrong",
}
_QUANTITIES = {"vm": "voltage", "im": "current", "ip": "current", "iq": "current"}


class Misfit(NamedTuple):
    """Of some readings, in any one unit each. `std` is that of the `error`, and `noise` the meter's own."""

    reading: Floats
    error: Floats
    std: Floats
    noise: Floats

    @property
    def estimate(self) -> Floats:
        return self.reading - self.error

    @property
    def if_zero(self) -> Floats:
        """How many deviations the reading is from what that mode would give."""
        return quotient(np.abs(self.reading), self.noise, np.inf)

    @property
    def if_reversed(self) -> Floats:
        return quotient(np.abs(self.reading + self.estimate), self.std, np.inf)

    @property
    def fits_a_mode(self) -> Flags:
        return np.minimum(self.if_zero, self.if_reversed) < FITS


class Mode(NamedTuple):
    """`words` take the place of the error's size in a sentence. A `name` of None is no clear mode."""

    name: str | None = None
    words: str = ""


NO_MODE = Mode()


@np.errstate(all="ignore")  # a sentinel may overflow, and then has no mode
def modes_of(meters: Meters, chosen: Indices, misfit: Misfit) -> list[Mode]:
    """For meters that are wrong. `misfit` is (scans, chosen) in per unit, with NaN where there is no reading.

    A meter may fail in the course of a series. So only the scans in which it is clearly off count, if any.
    """
    off = np.abs(misfit.error) > FITS * misfit.std
    counted = np.where(off.any(0), off, np.isfinite(misfit.error))
    reading, estimate = misfit.reading, misfit.estimate
    is_angle, is_tap = meters.is_angle[chosen], meters.is_tap[chosen]

    def rms(deviations: Floats) -> Floats:
        return np.sqrt(quotient(np.where(counted, deviations**2, 0).sum(0), counted.sum(0), np.inf))

    half_turn = np.abs(wrapped(misfit.error + np.pi)) / misfit.std
    partner = _partners(meters, chosen)
    swapped = rms((reading - estimate[:, partner]) / np.hypot(misfit.std, misfit.std[:, partner]))
    distance = {
        "zero": np.where(is_tap, np.inf, rms(misfit.if_zero)),
        "reversed": np.where(
            is_tap,
            np.inf,
            rms(np.where(is_angle, np.fmin(half_turn, misfit.if_reversed), misfit.if_reversed)),
        ),
        "swapped": np.where(partner >= 0, np.maximum(swapped, swapped[partner]), np.inf),
    }
    distances = np.nan_to_num(np.array(list(distance.values())), nan=np.inf)
    # Two readings that fit one cause say more than either alone.
    best = np.where(distances[-1] < FITS, len(distance) - 1, distances.argmin(0))
    names = np.where(off.any(0) & (distances.min(0) < FITS), np.array(list(distance), object)[best], "")

    ratio, is_scaled = _ratios(misfit, counted, partner)
    names[(names == "") & is_scaled & ~is_angle & ~is_tap] = "scaled"
    highest, lowest = (sign * np.where(counted, sign * reading, -np.inf).max(0) for sign in (1, -1))
    names[(counted.sum(0) >= FEWEST) & (highest == lowest) & (names != "zero")] = "frozen"
    return [
        Mode(name, _WORDS[name].format(name == "scaled" and _factor(times), _QUANTITIES.get(kind, "flow")))
        if name
        else NO_MODE
        for name, times, kind in zip(names, ratio.T.tolist(), meters.scan.kind[chosen].tolist(), strict=True)
    ]


def _partners(meters: Meters, chosen: Indices) -> Indices:
    """For a P or a Q, the position among the chosen of the other one at its place; or -1."""
    is_power = rows_with(meters.scan, "kind", "p", "q")[chosen]
    key = np.where(is_power, 2 * meters.place[chosen] + meters.part[chosen], -2)
    order = np.argsort(key)
    other = order[np.searchsorted(key, key ^ 1, sorter=order).clip(max=key.size - 1)]
    return np.where(key[other] == key ^ 1, other, -1)


def _ratios(misfit: Misfit, counted: Flags, partner: Indices) -> tuple[Floats, Flags]:
    """Each reading's ratio to its estimate and the deviation of that, (2, meters); and whether it is scaled.

    One reading cannot tell a factor from an offset. But an offset has no reason to be about as large as a
    large flow, or in the same proportion to P and to Q.
    """
    weight = np.where(counted, misfit.std**-2.0, 0)
    error, estimate = (np.where(counted, each, 0) for each in (misfit.error, misfit.estimate))
    gain = Evidence.of_each((weight * error * estimate).sum(0), (weight * estimate**2).sum(0))
    offset = Evidence.of_each((weight * error).sum(0), weight.sum(0))
    ratio, std = 1 + gain.size.ravel(), np.sqrt(gain.covariance.ravel())
    lead = gain.reduction - offset.reduction
    shared = (partner >= 0) & (np.abs(ratio - ratio[partner]) < CLEAR * np.hypot(std, std[partner]))
    large = np.abs(np.log(ratio.clip(1e-9))) > np.log(_LEAST_FACTOR)
    precise = (std > 0) & (std * DECISIVE_ODDS < np.minimum(1, ratio) * (1 + shared))
    likely = precise & (large | shared) & (lead > -ABOUT_AS_WELL)
    return np.array([ratio, std]), (ratio > 0) & (likely | (lead > ABOUT_AS_WELL))


def _factor(ratio: list[float]) -> str:
    """With the digits that are certain, and enough to show that it is not 1."""
    value, std = ratio
    decimals = max(1, int(-np.log10(max(2 * std, 1e-3))), int(1 - np.log10(max(abs(value - 1), 1e-4))))
    return f"{value:,.{decimals}f}" if abs(value) < 1e9 else f"{value:.3g}"
