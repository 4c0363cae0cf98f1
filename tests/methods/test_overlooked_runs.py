"""No result or error may say that no failure was found, if a run failed the limit state."""

import math

import numpy as np
import pytest

from probfe import ConvergenceError, Normal, ReliabilityResult, Study
from probfe.analysis import reliability

pytestmark = pytest.mark.filterwarnings("ignore:The variable")

VARIABLES = {"a": Normal(mean=10, std=1), "b": Normal(mean=0, std=1)}


class Careless:
    """A plugin's method that runs some points, and then denies an outcome."""

    def __init__(self, points, pf=0.0, raises=None):
        self.points = np.array(points, float)
        self.pf = pf
        self.raises = raises

    def reliability(self, response):
        for _ in range(2):  # a point that is asked for twice is one run
            for index in range(len(response.system.names)):
                response.mode(index).attempt(self.points)
        if self.raises:
            raise ConvergenceError(self.raises)
        missing = "safe" if self.pf else "failure"
        return ReliabilityResult(
            pf=self.pf,
            beta=-math.inf if self.pf else math.inf,
            interval=(1 - 1e-6, 1) if self.pf else (0, 1e-6),
            warnings=(f"No {missing} point was found, so only the bound 1e-6 is known.",),
        )


@pytest.fixture
def solve(monkeypatch):
    def run(study, method):
        monkeypatch.setattr(reliability, "create_method", lambda *_: method)
        return study.reliability("form")

    return run


def test_failing_runs_are_counted_and_the_likeliest_is_named(solve):
    result = solve(Study(None, VARIABLES, "12 - a"), Careless([[0, 0], [4, 0], [3, 0]]))
    text = f"{result} {result.headline()}"
    assert "no failure" not in text.lower() and "bound" not in text
    assert result.overlooked_runs == 2 and result.interval == (0, 1)
    assert "3 standard deviations from the medians, at a=13, b=0" in text
    assert "far too low" in text


def test_a_far_failing_run_leaves_the_bound(solve):
    result = solve(Study(None, VARIABLES, "18 - a"), Careless([[0, 0], [9, 0]]))
    assert result.interval == (0, 1e-6)
    assert "too far out to contradict" in result.warnings[-1]
    assert "no failure" not in f"{result} {result.headline()}".lower()
    assert "is below" in result.headline()


def test_a_true_claim_stays(solve):
    result = solve(Study(None, VARIABLES, "18 - a"), Careless([[0, 0], [3, 0]]))
    assert result.headline().startswith("No failure was found")
    assert result.warnings[-1].startswith("No failure point was found")


def test_safe_runs_are_reported_too(solve):
    result = solve(Study(None, VARIABLES, "a - 12"), Careless([[0, 0], [3, 0]], pf=1.0))
    assert "1 run(s) satisfied" in str(result.warnings) and "No safe" not in str(result)


@pytest.mark.parametrize(("policy", "count"), [("count-as-failure", 1), ("stop", 0)])
def test_a_failed_run_counts_only_if_the_study_says_so(solve, policy, count):
    def model(a, b):
        if a > 12:
            raise RuntimeError("no convergence")
        return 1.0

    study = Study(model, VARIABLES, failed_runs=policy)
    assert solve(study, Careless([[0, 0], [3, 0]])).overlooked_runs == count


@pytest.mark.parametrize(("rule", "count"), [("x | y", 1), ("x & y", 0)])
def test_a_failing_mode_counts_if_it_fails_the_system(solve, rule, count):
    study = Study(None, VARIABLES, {"x": "12 - a", "y": "2 - b"}, system=rule)
    assert solve(study, Careless([[3, 0]])).overlooked_runs == count


def test_errors_are_corrected_mode_by_mode(solve):
    study = Study(None, VARIABLES, {"x": "12 - a", "y": "2 - b"}, system="x | y")
    with pytest.raises(ConvergenceError, match=r"did not locate .* 1 run\(s\) failed .* a=13"):
        solve(study, Careless([[3, 0]], raises="In the mode 'x': No failure point was found."))
    with pytest.raises(ConvergenceError, match="No failure point"):
        solve(study, Careless([[3, 0]], raises="In the mode 'y': No failure point was found."))


@pytest.mark.parametrize("method", ["amv+", "form", "sorm"])
def test_a_local_method_warns_of_the_failed_runs_that_it_leaves_out(method):
    def lifts_off(a, b):
        return math.nan if b > 2.5 else 14 - a

    result = Study(lifts_off, VARIABLES, failed_runs="count-as-failure").reliability(method)
    assert result.pf == pytest.approx(3.17e-5, rel=0.01)  # the truth is 6e-3
    assert any("does not account for" in warning for warning in result.warnings)
