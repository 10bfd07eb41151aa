"""The immutable table of checked columns that networks and scans are made of."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.base.columns import Coded, Flags, Indices, frozen, is_repeated, restore_frozen, taken
from fastse.base.errors import InputError
from fastse.base.ids import Ids, as_ids, is_empty, label_text, listing, trimmed
from fastse.base.labels import Labels
from fastse.base.row_faults import refuse_rows

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a table came from, so that an error can point there."""

    name: str
    lines: Indices | None = None  # each row's line in a text file or sheet
    rows: Indices | None = None  # each row's number at the source, once rows have been selected
    labels: Labels | None = None  # of a table that was converted from another tool's
    notes: tuple[str, ...] = ()  # what the reader warned of; they are not true of a selection of rows
    place_of: Callable[[int], str] | None = None  # where a meter really is, if it was moved to a merged bus

    def label(self, position: int) -> str:
        return self.labels.name(position) if self.labels else ""

    def row(self, position: int) -> str:
        if label := self.label(position):
            return f"{self.name}, {label}"
        line = "" if self.lines is None else f" (line {self.lines[position]})"
        return f"{self.name} row {self.number(position)}{line}"

    def number(self, position: int) -> int:
        return position + 1 if self.rows is None else int(self.rows[position])

    def of_rows(self, kept: Indices) -> Origin:
        lines = None if self.lines is None else self.lines[kept]
        labels = self.labels.select(kept) if self.labels else None
        return Origin(self.name, lines, kept + 1 if self.rows is None else self.rows[kept], labels)


class Table:
    """Equally long, read-only columns. A scalar fills its whole column."""

    # Column name -> float, bool, str, "id" or "time".
    COLUMNS: ClassVar[dict[str, type | str]]
    origin: Origin
    _checked: Mapping[str, NDArray[Any]] = {}  # during `replace`, the columns of the original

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
            if name in self._checked and values is self._checked[name]:
                column = self._checked[name]
            elif isinstance(values, Coded):
                column = self._convert(name, values.labels)[values.codes]
            elif is_repeated(values) and self.COLUMNS[name] is str:
                column = self._convert(name, values[:1])
            else:
                column = self._convert(name, np.atleast_1d(values))
            if len(column) != length:
                column = np.broadcast_to(column, length)
                if column.dtype.kind not in "UM":  # the kernels need contiguous arrays
                    column = column.copy()
            vars(self)[name] = frozen(column)

    def _derive(self) -> None:
        """Work out whatever follows from the checked columns."""

    def _convert(self, name: str, values: NDArray[Any]) -> NDArray[Any]:
        """A new array of the column's type."""
        kind = self.COLUMNS[name]
        if kind == "id":
            return as_ids(values)
        if kind is str:
            text = values if values.dtype.kind == "U" else np.array([label_text(v) for v in values], str)
            return trimmed(text)
        dtype, expected = ("datetime64[us]", "a time") if kind == "time" else (float, "a number")
        try:
            converted = values.astype(dtype)
        except (TypeError, ValueError, OverflowError):
            self.refuse(
                np.array([not converts(value, dtype) for value in values]),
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
        if ids is self._checked.get("id") and vars(self).get("time") is self._checked.get("time"):
            return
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
        if not (labels := self.origin.labels):
            return self._with(self.origin, columns)
        resized = any(np.ndim(values) == 1 and len(values) != len(self) for values in columns.values())
        table = self._with(replace(self.origin, labels=None if resized else labels), columns)
        if not resized:
            vars(table)["origin"] = replace(self.origin, labels=self._still_true(labels, table, columns))
        return table

    def _with(self, origin: Origin, changed: dict[str, Any]) -> Self:
        """The other columns are shared, and their types and ids are not checked again."""
        own = self.columns()
        return self._build(origin, own | changed, own)

    def _still_true(self, labels: Labels, changed: Self, columns: Collection[str]) -> Labels:
        """The labels for a copy in which these columns may differ."""
        return labels

    def select(self, rows: ArrayLike) -> Self:
        """A copy with only these rows, given as a mask or as positions."""
        wanted = np.asarray(rows)
        kept = np.arange(len(self))[wanted if wanted.size else []]
        columns = {name: taken(values, kept) for name, values in self.columns().items()}
        return self._build(self.origin.of_rows(kept), columns)

    @classmethod
    def _build(cls, origin: Origin, columns: dict[str, Any], checked: Mapping[str, Any] = {}) -> Self:
        table = object.__new__(cls)
        vars(table)["_checked"] = checked
        constructor: Callable[..., None] = cls.__init__
        constructor(table, **columns, origin=origin)
        del vars(table)["_checked"]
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


AnyTable = TypeVar("AnyTable", bound=Table)


def table_of(kind: type[AnyTable], origin: Origin, columns: dict[str, Any]) -> AnyTable:
    """A table from its columns, which are checked."""
    return kind._build(origin, columns)


def table_of_checked(kind: type[AnyTable], origin: Origin, columns: dict[str, NDArray[Any]]) -> AnyTable:
    """A table from columns that are known to be valid. They are neither checked nor copied."""
    table = object.__new__(kind)
    vars(table)["origin"] = origin
    for name, column in columns.items():
        may_be_numbers = kind.COLUMNS[name] == "id" and column.dtype.kind == "U"
        vars(table)[name] = frozen(as_ids(column) if may_be_numbers else column)
    table._derive()
    return table


def with_checked(table: AnyTable, rows: Indices | None = None, **changed: Any) -> AnyTable:
    """A copy with other columns or another origin, which are known to be valid. If `rows` are given it has
    only those, and then the table must have nothing but its columns."""
    own = vars(table)
    if rows is not None:
        own = {name: frozen(own[name][rows]) for name in table.COLUMNS if name not in changed}
        own["origin"] = table.origin.of_rows(rows)
    copy = object.__new__(type(table))
    restore_frozen(copy, changed)
    vars(copy).update(own | changed)
    return copy


def concatenated(table: AnyTable, more: AnyTable) -> AnyTable:
    added = more.columns()
    columns = {name: np.concatenate([own, added[name]]) for name, own in table.columns().items()}
    return table._build(Origin(table.origin.name, labels=concatenated_labels(table, more)), columns)


def concatenated_labels(table: Table, more: Table) -> Labels | None:
    """None if neither table has any."""
    if not (table.origin.labels or more.origin.labels):
        return None
    own, others = (each.origin.labels or Labels.of(len(each)) for each in (table, more))
    return own.followed_by(others)


def converts(value: object, dtype: Any) -> bool:
    try:
        np.array([value]).astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return False
    return True
