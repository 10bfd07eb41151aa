"""A possible cause of a misfit, and the correction that would remove it."""

from dataclasses import dataclass

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.base.ids import Id
from fastse.base.table import concatenated
from fastse.engine.grid import Values
from fastse.model.network import Buses, Generators, Network

# The ways in which a branch's parameters may be off, and the unknowns in each.
VARIANTS = {"tap": 1, "reactance": 1, "length": 1, "both parts": 2}


@dataclass(frozen=True)
class Cause:
    """`element` is a position: of a branch, a bus, or the first of `meters` or `switches`."""

    kind: str
    element: int
    penalty: float  # the fall in the objective that it must bring to be believed
    meters: tuple[int, ...] = ()  # to leave out
    switches: tuple[int, ...] = ()  # to reverse
    withheld: tuple[int, ...] = ()  # of those, the ones that the estimate assumes but the data do not prove
    variant: str = ""  # of a tap or an impedance
    parameters: tuple[complex, float] | None = None  # the impedance and tap, once fitted
    feeders: tuple[int, ...] = ()  # of a split: the branch ends that move to the new bus
    shares_injection: bool = False  # of a split: the new bus takes an unknown part of the load

    @property
    def identity(self) -> tuple[str, int]:
        return self.kind, self.element

    def applied_to(self, network: Network) -> Network:
        branches, k = network.branches, self.element
        if self.parameters:
            impedance, tap = self.parameters
            columns = {"r_pu": impedance.real, "x_pu": impedance.imag, "tap": tap}
            changed = {name: _with(getattr(branches, name), k, value) for name, value in columns.items()}
            return network.replace(branches=branches.replace(**changed))
        if self.kind == "branch_status":
            in_service = _with(branches.in_service, k, not branches.in_service[k])
            return network.replace(branches=branches.replace(in_service=in_service))
        if self.switches:
            switches, which = network.switches, list(self.switches)
            closed = _with(switches.closed, which, switches.closed[which] == 0)
            return network.replace(switches=switches.replace(closed=closed))
        return self._split(network) if self.feeders else network

    def split_bus(self, network: Network) -> int:
        """Where the feeders are in this network. `element` may be a bus that another split has made."""
        return int(network.branch_ends.flat[self.feeders[0]])

    def _split(self, network: Network) -> Network:
        buses, bus = network.buses, self.split_bus(network)
        new_id: Id = (
            int(buses.id.max()) + 1 if buses.id.dtype.kind == "i" else f"{buses.id[bus]}/split{len(buses)}"
        )
        new = Buses([new_id], base_kv=buses.base_kv[bus], vm_pu=buses.vm_pu[bus], va_deg=buses.va_deg[bus])
        buses, generators = concatenated(buses, new), network.generators
        if self.shares_injection:  # an idle generator is what marks an injection as unknown
            generators = concatenated(generators, Generators(buses.id[[bus, -1]]))
        ends = buses.id[_with(network.branch_ends.ravel(), list(self.feeders), len(buses) - 1)]
        branches = network.branches.replace(from_bus=ends[::2], to_bus=ends[1::2])
        return network.replace(buses=buses, branches=branches, generators=generators)


@dataclass(frozen=True, eq=False)
class Lead:
    """A cause that has yet to be confirmed by an estimate."""

    cause: Cause
    fall: float  # by the linear test; at best, for a change of status
    basis: Floats | None = None  # over the columns of the screen that tested it, in the last scan

    @property
    def promise(self) -> float:
        return self.fall - self.cause.penalty


def is_transformer(network: Network) -> Flags:
    at_from, at_to = network.buses.base_kv[network.branch_ends.T]
    return (network.branches.tap != 1) | (network.branches.shift_deg != 0) | (at_from != at_to)


def parameters_of(network: Network, k: int) -> tuple[Values, Floats]:
    """A branch's impedance and tap."""
    branches = network.branches
    return branches.r_pu[k] + 1j * branches.x_pu[k], branches.tap[k]


def adjusted(impedance: Values, tap: Floats, variant: str, step: Floats) -> tuple[Values, Floats]:
    """The parameters after a step in a variant's unknowns. A flow is nearly linear in each of those."""
    if variant == "tap":
        return impedance, tap / (1 - np.clip(step[0], -0.2, 0.2))
    divisor = np.clip(1 - step[0], 0.2, 5.0)
    if variant == "reactance":
        return impedance.real + 1j * impedance.imag / divisor, tap
    return impedance / (divisor - 1j * np.clip(step[1:], -1, 1).sum()), tap


def _with(column: Values, where: int | list[int], value: object) -> Values:
    changed = column.copy()
    changed[where] = value
    return changed
