"""Time a model in this checkout against the same model in another one, within one run.

Each checkout runs in a process of its own, with one thread. The two take turns, so a change in the
machine's load falls on both alike. To compare with an earlier commit, check it out first:

git worktree add ../earlier COMMIT
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

THIS_CHECKOUT = Path(__file__).resolve().parents[1]
#: Each package, and the folder of a checkout that holds it.
PACKAGE_FOLDERS = {"probfe": ".", "probfe_plugins": "plugins", "probfe_models": "models"}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Comparison:
    """The median CPU seconds of a trial in each checkout, and how far their outputs differ."""

    seconds: float
    other_seconds: float
    #: The median and the least, over the points, of the other checkout's time over this one's.
    ratio: float
    least_ratio: float
    #: The largest difference in any output, as a share of that output's largest magnitude.
    difference: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.3g} s against {self.other_seconds:.3g} s, {self.ratio:.1f} times "
            f"faster (at least {self.least_ratio:.1f}); outputs differ by {self.difference:.0e}"
        )


def compare(
    other: Path, model: str, options: Mapping[str, Any], points: Sequence[Mapping[str, float]]
) -> Comparison:
    """Evaluate `load_model(model, **options)` at each point in both checkouts, in turn.

    Each first runs the model's default point, which is not timed. The options must be fit for JSON.
    """
    with _start(THIS_CHECKOUT, model, options) as here, _start(other, model, options) as there:
        _evaluate(here, {})
        _evaluate(there, {})
        pairs = [(_evaluate(here, point), _evaluate(there, point)) for point in points]
    ratios = [theirs["seconds"] / ours["seconds"] for ours, theirs in pairs]
    return Comparison(
        seconds=statistics.median(ours["seconds"] for ours, _ in pairs),
        other_seconds=statistics.median(theirs["seconds"] for _, theirs in pairs),
        ratio=statistics.median(ratios),
        least_ratio=min(ratios),
        difference=max(_difference(ours["outputs"], theirs["outputs"]) for ours, theirs in pairs),
    )


@contextmanager
def _start(
    checkout: Path, model: str, options: Mapping[str, Any]
) -> Iterator[subprocess.Popen[str]]:
    """Run `_serve` in a process that imports probfe from `checkout`."""
    for package, folder in PACKAGE_FOLDERS.items():
        # Python would otherwise fall back on the installed package, and time that.
        if not (checkout / folder / package).is_dir():
            raise SystemExit(f"{checkout} is no checkout of probfe: it has no {folder}/{package}.")
    folders = [str((checkout / folder).resolve()) for folder in PACKAGE_FOLDERS.values()]
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1")
    environment["PYTHONPATH"] = os.pathsep.join(folders)
    command = [sys.executable, __file__, model, json.dumps(dict(options), default=os.fspath)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
    ) as process:
        yield process


def _evaluate(process: subprocess.Popen[str], point: Mapping[str, float]) -> dict[str, Any]:
    """Return the seconds and the outputs of one trial in that process."""
    print(json.dumps(dict(point)), file=process.stdin, flush=True)
    answer = process.stdout.readline() if process.stdout else ""
    if not answer:
        raise SystemExit(f"A checkout failed at the point {point}. Its error is above.")
    return dict(json.loads(answer))


def _difference(outputs: Mapping[str, Any], other_outputs: Mapping[str, Any]) -> float:
    """Return the largest relative difference between two sets of outputs."""
    largest = 0.0
    for name, other_values in other_outputs.items():
        size = max(np.abs(outputs[name]).max(), np.abs(other_values).max())
        if size > 0:
            largest = max(largest, np.abs(np.subtract(outputs[name], other_values)).max() / size)
    return float(largest)


def _serve(model_name: str, options: Mapping[str, Any]) -> None:
    """Answer each point on the standard input with a line of JSON."""
    import probfe  # only this process has the right checkout on its path

    answers = sys.stdout
    sys.stdout = sys.stderr  # what a model prints is no answer
    model = probfe.load_model(model_name, **options)
    for line in sys.stdin:
        start = time.process_time()
        outputs = model.evaluate(json.loads(line))
        seconds = time.process_time() - start
        lists = {name: np.asarray(values).tolist() for name, values in outputs.items()}
        print(json.dumps({"seconds": seconds, "outputs": lists}), file=answers, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1], json.loads(sys.argv[2]))
