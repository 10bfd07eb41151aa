"""Limits on what is read. Each is far above real use, and is checked before the work that it bounds."""

from fastse.base.errors import InputError

FILE_BYTES = 2_000_000_000  # also once unpacked
# This is for MATPOWER and JSON. The largest public case, of 82,000 buses, takes a twentieth of it.
CASE_BYTES = 500_000_000
ROWS = 30_000_000
COLUMNS = 1_000_000
CELLS = 300_000_000
SHEET_ROWS = 1_048_576  # Excel's own
WORKBOOK_CELLS = 20_000_000
CELL_LENGTH = 500
CELL_BYTES = 4 * CELL_LENGTH  # as a character takes up to four
# NumPy gives every cell of a text column the room of the longest.
COLUMN_CHARACTERS = 1_000_000_000

# Sheets of measurements compress by a factor of 10 to 20. Only a small file may compress far more.
_PACKING, _SMALL_BYTES = 100, 50_000_000


def require(source: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{source}: too large: the limit is {limit:,} {what}")


def require_shape(source: object, rows: int, columns: int) -> None:
    require(source, rows, ROWS, "rows")
    require(source, columns, COLUMNS, "columns")
    require(source, rows * columns, CELLS, "cells")


def require_unpackable(source: object, packed: int, unpacked: int) -> None:
    """Refuse a decompression bomb, given the sizes in bytes that it declares."""
    require(source, unpacked, FILE_BYTES, "bytes once unpacked")
    require_usual_packing(source, packed, unpacked)


def require_usual_packing(source: object, packed: int, unpacked: int) -> None:
    if unpacked > max(_SMALL_BYTES, _PACKING * packed):
        raise InputError(
            f"{source}: too large: it would unpack to {unpacked:,} bytes, over {_PACKING} times its size"
        )
