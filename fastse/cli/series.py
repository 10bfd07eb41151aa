"""`fastse estimate` on a series: scans stream from the file, through the workers, into the output."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any

import fastse
from fastse.batch import chunks, tally
from fastse.batch.chunks import Scans
from fastse.batch.workers import engaged
from fastse.cli.output import _refuse_clashes, as_json, exit_status
from fastse.engine.plan import Plan
from fastse.errors import InputError, MissingExtraError
from fastse.io import atomic_path
from fastse.io.table_stream import Append, appending
from fastse.io.table_writer import SUFFIXES
from fastse.progress import progress_bar
from fastse.result import Columns

_SPOOLED_BYTES = 1 << 22
_CONNECT_SECONDS = 10


def estimate_series(
    arguments: argparse.Namespace, estimator: fastse.Estimator, pieces: Iterable[Scans], total: int | None
) -> int:
    """`total` is the number of scans, if that is known."""
    if arguments.report:
        raise InputError("--report shows one scan, and this is a series; --out writes a table of it")
    plan = estimator._plan
    with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, "w+") as records:
        with ExitStack() as stack:
            output = _Output(arguments, plan, records, stack)
            client = stack.enter_context(_connected(arguments.scheduler)) if arguments.scheduler else None
            workers = stack.enter_context(engaged(estimator, arguments.workers, client))
            bar = stack.enter_context(progress_bar(sys.stderr.isatty(), total, "Estimating", "scans"))
            work = (chunk for piece in pieces for chunk in piece.chunks())
            for kept in stack.enter_context(closing(workers.map(chunks.estimates, work))):
                output.add(kept)
                bar.update(len(kept["time"]))
        output.finish()
    totals = output.totals
    return exit_status(totals.total["converged"] > 0, totals.total["complete"] == totals.scans)


class _Output:
    """Tables are written as chunks come. `scans[]` waits in `records`, as the totals go before it."""

    def __init__(self, arguments: argparse.Namespace, plan: Plan, records: IO[str], stack: ExitStack) -> None:
        self._arguments, self._plan, self._records = arguments, plan, records
        self.totals = tally.Tally(plan)
        self._buses: Append | None = None
        self._scans: Append | None = None
        path = arguments.out
        if path and path.is_dir():
            files = [path / "buses.csv", path / "scans.csv"]
            _refuse_clashes(arguments, files)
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

    def finish(self) -> None:
        if self._json_file:
            with atomic_path(self._json_file) as scratch, scratch.open("w") as file:
                self._write_json(file)
        if not self._arguments.json:
            print(self.totals.summary())
            return
        self._write_json(sys.stdout)
        for message in self.totals.messages:
            print(f"fastse: {message}", file=sys.stderr)

    def _write_json(self, file: IO[str]) -> None:
        file.write(as_json(self.totals.to_dict() | {"scans": []}).removesuffix("]}"))
        self._records.seek(0)
        shutil.copyfileobj(self._records, file)
        file.write("]}\n")


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise MissingExtraError.needing("dask", "--scheduler") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print(f"fastse: waiting for a worker to join {address}", file=sys.stderr)
        yield client
