"""The command that finds non-technical losses."""

import argparse
import sys

import fastse
from fastse.cli.arguments import NewCommand, add_scan_arguments, chosen, read_inputs
from fastse.cli.output import deliver, exit_status
from fastse.losses import find_losses

_PASSED = ("model", "zero_injection", "threshold", "gain_std", "power_gain_std")


def register(command: NewCommand) -> None:
    add = add_scan_arguments(command("losses", _losses, "find theft in one scan or a series"))
    add("--forecast", metavar="FILE", help="a measurement table of forecast loads, with their deviations")
    add("--gain-std", type=float, metavar="SHARE", help="spread of the voltmeters' gain errors (estimated)")
    add(
        "--power-gain-std",
        type=float,
        metavar="SHARE",
        help="the same of the power meters (class 1; 0 if exact)",
    )


def _losses(arguments: argparse.Namespace) -> int:
    network, measurements = read_inputs(arguments)
    how = {"network": network, "encoding": arguments.encoding, "date_order": arguments.date_order}
    forecast = fastse.read_measurements(arguments.forecast, **how) if arguments.forecast else None
    options = chosen(arguments, *_PASSED)
    result = find_losses(network, measurements, forecast, progress=sys.stderr.isatty(), **options)
    deliver(result, arguments)
    return exit_status(result.converged, result.complete)
