"""How a network differs from the one that was planned for, which decides how much of the plan can stay."""

import numpy as np

from fastse.base.table import Table
from fastse.model.network import Network

_MAX_FACTOR = 10.0  # an impedance that changes by more may make its branch stiff, or no longer stiff
_WIRING = ("id", "from_bus", "to_bus")


def agree(old: Table, new: Table, *names: str) -> bool:
    """Whether the tables are equal in these columns, or in all if none is named."""
    pairs = ((getattr(old, name), getattr(new, name)) for name in names or old.COLUMNS)
    return old is new or all(
        a is b or np.array_equal(a, b, equal_nan=a.dtype == b.dtype == float) for a, b in pairs
    )


def same_elements(old: Network, new: Network) -> bool:
    """Whether every meter is in the same place, and has the same scale."""
    return (
        old.base_mva == new.base_mva
        and agree(old.buses, new.buses, "id", "base_kv")
        and agree(old.branches, new.branches, *_WIRING)
        and agree(old.switches, new.switches, *_WIRING)
    )


def same_structure(old: Network, new: Network) -> bool:
    """Whether the same elements differ only in parameters of branches, on which no plan depends."""
    before, after = (np.abs([b.r_pu + 1j * b.x_pu, b.x_pu]) for b in (old.branches, new.branches))  # AC, DC
    return (
        agree(old.buses, new.buses)
        and agree(old.generators, new.generators)
        and agree(old.switches, new.switches)
        and agree(old.branches, new.branches, "in_service")
        and bool(((after <= _MAX_FACTOR * before) & (before <= _MAX_FACTOR * after)).all())
    )
