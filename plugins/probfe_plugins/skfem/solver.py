"""Conjugate gradients, preconditioned on two levels: Gauss-Seidel, and linear elements under it."""

import numpy as np

from probfe import ModelError
from probfe_plugins.skfem import sweeps
from probfe_plugins.skfem.coarse import Coarse
from probfe_plugins.skfem.elements import Array
from probfe_plugins.skfem.trial import Stiffness

#: The error allowed, in the energy norm and relative to the solution.
TOLERANCE = 1e-9
_MOST_ITERATIONS = 3000


def precondition(stiffness: Stiffness, coarse: Coarse, residual: Array) -> Array:
    matrix = stiffness.starts, stiffness.columns, stiffness.blocks, stiffness.inverses
    estimate, excess = sweeps.descend(*matrix, residual)
    estimate -= coarse(excess)
    sweeps.ascend(*matrix, residual, estimate)
    return estimate


def conjugate_gradients(stiffness: Stiffness, coarse: Coarse, load: Array) -> tuple[Array, int]:
    """The displacement and the number of iterations."""
    solution, residual = np.zeros_like(load), load.copy()
    direction, previous = np.zeros_like(load), 1.0
    for iteration in range(_MOST_ITERATIONS):
        estimate = precondition(stiffness, coarse, residual)
        error = float(np.vdot(estimate, residual))
        if not np.isfinite(error):
            break
        if abs(error) <= TOLERANCE**2 * np.vdot(solution, load):
            return solution, iteration
        direction = estimate + error / previous * direction
        response = stiffness @ direction
        length = error / np.vdot(direction, response)
        solution += length * direction
        residual -= length * response
        previous = error
    raise ModelError(
        "The equations did not converge. The part may be nearly a mechanism, or its elements "
        "badly shaped, or nu very close to 0.5."
    )
