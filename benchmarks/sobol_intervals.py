"""Measure how often the 95 % intervals of Sobol indices cover the exact indices.

python benchmarks/sobol_intervals.py [--seeds 5] [--cases life_6,jump] [--setups auto,sobol]

Each output is a function of three variables, so quadrature gives its indices. The methods were
developed on these outputs, which are therefore not held out.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from probfe import (
    ConvergenceError,
    Lognormal,
    Normal,
    SensitivityResult,
    Study,
    Uniform,
    vectorized,
)
from probfe.core.typing import Array

QUADRATURE_NODES = 201
#: An exact index may lie this far outside an interval, since the quadrature has an error too.
QUADRATURE_ERROR = 2e-4
#: The method of each setup, and whether its runs are cheap.
SETUPS = {
    "auto": ("auto", False),
    "polynomial-chaos": ("polynomial-chaos", False),
    "sobol": ("sobol", False),
    "cheap": ("auto", True),
}

PART = (Lognormal(mean=1, cov=0.1), Lognormal(mean=1, cov=0.02), Lognormal(mean=1, cov=0.05))
STANDARD = (Normal(mean=0, std=1),) * 3
ANGLES = (Uniform(low=-math.pi, high=math.pi),) * 3


@dataclass(frozen=True)
class Case:
    """An output of the variables a, b and c. `noise` is its relative noise, as a std."""

    function: Callable[[Array, Array, Array], Array]
    variables: tuple = PART
    noise: float = 0.0

    def output(self, a: Array, b: Array, c: Array) -> Array:
        """Return the output with its uniform noise, which is a fixed function of the inputs."""
        uniform = 43758.5453 * np.sin(5195.92 * a + 6785.29 * b + 4582.46 * c) % 1 - 0.5
        return self.function(a, b, c) * (1 + self.noise * math.sqrt(12) * uniform)


def stress(a: Array, b: Array, c: Array) -> Array:
    """Return a bending stress, of a load, a diameter and a lever arm."""
    return a * c / b**3


CASES = {
    "stress": Case(stress),
    "ishigami": Case(lambda a, b, c: np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, ANGLES),
    "interaction": Case(lambda a, b, c: a + 0.5 * b**2 + a * c, STANDARD),
    "life_3": Case(lambda *x: stress(*x) ** -3),
    "life_6": Case(lambda *x: stress(*x) ** -6),
    "life_9": Case(lambda *x: stress(*x) ** -9),
    "life_12": Case(lambda *x: stress(*x) ** -12),
    "log_life": Case(lambda *x: -12 * np.log(stress(*x))),
    "yield_often": Case(lambda *x: np.maximum(stress(*x) - 1.1, 0)),
    "yield_rarely": Case(lambda *x: np.maximum(stress(*x) - 1.35, 0)),
    "run_out": Case(lambda *x: np.where(stress(*x) < 0.75, 1e4, stress(*x) ** -6)),
    "jump": Case(lambda a, b, c: stress(a, b, c) + 0.3 * (a / b > 1.15)),
    "rare_jump": Case(lambda a, b, c: stress(a, b, c) + 1.0 * (c / b > 1.15)),
    "hot_spots": Case(lambda a, b, c: np.maximum(stress(a, b, c), 0.8 * a * b**6 / c**3)),
    "noise_0.1": Case(stress, noise=0.001),
    "noise_2": Case(stress, noise=0.02),
    "noise_5": Case(stress, noise=0.05),
    "noise_10": Case(stress, noise=0.1),
    "two_decimals": Case(lambda *x: np.round(stress(*x), 2)),
    "one_decimal": Case(lambda *x: np.round(stress(*x), 1)),
}


def exact_indices(case: Case) -> Array:
    """Return the first-order and total indices as two rows. Noise adds only to the variance."""
    scores = np.linspace(-8, 8, QUADRATURE_NODES)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    # Clipping keeps the outermost probabilities from rounding to one.
    probabilities = stats.norm.cdf(scores).clip(max=1 - 1e-15)
    nodes = [variable.ppf(probabilities) for variable in case.variables]
    values = case.function(*np.meshgrid(*nodes, indexing="ij", sparse=True))
    mean = values @ weights @ weights @ weights
    centred = values - mean
    variance = centred**2 @ weights @ weights @ weights
    indices = np.empty((2, 3))
    for axis in range(3):
        given_this = np.moveaxis(centred, axis, 0) @ weights @ weights
        given_others = np.moveaxis(centred, axis, -1) @ weights
        indices[:, axis] = given_this**2 @ weights, variance - given_others**2 @ weights @ weights
    return indices / (variance + case.noise**2 * (variance + mean**2))


def analyse(case: Case, setup: str, seed: int) -> SensitivityResult:
    """Run one analysis."""
    method, cheap = SETUPS[setup]

    def model(a: Array, b: Array, c: Array) -> Array:
        return case.output(a, b, c)

    study = Study(
        vectorized(model) if cheap else model, dict(zip("abc", case.variables, strict=True))
    )
    return study.sensitivity("response", method, seed=seed)


def score(result: SensitivityResult, exact: Array) -> tuple[float, float, bool, int]:
    """Return the share of intervals that cover, their half-width, any warning, and the runs."""
    bounds = np.array([[*result.first_order_interval.values()], [*result.total_interval.values()]])
    low, high = bounds[..., 0], bounds[..., 1]
    covered = (low - QUADRATURE_ERROR <= exact) & (exact <= high + QUADRATURE_ERROR)
    return covered.mean(), np.mean(high - low) / 2, bool(result.warnings), result.evaluations


def main() -> None:
    """Print a row for each output and setup, and then the totals of each setup."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--setups", default=",".join(SETUPS))
    arguments = parser.parse_args()
    scores: dict[str, list] = {setup: [] for setup in arguments.setups.split(",")}
    print(f"{'':32}covered  if no warning  warned  half-width    runs")
    for name in arguments.cases.split(","):
        exact = exact_indices(CASES[name])
        for setup, earlier in scores.items():
            rows = []
            for seed in range(arguments.seeds):
                try:
                    rows.append(score(analyse(CASES[name], setup, seed), exact))
                except ConvergenceError as error:
                    print(f"{name:14}{setup:18}{error}")
            if not rows:
                continue
            earlier += rows
            print_row(name, setup, rows)
    for setup, rows in scores.items():
        print_row("all", setup, rows)


def print_row(name: str, setup: str, rows: list) -> None:
    """Print the coverage, the share of results with a warning, and the median width and runs."""
    covered, half_widths, warned, runs = np.array(rows).T
    unwarned = "" if warned.all() else f"{covered[warned == 0].mean():.0%}"
    print(
        f"{name:14}{setup:18}{covered.mean():7.0%}{unwarned:>15}{warned.mean():8.0%}"
        f"{np.median(half_widths):12.3f}{np.median(runs):8.0f}",
        flush=True,
    )


if __name__ == "__main__":
    main()
