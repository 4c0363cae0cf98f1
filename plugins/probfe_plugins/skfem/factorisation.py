"""Solve with a matrix through its Cholesky factor, and predict what that costs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from probfe import ModelError
from probfe.toolkit import Array
from probfe_plugins.skfem import work
from probfe_plugins.skfem.block_matrix import BlockMatrix
from probfe_plugins.skfem.cholesky import CholeskyFactor, CholeskyPlan, NotPositiveDefiniteError

SINGULAR_MESSAGE = (
    "The stiffness matrix is singular to rounding, so the displacements mean nothing. The part "
    "may be nearly a mechanism, or have hourglass modes, or moduli too far apart."
)

# A part of n nodes, with w of them in a cross-section, is like n / w^1.5 cubes. Nested dissection
# takes of the order of w^2 entries and w^3 operations for each. The factors are heuristics, at the
# low end of what the meshes of benchmarks/ give.
_ENTRIES_FACTOR = 20.0
_FLOPS_FACTOR = 7.0


class FactorSize(NamedTuple):
    """The size of a factorisation, with the attributes of a `CholeskyPlan`."""

    entries: float
    working_entries: float
    flops: float

    @property
    def bytes(self) -> float:
        """The memory that it needs while it is computed."""
        return 4 * self.entries + 8 * self.working_entries


class Factorisation:
    """The inverse of each of a series of matrices with one pattern, to about single precision.

    The factor is kept in single precision. That halves the bytes that a solve reads, and a
    preconditioner needs no more.

    Attributes
    ----------
    size : FactorSize
        An estimate on the low side at first, and exact once `analyse` has been called.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        self._pattern = matrix.row_starts, matrix.columns
        self._node_count = matrix.node_count
        self._plan: CholeskyPlan | None = None
        self._factor: CholeskyFactor | None = None
        self._pivot_weights: Array | None = None
        self.size = _estimate_size(matrix)

    def analyse(self) -> CholeskyPlan:
        """Order the nodes and find the factor's pattern, unless that has been done."""
        if self._plan is None:
            plan = self._plan = CholeskyPlan(*self._pattern)
            self.size = FactorSize(plan.entries, plan.working_entries, plan.flops)
        return self._plan

    def satisfies(self, condition: Callable[[FactorSize], bool]) -> bool:
        """Return whether the size meets an upper limit, with an analysis if the estimate does."""
        if not condition(self.size):
            return False
        self.analyse()
        return condition(self.size)

    @property
    def is_analysed(self) -> bool:
        """Whether `size` is exact."""
        return self._plan is not None

    @property
    def apply_work(self) -> float:
        """The work of one solve."""
        return work.SOLVE_PER_ENTRY * self.size.entries

    @property
    def update_work(self) -> float:
        """The work of the next `update`."""
        analysis = 0.0 if self.is_analysed else work.PLAN_PER_BLOCK * len(self._pattern[1])
        return analysis + self.factorisation_work

    @property
    def factorisation_work(self) -> float:
        """The work of an `update` after the first."""
        return work.factorisation(self.size.flops, self.size.entries, self._node_count)

    def update(self, matrix: BlockMatrix) -> None:
        """Factorise a matrix, or raise `ModelError`."""
        self.release()
        try:
            self._factor = self.analyse().factorise(matrix.blocks, dtype=np.float32)
        except NotPositiveDefiniteError:
            raise ModelError(SINGULAR_MESSAGE) from None

    def follow(self, flexibilities: Array) -> None:
        """Adapt the factor to a matrix whose nodes are more flexible by these ratios.

        A pivot is the stiffness of a node while the earlier nodes are free and the later ones are
        held. It thus depends on the node's own elements, and on the region that its front bounds.
        As a heuristic, its weight is the geometric mean of the ratios of those two.
        """
        plan = self.analyse()
        logarithms = np.log(flexibilities[plan.order])
        self._pivot_weights = np.exp((logarithms + plan.front_means(logarithms)) / 2)

    @property
    def smallest_pivot(self) -> float:
        """The smallest ratio of a pivot to its diagonal entry."""
        assert self._factor is not None
        return self._factor.smallest_pivot

    def release(self) -> None:
        """Free the memory of the factor."""
        self._factor = None
        self._pivot_weights = None

    def __call__(self, load: Array) -> Array:
        """Return the solution (nodes, 3) for a load."""
        assert self._factor is not None
        return self._factor.solve(load, self._pivot_weights)


def _estimate_size(matrix: BlockMatrix) -> FactorSize:
    """Estimate a factor's size from the band width, without the cost of an ordering."""
    count = matrix.node_count
    rows = np.arange(count)
    row_starts = matrix.row_starts.astype(np.int64)
    # Hubs and the threads' separator are numbered last, so the last column of a row may be far.
    widths = matrix.columns[row_starts[1:] - 1] - rows
    width = max(float(np.median(widths)), 1.0)
    entries = _ENTRIES_FACTOR * count * width**0.5
    return FactorSize(entries, 0.0, _FLOPS_FACTOR * count * width**1.5)
