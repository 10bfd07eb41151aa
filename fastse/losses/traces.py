"""The evidence for one column scan by scan, and the spans of time in which it lies."""

from typing import NamedTuple

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import chi2_limit
from fastse.losses.hypotheses import Pattern
from fastse.losses.trial import Suspect, Trial

_SWITCH = 8.0  # the cost, in the objective, of each start or stop
_EDGES = 64  # of the windows that are tried first
_FEWEST_BLOCKS = 24


class Trace(NamedTuple):
    """A column's pull and information in each scan. With `shared`, G (effects, scans), the nuisance is
    free to move, and takes GᵀG of the information."""

    pull: Floats
    information: Floats
    shared: Floats | None = None

    def times(self, shapes: Floats | Flags) -> Floats:
        """The pull that these shapes (..., scans) would give."""
        taken = 0.0 if self.shared is None else (shapes @ self.shared.T) @ self.shared
        return self.information * shapes - taken

    def fall(self, shape: Floats | Flags) -> float:
        return float(self.pull @ shape) * self._level(shape)

    def _level(self, shape: Floats | Flags) -> float:
        return float(self.pull @ shape) / max(float(self.times(shape) @ shape), 1e-300)

    def beside(self, shared: Floats, fit: Floats) -> "Trace":
        """The same with the nuisance set free, given the course `fit` that it was fitted beside."""
        return Trace(self.pull - (shared @ fit) @ shared, self.information, shared)

    def step(self, fit: Floats, damping: float) -> Floats:
        """The change to a course that best meets what it leaves, each scan's information being raised by
        the share `damping` (Woodbury's identity)."""
        inverse = np.divide(
            1 / (1 + damping), self.information, out=np.zeros(fit.size), where=self.information > 0
        )
        step = inverse * (self.pull - self.times(fit))
        if self.shared is None:
            return step
        scaled = self.shared * inverse
        inner = np.eye(len(scaled)) - scaled @ self.shared.T
        return step + np.linalg.solve(inner, self.shared @ step) @ scaled

    def unrest(self, shape: Floats | Flags, lengths: tuple[int, ...] = (1, 4, 16)) -> float:
        """How many times the noise's variance is left once this shape is fitted, if significantly more than
        once. Errors that last show best in sums over blocks of scans, so several lengths are tried."""
        left, ratios = self.pull - self._level(shape) * self.times(shape), [1.0]
        for length in lengths:
            block = np.arange(left.size) // length
            weight = np.bincount(block, self.information)
            dof = int(weight.sum() ** 2 / max(weight @ weight, 1e-300))
            if dof and (weight.size >= _FEWEST_BLOCKS or length == 1):
                ratio = float(np.sum(np.bincount(block, left) ** 2) / weight.sum())
                if ratio * dof > chi2_limit(dof):
                    ratios.append(ratio)
        return max(ratios)


def trace_of(
    trial: Trial, suspect: Suspect, amounts: Floats, residual: Floats, shape: Floats | None = None
) -> tuple[Trace, Floats]:
    """Of a suspect's own column, or of one with its mean size and another `shape`; and its fit's part.

    `residual` is the multipliers (rows, scans) once every suspect is fitted. This one's fit is put back.
    """
    (rows, own), groups = trial.effect(suspect, amounts), trial.groups
    column = own if shape is None else trial.effect(suspect, amounts, shape)[1]
    fitted = groups.between(rows, column, own * trial.pattern(suspect).on)
    return Trace((column * residual[rows]).sum(0) + fitted, groups.between(rows, column, column)), fitted


def switched(on: Flags) -> Pattern:
    """The usual shapes in these scans only, at a cost for each start and stop."""
    return Pattern(on, _SWITCH * np.count_nonzero(np.diff(on)))


def best_windows(pull: Floats, information: Floats) -> tuple[Floats, Indices]:
    """For each trace, the largest fall over any span of scans, less its cost, and that span."""
    scans = pull.shape[1]
    edges = np.unique(np.linspace(0, scans, _EDGES + 1).astype(int))
    pull, information = (np.pad(a.cumsum(1), ((0, 0), (1, 0)))[:, edges] for a in (pull, information))
    start, stop = np.triu_indices(edges.size, 1)
    total, weight = pull[:, stop] - pull[:, start], information[:, stop] - information[:, start]
    cost = _SWITCH * ((start > 0) * 1 + (edges[stop] < scans))
    score = total**2 / np.maximum(weight, 1e-9 * information[:, -1:] + 1e-300) - cost
    best, each = score.argmax(1), np.arange(len(pull))
    return score[each, best], edges[np.column_stack([start, stop])[best]]


def segment(trace: Trace) -> Flags:
    """The scans in which a constant multiple of the column is there, against nothing in the others."""
    start, stop = best_windows(trace.pull[None], trace.information[None])[1][0]
    on = (np.arange(trace.pull.size) >= start) & (np.arange(trace.pull.size) < stop)
    for _ in range(3):
        level = trace.pull[on].sum() / max(trace.information[on].sum(), 1e-300)
        gain = level * (2 * trace.pull - level * trace.information)
        paths = [_likeliest_path(gain, max(_SWITCH, 2 * np.log(on.size))), on]
        best = max(paths, key=lambda path: trace.fall(path) - switched(path).cost)
        if best is on or not best.any():
            break
        on = best
    return on


def _likeliest_path(gain: Floats, switch: float) -> Flags:
    """The on and off that collects the most gain, less a cost for each switch (Viterbi)."""
    lead, leads = 0.0, []  # of the best path that ends on over the best that ends off
    for step in gain.tolist():
        lead = min(max(lead, -switch), switch) + step
        leads.append(lead)
    on, path = lead > 0, []
    for lead in reversed(leads):
        on = lead > switch or (on and lead > -switch)
        path.append(on)
    return np.array(path[::-1])
