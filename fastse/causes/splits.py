"""Which feeders part when a bus is split."""

from dataclasses import replace

import numpy as np

from fastse.causes.cause import Cause
from fastse.causes.fit import Fit
from fastse.columns import Flags, Floats
from fastse.engine import readout
from fastse.engine.significance import fall

_EXHAUSTIVE = 11  # feeders, up to which every subset is tried


def subsets(count: int) -> Flags:
    return _proper((np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool))


def best_splits(bases: Floats, pull: Floats, information: Floats) -> tuple[Flags, float]:
    """The feeders whose common step in voltage lowers the objective most, and that fall.

    `bases` (feeders, columns, 2) is each feeder's response to the step.
    """
    count = len(bases)
    pulls = np.einsum("fca,c->fa", bases, pull)
    flat = bases.transpose(1, 0, 2).reshape(pull.size, -1)
    informations = (flat.T @ information @ flat).reshape(count, 2, count, 2)

    def falls(sets: Flags) -> Floats:
        chosen = sets.astype(float)
        half = np.tensordot(chosen, informations, 1)
        return fall(chosen @ pulls, np.einsum("safb,sf->sab", half, chosen))

    if count <= _EXHAUSTIVE:
        sets = subsets(count)
        gains = falls(sets)
        return sets[gains.argmax()], float(gains.max())

    # From the best pair, move one feeder at a time for as long as that gains.
    single = np.eye(count, dtype=bool)
    sets, best, gained = (single[:, None] | single)[np.triu_indices(count, 1)], single[0], -1.0
    while (gains := falls(sets)).max() > gained + 1e-6:
        best, gained = sets[gains.argmax()], float(gains.max())
        sets = _proper(best ^ single)
    return best, gained


def fit_split(fit: Fit, cause: Cause) -> Fit:
    """Confirm a split, and settle the feeders that a step in voltage cannot place, such as radial ones.

    The new bus is taken as passive, so its feeders' flows must balance. Failing that, it shares the load.
    """
    plan = fit.solution.setup.plan
    injections = np.flatnonzero(plan.meters.is_injection & (plan.meters.bus == cause.element))
    extra = 2 * (fit.inquiry.limit(3) - fit.inquiry.limit(1))
    shared = fit.including(
        replace(
            cause, shares_injection=True, meters=tuple(injections.tolist()), penalty=cause.penalty + extra
        )
    )
    if not shared.solution.converged:
        return fit.including(cause)

    ends = np.flatnonzero(
        (plan.network._branch_ends.ravel() == cause.element) & plan.topology.branch_on.repeat(2)
    )
    flows = np.nan_to_num(
        readout.values(shared.solution, shared.solution.setup.plan.places.branch_end.ravel()[ends])
    )
    guess, single = np.isin(ends, cause.feeders), np.eye(ends.size, dtype=bool)
    near = np.concatenate([(single[:, None] | single).reshape(-1, ends.size), single[:1] & False]) ^ guess
    sets = subsets(ends.size) if ends.size <= _EXHAUSTIVE else _proper(np.concatenate([near, ~near]))
    moved = np.minimum((sets != guess).sum(1), (sets == guess).sum(1))
    imbalance = ((sets @ flows) ** 2).sum(1) * plan.rows.power_weight / sets.sum(1)
    # A passive half brings as many constraints as states, so it counts as having no unknowns.
    cause = replace(cause, penalty=cause.penalty - fit.inquiry.limit(1) + fit.inquiry.limit(0))
    best = None if plan.topology.passive[cause.element] and not injections.size else shared
    for k in np.argsort(imbalance + moved, kind="stable")[:2]:
        passive = fit.including(replace(cause, feeders=tuple(ends[sets[k]].tolist())))
        best = passive if best is None or passive.cost < best.cost else best
        if passive.cost < shared.cost:
            break
    return best or shared


def _proper(sets: Flags) -> Flags:
    """Those that can form a bus of their own: two feeders or more, and not all."""
    return sets[(sets.sum(1) >= 2) & ~sets.all(1)]
