"""The matrices and structs in a MAT-file of version 5 to 7, with every length checked.

SciPy's reader trusts the lengths and type codes in the file, and a damaged one can crash the interpreter.
A fault in the file raises `ValueError` or `zlib.error`.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.io import limits
from fastse.io.matlab.arrays import MOST_ELEMENTS

_HEADER_BYTES = 128
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC_CLASSES, _OPAQUE, _COMPLEX = 2, range(6, 16), 17, 0x800
_DEEPEST = 1  # a case's matrices are the fields of a variable

Element = tuple[int, memoryview]  # a type code, and the data


def read_variables(source: object, content: bytes) -> dict[str, Any]:
    """A struct is a dictionary, and whatever is neither that nor a real matrix is None."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise ValueError("its header is missing")
    reader, variables, unpacked = _Reader(order), {}, 0
    for code, data in reader.elements(memoryview(content)[_HEADER_BYTES:]):
        if code == _COMPRESSED:
            inflater = zlib.decompressobj()
            head = inflater.decompress(data, 8)
            size = int(np.frombuffer(head, f"{order}u4", 2)[1])
            unpacked += size
            limits.require(source, unpacked, limits.CASE_BYTES, "bytes once unpacked")
            whole = head + inflater.decompress(inflater.unconsumed_tail, size + 8)
            if not inflater.eof:
                raise ValueError("a compressed variable is not of the size that it states")
            code, data = next(reader.elements(memoryview(whole)))
        name, value = reader.value((code, data), 0)
        variables[name] = value
    return variables


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order

    def elements(self, data: memoryview) -> Iterator[Element]:
        while len(data):
            code, size = np.frombuffer(data, f"{self._order}u4", 2).tolist()
            if code >> 16:  # up to four bytes share the tag
                code, size, start, end = code & 0xFFFF, code >> 16, 4, 8
            else:
                start, end = 8, 8 + size + (0 if code == _COMPRESSED else -size % 8)
            if start + size > min(end, len(data)):
                raise ValueError("it is cut short")
            yield code, data[start : start + size]
            data = data[end:]

    def value(self, element: Element, depth: int) -> tuple[str, Any]:
        code, data = element
        if code != _MATRIX:
            raise ValueError(f"type {code} stands where an array should")
        if not len(data):
            return "", np.empty((0, 0))
        parts = self.elements(data)
        flags = int(self._numbers(parts)[0])
        kind = flags & 0xFF
        if kind == _OPAQUE:  # such an object has no dimensions
            return self._text(parts), None
        shape, name = tuple(map(int, self._numbers(parts)[:32])), self._text(parts)
        if kind in _NUMERIC_CLASSES and not flags & _COMPLEX and 0 <= math.prod(shape) <= MOST_ELEMENTS:
            return name, self._numbers(parts).reshape(shape, order="F")
        if kind != _STRUCT or math.prod(shape) != 1 or depth >= _DEEPEST:
            return name, None
        width, names = int(self._numbers(parts)[0]), self._text(parts)
        fields = (
            names[start : start + width].partition("\0")[0] for start in range(0, len(names), max(width, 1))
        )
        return name, {
            field: self.value(part, depth + 1)[1] for field, part in zip(fields, parts, strict=True)
        }

    def _numbers(self, parts: Iterator[Element]) -> NDArray[Any]:
        code, data = next(parts, (0, b""))
        if code not in _NUMBERS:
            raise ValueError(f"type {code} stands where numbers should")
        return np.frombuffer(data, self._order + _NUMBERS[code])

    def _text(self, parts: Iterator[Element]) -> str:
        return bytes(next(parts, (0, b""))[1]).decode("latin-1")
