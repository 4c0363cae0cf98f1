"""The peer of the speed benchmarks: NGSolve's assembly, with MKL PARDISO's Cholesky factorisation.

It solves the same equations as probfe, on tetrahedra of either order and on linear bricks and
wedges. It keeps its mesh, its matrix pattern and PARDISO's ordering between trials. It is given the
nodal forces and the moduli ready made, and computes no stress, so its time is a lower bound.
"""

import time

import netgen.meshing
import ngsolve
import numpy as np
import pypardiso
from scipy import sparse
from scipy.sparse.linalg import inv

from probfe_plugins.skfem.elements import element_tables

CORNER_COUNTS = {"tetra": 4, "tetra10": 4, "wedge": 6, "hexahedron": 8}
#: The ends of the edges of a tetrahedron, in the order of its mid-side nodes.
TETRA10_EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]
#: NGSolve's quadratic shape function of an edge has this value at the middle of the edge.
EDGE_FUNCTION_AT_MIDDLE = -1 / 8

# These are PARDISO's codes.
POSITIVE_DEFINITE = 2
ORDER, FACTORISE, SOLVE = 11, 22, 33


class Peer:
    """A solver for a series of problems with one connectivity, and with nodes that are clamped."""

    #: The CPU time of set-up for which the peer is not charged.
    uncharged_seconds = 0.0

    def __init__(self, problem):
        ngsolve.SetNumThreads(1)
        is_quadratic = problem.solids[0][0] == "tetra10"
        mesh, corners = _corner_mesh(problem)
        self._space = ngsolve.VectorH1(mesh, order=2 if is_quadratic else 1)
        #: The nodal values of a field, from its coefficients in NGSolve's hierarchical basis.
        self._to_nodes, self._nodes = _basis_change(mesh, corners, problem, is_quadratic)
        self._corners = corners
        self._first_points = problem.points
        self._motion = ngsolve.GridFunction(self._space)
        self._lame = ngsolve.GridFunction(ngsolve.L2(mesh, order=0))
        self._shear = ngsolve.GridFunction(self._lame.space)
        self._form = self._stiffness_form(is_quadratic)

        is_held, values = problem.prescribed
        assert not values.any(), "the peer takes no prescribed displacements"
        self._free = np.flatnonzero(~is_held[self._nodes].T.ravel())
        self._pardiso = pypardiso.PyPardisoSolver(mtype=POSITIVE_DEFINITE)
        self._matrix = None

    def _stiffness_form(self, is_quadratic):
        trial, test = (ngsolve.Sym(ngsolve.Grad(field)) for field in self._space.TnT())
        energy = 2 * self._shear * ngsolve.InnerProduct(trial, test)
        energy += self._lame * ngsolve.Trace(trial) * ngsolve.Trace(test)
        # These are the usual rules of FE codes. NGSolve's own would have more points.
        orders = {ngsolve.TET: 2 if is_quadratic else 1, ngsolve.HEX: 3}
        rules = {shape: ngsolve.IntegrationRule(shape, order) for shape, order in orders.items()}
        rules[ngsolve.PRISM] = _wedge_rule()
        form = ngsolve.BilinearForm(self._space, symmetric=True, symmetric_storage=True)
        form += energy.Compile() * ngsolve.dx(intrules=rules)
        return form

    def solve(self, problem):
        """Assemble, factorise and solve. Return the displacement of each node."""
        self._assemble(problem)
        self._call(FACTORISE)
        return self.solve_again(problem)

    def solve_again(self, problem):
        """Solve for other loads with the factor of the last matrix."""
        forces = (self._to_nodes.T @ problem.nodal_forces).T.ravel()
        coefficients = np.zeros(self._space.ndof)
        coefficients[self._free] = self._call(SOLVE, forces[self._free])
        return self._to_nodes @ coefficients.reshape(3, -1).T

    def _assemble(self, problem):
        young, nu = problem.elasticity
        shear = young / (2 + 2 * nu)
        self._shear.vec.FV().NumPy()[:] = shear
        self._lame.vec.FV().NumPy()[:] = 2 * shear * nu / (1 - 2 * nu)
        self._move_nodes(problem.points)
        self._form.Assemble()
        values, columns, row_starts = (np.asarray(part) for part in self._form.mat.CSR())
        self._set_matrix(values, columns, row_starts)

    def _set_matrix(self, values, columns, row_starts):
        """Take the equations of the free DOFs from NGSolve's lower triangle."""
        if self._matrix is None:
            # The matrix first holds the place of each of its entries among those of NGSolve.
            places = np.arange(1, len(values) + 1), columns, row_starts.astype(np.int64)
            lower = sparse.csr_array(places, (self._space.ndof,) * 2)
            self._matrix = sparse.csr_matrix(lower[self._free][:, self._free].T)
            self._places = self._matrix.data - 1
            self._matrix.data = values[self._places]
            self._call(ORDER)
        self._matrix.data = values[self._places]

    def _move_nodes(self, points):
        """Give the mesh the run's shape and its curved edges, unless it needs neither."""
        corner_count = len(self._corners)
        motion = np.zeros((len(self._nodes), 3))
        motion[:corner_count] = points[self._corners]
        off_chord = points - self._to_nodes @ motion
        motion[corner_count:] = off_chord[self._nodes[corner_count:]] / EDGE_FUNCTION_AT_MIDDLE
        motion[:corner_count] -= self._first_points[self._corners]
        self._motion.vec.FV().NumPy()[:] = motion.T.ravel()
        if np.abs(motion).max() > 1e-13 * np.abs(points).max():
            self._space.mesh.SetDeformation(self._motion)
        else:
            self._space.mesh.UnsetDeformation()

    def _call(self, phase, load=None):
        # pypardiso's public methods would order the matrix again whenever its values change.
        self._pardiso.set_phase(phase)
        load = np.zeros(len(self._free)) if load is None else load
        return self._pardiso._call_pardiso(self._matrix, load)


