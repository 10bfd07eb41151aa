"""The estimator on hostile and on thin meter plans: python -m benchmarks.plan_study [hostile] [thin]"""

import os
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from itertools import product

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import fastse
from tests.references import hostile_plans, sparse

MATPOWER = (
    "case14 case30 case57 case89pegase case118 case145 case300 case_ACTIVSg500 case1354pegase case1888rte"
)
FEEDERS = "case33bw case69 case141"
PANDAPOWER = "GBreducednetwork iceland create_cigre_network_mv create_cigre_network_lv mv_oberrhein"
NETWORKS = [*MATPOWER.split(), *FEEDERS.split(), *(f"pandapower:{name}" for name in PANDAPOWER.split())]
LARGE = ["case6515rte", "case9241pegase", "case_ACTIVSg10k"]
SOLVERS = list(
    product(("tableau", "normal"), ("native", "cholmod") if find_spec("sksparse") else ("native",))
)
FIRST_SEED, THIN_SEEDS = 200, 6  # no method was chosen on these


def hostile(job):
    """For each solver, what became of an exact scan and of a noisy one."""
    name, plan, decades = job
    network, _, truth = hostile_plans.solved(name)
    exact, noisy = (hostile_plans.hostile_scan(*job, FIRST_SEED, noise=noise) for noise in (False, True))
    least, outcomes = sparse.least_objective(network, noisy, truth), {}
    for method, backend in SOLVERS:
        first, second = (
            fastse.estimate(network, scan, method=method, backend=backend) for scan in (exact, noisy)
        )
        outcomes[method, backend] = {
            "exact converge": first.converged,
            "wrong": first.converged and hostile_plans.error(name, first) > 1e-5,
            "noisy converge": second.converged,
            "higher": second.converged and second.objective > least * (1 + 1e-6) + 1e-3,
        }
        if outcomes[method, backend]["higher"] and (method, backend) == SOLVERS[0]:
            print(
                f"{name}, {plan}, {decades} decades: {second.objective:.2f} against {least:.2f}",
                file=sys.stderr,
            )
    return outcomes


def study_hostile(pool):
    jobs, counts = list(product(NETWORKS, hostile_plans.PLANS, hostile_plans.DECADES)), defaultdict(Counter)
    for outcomes in pool.map(hostile, jobs, chunksize=5):
        for solver, outcome in outcomes.items():
            counts[solver].update(what for what, happened in outcome.items() if happened)
    print(f"Of {len(jobs)} scans each:\n")
    print_header("Solver", "Exact: converge", "Over 1e-5 off", "Noisy: converge", "Objective higher")
    for solver, count in counts.items():
        figures = (count[what] for what in ("exact converge", "wrong", "noisy converge", "higher"))
        print_row(f"`{solver[0]}`, `{solver[1]}`", *figures)


def thin(job):
    """The estimated buses' errors over their stated deviations, and the share estimated and anchored."""
    name, with_constraints, pseudo, seed = job
    network, scan = hostile_plans.thin_scan(name, seed, with_constraints=with_constraints)
    result = fastse.estimate(network, scan, pseudo_measurements=pseudo)
    if not result.converged:
        print(f"{job}: {' '.join(result.messages[-2:])}", file=sys.stderr)
        return None
    held = any(message.startswith("Held") for message in result.messages)
    return hostile_plans.scores(name, result), np.isfinite(result.vm_pu).mean(), held


def study_thin(pool):
    print_header("1.25 rows a state", "Pseudo", "Estimates", "Held", "Buses", "RMS", "Beyond 3", "Beyond 6")
    for with_constraints, pseudo in product((False, True), repeat=2):
        seeds = range(FIRST_SEED, FIRST_SEED + THIN_SEEDS)
        jobs = [(name, with_constraints, pseudo, seed) for name in LARGE for seed in seeds]
        scores, shares, held = zip(*filter(None, pool.map(thin, jobs)), strict=True)
        scores = np.abs(np.concatenate(scores))
        print_row(
            "Meters and zero injections" if with_constraints else "Meters",
            "Yes" if pseudo else "No",
            f"{len(shares)} of {len(jobs)}",
            sum(held),
            f"{np.mean(shares):.0%}",
            f"{np.sqrt(np.mean(scores**2)):.2f}",
            f"{np.mean(scores > 3):.2%}",
            f"{np.mean(scores > 6):.3%}",
        )


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")


def main():
    with ProcessPoolExecutor() as pool:
        for name in sys.argv[1:] or ("hostile", "thin"):
            {"hostile": study_hostile, "thin": study_thin}[name](pool)
            print(flush=True)


if __name__ == "__main__":
    main()
