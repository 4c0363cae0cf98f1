"""Supports along a normal, against closed forms and on both backends."""

import copy
import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from probfe import InputError, ModelError, fe
from probfe.fe.mesh import sets
from probfe.fe.mesh.nodal_normals import estimate_normals
from probfe.fe.mesh.order_conversion import to_quadratic
from probfe.fe.mesh.topology import topology_of
from probfe.testing import mapped_cube
from probfe.testing.meshes import box
from probfe_plugins.skfem import multigrid, strategy

E = 1000.0
NU = 0.3
MATERIAL = fe.Material(E, NU)
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


@pytest.fixture(params=["skfem", "calculix"])
def backend(request):
    if request.param == "calculix":
        request.getfixturevalue("ccx")
    return fe.load_backend(request.param)


def normal(*names):
    return [fe.Support(name, "normal") for name in names]


def turned(mesh, rotation=TURN):
    mesh = copy.copy(mesh)
    mesh.points = mesh.points @ rotation.T
    return mesh


def uneven(s, t):
    """Distort the unit square within its edges, so that no symmetry cancels a normal's error."""
    return s + 0.5 * s * (1 - s) * np.cos(4 * t), t + 0.4 * t * (1 - t) * np.sin(5 * s)


def sector(cell_type="tetra10", slope=0.0, bulge=0.0, divisions=(2, 6, 4)):
    """Mesh a quarter of a tube about z, of length 10, whose radii are 4 and 8 at z = 0."""

    def tube(r, s, t):
        s, t = uneven(s, t)
        radius = 4 + 4 * r + 10 * slope * t + bulge * np.sin(np.pi * t)
        return radius * np.cos(s * np.pi / 2), radius * np.sin(s * np.pi / 2), 10 * t

    if cell_type == "faceted":
        return to_quadratic(mapped_cube(divisions, tube, "tetra"))
    return mapped_cube(divisions, tube, cell_type)


def normals_of(mesh, name):
    return estimate_normals(mesh.points, sets.require_faces(mesh, topology_of(mesh), name))


@pytest.mark.parametrize("slope", [0, 0.05, 0.7])
@pytest.mark.parametrize("cell_type", ["tetra", "tetra10", "faceted", "hexahedron20", "wedge"])
def test_the_normals_of_a_cone_are_exact_in_any_position(cell_type, slope):
    mesh = sector(cell_type, slope)
    generator = np.random.default_rng(0)
    for rotation in Rotation.random(3, generator).as_matrix():
        moved = turned(mesh, rotation)
        moved.points = 10 ** generator.uniform(-3, 3) * (moved.points + generator.normal(0, 99, 3))
        surface = normals_of(moved, "r1")
        # Whether on the cone or on a chord, a node must be free to turn about the axis.
        around = np.cross([0, 0, 1], mesh.points[surface.nodes]) / 8
        normals = surface.normals @ rotation
        assert_allclose((normals * around).sum(axis=1), 0, atol=1e-6)
        x, y, z = mesh.points[surface.nodes].T
        is_on_cone = np.abs(np.hypot(x, y) - 8 - slope * z) < 1e-9
        assert_allclose(normals[is_on_cone, 2], -slope / np.hypot(1, slope), atol=1e-6)


def test_a_turned_block_on_three_planes_has_uniform_stress_and_normal_reactions(backend):
    mesh = turned(box((2, 3, 4), (2, 2, 2)))
    mesh.point_sets["corner"] = np.unique(
        np.concatenate([mesh.point_sets[name] for name in ("r0", "s0", "t0")])
    )
    loads = [fe.Pressure("r1", 10), fe.Pressure("s1", -20)]
    strain = np.array([-10 - 20 * NU, 20 + 10 * NU, -10 * NU]) / E
    for supports in (normal("r0", "s0", "t0"), normal("corner"), normal("corner", "s0")):
        solution = backend.solve(fe.Problem(mesh, MATERIAL, supports, loads))
        assert_allclose(solution.displacement @ TURN, mesh.points @ TURN * strain, atol=1e-6)
        assert_allclose(
            fe.principal_stresses(solution.stress.at_nodes()) - [20, 0, -10], 0, atol=1e-3
        )
        assert_allclose(solution.reaction("corner") @ TURN, [120, -160, 0], atol=1e-2)


def test_only_the_normal_part_of_a_displacement_counts(backend):
    mesh = turned(box((2, 3, 4), (1, 2, 2), "hexahedron20"))
    press = fe.Support("t1", "normal", TURN @ [5, 7, -0.04])
    solution = backend.solve(fe.Problem(mesh, MATERIAL, [*normal("r0", "s0", "t0"), press]))
    assert_allclose(solution.nodal("min-principal"), -10, rtol=1e-4)
    assert_allclose(solution.reaction("t1") @ TURN, [0, 0, -60], atol=1e-2)


