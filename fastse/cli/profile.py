"""The command that compares the solvers."""

import argparse
import sys

import fastse
from fastse.cli.arguments import NewCommand, add_iteration_arguments, add_scan_arguments, chosen, read_inputs
from fastse.cli.output import deliver, exit_status
from fastse.profiling.sweeps import EXTENTS


def register(command: NewCommand) -> None:
    parser = command("profile", _profile, "compare the tableau and the normal equations on each back end")
    add = add_scan_arguments(parser, judging=False)
    add_iteration_arguments(parser)
    add("--repeats", type=int, default=5, metavar="N", help="the most runs that a time is the median of")
    add("--sweep", choices=EXTENTS, default="auto", help="of weights and a short line; auto goes by size")


def _profile(arguments: argparse.Namespace) -> int:
    passed = ("model", "tolerance", "max_iterations", "zero_injection", "repeats", "sweep")
    found = fastse.profile(
        *read_inputs(arguments),
        progress=sys.stderr.isatty(),
        **chosen(arguments, *passed),
    )
    deliver(found, arguments)
    return exit_status(found.converged, found.complete)
