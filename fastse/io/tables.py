"""The one reader of tables: picks the named columns, and turns their cells into values."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Floats, Texts, listing
from fastse.errors import InputError
from fastse.io import grids
from fastse.io.files import UNDECODED, FilePath, as_path

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "FilePath | pd.DataFrame"
T = TypeVar("T")

# NumPy gives every cell of a text column the room of the longest.
LONGEST_CELL = 500


def read_table(source: TableSource, required: Sequence[str], optional: Sequence[str] = ()) -> Cells:
    return Cells(_read_grid(source, required), required, optional)


def _read_grid(source: TableSource, required: Sequence[str]) -> grids.Grid:
    if not isinstance(source, str | os.PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame):
            raise InputError(f"expected the path of a file or a DataFrame, not {type(source).__name__}")
        return grids.read_frame(source, "DataFrame")
    path = as_path(source)
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of workbook is not supported; save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return grids.read_workbook(path, required)
    if suffix == ".parquet":
        return grids.read_parquet(path)
    return grids.read_delimited(path, required)


class Cells:
    """A table's columns as text. Each method converts one, or names the row that it cannot convert."""

    def __init__(self, grid: grids.Grid, required: Sequence[str], optional: Sequence[str]) -> None:
        self.origin = grid.origin
        self._delimiter = grid.delimiter
        if missing := [name for name in required if name not in grid.header]:
            raise InputError(
                f"{self.origin.name}: there is no column {listing(missing)} "
                f"(the header has {listing((name[:40] for name in grid.header), 12) or 'none'})"
            )
        self._columns: dict[str, list[str]] = {}
        for name, cells in zip(grid.header, grid.columns, strict=True):
            if name in self._columns:
                raise InputError(f"{self.origin.name}: there are two columns named {name}")
            if name in required or name in optional:
                self._columns[name] = cells
                self._check_text(name)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def _error(self, name: str, cell: str, cause: str) -> InputError:
        shown = cell.strip() if len(cell) < 40 else cell[:40] + "..."
        return InputError(f"{self.origin.row(self._columns[name].index(cell))}: {name} is {shown!r}, {cause}")

    def _check_text(self, name: str) -> None:
        cells = self._columns[name]
        if max(map(len, cells), default=0) > LONGEST_CELL:
            raise self._error(name, max(cells, key=len), f"which is over {LONGEST_CELL} characters long")
        if UNDECODED in "".join(cells):
            cell = next(cell for cell in cells if UNDECODED in cell)
            raise self._error(name, cell, "in an unknown code page; save the file as UTF-8")

    def _convert(self, name: str, convert: Callable[[str], T], expected: str) -> dict[str, T]:
        """The value of each distinct cell."""
        values = {}
        for cell in dict.fromkeys(self._columns[name]):
            try:
                values[cell] = convert(cell.strip())
            except (KeyError, ValueError, OverflowError):
                raise self._error(name, cell, f"which is not {expected}") from None
        return values

    def texts(self, name: str) -> Texts:
        return np.array(self._columns[name], str)

    def choices(self, name: str, meanings: Mapping[str, float], expected: str) -> Floats:
        values = self._convert(name, lambda cell: meanings[cell.lower()], expected)
        return np.array([values[cell] for cell in self._columns[name]], float)

    def times(self, name: str) -> NDArray[np.datetime64]:
        """In UTC where the cells give an offset, and otherwise as written."""
        times = self._convert(name, _time, "an ISO 8601 time such as 2026-01-31T14:30:00")
        naive = [cell for cell, time in times.items() if time and not time.tzinfo]
        if naive and any(time and time.tzinfo for time in times.values()):
            raise self._error(name, naive[0], "without the UTC offset that other rows have")
        distinct = np.array([time and time.replace(tzinfo=None) for time in times.values()], "datetime64[us]")
        position = {cell: position for position, cell in enumerate(times)}
        return distinct[[position[cell] for cell in self._columns[name]]]

    def numbers(self, *names: str) -> list[Floats]:
        """Empty cells are NaN. The columns are read together because they share one decimal mark."""
        mark = self._decimal_mark(names)
        return [self._numbers(name, mark) for name in names]

    def _numbers(self, name: str, mark: str) -> Floats:
        cells = self._columns[name]
        if "_" not in "".join(cells):
            # The way below forgives more and names the row, but is slower.
            with suppress(ValueError):
                return np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
        values = self._convert(name, lambda cell: _number(cell.replace(mark, ".")), "a number")
        return np.array([values[cell] for cell in cells])

    def _decimal_mark(self, names: Sequence[str]) -> str:
        has_comma = any("," in "".join(self._columns[name]) for name in names)
        # Semicolons come from the places where a point may group thousands.
        if not has_comma and self._delimiter != ";":
            return "."
        mark = "," if has_comma else "."
        marked = [(name, cell) for name in names for cell in self._columns[name] if mark in cell]
        grouped = re.compile(rf"\s*[-+−]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+\s*")
        if marked and all(grouped.fullmatch(cell) for _, cell in marked):
            raise self._error(
                *marked[0], f"where '{mark}' may mark decimals or thousands; add a decimal, or drop the mark"
            )
        if has_comma:
            pointed = [(name, cell) for name in names for cell in self._columns[name] if "." in cell]
            if pointed:
                name, cell = min(marked, pointed, key=len)[0]
                raise self._error(
                    name, cell, "but the table mixes points and commas; use one, for decimals only"
                )
        return mark


def _number(cell: str) -> float:
    if "_" in cell:  # Python alone reads 1_0 as ten
        raise ValueError(cell)
    return float(cell.replace("\N{MINUS SIGN}", "-") or "nan")


def _time(cell: str) -> datetime | None:
    if not cell:
        return None
    time = datetime.fromisoformat(cell.upper())
    return time.astimezone(UTC) if time.tzinfo else time
