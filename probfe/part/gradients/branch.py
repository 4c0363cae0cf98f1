"""Hold the derivatives of an output with respect to the solution that it is measured on."""

from collections.abc import Callable

import numpy as np

from probfe.core.typing import Array
from probfe.fe.problem import Problem
from probfe.fe.sensitivities import OutputWeights
from probfe.fe.solution import Solution
from probfe.part.gradients.tensors import to_integration_points
from probfe.part.parameters import Values


class Branch:
    """An output as a smooth function of a solution. A peak that is tied has one for each place.

    The derivatives start at zero, and the caller adds to them.

    Attributes
    ----------
    value : float
        The output.
    by_displacement, by_points : ndarray
        The derivatives (nodes, 3) with respect to the displacement and to the coordinates.
    by_reactions : ndarray or None
        That with respect to the reactions, if the output is one.
    by_tensors : list of tuple
        Some elements of one block, and the derivative (elements, nodes, 6) with respect to each
        one's own stress or strain at its nodes.
    own_terms : callable or None
        If the output has parameters, such as a strength, a function of the inputs and the fields
        at the nodes. It returns one term, or one for each node, whose sum changes as the output.
    """

    def __init__(self, solution: Solution, value: float, is_strain: bool = False) -> None:
        self._solution = solution
        self._is_strain = is_strain
        self.value = float(value)
        self.by_displacement = np.zeros(solution.displacement.shape)
        self.by_points = np.zeros(solution.displacement.shape)
        self.by_reactions: Array | None = None
        self.by_tensors: list[tuple[Array, Array]] = []
        self.own_terms: Callable[[Values], Array] | None = None

    def finish(self) -> OutputWeights:
        """Return the derivatives in a backend's form. This completes `by_points`."""
        solution = self._solution
        problem = solution.problem
        field = solution.strain if self._is_strain else solution.stress
        tensors = to_integration_points(problem, field, self.by_tensors, self.by_points)
        self.by_tensors = []
        forces = np.zeros(solution.displacement.shape)
        if self.by_reactions is not None:
            forces = make_admissible(problem, forces, self.by_reactions)
        return OutputWeights(
            displacement=self.by_displacement,
            forces=forces,
            tensors=tensors,
            is_strain=self._is_strain,
        )


def make_admissible(problem: Problem, field: Array, at_supports: Array | None) -> Array:
    """Return a field that satisfies the constraints, and equals another where nodes are held.

    With None, it is zero there.
    """
    restraints = problem.restraints
    local = restraints.to_local(field)
    held = restraints.held
    local[held] = 0.0 if at_supports is None else restraints.to_local(at_supports)[held]
    if problem.constraints:
        local = problem.elimination.expand(local)
    return restraints.to_global(local)
