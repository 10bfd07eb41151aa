"""The seeded study of docs/losses.md: python -m benchmarks.loss_study [--help]

Every month has 30 days of 15-minute scans, powers at 1% of the reading and voltages at 0.1%. Its meters
are of class 1. The field's conditions add wrong lines, wrong deviations, fewer voltmeters and failed meters.
"""

import argparse
from collections import Counter, defaultdict
from itertools import cycle, islice

import numpy as np

import fastse
from tests.references.loss_scenarios import (
    CLASS_1,
    FIELD,
    LEFT_OPEN,
    PUBLISHED,
    THEFTS,
    Month,
    is_among,
    is_first,
    misdrawn,
    named,
    published_scan,
)

FEEDERS = ("feeder33", "feeder69", "feeder136")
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


def investigated(month, random, in_field, under_metering=None):
    """The findings, and those of them that do not merely point at a failed meter or its bus."""
    gains = {"shared": random.random() < 1 / 2, "uniform": random.random() < 1 / 2}
    network, failed = month.network, {}
    if in_field:
        network, failed = misdrawn(network, random), month.failures(random)
    conditions = (FIELD if in_field else CLASS_1) | gains
    readings = month.read(random, under_metering=under_metering, failed=failed, **conditions)
    findings = fastse.find_losses(network, readings).findings
    faults = [("bad_measurement", meter) for meter in failed]
    meters = month.meters.select(month.columns(*failed))
    at_buses = meters.element[(meters.element_type == "bus") & (meters.kind != "vm")].tolist()
    faults += [("under_metering", bus) for bus in at_buses if bus not in (under_metering or {})]
    return findings, [f for f in findings if not any(is_among([f], *fault) for fault in faults)]


def frauds(supply, buses, share, in_field=False):
    counts = Counter()
    for bus, (month, random) in zip(buses, supply, strict=False):
        findings, others = investigated(month, random, in_field, {bus: share})
        first, listed = is_first(others, "under_metering", bus), is_among(findings, "under_metering", bus)
        alone = [f for f in others if not f.alternatives and f.kind in THEFTS]
        counts.update(months=1, noticed=bool(others), first=first, listed=listed)
        counts.update(wrongly_accused=any((f.kind, f.element) != ("under_metering", bus) for f in alone))
    return counts


def theft_free(supply, count, in_field=False):
    counts = Counter()
    for _, (month, random) in zip(range(count), supply, strict=False):
        findings, others = investigated(month, random, in_field)
        counts.update(months=1, with_findings=bool(others), with_theft=any(f.kind in THEFTS for f in others))
        counts.update(theft_at_failed_meter=any(f.kind in THEFTS and f not in others for f in findings))
    return counts


def single_scans(scenario, seeds, share=0.6):
    counts = Counter()
    for seed in seeds:
        network, scan = published_scan(scenario, share, seed=seed)
        findings, thefts = fastse.find_losses(network, scan, power_gain_std=0).findings, scan.truth.thefts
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
    parser.add_argument("--seed", type=int, default=9000)
    parser.add_argument("--feeders", nargs="*", choices=FEEDERS, default=FEEDERS)
    parser.add_argument("--rounds", type=int, default=1, help="months for each bus above the median, at 60%%")
    parser.add_argument("--clean", type=int, default=50, help="theft-free months")
    parser.add_argument("--field", type=int, default=16, help="months in the field with a theft, and without")
    parser.add_argument("--sized", type=int, default=4, help="months for each other size of theft")
    parser.add_argument("--scans", type=int, default=10, help="for each of the dissertation's scenarios")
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
        sample = np.random.default_rng(arguments.seed).permutation(buses).tolist()
        rows = {
            "class 1, no theft": theft_free(supply, arguments.clean),
            "class 1, reads 60%": frauds(supply, buses * arguments.rounds, 0.6),
            "field, no theft": theft_free(supply, arguments.field, in_field=True),
            "field, reads 60%": frauds(supply, islice(cycle(sample), arguments.field), 0.6, in_field=True),
        }
        for share in OTHER_SHARES:
            rows[f"class 1, reads {share:.0%}"] = frauds(supply, sample[: arguments.sized], share)
        for label, counts in rows.items():
            _show(f"{name}, {label}", counts)
            totals[label].update(counts)
    for label, counts in totals.items():
        _show(f"All feeders, {label}", counts)


def _show(what, counts):
    print(f"{what}:", dict(counts), flush=True)


if __name__ == "__main__":
    main()
