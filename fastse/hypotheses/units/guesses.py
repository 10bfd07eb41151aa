"""Guessing how the classes of a scan are misread.

Nothing says whether a class's deviations share its mistake. So guesses are ranked with deviations that are a
share of the readings, which no change of unit can favour.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastse.base.arrays import middle
from fastse.base.columns import Flags, Floats
from fastse.base.significance import CLEAR, critical_value
from fastse.engine.nominal import NOMINAL_VM_STD
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.rereading import Rereading, corrected, could_run

_SHARE, _VOLTAGE_STD = 0.03, 0.005  # of a power or current, and in pu or radians: a poor meter's deviations

# The choice among some guesses, beside others.
_Choice = Callable[[list[Misreading], list[Misreading]], Misreading | None]


class Guesses:
    def __init__(self, reread: Rereading) -> None:
        self._reread = reread

    def best_guesses(self, of_voltages: list[Misreading], *, signs_first: bool) -> list[Misreading]:
        """Powers, then currents, then angles: each without the later ones, if those can be spared."""
        classes, values = self._reread.classes, corrected(self._reread.values, of_voltages)
        share, no_angles = self._shares(values), self._spare(classes.angles, values)
        only_powers = no_angles | self._spare(classes.currents | classes.angles, values)
        of_powers = [list(classes.of_power_units()), list(classes.of_signs()), list(classes.of_phases())]
        chosen = list(of_voltages)
        for kinds, first, unread in (
            (of_powers, of_powers[1][:signs_first], only_powers),
            ([list(classes.of_currents())], [], no_angles),
            ([list(classes.of_angles())], [], np.zeros_like(no_angles)),
        ):
            chosen += self._one_of_each(kinds, first, partial(self._best_of, chosen, share, unread))
        return chosen

    @staticmethod
    def _one_of_each(
        kinds: list[list[Misreading]], first: list[Misreading], best_of: _Choice
    ) -> list[Misreading]:
        """After the `first`, the best guess of any kind that has none yet, for as long as one helps."""
        found = list(first)
        while best := best_of([g for kind in kinds if set(kind).isdisjoint(found) for g in kind], found):
            found.append(best)
        if len(found) > 1:  # the first was chosen while the others still bent the estimate
            again = best_of(next(kind for kind in kinds if found[0] in kind), found[1:])
            found[:1] = [again] if again else []
        return found

    def _shares(self, values: Floats) -> Floats:
        """Deviations for the powers and currents, in their own units. A wild reading gets a wide one."""
        share, scale = np.full(values.size, np.nan), self._reread.plan.meters.scale
        for group in self._reread.groups:
            share[group] = _SHARE * (np.abs(values) + self._reread.typical(group, values) / scale)[group]
        return np.where(self._reread.classes.powers | self._reread.classes.currents, share, np.nan)

    def _spare(self, meters: Flags, values: Floats) -> Flags:
        """These meters if the estimate can do without them, and otherwise none."""
        if not meters.any():
            return meters
        whole, rest = (self._reread.setup.for_scan(v) for v in (values, np.where(meters, np.nan, values)))
        return meters & (rest.estimated.sum() == whole.estimated.sum())

    def _best_of(
        self,
        settled: list[Misreading],
        share: Floats,
        unread: Flags,
        guesses: list[Misreading],
        beside: list[Misreading],
    ) -> Misreading | None:
        others = [*settled, *beside]
        values = corrected(self._reread.values, others)
        if not guesses:
            return None
        best, least = None, self._rank(others, share, unread) - critical_value(len(guesses))
        for guess in guesses if least < np.inf else self._worth_trying(guesses, values):
            oddness = self._reread.oddness(guess.meters, values * guess.factors)
            odder = oddness - self._reread.oddness(guess.meters, values)
            if oddness > (2 * CLEAR) ** 2 and odder > 0:
                continue
            if (cost := self._rank([*others, guess], share, unread) + odder) < least:
                best, least = guess, cost
        return best

    def _worth_trying(self, guesses: list[Misreading], values: Floats) -> list[Misreading]:
        """Where absurdly large powers leave no estimate, each guess that leaves them would fail as slowly."""
        groups = [group for group in self._reread.groups if (group & self._reread.classes.powers).any()]

        def excess(factors: Floats | float) -> float:
            return sum(max(self._reread.size(group, values * factors), 0) ** 2 for group in groups)

        relief = excess(1.0) - np.array([excess(guess.factors) for guess in guesses])
        if relief.max() < (2 * CLEAR) ** 2:
            return guesses
        return [guess for guess, its in zip(guesses, relief, strict=True) if its > relief.max() / 2]

    def _rank(self, guesses: list[Misreading], share: Floats, unread: Flags) -> float:
        classes, scale = self._reread.classes, self._reread.plan.meters.scale
        values = corrected(self._reread.values, guesses)
        outlying = np.abs(values * scale - middle((values * scale)[classes.voltages], 1.0))
        std_dev = np.where(np.isfinite(share), np.abs(corrected(share, guesses)), self._reread.std_dev)
        outlying = np.where(classes.voltages & (outlying > NOMINAL_VM_STD), outlying, 0)  # has little say
        std_dev = np.where(classes.voltages | classes.angles, (_VOLTAGE_STD + outlying) / scale, std_dev)
        solution = self._reread.estimate(np.where(unread, np.nan, values), std_dev)
        return solution.misfit + CLEAR**2 * classes.loads_generate(values) if could_run(solution) else np.inf
