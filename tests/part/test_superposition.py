"""Runs that differ only in their loads, against an ordinary solve of each."""

import copy
import pickle

import numpy as np
import pytest

from probfe import DomainError, InputError, ModelError, fe, part
from probfe.testing.meshes import box
from superposed_parts import (
    MEANS,
    OTHERS,
    PEAKS,
    CountingBackend,
    assert_agree,
    bar_model,
    draw,
    in_one_batch,
    solved_in_full,
    tapered_bar,
)

REVERSING = {"Fx": (0, 300), "Fy": (0, 20), "Fz": (5, 20)}
TWO_MATERIALS = {"near": {"E": 1e5, "nu": 0.3}, "far": {"E": 2e4, "nu": 0.4}}
slow = pytest.mark.slow


def check(model, points, solves):
    """Run the points one by one and as a batch, with so many solves in all."""
    single = [model.evaluate(point) for point in points]
    batch = in_one_batch(model, points)
    assert model.backend.solves == solves
    assert_agree(model, points + points, single + batch)


@slow
@pytest.mark.parametrize("materials", [{"E": 1e5, "nu": 0.3}, TWO_MATERIALS])
def test_every_output_follows_a_load_that_reverses(materials):
    model = bar_model(materials=materials, outputs=PEAKS | OTHERS | MEANS)
    check(model, draw(8, **REVERSING), solves=3)


@slow
@pytest.mark.parametrize("cell_type", ["hexahedron", "hexahedron20", "wedge15", "tetra"])
def test_other_elements(cell_type):
    outputs = {"peak": {"stress": "tresca"}, "top": MEANS["top"], "R": OTHERS["reaction"]}
    check(bar_model(tapered_bar(cell_type=cell_type), outputs=outputs), draw(5, **REVERSING), 3)


@pytest.mark.parametrize(
    ("load", "solves"),
    [
        ({"on": "r1", "force": [0, "a * b", "-2 * a * b"], "at": [50, 1, 2]}, 1),
        ({"on": "r1", "force": ["a * sin(b)", 0, "a * cos(b)"]}, 2),
        ({"on": "r1", "force": [0, 0, "-a"], "at": ["40 + b", "c", 0]}, 3),
        ({"on": "r1", "moment": ["a", "max(b, c)", 0]}, 2),
        ([{"on": "t1", "pressure": "a"}, {"on": "s1", "traction": [1, "b", 0]}], 3),
        ([{"gravity": [0, "1e6 * a", 0]}, {"on": "r1", "force": [0, 0, 1]}], 2),
    ],
)
def test_there_is_one_solve_for_each_load_pattern(load, solves):
    model = bar_model(materials={"E": 1e5, "nu": 0.3, "density": 4e-9}, loads=load)
    points = draw(6, **dict.fromkeys(model.inputs, (1, 1)))
    check(model, points, solves)


def test_a_factor_on_all_moduli_acts_on_forces_and_displacements_in_opposite_ways():
    model = bar_model(
        materials={
            "near": {"E": "E * grade**2", "nu": 0.3, "density": "rho"},
            "far": {"E": "E / 3", "nu": 0.2, "density": "2 * rho"},
        },
        supports=[{"on": "r0"}, {"on": "r1", "directions": "z", "displacement": [0, 0, "d"]}],
        loads=[{"on": "t1", "pressure": 2}, {"gravity": [0, 1e8, 0]}],
        outputs={name: OTHERS[name] for name in ("strain", "moved", "reaction", "at point")},
    )
    check(model, draw(6, E=(1e5, 2e4), d=(0, 0.1), rho=(4e-9, 5e-10)), solves=3)


@pytest.mark.parametrize("strength", ["S", "300 * grade", "S * grade", "field"])
def test_a_strength_needs_no_solve(strength):
    field = {"dist": "lognormal", "mean": 300, "cov": 0.3, "correlation_length": 10, "modes": 3}
    model = bar_model(
        fields={"field": field} if strength == "field" else None,
        loads={"on": "r1", "force": [0, "Fy", 10]},
        outputs={
            "used": {"stress": "max-principal", "strength": strength},
            "crushed": {"stress": "min-principal", "strength": strength, "on": "t1"},
            "here": OTHERS["at point"] | {"strength": strength},
        },
    )
    scatter = {name: (300, 30) if name == "S" else (0, 2) for name in model.inputs}
    check(model, draw(6, **scatter), solves=2)


@slow
def test_a_weibull_integral_is_scaled_if_it_can_be_and_else_made_without_a_solve():
    mesh = tapered_bar((2, 1, 1))
    loads = {"on": "r1", "force": [0, 0, "F"]}
    scalable = {"pf": {"weibull": {"modulus": 6, "scale": "S"}}}
    check(bar_model(mesh, loads=loads, outputs=scalable), draw(6, F=(0, 50), S=(400, 20)), 1)

    general = {"pf": {"weibull": {"modulus": "m", "scale": 400, "threshold": 5}}}
    model = bar_model(mesh, loads=loads, outputs=general)
    points = draw(3, F=(50, 5), m=(6, 0.5))
    assert in_one_batch(model, points) == [None] * 3
    assert_agree(model, points, [model.evaluate(point) for point in points])
    assert model.backend.solves == 1


