"""Finds the reader for a table."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from fastse.base.errors import InputError
from fastse.base.table import Table
from fastse.io import archives
from fastse.io.files import FilePath, as_path, as_utf8, bundled, decoding, read_bytes
from fastse.io.tables.delimited import TEXT_SUFFIXES, split_text
from fastse.io.tables.frames import read_frame
from fastse.io.tables.parquet import read_parquet
from fastse.io.tables.raw import Piece, RawTable
from fastse.io.tables.workbooks import read_workbook

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "FilePath | pd.DataFrame | Table | Piece"


def read_raw(source: TableSource, names: Sequence[str], encoding: str | None) -> RawTable:
    """The header is the row with the most of these names."""
    if isinstance(source, Piece):
        return source.table(names)
    if not isinstance(source, str | os.PathLike):
        return read_frame(source.to_frame() if isinstance(source, Table) else source)
    path = as_path(source)
    if not os.path.exists(path):
        path = bundled(".csv").get(str(path), path)
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of workbook is not supported; save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, names)
    if suffix == ".parquet":
        return read_parquet(path)
    text = as_utf8(_gunzipped(path) if suffix == ".gz" else read_bytes(path), path, encoding)
    return split_text(text, path, names)


def _gunzipped(path: Path) -> bytes:
    with decoding(path, "a gzip file"):
        for file in archives.unpacked(path, TEXT_SUFFIXES):
            return file.content
    raise InputError(f"{path}: only a text table may be packed, as in scan.csv.gz")
