"""Solve the linear equations by conjugate gradients with a two-grid preconditioner.

The preconditioner smooths by Gauss-Seidel, and corrects on a coarse grid of linear elements.
Setting up the coarse grid is costly, so the one of an earlier problem is used for as long as the
iteration converges about as fast as it did when that grid was new.
"""

import functools
import logging

import numpy as np

from probfe import ModelError
from probfe.toolkit import Array
from probfe_plugins.skfem.coarse_grid import CoarseGridCorrection
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.linear_constraints import LinearConstraints, Operator
from probfe_plugins.skfem.stiffness import StiffnessMatrix

_LOGGER = logging.getLogger(__name__)

#: The error allowed, in the energy norm and relative to the solution.
TOLERANCE = 3e-8
_MAX_ITERATIONS = 3000  # a heuristic: only a nearly singular matrix needs more
# Rounding changes the energy u^T K u by about 1e-16 of the sum of its diagonal terms. If the energy
# is below this share of that sum, rounding therefore changes the solution by 0.1 % or more.
_MIN_ENERGY_SHARE = 1e-14

# A heuristic: the coarse grid of another matrix is replaced once a solve takes this multiple of
# the iterations that it needed when it was new, plus this many.
_OUTDATED_ITERATION_FACTOR = 1.5
_OUTDATED_EXTRA_ITERATIONS = 3


