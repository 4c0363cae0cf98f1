"""The search for bands and corners, the following of hints, and the option exploration_runs."""

import re

import numpy as np
import pytest
from scipy import special
from test_local_gradients import standard_study

from probfe import Normal, Study
from probfe.limit_states.systems import System
from probfe.methods.active_learning import band_sampling, exploration_design
from probfe.methods.active_learning.follow_up import FollowUp
from probfe.methods.active_learning.hints import Hint
from probfe.methods.common import gaussian_mixture
from probfe.methods.common.weighted_samples import Event
from probfe.variables.transform import Space

BETA = 3.7
FAILURE = Event(System(("g",), "g", 0))


def normals(size):
    return {f"x{i}": Normal(mean=0, std=1) for i in range(size)}


def known_margin(u):
    return BETA - u[..., 0]


def resonance(u):
    """A band that fails within 0.12 of 2.6, and governs within about 0.3."""
    detuning = (u[..., 1] - u[..., 2]) / np.sqrt(2) - 2.6
    return np.minimum(known_margin(u), 6 - 0.78 / np.hypot(detuning, 0.05))


def corner(u):
    return np.minimum(known_margin(u), 4 * np.maximum(1.8 - u[..., 1], 1.8 + u[..., 2]))


def jump(u):
    return known_margin(u) - 2.5 * (np.abs(u[..., 1] - 2) < 0.3)


def counted_study(margin, size):
    points = []

    def model(**x):
        points.append(np.array([x[f"x{i}"] for i in range(size)]))
        return float(margin(points[-1]))

    return Study(model, normals(size)), points


def follow(margin, start):
    """Follow a hint, and return the point that was found and the number of runs."""
    counts = []

    def run_model(u):
        counts.append(len(u))
        return u, margin(u)[:, None]

    hint = Hint(start, float(margin(start)), known_margin)
    search = FollowUp(FAILURE, hint, 4.8, run_model, is_noisy=False)
    return search.find_region(), sum(counts)


@pytest.mark.parametrize("size", [2, 10, 40])
def test_the_points_meet_most_bands_along_one_variable(size):
    space = Space(normals(size))
    design = exploration_design.ExplorationDesign(space, 1e-4, known_margin)
    points = design.choose(np.zeros((1, size)), 4, seed=0)
    centres = np.linspace(2, 3.4, 15)
    others = np.hstack([points[:, 1:], -points[:, 1:]])
    met = (np.abs(others[..., None] - centres) <= 0.25).any(axis=0)
    assert len(points) <= 32
    assert met.mean() > 0.75


@pytest.mark.parametrize("detuning", [-0.2, -0.06, 0.2])
def test_a_hint_on_either_side_of_a_band_leads_to_its_design_point(detuning):
    along = (2.6 + detuning) / np.sqrt(2)
    point, runs = follow(resonance, np.array([-1, along + 2, 2 - along, 3, -3, 3]))
    assert resonance(point) <= 0
    assert np.linalg.norm(point) == pytest.approx(2.6, abs=0.2)
    assert runs <= 25


@pytest.mark.parametrize(
    ("margin", "start", "distance"),
    [(corner, [-1, 4, -1.5], 1.8 * np.sqrt(2)), (jump, [-1, 2.1, 3], np.hypot(1.2, 1.7))],
)
def test_a_safe_hint_leads_into_a_corner_or_a_jump(margin, start, distance):
    point, _ = follow(margin, np.r_[start, np.full(17, 3.0)])
    assert margin(point) <= 0
    assert np.linalg.norm(point) < distance + 2
    assert not point[3:].any()


def test_a_hot_spot_that_cannot_fail_is_given_up_after_one_gradient():
    point, runs = follow(lambda u: 3 - 0.2 * u[..., 1], np.array([-3.0, 3, 3]))
    assert point is None
    assert runs == 3


@pytest.mark.slow
def test_a_hidden_resonance_is_found():
    study, _ = counted_study(resonance, 3)
    result = study.reliability(max_calls=2000)
    band = special.ndtr(-2.48) - special.ndtr(-2.72)
    assert result.pf == pytest.approx(band + special.ndtr(-BETA), rel=0.1)
    assert not result.warnings


