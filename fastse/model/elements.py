"""Looking up and changing single elements of a network."""

from typing import Any

from fastse.base.columns import Flags
from fastse.model.network import Branches, Buses, Network, Switches

_TABLES = {"bus": "buses", "branch": "branches", "switch": "switches"}


def table_named(network: Network, element_type: str) -> Buses | Branches | Switches:
    return getattr(network, _TABLES[element_type])


def with_values(network: Network, element_type: str, positions: int | list[int], **values: Any) -> Network:
    """A copy in which these elements have other values in some columns."""
    table = table_named(network, element_type)
    columns = {name: getattr(table, name).copy() for name in values}
    for name, column in columns.items():
        column[positions] = values[name]
    return network.replace(**{_TABLES[element_type]: table.replace(**columns)})


def is_transformer(network: Network) -> Flags:
    """The branches with a tap, a shift or two base voltages."""
    at_from, at_to = network.buses.base_kv[network.branch_ends.T]
    return (network.branches.tap != 1) | (network.branches.shift_deg != 0) | (at_from != at_to)
