"""The mesh error in each kind of result, on small models whose error is known."""

import json
import math
import sqlite3
import warnings
from collections import Counter

import numpy as np
import pytest
from scipy import integrate, special, stats

import probfe
from probfe import Input, Lognormal, Normal, Output, Study, Uniform
from probfe.model.discretization import MeshEstimate
from probfe.studyfile.kinds.service_life import ServiceAnalysis
from probfe.studyfile.kinds.sweep import SweepAnalysis

REMEDY = "Halve the elements."
LOAD = Normal(mean=100, std=10)
STRENGTH = Normal(mean=300, std=20)
VARIABLES = {"F": LOAD, "R": STRENGTH}


class Work:
    """Counts a model's calls. It is kept outside the model, whose identity it would change."""

    counts: Counter = Counter()  # noqa: RUF012


class Bar(probfe.Model):
    """Its true stress is 2 F / A and its true tip F / 50. Its "mesh" gives a share of each."""

    inputs = {"F": Input(), "A": Input(1.0)}  # noqa: RUF012
    outputs = {"stress": Output("MPa"), "tip": Output("mm")}  # noqa: RUF012

    def __init__(self, stress=1.0, tip=1.0):
        self.shares = {"stress": stress, "tip": tip}

    def identity(self):
        return self.shares

    def exact(self, point):
        values = self.complete(point)
        return {"stress": 2 * values["F"] / values["A"], "tip": values["F"] / 50}

    def on_mesh(self, point):
        return {name: value * self.shares[name] for name, value in self.exact(point).items()}

    def evaluate(self, point):
        Work.counts["runs"] += 1
        return self.on_mesh(point)

    def _estimate_mesh_error(self, point, outputs):
        Work.counts["estimates"] += 1
        return MeshEstimate(self.on_mesh(point), self.exact(point), REMEDY)


@pytest.fixture(autouse=True)
def counts():
    Work.counts.clear()
    return Work.counts


def bar_beta(share, strength=300):
    return (strength - 200 * share) / math.hypot(20, 20 * share)


def beta_of(pf):
    return -special.ndtri(pf)


def mesh_warnings(result):
    return [warning for warning in result.warnings if "mesh" in warning]


@pytest.mark.parametrize("method", ["mv", "amv", "amv+", "form", "sorm"])
@pytest.mark.parametrize("share", [0.3, 0.93, 0.999, 1.1])
def test_a_linear_limit_state_is_corrected_exactly(method, share):
    result = Study(Bar(share), VARIABLES, "R - stress").reliability(method)
    assert result.beta == pytest.approx(bar_beta(share), abs=2e-3)
    assert beta_of(result.pf_corrected) == pytest.approx(bar_beta(1), abs=2e-3)
    assert len(result.warnings) == (share != 0.999)
    stress, margin = result.mesh_error
    assert (stress["quantity"], stress["unit"]) == ("stress", "MPa")
    assert stress["relative_error"] == pytest.approx(share - 1)
    assert margin["corrected"] - margin["computed"] == pytest.approx(
        stress["computed"] - stress["corrected"]
    )


@pytest.mark.parametrize(
    "method",
    [
        "importance",
        "subset",
        "directional",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("auto", "kriging", "monte-carlo", "latin-hypercube")
        ),
    ],
)
def test_a_sampled_probability_is_moved_by_the_true_change_of_beta(method):
    variables = {"F": LOAD, "R": Normal(mean=240, std=20)}
    result = Study(Bar(0.9), variables, "R - stress").reliability(method, samples=400, seed=1)
    change = beta_of(result.pf_corrected) - result.beta
    assert change == pytest.approx(bar_beta(1, 240) - bar_beta(0.9, 240), abs=0.01)
    assert len(mesh_warnings(result)) == 1


@pytest.mark.parametrize(
    "factor, warns", [(1.9, False), (2.1, True), (1 / 1.9, False), (0.47, True)]
)
def test_the_warning_starts_at_a_factor_of_two(factor, warns):
    share = 2.6 / (2 + 0.2 * beta_of(special.ndtr(-3) / factor))
    result = Study(Bar(tip=share), {"F": LOAD}, "2.6 - tip").reliability("form")
    assert result.pf_corrected / result.pf == pytest.approx(factor, rel=1e-3)
    assert len(result.warnings) == warns


