"""The sparse Cholesky factorisation, against dense linear algebra."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from probfe_plugins.skfem.block_matrix import BlockMatrix
from probfe_plugins.skfem.cholesky import CholeskyPlan, NotPositiveDefiniteError, upper_blocks
from probfe_plugins.skfem.factorisation import Factorisation


def grid_edges(*shape):
    """Return the edges between each point of a grid and its 26 neighbours."""
    graph = sparse.eye_array(1)
    for size in shape:
        line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
        graph = sparse.kron(graph, line, format="csr")
    return np.column_stack(sparse.triu(graph, 1).nonzero())


def matrix_on(edges, node_count, seed=0):
    """Return a positive definite matrix with an unsymmetric block at each edge."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(len(edges), 6, 6))
    dofs = (3 * edges[:, :, None] + np.arange(3)).reshape(-1, 6)
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    entries = (roots @ roots.mT).ravel(), (rows.ravel(), columns.ravel())
    size = 3 * node_count
    return sparse.csr_array(entries, (size, size)) + 0.1 * sparse.eye_array(size)


def factorise(matrix, order=None, **options):
    row_starts, columns, blocks = upper_blocks(matrix)
    return CholeskyPlan(row_starts, columns, order).factorise(blocks, **options)


@pytest.fixture(scope="module")
def grid():
    return matrix_on(grid_edges(5, 6, 7), 210)


@pytest.fixture(params=["metis", "minimum cuts"])
def ordering(request, monkeypatch):
    if request.param == "metis":
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setitem(sys.modules, "pymetis", None)


def test_solutions_are_those_of_a_dense_solve(grid, ordering):
    loads = np.random.default_rng(1).normal(size=(11, 630))
    expected = np.linalg.solve(grid.toarray(), loads.T).T
    factor = factorise(grid)
    np.testing.assert_allclose(factor.solve_many(loads), expected, atol=1e-14)
    by_node = factor.solve(loads[0].reshape(-1, 3))
    np.testing.assert_allclose(by_node, expected[0].reshape(-1, 3), atol=1e-14)


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(1, 150), st.floats(0, 1), st.booleans(), st.sampled_from(["any", "metis", "cuts"])
)
def test_any_graph_in_any_order(node_count, density, has_hub, method):
    rng = np.random.default_rng(node_count)
    is_edge = rng.random((node_count, node_count)) < density**4
    is_edge[0] |= has_hub
    matrix = matrix_on(np.argwhere(np.triu(is_edge, 1)), node_count)
    with pytest.MonkeyPatch.context() as patch:
        if method == "cuts":
            patch.setitem(sys.modules, "pymetis", None)
        factor = factorise(matrix, rng.permutation(node_count) if method == "any" else None)
    expected = rng.normal(size=3 * node_count)
    np.testing.assert_allclose(factor.solve(matrix @ expected), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("arithmetic", [np.float64, np.float32])
@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_a_single_precision_factor_is_a_symmetric_preconditioner(grid, arithmetic, unit):
    factor = factorise(unit * grid, dtype=np.float32, arithmetic=arithmetic)
    inverse = unit * factor.solve_many(np.eye(630))
    np.testing.assert_allclose(grid @ inverse, np.eye(630), atol=1e-5)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-16)


def test_a_plan_serves_other_values_and_leaves_earlier_factors_alone(grid):
    row_starts, columns, blocks = upper_blocks(grid)
    plan = CholeskyPlan(row_starts.astype(np.uint32), columns.astype(np.uint32))
    other = matrix_on(grid_edges(5, 6, 7), 210, seed=1)
    factors = [plan.factorise(blocks), plan.factorise(upper_blocks(other)[2])]
    for matrix, factor in zip([grid, other], factors, strict=True):
        np.testing.assert_allclose(factor.solve(matrix @ np.ones(630)), 1)


