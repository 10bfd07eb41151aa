"""The table of tap changers' positions, and the tap that each position gives."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Coded, Flags, Floats, Indices, Texts
from fastse.base.errors import InputError
from fastse.base.ids import Ids, is_empty
from fastse.base.table import Origin, Table

MOST_POSITIONS = 1000  # of one changer, when they are counted out between two limits


class Changers(NamedTuple):
    """The rows of changer k are `order[first[k] : last[k] + 1]`, by rising position."""

    branch: Ids
    order: Indices
    first: Indices
    last: Indices


class TapSteps(Table):
    """Tap changers, with one row for each position of each. A branch has at most one changer.

    `tap` is the value that `Branches.tap` has at that `position`. `side` is the winding that the changer
    is on, "from" or "to". On the to winding, multiplying the tap by k also divides the branch's impedances
    by k² and multiplies its shunt admittances by k².
    """

    COLUMNS: ClassVar = {"branch": "id", "position": float, "tap": float, "side": str}
    branch: Ids
    position: Floats
    tap: Floats
    side: Texts
    _changers: Changers

    def __init__(
        self,
        branch: ArrayLike = (),
        position: ArrayLike = (),
        tap: ArrayLike = (),
        *,
        side: ArrayLike = "from",
        origin: Origin | None = None,
    ) -> None:
        self._fill(locals())
        self.refuse(is_empty(self.branch), "the branch is empty")
        self._require_finite("position", "tap")
        self.refuse(self.tap <= 0, "tap must be positive")
        self.refuse(
            (self.side != "from") & (self.side != "to"),
            lambda row: f"side must be 'from' or 'to', not {str(self.side[row])!r}",
        )
        codes = Coded.of(self.branch).codes
        order = np.lexsort((self.position, codes))
        first = np.flatnonzero(np.diff(codes[order], prepend=-1))
        last = np.flatnonzero(np.diff(codes[order], append=-1))
        vars(self)["_changers"] = Changers(self.branch[order[first]], order, first, last)
        self._check_changers()

    def _check_changers(self) -> None:
        _, order, first, last = self._changers
        below = np.empty_like(order)  # the row of the next lower position; for the lowest, its own
        below[order], below[order[first]] = np.roll(order, 1), order[first]
        has_below = below != np.arange(len(self))

        def refuse(faulty: Flags, cause: str) -> None:
            self.refuse(
                faulty,
                lambda row: cause.format(
                    branch=self.branch[row], position=self.position[row], other=self.origin.row(below[row])
                ),
            )

        alone = np.zeros(len(self), bool)
        alone[order[first]] = first == last
        refuse(alone, "branch {branch} has only the position {position:g}; a changer needs two or more")
        refuse(
            has_below & (self.position == self.position[below]),
            "position {position:g} of branch {branch} is already given by {other}",
        )
        refuse(self.side != self.side[below], "branch {branch} has its changer on the other side in {other}")
        direction = np.empty(len(self))
        direction[order] = np.repeat(self.tap[order[last]] - self.tap[order[first]], last - first + 1)
        refuse(
            has_below & ((self.tap - self.tap[below]) * np.sign(direction) <= 0),
            "the taps of branch {branch} must only rise or only fall with the position, "
            "which they do not between {other} and position {position:g}",
        )

    @classmethod
    def even(
        cls,
        branch: ArrayLike,
        lowest: ArrayLike,
        highest: ArrayLike,
        step: ArrayLike,
        *,
        neutral: ArrayLike = 0,
        neutral_tap: ArrayLike = 1.0,
        side: ArrayLike = "from",
    ) -> TapSteps:
        """Changers with the whole positions `lowest` to `highest`. Give one value, or one a branch.

        Each position above `neutral` adds the share `step` to the voltage of the winding on that `side`. So
        the tap is `neutral_tap` times 1 + step·(position - neutral), or on the to side divided by that.
        """
        given = _EvenChangers(locals() | {"origin": Origin("tap changers")})
        owner, position = positions_between(given.lowest, given.highest)
        voltage = 1 + given.step[owner] * (position - given.neutral[owner])
        if (voltage <= 0).any():
            row = int(voltage.argmin())
            raise InputError(
                f"{given.origin.row(owner[row])}: the winding has no voltage left at position "
                f"{position[row]:g}; step is a share, such as 0.0125 for 1.25%"
            )
        tap = given.neutral_tap[owner] * np.where(given.side[owner] == "to", 1 / voltage, voltage)
        return cls(given.branch[owner], position, tap, side=given.side[owner])


class _EvenChangers(Table):
    """The checked arguments of `TapSteps.even`."""

    COLUMNS: ClassVar = {
        "branch": "id",
        "lowest": float,
        "highest": float,
        "step": float,
        "neutral": float,
        "neutral_tap": float,
        "side": str,
    }
    branch: Ids
    side: Texts
    lowest: Floats
    highest: Floats
    step: Floats
    neutral: Floats
    neutral_tap: Floats

    def __init__(self, arguments: dict[str, object]) -> None:
        self._fill(arguments)
        self._require_unique(self.branch)
        self._require_finite("lowest", "highest", "step", "neutral", "neutral_tap")
        self.refuse((self.lowest % 1 != 0) | (self.highest % 1 != 0), "the limits must be whole numbers")
        self.refuse(self.highest <= self.lowest, "highest must be above lowest")
        self.refuse(self.highest - self.lowest >= MOST_POSITIONS, f"more than {MOST_POSITIONS} positions")
        self.refuse(self.step == 0, "step must not be 0")
        self.refuse(self.neutral_tap <= 0, "neutral_tap must be positive")


def positions_between(lowest: Floats, highest: Floats) -> tuple[Indices, Floats]:
    """Every whole position within each pair of limits, rising: which pair it is of, and the position.

    A pair that is not finite, or that is further apart than any changer's limits, has none.
    """
    start = np.ceil(lowest)
    count = np.floor(highest) - start + 1
    count = np.where((count > 0) & (count <= MOST_POSITIONS), count, 0).astype(int)
    owner = np.repeat(np.arange(count.size), count)
    return owner, start[owner] + (np.arange(owner.size) - (count.cumsum() - count)[owner])
