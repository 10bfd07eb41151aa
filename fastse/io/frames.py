"""Tables whose columns have types: DataFrames and Parquet files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Origin
from fastse.errors import InputError, MissingExtraError
from fastse.io import grids, limits
from fastse.io.files import decoding, read_bytes

if TYPE_CHECKING:
    import pandas as pd

_BATCH_ROWS = 256


def read_frame(frame: pd.DataFrame) -> grids.Grid:
    """A level of the index counts as a column if it has a new name, or holds times."""
    headings = [grids.cell_text(heading) for heading in frame.columns]
    names, levels = set(map(grids.column_name, headings)), []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if (name is not None or values.dtype.kind == "M") and grids.column_name(name) not in names:
            levels.append(values.to_series())
            headings.insert(len(levels) - 1, grids.cell_text(name))
    return _grid(
        headings, lambda k: levels[k] if k < len(levels) else frame.iloc[:, k - len(levels)], "DataFrame"
    )


def read_parquet(path: Path) -> grids.Grid:
    try:
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.parquet as pq
    except ImportError as error:
        raise MissingExtraError.needing("parquet", f"Reading {path}") from error
    content = read_bytes(path)
    with decoding(path, "a Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(content))
        metadata, headings = file.metadata, file.schema_arrow.names
        groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
        limits.require_shape(path, sum(group.num_rows for group in groups), metadata.num_columns)
        chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
        limits.require_unpackable(path, len(content), sum(chunk.total_uncompressed_size for chunk in chunks))
        # Text is read as a dictionary, or else in small batches, so that repeats of a long one cannot swell.
        in_deltas = {chunk.path_in_schema for chunk in chunks if "BYTE_ARRAY" in "".join(chunk.encodings)}
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        file = pq.ParquetFile(pa.BufferReader(content), metadata=metadata, read_dictionary=texts - in_deltas)
        fields = file.schema_arrow

    def column(position: int) -> pd.Series[Any]:
        name, kind = headings[position], fields.field(position).type
        if (
            pa.types.is_nested(kind)
            or pa.types.is_fixed_size_binary(kind)
            or isinstance(kind, pa.BaseExtensionType)
        ):
            raise InputError(f"{path}: column {name} holds {kind}, not numbers, times or text")
        with decoding(path, "a Parquet file"):
            if name not in in_deltas:
                return file.read([name]).column(0).to_pandas(integer_object_nulls=True)
            parts = []
            for batch in file.iter_batches(_BATCH_ROWS, columns=[name]):
                parts.append(batch.column(0).dictionary_encode())
                longest = pc.max(pc.binary_length(parts[-1].dictionary)).as_py() or 0
                limits.require(path, longest, 4 * limits.CELL_LENGTH, "bytes in a cell")
            return pa.chunked_array(parts).to_pandas()

    return _grid(headings, column, str(path))


def _grid(headings: list[str], column: Callable[[int], pd.Series[Any]], name: str) -> grids.Grid:
    origin = Origin(name)

    def take(positions: Sequence[int]) -> NDArray[Any]:
        columns = [column(position) for position in positions]
        typed = [array for array in map(_typed, columns) if array is not None]
        if len(typed) == len(columns) and len({array.dtype.kind == "M" for array in typed}) == 1:
            return np.column_stack(typed)
        names = (grids.column_name(headings[position]) for position in positions)
        return np.column_stack([_texts(c, origin, name) for c, name in zip(columns, names, strict=True)])

    return grids.Grid(headings, take, origin)


def _typed(column: pd.Series[Any]) -> NDArray[Any] | None:
    """Numbers, or times in UTC. Integers with gaps are left to be text, as floats would round long ones."""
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
    labels = [v if isinstance(v, bytes) else grids.as_bytes(grids.cell_text(v)) for v in values.tolist()]
    labels.append(b"")  # a gap has the code -1
    lengths = np.fromiter(map(len, labels), int)
    grids.require_room(origin, lengths[codes], name)
    return np.array(labels)[codes]