def test_the_warning_has_both_probabilities_the_error_and_the_remedy():
    result = Study(Bar(0.93), VARIABLES, "R - stress").reliability("form")
    (warning,) = result.warnings
    for part in (f"{result.pf:.3g}", f"{result.pf_corrected:.3g}", "7.0 % too small", REMEDY):
        assert part in warning


@pytest.mark.parametrize("share", [0.4, 0.9])
@pytest.mark.parametrize(
    "limit_state", ["R - stress", "log(R / stress)", "1 - (stress / R)**3", "R - hypot(stress, 0)"]
)
def test_the_form_of_the_limit_state_and_of_the_distributions_does_not_matter(limit_state, share):
    variables = {
        "F": Lognormal(mean=100, std=15),
        "A": Lognormal(mean=1, std=0.05),
        "R": Lognormal(mean=400, std=40),
    }
    variances = [math.log(1 + cov**2) for cov in (0.15, 0.05, 0.1)]
    median_ratio = 2 * math.exp((variances[0] - variances[1] - variances[2]) / 2)
    exact = math.log(median_ratio) / math.sqrt(sum(variances))
    result = Study(Bar(share), variables, limit_state).reliability("amv+")
    # The product F / A is no function of one linear combination, so a small error is left.
    assert beta_of(result.pf_corrected) - result.beta == pytest.approx(
        exact - result.beta, rel=0.025
    )


def test_correlated_variables():
    variables = {**VARIABLES, "A": Normal(mean=1, std=0.04)}
    correlation = {("F", "R"): -0.5, ("F", "A"): 0.4}
    coarse, exact = (
        Study(Bar(share), variables, "R - stress", correlation=correlation).reliability("form")
        for share in (0.85, 1)
    )
    assert beta_of(coarse.pf_corrected) == pytest.approx(exact.beta, abs=0.02)


def test_a_model_with_no_random_input_needs_one_run(counts):
    result = Study(Bar(0.9), {"F": 120, "R": STRENGTH}, "R - stress").reliability("form")
    assert beta_of(result.pf_corrected) == pytest.approx(3, abs=1e-3)
    assert counts == {"runs": 1, "estimates": 1}


def test_an_output_that_passes_through_zero_keeps_its_error():
    class Offset(Bar):
        def on_mesh(self, point):
            return {"stress": 0.0, "tip": self.exact(point)["tip"] + 0.2}

    result = Study(Offset(), {"F": Normal(mean=30, std=10)}, "tip").reliability("form")
    assert (result.beta, beta_of(result.pf_corrected)) == pytest.approx((4, 3), abs=1e-3)


@pytest.mark.parametrize("share, warns", [(0.5, True), (1.0, False)])
def test_samples_with_no_failure_get_a_first_order_correction(share, warns):
    study = Study(Bar(share), VARIABLES, "R - stress")
    result = study.reliability("monte-carlo", samples=30)
    assert (result.pf, result.design_point) == (0, {})
    assert beta_of(result.pf_corrected) == pytest.approx(bar_beta(1), abs=2e-3)
    assert len(mesh_warnings(result)) == warns
    assert "the corrected probability is a first-order estimate" in result.notes


def test_samples_that_all_fail_are_corrected():
    result = Study(Bar(3), VARIABLES, "R - stress").reliability("monte-carlo", samples=30)
    assert result.pf == 1 and mesh_warnings(result)
    assert beta_of(result.pf_corrected) == pytest.approx(bar_beta(1), abs=2e-3)


def test_near_one_it_is_the_survival_that_counts():
    result = Study(Bar(tip=0.9), {"F": LOAD}, "1.4 - tip").reliability("form")
    assert beta_of(result.pf_corrected) == pytest.approx(-3, abs=1e-3)
    assert "is 0.99865, and not 0.987" in result.warnings[0]


def test_a_factor_between_two_negligible_probabilities_is_no_warning():
    result = Study(Bar(tip=0.99), {"F": LOAD}, "4.4 - tip").reliability("form")
    assert result.pf_corrected > 2 * result.pf and not result.warnings


@pytest.mark.parametrize("limit, expected", [(2.3, 0.125), (2.5, 0.0)])
def test_bounded_variables_that_cannot_fail_on_this_mesh(limit, expected):
    study = Study(Bar(tip=0.8), {"F": Uniform(low=80, high=120)}, f"{limit} - tip")
    result = study.reliability("monte-carlo", samples=30)
    assert result.pf == 0
    assert result.pf_corrected == pytest.approx(expected, abs=1e-4)
    assert len(mesh_warnings(result)) == (expected > 0)


