"""Numbers, as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Coded, Floats, code_points

_BLOCK = 20_000
_OTHER = {".": ",", ",": "."}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
# What a number looks like if this mark groups its thousands.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?")
    for mark, other in _OTHER.items()
}


def plain(columns: Sequence[NDArray[np.bytes_]], delimiter: str) -> list[Floats] | None:
    """The fast path, for cells that Python reads once a decimal comma is a point. Empty ones are NaN."""
    present = {mark for mark in ".,_" for cells in columns if (code_points(cells) == ord(mark)).any()}
    if len(present) > 1 or "_" in present:  # Python alone reads 1_0 as ten
        return None
    for mark in present:
        texts = (bytes(cell).decode("latin-1") for cells in columns for cell in cells.flat)
        marked = (text for text in texts if mark in text)
        if _may_group(mark, delimiter) and all(_GROUPED[mark].fullmatch(cell.strip()) for cell in marked):
            return None
    try:
        return [_floats(cells.ravel(), "," in present).reshape(cells.shape) for cells in columns]
    except ValueError:
        return None


def _floats(cells: NDArray[np.bytes_], has_commas: bool) -> Floats:
    # Deviations often repeat, so each distinct text is converted only once.
    if cells.size > _BLOCK and len(set(cells[:_BLOCK].tolist())) < _BLOCK / 10:
        distinct = Coded.of(cells)
        if distinct.labels.size < cells.size / 2:
            return _floats(distinct.labels, has_commas)[distinct.codes]
    if has_commas:
        points = code_points(cells)
        cells = np.where(points == ord(","), np.uint8(ord(".")), points).view(cells.dtype)[:, 0]
    numbers = np.empty(cells.size)
    for start in range(0, cells.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        numbers[block] = [float(cell or "nan") for cell in cells[block].tolist()]
    return numbers


def _may_group(mark: str, delimiter: str) -> bool:
    """Whether the mark may group thousands. A point does so only where semicolons are the delimiter."""
    return mark == "," or delimiter == ";"


def spelled(columns: Sequence[Coded], delimiter: str) -> list[list[float | str]]:
    """For each label of each column, its number or else what is wrong with it."""
    texts = [[_tidied(label) for label in column.labels.tolist()] for column in columns]
    counts = np.concatenate([np.bincount(column.codes) for column in columns]).tolist()
    votes, grouping = _marks(zip(chain(*texts), counts, strict=True))
    decimal = max(votes, key=lambda mark: votes[mark])
    other = _OTHER[decimal]

    def meaning(text: str) -> float | str:
        if other in grouping and _GROUPED[other].fullmatch(text):
            text = text.replace(other, "")
        for mark in ".,":
            if not votes[decimal] and _may_group(mark, delimiter) and _GROUPED[mark].fullmatch(text):
                return f"where '{mark}' may mark decimals or thousands; add a decimal, or drop the mark"
        number = _number(text.replace(",", "."))
        if number is None:
            return "which is not a number"
        if other in text:
            return "but the table mixes points and commas; use one, for decimals only"
        return number

    return [list(map(meaning, column)) for column in texts]


def may_be_number(cell: str) -> bool:
    """Whether the cell is a number under some choice of decimal mark."""
    return _number(re.sub("[.,]", "", _tidied(cell))) is not None


def _tidied(cell: str) -> str:
    """The cell with ASCII digits and signs, and without spaces or apostrophes between thousands."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("\N{MINUS SIGN}", "-")
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text


def _marks(counted: Iterable[tuple[str, int]]) -> tuple[dict[str, int], set[str]]:
    """For each mark, the number of cells in which it must be decimal; and the marks that surely group."""
    votes, grouping = dict.fromkeys(".,", 0), set()
    for text, count in counted:
        for mark, other in _OTHER.items():
            if _GROUPED[mark].fullmatch(text):
                if other in text or text.count(mark) > 1:  # 1,234.5 and 1,234,567 leave no doubt
                    grouping.add(mark)
                    votes[other] += count
            elif mark in text and _number(text.replace(mark, ".")) is not None:
                votes[mark] += count
    return votes, grouping


def _number(text: str) -> float | None:
    try:
        return None if "_" in text else float(text or "nan")
    except ValueError:
        return None
