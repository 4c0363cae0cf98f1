"""`auto` on a response with noise or rounding, against closed forms."""

import math
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from probfe import Normal, Study
from probfe.methods.active_learning import noise

VARIABLES = dict.fromkeys("abc", Normal(mean=0, std=1))


def normal_noise(*inputs):
    """Return a standard normal number that is a fixed function of the inputs, as remeshing is."""
    return special.ndtri((zlib.crc32(np.array(inputs).tobytes()) + 0.5) / 2**32)


@pytest.mark.slow
def test_noise_is_integrated_as_a_random_variable():
    """Without the noise, pf would be a quarter lower."""
    study = Study(lambda a, b, c: 3 - 0.6 * a - 0.8 * b + 0.25 * normal_noise(a, b, c), VARIABLES)
    result = study.reliability(target_cov=0.06)
    exact = special.ndtr(-3 / math.hypot(1, 0.25))
    assert result.interval[0] < exact < result.interval[1] < 1.35 * result.interval[0]
    assert result.calls < 400
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "threshold"), [(365.0, 364.5), (365.1, 365.5)])
def test_where_the_limit_lies_between_two_rounded_values_counts(limit, threshold):
    """The two limits are close, but their probabilities differ by a factor of 1.2."""
    study = Study(lambda a, b, c: limit - round(300 + 12 * a + 16 * b), VARIABLES)
    result = study.reliability()
    exact = special.ndtr(-(threshold - 300) / 20)
    assert result.interval[0] < exact < result.interval[1]
    assert result.pf == pytest.approx(exact, rel=0.06)
    assert result.calls < 200


def test_a_fine_wave_is_not_confirmed_as_noise():
    generator = np.random.default_rng(0)
    u = generator.standard_normal((8, 3))
    u = np.vstack([u, noise.partners(u, generator)])
    assert noise.is_confirmed(u, generator.standard_normal(len(u)), 1.0)
    assert not noise.is_confirmed(u, np.sqrt(2) * np.sin(3 * u[:, 0]), 1.0)
    assert not noise.is_confirmed(u[:8], generator.standard_normal(8), 1.0)


@given(st.integers(0, 1000), st.sampled_from([1e-3, 0.1, 2.0, 1e4]), st.floats(0.01, 0.99))
def test_the_step_of_rounded_values_is_found(seed, step, offset):
    values = 40 * step * np.random.default_rng(seed).standard_normal(40)
    assert noise.find_rounding(values, 0.0) is None
    rounded = step * (np.round(values / step) + offset)
    rounding = noise.find_rounding(rounded, 0.0)
    assert rounding.step == pytest.approx(step)
    np.testing.assert_allclose(rounding(rounded + 0.4 * step), rounded, atol=1e-6 * step)
