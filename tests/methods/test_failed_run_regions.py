"""Runs that fail in a region, which "auto" and "kriging" follow and learn."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

from probfe import ModelError, Normal, Study
from probfe.methods.active_learning import classifier
from probfe.methods.active_learning.failed_runs import trace_toward_medians

COUNT = "count-as-failure"
slow = pytest.mark.slow


def margin(x, beta=3.0):
    return beta - (x[0] + x[1]) / math.sqrt(2)


def fragile_study(size, function, fails, failed_runs="stop"):
    def model(**inputs):
        x = np.array([*inputs.values()])
        if fails(x):
            raise RuntimeError("diverged")
        return function(x)

    variables = {f"x{i}": Normal(mean=0, std=1) for i in range(size)}
    return Study(model, variables, failed_runs=failed_runs)


def lifts_off(x):
    return (x[4] - x[7]) / math.sqrt(2) > 3


def test_a_far_point_is_traced_to_the_variables_that_make_it_fail():
    point = np.full(16, 3.0)
    point[7] = -3
    tried = []
    end = trace_toward_medians(point, 3.5, lambda x: tried.append(x) or lifts_off(x))
    assert lifts_off(end) and np.linalg.norm(end) <= 3.5
    assert len(tried) <= 16


@pytest.mark.parametrize("anchored", [False, True])
def test_the_classifier_finds_a_plane_in_two_of_many_variables(anchored):
    generator = np.random.default_rng(0)
    u = 2.5 * generator.standard_normal((1150, 10))
    u[0] = 0
    labels = lifts_off(u.T)
    fitted = classifier.fit_classifier(u[:150], labels[:150], anchored=anchored)
    means, stds = fitted.predict(u[150:])
    wrong = (means > 0) != labels[150:]
    assert wrong.mean() < 0.03
    assert np.abs(means / stds)[wrong].max() < 4
    assert np.diag(fitted.covariance(u[150:160])) == pytest.approx(stds[:10] ** 2)


def test_the_gradient_of_the_classifier_kernel():
    generator = np.random.default_rng(0)
    features = generator.standard_normal((6, 3))
    weights = np.cov(generator.standard_normal((6, 9)))
    parameters = generator.standard_normal(8)

    def total(parameters):
        kernel = classifier._Kernel(parameters)
        return (weights * (kernel(features, features) + kernel.white * np.eye(6))).sum()

    steps = 1e-4 * np.eye(8)
    differences = [(total(parameters + step) - total(parameters - step)) / 2e-4 for step in steps]
    gradient = classifier._Kernel(parameters).gradient(features, weights)
    assert gradient == pytest.approx(differences, rel=1e-3, abs=1e-3)


@slow
def test_a_region_that_only_failed_runs_show_is_added():
    result = fragile_study(12, lambda x: margin(x, 3.7), lifts_off, COUNT).reliability()
    assert result.pf == pytest.approx(ndtr(-3) + ndtr(-3.7), rel=0.1)
    assert result.pf_bounds[0] == pytest.approx(ndtr(-3.7), rel=0.25)
    assert result.calls < 400
    assert any("count as failures" in warning for warning in result.warnings)


@slow
def test_such_a_region_stops_a_study_at_a_run_near_the_medians():
    with pytest.raises(ModelError, match="diverged") as caught:
        fragile_study(12, lambda x: margin(x, 3.7), lifts_off).reliability()
    assert np.linalg.norm([*caught.value.point.values()]) < 6


@slow
def test_kriging_learns_that_runs_diverge_before_the_limit_state():
    study = fragile_study(4, lambda x: margin(x, 3.3), lambda x: margin(x) < 0, COUNT)
    assert study.reliability("kriging").pf == pytest.approx(ndtr(-3), rel=0.1)


@slow
@pytest.mark.parametrize(
    "fails", [lambda x: margin(x, 3.4) < 0, lambda x: x[2:6].sum() / 2 > 5.5], ids=["deep", "far"]
)
def test_runs_that_fail_where_they_change_nothing_stay_cheap(fails):
    result = fragile_study(8, margin, fails).reliability()
    assert result.pf == pytest.approx(ndtr(-3), rel=0.05)
    assert result.calls < 120 and not result.warnings


@slow
def test_failed_runs_take_from_a_rare_survival():
    study = fragile_study(3, lambda x: margin(x, -2.5), lambda x: x[2] > 0.5, COUNT)
    assert 1 - study.reliability().pf == pytest.approx(ndtr(-2.5) * ndtr(0.5), rel=0.1)


@slow
def test_a_failed_run_fails_every_mode_of_a_system():
    def model(X, Y, Z):
        return {"a": 3 - X, "b": 3.2 - Y} if Z < 3 else math.sqrt(-1)

    variables = dict.fromkeys("XYZ", Normal(mean=0, std=1))
    study = Study(
        model, variables, {"first": "a", "second": "b"}, system="first | second", failed_runs=COUNT
    )
    result = study.reliability()
    assert result.pf == pytest.approx(2 * ndtr(-3) + ndtr(-3.2), rel=0.1)
    assert result.modes["second"] == pytest.approx(ndtr(-3) + ndtr(-3.2), rel=0.1)


@slow
def test_a_distribution_goes_on_past_runs_that_fail_deep_in_its_tail():
    study = fragile_study(4, margin, lambda x: margin(x) < -0.3)
    result = study.distribution("response", probabilities=[0.01])
    assert result.values[0] == pytest.approx(3 - 2.3263, abs=0.03)
    assert not result.warnings


@slow
def test_a_solver_that_fails_at_random_is_sampled_within_the_budget():
    study = fragile_study(4, margin, lambda x: (1e6 * x.sum()) % 1 > 0.9, COUNT)
    result = study.reliability(max_calls=1500)
    assert result.pf == pytest.approx(0.1, rel=0.25)
    assert result.calls > 1000


@slow
@pytest.mark.parametrize("max_calls", [12, 30])
def test_the_answer_is_not_zero_after_a_failed_run(max_calls):
    study = fragile_study(2, lambda x: 1.0, lambda x: x @ x > 8, COUNT)
    result = study.reliability(max_calls=max_calls)
    assert result.pf > 0 and result.warnings
