"""The method "auto" on responses with a run-out value, a flat part or jumps."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from probfe import Normal, Study
from probfe.methods.active_learning.gaussian_process import Points
from probfe.methods.active_learning.jumps import JumpSurrogate
from probfe.methods.active_learning.mode_surrogate import FitPlan
from probfe.methods.active_learning.plateau_detection import find_plateau
from probfe.methods.active_learning.plateaus import fit_with_plateaus

VARIABLES = {name: Normal(mean=0, std=1) for name in "abc"}
tail = stats.norm.sf


def random_points(count, size=3, seed=0):
    scores = 1.5 * np.random.default_rng(seed).standard_normal((count, size))
    return Points(scores, scores)


def fit(points, values):
    return fit_with_plateaus(points, values, None, FitPlan(restart=True, find_pieces=True))


def check(result, exact, max_runs):
    assert result.pf == pytest.approx(exact, rel=0.1)
    assert result.interval[0] <= exact <= result.interval[1]
    assert result.calls <= max_runs
    assert not result.warnings


@pytest.mark.parametrize("run_out", [1e20, 1e10, -1e20])
@pytest.mark.parametrize("scatter", [0, 1e6])
def test_a_run_out_is_found_though_a_variable_is_subtracted(run_out, scatter):
    points = random_points(20)
    a, b, c = points.scores.T
    values = np.where(a < 1, run_out, 1e7 * np.exp(b / 2)) - (1e7 + scatter * c)
    assert np.array_equal(find_plateau(points, values).members, a < 1)


def test_rounding_and_finite_differences_are_no_plateau():
    points = random_points(60)
    assert find_plateau(points, np.round(points.scores[:, 0])) is None
    stencil = np.vstack([points.scores, np.array([9, 0, 0]) + 0.5 * np.diag([0, 1, 1])])
    assert find_plateau(Points(stencil, stencil), stencil[:, 0]) is None


def test_a_cap_is_censored_and_predicted_exactly():
    points = random_points(40)
    new = random_points(200, seed=1)
    surrogate = fit(points, np.minimum(points.scores @ [1, 2, 0], -1))
    assert not surrogate.is_discontinuous
    assert surrogate.values(new) == pytest.approx(np.minimum(new.scores @ [1, 2, 0], -1), abs=0.01)


@pytest.mark.slow
def test_two_jumps_are_told_apart():
    points = random_points(50)
    a, b, c = points.scores.T
    surrogate = fit(points, a + 0.1 * a * b + 2 * (b > 1) - 1.2 * (c < -0.5))
    expected = {tuple(labels ^ labels[0]) for labels in (b > 1, c < -0.5)}
    assert {tuple(labels) for labels in surrogate.fit.labels.T} == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["kink", "noise", "rounding", "steep"])
def test_a_continuous_or_noisy_response_has_no_jump(kind):
    points = random_points(60)
    a, b, c = points.scores.T
    values = {
        "kink": np.maximum(a + 0.1 * c**3, 2 * b - 1),
        "noise": a + 0.3 * np.random.default_rng(2).standard_normal(60),
        "rounding": np.round(a + b / 2),
        "steep": np.exp(1.5 * a) + b,
    }[kind]
    assert not isinstance(fit(points, values), JumpSurrogate)


@pytest.mark.slow
def test_a_life_that_runs_out_at_the_medians():
    def margin(a, b, c):
        return (1e7 * math.exp(4 - 2 * a - b) if a > 2 else 1e20) - 1e7

    exact = integrate.quad(lambda a: stats.norm.pdf(a) * tail(4 - 2 * a), 2, 9)[0]
    result = Study(margin, VARIABLES).reliability("auto")
    check(result, exact, 250)
    assert any("flat at 1e+20" in note for note in result.notes)


@pytest.mark.slow
def test_a_stress_that_jumps_by_a_factor():
    def margin(a, b, c):
        return 140 - (100 + 10 * a) * (1.2 if b > 1.5 else 1)

    exact = tail(4) * tail(-1.5) + tail(14 / 1.2 - 10) * tail(1.5)
    result = Study(margin, VARIABLES).reliability("auto")
    check(result, exact, 200)
    assert any("1 jump" in note for note in result.notes)


@pytest.mark.slow
def test_quantiles_on_and_just_beyond_a_flat_part():
    def strain(a, b, c):
        return max(0.6 * a + 0.8 * b - 2.5, 0)

    probabilities = np.array([0.5, 0.99, 0.995, 0.9999])
    exact = np.maximum(stats.norm.ppf(probabilities) - 2.5, 0)
    result = Study(strain, VARIABLES).distribution("response", probabilities=probabilities)
    assert list(result.values[:2]) == [0, 0]
    assert np.all((result.interval[:, 0] <= exact) & (exact <= result.interval[:, 1]))
    assert result.values == pytest.approx(exact, abs=0.02)
    assert result.calls <= 200
