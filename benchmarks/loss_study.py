"""The seeded study of docs/losses.md: python -m benchmarks.loss_study [--help]

Every month has 30 days of 15-minute scans, powers at 1% of the reading and voltages at 0.1%.
"""

import argparse
from collections import Counter, defaultdict
from itertools import product

import numpy as np

import fastse
from tests.references.loss_scenarios import (
    LEFT_OPEN,
    PUBLISHED,
    THEFTS,
    Month,
    is_among,
    is_first,
    named,
    published_scan,
)

FEEDERS = ("feeder33", "feeder69", "feeder136")
GAINS = (0.0, 0.001)
OTHER_SHARES = (0.1, 0.3, 0.8, 0.9, 0.97)  # that a meter reads
_MONTHS_PER_LOADS = 20  # that share their loads, and differ in their noise, gains and thefts


def months(name, seed):
    """An endless supply of (month, random)."""
    random = np.random.default_rng([seed, FEEDERS.index(name)])
    while True:
        month = Month(name, seed=int(random.integers(2**31)))
        yield from ((month, random) for _ in range(_MONTHS_PER_LOADS))


def above_median(network):
    load = network.buses.load_mw
    return network.buses.id[load > np.median(load[load > 0])].tolist()


def frauds(supply, buses, share, gain_std):
    counts = Counter()
    for bus, (month, random) in zip(buses, supply, strict=False):
        readings = month.read(random, under_metering={bus: share}, gain_std=gain_std)
        findings = fastse.find_losses(month.network, readings).findings
        first, listed = is_first(findings, "under_metering", bus), is_among(findings, "under_metering", bus)
        alone = [f for f in findings if not f.alternatives and f.kind in THEFTS]
        counts.update(months=1, noticed=bool(findings), first=first, listed=listed)
        counts.update(wrongly_accused=any((f.kind, f.element) != ("under_metering", bus) for f in alone))
    return counts


def theft_free(supply, count, gain_std):
    counts = Counter()
    for _, (month, random) in zip(range(count), supply, strict=False):
        result = fastse.find_losses(month.network, month.read(random, gain_std=gain_std))
        counts.update(months=1, with_findings=bool(result.findings))
    return counts


def single_scans(scenario, seeds, share=0.6):
    counts = Counter()
    for seed in seeds:
        network, scan = published_scan(scenario, share, seed=seed)
        findings, thefts = fastse.find_losses(network, scan).findings, scan.truth.thefts
        listed = all(is_among(findings, theft.kind, theft.element) for theft in thefts)
        counts.update(scans=1, exact=named(findings) == named(thefts), listed=listed)
        places = {(f.kind, f.element): f for own in findings for f in (*own.alternatives, own)}
        for theft in thefts:
            if theft.position and (found := places.get((theft.kind, theft.element))):
                low, high = found.position_interval
                counts.update(within_5=int(abs(found.position - theft.position) <= 0.05))
                counts.update(in_interval=low <= theft.position <= high)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--feeders", nargs="*", choices=FEEDERS, default=FEEDERS)
    parser.add_argument("--gains", nargs="+", type=float, default=GAINS, help="spreads of the gain errors")
    parser.add_argument("--rounds", type=int, default=2, help="months for each bus above the median, at 60%%")
    parser.add_argument("--clean", type=int, default=50, help="theft-free months")
    parser.add_argument("--sized", type=int, default=8, help="months for each other size of theft")
    parser.add_argument("--scans", type=int, default=25, help="for each of the dissertation's scenarios")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.scans)
    for scenario in (*PUBLISHED, *LEFT_OPEN) if seeds else ():
        _show(scenario, single_scans(scenario, seeds))
    only_frauds = [scenario for scenario, (_, buses, _) in PUBLISHED.items() if buses]
    for share in sorted((0.6, *OTHER_SHARES)) if seeds else ():
        counts = sum((single_scans(scenario, seeds, share) for scenario in only_frauds), Counter())
        _show(f"Single scans of frauds, reads {share:.0%}", counts)
    totals = defaultdict(Counter)
    for name in arguments.feeders:
        supply, buses = months(name, arguments.seed), above_median(fastse.read_network(name))
        sample = np.random.default_rng(arguments.seed).permutation(buses)[: arguments.sized].tolist()
        for gain_std in arguments.gains:
            label = f"{name}, gains {gain_std:.1%}"
            _show(f"{label}, no theft", theft_free(supply, arguments.clean, gain_std))
            counts = frauds(supply, buses * arguments.rounds, 0.6, gain_std)
            _show(f"{label}, reads 60%", counts)
            totals[0.6, gain_std].update(counts)
        for gain_std, share in product(arguments.gains, OTHER_SHARES):
            counts = frauds(supply, sample, share, gain_std)
            _show(f"{name}, gains {gain_std:.1%}, reads {share:.0%}", counts)
            totals[share, gain_std].update(counts)
    for (share, gain_std), counts in sorted(totals.items()):
        _show(f"All feeders, gains {gain_std:.1%}, reads {share:.0%}", counts)


def _show(what, counts):
    print(f"{what}:", dict(counts), flush=True)


if __name__ == "__main__":
    main()
