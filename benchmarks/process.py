"""Measuring in a process of one's own."""

import resource
import subprocess
import sys
from pathlib import Path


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
