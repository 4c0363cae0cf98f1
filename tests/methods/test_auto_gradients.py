"""`auto` and `kriging` in many variables, on models that offer gradients."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from test_local_gradients import NOTE, power_law, standard_study

from probfe import ConvergenceError, ModelError
from probfe.methods.active_learning.gradients.ridge_process import RidgeProcess
from probfe.methods.active_learning.gradients.smooth_fit import SmoothFit

SIZE = 40
AXES = stats.ortho_group.rvs(SIZE, random_state=0)[:3]
slow = pytest.mark.slow


def rotated(function, limit_state="g", **settings):
    """Return a study of a function of three hidden coordinates, with its gradient."""

    def slopes(x):
        steps = 1e-6 * np.eye(3)
        return [(function(AXES @ x + s) - function(AXES @ x - s)) / 2e-6 for s in steps] @ AXES

    return standard_study(SIZE, lambda x: function(AXES @ x), slopes, limit_state, **settings)


def tail(beta):
    return special.ndtr(-np.asarray(beta))


def mean_tail(beta_at):
    return integrate.quad(lambda t: tail(beta_at(t)) * stats.norm.pdf(t), -9, 9, limit=200)[0]


def assert_right(result, pf, most_calls):
    assert result.pf == pytest.approx(pf, rel=0.1)
    assert result.interval[0] <= pf <= result.interval[1]
    assert result.calls <= most_calls
    assert NOTE in result.notes
    assert not result.warnings


@slow
@pytest.mark.parametrize(
    ("function", "pf"),
    [
        (lambda y: 3 - y[0] + 0.15 * y[1] ** 2, mean_tail(lambda t: 3 + 0.15 * t**2)),
        (lambda y: 3.5 - y[0] - abs(y[1]) / 4, mean_tail(lambda t: 3.5 - abs(t) / 4)),
        (lambda y: min(3.5 - y[0], 40 * (3.6 - y[1])), 1 - np.prod(1 - tail([3.5, 3.6]))),
        (lambda y: max(2 - y[0], 3 * (2.2 - y[1])), tail([2, 2.2]).prod()),
    ],
    ids=["curved", "kinked", "hidden second region", "parallel"],
)
def test_a_few_dozen_runs_give_the_probability(function, pf):
    assert_right(rotated(function).reliability(), pf, 60)


@slow
def test_kriging_on_a_hundred_lognormal_variables():
    assert_right(power_law(100).reliability("kriging"), tail(3), 60)


@slow
def test_a_system_and_its_modes():
    modes = {"high": "3 - g", "low": "3.2 + g", "never": "40 - g"}
    result = rotated(lambda y: y[0], modes, system="high | low | never").reliability()
    assert result.pf == pytest.approx(tail([3, 3.2]).sum(), rel=0.05)
    assert list(result.modes.values()) == pytest.approx([*tail([3, 3.2]), 0], rel=0.05)
    assert result.calls < 110
    assert not result.warnings


@slow
def test_the_levels_of_a_distribution():
    probabilities = [0.001, 0.5, 0.99]
    result = rotated(lambda y: np.exp(y[0] / 4)).distribution("g", probabilities=probabilities)
    exact = stats.lognorm(0.25)
    assert result.values == pytest.approx(exact.ppf(probabilities), rel=0.015)
    assert [result.mean, result.std] == pytest.approx([exact.mean(), exact.std()], rel=0.03)
    assert result.calls < 100
    assert not result.warnings


@slow
def test_a_slight_curvature_in_every_variable_leaves_exploration_possible():
    def margins(x):
        return np.array([3.6 - x[0] - 0.01 * x[2:] @ x[2:], 20 * (3.1 - x[1])])

    def slopes(x):
        if margins(x).argmin():
            return -20 * np.eye(SIZE)[1]
        return np.r_[-1, 0, -0.02 * x[2:]]

    first = stats.chi2(SIZE - 2).expect(lambda t: tail(3.6 - 0.01 * t))
    result = standard_study(SIZE, lambda x: margins(x).min(), slopes).reliability()
    assert_right(result, 1 - (1 - first) * (1 - tail(3.1)), 80)


@slow
def test_few_variables_and_a_wrong_gradient_get_the_answer_without_gradients():
    few = standard_study(3, lambda x: 3 - x[2], lambda x: -np.eye(3)[2])
    few.reliability(max_calls=6)
    assert few.model.gradient_calls == 0
    result = standard_study(11, lambda x: 3 - x[2], lambda x: np.eye(11)[2]).reliability(
        max_calls=34
    )
    assert result.pf == pytest.approx(tail(3), rel=0.1)
    assert "derivative by 'x2'" in result.warnings[0]
    assert NOTE not in result.notes


@slow
@pytest.mark.parametrize("max_calls", [6, 20])
def test_too_few_runs_draw_a_warning(max_calls):
    result = rotated(lambda y: 3 - y[0]).reliability(max_calls=max_calls)
    assert result.calls <= max_calls
    assert any("max_calls was spent" in text for text in result.warnings)


@slow
def test_a_run_that_fails_where_it_matters_stops_the_study():
    def function(x):
        if x[0] > 2.5:
            raise RuntimeError("diverged")
        return 3 - x[0]

    with pytest.raises(ModelError, match="diverged"):
        standard_study(11, function, lambda x: -np.eye(11)[0]).reliability()


@slow
def test_a_jump_that_no_gradient_shows_is_not_missed():
    study = standard_study(30, lambda x: 4 - x[0] - 9 * (x[1] > 3), lambda x: -np.eye(30)[0])
    with pytest.raises(ConvergenceError, match="a surrogate of 30 variable"):
        study.reliability(max_calls=50)  # too few to start again without gradients


@slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "function",
    [
        lambda y: 3 - y[0] - 1.5 * (y[1] > 1.5),
        lambda y: 3 - y[0] - 1.5 * (y[1] > 1.5) - 0.1 * y[2] ** 2,
        lambda y: 1 - np.exp((y[0] + 1.5 * (y[1] > 1.5) - 3) / 5),
        lambda y: 3 - y[0] + 1.5 * (y[1] > 0.7),
        lambda y: 3 - y[0] - 1.5 * special.expit(40 * (y[1] - 1.5)),
    ],
    ids=["flat", "curved", "exponential", "toward safety", "steep step"],
)
def test_a_jump_among_typical_samples_is_found(function, seed):
    with pytest.raises(ConvergenceError, match="a surrogate of 40 variable"):
        rotated(function).reliability(max_calls=55, seed=seed)  # too few to start again


def test_the_process_passes_through_its_data_and_knows_its_own_gradient():
    y = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    values = np.sin(y[:, 0]) * y[:, 1]
    gradients = np.column_stack([np.cos(y[:, 0]) * y[:, 1], np.sin(y[:, 0])])
    process = RidgeProcess(y, values, gradients, np.ones(12), np.ones(2))
    assert process(y) == pytest.approx(values, abs=1e-3)
    assert process.gradient(y[3]) == pytest.approx(gradients[3], abs=1e-3)
    point = np.array([0.3, -0.7])
    steps = 1e-4 * np.eye(2)
    differences = (process(point + steps) - process(point - steps)) / 2e-4
    assert process.gradient(point) == pytest.approx(differences, abs=1e-5)


def test_a_few_gradients_show_each_variables_square_beside_a_dense_term():
    generator = np.random.default_rng(1)
    squares = generator.uniform(-0.02, 0.04, SIZE)
    hessian = np.diag(squares) + 0.3 * np.outer(AXES[1], AXES[1])
    points, others = np.split(generator.standard_normal((108, SIZE)), [8])

    def function(x):
        return x @ AXES[0] + (x @ hessian * x).sum(axis=1) / 2

    fit = SmoothFit(points, function(points), AXES[0] + points @ hessian)
    assert fit(others) == pytest.approx(function(others), abs=0.01)
