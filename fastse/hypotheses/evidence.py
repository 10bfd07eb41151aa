"""The evidence for a hypothesis, which adds a few unknowns with columns A to the model.

With the multipliers λ of an estimate and their covariance V, the *score* is Aᵀλ and the *information* is
AᵀVA. They give the unknowns' size, and how far the objective would fall, without another estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fastse.base.arrays import fill_nan, quotient
from fastse.base.columns import Floats
from fastse.engine.covariance import Covariance

# Information that cancels to less than this share of itself has lost half its digits, and counts as none.
RANK_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
EXACT_VARIANCE = 1e-12  # of a row that is imposed exactly: the square of the usual tolerance


@dataclass(frozen=True, eq=False)
class Evidence:
    """For one hypothesis or a stack of them. Unknowns that nothing checks, or that repeat, add nothing."""

    score: Floats  # (..., unknowns)
    information: Floats  # (..., unknowns, unknowns)

    @classmethod
    def of_columns(cls, covariance: Covariance, columns: sparse.csc_array) -> Evidence:
        """For the one hypothesis that has these few sparse columns."""
        rows, row = np.unique(columns.indices, return_inverse=True)
        dense = sparse.csc_array((columns.data, row, columns.indptr), (rows.size, columns.shape[1])).toarray()
        return cls(dense.T @ covariance.multiplier[rows], dense.T @ covariance.submatrix(rows) @ dense)

    @classmethod
    def of_each(cls, score: Floats, information: Floats) -> Evidence:
        """For hypotheses with one unknown each."""
        return cls(score[..., None], information[..., None, None])

    @classmethod
    def pooled(cls, independent: Iterable[Evidence]) -> Evidence:
        """Of several scans. A prior with mean m and variance s² is one more, with m/s² and 1/s²."""
        total, *others = independent
        return sum(others, total)

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(self.score + other.score, self.information + other.information)

    def __truediv__(self, dispersion: float) -> Evidence:
        """As if every variance were so many times larger."""
        return Evidence(self.score / dispersion, self.information / dispersion)

    def __getitem__(self, chosen: Any) -> Evidence:
        return Evidence(self.score[chosen], self.information[chosen])

    def among(self, unknowns: Any) -> Evidence:
        """For hypotheses (..., k) that each have only some of this one's unknowns."""
        return Evidence(self.score[unknowns], self.information[unknowns[..., None], unknowns[..., None, :]])

    def along(self, basis: Floats) -> Evidence:
        """For the columns A·basis."""
        is_one = self.information.ndim == 2  # then a stack of bases takes a single product
        half = np.tensordot(basis, self.information, (-2, 0)) if is_one else basis.mT @ self.information
        return Evidence((self.score[..., None, :] @ basis)[..., 0, :], half @ basis)

    def given(self, accepted: Evidence, between: Floats) -> Evidence:
        """What is left once another hypothesis is accepted. `between` is (..., unknowns, its unknowns)."""
        shared = between @ accepted.root.T
        return Evidence(self.score - shared @ accepted.whitened, self.information - shared @ shared.mT)

    @cached_property
    def root(self) -> Floats:
        """B, with BᵀB the inverse of the information."""
        scale = np.sqrt(quotient(1, self.information.diagonal(0, -2, -1)))[..., None, :]
        if scale.shape[-1] <= 1:
            return scale
        correlation = np.nan_to_num(self.information) * scale * scale.mT
        if scale.shape[-1] == 2:  # as in most stacks, where this is many times faster
            values, vectors = 1 + correlation[..., 0, 1:] * [1, -1], np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        else:
            values, vectors = np.linalg.eigh(correlation)
        return (vectors / np.sqrt(np.where(values > RANK_TOLERANCE, values, np.inf))[..., None, :]).mT * scale

    @property
    def whitened(self) -> Floats:
        return np.einsum("...ij,...j->...i", self.root, fill_nan(self.score, 0.0))

    @property
    def reduction(self) -> Floats:
        """(Aᵀλ)ᵀ(AᵀVA)⁻¹(Aᵀλ): how far the objective falls if the hypothesis is accepted."""
        return np.asarray((self.whitened**2).sum(-1))

    @property
    def size(self) -> Floats:
        """The estimate of the unknowns."""
        return np.einsum("...ij,...i->...j", self.root, self.whitened)

    @property
    def covariance(self) -> Floats:
        return self.root.mT @ self.root


class RemainingEvidence:
    """The `evidence` for many hypotheses while some are accepted, one at a time. It takes no new estimate.

    `between(k)` gives the information between each hypothesis and the k-th.
    """

    def __init__(self, evidence: Evidence, between: Callable[[int], Floats]) -> None:
        self.evidence, self._between = evidence, between
        self._floor = RANK_TOLERANCE * evidence.information.diagonal(0, -2, -1)
        self._taken = np.zeros((evidence.score.size, 0))

    def accept(self, k: int) -> None:
        shape, accepted = self.evidence.information.shape, self.evidence[k]
        own = self._taken[k * shape[-1] : (k + 1) * shape[-1]]
        between = self._between(k).reshape(-1, shape[-1]) - self._taken @ own.T
        self._taken = np.hstack([self._taken, between @ accepted.root.T])
        left = self.evidence.given(accepted, between.reshape(shape))
        checked = left.information.diagonal(0, -2, -1) > self._floor
        self.evidence = Evidence(left.score, left.information * checked[:, None] * checked[..., None])


def row_evidence(covariance: Covariance, rows: Any) -> RemainingEvidence:
    """For an error in each of these rows."""
    own = Evidence.of_each(covariance.multiplier[rows], covariance.multiplier_variance[rows])
    return RemainingEvidence(own, lambda k: covariance.column(rows[k])[rows])
