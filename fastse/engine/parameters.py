"""The parameters that are states of an estimate. Each state is a parameter's error, as a share of its value.

They come in *pairs*. Branch k has the pairs 2k, (reactance, resistance), and 2k + 1, (charging, tap). Each
bus's (conductance, susceptance) follows. A pair is a variable if either of its parts is uncertain.
"""

import numpy as np

from fastse.base.arrays import as_int32, flags, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.model.conditions import Uncertainty
from fastse.model.elements import is_transformer
from fastse.model.network import Network
from fastse.model.taps import changer_at_to, with_taps
from fastse_kernels.equations import IMPEDANCE, SHUNT_ERROR, TAP_AT_FROM, TAP_AT_TO

REACTANCE, RESISTANCE, CHARGING, SHUNT, TAP = range(len(Uncertainty._fields))
# The prior of an estimated tap that no meter determines: anywhere in the usual range of ±10%.
UNSEEN_TAP_STD = 0.1 / np.sqrt(3)
_CHARGING_COLUMNS = ("b_pu", "g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu")


class Parameters:
    """Arrays are by variable, in the order of their `pair`. Those of shape (variables, 2) are by part.

    `kind` is a field of `Uncertainty`. A part with a `std` of zero is held. A `free` one is an estimated tap,
    whose prior is used only if it is unobservable. They depend on no status, so plans can share their order.
    """

    def __init__(self, network: Network, uncertainty: Uncertainty, free_taps: Indices) -> None:
        branches, buses = network.branches, network.buses
        charged = np.any([getattr(branches, name) for name in _CHARGING_COLUMNS], axis=0)
        of_branches = np.column_stack([branches.x_pu, branches.r_pu, charged, is_transformer(network)])
        exists = np.append(of_branches, np.column_stack([buses.shunt_mw, buses.shunt_mvar])) != 0
        kind = np.append(
            np.tile([REACTANCE, RESISTANCE, CHARGING, TAP], len(branches)), [SHUNT] * 2 * len(buses)
        )
        free = flags(kind.size, 4 * free_taps + 3)
        std = np.where(free, UNSEEN_TAP_STD, np.array(uncertainty)[kind] * exists).reshape(-1, 2)

        self.pair = pair = where(std.any(1))
        self.std: Floats = std[pair]
        self.kind: Indices = kind.reshape(-1, 2)[pair]
        self.free: Flags = free.reshape(-1, 2)[pair]
        self.at_bus: Flags = pair >= 2 * len(branches)
        self.element: Indices = np.where(self.at_bus, pair - 2 * len(branches), pair // 2)
        self.first_variable = len(buses) + len(network.switches)
        self.variables: Indices = self.first_variable + np.arange(pair.size)

        tap_term = np.where(changer_at_to(network), TAP_AT_TO, TAP_AT_FROM)
        term = np.append(np.c_[np.full(len(branches), IMPEDANCE), tap_term], [SHUNT_ERROR] * len(buses))
        self.by_pair = as_int32(np.column_stack([np.full(term.size, -1), term]))  # as `Wiring` takes it
        self.by_pair[pair, 0] = self.variables
        # The buses of every pair, (pairs, 2). A shunt has its own twice.
        self.ends: Indices = np.vstack([network.branch_ends.repeat(2, 0), np.c_[: len(buses), : len(buses)]])

    @property
    def links(self) -> Indices:
        """The variables that a branch's flow or a shunt's power has together with these."""
        to_buses = np.column_stack([self.variables.repeat(2), self.ends[self.pair].ravel()])
        second = self.variables[1:][(np.diff(self.pair) == 1) & (self.kind[1:, 0] == CHARGING)]
        return np.vstack([to_buses, np.column_stack([second - 1, second])])

    def errors(self, state: Floats) -> Floats:
        """Of every pair, (pairs, 2)."""
        errors = np.zeros((len(self.by_pair), 2))
        errors[self.pair] = state[self.variables]
        return errors


def with_errors(network: Network, errors: Floats) -> Network:
    """The network that these errors (pairs, 2) stand for, exactly as the kernels apply them."""
    branches, buses = network.branches, network.buses
    reactance, resistance, charging, tap = errors[: 2 * len(branches)].reshape(-1, 4).T
    conductance, susceptance = errors[2 * len(branches) :].T

    def changed(z: Floats) -> Floats:
        safe = np.where(z == 0, 1, z)
        return np.asarray(z / (1 - (z.real * resistance + 1j * z.imag * reactance) / safe))

    at_from = branches.r_pu + 1j * branches.x_pu
    at_from, at_to = changed(at_from), changed(at_from + branches.r_asym_pu + 1j * branches.x_asym_pu)
    columns = {name: getattr(branches, name) * (1 + charging) for name in _CHARGING_COLUMNS}
    columns |= {"r_pu": at_from.real, "r_asym_pu": (at_to - at_from).real}
    columns |= {"x_pu": at_from.imag, "x_asym_pu": (at_to - at_from).imag}
    shunts = {
        "shunt_mw": buses.shunt_mw * (1 + conductance),
        "shunt_mvar": buses.shunt_mvar * (1 + susceptance),
    }
    network = network.replace(branches=branches.replace(**columns), buses=buses.replace(**shunts))
    return with_taps(network, np.arange(len(branches)), branches.tap * (1 + tap))
