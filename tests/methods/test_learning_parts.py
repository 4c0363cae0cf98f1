"""`auto` learns the parts under max() and min(), and evaluates the limit state on them."""

import numpy as np
import pytest
from scipy import integrate, stats

from notched_plate import plate_study
from probfe import Lognormal, Normal, Study
from probfe.limit_states.expressions import FUNCTIONS, parse
from probfe.limit_states.intervals import Interval, bound
from probfe.methods.active_learning.outputs import powers, resonance, screening
from probfe.methods.active_learning.outputs.baseline import find_baseline
from probfe.methods.active_learning.outputs.inputs import InputPoints

STANDARD = Normal(mean=0, std=1)
TWO_SPOTS = {"a": STANDARD, "b": STANDARD}


def two_spots(a, b):
    """Return a mild stress, and one that is a quarter of it at the medians but rises steeply."""
    return {"mild": 100 * np.exp(0.1 * a), "steep": 25 * np.exp(0.6 * b)}


def two_spots_below(level):
    return stats.norm.cdf(np.log(level / 100) / 0.1) * stats.norm.cdf(np.log(level / 25) / 0.6)


def has_note(result, text):
    return any(text in note for note in result.notes)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(a)" for name, (_, fewest, _) in FUNCTIONS.items() if fewest == 1),
        *("a + b", "a - b", "a * b", "a / b", "-a", "a**2", "a**3", "a**-2", "a**0.5", "2**a"),
        *("hypot(a, b)", "max(a, b)", "minimum(a, b, 0)", "where(a < b, a, 2)", "max(a / b)"),
    ],
)
def test_the_bounds_of_an_expression_hold_all_its_values(text):
    generator = np.random.default_rng(0)
    lows = generator.uniform(-3, 3, (2, 200, 3))
    highs = lows + generator.exponential(1, lows.shape)
    expression = parse(text)
    low, high = bound(
        expression, {"a": Interval(lows[0], highs[0]), "b": Interval(lows[1], highs[1])}
    )
    for _ in range(20):
        a, b = generator.uniform(lows, highs)
        values = expression({"a": a, "b": b})
        assert (((low <= values) & (values <= high)) | np.isnan(values)).all()


def test_the_bounds_of_a_margin_on_a_peak_are_exact():
    stress = Interval(np.array([[1.0, 3.0, 0.0]]), np.array([[2.0, 4.0, 7.0]]))
    low, high = bound(parse("10 - 2 * max(stress)"), {"stress": stress})
    assert (low.item(), high.item()) == (-4, 4)


