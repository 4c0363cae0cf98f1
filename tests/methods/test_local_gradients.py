"""The local methods on models that offer gradients: right ones, partial ones and wrong ones."""

import math

import numpy as np
import pytest
from scipy import special, stats

from probfe import ConvergenceError, Input, Lognormal, Model, Normal, Study

NOTE = "the model's own gradients were used"


class Differentiable(Model):
    """A function of a vector, with its gradient. A NaN in that is left out."""

    offers_gradients = True

    def __init__(self, size, function, slopes):
        self.inputs = {f"x{i}": Input() for i in range(size)}
        self.function = function
        self.slopes = slopes
        self.gradient_calls = 0

    def _vector(self, point):
        return np.array([point[name] for name in self.inputs])

    def evaluate(self, point):
        return {"g": self.function(self._vector(point))}

    def gradient(self, point, outputs, inputs):
        self.gradient_calls += 1
        pairs = zip(self.inputs, self.slopes(self._vector(point)), strict=True)
        return {"g": {name: slope for name, slope in pairs if not np.isnan(slope).any()}}


def standard_study(size, function, slopes, limit_state="g", **settings):
    variables = {f"x{i}": Normal(mean=0, std=1) for i in range(size)}
    return Study(Differentiable(size, function, slopes), variables, limit_state, **settings)


