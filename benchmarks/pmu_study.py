"""The errors of PMU frames against the deviations that the estimator states."""

import numpy as np

import fastse

FRAMES = 2000
# With the mean squared error in Santos's dissertation.
PLANS = {
    "case30_pmus": 1.7e-8,
    "case22_pmus_low": 2.5e-9,
    "case22_pmus_medium": 1.2e-8,
    "case22_pmus": 2.7e-8,
}


def phasors(voltages):
    return voltages.vm_pu * np.exp(1j * np.radians(voltages.va_deg))


def main():
    print(
        "| Plan | Measured | From the stated deviations | Published | Mean objective | `dof` |\n"
        + "|---" * 6
        + "|"
    )
    for name, published in PLANS.items():
        network, plan = fastse.read_network(name.split("_")[0]), fastse.read_measurements(name)
        stream = fastse.simulate(network, plan, frames=FRAMES, off_nominal_hz=0.13)
        batch = fastse.Estimator(network, stream, model="pmu").estimate_many()
        measured = np.mean(np.abs(phasors(batch) - phasors(stream.truth)) ** 2) / 2
        buses = fastse.estimate(network, plan, model="pmu").buses
        stated = (
            np.mean(buses["vm_std_pu"] ** 2 + (buses["vm_pu"] * np.radians(buses["va_std_deg"])) ** 2) / 2
        )
        figures = (
            f"{measured:.2e} | {stated:.2e} | {published:.1e} | {batch.objective.mean():.1f} | {batch.dof[0]}"
        )
        print(f"| `{name}` | {figures} |")


if __name__ == "__main__":
    main()
