"""Finding the classes of readings that are misread, before any meter, status or theft is blamed for them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from fastse.base.columns import Floats
from fastse.base.significance import CLEAR, DOUBLED, FEWEST, SENSELESS, chi2_limit
from fastse.engine.solution import Solution
from fastse.hypotheses.units.guesses import Guesses
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.rereading import Rereading, Trial, cleaned, corrected, fits


def find_misreadings(solution: Solution, values: Floats) -> tuple[Misreading, ...]:
    """`solution` is the estimate from all of these `values`, converged or not."""
    if fits(solution):
        return ()
    with np.errstate(all="ignore"):  # a wild reading may overflow, and its guess then fails
        reread = Rereading(solution.setup, values)
        of_voltages = list(reread.classes.of_voltages())
        if not (of_voltages or _is_worth_a_search(reread, solution)):
            return ()
        guess, confirm = Guesses(reread).best_guesses, _Confirmation(reread).of
        # Loads that are positive and also in kW need both put right before either helps.
        if reread.classes.loads_generate(values):
            found = confirm(guess(of_voltages, signs_first=True))
            if any(misreading.is_sign for misreading in found):
                return found
        return confirm(guess(of_voltages, signs_first=False))


def _is_worth_a_search(reread: Rereading, solution: Solution) -> bool:
    """Not if the misfit is local, or a meter or two explain it."""
    if not (solution.setup.any_estimated and reread.is_widespread(solution)):
        return False
    given = cleaned(reread.estimate(reread.values, reread.std_dev) if solution.robust else solution)
    if len(given.left_out) < FEWEST and fits(given.solution):
        return False
    return fits(given.solution, DOUBLED) or reread.is_widespread(given.solution, given.left_out)


class _Confirmation:
    """Tests guesses by estimating again, with the stated deviations."""

    def __init__(self, reread: Rereading) -> None:
        self._reread = reread

    def of(self, guesses: list[Misreading]) -> tuple[Misreading, ...]:
        """Those that the scan cannot do without, if it fits with them."""
        if not guesses:
            return ()
        guesses, fit = self._with_deviations(guesses)
        if fit.cost == np.inf:
            return ()
        is_good = fits(fit.solution, DOUBLED) or not self._reread.is_widespread(fit.solution)
        for guess in guesses[::-1]:
            others = [other for other in guesses if other is not guess]
            rivals = self._without(guess, others, fit)
            beats_all = (self._beats(fit, rival, guess, is_good=is_good) for rival in rivals)
            if not (self._has_support(guess, others, fit) and all(beats_all)):
                return self.of(others)
        for pair in combinations(guesses, 2):  # two that undo one another would each seem needed
            others = [other for other in guesses if other not in pair]
            rival = self._rival(corrected(self._reread.values, others), self._deviations(others), fit)
            if rival.cost < fit.cost + fit.penalty:
                return self.of(others)
        return tuple(guesses)

    def _has_support(self, guess: Misreading, others: list[Misreading], fit: Trial) -> bool:
        """Whether it clearly changes several of the readings that were kept, and most checks are left."""
        if (guess.meters & self._reread.classes.voltages).any():
            return True
        change = corrected(self._reread.values, others) * (guess.factors - 1)
        moved = np.abs(change) > CLEAR * self._deviations([guess, *others])
        moved &= ~self._reread.meters_of(fit.left_out)
        return bool(moved.sum() >= FEWEST and 2 * len(fit.left_out) <= fit.solution.setup.dof)

    def _with_deviations(self, guesses: list[Misreading]) -> tuple[list[Misreading], Trial]:
        """Settle whether each class's deviations share its mistake: the tightest choice that fits."""
        choices = [[one] if one.is_sign else [one, replace(one, with_deviations=True)] for one in guesses]
        return min(map(self._priced, map(list, product(*choices))), key=lambda priced: priced[0])[1:]

    def _priced(self, guesses: list[Misreading]) -> tuple[float, list[Misreading], Trial]:
        """With twice the negative log likelihood, in which wider deviations have a price."""
        std_dev, stated = self._deviations(guesses), self._reread.std_dev
        fit = cleaned(self._reread.estimate(corrected(self._reread.values, guesses), std_dev))
        widening = np.nansum(np.log(std_dev / stated)[stated > 0])
        return fit.cost + 2 * widening * fit.solution.setup.dof / std_dev.size, guesses, fit

    def _deviations(self, guesses: list[Misreading]) -> Floats:
        return corrected(self._reread.std_dev, [guess for guess in guesses if guess.with_deviations])

    def _without(self, guess: Misreading, others: list[Misreading], fit: Trial) -> Iterator[Trial]:
        """The class as given. Any readings fit deviations that dwarf them. So a guess that shrinks readings,
        or blows them up beyond the network's loads with their deviations, must beat equally wide ones."""
        values, std_dev = corrected(self._reread.values, others), self._deviations(others)
        yield self._rival(values, std_dev, fit)
        if not (guess.is_sign or guess.with_deviations) and (guess.factors < 1).any():
            yield self._rival(values, std_dev / guess.factors.clip(max=1), fit)
        elif guess.with_deviations and self._reread.size(guess.meters, values * guess.factors) > CLEAR:
            yield self._rival(values, std_dev * guess.factors.clip(min=1), fit)

    def _rival(self, values: Floats, std_dev: Floats, fit: Trial) -> Trial:
        """Without its own worst meters, those of `fit` or its wild ones, whichever is best."""
        whole = self._reread.estimate(values, std_dev)
        ways = [cleaned(whole), *([replace(fit, solution=whole).without(())] if fit.left_out else [])]
        if wild := self._reread.wild(values):
            ways.append(cleaned(whole, wild))
        return min(ways, key=lambda way: (way.cost, way.linear_misfit))

    def _beats(self, fit: Trial, rival: Trial, guess: Misreading, *, is_good: bool) -> bool:
        solution = fit.solution
        # As given, they are no voltages of a live network.
        if (guess.meters & self._reread.classes.voltages).any():
            return is_good or rival.cost > SENSELESS * fit.cost
        if rival.cost < np.inf:
            scatter = max(solution.objective / max(solution.setup.dof, 1), 1.0)
            least = fit.cost + (FEWEST - 1) * fit.penalty * scatter if is_good else SENSELESS * fit.cost
            return rival.cost > least
        # One wild reading that nothing checks also leaves no estimate, so there must be more to go by.
        values = self._reread.values
        before, after = (self._reread.oddness(guess.meters, values * by) for by in (1.0, guess.factors))
        if abs(before - after) > CLEAR**2:
            return before > after and (is_good or after < CLEAR**2)
        due = max(fit.cost, chi2_limit(solution.setup.dof), fit.penalty)
        return is_good and rival.linear_misfit > DOUBLED * due
