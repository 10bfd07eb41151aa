"""The command line."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from numba.core import event

import fastse
from fastse.cli import estimate
from fastse.cli.arguments import Run
from fastse.cli.output import BAD_INPUT, DONE, NO_ESTIMATE, tell
from fastse_kernels import cache

_MODULES = ("estimate", "analyses", "observe", "losses", "profile", "simulate", "compile")
_COMPILING = (
    "compiling the kernels that this job needs, which can take up to a minute. They are {kept}. "
    "'fastse compile' does those of every command at once."
)


def run() -> int:
    """Run `main` as a whole process.

    Garbage collection of what the imports and Numba have allocated, during the job and again at exit, would
    take much of a small job's time. So those objects are frozen, and the rest is collected less often.
    """
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    words = estimate.with_joined_values(sys.argv[1:] if argv is None else argv)
    arguments = _parser(words[0] if words else "").parse_args(words)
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


def _parser(first_word: str = "") -> argparse.ArgumentParser:
    """If that word names a module of commands, the others are not imported."""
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

    for module in (first_word,) if first_word in _MODULES and first_word != "analyses" else _MODULES:
        import_module(f"{__name__}.{module}").register(command)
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
                tell(
                    _COMPILING.format(
                        kept="kept for later runs"
                        if cache.WRITTEN_TO
                        else "not kept, for lack of a writable folder"
                    )
                )
            self.announced = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
