import os
import shutil
import subprocess
import sys

from fastse_kernels import jit


def test_the_cache_notices_an_edit_to_a_callee_in_another_file(tmp_path):
    shutil.copy(jit.__file__, tmp_path)
    (tmp_path / "caller.py").write_text(
        "from callee import inner\nfrom jit import kernel\n@kernel\ndef outer():\n    return inner()\n"
    )

    def run(answer):
        (tmp_path / "callee.py").write_text(
            f"from jit import kernel\n@kernel\ndef inner():\n    return {answer}\n"
        )
        script = "from caller import outer; print(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
        ).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
