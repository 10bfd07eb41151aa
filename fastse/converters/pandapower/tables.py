"""A net's tables and settings, from the object or from its JSON."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import locate
from fastse.converters.records import Records, columns_of

_OLDEST = (2, 0)  # before this format, powers are in kW and generation is negative
_TABLE = ("DataFrame", "split")


def is_document(entries: Mapping[str, Any]) -> bool:
    """Whether this is the parsed JSON of a net. Before pandapower 2, the tables were at the top level."""
    unwrapped = all(isinstance(entries.get(kind), dict) for kind in ("bus", "line", "ext_grid"))
    return unwrapped or entries.get("_class") == "pandapowerNet"


class Net:
    """`net["line"]` is that table, empty if the net has none. `unpack` reads any of its `kinds`."""

    def __init__(
        self,
        name: str,
        entries: Mapping[str, Any],
        kinds: list[str],
        unpack: Callable[[str], Records],
        parse: Callable[[str], Any] = json.loads,
    ) -> None:
        self.name, self._entries, self.kinds, self._unpack = name, entries, kinds, unpack
        self._parse = parse
        self._tables: dict[str, Records] = {}
        version = str(entries.get("format_version") or entries.get("version") or "1.x")
        self.version = tuple(int(part) if part.isdecimal() else 0 for part in f"{version}.0".split(".")[:2])
        if self.version < _OLDEST or "p_kw" in self["load"]:
            raise InputError(
                f"{name}: pandapower's format {version[:20]} is too old. pandapower updates a net as it "
                "loads it: pandapower.to_json(pandapower.from_json(old_file), new_file)"
            )
        options = entries.get("user_pf_options")
        self.options: Mapping[str, Any] = options if isinstance(options, Mapping) else {}

    @classmethod
    def of_object(cls, net: Any) -> "Net":
        import pandas as pd

        if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
            raise InputError(
                f"expected a pandapower net, not {type(net).__name__}; read_network takes a file"
            )
        name = str(net.get("name") or "pandapower net")
        kinds = [kind for kind, entry in net.items() if isinstance(entry, pd.DataFrame)]
        return cls(name, net, kinds, lambda kind: Records.of_frame(name, kind, net[kind]))

    @classmethod
    def of_json(cls, name: str, document: dict[str, Any], parse: Callable[[str], Any]) -> "Net":
        """Unlike pandapower's loader, this imports no module and opens no path that the file names."""

        def content(entry: Any) -> Any:
            return parse(entry["_object"]) if isinstance(entry["_object"], str) else entry["_object"]

        def unpack(kind: str) -> Records:
            table = content(entries[kind])
            if len(table["index"]) != len(table["data"]):
                raise InputError(f"{name}: {kind} has not one index for each row")
            index = np.fromiter(table["index"], object)
            return Records(name, kind, index, columns_of(table["columns"], table["data"]))

        entries = content(document) if "_object" in document else document
        wrapped = {key: entry for key, entry in entries.items() if isinstance(entry, dict)}
        entries = entries | {
            key: _plain(entry)
            for key, entry in wrapped.items()
            if entry.get("_module") == "numpy" or key == "user_pf_options"
        }
        kinds = [
            key for key, entry in wrapped.items() if (entry.get("_class"), entry.get("orient")) == _TABLE
        ]
        return cls(name, entries, kinds, unpack, parse)

    def __getitem__(self, kind: str) -> Records:
        if kind not in self.kinds:
            if self._entries.get(kind) is not None:
                raise InputError(f"{self.name}: {kind} is not a table")
            return Records(self.name, kind, [], {})
        if kind not in self._tables:
            self._tables[kind] = self._unpack(kind)
        return self._tables[kind]

    def number(self, name: str) -> float:
        try:
            value = float(self._entries[name])
        except (KeyError, TypeError, ValueError):
            value = np.nan
        if not 0 < value < np.inf:
            raise InputError(f"{self.name}: {name} must be a positive number")
        return value

    def last_result(self, kind: str, column: str) -> Floats:
        """A column of pandapower's last power flow results for each element, or NaN."""
        results = self[f"res_{kind}"]
        return np.append(results.numbers(column, np.nan), np.nan)[locate(results.id, self[kind].id)]

    def last_power(self, kind: str, side: str = "") -> Floats:
        """(elements, MW and Mvar). A DC power flow leaves the second NaN."""
        return np.column_stack([self.last_result(kind, name) for name in (f"p{side}_mw", f"q{side}_mvar")])

    def described(self, cell: Any) -> tuple[str, Mapping[str, Any]]:
        """The class name and attributes of an object in a table. One from a file is never instantiated."""
        if not isinstance(cell, dict):
            return type(cell).__name__, getattr(cell, "__dict__", {})
        state = cell["_object"]
        return str(cell["_class"]), _plain(self._parse(state) if isinstance(state, str) else state)

    def table_rows(self, elements: Records, step: str, kind: str) -> Records:
        """For each element, the row of a characteristic table that its id and its present step select."""
        rows = self.find_rows(kind, elements.numbers("id_characteristic_table"), elements.numbers(step))
        elements.refuse(rows < 0, f"{kind} has no row for its {step}")
        return self[kind].select(rows)

    def find_rows(self, kind: str, characteristic: Floats, step: Floats) -> Indices:
        """The last row of a characteristic table with each id and step, or -1."""
        if not len(table := self[kind]):
            return np.full(step.size, -1)
        keys, wanted = table.complexes("id_characteristic", "step"), characteristic + 1j * step
        order = np.argsort(keys, kind="stable")
        rows = order[np.searchsorted(keys[order], wanted, side="right") - 1]
        return np.where(keys[rows] == wanted, rows, -1)


def _plain(entry: Any) -> Any:
    """The value without the wrappers that NumPy's values and tuples have in a file."""
    if isinstance(entry, list):
        return [_plain(item) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if "_object" not in entry:
        return {key: _plain(item) for key, item in entry.items()}
    return (
        entry["_object"] in ("true", True) if "bool" in str(entry.get("_class")) else _plain(entry["_object"])
    )
