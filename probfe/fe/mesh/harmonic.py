"""Extend a motion of some nodes to the others, so that each component solves Laplace's equation.

A node's constraint is a projector, a 3 x 3 matrix that keeps the directions in which it is free.

The equations are solved by conjugate gradients. The preconditioner has Gauss-Seidel sweeps, and
between them an exact solution for one translation of each aggregate of nodes. Aggregates are made
by pairing strongly coupled nodes again and again (Notay 2010), so they suit flat elements too.
A sliver is so stiff that no translation of a part of it helps, so its nodes stay single.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl
from scipy import sparse
from scipy.sparse import linalg

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.mesh.elements import Element, determinants, inverses
from probfe.fe.mesh.topology import Topology

# These constants are heuristics.
# The conjugate gradients stop far below any tolerance of a shape.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12
_MAX_ITERATIONS = 20_000
# There are at most this many aggregates, times the root of the number of nodes. Solving for them
# then costs less than a sweep.
_AGGREGATES_PER_ROOT = 6
_MAX_SHARE_AFTER_PAIRING = 0.9  # if more aggregates than this remain, pairing has come to an end
# A tetrahedron is a sliver above this condition number of its Jacobian, in the Frobenius norm. The
# second limit is that of the stiffened matrix, in which a flat element is far stiffer still.
_SLIVER_CONDITION = 90.0
_STIFFENED_SLIVER_CONDITION = 25.0
_SLIVERS_PER_ROOT = 25  # at most so many count, times the root of the number of nodes
# This share of its diagonal makes an aggregate's equations regular, also in its held directions.
_REGULARIZATION = 1e-8
_ROUNDING = 1e-12
# So many entries of element matrices are computed, and assembled, at a time.
_CHUNK_ENTRIES = 200_000
_ASSEMBLY_ENTRIES = 20_000_000


class _Equations(NamedTuple):
    """The equations of one free motion, and the norm of the residual at which they are solved."""

    projectors: Array
    load: Array
    tolerance: float
    #: Whether anything moves along each axis.
    axes: Array


class Laplacian:
    """The finite element matrix of Laplace's equation, or with `corners` that of the corner nodes.

    With `stiffened`, each element counts the same whatever its volume, so that small and flat
    elements deform less.
    """

    def __init__(
        self, points: Array, topology: Topology, corners: bool = False, stiffened: bool = False
    ) -> None:
        matrix = sparse.csr_array((len(points), len(points)))
        for block in topology.blocks:
            element = block.element.linear if corners else block.element
            all_cells = block.cells[:, : len(element.nodes)]
            for cells in _split(all_cells, _ASSEMBLY_ENTRIES):
                matrix = matrix + _assemble(points, cells, element, stiffened)
        self.matrix = matrix
        diagonal = matrix.diagonal()
        self._diagonal = np.where(diagonal > 0, diagonal, 1)
        self._triangles = _triangle(matrix, np.less), _triangle(matrix, np.greater)
        limit = _STIFFENED_SLIVER_CONDITION if stiffened else _SLIVER_CONDITION
        single_nodes = _nodes_of_slivers(points, topology, limit)
        self._aggregates, self._coarse_pattern = _aggregate(matrix, single_nodes)
        #: The latest projectors with their coarse factor, which the axes of a move often share.
        self._latest: tuple[Array, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}  # SciPy cannot copy a factor

    def extend(self, prescribed: Array, projectors: Array) -> Array:
        """Add the motion in the free directions that makes the whole motion smoothest."""
        return self.extend_all([(prescribed, projectors)])[0]

    def extend_all(self, cases: Sequence[tuple[Array, Array]]) -> list[Array]:
        """Extend several motions, each of which is given with its projectors.

        Motions that move along different axes are independent, so they are solved as one.
        """
        motions = [np.array(prescribed, dtype=float) for prescribed, _ in cases]
        groups: list[dict[int, _Equations]] = []
        for index, (prescribed, projectors) in enumerate(cases):
            equations = self._equations(prescribed, projectors)
            if equations is None:
                continue
            for group in groups:
                if not any((equations.axes & other.axes).any() for other in group.values()):
                    group[index] = equations
                    break
            else:
                groups.append({index: equations})
        for group in groups:
            projectors = np.sum([equations.projectors for equations in group.values()], axis=0)
            load = np.sum([each.load / each.tolerance for each in group.values()], axis=0)
            # Threads only slow down the products of vectors, most of all on a busy machine.
            with _thread_pools().limit(limits=1, user_api="blas"):
                solution = _conjugate_gradients(self._preconditioner(projectors), load, 1.0)
            for index, equations in group.items():
                free_motion = np.einsum("nij,nj->ni", equations.projectors, solution)
                motions[index] += equations.tolerance * free_motion
        return motions

    def _equations(self, prescribed: Array, projectors: Array) -> _Equations | None:
        """Return the equations of the free motion, or None if there is no such motion."""
        projectors = np.ascontiguousarray(projectors, dtype=float)
        load = -np.einsum("nij,nj->ni", projectors, self.matrix @ prescribed)
        tolerance = max(
            _RELATIVE_TOLERANCE * np.linalg.norm(load),
            _ABSOLUTE_TOLERANCE * np.linalg.norm(prescribed * self._diagonal[:, None]),
        )
        if np.linalg.norm(load) <= tolerance:
            return None
        axes = _moving_axes(projectors, load)
        projectors = projectors * np.outer(axes, axes)
        load = np.einsum("nij,nj->ni", projectors, load)
        return _Equations(projectors, load, float(tolerance), axes)

    def _coarse_factor(self, projectors: Array) -> Any:
        """Factorise the equations for the translations of the aggregates."""
        loops = _loops()
        pattern = self._coarse_pattern
        count = pattern.shape[0]
        blocks = np.zeros((pattern.nnz, 3, 3))
        aggregates = self._aggregates
        loops.add_coarse_blocks(_rows(self.matrix), projectors, aggregates, _rows(pattern), blocks)
        # Rounding in the projectors would couple the components, and so fill the factor.
        blocks[np.abs(blocks) < _ROUNDING * np.abs(blocks).max(axis=(1, 2), keepdims=True)] = 0
        coarse = sparse.bsr_array((blocks, pattern.indices, pattern.indptr), (3 * count, 3 * count))
        springs = _REGULARIZATION * np.bincount(aggregates, self._diagonal).repeat(3)
        return linalg.splu(
            sparse.csc_array(coarse.tocsc() + sparse.diags_array(springs)),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def _preconditioner(self, projectors: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Return the function from a residual to an estimate, and the matrix times that."""
        if self._latest is None or not np.array_equal(self._latest[0], projectors):
            self._latest = projectors.copy(), self._coarse_factor(projectors)
        factor = self._latest[1]
        loops = _loops()
        aggregates = self._aggregates
        count = self._coarse_pattern.shape[0]
        system = *self._triangles, self._diagonal, projectors, aggregates
        estimate = np.empty((len(projectors), 3))
        product = np.empty_like(estimate)

        def precondition(residual: Array) -> tuple[Array, Array]:
            coarse_residual = np.zeros((count, 3))
            loops.smooth_and_restrict(*system, residual, estimate, coarse_residual)
            correction = factor.solve(coarse_residual.ravel()).reshape(-1, 3)
            loops.correct_and_smooth(*system, residual, estimate, correction, product)
            return estimate, product

        return precondition


