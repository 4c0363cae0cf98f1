"""Solve the linear equations of the Newton steps of contact.

The matrix is the stiffness plus the contact's tangent. GMRES uses the preconditioner of a linear
solve, with the symmetric part of that tangent added as springs. The smoother gets the springs of
every step. Factorising costs as much as many iterations, so the factors of an earlier step, or of
an earlier problem, are used for as long as they serve.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem.coarse_grid import CoarseGridCorrection
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.element_shapes import nodes_of_bad_elements
from probfe_plugins.skfem.gmres import SMALLEST_REDUCTION, Gmres
from probfe_plugins.skfem.stiffness import StiffnessMatrix, spring_matrix

_LOGGER = logging.getLogger(__name__)

# The constants below are heuristics.
_MAX_ITERATIONS = 200
# Going on to a lower tolerance is worth it if that is below this share of the residual.
_WORTHWHILE_REDUCTION = 0.5
# A spring has changed if the difference is above this share of the larger of its two values.
_CHANGED_SPRING = 0.5
# The factors are renewed if this share of the springs has changed since they were made.
_MAX_CHANGED_SHARE = 0.03
# They are also renewed once a solve takes this multiple of the iterations that new factors would
# need, plus this many.
_OUTDATED_ITERATION_FACTOR = 1.7
_OUTDATED_EXTRA_ITERATIONS = 5
# In the rate of convergence with new factors, each solve has this weight against the next.
_RATE_MEMORY = 0.7


class TangentSolver:
    """A solver for the Newton steps of a series of contact problems that share a `DofMap`."""

    def __init__(self, stiffness: StiffnessMatrix) -> None:
        self.stiffness = stiffness
        nodes = stiffness.dof_map.contact_nodes
        entries = np.tile([-1.0, 1.0], len(nodes)), nodes.ravel(), 2 * np.arange(len(nodes) + 1)
        #: This matrix gives the displacement of each pair's second node relative to its first.
        self.to_relative = sparse.csr_array(
            entries, (len(nodes), len(stiffness.dof_map.constrained))
        )
        self._from_relative = self.to_relative.T
        self._coarse: CoarseGridCorrection | None = None
        self._matrix_has_changed = True
        #: The springs that the factors were made with, or None if they must be renewed.
        self._factorised_springs: Array | None = None
        #: The iterations of recent solves with new factors, and the digits that they gained.
        self._iterations = 0.0
        self._digits = 0.0

    def assemble(self, discretized: DiscretizedProblem) -> None:
        """Take up the next problem."""
        self._discretized = discretized
        if self.stiffness.assemble(discretized):
            self._matrix_has_changed = True

    def force_change(self, tangent: Array, displacement_change: Array) -> Array:
        """Return the change of the contact forces that the tangent gives."""
        return np.einsum("nij,nj->ni", tangent, self.to_relative @ displacement_change)

    def to_nodes(self, contact_forces: Array) -> Array:
        """Return the contact forces as internal forces on the free DOFs."""
        return self._discretized.free.project(self._from_relative @ contact_forces)

    def solve(
        self,
        tangent: Array,
        springs: Array,
        load: Array,
        tolerance: float,
        useful_tolerance: Callable[[Array], float],
    ) -> Array:
        """Return the change of displacement under a load.

        `springs` is the symmetric part of the `tangent`. Once the residual is within `tolerance`,
        `useful_tolerance` says from the solution how far it is worth going on.
        """

        def multiply(displacement: Array) -> Array:
            product = self.stiffness @ displacement
            product += self.to_nodes(self.force_change(tangent, displacement))
            return product

        self.stiffness.set_smoother_springs(springs, self._discretized.free)
        gmres = Gmres(multiply, self._precondition, load)
        uses_old_factors = self._are_near_factorised(springs) and self._iterate_with_old_factors(
            gmres, tolerance
        )
        if not uses_old_factors:
            self._factorise(springs)
            gmres = Gmres(multiply, self._precondition, load)
            gmres.iterate(tolerance, _MAX_ITERATIONS)

        solution = gmres.solution()
        while True:
            tolerance = max(useful_tolerance(solution), SMALLEST_REDUCTION * gmres.load_norm)
            if not tolerance < _WORTHWHILE_REDUCTION * gmres.residual_norm:
                break
            if uses_old_factors:
                converged = self._iterate_with_old_factors(gmres, tolerance)
            else:
                converged = gmres.iterate(tolerance, _MAX_ITERATIONS)
            solution = gmres.solution()
            if not converged:
                break

        if not uses_old_factors:
            self._iterations = _RATE_MEMORY * self._iterations + gmres.iterations
            self._digits = _RATE_MEMORY * self._digits + _digits(gmres, gmres.residual_norm)
        _LOGGER.debug(
            "A Newton step took %d iterations with %s factors, from a residual of %.1e to %.1e.",
            gmres.iterations,
            "old" if uses_old_factors else "new",
            gmres.load_norm,
            gmres.residual_norm,
        )
        return solution

    def _are_near_factorised(self, springs: Array) -> bool:
        """Return whether few pairs have opened, closed, stuck or slipped since factorising."""
        old = self._factorised_springs
        if old is None:
            return False
        new_size, old_size, change = np.linalg.norm([springs, old, springs - old], axis=(2, 3))
        has_changed = change > _CHANGED_SPRING * np.maximum(new_size, old_size)
        return bool(has_changed.mean() <= _MAX_CHANGED_SHARE)

    def _iterate_with_old_factors(self, gmres: Gmres, tolerance: float) -> bool:
        """Return whether the tolerance is reached soon enough. If not, the factors are outdated."""
        expected = _digits(gmres, tolerance) * self._iterations / max(self._digits, 1.0)
        limit = int(_OUTDATED_ITERATION_FACTOR * expected) + _OUTDATED_EXTRA_ITERATIONS
        converged = gmres.iterate(tolerance, min(limit, _MAX_ITERATIONS))
        if not converged:
            self._factorised_springs = None
        return converged

    def _factorise(self, springs: Array) -> None:
        self._factorised_springs = None  # in case this is interrupted
        if self._coarse is None:
            slivers = nodes_of_bad_elements(self._discretized, poor_share=0)
            self._coarse = CoarseGridCorrection(self._discretized, self.stiffness, slivers)
        elif self._matrix_has_changed:
            self._coarse.update(self._discretized, self.stiffness)
        self._matrix_has_changed = False
        self._coarse.factorise_with_springs(spring_matrix(self._discretized.dof_map, springs))
        self._factorised_springs = springs

    def _precondition(self, residual: Array) -> Array:
        assert self._coarse is not None
        return self.stiffness.precondition(residual, self._coarse)


def _digits(gmres: Gmres, residual_norm: float) -> float:
    """Return the decimal digits by which a residual is below the load, as far as GMRES goes."""
    if not residual_norm < gmres.load_norm < math.inf:
        return 0.0
    return -math.log10(max(residual_norm / gmres.load_norm, SMALLEST_REDUCTION))
