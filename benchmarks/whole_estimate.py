"""One estimate with normalized residuals in a process of its own: `python whole_estimate.py NETWORK SCAN`."""

import json
import resource
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

import fastse


def peak_bytes():
    # On Linux, getrusage would count the peak of the parent process too.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(network_file, scan_file):
    estimator = fastse.Estimator(
        fastse.read_network(network_file), fastse.read_measurements(scan_file), tolerance=1e-8
    )
    started = perf_counter()
    result = estimator.estimate()
    variance = np.nanvar(result.normalized_residuals)
    return {
        "seconds": perf_counter() - started,
        "peak_bytes": peak_bytes(),
        "complete": result.complete,
        "objective": result.objective,
        "dof": result.dof,
        "variance": variance,
    }


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
