"""The best explanation for each cluster of suspects, and its rivals.

The search by peaks can settle on a good row that stands in for a wrong one. Such rows are *rivals*: the
suspects took most of their redundancy. Within a cluster, every exchange is tested exactly, with no new fit.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, quotient, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.limits import SEVERAL, SHORTLIST
from fastse.hypotheses.modes import FAVOURED, Misfit
from fastse.hypotheses.search import NEGLIGIBLE, is_alternative, is_tie
from fastse.hypotheses.survey.fit import RobustFit


class Rival(NamedTuple):
    """A row that would do in a suspect's place, with its error in per unit."""

    row: int
    error: float
    std: float
    statistic: float
    is_tie: bool


Cluster = dict[int, list[Rival]]  # by suspect row


def prior(fit: RobustFit, rows: Indices, error: Floats, std: Floats) -> Floats:
    """-2 ln of the prior odds of these errors, against a meter's that is of no usual size."""
    marked = flags(fit.is_meter.size, fit.plan.rows.of_meter[fit.plan.meters.suspect])
    misfit = Misfit(fit.measured[rows], error, std, np.sqrt(fit.variance[rows]))
    of_meter = FAVOURED * (1 * misfit.fits_a_mode + marked[rows])
    # Meters fail far more often than any one parameter is grossly wrong.
    return np.where(fit.is_meter[rows], of_meter, ABOUT_AS_WELL + (error / fit.gross[rows]) ** 2)


def clusters_of(fit: RobustFit, cluster_of_row: Indices, limit: float) -> Iterator[Cluster]:
    with_all = fit.linearized(fit.problem(fit.variance, np.zeros_like(fit.suspect))).diagonal
    taken = 1 - quotient(fit.information, with_all, 1.0)
    rivals = where((taken > 1 / 2) & ~fit.suspect & fit.could_be_checked(with_all))
    rows = np.append(where(fit.suspect), rivals[np.argsort(-taken[rivals])])
    rows = rows[np.argsort(cluster_of_row[rows], kind="stable")]
    for members in np.split(rows, where(np.diff(cluster_of_row[rows])) + 1):
        count = int(fit.suspect[members].sum())
        if 0 < count < members.size and count <= SHORTLIST:
            yield _best(fit, members[: count + SEVERAL], count, limit)
        elif count:
            yield {
                row: []
                for row in members[:count].tolist()
                if fit.statistic[row] > limit or not fit.checked[row]
            }


def _evidence(fit: RobustFit, rows: Indices, count: int) -> Evidence:
    """For errors in these rows, as if the suspects, which are the first `count`, had their own weights."""
    loose, multiplier, own = fit.covariance.submatrix(rows), fit.covariance.multiplier[rows], slice(count)
    added = np.diag(1 / (fit.loose[rows[own]] - fit.variance[rows[own]]))
    information = loose + loose[:, own] @ np.linalg.pinv(added - loose[own, own], hermitian=True) @ loose[own]
    shift = np.linalg.solve(loose[own, own], multiplier[own])
    error = (fit.measured - fit.read)[rows[own]] + shift
    return Evidence(multiplier - loose[:, own] @ shift + information[:, own] @ error, information)


def _best(fit: RobustFit, rows: Indices, count: int, limit: float) -> Cluster:
    evidence, chosen = _evidence(fit, rows, count), np.arange(rows.size) < count
    for _ in range(SEVERAL):
        sets = chosen ^ _changes(rows.size)
        tested = Evidence(evidence.score * sets, evidence.information * sets[:, None] * sets[..., None])
        size, std = tested.size, np.sqrt(tested.covariance.diagonal(0, 1, 2))
        reduction = tested.reduction
        cost = ((limit + prior(fit, rows, size, std)) * sets).sum(1) - reduction
        cost[(sets & (size**2 <= (limit - ABOUT_AS_WELL) * std**2)).any(1)] += (
            limit  # no prior makes one believed
        )
        if cost.min() > cost[0] - NEGLIGIBLE:
            break
        chosen = sets[cost.argmin()]

    rivals: dict[int, list[Rival]] = {row: [] for row in rows[sets[0]].tolist()}
    swaps = ((sets & ~sets[0]).sum(1) == 1) & ((~sets & sets[0]).sum(1) == 1)
    swaps &= is_alternative(cost - cost[0], reduction[0] - reduction)
    for k in where(swaps)[np.argsort(cost[swaps])].tolist():
        new, old = (sets[k] & ~sets[0]).argmax(), (~sets[k] & sets[0]).argmax()
        if std[k, new] > 0:
            figures = size[k, new], std[k, new], (size[k, new] / std[k, new]) ** 2
            rivals[rows[old]].append(Rival(int(rows[new]), *figures, bool(is_tie(cost[k] - cost[0]))))
    return rivals


@cache
def _changes(size: int) -> Flags:
    """No change first, then every change of up to three rows, or two if there are many."""
    most = 3 if size <= SEVERAL else 2
    chosen = (some for count in range(most + 1) for some in combinations(range(size), count))
    return np.array([flags(size, np.array(some, int)) for some in chosen])
