"""Writes columns as CSV, Excel or Parquet, so that every value reads back exactly."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastse.columns import listing
from fastse.errors import InputError, MissingExtraError
from fastse.io import limits
from fastse.io.files import FilePath, as_path, atomic_path, require_writable

Columns: TypeAlias = Mapping[str, NDArray[Any]]

_EXTRAS = {".csv": None, ".xlsx": ("excel", "openpyxl"), ".parquet": ("parquet", "pyarrow")}
SUFFIXES = tuple(_EXTRAS)
_BLOCK_ROWS = 50_000

# A spreadsheet would run such a cell of a CSV file as a formula, so it gets an apostrophe in front. A text
# that only looks guarded gets one more, and so reads back as it was.
_FORMULA = re.compile(r"'*(?:[=+@]|-(?!\d+\Z))")


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def require_table_path(path: FilePath) -> None:
    """Raise now what `write_table` would raise about this path."""
    suffix = as_path(path).suffix.lower()
    if suffix not in _EXTRAS:
        raise InputError(f"{path}: the name of a table must end in one of {listing(SUFFIXES)}")
    if needed := _EXTRAS[suffix]:
        try:
            import_module(needed[1])
        except ImportError as error:
            raise MissingExtraError.needing(needed[0], f"Writing {path}") from error
    require_writable(path)


def write_table(columns: Columns, path: FilePath) -> None:
    """The suffix chooses the format. NaN, NaT and None become empty cells."""
    writers = {".csv": _write_csv, ".xlsx": _write_workbook, ".parquet": _write_parquet}
    target = as_path(path)
    require_table_path(path)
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
        writer.writerow(map(_guarded, columns))
        writer.writerows(zip(*map(_csv_cells, columns.values()), strict=True))


def _csv_cells(column: NDArray[Any]) -> Iterator[object]:
    for start in range(0, len(column), _BLOCK_ROWS):
        cells = _cells(column[start : start + _BLOCK_ROWS])
        may_run = column.dtype.kind in "OU" and any(_guarded(cell) is not cell for cell in set(cells))
        yield from map(_guarded, cells) if may_run else cells


def _write_workbook(columns: Columns, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    cells = [[name, *_cells(column)] for name, column in columns.items()]
    if len(cells[0]) > limits.SHEET_ROWS:
        raise InputError(f"{path}: a sheet holds at most {limits.SHEET_ROWS:,} rows; write .csv or .parquet")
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
    import pyarrow as pa
    import pyarrow.parquet as pq

    def array(column: NDArray[Any]) -> Any:
        return pa.array(
            column.astype("datetime64[us]") if column.dtype.kind == "M" else column, from_pandas=True
        )

    table = pa.table({name: array(column) for name, column in columns.items()})
    with atomic_path(path) as scratch:
        pq.write_table(table, scratch)
