"""The probabilities of a system and of its modes keep the order that their logic demands."""

import pytest

from probfe import Normal, Study

VARIABLES = {"x": Normal(mean=0, std=1)}
MODES = {"likely": "2 - x", "rare": "2.001 - x"}


@pytest.mark.parametrize("seed", range(3))
def test_a_series_system_is_no_rarer_than_a_mode_and_a_parallel_one_no_likelier(seed):
    series = Study(None, VARIABLES, MODES, system="likely | rare").reliability(seed=seed)
    assert series.pf >= max(series.modes.values())
    parallel = Study(None, VARIABLES, MODES, system="likely & rare").reliability(seed=seed)
    assert parallel.pf <= min(parallel.modes.values())