def _moving_axes(projectors: Array, load: Array) -> Array:
    """Return whether each axis has a load or is coupled to another. Along others nothing moves."""
    couplings = np.abs(projectors).max(axis=0) * (1 - np.eye(3))
    loads = np.linalg.norm(load, axis=0)
    return (couplings.max(axis=1) > _ROUNDING) | (loads > _ROUNDING * loads.max())


def _nodes_of_slivers(points: Array, topology: Topology, limit: float) -> Array:
    """Return the nodes of the worst tetrahedra whose condition number is above a limit."""
    nodes = [np.empty(0, int)]
    for block in topology.blocks:
        if block.element.simplex != 3:
            continue
        edges = points[block.cells[:, 1:4]] - points[block.cells[:, :1]]
        squares = [np.einsum("eij,eij->e", matrix, matrix) for matrix in (edges, inverses(edges))]
        conditions = np.sqrt(squares[0] * squares[1])
        slivers = np.flatnonzero(conditions > limit)
        worst = np.argsort(-conditions[slivers])[: int(_SLIVERS_PER_ROOT * len(points) ** 0.5)]
        nodes.append(block.cells[slivers[worst]].ravel())
    return np.unique(np.concatenate(nodes))


def _conjugate_gradients(
    precondition: Callable[[Array], tuple[Array, Array]], load: Array, tolerance: float
) -> Array:
    """Return the solution whose residual has at most the norm `tolerance`."""
    residual = np.array(load, order="C")
    solution = np.zeros(load.shape)
    direction = np.zeros(load.shape)
    product = np.zeros(load.shape)
    previous_energy = np.inf
    for _ in range(_MAX_ITERATIONS):
        estimate, estimate_product = precondition(residual)
        energy = np.vdot(estimate, residual)
        if not 0 < energy < np.inf:
            break
        direction *= energy / previous_energy
        direction += estimate
        product *= energy / previous_energy
        product += estimate_product
        step = energy / np.vdot(direction, product)
        solution += step * direction
        residual -= step * product
        previous_energy = energy
        if np.vdot(residual, residual) <= tolerance**2:
            return solution
    raise InputError(
        "the motion of the rest of the mesh did not converge. Repair its flat elements."
    )


