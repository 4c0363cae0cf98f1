"""Check a model's own derivatives against finite differences, one input at a time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import positive, refuse_unknown
from probfe.execution.gradients import GradientRequest
from probfe.model.base import Model

# These are heuristics. A step is a fraction of the input's size, or of 1 if the input is zero.
_FIRST_STEP = 1e-4
# If that disagrees, these are tried too, since noise or a kink nearby may be the cause.
_STEPS = (1e-7, 1e-6, 1e-5, _FIRST_STEP, 1e-3, 1e-2, 1e-1)
_NOISE_STEPS = 2  # So many of the shortest steps show an output's noise,
_NOISE_FACTOR = 3  # which may be this many times what they show.
_ROUND_OFF = 16 * float(np.finfo(float).eps)  # relative to an output
_MAX_LISTED = 10


class _Slopes(NamedTuple):
    """The forward and the backward difference of each value of an output, and their round-off."""

    forward: Array
    backward: Array
    round_off: Array

    @property
    def central(self) -> Array:
        return (self.forward + self.backward) / 2


def _with_noise(ladder: list[_Slopes | None]) -> list[_Slopes | None]:
    """Add the output's noise to the round-off of the differences over each of `_STEPS`.

    Over the shortest steps, the second difference of an output is its noise, such as the error of
    an iterative solver. Its effect on a slope falls as the step grows.
    """
    steps = list(zip(_STEPS, ladder, strict=True))
    shortest = [step * np.abs(s.forward - s.backward) for step, s in steps[:_NOISE_STEPS] if s]
    noise = _NOISE_FACTOR * np.max(shortest, axis=0) if shortest else 0.0
    return [s and s._replace(round_off=s.round_off + noise / step) for step, s in steps]


def check_gradients(
    model: Model,
    point: Mapping[str, float] | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    tolerance: float = 1e-3,
) -> None:
    """Check that a model's `gradient` agrees with central differences of its outputs.

    It takes two runs for each input, and twelve more for an input that disagrees at first. Those
    use other steps, so that noise is allowed for. At a kink, such as two tied peaks, any derivative
    between the two one-sided ones passes. A derivative that the model leaves out is not checked.

    Parameters
    ----------
    model : Model
        A model with `offers_gradients`.
    point : mapping of str to float, optional
        The inputs at which to check. Others have their defaults. Choose values that are not
        special, since a wrong term may vanish where an input is 0 or 1.
    outputs : sequence of str, optional
        The outputs to check. By default, all that are numbers or curves.
    inputs : sequence of str, optional
        The inputs to check. By default, all that are not marked `constant`.
    tolerance : float, default 0.001
        The relative error that a derivative may have.

    Raises
    ------
    AssertionError
        If a derivative is wrong, naming its output and its input. Also if `gradient` fails, returns
        something of the wrong form, or gives no derivative at all.
    InputError
        If the model offers no gradients, or if a name is unknown.

    Examples
    --------
    >>> from probfe import Input, Model
    >>> class Bar(Model):
    ...     inputs = {"force": Input(), "area": Input()}
    ...     offers_gradients = True
    ...
    ...     def evaluate(self, point):
    ...         return {"stress": point["force"] / point["area"]}
    ...
    ...     def gradient(self, point, outputs, inputs):
    ...         by_area = point["force"] / point["area"] ** 2  # its sign is wrong
    ...         return {"stress": {"force": 1 / point["area"], "area": by_area}}
    >>> check_gradients(Bar(), {"force": 90, "area": 3})
    Traceback (most recent call last):
    AssertionError: The derivative of 'stress' by 'area' is 10, but differences give -10.
    """
    if not getattr(model, "offers_gradients", False):
        raise InputError(
            "The model offers no gradients. Derive it from probfe.Model, write its method "
            "`gradient`, and set offers_gradients = True."
        )
    tolerance = positive("tolerance", tolerance)
    values = dict(point or {}) if model.takes_any else model.complete(point or {})
    if inputs is None:
        constant = {name for name, declared in model.inputs.items() if declared.constant}
        inputs = [name for name in values if name not in constant]
    inputs = _known_names("input", inputs, values)

    all_outputs = model.evaluate_exactly(values)
    numeric = {
        name: np.atleast_1d(value).astype(float)
        for name, value in all_outputs.items()
        if np.asarray(value).dtype.kind in "iuf"
    }
    outputs = _known_names("output", list(numeric) if outputs is None else outputs, numeric)
    sizes = {name: len(numeric[name]) for name in outputs}
    run = GradientRequest(sizes, inputs, [*model.outputs, *all_outputs]).run(model, values)
    if run.error is not None:
        raise AssertionError(f"The model's gradient failed. {run.error}")

    faults = []
    any_given = False
    for name in inputs:
        differences = _Differences(model, values, name, numeric)
        for output in outputs:
            given = np.broadcast_to(run.gradients[output][name], sizes[output])
            if not np.isnan(given).any():
                any_given = True
                faults += differences.faults(output, given, tolerance)
    if not any_given:
        raise AssertionError("The model's gradient gives none of the derivatives that are wanted.")
    if len(faults) > _MAX_LISTED:
        faults[_MAX_LISTED:] = [f"{len(faults) - _MAX_LISTED:,} more derivatives are wrong."]
    if faults:
        raise AssertionError("\n".join(faults))


def _known_names(kind: str, names: Sequence[str], known: Mapping[str, object]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    refuse_unknown(kind, listed, known)
    return listed


class _Differences:
    """The finite differences of all outputs by one input. Each step is run when it is needed."""

    def __init__(
        self, model: Model, point: Mapping[str, float], name: str, at_point: Mapping[str, Array]
    ) -> None:
        self._model = model
        self._point = point
        self._name = name
        self._at_point = at_point
        self._runs: dict[float, Mapping[str, Array]] = {}
        self._failed_steps: dict[float, Exception] = {}

    def faults(self, output: str, given: Array, tolerance: float) -> list[str]:
        """Describe the worst value of an output whose derivative is wrong, or return nothing."""
        first = self._slopes(output, _FIRST_STEP)
        if first is not None:
            allowed = tolerance * np.abs(first.central) + first.round_off
            if (np.abs(given - first.central) <= allowed).all():
                return []
        best, uncertainty = self._most_consistent(output)
        allowed = tolerance * np.abs(best.central) + best.round_off + 2 * uncertainty
        low, high = np.sort([best.forward, best.backward], axis=0)
        excess = np.maximum(low - given, given - high) - allowed
        if (excess <= 0).all():
            return []
        worst = int(excess.argmax())
        place = f" at its point {worst}" if len(given) > 1 else ""
        return [
            f"The derivative of '{output}'{place} by '{self._name}' is {given[worst] + 0.0:.5g}, "
            f"but differences give {best.central[worst] + 0.0:.5g}."
        ]

    def _most_consistent(self, output: str) -> tuple[_Slopes, Array]:
        """Return the differences that change least with the next longer step, and that change."""
        ladder = _with_noise([self._slopes(output, step) for step in _STEPS])
        pairs = [(short, long) for short, long in itertools.pairwise(ladder) if short and long]
        if not pairs:
            error = next(iter(self._failed_steps.values()))
            raise AssertionError(
                f"The model fails when '{self._name}' is changed, so its derivatives cannot be "
                f"checked. Choose another point, or leave it out of inputs. {error}"
            ) from error
        shorter = np.array([short for short, _ in pairs])
        longer = np.array([long for _, long in pairs])
        changes = np.abs(shorter - longer)[:, :2].max(axis=1)
        # Over too short a step, an output with few digits does not move at all.
        is_lost = (shorter[:, :2] == 0).all(axis=1) & (longer[-1, :2] != 0).all(axis=0)
        best = np.where(is_lost, np.inf, changes + shorter[:, 2]).argmin(axis=0)
        columns = np.arange(len(best))
        return _Slopes(*shorter[best, :, columns].T), changes[best, columns]

    def _slopes(self, output: str, fraction: float) -> _Slopes | None:
        """Return the one-sided differences over a step, or None if the model fails there."""
        step = fraction * (abs(self._point[self._name]) or 1.0)
        if step in self._failed_steps:
            return None
        try:
            ahead = self._run(step)[output]
            behind = self._run(-step)[output]
        except Exception as error:  # a model reports a failed run by any exception
            self._failed_steps[step] = error
            return None
        middle = self._at_point[output]
        if not np.isfinite([ahead, behind]).all():
            self._failed_steps[step] = ValueError(f"'{output}' is not finite.")
            return None
        round_off = _ROUND_OFF * np.abs(middle).max() / step * np.ones(len(middle))
        return _Slopes((ahead - middle) / step, (middle - behind) / step, round_off)

    def _run(self, step: float) -> Mapping[str, Array]:
        if step not in self._runs:
            moved = {**self._point, self._name: self._point[self._name] + step}
            outputs = self._model.evaluate_exactly(moved)
            self._runs[step] = {
                name: np.atleast_1d(outputs[name]).astype(float) for name in self._at_point
            }
        return self._runs[step]
