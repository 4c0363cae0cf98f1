"""The default method, on the kinds of response that defeat a design-point search."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import probfe
from probfe import Lognormal, Normal, Study
from probfe.methods import KernelRegression
from probfe.methods.active_learning.gaussian_process import Hyperparameters, Points
from probfe.methods.active_learning.hyperparameter_fit import cost_and_gradient
from probfe.methods.common.kernel_regression import leave_one_out_fits
from probfe.model import registry


def study_of(g, size, **settings):
    """A function of standard normal variables, turned so that no axis is special."""
    turn = stats.ortho_group.rvs(size, random_state=1)
    variables = {f"x{i}": Normal(mean=0, std=1) for i in range(size)}
    return Study(lambda **x: g(turn @ [x[name] for name in variables]), variables, **settings)


def tail(beta):
    return special.ndtr(-np.array(beta))


@pytest.mark.parametrize(
    ("g", "size", "pf", "runs"),
    [
        (lambda u: 6.5 - u[0], 12, tail(6.5), 50),
        (lambda u: min(4.5 - u[0], 100 * (4.4 - u[1])), 4, tail([4.5, 4.4]).sum(), 80),
        (lambda u: max(2.5 - u[0], 2 - u[1]), 5, tail([2.5, 2]).prod(), 70),
        (lambda u: 25 - u @ u, 6, stats.chi2(6).sf(25), 60),
        pytest.param(
            lambda u: min(3.5 - u[0], 9 if u[1] < 3.4 else 3.5 - u[1]),
            2,
            2 * tail(3.5),
            400,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda u: math.copysign(1, 2.7 - u[0]), 2, tail(2.7), 900, marks=pytest.mark.slow
        ),
    ],
    ids=["plane", "unlike modes", "corner", "ball", "hidden region", "pass or fail"],
)
def test_it_is_right_in_few_runs(g, size, pf, runs):
    result = study_of(g, size).reliability()
    assert result.method == "auto"
    assert result.pf == pytest.approx(pf, rel=0.1)
    assert np.ptp(result.interval) < 0.2 * pf
    assert result.evaluations <= runs
    assert not result.warnings and "Gaussian process" in result.notes[0]


@pytest.mark.slow
def test_noise_is_left_to_samples_of_the_model():
    result = study_of(lambda u: 2 - u[0] + 0.7 * math.sin(1e6 * u[1]), 2).reliability()
    pf = tail(2 + 0.7 * np.sin(np.linspace(0, 2 * math.pi, 400, endpoint=False))).mean()
    assert result.interval[0] < pf < result.interval[1] < 1.2 * pf
    assert any("corrected" in note for note in result.notes)
    assert not any("jump" in note for note in result.notes)


@pytest.mark.slow
def test_kriging_alone_warns_where_it_does_not_settle():
    result = study_of(lambda u: 2 - u[0] + math.sin(1e6 * u[1]), 2).reliability("kriging")
    assert "did not settle" in result.warnings[0]


@pytest.mark.slow
def test_it_does_without_a_surrogate_that_is_no_guide(monkeypatch):
    monkeypatch.setattr("probfe.methods.auto._CORRECTION_BUDGET", 100)
    result = study_of(lambda u: 2 - u[0] + math.sin(1e6 * u[1]), 2).reliability()
    pf = tail(2 + np.sin(np.linspace(0, 2 * math.pi, 400, endpoint=False))).mean()
    assert result.pf == pytest.approx(pf, rel=0.1)
    assert any("no guide" in note for note in result.notes)


def test_a_cheap_model_is_sampled():
    variables = {f"x{i}": Normal(mean=0, std=1) for i in range(30)}
    total = " + ".join(variables)
    result = Study(None, variables, f"{5 * 30**0.5} - abs({total})").reliability()
    assert result.pf == pytest.approx(2 * tail(5), rel=0.03)
    assert "cheap" in result.notes[0]
    levels = Study(None, variables, total).distribution(total, probabilities=[1e-6, 0.5, 0.99])
    assert levels.values / 30**0.5 == pytest.approx([-4.753, 0, 2.326], abs=0.03)


@pytest.mark.parametrize("mark", [lambda g: g, probfe.vectorized])
@pytest.mark.parametrize("value", [1.0, 0.0, -1.0])
def test_a_response_that_never_changes(mark, value):
    study = Study(mark(lambda X: value + 0 * X), {"X": Normal(mean=0, std=1)})
    result = study.reliability()
    assert result.pf == (value <= 0)
    assert sum("point was found" in warning for warning in result.warnings) == 1
    assert any("exactly zero" in warning for warning in result.warnings) == (value == 0)
    assert study.distribution("response", probabilities=[0.1, 0.9]).values == pytest.approx(value)


@pytest.mark.slow
def test_workers_change_nothing_in_auto_and_make_batches_in_kriging():
    def g(u):
        return 2.5 - u[0] + 0.3 * math.sin(2 * u[1])

    alone = study_of(g, 2)
    with study_of(g, 2, workers=2) as shared:
        assert shared.reliability().pf == alone.reliability().pf
        batched = shared.reliability("kriging")
    assert batched.pf == alone.reliability("kriging", batch=2).pf != alone.reliability("kriging").pf


@pytest.mark.slow
def test_the_stem():
    variables = {
        "d": Normal(mean=9, std=0.08),
        "theta": Normal(mean=45, std=1),
        "Sf": Lognormal(mean=450, std=23),
    }
    study = Study(probfe.load_model("hip-stem", elements=1500), variables, "Sf - peak_stress")
    result = study.reliability()
    assert result.pf == pytest.approx(study.reliability("sorm").pf, rel=0.03)
    assert result.evaluations < 60


@given(st.integers(0, 10**6), st.booleans())
def test_the_gradient_of_the_fit(seed, physical):
    generator = np.random.default_rng(seed)
    scores = generator.standard_normal((12, 3))
    points = Points(scores, np.expm1(scores / 2))
    values = generator.standard_normal(12)
    hyperparameters = Hyperparameters(generator.uniform(-1, 1, 13), physical, 0.1, 0.8)

    def evaluate(vector):
        return cost_and_gradient(vector, hyperparameters, points, values)

    _, gradient = evaluate(hyperparameters.vector)
    differences = optimize.approx_fprime(hyperparameters.vector, lambda at: evaluate(at)[0], 1e-7)
    assert gradient == pytest.approx(differences, abs=1e-4)
    assert hyperparameters.unwarp(hyperparameters.warp(values)) == pytest.approx(values)


def test_the_likelihood_of_a_kernel_regression_is_that_of_a_normal_vector():
    x, y = np.hsplit(np.random.default_rng(0).standard_normal((8, 3)), [2])
    covariance = KernelRegression.squared_exponential(x, x)
    exact = -stats.multivariate_normal(cov=covariance + 0.1 * np.eye(8)).logpdf(y[:, 0])
    regression = KernelRegression(covariance, y[:, 0], noise=0.1)
    assert regression.negative_log_likelihood() + 4 * math.log(2 * math.pi) == pytest.approx(exact)


def test_only_a_jitter_lets_a_singular_kernel_be_solved():
    with pytest.raises(np.linalg.LinAlgError):
        KernelRegression(np.ones((3, 3)), np.ones(3), noise=0)
    regression = KernelRegression(np.ones((3, 3)), np.ones(3), noise=0, jitter=1e-20)
    assert regression.coefficients.sum() == pytest.approx(1)


def test_a_leave_one_out_residual_is_that_of_a_fit_without_the_run():
    x, y = np.hsplit(np.random.default_rng(0).standard_normal((8, 3)), [2])
    covariance = KernelRegression.squared_exponential(x, x)
    (fit,) = leave_one_out_fits(covariance, y, [0.1])
    others = KernelRegression(covariance[1:, 1:].copy(), y[1:, 0], noise=0.1)
    assert fit.residuals[0, 0] == pytest.approx(y[0, 0] - covariance[0, 1:] @ others.coefficients)


def test_sobol_indices_are_sampled_if_no_plugin_offers_the_chaos(monkeypatch):
    variables = {"a": Normal(mean=0, std=1), "b": Normal(mean=0, std=2)}
    study = Study(lambda a, b: a + b, variables)
    assert study.sensitivity("response").notes[0] == "by 'polynomial-chaos'"

    others = [offer for offer in registry.offers("method") if offer.name != "polynomial-chaos"]
    monkeypatch.setattr(registry, "offers", lambda kind: others)
    result = study.sensitivity("response", samples=512)
    assert result.notes[0] == "by 'sobol', since no plugin offers 'polynomial-chaos'"
    assert result.total == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.03)
