"""A result as one HTML page, and the same plots for a notebook. Matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastse.base.errors import InputError, import_extra
from fastse.engine import options
from fastse.estimation.batch import Batch, columns_of, plan_of
from fastse.io.files import FilePath, as_path, atomic_path, require_writable
from fastse.losses.result import Losses
from fastse.observability.result import Observability
from fastse.report.overview import Overview
from fastse.report.page import Page
from fastse.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_report(result: object, path: FilePath) -> None:
    """Write the result of any analysis as one self-contained HTML page. Needs the extra `plot`."""
    require_report_path(path)
    write_page(result, path)


def plot(result: object, name: str | None = None) -> Figure:
    """One of the report's plots, by default its first, as a Matplotlib figure. Needs the extra `plot`.

    The figure is not known to pyplot: show it as a notebook cell's value, or call its `savefig`.
    """
    import_extra("matplotlib", "plot", "A plot")
    from fastse.report.style import styled

    plots = _page(result).plots()
    if not plots:
        raise InputError("this result has nothing to plot")
    with styled():
        return plots[options.choice("name", name or next(iter(plots)), tuple(plots))].draw()


def require_report_path(path: FilePath) -> None:
    """Raise now what `write_report` would raise after an analysis."""
    import_extra("matplotlib", "plot", "A report")
    if as_path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of a report must end in .html")
    require_writable(path)


def write_page(result: object, path: FilePath, inputs: Sequence[str] = ()) -> None:
    """`inputs` are the names of the files that the result is from."""
    from fastse.report.markup import document

    text = document(_page(result), inputs)
    with atomic_path(path) as scratch:
        scratch.write_text(text, "utf-8", errors="replace")


def _page(result: object) -> Page:
    from fastse.report import estimate_page, losses_page, observability_page, series_page

    if isinstance(result, Batch):
        if not len(result):
            raise InputError("the batch has no scans to show")
        overview = Overview(plan_of(result))
        overview.add(columns_of(result))
        return series_page.compose(overview)
    if isinstance(result, Overview):
        return series_page.compose(result)
    if isinstance(result, Observability):
        return observability_page.compose(result)
    if isinstance(result, Losses):
        return losses_page.compose(result)
    if isinstance(result, Result):
        return estimate_page.compose(result)
    raise InputError(f"expected the result of an analysis, not {type(result).__name__}")
