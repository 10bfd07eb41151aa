"""What a reader let pass, which the user should know of."""

from __future__ import annotations

import sys
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fastse.base.columns import Coded, Indices
from fastse.base.ids import listing
from fastse.base.table import Origin
from fastse.base.text import counting

_SHOWN = 40  # characters of a cell


class ReadingWarning(UserWarning):
    """A table was read, but some of its cells were taken as missing or were ignored."""


class _Cells:
    """Counts cells by their text. Those of a piece are held back, as its last rows will be read again."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: Origin | None = None  # of the first one's row alone
        self._held: tuple[Origin, Coded] | None = None

    def hold(self, origin: Origin, rows: Indices, texts: Coded) -> None:
        self._held = (origin.of_rows(rows), texts) if rows.size else None

    def count(self, before: float, dropped: int) -> None:
        if self._held is None:
            return
        (origin, texts), self._held = self._held, None
        assert origin.rows is not None
        times = np.bincount(texts.codes[origin.rows < before], minlength=texts.labels.size)
        for label in np.flatnonzero(times):
            self.counts[str(texts.labels[label])] += int(times[label])
        if self.counts and self.first is None:
            lines = None if origin.lines is None else origin.lines[:1] + dropped
            self.first = Origin(origin.name, lines, origin.rows[:1] + dropped)

    def __str__(self) -> str:
        commonest = sorted(self.counts.items(), key=lambda entry: (-entry[1], entry[0]))
        return listing((f"{text[:_SHOWN]!r} ({count:,})" for text, count in commonest), 5)


@dataclass
class Notices:
    """Of one file, whether it is read whole or in pieces."""

    marks: _Cells = field(default_factory=_Cells)  # values that stand for no reading
    strange: _Cells = field(default_factory=_Cells)  # qualities that were not understood
    codes: set[int] = field(default_factory=set)  # every number that was given as a quality
    unread: str = ""  # why a column of qualities could not be read at all

    def count(self, before: float = np.inf, dropped: int = 0) -> None:
        """Count the cells of the rows before this number. The table began after `dropped` rows."""
        self.marks.count(before, dropped)
        self.strange.count(before, dropped)

    def messages(self) -> tuple[str, ...]:
        found = [f"{self.unread}, so the qualities are ignored."] if self.unread else []
        if first := self.marks.first:
            values = counting(self.marks.counts.total(), "value")
            found.append(f"{first.name}: {values} marked as no reading, and taken as missing: {self.marks}.")
        if first := self.strange.first:
            cells = counting(self.strange.counts.total(), "cell")
            zero = " A 0 is bad in OPC DA, but good in OPC UA." * ("0" in self.strange.counts)
            found.append(
                f"{first.row(0)}: the quality is not understood, and is taken as good, in {cells} from here "
                f"on: {self.strange}.{zero} Write good, suspect or bad."
            )
        return tuple(found)

    def warn(self) -> None:
        """Warn at the line where the user's code called ours."""
        for message in self.messages():
            modules = (
                frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
            )
            outside = (level for level, name in enumerate(modules, 1) if name.partition(".")[0] != "fastse")
            warnings.warn(message, ReadingWarning, stacklevel=next(outside, 1))
