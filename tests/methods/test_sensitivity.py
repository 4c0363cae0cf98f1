"""Sobol indices, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from probfe import ConvergenceError, InputError, Lognormal, Normal, Study, Uniform

METHODS = ["sobol", "polynomial-chaos", "auto"]


def ishigami():
    return Study(
        lambda a, b, c: math.sin(a) + 7 * math.sin(b) ** 2 + 0.1 * c**4 * math.sin(a),
        dict.fromkeys("abc", Uniform(low=-math.pi, high=math.pi)),
    )


def check(result, first, total, within):
    for found, bounds, exact in (
        (result.first_order, result.first_order_interval, first),
        (result.total, result.total_interval, total),
    ):
        assert [*found.values()] == pytest.approx(exact, abs=within)
        assert all(a <= x <= b for (a, b), x in zip(bounds.values(), exact, strict=True))
    assert not result.warnings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [0, 1])
def test_ishigami(method, seed):
    alone, second, joint = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
    variance = alone + second + joint
    result = ishigami().sensitivity("response", method, seed=seed)
    first, total = np.array([[alone, second, 0], [alone + joint, second, joint]]) / variance
    check(result, first, total, 0.04 if method == "sobol" else 0.01)
    assert (result.mean, result.std) == pytest.approx((3.5, variance**0.5), rel=0.02)
    assert result.evaluations == 5 * 1024 + 12 if method == "sobol" else result.evaluations < 300


@pytest.mark.parametrize("method", METHODS)
def test_a_product_of_skewed_variables_far_from_zero(method):
    covs = np.array([0.1, 0.2, 0.3])
    variables = {f"x{i}": Lognormal(mean=5, cov=cov) for i, cov in enumerate(covs)}
    study = Study(lambda x0, x1, x2: 1e6 + x0 * x1 * x2, variables)
    whole = np.prod(1 + covs**2)
    first, total = np.array([covs**2, whole * covs**2 / (1 + covs**2)]) / (whole - 1)
    check(study.sensitivity("response", method), first, total, 0.02)


def test_chaos_finds_an_interaction_among_many_variables():
    variables = {f"x{i}": Normal(mean=0, std=1) for i in range(80)}
    study = Study(lambda **x: x["x3"] + x["x50"] + x["x3"] * x["x50"], variables)
    result = study.sensitivity("response", "polynomial-chaos")
    assert (result.first_order["x3"], result.total["x50"]) == pytest.approx(
        (1 / 3, 2 / 3), abs=1e-3
    )


def test_thin_evidence_draws_a_warning():
    assert "uncertain" in ishigami().sensitivity("response", "sobol", max_calls=200).warnings[0]
    assert "poor" in ishigami().sensitivity("response", "polynomial-chaos", samples=20).warnings[0]
    sure = ishigami().sensitivity("response", "sobol", target_cov=0.02)
    assert max(map(np.ptp, sure.total_interval.values())) < 0.08


@pytest.mark.parametrize("method", METHODS)
def test_refusals(method):
    variables = dict.fromkeys("ab", Normal(mean=0, std=1))
    with pytest.raises(InputError, match=r"correlated\. Use alpha"):
        Study(lambda a, b: 1 / 0, variables, correlation={("a", "b"): 0.3}).sensitivity("a", method)
    with pytest.raises(ConvergenceError, match="does not vary"):
        Study(lambda a, b: 0.1, variables).sensitivity("response", method)
    with pytest.raises(ConvergenceError, match="max_calls"):
        Study(lambda a, b: a, variables).sensitivity("response", method, max_calls=5)


def test_a_gap_that_closes_in_the_tail_is_not_missed():
    study = Study(
        lambda x, y: 0.1 * y + 10 * max(0, x - 2.5), dict.fromkeys("xy", Normal(mean=0, std=1))
    )
    result = study.sensitivity("response", "polynomial-chaos", max_calls=100)
    assert result.warnings and result.total_interval["x"][1] > 0.9


def test_infinite_variance_draws_a_warning():
    study = Study(None, {"x": stats.pareto(1.5), "y": Normal(mean=0, std=10)}, "x + y")
    assert "no finite variance" in study.sensitivity("x + y", samples=64).warnings[-1]
