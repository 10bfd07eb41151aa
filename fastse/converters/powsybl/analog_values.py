"""Which of an Analog's values is its reading, and how far that can be trusted."""

from collections import defaultdict
from datetime import UTC, datetime
from math import inf, isnan
from typing import NamedTuple

from fastse.converters.powsybl.cim import Cim, is_true, member, number

_BAD = ("failure", "outOfRange", "overFlow", "badReference", "test", "estimatorReplaced")
_SUSPECT = ("suspect", "oldData", "oscillatory", "operatorBlocked")
_NOT_TELEMETERED = ("estimator", "powerflow", "calculated", "forecasted", "allocated", "operator", "manual")


class Value(NamedTuple):
    """One value of an Analog. The fields are ordered so that the better of two values compares greater."""

    valid: bool
    telemetered: bool
    trusted: bool
    time: float
    value: float
    error_limit: float  # as a share of full scale, or NaN
    stated: bool  # whether there is a value at all, even one that is no number


def values_by_analog(cim: Cim) -> dict[str, list[Value]]:
    """For each Analog, the newest value from each source, with the best first."""
    qualities = {cim[name].get("MeasurementValue"): name for name in cim.all("MeasurementValueQuality")}
    newest: dict[str, dict[str, Value]] = defaultdict(dict)
    for name in cim.all("AnalogValue"):
        own = cim[name]
        source, others = own.get("MeasurementValueSource", ""), newest[own.get("Analog", "")]
        quality = cim[own.get("MeasurementValueQuality") or qualities.get(name, "")]
        value = _value(own, quality, cim[source].get("name", ""))
        earlier = others.get(source, value)
        others[source] = max(earlier, value, key=lambda one: (one.time, one[:3]))
    return {
        name: sorted(values.values(), key=lambda one: one[:4], reverse=True)
        for name, values in newest.items()
    }


def _value(own: dict[str, str], quality: dict[str, str], source: str) -> Value:
    states = {member(quality.get(name, "")).upper() for name in ("validity", "source")}
    bad = states & {"INVALID", "DEFAULTED"} or any(is_true(quality.get(flag, "")) for flag in _BAD)
    suspect = states & {"QUESTIONABLE", "SUBSTITUTED"} or any(
        is_true(quality.get(flag, "")) for flag in _SUSPECT
    )
    value = number(own.get("value", ""))
    return Value(
        valid=not bad and not isnan(value),
        telemetered=not any(word in source.lower().replace(" ", "") for word in _NOT_TELEMETERED),
        trusted=not suspect,
        time=_seconds(own.get("timeStamp", "")),
        value=value,
        error_limit=_error_limit(number(own.get("sensorAccuracy", ""))),
        stated=bool(own.get("value")),
    )


def _error_limit(percent: float) -> float:
    """The limit of error, as a share. Many exports write 100% less the limit, and 0 or 100 for unknown."""
    return min(percent, 100 - percent) / 100 if 0 < percent < 100 else float("nan")


def _seconds(stamp: str) -> float:
    try:
        time = datetime.fromisoformat(stamp)
    except ValueError:
        return -inf
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
