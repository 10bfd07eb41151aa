"""The measurement table."""

from __future__ import annotations

import numpy as np

from fastse.errors import InputError
from fastse.io.files import FilePath
from fastse.io.table_writer import write_table
from fastse.io.tables import TableSource, read_table
from fastse.measurements import Measurements


def read_measurements(source: TableSource) -> Measurements:
    """Read a scan, or a series of scans, from a CSV, Excel or Parquet file or from a DataFrame."""
    cells = read_table(
        source,
        required=("kind", "element_type", "element", "value", "std_dev"),
        optional=("id", "side", "unit", "time", "group"),
    )
    if not len(cells):
        raise InputError(f"{cells.origin.name}: there are no measurements below the header")
    value, std_dev = cells.numbers("value", "std_dev")
    return Measurements(
        cells.texts("kind"),
        cells.texts("element_type"),
        cells.texts("element"),
        value=value,
        std_dev=std_dev,
        side=cells.texts("side") if "side" in cells else "",
        unit=cells.texts("unit") if "unit" in cells else "",
        id=cells.texts("id") if "id" in cells else None,
        time=cells.times("time") if "time" in cells else "NaT",
        group=cells.texts("group") if "group" in cells else "",
        origin=cells.origin,
    )


def write_measurements(measurements: Measurements, path: FilePath) -> None:
    """Write a `.csv`, `.xlsx` or `.parquet` file that `read_measurements` reads back exactly."""
    columns = measurements.columns()
    if np.isnat(measurements.time).all():
        del columns["time"]
    if (measurements.group == "").all():
        del columns["group"]
    write_table(columns, path)
