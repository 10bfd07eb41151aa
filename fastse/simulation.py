"""Scans made from a power flow, with noise and planted errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from fastse import options
from fastse.columns import Floats, Id, Ids, Indices, Origin, frozen
from fastse.engine import readout
from fastse.engine.meters import Meters
from fastse.errors import InputError
from fastse.load_curves import load_factors
from fastse.measurements import Measurements
from fastse.meter_plans import PLANS, meter_plan, pmu_plan
from fastse.network import Network, find
from fastse.observation import no_measurements, observe
from fastse.power_flow import power_flow
from fastse.simulated_series import (
    Time,
    as_table,
    as_time,
    follow_loads,
    forecast_of,
    frame_times,
    read_places,
    scan_times,
    turned_by,
)
from fastse.theft import Connections, Theft, shares_read

_PLACING_SECONDS = 20.0
_SMALLEST_READING = 1e-5  # pu; below this a relative deviation stops shrinking


@dataclass(frozen=True, eq=False)
class Truth:
    """What a simulated scan was made from. Voltages are NaN at dead buses.

    Of a series, each array has one row a scan.
    """

    vm_pu: Floats
    va_deg: Floats
    switch_p_mw: Floats
    switch_q_mvar: Floats
    values: Floats  # the readings without noise or errors
    bad_data: tuple[Id, ...]
    wrong_statuses: tuple[Id, ...]
    thefts: tuple[Theft, ...] = ()


class SimulatedScan(Measurements):
    """Measurements that also carry the `truth`, and the network as `reported`, wrong statuses included."""

    truth: Truth
    reported: Network
    forecast: Measurements | None

    @classmethod
    def _build(cls, origin: Origin, columns: dict[str, object]) -> Measurements:  # type: ignore[override]
        return Measurements._build(origin, columns)  # a changed scan no longer matches the truth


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
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
    # Separate streams, so that planting an error leaves the noise as it was.
    streams = np.random.default_rng(seed).spawn(8)
    for_plan, for_noise, for_bad_data, for_statuses, for_loads, for_gains, for_gaps, for_forecast = streams
    switches = network.switches
    if model == "pmu" and isinstance(meters, str):
        meters, pmus = no_measurements(), "all" if pmus is None else pmus
    elif isinstance(meters, str):
        share = _share("metered_switches", metered_switches)
        metered = for_plan.permutation(len(switches)) < share * len(switches)
        meters = meter_plan(
            network,
            options.choice("meters", meters, tuple(PLANS)),
            model,
            metered,
            options.positive("vm_std_pu", vm_std_pu),
            options.positive(
                "power_std_mw", network.base_mva / 100 if power_std_mw is None else power_std_mw
            ),
        )

    options.require(meters, Measurements)
    if pmus is not None:
        deviations = options.positive("pmu_std_pu", pmu_std_pu), options.positive("pmu_std_rad", pmu_std_rad)
        meters = _with_pmus(network, meters, pmus, *deviations)
    if frames is not None and days is not None:
        raise InputError("a series has either days or frames")
    time = scan_times(days, step_minutes, start) if frames is None else frame_times(frames, frame_rate, start)
    size, is_series = len(network.buses), days is not None or frames is not None
    if theft_start is not None and days is None:
        raise InputError("theft_start needs a series; give days too")
    stealing = (
        np.full(time.size, True) if theft_start is None else time >= as_time("theft_start", theft_start)
    )
    share_read, tapped = shares_read(network, under_metering or {}), Connections(network, connections or {})

    # Every line has a customer in waiting, so that planting one leaves the other loads as they were.
    count = size + len(network.branches)
    factors = np.ones((time.size, count)) if days is None else load_factors(time, count, for_loads)
    factors = np.hstack([factors[:, :size], factors[:, size + tapped.lines] * stealing[:, None]])
    flow = power_flow(tapped.network, "dc" if model == "dc" else "ac")
    states, places = follow_loads(flow, factors, time), flow.setup.plan.places
    states[:, : len(tapped.network.buses), 0] += turned_by(off_nominal_hz, time)[:, None]
    located = Meters(tapped.network, tapped.moved(meters), places)
    located.require_scales(np.where(np.isfinite(meters.std_dev), 0.0, np.nan))
    exact = read_places(flow, states, located.place, located.is_current)[
        :, np.arange(len(meters)), located.part
    ]
    if model == "dc":
        exact[:, located.is_current] = np.nan
    else:
        exact[:, located.is_angle] = readout.wrapped(exact[:, located.is_angle])
    exact /= located.scale

    is_power, buses = np.isin(meters.kind, ("p", "q")), tapped.network.buses
    hidden = np.append(1 - share_read, np.zeros(tapped.lines.size)) * stealing[:, None] * factors
    rated = np.where(meters.kind == "p", buses.load_mw[located.bus], buses.load_mvar[located.bus])
    unread = hidden[:, located.bus] * rated * (located.is_injection & is_power) / network.base_mva
    gain = 1 + _share("gain_std", gain_std) * for_gains.standard_normal(len(meters)) * (meters.kind == "vm")
    reading = gain * exact + np.nan_to_num(unread / located.scale)

    std_dev = np.tile(meters.std_dev, (time.size, 1))
    if power_std_share is not None:
        relative = is_power & np.isfinite(meters.std_dev)
        magnitude = np.fmax(np.abs(reading), _SMALLEST_READING / located.scale)
        std_dev[:, relative] = options.positive("power_std_share", power_std_share) * magnitude[:, relative]
    deviation = np.where(np.isfinite(std_dev), std_dev, 0)
    errors = for_noise.standard_normal(exact.shape) * noise
    bad = _pick(
        bad_data, meters.id, np.flatnonzero(deviation[0] * ~np.isnan(exact[0])), "measurement", for_bad_data
    )
    errors[:, bad] += options.positive("bad_data_sigmas", bad_data_sigmas) * for_bad_data.choice(
        [-1, 1], bad.size
    )
    wrong = _pick(wrong_statuses, switches.id, np.arange(len(switches)), "switch", for_statuses)

    absent = np.isnan(std_dev) | (for_gaps.random(exact.shape) < _share("missing", missing))
    value = np.where(absent, np.nan, reading + errors * deviation)
    scan = SimulatedScan(
        **as_table(meters, time, value, std_dev), origin=None if is_series else meters.origin
    )

    def per_scan(values: Floats) -> Floats:
        return frozen(values if is_series else values[0])

    angle = states[:, :size, 0] if model == "dc" else readout.wrapped(states[:, :size, 0])
    unknown = np.where(np.isnan(readout.voltages(flow)[:size]), np.nan, 0.0)
    switch_flow = read_places(flow, states, places.switch_end[:, 0]) * network.base_mva
    stolen = np.append(hidden[:, :size].mean(0), factors[:, size:].mean(0)) * buses.load_mw
    frauds = [
        Theft("under_metering", network.buses.id[k].item(), float(stolen[k]))
        for k in np.flatnonzero(share_read < 1)
    ]
    taps = zip(
        network.branches.id[tapped.lines].tolist(),
        stolen[size:].tolist(),
        tapped.position.tolist(),
        strict=True,
    )
    truth = Truth(
        vm_pu=per_scan(states[:, :size, 1] + unknown[:, 1]),
        va_deg=per_scan(np.degrees(angle) + unknown[:, 0]),
        switch_p_mw=per_scan(switch_flow[..., 0]),
        switch_q_mvar=per_scan(switch_flow[..., 1]),
        values=per_scan(exact),
        bad_data=tuple(meters.id[bad].tolist()),
        wrong_statuses=tuple(switches.id[wrong].tolist()),
        thefts=(*frauds, *(Theft("illegal_connection", *tap) for tap in taps)),
    )
    reported = network.with_statuses(
        dict(zip(truth.wrong_statuses, switches.closed[wrong] == 0, strict=True))
    )
    forecast = None if forecast_std is None else forecast_of(located, time, exact, forecast_std, for_forecast)
    vars(scan).update(truth=truth, reported=reported, forecast=forecast)
    return scan


def _with_pmus(
    network: Network, others: Measurements, pmus: str | Sequence[Id], std_pu: float, std_rad: float
) -> Measurements:
    if not isinstance(pmus, str):
        buses = list(pmus)
    elif options.choice("pmus, unless a list of buses,", pmus, ("all", "fewest")) == "all":
        buses = network.buses.id[network.buses.in_service].tolist()
    else:
        placement = observe(network, model="pmu", place="pmus", time_limit=_PLACING_SECONDS).placement
        buses = list(placement.buses if placement else ())
    meters = pmu_plan(network, find(network.buses.id, buses, "bus"), std_pu, std_rad)
    # First, so that the PMU model pairs their angles with their own magnitudes.
    return meters.replace(id="pmu_" + meters.id)._followed_by(others) if len(others) else meters


def _share(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a share from 0 to 1, not {value!r}")
    return float(value)


def _pick(
    wanted: int | Sequence[Id], ids: Ids, candidates: Indices, element_type: str, random: np.random.Generator
) -> Indices:
    if not isinstance(wanted, Integral):
        return np.unique(find(ids, wanted, element_type))
    if not 0 <= int(wanted) <= candidates.size:
        raise InputError(
            f"cannot plant {wanted} {element_type} errors; there is room for 0 to {candidates.size}"
        )
    return np.sort(random.choice(candidates, int(wanted), replace=False))
