"""Finding the classes of readings that are misread, before any meter, status or theft is blamed for them.

Nothing says whether a class's deviations share its mistake. So guesses are ranked with deviations that are a
share of the readings, which no change of unit can favour. The best is then confirmed with the stated ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from fastse.causes.misreadings import FEWEST, USUAL_VOLTAGE, Classes, Misreading
from fastse.columns import Flags, Floats
from fastse.engine.arrays import flags, middle
from fastse.engine.bad_data import next_suspects
from fastse.engine.setup import Setup
from fastse.engine.significance import chi2_limit, least_fall
from fastse.engine.solution import Solution, solve

_SHARE = 0.03  # of a power or current, as its deviation in the ranking
_VOLTAGE_STD, _ANGLE_STD = 0.005, 0.01  # pu and radians, likewise
_VOLTAGE_SPREAD = 0.1  # pu from the median, beyond which a voltmeter has little say in the ranking
_WIDEST_ANGLE = np.pi  # across the median branch, which may be a transformer with a shift
_SAMPLE = 50  # buses or branches that stand for all, so that a clean scan pays for no pass over them
_WIDESPREAD = 1 / 3  # the share of a class that is two deviations off; noise gives a twentieth
_BAD_METERS = 5  # rounds of removal
_ROUGHLY = 5.0  # times the χ² limit
_DECISIVE = 100.0  # the factor by which a guess that leaves a misfit must have cut it
_USUAL_DROP = 0.002  # pu along a branch; gives the size of a flow where the network states no load
_ODD, _ABSURD = 3.0**2, 5.0**2  # squares of `_Search._size`

_Choice = Callable[[list[Misreading], list[Misreading]], Misreading | None]  # among these, beside those


def find_misreadings(solution: Solution, values: Floats) -> tuple[Misreading, ...]:
    """`solution` is the estimate from all of these `values`, converged or not."""
    if fits(solution):
        return ()
    with np.errstate(all="ignore"):  # a wild reading may overflow, and its guess then fails
        return _Search(solution.setup, values).run(solution)


def _is_sound(solution: Solution) -> bool:
    """Whether it has converged, at a state in which a network could run."""
    if not solution.converged:
        return False
    plan, estimated = solution.setup.plan, solution.setup.estimated
    if plan.dc:  # a linear model fits powers of any size, so only its angles tell
        step = len(plan.topology.lines) // _SAMPLE + 1
        at_from, at_to = solution.state[:, 0].take(plan.topology.lines[::step].T)
        return middle(np.abs(at_from - at_to), 0.0) < _WIDEST_ANGLE
    step = estimated.size // _SAMPLE + 1
    usual = middle(solution.state[: estimated.size : step, 1][estimated[::step]], 1.0)
    return USUAL_VOLTAGE[0] < usual < USUAL_VOLTAGE[1]


def fits(solution: Solution, lenience: float = 1.0) -> bool:
    return _is_sound(solution) and solution.objective <= lenience * chi2_limit(solution.setup.dof)


class _Cleaned(NamedTuple):
    """An estimate without its few worst meters."""

    solution: Solution
    left_out: tuple[int, ...]

    @classmethod
    def of(cls, solution: Solution) -> "_Cleaned":
        cleaned = cls(solution, ())
        for _ in range(_BAD_METERS):
            solution = cleaned.solution
            if (
                fits(solution)
                or not solution.setup.any_estimated
                or not (found := next_suspects(solution, None))
            ):
                break
            cleaned = cleaned.without((int(np.argmax(solution.setup.plan.rows.of_meter == found[0].row)),))
        return cleaned

    def without(self, meters: tuple[int, ...]) -> "_Cleaned":
        setup = self.solution.setup
        present = setup.present & ~flags(setup.present.size, setup.plan.rows.of_meter[list(meters)])
        return _Cleaned(
            solve(setup.plan.setup(present), self.solution.problem.target), self.left_out + meters
        )

    @property
    def penalty(self) -> float:
        return least_fall(self.solution.setup.plan.rows.of_meter.size)

    @property
    def cost(self) -> float:
        return (
            self.solution.misfit + self.penalty * len(self.left_out) if _is_sound(self.solution) else np.inf
        )

    @property
    def linear_misfit(self) -> float:
        """What stands in for the objective where there is no estimate."""
        return self.solution.best_covariance.objective if self.solution.setup.any_estimated else np.inf


class _Search:
    def __init__(self, setup: Setup, values: Floats) -> None:
        self._setup, self._plan, self._values = setup, setup.plan, values
        self._classes = Classes(setup.plan, values)
        self._groups = self._classes.groups
        self._std_dev = setup.plan.meters.scan.std_dev

    def run(self, solution: Solution) -> tuple[Misreading, ...]:
        of_voltages = list(self._classes.of_voltages())
        if not of_voltages:
            if not solution.setup.any_estimated or not self._is_widespread(solution):
                return ()
            given = _Cleaned.of(self._estimate(self._values, self._std_dev) if solution.robust else solution)
            if len(given.left_out) < FEWEST and fits(given.solution):
                return ()
            if not (fits(given.solution, _ROUGHLY) or self._is_widespread(*given)):  # a local fault is left
                return ()
        # Loads that are positive and also in kW need both put right before either helps.
        if self._classes.loads_generate(self._values):
            found = self._confirmed(self._best_guesses(of_voltages, signs_first=True))
            if any(misreading.is_sign for misreading in found):
                return found
        return self._confirmed(self._best_guesses(of_voltages, signs_first=False))

    def _is_widespread(self, solution: Solution, left_out: tuple[int, ...] = ()) -> bool:
        """Whether much of some class is off, which a local fault does not bring about in a large network."""
        if not _is_sound(solution):
            return True
        size = np.abs(solution.normalized_meters)
        size[list(left_out)] = np.inf
        counts = (((size[group] > 2).sum(), (size[group] >= 0).sum()) for group in self._groups)
        return any(off >= max(_WIDESPREAD * checked, 1) for off, checked in counts)

    def _estimate(self, values: Floats, std_dev: Floats) -> Solution:
        setup = self._setup.for_scan(values, std_dev)
        return solve(setup, setup.plan.rows.targets(values))

    def _typical(self, meters: Flags, values: Floats) -> float:
        """The size of these readings in per unit, whatever a few of them read."""
        sizes = np.abs(values * self._plan.meters.scale)[meters]
        return middle(sizes[sizes > 0], np.nan)

    def _size(self, meters: Flags, values: Floats) -> float:
        """How far these powers or currents are above the size that the network suggests.

        Its unit is half a decade where the network states its loads, and a decade where it does not.
        """
        decades = np.log10(self._typical(meters & ~self._classes.angles, values) / self._usual_power)
        decades = np.nan_to_num(decades).clip(-300, 300)
        return float(decades / (0.5 if self._plan.network.buses.load_mw.any() else 1.0))

    @cached_property
    def _usual_power(self) -> float:
        network = self._plan.network
        loads = np.hypot(network.buses.load_mw, network.buses.load_mvar) / network.base_mva
        impedances = np.hypot(network.branches.r_pu, network.branches.x_pu)
        return middle(loads[loads > 0], _USUAL_DROP / middle(impedances[impedances > 0], np.nan))

    def _oddness(self, meters: Flags, values: Floats) -> float:
        return self._size(meters, values) ** 2

    def _worth_trying(self, guesses: list[Misreading], values: Floats) -> list[Misreading]:
        """Where absurdly large powers leave no estimate, each guess that leaves them would fail as slowly."""
        groups = [group for group in self._groups if (group & self._classes.powers).any()]

        def excess(factors: Floats | float) -> float:
            return sum(max(self._size(group, values * factors), 0) ** 2 for group in groups)

        relief = excess(1.0) - np.array([excess(guess.factors) for guess in guesses])
        if relief.max() < _ABSURD:
            return guesses
        return [guess for guess, its in zip(guesses, relief, strict=True) if its > relief.max() / 2]

    def _best_guesses(self, of_voltages: list[Misreading], *, signs_first: bool) -> list[Misreading]:
        """Powers, then currents, then angles: each without the later ones, if those can be spared."""
        classes, values = self._classes, _corrected(self._values, of_voltages)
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
        share, scale = np.full(values.size, np.nan), self._plan.meters.scale
        for group in self._groups:
            share[group] = _SHARE * (np.abs(values) + self._typical(group, values) / scale)[group]
        return np.where(self._classes.powers | self._classes.currents, share, np.nan)

    def _spare(self, meters: Flags, values: Floats) -> Flags:
        """These meters if the estimate can do without them, and otherwise none."""
        if not meters.any():
            return meters
        whole, rest = (self._setup.for_scan(v) for v in (values, np.where(meters, np.nan, values)))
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
        values = _corrected(self._values, others)
        if not guesses:
            return None
        best, least = None, self._rank(others, share, unread) - least_fall(len(guesses))
        for guess in guesses if least < np.inf else self._worth_trying(guesses, values):
            oddness = self._oddness(guess.meters, values * guess.factors)
            odder = oddness - self._oddness(guess.meters, values)
            if oddness > _ABSURD and odder > 0:
                continue
            if (cost := self._rank([*others, guess], share, unread) + odder) < least:
                best, least = guess, cost
        return best

    def _rank(self, guesses: list[Misreading], share: Floats, unread: Flags) -> float:
        classes, scale = self._classes, self._plan.meters.scale
        values = _corrected(self._values, guesses)
        outlying = np.abs(values * scale - middle((values * scale)[classes.voltages], 1.0))
        std_dev = np.select(
            [np.isfinite(share), classes.voltages, classes.angles],
            [
                np.abs(_corrected(share, guesses)),
                (_VOLTAGE_STD + outlying * (outlying > _VOLTAGE_SPREAD)) / scale,
                _ANGLE_STD / scale,
            ],
            self._std_dev,
        )
        solution = self._estimate(np.where(unread, np.nan, values), std_dev)
        return solution.misfit + _ODD * classes.loads_generate(values) if _is_sound(solution) else np.inf

    def _confirmed(self, guesses: list[Misreading]) -> tuple[Misreading, ...]:
        """Those that the scan cannot do without, if it fits with them."""
        if not guesses:
            return ()
        guesses, fit = self._with_deviations(guesses)
        if fit.cost == np.inf:
            return ()
        is_good = fits(fit.solution, _ROUGHLY) or not self._is_widespread(fit.solution)
        for guess in guesses[::-1]:
            others = [other for other in guesses if other is not guess]
            rivals = self._without(guess, others, fit)
            if not (
                self._has_support(guess, others, fit)
                and all(self._beats(fit, rival, guess, is_good=is_good) for rival in rivals)
            ):
                return self._confirmed(others)
        for pair in combinations(guesses, 2):  # two that undo one another would each seem needed
            others = [other for other in guesses if other not in pair]
            rival = self._rival(_corrected(self._values, others), self._deviations(others), fit)
            if rival.cost < fit.cost + fit.penalty:
                return self._confirmed(others)
        return tuple(guesses)

    def _has_support(self, guess: Misreading, others: list[Misreading], fit: _Cleaned) -> bool:
        """Whether it clearly changes several of the readings that were kept, and most checks are left."""
        if (guess.meters & self._classes.voltages).any():
            return True
        change = _corrected(self._values, others) * (guess.factors - 1)
        moved = np.abs(change) > 3 * self._deviations([guess, *others])
        moved[list(fit.left_out)] = False
        return bool(moved.sum() >= FEWEST and 2 * len(fit.left_out) <= fit.solution.setup.dof)

    def _with_deviations(self, guesses: list[Misreading]) -> tuple[list[Misreading], _Cleaned]:
        """Settle whether each class's deviations share its mistake: the tightest choice that fits."""
        choices = [
            [guess] if guess.is_sign else [guess, replace(guess, with_deviations=True)] for guess in guesses
        ]
        best: tuple[float, list[Misreading], _Cleaned] | None = None
        for choice in map(list, product(*choices)):
            std_dev = self._deviations(choice)
            fit = _Cleaned.of(self._estimate(_corrected(self._values, choice), std_dev))
            # Twice the negative log likelihood, in which wider deviations have a price.
            widening = np.nansum(np.log(std_dev / self._std_dev)[self._std_dev > 0])
            cost = fit.cost + 2 * widening * fit.solution.setup.dof / std_dev.size
            if best is None or cost < best[0]:
                best = cost, choice, fit
        assert best is not None
        return best[1:]

    def _deviations(self, guesses: list[Misreading]) -> Floats:
        return _corrected(self._std_dev, [guess for guess in guesses if guess.with_deviations])

    def _without(self, guess: Misreading, others: list[Misreading], fit: _Cleaned) -> Iterator[_Cleaned]:
        """The class as given. Any readings fit once they are shrunk far below their deviations, so a guess
        that shrinks them must also beat deviations that are widened as much."""
        values, std_dev = _corrected(self._values, others), self._deviations(others)
        yield self._rival(values, std_dev, fit)
        if not (guess.is_sign or guess.with_deviations) and (guess.factors < 1).any():
            yield self._rival(values, std_dev / guess.factors.clip(max=1), fit)

    def _rival(self, values: Floats, std_dev: Floats, fit: _Cleaned) -> _Cleaned:
        """Without its own worst meters or without those of `fit`, whichever is better."""
        whole = self._estimate(values, std_dev)
        ways = [_Cleaned.of(whole), *([_Cleaned(whole, ()).without(fit.left_out)] if fit.left_out else [])]
        return min(ways, key=lambda way: (way.cost, way.linear_misfit))

    def _beats(self, fit: _Cleaned, rival: _Cleaned, guess: Misreading, *, is_good: bool) -> bool:
        solution = fit.solution
        if (guess.meters & self._classes.voltages).any():  # as given, they are no voltages of a live network
            return is_good or rival.cost > _DECISIVE * fit.cost
        if rival.cost < np.inf:
            scatter = max(solution.objective / max(solution.setup.dof, 1), 1.0)
            gain = rival.cost - fit.cost
            return (
                gain > (FEWEST - 1) * fit.penalty * scatter if is_good else rival.cost > _DECISIVE * fit.cost
            )
        # One wild reading that nothing checks also leaves no estimate, so there must be more to go by.
        given, corrected = (self._oddness(guess.meters, self._values * by) for by in (1.0, guess.factors))
        if abs(given - corrected) > _ODD:
            return given > corrected and (is_good or corrected < _ODD)
        return is_good and rival.linear_misfit > _ROUGHLY * max(
            fit.cost, chi2_limit(solution.setup.dof), fit.penalty
        )


def _corrected(values: Floats, guesses: Sequence[Misreading]) -> Floats:
    for guess in guesses:
        values = values * guess.factors
    return values
