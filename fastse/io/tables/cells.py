"""Turns the cells of a table's columns into texts, numbers and times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Coded, Flags, Floats, Indices, code_points
from fastse.base.errors import InputError
from fastse.base.ids import listing
from fastse.base.row_faults import refuse_rows
from fastse.base.table import Origin
from fastse.io import limits
from fastse.io.notices import Notices
from fastse.io.tables import dates, marks, numerals
from fastse.io.tables.raw import RawTable
from fastse.io.tables.texts import cell_text, decoded, printable

_PLACEHOLDER = 0.75  # is valid as a reading, a deviation and a confidence
_SHOWN = 40  # characters of a cell, in a message


class Cells:
    """A table's columns, without its empty rows. Each method converts a column, and refuses its bad cells.

    Within `all_faults` a bad cell gets a placeholder, so that the checks can go on.
    """

    def __init__(self, table: RawTable, columns: dict[str, NDArray[Any]], meters: Sequence[str] = ()) -> None:
        """One of the columns may be a block of readings, (rows, meters)."""
        self.origin, self._delimiter = table.origin, table.delimiter
        self._columns, self._meters = columns, meters
        self._rows: Indices | slice = slice(None)  # those of the table that are kept
        empty = np.arange(len(self))
        for cells in columns.values():
            empty = empty[_blank_rows(cells[empty])]
        if empty.size:
            self._rows = rows = np.delete(np.arange(len(self)), empty)
            kept = self.origin.of_rows(rows)
            # A text file's or sheet's empty rows have lines, but do not count as rows.
            renumbered = kept.lines is not None and self.origin.rows is None
            self.origin = Origin(kept.name, kept.lines) if renumbered else kept
            self._columns = {name: cells[rows] for name, cells in columns.items()}

    @classmethod
    def named(cls, table: RawTable, required: Sequence[str], optional: Sequence[str]) -> Cells:
        header = table.names
        if missing := [name for name in required if name not in header]:
            present = listing((printable(name[:_SHOWN]) for name in header), 12) or "none"
            raise InputError(
                f"{table.origin.name}: there is no column {listing(missing)} (the header has {present})"
            )
        names = [name for name in (*required, *optional) if name in header]
        return cls(table, {name: table.column(table.position(name)) for name in names})

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def _refuse(self, name: str, cells: Coded, causes: Mapping[int, str], *, once: bool = False) -> None:
        """`causes` is keyed by label. With `once`, only the first faulty cell is reported."""
        if not causes:
            return

        def message(index: int) -> str:
            row, what = index, name
            if self._columns[name].ndim == 2:
                row, meter = divmod(index, len(self._meters))
                what = f"{name} of {self._meters[meter]}"
            label = int(cells.codes[index])
            cell = str(cells.labels[label])
            shown = cell if len(cell) <= _SHOWN else cell[:_SHOWN] + "..."
            return f"{self.origin.row(row)}: {what} is {shown!r}, {causes[label]}"

        faulty = np.isin(cells.codes, list(causes))
        if once:
            faulty[faulty.argmax() + 1 :] = False
        refuse_rows(faulty, message)

    def texts(self, name: str) -> Coded:
        """The column as decoded texts, without outer spaces."""
        texts, causes = self._texts(self._columns[name])
        self._refuse(name, texts, causes)
        return texts

    def remarks(self, columns: NDArray[Any]) -> Coded:
        """Other columns of the table as flat texts. They are never refused, and alone they make no row."""
        return self._texts(columns[self._rows])[0]

    def _texts(self, column: NDArray[Any]) -> tuple[Coded, dict[int, str]]:
        cells = Coded.of(column.ravel())
        if cells.labels.dtype.kind == "S":
            labels, causes = decoded(cells.labels, may_be_guarded=bool(self._delimiter))
        else:
            labels, causes = np.array([cell_text(label) for label in cells.labels.tolist()], str), {}
        too_long = np.flatnonzero(np.strings.str_len(labels) > limits.CELL_LENGTH).tolist()
        causes |= dict.fromkeys(too_long, f"which is over {limits.CELL_LENGTH} characters long")
        return Coded(labels, cells.codes), causes

    def choices(self, name: str, meanings: Mapping[str, float], expected: str) -> Floats:
        texts = self.texts(name)
        values = [meanings.get(label.lower()) for label in texts.labels.tolist()]
        self._refuse(name, texts, {k: f"which is not {expected}" for k, v in enumerate(values) if v is None})
        return np.array([1.0 if value is None else value for value in values])[texts.codes]

    def numbers(self, *names: str, bad: Flags | None = None, notices: Notices | None = None) -> list[Floats]:
        """Empty cells are NaN. The columns are read together because they share one decimal mark.

        Any text in a `bad` reading is NaN too. So is a mark for no reading, given `notices` to count it.
        """
        columns = {name: self._columns[name] for name in names}
        found = {name: cells.astype(float) for name, cells in columns.items() if cells.dtype.kind in "if"}
        written = {name: cells for name, cells in columns.items() if name not in found}
        is_text = all(cells.dtype.kind == "S" for cells in written.values())
        if is_text and (plain := numerals.plain(list(written.values()), self._delimiter)) is not None:
            found |= zip(written, plain, strict=True)
        elif notices is not None and self._clear_marks(names, bad, notices):
            return self.numbers(*names, bad=bad)  # by the fast path, if the marks were all that barred it
        else:
            found |= self._spelled_numbers(list(written), bad)
        return [found[name] for name in names]

    def _clear_marks(self, names: Sequence[str], bad: Flags | None, notices: Notices) -> bool:
        """Empty the cells that stand for no reading, and say whether there were any."""
        cleared = False
        for name in names:  # `value` comes first
            if (cells := self._columns[name]).dtype.kind != "S":
                continue
            odd = _not_ending_in_a_digit(cells.ravel())
            texts = self._texts(cells.ravel()[odd])[0]
            labels = texts.labels.tolist()
            is_text = np.array([not numerals.may_be_number(label) for label in labels], bool)[texts.codes]
            marked = is_text & np.array(list(map(marks.is_mark, labels)), bool)[texts.codes]
            excused = np.zeros(odd.size, bool) if bad is None else bad.ravel()[odd]
            if name == "value":
                rows, told = odd // (cells.size // len(self)), marked & ~excused
                notices.marks.hold(self.origin, rows[told], Coded(texts.labels, texts.codes[told]))
            elif "value" in self:  # a reading still needs its deviation
                marked &= _blank_rows(self._columns["value"][odd])
            if (gone := odd[marked | (is_text & excused)]).size:
                cells, cleared = cells.copy(), True
                cells.flat[gone] = b""
                self._columns[name] = cells
        return cleared

    def _spelled_numbers(self, names: Sequence[str], bad: Flags | None) -> dict[str, Floats]:
        columns, found = {name: self._texts(self._columns[name])[0] for name in names}, {}
        meanings = numerals.spelled(list(columns.values()), self._delimiter)
        for (name, texts), own in zip(columns.items(), meanings, strict=True):
            causes = {k: cause for k, cause in enumerate(own) if isinstance(cause, str)}
            values = np.array([*(_PLACEHOLDER if isinstance(value, str) else value for value in own), np.nan])
            if bad is not None:
                excused = bad.ravel() & np.isin(texts.codes, list(causes))
                texts = Coded(texts.labels, np.where(excused, len(own), texts.codes))
            self._refuse(name, texts, causes)
            found[name] = values[texts.codes].reshape(self._columns[name].shape)
        return found

    def times(self, date_order: str | None) -> NDArray[np.datetime64]:
        """The column `time`, or NaT without one. A time of day takes its date from the column `date`."""
        if "time" not in self:
            return np.broadcast_to(np.datetime64("NaT", "us"), len(self))
        if self._columns["time"].dtype.kind == "M":
            return self._columns["time"]
        texts = self.texts("time")
        if "date" in self and any(map(dates.is_clock, texts.labels.tolist())):
            days = self.texts("date")
            labels = np.array([day.removesuffix(" 00:00:00") for day in days.labels.tolist()])
            texts = Coded.of(np.strings.strip(labels[days.codes] + " " + np.asarray(texts)))
        times, causes, doubts = dates.read_column(texts.labels.tolist(), date_order)
        self._refuse("time", texts, causes)
        self._refuse("time", texts, doubts, once=True)
        # Each faulty cell gets a distinct time, so that it is not also reported as empty or repeated.
        times[list(causes)] = np.datetime64("0001") + np.array(list(causes), "timedelta64[us]")
        return times[texts.codes]


def _not_ending_in_a_digit(cells: NDArray[np.bytes_]) -> Indices:
    """Finds the few cells that may be words without looking at each of the numbers in Python."""
    lengths = np.strings.str_len(np.strings.rstrip(cells))
    last = code_points(cells)[np.arange(cells.size), lengths - 1]
    return np.flatnonzero((lengths > 0) & ((last < ord("0")) | (last > ord("9"))))


def _blank_rows(cells: NDArray[Any]) -> Flags:
    blank = np.strings.strip(cells) == b"" if cells.dtype.kind == "S" else np.isnan(cells)
    return blank if blank.ndim == 1 else blank.all(1)
