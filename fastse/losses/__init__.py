"""The `losses` command: meters that read too little, and loads tapped off lines. In the order of the work:

- `pool` estimates the scans by their `grouping`, once `gaps` has filled in for missing readings.
  `noise` deals with deviations that are not as stated.
- `region` picks the part of a large network to test, `region_rows` its rows, and `hypotheses` their errors.
- `pooled_evidence` sums each one's evidence over the scans. `joint_test` takes the `nuisance` out of that,
  and adds what the `forecast` says.
- `ranking` and `search` choose the suspects, and `timing` reads their course in time from `scan_evidence`.
  `investigation` repeats this until it settles.
- `findings` and `wording` report the suspects. `final`, `balance` and `tables` complete the `result`.
"""

from numbers import Real

from fastse.base.errors import InputError
from fastse.base.progress import progress_bar
from fastse.engine import options
from fastse.io import read_measurements
from fastse.losses.forecast import Forecasts
from fastse.losses.investigation import Investigation
from fastse.losses.nuisance import Stated
from fastse.losses.pool import Pool
from fastse.losses.result import LossAssessment, Losses
from fastse.model.measurements import Measurements, without_taps
from fastse.model.network import Network
from fastse.model.series import Series


def find_losses(
    network: Network,
    measurements: Measurements,
    forecast: Measurements | None = None,
    *,
    gain_std: float | None = None,
    power_gain_std: float | None = None,
    model: str = "ac",
    zero_injection: options.ZeroInjection = "auto",
    threshold: float | None = None,
    progress: bool = False,
) -> Losses:
    """Find under-metering and illegal connections, in one scan or a series.

    Args:
        forecast: forecasts of the buses' active powers, with their deviations, at the times of the scans.
        gain_std: the spread of the voltmeters' constant gain errors, such as 0.001. By default it is
            estimated from the series.
        power_gain_std: the same for the power meters. By default they are taken to be of class 1, within ±1%,
            or up to class 2 if the series shows that. 0 is for exact gains.
        model: only "ac"; the others lack the technical losses.
        threshold: the normalized statistic that is significant. The default allows a 1% chance of any false
            finding in the whole series.
        progress: show a bar on standard error.
    """
    settings = options.settings(network, measurements, model=model, zero_injection=zero_injection)
    if model != "ac":
        raise InputError(f"finding losses needs the ac model, not {model!r}")
    for name, spread in (("gain_std", gain_std), ("power_gain_std", power_gain_std)):
        if spread is not None and not (isinstance(spread, Real) and 0 <= float(spread) < 1):
            raise InputError(f"{name} must be a share from 0 to below 1, such as 0.001, not {spread!r}")
    stated = Stated(gain_std, power_gain_std, options.checked_threshold(threshold))
    pool = Pool(network, Series(without_taps(measurements)), settings)
    if not isinstance(forecast, Measurements | None):
        forecast = read_measurements(forecast)
    forecasts, found = Forecasts(pool, forecast), None
    if pool.typical.converged and not pool.misreadings:
        with progress_bar(progress, 2 * len(pool.series), "Finding losses", "estimates") as bar:

            def tick(scans: int) -> None:
                if bar.n + scans > bar.total:  # one more pass
                    bar.total += len(pool.series)
                bar.update(scans)

            first = pool.estimate(tick)
            if first.converged.any():
                found = Investigation(pool, first, forecasts, stated, tick)
                found.run()
    return Losses(LossAssessment(pool, forecasts, found, stated))
