"""Yardsticks, and measuring in a process of one's own."""

import resource
import subprocess
import sys
from pathlib import Path
from statistics import median
from timeit import repeat

import fastse


def seconds(call, rounds=9):
    """The median time of a yardstick, taken right beside the benchmark that it is compared with."""
    return median(repeat(call, number=1, repeat=rounds + 1)[1:])


def in_plain_estimates(cost, network, scan):
    """A time against that of `fastse.estimate`, and against an `Estimator` that has its plan already."""
    whole, prepared = (
        seconds(lambda: fastse.estimate(network, scan)),
        seconds(fastse.Estimator(network, scan).estimate),
    )
    return f"{cost:.2f} s, {cost / whole:.1f} estimates ({cost / prepared:.1f} prepared ones)"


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