def test_pivot_weights_stand_between_the_two_triangles(grid):
    factor = factorise(grid)
    weights = np.linspace(0.5, 2, 210)
    load = np.random.default_rng(1).normal(size=630)
    dofs = (3 * factor.plan.order[:, None] + np.arange(3)).ravel()
    lower = np.linalg.cholesky(grid.toarray()[np.ix_(dofs, dofs)])
    expected = np.linalg.solve(lower / np.repeat(weights, 3) @ lower.T, load[dofs])
    np.testing.assert_allclose(factor.solve(load, weights)[dofs], expected, atol=1e-14)


def test_an_old_factor_follows_separate_bodies_that_change_by_different_ratios(grid):
    row_starts, columns, blocks = upper_blocks(sparse.block_diag([grid, grid], format="csr"))
    matrix = BlockMatrix(row_starts, columns)
    matrix.blocks = blocks
    factorisation = Factorisation(matrix)
    factorisation.update(matrix)
    factorisation.follow(np.repeat([1 / 3, 5], 210))
    changed = sparse.block_diag([3 * grid, grid / 5], format="csr")
    np.testing.assert_allclose(factorisation(changed @ np.ones(1260)), 1, rtol=1e-3)
    factorisation.update(matrix)
    np.testing.assert_allclose(factorisation(np.tile(grid @ np.ones(630), 2)), 1, rtol=1e-3)


def test_the_predicted_cost_is_near_that_of_the_nonzero_entries(grid, ordering):
    plan = factorise(grid).plan
    dofs = (3 * plan.order[:, None] + np.arange(3)).ravel()
    counts = np.count_nonzero(np.linalg.cholesky(grid.toarray()[np.ix_(dofs, dofs)]), axis=0)
    assert 1 <= plan.entries / counts.sum() < 1.3
    assert 0.95 < plan.flops / (counts**2).sum() < 1.4


def test_dissection_needs_fewer_operations_than_a_band(ordering):
    edges = grid_edges(40, 40)
    upper = sparse.csr_array((np.ones(len(edges)), edges.T), (1600, 1600)) + sparse.eye_array(1600)
    band = CholeskyPlan(upper.indptr, upper.indices, np.arange(1600))
    assert CholeskyPlan(upper.indptr, upper.indices).flops < 0.7 * band.flops


@pytest.mark.parametrize("value", [-1.0, 0.0, 1e-9, np.nan, np.inf])
def test_a_bad_diagonal_entry_is_refused(grid, value):
    matrix = grid.tolil()
    matrix[100, 100] = value
    with pytest.raises(NotPositiveDefiniteError, match="not positive definite"):
        factorise(matrix.tocsr())


@pytest.mark.parametrize("value", [2.0, np.nan, np.inf])
def test_a_bad_coupling_is_refused_at_its_node(value):
    matrix = np.eye(12)
    matrix[4, 8] = matrix[8, 4] = value
    with pytest.raises(NotPositiveDefiniteError) as error:
        factorise(sparse.csr_array(matrix), np.arange(4))
    assert error.value.node == 2


def test_the_smallest_pivot_shows_a_nearly_singular_matrix():
    matrix = sparse.csr_array(1e6 * np.kron([[1, -1], [-1, 1 + 1e-10]], np.eye(3)))
    assert factorise(matrix).smallest_pivot == pytest.approx(1e-10, rel=1e-4)


def test_an_empty_matrix_has_an_empty_solution():
    plan = CholeskyPlan(np.zeros(1, int), np.zeros(0, int))
    assert plan.factorise(np.zeros((0, 9))).solve(np.zeros((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("row_starts", "columns", "order", "message"),
    [
        ([0, 2, 2], [0, 1], None, "each diagonal block"),
        ([0, 1, 3], [0, 0, 1], None, "upper triangle"),
        ([0, 2, 3], [0, 2, 1], None, "upper triangle"),
        ([0, 3, 4], [0, 1, 1, 1], None, "twice"),
        ([0, 2, 3], [0, 1, 1], np.array([1, 1]), "each node"),
    ],
)
def test_a_bad_pattern_is_refused(row_starts, columns, order, message):
    with pytest.raises(ValueError, match=message):
        CholeskyPlan(np.array(row_starts), np.array(columns), order)
