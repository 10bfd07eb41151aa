"""Aᵀλ and AᵀVA for every hypothesis, summed over the scans.

A term is one row times one shape, and V is the same within a group of scans. So the information between two
terms is Σ V[row, row'] (shape · shape') over the groups, and nothing is solved for any scan.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import expand
from fastse.losses.hypotheses import Catalogue, Hypotheses
from fastse.losses.nuisance import Nuisance
from fastse.losses.pool import Pool


class Groups:
    """The scans that count, by group, with V (groups, rows, rows) among the catalogue's rows."""

    def __init__(self, pool: Pool, catalogue: Catalogue, covariance: Floats, kept: Flags) -> None:
        self.covariance, self.kept, self.of_scan = covariance, kept, pool.group
        self.members = [np.flatnonzero(kept & (pool.group == k)) for k in range(len(covariance))]
        self.noise: Floats = pool.noise[:, catalogue.rows]

    def between(self, rows: Indices, one: Floats, other: Floats) -> Floats:
        """oneᵀ V other in each scan that counts, for two effects (rows, scans) on a few rows."""
        covariance = self.covariance[:, rows[:, None], rows][self.of_scan]
        return np.einsum("it,tij,jt->t", one, covariance, other) * self.kept

    def times(self, residual: Floats) -> Floats:
        """V times residuals, both (rows, scans)."""
        product, touched = np.zeros_like(residual), np.flatnonzero(residual.any(1))
        for covariance, members in zip(self.covariance, self.members, strict=True):
            product[:, members] = covariance[:, touched] @ residual[np.ix_(touched, members)]
        return product


