"""The two preconditioners of a series of matrices, each with a record of what it costs.

Setting either up is costly, so that of an earlier matrix may serve a later one. It is then called
outdated. It stays symmetric and positive definite, and only takes more iterations.
"""

import abc
import functools

import numpy as np

from probfe import ModelError
from probfe.toolkit import Array
from probfe_plugins.skfem import work
from probfe_plugins.skfem.coarse_grid import CoarseGridCorrection
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.factorisation import SINGULAR_MESSAGE, Factorisation
from probfe_plugins.skfem.multigrid import AggregateCorrection, rigid_body_modes
from probfe_plugins.skfem.stiffness import StiffnessMatrix

# A heuristic: the diagonal at the nodes of long equations is raised by this share for the factor,
# in case a body is held by those equations alone.
_WEAK_SPRING = 1e-9
_MIN_PIVOT = 1e-11  # a heuristic: rounding alone may leave this share of a diagonal entry
_PACE_WITH_AGGREGATES = 2.0  # a heuristic, until it has been measured


class Preconditioner(abc.ABC):
    """An approximate inverse of the stiffness matrix.

    A pace is the number of iterations in which the error falls by the factor e. The classes'
    own values are heuristics, which measured ones replace.

    Attributes
    ----------
    is_set_up, is_outdated : bool
        Whether it can be applied, and whether it was set up for another matrix than the present.
    fresh_pace, outdated_pace : float
        The paces that are expected on its own matrix, and on a later one.
    smallest_eigenvalue : float
        That of the preconditioner times the matrix, as far as the last solve has shown it.
    """

    fresh_pace: float
    outdated_pace: float
    smallest_eigenvalue: float

    def __init__(self, stiffness: StiffnessMatrix) -> None:
        self._stiffness = stiffness
        self._block_count = len(stiffness.blocks)
        self.is_set_up = False
        self.is_outdated = False

    def set_up(self, discretized: DiscretizedProblem) -> None:
        """Set the preconditioner up for the problem whose matrix is assembled."""
        self.is_set_up = False  # in case this is interrupted
        self._set_up(discretized)
        self._stiffnesses_at_set_up = self._nodal_stiffnesses()
        self.is_outdated = False
        self.is_set_up = True

    def follow_matrix(self) -> None:
        """Note that the matrix has changed, and take on the change of its diagonal."""
        if self.is_set_up:
            self.is_outdated = True
            self._follow(self._stiffnesses_at_set_up / self._nodal_stiffnesses())

    def _nodal_stiffnesses(self) -> Array:
        diagonal = self._stiffness.diagonal()
        return diagonal[:, 0] + diagonal[:, 1] + diagonal[:, 2]

    @abc.abstractmethod
    def _follow(self, flexibilities: Array) -> None:
        """Adapt to a matrix whose nodes are more flexible, by these ratios, than at the set-up."""

    @abc.abstractmethod
    def _set_up(self, discretized: DiscretizedProblem) -> None: ...

    @abc.abstractmethod
    def __call__(self, residual: Array) -> Array:
        """Return the approximate solution for a residual, as a new array."""

    @property
    @abc.abstractmethod
    def iteration_work(self) -> float:
        """The work of one iteration, with the product by the matrix."""

    @property
    @abc.abstractmethod
    def set_up_work(self) -> float:
        """The work of the next `set_up`."""

    @property
    def repeated_set_up_work(self) -> float:
        """The work of a `set_up` after the first."""
        return self.set_up_work


