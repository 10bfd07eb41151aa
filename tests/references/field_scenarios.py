"""Scans like a control room's, with planted changes of topology. Only the power flow is fastse's own."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

import fastse
from tests.references.fault_scenarios import graph, split, with_branch
from tests.references.status_scenarios import substations

MODES = ("reversed", "zero", "scaled")
PLAIN_MW, PLAIN_DEG = 50.0, 1.5


@dataclass
class Scenario:
    model: fastse.Network
    scan: fastse.Measurements
    truth: object
    modes: dict  # by id, of the failed meters
    sigmas: dict  # by id: how far a failed meter is off, in stated deviations
    kind: str = ""  # of the finding for the planted change, with one of the `elements`
    elements: tuple = ()

    def names(self, finding):
        return any(
            f.kind == self.kind and f.element in self.elements for f in (finding, *finding.alternatives)
        )


class Field:
    """One installation: a real network that differs from its model, and meters with constant flaws."""

    def __init__(self, network, seed, *, model_errors=1.0, failed=0.01, spread=0.4, gains=1.0):
        self.random = random = np.random.default_rng(seed)
        branches = network.branches
        shares = {"x_pu": 0.02, "b_pu": 0.03, "r_pu": 0.05}
        off = {
            name: getattr(branches, name) * (1 + model_errors * share * random.standard_normal(len(branches)))
            for name, share in shares.items()
        }
        # The case file is the real network, so that its power flow solves.
        self.actual = network
        self.model = self.actual.replace(branches=self.actual.branches.replace(**off))
        full = fastse.simulate(self.actual, "full", metered_switches=0)
        place = np.char.add(np.char.add(full.element_type, full.element.astype(str)), full.side)
        place = np.unique(np.char.add(place, np.where(full.kind == "vm", "v", "")), return_inverse=True)[1]
        share = np.select([full.kind == "vm", full.element_type == "bus"], [0.6, 0.85], 0.8)
        self.plan = plan = full.select(random.random(place.max() + 1)[place] < share)
        count, self.is_voltmeter = len(plan), plan.kind == "vm"
        self.gain = 1 + gains * np.where(self.is_voltmeter, 0.001, 0.005) * random.standard_normal(count)
        self.noisiness = np.exp(spread * random.standard_normal(count))
        self.failed = np.flatnonzero(random.random(count) < failed)
        self.mode = random.integers(len(MODES), size=self.failed.size)
        self.factor = np.choose(self.mode, [-1, 0, random.uniform(0.5, 2, self.failed.size)])

    def read(self, actual=None, model=None, **simulated):
        exact = fastse.simulate(actual or self.actual, self.plan, noise=False, **simulated)
        true = exact.value.reshape(-1, len(self.plan))
        stated = np.where(self.is_voltmeter, 0.003, 0.5 + 0.007 * np.abs(true))
        value = true * self.gain + stated * self.noisiness * self.random.standard_normal(true.shape)
        value[:, self.failed] *= self.factor
        stated = np.where(self.is_voltmeter, 0.003, 0.5 + 0.007 * np.abs(value))
        ids = self.plan.id[self.failed].tolist()
        return Scenario(
            model or self.model,
            exact.replace(value=value.ravel(), std_dev=stated.ravel()),
            exact.truth,
            dict(zip(ids, np.array(MODES)[self.mode].tolist(), strict=True)),
            dict(zip(ids, np.abs((value - true) / stated)[-1, self.failed].tolist(), strict=True)),
        )

    def calibrated(self, scan):
        """One scan as a perfect calibration would correct it."""
        value = np.where(np.isin(np.arange(len(scan)), self.failed), np.nan, scan.value / self.gain)
        return scan.replace(value=value, std_dev=scan.std_dev * self.noisiness)

    def planted(self, change):
        """With a plain change of topology: a method of this class that draws one, or gives None."""
        while True:
            try:
                if scenario := getattr(self, change)():
                    return scenario
            except fastse.PowerFlowError:
                continue

    def _line(self):
        k = self.random.choice(np.flatnonzero(self.actual.branches.in_service))
        opened = with_branch(k, in_service=False)
        return (k, opened) if _is_whole(opened(self.actual)) else (k, None)

    def _named(self, scenario, kind, *elements):
        scenario.kind, scenario.elements = kind, elements
        return scenario

    def modelled_open(self):
        k, opened = self._line()
        branch = self.actual.branches.id[k]
        flow = fastse.Measurements("p", "branch", [branch], side="from", value=0.0, std_dev=1.0)
        if opened and abs(fastse.simulate(self.actual, flow, noise=False).value[0]) > PLAIN_MW:
            return self._named(self.read(model=opened(self.model)), "branch_status", branch)

    def modelled_in_service(self):
        k, opened = self._line()
        if opened:
            scenario, branches = self.read(opened(self.actual)), self.actual.branches
            across = -np.diff(scenario.truth.va_deg[self.actual.branch_ends[k]])[0] - branches.shift_deg[k]
            if abs(across) > PLAIN_DEG:
                return self._named(scenario, "branch_status", branches.id[k])

    def bus_split(self):
        branches, buses = self.actual.branches, self.actual.buses
        ids, degree = np.unique([branches.from_bus, branches.to_bus], return_counts=True)
        bus = self.random.choice(ids[degree >= 4])
        feeders = self.random.permutation(branches.id[(branches.from_bus == bus) | (branches.to_bus == bus)])
        actual = split(bus, feeders[: self.random.integers(2, feeders.size - 1)])(self.actual)
        if _is_whole(actual):
            scenario = self.read(actual)
            if abs(scenario.truth.va_deg[-1] - scenario.truth.va_deg[:-1][buses.id == bus][0]) > PLAIN_DEG:
                return self._named(scenario, "bus_split", bus)


def _is_whole(network):
    return connected_components(graph(network), directed=False)[0] == 1


def in_detail(name, layout, error, seed, **conditions):
    """With every substation drawn breaker by breaker, and no meter on any switch.

    `error` is None, or a method of `Substations` that makes a status plainly wrong.
    """
    drawn = substations(name, layout)
    field = Field(drawn.network, seed, **conditions)
    while error:
        actual, reported = drawn.draw([getattr(drawn, error)], field.random)
        networks = (
            network.replace(switches=network.switches.replace(closed=closed))
            for network, closed in ((field.actual, actual), (field.model, reported))
        )
        try:
            scenario = field.read(*networks)
        except fastse.PowerFlowError:
            continue
        truth, wrong = scenario.truth, actual != reported
        angles = truth.va_deg[drawn.ends[wrong]]  # a line that is open at both ends has none of its own
        if (np.abs(truth.switch_p_mw[wrong]) > PLAIN_MW).any() or np.nanmax(angles) - np.nanmin(
            angles
        ) > PLAIN_DEG:
            scenario.kind, scenario.elements = "switch_status", tuple(drawn.network.switches.id[wrong])
            return scenario
    return field.read()


def score(scenario, result):
    """Counts for one scan, which add up over many."""
    blamed = {f.element: f.mode for f in result.findings if f.kind == "bad_measurement"}
    gross = [meter for meter, sigmas in scenario.sigmas.items() if sigmas > 10]
    with_mode = [meter for meter in gross if scenario.modes[meter] != "scaled"]
    topology = [f for f in result.findings if f.kind in ("branch_status", "switch_status", "bus_split")]
    return Counter(
        scans=1,
        planted=int(bool(scenario.kind)),
        found=int(any(map(scenario.names, result.findings))),
        invented=int(not all(map(scenario.names, topology))),
        gross=len(gross),
        named=sum(meter in blamed for meter in gross),
        with_mode=len(with_mode),
        right_mode=sum(blamed.get(meter) == scenario.modes[meter] for meter in with_mode),
        good=len(scenario.scan) - len(scenario.modes),
        blamed=len(set(blamed) - set(scenario.modes)),
    )
