"""The tables of a pypowsybl network."""

from typing import Any

from fastse.base.columns import Flags
from fastse.converters.records import Records


class Model:
    """`model["lines"]` is the table that `get_lines` gives."""

    def __init__(self, name: str, network: Any) -> None:
        self.name, self.network = name, network
        self._tables: dict[str, Records] = {}

    def __getitem__(self, kind: str) -> Records:
        if kind not in self._tables:
            frame = getattr(self.network, f"get_{kind}")(all_attributes=True)
            self._tables[kind] = Records.of_frame(self.name, kind.replace("_", " "), frame)
        return self._tables[kind]

    def extension(self, name: str) -> Records:
        return Records.of_frame(self.name, name, self.network.get_extensions(name))


def attached(elements: Records, side: str = "") -> Flags:
    """Which terminals are connected. In node-breaker detail all are, as open switches disconnect there."""
    return elements.flags(f"connected{side}") | (elements.numbers(f"node{side}", -1) >= 0)