@pytest.mark.parametrize("power", powers.POWERS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_power_transform_has_an_inverse_and_a_jacobian(power, sign):
    values = sign * np.array([[0.5], [2.0], [7.0]])
    transform = powers.PowerTransform.of(power, values)
    assert transform.inverse(transform.forward(values)) == pytest.approx(values)
    slopes = (transform.forward(values + 1e-6) - transform.forward(values - 1e-6)) / 2e-6
    assert transform.log_jacobian(values) == pytest.approx(np.log(np.abs(slopes)).sum(), abs=1e-6)
    assert np.isfinite(transform.inverse(np.array([[-1e9], [1e9]]))).all()


def test_screening_keeps_a_spot_that_rises_steeply_but_has_not_governed():
    scores = np.random.default_rng(0).uniform(-2, 2, (10, 2))
    stress = np.exp(0.1 * scores[:, [0]]) * np.linspace(0, 100, 5000)
    stress[:, 700] = 10 * np.exp(0.8 * scores[:, 1])
    assert (stress.argmax(axis=1) == 4999).all()
    kept = screening.governing_entries([parse("150 - max(s)")], {"s": stress}, scores)
    assert {700, 4999} <= set(kept[5000])
    assert len(kept[5000]) < 20


@pytest.mark.slow
def test_a_second_hot_spot_is_found_and_no_run_is_repeated():
    calls = []

    def model(a, b):
        calls.append((a, b))
        return two_spots(a, b)

    result = Study(model, TWO_SPOTS, "150 - max(mild, steep)").reliability()
    assert result.pf == pytest.approx(1 - two_spots_below(150), rel=0.03)
    assert result.calls == len(set(calls)) == len(calls) < 40
    assert has_note(result, "learnt 'mild', 'steep'")
    assert not result.warnings


@pytest.mark.slow
def test_both_tails_of_the_distribution_of_a_least_negative_value():
    def model(a, b):
        return {"stress": -np.array([*two_spots(a, b).values(), 0.0, 5.0])}

    result = Study(model, TWO_SPOTS).distribution("min(stress)", probabilities=[0.001, 0.99])
    assert 1 - two_spots_below(-result.values) == pytest.approx([0.001, 0.99], rel=0.05)
    assert result.calls < 75


@pytest.mark.slow
def test_a_system_whose_strength_is_correlated_with_a_load():
    variables = {"S": Normal(mean=4, std=1), **TWO_SPOTS}
    study = Study(
        lambda a, b: {"stress": [a, a - 1], "gap": 3 + b},
        variables,
        {"yields": "S - max(stress)", "closes": "gap"},
        correlation={("S", "a"): 0.2},
        system="yields | closes",
    )
    survival = stats.norm.cdf(4 / np.sqrt(1.6)) * stats.norm.cdf(3)
    assert study.reliability().pf == pytest.approx(1 - survival, rel=0.03)


@pytest.mark.slow
def test_twenty_notches_take_about_as_many_runs_as_one():
    names = [f"r{index}" for index in range(20)]

    def model(**radii):
        return {"stress": [np.exp(-0.1 * radii[name]) for name in names]}

    result = Study(model, dict.fromkeys(names, STANDARD), "1.45 - max(stress)").reliability()
    assert result.pf == pytest.approx(1 - stats.norm.cdf(np.log(1.45) / 0.1) ** 20, rel=0.05)
    assert result.calls < 100


@pytest.mark.slow
@pytest.mark.parametrize("limit_state", ["S - max(static, dynamic)", "S - dynamic"])
def test_a_narrow_resonance_that_does_not_govern_at_the_medians(limit_state):
    def amplitude(ratio):
        return 5 / np.hypot(1 - ratio**2, 0.02 * ratio)

    def model(w, f, p):
        return {"static": 60 * p, "dynamic": amplitude(w / f)}

    variables = {
        "w": Lognormal(mean=1.15, cov=0.04),
        "f": Lognormal(mean=1, cov=0.04),
        "p": Normal(mean=1, std=0.05),
        "S": Normal(mean=150, std=10),
    }
    ratio = stats.lognorm(np.sqrt(2 * np.log1p(0.04**2)), scale=1.15)
    exact, _ = integrate.quad(
        lambda r: ratio.pdf(r) * stats.norm.cdf(amplitude(r), 150, 10), 0.9, 1.1, points=[1]
    )
    result = Study(model, variables, limit_state).reliability()
    assert result.pf == pytest.approx(exact, rel=0.06)
    assert result.calls < 100
    assert has_note(result, "resonance, and was fitted")


@pytest.mark.slow
def test_entries_that_change_places_are_not_learnt():
    def model(a, b):
        return {"stress": np.roll(np.linspace(0, 10 + a + b, 50), int(1e6 * (a - b)))}

    result = Study(model, TWO_SPOTS, "14 - max(stress)").reliability()
    assert result.pf == pytest.approx(stats.norm.sf(4 / np.sqrt(2)), rel=0.05)
    assert result.calls < 50
    assert has_note(result, "not learnt one by one")


@pytest.mark.slow
def test_an_output_whose_length_varies_is_not_taken_for_a_failed_run():
    def model(a, b):
        return {"stress": np.linspace(0, 10 + a + b, 50 + int(a > 1))}

    result = Study(model, TWO_SPOTS, "14 - max(stress)").reliability()
    assert result.pf == pytest.approx(stats.norm.sf(4 / np.sqrt(2)), rel=0.05)
    assert result.calls < 50


@pytest.mark.slow
def test_runs_that_fail_count_beside_the_parts():
    def model(a, b):
        if b > 3:
            raise RuntimeError("The solver diverged.")
        return {"stress": [a, -b]}

    study = Study(model, TWO_SPOTS, "3 - max(stress)", failed_runs="count-as-failure")
    tail = stats.norm.sf(3)
    assert study.reliability().pf == pytest.approx(1 - (1 - tail) * (1 - 2 * tail), rel=0.1)


@pytest.mark.slow
def test_the_hot_spot_of_a_plate_changes_in_the_tail():
    result = plate_study().reliability()
    # The reference is from 512 quasi-random importance samples of the FE model, to about 1 %.
    assert result.pf == pytest.approx(1.56e-3, rel=0.1)
    assert result.calls <= 60
    assert has_note(result, "values behind 'peak_stress'")
    assert not result.warnings


def test_the_derivatives_of_a_resonance_agree_with_differences():
    generator = np.random.default_rng(0)
    formula = resonance._Formula(generator.standard_normal((20, 2)))
    coefficients = 0.3 * generator.standard_normal(formula.count)
    steps = 1e-6 * np.eye(formula.count)
    differences = [(formula(coefficients + h) - formula(coefficients - h)) / 2e-6 for h in steps]
    assert formula.jacobian(coefficients) == pytest.approx(np.transpose(differences), abs=1e-6)


def test_a_product_of_powers_is_found_beneath_a_contact_that_closes_in_some_runs():
    x = np.random.default_rng(0).standard_normal((30, 3))
    points = InputPoints(x, x, x)
    contact = np.maximum(x[:, [2]] - 0.5, 0)
    logarithms = 0.1 * x[:, [0]] - 0.2 * x[:, [1]] + 3 * contact
    baseline = find_baseline(points, logarithms, powers.LOGARITHM)
    assert baseline.excess(points, logarithms) == pytest.approx(3 * contact, abs=1e-12)
    assert find_baseline(points, np.sin(x[:, [0]]), powers.LOGARITHM) is None
