"""A sparse Cholesky factorisation of symmetric positive definite matrices of 3 x 3 blocks.

The method is multifrontal (Duff and Reid, 1983). Nodes whose columns of the factor have nearly the
same pattern form a supernode. Each supernode is eliminated in a dense matrix, its front, by LAPACK
and BLAS. What remains of the front, its update, is added to the front of the parent supernode.

No library does this job on our terms. SciPy has only the LU factorisation of SuperLU, which stores
both triangles and has no nested dissection. CHOLMOD's supernodal part is under the GPL. QDLDL works
column by column, without BLAS. MUMPS needs a system library, and MKL PARDISO has no build for Arm.
"""

import itertools

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg, sparse

from probfe.toolkit import Array
from probfe_plugins.skfem import cholesky_kernels as kernels
from probfe_plugins.skfem import lanes
from probfe_plugins.skfem.cholesky_ordering import nested_dissection

# A heuristic: this many right-hand sides share a pass over the factor. More would leave the cache.
_LOADS_PER_PASS = 8


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """The matrix is indefinite, singular to rounding, or not finite. `node` is where it showed."""

    def __init__(self, node: int) -> None:
        super().__init__(node)
        self.node = node

    def __str__(self) -> str:
        return f"The matrix is not positive definite: the pivot of node {self.node} is not above 0."


