"""The diagram of one substation: as reported and, if that differs, as corrected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastse.base.arrays import components, first_of_each
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import listing
from fastse.base.text import capital
from fastse.hypotheses.verdicts import Review
from fastse.model.element_names import ElementNames
from fastse.model.network import Network
from fastse.report.bays import Bays
from fastse.report.canvas import FULL_WIDTH, Canvas
from fastse.report.style import CALM, CAUTION, FAULT, INK, SOFT, WIRE, label

_LETTER = 5.5  # points across


def status_words(closed: Floats) -> list[str]:
    return np.select([closed == 1, closed == 0], ["closed", "open"], "unknown").tolist()


class SingleLine:
    """`numbers` gives the number of each switch's finding. A name that does not fit is only a tooltip."""

    def __init__(
        self,
        network: Network,
        review: Review,
        sections: Indices,
        switches: Indices,
        suspect: Flags,
        numbers: Mapping[int, int],
    ) -> None:
        self._network, self._sections, self._suspect = network, sections, suspect[switches]
        self._known = known = ElementNames(network)
        named = known.own("switch") | suspect
        self._names = [known.short("switch", k) if named[k] else "" for k in switches]
        self._numbers = [numbers.get(k) for k in switches.tolist()]
        self._bays = Bays(sections.size, np.searchsorted(sections, network.switch_ends[switches]))
        self._views = {"Reported": status_words(review.reported[switches])}
        if (corrected := status_words(review.closed[switches])) != self._views["Reported"]:
            self._views["Corrected"] = corrected

    def draw(self) -> Figure:
        bays, count = self._bays, len(self._views)
        abreast = count if bays.columns * (max(map(len, self._names)) + 8) * _LETTER < FULL_WIDTH / 2 else 1
        width, depth = FULL_WIDTH / abreast, -bays.routes[..., 1].min()
        step = np.array([min(100, (width - 80) / max(bays.columns, 1)), np.clip(330 / depth, 30, 46)])
        height, rows = depth * step[1] + 66, count // abreast
        canvas = Canvas(height * rows, top=0, bottom=24)
        for panel, (title, words) in enumerate(self._views.items()):
            middle, top = (panel % abreast + 0.5) * width, height * (rows - panel // abreast)
            corner = np.array([middle - bays.columns * step[0] / 2, top - 44])
            routes = bays.routes * step + corner
            symbols = self._draw_switches(canvas, routes, words)
            self._draw_sections(canvas, bays.points * step + corner, step[0])
            if max(map(len, self._names)) * _LETTER < step[0] - 15:
                for name, point, suspect in zip(self._names, symbols, self._suspect, strict=True):
                    look: dict[str, Any] = {"color": FAULT, "weight": "bold"} if suspect else {}
                    canvas.label(point, label(name), 9, 8.5, prefer="right", **look)
            else:
                suspects = (f"{label(self._names[k], 36)} {words[k]}" for k in np.flatnonzero(self._suspect))
                title += f": {listing(suspects, 2)}"
            canvas.axes.text(middle, top - 18, title, ha="center", size=10.5, weight="bold")
            for point, number in zip(symbols, self._numbers, strict=True):
                if number and not panel:
                    canvas.badge(point, number)
        return canvas.finished(columns=7)

    def _draw_switches(self, canvas: Canvas, routes: Floats, words: list[str]) -> Floats:
        """Returns the positions of the switches' symbols."""
        symbols, status = routes[:, 2:].mean(1), np.array(words)
        canvas.lines(routes[status == "closed"], color=INK, lw=1.5, zorder=1)
        canvas.lines(routes[status != "closed"], color=WIRE, lw=1.2, ls=(0, (2, 2)), zorder=1)
        for wrong, colour in ((False, INK), (True, FAULT)):
            for word, face in (("closed", colour), ("open", "white"), ("unknown", CAUTION)):
                chosen = np.flatnonzero((self._suspect == wrong) & (status == word))
                key, tips = (
                    f"suspect, {word}" if wrong else word,
                    [f"{self._names[k]}: {word}".removeprefix(": ") for k in chosen],
                )
                look = {"marker": "s", "facecolors": face, "edgecolors": colour, "linewidths": 1.3 + wrong}
                canvas.dots(symbols[chosen], 10 + 2 * wrong, key, tips, **look)
        return symbols

    def _draw_sections(self, canvas: Canvas, at: Floats, column: float) -> None:
        bars, ids = self._bays.bars, self._network.buses.id[self._sections].astype(str)
        names = np.where(self._known.own("bus")[self._sections], ids, "")
        ends = at.copy()  # where a section's branches leave
        ends[bars, 0] += self._bays.columns * column
        canvas.lines(np.stack([at, ends], 1)[bars], color=INK, lw=4, capstyle="butt")
        tips = [capital(self._known.one("bus", bus)) for bus in np.delete(self._sections, bars)]
        canvas.dots(np.delete(at, bars, 0), 5.5, "", tips, facecolors=INK, edgecolors=INK)
        leads = _leads(self._network, self._sections)
        outer = ends[list(leads)] + np.array([11, -5] if column > 50 else [0, -9])
        canvas.lines(np.stack([ends[list(leads)], outer], 1), color=CALM, lw=1.4, zorder=1)
        for text, point in zip(leads.values(), outer, strict=True):
            canvas.label(point, text, 2, prefer="right" if column > 50 else "below", color=CALM)
        roomy = np.strings.str_len(names).max() * _LETTER < column / 3
        for k in range(names.size) if roomy else bars:
            canvas.label(at[k], label(names[k], 16), 5, prefer="left", color=SOFT)


def _leads(network: Network, sections: Indices) -> dict[int, str]:
    """A label for what is connected to each section. Other substations are named as on the maps."""
    buses, leads = network.buses, {}
    station = components(len(buses), network.switch_ends)
    names, first = ElementNames(network), first_of_each(station, np.arange(station.size))[station]
    ends = network.branch_ends[network.branches.in_service]
    near, far = np.vstack([ends, ends[:, ::-1]]).T
    for k, bus in enumerate(sections):
        goals = np.unique(first[far[near == bus]])
        hanging = {
            f"to {names.listed('bus', goals)}": goals.size,
            "gen.": bus in network.generator_bus,
            "load": buses.load_mw[bus] or buses.has_load[bus],
        }
        if text := ", ".join(name for name, present in hanging.items() if present):
            leads[k] = label(text, 16)
    return leads
