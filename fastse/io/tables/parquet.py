"""Parquet files, whole or a few rows at a time."""

from __future__ import annotations

import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.errors import InputError, import_extra
from fastse.io import limits
from fastse.io.files import decoding, read_bytes
from fastse.io.tables import frames
from fastse.io.tables.raw import RawTable

_DELTA_ROWS = 256  # at a time, for text that cannot be read as a dictionary
# Columns are read together in bands, which hold this many bytes or this many columns, whichever is more.
_BAND_BYTES, _BAND_COLUMNS = 1 << 24, 16


def read_parquet(path: Path) -> RawTable:
    pa = import_extra("pyarrow", "parquet", f"Reading {path}")
    content = read_bytes(path)
    file = ParquetFile(path, pa.BufferReader(content))
    limits.require_shape(path, file.rows, len(file.schema))
    limits.require_unpackable(path, len(content), sum(unpacked for _, unpacked in file.group_bytes))
    return file.raw_table(file.column)


class ParquetFile:
    """Text is read as a dictionary or in small batches, so that a long repeated text cannot fill memory."""

    def __init__(self, path: Path, stream: Any) -> None:
        import pyarrow.parquet as pq

        self._path, self.rows = path, 0
        self.group_bytes: list[tuple[int, int]] = []  # of each group of rows, packed and unpacked
        self._deltas: set[str] = set()  # columns of delta-encoded text
        texts = set()
        with self.decoding():
            metadata = pq.read_metadata(stream)
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                chunks = list(map(group.column, range(group.num_columns)))
                packed = sum(chunk.total_compressed_size for chunk in chunks)
                self.group_bytes.append((packed, sum(chunk.total_uncompressed_size for chunk in chunks)))
                self.rows += group.num_rows
                texts |= {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
                self._deltas |= {c.path_in_schema for c in chunks if "BYTE_ARRAY" in "".join(c.encodings)}
            self._file = pq.ParquetFile(
                stream,
                metadata=metadata,
                read_dictionary=texts - self._deltas,
                buffer_size=1 << 13,
                pre_buffer=False,
            )
            self.schema = self._file.schema_arrow
            self._names, self._types = self.schema.names, self.schema.types

    def decoding(self) -> AbstractContextManager[None]:
        return decoding(self._path, "a Parquet file")

    def raw_table(self, column: Callable[[int], Any]) -> RawTable:
        """A table of some or all of the file's rows. `column` gives the Arrow array at each position."""
        from pyarrow.types import is_floating

        general = frames.of_columns(
            self._names, lambda k: column(k).to_pandas(integer_object_nulls=True), str(self._path)
        )

        def take(positions: Sequence[int]) -> NDArray[Any]:
            with self.decoding():
                if all(is_floating(self._types[k]) for k in positions):  # a wide file has thousands
                    return np.stack([column(k).to_numpy() for k in positions], axis=1, dtype=float)
                return general.take(positions)

        return replace(general, take=take)

    def column(self, position: int) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        name, kind = self._names[position], self._types[position]
        if not _is_plain(kind):
            raise InputError(f"{self._path}: column {name} holds {kind}, not numbers, times or text")
        if name not in self._deltas:
            return self._file.read([name], use_threads=False).column(0)
        parts = []
        for batch in self._file.iter_batches(_DELTA_ROWS, columns=[name]):
            parts.append(batch.column(0).dictionary_encode())
            longest = pc.max(pc.binary_length(parts[-1].dictionary)).as_py() or 0
            limits.require(self._path, longest, limits.CELL_BYTES, "bytes in a cell")
        return pa.chunked_array(parts)

    @property
    def can_stream(self) -> bool:
        distinct = len(set(self._names)) == len(self._names)
        return distinct and not self._deltas and all(map(_is_plain, self._types))

    def batches(self, rows: int) -> Generator[Any, None, None]:
        """All columns, as Arrow batches of at most so many rows."""
        for group, (packed, unpacked) in enumerate(self.group_bytes):
            limits.require_usual_packing(self._path, packed, unpacked)
            width = max(_BAND_COLUMNS, math.ceil(len(self._names) * _BAND_BYTES / max(unpacked, 1)))
            # Long runs of one value take little memory as they are, and would swell on the disk.
            is_mostly_runs = self._file.metadata.row_group(group).num_rows * len(self._names) > 10 * unpacked
            if width >= len(self._names) or is_mostly_runs:
                yield from self._file.iter_batches(rows, [group], use_threads=False)
            else:
                yield from self._by_bands(rows, group, width)

    def _by_bands(self, rows: int, group: int, width: int) -> Iterator[Any]:
        """Read a band of columns at a time into a scratch file, and put the rows together from there.

        Arrow buffers a megabyte or two of each column that it reads. For most wide files, that is the whole
        file.
        """
        import pyarrow as pa

        with self._scratch_file() as scratch:
            offsets = defaultdict(list)  # of each batch's bands
            for first in range(0, len(self._names), width):
                band = self._names[first : first + width]
                parts = self._file.iter_batches(rows, [group], band, use_threads=False)
                for number, part in enumerate(parts):
                    offsets[number].append(scratch.tell())
                    with pa.ipc.new_stream(scratch, part.schema) as writer:
                        writer.write(part)
            for parts in offsets.values():
                columns = []
                for offset in parts:
                    scratch.seek(offset)
                    columns += pa.ipc.open_stream(scratch).read_next_batch().columns
                yield pa.record_batch(columns, schema=self.schema)

    @contextmanager
    def _scratch_file(self) -> Iterator[IO[bytes]]:
        try:
            with tempfile.TemporaryFile() as scratch:
                yield scratch
        except OSError as error:
            if error.errno is None:  # Arrow's way to report damage
                raise
            raise InputError(
                f"{self._path}: so wide a file is read through a temporary one, which failed: "
                f"{error.strerror}; TMPDIR names the folder for it"
            ) from error


def _is_plain(kind: Any) -> bool:
    import pyarrow as pa

    return not (
        pa.types.is_nested(kind)
        or pa.types.is_fixed_size_binary(kind)
        or isinstance(kind, pa.BaseExtensionType)
    )
