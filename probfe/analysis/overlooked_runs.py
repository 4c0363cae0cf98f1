"""Keep a method from reporting that it found no failure, or no safe point, if a run showed one.

A method's estimate may rest on only some of its runs, or on a surrogate. The response sees every
run, so the results and errors of all methods are corrected here.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from probfe.analysis.outcomes import MAX_KEPT_POINTS, Outcomes
from probfe.core.typing import Array
from probfe.limit_states.systems import Criterion, single_mode_criterion
from probfe.results.reliability import ReliabilityResult
from probfe.variables.transform import Space

_FOUND = r"(?: (?:point|run|sample|region))?s? (?:was|were|has been) (?:found|seen|observed)"
_CLAIMS = {
    "failure": re.compile(rf"\b(n)o fail(?:ure|ing){_FOUND}", re.IGNORECASE),
    "safe": re.compile(rf"\b(n)o safe{_FOUND}", re.IGNORECASE),
}
_BOUND = re.compile(r"so only the bound .*? is known")
_MODE_PREFIX = re.compile(r"In the mode '(.+?)': ")
_MAX_NAMED_VARIABLES = 6
_MAX_SCORE = 38  # the normal score of the least probability that a float holds


@dataclass(frozen=True)
class _Overlooked:
    """The runs that had one outcome, and the likeliest of them."""

    outcome: str
    count: int
    distance: float
    where: str


class OverlookedRuns:
    """A record of the outcomes of all runs, which corrects what a method says about them.

    Attributes
    ----------
    records : list of Outcomes
        That of the system, and then that of each mode if there are several. The response fills
        them.
    """

    def __init__(self, criterion: Criterion, space: Space, count_failed_runs: bool) -> None:
        self._space = space
        self._of_system = Outcomes(criterion, count_failed_runs)
        self._of_modes = {}
        if len(criterion.expressions) > 1:
            for name, expression in zip(criterion.system.names, criterion.expressions, strict=True):
                self._of_modes[name] = Outcomes(
                    single_mode_criterion(expression), count_failed_runs
                )
        self.records = [self._of_system, *self._of_modes.values()]

    def correct_result(self, result: ReliabilityResult) -> ReliabilityResult:
        """Return the result, with the runs that an estimate of exactly 0 or 1 leaves out."""
        runs = None
        if result.pf == 0:
            runs = self._find(self._of_system, "failure")
        elif result.survival == 0:
            runs = self._find(self._of_system, "safe")
        if runs is None:
            return replace(
                result,
                warnings=(
                    *map(self.correct_message, result.warnings),
                    *self._failed_run_warnings(result),
                ),
                notes=tuple(map(self.correct_message, result.notes)),
            )

        low, high = result.interval or (0.0, 1.0)
        bound = high if runs.outcome == "failure" else 1 - low
        bound_stands = self._probability_beyond(runs) <= bound < 1
        warnings = [_reword(warning, runs.outcome) for warning in result.warnings]
        if bound_stands:
            warnings.append(
                f"{_describe(runs)} The estimate does not account for that, but it is too far out "
                "to contradict the bound. If the size of so small a probability matters, use "
                "'importance'."
            )
        else:
            warnings = [_BOUND.sub("so pf is not known", warning) for warning in warnings]
            warnings.insert(0, f"{_describe(runs)} {_advice(runs)}")
        return replace(
            result,
            interval=result.interval if bound_stands or result.interval is None else (0.0, 1.0),
            overlooked_runs=runs.count,
            warnings=tuple(warnings),
            notes=tuple(_reword(note, runs.outcome) for note in result.notes),
        )

    def correct_message(self, message: str) -> str:
        """Return a message, corrected if it denies an outcome that a run had."""
        mode = _MODE_PREFIX.search(message)
        record = self._of_modes.get(mode[1], self._of_system) if mode else self._of_system
        for outcome, claim in _CLAIMS.items():
            if claim.search(message) and (runs := self._find(record, outcome)):
                message = f"{_reword(message, outcome)} {_describe(runs)} {_advice(runs)}"
        return message

    def _failed_run_warnings(self, result: ReliabilityResult) -> list[str]:
        """Warn if failed runs count as failures, and a method with no error estimate omits them."""
        if result.interval is not None or result.pf_bounds is not None:
            return []
        runs = self._find(self._of_system, "failed run")
        if runs is None:  # even a far one counts, since its region may reach much nearer
            return []
        return [
            f"{runs.count:,} run(s) failed, and count as failures, which this estimate does not "
            f"account for. So pf may be far too low. {_locate(runs)} Use 'auto' or 'subset'."
        ]

    def _probability_beyond(self, runs: _Overlooked) -> float:
        """Return the probability of all that is as far out as the likeliest run."""
        return float(special.chdtrc(len(self._space), runs.distance**2))

    def _find(self, record: Outcomes, outcome: str) -> _Overlooked | None:
        """Return the runs that had an outcome, or None if none did."""
        x = record.points(outcome)
        if len(x) == 0:
            return None
        space = self._space
        with np.errstate(all="ignore"):  # a value at a variable's bound has an infinite score
            scores = space._apply_to_each_variable("to_normal", x)
        scores = np.nan_to_num(scores, nan=_MAX_SCORE).clip(-_MAX_SCORE, _MAX_SCORE)
        distances = np.linalg.norm(space._on_block(scores, self._decorrelate), axis=1)
        likeliest = distances.argmin()
        named = np.argsort(-np.abs(scores[likeliest]), kind="stable")[:_MAX_NAMED_VARIABLES]
        where = ", ".join(f"{space.names[i]}={x[likeliest, i]:.6g}" for i in sorted(named))
        if len(named) < len(space):
            where += " (the variables that are farthest from their medians)"
        return _Overlooked(outcome, len(x), float(distances[likeliest]), where)

    def _decorrelate(self, scores: Array) -> Array:
        return np.linalg.solve(self._space._block_factor, scores.T).T


def _reword(message: str, outcome: str) -> str:
    """Replace the claim that no point with an outcome was found by one that is true."""

    def replacement(claim: re.Match[str]) -> str:
        article = "The" if claim[1].isupper() else "the"
        return f"{article} method did not locate the {outcome} region"

    return _CLAIMS[outcome].sub(replacement, message)


def _describe(runs: _Overlooked) -> str:
    """State how many runs had the outcome, and where the likeliest lies."""
    count = f"At least {runs.count:,}" if runs.count == MAX_KEPT_POINTS else f"{runs.count:,}"
    verb = "failed" if runs.outcome == "failure" else "satisfied"
    return f"{count} run(s) {verb} the limit state. {_locate(runs)}"


def _locate(runs: _Overlooked) -> str:
    return (
        f"The likeliest lies {runs.distance:.3g} standard deviations from the medians, at "
        f"{runs.where}."
    )


def _advice(runs: _Overlooked) -> str:
    direction = "low" if runs.outcome == "failure" else "high"
    return (
        f"The estimate does not account for such runs, so pf may be far too {direction}. Check the "
        "model at that point. Then allow more runs, or use another method, such as 'directional' "
        "or 'monte-carlo'."
    )
