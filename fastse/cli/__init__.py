"""The command line."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from numba.core import event

import fastse
from fastse.cli import analyses, compile, estimate, losses, observe, profile, simulate
from fastse.cli.arguments import Run
from fastse.cli.output import BAD_INPUT, DONE, NO_ESTIMATE, tell

_COMPILING = (
    "compiling kernels that are not cached yet, which can take a minute or more. "
    "'fastse compile' caches those of every command at once."
)


def run() -> int:
    """Run `main` as a whole process.

    Garbage collection of what the imports and Numba have allocated, during the job and again at exit, would
    take much of a small job's time. So those objects are frozen.
    """
    gc.freeze()
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(estimate.with_joined_values(sys.argv[1:] if argv is None else argv))
    arguments.warned = []  # so that a result's messages do not repeat them

    def warn(message: Warning | str, *_: object, **__: object) -> None:
        arguments.warned.append(str(message))
        tell(message)

    try:
        with _announcing_compilation(), warnings.catch_warnings():
            warnings.showwarning = warn
            status = arguments.run(arguments)
        sys.stdout.flush()
    except fastse.FastSEError as error:
        tell(error)
        return NO_ESTIMATE if isinstance(error, fastse.PowerFlowError) else BAD_INPUT
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastse",
        description=fastse.__doc__,
        epilog="Exit status: 0 done, whatever was found; 2 bad input; 3 no estimate; 4 a partial estimate.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Run, job: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        subparser.add_argument(
            "--json", action="store_true", help="print one JSON object instead of a summary"
        )
        subparser.set_defaults(run=run)
        return subparser

    for module in (estimate, analyses, observe, losses, profile, simulate, compile):
        module.register(command)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"fastse {metadata.version('fastse')}")
        parser.exit()


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    class Announcer(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                tell(_COMPILING)
            self.announced = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
