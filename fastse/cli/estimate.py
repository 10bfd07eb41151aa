"""`fastse estimate`. The scans of a series stream from the file, through the workers, into the output."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import IO, Any

import fastse
from fastse.batch import chunks, tally
from fastse.batch.chunks import Scans
from fastse.batch.workers import engaged
from fastse.cli.arguments import measurements_of, network_of
from fastse.cli.output import _refuse_clashes, as_json, deliver, exit_status, write_any_report
from fastse.engine.plan import Plan
from fastse.errors import InputError, MissingExtraError
from fastse.io import atomic_path
from fastse.io.pieces import ReadWholeInstead, read_pieces
from fastse.io.table_writer import SUFFIXES, Append, appending
from fastse.options import whole
from fastse.progress import progress_bar
from fastse.report.overview import Overview
from fastse.series import Series, is_series
from fastse.tabular import Columns

_SPOOLED_BYTES = 1 << 22
_CONNECT_SECONDS = 10


def estimate_file(arguments: argparse.Namespace, options: dict[str, Any]) -> int:
    """One scan, or a series: in pieces if the file allows, and otherwise afresh from all of it."""
    if arguments.workers is not None:
        whole("--workers", arguments.workers)
    network = network_of(arguments)
    how = {name: getattr(arguments, name) for name in ("plan", "encoding", "date_order")}
    with (
        suppress(ReadWholeInstead),
        closing(read_pieces(arguments.measurements, network=network, **how)) as pieces,
    ):
        return _estimate(arguments, options, network, next(pieces), pieces)
    return _estimate(arguments, options, network, measurements_of(arguments, network))


def _estimate(
    arguments: argparse.Namespace,
    options: dict[str, Any],
    network: fastse.Network,
    first: fastse.Measurements,
    later: Iterable[fastse.Measurements] | None = None,
) -> int:
    if not is_series(first):
        result = fastse.estimate(network, first, **options)
        deliver(result, arguments)
        return exit_status(result.converged, result.complete)
    series = Series(first)

    def work() -> Iterator[Scans]:
        yield from Scans.of(series).chunks()
        for piece in map(Series, later or ()):
            if (readings := piece.in_terms_of(series.plan)) is None:
                raise ReadWholeInstead
            yield from Scans(*readings, piece.time).against(series.plan).chunks()

    estimator = fastse.Estimator(network, series.plan, **options)
    return _stream(arguments, estimator, work(), None if later else len(series))


def _stream(
    arguments: argparse.Namespace, estimator: fastse.Estimator, work: Iterable[Scans], total: int | None
) -> int:
    plan = estimator._plan
    with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, "w+") as records:
        with ExitStack() as stack:
            output = _Output(arguments, plan, records, stack)
            client = stack.enter_context(_connected(arguments.scheduler)) if arguments.scheduler else None
            workers = stack.enter_context(engaged(estimator, arguments.workers, client))
            bar = stack.enter_context(progress_bar(sys.stderr.isatty(), total, "Estimating", "scans"))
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
        self.totals, self._overview = tally.Tally(plan), Overview(plan)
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
