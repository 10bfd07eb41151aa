"""Critical rows, critical sets and critical tuples, by size."""

from functools import cached_property
from time import monotonic
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import expand, offsets
from fastse.base.columns import Flags, Indices
from fastse.base.progress import progress_bar
from fastse.observability.matrices import compressed
from fastse.observability.structure import Structure, labels, members
from fastse_kernels import tuples as kernels
from fastse_kernels.rank import PRIME

_SPARE = 3  # sketch vectors beyond a tuple's size; each divides the chance of a false tuple by PRIME
_STEPS = 500_000  # of the search, between checks of the time limit
_BATCH = 10_000
_STORE, _LEAST_STORE = 60, 10**6  # the search's room for circuits: entries a row, and a fixed number


class Limits(NamedTuple):
    max_k: int
    max_tuples: int
    seconds: float


class CriticalSets:
    """The rows with a zero sketch are critical, and those with parallel sketches form a critical set."""

    def __init__(self, structure: Structure) -> None:
        sketch = structure.sketch.of_width(2 + _SPARE)
        checked = np.flatnonzero(sketch.any(1))
        self.critical: Flags = structure.counted & ~sketch.any(1)
        lead = _first_nonzero(sketch[checked])
        label = labels(sketch[checked] * _reciprocal(lead)[:, None] % PRIME)
        # Each checked row is in one class: a critical set, or itself alone.
        self.size: Indices = np.bincount(label)
        self.rows: Indices = checked[np.argsort(label, kind="stable")]
        self.start: Indices = offsets(self.size)[:-1]
        self.of_row: Indices = np.full(len(sketch), -1)
        self.of_row[checked] = label
        shared = self.size[label] > 1
        self.sets = members(labels(label[shared]), checked[shared])

    def pairs(self) -> Indices:
        end = np.repeat(self.start + self.size, self.size)
        after = np.arange(self.rows.size) + 1
        return self.rows[np.column_stack(expand(after, end - after))]

    def expanded(self, classes: Indices) -> Indices:
        """Every choice of one row from each class of each tuple."""
        chosen = classes
        for place in range(classes.shape[1]):
            owner, member = expand(self.start[chosen[:, place]], self.size[chosen[:, place]])
            chosen = chosen[owner]
            chosen[:, place] = self.rows[member]
        return chosen


class Tuples:
    """`by_size[k - 1]` holds every critical tuple of k rows.

    If a limit stops the search, that size and all larger ones are left out, and `cut_short` says why.
    """

    def __init__(self, structure: Structure, sets: CriticalSets, limits: Limits, progress: bool) -> None:
        max_k, max_tuples, time_limit = limits
        self._structure, self._sets, self._progress = structure, sets, progress
        self._room, self._deadline = max_tuples, monotonic() + time_limit
        self.by_size: list[Indices] = []
        self.cut_short = ""
        # A critical tuple has at most redundancy + 1 rows.
        for k in range(1, min(max_k, max(structure.redundancy + 1, 2)) + 1):
            found = self._of_size(k)
            if found is None:
                limit = f"{max_tuples:,} tuples" if self._room < 0 else f"{time_limit:g} s"
                self.cut_short = f"The search for tuples of {k} was cut short at its limit of {limit}"
                break
            self.by_size.append(found)

    @cached_property
    def smallest(self) -> Indices:
        """The size of each row's smallest tuple, or 0."""
        smallest = np.zeros(self._structure.counted.size, int)
        for found in reversed(self.by_size):
            smallest[found] = found.shape[1]
        return smallest

    def _fits(self, count: float) -> bool:
        self._room -= int(count)
        return self._room >= 0

    def _of_size(self, k: int) -> Indices | None:
        sets = self._sets
        if k == 1:
            return np.flatnonzero(sets.critical)[:, None] if self._fits(sets.critical.sum()) else None
        if k == 2:
            return sets.pairs() if self._fits(np.sum(sets.size * (sets.size - 1)) / 2) else None
        # The members of a critical set are interchangeable, so the search takes one from each set.
        search = _new_search(self._structure, sets.rows[sets.start], k)
        batch, found = np.empty((_BATCH, k), np.int64), []
        with progress_bar(self._progress, sets.size.size, f"Tuples of {k}", "rows") as bar:
            while search.status["depth"][0] >= 0:
                classes = sets.of_row[batch[: kernels.advance(search, _STEPS, batch)]]
                if not self._fits(sets.size[classes].prod(1, float).sum()) or monotonic() > self._deadline:
                    return None
                found.append(sets.expanded(classes))
                bar.update(int(search.tried[0]) - bar.n)
        return np.concatenate(found)


def _new_search(structure: Structure, roots: Indices, k: int) -> kernels.Search:
    matrix, sketch = structure.anchored, structure.sketch.of_width(k + _SPARE)
    rows, columns = matrix.shape
    role = np.full(rows, kernels.BARRED)
    candidates, size = np.zeros((k, rows), np.int64), np.zeros(k, np.int64)
    role[roots], candidates[0, : roots.size], size[0] = kernels.FREE, roots, roots.size
    return kernels.Search(
        rows=compressed(matrix),
        columns=compressed(matrix.tocsc()),
        sketch=sketch.astype(np.int64),
        status=np.zeros(1, kernels.STATUS),
        role=role,
        candidates=candidates,
        size=size,
        tried=np.zeros_like(size),
        basis=np.zeros((k, sketch.shape[1] + k), np.int64),
        lead=np.zeros_like(size),
        store=np.empty(_STORE * rows + _LEAST_STORE, np.int64),
        latest=np.full(rows, -1),
        row_visit=np.zeros(rows, np.int64),
        column_visit=np.zeros(columns, np.int64),
    )


def _first_nonzero(vectors: Indices) -> Indices:
    return vectors[np.arange(len(vectors)), (vectors != 0).argmax(1)]


def _reciprocal(values: Indices) -> Indices:
    """The inverses modulo PRIME, by Fermat's little theorem."""
    result = np.ones_like(values)
    for bit in f"{PRIME - 2:b}":
        result = result * result % PRIME
        if bit == "1":
            result = result * values % PRIME
    return result
