"""The method of preconditioned conjugate gradients, one step at a time, with an error estimate.

For a residual r and a preconditioner M, the error's energy is at most r^T M r divided by the
smallest eigenvalue of M K. The coefficients of the iteration form the tridiagonal matrix of the
Lanczos method, whose extreme eigenvalues approach those of M K (Saad, Iterative Methods for Sparse
Linear Systems, 2nd edition, section 6.7.3).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from probfe.toolkit import Array

Operator = Callable[[Array], Array]

# These are heuristics. The last step counts as reducing the error by this factor at best, and only
# after so many others have shown the eigenvalues.
_MIN_LAST_FACTOR = 0.25
_MIN_STEPS_FOR_LAST_FACTOR = 5


class ConjugateGradients:
    """An iteration that improves `solution` and its `residual` in place.

    `known_eigenvalue` is the smallest eigenvalue of M K that earlier iterations have shown.

    Attributes
    ----------
    has_broken_down : bool
        Whether the matrix has proved not to be positive definite, or not finite.
    """

    def __init__(
        self,
        multiply: Operator,
        precondition: Operator,
        load: Array,
        solution: Array,
        residual: Array,
        known_eigenvalue: float = 1.0,
    ) -> None:
        self._multiply = multiply
        self._precondition = precondition
        self._solution = solution
        self._residual = residual
        self._smallest_eigenvalue = known_eigenvalue
        self._energy = float(np.vdot(solution, load + residual))
        self._direction: Array | None = None
        self._step_lengths: list[float] = []
        self._residual_norms: list[float] = []  # each is r^T M r
        self._eigenvalue_range: tuple[float, float] | None = None
        self.has_broken_down = False
        self._precondition_residual()

    @property
    def iterations(self) -> int:
        """The steps that have been taken."""
        return len(self._step_lengths)

    def step(self) -> None:
        """Take one step."""
        norm = self._residual_norms[-1]
        direction = self._preconditioned
        if self._direction is not None:
            _add_multiple(direction, norm / self._residual_norms[-2], self._direction)
        self._direction = direction
        product = self._multiply(direction)
        curvature = float(np.vdot(direction, product))
        if not 0 < curvature < math.inf:
            self.has_broken_down = True
            return
        length = norm / curvature
        _add_multiple(self._solution, length, direction)
        _add_multiple(self._residual, -length, product)
        self._energy += length * norm
        self._step_lengths.append(length)
        self._eigenvalue_range = None
        self._precondition_residual()

    def _precondition_residual(self) -> None:
        self._preconditioned = self._precondition(self._residual)
        norm = float(np.vdot(self._preconditioned, self._residual))
        # Rounding may leave the norm of a residual that is next to zero just below zero.
        self.has_broken_down = not -1e-30 * self._energy <= norm < math.inf
        self._residual_norms.append(max(norm, 0.0))

    def has_converged(self, tolerance: float) -> bool:
        """Return whether `finish` leaves that error at most, relative and in the energy norm."""
        if self.has_broken_down or self.remaining_reduction(tolerance / _MIN_LAST_FACTOR) > 0:
            return False
        factor = 1.0
        if self.iterations:
            smallest, largest = self.eigenvalue_range()
            self._smallest_eigenvalue = min(self._smallest_eigenvalue, smallest)
            if self.iterations >= _MIN_STEPS_FOR_LAST_FACTOR:
                factor = 1 - self._last_step_length(largest) * self._smallest_eigenvalue
        return self.remaining_reduction(tolerance / max(factor, _MIN_LAST_FACTOR)) == 0

    def finish(self) -> None:
        """Use the last preconditioned residual too, in a step that needs no product."""
        if self.iterations:
            length = self._last_step_length(self.eigenvalue_range()[1])
            _add_multiple(self._solution, length, self._preconditioned)

    def _last_step_length(self, largest_eigenvalue: float) -> float:
        """Return the best length for the Richardson iteration, if it damps rough errors too."""
        largest = max(largest_eigenvalue, 1.0)
        if self.iterations < _MIN_STEPS_FOR_LAST_FACTOR:
            return 1 / largest
        return 2 / (largest + max(self._smallest_eigenvalue, largest / 3))

    def remaining_reduction(self, tolerance: float) -> float:
        """Return the logarithm of the factor by which the error must still fall, at least 0."""
        norm = self._residual_norms[-1]
        allowed = tolerance**2 * self._smallest_eigenvalue * max(self._energy, norm)
        if norm <= allowed:
            return 0.0
        return math.log(norm / max(allowed, np.finfo(float).tiny)) / 2

    def reduction(self, since: int = 0) -> float:
        """Return the logarithm of the factor by which the residual has fallen since a step."""
        tiny = float(np.finfo(float).tiny)
        first, last = (max(self._residual_norms[i], tiny) for i in (since, -1))
        return (math.log(first) - math.log(last)) / 2

    def eigenvalue_range(self) -> tuple[float, float]:
        """Return the extreme eigenvalues of the Lanczos matrix, after at least one step."""
        if self._eigenvalue_range is None:
            self._eigenvalue_range = self._find_eigenvalue_range()
        return self._eigenvalue_range

    def _find_eigenvalue_range(self) -> tuple[float, float]:
        inverse_lengths = 1 / np.array(self._step_lengths)
        norms = np.array(self._residual_norms[: len(inverse_lengths)])
        ratios = norms[1:] / norms[:-1]
        diagonal = inverse_lengths.copy()
        diagonal[1:] += ratios * inverse_lengths[:-1]
        values = diagonal
        if len(ratios):
            values, failure = lapack.dsterf(diagonal, np.sqrt(ratios) * inverse_lengths[:-1])
            if failure:
                raise np.linalg.LinAlgError("The Lanczos eigenvalues did not converge.")
        return max(float(values[0]), float(np.finfo(float).eps)), float(values[-1])


def _add_multiple(target: Array, factor: float, vector: Array) -> None:
    """Add a multiple of a vector to a C-contiguous array, without a temporary one."""
    assert target.flags.c_contiguous
    blas.daxpy(vector.reshape(-1), target.reshape(-1), a=factor)
