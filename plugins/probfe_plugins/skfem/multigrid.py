"""Solve a matrix of linear elements approximately, at a cost that stays in step with its size.

The method is smoothed aggregation (Vanek, Mandel and Brezina, 1996). Neighbouring nodes form an
aggregate, whose six rigid motions are the unknowns of the next level. pyamg finds the aggregates.
Its own cycles are not used, since they are several times slower than those of `BlockMatrix`, and
cannot keep the nodes of badly shaped elements on every level.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from probfe import ModelError
from probfe.toolkit import Array
from probfe_plugins.skfem import gauss_seidel, work
from probfe_plugins.skfem.block_matrix import BlockMatrix
from probfe_plugins.skfem.cholesky import upper_blocks
from probfe_plugins.skfem.conjugate_gradients import ConjugateGradients
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.factorisation import SINGULAR_MESSAGE, Factorisation

#: A function that returns the rigid motions (nodes, 3, 6), which only multigrid needs.
Modes = Callable[[], Array]

# The constants below are heuristics. A coarse matrix is factorised if its factor is small, or is
# not large and has at most this many entries for each block of the fine matrix.
_SMALL_FACTOR_ENTRIES = 30_000_000
_LARGE_FACTOR_ENTRIES = 150_000_000
_MAX_ENTRIES_PER_FINE_BLOCK = 20
_MULTIGRID_MARGIN = 1.5  # by which its solves may be slower than those by a factor
_MIN_NODES = 100  # a smaller matrix is always factorised
_MAX_KEPT_SHARE = 0.8  # of the nodes. With more, a further level would hardly be smaller.
_MAX_COARSE_ERROR = 0.2  # the relative error, in energy, that an approximate coarse solve may have
_MAX_CYCLES = 8
_LANCZOS_STEPS = 10
_WEAK_SPRING = 1e-11  # of the diagonal, since the motions of an aggregate may be nearly dependent
_JACOBI_WEIGHT = 4 / 3  # over the largest eigenvalue, as in the paper


class CoarseSolver:
    """The solver for a series of coarse matrices with one pattern: a factor or multigrid.

    `kept` flags the nodes that stay on every level, and `fine_blocks` is the size of the matrix
    that the coarse one comes from.
    """

    def __init__(self, matrix: BlockMatrix, kept: Array, fine_blocks: int) -> None:
        self._factorisation = Factorisation(matrix)
        self._method: Factorisation | Multigrid = self._factorisation
        limit = np.clip(
            _MAX_ENTRIES_PER_FINE_BLOCK * fine_blocks, _SMALL_FACTOR_ENTRIES, _LARGE_FACTOR_ENTRIES
        )
        can_coarsen = kept.mean() <= _MAX_KEPT_SHARE and matrix.node_count > _MIN_NODES
        if can_coarsen and not self._factorisation.satisfies(lambda size: size.entries <= limit):
            self._method = Multigrid(kept, fine_blocks)

    def update(self, matrix: BlockMatrix, modes: Modes) -> None:
        """Set the solver up for a matrix."""
        if isinstance(self._method, Multigrid):
            self._method.update(matrix, modes)
            # On flat elements, multigrid may need so many cycles that the factor is faster.
            max_entries = self._method.apply_work / work.SOLVE_PER_ENTRY / _MULTIGRID_MARGIN
            max_entries = min(max_entries, _LARGE_FACTOR_ENTRIES)
            if not self._factorisation.satisfies(lambda size: size.entries <= max_entries):
                return
            self._method = self._factorisation
        self._factorisation.update(matrix)

    @property
    def apply_work(self) -> float:
        """The work of one solve."""
        return self._method.apply_work

    @property
    def update_work(self) -> float:
        """The work of `update`."""
        return self._method.update_work

    def __call__(self, load: Array) -> Array:
        """Return the solution for a load, or an approximation of it."""
        return self._method(load)


def rigid_body_modes(discretized: DiscretizedProblem, nodes: Array) -> Array:
    """Return some nodes' values (nodes, 3, 6) under three translations and three rotations."""
    rotation_nodes = discretized.problem.elimination.rotation_nodes
    is_rotation = np.isin(discretized.dof_map.order[nodes], rotation_nodes)
    points = discretized.points[nodes]
    positions = points[~is_rotation]
    size = np.ptp(positions, axis=0).max()
    offsets = (points - positions.mean(axis=0)) / size
    rotations = np.cross(np.eye(3), offsets[:, None]).transpose(0, 2, 1)
    translations = np.broadcast_to(np.eye(3), rotations.shape)
    modes = np.concatenate([translations, rotations], axis=2)
    modes[is_rotation] = np.eye(3, 6, 3) / size
    return modes


