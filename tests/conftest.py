import os
import subprocess
import sys

import pytest
from hypothesis import settings

import probfe

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def command(tmp_path):
    """Runs the real `probfe` command in a scratch folder."""

    def run(*arguments, env=None):
        done = subprocess.run(
            [sys.executable, "-m", "probfe", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, "PYTHONIOENCODING": "utf-8", **(env or {})},
            capture_output=True,
            encoding="utf-8",
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture
def registered():
    """Registers plugins for one test."""
    plugins = []

    def register(plugin):
        probfe.register(plugin)
        plugins.append(plugin)

    yield register
    for plugin in plugins:
        probfe.unregister(plugin)
