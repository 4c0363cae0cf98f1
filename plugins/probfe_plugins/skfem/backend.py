"""The backend class, which checks each problem and hands it to the workspace of its mesh."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from probfe import InputError
from probfe.fe import Backend, OutputWeights, Problem, Sensitivities, Solution
from probfe_plugins.skfem import threads
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.formulations import CELL_TYPES, ELEMENT_FEATURES
from probfe_plugins.skfem.gradients import solve_adjoints
from probfe_plugins.skfem.solver import ConjugateGradientSolver
from probfe_plugins.skfem.workspace import Measure, Workspace

_LOGGER = logging.getLogger(__name__)


#: Raise this when a change alters any solution, so that stored runs are made again.
REVISION = 1


class SkfemBackend(Backend):
    """The default backend, which solves linear elasticity and contact within this process.

    It takes linear and quadratic tetrahedra, hexahedra and wedges, and has no options. It keeps
    its preconditioner and a reduced basis between problems on the same mesh, so later solves are
    faster than the first. That changes a full solution only within the solver's tolerance.
    """

    cell_types = CELL_TYPES
    solves_contact = True
    features = ELEMENT_FEATURES | {"adjoint", "constraints", "nodal-axes", "nodal-forces"}

    def __init__(self) -> None:
        self._per_thread = threading.local()  # threads that share a model each get a workspace

    def identity(self) -> tuple[str, int]:
        """Return the backend's name and revision, on which alone its solutions depend."""
        return "skfem", REVISION

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Copy without the workspace, which is large and changes no full solution."""
        return type(self), ()

    def solve(self, problem: Problem) -> Solution:
        """Solve the full problem, starting from the reduced solution if there is one."""
        with self._discretize(problem) as (workspace, discretized):
            solution, _ = workspace.solve_full(discretized, workspace.solve_reduced(discretized))
            return solution

    def evaluate(
        self, problem: Problem, measure: Measure, output_tolerance: float | None = None
    ) -> Mapping[str, Any]:
        """Measure the reduced solution if it is within the tolerance, and else the full one."""
        if not output_tolerance:
            return super().evaluate(problem, measure)
        with self._discretize(problem) as (workspace, discretized):
            return workspace.evaluate(discretized, measure, output_tolerance)

    def differentiate(
        self, problem: Problem, weigh: Callable[[Solution], Sequence[OutputWeights]]
    ) -> list[Sensitivities]:
        """Solve the adjoint of each output. The problem is not solved again if it was the last."""
        with self._discretize(problem) as (workspace, discretized):
            if not isinstance(workspace.solver, ConjugateGradientSolver):
                raise InputError("Contact is not linear, so it has no adjoint. Use differences.")
            displacement = workspace.full_displacement(discretized)
            outputs = weigh(discretized.to_solution(displacement))
            if not outputs:
                return []
            guesses = getattr(self._per_thread, "adjoints", None)
            sensitivities, self._per_thread.adjoints = solve_adjoints(
                workspace.solver, discretized, displacement, outputs, guesses
            )
            return sensitivities

    @contextlib.contextmanager
    def _discretize(self, problem: Problem) -> Iterator[tuple[Workspace, DiscretizedProblem]]:
        """Check the problem, and yield its discretized form with a workspace that suits it."""
        self.check(problem)
        with threads.reserve_cores() as cores:
            workspace = getattr(self._per_thread, "workspace", None)
            if workspace is None or not workspace.dof_map.matches(problem):
                # The old workspace is released first, so that the new one can use its memory.
                workspace = self._per_thread.workspace = None
                workspace = self._per_thread.workspace = _create_workspace(problem, cores)
            elif not workspace.dof_map.has_blocks_for(problem):
                workspace = self._per_thread.workspace = workspace.widened(problem)
            discretized = workspace.discretize(problem)
            discretized.check_elements()
            problem.check_supports()
            yield workspace, discretized


def _create_workspace(problem: Problem, cores: int) -> Workspace:
    node_count = len(problem.points)
    thread_count = threads.thread_count(cores, node_count)
    _LOGGER.info("Setting up the solver for %s nodes on %s threads.", node_count, thread_count)
    return Workspace(DofMap(problem, thread_count))
