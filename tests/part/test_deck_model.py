"""The model `deck`, against the closed forms of a bar of two materials."""

import pickle

import numpy as np
import pytest

import probfe
import series_bar as bar
from probfe import InputError, Lognormal, Normal, fe
from probfe.execution.identity.fingerprint import identify
from series_bar import PRESS, PULL, stretch

TIP = {"displacement": "x", "on": "TIP"}
OUTPUTS = {"tip": TIP, "stress": {"stress": "xx", "reduce": "mean"}}
#: The first step pulls, and the second only presses.
TWO_STEPS = (PULL, f"*CLOAD, OP=NEW\n{PRESS}")
WARM = "*NSET, NSET=ALL, GENERATE\n1, 12\n*INITIAL CONDITIONS, TYPE=TEMPERATURE\nALL, 20\n"
PLASTIC = bar.MATERIALS.replace("*DENSITY\n2.7e-9", "*PLASTIC\n20, 0\n120, 0.1")
TIE = """\
*NODE
15, 50, 0, 0
16, 50, 2, 0
17, 50, 2, 2
18, 50, 0, 2
*SURFACE, NAME=MAIN
LEFT, S2
*SURFACE, NAME=FOLLOWER
RIGHT, S1
*TIE, NAME=JOINT
FOLLOWER, MAIN
"""


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "bar.inp").write_text(text)
        return probfe.load_model(
            "deck", file=tmp_path / "bar.inp", **{"outputs": OUTPUTS} | options
        )

    return load


def load_names(load, text):
    return load(text).deck.loads


def test_what_is_not_given_stays_as_in_the_deck(load):
    model = load(bar.deck(PULL))
    assert not model.inputs
    assert model.evaluate({}) == pytest.approx({"tip": stretch(100), "stress": 25})


def test_constants_and_loads_are_named_in_any_case(load):
    text = bar.deck(f"{PULL}\n{PRESS}")
    force, _ = sorted(load_names(load, text))
    model = load(text, materials={"steel": {"e": "2 * E"}}, load_factors={force.swapcase(): "k"})
    assert list(model.inputs) == ["E", "k"]
    assert model.evaluate({"E": 5e4, "k": 3})["tip"] == pytest.approx(stretch(260, steel=1e5))


def test_a_bare_factor_scales_loads_displacements_and_temperatures(load):
    step = f"{PULL}\n*BOUNDARY\nROOT, 1, 1, 0.5\n*TEMPERATURE\nALL, 120"
    materials = bar.MATERIALS.replace("*EXPANSION\n", "*EXPANSION, TYPE=ORTHO\n")
    materials = materials.replace("1e-5", "1e-5, 0, 0")
    model = load(bar.deck(step, extra=WARM, materials=materials), load_factors="k")
    expected = stretch(100) + 0.5 + 1e-5 * 100 * bar.HALF
    assert model.evaluate({"k": 3})["tip"] == pytest.approx(3 * expected)
    (note,) = model.notes()
    assert "temperature" in note
    assert "ROOT" in note


def test_a_factor_on_a_temperature_that_strains_nothing_is_refused(load):
    materials = bar.MATERIALS.replace("*EXPANSION\n1e-5\n", "")
    text = bar.deck(f"{PULL}\n*TEMPERATURE\nALL, 120", extra=WARM, materials=materials)
    with pytest.raises(InputError, match="'temperature' has no effect"):
        load(text, load_factors={"temperature": "k"})


def test_a_constant_may_name_element_data_and_fields(load, tmp_path):
    (tmp_path / "ct.csv").write_text("element,rho\n2,0.5\n1,2\n")
    model = load(
        bar.deck(PULL),
        materials={"ALU": {"E": "1e5 * rho"}, "STEEL": {"E": "F"}},
        element_data={"rho": tmp_path / "ct.csv"},
        fields={"F": {"dist": "normal", "mean": 1e5, "std": 1e4, "correlation_length": 1e6}},
    )
    tips = [model.evaluate({"F[1]": z})["tip"] for z in (-1, 1)]
    assert sorted(tips) == pytest.approx([stretch(100, E, 5e4) for E in (11e4, 9e4)])
    assert "rho" not in model.deck.mesh.cell_data


