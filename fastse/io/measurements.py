"""The measurement table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.errors import InputError
from fastse.base.row_faults import all_faults
from fastse.base.table import table_of
from fastse.engine import options
from fastse.io.files import FilePath
from fastse.io.historian import read_export
from fastse.io.networks import is_network_file, measurements_in
from fastse.io.notices import Notices
from fastse.io.quality import is_bad, quality_column
from fastse.io.table_writer import write_table
from fastse.io.tables import dates
from fastse.io.tables.cells import Cells
from fastse.io.tables.sources import TableSource, read_raw
from fastse.model.binding import bind
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network

_PLACE = ("kind", "element_type", "element")
_NUMBERS = ("value", "std_dev")
_ENDS = ("from_bus", "to_bus")


def read_measurements(
    source: TableSource,
    *,
    plan: TableSource | None = None,
    network: Network | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Measurements:
    """Read a scan, or a series of scans, from a CSV, Excel or Parquet file or from a DataFrame.

    A network file of pandapower, power-grid-model or pypowsybl gives the measurements that it holds.
    A `ReadingWarning` counts the values that mark no reading, such as "No Data", and any unknown qualities.

    Args:
        plan: a measurement table that describes the meters, and needs no values. `source` then holds only
            readings: a column a meter beside one of times, or the columns `time`, `id` and `value`.
        network: checks the elements too, so that one error lists every fault, and names each by its id.
        encoding: a text file's code page, such as "cp1252", where the file leaves it in doubt.
        date_order: "dmy", "mdy" or "ymd", where the dates leave it in doubt.
    """
    notices = Notices()
    scan = read_quietly(source, notices, plan=plan, network=network, encoding=encoding, date_order=date_order)
    return announced(scan, notices)


def read_quietly(
    source: TableSource,
    notices: Notices,
    *,
    plan: TableSource | None = None,
    network: Network | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Measurements:
    """`read_measurements`, which leaves its warnings in `notices`."""
    if date_order is not None:
        options.choice("date_order", date_order, tuple(dates.ORDERS))
    if encoding is not None and not isinstance(encoding, str):
        raise InputError(f"encoding must be a name such as 'cp1252', not {encoding!r}")
    if network is not None:
        options.require(network, Network)

    with all_faults():
        if plan is None:
            return _bound(_read(source, (*_PLACE, *_NUMBERS), encoding, date_order, notices), network)
        meters = read_meters(plan, Notices(), network=network, encoding=encoding, date_order=date_order)
        meters.refuse(np.isnan(meters.std_dev), "the plan needs a std_dev for this meter")
    with all_faults():
        return read_export(source, meters, encoding, date_order, notices)


def read_plan(
    source: TableSource,
    *,
    network: Network | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Measurements:
    """A measurement table in which the columns `value` and `std_dev` may be absent, and then are NaN."""
    notices = Notices()
    meters = read_meters(source, notices, network=network, encoding=encoding, date_order=date_order)
    return announced(meters, notices)


def read_meters(
    source: TableSource,
    notices: Notices,
    *,
    network: Network | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Measurements:
    """`read_plan`, which leaves its warnings in `notices`."""
    with all_faults():
        if isinstance(source, Measurements):
            return _bound(source, network)
        return _bound(_read(source, _PLACE, encoding, date_order, notices), network)


def announced(scan: Measurements, notices: Notices) -> Measurements:
    """Warn of what the reader let pass, and keep that with the table."""
    notices.count()
    notices.warn()
    if notes := notices.messages():
        vars(scan)["origin"] = replace(scan.origin, notes=notes)  # nobody else has the table yet
    return scan


def _bound(scan: Measurements, network: Network | None) -> Measurements:
    return scan if network is None else bind(network, scan)[0]


def _read(
    source: TableSource,
    required: Sequence[str],
    encoding: str | None,
    date_order: str | None,
    notices: Notices,
) -> Measurements:
    if is_network_file(source):
        return measurements_in(source)
    table = read_raw(source, required, encoding)
    header = set(table.names)
    optional = [name for name in (*Measurements.COLUMNS, "date") if name not in (*required, "quality")]
    if header.issuperset(_ENDS):
        required, optional = [name for name in required if name != "element"], [*optional, "element", *_ENDS]
    if "value" in required and {"id", "value"} <= header and header.isdisjoint(_PLACE):
        raise InputError(
            f"{table.origin.name}: these readings need a plan that describes the meters (--plan)"
        )
    cells = Cells.named(table, required, optional)
    quality = quality_column(table, cells, notices)
    del table  # it holds the whole file
    if not len(cells):
        raise InputError(f"{cells.origin.name}: there are no measurements below the header")

    columns: dict[str, ArrayLike] = {"value": np.nan, "std_dev": np.nan, "element": ""}
    numeric = [name for name in _NUMBERS if name in cells]
    columns |= zip(numeric, cells.numbers(*numeric, bad=is_bad(quality), notices=notices), strict=True)
    if quality is not None:
        columns["quality"] = quality
    if "time" in cells:
        columns["time"] = cells.times(date_order)
    for name in ("id", "kind", "element_type", "element", "side", "unit", "group"):
        if name in cells:
            columns[name] = cells.texts(name)
    if "from_bus" in cells:
        # A row without an element names its branch by its two buses. With one bus, it is at that bus.
        element = np.asarray(columns["element"])
        start, end = (np.asarray(cells.texts(name)) for name in _ENDS)
        columns["element"] = np.select([element != "", end == ""], [element, start], start + " -> " + end)
    origin = cells.origin
    del cells  # frees memory before the columns are built at full size
    return table_of(Measurements, origin, columns)


def write_measurements(measurements: Measurements, path: FilePath) -> None:
    """Write a `.csv`, `.xlsx` or `.parquet` file that `read_measurements` reads back exactly."""
    options.require(measurements, Measurements)
    columns = measurements.columns()
    if np.isnat(measurements.time).all():
        del columns["time"]
    if (measurements.group == "").all():
        del columns["group"]
    if rows_with(measurements, "quality", "good").all():
        del columns["quality"]
    write_table(columns, path)
