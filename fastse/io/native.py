"""The package's own network format: JSON, with one list a column."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Container
from pathlib import Path
from typing import Any

from fastse.base.errors import InputError
from fastse.base.ids import listing
from fastse.base.table import Origin, Table, table_of
from fastse.engine import options
from fastse.io.files import UNDECODED, FilePath, as_path, atomic_path
from fastse.model.network import TABLES, Network

FORMAT = "fastse-network"
VERSION = 3  # 2 added has_load, and the branches' end shunts and asymmetry; 3 added tap_steps

_KEYS = ("format", "version", "name", "credit", "base_mva", *TABLES)


def save_network(network: Network, path: FilePath, *, credit: str = "") -> None:
    """Write a `.json` file that `read_network` reads back exactly. `credit` says where the data is from."""
    options.require(network, Network)
    if as_path(path).suffix.lower() != ".json":
        raise InputError(f"{path}: a network is saved as a .json file")
    tables = {key: getattr(network, key) for key in TABLES}
    version = VERSION
    if not len(network.tap_steps):  # the oldest version that holds it all, so that earlier releases open it
        del tables["tap_steps"]
        version = 2
    header = {"format": FORMAT, "version": version, "name": network.name, "base_mva": float(network.base_mva)}
    if credit:
        header["credit"] = credit
    entries = [f'  "{key}": {json.dumps(value)}' for key, value in header.items()]
    for key, table in tables.items():
        columns = table.columns()
        lines = ",\n".join(f'    "{name}": {_json_list(values.tolist())}' for name, values in columns.items())
        entries.append(f'  "{key}": {{\n{lines}\n  }}')
    with atomic_path(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8", newline="\n")


def _json_list(values: list[Any]) -> str:
    def spelled(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps([spelled(value) for value in values], separators=(",", ":"))


def from_document(path: Path, document: dict[str, Any]) -> Network:
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: the version must be a whole number from 1, not {version!r}")
    if version > VERSION:
        raise InputError(f"{path}: format version {version} needs a newer fastse; this one reads {VERSION}")
    _refuse_unknown(document, _KEYS, str(path))
    base_mva: Any = document.get("base_mva")
    if type(base_mva) not in (int, float) or not 0 < base_mva < 1e300:
        raise InputError(f"{path}: base_mva must be a positive number, not {base_mva!r}")
    tables = {
        key: _table(kind, document[key], f"{path} {key}") for key, kind in TABLES.items() if key in document
    }
    if not len(tables.get("buses", ())):
        raise InputError(f"{path}: there are no buses")
    return Network(**tables, base_mva=float(base_mva), name=str(document.get("name", path.stem)))


def _refuse_unknown(entries: dict[str, Any], known: Container[str], place: str) -> None:
    """Refuse keys that a later release added. They may change the network, so they cannot be skipped."""
    if unknown := [key for key in entries if key not in known]:
        raise InputError(
            f"{place}: unknown {listing(map(repr, unknown))}; misspelled, or from a newer fastse?"
        )


def _table(kind: type[Table], columns: Any, place: str) -> Any:
    """A column that the file lacks takes the constructor's default, which keeps old files readable."""
    if not isinstance(columns, dict):
        raise InputError(f"{place}: expected an object with one list a column")
    _refuse_unknown(columns, kind.COLUMNS, place)
    for name, parameter in inspect.signature(kind).parameters.items():
        if parameter.default is parameter.empty and name not in columns:
            raise InputError(f"{place}: column '{name}' is missing")
    for name, values in columns.items():
        if not isinstance(values, list) or {list, dict} & set(map(type, values)):
            raise InputError(f"{place}: column '{name}' must be a flat list")
        if any(UNDECODED in value for value in values if isinstance(value, str)):
            raise InputError(f"{place}: column '{name}' is not valid UTF-8; save the file in that encoding")
    return table_of(kind, Origin(place), columns)
