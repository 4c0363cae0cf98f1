"""The linear solver on meshes that are hard to iterate on: its accuracy, and its iterations."""

import meshio
import numpy as np
import pytest
from scipy.sparse import linalg

from probfe import ModelError, fe
from probfe.testing.meshes import box, mapped_cube
from probfe_plugins.skfem import element_shapes, multigrid, preconditioners, solver, strategy
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.solver import ConjugateGradientSolver
from reference_backend import ReferenceBackend

TETRA_EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]


def cantilever(mesh, modulus=1e4, nu=0.3):
    loads = [fe.Force("r1", (1, 2, 3))]
    return fe.Problem(mesh, fe.Material(modulus, nu), [fe.Support("r0")], loads)


def volumes(points, cells):
    return np.linalg.det(points[cells[:, 1:4]] - points[cells[:, :1]])


def with_slivers(mesh, count=12):
    """Move inner corners until an element at each has 1e-4 of its volume."""
    points = mesh.points.copy()
    cells = mesh.cells[0].data
    is_inner = ((points > points.min(axis=0)) & (points < points.max(axis=0))).all(axis=1)
    random = np.random.default_rng(0)
    corners = np.unique(cells[:, :4])
    for corner in random.choice(corners[is_inner[corners]], count, replace=False):
        around = cells[(cells[:, :4] == corner).any(axis=1)]
        direction = random.normal(size=3)
        before = volumes(points, around)
        points[corner] += direction
        share_lost = (1 - volumes(points, around) / before).max()
        points[corner] += ((1 - 1e-4) / share_lost - 1) * direction
    for middle, (first, second) in zip(cells.T[4:], TETRA_EDGES, strict=False):
        points[middle] = (points[cells[:, first]] + points[cells[:, second]]) / 2
    return meshio.Mesh(points, mesh.cells, point_sets=mesh.point_sets)


def bar(cell_type="tetra10", divisions=(8, 3, 3)):
    return box(tuple(2.0 * count for count in divisions), divisions, cell_type)


def random_moduli(mesh, contrast, seed=0):
    return contrast ** np.random.default_rng(seed).integers(0, 2, len(mesh.cells[0].data))


def graded():
    return mapped_cube(
        (10, 3, 3), lambda r, s, t: (100.0**r, s * 100.0**r, t * 100.0**r), "tetra10"
    )


#: Each problem, and the iterations that the two-grid preconditioner may take on it.
CASES = {
    "well shaped": (lambda: cantilever(bar()), 18),
    "slivers": (lambda: cantilever(with_slivers(bar())), 30),
    "graded": (lambda: cantilever(graded()), 30),
    "thin wall": (lambda: cantilever(box((30, 20, 0.5), (8, 6, 1))), 400),  # hence the factor
    "contrast": (lambda: cantilever(bar(), random_moduli(bar(), 1000.0)), 60),
    "nu 0.49": (lambda: cantilever(bar(), nu=0.49), 70),
    "quadratic bricks": (lambda: cantilever(bar("hexahedron20")), 22),
    "quadratic wedges": (lambda: cantilever(bar("wedge15")), 25),
    "linear bricks": (lambda: cantilever(bar("hexahedron", (14, 5, 5))), 22),
    "linear slivers": (lambda: cantilever(with_slivers(bar("tetra", (14, 5, 5)))), 28),
}


class Series:
    """One solver, for problems on one mesh."""

    def __init__(self, problem):
        self.dof_map = DofMap(problem, 1)
        self.solver = ConjugateGradientSolver(self.dof_map)

    def solve(self, problem, guess=None, **options):
        """Return the displacement in the solver's numbering, and the iterations."""
        self.discretized = DiscretizedProblem(self.dof_map, problem)
        before = self.solver.iterations
        displacement = self.solver.solve(self.discretized, guess, **options)
        return displacement, self.solver.iterations - before

    def solve_by_superlu(self):
        matrix = self.solver.stiffness.to_scipy().tocsc()
        options = {"SymmetricMode": True}
        factor = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return factor.solve(self.discretized.right_hand_side().ravel()).reshape(-1, 3)

    def assert_agrees(self, displacement, expected):
        assert np.abs(displacement - expected).max() < 3e-7 * np.abs(expected).max()
        peak = self.discretized.integrals.peak_stress_norm
        assert peak(displacement - expected) < 5e-7 * peak(expected)


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", 0)


