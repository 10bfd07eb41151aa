"""Tables whose columns have types, as in a DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.errors import InputError
from fastse.base.table import Origin
from fastse.io.tables.raw import RawTable, column_name, require_room
from fastse.io.tables.texts import as_bytes, cell_text

if TYPE_CHECKING:
    import pandas as pd


def read_frame(frame: object) -> RawTable:
    """A level of the index counts as a column if it has a new name, or holds times."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected the path of a file or a DataFrame, not {type(frame).__name__}")
    taken = set(map(column_name, frame.columns))
    levels = [
        level.to_series()
        for level in map(frame.index.get_level_values, range(frame.index.nlevels))
        if (level.name is not None or level.dtype.kind == "M") and column_name(level.name) not in taken
    ]
    headings = [cell_text(heading) for heading in (*(level.name for level in levels), *frame.columns)]
    return of_columns(
        headings, lambda k: levels[k] if k < len(levels) else frame.iloc[:, k - len(levels)], "DataFrame"
    )


def of_columns(headings: list[str], column: Callable[[int], pd.Series[Any]], source: str) -> RawTable:
    """Columns that are taken together stay numbers, or times, if all are. Otherwise they become text."""
    origin = Origin(source)

    def take(positions: Sequence[int]) -> NDArray[Any]:
        columns = [column(position) for position in positions]
        typed = [array for array in map(_typed, columns) if array is not None]
        if len(typed) == len(columns) and len({array.dtype.kind == "M" for array in typed}) == 1:
            return np.column_stack(typed)
        names = (column_name(headings[position]) for position in positions)
        return np.column_stack([_texts(c, origin, name) for c, name in zip(columns, names, strict=True)])

    return RawTable(headings, take, origin)


def _typed(column: pd.Series[Any]) -> NDArray[Any] | None:
    """The column as numbers or as times in UTC, or else None.

    Integers with gaps are left to be read as text, because floats would round long ones.
    """
    import pandas as pd

    if column.dtype.kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "i" and not column.isna().any():
        return column.to_numpy(np.int64)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    return column.to_numpy("datetime64[us]") if str(column.dtype).startswith("datetime64") else None


def _texts(column: pd.Series[Any], origin: Origin, name: str) -> NDArray[np.bytes_]:
    try:
        codes, values = column.factorize()
    except (TypeError, NotImplementedError):  # cells such as lists
        codes, values = column.map(str).factorize()
    labels = [value if isinstance(value, bytes) else as_bytes(cell_text(value)) for value in values.tolist()]
    labels.append(b"")  # a gap has the code -1
    lengths = np.fromiter(map(len, labels), int)
    require_room(origin, lengths[codes], name)
    return np.array(labels)[codes]
