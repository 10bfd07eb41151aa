"""What another tool calls the rows of a converted table. `ElementNames` turns that into words."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastse.base.columns import Flags, Indices, Texts

STAR_POINT = "star point"
# Each column's value for a row that goes by its own id.
PLAIN: dict[str, Any] = {
    "kind": "",
    "own_id": "",
    "part": "",
    "inner": False,
    "branch": "",
    "from_side": "",
    "to_side": "",
    "place": "",
    "opposite": False,
}


class Labels(NamedTuple):
    """One value a row. A row stands for the source's element of this `kind` and `own_id`, or its `part`."""

    kind: Texts
    own_id: Texts
    part: Texts
    inner: Flags  # a bus or switch that the source does not have
    branch: Texts  # the id of the branch that findings name instead of this row
    from_side: Texts  # of a branch, such as "hv side"
    to_side: Texts
    place: Texts  # of a meter on one appliance, such as "load 0"
    opposite: Flags  # of a meter whose sign or direction in the source is the opposite

    @classmethod
    def of(cls, size: int, **columns: Any) -> Labels:
        return cls(**{name: np.broadcast_to(value, size) for name, value in (PLAIN | columns).items()})

    def select(self, rows: Indices) -> Labels:
        return Labels._make(column[rows] for column in self)

    def followed_by(self, more: Labels) -> Labels:
        return Labels._make(map(np.concatenate, zip(self, more, strict=True)))

    def without(self, rows: Flags, *columns: str) -> Labels:
        return self._replace(**{name: np.where(rows, PLAIN[name], getattr(self, name)) for name in columns})

    def name(self, row: int) -> str:
        """Such as "line 7" or "the star point of trafo3w 0"; empty for a row that goes by its own id."""
        if not self.kind[row]:
            return ""
        whole, part = f"{self.kind[row]} {self.own_id[row]}", str(self.part[row])
        return f"{'the ' * (not part[-1].isdigit())}{part} of {whole}" if part else whole