def exact_system_pf(in_series):
    """Return the probability that R < 2 F, or (and) that F > 125."""

    def density(load):
        breaks = stats.norm.cdf(2 * load, 300, 20)
        return stats.norm.pdf(load, 100, 10) * (max if in_series else min)(breaks, load > 125)

    return integrate.quad(density, 50, 180, points=[125])[0]


@pytest.mark.parametrize("system", ["a | b", "a & b"])
@pytest.mark.parametrize("shares", [(0.9, 1), (1, 0.5), (0.95, 1.1)])
def test_a_system_is_corrected_in_each_mode(system, shares, counts):
    modes = {"a": "R - stress", "b": "2.5 - tip"}
    result = Study(Bar(*shares), VARIABLES, modes, system=system).reliability("form")
    assert result.pf_corrected == pytest.approx(exact_system_pf("|" in system), rel=0.02)
    assert [row["quantity"] for row in result.mesh_error] == [
        "stress",
        "R - stress",
        "tip",
        "2.5 - tip",
    ]
    assert counts["estimates"] <= 3


def test_a_sampled_system_with_a_mode_that_never_failed_and_one_without_outputs():
    modes = {"a": "R - stress", "b": "2.5 - tip", "c": "R - 200"}
    study = Study(Bar(1, 0.5), VARIABLES, modes, system="a | b | c")
    result = study.reliability("monte-carlo", samples=50)
    assert result.pf_corrected == pytest.approx(exact_system_pf(True), rel=0.02)
    assert "tip as" in mesh_warnings(result)[0]


def test_the_error_is_taken_where_the_corrected_limit_state_is_governed():
    class TwoPlaces(Bar):
        """The second place governs at high loads, and its mesh is the worse."""

        def exact(self, point):
            return {"stress": 0.0, "tip": max(point["F"] / 50, point["F"] / 10 - 11)}

        def on_mesh(self, point):
            return {"stress": 0.0, "tip": max(0.4 * point["F"] / 50, 0.3 * (point["F"] / 10 - 11))}

    result = Study(TwoPlaces(), {"F": LOAD}, "2.6 - tip").reliability("amv+")
    assert result.beta > 9
    assert result.mesh_error[0]["at"] == "the corrected design point"
    assert beta_of(result.pf_corrected) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("share, runs, estimates", [(1, 2, 1), (0.93, 3, 1), (0.3, 5, 2)])
def test_the_cost_is_a_few_runs_whatever_the_number_of_variables(share, runs, estimates, counts):
    class Field(Bar):
        inputs = Bar.inputs | {f"m{i}": Input(0.0) for i in range(20)}

        def exact(self, point):
            modes = sum(value for name, value in point.items() if name.startswith("m"))
            return super().exact({"F": point["F"] + modes})

    variables = VARIABLES | {f"m{i}": Normal(mean=0, std=1) for i in range(20)}
    plain = Study(Field(share), variables, "R - stress", mesh_error=False).reliability("amv+")
    assert (plain.mesh_error, plain.pf_corrected, counts["estimates"]) == ((), None, 0)
    counts.clear()
    result = Study(Field(share), variables, "R - stress").reliability("amv+", max_calls=plain.calls)
    assert (result.pf, result.calls, result.evaluations) == (plain.pf, plain.calls, plain.calls)
    assert counts["runs"] - result.calls <= runs and counts["estimates"] == estimates
    assert beta_of(result.pf_corrected) == pytest.approx(100 / math.sqrt(880), abs=2e-3)


def test_a_repeated_study_solves_nothing_again(tmp_path, counts):
    def run():
        counts.clear()
        store = tmp_path / "runs.sqlite"
        study = Study(Bar(0.5), VARIABLES, "R - stress", store=store, store_check="never")
        results = [study.reliability("form"), study.distribution("stress", "amv")]
        return [(result.mesh_error, result.warnings) for result in results]

    first = run()
    assert len(probfe.read_runs(tmp_path / "runs.sqlite")) == counts["runs"]
    assert run() == first and not counts

    connection = sqlite3.connect(tmp_path / "runs.sqlite")
    with connection:
        connection.execute("UPDATE mesh_checks SET answer = replace(answer, '1', '7')")
    connection.close()
    assert run() == first and counts["estimates"] > 0


