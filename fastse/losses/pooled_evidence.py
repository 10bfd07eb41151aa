"""Aᵀλ and AᵀVA for every hypothesis, summed over the scans.

A term is one row times one shape, and V is the same within a group of scans. So the information between two
terms is Σ V[row, row'] (shape · shape') over the groups, and nothing is solved for any scan.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fastse.base.arrays import expand, offsets
from fastse.base.columns import Flags, Floats, Indices
from fastse.losses.hypotheses import SLOTS, Hypotheses
from fastse.losses.pool import Pool
from fastse.losses.region_rows import RegionRows


class Groups:
    """The scans that count, by group, with V (groups, rows, rows) among the region's rows."""

    def __init__(self, pool: Pool, region: RegionRows, covariance: Floats, kept: Flags) -> None:
        self.covariance, self.kept, self.of_scan = covariance, kept, pool.group
        self.members = [np.flatnonzero(kept & (pool.group == k)) for k in range(len(covariance))]
        self.indicator: Floats = 1.0 * (kept & (pool.group == np.arange(len(covariance))[:, None]))
        # (groups, rows, shapes): a row's own shape shares the readings' noise e with λ, and E[λ eᵀ] = V R.
        with_noise = covariance * (pool.quiet * pool.noise[:, None, region.of_plan])
        self.with_shapes: Floats = np.array([(region.follows @ block.T).T for block in with_noise])

    def between(self, rows: Indices, one: Floats, other: Floats) -> Floats:
        """oneᵀ V other in each scan that counts, for two effects (rows, scans) on a few rows."""
        covariance = self.covariance[:, rows[:, None], rows][self.of_scan]
        return np.einsum("it,tij,jt->t", one, covariance, other) * self.kept

    def times(self, rows: Indices, effect: Floats) -> Floats:
        """V times an effect on some rows; both are (rows, scans)."""
        product = np.zeros((self.kept.size, self.covariance.shape[1]))
        for covariance, members in zip(self.covariance, self.members, strict=True):
            product[members] = effect.take(members, axis=1).T @ covariance[rows]
        return np.ascontiguousarray(product.T)


