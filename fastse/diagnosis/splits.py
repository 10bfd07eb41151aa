"""Which feeders part when a bus is split."""

from dataclasses import replace

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import fall
from fastse.diagnosis.cause import Cause
from fastse.diagnosis.fit import Fit
from fastse.engine import readout
from fastse.engine.solution import Solution

_EXHAUSTIVE = 11  # feeders, up to which every subset is tried


def _subsets(count: int) -> Flags:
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
        sets = _subsets(count)
        gains = falls(sets)
        return sets[gains.argmax()], float(gains.max())

    # From the best pair, move one feeder at a time for as long as that gains.
    single = np.eye(count, dtype=bool)
    sets, best, gained = (single[:, None] | single)[np.triu_indices(count, 1)], single[0], -1.0
    while (gains := falls(sets)).max() > gained + 1e-6:
        best, gained = sets[gains.argmax()], float(gains.max())
        sets = _proper(best ^ single)
    return best, gained


def fit_split(fit: Fit, cause: Cause) -> Fit | None:
    """Confirm a split, and settle the feeders that a step in voltage cannot place, such as radial ones.

    The new bus is taken as passive, so its feeders' flows must balance. Failing that, it shares the load.
    """
    plan, limit = fit.solution.setup.plan, fit.inquiry.limit
    injections = np.flatnonzero(plan.meters.is_injection & (plan.meters.bus == cause.element)).tolist()
    penalty = cause.penalty + 2 * (limit(3) - limit(1))
    shared = fit.including(replace(cause, shares_injection=True, meters=tuple(injections), penalty=penalty))
    if not shared.converged:
        return fit.including(cause)

    at_bus = plan.network.branch_ends.ravel() == cause.element
    ends = np.flatnonzero(at_bus & plan.topology.branch_on.repeat(2))
    guess = np.isin(ends, cause.feeders)
    sets = _subsets(ends.size) if ends.size <= _EXHAUSTIVE else _near(guess)
    moved = np.minimum((sets != guess).sum(1), (sets == guess).sum(1))
    imbalance = _imbalance(shared.solution, ends, sets)
    # A passive half brings as many constraints as states, so it counts as having no unknowns.
    penalty = cause.penalty - limit(1) + limit(0)
    fits = [shared] if injections or not plan.topology.passive[cause.element] else []
    for k in np.argsort(imbalance + moved, kind="stable")[:2]:
        if fit.converged and imbalance[k] > fit.misfit - shared.misfit:  # worse than no split at all
            continue
        fits.append(fit.including(replace(cause, feeders=tuple(ends[sets[k]].tolist()), penalty=penalty)))
        if fits[-1].cost < shared.cost:
            break
    return min(fits, key=lambda other: other.cost, default=None)


def _imbalance(solution: Solution, ends: Indices, sets: Flags) -> Floats:
    """About how far the objective would rise if the flows into each set of branch ends had to balance."""
    plan, chosen = solution.setup.plan, sets.astype(float)
    places = plan.places.branch_end.ravel()[ends]
    flows = np.nan_to_num(readout.values(solution, places))
    covariance = solution.covariance.joint(plan.places.sites(places))[1].reshape(ends.size, 2, ends.size, 2)
    variance = np.einsum("sa,apbp,sb->sp", chosen, covariance, chosen).clip(0)
    # The split that was estimated may not be quite the true one.
    variance += chosen.sum(1, keepdims=True) / plan.rows.power_weight
    return ((chosen @ flows) ** 2 / variance).sum(1)


def _near(guess: Flags) -> Flags:
    """The sets that differ from this one, or from its complement, by two feeders at most."""
    single = np.eye(guess.size, dtype=bool)
    near = np.vstack([(single[:, None] | single).reshape(-1, guess.size) ^ guess, guess])
    return _proper(np.vstack([near, ~near]))


def _proper(sets: Flags) -> Flags:
    """Those that can form a bus of their own: two feeders or more, and not all."""
    return sets[(sets.sum(1) >= 2) & ~sets.all(1)]
