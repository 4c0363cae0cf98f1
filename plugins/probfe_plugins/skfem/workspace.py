"""Keep what the solves on one mesh share, and choose between a full and a reduced solution.

Each full solve extends a reduced basis. The reduced solution of the next problem then serves as
the initial guess of its full solve. If the caller allows an error in the outputs, and the error
estimate is within it, the reduced solution replaces the full solve.
"""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from probfe import Evaluation
from probfe.fe import Problem, Solution
from probfe.toolkit import Array
from probfe_plugins.skfem.contact import ContactSolver
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.error_estimator import ErrorEstimator
from probfe_plugins.skfem.linear_constraints import LinearConstraints
from probfe_plugins.skfem.reduced_basis import ReducedBasis, ReducedSolution
from probfe_plugins.skfem.solver import ConjugateGradientSolver

_LOGGER = logging.getLogger(__name__)

Measure = Callable[[Solution], Mapping[str, Any]]


class Workspace:
    """Everything that is kept between solves on one mesh with one set of supports."""

    def __init__(self, dof_map: DofMap) -> None:
        self.dof_map = dof_map
        self.estimator = ErrorEstimator()
        self.basis: ReducedBasis | None = None
        self.solver = (
            ContactSolver(dof_map) if dof_map.has_contact else ConjugateGradientSolver(dof_map)
        )
        self._constraints: LinearConstraints | None = None
        #: The last linear problem that was solved in full, and its displacement.
        self._last_full: tuple[DiscretizedProblem, Array] | None = None

    def discretize(self, problem: Problem) -> DiscretizedProblem:
        """Return a problem in the numbering of this workspace."""
        discretized = DiscretizedProblem(self.dof_map, problem, self._constraints)
        self._constraints = discretized.constraints
        return discretized

    def widened(self, problem: Problem) -> "Workspace":
        """Return a workspace whose matrix also has the blocks that a problem's constraints need."""
        workspace = Workspace(DofMap(problem, len(self.dof_map.subdomains), self.dof_map))
        if workspace.dof_map.order is self.dof_map.order:
            workspace.basis = self.basis
            workspace.estimator = self.estimator
        return workspace

    def solve_reduced(self, discretized: DiscretizedProblem) -> ReducedSolution | None:
        """Return the reduced solution, or None if there is no basis that can give one."""
        if self.basis is not None and not self.basis.suits(discretized):
            _LOGGER.debug("The reduced basis no longer suits the problems. Discarding it.")
            self.basis = None
            self.estimator = ErrorEstimator()
        if self.basis is None:
            return None
        return self.basis.solve(discretized)

    def solve_full(
        self, discretized: DiscretizedProblem, reduced: ReducedSolution | None
    ) -> tuple[Solution, float]:
        """Return the full solution, and the largest relative stress error of the reduced one."""
        if isinstance(self.solver, ContactSolver):  # contact is nonlinear, so it has no basis
            return discretized.to_solution(self.solver.solve(discretized)), 0.0
        initial_guess = reduced.displacement if reduced else None
        displacement = self.solver.solve(discretized, initial_guess)

        # The basis is detached while it changes, so that Ctrl-C cannot leave it half updated.
        basis = self.basis or ReducedBasis(discretized)
        self.basis = None
        stress_error = basis.update(discretized, displacement, reduced)
        self.basis = basis
        self._last_full = discretized, displacement
        return discretized.to_solution(displacement), stress_error

    def full_displacement(self, discretized: DiscretizedProblem) -> Array:
        """Return the full displacement of a problem without contact, in the solver's numbering.

        Nothing is solved if the last full solve was of the same equations.
        """
        if self._last_full is None or not _has_same_equations(discretized, self._last_full[0]):
            self.solve_full(discretized, self.solve_reduced(discretized))
        assert self._last_full is not None
        return self._last_full[1]

    def evaluate(
        self, discretized: DiscretizedProblem, measure: Measure, output_tolerance: float
    ) -> Mapping[str, Any]:
        """Measure the reduced solution if it is within the tolerance, and else the full one."""
        reduced = self.solve_reduced(discretized)
        reduced_outputs = _try_to_measure(measure, discretized, reduced)
        if reduced is None or reduced_outputs is None:
            solution, _ = self.solve_full(discretized, reduced)
            return measure(solution)

        estimator = self.estimator
        accepted = estimator.is_within_tolerance(reduced, reduced_outputs, output_tolerance)
        if accepted and not estimator.count_toward_spot_check():
            return Evaluation(reduced_outputs, tolerance=output_tolerance)

        solution, stress_error = self.solve_full(discretized, reduced)
        full_outputs = measure(solution)
        error = estimator.calibrate(reduced, reduced_outputs, full_outputs, stress_error)
        return Evaluation(full_outputs, spot_check_error=error if accepted else None)


def _has_same_equations(first: DiscretizedProblem, second: DiscretizedProblem) -> bool:
    return (
        np.array_equal(first.loads, second.loads)
        and np.array_equal(first.prescribed, second.prescribed)
        and first.has_same_matrix(second)
    )


def _try_to_measure(
    measure: Measure, discretized: DiscretizedProblem, reduced: ReducedSolution | None
) -> Mapping[str, Any] | None:
    """Return the outputs of the reduced solution, or None if there is none or `measure` fails."""
    if reduced is None:
        return None
    try:
        return measure(discretized.to_solution(reduced.displacement))
    except Exception:
        # A poor reduced solution may be the cause. If not, the full one raises the error again.
        return None