class ConstrainedPeer(Peer):
    """The peer for quadratic tetrahedra with constraints u = T q that are the same in every trial.

    It is not charged for T, nor for the pattern of T' K T. A trial forms that matrix by one product
    of a sparse matrix with the entries of K. No followed node may share an edge with a follower.
    """

    def __init__(self, problem):
        super().__init__(problem)
        start = time.process_time()
        self._expansion = self._constraint_matrix(problem)
        self.uncharged_seconds += time.process_time() - start

    def _constraint_matrix(self, problem):
        """Return T in NGSolve's basis, and take the dependent DOFs out of the free ones."""
        elimination = problem.elimination
        dofs = (3 * self._nodes + np.arange(3)[:, None]).ravel()  # the problem's, for NGSolve's
        dependent = np.flatnonzero(np.isin(dofs, elimination.dependent))
        self._free = np.setdiff1d(self._free, dependent)
        by_axis = np.arange(problem.points.size).reshape(3, -1).T.ravel()
        basis = sparse.csr_array(sparse.block_diag([self._to_nodes] * 3))[by_axis]
        # With the other coefficients at zero, the dependent nodes are this far from their places.
        weights = elimination.weights[np.searchsorted(elimination.dependent, dofs[dependent])]
        gaps = (weights @ basis - basis[dofs[dependent]])[:, self._free]
        closing = sparse.csr_array(inv(basis[dofs[dependent]][:, dependent].tocsc())) @ gaps
        identity = sparse.eye_array(len(dofs), format="csc")
        return sparse.csr_array(identity[:, self._free] + identity[:, dependent] @ closing)

    def solve_again(self, problem):
        """Solve for other loads with the factor of the last matrix."""
        forces = (self._to_nodes.T @ problem.elimination.condense(problem.nodal_forces)).T.ravel()
        coefficients = self._expansion @ self._call(SOLVE, forces @ self._expansion)
        return problem.elimination.expand(self._to_nodes @ coefficients.reshape(3, -1).T)

    def _set_matrix(self, values, columns, row_starts):
        is_first = self._matrix is None
        if is_first:
            start = time.process_time()
            self._matrix, self._terms = _product_terms(self._expansion, columns, row_starts)
            self.uncharged_seconds += time.process_time() - start
        self._matrix.data = self._terms @ values
        if is_first:
            self._call(ORDER)


