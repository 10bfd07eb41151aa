"""The command that estimates a scan or a series."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress

import fastse
from fastse.cli.arguments import (
    SOLVER_OPTIONS,
    NewCommand,
    add_analysis_arguments,
    calibrating,
    chosen,
    measurements_of,
    network_of,
)
from fastse.cli.output import deliver, exit_status
from fastse.engine.options import ESTIMATORS, whole
from fastse.estimation.chunks import Scans
from fastse.estimation.estimator import prepared_of
from fastse.io.pieces import ReadWholeInstead, read_pieces
from fastse.model.series import Series, is_series

_ALL_FORECASTS = "--pseudo-measurements=all"


def with_joined_values(words: Sequence[str]) -> list[str]:
    """Join `--pseudo-measurements all` into one word.

    If the flag took an optional value, argparse would take a file name after it for that value.
    """
    joined: list[str] = []
    for word in words:
        if joined and f"{joined[-1]}={word}" == _ALL_FORECASTS:
            joined[-1] = _ALL_FORECASTS
        else:
            joined.append(word)
    return joined


def register(command: NewCommand) -> None:
    parser = command("estimate", _estimate_file, "estimate the state from a scan or a series")
    add = add_analysis_arguments(parser)
    add("--estimator", choices=ESTIMATORS, default="wls", help="lav and huber resist bad data")
    add("--remove-bad-data", action="store_true", help="leave out bad meters and estimate again")
    add(
        "--pseudo-measurements",
        action="store_true",
        help="let the network's loads stand in for missing meters",
    )
    add(
        _ALL_FORECASTS,
        dest="pseudo_measurements",
        action="store_const",
        const="all",
        help="take every unmetered load and generator as a forecast",
    )
    add("--load-std", type=float, metavar="SHARE", help="the deviation of those forecasts (0.3)")
    add("--workers", type=int, metavar="N", help="threads for a series (1)")
    add("--scheduler", metavar="ADDRESS", help="estimate a series on this Dask cluster")


def _estimate_file(arguments: argparse.Namespace) -> int:
    """Estimate a scan or a series. A series is read in pieces if the file allows, and otherwise whole."""
    if arguments.workers is not None:
        whole("--workers", arguments.workers)
    network = network_of(arguments)
    how = chosen(arguments, "plan", "encoding", "date_order")
    with (
        suppress(ReadWholeInstead),
        closing(read_pieces(arguments.measurements, network=network, **how)) as pieces,
    ):
        calibrated = map(calibrating(arguments), pieces)
        return _estimate(arguments, network, next(calibrated), calibrated)
    return _estimate(arguments, network, measurements_of(arguments, network))


def _estimate(
    arguments: argparse.Namespace,
    network: fastse.Network,
    first: fastse.Measurements,
    later: Iterable[fastse.Measurements] | None = None,
) -> int:
    options = chosen(
        arguments, *SOLVER_OPTIONS, "estimator", "remove_bad_data", "pseudo_measurements", "load_std"
    )
    if not is_series(first):
        result = fastse.estimate(network, first, **options)
        deliver(result, arguments)
        return exit_status(result.converged, result.complete)
    from fastse.cli.streaming import stream  # one scan need not wait for it

    series = Series(first)

    def work() -> Iterator[Scans]:
        yield from Scans.of(series).chunks()
        for piece in map(Series, later or ()):
            if (readings := piece.in_terms_of(series.plan)) is None:
                raise ReadWholeInstead
            value, std_dev, suspect = readings
            yield from Scans(value, std_dev, piece.time, suspect).against(series.plan).chunks()

    estimator = prepared_of(fastse.Estimator(network, series.plan, **options))
    return stream(arguments, estimator, work(), None if later else len(series))
