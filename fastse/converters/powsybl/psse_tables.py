"""A PSS/E case as tables that can be read and edited, under the names that RAWX gives them."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastse.base.errors import InputError

VERSIONS = (32, 33, 35)

_SECTIONS = (
    *("system", "bus", "load", "fixshunt", "generator", "acline", "sysswd", "transformer", "area"),
    *("twotermdc", "vscdc", "impcor", "ntermdc", "msline", "zone", "iatransfer", "owner", "facts"),
    *("swshunt", "gne", "indmach", "sub"),
)
_SINCE = {"system": 35, "sysswd": 35, "sub": 35, "indmach": 33}
_RATES = " ".join(f"rate{k}" for k in range(1, 13))
# The leading fields of the records that take one line: before version 35, and in it.
_FIELDS = {
    "load": ("ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",) * 2,
    "fixshunt": ("ibus shntid stat",) * 2,
    "generator": ("ibus machid", "ibus machid pg qg qt qb vs ireg nreg mbase zr zx rt xt gtap stat"),
    "acline": ("ibus jbus ckt", f"ibus jbus ckt rpu xpu bpu name {_RATES} gi bi gj bj stat"),
    "sysswd": (f"ibus jbus ckt xpu {_RATES} stat",) * 2,
    "facts": ("name ibus jbus mode pdes qdes",) * 2,
    "swshunt": (
        "ibus modsw adjm stat vswhi vswlo swreg rmpct rmidnt binit "
        + " ".join(f"n{k} b{k}" for k in range(1, 9)),
        "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit "
        + " ".join(f"s{k} n{k} b{k}" for k in range(1, 9)),
    ),
    "indmach": ("ibus imid stat scode dcode area zone owner tcode bcode mbase ratekv pcode pset",) * 2,
}
_TRANSFORMER = "ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat"
_COMMENT = re.compile(r"\s*(/|@!|$)")
_SECTION_END = re.compile(r"\s*0\s*(,\s*)?(/|$)")
_DATA_END = re.compile(r"\s*[Qq]\s*(/|$)")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/.*|,|[^\s,/]+""")

Line = tuple[int, str]  # its number, and its text


@dataclass
class Row:
    """`cells` are in the order of `names`, and may stop short of them."""

    where: str
    names: Sequence[str]
    cells: list[Any]
    edits: dict[str, Any] = field(default_factory=dict)

    def cell(self, name: str) -> Any:
        """The cell's value, or None if the file leaves it to its default."""
        if name in self.edits:
            return self.edits[name]
        known = self.cells[self.names.index(name) :][:1] if name in self.names else []
        return None if known in ([], [""]) else known[0]

    def text(self, name: str, default: str = "") -> str:
        cell = self.cell(name)
        return default if cell is None else str(cell).strip("'\"").strip()

    def number(self, name: str, default: float = 0.0) -> float:
        cell = self.cell(name)
        if cell is not None and not _is_number(cell):
            raise InputError(
                f"{self.where}: {name.upper()} is {str(cell)[:40]!r}, which is not a finite number"
            )
        return default if cell is None else float(cell)

    def whole(self, name: str, default: int = 0) -> int:
        return int(self.number(name, default))


def _is_number(cell: Any) -> bool:
    try:
        return abs(float(cell)) < float("inf")
    except (TypeError, ValueError):
        return False


def _version(heading: Row) -> int:
    version = heading.whole("rev")
    if version not in VERSIONS:
        stated = f"PSS/E version {version} is" if version else "a PSS/E case that states no version is"
        raise InputError(f"{heading.where}: {stated} not supported; save the case as version 33 or 35")
    if heading.whole("ic"):
        raise InputError(f"{heading.where}: change data (IC = 1) are not supported; save the whole case")
    return version


def _cells(line: str) -> list[str]:
    """Split a line at blanks or commas. Two commas in a row leave an empty field."""
    cells, after_comma = [], True
    for token in _TOKEN.findall(line):
        if token.startswith("/"):
            break
        if token != "," or after_comma:
            cells.append("" if token == "," else token)
        after_comma = token == ","
    return cells


