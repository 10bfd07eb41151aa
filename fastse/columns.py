"""Immutable tables of NumPy columns, and the ids that label their rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.errors import InputError
from fastse.faults import refuse_rows

if TYPE_CHECKING:
    import pandas as pd

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
Texts: TypeAlias = NDArray[np.str_]
Ids: TypeAlias = NDArray[Any]  # all int64, or all text
Id: TypeAlias = int | str

_SPARSEST_IDS = 16  # numbers to a row, up to which a table of all numbers beats a search


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def restore_frozen(owner: object, state: dict[str, Any]) -> None:
    """A `__setstate__`: arrays come out of a pickle writable."""
    vars(owner).update({name: frozen(v) if isinstance(v, np.ndarray) else v for name, v in state.items()})


@dataclass(frozen=True, eq=False)
class Coded:
    """A column as its distinct values and each row's choice of them, so that each is worked on once."""

    labels: NDArray[Any]
    codes: Indices

    @classmethod
    def of(cls, column: NDArray[Any]) -> Coded:
        """Like `np.unique` with its inverse, but for text many times faster and in no particular order."""
        is_text = column.dtype.kind in "SU"
        keys = _hashes(column) if is_text else column.view(np.int64) if column.dtype.kind == "M" else column
        ordered = np.sort(keys)
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])[: column.size]]
        if distinct.size == column.size:
            return cls(column, np.arange(column.size, dtype=np.int32))
        codes = np.searchsorted(distinct, keys).astype(np.int32)
        example = np.zeros(distinct.size, int)
        example[codes] = np.arange(column.size)
        labels = column[example]
        if is_text and not np.array_equal(labels[codes], column):  # two texts share a hash
            return cls(*np.unique(column, return_inverse=True))
        return cls(labels, codes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    @property
    def ndim(self) -> int:
        return self.codes.ndim

    def __len__(self) -> int:
        return len(self.codes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self.labels, dtype)[self.codes]


def code_points(texts: NDArray[Any]) -> NDArray[Any]:
    """One row of characters, or of bytes, a text; padded with zeros."""
    unit = np.dtype(np.uint8 if texts.dtype.kind == "S" else np.uint32)
    return np.ascontiguousarray(texts).view(unit).reshape(texts.size, texts.itemsize // unit.itemsize)


def _hashes(texts: NDArray[Any]) -> NDArray[np.uint64]:
    points = code_points(texts)
    powers = np.full(points.shape[1], 0x9E3779B97F4A7C15, np.uint64).cumprod()
    return np.einsum("ij,j->i", points, powers, dtype=np.uint64)


def as_ids(labels: ArrayLike) -> Ids:
    """Integers if every label is one (7, 7.0 or "7", but not "007"), and text otherwise."""
    array = np.asarray(labels)
    if array.dtype.kind == "i" or array.size == 0:
        return array.astype(np.int64)
    if array.dtype.kind != "U":
        texts = [_label_text(label) for label in array.ravel().tolist()]
        array = np.array(texts).reshape(array.shape)
    text = _trimmed(array)
    try:
        numbers = text.astype(np.int64)
    except (ValueError, OverflowError):
        return text
    return numbers if np.array_equal(numbers.astype(str), text) else text


def _trimmed(texts: Texts) -> Texts:
    """Without outer spaces, and no wider than the longest."""
    stripped = np.strings.strip(texts)
    return stripped.astype(f"U{np.strings.str_len(stripped).max(initial=1)}", copy=False)


def _label_text(label: object) -> str:
    if label is None or (isinstance(label, float) and np.isnan(label)):
        return ""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def is_empty(ids: Ids) -> Flags:
    return ids == "" if ids.dtype.kind == "U" else np.zeros(ids.shape, bool)


def locate(ids: Ids, labels: ArrayLike) -> Indices:
    """The position of each label in `ids`, or -1. Failing an equal id, one that looks the same will do."""
    wanted = as_ids(labels)
    if ids.size == 0:
        return np.full(wanted.shape, -1)
    if wanted.dtype.kind != ids.dtype.kind:
        ids, wanted = ids.astype(str), wanted.astype(str)
    found = _search(ids, wanted)
    if ids.dtype.kind == "U" and (missed := found < 0).any():
        rest = Coded.of(wanted[missed])
        found[missed] = _search(_loosely(ids), _loosely(rest.labels))[rest.codes]
    return found


def _loosely(texts: Texts) -> Texts:
    """A column of whole numbers with a gap is often written as 7.0."""
    odd = (
        (code_points(texts) > 127).any(1)
        | np.strings.endswith(texts, ".0")
        | np.strings.endswith(texts, ",0")
    )
    plain = texts.copy()
    plain[odd] = [re.sub(r"^(-?\d+)[.,]0$", r"\1", as_seen(text)) for text in texts[odd].tolist()]
    return plain


def as_seen(text: str) -> str:
    """One form for texts that look the same: an accent within its letter, and no no-break space."""
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def _search(ids: Ids, wanted: Ids) -> Indices:
    if ids.dtype.kind == "i" and 0 <= ids.min() <= ids.max() < _SPARSEST_IDS * (ids.size + wanted.size):
        position = np.full(ids.max() + 3, -1)  # by id, with a place for the ids below and for those above
        position[ids[::-1] + 1] = np.arange(ids.size)[::-1]
        return position.take(wanted + 1, mode="clip")
    order = np.argsort(ids, kind="stable")
    nearest = order[np.searchsorted(ids, wanted, sorter=order).clip(max=ids.size - 1)]
    return np.where(ids[nearest] == wanted, nearest, -1)


def listing(labels: Iterable[object], most: int = 8) -> str:
    """ "1, 2, 3 and 40 more", for messages."""
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def describe_ids(ids: Ids) -> str:
    """What a table holds, for the message about an id that it lacks."""
    if ids.size > 1 and ids.dtype.kind == "i" and np.ptp(ids) == ids.size - 1:
        return f"it has {ids.min()} to {ids.max()}"
    return f"it has {listing(ids, 5) or 'none'}"


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a table came from, so that an error can point there."""

    name: str
    lines: Indices | None = None  # each row's line in a text file or sheet
    rows: Indices | None = None  # each row's number at the source, once rows have been selected

    def row(self, position: int) -> str:
        number = position + 1 if self.rows is None else self.rows[position]
        line = "" if self.lines is None else f" (line {self.lines[position]})"
        return f"{self.name} row {number}{line}"

    def of_rows(self, kept: Indices) -> Origin:
        lines = None if self.lines is None else self.lines[kept]
        return Origin(self.name, lines, kept + 1 if self.rows is None else self.rows[kept])


class Table:
    """Equally long, read-only columns. A scalar fills its whole column."""

    # Column name -> float, bool, str, "id" or "time".
    COLUMNS: ClassVar[dict[str, type | str]]
    origin: Origin

    def _fill(self, arguments: dict[str, Any]) -> None:
        """Take `origin` and every column from a constructor's arguments."""
        vars(self)["origin"] = arguments["origin"] or Origin(type(self).__name__.lower())
        columns = {name: arguments[name] for name in self.COLUMNS}
        lengths = {name: len(values) for name, values in columns.items() if np.ndim(values) == 1}
        if len(set(lengths.values())) > 1 or any(np.ndim(values) > 1 for values in columns.values()):
            shapes = listing((f"{name} {np.shape(v)}" for name, v in columns.items() if np.ndim(v)), 20)
            raise InputError(f"{self.origin.name}: the columns must be flat and equally long, not {shapes}")
        length = max(lengths.values(), default=1)
        if "id" in columns and columns["id"] is None:
            columns["id"] = np.arange(1, length + 1)
        for name, values in columns.items():
            if isinstance(values, Coded):
                column = self._convert(name, values.labels)[values.codes]
            else:
                column = self._convert(name, np.atleast_1d(values))
            if len(column) != length:
                column = np.broadcast_to(column, length)
                if column.dtype.kind not in "UM":  # the kernels want their numbers in memory
                    column = column.copy()
            vars(self)[name] = frozen(column)

    def _convert(self, name: str, values: NDArray[Any]) -> NDArray[Any]:
        """A new array of the column's type."""
        kind = self.COLUMNS[name]
        if kind == "id":
            return as_ids(values)
        if kind is str:
            text = values if values.dtype.kind == "U" else np.array([_label_text(v) for v in values], str)
            return _trimmed(text)
        dtype, expected = ("datetime64[us]", "a time") if kind == "time" else (float, "a number")
        try:
            converted = values.astype(dtype)
        except (TypeError, ValueError, OverflowError):
            self.refuse(
                np.array([not _converts(value, dtype) for value in values]),
                lambda row: f"{name} is {str(values[row])!r}, which is not {expected}",
            )
            raise
        if kind is not bool:
            return converted
        self.refuse(~np.isin(converted, (0, 1)), lambda row: f"{name} must be 1 or 0, not {values[row]}")
        return converted.astype(bool)

    def refuse(self, faulty: Flags, cause: str | Callable[[int], str]) -> None:
        """Raise an `InputError` that names the first faulty row, or within `all_faults` all of them."""
        refuse_rows(
            faulty, lambda row: f"{self.origin.row(row)}: {cause if isinstance(cause, str) else cause(row)}"
        )

    def _require_finite(self, *names: str) -> None:
        for name in names:
            self.refuse(~np.isfinite(getattr(self, name)), f"{name} must be a finite number")

    def _require_unique(self, ids: Ids, within: Indices | None = None) -> None:
        self.refuse(is_empty(ids), "the id is empty")
        key = Coded.of(ids).codes + (0 if within is None else within.astype(np.int64) * ids.size)
        if np.diff(np.sort(key)).all():
            return
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        self.refuse(
            (first[group] != np.arange(ids.size)) & ~is_empty(ids),
            lambda row: f"id {ids[row]} is already used by {self.origin.row(first[group[row]])}",
        )

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in self.COLUMNS}

    def replace(self, **columns: Any) -> Self:
        """A copy with the named columns changed."""
        return self._build(self.origin, self.columns() | columns)

    def select(self, rows: ArrayLike) -> Self:
        """A copy with only these rows, given as a mask or as positions."""
        wanted = np.asarray(rows)
        kept = np.arange(len(self))[wanted if wanted.size else []]
        columns = {name: values[kept] for name, values in self.columns().items()}
        return self._build(self.origin.of_rows(kept), columns)

    def _followed_by(self, more: Self) -> Self:
        columns = {name: np.concatenate([own, getattr(more, name)]) for name, own in self.columns().items()}
        return self._build(Origin(self.origin.name), columns)

    @classmethod
    def _build(cls, origin: Origin, columns: dict[str, Any]) -> Self:
        constructor: Callable[..., Self] = cls
        return constructor(**columns, origin=origin)

    @classmethod
    def _of_checked(cls, origin: Origin, columns: dict[str, NDArray[Any]]) -> Self:
        """From columns that are known to be sound, which it shares."""
        table = object.__new__(cls)
        vars(table)["origin"] = origin
        for name, column in columns.items():
            may_be_numbers = cls.COLUMNS[name] == "id" and column.dtype.kind == "U"
            vars(table)[name] = frozen(as_ids(column) if may_be_numbers else column)
        return table

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.columns(), copy=True)

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.COLUMNS))))

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_frozen(self, state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed in place; use replace({name}=...)")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows>"


def _converts(value: object, dtype: Any) -> bool:
    try:
        np.array([value]).astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return False
    return True
