"""The scans of a series stream through the workers into the output, so memory does not grow with them."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any

from fastse.base.errors import InputError, import_extra
from fastse.base.progress import progress_bar
from fastse.base.result_tables import Columns
from fastse.cli.output import as_json, exit_status, refuse_clashes, tell, write_any_report
from fastse.engine.plan import Plan
from fastse.estimation import chunks, tally
from fastse.estimation.chunks import Scans
from fastse.estimation.prepared import PreparedEstimator
from fastse.estimation.workers import worker_pool
from fastse.io import atomic_path
from fastse.io.table_writer import SUFFIXES, Append, appending
from fastse.report.overview import Overview

_SPOOLED_BYTES = 1 << 22
_CONNECT_SECONDS = 10


def stream(
    arguments: argparse.Namespace, estimator: PreparedEstimator, work: Iterable[Scans], total: int | None
) -> int:
    """Estimate the scans, write the output and return the exit status. `total` counts them, if known."""
    with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, "w+") as records:
        with ExitStack() as stack:
            output = _Output(arguments, estimator.plan, records, stack)
            client = stack.enter_context(_connected(arguments.scheduler)) if arguments.scheduler else None
            workers = stack.enter_context(worker_pool(estimator, arguments.workers, client))
            bar = stack.enter_context(progress_bar(sys.stderr.isatty(), total, "Estimating", "scans"))
            for kept in stack.enter_context(closing(workers.map(chunks.estimates, work))):
                output.add(kept)
                bar.update(len(kept["time"]))
        output.finish()
    return exit_status(output.totals.any_converged, output.totals.all_complete)


class _Output:
    """Tables are written as the chunks arrive.

    The entries of `scans[]` wait in `records`, because the totals come before them in the JSON.
    """

    def __init__(self, arguments: argparse.Namespace, plan: Plan, records: IO[str], stack: ExitStack) -> None:
        self._arguments, self._plan, self._records = arguments, plan, records
        self.totals, self._overview = tally.Tally(plan), Overview(plan)
        self._buses: Append | None = None
        self._scans: Append | None = None
        path = arguments.out
        if path and path.is_dir():
            files = [path / "buses.csv", path / "scans.csv"]
            refuse_clashes(arguments, files)
            self._buses, self._scans = (stack.enter_context(appending(file)) for file in files)
        elif path and path.suffix.lower() in SUFFIXES:
            self._buses = stack.enter_context(appending(path))
        self._json_file = None if self._buses else path

    def add(self, kept: Columns) -> None:
        if self._buses:
            self._buses(tally.bus_table(self._plan, kept))
        if self._scans:
            self._scans(tally.scan_table(kept))
        if self._arguments.json or self._json_file:
            for record in tally.scan_records(self._plan, kept, with_buses=not self._buses):
                self._records.write(", " * bool(self._records.tell()) + as_json(record))
        self.totals.add(kept)
        if self._arguments.report:
            self._overview.add(kept)

    def finish(self) -> None:
        write_any_report(self._overview, self._arguments)
        if self._json_file:
            with atomic_path(self._json_file) as scratch, scratch.open("w") as file:
                self._write_json(file)
        if not self._arguments.json:
            print(self.totals.summary())
            return
        self._write_json(sys.stdout)
        tell(*self.totals.messages)

    def _write_json(self, file: IO[str]) -> None:
        file.write(as_json(self.totals.to_dict() | {"scans": []}).removesuffix("]}"))
        self._records.seek(0)
        shutil.copyfileobj(self._records, file)
        file.write("]}\n")


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            tell(f"waiting for a worker to join {address}")
        yield client
