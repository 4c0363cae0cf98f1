"""Let a model hand over the values behind a peak output, such as the stress at every node.

`peak_of` returns a plain number, unless the run was asked for those values. It then returns a
number that carries them. So they pass through a backend and through any code that only hands
outputs on, and any arithmetic on the output, which would make them wrong, drops them.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import refuse_unknown

_ARE_WANTED = contextvars.ContextVar("peak_values_are_wanted", default=False)


class Peak(float):
    """The largest or the smallest of `values`, as `reduce` says."""

    values: Array
    reduce: str


def peak_of(values: ArrayLike, reduce: str = "max") -> float:
    """Return the largest or the smallest of some values, as an output of a `Model`.

    If the output is named in the model's `peak_outputs`, the method "auto" learns the values
    themselves, and takes their peak afterwards. It then sees a hot spot before that governs.

    Parameters
    ----------
    values : array_like
        The values, such as the stress at each node. Each must belong to the same place in every
        run.
    reduce : {"max", "min"}, default "max"
        Whether the output is the largest value or the smallest.

    Returns
    -------
    float
        The peak. Return it as it is: a number that is computed from it has no values behind it.

    Raises
    ------
    InputError
        If there are no values, or `reduce` is unknown.

    Examples
    --------
    >>> peak_of([120.0, 310.0, 295.0])
    310.0
    """
    refuse_unknown("reduce", [reduce], ["max", "min"])
    array = np.asanyarray(values, dtype=float)
    if isinstance(array, np.ma.MaskedArray):
        array = array.compressed()
    if array.size == 0:
        raise InputError("peak_of needs at least one value.")
    extreme = float(array.min() if reduce == "min" else array.max())
    if not peak_values_are_wanted():
        return extreme
    peak = Peak(extreme)
    peak.values = np.array(array).ravel()  # a copy, since the model may write to its array again
    peak.reduce = reduce
    return peak


def peak_values_are_wanted() -> bool:
    """Tell whether the run under way was asked for the values behind its peaks.

    A model needs this only if it has a quicker way to find a peak than from all the values.

    Returns
    -------
    bool
        Whether the model should give `probfe.peak_of` all the values.
    """
    return _ARE_WANTED.get()


@contextlib.contextmanager
def wanting_peak_values() -> Iterator[None]:
    """Have `peak_of` return a `Peak` in this thread."""
    token = _ARE_WANTED.set(True)
    try:
        yield
    finally:
        _ARE_WANTED.reset(token)
