"""Quantiles by SORM, importance and directional sampling; plateaus; and giving up early."""

import numpy as np
import pytest
from scipy import special, stats

from probfe import ConvergenceError, ModelError, Normal, Study
from probfe.limit_states import systems
from probfe.methods.common import weighted_samples
from probfe.methods.common.weighted_samples import Sample

METHODS = ["sorm", "importance", "directional"]
SAMPLERS = ["monte-carlo", "latin-hypercube", "importance", "directional", "subset"]
SUM = "(x0 + x1) / sqrt(2)"


def normals(count):
    return {f"x{i}": Normal(mean=0, std=1) for i in range(count)}


def levels(expression, method, probabilities, count=2, **options):
    study = Study(None, normals(count), expression)
    return study.distribution(expression, method, probabilities=probabilities, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_both_tails_and_the_middle_of_a_lognormal_output(method):
    probabilities = [0.999, 1e-5, 0.5, 0.1, 0.9]
    scores = special.ndtri(probabilities)
    result = levels("exp(0.2 * (0.6 * x0 - 0.8 * x1))", method, probabilities)
    assert result.values == pytest.approx(np.exp(0.2 * scores), rel=0.02)
    assert result.alpha["x1"] == pytest.approx([-0.8] * 5, abs=0.07)
    assert result.design_point["x0"][:2] == pytest.approx(0.6 * scores[:2], abs=0.5)
    assert result.mean == pytest.approx(stats.lognorm(0.2).mean(), rel=0.01)
    assert result.std == pytest.approx(stats.lognorm(0.2).std(), rel=0.06)
    assert (result.interval is None) == (method == "sorm") and not result.warnings


@pytest.mark.slow
def test_sorm_allows_for_curvature():
    expression = "(x0 + 8)**2 + x1**2 + x2**2"
    probabilities = [0.001, 0.5, 0.999]
    exact = stats.ncx2(3, 64).ppf(probabilities)
    second = levels(expression, "sorm", probabilities, 3).values
    first = levels(expression, "form", probabilities, 3).values
    std = stats.ncx2(3, 64).std()
    assert second == pytest.approx(exact, abs=0.03 * std)
    assert (np.abs(first - exact) > 0.09 * std).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_level_that_is_reached_in_two_regions(method):
    result = levels("max(x0, 0.99 * x1)", method, [0.999])
    level = result.values[0]
    assert 1 - special.ndtr(level) * special.ndtr(level / 0.99) == pytest.approx(1e-3, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "directional"])
def test_intervals_cover_the_truth(method):
    exact = special.ndtri(0.999)
    intervals = [levels(SUM, method, [0.999], seed=seed).interval[0] for seed in range(20)]
    assert sum(low <= exact <= high for low, high in intervals) >= 17


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_an_envelope_is_found_point_by_point(method):
    study = Study(lambda x0, x1: {"y": np.array([0.0, x0 + x1, 2 * x0 + 1])}, normals(2))
    result = study.distribution("y", method, probabilities=[0.01, 0.99])
    exact = np.outer(special.ndtri([0.01, 0.99]), [0, 2**0.5, 2]) + np.array([0, 0, 1])
    assert result.values == pytest.approx(exact, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "directional"])
def test_max_calls_is_kept_to(method):
    result = levels(SUM, method, [1e-4, 0.5], max_calls=600)
    assert result.evaluations <= 600 and result.warnings
    assert result.values == pytest.approx([-3.72, 0], abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "directional"])
def test_failed_runs_that_could_change_a_level_are_not_ignored(method):
    def model(x0, x1):
        return {"y": np.nan if x1 > 3.5 else x0}

    with pytest.raises(ModelError):
        Study(model, normals(2)).distribution("y", method, probabilities=[1e-4])
    counting = Study(model, normals(2), failed_runs="count-as-failure")
    with pytest.raises(ConvergenceError, match="a failed run has no level"):
        counting.distribution("y", method, probabilities=[1e-4])


@pytest.mark.slow
@pytest.mark.parametrize("method", SAMPLERS)
def test_plastic_strain_is_zero_until_yield(method):
    result = levels(f"maximum({SUM} - 2, 0)", method, [0.1, 0.9, 0.995])
    assert not result.values[:2].any() and not result.interval[:2].any()
    assert result.values[2] == pytest.approx(special.ndtri(0.995) - 2, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("method", SAMPLERS)
def test_no_level_lies_between_a_life_and_the_run_out(method):
    edge = special.ndtr(-2)
    result = levels(f"where({SUM} < -2, 1e7 * exp({SUM}), 1e20)", method, [0.005, edge, 0.9])
    assert result.values[0] == pytest.approx(1e7 * np.exp(special.ndtri(0.005)), rel=0.12)
    assert result.interval[1, 0] <= 1e7 * np.exp(-2) and result.interval[1, 1] == 1e20
    assert (result.interval[2] == 1e20).all()


@pytest.mark.parametrize("side", [1, -1])
def test_a_weighted_quantile_is_a_value_on_one_side_of_a_jump(side):
    values = side * np.r_[np.arange(1.0, 51), np.full(50, 1e20)]
    sample = Sample(np.arange(100.0)[:, None], np.full(100, 0.01), values[:, None])
    event = weighted_samples.Event(systems.parse(None, ["life"]), side)
    found = side * event.quantile(sample, np.array([0.25, 0.499, 0.501]))
    assert found == pytest.approx([25.5, 50, 1e20])


@pytest.mark.slow
def test_directional_sampling_gives_up_in_many_variables_unless_it_is_told_to_go_on():
    study = Study(None, normals(12), f"5 * sqrt(12) - ({' + '.join(normals(12))})")
    result = study.reliability("directional")
    assert "gave up" in result.warnings[0] and "'subset'" in result.warnings[0]
    assert result.evaluations < 25_000
    bought = study.reliability("directional", max_calls=25_000)
    assert bought.evaluations > result.evaluations and "gave up" not in str(bought)


@pytest.mark.slow
def test_sorm_gives_up_before_a_paraboloid_that_cannot_help():
    names = list(normals(40))
    study = Study(None, normals(40), f"3 - x0 - 0.1 * ({' + '.join(f'{n}**2' for n in names[1:])})")
    with pytest.raises(ConvergenceError, match="were not made") as error:
        study.reliability("sorm")
    assert error.value.partial.evaluations < 400
    mild = Study(None, normals(40), f"3 - x0 + 0.001 * ({' + '.join(f'{n}**2' for n in names)})")
    assert not mild.reliability("sorm").warnings


@pytest.mark.slow
def test_sorm_gives_up_on_several_design_points_in_many_variables():
    study = Study(lambda **x: 3 - abs(x["x0"] + 0.01), normals(101))
    with pytest.raises(ConvergenceError, match=r"2 design points .* 20,600 runs"):
        study.reliability("sorm")
