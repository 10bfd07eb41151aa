"""Tables in text files."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from fastse.base.columns import Indices
from fastse.base.errors import InputError
from fastse.base.row_faults import refuse_rows
from fastse.base.table import Origin
from fastse.io import limits
from fastse.io.files import not_text
from fastse.io.tables import raw

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_DELIMITERS = ",;\t|"
_HEADER_BYTES = 20_000  # of a line, which are enough to recognise the header
_BLOCK_BYTES = 1 << 21
_QUOTE, _NEWLINE = b'"\n'


def split_text(text: bytes, path: Path, names: Sequence[str]) -> raw.RawTable:
    """Split a text into cells. The line and delimiter that show the most of `names` give the header."""
    limits.require(path, text.count(b"\n"), limits.ROWS + raw.MOST_TITLE_ROWS, "rows")
    # Each line is tried alone, so that a stray quote in a title cannot swallow the header.
    spans = [line.span() for line in islice(re.finditer(rb"(?m)^.*", text), raw.MOST_TITLE_ROWS)]
    lines = [_decoded(text[start : min(stop, start + _HEADER_BYTES)]) for start, stop in spans]
    found = {mark: raw.find_header((line.split(mark) for line in lines), names) for mark in _DELIMITERS}
    delimiter = max(found, key=lambda mark: found[mark][0])
    matches, skipped = found[delimiter]
    if not matches:
        raise not_text(path) if b"\0" in text else raw.no_header(path, names)
    if (zero := text.find(b"\0")) >= 0:
        line = text.count(b"\n", 0, zero) + 1
        raise InputError(f"{path} line {line}: there is a NUL byte, so the file is damaged or padded")
    (start, stop), mark = spans[skipped], delimiter.encode()
    width = text.count(mark, start, stop) + 1
    limits.require(path, width, limits.COLUMNS, "columns")
    limits.require(path, text.count(mark), limits.CELLS, "cells")

    if plain := _split_plain(text, start, mark[0], width):
        bounds, numbers = plain
        headings = [cell.strip('"') for cell in _decoded(text[start:stop]).split(delimiter)]
        origin = Origin(str(path), numbers[1:] + skipped)
        return raw.packed(headings, text, bounds[1:], origin, delimiter, quoted=_QUOTE in text)
    return _read_rows(_parse(text, start, delimiter, skipped, path), path, delimiter)


def _decoded(text: bytes) -> str:
    return text.decode(errors="surrogateescape")


def _split_plain(text: bytes, start: int, delimiter: int, width: int) -> tuple[Indices, Indices] | None:
    """The fast path: the bounds of each row's cells, and its line number.

    It is None unless all rows have the same length, and quotes only wrap cells that need none.
    """
    bounds, numbers, line = [], [], 1
    while start < len(text):
        stop = text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(text)
        piece = b"\n" + text[start:stop].removesuffix(b"\n") + b"\n"
        data = np.frombuffer(piece, np.uint8)
        marks = np.flatnonzero((data == delimiter) | (data == _NEWLINE)).astype(np.int32)
        if _QUOTE in piece:
            first, last = data[marks[:-1] + 1], data[marks[1:] - 1]
            wrapped = (first == _QUOTE) & (last == _QUOTE) & (np.diff(marks) > 2)
            if 2 * wrapped.sum() != piece.count(_QUOTE):
                return None
        breaks = np.flatnonzero(data[marks] == _NEWLINE)
        filled = np.flatnonzero(np.diff(marks[breaks]) > 1)
        if (np.diff(breaks)[filled] != width).any():
            return None
        bounds.append(marks[breaks[filled, None] + np.arange(width + 1)] + (start - 1))
        numbers.append((filled + line).astype(np.int32))
        start, line = stop, line + breaks.size - 1
    return np.concatenate(bounds), np.concatenate(numbers)


def _parse(
    text: bytes, start: int, delimiter: str, skipped: int, path: Path
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, with their line numbers."""
    stream = io.BytesIO(text)
    stream.seek(start)
    lines = io.TextIOWrapper(stream, "utf-8", "surrogateescape", newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path} line {line}: {error}; check the quotes there") from None


def _read_rows(rows: Iterator[tuple[int, list[str]]], path: Path, delimiter: str) -> raw.RawTable:
    """The general path. A row that does not fit the header is a fault, and is left out."""
    headings = next(rows)[1]
    width = max((position + 1 for position, heading in enumerate(headings) if heading.strip()), default=1)
    lines: list[int] = []
    uneven: dict[int, int] = {}  # the number of cells, by row

    def even_rows() -> Iterator[list[str]]:
        first_length = 0
        for line, row in rows:
            first_length = first_length or len(row)
            # A delimiter after every row is harmless; one cell too many or too few shifts values.
            trailing = len(row) == first_length > width and not "".join(row[len(headings) :]).strip()
            if trailing or width <= len(row) <= len(headings):
                yield row[:width]
            else:
                uneven[len(lines)] = len(row)
            lines.append(line)

    text, bounds = raw.joined(even_rows(), width)
    origin = Origin(str(path), np.array(lines, np.int32))
    faulty = np.isin(np.arange(len(lines)), list(uneven))

    def message(row: int) -> str:
        hint = "; is there a decimal comma?" if delimiter == "," and uneven[row] > width else ""
        cells = "1 cell" if uneven[row] == 1 else f"{uneven[row]} cells"
        return f"{origin.row(row)}: the row has {cells}, but the header has {width}{hint}"

    refuse_rows(faulty, message)
    kept = origin.of_rows(np.flatnonzero(~faulty)) if uneven else origin
    return raw.packed(headings[:width], text, bounds, kept, delimiter)
