"""Scans made from a power flow, with noise and planted errors."""

from collections.abc import Mapping, Sequence

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Floats, frozen
from fastse.base.errors import InputError
from fastse.base.ids import Id
from fastse.engine import options
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.simulation.areas import neighbouring_area
from fastse.simulation.conditions import Conditions, conditions_of, share
from fastse.simulation.failures import Failures, Mode
from fastse.simulation.flaws import calibration_errors, forecast_of, gross_errors, pick, stated_deviations
from fastse.simulation.flows import Flows
from fastse.simulation.load_curves import load_factors
from fastse.simulation.meter_plans import installed_meters
from fastse.simulation.model_errors import naming_model_errors, real_network
from fastse.simulation.scan import SimulatedScan, Truth, as_table
from fastse.simulation.skew import delayed, delays
from fastse.simulation.streams import streams_of
from fastse.simulation.theft import Thefts
from fastse.simulation.times import Time, as_time, frame_times, scan_times, turned_by


def simulate(
    network: Network,
    meters: str | Measurements = "standard",
    *,
    model: str = "ac",
    seed: int = 0,
    noise: bool = True,
    vm_std_pu: float = Conditions.vm_std_pu,
    power_std_mw: float | None = None,
    metered_switches: float = Conditions.metered_switches,
    bad_data: int | Sequence[Id] = 0,
    bad_data_sigmas: float = 25.0,
    wrong_statuses: int | Sequence[Id] = 0,
    power_std_share: float | None = None,
    gain_std: float = Conditions.gain_std,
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
    conditions: str = "ideal",
    installation_seed: int | None = None,
    parameter_std: float | Sequence[float] | None = None,
    metered_voltages: float | None = None,
    metered_injections: float | None = None,
    metered_flows: float | None = None,
    unmetered_area: float | None = None,
    power_std_added: float | None = None,
    deviation_spread: float | None = None,
    power_gain_std: float | None = None,
    phase_std_rad: float | None = None,
    failed_share: float | None = None,
    failed_meters: Mapping[Id, Mode] | None = None,
    failed_groups: Mapping[str, Mode] | None = None,
    skew_seconds: float | None = None,
    load_ramp_std: float | None = None,
) -> SimulatedScan:
    """Solve the power flow under the network's own statuses, and read meters off it.

    `network` is the operator's model. Under model errors the power flow is that of `truth.network`.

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
        conditions: "ideal", or "field" for an inexact model and imperfect meters. They set the defaults of
            the options below and of the deviations, `gain_std` and `metered_switches`.
        installation_seed: replaces `seed` for all that lasts from day to day: the real network, the kinds of
            customer, the meters' places, and their gains, real deviations, failures and delays.
        parameter_std: the relative error of each branch's reactance. Charging has 1.5 times and resistance
            2.5 times as much, unless all three are given.
        metered_voltages, metered_injections, metered_flows: the shares of a named plan's meters to keep.
        unmetered_area: the share of the substations that form a neighbour's area, with no meters.
        power_std_added: the share of what a power meter should read that adds to its deviation.
        deviation_spread: of the logarithm of a meter's real deviation over its stated one.
        power_gain_std: as `gain_std`, for the meters of power and current.
        phase_std_rad: the spread of the angles' constant errors.
        failed_share: the share of meters that are reversed, zero or scaled, at random.
        failed_meters, failed_groups: for each one named, "reversed", "zero", "scaled", ("scaled", factor),
            "swapped" or "frozen".
        skew_seconds: each substation's readings are up to so much older than the scan.
        load_ramp_std: how fast each load moves meanwhile, as a share of it a second.
    """
    options.require(network, Network)
    options.choice("model", model, options.MODELS)
    chosen = conditions_of(locals())
    if frames is not None and days is not None:
        raise InputError("a series has either days or frames")
    if theft_start is not None and days is None:
        raise InputError("theft_start needs a series; give days too")
    is_series = days is not None or frames is not None
    passing, lasting = streams_of(seed, installation_seed)

    real = real_network(network, chosen.parameter_std, lasting.parameters)
    outside = neighbouring_area(network, chosen.unmetered_area, lasting.area)
    meters = installed_meters(
        network, meters, model, (pmus, pmu_std_pu, pmu_std_rad), outside, chosen, lasting
    )

    time = scan_times(days, step_minutes, start) if frames is None else frame_times(frames, frame_rate, start)
    factors = np.ones((time.size, len(network.buses) + len(network.branches)))
    if days is not None:
        factors = load_factors(time, factors.shape[1], lasting.loads, passing.loads)
    stealing = (
        np.ones(time.size, bool) if theft_start is None else time >= as_time("theft_start", theft_start)
    )
    thefts = Thefts(real, under_metering or {}, connections or {}, factors, stealing)
    with naming_model_errors(chosen.parameter_std):
        flows = Flows(
            thefts.connections.network, model, time, thefts.factors, turned_by(off_nominal_hz, time)
        )
        located = flows.locate(thefts.connections.moved(meters))
        exact = flows.readings(located)
        delay = delays(network, located, chosen.skew_seconds, lasting.delays)
        polled = delayed(flows, located, exact, delay, chosen, passing.ramps)

    gain, phase_error = calibration_errors(located, chosen, lasting.gains)
    reading = gain * polled + phase_error + thefts.unread(located)
    std_dev = stated_deviations(located, reading, chosen)
    spread = np.where(np.isfinite(std_dev), std_dev, 0)
    noisy = where(spread[0] * ~np.isnan(exact[0]))
    failures = Failures(located, noisy, chosen.failed_share, is_series, lasting.failures)
    failures.plant(failed_meters, failed_groups)
    gross = gross_errors(meters, bad_data, bad_data_sigmas, noisy[~failures.failed[noisy]], passing.bad_data)
    real_over_stated = np.exp(chosen.deviation_spread * lasting.deviations.standard_normal(len(meters)))
    errors = passing.noise.standard_normal(exact.shape) * noise * real_over_stated + gross
    absent = np.isnan(std_dev) | (passing.gaps.random(exact.shape) < share("missing", missing))
    value = np.where(absent, np.nan, failures.shown(reading + errors * spread))
    switches = network.switches
    wrong = pick(wrong_statuses, switches.id, np.arange(len(switches)), "switch", passing.statuses)

    def per_scan(values: Floats) -> Floats:
        return frozen(np.ascontiguousarray(values if is_series else values[0]))

    (vm_pu, va_deg), (p_mw, q_mvar) = flows.voltages(len(network.buses)), flows.through_switches()
    truth = Truth(
        vm_pu=per_scan(vm_pu),
        va_deg=per_scan(va_deg),
        switch_p_mw=per_scan(p_mw),
        switch_q_mvar=per_scan(q_mvar),
        values=per_scan(exact),
        bad_data=tuple(meters.id[gross != 0].tolist()),
        wrong_statuses=tuple(switches.id[wrong].tolist()),
        thefts=thefts.planted(),
        network=real,
        failures=failures.planted(),
        unmetered_buses=tuple(network.buses.id[outside].tolist()),
        std_dev=per_scan(std_dev * real_over_stated),
        gain=frozen(gain),
        phase_error=frozen(phase_error),
        delay_seconds=frozen(delay),
    )
    flipped = dict(zip(truth.wrong_statuses, switches.closed[wrong] == 0, strict=True))
    forecast = (
        None if forecast_std is None else forecast_of(located, time, exact, forecast_std, passing.forecast)
    )
    columns = as_table(meters, time, value, std_dev)
    origin = None if is_series else meters.origin
    return SimulatedScan(truth, network.with_statuses(flipped), forecast, **columns, origin=origin)
