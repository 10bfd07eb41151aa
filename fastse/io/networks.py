"""Finds the reader for a network, and adds the switch table."""

from __future__ import annotations

import os
from importlib import resources
from pathlib import Path

from fastse.columns import listing
from fastse.errors import InputError
from fastse.io.files import FilePath, as_path
from fastse.io.matpower import read_m, read_mat
from fastse.io.native import read_native
from fastse.io.switches import add_switches, read_switches
from fastse.io.tables import TableSource
from fastse.network import Network

_READERS = {".m": read_m, ".mat": read_mat, ".json": read_native}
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
    """Read a MATPOWER `.m` or `.mat` case, a `.json` file from `save_network`, or a bundled case by name.

    `switches` is a switch table, as a file or a DataFrame. Its rows are added to the network's own
    switches; a row with the id of one of those replaces it.
    """
    path = as_path(source)
    if path.suffix.lower() in _READERS:
        network = _READERS[path.suffix.lower()](path)
    elif os.path.isfile(path):
        raise InputError(f"{path}: a network file ends in {listing(_READERS)}")
    else:
        network = _read_bundled(path)
    return network if switches is None else add_switches(network, read_switches(switches))


def bundled_cases() -> list[str]:
    """The names that `read_network` takes in place of a file."""
    names = (entry.name for entry in resources.files("fastse_cases").iterdir())
    return sorted(name.removesuffix(".json") for name in names if name.endswith(".json"))


def _read_bundled(source: Path) -> Network:
    name, cases = _MATPOWER_NAMES.get(str(source), str(source)), bundled_cases()
    if name not in cases:
        raise InputError(f"{source}: no such file, nor a bundled case ({listing(cases, 20)})")
    with resources.as_file(resources.files("fastse_cases") / f"{name}.json") as path:
        return read_native(path)
