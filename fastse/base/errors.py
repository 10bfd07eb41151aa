"""The errors that fastse raises."""

from importlib import import_module
from types import ModuleType


class FastSEError(Exception):
    """Base of every error that fastse raises."""


class InputError(FastSEError, ValueError):
    """A file, table or argument is wrong. The message names the place and the cause."""


class MissingExtraError(FastSEError, ImportError):
    """An optional dependency is needed. The message says how to install it."""


class PowerFlowError(FastSEError):
    """The network has no power flow solution to simulate a scan from."""


def import_extra(module: str, extra: str, purpose: str, first: str = "") -> ModuleType:
    """A module that comes with an extra. `first` says what to do before installing that."""
    try:
        return import_module(module)
    except ImportError as error:
        command = f'In a checkout of fastse, run: pip install ".[{extra}]"'
        raise MissingExtraError(f"{purpose} needs the '{extra}' extra. {first}{command}") from error
