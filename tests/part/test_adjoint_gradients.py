"""The adjoint gradients of `mesh` and `deck`, against central differences and closed forms."""

import copy
import dataclasses
import math

import numpy as np
import pytest

import inp_decks
import probfe
from constrained_parts import block, join
from mixed_meshes import collapsed, mixed_bar
from probfe import InputError, Normal, fe, part
from probfe.testing.meshes import box, mapped_cube
from probfe_plugins.skfem.backend import SkfemBackend
from probfe_plugins.skfem.solver import ConjugateGradientSolver

slow = pytest.mark.slow
INF = math.inf
PEAK = {"stress": "von-mises"}
FIELD = {"dist": "lognormal", "mean": "E", "cov": "cov", "correlation_length": 6, "modes": 2}


@pytest.fixture(autouse=True)
def tight_solves(monkeypatch):
    """Keep the solver's error out of the differences. The adjoints keep their own tolerance."""
    solve = ConjugateGradientSolver.solve

    def solve_tightly(self, discretized, guess, *_, **__):
        return solve(self, discretized, guess, 1e-12)

    monkeypatch.setattr(ConjugateGradientSolver, "solve", solve_tightly)


def horn(cell_type="tetra10", divisions=(3, 1, 1)):
    """A curved, twisted bar without any symmetry."""

    def mapping(r, s, t):
        return (
            12 * r + 0.6 * s * t + 0.5 * r * s,
            (3 - r) * s + r**2 + 0.3 * t * r,
            (2 + 0.5 * r * s) * t + 0.4 * s**2 - 0.7 * r**2,
        )

    mesh = mapped_cube(divisions, mapping, cell_type)
    x, y, z = mesh.points.T
    mesh.point_data["warp"] = np.column_stack([y * z / 6, np.sin(x / 4) * z / 2, x * y**2 / 60])
    count = len(mesh.cells[0].data)
    mesh.cell_sets["root"] = [np.arange(count // 3)]
    mesh.cell_sets["rest"] = [np.arange(count // 3, count)]
    return mesh


def bent(mesh=None, **options):
    defaults = {
        "file": horn() if mesh is None else mesh,
        "materials": {"E": "E", "nu": "nu"},
        "supports": [{"on": "r0"}],
        "loads": [{"on": "r1", "force": [20, "F", -7]}],
        "shapes": [{"field": "warp", "scale": "a"}],
    }
    return probfe.load_model("mesh", **defaults | options)


VALUES = {"E": 2000.0, "nu": 0.3, "F": 5.0, "a": 0.1, "cov": 0.2}


def point_of(model, **values):
    modes = {name: 0.5 - 0.4 * i for i, name in enumerate(model.variables)}
    return {name: (VALUES | modes | values)[name] for name in model.inputs}


def check(model, tolerance=1e-4, step=1e-4, **values):
    """Compare every derivative with a central difference, as changes over each input's scale."""
    point = point_of(model, **values)
    outputs = model.evaluate(point)
    gradients = model.gradient(point, list(model.outputs), list(point))
    for name, value in point.items():
        scale = abs(value) if 0 < abs(value) < 0.05 else max(abs(value), 1)
        above, below = (model.evaluate(point | {name: value + s * scale}) for s in (step, -step))
        for output in model.outputs:
            expected = (above[output] - below[output]) / (2 * step)
            allowed = tolerance * (abs(expected) + abs(outputs[output]))
            assert abs(gradients[output][name] * scale - expected) <= allowed, (output, name)


LOCAL_OUTPUTS = {
    "peak": PEAK,
    "strain": {"strain": "min-principal", "at": [6.2, 1.5, 1.0]},
    "tip": {"displacement": "magnitude"},
    "reaction": {"reaction": "y", "on": "s0"},
}
MEANS = {"mean": {"stress": "tresca", "reduce": "mean"}, "top": {**PEAK, "top": 0.23}}


@slow
@pytest.mark.parametrize("cell_type", sorted(SkfemBackend.cell_types))
def test_every_type_of_element(cell_type):
    check(bent(horn(cell_type), outputs=LOCAL_OUTPUTS | MEANS))


@slow
@pytest.mark.parametrize("kind", ["stress", "strain"])
@pytest.mark.parametrize(
    "place",
    [{}, {"at": [5, 1.2, 0.9]}, {"reduce": "mean", "on": "t1"}, {"top": 0.1, "on": "outside"}],
    ids=["peak", "point", "mean", "top"],
)
def test_every_measure_of_two_materials(kind, place):
    measures = ["von-mises", "tresca", "max-principal", "min-principal", "xx", "yz"]
    materials = {"root": {"E": "E", "nu": "nu"}, "rest": {"E": 900, "nu": 0.2}}
    outputs = {name: {kind: name, **place} for name in measures}
    outputs["within"] = {kind: "xy", "within": "rest", **place}
    check(bent(materials=materials, outputs=outputs))


@slow
def test_displacements_and_reactions_under_prescribed_displacements():
    outputs = {
        "least": {"displacement": "z", "reduce": "min", "on": "s1"},
        "mean": {"displacement": "y", "on": "t1"},
        "mean_size": {"displacement": "magnitude", "reduce": "mean", "on": "r1"},
        "point": {"displacement": "magnitude", "at": [9, 1.5, 0.5]},
        "pull": {"reaction": "x", "on": "r1"},
        "size": {"reaction": "magnitude", "on": "r0"},
        "peak": PEAK,
    }
    supports = [{"on": "r0"}, {"on": "r1", "directions": "x", "displacement": ["u / 10", 0, 0]}]
    check(bent(supports=supports, outputs=outputs), u=0.4)


@slow
def test_every_kind_of_load_on_a_moving_mesh():
    loads = [
        {"on": "r1", "force": ["F * cos(angle)", "F * sin(angle)", 1], "at": [15, "arm", 0]},
        {"on": "t1", "moment": [3, 0, "M"]},
        {"on": "outside", "pressure": "p"},
        {"on": "s1", "traction": [0.1, 0, "p / 5"]},
        {"on": "t0", "force": [0, "F", 2]},
        {"on": "edge", "force": [1, 0, "F"]},
        {"on": "edge", "moment": [0, "M", 3]},
        {"gravity": [0, 2e7, "-1e7 * g"]},
    ]
    shapes = [{"on": "t1", "offset": "a"}, {"on": "r1", "move": ["b", 0, "a * b"]}]
    mesh = horn()
    mesh.point_sets["edge"] = np.intersect1d(mesh.point_sets["s1"], mesh.point_sets["t1"])
    model = bent(
        mesh,
        materials={"E": "E", "nu": 0.3, "density": "rho"},
        loads=loads,
        shapes=shapes,
        outputs=LOCAL_OUTPUTS,
    )
    check(model, angle=0.0, arm=2.0, M=0.0, p=1.5, g=1.0, rho=8e-9, b=0.0)


@slow
@pytest.mark.parametrize("modulus", ["k", "900 * (k / 900)**1.5", "max(k)"])
def test_fields_of_modulus_density_and_strength(modulus):
    strength = {"dist": "normal", "mean": 50, "std": "s", "correlation_length": 5, "modes": 2}
    outputs = {
        "peak": PEAK | {"strength": "S * (k / E)**0.3"},
        "point": {"strain": "xx", "at": [5, 1.2, 0.9], "strength": "S * f"},
        "mean": PEAK | {"top": 0.1, "strength": "40 * f"},
    }
    model = bent(
        fields={"k": FIELD, "S": strength},
        materials={"E": modulus, "nu": 0.3, "density": "1e-12 * k"},
        loads=[{"on": "r1", "force": [20, 5, -7]}, {"gravity": [0, 1e8, 0]}],
        outputs=outputs,
    )
    check(model, s=5.0, f=1.2)


@slow
@pytest.mark.parametrize("criterion", probfe.brittle.CRITERIA)
def test_the_probability_of_brittle_fracture(criterion, monkeypatch):
    # The adaptive integral jumps a little where it is divided otherwise, which spoils differences.
    monkeypatch.setattr(probfe.brittle.quadrature, "_TOLERANCE", 2e-4)
    weibull = {"modulus": "m", "scale": "s", "threshold": "t"}
    outputs = {"pf": {"weibull": weibull, "criterion": criterion, "within": "root"}}
    check(bent(outputs=outputs, symmetry=2), tolerance=1e-3, step=3e-3, m=6.0, s=90.0, t=4.0)


@slow
def test_a_support_along_the_normal_of_a_turning_surface():
    lift = {"displacement": [0, 0, "u"]}
    supports = [{"on": "r0", **lift}, {"on": "t0", "directions": "normal", **lift}]
    outputs = LOCAL_OUTPUTS | {"seat": {"reaction": "x", "on": "t0"}}
    check(bent(horn(divisions=(3, 2, 1)), supports=supports, outputs=outputs), u=0.001)


@slow
def test_a_conical_seat_and_planes_of_symmetry_with_offset_faces():
    def quarter(r, s, t):
        radius = 3 + 0.2 * t + (3 - t) * r
        return radius * np.cos(np.pi / 2 * s), radius * np.sin(np.pi / 2 * s), 8 * t

    model = bent(
        mapped_cube((1, 3, 2), quarter, "hexahedron20"),
        supports=[{"on": side, "directions": "normal"} for side in ("r1", "s0", "s1")]
        + [{"on": "t0", "directions": "z"}],
        loads=[{"on": "t1", "force": [3, 1, "-F"]}, {"on": "r0", "pressure": 0.1}],
        shapes=[{"on": "r1", "offset": "a"}, {"on": "r0", "offset": "b"}],
        outputs={"peak": PEAK, "seat": {"reaction": "z", "on": "r1"}},
    )
    check(model, a=0.0, b=0.0)


@slow
def test_a_tie_of_matching_meshes_with_an_offset_face():
    mesh = join(a=block((0, 0, 0), (6, 3, 2), (1, 1, 1)), b=block((6, 0, 0), (12, 3, 2), (1, 1, 1)))

    def build(mesh, values):
        loads = [fe.Force("b.r1", (10, values["F"], 2))]
        return fe.Problem(mesh, fe.Material(900, 0.3), [fe.Support("a.r0")], loads, constraints=tie)

    tie = [fe.Tie("b.r0", "a.r1")]
    shapes = [{"on": ["a.t1", "b.t1"], "offset": "a"}]
    check(Custom(mesh, build, ["F"], shapes=shapes, outputs={"peak": PEAK}), a=0.0)


@slow
@pytest.mark.parametrize("level", [3.7, 4.0])
def test_a_random_level(level):
    potted = {"box": [[-INF] * 3, ["level", INF, INF]]}
    mesh = mapped_cube((8, 1, 1), lambda r, s, t: (16 * r, (3 - r) * s, 2 * t + 0.3 * s))
    outputs = {"peak": PEAK, "tip": {"displacement": "y", "on": "r1"}}
    model = bent(mesh, supports=[{"on": potted}], shapes=[], outputs=outputs)
    variables = VALUES | {"level": Normal(mean=4, std=0.1)}
    study = probfe.Study(model, {name: variables[name] for name in model.inputs}, "1 - tip")
    check(study.model, level=level)


class Built(part.Conditions):
    """Conditions that a function makes of the mesh and the values."""

    def __init__(self, parser, build, names):
        self.build = build
        for name in names:
            parser.quantity(name, name)

    def problem(self, mesh, values, step):
        return self.build(mesh, values)


class Custom(part.PartModel):
    def __init__(self, mesh, build, names, **options):
        self.arguments = build, names
        super().__init__(mesh, keep_mesh=True, **options)

    def parse_conditions(self, parser):
        return Built(parser, *self.arguments)


WARP = [{"field": "warp", "scale": "a"}]
FORMULATIONS = [
    ("hexahedron", "reduced"),
    ("hexahedron", "incompatible"),
    ("hexahedron20", "reduced"),
    ("wedge", "reduced"),
    ("tetra10", "full"),
]


@slow
@pytest.mark.parametrize(("cell_type", "formulation"), FORMULATIONS)
def test_formulations_with_anisotropy_temperature_and_rotation(cell_type, formulation):
    def build(mesh, values):
        cylinder = fe.Orientation(np.eye(3), [[0, -5, 0], [1, -5, values["tilt"]]])
        bone = fe.AnisotropicMaterial.orthotropic(
            (values["E"], 1500, 1200), (0.3, 0.2, 0.25), (600, 500, 700), 1e-3,
            [1e-4, 2e-4, values["alpha"], 0, 0, 0], cylinder,
        )  # fmt: skip
        cold = fe.Material(1000, values["nu"], 2e-3, 1e-4)
        metal = fe.TemperatureDependentMaterial([0, 200], [cold, fe.Material(600, 0.3, 1e-3, 2e-4)])
        return fe.Problem(
            mesh,
            {"root": bone, "rest": metal},
            [fe.Support("r0")],
            [fe.Force("r1", (9, 2, -3)), fe.Centrifugal(values["spin"], (0, 1, 0), (0, 1, 2))],
            temperature=fe.Temperature(30 + values["T"] * mesh.points[:, 0], 20),
            formulation=formulation,
        )

    names = ["E", "nu", "alpha", "tilt", "spin", "T"]
    mesh = horn(cell_type, (3, 2, 2) if formulation == "reduced" else (3, 1, 1))
    outputs = LOCAL_OUTPUTS | {"mean": {"strain": "von-mises", "reduce": "mean"}}
    model = Custom(mesh, build, names, shapes=WARP, outputs=outputs)
    check(model, alpha=3e-4, tilt=0.2, spin=10.0, T=5.0)


@slow
@pytest.mark.parametrize("convert", [lambda mesh: mesh, collapsed], ids=["mixed", "collapsed"])
def test_a_mesh_of_several_blocks(convert):
    mesh = convert(mixed_bar(distortion=0.1))
    mesh.point_data["warp"] = mesh.points[:, [1, 2, 0]] * mesh.points / 4
    outputs = {"peak": PEAK, "tip": {"displacement": "y", "on": "r1"}, **MEANS}
    check(bent(mesh, outputs=outputs))


@slow
@pytest.mark.parametrize("coupling", [fe.RigidBody, fe.DistributingCoupling])
def test_ties_and_couplings_on_a_moving_mesh(coupling):
    mesh = join(
        {"point": (14, 1, 1.5), "turn": (14, 1, 1.5)},
        a=block((0, 0, 0), (6, 3, 2), (1, 1, 1)),
        b=block((6, 0.3, 0.2), (12, 2.6, 1.9), (1, 2, 1)),
    )
    x, y, z = mesh.points.T
    mesh.point_data["warp"] = np.column_stack([(x - 6) * y / 9, (x > 6) * z * y / 9, x * y / 30])

    def build(mesh, values):
        return fe.Problem(
            mesh,
            fe.Material(values["E"], 0.3),
            [fe.Support("a.r0"), fe.Support("point", "z", (0, 0, values["u"]))],
            [fe.Force("point", (10, values["F"], 0), (16, 0, 0)), fe.Moment("point", (4, 0, 0))],
            constraints=[fe.Tie("b.r0", "a.r1"), coupling("b.r1", "point", "turn")],
        )

    outputs = {
        "peak": PEAK,
        "turn": {"displacement": "x", "on": "turn"},
        "reaction": {"reaction": "z", "on": "point"},
    }
    check(Custom(mesh, build, ["E", "F", "u"], shapes=WARP, outputs=outputs), u=0.03)


@slow
def test_a_deck_with_two_steps(tmp_path):
    steps = (
        "*CLOAD|TOP, 1, 0.5|12, 2, 0.3|*DLOAD|ALL, GRAV, 0.2, 0, 1, 0|*DSLOAD|LID, P, 2",
        "*BOUNDARY|12, 3, 3, 0.002|*TEMPERATURE|TOP, 24",
    )
    model = "*BOUNDARY|BASE, 1, 3|*INITIAL CONDITIONS, TYPE=TEMPERATURE|NODES, 20"
    text = inp_decks.column(*steps, model=model, mesh=inp_decks.block(element_type="C3D8I"))
    path = inp_decks.save(tmp_path, text)
    factors = {name: f"k{i}" for i, name in enumerate(fe.read_deck(path).loads)}
    deck = probfe.load_model(
        "deck",
        file=path,
        materials={"Steel": {"E": "k", "nu": "nu", "expansion": "alpha", "density": "rho"}},
        fields={"k": FIELD | {"correlation_length": 1}},
        load_factors=factors,
        shapes=[{"on": "TOP", "move": [0, "a", "a"]}],
        outputs={"first": PEAK | {"step": 1}, "last": PEAK, "held": {"reaction": "z", "on": "TOP"}},
    )
    check(deck, alpha=1e-3, rho=2.0, **dict.fromkeys(factors.values(), 1.1))


def test_conditions_that_move_the_mesh_and_use_their_arrays_again():
    moduli = np.empty(18)

    def build(mesh, values):
        mesh.points = mesh.points * [1, values["width"], 1]
        moduli[:] = values["E"] * np.linspace(1, 2, 18) ** values["grade"]
        load = fe.Force("r1", (20, 5, mesh.points[:, 1].max()))
        return fe.Problem(mesh, fe.Material(moduli, 0.3), [fe.Support("r0")], [load])

    model = Custom(horn(), build, ["width", "E", "grade"], outputs=LOCAL_OUTPUTS)
    check(model, width=1.1, grade=0.7)


def pulled(force="F", **options):
    """A bar of uniform stress, with the stretch F L / (E A) = 5 F / E."""
    defaults = {
        "materials": {"E": "E", "nu": 0},
        "loads": [{"on": "r1", "force": [force, 0, 0]}],
        "shapes": [],
        "outputs": {"stretch": {"displacement": "x", "on": "r1"}, "peak": PEAK},
    }
    return bent(box((10, 2, 1), (2, 1, 1)), **defaults | options)


def all_slopes(model, **values):
    point = point_of(model, **values)
    return model.gradient(point, list(model.outputs), list(point))


@pytest.mark.parametrize("force", [8.0, 0.0, 1e-17])
def test_a_stretch_has_its_closed_form_and_a_uniform_stress_has_no_peak(force):
    gradients = all_slopes(pulled(), F=force)
    assert list(gradients) == ["stretch"]
    assert gradients["stretch"] == pytest.approx({"F": 5 / 2000, "E": -5 * force / 2000**2}, 1e-5)


@pytest.mark.parametrize(
    ("force", "x", "expected"),
    [
        ("9 + x", 1e-17, 1),
        ("cos(x)", 0, 0),
        ("sin(x)", math.pi, -1),
        ("1e12 * x**1.5", 1e-8, 1.5e8),
        ("tanh(1e7 * x)", 0, 1e7),
        ("exp(x - 1e4)", 1e4, 1),
        ("9 + abs(x)", 0, None),
        ("9 + max(x, 0)", 0, None),
        ("where(x > 1, 9, 8)", 1, None),
        ("9 + sqrt(x)", 0, None),
    ],
)
def test_inputs_of_any_scale_and_kinks_in_expressions(force, x, expected):
    slopes = all_slopes(pulled(force), x=x)["stretch"]
    if expected is None:
        assert list(slopes) == ["E"]
    else:
        assert slopes["x"] * 2000 / 5 == pytest.approx(expected, rel=1e-4, abs=1e-7)


def test_the_brittle_fracture_of_a_bar_has_its_closed_form():
    outputs = {"pf": {"weibull": {"modulus": "m", "scale": "s"}}}
    risk = 20 * (2.5 / 4) ** 8
    by_log_risk = risk * math.exp(-risk)
    expected = {"E": 0, "F": 8 / 5, "m": math.log(2.5 / 4), "s": -8 / 4}
    slopes = all_slopes(pulled(outputs=outputs), m=8.0, s=4.0)["pf"]
    assert {n: v / by_log_risk for n, v in slopes.items()} == pytest.approx(expected, abs=1e-5)


def test_equal_principal_stresses_are_a_kink_at_a_point_and_are_averaged_in_a_mean():
    centre = {"at": [4, 0.7, 0.4]}
    outputs = {
        "simple": {"stress": "max-principal", **centre},
        "double": {"stress": "min-principal", **centre},
        "tresca": {"stress": "tresca", **centre},
        "top": PEAK | {"top": 0.1},
        "mean": {"stress": "tresca", "reduce": "mean"},
    }
    gradients = all_slopes(pulled(outputs=outputs))
    assert {name: slopes["F"] for name, slopes in gradients.items()} == pytest.approx(
        {"simple": 0.5, "mean": 0.5}, 1e-4
    )


def test_without_a_load_only_components_have_derivatives():
    outputs = {
        "xx": {"stress": "xx", "at": [4, 0.7, 0.4]},
        "point": PEAK | {"at": [4, 0.7, 0.4]},
        "mean": PEAK | {"reduce": "mean"},
        "size": {"displacement": "magnitude", "at": [4, 0.7, 0.4]},
        "reaction": {"reaction": "magnitude", "on": "r0"},
        "pf": {"weibull": {"modulus": 5, "scale": 10}},
    }
    assert all_slopes(pulled(outputs=outputs), F=0.0) == {"xx": pytest.approx({"E": 0, "F": 0.5})}


@slow
@pytest.mark.parametrize("side", [0, 1])
def test_a_tied_peak_takes_the_node_that_an_input_acts_on(side):
    mesh = box((9, 2, 1), (3, 2, 1), "hexahedron20")
    x, y, z = mesh.points.T
    near = (y - 1) * (2 * side - 1)
    mesh.point_data["warp"] = np.column_stack([0 * x, 0 * x, z * np.maximum(near, 0) ** 2])
    outputs = {"peak": {"stress": "xx", "on": {"box": [[2.9, -1, 0.9], [3.1, 3, 2]]}}}
    outputs["peak"]["strength"] = "2 - (y - 1)**2"
    mesh.point_data["y"] = y
    model = bent(mesh, loads=[{"on": "r1", "force": [0, 0, "-F"]}], outputs=outputs)
    point = point_of(model, a=0.0)
    peaks = [model.evaluate(point | {"a": a})["peak"] for a in (-1e-4, 0, 1e-4)]
    one_sided = np.diff(peaks) / 1e-4
    assert np.ptp(one_sided) > 0.1 * peaks[1]
    steepest = one_sided[np.abs(one_sided).argmax()]
    assert all_slopes(model, a=0.0)["peak"]["a"] == pytest.approx(steepest, 1e-3)


def test_the_nodes_of_one_element_of_uniform_stress_share_one_adjoint():
    class Counting(SkfemBackend):
        def differentiate(self, problem, weigh):
            self.sensitivities = super().differentiate(problem, weigh)
            return self.sensitivities

    mesh = horn("tetra")
    mesh.cell_sets = {f"e{i}": [np.array([i])] for i in range(18)}
    materials = {f"e{i}": {"E": f"E + {50 * i}", "nu": 0.3} for i in range(18)}
    model = bent(mesh, materials=materials, outputs={"peak": PEAK}, backend=Counting())
    check(model)
    assert len(model.backend.sensitivities) == 1


@slow
def test_a_study_reaches_the_same_design_point_with_fewer_runs():
    model = bent(fields={"k": FIELD | {"modes": 6}}, materials={"E": "k", "nu": 0.3})
    variables = {"E": 2000, "cov": 0.2, "F": Normal(mean=5, std=2)}
    variables["a"] = Normal(mean=0, std=0.1)
    limit = 1.3 * model.evaluate(point_of(model))["peak_stress"]
    adjoint, differences = (
        probfe.Study(model, variables, f"{limit} - peak_stress", gradients=use).reliability("form")
        for use in (True, False)
    )
    assert adjoint.beta == pytest.approx(differences.beta, 1e-3)
    assert adjoint.calls < differences.calls
    assert len(adjoint.warnings) == len(differences.warnings)


def test_an_input_that_selects_or_changes_more_than_numbers_is_left_out():
    def build(mesh, values):
        held = fe.Support("r0" if values["k"] >= 0 else "s0")
        return fe.Problem(mesh, fe.Material(values["E"], 0.3), [held], [fe.Pressure("r1", 1)])

    outputs = {"u": {"displacement": "x", "at": ["x", 1.5, 1]}}
    model = Custom(horn(), build, ["k", "E"], outputs=outputs)
    assert list(all_slopes(model, k=0.0, x=6.0)["u"]) == ["E"]


def test_a_point_that_was_just_run_is_not_solved_again(monkeypatch):
    model = bent(outputs={"peak": PEAK})
    point = point_of(model)
    fresh = copy.deepcopy(model).gradient(point, ["peak"], list(point))
    model.evaluate(point)
    monkeypatch.delattr(ConjugateGradientSolver, "solve")
    assert model.gradient(point, ["peak"], ["a"])["peak"]["a"] == pytest.approx(
        fresh["peak"]["a"], 1e-4
    )


@pytest.mark.parametrize("method", ["measure", "problem", "evaluate", "complete"])
def test_a_subclass_that_changes_its_runs_offers_none(method):
    def build(mesh, values):
        pull = fe.Pressure("r1", values["F"])
        return fe.Problem(mesh, fe.Material(1, 0), [fe.Support("r0")], [pull])

    def overridden(self, *arguments):
        return getattr(Custom, method)(self, *arguments)

    assert Custom(horn(), build, ["F"]).offers_gradients
    model = type("Changed", (Custom,), {method: overridden})(horn(), build, ["F"])
    assert not model.offers_gradients
    assert all_slopes(model) == {}


def test_a_backend_that_changes_its_solutions_or_lacks_the_feature_offers_none():
    class Doubling(SkfemBackend):
        def solve(self, problem):
            solution = super().solve(problem)
            return dataclasses.replace(solution, displacement=2 * solution.displacement)

    class Plain(fe.Backend):
        def solve(self, problem):
            return SkfemBackend().solve(problem)

    for backend in (Doubling(), Plain()):
        model = pulled(backend=backend)
        assert not model.offers_gradients
        assert all_slopes(model) == {}
    with pytest.raises(InputError, match="lacks the feature 'adjoint'"):
        Plain().differentiate(model.problem(point_of(model)), lambda solution: [])


def test_unknown_names_are_refused():
    model = pulled()
    with pytest.raises(InputError, match="stretch"):
        model.gradient(point_of(model), ["strech"], ["F"])
    with pytest.raises(InputError, match="'G'"):
        model.gradient(point_of(model), ["stretch"], ["G"])