class ConjugateGradientSolver:
    """A solver for a series of linear problems that share a `DofMap`."""

    def __init__(self, dof_map: DofMap) -> None:
        self.stiffness = StiffnessMatrix(dof_map)
        self._coarse: CoarseGridCorrection | None = None
        self._coarse_is_outdated = False
        self._constraints: LinearConstraints | None = None
        #: The preconditioner of the present matrix and coarse grid, once it has been needed.
        self._preconditioner: Operator | None = None
        #: The iterations that a solve from zero would take, at the rate of the new coarse grid.
        self._expected_iterations = 0.0
        self._tolerance = TOLERANCE

    def solve(
        self,
        discretized: DiscretizedProblem,
        initial_guess: Array | None,
        tolerance: float = TOLERANCE,
    ) -> Array:
        """Return the displacement, with a relative error of `tolerance` in the energy norm.

        The initial guess changes only how soon it is reached. A second call for the same problem
        assembles nothing, so it can go on from the result of a looser tolerance.
        """
        self._assemble(discretized)
        load = discretized.right_hand_side()
        unknowns = self._solve_unknowns(discretized, load, initial_guess, tolerance)
        return discretized.to_displacement(unknowns)

    def solve_forces(
        self,
        discretized: DiscretizedProblem,
        forces: Array,
        initial_guesses: Array | None = None,
        tolerance: float = TOLERANCE,
    ) -> Array:
        """Return the displacements (sets, nodes, 3) under sets of nodal forces of that shape.

        The forces are divided by the reference modulus. The problem's own loads are left out,
        its supports prescribe zero, and its constraints are obeyed.
        """
        self._assemble(discretized)
        displacements = np.empty(np.shape(forces))
        for i, nodal_forces in enumerate(forces):
            load = discretized._to_free(nodal_forces)
            guess = None if initial_guesses is None else initial_guesses[i]
            unknowns = discretized.to_unknowns(
                self._solve_unknowns(discretized, load, guess, tolerance)
            )
            if discretized.constraints is not None:
                unknowns = discretized.constraints.expand(unknowns)
            displacements[i] = unknowns
        return displacements

    def multiply(self, discretized: DiscretizedProblem, unknowns: Array) -> Array:
        """Return the problem's matrix times a field (nodes, 3) from `discretized.to_unknowns`."""
        self._assemble(discretized)
        return self._multiply(unknowns)

    def precondition(self, discretized: DiscretizedProblem, residual: Array) -> Array:
        """Return the unknowns that one cycle of the preconditioner gives for a residual.

        The residual is `discretized.right_hand_side()` less a result of `multiply`.
        """
        self._assemble(discretized)
        if self._coarse is None:
            self._coarse = CoarseGridCorrection(discretized, self.stiffness)
        return self._precondition_with(self._coarse)(residual)

    def _assemble(self, discretized: DiscretizedProblem) -> None:
        self._constraints = discretized.constraints
        preconditioner = self._preconditioner
        self._preconditioner = None  # in case the assembly is interrupted
        if self.stiffness.assemble(discretized):
            self._coarse_is_outdated = True
        else:
            self._preconditioner = preconditioner

    def _solve_unknowns(
        self, discretized: DiscretizedProblem, load: Array, guess: Array | None, tolerance: float
    ) -> Array:
        unknowns = np.zeros_like(load) if guess is None else discretized.to_unknowns(guess)
        self._tolerance = tolerance
        if not self._solve_with_old_coarse_grid(load, unknowns):
            self._solve_with_new_coarse_grid(discretized, load, unknowns)
        diagonal_energy = np.vdot(self.stiffness.diagonal() * unknowns, unknowns)
        if np.vdot(unknowns, load) < _MIN_ENERGY_SHARE * diagonal_energy:
            raise ModelError(
                "The stiffness matrix is singular to rounding, so the displacements mean nothing. "
                "The part may be a mechanism, or have hourglass modes, or moduli too far apart."
            )
        return unknowns

    def _solve_with_old_coarse_grid(self, load: Array, displacement: Array) -> bool:
        """Improve `displacement` in place, and return whether it converged soon enough."""
        if self._coarse is None:
            return False
        limit = _MAX_ITERATIONS
        if self._coarse_is_outdated:
            limit = int(_OUTDATED_ITERATION_FACTOR * self._expected_iterations)
            limit += _OUTDATED_EXTRA_ITERATIONS
        return self._iterate(self._coarse, load, displacement, limit) is not None

    def _solve_with_new_coarse_grid(
        self, discretized: DiscretizedProblem, load: Array, displacement: Array
    ) -> None:
        """Improve `displacement` in place until it converges, or raise `ModelError`."""
        self._coarse = self._preconditioner = None  # this frees their memory for the new one
        self._coarse = CoarseGridCorrection(discretized, self.stiffness)
        self._coarse_is_outdated = False
        iterations = self._iterate(self._coarse, load, displacement, _MAX_ITERATIONS)
        if iterations is None:
            raise ModelError(
                "The equations did not converge. The part may be nearly a mechanism, or its "
                "elements badly shaped, or nu very close to 0.5."
            )
        _LOGGER.debug("With a new coarse grid, a solve takes about %.0f iterations.", iterations)
        self._expected_iterations = iterations

    def _iterate(
        self, coarse: CoarseGridCorrection, load: Array, solution: Array, max_iterations: int
    ) -> float | None:
        """Improve `solution` in place by preconditioned conjugate gradients.

        Return the iterations that a solve from zero would take at the observed rate, or None if
        the iteration did not converge.
        """
        precondition = self._precondition_with(coarse)
        residual = self._scale_initial_guess(load, solution)
        direction = np.zeros_like(load)
        previous_energy = 1.0
        initial_energy = 0.0
        smallest_eigenvalue = 1.0
        for iteration in range(max_iterations):
            preconditioned = precondition(residual)
            error_energy = float(np.vdot(preconditioned, residual))
            if iteration == 0:
                initial_energy = error_energy
            if not 0 <= error_energy < np.inf:
                break
            if error_energy / smallest_eigenvalue <= self._tolerance**2 * np.vdot(solution, load):
                return _iterations_from_zero(iteration, initial_energy, error_energy)

            direction = preconditioned + error_energy / previous_energy * direction
            product = self._multiply(direction)
            step = error_energy / np.vdot(direction, product)
            solution += step * direction
            residual -= step * product
            previous_energy = error_energy
            # A long step shows that the preconditioner underrates some errors by that factor.
            smallest_eigenvalue = min(smallest_eigenvalue, 1 / step)
        np.nan_to_num(solution, copy=False, nan=0, posinf=0, neginf=0)
        return None

    def _precondition_with(self, coarse: CoarseGridCorrection) -> Operator:
        if self._preconditioner is None:
            cycle: Operator = functools.partial(
                self.stiffness.precondition, coarse_correction=coarse
            )
            if self._constraints is not None:
                cycle = self._constraints.restrict(cycle)
            self._preconditioner = cycle
        return self._preconditioner

    def _multiply(self, unknowns: Array) -> Array:
        product = self.stiffness @ unknowns
        if self._constraints is not None:
            self._constraints.project_long(product)
        return product

    def _scale_initial_guess(self, load: Array, guess: Array) -> Array:
        """Scale the guess in place to the least potential energy, and return its residual.

        After that, a poor guess is no worse than none.
        """
        product = self._multiply(guess) if guess.any() else np.zeros_like(load)
        energy = float(np.vdot(guess, product))
        scale = float(np.vdot(guess, load)) / energy if energy > 0 else 0.0
        guess *= scale
        return load - scale * product


def _iterations_from_zero(iterations: int, initial_energy: float, final_energy: float) -> float:
    """Extrapolate the observed rate to a fall of the error's energy by TOLERANCE squared."""
    if not 0 < final_energy < initial_energy:
        return 0.0
    return iterations * -2 * np.log(TOLERANCE) / np.log(initial_energy / final_energy)