@pytest.mark.parametrize(
    "options",
    [
        {"materials": {"E": 1e5, "nu": "0.3 + a / 100"}},
        {"materials": {"E": "1e5 * grade**a", "nu": 0.3}},
        {"materials": {"near": {"E": "1e5 * exp(a)", "nu": 0.3}, "far": {"E": 1e5, "nu": 0.3}}},
        {"shapes": {"on": "t1", "offset": "a / 10"}},
    ],
)
def test_an_input_that_changes_the_stiffness_is_never_superposed(options):
    model = bar_model(loads={"on": "r1", "force": [0, 0, "10 + a"]}, **options)
    points = draw(3, a=(0, 1))
    assert not model._can_superpose(points[0], ["a"])
    assert_agree(model, points, [model.evaluate(point) for point in points])
    assert model.backend.solves == 3
    assert in_one_batch(model, points)[1:] == [None, None]


def test_a_stiffness_that_changes_only_in_the_tail_is_noticed():
    materials = TWO_MATERIALS | {"far": {"E": "where(F > 12, 1e4, 2e4)", "nu": 0.4}}
    model = bar_model(materials=materials, loads={"on": "r1", "force": [0, 0, "F"]})
    points = [{"F": force} for force in (10, 11, 13, 9, 14, 8)]
    assert [run is None for run in in_one_batch(model, points)] == [p["F"] > 12 for p in points]
    assert_agree(model, points, [model.evaluate(point) for point in points])


def test_loads_that_nearly_cancel_get_a_solution_of_their_own():
    # On the flat face s0, a pressure and a traction along y are the same load.
    loads = [{"on": "s0", "pressure": "p"}, {"on": "s0", "traction": [0, "q", 0]}]
    model = bar_model(loads=loads)
    points = [{"p": 1, "q": 0}, {"p": 0, "q": 1}, {"p": 1, "q": -0.9999}, {"p": 2, "q": -1.9997}]
    for point in points:
        assert model.evaluate(point) == pytest.approx(solved_in_full(model, point), rel=1e-6)
    assert model.backend.solves == 3


def test_a_tiny_step_does_not_spoil_the_patterns():
    model = bar_model()
    points = [{"Fx": 100, "Fy": 3, "Fz": 10}]
    points += [points[0] | {name: points[0][name] + 1e-3} for name in points[0]]
    check(model, points + draw(3, **REVERSING), solves=3)


def test_no_load_at_all():
    model = bar_model(loads={"on": "r1", "force": [0, 0, "F"]}, outputs=PEAKS)
    for force in (0, 0, 5, 0):
        outputs = model.evaluate({"F": force})
        assert any(outputs.values()) == bool(force)


@pytest.mark.parametrize(
    ("options", "bad"),
    [
        ({"materials": {"E": "1e5 * a", "nu": 0.3}}, -1),
        ({"outputs": {"y": {"stress": "xx", "strength": "a"}}}, 0),
        ({"outputs": {"y": {"stress": "xx", "strength": "a * grade - 0.5"}}}, 0.3),
        ({"loads": {"on": "r1", "force": [0, 0, "sqrt(a)"]}}, -1),
        ({"supports": [{"on": "r0"}, {"on": "s0", "displacement": ["max(-a, 0)", 0, 0]}]}, -1),
        ({"loads": {"on": {"sphere": {"centre": [40, 0, 1], "radius": 0.1}}, "force": [0, 0, 1],
                    "at": ["40 + max(-a, 0)", 0, 1]}}, -1),
    ],
)  # fmt: skip
def test_the_same_runs_fail_with_the_same_errors(options, bad):
    options = {"loads": {"on": "r1", "force": [0, 0, "a"]}} | options
    with pytest.raises((DomainError, InputError, ModelError)) as expected:
        bar_model(**options).evaluate({"a": bad})
    model = bar_model(**options)
    runs = in_one_batch(model, [{"a": 1.0}, {"a": 2.0}, {"a": bad}, {"a": 3.0}])
    assert [run is None for run in runs] == [False, False, True, False]
    with pytest.raises(expected.type) as raised:
        model.evaluate({"a": bad})
    assert str(raised.value) == str(expected.value)


def test_a_point_or_a_set_that_moves_between_calls_is_followed():
    outputs = {
        "at": {"stress": "xx", "at": ["x", 2, 2]},
        "on": {"stress": "xx", "on": {"box": [["y", -9, -9], [99, 99, 99]]}},
    }
    model = bar_model(loads={"on": "r1", "force": [0, 0, "F"]}, outputs=outputs)
    rows = [(1, 5, 0), (2, 5, 0), (3, 5, 0), (3, 25, 0), (4, 25, 0), (4, 25, 20), (5, 25, 20)]
    points = [dict(zip("Fxy", row, strict=True)) for row in rows]
    assert_agree(model, points, [model.evaluate(point) for point in points])


def test_a_copy_carries_no_solutions():
    model = bar_model()
    size = len(pickle.dumps(model._solver))
    for point in draw(3, **REVERSING):
        model.evaluate(point)
    assert len(pickle.dumps(model._solver)) == size


