"""Finds the reader for a network, and adds the switch table."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import TypeGuard

from fastse.base.errors import InputError
from fastse.base.ids import listing
from fastse.converters.pandapower import convert as pandapower
from fastse.converters.pandapower import tables
from fastse.converters.pgm import convert as pgm
from fastse.converters.pgm import dataset
from fastse.io import archives, exchange, native
from fastse.io.documents import parse_json
from fastse.io.files import UNDECODED, FilePath, as_path, bundled, decoding, read_bytes, read_text
from fastse.io.matpower import read_m, read_mat
from fastse.io.switches import add_switches, read_switches
from fastse.io.tables.sources import TableSource
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_SUFFIXES = (".m", ".mat", ".json", *exchange.SUFFIXES)
_OTHER_FORMS = {
    (".p", ".pkl", ".pickle"): (
        "a pickle can run any code, and is never read. It is pandapower's old way to save a net; if you "
        "trust the file, update it with pandapower.to_json(pandapower.from_pickle(old_file), new_file)"
    ),
    (
        ".xlsx",
        ".db",
        ".sqlite",
    ): "load a net from pandapower's Excel or SQLite there, and save it with to_json",
    (".msgpack", ".pgmb"): "load power-grid-model's msgpack there, and save it with json_serialize_to_file",
}
_MATPOWER_NAMES = {
    "case14": "ieee14",
    "case24_ieee_rts": "ieee24",
    "case_ieee30": "ieee30",
    "case118": "ieee118",
    "case33bw": "feeder33",
    "case69": "feeder69",
    "case136ma": "feeder136",
}


def read_network(source: FilePath, switches: TableSource | None = None) -> Network:
    """Read a network file, whose suffix and content tell its format, or a bundled case by name.

    The formats are MATPOWER, that of `save_network`, the JSON of pandapower and of power-grid-model, and with
    the extra `pypowsybl` CGMES, PSS/E RAW, XIIDM and UCTE.

    `switches` is a switch table, as a file or a DataFrame. Its rows are added to the network's own
    switches; a row with the id of one of those replaces it.
    """
    network, _ = _read(as_path(source))
    return network if switches is None else add_switches(network, read_switches(switches))


def is_network_file(source: object) -> TypeGuard[FilePath]:
    if not isinstance(source, str | os.PathLike):
        return False
    name = Path(os.fspath(source).lower())
    return (name.with_suffix("") if name.suffix in archives.STREAMS else name).suffix in _SUFFIXES


def measurements_in(source: FilePath) -> Measurements:
    """The measurements that a network file holds, on the network that `read_network` makes of it."""
    _, scan = _read(as_path(source))
    if scan is None or not len(scan):
        raise InputError(f"{source}: this network file holds no measurements")
    return scan


def _read(path: Path) -> tuple[Network, Measurements | None]:
    suffix = path.suffix.lower()
    if suffix == ".json":
        return _read_json(path)
    if suffix in (".m", ".mat"):
        return read_m(path) if suffix == ".m" else read_mat(path), None
    if os.path.isfile(path) and suffix not in _SUFFIXES:
        if suffix == ".txt" and exchange.is_exchange_text(archives.File(path.name, read_bytes(path))):
            return exchange.read_exchange(path)
        advice = next((f"; {text}" for suffixes, text in _OTHER_FORMS.items() if suffix in suffixes), "")
        raise InputError(f"{path}: a network file ends in {listing(_SUFFIXES, 20)}{advice}")
    cases = bundled(".json")
    if case := cases.get(_MATPOWER_NAMES.get(str(path), str(path))):
        return _read_json(case)
    if suffix in exchange.SUFFIXES or os.path.isdir(path):
        return exchange.read_exchange(path)
    raise InputError(f"{path}: no such file, nor a bundled case ({listing(cases, 20)})")


def _read_json(path: Path) -> tuple[Network, Measurements | None]:
    parse = partial(parse_json, path)
    text = read_text(path)
    # In some code pages a letter ends in the byte of a backslash, which breaks the JSON.
    with decoding(path, "JSON in UTF-8" if UNDECODED in text else "JSON"):
        document = parse(text)
    del text
    keys = document if isinstance(document, dict) else {}
    if keys.get("format") == native.FORMAT:
        return native.from_document(path, document), None
    if tables.is_document(keys):
        with decoding(path, "a pandapower net"):
            network, scan = pandapower.convert(tables.Net.of_json(str(path), document, parse))
    elif dataset.is_document(keys):
        with decoding(path, "a power-grid-model dataset"):
            network, scan = pgm.convert(dataset.Dataset.of_json(str(path), document))
    elif exchange.is_exchange_text(archives.File(path.name, read_bytes(path))):
        return exchange.read_exchange(path)
    else:
        raise InputError(
            f'{path}: not a fastse network, which has "format": "{native.FORMAT}", '
            "nor one of pandapower or power-grid-model"
        )
    return network.replace(name=path.stem), scan
