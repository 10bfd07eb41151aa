"""How often each way of identifying statuses gets a scenario right: python -m benchmarks.status_study

A scenario counts as right if every plain error is corrected and no right status is reversed.
"""

import argparse
import itertools
import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import fastse
from fastse.results.result import assessment_of
from tests.references.status_scenarios import LAYOUTS, SCENARIOS, substations

CASES = ("ieee24", "ieee118", "case1354pegase")
METERED = (1.0, 0.5)
IDENTIFICATIONS = ("hypotheses", "collinearity", "published")


def run(job):
    case, layout, metered, name, seed, identifications = job
    scenario = substations(case, layout).scenario(name, metered, seed)
    records = []
    for identify in identifications:
        result = fastse.coestimate(scenario.reported, scenario.scan, identify=identify)
        corrected, reversed_ = scenario.judge(result)
        right = result.converged and corrected and not reversed_
        records.append((identify, right, reversed_, assessment_of(result).review.interior_point_iterations))
    return records


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=3, type=int, default=[10, 10, 2], help=f"for each of {CASES}")
    parser.add_argument("--identify", nargs="+", default=IDENTIFICATIONS, choices=IDENTIFICATIONS)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    jobs = [
        (case, layout, metered, name, arguments.first_seed + seed, arguments.identify)
        for case, layout, metered, name in itertools.product(CASES, LAYOUTS, METERED, SCENARIOS)
        for seed in range(arguments.seeds[CASES.index(case)])
    ]

    tallies, iterations = defaultdict(list), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for (case, layout, metered, name, *_), records in zip(jobs, pool.map(run, jobs), strict=True):
            for identify, right, reversed_, counts in records:
                for row in (name, case, layout, "all"):
                    tallies[row, identify, metered].append(right)
                tallies["with a right status reversed", identify, metered].append(reversed_)
                iterations[identify] += counts

    columns = list(itertools.product(METERED, arguments.identify))
    print("| Right, % | Scans |", " | ".join(f"{identify}, {share:.0%}" for share, identify in columns), "|")
    print("|---" * (2 + len(columns)) + "|")
    for row in (*SCENARIOS, *CASES, *LAYOUTS, "all", "with a right status reversed"):
        cells = [tallies[row, identify, share] for share, identify in columns]
        print(f"| {row} | {len(cells[0])} |", " | ".join(f"{100 * np.mean(c):.1f}" for c in cells), "|")
    for identify, counts in iterations.items():
        if counts:
            print(f"{identify}: interior-point iterations, median {np.median(counts):g}, most {max(counts)}")


if __name__ == "__main__":
    main()
