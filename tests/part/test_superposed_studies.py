"""Decks, studies and maps whose runs are superposed."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import inp_decks
import probfe
import series_bar as bar
from probfe import ModelError, Normal, Study
from probfe.execution.superposition import SUPERPOSITION_NOTE
from superposed_parts import (
    OTHERS,
    PEAKS,
    CountingBackend,
    assert_agree,
    bar_model,
    draw,
    in_one_batch,
    tapered_bar,
)

slow = pytest.mark.slow
SIDEWAYS = "*CLOAD|TOP, 1, 2"
SQUEEZE = "*DSLOAD|LID, P, 30"
LOADS = {"Fx": Normal(mean=0, std=300), "Fy": Normal(mean=0, std=20), "Fz": 10}


def load_deck(folder, text, **options):
    path = inp_decks.save(folder, text)
    return probfe.load_model("deck", file=path, backend=CountingBackend(), **options)


def factors_by_load(folder, text):
    names = probfe.fe.read_deck(inp_decks.save(folder, text)).loads
    return {name: f"k{index}" for index, name in enumerate(names)}


def check(model, points, solves):
    runs = [model.evaluate(point) for point in points] + in_one_batch(model, points)
    assert model.backend.solves == solves
    assert_agree(model, points + points, runs)


def in_each_step(count):
    tables = {"peak": {"stress": "tresca"}, "R": {"reaction": "magnitude", "on": "BASE"}}
    steps = range(1, count + 1)
    return {
        f"{name}{step}": table | {"step": step} for name, table in tables.items() for step in steps
    }


def test_steps_with_the_same_supports_share_their_solutions(tmp_path):
    text = inp_decks.column(SIDEWAYS, SQUEEZE, "*CLOAD, OP=NEW")
    factors = factors_by_load(tmp_path, text)
    model = load_deck(tmp_path, text, load_factors=factors, outputs=in_each_step(3))
    check(model, draw(5, k0=(1, 1), k1=(1, 1)), solves=2)


def test_steps_with_other_supports_have_their_own(tmp_path):
    text = inp_decks.column(SIDEWAYS, "*BOUNDARY|TOP, 3, 3, 0.01")
    factors = factors_by_load(tmp_path, text)
    model = load_deck(tmp_path, text, load_factors=factors, outputs=in_each_step(2))
    check(model, draw(5, k0=(1, 1), k1=(1, 1)), solves=1 + 2)


@slow
@pytest.mark.parametrize("element_type", ["C3D8", "C3D8R", "C3D8I"])
def test_every_kind_of_loading_in_a_deck(tmp_path, element_type):
    cards = "*DLOAD|ALL, GRAV, 3, 0, 1, 0|ALL, CENTRIF, 4, 0, 0, 0, 1, 0, 0|"
    cards += "*TEMPERATURE|UPPER_NODES, 50"
    model_cards = (
        f"{inp_decks.CLAMP}|*NSET, NSET=UPPER_NODES|TOP|"
        "*INITIAL CONDITIONS, TYPE=TEMPERATURE|NODES, 20"
    )
    mesh = inp_decks.block((2, 2, 3), element_type)
    text = inp_decks.column(f"{cards}|{SIDEWAYS}", model=model_cards, mesh=mesh)
    factors = factors_by_load(tmp_path, text)
    model = load_deck(
        tmp_path,
        text,
        load_factors=factors,
        materials={"Steel": {"E": "E", "density": {"factor": "m"}, "expansion": "alpha"}},
        outputs=in_each_step(1) | {"strain": {"strain": "max-principal"}},
    )
    scatter = dict.fromkeys(factors.values(), (1, 0.5))
    points = draw(8, E=(1000, 100), m=(1, 0.1), alpha=(1e-3, 1e-4), **scatter)
    check(model, points, solves=4)
    assert all(model._solver._per_thread.kept[2]._declared.values())  # no problem is built


def test_a_rigid_tip_against_the_closed_form(tmp_path):
    text = bar.deck("*CLOAD\nREF, 1, 100", extra=bar.RIGID_TIP)
    model = load_deck(
        tmp_path,
        text,
        load_factors="k",
        materials={"*L*": {"E": {"factor": "e"}}},
        outputs={"tip": {"displacement": "x", "on": "REF"}},
    )
    points = draw(4, k=(0, 1), e=(1, 0.1))
    expected = [bar.stretch(100 * point["k"]) / point["e"] for point in points]
    assert [run["tip"] for run in in_one_batch(model, points)] == pytest.approx(expected)
    assert model.backend.solves == 1


def test_a_factor_on_one_of_two_materials_changes_the_stiffness(tmp_path):
    outputs = {"tip": {"displacement": "x", "on": "TIP"}}
    model = load_deck(tmp_path, bar.deck(bar.PULL), materials={"ALU": {"E": "E"}}, outputs=outputs)
    for young in (5e4, 5e4, 5e4, 6e4, 7e4):
        assert model.evaluate({"E": young})["tip"] == pytest.approx(bar.stretch(100, alu=young))
    assert model.backend.solves == 3


@slow
def test_calculix_solves_each_pattern_once(ccx):
    outputs = PEAKS | {name: OTHERS[name] for name in ("moved", "reaction", "strain")}
    model = bar_model(backend="calculix", outputs=outputs)
    points = draw(5, Fx=(100, 300), Fy=(20, 5), Fz=(20, 5))
    runs = in_one_batch(model, points)
    assert model.backend.solves == 3
    assert_agree(model, points, runs, tolerance=3e-6)  # ccx prints seven digits


def tension_study(**options):
    """Return a study of a uniform bar, whose stress is F / 10."""
    mesh = probfe.testing.mapped_cube((2, 1, 1), lambda r, s, t: (100 * r, 2 * s, 5 * t))
    model = bar_model(
        mesh,
        materials={"E": "E", "nu": 0},
        loads={"on": "r1", "force": ["F", 0, 0]},
        outputs={"stress": {"stress": "xx"}},
    )
    variables = {"F": Normal(mean=100, std=20), "E": options.pop("E", Normal(mean=1e3, std=50))}
    return Study(model, variables, "13 - stress", mesh_error=False, **options)


def test_a_study_needs_one_solve_and_says_so():
    study = tension_study()
    result = study.reliability("monte-carlo", samples=3000, seed=1)
    assert result.interval[0] < stats.norm.sf(1.5) < result.interval[1]
    assert (study.model.backend.solves, result.calls) == (1, 3000)
    assert SUPERPOSITION_NOTE in result.notes


def test_the_runs_are_stored_one_by_one(tmp_path):
    first = tension_study(store=tmp_path / "runs.db").reliability("monte-carlo", samples=200)
    second = tension_study(store=tmp_path / "runs.db").reliability("monte-carlo", samples=300)
    assert (first.calls, second.calls) == (200, 100)
    assert first.notes[1:] == second.notes[1:]


@pytest.mark.parametrize("where", ["workers", "executor"])
def test_workers_are_left_idle(where):
    with ThreadPoolExecutor(2) as executor:
        study = tension_study(**{where: 2 if where == "workers" else executor})
        result = study.reliability("monte-carlo", samples=100)
    assert study.model.backend.solves == 1
    assert result.pf == tension_study().reliability("monte-carlo", samples=100).pf


def test_failed_runs_are_counted_or_stop_the_study():
    modulus = Normal(mean=1e3, std=1e3)
    study = tension_study(E=modulus, failed_runs="count-as-failure")
    result = study.reliability("monte-carlo", samples=400)
    assert result.failed_runs / 400 == pytest.approx(stats.norm.cdf(-1), abs=0.05)
    assert study.model.backend.solves == 1
    with pytest.raises(ModelError, match="E must be above zero"):
        tension_study(E=modulus).reliability("monte-carlo", samples=400)


def test_a_study_of_the_shape_is_not_superposed():
    model = bar_model(shapes={"on": "t1", "offset": "d"})
    variables = LOADS | {"d": Normal(mean=0, std=0.05)}
    study = Study(model, variables, "1 - max_displacement", mesh_error=False)
    result = study.reliability("monte-carlo", samples=3)
    assert SUPERPOSITION_NOTE not in result.notes


@slow
@pytest.mark.parametrize("stress", ["von-mises", "xx"])
def test_a_map_is_that_of_full_solves(stress):
    materials = {"near": {"E": 1e5, "nu": 0.3}, "far": {"E": 2e4, "nu": 0.4}}
    options = {"stress": stress, "method": "latin-hypercube", "samples": 12}
    model = bar_model(materials=materials)
    result = Study(model, LOADS, mesh_error=False).probability_map(**options)
    assert model.backend.solves <= 3 + 1  # the last tells a singularity from a uniform stress
    assert SUPERPOSITION_NOTE in result.notes

    solving = bar_model(materials=materials)
    solving.solve = lambda point: type(solving).solve(solving, point)
    expected = Study(solving, LOADS, mesh_error=False).probability_map(**options)
    assert solving.backend.solves >= 12
    assert result.mean == pytest.approx(expected.mean, abs=1e-6 * np.abs(expected.mean).max())
    assert result.std == pytest.approx(expected.std, abs=1e-6 * expected.std.max())


@slow
def test_a_store_of_superposed_runs_passes_its_check_by_a_solve(ccx, tmp_path):
    def study():
        outputs = {"peak": {"stress": "von-mises"}, "zero": {"reaction": "z", "on": "r0"}}
        model = bar_model(
            tapered_bar((2, 1, 1)),
            "calculix",
            loads={"on": "r1", "force": ["Fx", "Fy", 0]},
            outputs=outputs | {"R": OTHERS["reaction"]},
        )
        variables = {name: LOADS[name] for name in model.inputs}
        return Study(model, variables, "50 - peak", store=tmp_path / "runs.db", mesh_error=False)

    assert study().reliability("monte-carlo", samples=50).calls == 50
    assert study().reliability("monte-carlo", samples=50).calls == 0