@pytest.mark.slow
def test_samples_along_a_band_give_its_probability():
    class Runs:
        """As much of a RunHistory as the sampling needs. Its one run is at the band's peak."""

        u = np.array([[0, 2.6, -2.6, 0, 0, 0]]) / np.sqrt(2)
        values = resonance(u)[:, None]
        remaining = 2000

        def attempt(self, u):
            self.remaining -= len(u)
            return resonance(u)[:, None]

        run_samples = attempt
        record = resolve_failed_samples = staticmethod(lambda tail: tail)

    runs = Runs()
    bands = band_sampling.find_bands(runs, FAILURE, [])
    known = gaussian_mixture.mixture_at_points(BETA * np.eye(6)[0])
    tail = band_sampling.sample_bands(runs, FAILURE, bands, known, np.random.default_rng(0), 0.04)
    exact = special.ndtr(-2.48) - special.ndtr(-2.72) + special.ndtr(-BETA)
    assert tail.low < exact < tail.high < 1.2 * tail.low
    assert runs.remaining > 900


@pytest.mark.slow
def test_extra_runs_are_made_and_raise_the_chance_in_the_note():
    def chance(result):
        return int(re.search(r"chance of about (\d+) %", " ".join(result.notes))[1])

    study, points = counted_study(known_margin, 6)
    usual = study.reliability()
    study, points = counted_study(known_margin, 6)
    thorough = study.reliability(exploration_runs=60)
    assert thorough.calls == usual.calls + 60 == len(np.unique(points, axis=0))
    assert thorough.pf == pytest.approx(special.ndtr(-BETA), rel=0.03)
    assert 50 < chance(usual) < chance(thorough)
    assert not usual.warnings
    assert "exploration_runs adds runs" in str(usual)


@pytest.mark.slow
def test_extra_runs_respect_max_calls():
    study, points = counted_study(known_margin, 3)
    result = study.reliability(exploration_runs=500, max_calls=100)
    assert 60 < len(points) <= 100
    assert re.search(r"only \d+ of the exploration_runs", " ".join(result.notes))


@pytest.mark.slow
@pytest.mark.parametrize("margin", [resonance, jump])
def test_a_band_is_not_lost_when_the_gradients_are_given_up(margin):
    def slopes(x):
        steps = 1e-7 * np.eye(len(x))
        return (margin(x + steps) - margin(x - steps)) / 2e-7

    study = standard_study(12, lambda x: float(margin(x)), slopes, "g")
    result = study.reliability("kriging", exploration_runs=20, max_calls=130)
    assert "Gaussian process" in result.notes[0]
    assert result.warnings or result.pf > 10 * special.ndtr(-BETA)


@pytest.mark.slow
def test_the_levels_of_a_distribution_share_the_extra_runs():
    study, _ = counted_study(known_margin, 3)
    usual = study.distribution("response", probabilities=[0.001, 0.999])
    study, _ = counted_study(known_margin, 3)  # A study would reuse its earlier runs.
    thorough = study.distribution("response", probabilities=[0.001, 0.999], exploration_runs=40)
    assert 25 <= thorough.calls - usual.calls <= 45


def test_further_points_leave_no_wide_gap_in_one_variable():
    design = exploration_design.ExplorationDesign(Space(normals(1)), 1e-4, known_margin)
    points = design.choose_for_bands(np.zeros((1, 1)), 40, seed=0)
    centres = np.r_[np.linspace(-3, -1.1, 40), np.linspace(1.1, 3, 40)]
    assert len(points) < 30
    assert np.abs(points - centres).min(axis=0).max() < 0.25


def test_further_points_in_many_variables_are_only_those_that_can_be_spared():
    design = exploration_design.ExplorationDesign(Space(normals(10)), 1e-4, known_margin)
    usual = design.choose(np.zeros((1, 10)), 4, seed=0)
    assert len(design.choose_for_bands(usual, 0, seed=0)) == 0
    assert len(design.choose_for_bands(usual, 5, seed=0)) == 5


@pytest.mark.slow
def test_a_likely_band_in_one_variable_is_found():
    study, _ = counted_study(lambda u: known_margin(u) - 4 * (1.5 < u[0] < 1.8), 1)
    result = study.reliability()
    exact = special.ndtr(-1.5) - special.ndtr(-1.8) + special.ndtr(-BETA)
    assert result.pf == pytest.approx(exact, rel=0.1)


@pytest.mark.slow
def test_a_mode_that_cannot_be_reached_is_not_pursued():
    points = []

    def model(x0, x1):
        points.append((x0, x1))
        return {"a": x0, "b": x1}

    modes = {"near": "3 - a", "far": "16 - b"}
    result = Study(model, normals(2), modes, system="near | far").reliability()
    assert result.pf == pytest.approx(special.ndtr(-3), rel=0.05)
    assert result.modes["far"] < 1e-9
    assert np.abs(points).max() < 8
    assert "1.5 to 3.0 from the medians" in " ".join(result.notes)
    assert "only roughly" in " ".join(result.notes)
    assert not result.warnings
