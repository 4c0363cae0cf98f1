"""What the backend keeps between trials must change no answer, or none beyond the tolerance."""

import numpy as np
import pytest

import probfe
from bracket import Bracket
from probfe import Input, InputError, Lognormal, ModelError, Normal, Study, fe
from probfe.testing.meshes import box
from probfe_plugins.skfem import kernels, multigrid, reduced_basis, solver, strategy, threads
from reference_backend import ReferenceBackend

TOLERANCE = 1e-3
STEM = {"d": 0.08, "L": 1.5, "R": 0.25, "N": 0.25, "x": 0.25, "y": 0.25, "theta": 1, "nu": 0.005}
PLATE = {"radius": 0.2, "offset": 0.3, "thickness": 0.1, "E_bush": 1e4, "pull": 500, "shear": 200}


def stem(**options):
    return probfe.load_model("hip-stem", elements=800, **options)


def bracket(**options):
    return Bracket(elements=600, **options)


class Bar(fe.FEModel):
    """A cantilever whose stress peaks at the top or the bottom, as the sign of `lift` has it."""

    inputs = {  # noqa: RUF012
        "height": Input(6.0),
        "pull": Input(1000.0),
        "lift": Input(0.0),
        "sag": Input(0.0),
        "flaw": Input(1.0),
        "dent": Input(0.0),
    }

    def problem(self, values):
        mesh = box((40, 4, 6), (10, 2, 3))
        points = mesh.points
        mesh.point_sets["gauge"] = np.flatnonzero((points[:, 0] > 7) & (points[:, 0] < 33))
        points[np.argmin(np.linalg.norm(points - [20, 2, 6], axis=1)), 2] -= values["dent"]
        points[:, 2] *= values["height"] / 6
        moduli = np.full(360, 1e5)
        moduli[200] *= values["flaw"]
        supports = [fe.Support("r0"), fe.Support("r1", "y", (0, values["sag"], 0))]
        loads = [fe.Force("r1", (values["pull"], 0, values["lift"]))]
        return fe.Problem(mesh, fe.Material(moduli, 0.3), supports, loads)

    def measure(self, solution, values):
        peak = fe.von_mises(solution.stress.at_nodes("gauge")).max()
        return {"peak": peak, "rise": solution.mean_displacement("r1")[2]}


def drawn(model, scatter, count, seed=0, widen=1.0, **fixed):
    normal = np.random.default_rng(seed).normal
    return [
        {k: model.inputs[k].default + widen * std * normal() for k, std in scatter.items()} | fixed
        for _ in range(count)
    ]


def share_reduced(make, points):
    """Holds every output to the tolerance."""
    reduced, exact = make(output_tolerance=TOLERANCE), make()
    found = [reduced.evaluate(point) for point in points]
    for point, outputs in zip(points, found, strict=True):
        assert dict(outputs) == pytest.approx(exact.evaluate(point), rel=TOLERANCE, abs=0)
    return np.mean([getattr(each, "tolerance", 0) > 0 for each in found])


@pytest.mark.parametrize(
    ("make", "scatter", "fixed"),
    [
        pytest.param(stem, STEM, {}, marks=pytest.mark.slow),
        pytest.param(stem, STEM, {"nu": 0.49}, marks=pytest.mark.slow),
        (bracket, PLATE, {}),
        pytest.param(bracket, PLATE, {"E_plate": 210.0}, marks=pytest.mark.slow),
        pytest.param(bracket, PLATE, {"E_plate": 2.1e8}, marks=pytest.mark.slow),
    ],
)
def test_exact_trials_agree_with_a_direct_solve_whatever_came_before(make, scatter, fixed):
    model, direct = make(), make(backend=ReferenceBackend())
    points = drawn(model, scatter, 30, **fixed) + drawn(model, scatter, 2, seed=1, widen=5, **fixed)
    found = [model.evaluate(point) for point in points]
    for i in (0, 29, 31):
        assert found[i] == pytest.approx(direct.evaluate(points[i]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "scatter"), [(stem, STEM), (bracket, PLATE)])
def test_most_trials_are_reduced_and_points_six_std_out_are_right_too(make, scatter):
    model = make()
    far = [
        {k: model.inputs[k].default + side * 6 * std}
        for k, std in scatter.items()
        for side in (-1, 1)
    ]
    assert share_reduced(make, drawn(model, scatter, 150) + far) > 0.55


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "scatter", "options"),
    [
        (stem, STEM, {"widen": 5}),
        (bracket, PLATE, {"widen": 5}),
        (stem, STEM, {"nu": 0.49}),
        (bracket, PLATE, {"nu": 0.49}),
        (bracket, PLATE, {"E_plate": 210.0}),
        (bracket, PLATE, {"E_plate": 2.1e8}),
    ],
)
def test_hard_cases_stay_within_the_tolerance(make, scatter, options):
    assert share_reduced(make, drawn(make(), scatter, 110, **options)) > 0


@pytest.mark.slow
def test_a_peak_that_jumps_and_an_output_that_crosses_zero():
    points = drawn(Bar(), {"height": 0.2, "pull": 100, "lift": 5}, 100)
    one_sided = [point | {"lift": 20 + abs(point["lift"])} for point in points[:40]]
    assert share_reduced(Bar, one_sided + points) > 0.5


def test_prescribed_displacements_are_reduced_too():
    scatter = {"height": 0.2, "lift": 1}
    still, moved = (
        drawn(Bar(), scatter, 30, lift=20),
        drawn(Bar(), scatter | {"sag": 0.05}, 70, lift=20),
    )
    assert share_reduced(Bar, still + moved) > 0.5