class CholeskyPlan:
    """The ordering and the symbolic analysis, which serve every matrix with one sparsity pattern.

    Parameters
    ----------
    row_starts, columns : ndarray
        The upper triangle's pattern of blocks, in compressed sparse row form. Every diagonal block
        is present, and no block is given twice. The graph need not be connected.
    order : ndarray, optional
        The order in which to eliminate the nodes, such as that of a plan for a similar pattern.
        The default is found by nested dissection.

    Attributes
    ----------
    order : ndarray
        The nodes in the order of their elimination.
    entries : int
        The numbers that a factor stores. A solve reads each of them twice.
    working_entries : int
        The further numbers that are stored while a factorisation runs.
    flops : float
        The additions and multiplications of a factorisation.
    """

    def __init__(self, row_starts: Array, columns: Array, order: Array | None = None) -> None:
        node_count = len(row_starts) - 1
        rows = np.repeat(np.arange(node_count, dtype=np.int32), np.diff(row_starts))
        columns = columns.astype(np.int32)
        self._block_count = len(columns)
        self._diagonal_blocks = np.flatnonzero(rows == columns)
        if not np.array_equal(rows[self._diagonal_blocks], np.arange(node_count)):
            raise ValueError("The pattern must have each diagonal block exactly once.")
        if (columns < rows).any() or (columns >= node_count).any():
            raise ValueError("The pattern must be the upper triangle of a square matrix.")
        if order is None:
            order = nested_dissection(_graph(rows, columns, node_count))
        elif not np.array_equal(np.sort(order), np.arange(node_count)):
            raise ValueError("The order must have each node exactly once.")

        self._find_supernodes(order, _lower_triangle(rows, columns, order).tocsr())
        lower = _lower_triangle(rows, columns, self.order)
        by_row = lower.tocsr()
        if by_row.nnz < self._block_count:
            raise ValueError("The pattern has a block twice.")
        supernode_of = np.repeat(np.arange(len(self._widths)), self._widths)
        self._front_starts = _starts(self._widths + self._heights)
        #: The nodes of all fronts. Each has its supernode's own first, and then the later ones.
        self._front_nodes = kernels.front_nodes(
            *_pattern(by_row), supernode_of, self._parents, self._front_starts
        )
        by_column = lower.tocsc()
        self._lower = *_pattern(by_column), by_column.data
        self._plan_storage()

    def _find_supernodes(self, order: Array, lower: sparse.csr_array) -> None:
        """Group the nodes into supernodes, and number these so that each follows its subtree."""
        parents, heights = kernels.elimination_tree(*_pattern(lower))
        children = np.lexsort((-heights, parents))
        last_node_of = kernels.merge_columns(parents, heights, children[parents[children] >= 0])
        last_nodes, supernode_of = np.unique(last_node_of, return_inverse=True)
        parent_nodes = parents[last_nodes]
        supernode_parents = np.where(parent_nodes >= 0, supernode_of[parent_nodes], -1)

        numbers = _postorder_numbers(supernode_parents.tolist())
        sequence = np.argsort(numbers)
        self.order: Array = order[np.argsort(numbers[supernode_of], kind="stable")]
        #: The nodes of each supernode, and the later nodes that are coupled to it.
        self._widths = np.bincount(supernode_of)[sequence]
        self._heights = heights[last_nodes][sequence]
        self._parents = np.where(supernode_parents >= 0, numbers[supernode_parents], -1)[sequence]
        by_parent = np.argsort(self._parents, kind="stable")
        bounds = np.searchsorted(self._parents[by_parent], np.arange(len(numbers) + 1))
        self._children = [by_parent[start:stop] for start, stop in itertools.pairwise(bounds)]

    def _plan_storage(self) -> None:
        """Place each supernode's columns in the factor, and its update in the working memory."""
        widths = 3 * self._widths
        heights = 3 * self._heights
        self._factor_starts = _starts(kernels.stored_entries(self._widths, self._heights))
        self._largest_front = int((widths + heights).max(initial=0))
        self._update_starts, self._update_entries = _place_updates(self._parents, heights**2)
        self._panel_entries = int((widths * (widths + heights)).max(initial=0))
        self.entries = int(self._factor_starts[-1])
        self.working_entries = self._panel_entries + self._update_entries
        self.flops = float(np.sum(widths * (widths**2 / 3 + widths * heights + heights**2)))

    def front_means(self, values: Array) -> Array:
        """Return the mean of some nodal values over each node's front, both in the plan's order."""
        sums = np.add.reduceat(values[self._front_nodes], self._front_starts[:-1])
        return np.repeat(sums / np.diff(self._front_starts), self._widths)

    def factorise(
        self, blocks: Array, dtype: DTypeLike = np.float64, arithmetic: DTypeLike = np.float64
    ) -> "CholeskyFactor":
        """Factorise a matrix that has the plan's pattern.

        Parameters
        ----------
        blocks : ndarray
            The nine entries of each block of the pattern, row by row.
        dtype : dtype, default float64
            The precision in which the factor is kept. float32 halves its memory and the time of a
            solve, and gives a preconditioner that is still symmetric and positive definite.
        arithmetic : dtype, default float64
            The precision of the factorisation. float32 is up to twice as fast, but breaks down on
            a matrix with a condition number above about 1e7.

        Raises
        ------
        NotPositiveDefiniteError
            If a pivot is not positive. Rounding may leave the pivots of a singular matrix just
            above zero, which the factor's `smallest_pivot` shows.
        """
        blocks = np.ascontiguousarray(blocks, dtype=float).reshape(self._block_count, 9)
        diagonal = blocks[self._diagonal_blocks[self.order], ::4]
        is_valid = ((diagonal > 0) & np.isfinite(diagonal)).all(axis=1)
        if not is_valid.all():
            raise NotPositiveDefiniteError(int(self.order[is_valid.argmin()]))
        # Scaled to a unit diagonal, a matrix in any units is within the range of float32.
        scales = diagonal**-0.5

        values = np.empty(self.entries, dtype)
        pivots = np.empty(scales.size)
        panel = np.empty(self._panel_entries, arithmetic)
        updates = np.empty(self._update_entries, arithmetic)
        places = np.empty(len(self.order), np.int64)
        potrf = linalg.get_lapack_funcs("potrf", dtype=arithmetic)
        trsm, syrk = linalg.get_blas_funcs(("trsm", "syrk"), dtype=arithmetic)
        fronts = self._front_starts, self._front_nodes, self._widths, self._update_starts

        first = 0
        sizes = zip((3 * self._widths).tolist(), (3 * self._heights).tolist(), strict=True)
        for supernode, (width, height) in enumerate(sizes):
            children = self._children[supernode]
            nodes = self._front_nodes[slice(*self._front_starts[supernode : supernode + 2])]
            kernels.start_front(*self._lower, blocks, scales, nodes, width, places, panel)
            if len(children):
                kernels.add_updates(*fronts, supernode, children, places, updates, panel, True)
            square = _matrix_at(panel, 0, width, width)
            _, failed_column = potrf(square, lower=1, clean=0, overwrite_a=1)
            if failed_column:
                raise NotPositiveDefiniteError(int(self.order[(first + failed_column - 1) // 3]))
            if height:
                below = _matrix_at(panel, width * width, height, width)
                update = _matrix_at(updates, self._update_starts[supernode], height, height)
                trsm(1.0, square, below, side=1, lower=1, trans_a=1, overwrite_b=1)
                syrk(-1.0, below, beta=0.0, c=update, lower=1, overwrite_c=1)
                if len(children):
                    kernels.add_updates(*fronts, supernode, children, places, updates, panel, False)
            pivots[first : first + width] = square.diagonal()
            kernels.store_columns(panel, width, height, values[self._factor_starts[supernode] :])
            first += width
        if not np.isfinite(pivots).all():  # not every LAPACK stops at NaN
            raise NotPositiveDefiniteError(int(self.order[np.isfinite(pivots).argmin() // 3]))
        return CholeskyFactor(self, values, scales, float(pivots.min(initial=1.0)) ** 2)


class CholeskyFactor:
    """A factorised matrix. Its solves work in double precision, however the factor is kept.

    Attributes
    ----------
    plan : CholeskyPlan
        The plan that it was made by.
    smallest_pivot : float
        The smallest ratio of a pivot to its diagonal entry. Near the precision of the arithmetic,
        it shows that the matrix is singular to rounding.
    """

    def __init__(
        self, plan: CholeskyPlan, values: Array, scales: Array, smallest_pivot: float
    ) -> None:
        self.plan = plan
        self.smallest_pivot = smallest_pivot
        self._values = values
        self._scales = scales

    def solve(self, load: Array, pivot_weights: Array | None = None) -> Array:
        """Return the solution for one right-hand side, of shape (nodes, 3) or (3 * nodes,).

        `pivot_weights` has a weight for each node, in the plan's order. With those as the diagonal
        matrix W, the result is L^-T W L^-1 times the load. That lets an old factor follow a change
        of the moduli roughly.
        """
        return self.solve_many(load[None], pivot_weights)[0]

    def solve_many(self, loads: Array, pivot_weights: Array | None = None) -> Array:
        """Return the solutions for the right-hand sides along the first axis of `loads`."""
        plan = self.plan
        by_node = np.ascontiguousarray(loads, dtype=float).reshape(len(loads), len(plan.order), 3)
        solutions = np.empty_like(by_node)
        fronts = plan._front_starts, plan._front_nodes, plan._widths
        local = np.empty((_LOADS_PER_PASS, plan._largest_front + lanes.WIDTH))
        for start in range(0, len(loads), _LOADS_PER_PASS):
            batch = slice(start, start + _LOADS_PER_PASS)
            vectors = np.empty_like(by_node[batch])
            kernels.scale(by_node[batch], self._scales, plan.order, vectors)
            kernels.substitute_forward(*fronts, self._values, vectors, local)
            if pivot_weights is not None:
                kernels.weight(vectors, pivot_weights)
            kernels.substitute_backward(*fronts, self._values, vectors, local)
            kernels.unscale(vectors, self._scales, plan.order, solutions[batch])
        return solutions.reshape(loads.shape)


def upper_blocks(matrix: sparse.sparray) -> tuple[Array, Array, Array]:
    """Return the `row_starts`, `columns` and `blocks` of a symmetric SciPy matrix."""
    full = sparse.bsr_array(matrix, blocksize=(3, 3))
    if not full.has_canonical_format:
        full = full.sorted_indices()
        full = sparse.bsr_array((full.data, full.indices, full.indptr), full.shape)
        full.sum_duplicates()  # this is a slow loop, which sorting has mostly made needless
    rows = np.repeat(np.arange(len(full.indptr) - 1), np.diff(full.indptr))
    is_upper = full.indices >= rows
    return (
        _starts(is_upper)[full.indptr],
        full.indices[is_upper],
        full.data[is_upper].reshape(-1, 9),
    )


def _starts(counts: Array) -> Array:
    """Return where each of a series of ranges starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _pattern(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Array, Array]:
    """Return a pattern in fixed types, so that each kernel is compiled only once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


def _matrix_at(memory: Array, start: int, rows: int, columns: int) -> Array:
    """Return a view in column-major order, which LAPACK and BLAS overwrite without a copy."""
    return memory[start : start + rows * columns].reshape(columns, rows).T


def _graph(rows: Array, columns: Array, node_count: int) -> sparse.csr_array:
    """Return the symmetric graph of the blocks off the diagonal."""
    is_edge = rows != columns
    edges = np.ones(is_edge.sum(), bool), (rows[is_edge], columns[is_edge])
    upper = sparse.csr_array(edges, (node_count, node_count))
    return sparse.csr_array(upper + upper.T)


def _lower_triangle(rows: Array, columns: Array, order: Array) -> sparse.coo_array:
    """Return the reordered lower triangle, with the index k of a given block as each entry.

    Where the lower triangle has the transpose of the given block, the entry is -1 - k.
    """
    numbers = np.argsort(order).astype(np.int32)
    rows = numbers[rows]
    columns = numbers[columns]
    sources = np.arange(len(rows), dtype=np.int32)
    sources = np.where(rows > columns, sources, -1 - sources)
    positions = np.maximum(rows, columns), np.minimum(rows, columns)
    return sparse.coo_array((sources, positions), (len(order), len(order)))


def _postorder_numbers(parents: list[int]) -> Array:
    """Renumber a forest so that each subtree is a range of numbers that ends with its root.

    Every parent must come after its children. A root has the parent -1.
    """
    sizes = [1] * (len(parents) + 1)  # the last entry stands for a parent of all roots
    for child, parent in enumerate(parents):
        sizes[parent] += sizes[child]
    numbers = np.empty(len(parents), np.int64)
    free_ends = [len(parents)] * len(sizes)
    for child, parent in reversed(list(enumerate(parents))):
        numbers[child] = free_ends[child] = free_ends[parent] - 1
        free_ends[parent] -= sizes[child]
    return numbers


def _place_updates(parents: Array, sizes: Array) -> tuple[Array, int]:
    """Return where each supernode's update starts in the working memory, and that memory's size.

    The memory is two stacks, which grow towards each other from its two ends. The levels of the
    tree use them in turn, so a parent's update never overwrites those of its children.
    """
    sides = np.zeros(len(parents) + 1, np.int64)
    for supernode in reversed(range(len(parents))):
        sides[supernode] = 1 - sides[parents[supernode]]
    sides = sides[:-1]
    released = np.bincount(parents + 1, sizes, len(parents) + 1)[1:].astype(np.int64)
    low_top = np.cumsum(np.where(sides == 0, sizes, -released))
    high_top = np.cumsum(np.where(sides == 1, sizes, -released))
    total = int((low_top + high_top + released).max(initial=0))
    return np.where(sides == 0, low_top - sizes, total - high_top), total
