"""Finding the classes of readings that are misread, before any meter, status or theft is blamed for them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from fastse.base.columns import Floats
from fastse.base.significance import chi2_limit
from fastse.engine.solution import Solution
from fastse.hypotheses.units.misreadings import FEWEST, Misreading
from fastse.hypotheses.units.ranking import Ranking
from fastse.hypotheses.units.trials import ODD, ROUGHLY, Cleaned, Trials, corrected, fits

_DECISIVE = 100.0  # the factor by which a guess that leaves a misfit must have cut it


def find_misreadings(solution: Solution, values: Floats) -> tuple[Misreading, ...]:
    """`solution` is the estimate from all of these `values`, converged or not."""
    if fits(solution):
        return ()
    with np.errstate(all="ignore"):  # a wild reading may overflow, and its guess then fails
        trials = Trials(solution.setup, values)
        of_voltages = list(trials.classes.of_voltages())
        if not (of_voltages or _is_worth_a_search(trials, solution)):
            return ()
        ranking, confirm = Ranking(trials), _Confirmation(trials).of
        # Loads that are positive and also in kW need both put right before either helps.
        if trials.classes.loads_generate(values):
            found = confirm(ranking.best_guesses(of_voltages, signs_first=True))
            if any(misreading.is_sign for misreading in found):
                return found
        return confirm(ranking.best_guesses(of_voltages, signs_first=False))


def _is_worth_a_search(trials: Trials, solution: Solution) -> bool:
    """Not if the misfit is local, or a meter or two explain it."""
    if not (solution.setup.any_estimated and trials.is_widespread(solution)):
        return False
    given = Cleaned.of(trials.estimate(trials.values, trials.std_dev) if solution.robust else solution)
    if len(given.left_out) < FEWEST and fits(given.solution):
        return False
    return fits(given.solution, ROUGHLY) or trials.is_widespread(*given)


class _Confirmation:
    """Tests guesses by estimating again, with the stated deviations."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials

    def of(self, guesses: list[Misreading]) -> tuple[Misreading, ...]:
        """Those that the scan cannot do without, if it fits with them."""
        if not guesses:
            return ()
        guesses, fit = self._with_deviations(guesses)
        if fit.cost == np.inf:
            return ()
        is_good = fits(fit.solution, ROUGHLY) or not self._trials.is_widespread(fit.solution)
        for guess in guesses[::-1]:
            others = [other for other in guesses if other is not guess]
            rivals = self._without(guess, others, fit)
            if not (
                self._has_support(guess, others, fit)
                and all(self._beats(fit, rival, guess, is_good=is_good) for rival in rivals)
            ):
                return self.of(others)
        for pair in combinations(guesses, 2):  # two that undo one another would each seem needed
            others = [other for other in guesses if other not in pair]
            rival = self._rival(corrected(self._trials.values, others), self._deviations(others), fit)
            if rival.cost < fit.cost + fit.penalty:
                return self.of(others)
        return tuple(guesses)

    def _has_support(self, guess: Misreading, others: list[Misreading], fit: Cleaned) -> bool:
        """Whether it clearly changes several of the readings that were kept, and most checks are left."""
        if (guess.meters & self._trials.classes.voltages).any():
            return True
        change = corrected(self._trials.values, others) * (guess.factors - 1)
        moved = np.abs(change) > 3 * self._deviations([guess, *others])
        moved[list(fit.left_out)] = False
        return bool(moved.sum() >= FEWEST and 2 * len(fit.left_out) <= fit.solution.setup.dof)

    def _with_deviations(self, guesses: list[Misreading]) -> tuple[list[Misreading], Cleaned]:
        """Settle whether each class's deviations share its mistake: the tightest choice that fits."""
        choices = [
            [guess] if guess.is_sign else [guess, replace(guess, with_deviations=True)] for guess in guesses
        ]
        best: tuple[float, list[Misreading], Cleaned] | None = None
        for choice in map(list, product(*choices)):
            std_dev = self._deviations(choice)
            fit = Cleaned.of(self._trials.estimate(corrected(self._trials.values, choice), std_dev))
            # Twice the negative log likelihood, in which wider deviations have a price.
            widening = np.nansum(np.log(std_dev / self._trials.std_dev)[self._trials.std_dev > 0])
            cost = fit.cost + 2 * widening * fit.solution.setup.dof / std_dev.size
            if best is None or cost < best[0]:
                best = cost, choice, fit
        assert best is not None
        return best[1:]

    def _deviations(self, guesses: list[Misreading]) -> Floats:
        return corrected(self._trials.std_dev, [guess for guess in guesses if guess.with_deviations])

    def _without(self, guess: Misreading, others: list[Misreading], fit: Cleaned) -> Iterator[Cleaned]:
        """The class as given. Any readings fit once they are shrunk far below their deviations, so a guess
        that shrinks them must also beat deviations that are widened as much."""
        values, std_dev = corrected(self._trials.values, others), self._deviations(others)
        yield self._rival(values, std_dev, fit)
        if not (guess.is_sign or guess.with_deviations) and (guess.factors < 1).any():
            yield self._rival(values, std_dev / guess.factors.clip(max=1), fit)

    def _rival(self, values: Floats, std_dev: Floats, fit: Cleaned) -> Cleaned:
        """Without its own worst meters, those of `fit` or its wild ones, whichever is best."""
        whole = self._trials.estimate(values, std_dev)
        ways = [Cleaned.of(whole), *([Cleaned(whole, ()).without(fit.left_out)] if fit.left_out else [])]
        if wild := self._trials.wild(values):
            ways.append(Cleaned.of(whole, wild))
        return min(ways, key=lambda way: (way.cost, way.linear_misfit))

    def _beats(self, fit: Cleaned, rival: Cleaned, guess: Misreading, *, is_good: bool) -> bool:
        solution = fit.solution
        if (
            guess.meters & self._trials.classes.voltages
        ).any():  # as given, they are no voltages of a live network
            return is_good or rival.cost > _DECISIVE * fit.cost
        if rival.cost < np.inf:
            scatter = max(solution.objective / max(solution.setup.dof, 1), 1.0)
            gain = rival.cost - fit.cost
            return (
                gain > (FEWEST - 1) * fit.penalty * scatter if is_good else rival.cost > _DECISIVE * fit.cost
            )
        # One wild reading that nothing checks also leaves no estimate, so there must be more to go by.
        before, after = (
            self._trials.oddness(guess.meters, self._trials.values * by) for by in (1.0, guess.factors)
        )
        if abs(before - after) > ODD:
            return before > after and (is_good or after < ODD)
        return is_good and rival.linear_misfit > ROUGHLY * max(
            fit.cost, chi2_limit(solution.setup.dof), fit.penalty
        )
