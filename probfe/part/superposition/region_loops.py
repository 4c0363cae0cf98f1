"""Measure sums of stress fields at many points, and average their top fraction, in compiled code.

A mean over a region needs all its points in every run, for which NumPy takes ten times as long.
"""

import math

import numpy as np

from probfe.core.compiling import jit_compiler
from probfe.core.typing import Array

_compiled = jit_compiler(nogil=True, fastmath={"contract", "nnan"}, error_model="numpy")
_inlined = jit_compiler(inline="always", error_model="numpy")

# The largest root of a deviator's cubic is 2 r cos(2/3 arccos t), with t between 0 and 1. That
# cosine is smooth in t, and this polynomial in 2 t - 1, the highest term first, is within 1e-12.
_NODES = np.polynomial.chebyshev.chebpts1(14)
_COSINE = tuple(np.polyfit(_NODES, np.cos(np.arccos((_NODES + 1) / 2) / 1.5), 13).tolist())
_BLOCK = 256  # a heuristic: the patterns of so many points stay in the processor's cache
#: The level is refined until the mean is sure to be within this share of the largest value.
_TOLERANCE = 1e-10


@_inlined
def _cosine(cosine_of_triple: float) -> float:
    """Return cos(angle), given cos(3 angle)."""
    x = 2 * math.sqrt(max(0.5 + 0.5 * cosine_of_triple, 0.0)) - 1
    total = 0.0
    for term in _COSINE:
        total = total * x + term
    return total


@_compiled
def fill_measures(fields: Array, coefficients: Array, terms: Array, values: Array) -> None:
    """Write a measure of the sums of `fields` (patterns, 6, points) to `values` (runs, points).

    The measure is a weighted sum, with the nine weights `terms`: of the six components, of the von
    Mises stress, and of the largest and the smallest principal value of the deviator.
    """
    count = fields.shape[2]
    sums = np.empty((6, _BLOCK))
    for start in range(0, count, _BLOCK):
        end = min(start + _BLOCK, count)
        for run in range(len(coefficients)):
            sums[:] = 0.0
            for pattern in range(len(fields)):
                factor = coefficients[run, pattern]
                for component in range(6):
                    source = fields[pattern, component, start:end]
                    target = sums[component]
                    for i in range(len(source)):
                        target[i] += factor * source[i]
            _measure_block(sums, terms, values[run, start:end])


@_compiled
def _measure_block(sums: Array, terms: Array, values: Array) -> None:
    values[:] = 0.0
    for component in range(6):
        weight = terms[component]
        source = sums[component]
        for i in range(len(values) if weight else 0):
            values[i] += weight * source[i]
    von_mises, largest, smallest = terms[6], terms[7], terms[8]
    has_principal = largest != 0 or smallest != 0
    for i in range(len(values)):
        mean = (sums[0, i] + sums[1, i] + sums[2, i]) * (1 / 3)
        xx, yy, zz = sums[0, i] - mean, sums[1, i] - mean, sums[2, i] - mean
        xy, yz, xz = sums[3, i], sums[4, i], sums[5, i]
        square = (xx * xx + yy * yy + zz * zz + 2 * (xy * xy + yz * yz + xz * xz)) * (1 / 6)
        radius = math.sqrt(square)
        value = 3 * von_mises
        if has_principal:
            j3 = xx * (yy * zz - yz * yz) + xy * (2 * yz * xz - xy * zz) - yy * xz * xz
            triple = min(max(j3 / (2 * square * radius + 1e-300), -1.0), 1.0)
            value += 2 * (largest * _cosine(triple) - smallest * _cosine(-triple))
        values[i] += radius * value


@_inlined
def _blend(lower: float, upper: float, low: float, high: float, level: float) -> float:
    """Take one step of the recurrence of `top_mean`, for one simplex."""
    if level >= high:
        return lower
    if level <= low:
        return upper
    return lower + (high - level) / (high - low) * (upper - lower)


@_inlined
def _share_above(corners: Array, level: float, work: Array) -> float:
    for i in range(len(corners)):
        work[i] = corners[i] > level
    for order in range(1, len(corners)):
        for i in range(len(corners) - order):
            work[i] = _blend(work[i], work[i + 1], corners[i], corners[i + order], level)
    return work[0]


@_inlined
def _mean_excess(corners: Array, level: float, work: Array) -> float:
    for i in range(len(corners)):
        work[i] = max(corners[i] - level, 0.0)
    for order in range(1, len(corners)):
        for i in range(len(corners) - order):
            if corners[i] > level:
                work[i] += corners[i + order] - level
            else:
                work[i] = _blend(work[i], work[i + 1], corners[i], corners[i + order], level)
    return work[0] / len(corners)


@_compiled
def _simplices_above(
    values: Array, simplices: Array, sizes: Array, floor: float
) -> tuple[Array, Array]:
    """Return the ascending values (simplices, corners) and the sizes of those that pass a level."""
    corners = np.empty(simplices.shape)
    kept_sizes = np.empty(len(sizes))
    count = 0
    for simplex in range(len(simplices)):
        highest = -np.inf
        for i in range(simplices.shape[1]):
            highest = max(highest, values[simplices[simplex, i]])
        if highest < floor:
            continue
        for i in range(simplices.shape[1]):  # an insertion sort
            value = values[simplices[simplex, i]]
            for j in range(i):
                smaller = min(corners[count, j], value)
                value = max(corners[count, j], value)
                corners[count, j] = smaller
            corners[count, i] = value
        kept_sizes[count] = sizes[simplex]
        count += 1
    return corners[:count], kept_sizes[:count]


@_compiled
def _find_level(corners: Array, sizes: Array, top_size: float, floor: float) -> float:
    """Find the level above which the simplices have `top_size`, by regula falsi (Illinois).

    The mean is the least value of the convex function level + excess / top_size, whose slope is
    the surplus. So the surplus times the width of the bracket bounds the error of the mean.
    """
    work = np.empty(corners.shape[1])
    low = floor
    high = corners.max()
    allowed = _TOLERANCE * max(abs(low), abs(high))
    low_surplus = sizes.sum() / top_size  # only a first guess, which must be above zero
    high_surplus = -1.0
    last_surplus = 0.0
    level = (low + high) / 2
    while low < level < high:
        above = 0.0
        for simplex in range(len(sizes)):
            if corners[simplex, 0] > level:
                above += sizes[simplex]
            elif corners[simplex, -1] > level:
                above += sizes[simplex] * _share_above(corners[simplex], level, work)
        surplus = above / top_size - 1
        if abs(surplus) * (high - low) <= allowed:
            break
        damping = 0.5 if surplus * last_surplus > 0 else 1.0
        last_surplus = surplus
        if surplus > 0:
            low, low_surplus = level, surplus
            high_surplus *= damping
        else:
            high, high_surplus = level, surplus
            low_surplus *= damping
        level = low + (high - low) * low_surplus / (low_surplus - high_surplus)
        if not low < level < high:
            level = (low + high) / 2
    return level


@_compiled
def mean_of_top(
    values: Array, simplices: Array, sizes: Array, top_size: float, floor: float
) -> float:
    """Return what `top_mean` does, for linear simplices whose corners are indices into `values`.

    The fraction of the size `top_size` must lie at or above `floor`.
    """
    corners, sizes = _simplices_above(values, simplices, sizes, floor)
    level = _find_level(corners, sizes, top_size, floor)
    work = np.empty(corners.shape[1])
    excess = 0.0
    for simplex in range(len(sizes)):
        if corners[simplex, -1] > level:
            excess += sizes[simplex] * _mean_excess(corners[simplex], level, work)
    return level + excess / top_size
