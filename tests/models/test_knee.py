"""The knee against closed forms of its contact, its own equilibrium, and finer grids."""

import meshio
import numpy as np
import pytest

import probfe
from probfe import InputError, ModelError, Normal, Study
from probfe_models.knee import foundation, surfaces
from probfe_models.knee.candidates import find_candidates
from probfe_models.knee.design import Design, triangulate_grid
from probfe_models.knee.vectors import IDENTITY, Pose
from probfe_models.knee.waveforms import sample_drives

STIFFNESS = 300.0
STDS = dict.fromkeys(["FEax_AP", "FEax_IS", "IEax_AP", "IEax_ML", "spring_ML"], 0.5)
STDS |= dict.fromkeys(["Init_Fem_FE", "Fem_IE", "Insert_Tilt", "Insert_VV"], 1.0)
STDS |= {"K": 0.09, "ML_Load": 2.5, "friction": 0.01}
MOTIONS = ("ap_translation", "ie_rotation")


@pytest.fixture(scope="module")
def knee():
    return probfe.load_model("knee")


@pytest.fixture(scope="module")
def nominal(knee):
    return knee.evaluate({})


def dish(radius, reach=12.0):
    x, y = np.meshgrid(*[np.linspace(-reach, reach, 121)] * 2, indexing="ij")
    z = 0 * x if np.isinf(radius) else radius - np.sqrt(radius**2 - x**2 - y**2)
    return triangulate_grid(np.stack([x, y, z], axis=-1))


def contact_force(femoral, insert, layer, pose, last_pose):
    cells = find_candidates(femoral, insert, pose).cells
    no_states = np.empty((0, foundation.STATE_COLUMNS))
    batches = foundation.load_cells(insert, cells, cells[:0], no_states)
    return foundation.contact_resultant(femoral, insert, layer, batches, pose, last_pose)[0]


def pressed(upper, lower, depth, slide=0.0, friction=0.0, cell_size=0.25):
    """Return the force on the upper surface, which has been pushed down and then along x."""
    femoral = surfaces.resample_femoral(upper, cell_size)
    insert = surfaces.resample_insert(lower, cell_size)
    last_pose = Pose(IDENTITY, (0.0, 0.0, depth))
    pose = Pose(IDENTITY, (-slide, 0.0, depth))
    layer = foundation.Foundation(STIFFNESS, 20.0, friction)
    return contact_force(femoral, insert, layer, pose, last_pose)


@pytest.mark.parametrize("cup", [np.inf, 60.0])
@pytest.mark.slow
def test_a_sphere_on_a_flat_and_in_a_cup(cup):
    radius = 1 / (1 / 30 - 1 / cup)
    depth = 0.1
    force = pressed(dish(30), dish(cup), depth)
    assert force == pytest.approx([0, 0, np.pi * STIFFNESS * radius * depth**2], rel=0.01, abs=0.1)


def test_a_sliding_block_feels_mu_times_its_load():
    force = pressed(
        dish(np.inf, 30), dish(np.inf, 5), 0.05, slide=1.0, friction=0.07, cell_size=1.0
    )
    assert force[2] > 1000
    assert force[0] == pytest.approx(-0.07 * force[2], rel=1e-3)


def test_a_coarse_flat_facet_stays_flat():
    x, y = np.meshgrid(*[np.linspace(-30, 30, 13)] * 2, indexing="ij")
    facets = triangulate_grid(np.stack([x, y, 0 * x], axis=-1))
    force = pressed(facets, dish(np.inf, 2), 0.05, slide=4.0)
    assert force == pytest.approx([0, 0, STIFFNESS * 0.05 * 4.25**2], rel=1e-3, abs=0.003)


