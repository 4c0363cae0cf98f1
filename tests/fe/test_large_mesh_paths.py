"""The paths that only large meshes take give what the plain definitions give."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import linalg, spatial

from probfe import ModelError, fe
from probfe.fe.mesh import random_fields, sets
from probfe.fe.mesh.elements import inverses
from probfe.fe.mesh.harmonic import Laplacian
from probfe.fe.mesh.morphing import Morpher
from probfe.fe.mesh.topology import label_rows, share_cells, topology_of
from probfe.testing import mapped_cube

STEEL = fe.Material(200e3, 0.3)
#: The correlations as the literature gives them (Rasmussen and Williams 2006, section 4.2).
CORRELATIONS = {
    "exponential": lambda d: np.exp(-d),
    "gaussian": lambda d: np.exp(-d * d),
    "matern-3/2": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern-5/2": lambda d: (1 + 5**0.5 * d + 5 / 3 * d * d) * np.exp(-(5**0.5) * d),
}


def bent_bar(divisions=(3, 2, 1), cell_type="tetra10"):
    return mapped_cube(
        divisions, lambda r, s, t: (10 * r + s * t, 2 * s + r * r, 3 * t + r * s), cell_type
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", CORRELATIONS)
def test_compiled_correlations_have_all_their_digits(kernel):
    generator = np.random.default_rng(0)
    clusters = generator.normal(size=(1001, 3))
    near_and_far = generator.normal(size=(1010, 3)) * np.logspace(-2, 4, 1010)[:, None]
    points = np.vstack([clusters[:5], near_and_far])
    expansion = random_fields.Expansion(kernel, np.ones(3), clusters, np.eye(1001)[:, ::100])
    expected = CORRELATIONS[kernel](spatial.distance.cdist(points, clusters[::100]))
    np.testing.assert_allclose(expansion.modes_at(points), expected, rtol=1e-13, atol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_modes_are_those_of_the_dense_eigenproblem(is_symmetric, monkeypatch):
    """A cube has repeated eigenvalues, whose modes must stay the ones that LAPACK chooses."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 3), axis=-1).reshape(-1, 3)
    centres = grid if is_symmetric else np.random.default_rng(1).random(grid.shape) * [3, 2, 1]
    arguments = centres, np.ones(len(centres)), "matern-5/2", np.ones(3), 2.0, 10
    iterate = random_fields._by_subspace_iteration
    results = []
    monkeypatch.setattr(
        random_fields, "_by_subspace_iteration", lambda *a: results.append(iterate(*a))
    )
    *_, dense = random_fields.karhunen_loeve(*arguments)
    monkeypatch.undo()
    assert (results[0] is None) == is_symmetric
    np.testing.assert_allclose(random_fields.karhunen_loeve(*arguments)[2], dense, atol=1e-10)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    arrays.arrays(
        np.int64,
        st.tuples(st.integers(0, 12), st.integers(1, 10)),
        elements=st.sampled_from([-1, 0, 1, 7, 2**21, 2**31 - 1]),
    )
)
def test_rows_have_one_label_if_they_have_the_same_nodes(rows):
    keys = [tuple(sorted(row, reverse=True)) for row in rows.tolist()]
    assert label_rows(rows).tolist() == [sorted(set(keys)).index(key) for key in keys]


def test_singular_matrices_get_their_pseudo_inverses():
    matrices = np.random.default_rng(2).normal(size=(4, 2, 3, 3))
    matrices[0, 0] = 0
    matrices[1, 1, 2] = 0
    np.testing.assert_allclose(inverses(matrices), np.linalg.pinv(matrices), atol=1e-11)


def test_cells_that_are_changed_in_place_get_a_new_topology():
    mesh = bent_bar()
    shared = copy.copy(mesh)
    share_cells(shared)
    before = topology_of(mesh)
    mesh.cells[0].data[[0, 1]] = mesh.cells[0].data[[1, 0]]
    assert topology_of(mesh) is not before
    assert topology_of(shared) is before


def test_submodels_do_not_displace_the_topology_of_the_whole():
    whole = bent_bar((8, 3, 3), "hexahedron")
    topology = topology_of(whole)
    for count in range(1, 7):
        topology_of(bent_bar((count, 1, 1), "hexahedron"))
    assert topology_of(whole) is topology


def test_checks_see_points_that_are_changed_in_place():
    mesh = bent_bar()
    mesh.point_sets["three"] = np.array([0, 7, 20])
    backend = fe.load_backend("skfem")
    backend.solve(fe.Problem(mesh, STEEL, [fe.Support("three")]))
    mesh.points[:, 0] *= -1
    with pytest.raises(ModelError, match="inverted"):
        backend.solve(fe.Problem(mesh, STEEL, [fe.Support("three")]))
    mesh.points[[0, 7, 20]] = np.outer([0, 1, 2], [1, 1, 1])
    with pytest.raises(ModelError, match="not supported"):
        fe.Problem(mesh, STEEL, [fe.Support("three")]).check_supports()


@pytest.mark.parametrize("cell_type", ["tetra", "tetra10", "hexahedron20"])
def test_means_at_nodes_are_those_of_the_elements_own_values(cell_type):
    mesh = bent_bar((3, 1, 1), cell_type)  # its number of elements is no multiple of four
    cells = mesh.cells[0].data
    material = fe.Material(np.linspace(1e3, 2e3, len(cells)), 0.3)
    problem = fe.Problem(mesh, material, [fe.Support("r0")], [fe.Force("r1", (1, 2, 3))])
    solution = fe.load_backend("skfem").solve(problem)
    elements = np.arange(1, len(cells))
    nodes = np.r_[cells[-1, ::-1], cells[-1, 0], -1]
    for field in (solution.stress, solution.strain):
        own = field.sample(elements, fe.reference_element(cell_type).nodes)
        expected = [own[cells[elements] == node % len(mesh.points)].mean(axis=0) for node in nodes]
        tolerance = 1e-11 * np.abs(own).max()
        np.testing.assert_allclose(field.at_nodes(nodes, elements), expected, atol=tolerance)