@pytest.fixture
def set_ups(monkeypatch):
    """List the kinds of the preconditioners that are set up."""
    kinds = []
    original = preconditioners.Preconditioner.set_up

    def set_up(self, discretized):
        kinds.append(type(self).__name__)
        original(self, discretized)

    monkeypatch.setattr(preconditioners.Preconditioner, "set_up", set_up)
    return kinds


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_way_agrees_with_a_direct_solve_in_few_iterations(name, monkeypatch):
    make, max_iterations = CASES[name]
    problem = make()
    series = Series(problem)
    displacement, iterations = series.solve(problem)
    expected = series.solve_by_superlu()
    series.assert_agrees(displacement, expected)
    assert iterations <= min(max_iterations, 30)

    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", 0)
    displacement, iterations = Series(problem).solve(problem)
    series.assert_agrees(displacement, expected)
    assert 5 < iterations <= max_iterations

    monkeypatch.setattr(multigrid, "_LARGE_FACTOR_ENTRIES", 0)
    monkeypatch.setattr(multigrid, "_MIN_NODES", 60)
    displacement, iterations = Series(problem).solve(problem)
    series.assert_agrees(displacement, expected)
    assert iterations <= 1.5 * max_iterations


@pytest.mark.slow
def test_slivers_agree_with_an_independent_assembly(iterating):
    problem = cantilever(with_slivers(bar()))
    ours = fe.load_backend("skfem").solve(problem).nodal()
    expected = ReferenceBackend().solve(problem).nodal()
    assert ours == pytest.approx(expected, abs=1e-6 * expected.max())


@pytest.mark.slow
def test_slivers_would_lock_a_coarse_grid_of_corners(iterating, monkeypatch):
    problem = cantilever(with_slivers(bar()))
    _, iterations = Series(problem).solve(problem)
    monkeypatch.setattr(element_shapes, "_POOR_ASPECT_RATIO", np.inf)
    series = Series(problem)
    displacement, without = series.solve(problem)
    assert without > 3 * iterations
    series.assert_agrees(displacement, series.solve_by_superlu())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slivers", "thin wall", "contrast", "nu 0.49"])
def test_the_error_is_within_any_tolerance_from_any_guess(name, iterating):
    problem = CASES[name][0]()
    series = Series(problem)
    guess, _ = series.solve(problem, tolerance=0.1)
    expected = series.solve_by_superlu()
    matrix = series.solver.stiffness
    for tolerance in (1e-2, 1e-4, 1e-6):
        guess, _ = series.solve(problem, guess, tolerance=tolerance)
        error = guess - expected
        share = np.vdot(error, matrix @ error) / np.vdot(expected, matrix @ expected)
        assert tolerance / 100 < np.sqrt(share) < tolerance


@pytest.mark.slow
def test_a_thin_wall_is_factorised_once_for_a_series_of_moduli(set_ups):
    mesh = box((60, 40, 0.5), (20, 14, 1))
    series = Series(cantilever(mesh))
    for seed in range(4):
        displacement, iterations = series.solve(cantilever(mesh, random_moduli(mesh, 1.3, seed)))
    assert set_ups.count("Direct") == 1
    assert iterations < 10
    series.assert_agrees(displacement, series.solve_by_superlu())


@pytest.mark.slow
def test_a_bulky_part_is_iterated_on_and_set_up_again_only_after_a_large_change(set_ups):
    mesh = bar(divisions=(10, 10, 10))
    series = Series(cantilever(mesh))
    for seed in range(3):
        _, iterations = series.solve(cantilever(mesh, random_moduli(mesh, 1.3, seed)))
        assert iterations < 18
    assert set_ups == ["TwoGrid"]
    x = mesh.points[mesh.cells[0].data[:, 0], 0]
    _, iterations = series.solve(cantilever(mesh, 1000 ** (x / x.max())))
    assert set_ups == ["TwoGrid"] * 2
    assert iterations < 40


