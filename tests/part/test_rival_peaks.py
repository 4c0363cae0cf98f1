"""A local method warns if a random field can move a peak, and only then."""

import pytest

import probfe
from probfe import InputError, Normal, Study
from probfe.testing import mapped_cube

pytestmark = pytest.mark.slow


def study(taper, correlation_length, **output):
    """Return a study of a tapered bar in tension, whose strength is a random field."""
    field = {"dist": "lognormal", "mean": 150, "cov": 0.1, "modes": 12}
    model = probfe.load_model(
        "mesh",
        file=mapped_cube((10, 1, 1), lambda r, s, t: (100 * r, (10 - taper * r) * s, 10 * t)),
        materials={"E": 1e5, "nu": 0},
        supports=[{"on": "r0"}],
        loads=[{"on": "r1", "force": ["F", 0, 0]}],
        fields={"S": {**field, "correlation_length": correlation_length}},
        outputs={"use": {"stress": "von-mises", "strength": "S", **output}},
    )
    force = 1050 * (10 - taper)
    return Study(model, {"F": Normal(mean=force, std=force / 20)}, "1 - use", mesh_error=False)


@pytest.mark.parametrize(
    ("taper", "correlation_length", "is_far_off"),
    [(1, 25, True), (1, 3000, False), (6, 100, False)],
    ids=["many places", "nearly uniform field", "one hot spot"],
)
def test_form_warns_where_sampling_shows_it_to_be_off(taper, correlation_length, is_far_off):
    bar = study(taper, correlation_length)
    form = bar.reliability("form")
    sampled = bar.reliability("monte-carlo", samples=10_000)
    assert (sampled.pf > 1.5 * form.pf) == is_far_off
    assert any("several places" in text for text in form.warnings) == is_far_off
    assert not any("several places" in text for text in sampled.warnings)


def test_an_upper_quantile_has_the_warning_too():
    result = study(1, 25).distribution("use", "amv+", probabilities=[0.99])
    assert any("several places" in text for text in result.warnings)


def test_a_mean_over_a_strength_field_is_refused_with_the_cause():
    with pytest.raises(InputError, match="with top or a mean"):
        study(1, 25, top=0.1)
