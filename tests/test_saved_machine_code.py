"""Compiled code is saved between processes, and must not outlive the source that it came from."""

import subprocess
import sys

import pytest

HEADER = "from probfe.toolkit import jit_compiler\ncompiled = jit_compiler()\n"
OUTER = "from .inner import factor\n@compiled\ndef scaled(x):\n    return factor() * x\n"
SCRIPT = "from loops.outer import scaled; print(scaled(1), sum(scaled.stats.cache_hits.values()))"


@pytest.mark.slow
def test_an_edit_of_a_called_function_renews_the_saved_code(tmp_path):
    package = tmp_path / "loops"
    package.mkdir()
    (package / "outer.py").write_text(HEADER + OUTER)

    def run(factor):
        (package / "inner.py").write_text(
            f"{HEADER}@compiled\ndef factor():\n    return {factor}\n"
        )
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout.split()

    assert run(2) == [b"2", b"0"]
    assert run(30) == [b"30", b"0"]
    assert run(30) == [b"30", b"1"]
