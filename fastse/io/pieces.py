"""Reads a long series a few scans at a time. Each piece goes through the ordinary reader."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fastse.base.errors import InputError
from fastse.base.table import Origin, table_of_checked
from fastse.io import limits
from fastse.io.files import FilePath, as_path, as_utf8
from fastse.io.measurements import announced, read_meters, read_quietly
from fastse.io.notices import Notices
from fastse.io.quality import code_system
from fastse.io.tables.delimited import TEXT_SUFFIXES, split_text
from fastse.io.tables.parquet import ParquetFile
from fastse.io.tables.raw import Piece, RawTable
from fastse.model.measurements import Measurements
from fastse.model.series import is_series

_PIECE_BYTES, _PIECE_CELLS = 1 << 21, 200_000
_REREAD_BYTES = 100_000_000  # a faulty file up to this size is read whole, which lists all its faults


class ReadWholeInstead(Exception):
    """The file is not a series in order of time, or is too small to split. Users never see this error."""


def read_pieces(
    source: FilePath, *, plan: FilePath | None, encoding: str | None, **how: Any
) -> Generator[Measurements, None, None]:
    """Yield pieces of whole scans, in order. The first piece has several, unless the file is one scan.

    The options are those of `read_measurements`. Its warnings come once, at the end of the file.
    """
    path = as_path(source)
    meters = None if plan is None else read_meters(plan, Notices(), encoding=encoding, **how)
    notices = Notices()
    with ExitStack() as stack:
        window = _opened(path, encoding, stack)
        if not (more := window.extend()):
            raise ReadWholeInstead
        while True:
            system = code_system(notices.codes) if notices.codes and window.dropped else None
            try:
                piece = read_quietly(window, notices, plan=meters, encoding=encoding, **how)
            except InputError as error:
                # Rows elsewhere in the file may also settle a doubt, such as the order of day and month.
                if path.stat().st_size <= _REREAD_BYTES:
                    raise ReadWholeInstead from error
                if not window.dropped:
                    raise
                raise InputError(
                    f"{error} (add {window.dropped:,} to the numbers of rows and lines, "
                    "as the file is read in pieces)"
                ) from None
            if np.isnat(piece.time[0]) or (piece.time[1:] < piece.time[:-1]).any():
                raise ReadWholeInstead
            if system not in (None, code_system(notices.codes)):  # earlier qualities meant something else
                raise ReadWholeInstead
            if not more:
                notices.count(dropped=window.dropped)
                if not is_series(piece) and not window.dropped:  # one scan, after which nobody asks for more
                    yield announced(piece, notices)
                    return
                yield piece
                notices.warn()  # only now, as the caller might yet have turned to reading the file whole
                return
            # The last scan may go on in rows to come, so it is read again with them.
            last = int(np.searchsorted(piece.time, piece.time[-1]))
            if piece.time[0] < piece.time[max(last - 1, 0)]:
                notices.count(piece.origin.number(last), window.dropped)
                window.drop_before(piece.origin, last)
                columns = {name: column[:last] for name, column in piece.columns().items()}
                yield table_of_checked(Measurements, piece.origin.of_rows(np.arange(last)), columns)
            more = window.extend()


class _Window(Piece):
    """The rows that have been fetched and not yet dropped."""

    dropped = 0

    @abstractmethod
    def extend(self) -> bool:
        """Fetch another piece, or double what is held if that is more. Returns False at the file's end."""

    @abstractmethod
    def drop_before(self, origin: Origin, position: int) -> None:
        """Drop the rows before this `position` in the measurements that were read from the window."""


def _opened(path: Path, encoding: str | None, stack: ExitStack) -> _Window:
    suffix = path.suffix.lower()
    if os.path.isfile(path) and os.access(path, os.R_OK):  # a pipe could not be read again
        if suffix in TEXT_SUFFIXES:
            return _Text(path, stack.enter_context(path.open("rb")), encoding)
        if suffix == ".parquet" and find_spec("pyarrow"):
            file = ParquetFile(path, stack.enter_context(path.open("rb")))
            step = _PIECE_CELLS // max(len(file.schema), 1) + 1
            if file.can_stream and file.rows > step:
                return _Parquet(path, file, stack.enter_context(closing(file.batches(step))))
    raise ReadWholeInstead


class _Text(_Window):
    def __init__(self, path: Path, file: BinaryIO, encoding: str | None) -> None:
        self._path, self._file, self._encoding = path, file, encoding
        self._text = b""

    def extend(self) -> bool:
        block = self._file.read(max(_PIECE_BYTES, len(self._text))) + self._file.readline(limits.FILE_BYTES)
        if b"\0" in block:  # UTF-16, which cannot be cut at a byte
            raise ReadWholeInstead
        try:
            self._text += as_utf8(block, self._path, self._encoding)
        except InputError as error:
            raise ReadWholeInstead from error
        limits.require(self._path, len(self._text), limits.FILE_BYTES, "bytes in a scan")
        return self._file.tell() < os.fstat(self._file.fileno()).st_size

    def table(self, names: Sequence[str]) -> RawTable:
        return split_text(self._text, self._path, names)

    def drop_before(self, origin: Origin, position: int) -> None:
        assert origin.lines is not None
        first, kept = int(origin.lines[0]), int(origin.lines[position])
        # These are the starts of the lines from the second on. The header and any title are kept.
        starts = np.flatnonzero(np.frombuffer(self._text, np.uint8) == ord("\n")) + 1
        self._text = self._text[: starts[first - 2]] + self._text[starts[kept - 2] :]
        self.dropped += kept - first


class _Parquet(_Window):
    def __init__(self, path: Path, file: ParquetFile, batches: Iterator[Any]) -> None:
        self._path, self._file, self._batches = path, file, batches
        self._rows = file.schema.empty_table()

    def extend(self) -> bool:
        import pyarrow as pa

        batches, rows = self._rows.to_batches(), len(self._rows)
        with self._file.decoding():
            while rows <= 2 * len(self._rows) and self.dropped + rows < self._file.rows:
                batches.append(next(self._batches))
                rows += len(batches[-1])
            self._rows = pa.Table.from_batches(batches)
        limits.require_shape(self._path, *self._rows.shape)
        return self.dropped + len(self._rows) < self._file.rows

    def table(self, names: Sequence[str]) -> RawTable:
        return self._file.raw_table(self._rows.column)

    def drop_before(self, origin: Origin, position: int) -> None:
        rows = origin.number(position) - 1
        self._rows = self._rows.slice(rows)
        self.dropped += rows
