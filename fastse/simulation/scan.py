"""What a simulation returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastse.base.columns import Floats
from fastse.base.ids import Id
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.simulation.failures import Failure
from fastse.simulation.theft import Theft
from fastse.simulation.times import Times


@dataclass(frozen=True, eq=False)
class Truth:
    """What a simulated scan was made from. Voltages are NaN at dead buses.

    Of a series, each array that can change in time has one row a scan.
    """

    vm_pu: Floats
    va_deg: Floats
    switch_p_mw: Floats
    switch_q_mvar: Floats
    values: Floats  # the readings without noise or errors
    bad_data: tuple[Id, ...]
    wrong_statuses: tuple[Id, ...]
    thefts: tuple[Theft, ...]
    network: Network  # the real one, with the model's errors
    failures: tuple[Failure, ...]
    unmetered_buses: tuple[Id, ...]
    std_dev: Floats  # of each reading's noise, whatever the scan states
    # One entry a meter, constant in time.
    gain: Floats
    phase_error: Floats  # in the meter's unit
    delay_seconds: Floats


class SimulatedScan(Measurements):
    """Measurements that also carry the `truth`, and the network as `reported`, wrong statuses included."""

    truth: Truth
    reported: Network
    forecast: Measurements | None

    def __init__(
        self, truth: Truth, reported: Network, forecast: Measurements | None, **columns: Any
    ) -> None:
        super().__init__(**columns)
        vars(self).update(truth=truth, reported=reported, forecast=forecast)  # a table refuses assignment

    @classmethod
    def _build(cls, *arguments: Any) -> Measurements:  # type: ignore[override]
        return Measurements._build(*arguments)  # a changed scan no longer matches the truth


def as_table(meters: Measurements, time: Times, value: Floats, std_dev: Floats) -> dict[str, Any]:
    """The columns of one scan after another."""
    columns = {name: np.tile(column, time.size) for name, column in meters.columns().items()}
    times = {} if np.isnat(time[0]) else {"time": time.repeat(len(meters))}
    return columns | {"value": value.ravel(), "std_dev": std_dev.ravel(), "quality": ""} | times