def _product_terms(expansion, columns, row_starts):
    """Return the pattern of the upper triangle of T' K T, and the matrix that gives its entries.

    That matrix multiplies the entries of the lower triangle of K, whose pattern is given.
    """
    rows = np.repeat(np.arange(len(row_starts) - 1), np.diff(row_starts.astype(np.int64)))
    # There is a term for each entry (i, j) of K, each entry of T's row i, and each of its row j.
    left = expansion[rows].tocoo()
    right = expansion[columns[left.row]].tocoo()
    sources = left.row[right.row]
    first = left.col[right.row]
    weights = left.data[right.row] * right.data
    weights[first == right.col] *= 2  # the mirror image of the term falls on the same entry
    weights[(rows == columns)[sources]] /= 2  # the diagonal of K has no mirror image
    size = expansion.shape[1]
    keys = np.minimum(first, right.col).astype(np.int64) * size + np.maximum(first, right.col)
    del left, right, first, rows
    keys, targets = np.unique(keys, return_inverse=True)
    upper = sparse.csr_matrix((np.ones(len(keys)), np.divmod(keys, size)), (size, size))
    return upper, sparse.csr_array((weights, (targets, sources)), (len(keys), len(columns)))


def _wedge_rule():
    """Return probfe's integration rule of a wedge, since on a distorted one the rule matters."""
    tables = element_tables("wedge")
    points = [(1 - r - s, r, t) for r, s, t in tables.points.tolist()]
    return ngsolve.IntegrationRule(points, tables.weights.tolist())


def _corner_mesh(problem):
    """Return NGSolve's mesh of the corner nodes, and the number of each in the problem's mesh."""
    blocks = [cells[:, : CORNER_COUNTS[cell_type]] for cell_type, cells in problem.solids]
    corners = np.unique(np.concatenate([cells.ravel() for cells in blocks]))
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(np.ascontiguousarray(problem.points[corners]))
    region = mesh.AddRegion("part", dim=3)
    for cells in blocks:
        numbers = np.searchsorted(corners, cells).astype(np.int32)
        mesh.AddElements(dim=3, index=region, data=numbers, base=0)
    return ngsolve.Mesh(mesh), corners


def _basis_change(mesh, corners, problem, is_quadratic):
    """Return the matrix (nodes, shape functions) of the basis, and each function's own node."""
    node_count = len(problem.points)
    own = np.arange(len(corners))
    if not is_quadratic:
        entries = np.ones(len(corners)), (corners, own)
        return sparse.csr_array(entries, (node_count, len(corners))), corners
    ends = np.array([[vertex.nr for vertex in edge.vertices] for edge in mesh.edges])
    cells = np.vstack([cells for _, cells in problem.solids])
    keys = (np.sort(cells[:, TETRA10_EDGES], axis=2) @ [node_count, 1]).ravel()
    keys, first_uses = np.unique(keys, return_index=True)
    positions = np.searchsorted(keys, np.sort(corners[ends], axis=1) @ [node_count, 1])
    middles = cells[:, 4:].ravel()[first_uses[positions]]

    edges = len(corners) + np.arange(len(ends))
    rows = np.concatenate([corners, middles, middles, middles])
    columns = np.concatenate([own, *ends.T, edges])
    values = np.repeat([1, 0.5, EDGE_FUNCTION_AT_MIDDLE], [len(own), 2 * len(ends), len(ends)])
    shape = node_count, len(own) + len(ends)
    return sparse.csr_array((values, (rows, columns)), shape), np.r_[corners, middles]
