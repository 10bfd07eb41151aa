"""A figure for a diagram: in points, with labels that keep clear of what is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastse.base.columns import Floats
from fastse.report.style import FAULT, INK, WIDTH, new_figure, printable

FULL_WIDTH = 72 * WIDTH
_SIDES = ("above", "below", "right", "left")  # then the corners
_DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (0.8, 0.8), (-0.8, 0.8), (0.8, -0.8), (-0.8, -0.8)])


def fitted(points: Floats, width: float, most_height: float, most_step: Sequence[float] = (75, 60)) -> Floats:
    """Scale a layout to points: centred in this width, from height 0 up, and at most `most_step` a unit."""
    span = np.ptp(points, axis=0)
    scaled = (points - points.min(0)) * np.minimum(most_step, [width, most_height] / span.clip(1e-9))
    return scaled + np.array([(width - scaled[:, 0].max()) / 2, 0])


def along(route: Floats, share: Floats | float) -> Floats:
    """The points at these shares of a bent line's length."""
    length = np.append(0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum())
    return np.stack([np.interp(np.asarray(share) * length[-1], length, part) for part in route.T], axis=-1)


class Canvas:
    """`height` is that of the diagram. Below it is room for a key."""

    def __init__(self, height: float, top: float = 26, bottom: float = 68) -> None:
        self.height = height + top + bottom
        self.figure: Figure = new_figure(self.height / 72, arranged=False)
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, FULL_WIDTH), ylim=(-bottom, height + top))
        self.axes.set_axis_off()
        self._taken = np.zeros((0, 3))  # points that a label should not cover, and how much that matters
        self._key: dict[str, Line2D] = {}

    def _take(self, points: Floats, weight: float) -> None:
        points = points.reshape(-1, 2)
        self._taken = np.vstack([self._taken, np.column_stack([points, np.full(len(points), weight)])])

    def lines(self, routes: Floats, key: str = "", *, solid: bool = True, **look: Any) -> None:
        """Labels avoid `solid` lines."""
        if len(routes):
            look.setdefault("capstyle", "round")
            self.axes.add_collection(LineCollection(list(routes), **look), autolim=False)
            for route in routes if solid else ():
                self._take(along(route, np.linspace(0, 1, 2 + int(np.ptp(route, axis=0).sum() / 4))), 1)
            if key:
                self._key[key] = Line2D(
                    [], [], color=look["color"], lw=min(look["lw"], 8), ls=look.get("ls", "-")
                )

    def dots(self, points: Floats, size: float, key: str = "", tips: Sequence[str] = (), **look: Any) -> None:
        """`size` is the diameter. A browser shows the `tips` under the pointer."""
        if len(points):
            look = {"zorder": 3, "linewidths": 0.9, **look}
            dots = self.axes.scatter(points[:, 0], points[:, 1], s=size**2, **look)
            if len(tips):
                dots.set_urls([printable(tip) for tip in tips])
            self._take(points[:, None] + 0.35 * size * _DIRECTIONS, 3)
            if key:
                colours = {"mfc": dots.get_facecolor()[0], "mec": look["edgecolors"], "mew": 1.5}
                self._key[key] = Line2D([], [], ls="", marker=look.get("marker", "o"), ms=8, **colours)

    def _free_spot(self, point: Floats, half: Floats, gap: float, prefer: str = "above") -> Floats:
        """The middle of a box beside the point, given half its width and height."""
        spots = point + _DIRECTIONS * gap + np.sign(_DIRECTIONS) * half
        near = self._taken[(np.abs(self._taken[:, :2] - point) < gap + 2 * half + 2).all(1)]
        cost = (np.abs(spots[:, None] - near[:, :2]) < half + 1.5).all(2) @ near[:, 2]
        cost += 100 * (np.abs(spots[:, 0] - FULL_WIDTH / 2) + half[0] > FULL_WIDTH / 2)
        cost[_SIDES.index(prefer)] -= 1.5
        spot = spots[cost.argmin()]
        across = np.linspace(-1, 1, 2 + int(half[0] / 2))
        self._take(spot + half * np.stack(np.meshgrid(across, [-0.8, 0, 0.8]), axis=-1), 3)
        return spot

    def label(
        self, point: Floats, text: str, gap: float, size: float = 8, prefer: str = "above", **look: Any
    ) -> None:
        x, y = self._free_spot(point, np.array([0.32 * size * len(text), 0.48 * size]), gap, prefer)
        look.setdefault("color", INK)
        self.axes.text(x, y, text, size=size, ha="center", va="center_baseline", **look)

    def badge(self, point: Floats, number: int) -> None:
        """A finding's number, tied to its place."""
        spot = self._free_spot(point, np.array([8.0, 8.0]), 11)
        self.axes.plot(*np.array([point, spot]).T, color=FAULT, lw=1.2, zorder=2.5)
        self.axes.scatter(spot[0], spot[1], s=16**2, color=FAULT, edgecolors="white", zorder=6)
        text = {"color": "white", "weight": "bold", "ha": "center", "va": "center_baseline", "zorder": 7}
        self.axes.text(spot[0], spot[1], str(number), text, size=9)

    def finished(self, columns: int = 3) -> Figure:
        if self._key:
            self.axes.legend(
                self._key.values(),
                self._key,
                loc="lower right",
                ncols=columns,
                columnspacing=1.2,
                fontsize=8.5,
            )
        return self.figure
