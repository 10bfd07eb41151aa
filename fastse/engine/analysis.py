"""Observability analysis, and a schedule under which no pivot vanishes.

The leading part of the tableau, up to any time in the schedule, is nonsingular on two conditions:

1. Its states are determined by the folded rows and its own kept rows, with the later states held fixed.
2. Its constraints are independent on those states.

Eliminating the generic Jacobian in the same order checks both exactly. Where (1) fails, a later row is folded
as well, and if there is none the state is unobservable. Where (2) fails, the constraint is delayed until a
later state, and if there is none it is redundant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastse.base.arrays import expand, flags, inverse, where
from fastse.base.columns import Flags, Indices
from fastse.engine.generic import echelon, generic_jacobian, moves_with
from fastse.engine.places import touching
from fastse.engine.rows import Rows, any_row
from fastse.engine.schedule import NEVER, Schedule
from fastse_kernels.equations import CURRENT, Sites
from fastse_kernels.rank import Matrix, Part


@dataclass(frozen=True)
class Analysis:
    used: Flags  # (rows)
    redundant: Flags  # (rows) exact rows that others imply; they are not used
    held: Flags  # (variables, 2) states that the solve does not move
    unobservable: Flags  # (variables) live buses whose voltage is not determined
    null: Indices  # (variables, 2) a random null vector of the used rows
    schedule: Schedule
    matrix: Matrix
    counted: Part  # of the matrix: the rows that make states observable, and the unknown states

    @cached_property
    def critical(self) -> Flags:
        """The used rows without which something would be unobservable."""
        return self.counted.rows & (echelon(self.matrix, self.counted, left_null=True).left_null == 0)

    def undetermined(self, sites: Sites) -> Flags:
        """The rows of any sites on this network whose value the estimate leaves open."""
        open_rows = np.repeat(touching(sites, self.unobservable), 2)
        if self.null.any():
            open_rows |= moves_with(
                generic_jacobian(sites, np.arange(self.unobservable.size)), self.null.ravel()
            )
        return open_rows


def analyse(
    rows: Rows,
    matrix: Matrix,
    schedule: Schedule,
    present: Flags,
    fixed: Flags,
    bus_count: int,
    *,
    has_full_prior: bool,
    block_pivots: bool,
) -> Analysis:
    """Analyse the `present` rows, given that the states in `fixed` (variables, 2) are known.

    `matrix` is the generic Jacobian in the schedule's order. Without `block_pivots`, a state's pivot cannot
    use the rows in its own block. If the problem `has_full_prior`, on every state, nothing is dropped or held
    for being unobservable.
    """
    sites, rank, order = rows.generic_sites, schedule.rank, inverse(schedule.rank)
    due = np.repeat(2 * np.arange(rank.size), 2)
    exact, has_variance = rows.is_constraint, rows.variance > 0
    used, redundant, unobservable = present & ~rows.implied, present & rows.implied, np.zeros(rank.size, bool)
    to_keep = used & (exact | np.repeat(~schedule.folded, 2))
    time = _give_times(sites, schedule, any_row(to_keep))
    used[rows.tap_priors] = False
    while True:
        # Condition (1). A column is due at its variable's time. A folded row is always ready to be its
        # pivot, and a kept one from its own time on, or from just after it without block pivots.
        counted = counted_rows(rows, used)
        ready = np.repeat(np.where(schedule.folded, -1, time if block_pivots else time | 1), 2)
        unknown = ~(fixed | unobservable[:, None]).take(order, 0).ravel()
        reduced = echelon(matrix, part := Part(counted, unknown, ready, due))
        null = reduced.null.reshape(-1, 2).take(rank, 0)
        moving = unknown if has_full_prior else unknown & (reduced.pivot >= 0)

        # A tap that the meters leave open gets its prior, before any bus is given up for it.
        if (unseen := rows.tap_priors[(null[rows.tap_variables, 1] != 0) & ~used[rows.tap_priors]]).size:
            used[unseen] = True
            continue
        if null.any() and not has_full_prior:
            # A row on an unobservable bus says nothing about the others, but its losses would bias them.
            undetermined = any_row(null.ravel() != 0)
            unobservable[:bus_count] |= undetermined[:bus_count]
            lost = np.repeat(
                touching(sites, unobservable) | (touching(sites, undetermined) & (sites.quantity == CURRENT)),
                2,
            )
            lost |= ~counted & moves_with(matrix, reduced.null)
            if (used & lost).any() or undetermined[:bus_count].any():
                used &= ~lost
                redundant &= ~lost
                continue

        # Condition (2), with the exact rows as pivots in the order of their times.
        binding, due_time = used & exact & ~rows.in_doubt, time.repeat(2)
        # A constraint with some variance may repeat others, but must not make an exact one redundant.
        priority = np.where(binding, due_time + has_variance * 4 * rank.size, 0)
        pivot = echelon(matrix, Part(binding, moving, priority, np.full(due.size, -1))).pivot
        repeated = binding & ~has_variance & ~flags(binding.size, pivot[pivot >= 0])
        late = where(pivot >= 0)
        late = late[due[late] > due_time[pivot[late]]]
        if not late.size and not repeated.any():
            break
        np.maximum.at(time, pivot[late] // 2, due[late] + 1)
        used &= ~repeated
        redundant |= repeated

    early = (
        reduced.pivot[(reduced.pivot >= 0) & (ready[reduced.pivot] > due)]
        if ready.size
        else reduced.pivot[:0]
    )
    time[~any_row(used) & (schedule.time == NEVER)] = NEVER
    return Analysis(
        used=used,
        redundant=redundant,
        matrix=matrix,
        counted=part,
        held=~moving.reshape(-1, 2).take(rank, 0),
        unobservable=unobservable,
        null=null,
        schedule=Schedule(rank, time, schedule.folded | flags(time.size, early // 2)),
    )


def counted_rows(rows: Rows, used: Flags) -> Flags:
    """The rows that make states observable. A current's magnitude without its angle leaves a sign open."""
    counted = used & ~rows.is_prior
    counted[1::2] &= (rows.sites.quantity != CURRENT) | used[::2]
    return counted


def _give_times(sites: Sites, schedule: Schedule, needed: Flags) -> Indices:
    """The schedule's times, with each needed site that has none placed after all of its variables."""
    time, lacking = schedule.time.copy(), where(needed & (schedule.time == NEVER))
    if not lacking.size:
        return time
    owner, entry = expand(sites.start[lacking], sites.start[lacking + 1] - sites.start[lacking])
    time[lacking] = 1
    np.maximum.at(time, lacking[owner], 2 * schedule.rank[sites.variable[entry]] + 1)
    return time