def test_the_nominal_cycle_balances_and_dissipates(knee):
    cycle = knee.cycle()
    _, axial, ap_force, torque = sample_drives(None, 160).T
    fx, fy, fz = cycle.force.T
    mx, _, mz = cycle.moment.T
    ap = cycle.ap_translation
    ml = cycle.ml_translation
    ie = np.radians(cycle.ie_rotation)
    springs = 4 * 5.21
    assert fz == pytest.approx(axial, abs=1e-4)
    assert fy == pytest.approx(0, abs=1e-4)
    assert fx == pytest.approx(ap_force - springs * ap, abs=1e-4)
    about_the_tibia = mz - (7.62 + ap) * fy + ml * fx
    restraint = springs * 28.7**2 * np.sin(ie) * np.cos(ie)
    assert about_the_tibia == pytest.approx(torque - restraint, abs=1e-3)
    assert mx == pytest.approx(0.1 * 48 * axial, rel=2e-3)
    assert cycle.dissipation.min() >= 0
    assert cycle.dissipation.sum() == pytest.approx(0.04 * axial @ cycle.sliding, rel=0.03)
    assert knee.cycle({"friction": 0}).dissipation.max() == 0


def test_the_ap_range_is_just_above_the_usual_3_to_6_mm(nominal):
    assert np.ptp(nominal["ap_translation"]) == pytest.approx(6.09, abs=0.02)


def test_the_ie_range_and_the_peak_pressure_are_of_the_usual_size(nominal):
    assert 4 < np.ptp(nominal["ie_rotation"]) < 8
    assert 15 < nominal["contact_pressure"].max() < 25
    assert {len(nominal[name]) for name in (*MOTIONS, "contact_pressure", "contact_area")} == {80}


def table(path, change=lambda columns: columns):
    flexion, axial, ap, torque = sample_drives(None, 80).T
    columns = {"% cycle": np.arange(80) * 1.25, "Flexion (deg)": np.degrees(flexion)}
    columns = change(columns | {"Axial force": axial, "AP force": ap, "IE torque": torque / 1000})
    np.savetxt(path, np.c_[*columns.values()], "%.9g", ",", header=",".join(columns), comments="")
    return path


