"""The built-in backend's fast path must stay right, and stay fast, with constraints."""

import collections
import dataclasses

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.transform import Rotation

from constrained_parts import STEEL, block, join, solve
from probfe import Input, InputError, ModelError, fe
from probfe_plugins.skfem import (
    backend,
    multigrid,
    preconditioners,
    reduced_basis,
    stiffness,
    strategy,
    threads,
)

RANDOM_JOINTS = 30
TIE = fe.Tie("b.r0", "a.r1")
POINTS = {"ref": (45, 5, 5), "rot": (0, 0, 0), "base": (-3, 5, 5), "base-rot": (0, 0, 0)}
HELD_BASE = [fe.Support("base"), fe.Support("base-rot")]
RIGID = fe.RigidBody("b.r1", "ref", "rot")
COUPLING = fe.DistributingCoupling("b.r1", "ref", "rot")
BASE_COUPLING = fe.DistributingCoupling("a.r0", "base", "base-rot")
CASES = {
    "rigid": ([fe.Support("a.r0")], [TIE, RIGID]),
    "coupling": ([fe.Support("a.r0")], [TIE, COUPLING]),
    "held-coupling": (HELD_BASE, [TIE, RIGID, BASE_COUPLING]),
    "sliding": ([fe.Support("a.r0"), fe.Support("b.s0", "normal")], [TIE, COUPLING]),
}


def two_bars(main=7, secondary=6, length=4):
    first = block((0, 0, 0), (20, 10, 10), (length, main, main))
    second = block((20, 0, 0), (40, 10, 10), (length, secondary, secondary + 1))
    return join(POINTS, a=first, b=second)


@pytest.fixture
def count_calls(monkeypatch):
    def count(owner, name):
        calls = []
        original = getattr(owner, name)

        def counted(*arguments, **options):
            calls.append(None)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)
        return calls

    return count


@pytest.mark.slow
@pytest.mark.parametrize("aggregates", [False, True])
def test_constraints_take_about_the_iterations_of_one_mesh(aggregates, count_calls, monkeypatch):
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", 0)
    if aggregates:
        monkeypatch.setattr(multigrid, "_LARGE_FACTOR_ENTRIES", 0)
    cycles = count_calls(stiffness.StiffnessMatrix, "precondition")
    whole = join(a=block((0, 0, 0), (40, 10, 10), (8, 7, 7)))
    solve(fe.Problem(whole, STEEL, [fe.Support("a.r0")], [fe.Force("a.r1", (1, 2, 3))]))
    conforming = len(cycles)
    for name, (supports, constraints) in CASES.items():
        cycles.clear()
        loads = [fe.Force("ref", (1, 2, 3))]
        solve(fe.Problem(two_bars(), STEEL, supports, loads, constraints=constraints))
        assert len(cycles) < 1.3 * conforming, name


def dense_stiffness(problem):
    """Find the matrix without supports or constraints, from the forces of unit displacements."""
    free = fe.Problem(problem.mesh, problem.materials, formulation=problem.formulation)
    workspace = backend._create_workspace(free, 1)
    discretized = workspace.discretize(free)
    order = workspace.dof_map.order
    units = np.eye(problem.points.size).reshape(problem.points.size, -1, 3)
    columns = [discretized.internal_forces(unit[order])[np.argsort(order)] for unit in units]
    return discretized.reference_modulus * np.reshape(columns, (len(units), -1))


def solve_directly(problem, matrix):
    """Solve by dense algebra in the null space of the constraints. A mechanism gives None."""
    restraints = problem.restraints
    elimination = problem.elimination
    to_local = linalg.block_diag(*restraints._axes_at(np.arange(len(problem.points))))
    held = restraints.held.ravel()
    equations = to_local[elimination.dependent] - elimination.weights @ to_local
    conditions = np.vstack([to_local[held], equations])
    values = np.r_[restraints.values.ravel()[held], np.zeros(len(equations))]
    particular = np.linalg.lstsq(conditions, values)[0]
    basis = linalg.null_space(conditions)
    reduced = basis.T @ matrix @ basis
    if np.linalg.eigvalsh(reduced)[0] < 1e-14 * matrix.max():
        return None
    unknowns = np.linalg.solve(
        reduced, (problem.nodal_forces.ravel() - matrix @ particular) @ basis
    )
    return (particular + basis @ unknowns).reshape(-1, 3)


