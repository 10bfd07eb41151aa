"""The network as a diagram, with one dot for each bus or substation."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from fastse.base.arrays import components, first_of_each, flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import listing
from fastse.base.text import capital, counting
from fastse.engine.topology import Topology
from fastse.model.element_names import ElementNames
from fastse.report import layout
from fastse.report.canvas import FULL_WIDTH, Canvas, along, fitted
from fastse.report.marks import Mark, Zone
from fastse.report.style import CAUTION, FAINT, FAULT, INK, SOFT, WIRE, ZONE, label

_WHOLE, _NEIGHBOURHOOD, _MOST_SEEDS = 200, 70, 5
_MARGIN = 45


@dataclass(frozen=True)
class Colouring:
    """Values by bus and by branch, NaN where there is none. A substation shows its bus of top `priority`."""

    title: str
    scale: ScalarMappable
    of_bus: Floats
    tip: Callable[[int], str]
    of_branch: Floats | None = None
    priority: Floats | None = None


class Map:
    """All of a small network. Of a large one it shows the surroundings of the marks, or else of `focus`."""

    def __init__(self, topology: Topology, marks: Sequence[Mark], focus: Indices) -> None:
        self.topology, self.network, self._marks = topology, topology.network, marks
        self._names = ElementNames(self.network)
        self.station = components(topology.size, self.network.switch_ends)
        self.count, self._ends = int(self.station.max()) + 1, self.station[self.network.branch_ends]
        self.shown: Indices = np.arange(self.count)
        if self.count > _WHOLE:
            wanted = self.station[[mark.bus for mark in marks] or focus.tolist() or [0]]
            seeds = np.array(list(dict.fromkeys(wanted.tolist()))[:_MOST_SEEDS])
            self.shown = layout.nearest(self.count, self._ends, seeds, _NEIGHBOURHOOD + 5 * seeds.size)
            far_ends = self._ends[[mark.branch for mark in marks[:_MOST_SEEDS] if mark.branch >= 0]]
            self.shown = np.union1d(self.shown, far_ends)
        self._node = np.full(self.count, -1)
        self._node[self.shown] = np.arange(self.shown.size)
        self.buses: Flags = self._node[self.station] >= 0
        self._links = self._node[self._ends]
        self._drawn = (self._links >= 0).all(1) & (self._links[:, 0] != self._links[:, 1])

    def extent(self, around: str) -> str:
        """The sentences that tell, in a caption, what the map shows."""
        own = self._names.own("bus")
        has_squares = np.bincount(self.station, own).max() > 1
        merged = " A square is a substation, with all its sections." if has_squares else ""
        if self.shown.size == self.count:
            return merged
        buses = (self.buses & own).sum()
        return f" Only {buses} of {counting(own.sum(), 'bus')} are shown, around {around}.{merged}"

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats, Flags]:
        """The point of each node, the three points of each branch, and which branches are drawn."""
        size, links, drawn = self.shown.size, self._links, self._drawn.copy()
        in_use = np.unique(np.sort(links[drawn & self.topology.branch_on]), axis=0)
        radial = size == self.count > 12 and len(in_use) == size - 1 and not components(size, in_use).any()
        if radial:  # its open ties would cross everything
            drawn &= (
                self.topology.branch_on
                | flags(drawn.size + 1, np.array([m.branch for m in self._marks], int))[:-1]
            )
            root = int(np.append(self.station[self.topology.references], 0)[0])
            points = fitted(layout.feeder(size, in_use, root), FULL_WIDTH - 2 * _MARGIN, 760, (60, 44))
        else:
            height = np.clip(48 * np.sqrt(size), 200, 540)
            points = fitted(layout.mesh(size, links[drawn]), FULL_WIDTH - 2 * _MARGIN, height, (100, 70))
        points = points + np.array([_MARGIN, 0])
        start, end = points[links.T]
        bend = (start + end) / 2
        if radial:
            corner = np.minimum(start, end)
            bend = np.where((self.topology.branch_on & (start[:, 1] != end[:, 1]))[:, None], corner, bend)
        parallel = defaultdict(list)
        for k in np.flatnonzero(drawn):
            parallel[frozenset(links[k].tolist())].append(k)
        for group in parallel.values():  # parallel branches bend away from one another
            across = (end - start)[group[0], ::-1] * [1, -1]
            bend[group] += np.outer(
                np.arange(len(group)) - (len(group) - 1) / 2, 7 * across / np.hypot(*across)
            )
        return points, np.stack([start, bend, end], axis=1), drawn

    def _stubs(self) -> Floats:
        """A short line at each node with branches that leave the map. It points away from the other nodes."""
        points, links = self._geometry[0], self._links
        inward, (a, b) = np.zeros_like(points), links[self._drawn].T
        np.add.at(inward, np.append(a, b), np.vstack([points[b] - points[a], points[a] - points[b]]))
        cut = np.unique(links[(links < 0).sum(1) == 1].max(1))
        angle = np.arctan2(-inward[cut, 1], -inward[cut, 0])
        return np.stack([points[cut], points[cut] + 16 * np.column_stack([np.cos(angle), np.sin(angle)])], 1)

    def draw(
        self,
        colouring: Colouring | None,
        *,
        unobservable: Flags,
        zone: Zone | None = None,
        unobservable_branches: Flags | None = None,
    ) -> Figure:
        """`unobservable` marks buses, and `unobservable_branches` the branches with an unknown flow."""
        points, routes, drawn = self._geometry
        canvas, on = Canvas(points[:, 1].max()), self.topology.branch_on
        dot = float(np.clip(95 / np.sqrt(len(points)), 8.5, 15))
        if zone:
            nodes = self._node[self.station[[spot.bus for spot in zone.spots if spot.branch < 0]]]
            branches = [spot.branch for spot in zone.spots if spot.branch >= 0 and drawn[spot.branch]]
            spots = points[nodes[nodes >= 0], None] + np.array([[-0.5, 0], [0, 0], [0.5, 0]])
            band = np.vstack([routes[branches], spots])
            canvas.lines(band, zone.name, solid=False, color=ZONE, lw=2.2 * dot, zorder=0)
        unobservable_branches = np.zeros_like(on) if unobservable_branches is None else unobservable_branches
        canvas.lines(routes[drawn & on & ~unobservable_branches], color=WIRE, lw=1.2, zorder=1)
        canvas.lines(routes[drawn & ~on], "out of service", color=WIRE, lw=1, ls=(0, (3, 3)), zorder=1)
        canvas.lines(
            routes[drawn & unobservable_branches],
            "flow unobservable",
            color=CAUTION,
            lw=2,
            ls=(0, (2, 2)),
            zorder=1,
        )
        canvas.lines(self._stubs(), "to the rest", color=FAINT, lw=1.2, zorder=1)
        if colouring and colouring.of_branch is not None:
            significant = drawn & (colouring.of_branch >= colouring.scale.norm.boundaries[1])  # type: ignore[attr-defined]
            canvas.lines(
                routes[significant],
                color=colouring.scale.to_rgba(colouring.of_branch[significant]),
                lw=3.5,
                zorder=2,
            )
        self._draw_nodes(canvas, colouring, unobservable, dot)

        marked = set()
        for mark in self._marks:
            if mark.branch >= 0 and drawn[mark.branch]:
                point = along(routes[mark.branch], mark.share)
                canvas.dots(point[None], 7, marker="D", facecolors=FAULT, edgecolors="white", zorder=4)
                canvas.badge(point, mark.number)
                marked |= set(self._links[mark.branch].tolist())
            elif (node := int(self._node[self.station[mark.bus]])) >= 0:
                canvas.dots(
                    points[[node]], dot + 8, facecolors="none", edgecolors=FAULT, linewidths=1.8, zorder=2
                )
                canvas.badge(points[node], mark.number)
                marked.add(node)
        first = first_of_each(self.station, np.arange(self.topology.size))[self.shown]
        names = np.where(self._names.own("bus")[first], self.network.buses.id[first].astype(str), "")
        crowded = np.strings.str_len(names.astype(str)).clip(max=14).sum() > 700
        for node in sorted(marked) if crowded else sorted(range(len(points)), key=lambda k: k not in marked):
            weight, gap = ("bold", dot / 2 + 5) if node in marked else ("normal", dot / 2 + 1.5)
            canvas.label(points[node], label(names[node], 14), gap, 9 if dot > 12 else 7, weight=weight)

        if colouring and colouring.title:
            bar = canvas.figure.add_axes((0.03, 19 / canvas.height, 0.36, 8 / canvas.height))
            canvas.figure.colorbar(colouring.scale, bar, orientation="horizontal", format="%g")
            bar.set_title(colouring.title, loc="left", size=8.5, weight="normal", pad=4)
            bar.tick_params(labelsize=8, length=2)
        return canvas.finished()

    def _draw_nodes(
        self, canvas: Canvas, colouring: Colouring | None, unobservable: Flags, dot: float
    ) -> None:
        points, own, size = self._geometry[0], self._names.own("bus"), self.topology.size
        value = colouring.of_bus if colouring else np.full(size, np.nan)
        priority = value if colouring is None or colouring.priority is None else colouring.priority
        order = np.lexsort([~own, ~self.topology.live, -np.nan_to_num(priority, nan=-np.inf), ~unobservable])
        bus = first_of_each(self.station, order)[self.shown]
        sections = np.bincount(self.station, own).clip(1)[self.shown]

        def tip(node: int) -> str:
            members = self.network.buses.id[own & (self.station == self.shown[node])]
            name = capital(
                self._names.one("bus", self._names.host[bus[node]] if members.size else bus[node])
            ) + (f", in the substation of {listing(members)}" if members.size > 1 else "")
            return f"{name}: {colouring.tip(bus[node])}" if colouring else name

        dead, known = ~self.topology.live[bus], np.isfinite(value[bus])
        fill = np.ones((bus.size, 4))
        if colouring:
            fill[known] = colouring.scale.to_rgba(value[bus][known])
        fill[dead] = to_rgba(SOFT)
        for marker, shaped in (("o", sections == 1), ("s", sections > 1)):
            for key, chosen, edge, width in (
                ("", known & ~dead & ~unobservable[bus], INK, 0.7),
                ("", ~known & ~dead & ~unobservable[bus], WIRE, 0.9),
                ("unobservable", unobservable[bus], CAUTION, 2.2),
                ("dead", dead, "white", 0.5),
            ):
                nodes = np.flatnonzero(chosen & shaped)
                look = {"facecolors": fill[nodes], "edgecolors": edge, "linewidths": width}
                tips = [tip(node) for node in nodes.tolist()]
                canvas.dots(points[nodes], dot, key, tips, marker="X" if key == "dead" else marker, **look)