def _split(cells: Array, entries: int) -> list[Array]:
    """Split cells into parts whose element matrices have about so many entries."""
    return np.array_split(cells, cells.size * cells.shape[1] // entries + 1)


def _assemble(points: Array, cells: Array, element: Element, stiffened: bool) -> sparse.csr_array:
    derivatives = element.derivatives(element.points)
    node_count = cells.shape[1]
    products = np.einsum("pai,pbj->pijab", derivatives, derivatives).reshape(-1, node_count**2)
    local = []
    for chunk in _split(cells, _CHUNK_ENTRIES):
        jacobians = element.jacobians(points[chunk], element.points)
        volumes = np.broadcast_to(element.weights, jacobians.shape[:2])
        if not stiffened:
            volumes = volumes * np.abs(determinants(jacobians))
        inverse = inverses(jacobians)
        metrics = sum(inverse[..., :, None, k] * inverse[..., None, :, k] for k in range(3))
        local.append((metrics * volumes[..., None, None]).reshape(len(chunk), -1) @ products)

    # The first matrix has a row for each node of each element, and the second adds those up.
    nodes = cells.astype(np.int32)
    starts = np.arange(cells.size + 1, dtype=np.int32)
    entries = np.vstack(local).ravel(), nodes.repeat(node_count, axis=0).ravel()
    rows = sparse.csr_array((*entries, node_count * starts), (cells.size, len(points)))
    sums = sparse.csc_array((np.ones(cells.size), nodes.ravel(), starts), rows.shape[::-1])
    return sums.tocsr() @ rows


def _aggregate(matrix: sparse.csr_array, single_nodes: Array) -> tuple[Array, sparse.csr_array]:
    """Return the aggregate of each node, and a matrix with the pattern of the aggregates' one."""
    size = matrix.shape[0]
    # Nodes without an equation, such as mid-side nodes, share the first aggregate.
    is_active = np.diff(matrix.indptr) > 0
    aggregates = np.cumsum(is_active) * is_active
    coarse = matrix if is_active.all() else _sum_by(matrix, aggregates)
    if is_active.all():
        aggregates -= 1
    while coarse.shape[0] > _AGGREGATES_PER_ROOT * size**0.5:
        pairs = np.full(coarse.shape[0], -1)
        if _loops().pair_rows(_rows(coarse), pairs) > _MAX_SHARE_AFTER_PAIRING * len(pairs):
            break
        aggregates = pairs[aggregates]
        coarse = _sum_by(coarse, pairs)
    single_nodes = single_nodes[is_active[single_nodes]]
    aggregates[single_nodes] = coarse.shape[0] + np.arange(len(single_nodes))
    _, aggregates = np.unique(aggregates, return_inverse=True)
    ones = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    return aggregates.astype(np.uint32), _sum_by(ones, aggregates)


def _sum_by(matrix: sparse.csr_array, groups: Array) -> sparse.csr_array:
    """Add up the rows, and the columns, of each group."""
    groups = groups.astype(np.int32)
    shape = groups.max() + 1, len(groups)
    starts = np.arange(len(groups) + 1, dtype=np.int32)
    sums = sparse.csc_array((np.ones(len(groups)), groups, starts), shape).tocsr()
    return sums @ sparse.csr_array(
        (matrix.data, groups[matrix.indices], matrix.indptr), shape[::-1]
    )


def _triangle(matrix: sparse.csr_array, compare: np.ufunc) -> tuple[Array, Array, Array]:
    """Return the entries for which `compare(column, row)` holds, as the loops take a matrix."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    kept = np.flatnonzero(compare(matrix.indices, rows))
    starts = np.searchsorted(kept, matrix.indptr)
    return starts.astype(np.uint32), matrix.indices[kept].astype(np.uint32), matrix.data[kept]


def _rows(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Return a matrix with unsigned indices, which the loops need not test for being negative."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


def _loops() -> Any:
    from probfe.fe.mesh import harmonic_loops  # numba loads slowly

    return harmonic_loops


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
