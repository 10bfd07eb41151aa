"""The command that fills the cache of kernels."""

import argparse
from importlib.util import find_spec

import numpy as np
from numba.core import event

import fastse
from fastse.cli.arguments import NewCommand
from fastse.cli.output import DONE, as_json
from fastse_kernels import cache
from fastse_kernels.lanes import WIDTH


def register(command: NewCommand) -> None:
    command("compile", _compile, "compile every kernel now, so that no later run has to")


def _compile(arguments: argparse.Namespace) -> int:
    if cache.WRITTEN_TO is None:
        raise fastse.InputError(
            f"no folder for the kernel cache can be written ({', '.join(map(str, cache.READ_FROM))}); "
            "name one in NUMBA_CACHE_DIR"
        )
    with event.install_recorder("numba:compile") as recorder:
        use_every_kernel()
    compiled = any(
        happened.data["dispatcher"].py_func.__module__.startswith("fastse") for _, happened in recorder.buffer
    )
    folders = [str(folder) for folder in cache.READ_FROM if any(folder.glob("*.nbi"))]
    if arguments.json:
        print(as_json({"schema": 1, "compiled": compiled, "cache": folders}))
    else:
        print(f"The kernels {'are now' if compiled else 'were already'} compiled, in {' and '.join(folders)}")
    return DONE


def use_every_kernel() -> None:
    """Run small jobs that reach every kernel, so that each is compiled for the types that it really gets."""
    network = fastse.read_network("ieee24_b")
    scan = fastse.simulate(network, seed=1, wrong_statuses=["D5"], bad_data=["p_branch7_from"])
    for backend in ("native", "cholmod") if find_spec("sksparse") else ("native",):
        for rule in ("wls", "lav"):
            fastse.estimate(network, scan, backend=backend, estimator=rule).to_dict()
    for analysis in (fastse.coestimate, fastse.diagnose):
        analysis(scan.reported, scan).to_dict()

    network = fastse.read_network("ieee14")
    fastse.observe(network, fastse.simulate(network, "injections")).to_dict()
    fastse.estimate(network, fastse.simulate(network), parameter_std=0.01).to_dict()
    scan = fastse.simulate(network)
    scans = np.tile(scan.value, (2 * WIDTH, 1))
    scans[-1, -1] = np.nan
    fastse.Estimator(network, scan).estimate_many(scans)
    fastse.profile(network, fastse.simulate(network), repeats=1, sweep="none")
    kinds, buses = ["vm", "va"] * len(network.buses), network.buses.id.repeat(2)
    phasors = fastse.Measurements(kinds, "bus", buses, value=0.0, std_dev=0.01)
    for model, scan in (("dc", fastse.simulate(network)), ("pmu", fastse.simulate(network, phasors))):
        estimator = fastse.Estimator(network, scan, model=model)
        estimator.estimate_many([scan.value] * 3).result(0).to_dict()

    scan = fastse.simulate(network, "flows")
    spread = scan.std_dev * np.resize([1e-3, 1e-3, 1e5, 1e5, 1e5], len(scan))  # forces extended precision
    fastse.estimate(network, scan.replace(std_dev=spread)).to_dict()

    feeder = fastse.read_network("feeder33")
    fastse.find_losses(
        feeder, fastse.simulate(feeder, "feeder", days=0.05, under_metering={8: 0.2})
    ).to_dict()
