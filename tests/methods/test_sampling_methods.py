"""SORM, the sampling methods, kriging and auto, against closed forms and on the known pitfalls."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import probfe
from probfe import ConvergenceError, InputError, Lognormal, ModelError, Normal, Study, Uniform

STANDARD = Normal(mean=0, std=1)
XY = {"X": STANDARD, "Y": STANDARD}
RARE = ["auto", "kriging", "importance", "directional", "subset"]
SAMPLING = [*RARE, "latin-hypercube"]
SURROGATE = ["auto", "kriging"]


def slow_for(slow_methods, methods):
    """Return the methods as test parameters, with some of them marked as slow."""
    return [
        pytest.param(method, marks=pytest.mark.slow) if method in slow_methods else method
        for method in methods
    ]


def holds(result, pf, slack=1.5):
    """Within half as much again as the 95 % interval, which a right method all but always is."""
    low, high = result.interval
    return result.pf - slack * (result.pf - low) <= pf <= result.pf + slack * (high - result.pf)


def bowl(beta, curvature):
    return integrate.quad(
        lambda y: special.ndtr(-beta - curvature * y**2 / 2) * stats.norm.pdf(y), -9, 9
    )[0]


@pytest.mark.parametrize("method", slow_for(["latin-hypercube"], SAMPLING))
def test_pf_design_point_and_sensitivities_of_correlated_lognormals(method):
    def study(mean=200.0, std=20.0):
        variables = {"R": Lognormal(mean=mean, std=std), "S": Lognormal(mean=130, std=20)}
        return Study(lambda R, S: R - S, variables, correlation={("R", "S"): 0.3})

    exact = study().reliability("form", tolerance=1e-6)  # the limit state is a plane in u
    options = {"samples": 60_000} if method == "latin-hypercube" else {}
    result = study().reliability(method, **options)
    assert holds(result, exact.pf)
    assert result.pf == pytest.approx(exact.pf, rel=0.3)
    assert result.alpha == pytest.approx(exact.alpha, abs=0.1)
    assert result.design_point == pytest.approx(exact.design_point, rel=0.1)
    assert result.s_mu == pytest.approx(exact.s_mu, rel=0.2)
    assert result.s_sigma == pytest.approx(exact.s_sigma, rel=0.3)
    assert not result.warnings


@pytest.mark.parametrize(
    "method",
    slow_for(
        ["importance", "directional", "subset"],
        ["importance", "directional", "subset", "latin-hypercube"],
    ),
)
def test_intervals_cover_as_often_as_they_say(method):
    study = Study(None, XY, "2.3 - X + 0.15 * Y**2")
    samples = {"importance": 1500, "directional": 256, "subset": 2000, "latin-hypercube": 5000}
    results = [study.reliability(method, seed=i, samples=samples[method]) for i in range(40)]
    assert sum(holds(each, bowl(2.3, 0.3), 1) for each in results) >= 35
    assert np.mean([each.pf for each in results]) == pytest.approx(bowl(2.3, 0.3), rel=0.06)


def test_a_latin_hypercube_is_stratified():
    study = Study(lambda X, Y: X + 1, XY)
    for seed in range(3):
        result = study.reliability("latin-hypercube", samples=1000, seed=seed)
        assert result.pf == pytest.approx(special.ndtr(-1), abs=1e-3)


@pytest.mark.parametrize("method", ["importance", "directional", "subset", "latin-hypercube"])
def test_sampling_stops_at_target_cov(method):
    study = Study(None, XY, "2.8 - X - Y")
    loose, tight = (study.reliability(method, target_cov=each) for each in (0.1, 0.025))
    assert loose.evaluations < tight.evaluations
    assert np.ptp(tight.interval) / tight.pf < 4.1 * 0.025
    assert not tight.warnings


@pytest.mark.parametrize("method", [*SAMPLING, "sorm"])
@pytest.mark.parametrize("limit", [1, 8, 14, pytest.param(150, marks=pytest.mark.slow)])
def test_a_spent_max_calls_is_never_a_bare_number(method, limit):
    variables = {f"x{i}": STANDARD for i in range(3)}
    study = Study(lambda x0, x1, x2: 2.5 - x0 + 0.3 * math.sin(x1) * x2, variables)
    try:
        result = study.reliability(method, max_calls=limit, target_cov=0.03)
    except ConvergenceError as error:
        assert "max_calls" in str(error)
        assert error.partial is None or error.partial.evaluations <= limit
    else:
        assert result.evaluations <= limit
        assert result.warnings or (
            method in ("sorm", "auto", "kriging") and result.evaluations < limit
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", [*SAMPLING, "sorm"])
def test_every_method_resumes_from_the_store(method, tmp_path):
    def study():
        return Study(lambda X, Y: 2 - X + 0.2 * math.sin(Y), XY, store=tmp_path / "runs.sqlite")

    options = {"samples": 320}
    unbroken = Study(lambda X, Y: 2 - X + 0.2 * math.sin(Y), XY).reliability(method, **options)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count = iter(range(10**6))
        patch.setattr(probfe.execution.runner, "run_once", interrupting(count, 10))
        study().reliability(method, **options)
    resumed = study().reliability(method, **options)
    assert (resumed.pf, resumed.interval) == (unbroken.pf, unbroken.interval)
    assert resumed.calls == unbroken.calls - 10
    assert study().reliability(method, **options).calls == 0


def interrupting(count, after, run_once=probfe.execution.runner.run_once):
    def run(*arguments, **options):
        if next(count) == after:
            raise KeyboardInterrupt
        return run_once(*arguments, **options)

    return run


@pytest.mark.parametrize("method", SAMPLING)
def test_a_limit_state_that_cannot_fail(method):
    study = Study(lambda R, S: R - S, {"R": Uniform(low=2, high=3), "S": Uniform(low=0, high=1)})
    try:
        result = study.reliability(method, samples=1000)
    except ConvergenceError as error:
        assert method == "importance" and "No failure point was found" in str(error)
    else:
        assert result.pf == result.interval[0] == 0 < result.interval[1] < 0.01
        assert "No failure point was found" in result.warnings[-1]


@pytest.mark.parametrize("method", slow_for(SURROGATE, [*RARE, "sorm"]))
def test_ignored_variables(method):
    variables = {"R": Normal(mean=5, std=1), "S": Normal(mean=2, std=1)}
    variables |= dict.fromkeys("abcdef", STANDARD)
    result = Study(lambda **x: x["R"] - x["S"], variables).reliability(method)
    assert result.beta == pytest.approx(2.1213, abs=0.07)
    sampled = method in ("directional", "subset")
    assert max(abs(result.alpha[name]) for name in "abcdef") < (0.15 if sampled else 0.005)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("method", [*RARE, "sorm"])
def test_units_and_six_digits_change_nothing(method):
    def beam(unit, spoil=float):
        def tip(E, load):
            return {"tip": spoil(672.0 * load / (E / unit))}

        variables = {"E": Lognormal(mean=21e4 * unit, cov=0.05), "load": Normal(mean=2000, std=200)}
        return Study(tip, variables, "8.5 - tip").reliability(method, samples=1000).beta

    assert beam(1e6) == pytest.approx(beam(1), rel=0.003)
    assert beam(1, lambda tip: float(f"{tip:.5e}")) == pytest.approx(beam(1), rel=0.003)


@pytest.mark.parametrize("method", slow_for(SURROGATE, [*RARE, "sorm"]))
@pytest.mark.parametrize(("shift", "sign"), [(1, 1), (5000, 1), (8, -1), (5, 1), (0, 1)])
def test_likely_certain_and_very_rare_failure(method, shift, sign):
    result = Study(lambda X: sign * (X - shift), {"X": STANDARD}).reliability(method)
    if shift == 5000:
        assert result.pf == 1
    else:
        assert result.beta == pytest.approx(-sign * shift, abs=0.12)
        assert result.alpha == {"X": sign}


@pytest.mark.parametrize("method", SAMPLING)
def test_nan_is_never_safe(method):
    def study(**settings):
        return Study(lambda X: math.sqrt(X) - 0.1, {"X": Normal(mean=1, std=0.5)}, **settings)

    with pytest.raises(ModelError, match="X=-"):
        study().reliability(method)
    result = study(failed_runs="count-as-failure").reliability(method)
    assert holds(result, special.ndtr(-1.98))
    assert result.pf_bounds[0] < 0.003 < result.pf_bounds[1] == result.pf
    assert result.failed_runs and result.warnings


@pytest.mark.parametrize("mark", [lambda g: g, probfe.vectorized])
def test_auto_goes_on_past_runs_that_fail_too_far_out_to_matter(mark):
    def g(**x):
        values = np.array([*x.values()])
        return np.where((values**2).sum(axis=0) > 50, np.nan, 3 - values.sum(axis=0) / 10**0.5)

    result = Study(mark(g), {f"x{i}": STANDARD for i in range(10)}).reliability()
    assert result.pf == pytest.approx(special.ndtr(-3), rel=0.04)
    assert result.failed_runs and not result.warnings


@pytest.mark.parametrize("method", slow_for(SURROGATE, [*RARE, "sorm"]))
@pytest.mark.parametrize(("g", "pf"), [("3 - abs(X)", 2.6998e-3), ("3 - X * Y", 9.8193e-3)])
def test_two_regions_and_no_slope_at_the_start(method, g, pf):
    formula = probfe.limit_states.expressions.parse(g)
    result = Study(lambda **x: float(formula(x)), XY).reliability(method)
    assert holds(result, pf) if result.interval else result.pf == pytest.approx(pf, rel=0.01)
    assert not result.warnings


@pytest.mark.parametrize("method", slow_for(SURROGATE, SAMPLING))
def test_a_narrow_wedge(method):
    variables = dict.fromkeys("XY", Uniform(low=-1, high=1))
    result = Study(lambda X, Y: -min(0.2 * X + Y, 0.2 * X - Y), variables).reliability(method)
    assert holds(result, 0.05)


def test_directional_sampling_copes_with_several_crossings():
    study = Study(None, XY, "abs(hypot(X, Y) - 2.6) - 0.25")
    result = study.reliability("directional")
    assert result.pf == pytest.approx(math.exp(-(2.35**2) / 2) - math.exp(-(2.85**2) / 2), rel=0.01)
    plane = Study(lambda X, Y: 3 - X, XY).reliability("directional", samples=640)
    assert plane.evaluations < 5 * 640


def test_subset_simulation_warns_when_its_stages_lead_astray():
    study = Study(None, XY, "min(where(X < 4.5, 9, -1), 0.7 - 0.1 * Y)")
    result = study.reliability("subset", samples=500, seed=1)
    assert result.pf < 1e-9 and "nearer the means" in " ".join(result.warnings)


@pytest.mark.parametrize("side", [1, -1])
def test_sorm_on_a_paraboloid(side):
    variables = dict.fromkeys("XYZ", STANDARD)
    g = f"{side} * (3 - X + 0.1 * (Y + Z)**2 / 2 - 0.04 * (Y - Z)**2 / 2)"
    result = Study(None, variables, g).reliability("sorm", formula="tvedt")
    exact = integrate.quad(lambda z: bowl(3 - 0.04 * z**2, 0.2) * stats.norm.pdf(z), -8, 8)[0]
    tails = {name: each if side > 0 else 1 - each for name, each in result.estimates.items()}
    assert result.curvatures == pytest.approx([-0.08, 0.2], abs=2e-3)
    assert tails["breitung"] == pytest.approx(special.ndtr(-3) / (1.6 * 0.76) ** 0.5, rel=3e-3)
    assert tails["hohenbichler"] == pytest.approx(exact, rel=0.01)
    assert special.ndtr(-side * result.beta) == pytest.approx(exact, rel=0.005)
    assert not result.warnings


def test_sorm_checks_its_conditions_and_its_paraboloid():
    def sorm(g, **options):
        return Study(None, XY, g).reliability("sorm", max_design_points=1, **options)

    assert set(sorm("3 - X - 0.14 * Y**2").estimates) == {"form", "breitung", "hohenbichler"}
    with pytest.raises(ConvergenceError, match="Tvedt's formula does not hold") as caught:
        sorm("3 - X - 0.14 * Y**2", formula="tvedt")
    assert caught.value.partial.beta == pytest.approx(3, abs=0.01)
    assert "paraboloid" in sorm("2.5 - X + 0.5 * Y**4").warnings[0]
    with pytest.raises(ConvergenceError, match="max_iterations"):
        Study(None, XY, "9 - (X + 1)**2 - exp(Y)").reliability("sorm", max_iterations=1)


@pytest.mark.parametrize("method", ["form", "amv+"])
def test_a_search_for_several_design_points(method):
    study = Study(None, XY, "min(3 - X, 3.2 + X, 50 * (3.1 - Y))")
    result = study.reliability(method, max_design_points=5)
    points = [[*each.values()] for each in result.design_points]
    assert points == pytest.approx(np.array([[3, 0], [0, 3.1], [-3.2, 0]]), abs=0.01)
    exact = 1 - (1 - special.ndtr(-3) - special.ndtr(-3.2)) * special.ndtr(3.1)
    assert result.pf == pytest.approx(exact, rel=1e-3)
    assert "over 2 design points" in study.reliability(method, max_design_points=2).warnings[-1]


@pytest.mark.parametrize("method", ["form", "amv+"])
@pytest.mark.parametrize("g", ["2.5 - X + 0.2 * Y**2", "2 - X + Y**4", "3 - X - 0.12 * Y**2"])
def test_first_order_methods_warn_of_curvature(method, g):
    assert "'auto'" in Study(None, XY, g).reliability(method).warnings[0]
    assert not Study(None, XY, "3 - X + 0.01 * Y**2").reliability(method).warnings


@pytest.mark.parametrize(
    "method", slow_for(["kriging"], ["auto", "kriging", "subset", "latin-hypercube"])
)
def test_levels(method):
    variables = {"a": Lognormal(mean=2, cov=0.2), "b": Lognormal(mean=3, cov=0.3)}
    law = Lognormal(mean=6, cov=math.sqrt(1.04 * 1.09 - 1))
    probabilities = [0.99, 0.5, 0.002]
    result = Study(lambda a, b: a * b, variables).distribution(
        "response", method, probabilities=probabilities, samples=20_000
    )
    exact, widths = law.ppf(probabilities), np.ptp(result.interval, axis=1)
    assert (np.abs(result.values - exact) <= 0.8 * widths).all()
    assert (widths < 0.15 * exact).all()
    assert (result.mean, result.std) == pytest.approx((6, law.std), rel=0.04)
    assert result.alpha["b"] == pytest.approx([0.83] * 3, abs=0.08)
    assert not result.warnings


def test_a_method_without_levels_says_which_have_them():
    with pytest.raises(InputError, match=r"These do: amv, amv\+, auto, .*subset"):
        Study(None, XY, "X").distribution("X", "sobol")


def test_sorm_never_builds_on_the_far_side_of_a_region():
    variables = {"w": Normal(mean=0.7, std=0.1), "F": Normal(mean=1, std=0.1)}
    study = Study(None, variables, "12 - F / sqrt((1 - w**2)**2 + (0.04 * w)**2)")
    with pytest.raises(ConvergenceError, match="far side"):
        study.reliability("sorm")


@pytest.mark.parametrize("digits", [0, 1])
def test_directional_sampling_finds_the_edge_of_a_rounded_output(digits):
    study = Study(lambda X, Y: round(3.3 - 0.6 * X - 0.8 * Y, digits), XY)
    assert holds(study.reliability("directional"), special.ndtr(0.5 * 10**-digits - 3.3))


def test_directional_sampling_goes_on_past_runs_that_fail_far_out():
    study = Study(lambda k: math.sqrt(k) - 8, {"k": Normal(mean=100, std=13)})
    assert study.reliability("directional").beta == pytest.approx(36 / 13, abs=0.005)


@pytest.mark.parametrize("mark", [lambda g: g, probfe.vectorized])
def test_a_failed_run_has_no_level(mark):
    g = mark(lambda X, Y: X + 2 * Y + np.where(X > 2, np.nan, 0))
    study = Study(g, XY, failed_runs="count-as-failure")
    result = study.distribution("response", probabilities=[0.01, 0.5])
    assert result.interval[0, 0] == -math.inf and "runs failed" in result.warnings[0]
    with pytest.raises(ConvergenceError, match="no level"):
        study.distribution("response", "subset")