def test_an_estimate_is_not_reused_once_the_model_has_changed(tmp_path):
    model = Bar(0.9)
    study = Study(model, {"F": LOAD}, store=tmp_path / "runs.sqlite")
    for share in (0.9, 0.8):
        model.shares = {"stress": share, "tip": 1}
        (row,) = study.sensitivity("stress", "polynomial-chaos").mesh_error
        assert row["relative_error"] == pytest.approx(share - 1)


@pytest.mark.parametrize("error", [probfe.ModelError("No room."), MemoryError("No room.")])
def test_an_estimate_that_fails_loses_no_result(error):
    class Failing(Bar):
        def _estimate_mesh_error(self, point, outputs):
            raise error

    result = Study(Failing(), VARIABLES, "R - stress").reliability("form")
    assert result.beta == pytest.approx(bar_beta(1), abs=1e-3) and result.pf_corrected is None
    (warning,) = result.warnings
    assert "could not be estimated" in warning and "No room." in warning


def test_a_model_that_declines_adds_nothing():
    class Declining(Bar):
        def _estimate_mesh_error(self, point, outputs):
            return None

    study = Study(Declining(), VARIABLES, "R - stress")
    for result in (study.reliability("form"), study.distribution("tip", "amv")):
        assert (result.mesh_error, result.warnings) == ((), ())


def test_a_singular_output_is_not_corrected():
    class Singular(Bar):
        def _estimate_mesh_error(self, point, outputs):
            converged = {**self.exact(point), "stress": math.nan}
            return MeshEstimate(self.on_mesh(point), converged, REMEDY)

    study = Study(Singular(), VARIABLES, "R - stress")
    result = study.reliability("form")
    assert (result.pf_corrected, result.warnings) == (None, ())
    assert result.mesh_error[0]["corrected"] is None and "not known" in repr(result)
    assert study.distribution("stress", "amv").mesh_error[0]["corrected"] is None
    modes = {"a": "R - stress", "b": "3.5 - tip"}  # only the unlikely one can be corrected
    system = Study(Singular(), VARIABLES, modes, system="a | b")
    assert system.reliability("form").pf_corrected is None


def test_a_design_point_at_which_the_model_fails_is_given_up_for_a_nearer_one():
    class Limited(Bar):
        def on_mesh(self, point):
            if point["F"] > 200:
                raise probfe.DomainError("The load is too high.")
            return super().on_mesh(point)

    result = Study(Limited(tip=0.5), {"F": LOAD}, "2.6 - tip").reliability("mv")
    assert beta_of(result.pf_corrected) == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("share, warns", [(0.9, True), (0.995, False)])
def test_a_limit_state_with_no_slope_still_warns(share, warns):
    study = Study(Bar(tip=share), {"F": LOAD}, "where(tip > 2, -1, 1)")
    result = study.reliability("monte-carlo", samples=40)
    assert result.pf_corrected is None
    assert len(mesh_warnings(result)) == warns


@pytest.mark.parametrize("method, options", [("amv+", {}), ("monte-carlo", {"samples": 200})])
@pytest.mark.parametrize("share", [0.5, 0.97, 0.995])
def test_the_outer_quantiles_are_corrected(method, options, share):
    study = Study(Bar(share), {"F": Normal(mean=100, std=3)})
    result = study.distribution("stress", method, probabilities=[0.95, 0.5, 0.05], **options)
    assert [row["at"] for row in result.mesh_error] == ["the 5 % quantile", "the 95 % quantile"]
    assert [row["computed"] for row in result.mesh_error] == list(result.values[[2, 0]])
    corrected = [row["corrected"] for row in result.mesh_error]
    assert corrected == pytest.approx(result.values[[2, 0]] / share, rel=1e-5)
    assert len(mesh_warnings(result)) == (share < 0.99)


def test_a_design_is_examined_only_at_its_end(counts):
    result = Study(Bar(0.95), VARIABLES, "R - stress").design("R", "form", pf=1e-3)
    assert counts["estimates"] == 1 and len(result.rows) > 1
    *_, pf, value = result.mesh_error
    assert pf["corrected"] == result.reliability.pf_corrected
    assert beta_of(pf["corrected"]) == pytest.approx(bar_beta(1, result.value), abs=2e-3)
    assert value["corrected"] == pytest.approx(200 + beta_of(1e-3) * math.hypot(20, 20), abs=0.4)
    assert len(result.warnings) == 1


