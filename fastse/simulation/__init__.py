"""Scans made from a power flow, with noise and planted errors."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from fastse.base.columns import Floats, frozen
from fastse.base.errors import InputError
from fastse.base.ids import Id
from fastse.engine import options
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.observability import no_measurements
from fastse.simulation.flaws import deviations, forecast_of, gains, pick
from fastse.simulation.flows import Flows
from fastse.simulation.load_curves import load_factors
from fastse.simulation.meter_plans import named_plan, with_pmus
from fastse.simulation.scan import SimulatedScan, Truth, as_table
from fastse.simulation.theft import Thefts
from fastse.simulation.times import Time, as_time, frame_times, scan_times, turned_by


def simulate(
    network: Network,
    meters: str | Measurements = "standard",
    *,
    model: str = "ac",
    seed: int = 0,
    noise: bool = True,
    vm_std_pu: float = 0.004,
    power_std_mw: float | None = None,
    metered_switches: float = 1.0,
    bad_data: int | Sequence[Id] = 0,
    bad_data_sigmas: float = 25.0,
    wrong_statuses: int | Sequence[Id] = 0,
    power_std_share: float | None = None,
    gain_std: float = 0.0,
    days: float | None = None,
    step_minutes: float = 15.0,
    start: Time = "2024-01-01",
    missing: float = 0.0,
    under_metering: Mapping[Id, float] | None = None,
    connections: Mapping[Id, tuple[float, ...]] | None = None,
    theft_start: Time | None = None,
    forecast_std: float | None = None,
    pmus: str | Sequence[Id] | None = None,
    pmu_std_pu: float = 0.002,
    pmu_std_rad: float = 0.0017,
    frames: int | None = None,
    frame_rate: float = 50.0,
    off_nominal_hz: float = 0.0,
) -> SimulatedScan:
    """Solve the power flow under the network's own statuses, and read meters off it.

    Args:
        meters: "standard", "full", "flows", "injections" or "feeder", or measurements whose values are to
            be replaced.
        vm_std_pu, power_std_mw, metered_switches: the deviations and the share of switches with meters, for a
            named plan. Powers default to 1% of the network's base.
        bad_data: the ids of meters to put off by `bad_data_sigmas` deviations, or how many to pick.
        wrong_statuses: the ids of switches to report wrongly, or how many to pick.
        power_std_share: each power meter's deviation as a share of what it should read, in any plan.
        gain_std: the spread of the voltmeters' gain errors, which are constant in time.
        days, step_minutes, start: make a series, in which the loads follow daily curves.
        missing: the share of readings to leave empty.
        under_metering: for each bus named, the share of its load that its meters read.
        connections: for each line named, an unmetered load as (position, MW) or (position, MW, Mvar).
        theft_start: when the thefts begin, if not with the series.
        forecast_std: also make a `forecast` of the loads, with errors of this relative size.
        pmus: the buses with a PMU, "all", or the "fewest" that see every bus. They join the other meters,
            except that the PMU model takes no named plan, and by default has them everywhere.
        pmu_std_pu, pmu_std_rad: the deviations of their magnitudes and angles.
        frames, frame_rate: make a series of so many frames, so many a second, under steady loads.
        off_nominal_hz: the frequency's offset, by which all angles turn in the course of a series.
    """
    options.require(network, Network)
    options.choice("model", model, options.MODELS)
    if frames is not None and days is not None:
        raise InputError("a series has either days or frames")
    if theft_start is not None and days is None:
        raise InputError("theft_start needs a series; give days too")
    # Separate streams, so that planting an error leaves the noise as it was.
    streams = np.random.default_rng(options.whole("seed", seed, least=0)).spawn(8)
    for_plan, for_noise, for_bad_data, for_statuses, for_loads, for_gains, for_gaps, for_forecast = streams

    if model == "pmu" and isinstance(meters, str):
        meters, pmus = no_measurements(), "all" if pmus is None else pmus
    elif isinstance(meters, str):
        metered = _share("metered_switches", metered_switches)
        meters = named_plan(network, meters, model, metered, vm_std_pu, power_std_mw, for_plan)
    options.require(meters, Measurements)
    if pmus is not None:
        meters = with_pmus(network, meters, pmus, pmu_std_pu, pmu_std_rad)

    time = scan_times(days, step_minutes, start) if frames is None else frame_times(frames, frame_rate, start)
    customers, stealing = len(network.buses) + len(network.branches), np.ones(time.size, bool)
    factors = np.ones((time.size, customers)) if days is None else load_factors(time, customers, for_loads)
    if theft_start is not None:
        stealing = time >= as_time("theft_start", theft_start)
    thefts = Thefts(network, under_metering or {}, connections or {}, factors, stealing)
    flows = Flows(thefts.connections.network, model, time, thefts.factors, turned_by(off_nominal_hz, time))
    located = flows.locate(thefts.connections.moved(meters))
    exact = flows.readings(located)

    reading = gains(meters, _share("gain_std", gain_std), for_gains) * exact + thefts.unread(located)
    std_dev = deviations(located, reading, power_std_share)
    spread = np.where(np.isfinite(std_dev), std_dev, 0)
    errors = for_noise.standard_normal(exact.shape) * noise
    noisy = np.flatnonzero(spread[0] * ~np.isnan(exact[0]))
    bad = pick(bad_data, meters.id, noisy, "measurement", for_bad_data)
    signs = for_bad_data.choice([-1, 1], bad.size)
    errors[:, bad] += options.positive("bad_data_sigmas", bad_data_sigmas) * signs
    absent = np.isnan(std_dev) | (for_gaps.random(exact.shape) < _share("missing", missing))
    value = np.where(absent, np.nan, reading + errors * spread)
    switches = network.switches
    wrong = pick(wrong_statuses, switches.id, np.arange(len(switches)), "switch", for_statuses)

    is_series = days is not None or frames is not None

    def per_scan(values: Floats) -> Floats:
        return frozen(np.ascontiguousarray(values if is_series else values[0]))

    (vm_pu, va_deg), (p_mw, q_mvar) = flows.voltages(len(network.buses)), flows.through_switches()
    truth = Truth(
        vm_pu=per_scan(vm_pu),
        va_deg=per_scan(va_deg),
        switch_p_mw=per_scan(p_mw),
        switch_q_mvar=per_scan(q_mvar),
        values=per_scan(exact),
        bad_data=tuple(meters.id[bad].tolist()),
        wrong_statuses=tuple(switches.id[wrong].tolist()),
        thefts=thefts.planted(),
    )
    flipped = dict(zip(truth.wrong_statuses, switches.closed[wrong] == 0, strict=True))
    forecast = None if forecast_std is None else forecast_of(located, time, exact, forecast_std, for_forecast)
    columns = as_table(meters, time, value, std_dev)
    origin = None if is_series else meters.origin
    return SimulatedScan(truth, network.with_statuses(flipped), forecast, **columns, origin=origin)


def _share(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a share from 0 to 1, not {value!r}")
    return float(value)
