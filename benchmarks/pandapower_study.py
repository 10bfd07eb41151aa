"""Every network of pandapower's, from readings of its power flow: python -m benchmarks.pandapower_study"""

import argparse

from tests.converters.pandapower_sweep import PLANS, creators, outcome, solved

LIMIT = 1e-6  # pu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the networks whose names contain one of these")
    parser.add_argument("--noisy", type=int, default=5, help="noisy scans for each network and plan")
    arguments = parser.parse_args()
    outcomes, failures = {plan: [] for plan in PLANS}, 0
    for name, create in creators().items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        if (net := solved(create)) is None:
            print(f"{name}: pandapower's power flow does not converge", flush=True)
            continue
        for plan in PLANS:
            outcomes[plan].append(found := outcome(net, plan, arguments.noisy))
            if found.voltage_error > LIMIT or found.noisy_converged < arguments.noisy:
                print(f"{name}, {plan}: {found}", flush=True)
                failures += 1

    print(
        f"\n| Plan | Within {LIMIT:g} pu | Their worst voltage | Their worst table | Noisy scans converged |"
    )
    print("|---" * 5 + "|")
    for plan, found in outcomes.items():
        right = [each for each in found if each.voltage_error <= LIMIT]
        voltage, table = (max((each[k] for each in right), default=0) for k in range(2))
        noisy = f"{sum(each.noisy_converged for each in found)} of {len(found) * arguments.noisy}"
        print(f"| {plan} | {len(right)} of {len(found)} | {voltage:.0e} | {table:.0e} | {noisy} |")
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
