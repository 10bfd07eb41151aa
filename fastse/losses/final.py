"""The one estimate that goes with the findings."""

import numpy as np

from fastse.engine.bad_data import Suspect, leaving_out
from fastse.engine.consistency import require_consistent
from fastse.engine.solution import Solution, solve
from fastse.losses.hypotheses import CONNECTION, IMPEDANCE
from fastse.losses.inquiry import Inquiry
from fastse.losses.pool import Pool
from fastse.losses.wording import meters_of


def final_estimate(pool: Pool, inquiry: Inquiry | None) -> tuple[int, Solution, list[Suspect], int]:
    """A scan, its estimate with its own deviations, the rows at fault, and the unknowns fitted to it alone.

    In a lone scan those are left out, if the rest can do without them. A series has measured their errors
    better than one scan could, and they are corrected.
    """
    series, plan = pool.series, pool.plan
    readings = np.isfinite(series.value + series.std_dev).sum(1) * (inquiry.kept if inquiry else 1)
    scan = int(np.flatnonzero(readings == readings.max())[-1])
    setup = pool.setup.for_scan(series.value[scan], series.std_dev[scan])
    rows = setup.plan.rows
    target, faulty = (
        rows.targets(series.value[scan]),
        [int(np.argmax(plan.rows.of_meter == s.row)) for s in pool.left_out],
    )

    def suspects(meters: list[int]) -> list[Suspect]:
        return [Suspect(int(row), np.nan, np.nan, np.nan, removed=True) for row in rows.of_meter[meters]]

    setup = leaving_out(setup, suspects(faulty)) if faulty else setup
    fitted = 0
    if inquiry is not None:
        kind = inquiry.trial.traits.kind
        blamed = [s for s in inquiry.suspects if kind[s.hypothesis] not in (CONNECTION, IMPEDANCE)]
        meters = [meter for suspect in blamed for meter in meters_of(inquiry, suspect).tolist()]
        correction, renumbered = np.zeros(rows.count), np.arange(rows.count)
        renumbered[plan.rows.of_meter] = rows.of_meter
        correction[renumbered[inquiry.catalogue.rows]] = inquiry.correction[:, scan]
        corrected = list(inquiry.suspects)
        if meters and len(series) == 1:
            without = leaving_out(setup, suspects(meters))
            if without.dof == setup.dof - len(set(meters)):
                setup, correction[rows.of_meter[meters]] = without, 0
                corrected = [s for s in corrected if s not in blamed]
        fitted = inquiry.unknowns(corrected) * (len(series) == 1)
        target, faulty = target - correction, faulty + meters
    solution = solve(setup, target)
    require_consistent(solution)
    return scan, solution, suspects(faulty), fitted
