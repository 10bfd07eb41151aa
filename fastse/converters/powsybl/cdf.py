"""What pypowsybl would skip in a file of the IEEE Common Data Format, whose fields have fixed columns."""

import re
from collections.abc import Iterator

import numpy as np

from fastse.base.errors import InputError
from fastse.converters.powsybl.convert import Parts

_SIGNATURE = re.compile(rb"^BUS DATA FOLLOWS", re.MULTILINE)


def is_cdf(content: bytes) -> bool:
    return bool(_SIGNATURE.search(content[:1000].replace(b"\r", b"\n").replace(b"\0", b"")))


class CdfCase:
    def __init__(self, source: str, text: str) -> None:
        self._source, self._lines = source, [line.rstrip() for line in text.split("\n")]

    def _section(self, title: str) -> Iterator[int]:
        start = next((k for k, line in enumerate(self._lines) if line.startswith(title)), len(self._lines))
        for k in range(start + 1, len(self._lines)):
            if self._lines[k].lstrip().startswith("-9"):
                return
            if self._lines[k].strip():
                yield k
        raise InputError(f"{self._source}: the file is cut short; its {title.lower()} should end with -999")

    def _number(self, k: int, first: int, last: int) -> float:
        cell = self._lines[k][first - 1 : last].strip()
        try:
            return float(cell or 0)
        except ValueError:
            where = f"{self._source} line {k + 1}"
            raise InputError(f"{where}: columns {first} to {last} hold {cell!r}, not a number") from None

    def as_text(self) -> str:
        """The text for pypowsybl, which reads a branch's angle only if it has type 4 and a ratio."""
        lines = list(self._lines)
        for k in self._section("BRANCH DATA"):
            if self._number(k, 84, 90):
                ratio = lines[k][76:82] if self._number(k, 77, 82) else "1.0000"
                lines[k] = f"{lines[k][:18]}4{lines[k][19:76]}{ratio}{lines[k][82:]}"
        return "\n".join(lines)

    def add_skipped(self, parts: Parts) -> None:
        """Add the shunt conductances, and the generation at load buses, which have type 0."""
        columns = ((1, 4), (25, 26), (60, 67), (68, 75), (107, 114))
        rows = [[self._number(k, *column) for column in columns] for k in self._section("BUS DATA")]
        number, kind, p, q, conductance = np.reshape(rows, (-1, 5)).T
        names = "B" + number.astype(int).astype(str)
        bus, base_mva = parts.nodes.called(names), self._number(0, 32, 37)
        lossy, generating = conductance != 0, (kind == 0) & (p + 1j * q != 0)
        parts.appliances.add_shunts(names[lossy] + "-SH", bus[lossy], conductance[lossy] * base_mva, True)
        parts.appliances.add_generators(
            names[generating] + "-G", bus[generating], (p + 1j * q)[generating], True
        )
