"""The parts of a simulation that concern time: when the scans are, their power flows and their table."""

from contextlib import suppress
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse import options
from fastse.columns import Floats, Indices
from fastse.engine.meters import Meters
from fastse.engine.places import evaluate_sites
from fastse.engine.solution import Solution, solve
from fastse.errors import InputError, PowerFlowError
from fastse.measurements import Measurements

Times = NDArray[np.datetime64]
Time = str | datetime | np.datetime64


def as_time(name: str, time: Time) -> Times:
    with suppress(ValueError):
        if isinstance(time, Time) and not np.isnat(converted := np.array(time, "datetime64[us]")):
            return converted
    raise InputError(f"{name} must be a time such as '2024-01-15T08:00', not {time!r}")


def scan_times(days: float | None, step_minutes: float, start: Time) -> Times:
    """One scan, without a time, unless `days` is given."""
    if days is None:
        return np.array(["NaT"], "datetime64[us]")
    step = options.positive("step_minutes", step_minutes)
    count = max(round(options.positive("days", days) * 1440 / step), 1)
    return as_time("start", start) + (np.arange(count) * step * 6e7).astype("timedelta64[us]")


def frame_times(frames: int, frame_rate: float, start: Time) -> Times:
    seconds = np.arange(options.whole("frames", frames)) / options.positive("frame_rate", frame_rate)
    return as_time("start", start) + np.rint(seconds * 1e6).astype("timedelta64[us]")


def turned_by(off_nominal_hz: float, time: Times) -> Floats:
    """The angle that all phasors have gained at each time, in radians."""
    if not isinstance(off_nominal_hz, Real) or not np.isfinite(off_nominal_hz):
        raise InputError(f"off_nominal_hz must be a number, not {off_nominal_hz!r}")
    return 2 * np.pi * off_nominal_hz * np.nan_to_num((time - time[0]) / np.timedelta64(1, "s"))


def follow_loads(flow: Solution, factors: Floats, time: Times) -> Floats:
    """The state (scans, variables, 2) as `factors` scale each bus's load, and no generator."""
    plan = flow.setup.plan
    set_points, buses, bus = plan.meters.scan, plan.network.buses, plan.meters.bus
    load = (
        np.where(set_points.kind == "p", buses.load_mw[bus], buses.load_mvar[bus]) * plan.meters.is_injection
    )
    states, solution = np.empty((len(factors), *flow.state.shape)), flow
    for scan, factor in enumerate(factors):
        if (factor != 1).any() or solution is not flow:
            values = set_points.value + load * (1 - factor[bus])
            solution = solve(flow.setup, plan.rows.targets(values), solution.state)
        if not solution.converged:
            raise PowerFlowError(
                f"the power flow of {plan.network.name or 'the network'} fails at {time[scan]}"
            )
        states[scan] = solution.state
    return states


def read_places(
    flow: Solution, states: Floats, places: Indices, current: NDArray[np.bool_] | bool = False
) -> Floats:
    """(scans, places, 2) in per unit. Nothing flows at a dead bus, and DC has no second of a pair."""
    plan = flow.setup.plan
    sites = plan.places.sites(places, current)
    values = np.array([evaluate_sites(flow.problem.grid, sites, state)[0] for state in states])
    values = values.reshape(len(states), -1, 2)
    values[:, ~plan.topology.live[plan.places.home[places]]] = 0.0
    unknown = flow.setup.analysis.undetermined(sites).reshape(-1, 2)
    unknown[:, 1] |= plan.dc
    return np.where(unknown, np.nan, values)


def as_table(meters: Measurements, time: Times, value: Floats, std_dev: Floats) -> dict[str, Any]:
    """The columns of one scan after another."""
    columns = {name: np.tile(column, time.size) for name, column in meters.columns().items()}
    times = {} if np.isnat(time[0]) else {"time": time.repeat(len(meters))}
    return columns | {"value": value.ravel(), "std_dev": std_dev.ravel()} | times


def forecast_of(
    meters: Meters, time: Times, exact: Floats, spread: float, random: np.random.Generator
) -> Measurements:
    """The true power of each metered load, with errors of this relative `spread`."""
    loads = meters.is_injection & ~meters.is_current
    consuming = meters.bus[loads & (meters.scan.kind == "p") & (exact.mean(0) < 0)]
    loads &= np.isin(meters.bus, consuming)
    std_dev = options.positive("forecast_std", spread) * np.abs(exact[:, loads])
    value = exact[:, loads] + std_dev * random.standard_normal(std_dev.shape)
    return Measurements(**as_table(meters.scan.select(loads), time, value, std_dev))
