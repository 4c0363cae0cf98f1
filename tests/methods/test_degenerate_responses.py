"""`auto` on responses that are flat, infinite or missing over most of the variables' range."""

import math

import numpy as np
import pytest
from scipy import stats

from probfe import ModelError, Normal, Study
from probfe.limit_states.systems import System
from probfe.methods.active_learning.gaussian_process import Points
from probfe.methods.active_learning.hyperparameter_fit import _standard_starts
from probfe.methods.active_learning.outputs.screening import restore_constant_entries
from probfe.methods.common.plateau_edges import nearer_edge
from probfe.methods.common.weighted_samples import Sample, quantile_event

pytestmark = pytest.mark.filterwarnings("error")

LOAD = {"F": Normal(mean=100, std=15)}
TWO_LOADS = {"F": Normal(mean=60, std=9), "G": Normal(mean=40, std=12)}  # Their sum is as LOAD.
EXACT = stats.norm(100, 15)


def life(load, run_out=1e20):
    return 1e6 * (120 / load) ** 8 if load > 120 else run_out


@pytest.mark.parametrize(
    ("probability", "share"), [(0.01, 0.2), (0.15, 0.2), (0.75, 0.3), (0.99, 0.3)]
)
def test_the_edge_of_a_plateau_has_samples_on_both_sides(probability, share):
    ranks = (np.arange(1000)[:, None] + 0.5) / 1000
    sample = Sample(ranks, np.full(1000, 1e-3), ranks.clip(0.2, 0.7))
    system = System(("g",), "g", 0)
    event = quantile_event(system, probability).with_estimated_level(sample)
    assert nearer_edge(event, sample).contains(sample.values).mean() == pytest.approx(share)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "level"),
    [(lambda F: min(F, 120.0), 120), (lambda F: life(F), 1e20), (lambda F: min(130.0 - F, 0), 0)],
    ids=["cap", "run-out", "zero until yield"],
)
def test_an_upper_level_on_a_plateau_is_exact_in_few_runs(model, level):
    result = Study(model, LOAD).distribution("response", probabilities=[0.99])
    assert result.values[0] == level
    assert result.interval.tolist() == [[level, level]]
    assert result.calls < 80
    assert not result.warnings


@pytest.mark.slow
def test_an_upper_level_just_short_of_a_cap_is_not_the_cap():
    study = Study(lambda F, G: min(F + G, 130.0), TWO_LOADS)
    result = study.distribution("response", probabilities=[0.97, 0.99])
    assert result.values == pytest.approx([EXACT.ppf(0.97), 130], abs=0.4)


@pytest.mark.slow
def test_the_least_displacement_has_a_plateau_at_the_clamp():
    shape = np.linspace(0, 1, 60) ** 4
    study = Study(lambda F, G: {"u": shape * (F + G - 110)}, TWO_LOADS)
    result = study.distribution("min(u)", probabilities=[0.99])
    assert result.values[0] == 0
    assert result.calls < 80
    assert not result.warnings


@pytest.mark.slow
def test_a_failed_run_at_the_medians_is_counted():
    def margin(F):
        if F < 105:
            raise RuntimeError("no convergence")
        return 125 - F

    result = Study(margin, LOAD, failed_runs="count-as-failure").reliability(max_calls=1500)
    assert result.pf == pytest.approx(EXACT.cdf(105) + EXACT.sf(125), abs=0.05)
    assert result.pf_bounds[0] == pytest.approx(EXACT.sf(125), abs=0.05)


def test_a_very_distant_run_leaves_the_starts_of_a_fit_finite():
    scores = np.array([[0, 0], [1, 0], [0, 1], [1e10, 1e10]])
    starts = _standard_starts(Points(scores, scores), np.arange(4.0))
    assert all(np.isfinite(start.vector).all() for start in starts)


def test_a_clamped_node_loses_the_round_off_of_storage():
    rows = np.array([[0, 1, 2], [0, 2, 4], [1e-6, -1, -2], [-1e-6, -2, -4]])
    restore_constant_entries(rows, "min")
    assert rows.tolist() == [[0, 1, 2], [0, 2, 4], [0, -1, -2], [0, -2, -4]]


def test_the_refusal_of_an_infinite_life_names_the_remedy():
    study = Study(lambda F: {"n": life(F, math.inf)}, LOAD, "n - 5e4")
    with pytest.raises(ModelError, match=r"'n' is infinite.*such as 1e20"):
        study.reliability()


def test_an_infinite_life_that_counts_as_a_failure_draws_a_warning():
    study = Study(
        lambda F: {"n": life(F, math.inf)}, LOAD, "n - 5e4", failed_runs="count-as-failure"
    )
    result = study.reliability("monte-carlo", samples=50)
    assert any("infinite output" in text and "1e20" in text for text in result.warnings)


def test_a_margin_that_is_never_positive_draws_a_warning():
    study = Study(lambda F: {"strain": max(F - 125, 0.0)}, LOAD, "0 - strain")
    result = study.reliability("monte-carlo", samples=200)
    assert any("never above zero, and zero counts as failure" in text for text in result.warnings)


@pytest.mark.slow
def test_an_unchecked_probability_has_a_wide_interval():
    study = Study(lambda F, G: {"n": life(F + G)}, TWO_LOADS, "n - 2e5")
    result = study.reliability(max_calls=10)
    low, high = result.interval
    assert low <= EXACT.sf(120 * 5 ** (1 / 8)) <= high
    assert high > 50 * low


@pytest.mark.slow
def test_an_unchecked_level_on_a_plateau_is_not_bounded():
    study = Study(lambda F, G: max(F + G - 160, 0.0), TWO_LOADS)
    result = study.distribution("response", probabilities=[0.99999], max_calls=8)
    assert result.interval[0, 1] >= EXACT.ppf(0.99999) - 160
