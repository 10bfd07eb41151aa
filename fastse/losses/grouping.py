"""Which scans are alike enough to share their weights."""

import numpy as np

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import CLEAR
from fastse.hypotheses.evidence import RANK_TOLERANCE
from fastse.hypotheses.limits import SAMPLE, SEVERAL, sampled
from fastse.losses.shapes import COMPONENTS


def group_scans(value: Floats, variance: Floats, powers: Flags, unread: Flags) -> Indices:
    """Each scan's group, by its loads, how vague its powers are, and which voltmeters are `unread`.

    In a short series each scan has its own.
    """
    if len(value) <= 2 * SEVERAL:
        return np.arange(len(value))
    load = np.zeros(len(value), int)
    if powers.any():
        total = variance[:, powers].sum(1)
        for kind, scans in enumerate(_kinds_of_loading(_sample(value, powers))):
            # Scans with ten or a hundred times the usual variance go apart, whatever their loads.
            vagueness = np.log10(quotient(total[scans], np.median(total[scans])).clip(1)).round().clip(max=2)
            load[scans] = np.where(vagueness, SEVERAL + vagueness, kind)
    return np.unique(load * 4 + _outages(unread), return_inverse=True)[1]


def _sample(table: Floats | Flags, meters: Flags) -> Floats:
    return table[:, np.flatnonzero(meters)[sampled(int(meters.sum()), 2 * SAMPLE)]].astype(float)


def _kinds_of_loading(powers: Floats) -> list[Indices]:
    """The scans of each kind. The most varied kind is halved until there are enough."""
    size = np.abs(powers)
    usual = np.median(size[sampled(len(size), 2 * SAMPLE)], axis=0)
    loads = np.log(quotient(size, usual, 1).clip(0.1, 10))
    loads -= loads.mean(0)
    along = loads @ np.linalg.eigh(loads.T @ loads)[1][:, -COMPONENTS:]
    kinds: list[Indices] = [np.arange(len(size))]
    while len(kinds) < SEVERAL:
        widest = kinds.pop(int(np.argmax([(along[k].var(0).max() + RANK_TOLERANCE) * k.size for k in kinds])))
        order = np.argsort(along[widest, along[widest].var(0).argmax()], kind="stable")
        kinds += np.array_split(widest[order], 2)
    return kinds


def _outages(unread: Flags) -> Indices:
    """For each scan, a bit for each of two sets of voltmeters that fall silent together.

    They may be read less often. Gaps that come one by one only thin a voltmeter's weight.
    Common ones change what a scan can show.
    """
    gaps = _sample(unread, np.any(unread, axis=0))
    gaps -= gaps.mean(0)
    scans, meters = gaps.shape
    variances, sets = np.linalg.eigh(gaps.T @ gaps / scans)
    by_chance = gaps.var(0).max(initial=0) * (1 + np.sqrt(meters / scans)) ** 2  # Marchenko and Pastur
    along = gaps @ sets[:, variances > by_chance * (1 + CLEAR / np.sqrt(scans))][:, -2:]
    return (along > (along.min(0) + along.max(0)) / 2) @ 2 ** np.arange(along.shape[1])
