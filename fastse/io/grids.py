"""What every table format is read into: a header, and the cells below it."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fastse.columns import Indices, Origin, listing
from fastse.errors import InputError
from fastse.io import limits

MOST_TITLE_ROWS = 100
_CONCLUSIVE = 5  # known names, which no title has in separate cells

# From positions to those columns, side by side: numbers, times, or UTF-8 bytes.
Take: TypeAlias = Callable[[Sequence[int]], NDArray[Any]]


@dataclass(frozen=True)
class Grid:
    headings: list[str]  # as written
    take: Take
    origin: Origin
    delimiter: str = ""  # of a text file


class Piece(ABC):
    """Some rows of a file, with its header, to be read as a table of their own."""

    @abstractmethod
    def grid(self, names: Sequence[str]) -> Grid: ...


def column_name(heading: object) -> str:
    """ "Std Dev" and " STD-DEV" both name std_dev."""
    return re.sub(r"[\s_-]+", "_", str(heading).strip().strip('"').strip().lower())


def find_header(rows: Iterable[Iterable[str]], names: Sequence[str]) -> tuple[int, int]:
    """The most of these names in any of the first rows, and the position of the first such row."""
    wanted, best = set(map(column_name, names)), (0, 0)
    for position, row in enumerate(islice(rows, MOST_TITLE_ROWS)):
        if (count := len(wanted.intersection(map(column_name, row)))) > best[0]:
            best = count, position
        if count >= min(len(wanted), _CONCLUSIVE):
            break
    return best


def no_header(source: object, names: Sequence[str]) -> InputError:
    return InputError(f"{source}: there is no header row with the columns {listing(names)}")


def cell_text(value: object) -> str:
    """Python writes a float exactly. A whole one loses its ".0": a gap makes floats of a column of ids."""
    if isinstance(value, float):
        return "" if value != value else str(value).removesuffix(".0")
    return "" if value is None else str(value)


def as_bytes(text: str) -> bytes:
    """In UTF-8. Bytes that could not be decoded return as they were."""
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="surrogatepass")


def require_room(origin: Origin, lengths: Indices, heading: str) -> None:
    """Refuse cells, by their lengths in bytes and a row of them a table row, that are too long to hold."""
    longest = int(lengths.max(initial=0))
    if longest > 4 * limits.CELL_LENGTH:  # a character takes up to four; shorter cells are judged as text
        place = origin.row(int(np.unravel_index(lengths.argmax(), lengths.shape)[0]))
        raise InputError(f"{place}: {heading} is over {limits.CELL_LENGTH} characters long")
    what = f"characters in {heading}, counting each cell as the longest"
    limits.require(origin.name, longest * lengths.size, limits.COLUMN_CHARACTERS, what)


def packed(
    headings: list[str], text: bytes, bounds: Indices, origin: Origin, delimiter: str, *, quoted: bool = False
) -> Grid:
    """Cells that lie in one text, each between two `bounds` of its row. No Python object is made for any."""
    data = np.frombuffer(text, np.uint8)

    def take(positions: Sequence[int]) -> NDArray[np.bytes_]:
        columns = np.asarray(positions, int)
        starts = bounds[:, columns] + 1
        lengths = bounds[:, columns + 1] - starts
        if quoted:
            inner = data.take(starts, mode="clip") == ord('"')
            starts, lengths = starts + inner, lengths - 2 * inner
        require_room(origin, lengths, column_name(headings[columns[0]]) if columns.size == 1 else "a cell")
        width = int(lengths.max(initial=1))
        last = data.size - width  # where the last whole window starts
        cells = sliding_window_view(data, width)[np.minimum(starts, last)]
        for late in map(tuple, np.argwhere(starts > last)):
            cells[late] = np.roll(cells[late], last - starts[late])
        cells *= np.arange(width, dtype=np.int16) < lengths[..., None].astype(np.int16)
        return np.ascontiguousarray(cells).view(f"S{width}")[..., 0]

    return Grid(headings, take, origin, delimiter)


def joined(rows: Iterable[list[str]], width: int) -> tuple[bytes, Indices]:
    """The text and bounds for `packed`, from rows of `width` cells."""
    text = bytearray(b"\0")
    for row in rows:
        text += as_bytes("\0".join(row)) + b"\0"
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == 0)
    bounds = sliding_window_view(ends, width + 1)[::width] if ends.size > 1 else np.zeros((0, width + 1), int)
    return bytes(text), bounds
