"""Dates and times, as people and spreadsheets spell them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = r"""
    (?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>\d\d) (?P<fraction>[.,]\d+)? )?
    \s* (?: (?P<half>[ap])\.?m\.? )?
    \s* (?P<utc>z|utc|gmt)? (?: (?P<sign>[-+]) (?P<hours>\d\d?) (?: :? (?P<minutes>\d\d) )? )?
"""
_SPELLED = re.compile(
    rf"""
    (?: (?:mon|tue|wed|thu|fri|sat|sun)[a-z]* [.,]? \s+ )?
    (?P<a>\d+|[a-z]+) (?:st|nd|rd|th)? [-/.\s]+
    (?P<b>\d+|[a-z]+) (?:st|nd|rd|th)? [-/.,\s]+
    (?P<c>\d+)
    (?: (?:t|,?\s+) {_CLOCK} )?
    """,
    re.VERBOSE,
)
# Python's parser is quick but skips some letters, such as PM before an offset. It gets only what matches.
_ISO = re.compile(r"\d{4}-?(W\d\d(-?\d)?|\d\d-?\d\d)([T _][-+\d:., ]+Z?)?")
_SPREADSHEET_EPOCH, _UNIX_EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1)


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day without a date."""
    return re.fullmatch(_CLOCK, cell.lower(), re.VERBOSE) is not None


def read_column(
    cells: Sequence[str], order: str | None
) -> tuple[NDArray[np.datetime64], dict[int, str], dict[int, str]]:
    """The times, in UTC where the cells give an offset.

    Also gives, by position, what is wrong with any cell, and why any is in doubt.
    """
    meanings = [_meanings(cell) for cell in cells]
    orders = [order] if order else _best_orders(cells, meanings)
    times = [meant.get(orders[0]) for meant in meanings]
    zoned = any(time and time.tzinfo for time in times)
    causes, doubts = {}, {}
    for k, (cell, meant, time) in enumerate(zip(cells, meanings, times, strict=True)):
        if cell and not meant:
            causes[k] = "which is not a date and time such as 2026-01-31T14:30:00"
        elif cell and not time:
            causes[k] = f"which cannot have the {ORDERS[orders[0]]} like the other dates"
        elif time and zoned and not time.tzinfo:
            causes[k] = "without the UTC offset that other rows have"
        if len(orders) > 1 and _varies(meant, orders):
            ways = " or ".join(f"{meant[o]:%Y-%m-%d} ({o}, {ORDERS[o]})" for o in orders if o in meant)
            doubts[k] = (
                f"which is ambiguous: {ways}, and no date in the column settles it; "
                "say which with date_order or --date-order"
            )
    return np.array([time and time.replace(tzinfo=None) for time in times], "datetime64[us]"), causes, doubts


def _meanings(cell: str) -> dict[str, datetime]:
    """The time that a cell means under each order of day, month and year that can read it."""
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d+([.,]\d+)?", cell):
            return dict.fromkeys(ORDERS, _from_digits(cell.replace(",", ".")))
        if _ISO.fullmatch(cell.upper()):
            return dict.fromkeys(ORDERS, _in_utc(datetime.fromisoformat(cell.upper())))
    if not (match := _SPELLED.fullmatch(cell.lower())):
        return {}
    parts, found = match.group("a", "b", "c"), {}
    for order in ORDERS:
        with suppress(ValueError, OverflowError):
            found[order] = _in_utc(_spelled(dict(zip(order, parts, strict=True)), match))
    if not parts[1].isdecimal() and "dmy" in found:  # 31-Jan-26, as databases write it
        return dict.fromkeys(ORDERS, found["dmy"])
    if len(parts[0]) == 4 or not (parts[0] + parts[1]).isdecimal():  # it can be read in one order only
        return {order: time for time in found.values() for order in ORDERS}
    return found


def _best_orders(cells: Sequence[str], meanings: Sequence[dict[str, datetime]]) -> list[str]:
    """The orders that can read the most cells. If several give the same times, only the first is kept."""
    counts = {order: sum(order in meant for meant in meanings) for order in ORDERS}
    best = [order for order in ORDERS if counts[order] == max(counts.values())]
    doubtful = (cell for cell, meant in zip(cells, meanings, strict=True) if _varies(meant, ORDERS))
    if "dmy" in best and all(re.match(r"\d+\.", cell) for cell in doubtful):
        return ["dmy"]  # dates with points put the day first
    distinct: dict[tuple[datetime | None, ...], str] = {}
    for order in best:
        distinct.setdefault(tuple(meant.get(order) for meant in meanings), order)
    return list(distinct.values())


def _varies(meant: dict[str, datetime], orders: Iterable[str]) -> bool:
    return len({meant.get(order) for order in orders}) > 1


def _from_digits(cell: str) -> datetime:
    """Read a plain number: a compact date, Unix seconds or milliseconds, or a spreadsheet's days."""
    digits, _, decimals = cell.partition(".")
    if len(digits) in (8, 12, 14) and not decimals:
        return datetime.fromisoformat(f"{digits[:8]}T{digits[8:] or '00'}")
    if len(digits) in (10, 13):
        return _UNIX_EPOCH + timedelta(seconds=float(cell) / (1000 if len(digits) == 13 else 1))
    if not 36_526 <= float(cell) < 73_051:  # the years 2000 to 2099
        raise ValueError(cell)
    places = 3 if len(decimals) > 8 else 0  # fewer decimals of a day cannot resolve a millisecond
    return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(cell) * 86_400, places))


def _spelled(date: dict[str, str], match: re.Match[str]) -> datetime:
    year, month, day = date["y"], date["m"], date["d"]
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(year)
    if not month.isdecimal():
        (number,) = (k for k, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month))
        month = str(number)
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    hour, minute, second, hours, minutes = (
        int(match[name] or 0) for name in ("hour", "minute", "second", "hours", "minutes")
    )
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (match["half"] == "p")
    offset = timedelta(hours=hours, minutes=minutes) * (-1 if match["sign"] == "-" else 1)
    zone = timezone(offset) if match["utc"] or match["sign"] else None
    ends_day = (hour, minute, second) == (24, 0, 0)  # as meters stamp a day's last interval
    time = datetime(century + int(year), int(month), int(day), hour - 24 * ends_day, minute, second, 0, zone)
    return time + timedelta(days=ends_day, seconds=float((match["fraction"] or "0").replace(",", ".")))


def _in_utc(time: datetime) -> datetime:
    return time.astimezone(UTC) if time.tzinfo else time
