"""Numbers, as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Coded, Floats, code_points

_BLOCK = 20_000
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?") for mark, other in (",.", ".,")
}


def plain(columns: Sequence[NDArray[np.bytes_]], delimiter: str) -> list[Floats] | None:
    """The fast path, for cells that Python reads once a decimal comma is a point. Empty ones are NaN."""
    present = {mark for mark in ".,_" for cells in columns if (code_points(cells) == ord(mark)).any()}
    if len(present) > 1 or "_" in present:  # Python alone reads 1_0 as ten
        return None
    for mark in present:
        marked = (cell for cells in columns for cell in cells.flat if ord(mark) in bytes(cell))
        if _may_group(mark, delimiter) and all(
            _GROUPED[mark].fullmatch(c.decode("latin-1").strip()) for c in marked
        ):
            return None
    try:
        return [_floats(cells.ravel(), "," in present).reshape(cells.shape) for cells in columns]
    except ValueError:
        return None


def _floats(cells: NDArray[np.bytes_], has_commas: bool) -> Floats:
    if cells.size > _BLOCK and len(set(cells[:_BLOCK].tolist())) < _BLOCK / 10:  # as deviations repeat
        distinct = Coded.of(cells)
        if distinct.labels.size < cells.size / 2:
            return _floats(distinct.labels, has_commas)[distinct.codes]
    if has_commas:
        points = code_points(cells)
        cells = np.where(points == ord(","), np.uint8(ord(".")), points).view(cells.dtype)[:, 0]
    numbers = np.empty(cells.size)
    for start in range(0, cells.size, _BLOCK):
        numbers[start : start + _BLOCK] = [
            float(cell or "nan") for cell in cells[start : start + _BLOCK].tolist()
        ]
    return numbers


def _may_group(mark: str, delimiter: str) -> bool:
    """Semicolons come from the places where a point groups thousands."""
    return mark == "," or delimiter == ";"


def spelled(cells: Sequence[str], counts: Sequence[int], delimiter: str) -> list[float | str]:
    """For each of a table's distinct cells, its number or else what is wrong with it."""
    texts = [unicodedata.normalize("NFKC", cell).strip().replace("\N{MINUS SIGN}", "-") for cell in cells]
    texts = [re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text for text in texts]
    decimal_votes, groups = dict.fromkeys(".,", 0), set()
    for text, count in zip(texts, counts, strict=True):
        for mark, other in (",.", ".,"):
            if _GROUPED[mark].fullmatch(text):
                if other in text or text.count(mark) > 1:  # 1,234.5 and 1,234,567 leave no doubt
                    groups.add(mark)
                    decimal_votes[other] += count
            elif mark in text and _number(text.replace(mark, ".")) is not None:
                decimal_votes[mark] += count
    decimal = max(decimal_votes, key=lambda mark: decimal_votes[mark])
    other, settled = "," if decimal == "." else ".", decimal_votes[decimal] > 0

    def meaning(text: str) -> float | str:
        if other in groups and _GROUPED[other].fullmatch(text):
            text = text.replace(other, "")
        for mark in ".,":
            if _GROUPED[mark].fullmatch(text) and not settled and _may_group(mark, delimiter):
                return f"where '{mark}' may mark decimals or thousands; add a decimal, or drop the mark"
        number = _number(text.replace(",", "."))
        if number is None:
            return "which is not a number"
        return (
            "but the table mixes points and commas; use one, for decimals only" if other in text else number
        )

    return [meaning(text) for text in texts]


def _number(text: str) -> float | None:
    try:
        return None if "_" in text else float(text or "nan")
    except ValueError:
        return None
