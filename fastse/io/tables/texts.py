"""Converts a cell's text to bytes and back, and keeps a spreadsheet from taking it for a formula."""

import re

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Texts, code_points
from fastse.base.ids import as_seen
from fastse.io.tables import code_pages

# A spreadsheet would run such a cell of a CSV file as a formula, so it gets an apostrophe in front. A text
# that is a formula behind apostrophes gets one more, so that it reads back unchanged.
_FORMULA = re.compile(r"'*(?:[=+@]|-(?!\d+\Z))")
_BLANKS = " \t\n\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"


def guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def cell_text(value: object) -> str:
    """A value as exact text. A whole float loses its ".0", as a gap turns a column of ids into floats."""
    if isinstance(value, float):
        return "" if value != value else str(value).removesuffix(".0")
    return "" if value is None else str(value)


def as_bytes(text: str) -> bytes:
    """Encode as UTF-8. Bytes that could not be decoded are restored."""
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="surrogatepass")


def printable(text: str) -> str:
    """The text with a replacement character for each byte that was not UTF-8."""
    return as_bytes(text).decode(errors="replace")


def decoded(cells: NDArray[np.bytes_], *, may_be_guarded: bool) -> tuple[Texts, dict[int, str]]:
    """The texts without outer spaces, and by position what is wrong with any."""
    points = code_points(cells)
    texts = points.astype(np.uint32).view(f"U{points.shape[1]}")[:, 0]  # which is right for ASCII
    special = (points > 127).any(1) | ((points == ord("'")).any(1) & may_be_guarded)
    words = {k: cells[k].decode(errors="replace") for k in np.flatnonzero(special).tolist()}
    causes = {}
    if foreign := [k for k, word in words.items() if word.encode() != cells[k]]:
        meanings = code_pages.meanings([cells[k] for k in foreign])
        if len(meanings) == 1:
            words |= zip(foreign, *meanings.values(), strict=True)
        else:
            causes = {k: _doubt(meanings, position) for position, k in enumerate(foreign)}
    for k, word in words.items():
        word = as_seen(word).strip(_BLANKS)
        texts[k] = _unguarded(word) if may_be_guarded else word
    return np.strings.strip(texts), causes


def _doubt(meanings: dict[str, list[str]], position: int) -> str:
    ways = " or ".join(f"{words[position]!r} in {page}" for page, words in list(meanings.items())[:3])
    return (
        f"in an unknown code page{f' ({ways})' if ways else ''}; "
        "save the file as UTF-8, or name its code page with encoding or --encoding"
    )
