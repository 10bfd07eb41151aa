"""The one estimate that goes with the findings."""

from typing import NamedTuple

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.base.ids import locate
from fastse.engine.consistency import require_consistent
from fastse.engine.fitting import solve
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import BadRow, leaving_out
from fastse.losses.hypotheses import METER_FAULTS, Kind
from fastse.losses.investigation import Investigation
from fastse.losses.pool import Pool


class Final(NamedTuple):
    scan: int
    solution: Solution
    faulty: list[BadRow]
    fitted: int  # unknowns that were fitted to this scan alone
    bridged: bool  # whether stand-ins fill its gaps


def final_estimate(pool: Pool, found: Investigation | None) -> Final:
    """The last of the fullest scans, with its own deviations.

    The readings at fault are left out of a lone scan, if the rest can do without them. Otherwise they are
    corrected: a series has measured their errors better than one scan could.
    """
    series, lone = pool.series, len(pool.series) == 1
    readings = np.isfinite(series.value + series.std_dev).sum(1) * (found.kept if found else 1)
    scan = int(np.flatnonzero(readings == readings.max())[-1])
    faulty = locate(pool.plan.rows.of_meter, [suspect.row for suspect in pool.left_out])
    setup, values = _setup(pool, series.value[scan], series.std_dev[scan], faulty)
    if bridged := setup.estimated.sum() < pool.setup.estimated.sum():
        setup, values = _setup(pool, pool.bridged_value[scan], np.sqrt(pool.bridged_variance[scan]), faulty)

    rows, fitted = setup.plan.rows, 0
    correction = np.zeros(rows.count)
    if found is not None:
        renumbered = np.arange(rows.count)
        renumbered[pool.plan.rows.of_meter] = rows.of_meter
        correction[renumbered[found.rows.of_plan]] = found.correction.readings[:, scan]
        blamed = [s for s in found.suspects if found.test.kind(s) in (Kind.UNDER_METERING, *METER_FAULTS)]
        meters = np.unique(np.concatenate([np.zeros(0, int), *map(found.meters_of, blamed)]))
        faulty = np.append(faulty, meters)
        fitted = found.unknowns(found.suspects) if lone else 0
        if lone and (rest := leaving_out(setup, _as_bad_data(setup, meters))).dof == setup.dof - meters.size:
            setup, fitted = rest, fitted - found.unknowns(blamed)
            correction[rows.of_meter[meters]] = 0
    solution = solve(setup, rows.measured(values) - correction)
    require_consistent(solution)
    return Final(scan, solution, _as_bad_data(setup, faulty), fitted, bool(bridged))


def _setup(pool: Pool, values: Floats, std_dev: Floats, left_out: Indices) -> tuple[Setup, Floats]:
    values = np.where(np.isfinite(std_dev), values, np.nan)
    setup = pool.setup.for_scan(values, std_dev)
    return leaving_out(setup, _as_bad_data(setup, left_out)) if left_out.size else setup, values


def _as_bad_data(setup: Setup, meters: Indices) -> list[BadRow]:
    return [BadRow(row, removed=True) for row in setup.plan.rows.of_meter[meters].tolist()]
