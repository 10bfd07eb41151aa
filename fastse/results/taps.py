"""The taps that an estimate has as states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Floats
from fastse.base.rounding import plus_minus
from fastse.base.significance import plain_deviations
from fastse.base.text import capital, counting
from fastse.engine.parameters import UNSEEN_TAP_STD
from fastse.engine.solution import Solution
from fastse.hypotheses.limits import SEVERAL
from fastse.model.element_names import ElementNames
from fastse.model.network import Network
from fastse.model.taps import position_at, position_limits, tap_at, with_taps


class Taps(NamedTuple):
    """For every branch. One that is not `estimated` has the model's tap, and an `unobservable` one NaN."""

    network: Network  # the model
    estimated: Flags
    unobservable: Flags
    tap: Floats
    std: Floats

    @classmethod
    def of(cls, solution: Solution) -> "Taps":
        plan, analysis = solution.setup.plan, solution.setup.analysis
        network, count = plan.network, len(plan.network.branches)
        tap, std, seen = network.branches.tap.copy(), np.zeros(count), np.zeros(count, bool)
        if plan.parameters and solution.converged:
            variables, branches = plan.rows.tap_variables, plan.parameters.element[plan.parameters.free[:, 1]]
            variance = solution.covariance.of_sites(plan.places.sites(plan.places.of_variable[variables]))
            std[branches] = tap[branches] * np.sqrt(variance[:, 1, 1].clip(0))
            tap[branches] *= 1 + solution.state[variables, 1]
            seen[branches] = ~(analysis.used[plan.rows.tap_priors] | analysis.held[variables, 1])
        # A tap that is known no better than its range is not observable in any useful sense.
        estimated = flags(count, plan.estimated_taps)
        unobservable = estimated & ~(seen & (std < UNSEEN_TAP_STD * tap))
        return cls(network, estimated, unobservable, *np.where(unobservable, np.nan, [tap, std]))

    @property
    def position(self) -> Floats:
        """The nearest step within the limits."""
        branches = np.arange(self.tap.size)
        lowest, highest = position_limits(self.network, branches)
        return np.clip(
            lowest + np.rint(position_at(self.network, branches, self.tap) - lowest), lowest, highest
        )

    def applied(self) -> Network:
        known = where(self.estimated & ~self.unobservable)
        return with_taps(self.network, known, self.tap[known])

    def warnings(self, on: Flags) -> Iterator[str]:
        """`on` marks the branches that are energised."""
        names, branches = ElementNames(self.network), np.arange(self.tap.size)
        if (unobservable := self.unobservable & on).any():
            yield (
                f"The tap is not observable on {names.several('branch', unobservable)}. It is taken as the "
                f"model's, give or take {UNSEEN_TAP_STD:.0%}. Add a reading of it, or a voltmeter each side."
            )
        limits = np.array(
            [tap_at(self.network, branches, end) for end in position_limits(self.network, branches)]
        )
        beyond = np.maximum(limits.min(0) - self.tap, self.tap - limits.max(0)) > self._margin
        if (beyond := beyond & self.estimated).any():
            yield f"The estimated tap is beyond its changer's limits on {names.several('branch', beyond)}."

    @property
    def _margin(self) -> Floats:
        """A difference that is clear among so many taps, and more than rounding."""
        return plain_deviations(int(self.estimated.sum())) * self.std + 1e-5

    def summary(self) -> list[str]:
        names, modelled, position = ElementNames(self.network), self.network.branches.tap, self.position
        moved = where(np.abs(self.tap - modelled) > self._margin)
        count = counting(int((self.estimated & ~self.unobservable).sum()), "tap")
        lines = [
            f"Estimated {count}. "
            + ("These differ from the model:" if moved.size else "None clearly differs from the model.")
        ]
        for k in moved[:SEVERAL].tolist():
            step = f" (position {position[k]:g})" if np.isfinite(position[k]) else ""
            tap = plus_minus(self.tap[k], self.std[k], "").strip()
            lines.append(
                f"  - {capital(names.in_full('branch', k))} has a tap of {tap}{step}, not {modelled[k]:.5g}."
            )
        return lines + [f"  and {moved.size - SEVERAL} more."] * (moved.size > SEVERAL)
