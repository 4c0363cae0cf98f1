"""A model's own derivatives, through the limit state, the workers and the run store."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

import probfe
from probfe import ConvergenceError, Input, InputError, Model, Normal, Study
from probfe.execution.budget import RunBudget
from probfe.methods.base import offered_gradients

VARIABLES = {
    "strength": Normal(mean=400, std=30),
    "load": Normal(mean=2000, std=300),
    "area": Normal(mean=10, std=0.5),
}
POINT = np.array([380.0, 2400.0, 9.0])
STRESS_SLOPES = np.array([0, 1 / 9, -2400 / 81])


class Bar(Model):
    inputs = {"load": Input(), "area": Input(), "length": Input(100.0)}  # noqa: RUF012
    offers_gradients = True

    def __init__(self, answer=None):
        self.answer = answer
        self.requests = []

    def identity(self):
        return "bar"

    def evaluate(self, point):
        stress = point["load"] / point["area"]
        return {"stress": stress, "along": stress * np.array([0.5, 1.0, 0.25])}

    def gradient(self, point, outputs, inputs):
        self.requests.append((outputs, inputs))
        if self.answer:
            return self.answer()
        stress = {"load": 1 / point["area"], "area": -point["load"] / point["area"] ** 2}
        along = {name: slope * np.array([0.5, 1.0, 0.25]) for name, slope in stress.items()}
        return {"stress": stress, "along": along}


@contextmanager
def response_of(model, limit_state="strength - stress", limit=np.inf, **settings):
    context = Study(model, VARIABLES, limit_state, **settings)._context
    budget = RunBudget(limit=limit)
    response = context.response("limit_state", context.failure_criterion(), budget)
    with response.session():
        yield response, budget


@pytest.mark.parametrize(
    ("limit_state", "expected"),
    [
        ("strength - stress", [1, 0, 0] - STRESS_SLOPES),
        ("log(strength / stress)", [1 / 380, -1 / 2400, 1 / 9]),
        ("strength - max(along) - area", [1, 0, -1] - STRESS_SLOPES),
        ("strength - mean(along)", [1, 0, 0] - STRESS_SLOPES * 1.75 / 3),
        ("strength - load", [1, -1, 0]),
    ],
)
def test_the_chain_rule_runs_through_the_limit_state(limit_state, expected):
    with response_of(Bar(), limit_state) as (response, _):
        assert offered_gradients(response, POINT)[0, 0] == pytest.approx(expected, rel=1e-8)


def test_each_mode_has_its_own_derivatives_from_one_request():
    model = Bar()
    modes = {"a": "strength - stress", "b": "500 - 2 * min(along)"}
    with response_of(model, modes, system="a | b") as (response, _):
        both = offered_gradients(response, POINT)
        second = offered_gradients(response.mode(1), POINT)
    assert both[0, 1] == pytest.approx(-STRESS_SLOPES / 2)
    assert second[0, 0] == pytest.approx(both[0, 1])
    assert model.requests == [(["stress", "along"], ["load", "area"])]


def test_a_gradient_counts_as_one_run_and_obeys_the_limit():
    with response_of(Bar(), limit=3) as (response, budget):
        offered_gradients(response, np.array([POINT, POINT + np.array([5, 0, 0])]))
        assert (budget.calls, budget.evaluations) == (2, 2)
        with pytest.raises(ConvergenceError, match="max_calls"):
            offered_gradients(response, 1.1 * POINT)


def test_a_derivative_that_is_left_out_is_unknown_and_not_zero():
    model = Bar(lambda: {"stress": {"load": 1 / 9}})
    with response_of(model) as (response, budget):
        gradient = offered_gradients(response, POINT)[0, 0]
    assert gradient == pytest.approx([1, -1 / 9, np.nan], nan_ok=True)
    assert not budget.warnings


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: np.ones(2), "a dictionary for each output"),
        (lambda: {"load": 0.1, "area": -20}, "a dictionary for each output"),
        (lambda: {"load": {"stress": 0.1}}, "'load' as an output"),
        (lambda: {"stress": {"laod": 0.1}}, "'laod' as an input"),
        (lambda: {"stress": {"load": "steep"}}, "not a number"),
        (lambda: {"stress": {"load": [1, 2]}}, "2 values in place of 1"),
    ],
)
def test_a_gradient_of_the_wrong_form_gives_one_warning_and_no_derivatives(answer, message):
    with response_of(Bar(answer)) as (response, budget):
        gradients = offered_gradients(response, np.array([POINT, 1.1 * POINT]))
    assert np.isnan(gradients[:, 0, 1:]).all()
    (warning,) = budget.warnings
    assert message in warning


def test_a_method_named_gradient_is_not_used_unless_the_model_says_so():
    model = Bar()
    model.offers_gradients = False
    with response_of(model) as (response, _):
        assert offered_gradients(response, POINT) is None
    with response_of(Bar(), gradients=False) as (response, _):
        assert offered_gradients(response, POINT) is None
    with pytest.raises(InputError, match="gradients must be true or false"):
        Study(Bar(), VARIABLES, gradients="no")


def test_the_store_keeps_gradients_and_adds_those_of_further_outputs(tmp_path):
    store = tmp_path / "runs.sqlite"
    requests = []
    for limit_state in ("strength - stress", "400 - stress", "400 - max(along)"):
        model = Bar()
        with response_of(model, limit_state, store=store) as (response, _):
            gradient = offered_gradients(response, POINT)[0, 0]
        assert gradient[1:] == pytest.approx(-STRESS_SLOPES[1:])
        requests.append(len(model.requests))
    assert requests == [1, 0, 1]
    (run,) = probfe.read_runs(store)
    assert run.gradients["stress"]["load"] == 1 / 9
    assert run.gradients["along"]["load"] == pytest.approx(np.array([0.5, 1, 0.25]) / 9)


def test_a_damaged_gradient_is_computed_again(tmp_path):
    store = tmp_path / "runs.sqlite"
    with response_of(Bar(), store=store) as (response, _):
        first = offered_gradients(response, POINT)
    with closing(sqlite3.connect(store)) as connection, connection:
        connection.execute("UPDATE gradients SET record = replace(record, '0.111', '0.222')")
    assert probfe.read_runs(store)[0].gradients == {}
    with response_of(Bar(), store=store) as (response, _):
        assert np.array_equal(offered_gradients(response, POINT), first)


@pytest.mark.parametrize("kind", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_workers_compute_gradients(kind):
    with ThreadPoolExecutor(2) as threads:
        settings = {"executor": threads} if kind == "threads" else {"workers": 2}
        with response_of(Bar(), **settings) as (response, _):
            gradients = offered_gradients(response, np.array([POINT, 2 * POINT]))
    assert gradients[:, 0, 1] == pytest.approx([-1 / 9, -1 / 18])
