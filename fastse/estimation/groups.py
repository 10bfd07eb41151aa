"""The scans of a chunk that can be estimated in groups, and of which there is nothing more to say."""

from collections.abc import Iterable

import numpy as np

from fastse.base.arrays import read_only, where
from fastse.base.columns import Floats, Indices
from fastse.base.errors import FastSEError
from fastse.base.result_tables import Columns
from fastse.base.significance import chi2_limit
from fastse.engine.groups import Fit, can_be_centre, fit_in_groups
from fastse.engine.readout import voltages_at
from fastse.engine.setup import Setup
from fastse.estimation.prepared import PreparedEstimator
from fastse.hypotheses.units.misreadings import USUAL_VOLTAGE
from fastse.results.result import Result, outline_of
from fastse_kernels.lanes import WIDTH


def keep_sound_scans(
    estimator: PreparedEstimator, values: Floats, std_dev: Floats | None, kept: Columns
) -> Result | None:
    """Fill in `kept` for those that converge and pass the χ² test. Gives a start for the others, if any."""
    if len(values) < WIDTH or not estimator.is_plain:
        return None
    first = _first_readings(values)
    first[~np.isfinite(first + estimator.meters.std_dev)] = np.nan
    try:
        centre = estimator.estimate(first, std_dev=None)
    except FastSEError:
        return None
    assessment, merged = outline_of(centre)
    if can_be_centre(assessment.solution):
        if merged:
            values, std_dev = merged.values(values), None if std_dev is None else merged.deviations(std_dev)
        own = None if std_dev is None else read_only(std_dev)
        fits = fit_in_groups(assessment.solution, assessment.values, read_only(values), own)
        _keep(fits, assessment.setup, merged.node if merged else slice(None), kept)
    return centre if centre.converged else None


def _keep(fits: Iterable[Fit], setup: Setup, node: Indices | slice, kept: Columns) -> None:
    bus, sound = setup.estimated.argmax(), []  # if that bus's voltage is unusual, the units may be wrong
    for scan, state, iterations, objective, dof in fits:
        if objective <= chi2_limit(dof) and USUAL_VOLTAGE[0] < state[bus, 1] < USUAL_VOLTAGE[1]:
            kept["va_deg"][scan], kept["vm_pu"][scan] = voltages_at(state, setup, 180 / np.pi).T[:, node]
            kept["iterations"][scan], kept["objective"][scan], kept["dof"][scan] = iterations, objective, dof
            sound.append(scan)
    kept["converged"][sound] = kept["complete"][sound] = kept["chi2_passed"][sound] = True
    kept["observable"][sound] = setup.estimated[node]


def _first_readings(values: Floats) -> Floats:
    """The first scan, with each gap filled from the next scan that has a reading there."""
    first = values[0].copy()
    gaps = where(np.isnan(first))
    for later in values[1:]:
        first[gaps] = later[gaps]
        if not (gaps := gaps[np.isnan(first[gaps])]).size:
            break
    return first
