"""Reads a long series a few scans at a time. Each piece goes through the ordinary reader."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Origin
from fastse.errors import InputError
from fastse.io import frames, grids, limits
from fastse.io.delimited import split_text
from fastse.io.files import FilePath, as_path, as_utf8, decoding
from fastse.io.measurements import read_measurements, read_plan
from fastse.measurements import Measurements

_PIECE_BYTES, _PIECE_CELLS = 1 << 21, 200_000
_REREAD_BYTES = 100_000_000  # a faulty file up to this size is read whole, which lists all its faults
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


class ReadWholeInstead(Exception):
    """The file is no series in order of time, or there is nothing to gain. Never reaches the user."""


def read_pieces(
    source: FilePath, *, plan: FilePath | None, encoding: str | None, **how: Any
) -> Generator[Measurements, None, None]:
    """Whole scans, in order. The first piece has several, unless the file is one scan.

    The options are those of `read_measurements`.
    """
    path = as_path(source)
    meters = None if plan is None else read_plan(plan, encoding=encoding, **how)
    with ExitStack() as stack:
        window = _opened(path, encoding, stack)
        if not (more := window.extend()):
            raise ReadWholeInstead
        while True:
            try:
                piece = read_measurements(window, plan=meters, encoding=encoding, **how)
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
            if not more:
                yield piece
                return
            # The last scan may go on in rows to come, so it is read again with them.
            last = int(np.searchsorted(piece.time, piece.time[-1]))
            if piece.time[0] < piece.time[max(last - 1, 0)]:
                window.drop_before(piece.origin, last)
                columns = {name: column[:last] for name, column in piece.columns().items()}
                yield Measurements._of_checked(piece.origin.of_rows(np.arange(last)), columns)
            more = window.extend()


class _Window(grids.Piece):
    """The rows that have been fetched and not yet dropped."""

    dropped = 0

    @abstractmethod
    def extend(self) -> bool:
        """Fetch a piece, or as much again as is held if that is more. False at the end of the file."""

    @abstractmethod
    def drop_before(self, origin: Origin, position: int) -> None:
        """By a row of the measurements that were read from the window."""


def _opened(path: Path, encoding: str | None, stack: ExitStack) -> _Window:
    suffix = path.suffix.lower()
    if os.path.isfile(path) and os.access(path, os.R_OK):  # a pipe could not be read again
        if suffix in _TEXT_SUFFIXES:
            return _Text(path, stack.enter_context(path.open("rb")), encoding)
        if suffix == ".parquet" and find_spec("pyarrow"):
            return _Parquet(path, stack.enter_context(path.open("rb")))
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

    def grid(self, names: Sequence[str]) -> grids.Grid:
        return split_text(self._text, self._path, names)

    def drop_before(self, origin: Origin, position: int) -> None:
        assert origin.lines is not None
        first, kept = int(origin.lines[0]), int(origin.lines[position])
        ends = np.flatnonzero(np.frombuffer(self._text, np.uint8) == ord("\n"))
        self._text = self._text[: ends[first - 2] + 1] + self._text[ends[kept - 2] + 1 :]
        self.dropped += kept - first


class _Parquet(_Window):
    def __init__(self, path: Path, file: BinaryIO) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._path = path
        with decoding(path, "a Parquet file"):
            metadata = pq.read_metadata(file)
            texts = set()
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                chunks = list(map(group.column, range(group.num_columns)))
                packed = sum(chunk.total_compressed_size for chunk in chunks)
                limits.require_unpackable(
                    path, packed, sum(chunk.total_uncompressed_size for chunk in chunks)
                )
                texts |= {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
                if in_deltas := any("BYTE_ARRAY" in "".join(chunk.encodings) for chunk in chunks):
                    break
            # As in `frames.read_parquet`, text is a dictionary, so that repeats of a long one cannot swell.
            schema = metadata.schema.to_arrow_schema()
            odd = (pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind) for kind in schema.types)
            self._left, self._step = metadata.num_rows, _PIECE_CELLS // max(metadata.num_columns, 1) + 1
            if usable := self._left > self._step and not in_deltas and not any(odd):
                parquet = pq.ParquetFile(
                    file, metadata=metadata, read_dictionary=texts, buffer_size=1 << 13, pre_buffer=False
                )
                self._batches = parquet.iter_batches(self._step, use_threads=False)
                self._table = parquet.schema_arrow.empty_table()
        if not usable:
            raise ReadWholeInstead

    def extend(self) -> bool:
        import pyarrow as pa

        batches, wanted = self._table.to_batches(), max(self._step, len(self._table))
        with decoding(self._path, "a Parquet file"):
            while wanted > 0 and self._left > 0:
                batches.append(next(self._batches))
                wanted, self._left = wanted - len(batches[-1]), self._left - len(batches[-1])
            self._table = pa.Table.from_batches(batches)
        limits.require_shape(self._path, *self._table.shape)
        return self._left > 0

    def grid(self, names: Sequence[str]) -> grids.Grid:
        import pyarrow as pa

        columns = self._table.columns

        def column(position: int) -> Any:
            with decoding(self._path, "a Parquet file"):
                return columns[position].to_pandas(integer_object_nulls=True)

        def take(positions: Sequence[int]) -> NDArray[Any]:
            if all(pa.types.is_floating(columns[k].type) for k in positions):  # thousands, in a wide file
                return np.column_stack([columns[k].to_numpy() for k in positions]).astype(float, copy=False)
            return general.take(positions)

        general = frames._grid(self._table.column_names, column, str(self._path))
        return replace(general, take=take)

    def drop_before(self, origin: Origin, position: int) -> None:
        rows = position if origin.rows is None else int(origin.rows[position]) - 1
        self._table = self._table.slice(rows)
        self.dropped += rows
