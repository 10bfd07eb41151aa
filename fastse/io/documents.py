"""Checks untrusted JSON and XML for deep nesting and entities, before anything is built from them."""

import json
import re
from typing import Any, NoReturn
from xml.parsers import expat

import numpy as np

from fastse.base.errors import InputError
from fastse.io import limits

DEPTH = 100
CONTAINERS = 10_000_000  # each empty list takes two bytes in a file, and sixty in memory

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def require_shallow_json(source: object, content: bytes) -> None:
    brackets = np.frombuffer(_STRING.sub(b"", content).translate(None, _NOT_BRACKETS), np.uint8)
    limits.require(source, brackets.size // 2, CONTAINERS, "lists and objects")
    depth = np.cumsum(np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1)), dtype=np.int32)
    limits.require(source, int(depth.max(initial=0)), DEPTH, "levels of nesting")


def parse_json(source: object, text: str) -> Any:
    require_shallow_json(source, text.encode(errors="replace"))
    return json.loads(text, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"{key!r} appears twice")
        entries[key] = value
    return entries


def require_plain_xml(source: object, content: bytes) -> None:
    """Require well-formed, shallow XML without a DOCTYPE, whose entities can name files or never end."""
    depth = 0

    def enter(*_: object) -> None:
        nonlocal depth
        depth += 1
        limits.require(source, depth, DEPTH, "levels of nesting")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: object) -> NoReturn:
        raise InputError(f"{source}: XML with a DOCTYPE is not read, since its entities may name other files")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse
    parser.Parse(content, True)
