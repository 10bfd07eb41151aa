import ctypes
import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import fastse_cases
import numpy as np
import pytest

import fastse
import fastse_kernels
from fastse.cli import main
from fastse_kernels.compiler import Kernel
from tests.kernels.test_jit import copy_of_the_compiler


@pytest.fixture(scope="module")
def scan():
    return fastse.simulate(fastse.read_network("ieee24_b"), wrong_statuses=["D5"], bad_data=["p_bus3"])


def copied(thing):
    return pickle.loads(pickle.dumps(thing, 4))  # the protocol that forgets what was read-only


def test_an_estimator_is_pickled_as_it_was_built(scan, solver):
    believed, zero = np.ones(len(scan.reported.buses)), [11, 12]
    prior = fastse.Prior(vm_pu=believed, vm_std_pu=0.01)
    options = {"prior": prior, "zero_injection": zero, "remove_bad_data": True, **solver}
    estimator = fastse.Estimator(scan.reported, scan, **options)
    expected = estimator.estimate()
    believed[:], zero[:] = 2, [1]
    assert copied(estimator).estimate().to_dict() == expected.to_dict()
    assert copied(expected).to_dict() == expected.to_dict()


@pytest.mark.parametrize("analysis", [fastse.estimate, fastse.coestimate, fastse.diagnose, fastse.observe])
def test_results_are_pickled_before_and_after_use(analysis, scan):
    result = analysis(scan.reported, scan)
    fresh, expected = copied(result), result.to_dict()
    assert fresh.to_dict() == copied(result).to_dict() == expected


def test_what_was_read_only_stays_so(scan):
    network, measurements = copied((scan.reported, scan))
    result = fastse.estimate(network, measurements)
    assert result.vm_pu.size
    for array in (network.buses.id, network.branch_ends, measurements.value, copied(result).vm_pu):
        assert not array.flags.writeable


def test_errors_are_pickled():
    for error in (
        fastse.InputError("a"),
        fastse.MissingExtraError("b"),
        fastse.PowerFlowError(),
    ):
        assert (type(copied(error)), str(copied(error))) == (type(error), str(error))


def test_threads_share_an_estimator_and_print_nothing(scan, solver, capfd):
    estimator = fastse.Estimator(scan.reported, scan, **solver)
    values = np.where(np.random.default_rng(0).random((16, len(scan))) < 0.01, np.nan, scan.value)

    def residuals(row):
        return estimator.estimate(row).normalized_residuals

    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_array_equal(list(threads.map(residuals, values)), list(map(residuals, values)))
    assert capfd.readouterr() == ("", "")


def read_only(folder):
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)


def python(script, folder, home):
    """In a process that, even as root, cannot write where the permissions say so."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": str(home), "PYTHONPATH": str(folder)}

    def give_up_overriding_permissions():
        ctypes.CDLL(None).prctl(24, 1, 0, 0, 0)  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE

    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        preexec_fn=give_up_overriding_permissions,
    )
    assert done.returncode == 0, done.stderr
    return done


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="drops a capability of Linux")

OTHER_JOBS = """
import contextlib, io, sys
import fastse
from fastse.cli import compile, main

def in_use():
    modules = [module for name, module in sys.modules.items() if name.startswith("fastse_kernels.")]
    kernels = {k for m in modules for k in vars(m).values() if type(k).__name__ == "Kernel"}
    return {(k.name, types) for k in kernels for types in k.dispatcher.signatures}

compile.use_every_kernel()
filled = in_use()
for line in '''
    simulate ieee24_a --out OUT/scan.csv --wrong-statuses 2 --bad-data 2 --switches-out OUT/switches.csv
    simulate feeder69 --meters feeder --days 0.03 --connection 10=0.5,0.1 --out OUT/series.csv
    estimate ieee24_a OUT/scan.csv --method normal --estimator huber --remove-bad-data --pseudo-measurements
    estimate feeder69 OUT/series.csv --workers 2
    coestimate ieee24_a OUT/scan.csv --switches OUT/switches.csv --model dc
    diagnose ieee24_a OUT/scan.csv --switches OUT/switches.csv
    observe ieee24_a OUT/scan.csv --max-k 2
    profile ieee24_a OUT/scan.csv --repeats 1 --sweep none
    losses feeder69 OUT/series.csv
'''.strip().splitlines():
    with contextlib.redirect_stdout(io.StringIO()):
        assert main([*line.split(), "--json"]) == 0, line
assert not in_use() - filled, in_use() - filled
assert main(["compile"]) == 2
print(fastse.__file__, *{name for name, _ in filled})
"""


@on_linux
def test_after_compile_a_read_only_install_compiles_nothing(tmp_path, capsys):
    assert main(["compile", "--json"]) == 0
    install = tmp_path / "install"
    copy = partial(shutil.copytree, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.tmp.*"))
    for package in (fastse, fastse_cases, fastse_kernels):
        copy(package.__path__[0], install / package.__name__)
    for folder in json.loads(capsys.readouterr().out)["cache"]:
        copy(folder, install / "fastse_kernels/__pycache__")
    read_only(install)

    done = python(OTHER_JOBS.replace("OUT", str(tmp_path)), install, home=install)
    assert "compiling" not in done.stderr
    assert "name one in NUMBA_CACHE_DIR" in done.stderr
    source, *used = done.stdout.split()
    assert Path(source).is_relative_to(install)
    assert left_out(used) == set()


def left_out(used):
    """The kernels that are not among those named, nor called by them."""
    modules = [
        import_module(f"fastse_kernels.{found.name}") for found in iter_modules(fastse_kernels.__path__)
    ]
    rest = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    reached = [kernel for kernel in rest if kernel.name in used]
    for caller in reached:
        rest.discard(caller)
        names = caller.function.__code__.co_names
        reached += [kernel for kernel in rest if kernel.function.__name__ in names and kernel not in reached]
    return rest


@on_linux
def test_without_a_filled_cache_a_read_only_install_uses_the_home_or_does_without(tmp_path):
    install, home = tmp_path / "install", tmp_path / "home"
    install.mkdir()
    copy_of_the_compiler(install)
    (install / "toy.py").write_text(
        "from fastse_kernels.jit import kernel\n@kernel\ndef answer():\n    return 7\n"
    )
    read_only(install)
    script = "from toy import *; b = kernel(answer.function); "
    script += "print(answer(), b(), len(b.dispatcher.stats.cache_hits))"

    def run(home):
        done = python(script, install, home)
        return done.stdout.strip() + done.stderr

    assert [run(install), run(home)] == ["7 7 0", "7 7 1"]
    (index,) = home.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:20])  # a damaged cache is mended
    assert run(home) == "7 7 1"
