"""The knee's fast loops against plain computations that take no short cut."""

import copy
import math

import numpy as np
import pytest
from scipy import ndimage

import probfe
from probfe_models.knee import equilibrium, foundation, overclosure, rig
from probfe_models.knee.cycle import Joint
from probfe_models.knee.design import Design
from probfe_models.knee.foundation import OVERCLOSURE, PRESSURE
from probfe_models.knee.implant import seat_implant

MISALIGNED = {"Fem_IE": 3.0, "Insert_Tilt": 4.0, "Insert_VV": -2.0, "ML_Load": 80.0}


@pytest.fixture(scope="module")
def knee():
    return probfe.load_model("knee", resolution=1.0, steps=80)


def run(knee, point):
    """Return the joint, and its state at each step of the cycle."""
    implant = knee._implant
    joint = Joint(implant.femoral, implant.insert, knee._build_rig(knee.complete(point)))
    return joint, joint.run_cycles(knee._drives)


def press_every_cell(joint, state):
    """Return the overclosure of all the insert's cells, and its spread, by SciPy's splines."""
    femoral = joint.femoral
    rotation, shift = map(np.array, rig.relative_pose(joint.rig, state.position, state.flexion))
    x, y, z = (joint.insert.points @ rotation.T + shift).T
    angle = np.arctan2(femoral.axis_x - x, femoral.axis_z - z)
    radius = np.hypot(femoral.axis_x - x, femoral.axis_z - z)

    def surface(angle, y):
        u = (angle - femoral.first_angle) / femoral.angle_step
        v = (y - femoral.first_y) / femoral.y_step
        return ndimage.map_coordinates(femoral.radii, [u, v], prefilter=False, cval=1e-3)

    step = 1e-6
    height = surface(angle, y)
    around = (surface(angle + step, y) - surface(angle - step, y)) / (2 * step * height)
    across = (surface(angle, y + step) - surface(angle, y - step)) / (2 * step)
    sin = np.sin(angle)
    cos = np.cos(angle)
    normals = np.column_stack([sin - around * cos, across, cos + around * sin]) @ rotation
    lengths = np.linalg.norm(normals, axis=1)
    slopes = np.linalg.norm(np.cross(normals, joint.insert.normals), axis=1) / lengths
    spreads = joint.insert.cell_size * np.minimum(slopes, overclosure.MAX_SLOPE)
    return (height - radius) / lengths, spreads


def assert_all_contact_is_found(joint, states):
    for state in states:
        depths, spreads = press_every_cell(joint, state)
        touches = state.cell_states[:, PRESSURE] > 0
        assert state.cells[touches].tolist() == np.flatnonzero(depths + spreads > 0).tolist()
        error = state.cell_states[:, OVERCLOSURE] - depths[state.cells]
        assert np.abs(error).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("point", [{}, MISALIGNED, {"friction": 0.0, "Init_Fem_FE": 8.0}])
def test_no_cell_that_touches_is_passed_over(knee, point):
    assert_all_contact_is_found(*run(knee, point))


@pytest.mark.slow
def test_no_cell_is_passed_over_beside_an_edge_that_runs_across_the_grid(knee):
    """Past such an edge the femoral map is jagged, and its tangent planes bound nothing."""
    triangles = Design().femoral(0.5)
    x, y, _ = triangles.mean(axis=1).T
    trimmed = triangles[np.abs(y) < 29 + np.abs(x % 8 - 4)]
    layer = knee._build_rig(knee.complete({})).foundation
    cut = copy.copy(knee)
    cut._implant = seat_implant(trimmed, Design().insert(0.5), 1.0, layer)
    assert_all_contact_is_found(*run(cut, {}))


def test_the_arctangent_is_the_librarys_all_round_the_circle():
    octants = np.pi / 8 * np.arange(-8, 9)
    for angle in np.r_[np.linspace(-np.pi, np.pi, 999), octants]:
        y = math.sin(angle)
        x = math.cos(angle)
        assert overclosure._arctan2(y, x) == pytest.approx(math.atan2(y, x), abs=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("step", [14, 58])  # most cells stick at one, and all slip at the other
def test_the_tangent_stiffness_is_the_residuals_derivative(knee, step):
    joint, states = run(knee, {})
    last = states[step - 1]
    state = states[step]
    drive = knee._drives[step]
    layer = joint.rig.foundation
    last_pose = rig.relative_pose(joint.rig, last.position, last.flexion)
    batches = foundation.load_cells(joint.insert, state.cells, last.cells, last.cell_states)

    def contact_at(position):
        pose = rig.relative_pose(joint.rig, position, state.flexion)
        parts = (joint.femoral, joint.insert, layer, batches)
        return foundation.contact_resultant(*parts, pose, last_pose)

    def residual_at(position):
        return rig.out_of_balance(joint.rig, position, drive, contact_at(position))

    moves = 1e-7 * np.eye(5)
    columns = [residual_at(state.position - h) - residual_at(state.position + h) for h in moves]
    differences = np.transpose(columns) / 2e-7

    contact = contact_at(state.position)
    pose = rig.relative_pose(joint.rig, state.position, state.flexion)
    foundation.linearise_cells(joint.femoral, layer, batches, pose, last_pose)
    stiffness = equilibrium.tangent_stiffness(joint.rig, batches, state.position, drive, contact)
    translations = [rig.AP, rig.ML, rig.RISE]
    assert stiffness[:, translations] == pytest.approx(differences[:, translations], abs=0.02)
    # What is left out for the rotations must not slow Newton's method, even in a soft direction.
    error_factors = np.linalg.eigvals(np.eye(5) - np.linalg.solve(stiffness, differences))
    assert np.abs(error_factors).max() < 0.01


def test_the_small_solver_pivots():
    random = np.random.default_rng(0)
    for _ in range(20):
        matrix = random.normal(size=(5, 5))
        np.fill_diagonal(matrix, -0.5)  # so that the damped matrix has zeros there
        load = random.normal(size=5)
        expected = np.linalg.solve(matrix + 0.5 * np.eye(5), load)
        assert equilibrium._solve_damped(matrix, 0.5, load) == pytest.approx(expected, rel=1e-9)


def test_a_run_does_not_depend_on_the_runs_before_it(knee):
    first = knee.evaluate(MISALIGNED)
    knee.evaluate({"friction": 0.1})
    again = knee.evaluate(MISALIGNED)
    assert all(np.array_equal(first[name], again[name]) for name in first)


def test_one_compiled_solver_serves_every_kind_of_number(knee):
    knee.evaluate({"K": 5, "FEax_IS": np.float32(25), "friction": 0})
    assert len(equilibrium.solve_equilibrium.signatures) == 1
