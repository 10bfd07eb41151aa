"""A priori information on the states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Floats
from fastse.base.errors import InputError
from fastse.model.network import Network


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """What is believed about the states before the scan.

    Each field is one number, or one for each bus or switch in the network's order. A NaN mean or an infinite
    deviation says nothing. A prior counts in the objective and in `dof` as a measurement would, but it never
    makes a bus observable.
    """

    vm_pu: ArrayLike = 1.0
    vm_std_pu: ArrayLike = np.inf
    va_deg: ArrayLike = 0.0
    va_std_deg: ArrayLike = np.inf
    switch_p_mw: ArrayLike = 0.0
    switch_p_std_mw: ArrayLike = np.inf
    switch_q_mvar: ArrayLike = 0.0
    switch_q_std_mvar: ArrayLike = np.inf


@dataclass(frozen=True)
class PriorStates:
    """A priori means and variances, (variables, 2) in pu and radians. An infinite variance says nothing."""

    mean: Floats
    variance: Floats


def prior_states(prior: Prior, network: Network) -> PriorStates:
    buses, switches = slice(len(network.buses)), slice(len(network.buses), None)
    mean, deviation = np.empty((2, len(network.buses) + len(network.switches), 2))
    for names, where, scale in (
        (("va_deg", "va_std_deg"), (buses, 0), np.pi / 180),
        (("vm_pu", "vm_std_pu"), (buses, 1), 1.0),
        (("switch_p_mw", "switch_p_std_mw"), (switches, 0), 1 / network.base_mva),
        (("switch_q_mvar", "switch_q_std_mvar"), (switches, 1), 1 / network.base_mva),
    ):
        for name, array in zip(names, (mean, deviation), strict=True):
            try:
                array[where] = np.asarray(getattr(prior, name), float) * scale
            except (TypeError, ValueError):
                raise InputError(f"prior: {name} must be one number or {array[where].size} numbers") from None
        if not ((deviation[where] > 0) | np.isnan(mean[where])).all() or np.isinf(mean[where]).any():
            raise InputError(f"prior: {names[1]} must be positive, and {names[0]} finite or NaN")
    return PriorStates(mean, np.where(np.isnan(mean), np.inf, deviation**2))
