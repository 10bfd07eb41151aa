"""What a command prints, writes and returns."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

import fastse
from fastse.base.errors import InputError
from fastse.base.result_tables import Columns
from fastse.io import atomic_path, write_table
from fastse.io.files import require_writable
from fastse.io.table_writer import SUFFIXES, require_table_path
from fastse.observability.result import Observability, analysis_of
from fastse.results.result import Result, tables_of

DONE, BAD_INPUT, NO_ESTIMATE, PARTIAL_ESTIMATE = 0, 2, 3, 4

# The arguments, of any command, that name a file.
_INPUTS = ("network", "switches", "measurements", "meters", "plan", "forecast", "calibration")
_OUTPUTS = (
    "out",
    "network_out",
    "real_network_out",
    "calibration_out",
    "switches_out",
    "measurements_out",
    "forecast_out",
    "report",
)

# Reports and profiles are imported where they are needed, which spares other jobs a tenth of a second.
Answer: TypeAlias = "Result | Observability | fastse.Profile"


def deliver(answer: Answer, arguments: argparse.Namespace) -> None:
    if arguments.out:
        _write(answer, arguments)
    write_any_report(answer, arguments)
    print(as_json(answer.to_dict()) if arguments.json else answer.summary())
    if arguments.json:
        tell(*(message for message in answer.messages if message not in arguments.warned))


def tell(*messages: object) -> None:
    """Print on standard error, so that standard output holds only the result."""
    for message in messages:
        print(f"fastse: {message}", file=sys.stderr)


def write_any_report(subject: object, arguments: argparse.Namespace) -> None:
    if report := getattr(arguments, "report", None):
        from fastse.report import write_page

        inputs = [Path(path).name for name in _INPUTS if (path := getattr(arguments, name, None))]
        write_page(subject, report, inputs)


def exit_status(converged: bool, complete: bool) -> int:
    return DONE if complete else PARTIAL_ESTIMATE if converged else NO_ESTIMATE


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, allow_nan=False)


def _write(answer: Answer, arguments: argparse.Namespace) -> None:
    path = arguments.out
    if path.is_dir():
        tables = {path / f"{name}.csv": columns for name, columns in _tables(answer).items()}
        refuse_clashes(arguments, list(tables))
        with ExitStack() as all_or_none:
            for file, columns in tables.items():
                write_table(columns, all_or_none.enter_context(atomic_path(file)))
    elif path.suffix.lower() in SUFFIXES:
        write_table(next(iter(_tables(answer).values())), path)
    else:
        with atomic_path(path) as scratch:
            scratch.write_text(as_json(answer.to_dict()) + "\n")


def _tables(answer: Answer) -> dict[str, Columns]:
    """The main one comes first."""
    if isinstance(answer, Observability):
        return analysis_of(answer).tables()
    if isinstance(answer, Result):
        return tables_of(answer).by_name()
    from fastse.profiling.result import profile_tables_of

    return profile_tables_of(answer)


def refuse_overwriting(arguments: argparse.Namespace) -> None:
    """Refuse, before any work is done, an output that would replace an input or could not be written."""
    refuse_clashes(arguments)
    for name in _OUTPUTS:
        if not (path := getattr(arguments, name, None)):
            continue
        if name == "report":
            from fastse.report import require_report_path

            require_report_path(path)
        elif name == "out" and os.path.isdir(path):
            require_writable(Path(path, ".table"))
        elif Path(path).suffix.lower() in SUFFIXES:
            require_table_path(path)
        else:
            require_writable(path)


def refuse_clashes(arguments: argparse.Namespace, more_outputs: Sequence[Path] = ()) -> None:
    """No output may be an input, or another output."""
    inputs, outputs = (
        [Path(path).expanduser() for name in names if (path := getattr(arguments, name, None))]
        for names in (_INPUTS, _OUTPUTS)
    )
    taken = [path for path in inputs if os.path.exists(path)]
    for output in (*outputs, *more_outputs):
        for other in taken:
            if output.resolve() == other.resolve() or (
                output.exists() and other.exists() and output.samefile(other)
            ):
                raise InputError(f"{output}: writing this would overwrite {other}; choose another name")
        taken.append(output)
