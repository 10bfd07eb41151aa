"""How far the model and the meters are from perfect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from fastse.base.errors import InputError
from fastse.engine import options

_BY_PARAMETER = 1.0, 1.5, 2.5  # the errors of reactance, charging and resistance, relative to the first
_OF_A_NAMED_PLAN = "metered_voltages", "metered_injections", "metered_flows"
_SHARES = (
    *(*_OF_A_NAMED_PLAN, "metered_switches", "power_std_added", "failed_share"),
    *("gain_std", "power_gain_std", "unmetered_area", "load_ramp_std"),
)


class Default(float):
    """An option's default, which the conditions may replace. The same number from a caller holds."""


@dataclass(frozen=True)
class Conditions:
    """The defaults are ideal. All but the last two are `simulate`'s options of the same names."""

    parameter_std: tuple[float, ...] = (0.0, 0.0, 0.0)
    metered_voltages: float = 1.0
    metered_injections: float = 1.0
    metered_flows: float = 1.0
    metered_switches: float = Default(1.0)
    unmetered_area: float = 0.0
    vm_std_pu: float = Default(0.004)
    power_std_mw: float | None = None  # None is 1% of the base power
    power_std_added: float = 0.0
    power_std_share: float | None = None
    deviation_spread: float = 0.0
    failed_share: float = 0.0
    gain_std: float = Default(0.0)
    power_gain_std: float = 0.0
    phase_std_rad: float | None = 0.0  # None is as large as the channel's gain error
    skew_seconds: float = 0.0
    load_ramp_std: float = 0.001
    both_ends: bool = False  # in the standard plan
    grouped: bool = False  # a named plan's meters, by substation


CONDITIONS = {
    "ideal": Conditions(),
    "field": Conditions(
        parameter_std=(0.02, 0.03, 0.05),
        metered_voltages=0.6,
        metered_injections=0.85,
        metered_flows=0.8,
        metered_switches=0.0,
        vm_std_pu=0.003,
        power_std_mw=0.5,
        power_std_added=0.007,
        deviation_spread=0.4,
        failed_share=0.01,
        gain_std=0.001,
        power_gain_std=0.005,
        phase_std_rad=None,
        both_ends=True,
        grouped=True,
    ),
}


def conditions_of(arguments: Mapping[str, Any]) -> Conditions:
    """The named conditions, overridden by those of `simulate`'s arguments that were given."""
    named = CONDITIONS[options.choice("conditions", arguments["conditions"], tuple(CONDITIONS))]
    given = {
        field.name: _checked(field.name, value)
        for field in fields(Conditions)
        if (value := arguments.get(field.name)) is not None and not isinstance(value, Default)
    }
    if arguments["model"] == "pmu" or not isinstance(arguments["meters"], str):
        if misplaced := [name for name in _OF_A_NAMED_PLAN if name in given]:
            raise InputError(f"{misplaced[0]} thins out a named plan, not PMUs or meters of your own")
        named = replace(named, power_std_added=0.0)  # such meters state their own deviations
    return replace(named, **given, grouped=named.grouped or bool(arguments["failed_groups"]))


def _checked(name: str, value: Any) -> Any:
    if name in _SHARES:
        return share(name, value)
    if name == "parameter_std":
        return _parameter_std(value)
    most = {"deviation_spread": 5, "phase_std_rad": 1, "skew_seconds": 3600}.get(name)
    if most and not (isinstance(value, Real) and 0 <= float(value) <= most):
        raise InputError(f"{name} must be a number from 0 to {most}, not {value!r}")
    return value


def _parameter_std(value: float | Sequence[float]) -> tuple[float, ...]:
    if not isinstance(value, tuple | list):
        return tuple(share("parameter_std", value) * ratio for ratio in _BY_PARAMETER)
    if len(value) != len(_BY_PARAMETER):
        raise InputError(
            f"parameter_std must be one share, or three for reactance, charging and resistance, not {value!r}"
        )
    return tuple(share("parameter_std", each) for each in value)


def share(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a share from 0 to 1, not {value!r}")
    return float(value)
