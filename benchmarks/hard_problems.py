"""Reliability problems that are shaped like FE responses.

They have hot spots, resonances, noise, jumps, run-out values and runs that do not converge. In a
formula, log(-1.0) stands for such a run. `auto` was developed on the problems of
hard_problems.json, so they are not held out. Those of new_problems.json played no part in that.
"""

import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from probfe.limit_states import expressions
from problems import Parts, Problem, distribution_of, scalar_function


def _neck_stress(x: dict[str, float]) -> float:
    return 0.12 * x["F"] * (12 / x["d"]) ** 3 * (x["L"] / 40) * math.sin(x["th"]) / math.sin(0.6)


def _noisy(amplitude: float, **x: float) -> float:
    """Return a margin whose stress has uniform noise, which is a fixed function of the inputs."""
    factors = {"F": 0.519592, "d": 6785.29, "L": 458.246, "th": 30507.6, "k": 15082.4}
    phase = sum(factor * x[name] for name, factor in factors.items())
    noise = 43758.5453 * math.sin(phase) % 1 - 0.5
    return x["S"] - x["k"] * _neck_stress(x) * (1 + amplitude * noise)


def _four_digits(**x: float) -> float:
    wall_stress = 0.08 * x["F"] * (3 / x["t"]) ** 1.5 / math.sqrt(x["r"])
    return 430.05 - math.floor(10 * max(_neck_stress(x), wall_stress) + 0.5) / 10


#: The limit states that probfe's expressions cannot state.
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "noise_0.1": partial(_noisy, 0.0034641),
    "noise_2": partial(_noisy, 0.069282),
    "four_digits": _four_digits,
}


def _parts(entry: dict[str, Any]) -> Parts:
    """Return a model that gives each hot spot's value, with the limit state of its outputs."""
    formulas = {
        name: [expressions.parse(text) for text in texts]
        for name, texts in entry["outputs"].items()
    }

    def outputs(**x: float) -> dict[str, Any]:
        return {name: np.array([formula(x) for formula in own]) for name, own in formulas.items()}

    return Parts(outputs, entry["limit_state"])


def read_problems(file_name: str) -> Iterator[Problem]:
    """Yield the problems of a file beside this one."""
    for entry in json.loads(Path(__file__).with_name(file_name).read_text()):
        yield Problem(
            entry["name"],
            {variable["name"]: distribution_of(variable) for variable in entry["variables"]},
            _FUNCTIONS.get(entry["name"]) or scalar_function(expressions.parse(entry["g"])),
            entry["pf"],
            {(first, second): value for first, second, value in entry.get("correlation", [])},
            kind=entry["kind"],
            failed_runs=entry.get("failed_runs", "stop"),
            parts=_parts(entry["parts"]) if "parts" in entry else None,
        )
