"""Time a femur trial after the first against a CalculiX job, and check it on a finer mesh.

python benchmarks/femur.py
python benchmarks/femur.py --against CHECKOUT  # time the trials with friction against that one's
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np

import probfe
from other_checkout import compare

POINTS = [{"E_cancellous": 800 + 100 * i, "stem_size": 1.02 - 0.01 * i} for i in range(4)]
#: The mean and the standard deviation of the inputs that scatter in `sampled_points`.
SCATTER = {
    "E_cancellous": (1000, 100),
    "E_cortical": (17_500, 1000),
    "friction": (0.3, 0.03),
    "body_weight": (750, 75),
    "load_frontal": (0, 2),
    "stem_size": (1, 0.01),
}


def sampled_points(count: int) -> list[dict[str, float]]:
    """Return random points. Earlier ones predict these less well than `POINTS` on their line."""
    rng = np.random.default_rng(0)
    return [{name: rng.normal(*moments) for name, moments in SCATTER.items()} for _ in range(count)]


def compare_friction(other: Path) -> None:
    """Print the gain on another checkout, for each fixation and each set of points."""
    for fixation in ("cemented", "cementless"):
        options = {"fixation": fixation, "interface": "friction"}
        for label, points in (("on a line", POINTS), ("at random", sampled_points(5))):
            print(f"{fixation}, {label}: {compare(other, 'femur', options, points)}", flush=True)


def time_trial(model: probfe.Model, point: dict[str, float]) -> float:
    """Return the seconds that one evaluation takes."""
    start = time.perf_counter()
    model.evaluate(point)
    return time.perf_counter() - start


def main() -> None:
    """Print a line for each fixation and interface."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    if other := parser.parse_args().against:
        compare_friction(other)
        return
    calculix_seconds = time_trial(probfe.load_model("femur", backend="calculix"), {})
    print(f"CalculiX, cemented and bonded: {calculix_seconds:.1f} s")
    for fixation in ("cemented", "cementless"):
        for interface in ("bonded", "elastic", "friction"):
            options = {"fixation": fixation, "interface": interface}
            model = probfe.load_model("femur", **options)
            nominal = model.evaluate({})
            seconds = statistics.median(time_trial(model, point) for point in POINTS)
            fine = probfe.load_model("femur", elements=30_000, **options).evaluate({})
            change = max(abs(fine[name] / value - 1) for name, value in nominal.items() if value)
            print(
                f"{fixation}, {interface}: {seconds:.2f} s, "
                f"{calculix_seconds / seconds:.1f} times faster; "
                f"micromotion {1000 * nominal['micromotion']:.0f} um; "
                f"twice the elements moves an output by at most {change:.1%}"
            )


if __name__ == "__main__":
    main()
