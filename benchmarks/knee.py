"""Time one gait cycle on one core, and check the motion's slopes and its convergence.

python benchmarks/knee.py
python benchmarks/knee.py --against ../earlier   # also against another checkout of probfe
python benchmarks/knee.py --against ../earlier --options '{"femoral": "a.stl", "insert": "b.stl"}'
"""

import argparse
import json
import statistics
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import probfe
import probfe_models.knee
from other_checkout import compare

MOTIONS = ("ap_translation", "ie_rotation")
PAPER_SECONDS = 360
STUDY = Path(probfe_models.knee.__file__).with_name("knee.toml")
VARIABLES = tomllib.loads(STUDY.read_text())["variables"]
COMPARED_POINTS = 8


def check_slopes(options: dict[str, Any]) -> None:
    """Print the time of a cycle, and the four least smooth slopes."""
    knee = probfe.load_model("knee", **options)
    nominal = knee.evaluate({})
    seconds = []
    slope_differences = {}
    for name, variable in VARIABLES.items():
        slopes = []
        for step in (0.01, 0.1):
            start = time.process_time()
            moved = knee.evaluate({name: variable["mean"] + step * variable["std"]})
            seconds.append(time.process_time() - start)
            slopes.append({motion: (moved[motion] - nominal[motion]) / step for motion in MOTIONS})
        short, long = slopes
        for motion in MOTIONS:
            difference = np.linalg.norm(short[motion] - long[motion])
            slope_differences[f"{motion} in {name}"] = difference / np.linalg.norm(long[motion])

    cycle = statistics.median(seconds)
    print(f"a cycle: {cycle:.3f} s, {PAPER_SECONDS / cycle:.0f} times faster than the paper's")
    for label in sorted(slope_differences, key=slope_differences.get, reverse=True)[:4]:
        print(f"{label}: the slopes over 0.01 and 0.1 std differ by {slope_differences[label]:.1%}")


def check_convergence(options: dict[str, Any]) -> None:
    """Print the effect of cells of 0.25 mm, and of 320 steps."""
    nominal = probfe.load_model("knee", **options).evaluate({})
    for finer in ({"resolution": 0.25}, {"steps": 320}):
        fine = probfe.load_model("knee", **options | finer).evaluate({})
        change = max(
            np.abs(fine[motion] - nominal[motion]).max() / np.ptp(nominal[motion])
            for motion in MOTIONS
        )
        print(f"{finer} moves the kinematics by at most {change:.2%} of their range")


def draw_points(count: int) -> list[dict[str, float]]:
    """Return random points with the scatter of the example study."""
    random = np.random.default_rng(0)
    return [
        {name: random.normal(given["mean"], given["std"]) for name, given in VARIABLES.items()}
        for _ in range(count)
    ]


def main() -> None:
    """Print the time, the slopes, the convergence, and the ratio against another checkout."""
    parser = argparse.ArgumentParser(description="Time and check the model of the knee.")
    parser.add_argument("--against", type=Path, metavar="PATH", help="another checkout of probfe")
    parser.add_argument("--options", type=json.loads, default={}, help="the model's, as JSON")
    arguments = parser.parse_args()
    check_slopes(arguments.options)
    check_convergence(arguments.options)
    if arguments.against:
        points = draw_points(COMPARED_POINTS)
        comparison = compare(arguments.against, "knee", arguments.options, points)
        print(f"against {arguments.against}: {comparison}")


if __name__ == "__main__":
    main()