def test_a_tube_in_a_rigid_bore_has_lames_solution(backend):
    mesh = sector(divisions=(4, 6, 2))
    supports = [*normal("r1", "s0"), fe.Support("s1", "x"), fe.Support("t0", "z"), *normal("t1")]
    solution = backend.solve(fe.Problem(mesh, MATERIAL, supports, [fe.Pressure("r0", 3)]))
    # In plane strain u = c (64 / r - r), and the radial stress is -c (bulk + 2 shear 64 / r^2).
    shear = E / (2 + 2 * NU)
    bulk = E / (1 + NU) / (1 - 2 * NU)
    c = 3 / (bulk + 2 * shear * 4)
    bore = solution.displacement[mesh.point_sets["r0"], :2]
    assert_allclose(np.linalg.norm(bore, axis=1), 12 * c, rtol=0.01)
    assert_allclose(solution.reaction("outside")[:2], -3 * 4 * 10, rtol=1e-4)


@pytest.mark.parametrize("slope", [0, 0.3])
@pytest.mark.parametrize("cell_type", ["tetra", "tetra10", "faceted"])
def test_a_cone_turns_and_a_cylinder_slides_in_its_seat_without_stress(backend, cell_type, slope):
    mesh = sector(cell_type, slope)
    motion = np.cross([0, 0, 0.01], mesh.points) + np.array([0, 0, 0 if slope else 0.1])
    drive = fe.Support("t0", displacement=motion[mesh.point_sets["t0"]])
    solution = backend.solve(fe.Problem(mesh, MATERIAL, [drive, *normal("r1")]))
    assert_allclose(solution.displacement, motion, atol=1e-6)
    assert solution.nodal().max() < 1e-5 * E * 0.01


def test_a_seam_between_two_supports_does_not_lock():
    mesh = sector("tetra")
    outer = mesh.point_sets["r1"]
    row = np.arange(len(outer)) // 5  # the nodes are sorted by s, with five along t
    mesh.point_sets |= {"one": outer[row <= 3], "other": outer[row >= 3]}
    whole = fe.Problem(mesh, MATERIAL, normal("r1")).restraints
    halves = fe.Problem(mesh, MATERIAL, normal("one", "other")).restraints
    assert np.array_equal(halves.held, whole.held)
    assert_allclose(np.abs((halves.axes[:, 0] * whole.axes[:, 0]).sum(axis=1)), 1)


def test_an_end_that_is_held_across_the_axis_still_slides_along_it():
    mesh = sector()
    restraints = fe.Problem(mesh, MATERIAL, [*normal("r1"), fe.Support("t1", "xy")]).restraints
    assert (restraints.held[mesh.point_sets["t1"]] == [True, True, False]).all()


def test_a_taper_bears_an_axial_force_by_wedging(backend):
    slope = 0.05  # a 12/14 taper
    mesh = sector(slope=slope)
    supports = [*normal("r1"), fe.Support("s0", "y"), fe.Support("s1", "x")]
    solution = backend.solve(fe.Problem(mesh, MATERIAL, supports, [fe.Force("t1", (0, 0, -2))]))
    assert_allclose(solution.reaction("r1")[2], 2, rtol=1e-3)
    # The seat's radial force, 2 / slope, is spread over a quarter of a circle.
    inner = np.setdiff1d(mesh.point_sets["s0"], mesh.point_sets["r1"])
    assert solution._reactions[inner, 1].sum() > 0.8 * 2 / slope * 2 / np.pi


@pytest.mark.parametrize(
    ("mesh", "supports", "motion"),
    [
        (turned(box((2, 3, 4), (1, 1, 1))), normal("r0", "s0"), r"slide along \(-?0\.\d+, "),
        (sector(), [*normal("r1"), fe.Support("s0", "y")], "slide along z"),
        (sector("tetra"), normal("r1", "t0"), "turn"),
        (turned(sector("faceted", slope=0.3)), normal("r1", "t0"), "turn"),
        (sector("tetra", bulge=1), normal("r1", "t0"), "turn"),
        (sector(bulge=1), normal("r1", "t0"), "turn"),
    ],
)
def test_a_body_that_can_slide_in_its_seat_is_refused(mesh, supports, motion):
    mesh = copy.copy(mesh)
    mesh.points = mesh.points.round(5)  # as in a file
    with pytest.raises(ModelError, match=f"free to {motion}"):
        fe.Problem(mesh, MATERIAL, supports).check_supports()


