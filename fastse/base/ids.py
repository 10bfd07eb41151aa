"""The ids that label rows: reading them, finding them, and listing them in a message."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.base.columns import Coded, Flags, Indices, Texts, code_points

Ids: TypeAlias = NDArray[Any]  # all int64, or all text
Id: TypeAlias = int | str

_SPARSEST_IDS = 16  # a lookup table beats a search while the largest id is below this times the rows
_FEW = 4


def as_ids(labels: ArrayLike) -> Ids:
    """Integers if every label is one (7, 7.0 or "7", but not "007"), and text otherwise."""
    array = np.asarray(labels)
    if array.dtype.kind == "i" or array.size == 0:
        return array.astype(np.int64)
    if array.dtype.kind != "U":
        texts = [label_text(label) for label in array.ravel().tolist()]
        array = np.array(texts).reshape(array.shape)
    text = trimmed(array)
    try:
        numbers = text.astype(np.int64)
    except (ValueError, OverflowError):
        return text
    return numbers if np.array_equal(numbers.astype(str), text) else text


def trimmed(texts: Texts) -> Texts:
    """Without outer spaces, and no wider than the longest."""
    stripped = np.strings.strip(texts)
    return stripped.astype(f"U{np.strings.str_len(stripped).max(initial=1)}", copy=False)


def label_text(label: object) -> str:
    if label is None or (isinstance(label, float) and np.isnan(label)):
        return ""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def is_empty(ids: Ids) -> Flags:
    return ids == "" if ids.dtype.kind == "U" else np.zeros(ids.shape, bool)


def locate(ids: Ids, labels: ArrayLike) -> Indices:
    """The position of each label in `ids`, or -1. Failing an equal id, one that looks the same will do."""
    wanted = as_ids(labels)
    if ids.size == 0:
        return np.full(wanted.shape, -1)
    if wanted.dtype.kind != ids.dtype.kind:
        ids, wanted = ids.astype(str), wanted.astype(str)
    found = _search(ids, wanted)
    if ids.dtype.kind == "U" and (missed := found < 0).any():
        rest = Coded.of(wanted[missed])
        found[missed] = _search(_loosely(ids), _loosely(rest.labels))[rest.codes]
    return found


def _loosely(texts: Texts) -> Texts:
    """The texts in a form for lenient matching. A column of integers with a gap often has 7.0 for 7."""
    odd = (
        (code_points(texts) > 127).any(1)
        | np.strings.endswith(texts, ".0")
        | np.strings.endswith(texts, ",0")
    )
    plain = texts.copy()
    plain[odd] = [re.sub(r"^(-?\d+)[.,]0$", r"\1", as_seen(text)) for text in texts[odd].tolist()]
    return plain


def as_seen(text: str) -> str:
    """One form for texts that look the same: accents are composed, and no-break spaces made ordinary."""
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def _search(ids: Ids, wanted: Ids) -> Indices:
    if ids.dtype.kind == "i" and 0 <= ids.min() <= ids.max() < _SPARSEST_IDS * (ids.size + wanted.size):
        position = np.full(ids.max() + 3, -1)  # by id, with a place for the ids below and for those above
        position[ids[::-1] + 1] = np.arange(ids.size)[::-1]
        return position.take(wanted + 1, mode="clip")
    if 0 < wanted.size <= _FEW and wanted.ndim == 1:  # quicker than sorting
        equal = ids == wanted[:, None]
        return np.where(equal.any(1), equal.argmax(1), -1)
    order = np.argsort(ids, kind="stable")
    nearest = order[np.searchsorted(ids, wanted, sorter=order).clip(max=ids.size - 1)]
    return np.where(ids[nearest] == wanted, nearest, -1)


def listing(labels: Iterable[object], most: int = 8) -> str:
    """ "1, 2, 3 and 40 more", for messages."""
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def describe_ids(ids: Ids) -> str:
    """What a table holds, for the message about an id that it lacks."""
    if ids.size > 1 and ids.dtype.kind == "i" and np.ptp(ids) == ids.size - 1:
        return f"it has {ids.min()} to {ids.max()}"
    return f"it has {listing(ids, 5) or 'none'}"