class TwoGrid(Preconditioner):
    """Gauss-Seidel smoothing with a coarse-grid correction.

    The coarse grid of quadratic elements is their corners, and that of linear ones is aggregates.
    The nodes that `kept` flags stay on it.
    """

    fresh_pace = 1.0
    outdated_pace = 1.0
    smallest_eigenvalue = 0.1

    def __init__(self, stiffness: StiffnessMatrix, kept: Array) -> None:
        super().__init__(stiffness)
        self._kept = kept
        self._scale = 1.0
        self._coarse: CoarseGridCorrection | AggregateCorrection | None = None
        tables = [block.tables for block in stiffness.dof_map.blocks]
        self._is_linear = all(len(table.nodes) == table.linear_shapes.shape[1] for table in tables)
        if self._is_linear:
            self.fresh_pace = self.outdated_pace = _PACE_WITH_AGGREGATES

    def _set_up(self, discretized: DiscretizedProblem) -> None:
        coarse = self._coarse
        self._coarse = None  # so that one that is left half updated is not used again
        if isinstance(coarse, CoarseGridCorrection):
            coarse.update(discretized, self._stiffness)
        elif self._is_linear:
            coarse = coarse or AggregateCorrection(self._kept, self._block_count)
            coarse.update(self._stiffness, functools.partial(_free_modes, discretized))
        else:
            coarse = CoarseGridCorrection(discretized, self._stiffness, self._kept)
        self._coarse = coarse
        self._scale = 1.0

    def _follow(self, flexibilities: Array) -> None:
        self._scale = float(np.exp(np.log(flexibilities).mean()))

    def __call__(self, residual: Array) -> Array:
        """Return the result of one cycle."""
        return self._stiffness.precondition(residual, self._correct)

    def _correct(self, residual: Array) -> Array:
        assert self._coarse is not None
        correction = self._coarse(residual)
        if self._scale != 1:
            correction *= self._scale
        return correction

    @property
    def iteration_work(self) -> float:
        """The work of one iteration, with the product by the matrix."""
        fine = work.ITERATION_PER_BLOCK * self._block_count
        coarse = fine / 2 if self._coarse is None else self._coarse.apply_work
        return fine + coarse + 2 * work.ITERATION_OVERHEAD

    @property
    def set_up_work(self) -> float:
        """The work of the next `set_up`."""
        if self._coarse is not None:
            return self._coarse.update_work
        if self._is_linear:
            return work.AGGREGATION_PER_BLOCK * self._block_count + work.AGGREGATION_OVERHEAD
        return work.COARSE_GRID_PER_BLOCK * self._block_count + work.COARSE_GRID_OVERHEAD


class Direct(Preconditioner):
    """The Cholesky factor of the whole matrix.

    Attributes
    ----------
    factorisation : Factorisation
        The factor, and its size.
    """

    fresh_pace = 0.17
    outdated_pace = 0.7
    smallest_eigenvalue = 0.5

    def __init__(self, stiffness: StiffnessMatrix) -> None:
        super().__init__(stiffness)
        self.factorisation = Factorisation(stiffness)

    def _set_up(self, discretized: DiscretizedProblem) -> None:
        stiffness = self._stiffness
        constraints = discretized.constraints
        long_nodes = [] if constraints is None else constraints.long_dofs[::3] // 3
        positions = stiffness.row_starts[long_nodes]
        unchanged = stiffness.blocks[positions]
        try:
            stiffness.blocks[positions, ::4] *= 1 + _WEAK_SPRING
            self.factorisation.update(stiffness)
        finally:
            stiffness.blocks[positions] = unchanged
        if self.factorisation.smallest_pivot < _MIN_PIVOT:
            raise ModelError(SINGULAR_MESSAGE)

    def _follow(self, flexibilities: Array) -> None:
        self.factorisation.follow(flexibilities)

    def release(self) -> None:
        """Free the memory of the factor."""
        self.is_set_up = False
        self.factorisation.release()

    def __call__(self, residual: Array) -> Array:
        """Return the solution by the factor."""
        return self.factorisation(residual)

    @property
    def iteration_work(self) -> float:
        """The work of one iteration, with the product by the matrix."""
        product = work.PRODUCT_PER_BLOCK * self._block_count
        return product + self.factorisation.apply_work + work.ITERATION_OVERHEAD

    @property
    def set_up_work(self) -> float:
        """The work of the next `set_up`."""
        return self.factorisation.update_work

    @property
    def repeated_set_up_work(self) -> float:
        """The work of a `set_up` after the first."""
        return self.factorisation.factorisation_work


def _free_modes(discretized: DiscretizedProblem) -> Array:
    nodes = np.arange(len(discretized.points))
    return discretized.free.projectors(nodes) @ rigid_body_modes(discretized, nodes)