class OwnConditions(part.Conditions):
    def __init__(self, parser, build):
        self.inputs = [parser.quantity(name, name) for name in "ab"]
        self.build = build

    def problem(self, mesh, values, step):
        return self.build(mesh, *(quantity(values) for quantity in self.inputs))


class OwnModel(part.PartModel):
    def __init__(self, build):
        self.build = build
        outputs = {name: OTHERS[name] for name in ("strain", "moved", "reaction", "at point")}
        super().__init__(tapered_bar(), outputs=outputs, backend=CountingBackend())

    def parse_conditions(self, parser):
        return OwnConditions(parser, self.build)


HELD = [fe.Support("r0")]
STEEL = fe.Material(2e5, 0.3, 8e-9, 1e-5)


def nodal_forces(mesh, a, b):
    nodes = mesh.point_sets["t1"]
    return fe.Problem(mesh, STEEL, HELD, [fe.NodalForces(nodes, a + b * mesh.points[nodes])])


def spinning(mesh, a, b):
    material = fe.Material(2e5 * a, 0.3, 8e-9 * b)
    return fe.Problem(mesh, material, HELD, [fe.Centrifugal(1e6 * a, (0, 0, 0), (0, 1, 1))])


def warmed(mesh, a, b):
    temperature = fe.Temperature(20 + a * mesh.points[:, 2] + 50 * b, 20)
    return fe.Problem(mesh, STEEL, [*HELD, fe.Support("r1", "x")], temperature=temperature)


def hot_and_loaded(mesh, a, b):
    material = fe.TemperatureDependentMaterial([0, 500], [STEEL, fe.Material(1e5, 0.3, 0, 2e-5)])
    loads = [fe.Force("r1", (0, 50 * a, 50 * b))]
    return fe.Problem(mesh, material, HELD, loads, temperature=fe.Temperature(300, 20))


def softened(mesh, a, b):
    material = fe.TemperatureDependentMaterial([0, 500], [STEEL, fe.Material(1e5, 0.3, 0, 2e-5)])
    loads = [fe.Force("r1", (0, 0, 50))]
    return fe.Problem(mesh, material, HELD, loads, temperature=fe.Temperature(200 * a, 20))


def fibres(mesh, a, b):
    material = fe.AnisotropicMaterial.orthotropic(
        a * np.array([9e3, 4e3, 3e3]), (0.3, 0.2, 0.25), a * np.array([2e3, 1e3, 1e3])
    )
    supports = [*HELD, fe.Support("r1", "y", 0.01 * b * mesh.points[mesh.point_sets["r1"]])]
    return fe.Problem(mesh, material, supports, [fe.Pressure("t1", 1)])


def wandering_patch(mesh, a, b):
    mesh = copy.copy(mesh)
    mesh.point_sets["patch"] = np.flatnonzero(mesh.points[:, 0] > 20 * a)  # in the shared mapping
    return fe.Problem(mesh, STEEL, HELD, [fe.Force("patch", (0, 0, b))])


MODULI = np.ones(96)


def reused_array(mesh, a, b):
    MODULI[:] = 1e5 * (1 + a * np.arange(96) / 96)
    return fe.Problem(mesh, fe.Material(MODULI, 0.3), HELD, [fe.Force("r1", (0, 0, b))])


@slow
@pytest.mark.parametrize(
    ("build", "solves"),
    [(nodal_forces, 2), (spinning, 1), (warmed, 2), (hot_and_loaded, 3), (fibres, 2)],
)
def test_conditions_of_your_own_are_superposed(build, solves):
    check(OwnModel(build), draw(6, a=(1, 0.2), b=(1, 0.2)), solves)


@pytest.mark.parametrize(
    "build", [pytest.param(softened, marks=slow), wandering_patch, reused_array]
)
def test_conditions_of_your_own_cannot_hide_a_change(build):
    model = OwnModel(build)
    points = [{"a": a, "b": 1 + a} for a in (0.6, 1.1, 1.6)]
    assert_agree(model, points, [model.evaluate(point) for point in points])
    assert model.backend.solves == 3


def test_a_subclass_that_measures_for_itself_sees_every_solution():
    class Doubled(OwnModel):
        def measure(self, solution, values):
            return {name: 2 * value for name, value in super().measure(solution, values).items()}

    model = Doubled(nodal_forces)
    for point in draw(3, a=(1, 0.2), b=(1, 0.2)):
        assert not model._can_superpose(point, ["a"])
        assert model.evaluate(point)["moved"] == pytest.approx(
            2 * solved_in_full(model, point)["moved"]
        )


@slow
def test_the_top_fraction_of_a_uniform_stress():
    model = bar_model(
        box((10, 2, 5), (2, 1, 1)),
        materials={"E": 1000, "nu": 0},
        loads={"on": "r1", "force": ["F", 0, 0]},
        outputs={"top": {"stress": "xx", "top": 0.01}},
    )
    forces = [50, 70, -20, 0]
    tops = [model.evaluate({"F": force})["top"] for force in forces]
    assert tops == pytest.approx([force / 10 for force in forces])
