"""What a report holds. All text here is plain; only `markup` makes HTML of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from fastse.model.element_names import ElementNames
from fastse.model.network import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fact = tuple[str, ...]  # a name, a figure, and lines of remarks
Tone = Literal["good", "warning", "bad"]


@dataclass(frozen=True)
class Plot:
    name: str  # as `fastse.plot` takes it
    caption: str
    draw: Callable[[], Figure]
    folded: str = ""  # if given, the plot is hidden until this text is clicked


@dataclass(frozen=True)
class Listing:
    """A table. A heading that starts with ">" aligns its column to the right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    marked: Sequence[bool] = ()
    omitted: int = 0  # the number of rows that are not shown
    folded: str = ""


Part = str | Plot | Listing


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]


@dataclass(frozen=True)
class Page:
    title: str
    tone: Tone
    verdict: str
    explanation: str
    findings: Sequence[str] = ()  # numbered as on the maps
    notes: Sequence[str] = ()
    facts: Sequence[Fact] = ()
    sections: Sequence[Section] = field(default_factory=list)

    def plots(self) -> dict[str, Plot]:
        return {part.name: part for s in self.sections for part in s.parts if isinstance(part, Plot)}


def size_fact(network: Network) -> Fact:
    return ("Network", *ElementNames(network).sizes())
