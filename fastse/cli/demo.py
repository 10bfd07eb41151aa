"""The main job on a bundled case."""

import numpy as np

from fastse.coestimation import coestimate
from fastse.estimation.estimator import estimate
from fastse.io import read_network
from fastse.results.result import Result
from fastse.simulation import simulate

_SWITCH, _METER = "D5", "p_branch7_from"


def run() -> tuple[str, Result]:
    """The story of one scan with two planted errors, and its coestimation."""
    scan = simulate(read_network("ieee24_b"), seed=1, wrong_statuses=[_SWITCH], bad_data=[_METER])
    plain, result = estimate(scan.reported, scan), coestimate(scan.reported, scan)

    def angle_error(estimated: Result) -> float:
        return float(np.nanmax(np.abs(estimated.va_deg - scan.truth.va_deg)))

    story = f"""\
The IEEE 24-bus system, with substations 14 and 16 modelled breaker by breaker.
We simulate a noisy scan and plant two errors: breaker {_SWITCH} is closed but reported open,
and meter {_METER} is off by 25 standard deviations.

A plain estimate has an objective of {plain.objective:,.0f} on {plain.dof} degrees of freedom,
and its angles are off by up to {angle_error(plain):.2f} degrees. Coestimation, told nothing of the errors:

{result.summary()}

Its angles are within {angle_error(result):.2f} degrees of the truth."""
    return story, result
