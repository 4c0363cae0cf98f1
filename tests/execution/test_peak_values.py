"""The values behind peak outputs, from the models through the workers and the run store."""

import sqlite3
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

import probfe
from calculix_decks import bar, step
from notched_plate import plate_model, plate_study
from probfe import Input, InputError, Model, Normal, Study, peak_of
from probfe.execution.budget import RunBudget
from probfe.execution.peak_records import decode_peak, encode_peak
from probfe.execution.peak_values import peak_values
from probfe.execution.runner import Runner, Settings
from probfe.model import registry
from probfe.model.peaks import wanting_peak_values
from probfe.testing.meshes import box

VARIABLES = {"a": Normal(mean=1, std=0.1), "b": Normal(mean=1, std=0.1)}
ROWS = np.array([[1.0, 2.0], [3.0, 1.0], [-1.0, 0.5]])
PLACES = np.linspace(0, 1, 7)


def field(a, b):
    return a * PLACES + b * (1 - PLACES) ** 2


class Line(Model):
    inputs = {"a": Input(), "b": Input()}  # noqa: RUF012
    peak_outputs = ("high", "low", "scaled", "remeshed")

    def identity(self):
        return "line"

    def evaluate(self, point):
        if point["a"] > 100:
            raise RuntimeError("no convergence")
        values = field(point["a"], point["b"])
        return {
            "high": peak_of(values),
            "low": peak_of(values, "min"),
            "scaled": 2 * peak_of(values),
            "remeshed": peak_of(values[: 3 + (point["a"] > 2)]),
            "mean": values.mean(),
        }


@contextmanager
def runner_of(model, limit_state="high - low", wanted=True, **settings):
    context = Study(model, VARIABLES, limit_state, **settings)._context
    budget = RunBudget(wants_peak_values=wanted)
    response = context.response("limit_state", context.failure_criterion(), budget)
    with response.session():
        yield response._runner, budget


def stored_rows(store):
    with closing(sqlite3.connect(store)) as connection:
        if not connection.execute(
            "SELECT 1 FROM sqlite_master WHERE name='peak_values'"
        ).fetchall():
            return []
        return connection.execute("SELECT output, record FROM peak_values").fetchall()


def test_a_peak_is_a_plain_number_unless_its_values_are_wanted():
    assert type(peak_of([1, 3, 2])) is float
    assert peak_of(np.ma.masked_greater([[1, 9], [3, 2]], 5)) == 3
    with pytest.raises(InputError, match="at least one value"):
        peak_of([])
    with pytest.raises(InputError, match="reduce"):
        peak_of([1], "mean")


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200, 0.0])
def test_a_record_keeps_five_digits_of_each_distance_from_the_peak(scale):
    values = scale * np.random.default_rng(0).normal(size=10_000)
    with wanting_peak_values():
        record = encode_peak(peak_of(values))
    decoded = decode_peak(record)
    assert decoded.peak == values.max()
    np.testing.assert_allclose(decoded.offsets, values - values.max(), rtol=1.6e-5)
    assert len(record) < 3 * len(values)


def test_a_record_of_the_documented_layout_is_read():
    planes = bytes([0, 0, 0, 0x00, 0x00, 0x80, 0x00, 0x3F, 0x3F])  # the singles 0, 0.5 and 1
    decoded = decode_peak(b"\x01" + struct.pack("<dd", 7, 4) + zlib.compress(planes))
    assert (decoded.reduce, decoded.peak, decoded.offsets.tolist()) == ("min", 7, [0, 2, 4])


def test_the_values_come_with_the_run_and_reduce_to_the_output():
    with runner_of(Line()) as (runner, budget):
        table = runner.run(ROWS, budget)
        found = peak_values(runner, ROWS, ["high", "low", "mean", "a"], budget)
    assert (budget.calls, budget.evaluations) == (3, 3)
    assert {name: peak.reduce for name, peak in found.items()} == {"high": "max", "low": "min"}
    for peak in found.values():
        np.testing.assert_allclose(peak.values, [field(*row) for row in ROWS], atol=1e-4)
    assert np.array_equal(found["high"].values.max(axis=1), table["high"])
    assert np.array_equal(found["low"].values.min(axis=1), table["low"])


@pytest.mark.parametrize("name", ["scaled", "remeshed"])
def test_an_output_without_fixed_values_is_left_out_and_not_run_again(name, tmp_path):
    for calls in (3, 0):
        with runner_of(Line(), name, store=tmp_path / "runs.sqlite") as (runner, budget):
            assert peak_values(runner, ROWS, [name], budget) == {}
        assert budget.calls == calls


