"""Seeded faults of every kind in a bus-branch network, planted without the code that finds them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

import fastse
from tests.engine.builders import changed

FAULTS = {
    "bad meter": "bad_measurement",
    "bad P and Q pair": "bad_measurement",
    "branch modelled open": "branch_status",
    "branch modelled in service": "branch_status",
    "bus split": "bus_split",
    "tap": "tap",
    "impedance": "impedance",
    "phase shift": "phase_shift",
    "phase shift, modelled at neutral": "phase_shift",
    "shunt": "shunt",
    "shunt that the model lacks": "shunt",
}
LEAST_RISE = 100.0  # in the objective of the noise-free scan


@dataclass
class Fault:
    """`actual` and `modelled` change a network; `offsets` are errors by meter id, in deviations."""

    name: str
    elements: list
    bus: int  # position, for distances
    actual: object = None
    modelled: object = None
    offsets: dict = field(default_factory=dict)
    detail: object = None  # the true value of a parameter, or the branches that part

    def is_named_by(self, finding, alternatives=2):
        """By the finding or one of its first alternatives."""
        return any(
            f.kind == FAULTS[self.name] and f.element in self.elements
            for f in (finding, *finding.alternatives[:alternatives])
        )


def with_branch(k, **columns):
    return lambda network: network.replace(branches=changed(network.branches, k, **columns))


def with_bus(k, **columns):
    return lambda network: network.replace(buses=changed(network.buses, k, **columns))


def split(bus, branches):
    def apply(network):
        new, buses, lines = network.buses.id.max() + 1, network.buses, network.branches
        like = buses.select(buses.id == bus)
        added = fastse.Buses([new], base_kv=like.base_kv, vm_pu=like.vm_pu, va_deg=like.va_deg)
        moved = np.isin(lines.id, branches)
        return network.replace(
            buses=buses.replace(
                **{name: np.append(column, getattr(added, name)) for name, column in buses.columns().items()}
            ),
            branches=lines.replace(
                from_bus=np.where(moved & (lines.from_bus == bus), new, lines.from_bus),
                to_bus=np.where(moved & (lines.to_bus == bus), new, lines.to_bus),
            ),
        )

    return apply


def graph(network):
    position = {bus: k for k, bus in enumerate(network.buses.id)}
    lines = network.branches.select(network.branches.in_service)
    ends = [[position[bus] for bus in side] for side in (lines.from_bus, lines.to_bus)]
    return coo_array((np.ones(len(lines)), ends), (len(position),) * 2)


class Faults:
    def __init__(self, network, plan="standard", model="ac"):
        self.network, self.model = network, model
        self.meters = fastse.simulate(network, plan, model=model)
        self.position = {bus: k for k, bus in enumerate(network.buses.id)}

    def _draw(self, name, random):
        branches, meters = self.network.branches, self.meters
        sign = random.choice([-1, 1])
        if FAULTS[name] == "bad_measurement":
            first = random.choice(np.flatnonzero((meters.kind == "p") | (name == "bad meter")))
            ids = [str(meters.id[first])] + ["q" + meters.id[first][1:]] * (name != "bad meter")
            element = meters.element[first]
            bus = element if meters.element_type[first] == "bus" else branches.from_bus[element - 1]
            offsets = {meter: random.choice([-1, 1]) * random.uniform(12, 50) for meter in ids}
            return Fault(name, ids, self.position[bus], offsets=offsets)
        if name == "bus split":
            buses, degree = np.unique([branches.from_bus, branches.to_bus], return_counts=True)
            bus = random.choice(buses[degree >= 4])
            feeders = random.permutation(branches.id[(branches.from_bus == bus) | (branches.to_bus == bus)])
            parting = sorted(feeders[: random.integers(2, feeders.size - 1)].tolist())
            return Fault(name, [bus], self.position[bus], actual=split(bus, parting), detail=parting)

        if FAULTS[name] == "shunt":
            return self._draw_shunt(name, sign, random)

        k = random.choice(np.flatnonzero((branches.tap != 1) | (FAULTS[name] not in ("tap", "phase_shift"))))
        fault = Fault(name, [branches.id[k]], self.position[branches.from_bus[k]])
        if name == "branch modelled in service":
            fault.actual = with_branch(k, in_service=False)
        elif name == "branch modelled open":
            fault.modelled = with_branch(k, in_service=False)
        elif name == "tap":
            fault.modelled, fault.detail = (
                with_branch(k, tap=branches.tap[k] + sign * random.uniform(0.0125, 0.075)),
                branches.tap[k],
            )
        elif FAULTS[name] == "phase_shift":
            shift = branches.shift_deg[k] + sign * 10 ** random.uniform(0, 1)
            if name == "phase shift":
                fault.modelled, fault.detail = with_branch(k, shift_deg=shift), branches.shift_deg[k]
            else:
                fault.actual, fault.detail = with_branch(k, shift_deg=shift), shift
        else:  # the reactance alone, or the length
            factor = random.uniform(1.2, 3.0) ** sign
            r_pu = branches.r_pu[k] * random.choice([1, factor])
            fault.modelled, fault.detail = (
                with_branch(k, r_pu=r_pu, x_pu=branches.x_pu[k] * factor),
                branches.x_pu[k],
            )
        return fault

    def _draw_shunt(self, name, sign, random):
        """A bank that is really off, halved or doubled; or one at a bus that has none in the model."""
        buses = self.network.buses
        k = random.choice(np.flatnonzero((buses.shunt_mvar != 0) == (name == "shunt")))
        mvar = (
            buses.shunt_mvar[k] * random.choice([0, 0.5, 2])
            if name == "shunt"
            else sign * random.uniform(10, 60)
        )
        return Fault(name, [buses.id[k]], k, actual=with_bus(k, shunt_mvar=mvar), detail=mvar)

    def _scan(self, faults, seed):
        """The modelled network and its scan, noise-free if `seed` is None; or None if it cannot be."""
        actual = modelled = self.network
        for fault in faults:
            actual, modelled = (
                change(n) if change else n
                for change, n in ((fault.actual, actual), (fault.modelled, modelled))
            )
        if any(connected_components(graph(n), directed=False)[0] > 1 for n in (actual, modelled)):
            return None
        try:
            scan = fastse.simulate(
                actual, self.meters, model=self.model, noise=seed is not None, seed=seed or 0
            )
        except fastse.PowerFlowError:
            return None
        offsets = {meter: size for fault in faults for meter, size in fault.offsets.items()}
        return modelled, scan.replace(
            value=scan.value + scan.std_dev * [offsets.get(meter, 0) for meter in scan.id]
        )

    def _serious(self, name, random):
        while True:
            fault = self._draw(name, random)
            if exact := self._scan([fault], None):
                result = fastse.estimate(*exact, model=self.model)
                if not result.converged or result.objective >= LEAST_RISE:
                    return fault

    def scenario(self, names, seed):
        """Faults of these names, five branches or more apart, with the modelled network and a noisy scan."""
        random = np.random.default_rng([seed, *(list(FAULTS).index(name) for name in names)])
        while True:
            faults = [self._serious(name, random) for name in names]
            buses = [fault.bus for fault in faults]
            hops = dijkstra(graph(self.network), directed=False, indices=buses, unweighted=True)[:, buses]
            if (hops + 5 * np.eye(len(buses)) >= 5).all() and (
                planted := self._scan(faults, int(random.integers(2**31)))
            ):
                return faults, *planted
