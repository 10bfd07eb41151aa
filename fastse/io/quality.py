"""A reading's quality, in the words and codes of SCADA systems and historians.

No such column is ever refused, because an export may use the name for anything.
"""

from __future__ import annotations

import re
from collections.abc import Sequence, Set

import numpy as np

from fastse.base.columns import Coded, Flags
from fastse.base.errors import InputError
from fastse.io.notices import Notices
from fastse.io.tables import marks
from fastse.io.tables.cells import Cells
from fastse.io.tables.raw import RawTable
from fastse.model.measurements import WORDS

_QUALITIES = np.array(WORDS["quality"])
_GOOD, _SUSPECT, _BAD = range(3)
_STRANGE = -1

# The first word decides. OPC puts a substatus after it.
_FIRST_WORDS = (
    dict.fromkeys(("good", "ok", "valid"), _GOOD)
    | dict.fromkeys(("suspect", "uncertain", "questionable", "doubtful", "stale"), _SUSPECT)
    | dict.fromkeys(("bad", "invalid"), _BAD)
)
_PREFIXES = ("opc", "quality", "raw")
# OPC DA's byte is two bits of quality, four of substatus and two of limits.
_OPC_DA = (
    dict.fromkeys(range(36), _BAD)
    | dict.fromkeys(range(64, 92), _SUSPECT)
    | dict.fromkeys((*range(192, 196), *range(216, 220)), _GOOD)
)
_UA_SEVERITY = 30  # OPC UA's status has 0, 1 or 2 in the bits from this one up


def read_quality(table: RawTable, cells: Cells, positions: Sequence[int], notices: Notices) -> Coded | None:
    """The qualities in these columns, (rows of `cells`, columns), or None if there are none to read."""
    if not positions:
        return None
    try:
        texts = cells.remarks(table.take(positions))
    except InputError as error:
        notices.unread = str(error)
        return None
    labels = texts.labels.tolist()
    numbers = [_as_code(label) for label in labels]
    notices.codes.update(number for number in numbers if number is not None)
    system = code_system(notices.codes)
    meant = np.array(
        [_of_words(t) if n is None else _of_code(n, system) for t, n in zip(labels, numbers, strict=True)],
        np.int8,
    )[texts.codes]
    strange = np.flatnonzero(meant == _STRANGE)
    notices.strange.hold(cells.origin, strange // len(positions), Coded(texts.labels, texts.codes[strange]))
    meant[strange] = _GOOD
    return Coded(_QUALITIES, meant.reshape(-1, len(positions))) if meant.any() else None


def quality_column(table: RawTable, cells: Cells, notices: Notices) -> Coded | None:
    """The column `quality` of a table that has one reading a row."""
    positions = [position for position, name in enumerate(table.names) if name == "quality"]
    if len(positions) > 1:
        notices.unread = f"{table.origin.name}: there are two columns named quality"
        return None
    found = read_quality(table, cells, positions, notices)
    return None if found is None else Coded(found.labels, found.codes[:, 0])


def is_bad(quality: Coded | None) -> Flags | None:
    return None if quality is None else quality.codes == _BAD


def code_system(codes: Set[int]) -> str:
    """The standard that all these numbers follow, if one of them can be of no other. 0 is in both."""
    if codes <= _OPC_DA.keys() and max(codes, default=0) >= 192:
        return "OPC DA"
    is_status = (code == 0 or 1 << 16 <= code < 3 << _UA_SEVERITY for code in codes)
    return "OPC UA" if all(is_status) and max(codes, default=0) >> _UA_SEVERITY else ""


def _as_code(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text, re.IGNORECASE):
        return int(text, 16)
    if not re.fullmatch(r"\d+([.,]\d+)?(e[-+]?\d+)?", text, re.IGNORECASE):
        return None
    number = float(text.replace(",", "."))  # a spreadsheet may write 192 as 192,0 or 1.92E+02
    return int(number) if number.is_integer() else None


def _of_code(code: int, system: str) -> int:
    if not system:
        return _STRANGE
    return _OPC_DA[code] if system == "OPC DA" else code >> _UA_SEVERITY


def _of_words(text: str) -> int:
    if not text or marks.is_blank(text):
        return _GOOD
    first = next((word for word in marks.words(text) if word not in _PREFIXES), "")
    return _FIRST_WORDS.get(first, _BAD if marks.is_fault(text) else _STRANGE)
