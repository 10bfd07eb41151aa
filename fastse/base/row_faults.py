"""Gathering a table's faults, so that one error can list them all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from fastse.base.errors import InputError

MOST_LISTED = 20  # faults in one message: about a screenful


@dataclass(frozen=True)
class _Fault:
    count: int
    examples: list[tuple[int, str]]  # the first rows that have it, and their messages


_gathered: ContextVar[list[_Fault] | None] = ContextVar("gathered", default=None)


def refuse_rows(faulty: NDArray[np.bool_], message: Callable[[int], str]) -> None:
    """Raise an `InputError` for the first faulty row, or within `all_faults` note the rows and go on."""
    rows = np.flatnonzero(faulty)
    if not rows.size:
        return
    gathered = _gathered.get()
    if gathered is None:
        more = f" ({rows.size - 1} more rows have this fault)" if rows.size > 1 else ""
        raise InputError(message(int(rows[0])) + more)
    gathered.append(_Fault(rows.size, [(row, message(row)) for row in rows[:MOST_LISTED].tolist()]))


@contextmanager
def all_faults() -> Iterator[None]:
    """Put off the errors of `refuse_rows` until the outermost such block ends, and raise them as one.

    The code in the block must be able to go on with faulty rows.
    """
    if _gathered.get() is not None:
        yield
        return
    gathered: list[_Fault] = []
    token = _gathered.set(gathered)
    try:
        yield
    except InputError:
        if not gathered:  # otherwise this error may be just a consequence of the gathered ones
            raise
    finally:
        _gathered.reset(token)
    if gathered:
        raise _listed(gathered)


def _listed(faults: list[_Fault]) -> InputError:
    # Take examples from each fault in turn, so that a common fault cannot crowd out a rare one.
    turns = [example for turn in zip_longest(*(f.examples for f in faults)) for example in turn if example]
    lines = [message for _, message in sorted(turns[:MOST_LISTED], key=lambda example: example[0])]
    count = sum(fault.count for fault in faults)
    if count == 1:
        return InputError(lines[0])
    rest = [f"and {count - len(lines):,} more"] if count > len(lines) else []
    return InputError("\n  ".join([f"there are {count:,} faults:", *lines, *rest]))
