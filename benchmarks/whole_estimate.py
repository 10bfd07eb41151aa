"""One estimate with normalized residuals in a process of its own: whole_estimate.py NETWORK SCAN"""

import json
import sys
from time import perf_counter

import numpy as np

import fastse
from benchmarks.process import peak_bytes, seconds


def main(network_file, scan_file):
    network, scan = fastse.read_network(network_file), fastse.read_measurements(scan_file)
    small = fastse.read_network("ieee14")
    fastse.estimate(small, fastse.simulate(small)).to_dict()  # loads the kernels
    started = perf_counter()
    estimator = fastse.Estimator(network, scan, tolerance=1e-8)
    result = estimator.estimate()
    first = perf_counter() - started
    variance = np.nanvar(result.normalized_residuals)
    return {
        "first": first,
        "with_residuals": perf_counter() - started,
        "peak_bytes": peak_bytes(),
        "cold": seconds(estimator.estimate, 5),
        "complete": result.complete,
        "objective": result.objective,
        "dof": result.dof,
        "variance": variance,
    }


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