def test_contradictions_and_sets_without_faces_are_refused():
    mesh = box((2, 3, 4), (1, 1, 1))
    mesh.point_sets["edge"] = np.intersect1d(mesh.point_sets["r0"], mesh.point_sets["s0"])
    for supports, words in [
        ([*normal("r0"), fe.Support("s0", displacement=(1, 0, 0))], "contradicts"),
        ([*normal("r0"), fe.Support("r0", "normal", (1, 0, 0))], "contradicts"),
        (normal("edge"), "no face"),
    ]:
        with pytest.raises(InputError, match=words):
            fe.Problem(mesh, MATERIAL, supports).check_supports()


def two_blocks():
    """Return two blocks, one on top of the other, with sides that belong to both."""
    low = box((2, 2, 1), (2, 2, 1), "hexahedron")
    count = len(low.points)
    mesh = copy.deepcopy(low)
    mesh.points = np.vstack([low.points, low.points + np.array([0, 0, 1])])
    mesh.cells[0].data = np.vstack([low.cells[0].data, low.cells[0].data + count])
    sides = low.point_sets
    mesh.point_sets = {name: np.r_[sides[name], sides[name] + count] for name in ("r0", "s0")}
    mesh.point_sets |= {"foot": sides["t0"], "low": sides["t1"]}
    mesh.point_sets |= {"high": sides["t0"] + count, "top": sides["t1"] + count}
    return mesh


def test_contact_between_sliding_nodes_is_the_same_when_turned():
    mesh = two_blocks()
    force = np.array([1.0, 0.5, -40])
    supports = [fe.Support("r0", "x"), fe.Support("s0", "y"), fe.Support("foot", "z")]
    contact = [fe.Contact("low", "high", 0.3)]
    problem = fe.Problem(mesh, MATERIAL, supports, [fe.Force("top", force)], interfaces=contact)
    oblique = dataclasses.replace(
        problem,
        mesh=turned(mesh),
        supports=normal("r0", "s0", "foot"),
        loads=[fe.Force("top", TURN @ force)],
    )
    expected = fe.load_backend("skfem").solve(problem)
    solution = fe.load_backend("skfem").solve(oblique)
    assert_allclose(solution.displacement @ TURN, expected.displacement, atol=1e-7)
    assert_allclose(solution.contacts[0].force @ TURN, expected.contacts[0].force, atol=1e-5)
    assert_allclose(solution.reaction("r0") @ TURN, expected.reaction("r0"), atol=1e-5)


def loaded_seat(slope=0.3, bulge=0.5, force=1.0, divisions=(2, 6, 4)):
    loads = [fe.Force("t1", (force, 2, -30), at=(3, 4, 15)), fe.Traction("r1", (0, 0.1, 0))]
    supports = [*normal("r1", "s0"), fe.Support("s1", "x", (0.01, 0, 0))]
    return fe.Problem(sector("tetra10", slope, bulge, divisions), MATERIAL, supports, loads)


def test_both_backends_agree_on_a_curved_seat(ccx):
    problem = loaded_seat()
    ours, theirs = (fe.load_backend(name).solve(problem) for name in ("skfem", "calculix"))
    assert_allclose(ours.displacement, theirs.displacement, atol=1e-6 * ours.displacement.max())
    assert_allclose(ours.nodal(), theirs.nodal(), atol=1e-4 * ours.nodal().max())
    for solution in (ours, theirs):
        assert_allclose(solution.reaction("outside"), -problem.nodal_forces.sum(axis=0), rtol=1e-4)


@pytest.mark.slow
def test_multigrid_gives_the_same_answer(monkeypatch):
    problem = loaded_seat(divisions=(4, 8, 8))
    expected = fe.load_backend("skfem").solve(problem).displacement
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", 0)
    monkeypatch.setattr(multigrid, "_LARGE_FACTOR_ENTRIES", 0)
    assert_allclose(fe.load_backend("skfem").solve(problem).displacement, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape_scatter", [0, 0.01])
def test_reduced_runs_keep_their_tolerance_as_the_seat_changes_shape(shape_scatter):
    def measure(solution):
        return {
            "stress": solution.nodal().max(),
            "sinking": solution.mean_displacement("t1")[2],
            "reaction": solution.reaction("r1")[1],
        }

    fast = fe.load_backend("skfem")
    exact = fe.load_backend("skfem")
    reduced_count = 0
    for a, b, c in np.random.default_rng(1).normal(size=(50, 3)):
        problem = loaded_seat(0.3 + shape_scatter * a, 0.5 + 5 * shape_scatter * b, 1 + 0.2 * c)
        outputs = fast.evaluate(problem, measure, 1e-3)
        reduced_count += bool(getattr(outputs, "tolerance", None))
        assert dict(outputs) == pytest.approx(measure(exact.solve(problem)), rel=1e-3)
    assert reduced_count > 20
