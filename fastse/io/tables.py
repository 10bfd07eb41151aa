"""The one reader of tables: picks the named columns, and turns their cells into values."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Coded, Flags, Floats, Origin, Table, as_seen, code_points, listing
from fastse.errors import InputError
from fastse.faults import refuse_rows
from fastse.io import code_pages, dates, frames, grids, limits, numerals
from fastse.io.delimited import read_delimited
from fastse.io.files import FilePath, as_path
from fastse.io.table_writer import unguarded
from fastse.io.workbooks import read_workbook

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "FilePath | pd.DataFrame | Table | grids.Piece"

_HARMLESS = 0.75  # as a reading, a deviation or a confidence


def read_table(
    source: TableSource, required: Sequence[str], optional: Sequence[str] = (), encoding: str | None = None
) -> Cells:
    return Cells.named(read_grid(source, required, encoding), required, optional)


def read_grid(source: TableSource, names: Sequence[str], encoding: str | None) -> grids.Grid:
    """The header is the row with the most of these names."""
    if isinstance(source, grids.Piece):
        return source.grid(names)
    if isinstance(source, Table):
        source = source.to_frame()
    if not isinstance(source, str | os.PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame):
            raise InputError(f"expected the path of a file or a DataFrame, not {type(source).__name__}")
        return frames.read_frame(source)
    path = as_path(source)
    bundled = Path(str(resources.files("fastse_cases")), f"{path.name}.csv")
    if str(path) == path.name and not os.path.exists(path) and os.path.isfile(bundled):
        path = bundled
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of workbook is not supported; save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, names)
    if suffix == ".parquet":
        return frames.read_parquet(path)
    return read_delimited(path, names, encoding)


class Cells:
    """A table's columns, less the empty rows. Each method converts one, and refuses the cells that it cannot.

    Within `all_faults` such a cell gets a harmless value, so that the checks can go on.
    """

    def __init__(self, grid: grids.Grid, columns: dict[str, NDArray[Any]]) -> None:
        """A block of columns has two dimensions, and is named by what its cells are."""
        self._delimiter, self.origin, self._columns = grid.delimiter, grid.origin, columns
        empty = np.arange(len(self))
        for cells in columns.values():
            empty = empty[_blank(cells[empty]).all(tuple(range(1, cells.ndim)))]
        if empty.size:
            rows = np.delete(np.arange(len(self)), empty)
            kept = self.origin.of_rows(rows)
            # A text file's or sheet's empty rows have lines, but do not count as rows.
            renumbered = kept.lines is not None and self.origin.rows is None
            self.origin = Origin(kept.name, kept.lines) if renumbered else kept
            self._columns = {name: cells[rows] for name, cells in columns.items()}

    @classmethod
    def named(cls, grid: grids.Grid, required: Sequence[str], optional: Sequence[str]) -> Cells:
        header = [grids.column_name(heading) for heading in grid.headings]
        if missing := [name for name in required if name not in header]:
            raise InputError(
                f"{grid.origin.name}: there is no column {listing(missing)} "
                f"(the header has {listing((_printable(name[:40]) for name in header), 12) or 'none'})"
            )
        names = [name for name in (*required, *optional) if name in header]
        if twice := [name for name in names if header.count(name) > 1]:
            raise InputError(f"{grid.origin.name}: there are two columns named {twice[0]}")
        return cls(grid, {name: grid.take([header.index(name)])[:, 0] for name in names})

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def _refuse(self, name: str, cells: Coded, causes: Mapping[int, str], of: Sequence[str] = ()) -> None:
        """`causes` are by label. In a block, `of` names the columns."""
        if not causes:
            return

        def message(index: int) -> str:
            row, column = divmod(index, len(of) or 1)
            cell = str(cells.labels[cells.codes[index]])
            shown = cell if len(cell) < 40 else cell[:40] + "..."
            what = f"{name} of {of[column]}" if of else name
            return f"{self.origin.row(row)}: {what} is {shown!r}, {causes[int(cells.codes[index])]}"

        refuse_rows(np.isin(cells.codes, list(causes)), message)

    def texts(self, name: str) -> Coded:
        """Decoded, and without outer spaces."""
        cells = Coded.of(self._columns[name].ravel())
        if cells.labels.dtype.kind == "S":
            labels, causes = decoded(cells.labels, guarded=bool(self._delimiter))
        else:
            labels, causes = np.array([grids.cell_text(label) for label in cells.labels.tolist()], str), {}
        too_long = np.flatnonzero(np.strings.str_len(labels) > limits.CELL_LENGTH).tolist()
        causes |= dict.fromkeys(too_long, f"which is over {limits.CELL_LENGTH} characters long")
        texts = Coded(labels, cells.codes)
        if self._columns[name].ndim == 1:
            self._refuse(name, texts, causes)
        return texts

    def choices(self, name: str, meanings: Mapping[str, float], expected: str) -> Floats:
        texts = self.texts(name)
        values = [meanings.get(label.lower()) for label in texts.labels.tolist()]
        self._refuse(name, texts, {k: f"which is not {expected}" for k, v in enumerate(values) if v is None})
        return np.array([1.0 if value is None else value for value in values])[texts.codes]

    def numbers(self, *names: str, of: Sequence[str] = ()) -> list[Floats]:
        """Empty cells are NaN. The columns are read together because they share one decimal mark."""
        found = {
            name: self._columns[name].astype(float)
            for name in names
            if self._columns[name].dtype.kind in "if"
        }
        written = {name: self._columns[name] for name in names if name not in found}
        is_text = all(cells.dtype.kind == "S" for cells in written.values())
        if is_text and (plain := numerals.plain(list(written.values()), self._delimiter)) is not None:
            found |= zip(written, plain, strict=True)
        else:
            found |= self._spelled_numbers(list(written), of)
        return [found[name] for name in names]

    def _spelled_numbers(self, names: Sequence[str], of: Sequence[str]) -> dict[str, Floats]:
        columns, found = [self.texts(name) for name in names], {}
        labels = np.concatenate([texts.labels for texts in columns]).tolist()
        counts = np.concatenate([np.bincount(texts.codes) for texts in columns]).tolist()
        meanings = iter(numerals.spelled(labels, counts, self._delimiter))
        for name, texts in zip(names, columns, strict=True):
            own = [next(meanings) for _ in texts.labels]
            self._refuse(name, texts, {k: cause for k, cause in enumerate(own) if isinstance(cause, str)}, of)
            values = np.array([_HARMLESS if isinstance(value, str) else value for value in own])
            found[name] = values[texts.codes].reshape(self._columns[name].shape)
        return found

    def times(self, name: str, date_order: str | None = None) -> NDArray[np.datetime64]:
        """In UTC where the cells give an offset. A time of day takes its date from the column `date`."""
        if self._columns[name].dtype.kind == "M":
            return self._columns[name]
        texts = self.texts(name)
        if "date" in self and any(map(dates.is_clock, texts.labels.tolist())):
            days = self.texts("date")
            days = Coded(
                np.array([day.removesuffix(" 00:00:00") for day in days.labels.tolist()]), days.codes
            )
            texts = Coded.of(
                np.strings.strip(np.strings.add(np.strings.add(np.asarray(days), " "), np.asarray(texts)))
            )
        cells = texts.labels.tolist()
        found = [dates.readings(cell) for cell in cells]
        order, *rivals = [date_order] if date_order else dates.best_orders(cells, found)
        times = [readings.get(order) for readings in found]
        causes = {
            k: f"which cannot have the {dates.ORDERS[order]} like the other dates"
            if found[k]
            else "which is not a date and time such as 2026-01-31T14:30:00"
            for k, time in enumerate(times)
            if cells[k] and not time
        }
        if any(time and time.tzinfo for time in times):
            naive = (k for k, time in enumerate(times) if time and not time.tzinfo)
            causes |= dict.fromkeys(naive, "without the UTC offset that other rows have")
        self._refuse(name, texts, causes)
        if rivals:
            self._refuse_order(name, texts, found, [order, *rivals])
        values = np.array([time and time.replace(tzinfo=None) for time in times], "datetime64[us]")
        values[list(causes)] = np.datetime64("0001") + np.array(list(causes), "timedelta64[us]")
        return values[texts.codes]

    def _refuse_order(
        self, name: str, texts: Coded, found: list[dict[str, datetime]], orders: list[str]
    ) -> None:
        """One fault for the whole column, shown at its first doubtful row."""
        doubtful = np.array([len({times.get(order) for order in orders}) > 1 for times in found])[texts.codes]

        def message(row: int) -> str:
            times = found[texts.codes[row]]
            ways = " or ".join(f"{times[o]:%Y-%m-%d} ({o}, {dates.ORDERS[o]})" for o in orders if o in times)
            return (
                f"{self.origin.row(row)}: {name} is {str(texts.labels[texts.codes[row]])!r}, which is "
                f"ambiguous: {ways}, and no date in the column settles it; "
                "say which with date_order or --date-order"
            )

        refuse_rows(np.arange(len(self)) == doubtful.argmax(), message)


def _blank(cells: NDArray[Any]) -> Flags:
    return np.strings.strip(cells) == b"" if cells.dtype.kind == "S" else np.isnan(cells)


def _printable(text: str) -> str:
    """With a mark for each byte that was not UTF-8, so that it can be printed."""
    return grids.as_bytes(text).decode(errors="replace")


def decoded(cells: NDArray[np.bytes_], *, guarded: bool) -> tuple[NDArray[np.str_], dict[int, str]]:
    """The texts, and by position what is wrong with any. In a `guarded` file, "'=1" stands for "=1"."""
    points = code_points(cells)
    special = np.flatnonzero((points > 127).any(1) | ((points == ord("'")).any(1) & guarded)).tolist()
    texts, causes = points.astype(np.uint32).view(f"U{points.shape[1]}")[:, 0], {}
    words = {k: cells[k].decode(errors="surrogateescape") for k in special}
    if foreign := [k for k, word in words.items() if _printable(word) != word]:
        found = code_pages.readings([cells[k] for k in foreign])
        if len(found) == 1:
            words |= zip(foreign, *found.values(), strict=True)
        else:
            for position, k in enumerate(foreign):
                ways = " or ".join(f"{way[position]!r} in {page}" for page, way in list(found.items())[:3])
                causes[k] = (
                    f"in an unknown code page{ways and f' ({ways})'}; "
                    "save the file as UTF-8, or name its code page with encoding or --encoding"
                )
    for k, word in words.items():
        word = as_seen(_printable(word)).strip(" \t\n\ufeff\u200b")
        texts[k] = unguarded(word) if guarded else word
    return np.strings.strip(texts), causes
