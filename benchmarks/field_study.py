"""Diagnosis, coestimation and calibration under field conditions: python -m benchmarks.field_study"""

import os
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import fastse
from tests.engine.builders import case
from tests.references.field_scenarios import Field, in_detail, score
from tests.references.status_scenarios import LAYOUTS

FIRST_SEED = 20000
MODEL_ERRORS = (0.5, 1, 2)
# Scans at each size of the model's errors. ACTIVSg2000 played no part in choosing the method.
SCANS = {"ieee118": 100, "case1354pegase": 32, "case2869pegase": 20, "case_ACTIVSg2000": 24}
CHANGES = (None, "modelled_open", "modelled_in_service", "bus_split")
SCANS_IN_DETAIL = {"coestimate": 60, "diagnose": 30}
ERRORS = (None, "exclusion", "inclusion_at_one_end", "split", "inclusion_at_both_ends")
DAYS = {"ieee118": 6}


def with_state_errors(scenario, result):
    """The score, with the sums of the squared errors over their stated variances."""
    counts, buses = score(scenario, result), result.buses[: len(scenario.model.buses)]
    for name, deviation in (("vm_pu", "vm_std_pu"), ("va_deg", "va_std_deg")):
        errors = (buses[name] - getattr(scenario.truth, name)[: len(buses)]) / buses[deviation].replace(
            0, np.nan
        )
        counts[name] = [float(np.sqrt((errors**2).mean()))]
    return dict(counts)


def bus_branch(name, size, seed):
    field, change = Field(case(name), seed, model_errors=size), CHANGES[seed % len(CHANGES)]
    scenario = field.planted(change) if change else field.read()
    return with_state_errors(scenario, fastse.diagnose(scenario.model, scenario.scan))


def bus_sections(command, size, seed):
    scenario = in_detail(
        "ieee118", LAYOUTS[seed % len(LAYOUTS)], ERRORS[seed % len(ERRORS)], seed, model_errors=size
    )
    return with_state_errors(scenario, getattr(fastse, command)(scenario.model, scenario.scan))


def next_day(name, seed):
    """The RMS errors of magnitudes and angles in eight scans, by how they are estimated."""
    field = Field(case(name), seed)
    day, later = (
        field.read(days=1, seed=seed),
        field.read(days=1, step_minutes=180, seed=seed + 1, start="2024-01-02"),
    )
    diagnosis = fastse.diagnose(day.model, day.scan)
    ways = {
        "as it is": lambda scan: fastse.estimate(day.model, scan),
        "bad data removed": lambda scan: fastse.estimate(day.model, scan, remove_bad_data=True),
        "calibrated": lambda scan: fastse.estimate(diagnosis.network, diagnosis.calibration.apply(scan)),
        "the real network and meters": lambda scan: fastse.estimate(field.actual, field.calibrated(scan)),
    }
    results = {way: list(map(estimate, later.scan.scans())) for way, estimate in ways.items()}
    return {
        way: [
            np.nanmean(([getattr(r, name) for r in own] - getattr(later.truth, name)) ** 2)
            for name in ("vm_pu", "va_deg")
        ]
        for way, own in results.items()
    }


def print_scores(records):
    header = "Case | Model's errors | Scans | Change named | Invented | Meters named | Mode right"
    print(f"| {header} | Good meters blamed | Errors over deviations |\n" + "|---" * 9 + "|")
    for (name, size), scans in records.items():
        total = Counter(
            {key: sum(scan[key] for scan in scans) for key in scans[0] if key not in ("vm_pu", "va_deg")}
        )
        ratios = ", ".join(
            f"{np.nanmedian([scan[key] for scan in scans]):.2f}" for key in ("vm_pu", "va_deg")
        )
        cells = [name, size, total["scans"], f"{total['found']} of {total['planted']}", total["invented"]]
        cells += [f"{total['named'] / total['gross']:.1%}", f"{total['right_mode'] / total['with_mode']:.1%}"]
        cells += [f"{total['blamed'] / total['good']:.2%}", ratios]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def scores(pool, run, sizes, first_seed):
    jobs = [
        (name, size, first_seed + 1000 * k + seed)
        for name, count in sizes.items()
        for k, size in enumerate(MODEL_ERRORS)
        for seed in range(count)
    ]
    records, scanned = defaultdict(list), list(pool.map(run, *zip(*jobs, strict=True), chunksize=2))
    for (name, size, _), record in zip(jobs, scanned, strict=True):
        records[name, f"{size:g} times"].append(record)
    print_scores(records | {("all", ""): scanned})


def calibration(pool):
    for name, count in DAYS.items():
        days = list(pool.map(next_day, [name] * count, range(FIRST_SEED, FIRST_SEED + count)))
        for way in days[0]:
            vm_pu, va_deg = np.sqrt(np.nanmean([day[way] for day in days], axis=0))
            print(f"| {name} | {way} | {vm_pu:.5f} | {va_deg:.3f} |", flush=True)


def main(parts):
    with ProcessPoolExecutor() as pool:
        if "scans" in parts:
            scores(pool, bus_branch, SCANS, FIRST_SEED)
        if "sections" in parts:
            scores(pool, bus_sections, SCANS_IN_DETAIL, 2 * FIRST_SEED)
        if "calibration" in parts:
            calibration(pool)


if __name__ == "__main__":
    main(sys.argv[1:] or ["scans", "sections", "calibration"])