@pytest.mark.parametrize("is_strain", [False, True])
def test_some_nodes_have_the_values_that_all_nodes_have(is_strain):
    mesh = bent_bar()
    count = len(mesh.cells[0])
    mesh.cell_sets |= {"a": [np.arange(count // 2)], "b": [np.arange(count // 2, count)]}
    nodes = np.arange(len(mesh.points))[::-7]
    for materials in (STEEL, {"a": STEEL, "b": fe.Material(1e3, 0.2)}):
        problem = fe.Problem(mesh, materials, [fe.Support("r0")], [fe.Force("r1", (1, 2, 3))])
        solution = fe.load_backend("skfem").solve(problem)
        nodal = solution.nodal_strain if is_strain else solution.nodal
        for within in (None, "a"):
            np.testing.assert_allclose(
                solution._nodal_at(nodes, "tresca", within, is_strain),
                nodal("tresca", within)[nodes],
            )


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["tetra10", "hexahedron"])
def test_linear_stress_is_recovered_on_a_large_shuffled_mesh(cell_type):
    mesh = bent_bar((13, 13, 12) if cell_type == "tetra10" else (23, 22, 22), cell_type)
    generator = np.random.default_rng(3)
    cells = mesh.cells[0].data = generator.permutation(mesh.cells[0].data)
    gradient = generator.normal(size=(3, 6))
    element = fe.reference_element(cell_type)
    at_points = element.shapes(element.points) @ mesh.points[cells] @ gradient
    field = fe.StressField(mesh, [element.points], [at_points])
    np.testing.assert_allclose(field.at_nodes(), mesh.points @ gradient, atol=1e-9)


@pytest.mark.parametrize("stiffened", [False, True])
@pytest.mark.parametrize("normal", [(0, 1, 0), (0.6, 0.8, 0)])
def test_harmonic_motion_is_that_of_a_direct_solve(normal, stiffened):
    mesh = mapped_cube((3, 2, 2), lambda r, s, t: (r, s, t**7), "tetra10")  # half of it is slivers
    laplacian = Laplacian(mesh.points, topology_of(mesh), stiffened=stiffened)
    projectors = np.tile(np.eye(3), (len(mesh.points), 1, 1))
    projectors[mesh.point_sets["s0"]] -= np.outer(normal, normal)
    projectors[mesh.point_sets["r0"]] = projectors[mesh.point_sets["r1"]] = 0
    prescribed = np.zeros(mesh.points.shape)
    prescribed[mesh.point_sets["r1"], 1] = 1

    matrix = np.kron(laplacian.matrix.toarray(), np.eye(3))
    free = linalg.block_diag(*projectors)
    equations = free @ matrix @ free + np.eye(len(free)) - free
    added = linalg.solve(equations, -free @ matrix @ prescribed.ravel(), assume_a="pos")
    for _ in range(2):  # the second time, the coarse factor is known
        motion = laplacian.extend(prescribed, projectors)
        np.testing.assert_allclose(motion, prescribed + added.reshape(-1, 3), atol=1e-6)


@pytest.mark.parametrize("cell_type", ["tetra10", "hexahedron", "wedge15"])
def test_laplacian_gives_the_energy_of_a_linear_field(cell_type):
    mesh = mapped_cube((2, 2, 1), lambda r, s, t: (2 * r + s, 3 * s, t + r), cell_type)
    field = mesh.points @ [1, 2, 3]
    assert field @ Laplacian(mesh.points, topology_of(mesh)).matrix @ field == pytest.approx(6 * 14)


def test_a_bar_is_bent_alike_along_both_axes():
    """Its sides are smooth and must tilt, so the two moves are solved as one."""

    def to_rod(r, s, t):
        y, z = 2 * s - 1, 2 * t - 1
        return 10 * r, y * np.sqrt(1 - z * z / 2), z * np.sqrt(1 - y * y / 2)

    mesh = mapped_cube((3, 4, 4), to_rod, "hexahedron20")
    topology = topology_of(mesh)
    directions = np.eye(3)[1:]
    faces = sets.faces_in(mesh, topology, "r1")
    motions = Morpher(mesh.points, topology).translate(faces, directions, [mesh.point_sets["r0"]])
    for direction, motion in zip(directions, motions, strict=True):
        np.testing.assert_allclose(motion, np.outer(mesh.points[:, 0] / 10, direction), atol=1e-7)


def test_motions_that_are_solved_as_one_keep_their_own_sizes_and_supports():
    mesh = mapped_cube((4, 4, 4), lambda r, s, t: (r, s, t), "hexahedron")
    cases = []
    for axis, size in enumerate([1.0, 1e-6, 1e6]):
        is_free = ~np.isin(mesh.points[:, axis], [0, 1])
        prescribed = size * np.outer(mesh.points[:, axis] == 1, np.eye(3)[axis])
        cases.append((prescribed, is_free[:, None, None] * np.eye(3)))
    motions = Laplacian(mesh.points, topology_of(mesh)).extend_all(cases)
    for axis, size in enumerate([1.0, 1e-6, 1e6]):
        np.testing.assert_allclose(motions[axis] / size, mesh.points * np.eye(3)[axis], atol=1e-7)
