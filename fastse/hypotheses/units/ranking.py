"""Guessing how the classes of a scan are misread.

Nothing says whether a class's deviations share its mistake. So guesses are ranked with deviations that are a
share of the readings, which no change of unit can favour.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastse.base.arrays import middle
from fastse.base.columns import Flags, Floats
from fastse.base.significance import critical_value
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.trials import ODD, Trials, corrected, is_sound

_SHARE = 0.03  # of a power or current, as its deviation in the ranking
_VOLTAGE_STD, _ANGLE_STD = 0.005, 0.01  # pu and radians, likewise
_VOLTAGE_SPREAD = 0.1  # pu from the median, beyond which a voltmeter has little say in the ranking
_ABSURD = 5.0**2  # see `Trials.oddness`

_Choice = Callable[[list[Misreading], list[Misreading]], Misreading | None]  # among these, beside those


class Ranking:
    def __init__(self, trials: Trials) -> None:
        self._trials = trials

    def best_guesses(self, of_voltages: list[Misreading], *, signs_first: bool) -> list[Misreading]:
        """Powers, then currents, then angles: each without the later ones, if those can be spared."""
        classes, values = self._trials.classes, corrected(self._trials.values, of_voltages)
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
        while best := best_of(
            [guess for kind in kinds if set(kind).isdisjoint(found) for guess in kind], found
        ):
            found.append(best)
        if len(found) > 1:  # the first was chosen while the others still bent the estimate
            again = best_of(next(kind for kind in kinds if found[0] in kind), found[1:])
            found[:1] = [again] if again else []
        return found

    def _shares(self, values: Floats) -> Floats:
        """Deviations for the powers and currents, in their own units. A wild reading gets a wide one."""
        share, scale = np.full(values.size, np.nan), self._trials.plan.meters.scale
        for group in self._trials.groups:
            share[group] = _SHARE * (np.abs(values) + self._trials.typical(group, values) / scale)[group]
        return np.where(self._trials.classes.powers | self._trials.classes.currents, share, np.nan)

    def _spare(self, meters: Flags, values: Floats) -> Flags:
        """These meters if the estimate can do without them, and otherwise none."""
        if not meters.any():
            return meters
        whole, rest = (self._trials.setup.for_scan(v) for v in (values, np.where(meters, np.nan, values)))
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
        values = corrected(self._trials.values, others)
        if not guesses:
            return None
        best, least = None, self._rank(others, share, unread) - critical_value(len(guesses))
        for guess in guesses if least < np.inf else self._worth_trying(guesses, values):
            oddness = self._trials.oddness(guess.meters, values * guess.factors)
            odder = oddness - self._trials.oddness(guess.meters, values)
            if oddness > _ABSURD and odder > 0:
                continue
            if (cost := self._rank([*others, guess], share, unread) + odder) < least:
                best, least = guess, cost
        return best

    def _worth_trying(self, guesses: list[Misreading], values: Floats) -> list[Misreading]:
        """Where absurdly large powers leave no estimate, each guess that leaves them would fail as slowly."""
        groups = [group for group in self._trials.groups if (group & self._trials.classes.powers).any()]

        def excess(factors: Floats | float) -> float:
            return sum(max(self._trials.size(group, values * factors), 0) ** 2 for group in groups)

        relief = excess(1.0) - np.array([excess(guess.factors) for guess in guesses])
        if relief.max() < _ABSURD:
            return guesses
        return [guess for guess, its in zip(guesses, relief, strict=True) if its > relief.max() / 2]

    def _rank(self, guesses: list[Misreading], share: Floats, unread: Flags) -> float:
        classes, scale = self._trials.classes, self._trials.plan.meters.scale
        values = corrected(self._trials.values, guesses)
        outlying = np.abs(values * scale - middle((values * scale)[classes.voltages], 1.0))
        std_dev = np.select(
            [np.isfinite(share), classes.voltages, classes.angles],
            [
                np.abs(corrected(share, guesses)),
                (_VOLTAGE_STD + outlying * (outlying > _VOLTAGE_SPREAD)) / scale,
                _ANGLE_STD / scale,
            ],
            self._trials.std_dev,
        )
        solution = self._trials.estimate(np.where(unread, np.nan, values), std_dev)
        return solution.misfit + ODD * classes.loads_generate(values) if is_sound(solution) else np.inf