def test_each_step_that_is_needed_is_solved_once(load):
    solved = []

    class Counting(type(fe.load_backend("skfem"))):
        def solve(self, problem):
            solved.append(problem.nodal_forces[:, 0].sum())
            return super().solve(problem)

    outputs = {"last": TIP, "first": TIP | {"step": 1}, "again": TIP | {"step": 1}}
    model = load(bar.deck(*TWO_STEPS, PULL), outputs=outputs, step=2, backend=Counting())
    result = model.evaluate({})
    assert list(result) == list(outputs)
    assert list(result.values()) == pytest.approx([stretch(-40), stretch(100), stretch(100)])
    assert solved == pytest.approx([100, -40])


@pytest.mark.slow
def test_a_map_and_the_estimate_use_the_outputs_own_step(load):
    outputs = {"tip": TIP, "stress": OUTPUTS["stress"] | {"step": 1}}
    model = load(bar.deck(*TWO_STEPS), outputs=outputs, load_factors="k")
    estimate = model._estimate_mesh_error({"k": 1}, ["tip", "stress"])
    assert estimate.converged == pytest.approx({"tip": stretch(-40), "stress": 25}, rel=0.02)
    study = probfe.Study(model, {"k": Normal(mean=1, std=0.1)}, mesh_error=False)
    result = study.probability_map(stress="xx")
    assert result.mean == pytest.approx(25)
    assert any("step 1 of 2" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"materials": {"STEL": {"E": 1}}}, r"bar\.inp: Unknown material 'STEL'.*STEEL, ALU"),
        ({"materials": {"ALU": {"G": 1}}}, r"ALU: bar\.inp: Unknown constant 'G'.*E, nu, density"),
        ({"materials": {"E": 1}}, "a table of constants for each material.*STEEL, ALU"),
        ({"materials": {"ALU": {"E": 1}, "alu": {"nu": 0}}}, "'ALU' is given twice"),
        ({"materials": {"ALU": {"E": -1}}}, "ALU.*E must be above zero"),
        ({"materials": {"ALU": {"E": [1, 2, 3]}}}, "each of the mesh's 2 solid elements"),
        ({"materials": {"SPARE": {"E": "E"}}}, "no element has the material 'SPARE'"),
        ({"materials": {"ALU": {"density": "d"}}}, "density of 'ALU' has no effect"),
        ({"materials": {"STEEL": {"expansion": "a"}}}, "expansion of 'STEEL' has no effect"),
        ({"load_factors": {"wind": "k"}}, r"bar\.inp: Unknown load 'wind'.*TIP"),
        ({"load_factors": [1, 2]}, "load_factors must be a number"),
        ({"step": 3}, "step cannot be 3.*from 1 to 2"),
        ({"step": True}, "step cannot be True"),
        ({"outputs": {"u": TIP | {"step": "lift"}}}, r"outputs\.u: Unknown step 'lift'"),
        ({"outputs": {"e": {"strain": "equivalent-plastic"}}}, "no plastic strain"),
        ({"outputs": {"pf": {"weibull": {"modulus": 9, "scale": 99}}}}, "Give it length_unit"),
        ({"length_unit": "ft"}, "Unknown length_unit 'ft'"),
    ],
)
def test_a_wrong_option_is_refused_with_the_remedy(load, options, words):
    with pytest.raises(InputError, match=words):
        load(bar.deck(*TWO_STEPS), **options)


def test_a_factor_on_a_load_of_another_step_is_refused(load):
    text = bar.deck(*TWO_STEPS)
    force = load_names(load, text)[0]
    with pytest.raises(InputError, match=r"does not act in step 2 of bar\.inp.*output in step 1"):
        load(text, load_factors={force: "k"})
    model = load(text, load_factors={force: "k"}, outputs={"tip": TIP | {"step": 1}})
    assert model.evaluate({"k": 2})["tip"] == pytest.approx(stretch(200))


