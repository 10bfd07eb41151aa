"""A profile as tables of text."""

from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter

from fastse.base.ids import listing
from fastse.base.text import paragraphs
from fastse.engine.names import heading
from fastse.engine.plan import Plan
from fastse.profiling.comparison import Figures

Table = list[list[str]]  # with the headings as its first row

_MILLISECONDS = "{:,.3f}"
# Each line's name, its column, and its format.
_LINES = (
    ("Plan, ms", "plan_ms", _MILLISECONDS),
    *((f"  {phase}", f"{phase}_ms", _MILLISECONDS) for phase in ("rows", "order", "analysis", "layout")),
    ("Estimate, prepared, ms", "estimate_ms", _MILLISECONDS),
    *((f"  {step}, once", f"{step}_ms", _MILLISECONDS) for step in ("linearize", "assemble", "factor")),
    ("  substitute, once", "substitute_ms", _MILLISECONDS),
    ("Plan and first estimate, ms", "whole_ms", _MILLISECONDS),
    ("Inverse subset, ms", "inverse_subset_ms", _MILLISECONDS),
    ("Unknowns", "unknowns", "{:,}"),
    ("Entries in the matrix", "matrix_entries", "{:,}"),
    ("Entries in the factor", "factor_entries", "{:,}"),
    ("Fill, their ratio", "fill", "{:.2f}"),
    ("Operations to factor", "operations", "{:,}"),
    ("Memory, bytes", "memory_bytes", "{:,}"),
    ("Condition, scaled, 1-norm", "condition", "{:.1e}"),
    ("Digits of one solve", "digits", "{:.1f}"),
    ("Converged", "converged", "{}"),
    ("Iterations", "iterations", "{}"),
    ("Remaining step, pu or rad", "remaining_step", "{:.0e}"),
    ("Constraint violation, pu", "constraint_violation", "{:.0e}"),
)
_LEGEND = (
    "A sweep's cells have the digits of one solve; then the estimate's iterations and its remaining step.",
    "A '!' marks one that reports convergence though it is over ten tolerances from the optimum.",
    "'textbook', for comparison only, is the normal equations with even very precise rows in the gain.",
)


def summarize(plan: Plan, solvers: Sequence[Figures], sweep: Sequence[Figures], notes: Sequence[str]) -> str:
    parts = [
        paragraphs([heading(plan, "profile"), *notes, *_verdict(solvers)]),
        _aligned(_solver_table(solvers)),
    ]
    parts += [paragraphs(_LEGEND)] * bool(sweep)
    for change, rows in groupby(sweep, itemgetter("change")):
        parts.append(f"Multiplying {change}:\n{_aligned(_sweep_table(list(rows)))}")
    return "\n\n".join(parts)


def _verdict(solvers: Sequence[Figures]) -> list[str]:
    converged = [solver for solver in solvers if solver["converged"]]
    if not converged:
        return ["With no estimate, the single solve is measured on the model linearized at no load."]
    fastest = min(converged, key=itemgetter("estimate_ms"))
    lines = [f"The fastest prepared estimate is that of {_name(fastest)}."]
    if failed := [_name(solver) for solver in solvers if solver["converged"] is False]:
        lines.append(f"No estimate from {listing(failed)}.")
    if short := [_name(solver) for solver in solvers if solver["stopped_short"]]:
        lines.append(f"Reporting convergence, yet over ten tolerances from the optimum: {listing(short)}.")
    return lines


def _solver_table(solvers: Sequence[Figures]) -> Table:
    table = [["", *map(_name, solvers)]]
    table += [[name, *(_text(solver[key], form) for solver in solvers)] for name, key, form in _LINES]
    table[1][1:] = [
        cell if solver["installed"] else "not installed"
        for cell, solver in zip(table[1][1:], solvers, strict=True)
    ]
    return table


def _sweep_table(rows: Sequence[Figures]) -> Table:
    steps = [list(step) for _, step in groupby(rows, itemgetter("factor"))]
    return [
        ["by", *map(_name, steps[0])],
        *([f"{step[0]['factor']:.0e}", *map(_outcome, step)] for step in steps),
    ]


def _outcome(row: Figures) -> str:
    end = f"{row['iterations']:>2} {_text(row['remaining_step'], '{:.0e}'):>5}"
    mark = "!" if row["stopped_short"] else " "
    return f"{_text(row['digits'], '{:.1f}')}; {end if row['converged'] else 'fails':>8}{mark}"


def _name(row: Figures) -> str:
    return f"{row['method']}/{row['backend']}"


def _text(figure: object, form: str) -> str:
    if isinstance(figure, bool):
        return "yes" if figure else "no"
    return "-" if figure is None else form.format(figure)


def _aligned(table: Table) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in table
    )
