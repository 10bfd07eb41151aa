"""Three-phase components, reduced to the balanced ones that a symmetric calculation takes them for."""

import numpy as np

from fastse.base.columns import Floats
from fastse.converters.records import Records
from fastse.engine.grid import Values

_FORWARD = np.exp(2j * np.pi / 3 * np.arange(3))  # turns a positive sequence into phase a
_CONDUCTORS = "abcn"


def balanced(table: Records) -> Records:
    """Give an asymmetric component the attributes of its symmetric kind. Other tables are unchanged."""
    reduce = _REDUCTIONS.get(table.kind)
    return table.with_columns(reduce(table)) if reduce and len(table) else table


def _appliances(table: Records) -> dict[str, Floats]:
    return {name: table.phases(name).sum(1) for name in ("p_specified", "q_specified")}


def _power_sensors(table: Records) -> dict[str, Floats]:
    """As in power-grid-model, three phases do not make the total's relative deviation any smaller."""
    return (
        {name: table.phases(name).sum(1) for name in ("p_measured", "q_measured")}
        | {name: _tripled(table.phases(name)) for name in ("p_sigma", "q_sigma")}
        | {"power_sigma": 3 * table.numbers("power_sigma", np.nan)}
    )


def _tripled(sigma: Floats) -> Floats:
    """Three times the root mean square. It is negative if any phase is, so that it is refused later."""
    return np.where((sigma < 0).any(1), -1, 3) * np.sqrt(np.mean(sigma**2, 1))


def _voltage_sensors(table: Records) -> dict[str, Floats]:
    """Convert the phases' line-to-ground voltages to one line-to-line voltage."""
    size = table.phases("u_measured")
    phasor = np.mean(size * np.exp(1j * table.phases("u_angle_measured")) * _FORWARD, 1)
    return {
        "u_measured": np.sqrt(3) * np.where(np.isnan(phasor), size.mean(1), np.abs(phasor)),
        "u_angle_measured": np.angle(phasor),
        "u_sigma": np.sqrt(3) * table.numbers("u_sigma", np.nan),
    }


def _current_sensors(table: Records) -> dict[str, Floats]:
    size = table.phases("i_measured")
    phasors = size * np.exp(1j * table.phases("i_angle_measured"))
    sequence, mean = np.mean(phasors * _FORWARD, 1), phasors.mean(1)
    # A local angle is measured from its own phase's voltage, so the three should be about equal. Yet
    # power-grid-model's symmetric calculation expects them 120° apart. Both are accepted: the wrong sum
    # nearly cancels, so the larger one is taken.
    alike = ~table.flags("angle_measurement_type") & (np.abs(mean) > np.abs(sequence))
    phasor = np.where(alike, mean, sequence)
    return {
        "i_measured": np.where(np.isnan(phasor), size.mean(1), np.abs(phasor)),
        "i_angle_measured": np.angle(phasor),
    } | {name: table.numbers(name, np.nan) / np.sqrt(3) for name in ("i_sigma", "i_angle_sigma")}


def _lines(table: Records) -> dict[str, Floats]:
    """The positive sequence of the admittance, with a neutral at earth potential."""
    series = np.empty((len(table), 3, 3), complex)
    earthed = ~np.isnan(table.numbers("r_na", np.nan)) | ~np.isnan(table.numbers("x_na", np.nan))
    for rows, size in ((~earthed, 3), (earthed, 4)):
        lines = table.select(rows)
        impedance = _matrices(lines, "r", size) + 1j * _matrices(lines, "x", size)
        lines.refuse(np.linalg.det(impedance) == 0, "its impedance matrix is singular")
        series[rows] = np.linalg.inv(impedance)[:, :3, :3]
    impedance = 1 / _positive_sequence(series)

    capacitance = table.numbers("c1", np.nan)
    by_phase = np.isnan(capacitance + table.numbers("c0", np.nan))
    capacitance[by_phase] = _positive_sequence(_matrices(table.select(by_phase), "c", 3)).real
    return {"r1": impedance.real, "x1": impedance.imag, "c1": capacitance, "tan1": np.zeros(len(table))}


def _matrices(lines: Records, name: str, size: int) -> Floats:
    """(lines, size, size), from attributes such as r_ba for the lower triangle."""
    matrices = np.empty((len(lines), size, size))
    for row, column in zip(*np.tril_indices(size), strict=True):
        entry = lines.numbers(f"{name}_{_CONDUCTORS[row]}{_CONDUCTORS[column]}")
        matrices[:, row, column] = matrices[:, column, row] = entry
    return matrices


def _positive_sequence(matrices: Values | Floats) -> Values:
    return _FORWARD @ matrices @ _FORWARD.conj() / 3


_REDUCTIONS = {
    "asym_load": _appliances,
    "asym_gen": _appliances,
    "asym_power_sensor": _power_sensors,
    "asym_voltage_sensor": _voltage_sensors,
    "asym_current_sensor": _current_sensors,
    "asym_line": _lines,
}
