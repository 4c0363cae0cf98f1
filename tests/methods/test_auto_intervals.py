"""The interval of `auto` where the failure region is not what its near side suggests."""

import math

import pytest
from scipy import special

from probfe import Normal, Study


@pytest.mark.slow
def test_the_far_side_of_a_resonance_is_found():
    """The part is safe again beyond 3.1, where 16 % of the probability beyond 2.5 lies."""

    def margin(a, b):
        return 1 - math.hypot(0.3, 0.1) / math.hypot(0.6 * a + 0.8 * b - 2.8, 0.1)

    result = Study(margin, dict.fromkeys("ab", Normal(mean=0, std=1))).reliability()
    exact = special.ndtr(-2.5) - special.ndtr(-3.1)
    assert result.interval[0] < exact < result.interval[1]
    assert result.pf == pytest.approx(exact, rel=0.1)
