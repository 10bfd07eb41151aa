"""Writes columns as CSV, Excel or Parquet, so that every value reads back exactly."""

from __future__ import annotations

import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastse.columns import listing
from fastse.errors import InputError, MissingExtraError
from fastse.io.files import FilePath, as_path, atomic_path

Columns: TypeAlias = Mapping[str, NDArray[Any]]

_SHEET_ROWS = 1_048_576


def write_table(columns: Columns, path: FilePath) -> None:
    """The suffix chooses the format. NaN, NaT and None become empty cells."""
    writers = {".csv": _write_csv, ".xlsx": _write_workbook, ".parquet": _write_parquet}
    target = as_path(path)
    if target.suffix.lower() not in writers:
        raise InputError(f"{path}: the name of a table must end in one of {listing(writers)}")
    if len({len(column) for column in columns.values()}) != 1:
        raise InputError(f"{path}: a table needs columns of one length")
    writers[target.suffix.lower()](columns, target)


def _cells(column: NDArray[Any]) -> list[Any]:
    if column.dtype.kind == "M":
        whole_seconds = np.all(np.isnat(column) | (column == column.astype("datetime64[s]")))
        texts = np.datetime_as_string(column, "s" if whole_seconds else "us").tolist()
        return [None if text == "NaT" else text for text in texts]
    return [None if cell != cell else cell for cell in column.tolist()]


def _write_csv(columns: Columns, path: Path) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*map(_cells, columns.values()), strict=True))


def _write_workbook(columns: Columns, path: Path) -> None:
    try:
        from openpyxl import Workbook
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    except ImportError as error:
        raise MissingExtraError.needing("excel", f"Writing {path}") from error
    cells = [[name, *_cells(column)] for name, column in columns.items()]
    if len(cells[0]) > _SHEET_ROWS:
        raise InputError(f"{path}: a sheet holds at most {_SHEET_ROWS:,} rows; write .csv or .parquet")
    for text in (value for column in cells for value in column if isinstance(value, str)):
        if ILLEGAL_CHARACTERS_RE.search(text):
            raise InputError(f"{path}: Excel cannot hold the control character in {text!r}")

    def typed(value: Any) -> Any:
        """Left to itself, openpyxl takes "=1+1" for a formula and rounds numbers to 16 digits."""
        if value is None or value == "" or isinstance(value, bool):
            return None if value == "" else value
        cell = WriteOnlyCell(sheet, str(value))
        # Excel has no infinity, and would round a longer integer.
        number = (
            math.isfinite(value) if isinstance(value, float) else isinstance(value, int) and abs(value) < 1e15
        )
        cell.data_type = "n" if number else "s"
        return cell

    with atomic_path(path) as scratch:
        workbook = Workbook(write_only=True)
        sheet = workbook.create_sheet()
        for row in zip(*cells, strict=True):
            sheet.append([typed(value) for value in row])
        workbook.save(scratch)


def _write_parquet(columns: Columns, path: Path) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError as error:
        raise MissingExtraError.needing("parquet", f"Writing {path}") from error
    table = pa.table({name: pa.array(column, from_pandas=True) for name, column in columns.items()})
    with atomic_path(path) as scratch:
        pq.write_table(table, scratch)
