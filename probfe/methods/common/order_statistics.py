"""Read a level between the sorted values of a sample, without inventing one that cannot occur."""

import numpy as np

from probfe.core.typing import Array

# A gap is a jump if it is wider than this many gaps beside it together. The gaps of a continuous
# output are nearly independent and exponential, so that happens by a chance of 2^-10 on each side.
_NEIGHBOURS = 10


def spans_jump(ordered: Array, below: Array) -> Array:
    """Return whether the gap above each of these indices is a jump, or the edge of a plateau.

    An output takes no value inside a jump, such as that from the longest life to a run-out value.
    """
    offsets = (-_NEIGHBOURS, 0, 1, 1 + _NEIGHBOURS)
    before, low, high, after = (ordered.take(below + offset, mode="clip") for offset in offsets)
    return high - low > np.minimum(low - before, after - high)


def weighted_quantile(
    ordered: Array, weights: Array, probability: Array | float, start: float = 0.0
) -> Array:
    """Return the level below which sorted values have this weight, counted on from `start`.

    It is interpolated between two values, except across a jump, where it is one of them.
    """
    cumulative = start + np.cumsum(weights)
    middles = cumulative - weights / 2
    interpolated = np.interp(probability, middles, ordered)
    sampled = ordered.take(np.searchsorted(cumulative, probability), mode="clip")
    below = np.searchsorted(middles, probability, side="right") - 1
    return np.where(spans_jump(ordered, below), sampled, interpolated)
