"""One estimate with normalized residuals in a process of its own: whole_estimate.py NETWORK SCAN"""

import json
import sys
from time import perf_counter

import numpy as np

import fastse
from benchmarks.process import peak_bytes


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