def test_a_function_offers_none_and_is_not_run_for_them():
    with runner_of(lambda a, b: {"high": peak_of([a, b])}, "high") as (runner, budget):
        assert peak_values(runner, ROWS, ["high"], budget) == {}
    assert budget.calls == 0


def test_a_failed_run_has_a_row_of_nan():
    with runner_of(Line()) as (runner, budget):
        values = peak_values(runner, np.array([[200.0, 1], [1, 2]]), ["high"], budget)[
            "high"
        ].values
        assert peak_values(runner, np.array([[200.0, 1]]), ["high"], budget) == {}
    assert np.isnan(values[0]).all()
    assert np.isfinite(values[1]).all()
    assert budget.calls == 2


@pytest.mark.parametrize("has_store", [False, True])
def test_samples_keep_no_values_and_are_run_again_once_for_them(has_store, tmp_path):
    store = tmp_path / "runs.sqlite" if has_store else None
    with runner_of(Line(), store=store) as (runner, budget):
        assert all(run._peak_records is None for run in runner.runs(ROWS, budget, sampling=True))
        assert not has_store or stored_rows(store) == []
        for _ in range(2):
            assert "high" in peak_values(runner, ROWS, ["high"], budget)
    assert (budget.calls, budget.evaluations) == (6, 3)


def test_a_run_that_gives_another_peak_when_repeated_has_no_values():
    class Drifting(Line):
        count = 0

        def evaluate(self, point):
            self.count += 1
            return {"high": peak_of(field(point["a"], point["b"]) + self.count)}

    with runner_of(Drifting(), "high", wanted=False) as (runner, budget):
        runner.run(ROWS, budget)
        assert peak_values(runner, ROWS, ["high"], budget) == {}


def test_a_resumed_study_gets_the_same_values_and_repeats_only_damaged_ones(tmp_path):
    store = tmp_path / "runs.sqlite"

    def values_and_calls(**settings):
        with runner_of(Line(), "high", **settings) as (runner, budget):
            runner.run(ROWS, budget)
            return peak_values(runner, ROWS, ["high"], budget)["high"].values.tolist(), budget.calls

    expected, _ = values_and_calls()
    assert values_and_calls(store=store) == (expected, 3)
    assert [output for output, _ in stored_rows(store)] == ["high"] * 3
    assert values_and_calls(store=store) == (expected, 0)
    with closing(sqlite3.connect(store)) as connection, connection:
        connection.execute("UPDATE peak_values SET record = x'00' WHERE rowid = 2")
    assert values_and_calls(store=store) == (expected, 1)
    assert len(probfe.read_runs(store)) == 3


def check_workers(**settings):
    with runner_of(Line(), **settings) as (runner, budget):
        runner.run(ROWS, budget)
        values = peak_values(runner, ROWS, ["high"], budget)["high"].values
    np.testing.assert_allclose(values, [field(*row) for row in ROWS], atol=1e-4)
    assert budget.calls == 3


def test_threads_bring_the_values_back():
    with ThreadPoolExecutor(2) as threads:
        check_workers(executor=threads)


@pytest.mark.slow
def test_processes_bring_the_values_back():
    check_workers(workers=2)


@pytest.mark.slow
def test_dask_brings_the_values_back():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.Client(processes=False, n_workers=1, **options) as client:
        check_workers(executor=client)


def values_of(model, points):
    """Return the values behind every peak output, having compared each peak with a plain run's."""
    runner = Runner(model, list(points[0]), {}, Settings(), {})
    budget = RunBudget(wants_peak_values=True)
    rows = np.array([list(point.values()) for point in points], dtype=float)
    with runner.session():
        runner.run(rows, budget)
        found = peak_values(runner, rows, model.outputs, budget)
    assert budget.calls == len(points)
    assert set(found) == set(model.peak_outputs)
    for index, point in enumerate(points):
        plain = model.evaluate_exactly(point)
        for name, (values, reduce) in found.items():
            assert type(plain[name]) is float
            assert getattr(np, reduce)(values[index]) == pytest.approx(plain[name], rel=1e-5)
    return {name: peak.values for name, peak in found.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"output_tolerance": 1e-3}, {"backend": "calculix"}],
)
def test_a_pulled_bar_has_its_exact_field_in_solved_and_superposed_runs(options, request):
    if "backend" in options:
        request.getfixturevalue("ccx")
    mesh = box((40, 4, 2), (4, 1, 1))
    model = probfe.load_model(
        "mesh",
        file=mesh,
        materials={"E": 1000, "nu": 0},
        supports={"on": "r0"},
        loads={"on": "r1", "force": ["F", 0, 0]},
        outputs={
            "stretch": {"displacement": "x"},
            "use": {"stress": "von-mises", "on": "t1", "strength": 50},
            "strain": {"strain": "xx", "reduce": "min"},
            "mean": {"stress": "xx", "reduce": "mean"},
            "point": {"stress": "xx", "at": [20, 2, 1]},
            "reaction": {"reaction": "x", "on": "r0"},
        },
        **options,
    )
    forces = np.array([80.0, 160.0, 40.0])
    found = values_of(model, [{"F": force} for force in forces])
    assert set(found) == {"stretch", "use", "strain"}
    along = mesh.points[:, 0] - mesh.points[:, 0].min()
    np.testing.assert_allclose(found["stretch"], np.outer(forces / 8000, along), atol=3e-5)
    on_top = np.ones(len(mesh.point_sets["t1"]))
    np.testing.assert_allclose(found["use"], np.outer(forces / 8 / 50, on_top), rtol=1e-4)


