"""The tableau against the normal equations, on each back end."""

import numpy as np

from fastse.base.errors import MissingExtraError
from fastse.base.progress import progress_bar
from fastse.engine import options
from fastse.engine.cholmod import require_cholmod
from fastse.engine.consistency import require_consistent
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.profiling import costs
from fastse.profiling.comparison import Case, Choice, Comparison, Figures
from fastse.profiling.probe import TEXTBOOK
from fastse.profiling.result import Profile
from fastse.profiling.sweeps import EXTENTS, Sweep, automatic_extent, sweeps_of
from fastse.results.assessment import Assessment
from fastse.results.result import Result

__all__ = ["Profile", "profile"]


def profile(
    network: Network,
    measurements: Measurements,
    *,
    model: str = "ac",
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    zero_injection: options.ZeroInjection = "auto",
    repeats: int = 5,
    sweep: str = "auto",
    progress: bool = False,
) -> Profile:
    """Measure the time, size and accuracy of each method on each back end, on this scan.

    The first options are those of `Estimator`.

    Args:
        repeats: the most runs that a time is the median of. A solver's runs end after two seconds.
        sweep: in how many steps to make some meters more precise and one branch shorter, which shows where
            digits are lost: "full", "brief", "none", or "auto" to go by the size of the network.
        progress: show a bar during a long profile.
    """
    settings = options.settings(
        network,
        measurements,
        model=model,
        tolerance=tolerance,
        max_iterations=max_iterations,
        zero_injection=zero_injection,
    )
    case, repeats = Case(network, measurements, settings), options.whole("repeats", repeats)
    choices = [Choice(method, backend) for backend in options.BACKENDS for method in options.METHODS]
    installed, notes = choices, []
    try:
        require_cholmod()
    except MissingExtraError as error:
        installed, notes = [choice for choice in choices if choice.backend != "cholmod"], [str(error)]
    if options.choice("sweep", sweep, EXTENTS) == "auto" and (sweep := automatic_extent(case)) == "none":
        notes.append(
            "The sweeps are left out, as they take long on so large a network. Ask for brief or full."
        )

    solvers = {choice: choice._asdict() | {"installed": choice in installed} for choice in choices}
    steps: list[Figures] = []
    with np.errstate(all="ignore"):  # solves are driven to failure here, which is then reported
        comparison = Comparison(case, installed)
        require_consistent(comparison.best)
        planned = sweeps_of(case, comparison.best, sweep)
        total = len(installed) + sum(len(each.factors) for each in planned)
        with progress_bar(progress, total, "Profiling", "steps") as bar:
            for choice, probe in comparison.probes():
                solvers[choice] |= comparison.accuracy(choice, probe)
                solvers[choice] |= costs.sizes(probe, solvers[choice]["matrix_entries"])
                solvers[choice] |= costs.times(case, choice, probe, repeats)
                bar.update()
            for each in planned:
                for factor in each.factors:
                    steps += _step(each, factor, [*installed, Choice(TEXTBOOK, "native")])
                    bar.update()
    return Profile(
        Result(Assessment(comparison.best, measurements.value, None)), list(solvers.values()), steps, notes
    )


def _step(sweep: Sweep, factor: float, choices: list[Choice]) -> list[Figures]:
    comparison = Comparison(sweep.case_at(factor), choices)
    step = {"sweep": sweep.name, "change": sweep.change, "factor": factor}
    return [
        step | choice._asdict() | comparison.accuracy(choice, probe) for choice, probe in comparison.probes()
    ]
