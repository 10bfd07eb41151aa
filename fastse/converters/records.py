"""Another tool's table, read with checks that name the element at fault."""

from __future__ import annotations

import os
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.base.columns import Flags, Floats, Indices, Texts
from fastse.base.errors import InputError
from fastse.base.ids import Ids, as_ids, listing, locate

if TYPE_CHECKING:
    import pandas as pd


class ConversionWarning(UserWarning):
    """Something in another tool's network was left out, or was read in a way that needs saying."""


def warn(message: str) -> None:
    """Warn at the line where the user's code called ours."""
    package = str(Path(__file__).parents[1]) + os.sep
    ours = [
        frame.f_code.co_filename.startswith(package) for frame, _ in traceback.walk_stack(sys._getframe())
    ]
    warnings.warn(message, ConversionWarning, stacklevel=len(ours) - ours[::-1].index(True) + 1)


class Records:
    """The elements of one `kind` in a `source`. A missing value is NaN or None."""

    def __init__(self, source: str, kind: str, ids: ArrayLike, columns: Mapping[str, NDArray[Any]]) -> None:
        self.source, self.kind, self._columns = source, kind, columns
        self.id: Ids = as_ids(ids)

    @classmethod
    def of_frame(cls, source: str, kind: str, frame: pd.DataFrame) -> Records:
        columns = {
            str(name): column.to_numpy()
            if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
            else np.where(column.isna(), np.array(None), column.to_numpy(object))
            for name, column in frame.items()
        }
        return cls(source, kind, frame.index.to_numpy(), columns)

    def __len__(self) -> int:
        return self.id.size

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    @property
    def labels(self) -> Texts:
        """Labels such as "line:7", which tell an element from those of other kinds."""
        return self.kind + ":" + self.id.astype(str)

    def select(self, rows: Flags | Indices) -> Records:
        columns = {name: column[rows] for name, column in self._columns.items()}
        return Records(self.source, self.kind, self.id[rows], columns)

    def with_columns(self, columns: Mapping[str, NDArray[Any]]) -> Records:
        return Records(self.source, self.kind, self.id, {**self._columns, **columns})

    def refuse(self, faulty: Flags, cause: str | Callable[[int], str]) -> None:
        rows = np.flatnonzero(faulty)
        if rows.size:
            first, more = int(rows[0]), f" (and so for {rows.size - 1} more)" if rows.size > 1 else ""
            said = cause if isinstance(cause, str) else cause(first)
            raise InputError(f"{self.source}: {self.kind} {self.id[first]}: {said}{more}")

    def warn(self, which: Flags, outcome: str) -> None:
        if which.any():
            warn(f"{self.source}: {self.kind} {listing(self.id[which], 5)}: {outcome}")

    def require_unique(self) -> None:
        repeated = np.ones(len(self), bool)
        repeated[np.unique(self.id, return_index=True)[1]] = False
        self.refuse(repeated, "the id is used twice")

    def column(self, name: str) -> NDArray[Any]:
        return self._columns[name] if name in self else np.full(len(self), np.nan)

    def numbers(self, name: str, default: ArrayLike | None = None) -> Floats:
        """The column as floats. Without a `default`, every element in service needs a finite value."""
        column = self.column(name)
        self.refuse(np.full(len(self), column.ndim > 1), f"{name} must be one number")
        try:
            values = column.astype(float)
        except (TypeError, ValueError, OverflowError):
            self.refuse(
                np.array([not _is_number(value) for value in column]),
                lambda row: f"{name} is {str(column[row])[:40]!r}, which is not a number",
            )
            raise
        if default is None:
            if "in_service" in self and name != "in_service" and np.isnan(values).any():
                # An element out of service carries nothing, so its own tool ignores its parameters.
                values[np.isnan(values) & ~self.flags("in_service")] = 1.0
            self.refuse(~np.isfinite(values), f"{name} is missing, or not finite")
            return values
        return np.where(np.isnan(values), default, values)

    def phases(self, name: str) -> Floats:
        """(elements, 3), with NaN where missing. One number stands for all three."""
        column = self.column(name)
        if column.dtype.kind == "O":
            triples = [value if isinstance(value, list) else [value] * 3 for value in column]
            self.refuse(
                np.array([len(triple) != 3 or not all(map(_is_number, triple)) for triple in triples]),
                lambda row: f"{name} is {str(column[row])[:40]!r}, which is not three numbers",
            )
            return np.array(triples, float).reshape(-1, 3)
        if column.shape[1:] == (3,) and column.dtype.kind == "f":
            return column.astype(float)
        return self.numbers(name, np.nan)[:, None].repeat(3, 1)

    def complexes(self, real: str, imaginary: str, default: float | None = None) -> NDArray[np.complex128]:
        return self.numbers(real, default) + 1j * self.numbers(imaginary, default)

    def positive(self, name: str) -> Floats:
        values = self.numbers(name)
        self.refuse(values <= 0, f"{name} must be positive")
        return values

    def flags(self, name: str, default: bool | None = None) -> Flags:
        values = self.numbers(name, default)
        self.refuse(~np.isin(values, (0, 1)), f"{name} must be true or false")
        return values == 1

    def texts(self, name: str) -> Texts:
        """The column as texts, which are empty where a value is missing."""
        column = self.column(name)
        return np.array(["" if value is None or value != value else str(value) for value in column], str)

    def choices(self, name: str, allowed: Sequence[str]) -> Texts:
        words = self.texts(name)
        self.refuse(
            ~np.isin(words, allowed),
            lambda row: f"{name} is {str(words[row])!r}, not one of {listing(filter(None, allowed), 20)}",
        )
        return words

    def references(self, name: str) -> Ids:
        """The ids that a column holds."""
        column = self.column(name)
        if column.dtype.kind in "fu" and (np.abs(column) < 2**53).all() and not (column % 1).any():
            return column.astype(np.int64)
        return as_ids(column)

    def positions(self, name: str, among: Records) -> Indices:
        """Where the elements that a column names are in another table."""
        wanted = self.references(name)
        found = locate(among.id, wanted)
        self.refuse(
            found < 0, lambda row: f"{name} is {str(wanted[row])!r}, but there is no such {among.kind}"
        )
        return found


def _is_number(value: Any) -> bool:
    try:
        float(np.nan if value is None else value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def columns_of(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, NDArray[Any]]:
    """Columns from the rows of a JSON table."""
    if any(not isinstance(row, list) or len(row) != len(names) for row in rows):
        raise ValueError(f"a row does not have the {len(names)} values of {listing(names, 4)}")
    return {name: np.fromiter((row[k] for row in rows), object, len(rows)) for k, name in enumerate(names)}
