"""Scans made from a power flow, with noise and planted errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from fastse import options
from fastse.columns import Floats, Id, Ids, Indices, Origin, frozen
from fastse.engine import readout
from fastse.engine.meters import Meters
from fastse.errors import InputError
from fastse.measurements import Measurements
from fastse.meter_plans import PLANS, meter_plan
from fastse.network import Network, find
from fastse.power_flow import power_flow


@dataclass(frozen=True, eq=False)
class Truth:
    """What a simulated scan was made from. Voltages are NaN at dead buses."""

    vm_pu: Floats
    va_deg: Floats
    switch_p_mw: Floats
    switch_q_mvar: Floats
    values: Floats  # the readings without noise or errors
    bad_data: tuple[Id, ...]
    wrong_statuses: tuple[Id, ...]


class SimulatedScan(Measurements):
    """Measurements that also carry the `truth`, and the network as `reported`, wrong statuses included."""

    truth: Truth
    reported: Network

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
) -> SimulatedScan:
    """Solve the power flow under the network's own statuses, and read meters off it.

    Args:
        meters: "standard", "full", "flows" or "injections", or measurements whose values are to be replaced.
        vm_std_pu, power_std_mw, metered_switches: the deviations and the share of switches with meters, for a
            named plan. Powers default to 1% of the network's base.
        bad_data: the ids of meters to put off by `bad_data_sigmas` deviations, or how many to pick.
        wrong_statuses: the ids of switches to report wrongly, or how many to pick.
    """
    options.require(network, Network)
    options.choice("model", model, options.MODELS)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
    # Separate streams, so that planting an error leaves the noise as it was.
    for_plan, for_noise, for_bad_data, for_statuses = np.random.default_rng(seed).spawn(4)
    switches = network.switches
    if isinstance(meters, str):
        if not 0 <= metered_switches <= 1:
            raise InputError(f"metered_switches must be a share from 0 to 1, not {metered_switches!r}")
        metered = for_plan.permutation(len(switches)) < metered_switches * len(switches)
        meters = meter_plan(
            network,
            options.choice("meters", meters, tuple(PLANS)),
            model,
            switches.id[metered],
            options.positive("vm_std_pu", vm_std_pu),
            options.positive(
                "power_std_mw", network.base_mva / 100 if power_std_mw is None else power_std_mw
            ),
        )

    options.require(meters, Measurements)
    flow = power_flow(network, model)
    places = flow.setup.plan.places
    located = Meters(network, meters, places)
    located.require_scales(np.where(np.isfinite(meters.std_dev), 0.0, np.nan))
    exact = readout.values(flow, located.place, located.is_current)[np.arange(len(meters)), located.part]
    if model == "dc":
        exact[located.is_current] = np.nan
    else:
        exact[located.is_angle] = readout.wrapped(exact[located.is_angle])
    exact /= located.scale

    deviation = np.where(np.isfinite(meters.std_dev), meters.std_dev, 0)
    errors = for_noise.standard_normal(len(meters)) * noise
    bad = _pick(
        bad_data, meters.id, np.flatnonzero(deviation * ~np.isnan(exact)), "measurement", for_bad_data
    )
    errors[bad] += options.positive("bad_data_sigmas", bad_data_sigmas) * for_bad_data.choice(
        [-1, 1], bad.size
    )
    wrong = _pick(wrong_statuses, switches.id, np.arange(len(switches)), "switch", for_statuses)

    value = np.where(np.isnan(meters.std_dev), np.nan, exact + errors * deviation)
    scan = SimulatedScan(**meters.columns() | {"value": value}, origin=meters.origin)
    angle, magnitude = readout.voltages(flow).T
    p, q = readout.values(flow, places.switch_end[:, 0]).T * network.base_mva
    truth = Truth(
        vm_pu=frozen(magnitude),
        va_deg=frozen(np.degrees(angle)),
        switch_p_mw=frozen(p),
        switch_q_mvar=frozen(q),
        values=frozen(exact),
        bad_data=tuple(meters.id[bad].tolist()),
        wrong_statuses=tuple(switches.id[wrong].tolist()),
    )
    reported = network.with_statuses(
        dict(zip(truth.wrong_statuses, switches.closed[wrong] == 0, strict=True))
    )
    vars(scan).update(truth=truth, reported=reported)
    return scan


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
