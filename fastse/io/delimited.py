"""Tables in text files."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from fastse.columns import Indices, Origin
from fastse.errors import InputError
from fastse.faults import refuse_rows
from fastse.io import grids, limits
from fastse.io.files import read_utf8

_DELIMITERS = ",;\t|"
_HEADER_BYTES = 20_000  # of a line, which are enough to know it by
_BLOCK_BYTES = 1 << 21
_QUOTE, _NEWLINE = b'"\n'


def read_delimited(path: Path, names: Sequence[str], encoding: str | None) -> grids.Grid:
    return split_text(read_utf8(path, encoding), path, names)


def split_text(text: bytes, path: Path, names: Sequence[str]) -> grids.Grid:
    limits.require(path, text.count(b"\n"), limits.ROWS + grids.MOST_TITLE_ROWS, "rows")
    # Each line is tried alone, so that a stray quote in a title cannot swallow the header.
    heads = list(islice(re.finditer(rb"(?m)^.*", text), grids.MOST_TITLE_ROWS))
    lines = [_decoded(text[head.start() : min(head.end(), head.start() + _HEADER_BYTES)]) for head in heads]
    found = {mark: grids.find_header((line.split(mark) for line in lines), names) for mark in _DELIMITERS}
    delimiter = max(found, key=lambda mark: found[mark][0])
    matches, skipped = found[delimiter]
    if (zero := text.find(b"\0")) >= 0:
        line = text.count(b"\n", 0, zero) + 1
        if matches:
            raise InputError(f"{path} line {line}: there is a NUL byte, so the file is damaged or padded")
        raise InputError(f"{path}: this is not a text file; is its suffix right?")
    if not matches:
        raise grids.no_header(path, names)
    header, mark = heads[skipped], delimiter.encode()
    limits.require(path, text.count(mark, *header.span()), limits.COLUMNS, "columns")
    limits.require(path, text.count(mark), limits.CELLS, "cells")

    if plain := _split_plain(text, header.start(), mark[0], header.group().count(mark) + 1):
        bounds, numbers = plain
        headings = [cell.strip('"') for cell in _decoded(header.group()).split(delimiter)]
        origin = Origin(str(path), numbers[1:] + skipped)
        return grids.packed(headings, text, bounds[1:], origin, delimiter, quoted=_QUOTE in text)
    return _read_rows(_parse(text, header.start(), delimiter, skipped, path), path, delimiter)


def _decoded(text: bytes) -> str:
    return text.decode(errors="surrogateescape")


def _split_plain(text: bytes, start: int, delimiter: int, width: int) -> tuple[Indices, Indices] | None:
    """The fast path: each row's bounds and line number, if rows are even and quotes only wrap plain cells."""
    bounds, numbers, line = [], [], 1
    while start < len(text):
        stop = text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(text)
        piece = b"\n" + text[start:stop].removesuffix(b"\n") + b"\n"
        data = np.frombuffer(piece, np.uint8)
        marks = np.flatnonzero((data == delimiter) | (data == _NEWLINE)).astype(np.int32)
        if _QUOTE in piece:
            wrapped = (
                (data[marks[:-1] + 1] == _QUOTE) & (data[marks[1:] - 1] == _QUOTE) & (np.diff(marks) > 2)
            )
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


def _read_rows(rows: Iterator[tuple[int, list[str]]], path: Path, delimiter: str) -> grids.Grid:
    """The general path. A row that does not fit the header is a fault, and is left out."""
    headings = next(rows)[1]
    width = max((position + 1 for position, heading in enumerate(headings) if heading.strip()), default=1)
    lines: list[int] = []
    uneven: dict[int, int] = {}  # their lengths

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

    text, bounds = grids.joined(even_rows(), width)
    origin, faulty = (
        Origin(str(path), np.array(lines, np.int32)),
        np.isin(np.arange(len(lines)), list(uneven)),
    )

    def message(row: int) -> str:
        hint = "; is there a decimal comma?" if delimiter == "," and uneven[row] > width else ""
        return f"{origin.row(row)}: the row has {uneven[row]} cells, but the header has {width}{hint}"

    refuse_rows(faulty, message)
    kept = origin.of_rows(np.flatnonzero(~faulty)) if uneven else origin
    return grids.packed(headings[:width], text, bounds, kept, delimiter)