def test_a_mirrored_set_up_gives_mirrored_motion(tmp_path, nominal):
    point = {"Fem_IE": 1.0, "Insert_VV": -0.7, "IEax_ML": 0.5, "Insert_Tilt": 1.0, "ML_Load": 60}
    other = point | {"Fem_IE": -1.0, "Insert_VV": 0.7, "IEax_ML": -0.5, "ML_Load": 40}
    given = probfe.load_model("knee", waveforms=table(tmp_path / "gait.csv"))
    turned = table(tmp_path / "left.csv", lambda c: c | {"IE torque": -c["IE torque"]})
    right = given.evaluate(point)
    left = probfe.load_model("knee", waveforms=turned).evaluate(other)
    assert left["ap_translation"] == pytest.approx(right["ap_translation"], abs=1e-3)
    assert left["ie_rotation"] == pytest.approx(-right["ie_rotation"], abs=1e-3)
    assert given.evaluate({})["ie_rotation"] == pytest.approx(nominal["ie_rotation"], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("finer", [{"resolution": 0.25}, {"steps": 320}])
def test_twice_as_fine_changes_little(finer, nominal):
    fine = probfe.load_model("knee", **finer).evaluate({})
    for name in MOTIONS:
        assert np.abs(fine[name] - nominal[name]).max() < 0.02 * np.ptp(nominal[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", STDS)
def test_each_input_acts_smoothly(name, knee, nominal):
    steps = 0.01 * STDS[name], 0.1 * STDS[name]
    moved = [knee.evaluate({name: knee.inputs[name].default + step}) for step in steps]
    for output in MOTIONS:
        near, far = ((m[output] - nominal[output]) / h for m, h in zip(moved, steps, strict=True))
        # Coulomb's law has a kink where sticking turns to slip, and an instant may fall on it.
        gaps = np.sort(np.abs(near - far))[:-2]
        assert 0 < np.linalg.norm(gaps) < 0.05 * np.linalg.norm(far)


@pytest.mark.slow
def test_amv_takes_no_more_runs_than_the_paper_and_agrees_with_sampling():
    knee = probfe.load_model("knee", resolution=1.0, steps=80)
    variables = {name: Normal(mean=knee.inputs[name].default, std=STDS[name]) for name in STDS}
    with Study(knee, variables, workers=2) as study:
        amv = study.distribution("ap_translation", "amv", probabilities=[0.05, 0.5, 0.95])
        # The points move together, so one plain sample's chance shift would spoil them all.
        sampled = study.distribution(
            "ap_translation", "latin-hypercube", probabilities=[0.05, 0.5, 0.95], samples=200
        )
    low, high = np.moveaxis(sampled.interval, -1, 0)
    assert amv.calls <= 253
    assert ((low <= amv.values) & (amv.values <= high)).mean() > 0.8
    assert amv.axis[-1] == 98.75


def test_a_contact_that_reaches_a_condyles_edge_still_balances(knee):
    values = [-0.69685, 25.17847, 8.26526, 0.29925, 28.64664, -2.0834, -2.03034, -0.73841, -1.59916]
    cycle = knee.cycle(dict(zip(STDS, [*values, 5.31039, 59.7791, 0.04208], strict=True)))
    assert cycle.force[:, 2] == pytest.approx(sample_drives(None, 160)[:, 1], abs=1e-4)


def stl(path, corners, binary=True):
    cells = [("triangle", np.arange(3 * len(corners)).reshape(-1, 3))]
    meshio.write(path, meshio.Mesh(corners.reshape(-1, 3), cells), binary=binary)
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Write the default implant in metres, with y up, shifted apart, and with inverted normals."""
    folder = tmp_path_factory.mktemp("implant")
    upper, lower = (
        (triangles[:, ::-1] / 1000)[..., [0, 2, 1]]
        for triangles in (Design().femoral(0.6), Design().insert(0.6))
    )
    return {
        "femoral": stl(folder / "femoral.stl", upper + 0.1),
        "insert": stl(folder / "insert.STL", lower - 0.02, binary=False),
        "length_unit": "m",
        "axes": {"anterior": "x", "up": "+y", "medial": "z"},
    }


def test_the_users_files_give_the_same_knee(files, nominal):
    own = probfe.load_model("knee", **files).evaluate({})
    for name in MOTIONS:
        assert np.abs(own[name] - nominal[name]).max() < 0.03 * np.ptp(nominal[name])


def test_bad_surfaces(files, tmp_path):
    with pytest.raises(InputError, match='length_unit = "m"'):
        probfe.load_model("knee", **files | {"length_unit": "mm"})
    with pytest.raises(InputError, match="never touch"):
        probfe.load_model("knee", **files | {"axes": files["axes"] | {"up": "-y"}})
    (tmp_path / "cut.stl").write_bytes(files["femoral"].read_bytes()[:5000])
    with pytest.raises(InputError, match="cut short"):
        probfe.load_model("knee", **files | {"femoral": tmp_path / "cut.stl"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {k: v for k, v in c.items() if k != "AP force"}, "with ap_force"),
        (lambda c: c | {"% cycle": np.roll(c["% cycle"], 3)}, "out of order"),
        (lambda c: c | {"Axial force": -c["Axial force"]}, "compression"),
        (lambda c: c | {"IE torque": 1000 * c["IE torque"]}, "N mm"),
    ],
)
def test_bad_waveforms(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        probfe.load_model("knee", waveforms=table(tmp_path / "gait.csv", change))


def test_a_dislocation_names_its_instant(tmp_path):
    hard = table(tmp_path / "gait.csv", lambda c: c | {"AP force": 8 * c["AP force"]})
    with pytest.raises(ModelError, match=r"at [\d.]+ % of the cycle"):
        probfe.load_model("knee", waveforms=hard).evaluate({})
