"""What the benchmarks share: variables, child processes, and measures of error and memory."""

import json
import os
import resource
import subprocess
import sys
from typing import Any

import numpy as np

from probfe import Lognormal, Normal

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

#: Table 1 of Easley et al. (2007), without the strength.
STEM = {
    "d": Normal(mean=9, std=0.08),
    "L": Normal(mean=180, std=1.5),
    "R": Normal(mean=144, std=0.25),
    "N": Normal(mean=39, std=0.25),
    "x": Normal(mean=22.5, std=0.25),
    "y": Normal(mean=10.7, std=0.25),
    "theta": Normal(mean=45, std=1),
    "E": Lognormal(mean=210_000, std=38_000),
    "nu": Lognormal(mean=0.28, std=0.005),
}

#: For examples/bracket.py.
BRACKET = {
    "radius": Normal(mean=8, std=0.2),
    "offset": Normal(mean=0, std=0.3),
    "thickness": Normal(mean=10, std=0.1),
    "E_plate": Lognormal(mean=70_000, cov=0.05),
    "E_bush": Lognormal(mean=210_000, cov=0.05),
    "pull": Normal(mean=5000, std=500),
    "shear": Normal(mean=1000, std=200),
}


def random_points(variables: dict[str, Any], count: int) -> list[dict[str, float]]:
    """Return the same seeded sample of some variables every time."""
    scores = np.random.default_rng(1).standard_normal((count, len(variables)))
    columns = [
        distribution.from_normal(column).tolist()
        for distribution, column in zip(variables.values(), scores.T, strict=True)
    ]
    return [dict(zip(variables, row, strict=True)) for row in zip(*columns, strict=True)]


def largest_error(outputs: dict[str, float], reference: dict[str, float]) -> float:
    """Return the largest relative error of any output."""
    return max(abs(outputs[name] / reference[name] - 1) for name in reference)


def run_child(script: str, *arguments: str) -> Any:
    """Run a script with `--child` on one thread, and return the JSON of its last line."""
    command = [sys.executable, script, "--child", *arguments]
    env = os.environ | dict.fromkeys(THREAD_LIMITS, "1")
    printed = subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(printed.splitlines()[-1])


def peak_gigabytes(children: bool = False) -> float:
    """Return the most memory that this process, or else any of its children, has held."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF)
    units_per_gigabyte = 2**30 if sys.platform == "darwin" else 2**20  # bytes, or kilobytes
    return usage.ru_maxrss / units_per_gigabyte
