"""Tables in Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastse.base.errors import InputError, import_extra
from fastse.base.ids import listing
from fastse.base.table import Origin
from fastse.io import limits
from fastse.io.files import decoding, read_bytes
from fastse.io.tables import raw
from fastse.io.tables.texts import cell_text

Sheet = list[list[str]]


def read_workbook(path: Path, names: Sequence[str]) -> raw.RawTable:
    """The one sheet that holds the table."""
    sheets = _sheets(path)
    found = {title: raw.find_header(rows, names) for title, rows in sheets.items()}
    most = max((matches for matches, _ in found.values()), default=0)
    titles = [title for title in sheets if found[title][0] == most]
    if not most:
        raise raw.no_header(path, names)
    if len(titles) > 1 and most > 1:
        raise InputError(f"{path}: several sheets hold such a table ({listing(titles)}); keep only one")
    rows, skipped = sheets[titles[0]], found[titles[0]][1]
    width = len(rows[skipped])
    limits.require(path, len(rows) * width, limits.WORKBOOK_CELLS, "cells in a workbook")
    text, bounds = raw.joined(((row + [""] * width)[:width] for row in rows[skipped + 1 :]), width)
    origin = Origin(str(path), np.arange(skipped + 1, len(rows)) + 1)
    return raw.packed(rows[skipped], text, bounds, origin, "")


def _sheets(path: Path) -> dict[str, Sheet]:
    import_extra("openpyxl", "excel", f"Reading {path}")
    content = read_bytes(path)
    sheets: dict[str, Sheet] = {}
    with decoding(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that are not read
        _check_archive(content, path)
        for title, values in _stored_rows(content, path, computed=False):
            sheets.setdefault(title, []).append([_as_written(value) for value in values])
        rows = [row for sheet in sheets.values() for row in sheet]
        if any("=" in "".join(row) for row in rows):
            for row, (_, cells) in zip(rows, _stored_rows(content, path, computed=True), strict=True):
                for column, cell in enumerate(cells):
                    # A formula that was never calculated stays, so that it cannot pass for a missing value.
                    if row[column].startswith("=") and (cell.value is not None or cell.data_type == "str"):
                        row[column] = cell_text(cell.value)
    return sheets


def _stored_rows(content: bytes, path: Path, *, computed: bool) -> Iterator[tuple[str, Sequence[Any]]]:
    """Each row with its sheet's title: values with formulas as written, or cells with their results."""
    from openpyxl import load_workbook

    cells = 0
    for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets:
        sheet.reset_dimensions()  # some programs record too small a size
        # openpyxl fills gaps with empty rows and cells, so one distant cell could yield billions.
        for number, row in enumerate(sheet.iter_rows(values_only=not computed), 1):
            cells += max(len(row), 1)
            limits.require(path, number, limits.SHEET_ROWS, "rows in a sheet")
            limits.require(path, cells, limits.WORKBOOK_CELLS, "cells in a workbook")
            yield sheet.title, row


def _as_written(value: object) -> str:
    if hasattr(value, "ref"):  # an array formula comes as an object
        return "=" + str(getattr(value, "text", "")).removeprefix("=")
    return cell_text(value)


def _check_archive(content: bytes, path: Path) -> None:
    """`zipfile` unpacks no more of a part than its declared size, so the declarations can be trusted."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        limits.require_unpackable(path, len(content), sum(part.file_size for part in parts))
        for part in parts:
            if part.filename.endswith((".xml", ".rels")):
                with archive.open(part) as file:
                    if b"<!DOCTYPE" in file.read(4096):
                        raise InputError(
                            f"{path}: {part.filename} declares XML entities, as no workbook does"
                        )
