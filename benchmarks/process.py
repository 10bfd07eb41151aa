"""Yardsticks, and measuring in a process of one's own."""

import resource
import subprocess
import sys
from pathlib import Path
from statistics import median
from timeit import repeat

import fastse


def in_plain_estimates(seconds, network, scan):
    """A time against that of `fastse.estimate`, and against an `Estimator` that has its plan already."""
    whole = median(repeat(lambda: fastse.estimate(network, scan), number=1, repeat=5))
    prepared = median(repeat(fastse.Estimator(network, scan).estimate, number=1, repeat=5))
    return f"{seconds:.2f} s, {seconds / whole:.1f} estimates ({seconds / prepared:.1f} prepared ones)"


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    root = Path(__file__).parents[1]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=root).stdout


def peak_bytes():
    # On Linux, getrusage would count the peak of the parent process too.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
