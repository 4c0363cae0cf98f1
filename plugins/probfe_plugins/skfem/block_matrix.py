"""Apply a symmetric matrix of 3 x 3 blocks, and run one cycle of a two-grid preconditioner on it.

Each pass over the matrix works on the subdomains in parallel, and on the separator alone.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem import gauss_seidel, threads

#: The start and the end of a range of nodes.
NodeRange = tuple[int, int]


class BlockMatrix:
    """The upper triangle of a symmetric matrix, in compressed sparse rows of 3 x 3 blocks.

    `blocks` has a row of nine entries for each block. After filling it, call `prepare_smoother`.
    No block may join two of the `subdomains`. The nodes after the last of them are the separator.
    """

    def __init__(
        self, row_starts: Array, columns: Array, subdomains: list[NodeRange] | None = None
    ) -> None:
        self.row_starts = row_starts.astype(np.uint32, copy=False)
        self.columns = columns.astype(np.uint32, copy=False)
        self.node_count = len(row_starts) - 1
        self._subdomains = subdomains or [(0, self.node_count)]
        self._separator = self._subdomains[-1][1], self.node_count
        self.blocks = np.empty((len(columns), 9))
        # The smoother needs few digits, and its speed is limited by the bytes that it reads.
        self._smoother_blocks = np.empty(self.blocks.shape, dtype=np.float32)

    def prepare_smoother(self, constrained: Array | None = None) -> None:
        """Decouple the DOFs (nodes, 3) that are flagged, and give the smoother the new blocks."""
        if constrained is None:
            constrained = np.zeros((self.node_count, 3), dtype=bool)
        self._diagonal_inverses = gauss_seidel.apply_constraints(
            self.row_starts, self.columns, self.blocks, constrained, self._smoother_blocks
        )
        self._diagonal = self.blocks.take(self.row_starts[:-1], axis=0)[:, ::4].copy()

    def diagonal(self) -> Array:
        """Return the diagonal entries, with shape (nodes, 3). The array must not be changed."""
        return self._diagonal

    def diagonal_inverses(self) -> Array:
        """Return the inverses (nodes, 3, 3) of the diagonal blocks."""
        return self._diagonal_inverses.reshape(-1, 3, 3)

    def block_rows(self) -> Array:
        """Return the row of each block."""
        return np.repeat(np.arange(self.node_count, dtype=np.uint32), np.diff(self.row_starts))

    def to_scipy(self) -> sparse.bsr_array:
        """Return a copy with both triangles."""
        blocks = self.blocks.reshape(-1, 3, 3).copy()
        blocks[self.row_starts[:-1]] /= 2
        pattern = self.columns.view(np.int32), self.row_starts.view(np.int32)
        upper = sparse.bsr_array((blocks, *pattern), (3 * self.node_count, 3 * self.node_count))
        return upper + upper.T

    def __matmul__(self, vector: Array) -> Array:
        """Multiply by a vector of shape (nodes, 3)."""
        matrix = self.row_starts, self.columns, self.blocks
        vector = np.ascontiguousarray(vector, dtype=float)

        def multiply(nodes: NodeRange, product: Array) -> None:
            gauss_seidel.multiply(*matrix, *nodes, vector, product)

        product = self._sum_over_subdomains(multiply)
        multiply(self._separator, product)
        return product

    def precondition(self, residual: Array, coarse_correction: Callable[[Array], Array]) -> Array:
        """Approximate the solution for a residual by one symmetric two-grid cycle.

        The cycle is backward Gauss-Seidel smoothing, the coarse-grid correction, and forward
        Gauss-Seidel smoothing.
        """
        matrix = self.row_starts, self.columns, self._smoother_blocks
        inverses = self._diagonal_inverses
        residual = np.ascontiguousarray(residual, dtype=float)
        estimate = np.empty_like(residual)

        def pre_smooth(nodes: NodeRange, lower_product: Array) -> None:
            gauss_seidel.pre_smooth(*matrix, *nodes, inverses, residual, estimate, lower_product)

        def post_smooth(nodes: NodeRange, lower_product: Array) -> None:
            gauss_seidel.post_smooth(*matrix, *nodes, inverses, residual, estimate, lower_product)

        negative_residual = np.zeros_like(residual)
        pre_smooth(self._separator, negative_residual)
        negative_residual = self._sum_over_subdomains(pre_smooth, negative_residual)
        estimate -= coarse_correction(negative_residual)
        lower_product = self._sum_over_subdomains(post_smooth)
        post_smooth(self._separator, lower_product)
        return estimate

    def _sum_over_subdomains(
        self, add_to: Callable[[NodeRange, Array], None], total: Array | None = None
    ) -> Array:
        """Let `add_to` add each subdomain's share to `total` in parallel, and return the sum.

        All subdomains add to the separator's rows, so each thread gets an array of its own.
        """
        subdomains = self._subdomains
        shape = self.node_count, 3
        if total is None:
            total = np.zeros(shape)
        sums = [total, *(np.zeros(shape) for _ in subdomains[1:])]
        threads.parallel_map(lambda i: add_to(subdomains[i], sums[i]), range(len(subdomains)))
        for subdomain, partial_sum in zip(subdomains[1:], sums[1:], strict=True):
            for nodes in (slice(*subdomain), slice(*self._separator)):
                total[nodes] += partial_sum[nodes]
        return total
