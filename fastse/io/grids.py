"""Finds the header in a text file, a workbook or a DataFrame, and gives the cells below it as text."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.columns import Origin, listing
from fastse.errors import InputError, MissingExtraError
from fastse.io.files import decoding, read_bytes, read_text

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 100


@dataclass(frozen=True)
class Grid:
    header: list[str]  # as `column_name` spells them
    columns: list[list[str]]
    origin: Origin
    delimiter: str = ""


def column_name(heading: object) -> str:
    """ "Std Dev" and " STD-DEV" both name std_dev."""
    return re.sub(r"[\s_-]+", "_", str(heading).strip().strip('"').strip().lower())


def _best_header(rows: Iterable[Sequence[str]], required: Sequence[str]) -> tuple[int, int]:
    """The most required names in any of the first rows, and the position of the first such row."""
    counts = [len(set(map(column_name, row)) & set(required)) for row in islice(rows, _MOST_TITLE_ROWS)]
    return (max(counts), counts.index(max(counts))) if counts else (0, 0)


def _no_header(path: Path, required: Sequence[str]) -> InputError:
    return InputError(f"{path}: there is no header row with the columns {listing(required)}")


def read_delimited(path: Path, required: Sequence[str]) -> Grid:
    text = read_text(path)
    # Each line is tried alone, so that a stray quote in a title cannot swallow the header.
    lines = text.split("\n", _MOST_TITLE_ROWS)
    heads = lines[:_MOST_TITLE_ROWS]
    found = {mark: _best_header((line.split(mark) for line in heads), required) for mark in _DELIMITERS}
    delimiter = max(found, key=lambda mark: found[mark][0])
    matches, skipped = found[delimiter]
    if not matches:
        raise _no_header(path, required)
    table = "\n".join(lines[skipped:])
    if grid := _split_plain(table, delimiter, str(path), skipped):
        return grid
    reader = csv.reader(io.StringIO(table), delimiter=delimiter, skipinitialspace=True, strict=True)
    numbered = _numbered_rows(reader, skipped, path)
    return _collect(next(numbered)[1], numbered, str(path), delimiter)


def _split_plain(table: str, delimiter: str, name: str, skipped: int) -> Grid | None:
    """The fast path, for a table without quotes, empty rows or uneven rows."""
    rows = table.rstrip("\n").split("\n")
    even = len({row.count(delimiter) for row in rows}) == 1
    if '"' in table or not even or re.search(rf"\n[\s{delimiter}]*?\n", table.rstrip("\n") + "\n"):
        return None
    cells = delimiter.join(rows).split(delimiter)
    width = len(cells) // len(rows)
    columns = [cells[width + position :: width] for position in range(width)]
    origin = Origin(name, np.arange(1, len(rows)) + skipped + 1)
    return Grid([column_name(heading) for heading in cells[:width]], columns, origin, delimiter)


def _numbered_rows(reader: Any, skipped: int, path: Path) -> Iterator[tuple[int, list[str]]]:
    line = skipped + 1
    try:
        for row in reader:
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path} line {line}: {error}; check the quotes there") from None


def _collect(headings: list[str], rows: Iterable[tuple[int, list[str]]], name: str, delimiter: str) -> Grid:
    header = [column_name(heading) for heading in headings]
    width = max((position + 1 for position, heading in enumerate(header) if heading), default=0)
    # One flat list, because a list a row keeps the garbage collector busy on a large file.
    cells: list[str] = []
    lines: list[int] = []
    first_length = 0
    for line, row in rows:
        if not (row and (row[0].strip() or "".join(row).strip())):
            continue
        lines.append(line)
        first_length = first_length or len(row)
        if len(row) == width:
            cells += row
            continue
        # A delimiter after every row is harmless; one cell too many or too few shifts values.
        trailing = len(row) == first_length > width and not "".join(row[len(header) :]).strip()
        if delimiter and not (trailing or width < len(row) <= len(header)):
            hint = "; is there a decimal comma?" if delimiter == "," and len(row) > width else ""
            place = Origin(name, np.array(lines)).row(len(lines) - 1)
            raise InputError(f"{place}: the row has {len(row)} cells, but the header has {width}{hint}")
        cells += (row + [""] * width)[:width]
    columns = [cells[position::width] for position in range(width)]
    return Grid(header[:width], columns, Origin(name, np.array(lines, np.int64)), delimiter)


def read_workbook(path: Path, required: Sequence[str]) -> Grid:
    """The one sheet that holds the table."""
    sheets = _sheets(path)
    found = {title: _best_header(rows, required) for title, rows in sheets.items()}
    most = max((matches for matches, _ in found.values()), default=0)
    titles = [title for title in sheets if found[title][0] == most]
    if not most:
        raise _no_header(path, required)
    if len(titles) > 1 and most == len(required):
        raise InputError(f"{path}: several sheets hold such a table ({listing(titles)}); keep only one")
    rows, skipped = sheets[titles[0]], found[titles[0]][1]
    return _collect(rows[skipped], enumerate(rows[skipped + 1 :], skipped + 2), str(path), "")


def _sheets(path: Path) -> dict[str, list[list[str]]]:
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise MissingExtraError.needing("excel", f"Reading {path}") from error
    content = read_bytes(path)

    def cells(*, computed: bool) -> Iterator[tuple[str, int, int, Any]]:
        for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets:
            sheet.reset_dimensions()  # some programs record too small a size
            for row, stored in enumerate(sheet.iter_rows()):
                yield from ((sheet.title, row, column, cell) for column, cell in enumerate(stored))

    sheets: dict[str, list[list[str]]] = {}
    formulas = set()
    with decoding(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that are not read
        for title, row, column, cell in cells(computed=False):
            rows = sheets.setdefault(title, [])
            while len(rows) <= row:
                rows.append([])
            rows[row].append(_cell_text(cell.value))
            if cell.data_type == "f":
                formulas.add((title, row, column))
        # A formula that was never calculated keeps its text, so that it cannot pass for a missing value.
        for title, row, column, cell in cells(computed=True) if formulas else ():
            if (title, row, column) in formulas and (cell.value is not None or cell.data_type == "str"):
                sheets[title][row][column] = _cell_text(cell.value)
    return sheets


def read_parquet(path: Path) -> Grid:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError as error:
        raise MissingExtraError.needing("parquet", f"Reading {path}") from error
    with decoding(path, "a Parquet file"):
        table = pq.ParquetFile(pa.BufferReader(read_bytes(path))).read()
        return read_frame(table.to_pandas(ignore_metadata=True, integer_object_nulls=True), str(path))


def read_frame(frame: pd.DataFrame, name: str) -> Grid:
    headed = [(column_name(heading), column) for heading, column in frame.items()]
    in_columns = {heading for heading, _ in headed}
    for level, heading in enumerate(frame.index.names):
        if heading is not None and column_name(heading) not in in_columns:
            headed.append((column_name(heading), frame.index.get_level_values(level).to_series()))
    columns = [_column_texts(column) for _, column in headed]
    filled = np.flatnonzero([any(map(str.strip, row)) for row in zip(*columns, strict=True)])
    if filled.size < len(frame):
        columns = [[column[row] for row in filled.tolist()] for column in columns]
    return Grid([heading for heading, _ in headed], columns, Origin(name, rows=filled + 1))


def _column_texts(column: pd.Series[Any]) -> list[str]:
    values = (column.astype(str) if column.dtype.kind == "M" else column).tolist()
    return [
        "" if gap else _cell_text(value) for value, gap in zip(values, column.isna().tolist(), strict=True)
    ]


def _cell_text(value: object) -> str:
    """Python writes a float exactly. A whole one loses its ".0": a gap makes floats of a column of ids."""
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)