@pytest.mark.parametrize("change", [{"flaw": 0.9}, {"dent": 0.05}, {"sag": 1e-3}, {"lift": 21}])
def test_a_change_that_no_earlier_trial_had_is_solved_exactly(change):
    model = Bar(output_tolerance=TOLERANCE)
    found = [model.evaluate(point) for point in drawn(model, {"height": 0.1}, 30, lift=20)]
    assert found[-1].tolerance == TOLERANCE
    assert model.evaluate({"lift": 20} | change).tolerance == 0


def test_a_full_basis_still_gives_right_answers(monkeypatch):
    monkeypatch.setattr(reduced_basis, "MAX_SNAPSHOTS", 8)
    share = share_reduced(stem, drawn(stem(), STEM, 30) + drawn(stem(), {"load": 50}, 40))
    assert share > 0.1  # it starts afresh once it is of no more use


def test_loads_and_a_common_modulus_need_no_new_assembly(monkeypatch):
    model, assembled, real = bracket(), [], kernels.add_stiffness
    nominal = model.evaluate({})
    monkeypatch.setattr(kernels, "add_stiffness", lambda *each: assembled.append(1) or real(*each))
    model.evaluate({"pull": 100, "shear": -3000})
    stiffer = model.evaluate({"E_plate": 77_000, "E_bush": 231_000})
    assert stiffer["travel"] == pytest.approx(nominal["travel"] / 1.1, rel=1e-6)
    assert not assembled
    model.evaluate({"E_plate": 77_000})
    assert assembled


def test_a_solve_that_has_not_converged_gives_no_result(monkeypatch):
    model = stem()
    with monkeypatch.context() as patch:
        patch.setattr(solver, "_MAX_ITERATIONS", 1)
        with pytest.raises(ModelError, match="did not converge"):
            model.evaluate({})
    assert model.evaluate({}) == pytest.approx(stem().evaluate({}), rel=1e-6)


@pytest.mark.parametrize("make", [stem, bracket])
def test_threads_and_multigrid_give_the_same_answers(make, monkeypatch):
    plain = make().evaluate({})
    monkeypatch.setattr(threads, "thread_count", lambda allowed, nodes: 3)
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", 0)
    assert make().evaluate({}) == pytest.approx(plain, rel=1e-6)
    monkeypatch.setattr(multigrid, "_LARGE_FACTOR_ENTRIES", 0)
    assert make().evaluate({}) == pytest.approx(plain, rel=1e-6)


def test_multigrid_on_a_mesh_with_several_levels(monkeypatch):
    mesh = box((30, 10, 10), (24, 8, 8), "tetra")
    problem = fe.Problem(
        mesh, fe.Material(1e5, 0.3), [fe.Support("r0")], [fe.Force("r1", (0, 0, 1))]
    )
    factorised = fe.load_backend("skfem").solve(problem).displacement
    monkeypatch.setattr(strategy, "MAX_FACTOR_BYTES", 0)
    monkeypatch.setattr(multigrid, "_LARGE_FACTOR_ENTRIES", 0)
    found = fe.load_backend("skfem").solve(problem).displacement
    assert found == pytest.approx(factorised, abs=1e-6 * np.abs(factorised).max())


VARIABLES = {
    "d": Normal(mean=9, std=0.08),
    "theta": Normal(mean=45, std=1),
    "Sf": Lognormal(mean=380, std=23),
}


def test_a_study_reports_reduced_runs_and_keeps_them_apart(tmp_path):
    def study(**options):
        return Study(stem(**options), VARIABLES, "Sf - peak_stress", store=tmp_path / "s.db")

    fast = study(output_tolerance=TOLERANCE)
    sampled = fast.reliability("monte-carlo", samples=120)
    assert sampled.reduced_runs > 80
    assert 0 < sampled.spot_check_error < TOLERANCE
    assert "spot checks" in sampled.notes[-1]
    runs = probfe.read_runs(tmp_path / "s.db")
    assert sum(run.tolerance == TOLERANCE for run in runs) == sampled.reduced_runs

    resumed = study(output_tolerance=TOLERANCE).reliability("monte-carlo", samples=120)
    assert resumed.to_dict() == sampled.to_dict() | {"calls": 0}
    exact = study().reliability("monte-carlo", samples=120)
    assert (exact.calls, exact.reduced_runs) == (sampled.reduced_runs, 0)

    searched = fast.reliability("amv+")
    assert searched.reduced_runs == 0
    assert searched.beta == pytest.approx(
        Study(stem(), VARIABLES, "Sf - peak_stress").reliability("amv+").beta, abs=1e-4
    )


def test_a_spot_check_past_the_tolerance_is_a_warning():
    class Careless(probfe.Model):
        inputs = {"X": Input()}  # noqa: RUF012
        output_tolerance = TOLERANCE

        def evaluate(self, point):
            return probfe.Evaluation({"response": point["X"]}, spot_check_error=0.02)

    result = Study(Careless(), {"X": Normal(mean=0, std=1)}).reliability("monte-carlo", samples=100)
    assert "spot check" in result.warnings[0]


@pytest.mark.slow
def test_each_worker_learns_for_itself():
    with Study(stem(output_tolerance=TOLERANCE), VARIABLES, workers=2) as study:
        runs = study.sample(100)
    assert sum(run.tolerance > 0 for run in runs) > 40
    assert dict(runs[-1].outputs) == pytest.approx(stem().evaluate(runs[-1].inputs), rel=TOLERANCE)


def test_a_tolerance_must_be_a_share():
    with pytest.raises(InputError, match="output_tolerance"):
        stem(output_tolerance=5)
