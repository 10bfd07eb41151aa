import os
import shutil
import subprocess
import sys
from pathlib import Path

from fastse_kernels import jit


def copy_of_the_compiler(folder):
    (package := folder / "fastse_kernels").mkdir()
    for name in ("__init__.py", "jit.py", "compiler.py", "cache.py"):
        shutil.copy(Path(jit.__file__).with_name(name), package)
    return package


def test_the_cache_notices_an_edit_to_a_callee_in_another_file(tmp_path):
    package, kernel = copy_of_the_compiler(tmp_path), "from fastse_kernels.jit import kernel\n@kernel\n"
    (package / "caller.py").write_text(
        f"from fastse_kernels.callee import inner\n{kernel}def outer():\n    return inner()\n"
    )

    def run(answer):
        (package / "callee.py").write_text(f"{kernel}def inner():\n    return {answer}\n")
        script = (
            "from fastse_kernels.caller import outer; print(outer(), len(outer.dispatcher.stats.cache_hits))"
        )
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
        ).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