class AggregateCorrection:
    """The correction of a residual on the aggregates of a matrix's nodes, and on the `kept` nodes.

    The six unknowns of an aggregate count as two nodes of the next level.
    """

    def __init__(self, kept: Array, fine_blocks: int) -> None:
        self._kept = kept
        self._fine_blocks = fine_blocks
        self._coarse: BlockMatrix | None = None

    def update(self, matrix: BlockMatrix, modes: Modes) -> None:
        """Set the correction up for a matrix whose smoother is prepared."""
        full = matrix.to_scipy()
        tentative, coarse_modes = _tentative_prolongation(full, modes(), self._kept)
        weights = np.where(self._kept, 0, _JACOBI_WEIGHT / _largest_jacobi_eigenvalue(matrix))
        jacobi = _block_diagonal(weights[:, None, None] * matrix.diagonal_inverses())
        prolongation = tentative - jacobi @ (full @ tentative)
        row_starts, columns, blocks = upper_blocks(prolongation.T @ (full @ prolongation))
        del full
        self._prolongation = (
            prolongation.indptr.astype(np.uint32),
            prolongation.indices.astype(np.uint32),
            prolongation.data.reshape(-1, 9).astype(np.float32),
        )
        self._update_coarse(*_with_full_diagonal(row_starts, columns, blocks), coarse_modes)
        self.apply_work = work.PRODUCT_PER_BLOCK * len(prolongation.indices)
        self.apply_work += self._solver.apply_work
        self.update_work = work.AGGREGATION_PER_BLOCK * len(matrix.blocks)
        self.update_work += self._solver.update_work

    def _update_coarse(
        self, row_starts: Array, columns: Array, blocks: Array, modes: Array
    ) -> None:
        coarse = self._coarse
        if not (
            coarse is not None
            and np.array_equal(coarse.row_starts, row_starts)
            and np.array_equal(coarse.columns, columns)
        ):
            coarse = BlockMatrix(row_starts, columns)
            kept = np.arange(coarse.node_count) >= coarse.node_count - self._kept.sum()
            self._solver = CoarseSolver(coarse, kept, self._fine_blocks // 2)
            self._coarse = coarse
        coarse.blocks = blocks
        self._solver.update(coarse, lambda: modes)

    def __call__(self, residual: Array) -> Array:
        """Return the correction for a residual."""
        assert self._coarse is not None
        restricted = np.zeros((self._coarse.node_count, 3))
        gauss_seidel.add_transposed_product(*self._prolongation, residual, restricted)
        return gauss_seidel.multiply_rows(*self._prolongation, self._solver(restricted))


class Multigrid:
    """An approximate inverse: a few cycles, combined by the Chebyshev iteration.

    Unlike conjugate gradients, that is a linear operator, as a preconditioner must be. It is
    positive definite, since a cycle times the matrix has its eigenvalues between 0 and 1.
    """

    def __init__(self, kept: Array, fine_blocks: int) -> None:
        self._correction = AggregateCorrection(kept, fine_blocks)

    def update(self, matrix: BlockMatrix, modes: Modes) -> None:
        """Set the cycle up for a matrix, and find how many cycles a solve needs."""
        matrix.prepare_smoother()
        self._matrix = matrix
        self._correction.update(matrix, modes)
        iteration = _run_lanczos(matrix, self._cycle)
        self._smallest = min(iteration.eigenvalue_range()[0], 1 - _MAX_COARSE_ERROR)
        centre_over_radius = (1 + self._smallest) / (1 - self._smallest)
        needed = math.acosh(1 / _MAX_COARSE_ERROR) / math.acosh(centre_over_radius + 1e-12)
        self._cycles = min(math.ceil(needed), _MAX_CYCLES)
        cycle_work = work.ITERATION_PER_BLOCK * len(matrix.blocks) + self._correction.apply_work
        self.apply_work = self._cycles * cycle_work
        self.update_work = self._correction.update_work + _LANCZOS_STEPS * cycle_work

    def _cycle(self, residual: Array) -> Array:
        return self._matrix.precondition(residual, self._correction)

    def __call__(self, load: Array) -> Array:
        """Return the approximate solution for a load (Saad, 2003, algorithm 12.1)."""
        centre = (1 + self._smallest) / 2
        radius = (1 - self._smallest) / 2
        step = self._cycle(load) / centre
        solution = step.copy()
        residual = load
        ratio = radius / centre
        for _ in range(self._cycles - 1):
            residual = residual - self._matrix @ step
            next_ratio = 1 / (2 * centre / radius - ratio)
            step *= next_ratio * ratio
            step += 2 * next_ratio / radius * self._cycle(residual)
            solution += step
            ratio = next_ratio
        return solution


def _run_lanczos(matrix: BlockMatrix, precondition: Callable[[Array], Array]) -> ConjugateGradients:
    """Return the iteration after some steps on a rough load, which is the same at every call."""
    diagonal = matrix.diagonal()
    load = np.random.default_rng(0).standard_normal(diagonal.shape) * np.sqrt(diagonal)
    solution = np.zeros_like(load)
    iteration = ConjugateGradients(matrix.__matmul__, precondition, load, solution, load.copy())
    while iteration.iterations < _LANCZOS_STEPS and not iteration.has_broken_down:
        iteration.step()
    if iteration.iterations == 0:
        raise ModelError(SINGULAR_MESSAGE)
    return iteration


def _largest_jacobi_eigenvalue(matrix: BlockMatrix) -> float:
    inverses = matrix.diagonal_inverses()
    iteration = _run_lanczos(matrix, lambda residual: np.einsum("nij,nj->ni", inverses, residual))
    return iteration.eigenvalue_range()[1]


def _block_diagonal(blocks: Array) -> sparse.bsr_array:
    numbers = np.arange(len(blocks) + 1, dtype=np.int32)
    return sparse.bsr_array((blocks, numbers[:-1], numbers))


def _tentative_prolongation(
    full: sparse.bsr_array, modes: Array, kept: Array
) -> tuple[sparse.bsr_array, Array]:
    """Return the prolongation before smoothing, and the rigid motions on the next level.

    The kept nodes come last there.
    """
    from pyamg import aggregation  # it is slow to import, and small problems do not need it

    count = len(kept)
    graph = sparse.csr_array((np.ones(len(full.indices)), full.indices, full.indptr))
    is_aggregated = ~kept & modes.any(axis=(1, 2))
    chosen = sparse.diags_array(is_aggregated.astype(float))
    graph = sparse.csr_array(chosen @ graph @ chosen)
    graph.sort_indices()
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    aggregates = aggregation.standard_aggregation(graph)[0]
    fitted, coarse_modes = aggregation.fit_candidates(aggregates, modes.reshape(-1, 6))

    # A node with none but kept neighbours is in no aggregate, and is kept as well.
    own = np.flatnonzero(is_aggregated & (np.diff(aggregates.indptr) == 0))
    own = np.concatenate([own, np.flatnonzero(kept)])
    rows = np.repeat(np.arange(count), np.diff(fitted.indptr))
    aggregate_nodes = 2 * aggregates.shape[1]
    rows = np.concatenate([rows, rows, own])
    columns = [2 * fitted.indices, 2 * fitted.indices + 1, aggregate_nodes + np.arange(len(own))]
    blocks = [fitted.data[..., :3], fitted.data[..., 3:], np.tile(np.eye(3), (len(own), 1, 1))]
    order = np.argsort(rows, kind="stable")
    row_starts = np.searchsorted(rows[order], np.arange(count + 1)).astype(np.int32)
    entries = np.concatenate(blocks)[order], np.concatenate(columns, dtype=np.int32)[order]
    shape = 3 * count, 3 * (aggregate_nodes + len(own))
    tentative = sparse.bsr_array((*entries, row_starts), shape)
    return tentative, np.concatenate([coarse_modes.reshape(-1, 3, 6), modes[own]])


def _with_full_diagonal(
    row_starts: Array, columns: Array, blocks: Array
) -> tuple[Array, Array, Array]:
    """Make a coarse matrix regular, where an aggregate has fewer than six independent motions."""
    count = len(row_starts) - 1
    shape = 3 * count, 3 * count
    upper = sparse.bsr_array((blocks.reshape(-1, 3, 3), columns, row_starts), shape)
    diagonal = upper.diagonal().reshape(-1, 3)
    springs = np.where(diagonal > 0, _WEAK_SPRING * diagonal, diagonal.mean() or 1.0)
    upper = upper + _block_diagonal(springs[:, :, None] * np.eye(3))
    upper.sort_indices()
    return upper.indptr, upper.indices, upper.data.reshape(-1, 9)