@pytest.mark.slow
def test_an_iteration_that_fails_falls_back_on_the_factor(iterating, set_ups, monkeypatch):
    monkeypatch.setattr(solver, "_MAX_ITERATIONS", 5)
    problem = cantilever(bar())
    series = Series(problem)
    displacement, _ = series.solve(problem)
    assert set_ups == ["TwoGrid", "Direct"]
    series.assert_agrees(displacement, series.solve_by_superlu())


@pytest.mark.parametrize("max_factor_bytes", [0, 1e9])
def test_sets_of_forces_give_the_solutions_of_their_own_problems(max_factor_bytes, monkeypatch):
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", max_factor_bytes)
    mesh = bar(divisions=(4, 2, 2))
    problem = cantilever(mesh)
    series = Series(problem)
    series.solve(problem)
    expected = series.solve_by_superlu()
    loads = series.discretized.loads
    results = series.solver.solve_forces(series.discretized, np.array([loads, 0 * loads, -loads]))
    series.assert_agrees(results[0], expected)
    assert not results[1].any()
    series.assert_agrees(results[2], -expected)


@pytest.mark.parametrize("max_factor_bytes", [0, 1e9])
def test_a_matrix_that_is_singular_to_rounding_is_refused(max_factor_bytes, monkeypatch):
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", max_factor_bytes)
    mesh = bar(divisions=(4, 2, 2))
    x = mesh.points[mesh.cells[0].data, 0].mean(axis=1)
    with pytest.raises(ModelError, match="singular to rounding"):
        fe.load_backend("skfem").solve(cantilever(mesh, np.where(x < 4, 1e-12, 1e4)))


def test_a_factor_with_a_doubtful_pivot_gives_way_to_the_iteration(set_ups, monkeypatch):
    monkeypatch.setattr(preconditioners, "_MIN_PIVOT", 1.0)
    problem = cantilever(bar(divisions=(4, 2, 2)))
    series = Series(problem)
    displacement, _ = series.solve(problem)
    assert set_ups == ["Direct", "TwoGrid"]
    series.assert_agrees(displacement, series.solve_by_superlu())


@pytest.mark.parametrize("cell_type", ["tetra", "tetra10", "hexahedron", "hexahedron20", "wedge"])
def test_flat_elements_are_bad_at_any_size_and_plump_ones_are_not(cell_type):
    for size, is_bad in [((1, 1, 1), False), ((1e-6, 1e-6, 2e-6), False), ((50, 50, 1), True)]:
        problem = cantilever(box(size, (2, 2, 2), cell_type))
        flags = element_shapes.nodes_of_bad_elements(
            DiscretizedProblem(DofMap(problem, 1), problem)
        )
        assert (flags == is_bad).all()


@pytest.mark.slow
def test_a_lightly_loaded_soft_part_is_as_exact_as_the_rest():
    """The soft end of the bar is statically determinate, and holds 1e-9 of the energy."""
    mesh = box((120, 10, 10), (24, 2, 2), "tetra10")
    centres = mesh.points[mesh.cells[0].data].mean(axis=1)
    length = mesh.points[:, 0] - mesh.points[:, 0].min()
    is_soft = centres[:, 0] - mesh.points[:, 0].min() > 40
    forces = np.zeros(mesh.points.shape)
    forces[np.isclose(length, 20), 0] = 1000
    forces[np.isclose(length, 120), 2] = 4e-6
    backend = fe.load_backend("skfem")
    for hard, soft, nu in np.random.default_rng(0).uniform(0.8, 1.2, (25, 3)) * [2e5, 2, 0.3]:
        material = fe.Material(np.where(is_soft, soft, hard), nu)
        loads = [fe.NodalForces(np.arange(len(forces)), forces)]
        problem = fe.Problem(mesh, material, [fe.Support("r0")], loads)
        found = backend.solve(problem).displacement
        expected = fe.load_backend("skfem").solve(problem).displacement  # by a new factor
        assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def test_a_plate_so_thin_that_rounding_spoils_it_is_refused():
    mesh = box((200, 100, 0.1), (12, 4, 1), "hexahedron20")
    moment = fe.Moment("r1", (0, 1e-3, 0))
    problem = fe.Problem(mesh, fe.Material(2e5, 0), [fe.Support("r0")], [moment])
    with pytest.raises(ModelError, match="singular to rounding"):
        fe.load_backend("skfem").solve(problem)
