"""Finding the runs that lie on a plateau: a run-out value, a cap, or zero until yield.

Such runs say only that the response is flat there. They must not enter a Gaussian process as
numbers. They show themselves in one of two ways:

- One value is repeated at points that lie well apart, while the other values are not repeated.
- A group of values is remote from all others, as a life of 1e20 cycles is. These values need not
  be equal, since the limit state may have subtracted a random variable from them.
"""

from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import Points

# All these constants are heuristics.
MIN_REPEATS = 3
_MIN_SEPARATION = 1.0  # in normal scores. The points of a finite difference are nearer than this.
_REPEAT_RATIO = 2  # A plateau has over this many times the repeats of any rounded value.
_MIN_INTERIOR_SHARE = 0.25  # A plateau between other values has this share of the runs.

_MIN_RUN_OUT = 1e10  # A value of this size is a run-out, even in a single run,
_RUN_OUT_RATIO = 1e6  # if it is this many times the size of all the others.
_TIGHT_GROUP_RATIO = 10  # This ratio is enough for a group of several runs,
_TIGHT_GROUP_SPREAD = 0.01  # whose values differ by no more than this fraction.


class Plateau(NamedTuple):
    """The runs on a plateau."""

    #: Whether each run is on it.
    members: Array
    #: The median of their values.
    value: float
    #: 1 if all the other runs are below the plateau, -1 if all are above it, and otherwise 0.
    side: int
    #: Whether it is so far from the other runs that the response must jump to it.
    is_remote: bool


def find_plateau(points: Points, values: Array) -> Plateau | None:
    """Return a plateau that holds some of the runs but not all, or None."""
    for side in (1, -1):
        members = _remote_group(side * values)
        if members is not None:
            return Plateau(members, float(np.median(values[members])), side, True)
    return _repeated_value(points, values)


def _remote_group(values: Array) -> Array | None:
    """Return which runs have positive values far larger in size than all the others, or None."""
    ordered = np.sort(values)
    # Each entry stands for a cut between two neighbours in that order.
    lowest_above = ordered[1:]
    size_below = np.maximum(np.abs(ordered[:-1]), abs(ordered[0]))
    count_above = np.arange(len(lowest_above), 0, -1)
    is_run_out = (lowest_above >= _MIN_RUN_OUT) & (lowest_above > _RUN_OUT_RATIO * size_below)
    spread = ordered[-1] - lowest_above
    is_tight = (count_above >= MIN_REPEATS) & (spread <= _TIGHT_GROUP_SPREAD * lowest_above)
    # Equal values of a usual size may be a cap that the response reaches without a jump.
    is_tight &= (spread > 0) & (lowest_above > _TIGHT_GROUP_RATIO * size_below)
    cuts = np.flatnonzero(is_run_out | is_tight)
    return values >= lowest_above[cuts[-1]] if len(cuts) else None


def _repeated_value(points: Points, values: Array) -> Plateau | None:
    """Return the plateau of a value that is repeated more often than rounding would explain."""
    distinct, counts = np.unique(values, return_counts=True)
    last = len(distinct) - 1
    if last == 0:
        return None
    for index in np.argsort(-counts, kind="stable")[:2]:
        side = int(index == last) - int(index == 0)
        # The other extreme may be a plateau too, so its repeats are no sign of rounding.
        usual_repeats = np.delete(counts, [0, index, last]).max(initial=1)
        if counts[index] < MIN_REPEATS or counts[index] <= _REPEAT_RATIO * usual_repeats:
            continue
        if side == 0 and counts[index] < _MIN_INTERIOR_SHARE * len(values):
            continue
        members = values == distinct[index]
        if _lie_apart(points.scores[members]):
            return Plateau(members, float(distinct[index]), side, False)
    return None


def _lie_apart(scores: Array) -> bool:
    """Return whether enough of the points are separate from each other to show a plateau."""
    for _ in range(MIN_REPEATS - 1):
        scores = scores[np.linalg.norm(scores - scores[0], axis=1) > _MIN_SEPARATION]
        if len(scores) == 0:
            return False
    return True
