"""Writes a table a few rows at a time, and still whole or not at all."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Coded
from fastse.errors import InputError
from fastse.io import limits
from fastse.io.files import FilePath, as_path, atomic_path
from fastse.io.table_writer import Columns, _csv_cells, require_table_path, write_table

Append: TypeAlias = Callable[[Columns], None]

_GROUP_ROWS = 100_000  # Parquet packs small groups of rows poorly


@contextmanager
def appending(path: FilePath) -> Iterator[Append]:
    """A function that adds rows, in the forms of `write_table`. The file appears if the block succeeds."""
    require_table_path(path)
    writers = {".csv": _csv, ".xlsx": _workbook, ".parquet": _parquet}
    with writers[as_path(path).suffix.lower()](as_path(path)) as append:
        yield append


@contextmanager
def _csv(path: Path) -> Iterator[Append]:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer, started, fractions = csv.writer(file, lineterminator="\n"), False, False

        def cells(column: NDArray[Any]) -> Iterable[object]:
            """Once a time has had a fraction of a second all do, as some readers want one form throughout."""
            nonlocal fractions
            if column.dtype.kind != "M":
                return _csv_cells(column)
            times = Coded.of(column)
            fractions |= bool((times.labels != times.labels.astype("datetime64[s]")).any())
            return np.datetime_as_string(times.labels, "us" if fractions else "s").astype(object)[times.codes]

        def append(columns: Columns) -> None:
            nonlocal started
            if not started:
                writer.writerow(columns)
            started = True
            writer.writerows(zip(*map(cells, columns.values()), strict=True))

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

        def append(columns: Columns) -> None:
            if sum(map(len, held)) >= _GROUP_ROWS:
                flush()
            held.append(
                pa.table({name: pa.array(cells, from_pandas=True) for name, cells in columns.items()})
            )

        yield append
        flush()


@contextmanager
def _workbook(path: Path) -> Iterator[Append]:
    """A sheet is small enough to be held until the end."""
    held: dict[str, list[NDArray[Any]]] = {}
    rows = 0

    def append(columns: Columns) -> None:
        nonlocal rows
        rows += len(next(iter(columns.values())))
        if rows >= limits.SHEET_ROWS:
            raise InputError(
                f"{path}: a sheet holds at most {limits.SHEET_ROWS:,} rows; write .csv or .parquet"
            )
        for name, cells in columns.items():
            held.setdefault(name, []).append(cells)

    yield append
    write_table({name: np.concatenate(parts) for name, parts in held.items()}, path)
