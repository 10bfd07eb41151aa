"""Text that is not UTF-8. A code page is accepted only if no other gives a different plausible text."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

# What Windows and its spreadsheets save in: Latin, Cyrillic and Greek, then Japanese, Chinese and Korean.
_ONE_BYTE = ("cp1252", "cp1250", "cp1254", "cp1257", "cp1251", "cp1253")
_TWO_BYTE = ("cp932", "gbk", "cp949", "cp950")
_ENOUGH = 1000  # cells to judge by


def meanings(cells: Sequence[bytes]) -> dict[str, list[str]]:
    """The distinct plausible decodings of these cells, each under the first code page that gives it."""
    found: dict[str, list[str]] = {}
    for code_page in (*_ONE_BYTE, *_TWO_BYTE):
        with suppress(UnicodeDecodeError):
            texts = [cell.decode(code_page) for cell in cells]
            judged = zip(cells[:_ENOUGH], texts, strict=False)
            if texts not in found.values() and all(_makes_sense(*pair, code_page) for pair in judged):
                found[code_page] = texts
    return found


def _makes_sense(cell: bytes, text: str, code_page: str) -> bool:
    if any(unicodedata.category(character).startswith("C") for character in text if not character.isascii()):
        return False
    if code_page in _TWO_BYTE:
        # Latin text that is misread as a two-byte code shows in two ways: an accented letter absorbs the
        # letter after it, or two accented letters become one character inside a word.
        swallowed = len(re.findall(rb"[\0-\x7f]", cell)) != len(re.findall(r"[\0-\x7f]", text))
        return not re.search("[A-Za-z]" if swallowed else r"[A-Za-z][^\0-\x7f][a-z]|[｡-ﾟ]", text)
    if re.search(r"[^\W\d_][^\w\s\0-\x7f–’]+[^\W\d_]", text):  # a symbol within a word
        return False
    words = re.findall(r"[^\W\d_]+", re.sub(r"µ|[²³ºª]\b", "", text))
    return all(len({unicodedata.name(letter, "?").split()[0] for letter in word}) == 1 for word in words)
