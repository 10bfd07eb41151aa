"""Readings as a historian exports them, which a plan of the meters makes into measurements."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Coded, Floats, Indices, Origin, as_seen, describe_ids, listing
from fastse.errors import InputError
from fastse.faults import refuse_rows
from fastse.io import grids, limits
from fastse.io.tables import Cells, TableSource, decoded, read_grid
from fastse.measurements import Measurements

# The last is what pandas calls an unnamed index in Parquet.
_TIME_NAMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date", "_index_level_0_")
_ID_NAMES = ("id", "tag", "meter")


def read_series(
    source: TableSource, plan: Measurements, encoding: str | None, date_order: str | None
) -> Measurements:
    """Wide, with a column a meter; or long, with a row a reading."""
    if np.unique(plan.time).size > 1:
        raise InputError(f"{plan.origin.name}: a plan has one row a meter, but this is a series")
    grid = read_grid(source, ["time", *plan.id.astype(str), "value", *_ID_NAMES, *_TIME_NAMES[1:]], encoding)
    header = [grids.column_name(heading) for heading in grid.headings]
    clock = {name: header.index(name) for name in _TIME_NAMES if name in header}
    if clock:
        clock = {"time": next(iter(clock.values()))} | {name: clock[name] for name in clock.keys() & {"date"}}
    key = next((name for name in _ID_NAMES if name in header), None)
    if key and "value" in header:
        return _long(
            grid, plan, clock | {"id": header.index(key), "value": header.index("value")}, date_order
        )
    return _wide(grid, plan, clock, date_order)


def _long(grid: grids.Grid, plan: Measurements, at: dict[str, int], date_order: str | None) -> Measurements:
    cells = _filled(Cells(grid, {name: grid.take([position])[:, 0] for name, position in at.items()}))
    ids = cells.texts("id")
    meter = _meters(plan, ids.labels.tolist())[ids.codes]
    known = f"is not in the plan, {plan.origin.name} ({describe_ids(plan.id)})"
    refuse_rows(meter < 0, lambda row: f"{cells.origin.row(row)}: id {ids.labels[ids.codes[row]]} {known}")
    rows = np.flatnonzero(meter >= 0)
    return _series(
        plan, meter[rows], rows, cells.numbers("value")[0][rows], _times(cells, date_order), cells.origin
    )


def _wide(
    grid: grids.Grid, plan: Measurements, clock: dict[str, int], date_order: str | None
) -> Measurements:
    name = grid.origin.name
    limits.require(
        name, max(map(len, grid.headings), default=0), limits.CELL_LENGTH, "characters in a heading"
    )
    encoded = np.array([grids.as_bytes(heading) for heading in grid.headings], bytes)
    headings, causes = decoded(encoded, guarded=bool(grid.delimiter))
    if causes:
        position, cause = next(iter(causes.items()))
        raise InputError(f"{name}: the heading {str(headings[position])!r} is {cause}")
    meter = _meters(plan, headings.tolist())
    if not clock and meter.size and meter[0] < 0:  # the first column holds the times, whatever its name
        clock = {"time": 0}
    meter[list(clock.values())] = -1
    named = np.delete(np.arange(meter.size), list(clock.values())).tolist()
    if strangers := [
        str(headings[k]) for k in named if meter[k] < 0 and headings[k] and _has_numbers(grid, k)
    ]:
        raise InputError(
            f"{name}: the plan, {plan.origin.name}, has no meter for the columns {listing(strangers, 20)} "
            f"({describe_ids(plan.id)}); add them to it, or delete them"
        )
    columns = np.flatnonzero(meter >= 0)
    if not columns.size:
        raise grids.no_header(name, plan.id.astype(str).tolist())
    if (repeats := np.bincount(meter[columns]) > 1).any():
        raise InputError(f"{name}: there are two columns named {plan.id[repeats.argmax()]}")

    blocks = {name: grid.take([position])[:, 0] for name, position in clock.items()}
    cells = _filled(Cells(grid, blocks | {"value": grid.take(columns.tolist())}))
    limits.require(name, len(cells) * len(plan), limits.ROWS, "readings")
    if not clock and len(cells) > 1:
        raise InputError(f"{name}: there is no column time, which several rows of readings need")
    times = _times(cells, date_order)
    _, first, same = np.unique(times, return_index=True, return_inverse=True)
    untimed, row = np.isnat(times) & bool(clock), cells.origin.row
    repeated = (first[same] != np.arange(len(cells))) & ~untimed
    refuse_rows(untimed, lambda k: f"{row(k)}: time is empty")
    refuse_rows(
        repeated,
        lambda k: (
            f"{row(k)}: the time is that of {row(first[same[k]])}; if clocks went back, add UTC offsets"
        ),
    )
    values = np.full((len(cells), len(plan)), np.nan)
    values[:, meter[columns]] = cells.numbers("value", of=headings[columns].tolist())[0]
    rows = np.flatnonzero(~(untimed | repeated)).astype(np.int32)
    meters = np.tile(np.arange(len(plan), dtype=np.int32), rows.size)
    return _series(plan, meters, rows.repeat(len(plan)), values[rows].ravel(), times, cells.origin)


def _has_numbers(grid: grids.Grid, position: int) -> bool:
    """Unlike a column of remarks, which may be ignored."""
    cells = grid.take([position])[:, 0]
    if cells.dtype.kind != "S":
        return cells.dtype.kind != "M" and not np.isnan(cells).all()
    return any(re.fullmatch(rb"[-+ ]*\d[-+\d.,eE ]*", cell) for cell in cells.tolist())


def _filled(cells: Cells) -> Cells:
    if not len(cells):
        raise InputError(f"{cells.origin.name}: there are no readings below the header")
    return cells


def _times(cells: Cells, date_order: str | None) -> NDArray[np.datetime64]:
    return (
        cells.times("time", date_order) if "time" in cells else np.full(len(cells), "NaT", "datetime64[us]")
    )


def _meters(plan: Measurements, names: list[str]) -> Indices:
    """The plan's row for each name, or -1. Letter case matters only where it tells two meters apart."""
    exact = {as_seen(name): row for row, name in enumerate(plan.id.astype(str).tolist())}
    loose: dict[str, int] = {}
    for name, row in exact.items():
        loose[name.casefold()] = -1 if name.casefold() in loose else row
    return np.array([exact.get(name, loose.get(name.casefold(), -1)) for name in names], int)


def _series(
    plan: Measurements,
    meter: Indices,
    row: Indices,
    value: Floats,
    times: NDArray[np.datetime64],
    origin: Origin,
) -> Measurements:
    """From each reading's row in the plan and in the file."""
    described = {name: Coded(column, meter) for name, column in plan.columns().items()}
    return Measurements._build(origin.of_rows(row), described | {"value": value, "time": Coded(times, row)})