def random_problem(mesh, generator):
    """Join and hold two bars in random directions, along random axes."""

    def letters():
        return str(generator.choice(["xyz", "xyz", "xyz", "xy", "yz", "x", "z"]))

    def axes():
        return Rotation.random(rng=generator).as_matrix() if generator.random() < 0.4 else None

    def joint(on, reference, rotation):
        if generator.random() < 0.5:
            return fe.RigidBody(on, reference, rotation, letters(), axes=axes())
        return fe.DistributingCoupling(
            on, reference, rotation, letters(), rotations=letters(), axes=axes()
        )

    constraints = [joint("a.r0", "base", "base-rot"), joint("b.r1", "ref", "rot")]
    constraints += [TIE] if generator.random() < 0.7 else [joint("a.r1", "ref", "rot")]
    if generator.random() < 0.3:
        constraints.append(joint("b.t1", "base", "base-rot"))
    supports = [fe.Support(name, letters(), axes=axes()) for name in ("base", "base-rot")]
    for name in ("ref", "rot", "a.s0", "b.s1"):
        if generator.random() < 0.3:
            moved = 1e-3 * generator.standard_normal(3) * (name == "ref")
            supports.append(fe.Support(name, letters(), moved, axes=axes()))
    loads = [fe.Force("b.t0", (100, 200, 300)), fe.Pressure("a.t1", 3)]
    return fe.Problem(mesh, STEEL, supports, loads, constraints=constraints)


@pytest.mark.slow
def test_random_joints_are_solved_or_found_to_be_mechanisms_as_by_dense_algebra():
    first = block((0, 0, 0), (20, 10, 10), (1, 6, 6), "hexahedron")
    mesh = join(POINTS, a=first, b=block((20, 0, 0), (40, 10, 10), (1, 2, 1)))
    matrix = dense_stiffness(fe.Problem(mesh, STEEL))
    generator = np.random.default_rng(0)
    outcomes = collections.Counter()
    for _ in range(RANDOM_JOINTS):
        problem = random_problem(mesh, generator)
        try:
            expected = solve_directly(problem, matrix)
        except InputError as error:
            outcomes["contradicts" if "contradicts" in str(error) else str(error)] += 1
            continue
        if expected is None:
            outcomes["mechanism"] += 1
            with pytest.raises(ModelError, match="not supported"):
                problem.check_supports()
        else:
            outcomes["solved"] += 1
            error = solve(problem).displacement - expected
            assert np.abs(error).max() < 1e-5 * np.abs(expected).max()
    assert set(outcomes) <= {"solved", "mechanism", "contradicts"}
    assert min(outcomes["solved"], outcomes["mechanism"]) >= 5


@pytest.mark.slow
@pytest.mark.parametrize("soft", ["a", "b"])
@pytest.mark.parametrize(("nu", "formulation"), [(0.3, "full"), (0.4999, "reduced")])
def test_a_small_hard_problem_agrees_with_a_direct_solve(soft, nu, formulation):
    first = block((0, 0, 0), (20, 10, 10), (2, 2, 2), "hexahedron20")
    mesh = join(POINTS, a=first, b=block((20, 0, 0), (40, 10, 10), (2, 3, 2), "hexahedron20"))
    materials = {"a": STEEL, "b": STEEL, soft: fe.Material(20, nu)}
    supports, constraints = CASES["held-coupling"]
    loads = [fe.Force("ref", (1, 2, 3))]
    problem = fe.Problem(
        mesh, materials, supports, loads, constraints=constraints, formulation=formulation
    )
    expected = solve_directly(problem, dense_stiffness(problem))
    assert solve(problem).displacement == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["rigid", "held-coupling"])
def test_threads_change_no_solution(case, monkeypatch):
    supports, constraints = CASES[case]
    loads = [fe.Force("ref", (1, 2, 3))]
    problem = fe.Problem(two_bars(7, 3), STEEL, supports, loads, constraints=constraints)
    monkeypatch.setattr(threads, "thread_count", lambda cores, nodes: 1)
    expected = solve(problem).displacement
    monkeypatch.setattr(threads, "thread_count", lambda cores, nodes: 3)
    assert solve(problem).displacement == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


