"""Readings as a historian exports them. A plan of the meters turns them into measurements."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Coded, Floats, Indices, Texts
from fastse.base.errors import InputError
from fastse.base.ids import as_seen, describe_ids, listing, locate
from fastse.base.row_faults import refuse_rows
from fastse.base.table import Origin, table_of
from fastse.io import limits
from fastse.io.notices import Notices
from fastse.io.quality import is_bad, quality_column, read_quality
from fastse.io.tables.cells import Cells
from fastse.io.tables.raw import RawTable
from fastse.io.tables.sources import TableSource, read_raw
from fastse.io.tables.texts import as_bytes, decoded
from fastse.model.measurements import WORDS, Measurements, word_codes

_PANDAS_INDEX = "_index_level_0_"  # the column in Parquet of an index without a name
_TIME_NAMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date", _PANDAS_INDEX)
_ID_NAMES = ("id", "tag", "meter")
_UNIT_NAMES = ("unit", "units")
_QUALITY_OF = re.compile(r"(?:(.+?)[-\s_.:/]+)?quality", re.IGNORECASE)  # of one meter, or else of them all

Positions = dict[str, int]  # of columns, under the names that `Cells` knows them by


def read_export(
    source: TableSource, plan: Measurements, encoding: str | None, date_order: str | None, notices: Notices
) -> Measurements:
    """Read a wide table, with one column a meter, or a long one, with one row a reading."""
    if np.unique(plan.time).size > 1:
        raise InputError(f"{plan.origin.name}: a plan has one row a meter, but this is a series")
    table = read_raw(source, ["time", *plan.id.astype(str), "value", *_ID_NAMES, *_TIME_NAMES[1:]], encoding)
    clock = _find(table, time=_TIME_NAMES, date=("date",))
    reading = _find(table, id=_ID_NAMES, value=("value",))
    if len(reading) == 2:
        return _long(table, plan, clock | reading | _find(table, unit=_UNIT_NAMES), date_order, notices)
    return _wide(table, plan, clock, date_order, notices)


def _find(table: RawTable, **spellings: tuple[str, ...]) -> Positions:
    """The position of each of these columns that the table has, under the first spelling that matches."""
    found: Positions = {}
    for name, options in spellings.items():
        if present := [option for option in options if option in table.names]:
            found[name] = table.position(present[0])
    return found


def _long(
    table: RawTable, plan: Measurements, positions: Positions, date_order: str | None, notices: Notices
) -> Measurements:
    cells = _cells(table, {name: table.column(position) for name, position in positions.items()})
    ids = cells.texts("id")
    meter = _meters(plan, ids.labels)[ids.codes]

    def unknown(row: int) -> str:
        name = ids.labels[ids.codes[row]]
        cause = f"id {name} is not in the plan, {plan.origin.name} ({describe_ids(plan.id)})"
        return f"{cells.origin.row(row)}: {cause if name else 'the id is empty'}"

    refuse_rows(meter < 0, unknown)
    if "unit" in cells:
        _require_planned_units(cells, plan, meter)
    rows, quality = np.flatnonzero(meter >= 0), quality_column(table, cells, notices)
    (values,) = cells.numbers("value", bad=is_bad(quality), notices=notices)
    times = cells.times(date_order)
    return _measurements(plan, meter[rows], rows, values[rows], _of_rows(quality, rows), times, cells.origin)


def _require_planned_units(cells: Cells, plan: Measurements, meter: Indices) -> None:
    """A stated unit must be the plan's, as the deviation is in that. Unknown units are not compared."""
    stated, known = cells.texts("unit"), np.strings.lower(WORDS["unit"])
    given = locate(known, np.strings.lower(stated.labels))[stated.codes]
    refuse_rows(
        (meter >= 0) & (given >= 0) & (given != word_codes(plan, "unit")[meter]),
        lambda row: (
            f"{cells.origin.row(row)}: the unit is {stated.labels[stated.codes[row]]}, but the plan, "
            f"{plan.origin.name}, has {plan.unit[meter[row]]} for {plan.id[meter[row]]}"
        ),
    )


def _wide(
    table: RawTable, plan: Measurements, clock: Positions, date_order: str | None, notices: Notices
) -> Measurements:
    source, headings = table.origin.name, _headings(table)
    meter = _meters(plan, headings)
    if not clock and meter.size and meter[0] < 0:  # the first column holds the times, whatever its name
        clock = {"time": 0}
    others = np.delete(np.arange(meter.size), list(clock.values()))
    columns, unplanned = others[meter[others] >= 0], others[meter[others] < 0].tolist()
    rating = _quality_columns(plan, headings, unplanned)
    unplanned = sorted(set(unplanned).difference(rating.values()))
    named = (k for k in unplanned if headings[k] and table.names[k] != _PANDAS_INDEX)
    if unknown := [str(headings[k]) for k in named if _has_numbers(table.column(k))]:
        raise InputError(
            f"{source}: the plan, {plan.origin.name}, has no meter for the columns {listing(unknown, 20)} "
            f"({describe_ids(plan.id)}); add them to it, or delete them"
        )
    if not columns.size:
        raise InputError(
            f"{source}: expected a column for each meter of the plan ({describe_ids(plan.id)}), "
            "or else the columns id and value"
        )
    if (repeats := np.bincount(meter[columns]) > 1).any():
        raise InputError(f"{source}: there are two columns named {plan.id[repeats.argmax()]}")

    clock_cells = {name: table.column(position) for name, position in clock.items()}
    cells = _cells(table, clock_cells | {"value": table.take(columns.tolist())}, headings[columns].tolist())
    limits.require(source, len(cells) * len(plan), limits.ROWS, "readings")
    if not clock and len(cells) > 1:
        raise InputError(f"{source}: there is no column time, which several rows of readings need")
    times = cells.times(date_order)
    rows = _uniquely_timed_rows(times, cells.origin) if clock else np.zeros(1, np.int32)
    values = np.full((len(cells), len(plan)), np.nan)
    quality = _wide_quality(table, cells, rating, len(plan), notices)
    bad = None if (flagged := is_bad(quality)) is None else flagged[:, meter[columns]]
    values[:, meter[columns]] = cells.numbers("value", bad=bad, notices=notices)[0]
    meters = np.tile(np.arange(len(plan), dtype=np.int32), rows.size)
    return _measurements(
        plan,
        meters,
        rows.repeat(len(plan)),
        values[rows].ravel(),
        _of_rows(quality, rows),
        times,
        cells.origin,
    )


