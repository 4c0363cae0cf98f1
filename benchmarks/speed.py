"""Compare an FE trial with a CalculiX job, and with trials on larger meshes. Not on Windows.

python benchmarks/speed.py [stem] [bracket] [scaling] [million] [threads]

Each measurement has a process of its own, on one thread unless it says otherwise.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import probfe
from common import BRACKET, STEM, largest_error, peak_gigabytes, random_points, run_child

ROOT = Path(__file__).parents[1]
ELEMENTS = 31_000
LATER_TRIALS = 40  # the trials after the first that are timed
STUDY_TRIALS = 1000
TOLERANCE = 1e-3
SCALING_TRIALS = 10


def load_part(part: str, **options: Any) -> tuple[Any, list[dict[str, float]]]:
    """Return the model of the "stem" or the "bracket", and the same seeded points every time."""
    if part == "stem":
        return probfe.load_model("hip-stem", **options), random_points(STEM, STUDY_TRIALS)
    sys.path.append(str(ROOT / "examples"))
    from bracket import Bracket

    return Bracket(**options), random_points(BRACKET, STUDY_TRIALS)


def time_trials(part: str, count: int, last: bool = False, **options: Any) -> dict[str, Any]:
    """Run the first or the last trials of a study, and note when each ends, from the loading on."""
    start = time.perf_counter()
    model, points = load_part(part, **options)
    outputs = []
    ends = []
    for point in points[-count:] if last else points[:count]:
        outputs.append(model.evaluate(point))
        ends.append(time.perf_counter() - start)
    return {
        "ends": ends,
        "outputs": outputs,
        "reduced": sum(getattr(trial, "tolerance", 0) > 0 for trial in outputs),
        "memory": peak_gigabytes(),
        "elements": len(model.problem(model.complete({})).elasticity[0]),
    }


def measure(**arguments: Any) -> dict[str, Any]:
    """Call `time_trials` in a new process, on one thread."""
    return run_child(__file__, json.dumps(arguments))


def later_trial_seconds(run: dict[str, Any]) -> float:
    """Return the mean time of a trial after the first."""
    ends = run["ends"][: LATER_TRIALS + 1]
    return (ends[-1] - ends[0]) / (len(ends) - 1)


def compare_with_calculix(part: str) -> None:
    """Print the time of exact and of reduced trials, and the error of the reduced ones."""
    options = {"part": part, "elements": ELEMENTS}
    calculix = measure(count=1, last=True, backend="calculix", **options)
    exact = measure(count=LATER_TRIALS + 1, last=True, **options)
    reduced = measure(count=STUDY_TRIALS, output_tolerance=TOLERANCE, **options)

    def print_row(case: str, seconds: float, remark: str = "") -> None:
        speedup = calculix["ends"][0] / seconds
        print(f"  {case:36} {seconds:8.3f} s {speedup:8.1f} times  {remark}", flush=True)

    print(f"{part}, {exact['elements']:,} elements")
    error = largest_error(calculix["outputs"][0], exact["outputs"][-1])
    print_row("a CalculiX trial", calculix["ends"][0], f"{error:.0e} from ours")
    print_row("the first trial, with all loading", exact["ends"][0])
    print_row(f"the next {LATER_TRIALS}", later_trial_seconds(exact), f"{exact['memory']:.2f} GB")
    error = max(map(largest_error, reduced["outputs"][-LATER_TRIALS - 1 :], exact["outputs"]))
    print_row(
        f"{STUDY_TRIALS:,} with output_tolerance={TOLERANCE:g}",
        reduced["ends"][-1] / STUDY_TRIALS,
        f"{reduced['memory']:.2f} GB; {reduced['reduced']} reduced; the last {LATER_TRIALS + 1} "
        f"are at most {error:.1e} off",
    )


def compare_mesh_sizes() -> None:
    """Print what ten times the elements costs in time and memory."""
    for part in ("stem", "bracket"):
        small, large = (
            measure(part=part, count=1 + SCALING_TRIALS, elements=elements)
            for elements in (ELEMENTS, 10 * ELEMENTS)
        )
        later_ratio = later_trial_seconds(large) / later_trial_seconds(small)
        print(
            f"{part}, {large['elements'] / small['elements']:.1f} times the elements: the first "
            f"trial takes {large['ends'][0] / small['ends'][0]:.1f} times as long, the next "
            f"{SCALING_TRIALS} {later_ratio:.1f} times, in {large['memory'] / small['memory']:.1f} "
            f"times the memory ({large['memory']:.1f} GB)",
            flush=True,
        )


def solve_a_million() -> None:
    """Print the time and the memory of three trials with a million elements."""
    for part in ("stem", "bracket"):
        run = measure(part=part, count=3, elements=1_000_000)
        print(
            f"{part}, {run['elements']:,} elements: the first trial {run['ends'][0]:.0f} s, a "
            f"later one {later_trial_seconds(run):.0f} s, in {run['memory']:.1f} GB",
            flush=True,
        )


def compare_threads() -> None:
    """Time one thread and two in turn, because the machine's speed drifts by more than the gain."""
    import threadpoolctl

    runs = {threads: load_part("stem", elements=ELEMENTS) for threads in (1, 2)}
    seconds = dict.fromkeys(runs, 0.0)
    for trial in range(21):
        for threads, (model, points) in runs.items():
            with threadpoolctl.threadpool_limits(threads):
                start = time.perf_counter()
                model.evaluate(points[trial])
                if trial > 0:  # the first trial also sets the solver up
                    seconds[threads] += time.perf_counter() - start
    print(f"stem, exact trials: two threads are {seconds[1] / seconds[2]:.2f} times as fast as one")


def main() -> None:
    """Make the comparisons that the command line names, or else all of them."""
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(time_trials(**json.loads(sys.argv[2]))))
        return
    # The kernels are compiled once for an installation, and that is not counted.
    measure(part="stem", count=20, elements=1000, output_tolerance=TOLERANCE)
    for name in sys.argv[1:] or ("stem", "bracket", "scaling", "million", "threads"):
        if name == "scaling":
            compare_mesh_sizes()
        elif name == "million":
            solve_a_million()
        elif name == "threads":
            compare_threads()
        else:
            compare_with_calculix(name)


if __name__ == "__main__":
    main()
