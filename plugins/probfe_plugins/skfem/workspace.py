"""Keep what the solves on one mesh share, and choose between a full and a reduced solution.

Each full solve extends a reduced basis. The reduced solution of the next problem then serves as
the initial guess of its full solve. If the caller allows an error in the outputs, and the error
estimate is within it, the reduced solution replaces the full solve. If it is not, the iterations
of the full solve may still be stopped as soon as the outputs are safely within that error.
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
from probfe_plugins.skfem.error_estimator import ErrorEstimator, Prediction, largest_error
from probfe_plugins.skfem.linear_constraints import LinearConstraints
from probfe_plugins.skfem.reduced_basis import ReducedBasis, ReducedSolution
from probfe_plugins.skfem.solver import TOLERANCE, ConjugateGradientSolver

_LOGGER = logging.getLogger(__name__)

Measure = Callable[[Solution], Mapping[str, Any]]

# A heuristic: a solve that is stopped any later saves too little to give up an exact run for.
_MIN_EARLY_STOP_TOLERANCE = 10 * TOLERANCE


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
        #: Whether reduced solutions have been asked for, and not only initial guesses.
        self._reduces_runs = False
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
            workspace._reduces_runs = self._reduces_runs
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
        displacement = self.solver.solve(discretized, reduced.displacement if reduced else None)
        stress_error = self._record(discretized, displacement, TOLERANCE, reduced)
        return discretized.to_solution(displacement), stress_error

    def _record(
        self,
        discretized: DiscretizedProblem,
        displacement: Array,
        accuracy: float,
        reduced: ReducedSolution | None,
    ) -> float:
        """Offer a solution of the full equations to the basis, and compare the reduced one."""
        # The basis is detached while it changes, so that Ctrl-C cannot leave it half updated.
        basis = self.basis or ReducedBasis(discretized)
        self.basis = None
        error = basis.update(discretized, displacement, accuracy, reduced, self._reduces_runs)
        self.basis = basis
        if accuracy <= TOLERANCE:
            self._last_full = discretized, displacement
        return error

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
        """Measure the cheapest solution whose outputs are within the tolerance."""
        self._reduces_runs = True
        reduced = self.solve_reduced(discretized)
        prediction = _try_to_measure(measure, discretized, reduced)
        if prediction is None:
            solution, _ = self.solve_full(discretized, reduced)
            return measure(solution)

        estimator = self.estimator
        accepted = estimator.is_within_tolerance(prediction, output_tolerance)
        if accepted:
            assert self.basis is not None
            self.basis.count_fit(is_poor=False)
            if not estimator.reduced_checks.count():
                return Evaluation(prediction.outputs, tolerance=output_tolerance)
        else:
            accuracy = estimator.early_stop_tolerance(prediction, output_tolerance)
            if accuracy > _MIN_EARLY_STOP_TOLERANCE:
                outputs, error = self._stop_early(discretized, measure, prediction, accuracy)
                if error is None:
                    return Evaluation(outputs, tolerance=output_tolerance)
                return Evaluation(outputs, spot_check_error=error)

        solution, stress_error = self.solve_full(discretized, reduced)
        outputs = measure(solution)
        error = estimator.calibrate(prediction, solution, outputs, stress_error)
        return Evaluation(outputs, spot_check_error=error if accepted else None)

    def _stop_early(
        self,
        discretized: DiscretizedProblem,
        measure: Measure,
        prediction: Prediction,
        accuracy: float,
    ) -> tuple[Mapping[str, Any], float | None]:
        """Solve the full equations only to some accuracy, and return the outputs and None.

        If a spot check is due, go on to the end. Then return the exact outputs, and the error that
        stopping early would have left in them.
        """
        assert isinstance(self.solver, ConjugateGradientSolver)
        estimator = self.estimator
        displacement = self.solver.solve(discretized, prediction.reduced.displacement, accuracy)
        solution = discretized.to_solution(displacement)
        outputs = measure(solution)
        error = None
        if estimator.early_stop_checks.count():
            early_outputs = outputs
            displacement = self.solver.solve(discretized, displacement)
            solution = discretized.to_solution(displacement)
            outputs = measure(solution)
            error = largest_error(early_outputs, outputs)
            estimator.calibrate_early_stop(error, accuracy)
            accuracy = TOLERANCE
        stress_error = self._record(discretized, displacement, accuracy, prediction.reduced)
        estimator.calibrate(prediction, solution, outputs, stress_error)
        return outputs, error


def _has_same_equations(first: DiscretizedProblem, second: DiscretizedProblem) -> bool:
    return (
        np.array_equal(first.loads, second.loads)
        and np.array_equal(first.prescribed, second.prescribed)
        and first.has_same_matrix(second)
    )


def _try_to_measure(
    measure: Measure, discretized: DiscretizedProblem, reduced: ReducedSolution | None
) -> Prediction | None:
    """Return the reduced solution with its outputs, or None if there is none or `measure` fails."""
    if reduced is None:
        return None
    try:
        solution = discretized.to_solution(reduced.displacement)
        return Prediction(reduced, solution, measure(solution))
    except Exception:
        # A poor reduced solution may be the cause. If not, the full one raises the error again.
        return None
