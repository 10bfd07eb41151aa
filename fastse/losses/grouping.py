"""Which scans are alike enough to share their weights."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices

_KINDS = 10  # of loading
_SAMPLED = 128  # meters that tell scans apart
_VAGUER = (2.5, 10.0, 100.0)  # scans whose powers have so many times the usual variance go apart
_OUTAGES = 2  # sets of voltmeters whose common gaps set scans apart


def group_scans(value: Floats, variance: Floats, powers: Flags, unread: Flags) -> Indices:
    """Each scan's group, by its loads, how vague its powers are, and which voltmeters are `unread`.

    In a short series each scan has its own.
    """
    if len(value) <= 2 * _KINDS:
        return np.arange(len(value))
    load = np.zeros(len(value), int)
    if powers.any():
        total = variance[:, powers].sum(1)
        for kind, scans in enumerate(_kinds_of_loading(_sample(value, powers))):
            vagueness = (total[scans, None] > np.median(total[scans]) * np.array(_VAGUER)).sum(1)
            load[scans] = np.where(vagueness, _KINDS + vagueness, kind)  # vague scans weigh little
    return np.unique(load * 2**_OUTAGES + _outages(unread), return_inverse=True)[1]


def _sample(table: Floats | Flags, meters: Flags) -> Floats:
    return table[:, np.flatnonzero(meters)[:: meters.sum() // _SAMPLED + 1]].astype(float)


def _kinds_of_loading(powers: Floats) -> list[Indices]:
    """The scans of each kind. The most varied kind is halved until there are enough."""
    size = np.abs(powers)
    usual = np.median(size[:: len(size) // 256 + 1], axis=0) + 1e-30
    loads = np.log((size / usual).clip(0.1, 10))
    loads -= loads.mean(0)
    scores = loads @ np.linalg.eigh(loads.T @ loads)[1][:, -4:]  # the main ways in which the loads move
    kinds: list[Indices] = [np.arange(len(size))]
    while len(kinds) < _KINDS:
        widest = kinds.pop(int(np.argmax([scores[k].var(0).max() * k.size + 1e-9 * k.size for k in kinds])))
        order = np.argsort(scores[widest, scores[widest].var(0).argmax()], kind="stable")
        kinds += np.array_split(widest[order], 2)
    return kinds


def _outages(unread: Flags) -> Indices:
    """For each scan, a bit for each set of voltmeters that fall silent together, as when read less often.

    Gaps that come one by one only thin a voltmeter's weight. Common ones change what a scan can show.
    """
    gaps = _sample(unread, np.any(unread, axis=0))
    gaps -= gaps.mean(0)
    scans, meters = gaps.shape
    variances, sets = np.linalg.eigh(gaps.T @ gaps / scans)
    by_chance = gaps.var(0).max(initial=0) * (1 + np.sqrt(meters / scans)) ** 2  # Marchenko and Pastur
    scores = gaps @ sets[:, variances > 1.2 * by_chance][:, -_OUTAGES:]
    return (scores > (scores.min(0) + scores.max(0)) / 2) @ 2 ** np.arange(scores.shape[1])
