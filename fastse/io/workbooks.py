"""Tables in Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastse.columns import Origin, listing
from fastse.errors import InputError, MissingExtraError
from fastse.io import grids, limits
from fastse.io.files import decoding, read_bytes

Sheet = list[list[str]]


def read_workbook(path: Path, names: Sequence[str]) -> grids.Grid:
    """The one sheet that holds the table."""
    sheets = _sheets(path)
    found = {title: grids.find_header(rows, names) for title, rows in sheets.items()}
    most = max((matches for matches, _ in found.values()), default=0)
    titles = [title for title in sheets if found[title][0] == most]
    if not most:
        raise grids.no_header(path, names)
    if len(titles) > 1 and most > 1:
        raise InputError(f"{path}: several sheets hold such a table ({listing(titles)}); keep only one")
    rows, skipped = sheets[titles[0]], found[titles[0]][1]
    width = len(rows[skipped])
    limits.require(path, len(rows) * width, limits.WORKBOOK_CELLS, "cells in a workbook")
    text, bounds = grids.joined(((row + [""] * width)[:width] for row in rows[skipped + 1 :]), width)
    origin = Origin(str(path), np.arange(skipped + 1, len(rows)) + 1)
    return grids.packed(rows[skipped], text, bounds, origin, "")


def _sheets(path: Path) -> dict[str, Sheet]:
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise MissingExtraError.needing("excel", f"Reading {path}") from error
    content = read_bytes(path)

    def stored_rows(*, computed: bool) -> Iterator[tuple[str, Sequence[Any]]]:
        cells = 0
        for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets:
            sheet.reset_dimensions()  # some programs record too small a size
            # Gaps come as empty rows and cells, so one far cell could stand for billions.
            for number, row in enumerate(sheet.iter_rows(values_only=not computed), 1):
                cells += max(len(row), 1)
                limits.require(path, number, limits.SHEET_ROWS, "rows in a sheet")
                limits.require(path, cells, limits.WORKBOOK_CELLS, "cells in a workbook")
                yield sheet.title, row

    with decoding(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that are not read
        _check_archive(content, path)
        sheets: dict[str, Sheet] = {}
        rows, formulas = [], False
        for title, values in stored_rows(computed=False):
            rows.append(["" if value is None else _cell_text(value) for value in values])
            sheets.setdefault(title, []).append(rows[-1])
            formulas = formulas or "=" in "".join(rows[-1])
        # A formula that was never calculated keeps its text, so that it cannot pass for a missing value.
        for row, (_, cells) in zip(rows, stored_rows(computed=True), strict=True) if formulas else ():
            for column, cell in enumerate(cells):
                if row[column].startswith("=") and (cell.value is not None or cell.data_type == "str"):
                    row[column] = grids.cell_text(cell.value)
    return sheets


def _cell_text(value: object) -> str:
    """An array formula comes as an object."""
    return (
        f"={getattr(value, 'text', '')}".replace("==", "=")
        if hasattr(value, "ref")
        else grids.cell_text(value)
    )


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
