"""The check of a model's gradients that its author makes, and that of `probfe check`."""

import math

import numpy as np
import pytest

from probfe import Input, InputError, Model, Normal, Study
from probfe.analysis.gradient_trial import gradient_warnings
from probfe.study import context_of
from probfe.testing import check_gradients

POINT = {"load": 2100.0, "area": 9.3, "offset": 0.0}
ALONG = np.array([0.0, 1.0, 0.25])


class Bar(Model):
    inputs = {  # noqa: RUF012
        "load": Input(),
        "area": Input(),
        "offset": Input(0.0),
        "elements": Input(10, constant=True),
    }
    offers_gradients = True

    def __init__(self, spoil=lambda gradient: None, blur=lambda stress, point: stress):
        self.spoil = spoil
        self.blur = blur

    def evaluate(self, point):
        stress = self.blur(point["load"] / point["area"] * math.exp(point["offset"]), point)
        return {"stress": stress, "along": stress * ALONG, "label": "text"}

    def gradient(self, point, outputs, inputs):
        stress = point["load"] / point["area"] * math.exp(point["offset"])
        slopes = {"load": stress / point["load"], "area": -stress / point["area"], "offset": stress}
        gradient = {"stress": slopes, "along": {name: s * ALONG for name, s in slopes.items()}}
        self.spoil(gradient)
        return gradient


def scaled(output, name, factor):
    def spoil(gradient):
        gradient[output][name] = gradient[output][name] * factor

    return spoil


BLURS = [
    lambda stress, point: stress,
    lambda stress, point: float(f"{stress:.6g}"),
    lambda stress, point: stress * (1 + 1e-6 * math.sin(1e12 * sum(point.values()))),
]


@pytest.mark.parametrize("blur", BLURS)
def test_a_right_gradient_passes_and_a_wrong_one_is_named(blur):
    check_gradients(Bar(blur=blur), POINT)
    with pytest.raises(AssertionError, match=r"^The derivative of 'stress' by 'area' is -25\.49"):
        check_gradients(Bar(scaled("stress", "area", 1.05), blur), POINT)
    with pytest.raises(AssertionError, match="'along' at its point 2 by 'offset' is 0, but"):
        check_gradients(Bar(scaled("along", "offset", np.array([1, 1, 0])), blur), POINT)


def test_the_tolerance_and_the_choice_of_names_apply():
    model = Bar(scaled("stress", "load", 1.003))
    with pytest.raises(AssertionError):
        check_gradients(model, POINT)
    check_gradients(model, POINT, tolerance=0.01)
    check_gradients(model, POINT, outputs=["along"])
    check_gradients(model, POINT, inputs=["area"])


@pytest.mark.parametrize("offset", [0.0, 2e-5])
def test_a_kink_allows_the_slopes_on_its_sides_and_no_others(offset):
    def with_kink(stress, point):
        return stress + 100 * abs(point["offset"] - offset)

    def changed_by(change):
        def spoil(gradient):
            gradient["stress"]["offset"] += change

        return Bar(spoil, with_kink)

    check_gradients(changed_by(-100), POINT, outputs=["stress"])
    with pytest.raises(AssertionError, match="by 'offset'"):
        check_gradients(changed_by(-130), POINT, outputs=["stress"])


def test_what_cannot_be_checked_is_refused():
    check_gradients(Bar(lambda gradient: gradient.pop("along")), POINT)
    with pytest.raises(AssertionError, match="gives none"):
        check_gradients(Bar(dict.clear), POINT)
    with pytest.raises(AssertionError, match=r"gradient failed.*'lode'"):
        check_gradients(Bar(lambda gradient: gradient["stress"].update(lode=1)), POINT)
    with pytest.raises(InputError, match="offers no gradients"):
        check_gradients(lambda load: load, POINT)
    with pytest.raises(InputError, match="stres"):
        check_gradients(Bar(), POINT, outputs=["stres"])


def test_the_trial_run_of_a_study_tells_of_a_wrong_gradient():
    def warnings_of(model):
        variables = {"load": Normal(mean=2000, std=200), "area": Normal(mean=9, std=0.5)}
        context = context_of(Study(model, {**variables, "offset": 0.0}, "400 - stress"))
        return gradient_warnings(context, context.failure_criterion())

    assert warnings_of(Bar()) == []
    (warning,) = warnings_of(Bar(scaled("stress", "area", -1)))
    assert "derivative by 'area'" in warning
    (warning,) = warnings_of(Bar(lambda gradient: 1 / 0))
    assert "gradient failed" in warning


def test_noise_does_not_condemn_a_derivative_that_is_small_beside_the_output():
    class Noisy(Model):
        inputs = {"x": Input()}  # noqa: RUF012
        offers_gradients = True

        def evaluate(self, point):
            noise = 1e-7 * math.sin(1e12 * point["x"])
            return {"y": 100 * (1 + 1e-3 * point["x"] + noise)}

        def gradient(self, point, outputs, inputs):
            return {"y": {"x": 0.1}}

    for x in np.random.default_rng(0).uniform(0.01, 0.02, 200):
        check_gradients(Noisy(), {"x": x})
