"""The switch table."""

from __future__ import annotations

import numpy as np

from fastse.base.errors import InputError
from fastse.base.ids import locate
from fastse.base.row_faults import all_faults
from fastse.base.table import Origin, concatenated_labels, table_of
from fastse.io.files import FilePath
from fastse.io.table_writer import write_table
from fastse.io.tables.cells import Cells
from fastse.io.tables.sources import TableSource, read_raw
from fastse.model.network import Network, Switches

_REQUIRED = ("id", "from_bus", "to_bus", "closed")
_STATUSES = (
    dict.fromkeys(("1", "1.0", "1,0", "true", "closed"), 1.0)
    | dict.fromkeys(("0", "0.0", "0,0", "false", "open"), 0.0)
    | dict.fromkeys(("", "nan", "unknown"), np.nan)
)


def read_switches(source: TableSource, *, encoding: str | None = None) -> Switches:
    """Read a switch table from a CSV, Excel or Parquet file or from a DataFrame.

    `encoding` is a text file's code page, where the file leaves it in doubt.
    """
    if isinstance(source, Switches):
        return source
    with all_faults():
        cells = Cells.named(read_raw(source, _REQUIRED, encoding), _REQUIRED, ["confidence"])
        return Switches(
            cells.texts("from_bus"),
            cells.texts("to_bus"),
            closed=cells.choices("closed", _STATUSES, "1 or 0, true or false, closed or open, or empty"),
            confidence=cells.numbers("confidence")[0] if "confidence" in cells else np.nan,
            id=cells.texts("id"),
            origin=cells.origin,
        )


def write_switches(switches: Switches, path: FilePath) -> None:
    """Write a `.csv`, `.xlsx` or `.parquet` file for the `switches` argument of `read_network`."""
    if not isinstance(switches, Switches):
        raise InputError(
            f"expected a fastse.Switches, such as network.switches, not {type(switches).__name__}"
        )
    closed = np.array([None if np.isnan(status) else int(status) for status in switches.closed], object)
    columns = switches.columns() | {"closed": closed}
    if np.isnan(switches.confidence).all():
        del columns["confidence"]
    write_table(columns, path)


def add_switches(network: Network, added: Switches) -> Network:
    """A row with a known id takes that switch's place; the others follow the network's own."""
    with all_faults():  # here an unknown bus is still blamed on its own row
        with_added = network.replace(switches=added)
    own = network.switches
    if not len(own):
        return with_added
    replaced, rows = locate(own.id, added.id), len(own) + np.arange(len(added))
    order = np.append(np.arange(len(own)), rows[replaced < 0])
    order[replaced[replaced >= 0]] = rows[replaced >= 0]
    merged = {name: np.append(column, getattr(added, name))[order] for name, column in own.columns().items()}
    labels = concatenated_labels(own, added)
    if labels:  # a row that only gives a new status is still the same switch
        labels = labels.select(np.append(np.arange(len(own)), rows[replaced < 0]))
    return network.replace(switches=table_of(Switches, Origin("switches", labels=labels), merged))