def test_a_deck_in_si_units_is_neither_converted_nor_doubted(load):
    materials = bar.MATERIALS.replace("200000", "2e11").replace("70000", "7e10")
    text = bar.deck(PULL, materials=materials.replace("e-9", "e3"), scale=1e-3)
    outputs = {"tip": TIP, "force": {"reaction": "x", "on": "ROOT"}}
    model = load(text, outputs=outputs, materials={"ALU": {"E": "E"}})
    assert model.evaluate({"E": 7e10}) == pytest.approx({"tip": stretch(100) / 1e3, "force": -100})
    assert model.cautions({"E": 7e10}) == []
    assert {entry.unit for entry in [*model.outputs.values(), *model.inputs.values()]} == {""}
    labelled = load(text, length_unit="m")
    assert [output.unit for output in labelled.outputs.values()] == ["m", "Pa"]
    assert labelled.evaluate({})["stress"] == pytest.approx(25e6)


def test_a_weibull_output_is_the_same_in_any_unit_of_length(load):
    def pf(unit, scale):
        stress = 1 / scale**2
        outputs = {"pf": {"weibull": {"modulus": 10, "scale": 50 * stress}}}
        model = load(bar.deck(PULL, scale=scale), length_unit=unit, outputs=outputs)
        return model.evaluate({})["pf"]

    assert [pf("mm", 1), pf("m", 1e-3)] == pytest.approx([1 - np.exp(-400 * 0.5**10)] * 2)


def test_reference_nodes_are_outputs_of_their_own_and_spoil_no_others(load):
    step = "*BOUNDARY\nREF, 1, 1, 0.01\nREF, 2, 3\nROT, 1, 3"
    outputs = {
        "moved": {"displacement": "x", "on": "REF"},
        "far": {"displacement": "magnitude", "on": "REF"},
        "force": {"reaction": "x", "on": "REF"},
        "end": {"displacement": "x", "on": {"box": [[99, -9, -9], [999, 9, 9]]}},
    }
    model = load(bar.deck(step, extra=bar.RIGID_TIP), outputs=outputs)
    expected = {"moved": 0.01, "far": 0.01, "force": 0.01 / stretch(1), "end": 0.01}
    assert model.evaluate({}) == pytest.approx(expected)

    outputs = {"all": {"displacement": "magnitude"}}
    outputs["every"] = outputs["all"] | {"on": "EVERY"}
    model = load(bar.deck("*CLOAD\nREF, 2, 1", extra=bar.RIGID_TIP), outputs=outputs)
    solution = model.solve()
    on_tip = np.linalg.norm(solution.displacement[solution.mesh.point_sets["TIP"]], axis=1).max()
    assert solution.mean_displacement("REF")[1] > 2 * on_tip
    assert model.evaluate({}) == pytest.approx({"all": on_tip, "every": on_tip})
    with pytest.raises(InputError, match="'REF' has no node of a solid"):
        load(bar.deck(step, extra=bar.RIGID_TIP), outputs={"s": {"stress": "xx", "on": "REF"}})


def test_a_shape_changes_the_section_of_a_deck_with_reference_nodes(load):
    shapes = [{"on": {"plane": {axis: at}}, "offset": "d"} for axis in "yz" for at in (0, 2)]
    text = bar.deck("*CLOAD\nREF, 1, 100", extra=bar.RIGID_TIP)
    result = load(text, shapes=shapes).evaluate({"d": 0.5})
    assert result == pytest.approx({"tip": stretch(100) * 4 / 9, "stress": 100 / 9})


def test_a_shape_keeps_a_tie_closed(load):
    # The right half gets nodes of its own, and grows sideways. The left half must follow.
    text = bar.deck(PULL, extra=TIE).replace("2, 5, 6, 7, 8, 9", "2, 15, 16, 17, 18, 9")
    side = {"plane": {"y": 2}, "within": "RIGHT"}
    model = load(text, shapes={"on": side, "offset": "d"})
    mesh = model.problem({"d": 0.5}).mesh
    assert np.ptp(mesh.points[mesh.point_sets["TIP"], 1]) == pytest.approx(2.5)
    tip = model.evaluate({"d": 0.5})["tip"]
    assert stretch(100) / 1.25 <= tip < stretch(100) / 1.15