class TiedBars(fe.FEModel):
    """Two tied bars. `flare` widens them toward the far end, and `shift` slides the second."""

    inputs = {  # noqa: RUF012
        "E": Input(1e5),
        "force": Input(100.0),
        "torque": Input(500.0),
        "arm": Input(5.0),
        "flare": Input(0.0),
        "shift": Input(0.0),
    }

    def __init__(self, case, **options):
        super().__init__(**options)
        self.case = case
        self.mesh = two_bars(4 if case == "held-coupling" else 3, 2, length=2)

    def problem(self, values):
        mesh = self.mesh.copy()
        x, y, _ = mesh.points.T
        second = np.unique(mesh.cells[1].data)
        mesh.points[second, 1] += values["shift"] * np.sin(np.pi * y[second] / 10)
        mesh.points[:, 1] += values["flare"] * (y - 4) * (1 + x / 40)
        mesh.points[mesh.point_sets["ref"], 0] = 40 + values["arm"]
        supports, constraints = CASES[self.case]
        loads = [
            fe.Force("ref", (0, 0, values["force"])),
            fe.Moment("ref", (values["torque"], 0, 0)),
        ]
        materials = {"a": STEEL, "b": fe.Material(values["E"], 0.3)}
        return fe.Problem(mesh, materials, supports, loads, constraints=constraints)

    def measure(self, solution, values):
        return {
            "peak": np.nanmax(solution.nodal("von-mises")),
            "rise": solution.mean_displacement("ref")[2],
            "twist": solution.mean_displacement("rot")[0],
        }


def draw(count, **scatter):
    normal = np.random.default_rng(0).normal
    return [
        {name: normal(TiedBars.inputs[name].default, std) for name, std in scatter.items()}
        for _ in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "scatter",
    [{"E": 1e4, "force": 10, "torque": 100}, {"arm": 1, "flare": 0.01}],
    ids=["materials-and-loads", "shapes"],
)
def test_most_trials_are_reduced_and_all_are_within_the_tolerance(case, scatter):
    reduced = TiedBars(case, output_tolerance=1e-3)
    exact = TiedBars(case)
    reduced_count = 0
    for point in draw(20, **scatter):
        outputs = reduced.evaluate(point)
        if getattr(outputs, "tolerance", 0):
            reduced_count += 1
            assert dict(outputs) == pytest.approx(exact.evaluate(point), rel=1e-3)
    assert reduced_count >= 6


@pytest.mark.slow
def test_tied_nodes_may_move_on_to_other_faces(count_calls):
    bases = count_calls(reduced_basis.ReducedBasis, "__init__")
    widenings = count_calls(backend.Workspace, "widened")
    model = TiedBars("rigid")
    points = draw(12, shift=0.7)
    outputs = [model.evaluate(point) for point in points]
    assert 1 <= len(widenings) <= 6
    assert len(bases) == 1
    assert outputs[-1] == pytest.approx(TiedBars("rigid").evaluate(points[-1]), rel=1e-6)


@pytest.mark.slow
def test_other_loads_need_no_new_matrix_and_other_moduli_no_new_coarse_grid(count_calls):
    assemblies = count_calls(stiffness.StiffnessMatrix, "prepare_smoother")
    grids = count_calls(preconditioners.Preconditioner, "set_up")
    model = TiedBars("held-coupling")
    for point in draw(3, force=10, torque=100):
        model.evaluate(point)
    assert len(assemblies) == 1
    for point in draw(3, E=5e3):
        model.evaluate(point)
    assert len(grids) == 1


def pressed_blocks():
    first = block((0, 0, 0), (10, 4, 4), (2, 2, 2), "hexahedron")
    second = block((10, 0, 0), (20, 4, 4), (2, 2, 2), "hexahedron")
    return fe.Problem(
        join({"ref": (25, 2, 2), "rot": (0, 0, 0)}, a=first, b=second),
        fe.Material(1000, 0),
        [fe.Support("a.r0"), fe.Support("ref", "yz"), fe.Support("rot")],
        [fe.Force("ref", (-32, 0, 0))],
        interfaces=[fe.Contact("a.r1", "b.r0")],
        constraints=[RIGID],
    )


@pytest.mark.slow
def test_a_body_is_pressed_into_contact_through_a_reference_point():
    solution = solve(pressed_blocks())
    assert solution.nodal("xx")[:-2] == pytest.approx(-2, rel=1e-5)
    assert solution.contacts[0].force.sum(axis=0) == pytest.approx([32, 0, 0], abs=1e-4)


def test_contact_at_nodes_that_follow_others_is_refused():
    problem = dataclasses.replace(
        pressed_blocks(), constraints=[fe.RigidBody("b.r0", "ref", "rot")]
    )
    with pytest.raises(InputError, match="contact also follow"):
        solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize("modulus", [1e-7, 1e-11])
def test_a_body_that_is_held_by_next_to_nothing_gets_no_solution(modulus):
    materials = {"a": fe.Material(modulus, 0.3), "b": STEEL}
    loads = [fe.Force("b.r1", (1, 2, 3))]
    problem = fe.Problem(two_bars(2, 1), materials, [fe.Support("a.r0")], loads, constraints=[TIE])
    with pytest.raises(ModelError, match="mechanism"):
        solve(problem)
