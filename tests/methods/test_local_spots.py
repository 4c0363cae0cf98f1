"""The surrogate of a peak over many hot spots, of which the model returns only the peak."""

import numpy as np
import pytest

from probfe import Normal, Study
from probfe.methods.active_learning.local_spots import fit_local_spots

SIZE = 16
SPACE = Study(None, {f"x{i}": Normal(mean=0, std=1) for i in range(SIZE)}, "3 - x0")._context.space


def peak(u):
    """The first variable is the load, and each other one is the thickness at one spot."""
    return 100 * np.exp(0.1 * u[:, 0]) * (1 / (1 + 0.06 * u[:, 1:]) ** 2).max(axis=1)


@pytest.mark.parametrize("side", [1, -1])
def test_it_finds_the_rare_peaks_from_few_runs(side):
    generator = np.random.default_rng(0)
    u = 1.5 * generator.standard_normal((250, SIZE))
    spots = fit_local_spots(SPACE, u, -side * peak(u), side)
    samples = generator.standard_normal((50_000, SIZE))
    level = np.quantile(peak(samples), 0.995)
    is_high = peak(samples) > level
    is_predicted_high = -side * spots(samples)[:, 0] > level
    assert (is_high != is_predicted_high).sum() < 0.1 * is_high.sum()


def test_it_is_not_offered_for_another_kind_of_response_or_too_few_runs():
    u = 1.5 * np.random.default_rng(0).standard_normal((400, SIZE))
    assert fit_local_spots(SPACE, u, u[:, 0] * u[:, 1] + u[:, 2] * u[:, 3], 1) is None
    assert fit_local_spots(SPACE, u[:100], -peak(u[:100]), 1) is None