class Sheet:
    """The evidence on one set of hypotheses."""

    def __init__(self, hypotheses: Hypotheses, groups: Groups, nuisance: Nuisance) -> None:
        self.hypotheses, self._groups = hypotheses, groups
        self._parts = [hypotheses.shapes.take(members, axis=1) for members in groups.members]
        for part, members in zip(self._parts, groups.members, strict=True):
            part[:, ~hypotheses.pattern.on[members]] = 0
        slots, row, shape = hypotheses.slots, hypotheses.row, hypotheses.shape
        self.count = slots.shape[1] // 4
        sums = np.array([part.sum(1) for part in self._parts])
        self.with_nuisance: Floats = nuisance.with_terms(row, sums[:, shape]) @ slots

        left, right = _entry_pairs(slots.indptr[::4])
        a, b = slots.indices[left], slots.indices[right]
        pairs, pair = np.unique(
            np.sort([shape[a], shape[b]], axis=0).T @ [sums.shape[1], 1], return_inverse=True
        )
        first, second = np.divmod(pairs, sums.shape[1])
        information = sum(
            covariance[row[a], row[b]] * _dots(part, first, part, second)[pair]
            for covariance, part in zip(groups.covariance, self._parts, strict=True)
        )
        slot = np.arange(4 * self.count).repeat(np.diff(slots.indptr))
        weighted = information * slots.data[left] * slots.data[right]
        self.own = np.bincount(4 * slot[left] + slot[right] % 4, weighted, 16 * self.count).reshape(-1, 4, 4)

    @cached_property
    def _bias(self) -> Floats:
        """A shape that is a reading shares its noise e with the multipliers, and E[λ e] = V R."""
        hypotheses, groups = self.hypotheses, self._groups
        bias = np.zeros(hypotheses.row.size)
        if hypotheses.pattern.profile is None:
            read = hypotheses.shape < groups.noise.shape[1]
            row, source = hypotheses.row[read], hypotheses.shape[read]
            counts = np.array([hypotheses.pattern.on[members].sum() for members in groups.members])
            bias[read] = counts @ (groups.covariance[:, row, source] * groups.noise[:, source])
        return bias

    def pull(self, multiplier: list[Floats]) -> Floats:
        """Aᵀλ, (hypotheses, 4), from each group's multipliers (rows, scans)."""
        row, shape = self.hypotheses.row, self.hypotheses.shape
        by_term = sum(_dots(part, shape, own, row) for part, own in zip(self._parts, multiplier, strict=True))
        return ((by_term - self._bias) @ self.hypotheses.slots).reshape(-1, 4)

    def information(self, slots: Indices, other: "Sheet", its_slots: Indices | None = None) -> Floats:
        """Between a few of these slots and another sheet's, by default all."""
        mine, row, shape = self._narrowed(slots)
        theirs, their_row, their_shape = other._narrowed(its_slots)
        shapes, shape = np.unique(shape, return_inverse=True)
        between = np.zeros((row.size, their_row.size))
        for covariance, part, their_part in zip(
            self._groups.covariance, self._parts, other._parts, strict=True
        ):
            chosen = their_part if its_slots is None else their_part[their_shape]
            gram = (part[shapes] @ chosen.T)[shape]
            between += covariance[row][:, their_row] * (gram[:, their_shape] if its_slots is None else gram)
        return mine.T @ between @ theirs

    @cached_property
    def among_frauds(self) -> Floats:
        """The information among the first slots of the plain frauds."""
        slots = 4 * self.hypotheses.frauds
        return self.information(slots, self, slots)

    def _narrowed(self, slots: Indices | None) -> tuple[sparse.csc_array, Indices, Indices]:
        matrix, row, shape = self.hypotheses.slots, self.hypotheses.row, self.hypotheses.shape
        if slots is None:
            return matrix, row, shape
        matrix = matrix[:, slots]
        terms, index = np.unique(matrix.indices, return_inverse=True)
        return (
            sparse.csc_array((matrix.data, index, matrix.indptr), (terms.size, slots.size)),
            row[terms],
            shape[terms],
        )

    def effect(self, hypothesis: int, amounts: Floats, shape: Floats | None = None) -> tuple[Indices, Floats]:
        """The rows that these amounts of its four slots move, and by how much in each scan, on or not.

        With `shape`, as if every term had its mean size and that course in time.
        """
        matrix, row, own = self._narrowed(4 * hypothesis + np.arange(4))
        shapes = self.hypotheses.shapes[own]
        if shape is not None:
            shapes = (shapes * self.hypotheses.pattern.on).mean(
                1, where=self._groups.kept, keepdims=True
            ) * shape
        rows, index = np.unique(row, return_inverse=True)
        return rows, (np.eye(rows.size)[:, index] * (matrix @ amounts)) @ shapes

    def by_scan(self, hypotheses: Indices, multiplier: Floats) -> tuple[Floats, Floats]:
        """Aᵀλ and AᵀVA of the first slot of each of these in each scan, (hypotheses, scans)."""
        matrix, row, shape = self._narrowed(4 * hypotheses)
        shapes, groups = self.hypotheses.shapes[shape] * self._groups.kept, self._groups
        left, right = _entry_pairs(matrix.indptr)
        a, b = matrix.indices[left], matrix.indices[right]
        owner = np.arange(hypotheses.size).repeat(np.diff(matrix.indptr))[left]
        gather = sparse.csr_array(
            (matrix.data[left] * matrix.data[right], (owner, np.arange(a.size))), (hypotheses.size, a.size)
        )
        covariance = groups.covariance[:, row[a], row[b]].T.take(groups.of_scan, axis=1)
        return matrix.T @ (shapes * multiplier[row]), gather @ (covariance * shapes[a] * shapes[b])


def _entry_pairs(start: Indices) -> tuple[Indices, Indices]:
    """Every ordered pair of entries within each of these runs."""
    counts = np.diff(start)
    return expand(start[:-1].repeat(counts), counts.repeat(counts))


def _dots(a: Floats, of_a: Indices, b: Floats, of_b: Indices) -> Floats:
    """The dot products of chosen rows, a few at a time so that the copies stay in the cache."""
    step = max(32768 // max(a.shape[1], 1), 1)
    chunks = [np.vecdot(a[of_a[k : k + step]], b[of_b[k : k + step]]) for k in range(0, of_a.size, step)]
    return np.concatenate([np.zeros(0), *chunks])
