"""An input dataset's components, from arrays or from its JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.errors import InputError
from fastse.converters.pgm.phases import balanced
from fastse.converters.records import Records, columns_of


class Dataset:
    """`dataset["line"]` is that component, empty if the dataset has none.

    An asymmetric one has the attributes of its symmetric kind.
    """

    @np.errstate(all="ignore")  # what is not finite is refused, with its element
    def __init__(self, name: str, components: Mapping[str, dict[str, NDArray[Any]]]) -> None:
        self.name, self.components = name, {}
        for kind, columns in components.items():
            count = len(next(iter(columns.values()), ()))
            rows = Records(name, f"{kind} number", np.arange(count) + 1, columns)
            ids = rows.numbers("id")
            rows.refuse((ids % 1 != 0) | (np.abs(ids) > 2**53), "the id must be a whole number")
            self.components[kind] = balanced(Records(name, kind, ids.astype(int), columns))
        if not len(self["node"]):
            raise InputError(f"{name}: there are no nodes")
        everything = Records(name, "component", np.concatenate([c.id for c in self.components.values()]), {})
        everything.require_unique()
        self.highest_id = int(everything.id.max())

    def __getitem__(self, kind: str) -> Records:
        return self.components.get(kind, Records(self.name, kind, [], {}))

    @classmethod
    def of_arrays(cls, data: Any) -> "Dataset":
        """Each component is a structured array, or a dictionary of columns."""
        name = "power-grid-model dataset"
        if not isinstance(data, Mapping):
            raise InputError(f"expected a {name}, not {type(data).__name__}; read_network takes a file")
        if is_document(data):
            return cls.of_json(name, data)
        components = {}
        for key, table in data.items():
            kind, names = _plain(key), table if isinstance(table, Mapping) else np.asarray(table).dtype.names
            columns = {_plain(column): np.asarray(table[column]) for column in names or ()}
            if "id" not in columns or {values.shape[:1] for values in columns.values()} != {
                columns["id"].shape
            }:
                raise InputError(f"{name}: {kind} must be one array of input with ids, not a batch or a list")
            components[kind] = {column: _with_nan(values) for column, values in columns.items()}
        return cls(name, components)

    @classmethod
    def of_json(cls, name: str, document: Mapping[str, Any]) -> "Dataset":
        """A row is an object, or in the compact form a list in the order of `attributes`."""
        if "data" not in document:  # the first form had only the components
            document = {"type": "input", "data": document}
        if (
            document.get("type") != "input"
            or document.get("is_batch")
            or not isinstance(document["data"], Mapping)
        ):
            raise InputError(
                f"{name}: only power-grid-model's input is a network, not its updates, batches or output; "
                f"the type of this is {str(document.get('type'))[:20]!r}"
            )
        components = {}
        for kind, rows in document["data"].items():
            listed = document.get("attributes", {}).get(kind, [])
            if short := [
                k for k, row in enumerate(rows, 1) if isinstance(row, list) and len(row) != len(listed)
            ]:
                raise InputError(f"{name}: {kind} number {short[0]}: its values do not match the attributes")
            rows = [row if isinstance(row, dict) else dict(zip(listed, row, strict=True)) for row in rows]
            names = list(dict.fromkeys(key for row in rows for key in row))
            components[kind] = columns_of(names, [[row.get(key) for key in names] for row in rows])
        return cls(name, components)


def is_document(entries: Mapping[Any, Any]) -> bool:
    """Whether this is the parsed JSON of a dataset."""
    nodes = entries.get("node")
    unwrapped = isinstance(nodes, list) and any(
        isinstance(node, dict) and "u_rated" in node for node in nodes
    )
    return unwrapped or ("data" in entries and "type" in entries)


def _plain(key: Any) -> str:
    return str(getattr(key, "value", key))


def _with_nan(values: NDArray[Any]) -> NDArray[Any]:
    """Replace the lowest integer, which marks a missing value, by NaN."""
    if values.dtype.kind == "i":
        return np.where(values == np.iinfo(values.dtype).min, np.nan, values)
    return values