@pytest.mark.parametrize("share, warns", [(0.9, True), (0.98, False)])
def test_sensitivities_and_samples_are_examined_at_the_means(share, warns):
    study = Study(Bar(share), VARIABLES)
    result = study.sensitivity("R - stress", "polynomial-chaos")
    assert [row["corrected"] for row in result.mesh_error] == pytest.approx([200, 100])
    assert len(result.warnings) == warns
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert len(study.sample(3)) == 3
    assert [warning.filename for warning in caught] == [__file__] * warns


def test_each_case_of_a_sweep_is_corrected():
    cases = {str(mean): {"R": {"dist": "normal", "mean": mean, "std": 20}} for mean in (280, 300)}
    result = SweepAnalysis(cases, ["form"]).run(Study(Bar(0.9), VARIABLES, "R - stress"))
    corrected = [beta_of(row["pf_corrected"]) for row in result.rows]
    assert corrected == pytest.approx([bar_beta(1, 280), bar_beta(1, 300)], abs=2e-3)
    assert len(result.warnings) == 2 and "corrected pf" in repr(result)


@pytest.mark.slow
def test_a_sweep_on_a_surrogate_states_the_error_of_the_model():
    sweep = SweepAnalysis(methods=["form"], surrogate={"over": {"F": [60, 160]}, "samples": 10})
    result = sweep.run(Study(Bar(0.9), VARIABLES, "R - stress"))
    assert result.mesh_error[0]["relative_error"] == pytest.approx(-0.1)
    assert len(mesh_warnings(result)) == 1


@pytest.mark.slow
def test_a_service_life_is_corrected():
    mode = {"resistance": {"dist": "normal", "mean": 300, "std": 20}, "effect": "stress"}
    analysis = ServiceAnalysis(
        {"neck": mode}, years=2, cycle_load=1.0, cycles_per_year=10, runs=20, samples=2000
    )
    coarse, exact = (analysis.run(Study(Bar(share), {"F": LOAD})) for share in (0.9, 1))
    assert coarse.mesh_error[-1]["corrected"] == pytest.approx(exact.pf[-1])
    assert mesh_warnings(coarse) and not mesh_warnings(exact)


def test_the_error_is_in_every_form_of_a_result():
    result = Study(Bar(0.93), VARIABLES, "R - stress").reliability("form")
    for text in (repr(result), result._repr_html_()):
        assert "-7.0 %" in text and f"{result.pf_corrected:.4g}" in text
    assert f"{result.pf_corrected:.3g}" in result.headline()
    saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert saved["pf_corrected"] == result.pf_corrected
    assert saved["mesh_error"] == list(result.mesh_error)


def test_the_switch_must_be_a_boolean():
    with pytest.raises(probfe.InputError, match="mesh_error must be true or false"):
        Study(Bar(), VARIABLES, mesh_error="no")


def test_a_curve_beside_a_number_does_no_harm():
    class WithCurve(Bar):
        outputs = Bar.outputs | {"path": Output(axis=(0, 1))}

        def evaluate(self, point):
            return {**self.on_mesh(point), "path": np.array([0, point["F"]])}

    result = Study(WithCurve(0.9), VARIABLES, "R + 100 - stress - max(path)").reliability("form")
    assert beta_of(result.pf_corrected) == pytest.approx(100 / math.hypot(20, 30), abs=2e-3)


@pytest.mark.parametrize(
    "declared, true_tip, share, warns",
    [
        (Output("MPa"), 1e-3, 3.0, False),  # it is next to nothing beside the other stress
        (Output("mm"), 1e-3, 3.0, True),
        (Output("", "weibull, max-principal"), 1e-12, 0.7, False),
        (Output("", "weibull, max-principal"), 1e-12, 0.4, True),
    ],
)
def test_what_counts_as_a_large_error_depends_on_the_output(declared, true_tip, share, warns):
    class Other(Bar):
        outputs = Bar.outputs | {"tip": declared}

        def exact(self, point):
            return {**super().exact(point), "tip": true_tip}

    result = Study(Other(tip=share), {"F": LOAD}).sensitivity("stress + tip", "polynomial-chaos")
    assert len(mesh_warnings(result)) == warns
