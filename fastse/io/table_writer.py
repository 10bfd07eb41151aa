"""Writes columns as CSV, Excel or Parquet, so that every value reads back exactly."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Coded
from fastse.base.errors import InputError, import_extra
from fastse.base.ids import listing
from fastse.base.result_tables import Columns
from fastse.io import limits
from fastse.io.files import FilePath, as_path, atomic_path, require_writable
from fastse.io.tables.texts import guarded

Append: TypeAlias = Callable[[Columns], None]

SUFFIXES = (".csv", ".xlsx", ".parquet")
_EXTRAS = {".xlsx": ("openpyxl", "excel"), ".parquet": ("pyarrow", "parquet")}
_BLOCK_ROWS = 50_000  # of CSV, that are converted to Python objects at a time
_GROUP_ROWS = 100_000  # Parquet packs small groups of rows poorly


def require_table_path(path: FilePath) -> None:
    """Raise now what `write_table` would raise about this path."""
    suffix = as_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the name of a table must end in one of {listing(SUFFIXES)}")
    if suffix in _EXTRAS:
        import_extra(*_EXTRAS[suffix], f"Writing {path}")
    require_writable(path)


def write_table(columns: Columns, path: FilePath) -> None:
    """The suffix chooses the format. NaN, NaT and None become empty cells."""
    if len(set(map(len, columns.values()))) != 1:
        raise InputError(f"{path}: a table needs columns of one length")
    with appending(path) as append:
        append(columns)


def appending(path: FilePath) -> AbstractContextManager[Append]:
    """Gives a function that adds rows. The file appears only if the block succeeds."""
    require_table_path(path)
    writers = {".csv": _csv, ".xlsx": _workbook, ".parquet": _parquet}
    return writers[as_path(path).suffix.lower()](as_path(path))


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _has_fractions(column: NDArray[Any]) -> bool:
    """Whether any time in the column has a fraction of a second."""
    return column.dtype.kind == "M" and bool((column > column.astype("datetime64[s]")).any())


def _cells(column: NDArray[Any], fractions: bool) -> list[Any]:
    if column.dtype.kind == "M":
        times = Coded.of(column)
        texts = np.datetime_as_string(times.labels, "us" if fractions else "s")
        return np.where(texts == "NaT", np.array(None), texts)[times.codes].tolist()
    cells = [None if cell != cell else cell for cell in column.tolist()]
    has_lists = column.dtype.kind == "O" and bool(cells) and isinstance(cells[0], list)
    return [json.dumps(cell) for cell in cells] if has_lists else cells


@contextmanager
def _csv(path: Path) -> Iterator[Append]:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer, fractions = csv.writer(file, lineterminator="\n"), False

        def safe_cells(column: NDArray[Any]) -> list[Any]:
            cells = _cells(column, fractions)
            may_run = column.dtype.kind in "OU" and any(guarded(cell) is not cell for cell in set(cells))
            return list(map(guarded, cells)) if may_run else cells

        def append(columns: Columns) -> None:
            nonlocal fractions
            if not file.tell():
                writer.writerow(map(guarded, columns))
            # After the first time with a fraction, all get one, as some readers need a single format.
            fractions = fractions or any(map(_has_fractions, columns.values()))
            for start in range(0, _length(columns), _BLOCK_ROWS):
                block = (safe_cells(column[start : start + _BLOCK_ROWS]) for column in columns.values())
                writer.writerows(zip(*block, strict=True))

        yield append


@contextmanager
def _parquet(path: Path) -> Iterator[Append]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    held: list[Any] = []
    with atomic_path(path) as scratch, ExitStack() as closing:
        writer = None

        def flush() -> None:
            nonlocal writer
            writer = writer or closing.enter_context(pq.ParquetWriter(scratch, held[0].schema))
            writer.write_table(pa.concat_tables(held))
            held.clear()

        def array(column: NDArray[Any]) -> Any:
            is_time = column.dtype.kind == "M"
            return pa.array(column.astype("datetime64[us]") if is_time else column, from_pandas=True)

        def append(columns: Columns) -> None:
            if sum(map(len, held)) >= _GROUP_ROWS:
                flush()
            held.append(pa.table({name: array(column) for name, column in columns.items()}))

        yield append
        flush()


@contextmanager
def _workbook(path: Path) -> Iterator[Append]:
    """A sheet is small enough to be held until the end."""
    held: list[Columns] = []
    rows = 1  # with the header

    def append(columns: Columns) -> None:
        nonlocal rows
        rows += _length(columns)
        if rows > limits.SHEET_ROWS:
            raise InputError(
                f"{path}: a sheet holds at most {limits.SHEET_ROWS:,} rows; write .csv or .parquet"
            )
        held.append(columns)

    yield append
    _write_sheet({name: np.concatenate([part[name] for part in held]) for name in held[0]}, path)


def _write_sheet(columns: Columns, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    cells = [[name, *_cells(column, _has_fractions(column))] for name, column in columns.items()]
    for text in (value for column in cells for value in column if isinstance(value, str)):
        if ILLEGAL_CHARACTERS_RE.search(text):
            raise InputError(f"{path}: Excel cannot hold the control character in {text!r}")

    def typed(value: Any) -> Any:
        """Set the cell's type, or openpyxl takes "=1+1" for a formula and rounds numbers to 16 digits."""
        if value is None or value == "":
            return None
        if isinstance(value, bool):
            return value
        cell = WriteOnlyCell(sheet, str(value))
        cell.data_type = "n" if _fits_excel(value) else "s"
        return cell

    with atomic_path(path) as scratch:
        workbook = Workbook(write_only=True)
        sheet = workbook.create_sheet()
        for row in zip(*cells, strict=True):
            sheet.append([typed(value) for value in row])
        workbook.save(scratch)


def _fits_excel(value: object) -> bool:
    """Whether Excel can hold the value as a number. It has no infinity, and rounds long integers."""
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, int) and abs(value) < 1e15