def power_law(size, spoil=lambda slopes, x: slopes, blur=lambda value, x: value, **settings):
    """Return a product of powers of lognormal variables, whose beta is exactly 3."""
    powers = (-0.9) ** np.arange(size)
    log_std = math.sqrt(math.log1p(0.1**2))
    log_limit = 3 * log_std * np.linalg.norm(powers) - powers.sum() * log_std**2 / 2

    def stress(x):
        return 100 * math.exp(powers @ np.log(x) - log_limit)

    model = Differentiable(
        size, lambda x: 100 - blur(stress(x), x), lambda x: spoil(-stress(x) * powers / x, x)
    )
    variables = {f"x{i}": Lognormal(mean=1, cov=0.1) for i in range(size)}
    return Study(model, variables, "g", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mv", "amv", "amv+", "form", "sorm"])
def test_the_runs_do_not_grow_with_the_variables(method):
    few, many = (power_law(size).reliability(method) for size in (12, 60))
    assert many.calls <= few.calls + 8
    assert NOTE in many.notes
    if method in ("mv", "amv"):
        by_differences = power_law(60, gradients=False).reliability(method)
        assert many.calls <= 5
        assert many.beta == pytest.approx(by_differences.beta, rel=2e-3)
    else:
        assert many.beta == pytest.approx(3, abs=2e-3)
        assert not many.warnings


def test_a_step_or_the_switch_keeps_finite_differences():
    for study, options in [(power_law(5), {"step": 0.01}), (power_law(5, gradients=False), {})]:
        result = study.reliability("form", **options)
        assert study.model.gradient_calls == 0
        assert NOTE not in result.notes


def test_only_the_omitted_derivatives_are_differenced():
    def omit(slopes, x):
        slopes[[0, 7]] = np.nan
        return slopes

    assert power_law(30, omit).reliability("mv").calls == 6
    result = power_law(30, omit).reliability("sorm")
    assert result.beta == pytest.approx(3, abs=3e-3)
    assert f"{NOTE}, with finite differences for x0, x7" in result.notes
    assert not result.warnings


def test_a_model_that_omits_everything_is_soon_asked_no_more():
    study = power_law(6, lambda slopes, x: slopes * np.nan)
    result = study.reliability("form")
    assert result.beta == power_law(6, gradients=False).reliability("form").beta
    assert study.model.gradient_calls == 2
    assert not any("gradient" in text for text in (*result.notes, *result.warnings))


def one_changed(index, factor):
    return lambda slopes, x: slopes * np.where(np.arange(len(x)) == index, factor, 1)


@pytest.mark.parametrize("method", ["mv", pytest.param("form", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("spoil", "culprit"),
    [
        (one_changed(3, -1), "'x3'"),
        (one_changed(0, 0), "'x0'"),
        (one_changed(11, 1000), "'x11'"),
        (lambda slopes, x: 1.04 * slopes, "derivative by"),
        (lambda slopes, x: 0 * slopes, "derivative by"),
    ],
)
def test_a_wrong_gradient_is_named_and_set_aside(method, spoil, culprit):
    result = power_law(20, spoil).reliability(method)
    assert result.beta == power_law(20, gradients=False).reliability(method).beta
    (warning,) = result.warnings
    assert "gradient is wrong" in warning
    assert culprit in warning
    assert NOTE not in result.notes


def test_a_gradient_that_is_right_only_at_the_means_is_found_out():
    def study(**settings):
        return standard_study(
            3, lambda x: 3 - x[0] - 0.1 * x[0] * x[1], lambda x: np.array([-1.0, 0, 0]), **settings
        )

    result = study().reliability("form")
    assert result.beta == pytest.approx(study(gradients=False).reliability("form").beta)
    assert "wrong away from the means" in result.warnings[0]
    levels = study().distribution("g", "amv+", probabilities=[0.001])
    assert levels.values == pytest.approx(
        study(gradients=False).distribution("g", "amv+", probabilities=[0.001]).values
    )
    assert "wrong away from the means" in levels.warnings[0]


def hashed_noise(size):
    return lambda value, x: value + size * math.sin(1e7 * x @ np.arange(1, len(x) + 1))


@pytest.mark.parametrize(
    "blur", [hashed_noise(1e-4), hashed_noise(0.03), lambda value, x: float(f"{value:.4g}")]
)
@pytest.mark.parametrize("size", [2, 9])
def test_noise_and_rounding_are_told_from_a_wrong_gradient(blur, size):
    right = power_law(size, blur=blur).reliability("amv+")
    assert NOTE in right.notes
    assert not right.warnings
    assert right.beta == pytest.approx(3, abs=0.01)
    wrong = power_law(size, one_changed(1, -1), blur).reliability("mv")
    assert "gradient is wrong" in wrong.warnings[0]


@pytest.mark.parametrize("seed", range(12))
def test_tied_peaks_draw_no_warning(seed):
    generator = np.random.default_rng(seed)
    first, second = generator.standard_normal((2, 6, 10))
    offsets = generator.uniform(0, 0.03 * (seed % 2), (2, 6))  # exact ties, or near ones

    def peaks(x):
        return first @ x + offsets[0], second @ x + offsets[1]

    def function(x):
        return 20 - peaks(x)[0].max() + peaks(x)[1].max() / 2

    def slopes(x):
        return -first[peaks(x)[0].argmax()] + second[peaks(x)[1].argmax()] / 2

    result = standard_study(10, function, slopes).reliability("mv")
    assert NOTE in result.notes
    assert not result.warnings


@pytest.mark.parametrize(("curved_axes", "most_calls"), [(3, 80), (39, 140)])
def test_sorm_finds_the_curvatures_from_gradients(curved_axes, most_calls):
    rotation = stats.ortho_group.rvs(40, random_state=1)
    curvatures = np.zeros(40)
    curvatures[1 : curved_axes + 1] = np.linspace(-0.1, 0.2, curved_axes)
    hessian = rotation.T @ np.diag(curvatures) @ rotation
    study = standard_study(
        40, lambda x: 3 - rotation[0] @ x + x @ hessian @ x / 2, lambda x: hessian @ x - rotation[0]
    )
    result = study.reliability("sorm", formula="breitung")
    assert result.curvatures == pytest.approx(np.sort(curvatures[1:]), abs=1e-6)
    assert result.pf == pytest.approx(special.ndtr(-3) / np.prod(1 + 3 * curvatures) ** 0.5)
    assert result.calls <= most_calls


@pytest.mark.slow
def test_sorm_still_warns_of_a_poor_paraboloid():
    def function(x):
        return 3 - x[0] - 0.02 * (x[1:] ** 4).sum()

    study = standard_study(30, function, lambda x: np.r_[-1, -0.08 * x[1:] ** 3])
    assert any("fits the limit state poorly" in text for text in study.reliability("sorm").warnings)


def test_a_system_shares_its_gradients_and_their_check():
    direction = np.full(25, 0.2)
    modes = {"high": "3 - g", "low": "3.2 + g"}
    study = standard_study(
        25, lambda x: direction @ x, lambda x: direction, modes, system="high | low"
    )
    result = study.reliability("mv")
    assert result.pf == pytest.approx(special.ndtr([-3, -3.2]).sum(), rel=1e-3)
    assert result.calls == 5


@pytest.mark.parametrize("method", ["mv", "amv+"])
def test_the_points_of_a_curve_share_gradients(method):
    weights = np.random.default_rng(0).standard_normal((30, 4)) * [1, 0, 2, 3]
    study = standard_study(30, lambda x: 5 + x @ weights, lambda x: weights, "max(g)")
    result = study.distribution("g", method, probabilities=[0.99])
    exact = 5 + special.ndtri(0.99) * np.linalg.norm(weights, axis=0)
    assert result.values[0] == pytest.approx(exact)
    assert result.calls <= (5 if method == "mv" else 30)
    assert not result.warnings


def test_a_refusal_tells_of_the_wrong_gradient():
    with pytest.raises(ConvergenceError, match="gradient is wrong"):
        power_law(40, one_changed(0, -1)).reliability("form", max_calls=30)


def test_a_stationary_point_at_the_means_is_left_as_finite_differences_leave_it():
    study = standard_study(1, lambda x: 9 - x[0] ** 2, lambda x: -2 * x)
    assert study.reliability("form").beta == pytest.approx(3, abs=1e-3)
