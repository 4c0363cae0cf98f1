"""Evaluate a random field's correlation function for many pairs of points, in compiled code.

A real mesh has a hundred million pairs of an element and a cluster. NumPy takes ten times as long
for them, chiefly since its exponential function works on one number at a time.
"""

import math

import numpy as np

from probfe.core.compiling import jit_compiler
from probfe.core.typing import Array

# The Taylor series of exp(r), the highest term first. For |r| <= ln(2) / 2 its error is 2e-16.
_TAYLOR = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
# Adding this number rounds to an integer, which is then in the last bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_LOG_2 = math.log(2)
_MAX_DECAY = 100.0  # exp(-100) is zero for a correlation, and is far from underflow


@jit_compiler(nogil=True, fastmath={"contract", "nnan"}, error_model="numpy")
def fill_correlations(
    points: Array, clusters: Array, coefficients: tuple[float, ...], correlations: Array
) -> None:
    """Write (1 + a d + b d^2) exp(-c d - e d^2) for the `coefficients` a, b, c and e.

    Here d is the distance between each of `points` (points, 3) and each of `clusters`
    (3, clusters). `correlations` has the shape (points, clusters).
    """
    a, b, c, e = coefficients
    xs, ys, zs = clusters[0], clusters[1], clusters[2]
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        row = correlations[i]
        for j in range(len(row)):
            row[j] = math.sqrt((xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2)
        for j in range(len(row)):
            d = row[j]
            decay = d * (c + e * d)
            # exp(-decay) = 2^k exp(r), where k is the nearest integer to -decay / ln(2).
            exponent = -decay if decay < _MAX_DECAY else -_MAX_DECAY
            rounded = exponent * (1 / _LOG_2) + _ROUNDER
            r = exponent - (rounded - _ROUNDER) * _LOG_2
            series = 0.0
            for term in _TAYLOR:
                series = series * r + term
            bits = (np.float64(rounded).view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
            row[j] = (1 + d * (a + b * d)) * series * np.int64(bits).view(np.float64)
