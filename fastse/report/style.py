"""The look that the plots share. Red is kept for what is wrong."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import colormaps, style
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fastse.base.columns import Floats

INK, SOFT, WIRE, FAINT = "#1f2933", "#5f6b7a", "#8793a1", "#d5dae0"
FAULT, CAUTION, ZONE, CALM = "#c62828", "#e08a00", "#ddd0f7", "#3b7ab8"
WIDTH = 10.0  # inches

_SETTINGS: dict[str, Any] = {
    "font.size": 9.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "svg.fonttype": "none",  # as text, which the browser can set in any script
    "text.color": INK,
    "axes.edgecolor": WIRE,
    "axes.labelcolor": SOFT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "xtick.color": SOFT,
    "ytick.color": SOFT,
    "grid.color": "#e9ecf0",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "date.converter": "concise",
}


@contextmanager
def styled(more: Mapping[str, Any] = {}) -> Iterator[None]:
    with style.context(["default", _SETTINGS, dict(more)]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Drawing(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        file = io.StringIO()
        with styled():
            self.savefig(file, format="svg")
        return file.getvalue()


def new_figure(height: float, *, arranged: bool = True) -> Figure:
    return Drawing(figsize=(WIDTH, height), layout="constrained" if arranged else None)


def graded(values: Floats, least_span: float, *, dark_is_low: bool = True) -> ScalarMappable:
    """Colours for round steps over these values."""
    low, high = np.nanmin(values), np.nanmax(values)
    bounds = MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(low, max(high, low + least_span))
    shades = np.linspace(0.06, 0.88, len(bounds) - 1)
    colours = ListedColormap(colormaps["YlGnBu"](shades[::-1] if dark_is_low else shades))
    return ScalarMappable(BoundaryNorm(np.round(bounds, 9), colours.N), colours)


def printable(text: str) -> str:
    """Without control characters, and without marks that would turn the text around them backwards."""
    return re.sub("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]", " ", text)


def label(name: object, most: int = 24) -> str:
    """An id for a plot: short, and with no dollar signs for Matplotlib to read as a formula."""
    text = printable(str(name))
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - (most + 1) // 2 :]}"
    return text.replace("$", r"\$")
