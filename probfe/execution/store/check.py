"""Check a store by making one of its runs again, and comparing the outputs."""

import enum
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from probfe.execution.run import Run

_LOGGER = logging.getLogger(__name__)

STORE_CHECKS = ("auto", "always", "never")
#: With "auto", a run that took longer than this is not repeated. It is a heuristic.
LONGEST_REPEATED_SECONDS = 60.0
#: How many stored runs are read to choose one from.
RUNS_TO_CHOOSE_FROM = 100
# Outputs agree if they differ by less than this share of their usual magnitude. It is
# above the round-off of an iterative or threaded solver, and below any edit that would matter.
_RELATIVE_TOLERANCE = 1e-6

#: A function that runs the model at given inputs.
Repeat = Callable[[Mapping[str, float]], Run]


class Outcome(enum.Enum):
    """The possible outcomes of checking a store."""

    #: No stored run was fit to be repeated, or checks are switched off.
    SKIPPED = enum.auto()
    #: The model gives the outputs that are stored.
    SAME = enum.auto()
    #: The model gives other outputs than it did.
    CHANGED = enum.auto()
    #: The model gives other outputs each time, so nothing can be told.
    NOISY = enum.auto()
    #: The run failed this time, perhaps for a passing reason such as a licence.
    FAILED = enum.auto()


@dataclass(frozen=True)
class Check:
    """The outcome of checking a store, and the evidence for it."""

    outcome: Outcome
    #: What was seen, as the end of a sentence.
    finding: str = ""


def check_stored_runs(
    stored: Sequence[Run],
    repeat: Repeat,
    used: Collection[str] | None,
    longest: float,
    allowed_differences: Callable[[Mapping[str, float]], Mapping[str, float]],
) -> Check:
    """Repeat one of the stored runs that took no more than `longest` seconds, and compare.

    `used` has the names that the analysis needs, or is None if it needs every output. Any other
    output may differ from run to run, as a solver's own timing does. `allowed_differences` is the
    model's method of that name.
    """
    exact = [run for run in stored if run.error is None and not run.tolerance]
    affordable = [run for run in exact if run.seconds <= longest]
    if not affordable:
        return Check(Outcome.SKIPPED)
    old = _least_typical(affordable)
    _LOGGER.info("Checking the store by repeating a run that took %.3g s.", old.seconds)
    new = repeat(old.inputs)
    if new.error is not None:
        return Check(Outcome.FAILED, f"it failed: {new.error.rstrip('.')}")
    scales = _typical_magnitudes(exact)
    sizes = {name: max(scales[name], np.abs(value).max()) for name, value in old.outputs.items()}
    for name, allowed in allowed_differences(sizes).items():
        scales[name] = max(scales[name], allowed / _RELATIVE_TOLERANCE)
    different = _different_outputs(old, new, scales)
    if not different:
        return Check(Outcome.SAME)
    # A second repeat tells a model that has changed from one that has random noise.
    again = repeat(old.inputs)
    noisy = _different_outputs(new, again, scales) if again.error is None else []
    if changed := [name for name in different if name not in noisy]:
        return Check(Outcome.CHANGED, _describe(changed[0], old, new))
    if needed := [name for name in noisy if used is None or name in used]:
        return Check(Outcome.NOISY, _describe(needed[0], new, again))
    return Check(Outcome.SAME)


def _least_typical(runs: Sequence[Run]) -> Run:
    """Return the run whose inputs and outputs are furthest from those of the others.

    At the means many edits have no effect, such as one to a term that is zero there, or to a
    branch that only a high load reaches.
    """
    rows = [_inputs_and_peak_outputs(run) for run in runs]
    shared_names = set(rows[0]).intersection(*rows)
    names = [name for name in rows[0] if name in shared_names]
    table = np.empty((len(rows), len(names)))
    for index, row in enumerate(rows):
        table[index] = [row[name] for name in names]
    distances = np.abs(table - np.median(table, axis=0))
    widths = distances.max(axis=0, initial=0)
    scaled_distances = distances / np.where(widths > 0, widths, 1)
    return runs[int(scaled_distances.sum(axis=1).argmax())]


def _inputs_and_peak_outputs(run: Run) -> dict[str, float]:
    peaks = {f"output {name}": np.max(value) for name, value in run.outputs.items()}
    return {**run.inputs, **peaks}


def _typical_magnitudes(runs: Sequence[Run]) -> dict[str, float]:
    """Return each output's scale, as the median over the runs of its largest magnitude."""
    magnitudes: dict[str, list[float]] = {}
    for run in runs:
        for name, value in run.outputs.items():
            magnitudes.setdefault(name, []).append(np.abs(value).max())
    return {name: float(np.median(values)) for name, values in magnitudes.items()}


def _different_outputs(first: Run, second: Run, scales: Mapping[str, float]) -> list[str]:
    return [
        name
        for name in {**first.outputs, **second.outputs}
        if not _agree(first.outputs.get(name), second.outputs.get(name), scales.get(name, 0.0))
    ]


def _agree(a: Any, b: Any, scale: float) -> bool:
    if a is None or b is None or np.shape(a) != np.shape(b):
        return False
    return bool(np.abs(a - b).max() <= _RELATIVE_TOLERANCE * max(scale, np.abs(a).max()))


def _describe(name: str, first: Run, second: Run) -> str:
    """Say how an output differs between two runs, as the end of a sentence."""
    a = first.outputs.get(name)
    b = second.outputs.get(name)
    if a is None or b is None:
        return f"only one of the two runs has the output '{name}'"
    if np.shape(a) != np.shape(b):
        return f"'{name}' had {np.size(a)} values and then {np.size(b)}"
    worst = np.abs(np.ravel(a - b)).argmax()
    return f"'{name}' was {np.ravel(a)[worst]:.8g} and then {np.ravel(b)[worst]:.8g}"
