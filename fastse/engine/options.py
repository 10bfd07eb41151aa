"""Checking the options that the estimators share."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Floats
from fastse.base.errors import InputError
from fastse.base.ids import Id, listing
from fastse.engine.plan import Settings
from fastse.model.conditions import IDEAL, Conditions, Uncertainty
from fastse.model.elements import is_transformer
from fastse.model.measurements import Measurements
from fastse.model.network import Network, find
from fastse.model.prior import Prior, prior_states
from fastse.model.taps import position_limits

MODELS = ("ac", "dc", "pmu")
ESTIMATORS = ("wls", "lav", "huber")
METHODS = ("tableau", "normal")
BACKENDS = ("native", "cholmod")

ZeroInjection = str | Sequence[Id]
EstimateTaps = str | Sequence[Id] | None

_MOST_DRIFT = 0.5  # beyond this share, an impedance could have either sign


def choice(name: str, value: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}")
    return value


def positive(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def whole(name: str, value: int, least: int = 1) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)


def checked_threshold(threshold: float | None) -> float | None:
    return None if threshold is None else positive("threshold", threshold)


def require(value: object, kind: type) -> None:
    if not isinstance(value, kind):
        hint = "" if kind is Prior else f"; fastse.read_{kind.__name__.lower()} makes one"
        raise InputError(f"expected a fastse.{kind.__name__}, not {type(value).__name__}{hint}")


def _shares(name: str, shares: ArrayLike, count: int) -> Floats:
    with suppress(TypeError, ValueError):
        checked = np.array(shares, float)
        if checked.shape in ((), (count,)) and ((checked >= 0) & (checked < np.inf)).all():
            return checked
    raise InputError(f"{name} must be a share from 0 up, or one for each of the {count} buses")


def _conditions(parameter_std: float | str) -> Conditions:
    if isinstance(parameter_std, str) and parameter_std == "auto":
        return IDEAL
    if not isinstance(parameter_std, Real) or not 0 <= float(parameter_std) <= _MOST_DRIFT:
        raise InputError(
            f'parameter_std must be "auto" or a share from 0 to {_MOST_DRIFT}, not {parameter_std!r}'
        )
    return Conditions(Uncertainty.of_share(float(parameter_std)))


def _taps(network: Network, wanted: EstimateTaps, model: str) -> tuple[int, ...]:
    if isinstance(wanted, str):
        choice("estimate_taps, unless a list of branches,", wanted, ("all",))
        has_steps = np.isfinite(position_limits(network, np.arange(len(network.branches)))[0])
        taps = np.flatnonzero(has_steps if has_steps.any() else is_transformer(network))
    elif isinstance(wanted, Iterable):
        taps = (
            np.unique(find(network.branches.id, ids, "branch")) if (ids := list(wanted)) else np.zeros(0, int)
        )
    elif wanted is None:
        return ()
    else:
        raise InputError(f'estimate_taps must be "all" or a list of branches, not {wanted!r}')
    if taps.size and model == "dc":
        raise InputError(
            "a tap shows in voltages and reactive flows, which the DC model lacks; use the AC model"
        )
    return tuple(taps.tolist())


def settings(
    network: Network,
    measurements: Measurements,
    model: str,
    zero_injection: ZeroInjection,
    method: str = Settings.method,
    backend: str = Settings.backend,
    tolerance: float = Settings.tolerance,
    max_iterations: int = Settings.max_iterations,
    prior: Prior | None = None,
    load_std: ArrayLike = Settings.load_std,
    parameter_std: float | str = 0.0,
    estimate_taps: EstimateTaps = (),
) -> Settings:
    require(network, Network)
    require(measurements, Measurements)
    if prior is not None:
        require(prior, Prior)
    if isinstance(zero_injection, Iterable) and not isinstance(zero_injection, str):
        zero_buses = np.unique(find(network.buses.id, list(zero_injection), "bus"))
    elif choice("zero_injection, unless a list of buses,", zero_injection, ("auto", "none")) == "none":
        zero_buses = np.zeros(0, int)
    else:
        zero_buses = None
    return Settings(
        model=choice("model", model, MODELS),
        method=choice("method", method, METHODS),
        backend=choice("backend", backend, BACKENDS),
        tolerance=positive("tolerance", tolerance),
        max_iterations=whole("max_iterations", max_iterations),
        zero_injection=zero_buses,
        load_std=_shares("load_std", load_std, len(network.buses)),
        prior=None if prior is None else prior_states(prior, network),
        conditions=_conditions(parameter_std),
        conditions_estimated=isinstance(parameter_std, str),
        estimated_taps=_taps(network, estimate_taps, model),
    )
