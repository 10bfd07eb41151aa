"""The command that analyses a meter plan."""

import argparse
import sys

import fastse
from fastse.cli.arguments import NewCommand, add_scan_arguments, chosen, read_inputs
from fastse.cli.output import DONE, deliver
from fastse.observability.wording import PLACEMENTS


def register(command: NewCommand) -> None:
    parser = command("observe", _observe, "find islands, missing meters and critical tuples in a meter plan")
    add = add_scan_arguments(parser, optional=True)
    add("--max-k", type=int, default=3, metavar="K", help="the largest critical tuples to list")
    add("--place", choices=PLACEMENTS, help="the fewest PMUs, or the meters that leave none critical")
    add("--max-tuples", type=int, default=1_000_000, metavar="N", help="where the search for tuples stops")
    add("--time-limit", type=float, default=300.0, metavar="SECONDS", help="for the tuples, and for --place")


def _observe(arguments: argparse.Namespace) -> int:
    passed = ("model", "max_k", "place", "zero_injection", "threshold", "max_tuples", "time_limit")
    found = fastse.observe(
        *read_inputs(arguments, values_needed=False),
        progress=sys.stderr.isatty(),
        **chosen(arguments, *passed),
    )
    deliver(found, arguments)
    return DONE