def test_the_finer_model_has_the_same_names_and_steps(load):
    outputs = {"first": TIP | {"step": 1}, "last": TIP}
    model = load(bar.deck(*TWO_STEPS), outputs=outputs, materials={"ALU": {"E": "E"}}).refined()
    expected = {"first": stretch(100, alu=1e4), "last": stretch(-40, alu=1e4)}
    assert model.evaluate({"E": 1e4}) == pytest.approx(expected, rel=1e-3)
    assert len(model.problem({"E": 1e4}).points) > 12


def test_the_key_follows_an_included_file_but_not_the_folder(tmp_path):
    def key(folder, modulus):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "materials.inc").write_text(bar.MATERIALS.replace("70000", modulus))
        text = bar.deck(PULL, materials="*INCLUDE, INPUT=materials.inc\n")
        (tmp_path / folder / "bar.inp").write_text(text)
        return identify(probfe.load_model("deck", file=tmp_path / folder / "bar.inp")).fingerprint

    assert key("a", "70000") == key("b", "70000") != key("a", "70001")


def test_the_key_follows_the_options(load):
    choices = [{}, {"step": 1}, {"load_factors": 2}, {"length_unit": "m"}, {"symmetry": 2}]
    keys = {identify(load(bar.deck(*TWO_STEPS), **options)).fingerprint for options in choices}
    assert len(keys) == len(choices)


def test_a_worker_needs_no_file(load, tmp_path):
    outputs = {"first": TIP | {"step": 1}, "last": TIP}
    model = load(bar.deck(*TWO_STEPS), outputs=outputs, load_factors="k")
    expected = model.evaluate({"k": 2})
    (tmp_path / "bar.inp").unlink()
    assert pickle.loads(pickle.dumps(model)).evaluate({"k": 2}) == pytest.approx(expected)  # noqa: S301


def test_the_built_in_backend_refuses_a_nonlinear_deck_and_names_the_way_out(load):
    with pytest.raises(InputError, match=r'(?s)line \d+.*\*PLASTIC.*backend = "calculix"'):
        load(bar.deck(PULL, materials=PLASTIC))


def test_a_linear_step_of_a_nonlinear_deck_is_solved(load):
    text = bar.deck(PULL) + f"*STEP, NLGEOM\n*STATIC\n{PRESS}\n*END STEP\n"
    with pytest.raises(InputError, match=r"(?s)NLGEOM.*step = 1"):
        load(text)
    assert load(text, step=1).evaluate({})["tip"] == pytest.approx(stretch(100))


@pytest.mark.slow
def test_calculix_runs_a_plastic_deck_as_it_stands(load, ccx):
    outputs = {
        "plastic": {"strain": "equivalent-plastic", "within": "RIGHT", "reduce": "mean", "step": 1},
        "set": TIP,
    }
    model = load(
        bar.deck(PULL, "*CLOAD, OP=NEW", materials=PLASTIC.replace("120, 0.1", "120, 0.001")),
        backend="calculix",
        materials={"ALU": {"yield_stress": "Sy"}},
        load_factors="k",
        outputs=outputs,
    )
    model = pickle.loads(pickle.dumps(model))  # noqa: S301
    result = model.evaluate({"Sy": 10, "k": 0.8})
    # The free lateral flow is hindered by the steel, so this is below the uniaxial value.
    assert 0.2 * 2e-4 < result["plastic"] <= 2e-4
    assert result["set"] == pytest.approx(result["plastic"] * bar.HALF, rel=0.2)
    assert model.evaluate({"Sy": 30, "k": 0.8})["plastic"] == 0
    assert model._estimate_mesh_error({"Sy": 30, "k": 1}, ["set"]) is None


@pytest.mark.slow
def test_a_probability_on_workers_has_its_closed_form(load):
    model = load(bar.deck(PULL), load_factors="k", outputs={"stress": OUTPUTS["stress"]})
    variables = {"k": Lognormal(mean=1, std=0.2), "S": Lognormal(mean=40, std=4)}
    result = probfe.Study(model, variables, "S - stress", workers=2).reliability("form")
    load_variance, strength_variance = np.log1p([0.04, 0.01])
    margin = np.log(40 / 25) + (load_variance - strength_variance) / 2
    assert result.beta == pytest.approx(margin / np.sqrt(load_variance + strength_variance), 1e-3)
