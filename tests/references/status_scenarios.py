"""Seeded status errors on networks with every substation in detail."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import fastse
from tests.engine.builders import case

LAYOUTS = ("ring", "breaker_and_a_half", "double_bus")
SCENARIOS = (
    "no error",
    "line exclusion",
    "line inclusion, one end",
    "line inclusion, both ends",
    "by-pass",
    "bus split",
    "three errors",
    "all reported open",
    "all unknown",
    "status error and bad meter",
)
PLAIN_FLOW_SIGMAS, PLAIN_ANGLE_DEG = 10.0, 1.5


@dataclass(frozen=True)
class Scenario:
    actual: fastse.Network
    reported: fastse.Network
    scan: fastse.Measurements
    plain: np.ndarray  # the switches whose report is wrong or missing, and plainly so

    def judge(self, result):
        """Whether every plain error is corrected, and whether any right status is reversed."""
        actual, reported = self.actual.switches.closed, self.reported.switches.closed
        switches = result.switches
        final = np.array(switches["closed"].tolist(), float)
        # With no report to reverse, it counts as reversed if a wrong status is given as settled by the data.
        claimed = np.isnan(reported) & (switches["verdict"] != "untestable").to_numpy()
        reversed_ = ((reported == actual) | claimed) & (final != actual)
        return bool((final == actual)[self.plain].all()), bool(reversed_.any())


class Substations:
    """A network in detail, and the ways in which its statuses go wrong.

    Each way returns the actual and the reported statuses that differ from normal, by switch position.
    """

    def __init__(self, network, layout):
        self.network = detailed = fastse.expand_substations(network, layout=layout)
        position = {bus: k for k, bus in enumerate(detailed.buses.id)}
        switches, branches = detailed.switches, detailed.branches
        self.ends = np.array(
            [[position[bus] for bus in side] for side in (switches.from_bus, switches.to_bus)]
        ).T
        self.lines = np.array(
            [[position[bus] for bus in side] for side in (branches.from_bus, branches.to_bus)]
        ).T
        self.lines = self.lines[branches.in_service]
        self.normal = switches.closed == 1
        self.station = self._components(self.ends)
        self.feeders = np.union1d(self.lines, np.flatnonzero(self._injects(detailed)))

    @staticmethod
    def _injects(network):
        buses = network.buses
        return (buses.load_mw != 0) | (buses.load_mvar != 0) | np.isin(buses.id, network.generators.bus)

    def _components(self, edges):
        size = len(self.network.buses)
        return connected_components(coo_array((np.ones(len(edges)), edges.T), (size, size)), directed=False)[
            1
        ]

    def _breakers(self, *sections):
        """The closed switches that join these sections to the rest of their substations."""
        return np.flatnonzero(self.normal & (np.isin(self.ends, sections).sum(1) == 1))

    def exclusion(self, random):
        return {}, dict.fromkeys(self._breakers(random.choice(self.lines.ravel())), False)

    def inclusion_at_one_end(self, random):
        return dict.fromkeys(self._breakers(random.choice(self.lines.ravel())), False), {}

    def inclusion_at_both_ends(self, random):
        return dict.fromkeys(self._breakers(*random.choice(self.lines)), False), {}

    def by_pass(self, random):
        """Two lines are reported as joined to each other and to nothing else in their substation."""
        terminal = np.isin(np.arange(self.station.size), self.lines)
        pairs = self.ends[terminal[self.ends].all(1)]
        if len(pairs):
            return {}, dict.fromkeys(self._breakers(*random.choice(pairs)), False)
        # On a double bus, the two are alone on one bar, with the coupler open.
        station = self.station[random.choice(self.lines.ravel())]
        pair = random.permutation(np.flatnonzero(terminal & (self.station == station)))[:2]
        inside = np.flatnonzero(self.station[self.ends[:, 0]] == station)
        bar = self.ends[inside[0], 0]
        reported = {s: (self.ends[s, 0] == bar) == (self.ends[s, 1] in pair) for s in inside[:-1]}
        return {}, reported | {inside[-1]: False}

    def split(self, random):
        """A substation is really in two parts, each with at least two feeders."""
        while True:
            station = self.station[random.choice(self.lines.ravel())]
            inside = np.flatnonzero(self.normal & (self.station[self.ends[:, 0]] == station))
            feeders = self.feeders[self.station[self.feeders] == station]
            if feeders.size < 4:
                continue
            # Merge sections along switches in a random order until two groups are left.
            group = {section: section for section in np.unique(self.ends[inside])}
            for a, b in self.ends[random.permutation(inside)]:
                if len(set(group.values())) > 2:
                    group = {section: group[a] if g == group[b] else g for section, g in group.items()}
            if 2 <= sum(group[feeder] == group[feeders[0]] for feeder in feeders) <= feeders.size - 2:
                return {s: False for s in inside if group[self.ends[s, 0]] != group[self.ends[s, 1]]}, {}

    def draw(self, errors, random):
        """Actual and reported statuses with these errors, in separate substations, the grid still whole."""
        while True:
            actual, reported, stations = self.normal.copy(), self.normal.copy(), []
            for error in errors:
                for statuses, changes in zip((actual, reported), error(random), strict=True):
                    statuses[list(changes)] = list(changes.values())
                    stations += set(self.station[self.ends[list(changes), 0]])
            island = self._components(np.concatenate([self.lines, self.ends[actual]]))
            whole = np.unique(island[np.flatnonzero(self._injects(self.network))]).size == 1
            if whole and len(stations) >= len(errors) and len(set(stations)) == len(stations):
                return actual, reported

    def scenario(self, name, metered, seed, model="ac", count=3):
        random = np.random.default_rng([seed, SCENARIOS.index(name)])
        ways = [
            self.exclusion,
            self.inclusion_at_one_end,
            self.inclusion_at_both_ends,
            self.by_pass,
            self.split,
        ]
        errors = {
            **{scenario: [way] for scenario, way in zip(SCENARIOS[1:6], ways, strict=True)},
            "three errors": [ways[k] for k in random.integers(len(ways), size=count)],
            "status error and bad meter": [ways[random.integers(len(ways))]],
        }.get(name, [])
        while True:
            actual, reported = self.draw(errors, random)
            network = self._with(actual)
            try:
                scan = fastse.simulate(
                    network, model=model, seed=int(random.integers(2**31)), metered_switches=metered
                )
                break
            except fastse.PowerFlowError:
                continue
        reported = {"all reported open": 0 * actual, "all unknown": np.nan * actual}.get(name, reported)
        truth, sigma = scan.truth, network.base_mva / 100
        flow = np.hypot(truth.switch_p_mw, np.nan_to_num(truth.switch_q_mvar))
        across = np.abs((np.subtract(*truth.va_deg[self.ends.T]) + 180) % 360 - 180)
        plain = (reported != actual) & ((flow > PLAIN_FLOW_SIGMAS * sigma) | (across > PLAIN_ANGLE_DEG))
        if name == "status error and bad meter":
            scan = self._with_bad_meter(scan, network.switches.id[reported != actual], random)
        return Scenario(network, self._with(reported), scan, plain)

    def _with(self, closed):
        return self.network.replace(switches=self.network.switches.replace(closed=closed))

    @staticmethod
    def _with_bad_meter(scan, wrong_switches, random):
        """25 deviations, half the time on one of the very switches that are wrong."""
        on_them = np.flatnonzero((scan.element_type == "switch") & np.isin(scan.element, wrong_switches))
        row = random.choice(on_them if on_them.size and random.random() < 0.5 else len(scan))
        value = scan.value.copy()
        value[row] += 25 * scan.std_dev[row] * random.choice([-1, 1])
        return scan.replace(value=value)


@cache
def substations(name, layout):
    return Substations(case(name), layout)
