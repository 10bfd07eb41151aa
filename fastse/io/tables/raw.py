"""What every table format is read into: a header, and the cells below it."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fastse.base.columns import Indices
from fastse.base.errors import InputError
from fastse.base.ids import listing
from fastse.base.table import Origin
from fastse.io import limits
from fastse.io.tables.texts import as_bytes

MOST_TITLE_ROWS = 100
_CONCLUSIVE = 5  # a row with this many known names is the header, and not a title


@dataclass(frozen=True)
class RawTable:
    headings: list[str]  # as written
    # From positions to those columns, side by side: numbers, times, or UTF-8 bytes.
    take: Callable[[Sequence[int]], NDArray[Any]]
    origin: Origin
    delimiter: str = ""  # of a text file

    @cached_property
    def names(self) -> list[str]:
        return [column_name(heading) for heading in self.headings]

    def position(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise InputError(f"{self.origin.name}: there are two columns named {name}")
        return self.names.index(name)

    def column(self, position: int) -> NDArray[Any]:
        return self.take([position])[:, 0]


class Piece(ABC):
    """Some rows of a file, with its header, to be read as a table of their own."""

    @abstractmethod
    def table(self, names: Sequence[str]) -> RawTable: ...


def column_name(heading: object) -> str:
    """Both "Std Dev" and " STD-DEV" name std_dev."""
    return re.sub(r"[\s_-]+", "_", str(heading).strip().strip('"').strip().lower())


def find_header(rows: Iterable[Iterable[str]], names: Sequence[str]) -> tuple[int, int]:
    """The highest count of these names in any of the first rows, and the first row with that count."""
    wanted, best = set(map(column_name, names)), (0, 0)
    for position, row in enumerate(islice(rows, MOST_TITLE_ROWS)):
        if (count := len(wanted.intersection(map(column_name, row)))) > best[0]:
            best = count, position
        if count >= min(len(wanted), _CONCLUSIVE):
            break
    return best


def no_header(source: object, names: Sequence[str]) -> InputError:
    return InputError(f"{source}: there is no header row with the columns {listing(names)}")


def require_room(origin: Origin, lengths: Indices, heading: str) -> None:
    """Refuse cells that are too long to hold. `lengths` is in bytes, with the table's rows."""
    longest = int(lengths.max(initial=0))
    if longest > limits.CELL_BYTES:
        place = origin.row(int(np.unravel_index(lengths.argmax(), lengths.shape)[0]))
        raise InputError(f"{place}: {heading} is over {limits.CELL_LENGTH} characters long")
    what = f"characters in {heading}, counting each cell as the longest"
    limits.require(origin.name, longest * lengths.size, limits.COLUMN_CHARACTERS, what)


def packed(
    headings: list[str], text: bytes, bounds: Indices, origin: Origin, delimiter: str, *, quoted: bool = False
) -> RawTable:
    """A table whose cells lie in one text, each between two `bounds`.

    It makes no Python object for a cell.
    """
    data = np.frombuffer(text, np.uint8)

    def take(positions: Sequence[int]) -> NDArray[np.bytes_]:
        columns = np.asarray(positions, int)
        starts = bounds[:, columns] + 1
        lengths = bounds[:, columns + 1] - starts
        if quoted:
            in_quotes = data.take(starts, mode="clip") == ord('"')
            starts, lengths = starts + in_quotes, lengths - 2 * in_quotes
        require_room(origin, lengths, column_name(headings[columns[0]]) if columns.size == 1 else "a cell")
        return _slices(data, starts, lengths)

    return RawTable(headings, take, origin, delimiter)


def _slices(data: NDArray[np.uint8], starts: Indices, lengths: Indices) -> NDArray[np.bytes_]:
    """Copy each slice at the width of the longest, and then zero what lies beyond its end."""
    width = int(lengths.max(initial=1))
    last = data.size - width  # where the last whole window starts
    cells = sliding_window_view(data, width)[np.minimum(starts, last)]
    for late in map(tuple, np.argwhere(starts > last)):
        cells[late] = np.roll(cells[late], last - starts[late])
    cells *= np.arange(width, dtype=np.int16) < lengths[..., None].astype(np.int16)
    return np.ascontiguousarray(cells).view(f"S{width}")[..., 0]


def joined(rows: Iterable[list[str]], width: int) -> tuple[bytes, Indices]:
    """The text and bounds for `packed`, from rows of `width` cells."""
    text = bytearray(b"\0")
    for row in rows:
        text += as_bytes("\0".join(row)) + b"\0"
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == 0)
    bounds = sliding_window_view(ends, width + 1)[::width] if ends.size > 1 else np.zeros((0, width + 1), int)
    return bytes(text), bounds
