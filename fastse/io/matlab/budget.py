"""Bounds on the memory and the work that a short MATLAB file can ask for."""

from weakref import WeakValueDictionary, finalize

from fastse.io.matlab.arrays import MOST_ELEMENTS, Matrix
from fastse.io.matlab.tokens import MatlabError

MOST_HELD = 2 * MOST_ELEMENTS
MOST_COMPUTED = 1_000_000_000  # hundreds of edits to the largest table of a 70,000-bus case
_SMALL = 1_000  # elements; a smaller matrix counts as work, but not as memory


class OverBudgetError(MatlabError):
    """Unlike other errors, this ends the reading, whether or not the value is needed."""


class Budget:
    def __init__(self) -> None:
        self._computed = 0
        self._held = 0
        self._known: WeakValueDictionary[int, Matrix] = WeakValueDictionary()

    def charge(self, value: Matrix, line: int) -> Matrix:
        self._computed += value.size
        if value.size > _SMALL and id(value) not in self._known:
            self._known[id(value)] = value
            self._held += value.size
            finalize(value, self._release, value.size)
        if self._held > MOST_HELD:
            raise OverBudgetError(f"the matrices may hold at most {MOST_HELD:,} elements together", line)
        if self._computed > MOST_COMPUTED:
            raise OverBudgetError(f"the statements may compute at most {MOST_COMPUTED:,} elements", line)
        return value

    def _release(self, size: int) -> None:
        self._held -= size