class RawCase:
    """A RAW file. Sections are identified by their order, as the comments that name them are optional."""

    def __init__(self, source: str, text: str) -> None:
        self.source, self._tables = source, dict[str, list[Row]]()
        lines = enumerate(text.rstrip("\x1a \t\n").split("\n"), 1)
        number, heading = next((line for line in lines if not _COMMENT.match(line[1])), (1, ""))
        self._version = _version(self._row((number, heading), ("ic", "sbase", "rev")))
        self._delimiter = "," if "," in heading.partition("/")[0] else " "
        self._head = [heading, *(next(lines, (0, ""))[1] for _ in range(2))]
        names = [name for name in _SECTIONS if self._version >= _SINCE.get(name, 0)]
        self._sections: dict[str, list[Line]] = {name: [] for name in names}
        self.ends_before = self._split(lines, names)

    def _split(self, lines: Iterator[Line], names: list[str]) -> str:
        """Sort the lines into sections.

        If the file ends early without Q, returns the first missing section.
        """
        section, unfinished = 0, 0
        for number, line in lines:
            if _DATA_END.match(line) or section == len(names):
                return ""
            if ends := _SECTION_END.match(line):
                line = "0"
            if ends and names[section] != "sub":  # a substation's own parts end in the same way
                section, unfinished = section + 1, 0
            elif not _COMMENT.match(line):
                self._sections[names[section]].append((number, line))
                unfinished = 0 if ends else number
        if unfinished or not section:
            raise InputError(
                f"{self.source}: the file is cut short, at line {unfinished or 1}; its data should end with Q"
            )
        return names[section] if section <= names.index("swshunt") else ""

    def _row(self, line: Line, names: Sequence[str]) -> Row:
        return Row(f"{self.source} line {line[0]}", names, _cells(line[1]))

    def __getitem__(self, name: str) -> list[Row]:
        """A section's rows. `as_text` reflects edits to them, and rows that are appended or cleared."""
        if name in _FIELDS:
            if name not in self._tables:
                names = self._names(name)
                self._tables[name] = [self._row(line, names) for line in self._sections.get(name, [])]
            return self._tables[name]
        readers = {
            "transformer": self._transformers,
            "ntermdcconv": self._dc_converters,
            "gne": self._devices,
            "subterm": self._terminals,
        }
        return list(readers[name]())

    def _names(self, section: str) -> list[str]:
        return _FIELDS[section][self._version >= 35].split()

    def _transformers(self) -> Iterator[Row]:
        lines = iter(self._sections["transformer"])
        winding = [""] * (23 if self._version >= 35 else 13) + ["tab"]
        for line in lines:
            head = self._row(line, _TRANSFORMER.split())
            rest = [next(lines, (line[0], "")) for _ in range(4 if head.whole("kbus") else 3)]
            tables = [self._row(line, winding).whole("tab") for line in rest[1:]]
            names = [*head.names, "tab1", "tab2", "tab3"]
            yield Row(head.where, names, [*map(head.cell, head.names), *tables])

    def _dc_converters(self) -> Iterator[Row]:
        lines = iter(self._sections["ntermdc"])
        for line in lines:
            head = self._row(line, ("name", "nconv", "ndcbs", "ndcln", "mdc"))
            count = sum(head.whole(name) for name in ("nconv", "ndcbs", "ndcln"))
            parts = [part for _, part in zip(range(count), lines, strict=False)]
            for part in parts[: head.whole("nconv")]:
                row = self._row(part, ("ib",))
                yield Row(row.where, ("name", "ib"), [head.cell("name"), row.cell("ib")])

    def _devices(self) -> Iterator[Row]:
        """Of a device's lines, only the first has two names and then a number."""
        for line in self._sections["gne"]:
            row = self._row(line, ("name", "model", "nterm", *(f"bus{k}" for k in range(1, 10))))
            if [_is_number(cell) for cell in row.cells[:3]] == [False, False, True]:
                yield row

    def _terminals(self) -> Iterator[Row]:
        """Each substation has its nodes, then its switches and then its terminals."""
        ended = 0
        for line in self._sections.get("sub", []):
            ended += line[1] == "0"
            if ended % 3 == 2 and line[1] != "0":
                yield self._row(line, ("ibus", "inode", "type"))

    def as_text(self) -> str:
        lines = list(self._head)
        for name, section in self._sections.items():
            if name in self._tables:
                rows, names = enumerate(self._tables[name]), self._names(name)
                lines += [self._edited(row, names) if row.edits else section[k][1] for k, row in rows]
            else:
                lines += [text for _, text in section]
            lines.append("0")
        return "\n".join([*lines, "Q\n"])

    def _edited(self, row: Row, names: list[str]) -> str:
        cells = list(row.cells)
        for name, value in row.edits.items():
            if name in names:
                cells += ["0"] * (names.index(name) + 1 - len(cells))
                cells[names.index(name)] = repr(value)
        return self._delimiter.join(cells)

    def parse_hint(self) -> str:
        """A likely reason why pypowsybl cannot parse the case, as its own error gives none."""
        for name, section in self._sections.items():
            for number, line in section if name != "system" else []:
                for cell in filter(None, _cells(line)):
                    if not _is_number(cell) and cell[0] not in "'\"":
                        return f"in line {number}, {cell[:40]!r} is neither a number nor in quotes"
        return ""


class RawxCase:
    ends_before = ""

    def __init__(self, source: str, text: str) -> None:
        self.source, self._tables = source, dict[str, list[Row]]()
        self._document = json.loads(text)
        heading = self._document["network"]["caseid"]
        _version(Row(f"{source} caseid", heading["fields"], heading["data"]))

    def __getitem__(self, name: str) -> list[Row]:
        if name not in self._tables:
            table = self._document["network"].get(name, {})
            self._tables[name] = [
                Row(f"{self.source} {name} row {number}", table["fields"], cells)
                for number, cells in enumerate(table.get("data", []), 1)
            ]
        return self._tables[name]

    def as_text(self) -> str:
        for name, rows in self._tables.items():
            if not rows:
                self._document["network"].pop(name, None)
            elif any(row.edits for row in rows):
                records = [dict(zip(row.names, row.cells, strict=False)) | row.edits for row in rows]
                names = list(dict.fromkeys(key for record in records for key in record))
                data = [[record.get(key) for key in names] for record in records]
                self._document["network"][name] = {"fields": names, "data": data}
        return json.dumps(self._document)

    def parse_hint(self) -> str:
        return ""


Case = RawCase | RawxCase
