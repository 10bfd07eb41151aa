"""What diagnose says of each kind of fault, beside bad-data removal: python -m benchmarks.fault_study"""

import os
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import fastse
from tests.engine.builders import case
from tests.references.fault_scenarios import FAULTS, Faults

SCANS = {"ieee118": 100, "case1354pegase": 50}  # of each kind, and twice as many clean
FIRST_SEED = 2000
# IEEE 118 has too few transformers and shunts for three faults on them to lie far apart.
MIXED = [name for name, kind in FAULTS.items() if kind not in ("phase_shift", "shunt")]


@cache
def faults_in(name):
    return Faults(case(name))


def run(job):
    name, row, seed = job
    three = np.random.default_rng(seed).choice(MIXED, 3).tolist()
    names = {"clean": [], "three faults": three}.get(row, [row])
    planted, network, scan = [], case(name), fastse.simulate(case(name), seed=seed)
    if names:
        planted, network, scan = faults_in(name).scenario(names, seed)
    findings = fastse.diagnose(network, scan).findings
    considered = findings[:1] if len(planted) == 1 else findings
    right = all(any(map(fault.is_named_by, considered)) for fault in planted) if planted else not findings

    plain = fastse.estimate(network, scan, remove_bad_data=True)
    table = plain.measurements
    removed = set(table["id"][(table["status"] == "bad") & ~table["used"]])
    good_removed = len(removed - {meter for fault in planted for meter in fault.offsets})
    first = bool(findings) and len(planted) == 1 and planted[0].is_named_by(findings[0], alternatives=0)
    return findings[0].kind if findings else "none", first, right, good_removed, plain.chi2_passed


def main():
    rows = [*FAULTS, "three faults", "clean"]
    jobs = [
        (name, row, FIRST_SEED + seed)
        for name, count in SCANS.items()
        for row in rows
        for seed in range(count * (1 + (row == "clean")))
    ]
    records = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for (name, row, _), record in zip(jobs, pool.map(run, jobs, chunksize=5), strict=True):
            records[name, row].append(record)

    header = ["Planted", *(f"{what}, {name}" for what in ("First", "Listed") for name in SCANS)]
    header += ["Other kinds named first", "Removal: good meters lost", "Removal: χ² passes"]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for row in rows:
        by_network = [list(zip(*records[name, row], strict=True)) for name in SCANS]
        kinds, _, _, lost, passed = (sum(columns, ()) for columns in zip(*by_network, strict=True))
        cells = [f"{np.mean(own[1]):.1%}" if row in FAULTS else "" for own in by_network]
        cells += [f"{np.mean(own[2]):.1%}" for own in by_network]
        others = Counter(kind for kind in kinds if kind != FAULTS.get(row, "none") and row != "three faults")
        cells.append(", ".join(f"{count} `{kind}`" for kind, count in others.most_common()))
        print("|", " | ".join([row, *cells, f"{np.mean(lost):.1f}", f"{np.mean(passed):.0%}"]), "|")


if __name__ == "__main__":
    main()
