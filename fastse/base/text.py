"""Words and paragraphs for messages."""

import textwrap
from collections.abc import Iterable

from fastse.base.ids import Ids, listing


def naming(element_type: str, ids: Ids) -> str:
    """Such as "buses 4, 7"."""
    return f"{plural(element_type, ids.size)} {listing(ids)}"


def counting(count: int, thing: str) -> str:
    """Such as "1,200 branches"."""
    return f"{count:,} {plural(thing, count)}"


def plural(word: str, count: int) -> str:
    return word if count == 1 else word + ("es" if word.endswith(("s", "ch")) else "s")


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def paragraphs(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


def in_series(items: Iterable[str], conjunction: str, comma: str = ", ", most: int = 5) -> str:
    """Such as "a, b and c", without repeats. Long items take a `comma` that also precedes the conjunction."""
    shown = list(dict.fromkeys(items))
    if len(shown) > most + 1:
        shown[most:] = [f"{len(shown) - most} more"]
    last = f"{' ' if comma == ', ' else comma}{conjunction} "
    return last.join(filter(None, [comma.join(shown[:-1]), shown[-1]]))
