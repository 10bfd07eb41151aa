"""Every network that pypowsybl can create and solve, estimated from readings of its load flow.

Each is converted as it is, after a load flow with tap and shunt controls, and from each file that pypowsybl
can write, read back and solve. Run it from the project's root: python -m benchmarks.powsybl_study
"""

import sys
import tempfile
import warnings
from pathlib import Path

import pypowsybl.network as powsybl

import fastse
from tests.references.powsybl_flows import CONTROLS, FORMATS, NETWORKS, recover, round_trip, solves

SCANS = 10
TOLERANCE = 1e-6
ROUTES = ("in memory", "with controls", *FORMATS)


def outcome_of(name, route, folder):
    """None where pypowsybl itself fails."""
    source = getattr(powsybl, f"create_{name}")()
    if not solves(source, **(CONTROLS if route == "with controls" else {})):
        return None
    if route not in FORMATS:
        return recover(source, fastse.from_pypowsybl(source)[0], SCANS)
    trip = round_trip(source, route, folder)
    return trip and recover(trip[1], fastse.read_network(trip[0]), SCANS)


def main():
    warnings.simplefilter("ignore", fastse.ConversionWarning)
    print(f"| Route | Networks | Within {TOLERANCE:g} | Largest error | Noisy scans that converge |")
    print("|---" * 5 + "|")
    failures = []
    with tempfile.TemporaryDirectory() as folder:
        for route in ROUTES:
            tried = {name: outcome_of(name, route, Path(folder)) for name in NETWORKS}
            outcomes = {name: outcome for name, outcome in tried.items() if outcome}
            errors = [outcome.error for outcome in outcomes.values()]
            close = sum(error <= TOLERANCE for error in errors)
            converged = sum(outcome.converged for outcome in outcomes.values())
            figures = f"{max(errors, default=0):.0e} | {converged} of {SCANS * len(outcomes)}"
            print(f"| {route} | {len(outcomes)} | {close} | {figures} |")
            failures += [
                f"{name}, {route}: {outcome}"
                for name, outcome in outcomes.items()
                if outcome.error > TOLERANCE or outcome.converged < SCANS
            ]
    print(*failures, sep="\n")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