@pytest.mark.slow
def test_the_notched_plate_shows_its_second_hot_spot_before_it_governs():
    model = plate_model()
    point = {"pull": 8000, "deeper_wide": 0, "deeper_narrow": 0, "nu": 0.3}
    points = [point | {"sideways": force} for force in (200, 300, 800)]
    stresses = values_of(model, points)["peak_stress"]
    first, second, last = stresses.argmax(axis=1)
    assert first == second != last
    at_200, at_300, at_800 = stresses[:, last]
    assert at_200 + 6 * (at_300 - at_200) == pytest.approx(at_800, rel=0.01)


@pytest.mark.slow
def test_a_deck_hands_over_its_values():
    deck = registry.find("example", "own-deck") / "plate.inp"
    model = probfe.load_model("deck", file=deck, materials={"CORTICAL": {"E": "E"}})
    assert values_of(model, [{"E": 12_000}, {"E": 15_000}])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hip-stem", {"elements": 1000}),
        ("ceramic-head", {"elements": 1000}),
        ("femur", {"elements": 5000, "interface": "elastic"}),
        ("femur", {"elements": 5000, "interface": "friction"}),
    ],
)
def test_the_implants_hand_over_their_values(name, options):
    model = probfe.load_model(name, **options)
    modulus = next(key for key in model.inputs if key.startswith("E"))
    found = values_of(model, [{modulus: model.inputs[modulus].default}])
    assert found
    assert all(values.shape[1] > 20 for values in found.values())


@pytest.mark.slow
def test_the_model_calculix_hands_over_nodes_or_increments(ccx, tmp_path):
    loading = step(
        "*CLOAD\nTIP, 1, {{ load }}", procedure="*STATIC, DIRECT\n0.25, 1", parameters=", NLGEOM"
    )
    (tmp_path / "bar.inp").write_text(bar(2) + loading)
    along = {"field": "U", "component": "x"}
    outputs = {
        "last": along | {"reduce": "min"},
        "ever": along | {"reduce": "absmax", "increment": "all"},
        "tip": along | {"set": "TIP", "reduce": "mean", "increment": "min"},
        "mean": along | {"reduce": "mean"},
    }
    model = probfe.load_model("calculix", deck=tmp_path / "bar.inp", outputs=outputs)
    found = values_of(model, [{"load": -2.0}])
    assert set(found) == {"last", "ever", "tip"}
    stretch = 4 * 2.0 * 100 / (200_000 * 4)
    by_node = np.repeat([0, stretch / 2, stretch], 4)
    np.testing.assert_allclose(np.sort(-found["last"][0]), by_node, atol=1e-6)
    np.testing.assert_allclose(np.sort(found["ever"][0]), by_node, atol=1e-6)
    np.testing.assert_allclose(found["tip"][0], -stretch * np.arange(1, 5) / 4, atol=1e-6)


@pytest.mark.slow
def test_auto_resumes_a_part_from_its_stored_values(tmp_path):
    store = tmp_path / "runs.sqlite"
    first = plate_study(store=store).reliability()
    resumed = plate_study(store=store).reliability()
    assert len(stored_rows(store)) >= first.calls / 2
    assert (resumed.calls, resumed.pf, resumed.interval) == (0, first.pf, first.interval)


@pytest.mark.slow
def test_the_notes_say_which_peak_outputs_had_no_effect():
    model = Line()
    model.peak_outputs = ("scaled", "High")
    notes = " ".join(Study(model, VARIABLES, "2.6 - scaled").reliability().notes)
    assert "'scaled' was learnt as one number" in notes
    assert "name 'High', which is not one of its outputs" in notes
