"""Compress a problem's shape and loads to short vectors by random projection.

Each of those has up to hundreds of thousands of numbers. The projection is the count sketch of
Charikar, Chen and Farach-Colton (2002), which adds each number, with a random sign, to a random
one of a few sums. It is linear and roughly keeps lengths. So it shows cheaply whether a problem's
data are a combination of earlier problems' data, and it catches a change that is too local for
the sample points of the hyper-reduction to see.
"""

import functools

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem

# A heuristic: as many as the largest reduced basis has vectors. With far fewer, some combination of
# its snapshots would match the projection of any field.
_SUMS_PER_COMPONENT = 400


class RandomProjection:
    """Fixed random projections for all the problems on one mesh.

    A change of shape is measured from the `nominal` problem.
    """

    def __init__(self, nominal: DiscretizedProblem, generator: np.random.Generator) -> None:
        self._nominal = nominal
        self._of_dofs = count_sketch(nominal.points.size, generator, 2 * _SUMS_PER_COMPONENT)
        self._shape_generator = generator.spawn(1)[0]

    @functools.cached_property
    def _of_shape(self) -> sparse.csr_array:
        """The projection of a motion of the nodes, which a fixed shape never needs."""
        to_strains = _link_strain_matrix(self._nominal)
        sketch = count_sketch(to_strains.shape[0], self._shape_generator)
        return sparse.csr_array(sketch @ to_strains)

    def project_shape(self, discretized: DiscretizedProblem) -> Array:
        """Project the change of shape, as a strain."""
        projected = np.zeros((_SUMS_PER_COMPONENT, 3))
        if not np.array_equal(discretized.points, self._nominal.points):
            sums = self._of_shape @ (discretized.points - self._nominal.points)
            projected[: len(sums)] = sums
        return projected.ravel()

    def project_nodal(self, vectors: Array) -> Array:
        """Project a field of shape (nodes, 3)."""
        return self._of_dofs @ vectors.ravel()


def count_sketch(
    size: int, generator: np.random.Generator, max_rows: int = _SUMS_PER_COMPONENT
) -> sparse.csc_array:
    """Return a matrix with `size` columns, each of which has +1 or -1 in one random row.

    The rows share the columns evenly, so nothing is lost if there are no more columns than rows.
    """
    row_count = min(size, max_rows)
    signs = generator.choice([-1.0, 1.0], size)
    rows = generator.permutation(size) % row_count
    return sparse.csc_array((signs, rows, np.arange(size + 1)), (row_count, size))


def _link_strain_matrix(nominal: DiscretizedProblem) -> sparse.csr_array:
    """Return the matrix that turns a motion of the nodes into the strain of links between them.

    A link joins two consecutive nodes of an element. Its strain is the relative motion of its
    ends divided by its length.
    """
    node_count = len(nominal.points)
    blocks = nominal.dof_map.blocks
    starts = np.concatenate([block.cells[:, :-1].ravel() for block in blocks])
    ends = np.concatenate([block.cells[:, 1:].ravel() for block in blocks])
    linked = sparse.csr_array(
        (np.ones(len(starts), bool), (starts, ends)), (node_count, node_count)
    )
    starts, ends = linked.nonzero()  # each link once

    lengths = np.linalg.norm(nominal.points[ends] - nominal.points[starts], axis=1)
    values = np.outer(1 / lengths, [-1, 1]).ravel()
    columns = np.column_stack([starts, ends]).ravel()
    row_starts = 2 * np.arange(len(starts) + 1)
    return sparse.csr_array((values, columns, row_starts), (len(starts), node_count))
