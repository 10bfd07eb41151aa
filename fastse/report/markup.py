"""A page as HTML. Every text is escaped here, and the page's own policy forbids scripts and requests."""

import io
import re
from collections.abc import Iterable, Sequence
from html import escape, unescape
from importlib import resources

from fastse.report.marks import MOST_MARKS
from fastse.report.page import Listing, Page, Part, Plot
from fastse.report.style import printable, styled

_MOST_FINDINGS = 100
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_SYMBOLS = {"good": "✓", "warning": "!", "bad": "✕"}


def document(page: Page, inputs: Sequence[str]) -> str:
    findings = [_tag("li", text) for text in page.findings[:_MOST_FINDINGS]]
    if (unlisted := len(page.findings) - _MOST_FINDINGS) > 0:
        findings.append(_tag("li", _rest(unlisted), "rest"))
    further = _around("ol", findings[MOST_MARKS:])
    if further:
        summary = _tag("summary", f"{len(page.findings) - MOST_MARKS:,} more")
        further = f'<details style="--listed: {MOST_MARKS}">{summary}{further}</details>'
    facts = (
        _around(
            "div", [_tag("dt", name), _tag("dd", value), *(_tag("dd", line, "remark") for line in remarks)]
        )
        for name, value, *remarks in page.facts
    )
    sections = (_around("section", [_tag("h2", s.title), *map(_part, s.parts)]) for s in page.sections)
    return f"""\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
{_tag("title", f"{page.verdict} – {page.title}")}
<style>{(resources.files("fastse.report") / "page.css").read_text("utf-8")}</style>
</head>
<body>
<main>
<header class="{page.tone}">
{_tag("p", page.title, "subject")}
<h1 data-symbol="{_SYMBOLS[page.tone]}">{_text(page.verdict)}</h1>
{_tag("p", page.explanation)}
{_around("ol", findings[:MOST_MARKS])}{further}
{_around("ul", (_tag("li", note) for note in page.notes))}
</header>
{_around("dl", facts)}
{"".join(sections)}
{_tag("footer", f"Made by fastse from {', '.join(inputs)}." if inputs else "Made by fastse.")}
</main>
</body>
</html>
"""


def _rest(count: int) -> str:
    return f"and {count:,} more, which the JSON output lists."


def _text(content: object) -> str:
    return escape(printable(str(content)))


def _tag(name: str, content: object, kind: str = "") -> str:
    return (
        f'<{name} class="{kind}">{_text(content)}</{name}>' if kind else f"<{name}>{_text(content)}</{name}>"
    )


def _around(name: str, elements: Iterable[str]) -> str:
    inner = "\n".join(elements)
    return inner and f"<{name}>\n{inner}\n</{name}>\n"


def _part(part: Part) -> str:
    if isinstance(part, Plot):
        drawing = f'<div class="scrolls" role="img" aria-label="{_text(part.caption)}">{_svg(part)}</div>'
        shown = f'<figure id="{part.name}">{drawing}{_tag("figcaption", part.caption)}</figure>'
    elif isinstance(part, Listing):
        shown = _table(part)
    else:
        return _tag("p", part)
    return f"<details>{_tag('summary', part.folded)}{shown}</details>" if part.folded else shown


def _table(table: Listing) -> str:
    kinds = ["figure" if heading.startswith(">") else "" for heading in table.headings]

    def row(name: str, cells: Iterable[object], marked: bool = False) -> str:
        inner = "".join(_tag(name, cell, kind) for cell, kind in zip(cells, kinds, strict=True))
        return f'<tr class="marked">{inner}</tr>' if marked else f"<tr>{inner}</tr>"

    marks = list(table.marked) or [False] * len(table.rows)
    head = _around("thead", [row("th", (heading.removeprefix(">") for heading in table.headings))])
    body = _around("tbody", (row("td", cells, mark) for cells, mark in zip(table.rows, marks, strict=True)))
    shown = f'<div class="scrolls"><table>{head}{body}</table></div>'
    if table.omitted > 0:
        shown += _tag("p", _rest(table.omitted), "remark")
    return shown


def _svg(plot: Plot) -> str:
    """The plot as inline SVG, in which the browser can search the text and show the tooltips."""
    file = io.StringIO()
    with styled({"svg.hashsalt": plot.name}):
        plot.draw().savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = file.getvalue()
    svg = re.sub(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', r"<svg \1>", svg[svg.index("<svg") :], count=1)
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)  # these would repeat from plot to plot
    # Matplotlib can give a point a link, but not a tip.
    return re.sub(
        r"""(?s)<a xlink:href=(["'])(.*?)\1[^>]*>(.*?)</a>""",
        lambda link: f"<g>{_tag('title', unescape(link[2]))}{link[3]}</g>",
        svg,
    )
