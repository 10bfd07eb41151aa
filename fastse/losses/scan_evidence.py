"""The evidence for one column scan by scan, and the spans of time in which it lies."""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import chi2_limit
from fastse.hypotheses.evidence import RANK_TOLERANCE
from fastse.hypotheses.limits import FEW, SAMPLE
from fastse.losses.gaps import ENOUGH_FOR_A_SPREAD
from fastse.losses.hypotheses import Pattern
from fastse.losses.joint_test import JointTest, Suspect

_SWITCH = 2 * float(np.log(SAMPLE))  # the penalty for a start or a stop, as a choice among the moments tried


class ScanEvidence(NamedTuple):
    """A column's score and information in each scan. With `shared`, G (effects, scans), the nuisance is
    free to move, and takes GᵀG of the information."""

    score: Floats
    information: Floats
    shared: Floats | None = None

    def times(self, shapes: Floats | Flags) -> Floats:
        """The score that these shapes (..., scans) would give."""
        taken = 0.0 if self.shared is None else (shapes @ self.shared.T) @ self.shared
        return self.information * shapes - taken

    def reduction(self, shape: Floats | Flags) -> float:
        return float(self.score @ shape) * self.level(shape)

    def level(self, shape: Floats | Flags) -> float:
        return float(quotient(self.score @ shape, self.times(shape) @ shape))

    def over(self, factor: Floats) -> "ScanEvidence":
        """For the column divided by a factor in each scan."""
        inverse = quotient(factor, factor**2)
        shared = None if self.shared is None else self.shared * inverse
        return ScanEvidence(self.score * inverse, self.information * inverse**2, shared)

    def beside(self, shared: Floats, fit: Floats) -> "ScanEvidence":
        """The same with the nuisance set free, given the course `fit` that it was fitted beside."""
        return ScanEvidence(self.score - (shared @ fit) @ shared, self.information, shared)

    def step(self, fit: Floats, damping: float) -> Floats:
        """The change to a course that best meets what it leaves, each scan's information being raised by
        the share `damping` (Woodbury's identity)."""
        inverse = quotient(1 / (1 + damping), self.information)
        step = inverse * (self.score - self.times(fit))
        if self.shared is None:
            return step
        scaled = self.shared * inverse
        inner = np.eye(len(scaled)) - scaled @ self.shared.T
        return step + np.linalg.solve(inner, self.shared @ step) @ scaled

    def overdispersion(self, shape: Floats | Flags, lengths: int = FEW) -> float:
        """How many times the noise's variance is left once this shape is fitted, if significantly more than
        once. Errors that last show best in sums over blocks of scans, so several lengths are tried:
        1, 4, 16 and so on."""
        left, ratios = self.score - self.level(shape) * self.times(shape), [1.0]
        for length in 2 ** (2 * np.arange(lengths)):
            block = np.arange(left.size) // length
            weight = np.bincount(block, self.information)
            dof = int(quotient(weight.sum() ** 2, weight @ weight))
            if dof and (weight.size >= ENOUGH_FOR_A_SPREAD or length == 1):
                ratio = float(np.sum(np.bincount(block, left) ** 2) / weight.sum())
                if ratio * dof > chi2_limit(dof):
                    ratios.append(ratio)
        return max(ratios)


def evidence_by_scan(
    test: JointTest, suspect: Suspect, amounts: Floats, residual: Floats, shape: Floats | None = None
) -> tuple[ScanEvidence, Floats]:
    """Of a suspect's own column, or of one with its mean size and another `shape`; and its fit's part.

    `residual` is the multipliers (rows, scans) once every suspect is fitted. This one's fit is put back.
    """
    (rows, own), groups = test.effect(suspect, amounts), test.groups
    column = own if shape is None else test.effect(suspect, amounts, shape)[1]
    fitted = groups.between(rows, column, own * test.pattern(suspect).on)
    score = (column * residual[rows]).sum(0) + fitted
    return ScanEvidence(score, groups.between(rows, column, column)), fitted


def switched(on: Flags) -> Pattern:
    """The usual shapes in these scans only, at a penalty for each start and stop."""
    return Pattern(on, _SWITCH * np.count_nonzero(np.diff(on)))


def best_windows(score: Floats, information: Floats, shared: Floats | None = None) -> tuple[Floats, Indices]:
    """For each column, the largest reduction over any span of scans, less its penalty, and that span.

    With the nuisance free, the other scans would fit as well with the other sign, so the sign is kept.
    """
    scans = score.shape[1]
    edges = np.unique(np.linspace(0, scans, SAMPLE + 1).astype(int))
    score, information = (np.pad(a.cumsum(1), ((0, 0), (1, 0)))[:, edges] for a in (score, information))
    start, stop = np.triu_indices(edges.size, 1)
    total, weight = score[:, stop] - score[:, start], information[:, stop] - information[:, start]
    if shared is not None:
        sums = np.pad(np.add.reduceat(shared, edges[:-1], axis=1).cumsum(1), ((0, 0), (1, 0)))
        gram = sums.T @ sums
        total, weight = total.clip(0), weight - gram[stop, stop] - gram[start, start] + 2 * gram[start, stop]
    penalty = _SWITCH * ((start > 0) * 1 + (edges[stop] < scans))
    gain = quotient(total**2, weight * (weight > RANK_TOLERANCE * information[:, -1:])) - penalty
    best, each = gain.argmax(1), np.arange(len(score))
    return gain[each, best], edges[np.column_stack([start, stop])[best]]


def segment(evidence: ScanEvidence) -> Flags:
    """The scans in which a constant multiple of the column is there, against nothing in the others."""
    start, stop = best_windows(evidence.score[None], evidence.information[None], evidence.shared)[1][0]
    on = (np.arange(evidence.score.size) >= start) & (np.arange(evidence.score.size) < stop)
    for _ in range(FEW):
        level = evidence.level(on)
        left = evidence.score - level * evidence.times(on)
        gain = level * (2 * left + level * evidence.information * (2 * on - 1))
        paths = [_likeliest_path(gain, max(_SWITCH, 2 * np.log(on.size))), on]
        best = max(paths, key=lambda path: evidence.reduction(path) - switched(path).penalty)
        if best is on or not best.any():
            break
        on = best
    return on


def _likeliest_path(gain: Floats, switch: float) -> Flags:
    """The on and off that collects the most gain, less a penalty for each switch (Viterbi)."""
    lead, leads = 0.0, []  # of the best path that ends on over the best that ends off
    for step in gain.tolist():
        lead = min(max(lead, -switch), switch) + step
        leads.append(lead)
    on, path = lead > 0, []
    for lead in reversed(leads):
        on = lead > switch or (on and lead > -switch)
        path.append(on)
    return np.array(path[::-1])
