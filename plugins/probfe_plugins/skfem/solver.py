"""Solve the linear equations of a series of problems by preconditioned conjugate gradients.

The preconditioner is a two-grid cycle or a Cholesky factor, of this matrix or of an earlier one.
`Strategy` chooses among those. The choice changes only how soon the tolerance is reached.
"""

import numpy as np

from probfe import ModelError
from probfe.toolkit import Array
from probfe_plugins.skfem.conjugate_gradients import ConjugateGradients, Operator
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.element_shapes import stress_error_factor
from probfe_plugins.skfem.factorisation import SINGULAR_MESSAGE
from probfe_plugins.skfem.linear_constraints import LinearConstraints
from probfe_plugins.skfem.stiffness import StiffnessMatrix
from probfe_plugins.skfem.strategy import Strategy

#: The bound on the error, in the energy norm and relative to the solution. On the meshes of
#: benchmarks/, the largest error of the stress is then a few times this share of its peak.
TOLERANCE = 1e-7
_MAX_ITERATIONS = 3000  # a heuristic: only a nearly singular matrix needs more
# Rounding changes the energy u^T K u by about 1e-16 of the sum of its diagonal terms. If the energy
# is below this share of that sum, rounding therefore changes the solution by 0.1 % or more.
_MIN_ENERGY_SHARE = 1e-13
# These are heuristics. An element is soft below this share of the largest shear modulus. If soft
# elements hold less than the second share of the energy, the tolerance is cut by up to the factor.
_SOFT_MODULUS_SHARE = 0.01
_SMALL_ENERGY_SHARE = 0.01
_MAX_SOFT_FACTOR = 1000.0


class ConjugateGradientSolver:
    """A solver for a series of linear problems that share a `DofMap`.

    Attributes
    ----------
    iterations : int
        The steps of conjugate gradients that all its solves have taken.
    """

    def __init__(self, dof_map: DofMap) -> None:
        self.stiffness = StiffnessMatrix(dof_map)
        self.iterations = 0
        self._strategy: Strategy | None = None
        self._constraints: LinearConstraints | None = None
        #: The present preconditioner within the constraints, once it has been needed.
        self._preconditioner: Operator | None = None
        self._matrix_version = 0
        self._stress_error_factor = 1.0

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
        load = discretized.right_hand_side()
        unknowns = self._solve_unknowns(discretized, load, initial_guess, tolerance)
        displacement = discretized.to_displacement(unknowns)
        if tolerance <= TOLERANCE and (factor := _soft_error_factor(discretized, displacement)) > 1:
            unknowns = self._solve_unknowns(discretized, load, displacement, tolerance / factor)
            displacement = discretized.to_displacement(unknowns)
        return displacement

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
        displacements = np.empty(np.shape(forces))
        for i, nodal_forces in enumerate(forces):
            load = discretized.to_free(nodal_forces)
            guess = None if initial_guesses is None else initial_guesses[i]
            unknowns = self._solve_unknowns(
                discretized, load, guess, tolerance, len(forces) - i - 1
            )
            unknowns = discretized.to_unknowns(unknowns)
            if discretized.constraints is not None:
                unknowns = discretized.constraints.expand(unknowns)
            displacements[i] = unknowns
        return displacements

    def _assemble(self, discretized: DiscretizedProblem) -> Strategy:
        """Assemble the problem's matrix unless it is the present one, and return the strategy."""
        self._constraints = discretized.constraints
        self.stiffness.assemble(discretized)
        if self._strategy is None:
            self._stress_error_factor = stress_error_factor(discretized)
            self._strategy = Strategy(discretized, self.stiffness)
        elif self._matrix_version != self.stiffness.version:
            self._preconditioner = None
            self._strategy.follow_matrix()
        self._matrix_version = self.stiffness.version
        return self._strategy

    def _prepare(self, discretized: DiscretizedProblem, strategy: Strategy) -> Operator:
        if self._preconditioner is None or not strategy.current.is_set_up:
            self._preconditioner = None  # in case the set-up is interrupted
            precondition: Operator = strategy.prepare(discretized)
            if self._constraints is not None:
                precondition = self._constraints.restrict(precondition)
            self._preconditioner = precondition
        return self._preconditioner

    def _solve_unknowns(
        self,
        discretized: DiscretizedProblem,
        load: Array,
        guess: Array | None,
        tolerance: float,
        later_solves: int = 0,
    ) -> Array:
        """Return the solution of the equations for a load, or raise `ModelError`."""
        strategy = self._assemble(discretized)
        if tolerance <= TOLERANCE:  # an exact solve answers for the stress in slivers too
            tolerance /= self._stress_error_factor
        solution = np.zeros(load.shape)
        if guess is not None:
            solution[:] = discretized.to_unknowns(guess)
        residual = self._scale_initial_guess(load, solution)
        while True:
            precondition = self._prepare(discretized, strategy)
            eigenvalue = strategy.current.smallest_eigenvalue
            iteration = ConjugateGradients(
                self._multiply, precondition, load, solution, residual, eigenvalue
            )
            if self._iterate(iteration, strategy, tolerance, later_solves):
                break
            residual = self._scale_initial_guess(load, solution)

        diagonal_energy = np.vdot(self.stiffness.diagonal() * solution, solution)
        if np.vdot(solution, load) < _MIN_ENERGY_SHARE * diagonal_energy:
            raise ModelError(SINGULAR_MESSAGE)
        return solution

    def _iterate(
        self, iteration: ConjugateGradients, strategy: Strategy, tolerance: float, later_solves: int
    ) -> bool:
        """Return True on convergence, and False to start again with another preconditioner."""
        while not iteration.has_converged(tolerance):
            if iteration.has_broken_down or iteration.iterations >= _MAX_ITERATIONS:
                if strategy.recover(iteration):
                    return False
                raise ModelError(
                    "The equations did not converge. The part may be nearly a mechanism, or its "
                    "elements badly shaped, or nu very close to 0.5."
                )
            if strategy.reconsider(iteration, tolerance, later_solves):
                return False
            iteration.step()
            self.iterations += 1
        iteration.finish()
        strategy.finish(iteration)
        return True

    def _multiply(self, unknowns: Array) -> Array:
        product = self.stiffness @ unknowns
        if self._constraints is not None:
            self._constraints.project_long(product)
        return product

    def _scale_initial_guess(self, load: Array, guess: Array) -> Array:
        """Scale the guess in place to the least potential energy, and return its residual.

        After that, a poor guess is no worse than none.
        """
        if guess.any():
            product = self._multiply(guess)
            energy = float(np.vdot(guess, product))
            if 0 < energy < np.inf:
                scale = float(np.vdot(guess, load)) / energy
                guess *= scale
                return np.ascontiguousarray(load - scale * product)
            guess[:] = 0
        return np.array(load, dtype=float, order="C")


def _soft_error_factor(discretized: DiscretizedProblem, displacement: Array) -> float:
    """Return the factor by which to cut the tolerance, for the sake of lightly loaded soft parts.

    Such a part may have the largest displacement or strain, and yet next to none of the energy.
    """
    shear = discretized.integrals.body.shear
    is_soft = shear < _SOFT_MODULUS_SHARE * shear.max()
    if not is_soft.any():
        return 1.0
    norms = discretized.integrals.stress_norms(displacement)
    densities = np.concatenate([(block_norms**2).mean(axis=1) for block_norms in norms]) / shear
    wanted = _SMALL_ENERGY_SHARE * densities.sum()
    if not wanted > 0:
        return 1.0
    return float(np.sqrt(wanted / max(densities[is_soft].sum(), wanted / _MAX_SOFT_FACTOR**2)))