def _quality_columns(plan: Measurements, headings: Texts, unplanned: list[int]) -> dict[int, int]:
    """The position of each meter's column of qualities. The column that is for all is under `len(plan)`."""
    named = {k: match[1] or "" for k in unplanned if (match := _QUALITY_OF.fullmatch(headings[k]))}
    meters = _meters(plan, np.array(list(named.values()), str)).tolist() if named else []
    owners = (meter if name else len(plan) for meter, name in zip(meters, named.values(), strict=True))
    return {owner: position for owner, position in zip(owners, named, strict=True) if owner >= 0}


def _wide_quality(
    table: RawTable, cells: Cells, rating: dict[int, int], meters: int, notices: Notices
) -> Coded | None:
    """(rows, meters of the plan): the worse of a reading's own quality and that of its row."""
    if (given := read_quality(table, cells, list(rating.values()), notices)) is None:
        return None
    codes = np.zeros((len(cells), meters + 1), np.int8)
    codes[:, list(rating)] = given.codes
    return Coded(given.labels, np.maximum(codes[:, :-1], codes[:, -1:]))


def _of_rows(quality: Coded | None, rows: Indices) -> Coded | None:
    return None if quality is None else Coded(quality.labels, quality.codes[rows].ravel())


def _headings(table: RawTable) -> Texts:
    source = table.origin.name
    longest = max(map(len, table.headings), default=0)
    limits.require(source, longest, limits.CELL_LENGTH, "characters in a heading")
    encoded = np.array([as_bytes(heading) for heading in table.headings], bytes)
    headings, causes = decoded(encoded, may_be_guarded=bool(table.delimiter))
    for position, cause in causes.items():
        raise InputError(f"{source}: the heading {str(headings[position])!r} is {cause}")
    return headings


def _has_numbers(cells: NDArray[Any]) -> bool:
    """Whether a column holds any number. One that does not is taken for remarks, and is ignored."""
    if cells.dtype.kind != "S":
        return cells.dtype.kind != "M" and not np.isnan(cells).all()
    return any(re.fullmatch(rb"[-+ ]*\d[-+\d.,eE ]*", cell) for cell in cells.tolist())


def _cells(table: RawTable, columns: dict[str, NDArray[Any]], meters: list[str] | None = None) -> Cells:
    cells = Cells(table, columns, meters or ())
    if not len(cells):
        raise InputError(f"{table.origin.name}: there are no readings below the header")
    return cells


def _uniquely_timed_rows(times: NDArray[np.datetime64], origin: Origin) -> Indices:
    """The rows that have a time which no earlier row has. The others are refused."""
    _, first, same = np.unique(times, return_index=True, return_inverse=True)
    untimed = np.isnat(times)
    repeated = (first[same] != np.arange(times.size)) & ~untimed
    refuse_rows(untimed, lambda row: f"{origin.row(row)}: time is empty")
    refuse_rows(
        repeated,
        lambda row: (
            f"{origin.row(row)}: the time is that of {origin.row(first[same[row]])}; "
            "if clocks went back, add UTC offsets"
        ),
    )
    return np.flatnonzero(~(untimed | repeated)).astype(np.int32)


def _meters(plan: Measurements, names: Texts) -> Indices:
    """The plan's row for each name, or -1. Letter case matters only where it tells two meters apart."""
    exact = {as_seen(name): row for row, name in enumerate(plan.id.astype(str).tolist())}
    loose: dict[str, int] = {}
    for name, row in exact.items():
        loose[name.casefold()] = -1 if name.casefold() in loose else row
    return np.array([exact.get(name, loose.get(name.casefold(), -1)) for name in names.tolist()], int)


def _measurements(
    plan: Measurements,
    meter: Indices,
    row: Indices,
    value: Floats,
    quality: Coded | None,
    times: NDArray[np.datetime64],
    origin: Origin,
) -> Measurements:
    """Build the table. `meter` and `row` give each reading's row in the plan and in the file."""
    origin, infinite = origin.of_rows(row), np.isinf(value)
    if (bad := is_bad(quality)) is not None:
        infinite &= ~bad
    refuse_rows(
        infinite,
        lambda k: (
            f"{origin.row(k)}: value of {plan.id[meter[k]]} is infinite; leave it empty if it is missing"
        ),
    )
    value[infinite] = np.nan
    described = {name: Coded(column, meter) for name, column in plan.columns().items()}
    # A quality belongs to a reading, so the plan's is dropped with its value.
    read = {"value": value, "time": Coded(times, row), "quality": "" if quality is None else quality}
    return table_of(Measurements, origin, described | read)
