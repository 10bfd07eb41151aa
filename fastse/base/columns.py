"""The types of NumPy columns, and a coded form for those with few distinct values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
Texts: TypeAlias = NDArray[np.str_]


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def is_repeated(column: object) -> bool:
    """Whether the column is one value, broadcast. Work on it is then done once."""
    return isinstance(column, np.ndarray) and column.strides == (0,) and column.size > 1


def taken(column: NDArray[Any], rows: Indices) -> NDArray[Any]:
    """`column[rows]`, in which a repeated text stays one text."""
    if column.dtype.kind == "U" and is_repeated(column) and 0 < rows.size <= column.size:
        return column[: rows.size]
    return column[rows]


def restore_frozen(owner: object, state: dict[str, Any]) -> None:
    """A `__setstate__`: arrays come out of a pickle writable."""
    vars(owner).update({name: frozen(v) if isinstance(v, np.ndarray) else v for name, v in state.items()})


@dataclass(frozen=True, eq=False)
class Coded:
    """A column as its distinct `labels` and each row's index into them, so that each is processed once."""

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
    """Each text as a row of character codes or bytes, padded with zeros."""
    unit = np.dtype(np.uint8 if texts.dtype.kind == "S" else np.uint32)
    return np.ascontiguousarray(texts).view(unit).reshape(texts.size, texts.itemsize // unit.itemsize)


def _hashes(texts: NDArray[Any]) -> NDArray[np.uint64]:
    points = code_points(texts)
    powers = np.full(points.shape[1], 0x9E3779B97F4A7C15, np.uint64).cumprod()
    return np.einsum("ij,j->i", points, powers, dtype=np.uint64)
