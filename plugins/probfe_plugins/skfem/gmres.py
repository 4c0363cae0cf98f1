"""The generalised minimal residual method (GMRES; Saad and Schultz, 1986), for contact.

SciPy's version cannot go on to a lower tolerance without losing the basis that it has built. That
is needed here, since only a first solution shows how accurate a Newton step is worth making.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from probfe.toolkit import Array

Operator = Callable[[Array], Array]

#: The basis is kept in single precision, which halves its memory and the time to orthogonalise it.
#: Its rounding stays below a residual of this share of the load.
SMALLEST_REDUCTION = 2e-6


class Gmres:
    """The iteration for one system, from zero and with the preconditioner on the right.

    Attributes
    ----------
    load_norm, residual_norm : float
        The norms of the load, and of the residual of the present solution.
    """

    def __init__(self, multiply: Operator, precondition: Operator, load: Array) -> None:
        self._multiply = multiply
        self._precondition = precondition
        self._shape = load.shape
        self.load_norm = self.residual_norm = float(np.linalg.norm(load))
        self._basis = [(load.ravel() / (self.residual_norm or 1.0)).astype(np.float32)]
        # Plane rotations keep the least-squares problem upper triangular.
        self._rotations: list[tuple[float, float]] = []
        self._columns: list[list[float]] = []
        self._rotated_load = [self.residual_norm]

    @property
    def iterations(self) -> int:
        """The number of iterations so far."""
        return len(self._columns)

    def iterate(self, tolerance: float, max_iterations: int) -> bool:
        """Go on until the residual is within the tolerance, and return whether it got there.

        No tolerance is taken to be below `SMALLEST_REDUCTION` of the load.
        """
        tolerance = max(tolerance, SMALLEST_REDUCTION * self.load_norm)
        while self.residual_norm > tolerance and self.iterations < max_iterations:
            if not self._extend_basis():
                return False
        return self.residual_norm <= tolerance

    def solution(self) -> Array:
        """Return the solution with the least residual so far."""
        count = self.iterations
        if count == 0:
            return np.zeros(self._shape)
        triangle = np.zeros((count, count))
        for j, column in enumerate(self._columns):
            triangle[: j + 1, j] = column
        weights = linalg.solve_triangular(triangle, self._rotated_load[:count], check_finite=False)
        combination = np.zeros(self._shape).ravel()
        for weight, vector in zip(weights, self._basis, strict=False):
            combination = blas.daxpy(vector, combination, a=weight)
        return self._precondition(combination.reshape(self._shape))

    def _extend_basis(self) -> bool:
        """Take one iteration. Return False, and change nothing, if the operator is singular."""
        newest = self._basis[-1].astype(float).reshape(self._shape)
        product = self._multiply(self._precondition(newest))
        size = float(np.linalg.norm(product))
        if not 0 < size < math.inf:
            return False
        vector = (product.ravel() / size).astype(np.float32)
        column = []
        for earlier in self._basis:  # modified Gram-Schmidt
            share = blas.sdot(earlier, vector)
            vector = blas.saxpy(earlier, vector, a=-share)
            column.append(size * share)
        remainder = math.sqrt(blas.sdot(vector, vector))

        for i, (cosine, sine) in enumerate(self._rotations):
            upper, lower = column[i : i + 2]
            column[i] = cosine * upper + sine * lower
            column[i + 1] = cosine * lower - sine * upper
        diagonal = math.hypot(column[-1], size * remainder)
        if diagonal == 0:
            return False
        cosine = column[-1] / diagonal
        sine = size * remainder / diagonal
        self._rotations.append((cosine, sine))
        self._columns.append([*column[:-1], diagonal])
        self._basis.append(vector / (remainder or 1.0))
        last = self._rotated_load.pop()
        self._rotated_load += [cosine * last, -sine * last]
        self.residual_norm = abs(sine * last)
        return True