class PooledEvidence:
    """For one family of hypotheses, which share a pattern in time."""

    def __init__(self, hypotheses: Hypotheses, groups: Groups) -> None:
        self.hypotheses, self._groups = hypotheses, groups
        self.count = hypotheses.slots.shape[1] // SLOTS
        used, self._shape = np.unique(hypotheses.shape, return_inverse=True)
        shapes = hypotheses.shapes[used] * hypotheses.pattern.on
        self._parts = [shapes.take(members, axis=1) for members in groups.members]

    @cached_property
    def own(self) -> Floats:
        """The information among each hypothesis's own slots, (hypotheses, slots, slots)."""
        slots, row, shapes = self.hypotheses.slots, self.hypotheses.row, len(self._parts[0])
        left, right = _entry_pairs(slots.indptr[::SLOTS])
        a, b = slots.indices[left], slots.indices[right]
        ends = self._shape[a], self._shape[b]
        pairs, pair = np.unique(shapes * np.minimum(*ends) + np.maximum(*ends), return_inverse=True)
        information = sum(
            covariance[row[a], row[b]] * _dots(part, pairs // shapes, part, pairs % shapes)[pair]
            for covariance, part in zip(self._groups.covariance, self._parts, strict=True)
        )
        slot = np.arange(SLOTS * self.count).repeat(np.diff(slots.indptr))
        weighted = information * slots.data[left] * slots.data[right]
        own = np.bincount(SLOTS * slot[left] + slot[right] % SLOTS, weighted, SLOTS**2 * self.count)
        return own.astype(float).reshape(-1, SLOTS, SLOTS)

    @cached_property
    def _bias(self) -> Floats:
        """The score that noise alone gives each term."""
        hypotheses, groups = self.hypotheses, self._groups
        bias = np.zeros(hypotheses.row.size)
        if hypotheses.pattern.profile is None:
            own = hypotheses.shape < groups.with_shapes.shape[2]
            counts = groups.indicator @ hypotheses.pattern.weight
            bias[own] = counts @ groups.with_shapes[:, hypotheses.row[own], hypotheses.shape[own]]
        return bias

    def score(self, multiplier: list[Floats]) -> Floats:
        """Aᵀλ, (hypotheses, slots), from each group's multipliers (rows, scans)."""
        row, parts = self.hypotheses.row, zip(self._parts, multiplier, strict=True)
        by_term = sum(_dots(part, self._shape, own, row) for part, own in parts)
        return ((by_term - self._bias) @ self.hypotheses.slots).reshape(-1, SLOTS)

    def information(
        self, slots: Indices, other: "PooledEvidence", its_slots: Indices | None = None
    ) -> Floats:
        """Between some of these slots and another family's, by default all."""
        mine, terms = self._narrowed(slots)
        theirs, their_terms = other._narrowed(its_slots)
        row, their_row = self.hypotheses.row[terms], other.hypotheses.row[their_terms]
        (shapes, shape), (their_shapes, their_shape) = (
            np.unique(chosen, return_inverse=True)
            for chosen in (self._shape[terms], other._shape[their_terms])
        )
        between = np.zeros((their_row.size, row.size))
        for covariance, part, its in zip(self._groups.covariance, self._parts, other._parts, strict=True):
            gram = (its if its_slots is None else its[their_shapes]) @ part[shapes].T
            by_row, by_shape = covariance.take(row, axis=1), gram.take(shape, axis=1)
            for few in _chunks(their_row.size, row.size):
                between[few] += by_row[their_row[few]] * by_shape[their_shape[few]]
        return mine.T @ (theirs.T @ between).T

    @cached_property
    def among_frauds(self) -> Floats:
        """The information among the first slots of the plain frauds."""
        slots = SLOTS * self.hypotheses.frauds
        return self.information(slots, self, slots)

    def _narrowed(self, slots: Indices | None) -> tuple[sparse.csc_array, Indices]:
        """Some slots, over only the terms that they have; and those terms."""
        if slots is None:
            return self.hypotheses.slots, np.arange(self._shape.size)
        matrix = self.hypotheses.slots[:, slots]
        terms, index = np.unique(matrix.indices, return_inverse=True)
        return sparse.csc_array((matrix.data, index, matrix.indptr), (terms.size, slots.size)), terms

    def effect(self, slots: Indices, amounts: Floats, shape: Floats | None = None) -> tuple[Indices, Floats]:
        """The rows that these amounts of some slots move, and by how much in each scan, on or not.

        With `shape`, as if every term had its mean size and that course in time.
        """
        matrix, terms = self._narrowed(slots)
        shapes, kept = self.hypotheses.shapes[self.hypotheses.shape[terms]], self._groups.kept
        if shape is not None:
            shapes = np.outer(shapes @ (self.hypotheses.pattern.on & kept) / kept.sum(), shape)
        rows, index = np.unique(self.hypotheses.row[terms], return_inverse=True)
        gather = sparse.csr_array((matrix @ amounts, (index, np.arange(terms.size))), (rows.size, terms.size))
        return rows, gather @ shapes

    def score_by_scan(self, hypotheses: Indices, multiplier: Floats) -> Floats:
        """Aᵀλ of the first slot of each of these in each scan, (hypotheses, scans)."""
        (matrix, terms), own = self._narrowed(SLOTS * hypotheses), self.hypotheses
        return matrix.T @ (own.shapes[own.shape[terms]] * multiplier[own.row[terms]])

    def information_by_scan(self, hypotheses: Indices) -> Floats:
        """AᵀVA of the same."""
        (matrix, terms), groups = self._narrowed(SLOTS * hypotheses), self._groups
        row, shapes = self.hypotheses.row[terms], self.hypotheses.shapes[self.hypotheses.shape[terms]]
        left, right = _entry_pairs(matrix.indptr)
        a, b = matrix.indices[left], matrix.indices[right]
        start = offsets(np.diff(matrix.indptr) ** 2)
        gather = sparse.csr_array((matrix.data[left] * matrix.data[right], np.arange(a.size), start))
        covariance = groups.covariance[:, row[a], row[b]].T @ groups.indicator
        return gather @ (covariance * shapes[a] * shapes[b])


def _entry_pairs(start: Indices) -> tuple[Indices, Indices]:
    """Every ordered pair of entries within each of these runs."""
    counts = np.diff(start)
    return expand(start[:-1].repeat(counts), counts.repeat(counts))


def _chunks(rows: int, width: int) -> list[slice]:
    """A few rows at a time, so that their copies stay in the cache."""
    step = 2**15 // max(width, 1) + 1
    return [slice(k, k + step) for k in range(0, rows, step)]


def _dots(a: Floats, of_a: Indices, b: Floats, of_b: Indices) -> Floats:
    """The dot products of chosen rows."""
    chunks = [np.vecdot(a[of_a[few]], b[of_b[few]]) for few in _chunks(of_a.size, a.shape[1])]
    return np.concatenate([np.zeros(0), *chunks])
