"""Months of readings on the bundled feeders, made quickly from one set of power flows."""

from copy import copy

import numpy as np

import fastse

THEFTS = ("under_metering", "illegal_connection")
# Options of `Month.read`. The field's conditions also have a `misdrawn` network.
CLASS_1 = {"gain_std": 0.001, "power_gain_std": 0.005}
FIELD = CLASS_1 | {"noise_spread": 0.4, "voltmeters": 0.6}


class Month:
    """Exact readings, (scans, meters), of a feeder or any network. The options are those of `simulate`."""

    def __init__(self, network, meters="feeder", *, days=30, **options):
        self.network = fastse.read_network(network) if isinstance(network, str) else network
        self._table = fastse.simulate(self.network, meters, days=days, noise=False, **options)
        self.exact, self.thefts = self._table.truth.values, self._table.truth.thefts
        self.meters = self._table.select(np.arange(self.exact.shape[1]))

    def columns(self, *ids):
        return np.flatnonzero(np.isin(self.meters.id, ids))

    def read(
        self,
        random,
        *,
        under_metering=None,
        gain_std=0.0,
        power_gain_std=0.0,
        uniform=False,
        shared=True,
        noise_spread=0.0,
        voltmeters=1.0,
        failed=None,
        vm_std=0.001,
        missing=0.0,
        change=None,
    ):
        """Noisy readings, each power with a stated deviation of 1% of itself.

        Gains are normal or `uniform`, and a place's P and Q have a `shared` one or one each. Real deviations
        are the stated times a log-normal factor of `noise_spread`. A share of the buses have `voltmeters`,
        and the head always has. `failed` gives factors by meter id. `change(values)` may alter the exact
        readings in place.
        """
        random, value, voltmeter = np.random.default_rng(random), self.exact.copy(), self.meters.kind == "vm"
        for bus, share in (under_metering or {}).items():
            value[:, self.columns(f"p_bus{bus}", f"q_bus{bus}")] *= np.reshape(share, (-1, 1))
        for meter, factor in (failed or {}).items():
            value[:, self.columns(meter)] *= factor

        def draw(count):
            return random.uniform(-1, 1, count) * np.sqrt(3) if uniform else random.standard_normal(count)

        value[:, voltmeter] *= 1 + gain_std * draw(voltmeter.sum())
        if power_gain_std:
            names = [name[1:] if shared else name for name in self.meters.id[~voltmeter]]
            value[:, ~voltmeter] *= 1 + power_gain_std * draw(len(names))[np.unique_inverse(names)[1]]
        if change:
            change(value)

        def deviation():
            return np.where(voltmeter, vm_std, np.maximum(0.01 * np.abs(value), 1e-6))

        real = random.lognormal(0, noise_spread, voltmeter.size) if noise_spread else 1
        value += real * deviation() * random.standard_normal(value.shape)
        std_dev = deviation()
        value[random.random(value.shape) < missing] = np.nan
        if voltmeters < 1:
            at_head = np.isin(self.meters.element, self.network.buses.id[self.network.buses.reference])
            value[:, voltmeter & ~at_head & (random.random(voltmeter.size) > voltmeters)] = np.nan
        table = copy(self._table)  # `replace` would check a million rows again
        vars(table).update(value=value.ravel(), std_dev=std_dev.ravel())
        return table

    def failures(self, random, share=0.01):
        """For `read`: this share of the meters, and one at least, reversed, zero or scaled by 0.5 to 2."""
        ids = random.choice(self.meters.id, max(round(share * len(self.meters)), 1), replace=False)
        return {meter: float(random.choice([-1, 0, 2 ** random.uniform(-1, 1)])) for meter in ids.tolist()}


def misdrawn(network, random):
    """As its owner might have it: resistances off by 5%, reactances by 2% and charging by 3%."""
    random, lines = np.random.default_rng(random), network.branches
    spreads = {"r_pu": 0.05, "x_pu": 0.02, "b_pu": 0.03}
    off = {name: getattr(lines, name) * random.normal(1, std, len(lines)) for name, std in spreads.items()}
    return network.replace(branches=lines.replace(**off))


def is_first(findings, kind, element):
    return bool(findings) and (findings[0].kind, findings[0].element) == (kind, element)


def is_among(findings, kind, element):
    return any((f.kind, f.element) == (kind, element) for own in findings for f in (own, *own.alternatives))


def dissertation_feeder(name):
    """Its 33-bus feeder has the impedances on a base of 12.6 kV and doubled, and 60 kvar at bus 30."""
    network = fastse.read_network(name)
    if name != "feeder33":
        return network
    buses, lines, factor = network.buses, network.branches, 2 * (12.66 / 12.6) ** 2
    return network.replace(
        buses=buses.replace(load_mvar=np.where(buses.id == 30, 0.06, buses.load_mvar)),
        branches=lines.replace(r_pu=factor * lines.r_pu, x_pu=factor * lines.x_pu),
    )


# Name -> the feeder, the buses that are under-metered, and a connection as (from bus, to bus, position).
PUBLISHED = {
    "33: bus 13": ("feeder33", [13], None),
    "33: buses 11, 14, 29": ("feeder33", [11, 14, 29], None),
    "33: line 13-14": ("feeder33", [], (13, 14, 0.57)),
    "69: bus 10": ("feeder69", [10], None),
    "69: buses 12, 21, 61": ("feeder69", [12, 21, 61], None),
    "69: line 33-34": ("feeder69", [], (33, 34, 0.33)),
    "136: bus 67": ("feeder136", [67], None),
    "136: buses 67, 84": ("feeder136", [67, 84], None),
    "136: line 66-67": ("feeder136", [], (66, 67, 0.73)),
}
LEFT_OPEN = {
    "33: buses 15, 16": ("feeder33", [15, 16], None),
    "33: bus 29, line 13-14": ("feeder33", [29], (13, 14, 0.57)),
}


def published_scan(scenario, share=0.6, **options):
    """The network and one scan at the published accuracy.

    The meters read this share, and a connection draws 70% of the next bus's load.
    """
    name, frauds, tap = (PUBLISHED | LEFT_OPEN)[scenario]
    network, connections = dissertation_feeder(name), {}
    if tap:
        lines, beyond = network.branches, network.buses.select(network.buses.id == tap[1])
        line = lines.id[(lines.from_bus == tap[0]) & (lines.to_bus == tap[1])].item()
        connections[line] = tap[2], 0.7 * beyond.load_mw.item(), 0.7 * beyond.load_mvar.item()
    options = {"vm_std_pu": 1e-5, "power_std_share": 0.01, "connections": connections} | options
    return network, fastse.simulate(network, "feeder", under_metering=dict.fromkeys(frauds, share), **options)


def named(findings):
    return {(finding.kind, finding.element) for finding in findings}
