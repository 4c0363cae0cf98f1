"""The intervals of Sobol indices of skewed and of noisy outputs, against closed forms."""

import math

import numpy as np
import pytest

from probfe import Lognormal, Normal, Study, vectorized

STANDARD = dict.fromkeys("ab", Normal(mean=0, std=1))
COVS = np.array([0.08, 0.1])


def covers(result, first, total):
    bounds = [*result.first_order_interval.values(), *result.total_interval.values()]
    return all(low <= x <= high for (low, high), x in zip(bounds, [*first, *total], strict=True))


def life_study():
    variables = {name: Lognormal(mean=1, cov=cov) for name, cov in zip("ab", COVS, strict=True)}
    return Study(lambda a, b, m: (a * b) ** -m, {**variables, "m": 9})


def noise(phase):
    """Return uniform noise of unit variance, which is a fixed function of the phase."""
    return math.sqrt(12) * (43758.5453 * np.sin(5195.92 * phase) % 1 - 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_intervals_of_a_fatigue_life_cover_its_indices(seed):
    squared_covs = (1 + COVS**2) ** 81 - 1  # of the ninth power of each variable
    first = squared_covs / (np.prod(1 + squared_covs) - 1)
    result = life_study().sensitivity("response", seed=seed)
    assert covers(result, first, 1 - first[::-1])
    assert not result.warnings and result.evaluations < 600


def test_a_heavy_tail_is_named_with_its_remedy():
    study = Study(None, STANDARD, "a")
    assert "logarithm" in study.sensitivity("exp(2 * a + b)", samples=1024).warnings[-1]
    assert not study.sensitivity("log(exp(2 * a + b))", samples=1024).warnings


@pytest.mark.slow
def test_an_output_that_is_zero_in_most_runs_is_not_called_constant():
    study = Study(lambda a, b: max(a + b - 3.2, 0), STANDARD)
    result = study.sensitivity("response", "polynomial-chaos", max_calls=400)
    assert "stress behind it" in result.warnings[-1]
    assert result.evaluations <= 400


@pytest.mark.parametrize("of_b", [0, 0.7], ids=["drawn-by-one-variable", "drawn-by-both"])
def test_sampling_leaves_noise_out_of_every_index(of_b):
    model = vectorized(lambda a, b: a + 2 * b + noise(a + of_b * b))
    result = Study(model, STANDARD).sensitivity("response")
    assert covers(result, [1 / 6, 4 / 6], [1 / 6, 4 / 6])
    assert not result.warnings
    (note,) = (note for note in result.notes if "numerical noise" in note)
    assert float(note.split()[1]) == pytest.approx(100 / 6, abs=2)


@pytest.mark.slow
def test_the_chaos_stops_when_only_noise_is_left():
    study = Study(lambda a, b: a + 2 * b + 0.5 * noise(a + 0.7 * b), STANDARD)
    result = study.sensitivity("response")
    shares = np.array([1, 4]) / 5.25
    assert covers(result, shares, shares)
    assert any("numerical noise" in note for note in result.notes)
    assert not result.warnings and result.evaluations < 1000


def test_a_jump_is_not_taken_for_noise():
    result = Study(vectorized(lambda a, b: a + 2.0 * (b > 0)), STANDARD).sensitivity("response")
    assert covers(result, [0.5, 0.5], [0.5, 0.5])
    assert not any("noise" in note for note in result.notes)


def test_noise_that_cannot_be_measured_draws_a_warning():
    study = Study(vectorized(lambda a, b: a + noise(a + b)), STANDARD)
    result = study.sensitivity("response", "sobol", samples=1024, max_calls=4 * 1024 + 20)
    assert "numerical noise" in result.warnings[-1]


def test_a_fit_to_very_few_runs_draws_a_warning_unless_it_is_exact():
    assert life_study().sensitivity("response", max_calls=12).warnings
    assert not Study(lambda a, b: a + b, STANDARD).sensitivity("response", max_calls=12).warnings
