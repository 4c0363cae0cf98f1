"""What AMV+ and FORM share: a converged search for each level, and checks on what it found."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from probfe.checks import Array, positive
from probfe.errors import ConvergenceError, ModelError
from probfe.methods.first_order import FirstOrder, distribution_result, reliability_result
from probfe.methods.goals import Goal, Quantile, Zero
from probfe.methods.protocol import Response
from probfe.methods.search import Found, search
from probfe.methods.tangent import Differences, Plane
from probfe.results import DistributionResult, ReliabilityResult


@dataclass(frozen=True, kw_only=True)
class Iterated(FirstOrder, ABC):
    """`tolerance` bounds the last change of beta; for a level, its change in std of the output."""

    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("tolerance", self.tolerance)

    @abstractmethod
    def _aim(self, goal: Goal, plane: Plane, u: Array) -> Array:
        """The design point that the linearisation at `u` predicts."""

    def reliability(self, response: Response) -> ReliabilityResult:
        surface = self._surface(response)
        plane = surface.at_means()
        start = response.space.to_standard(plane.x)
        try:
            found = search(
                Zero(), surface, start, self._aim, self.tolerance, self.max_iterations, plane
            )
        except ConvergenceError as error:
            error.partial = error.partial and reliability_result(error.partial)
            if all(value * plane.level > 0 for _, value in surface.tried):
                missing = "failure" if plane.level > 0 else "safe"
                error.args = (f"No {missing} point was found. {error}",)
            raise
        warnings = _doubts(surface, found, Found(start, plane.level, plane)) + _failures(surface)
        return replace(reliability_result(found, warnings), notes=self._notes)

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        surface = self._surface(response)
        plane = surface.at_means()
        start = response.space.to_standard(plane.x)
        scores = special.ndtri(probabilities).tolist()
        # Outward from the means on each side, so that a level starts from its neighbours' slopes.
        middle = float(plane.gradient(start) @ start / (np.linalg.norm(plane.gradient(start)) or 1))
        known = {side: [(middle, Found(start, plane.level, plane))] for side in (-1, 1)}
        levels: dict[float, Found] = {}
        try:
            for score in sorted(set(scores), key=abs):
                neighbours = known[1 if score > 0 else -1]
                if score == 0:  # the design point is the medians
                    levels[score] = Found(0 * start, surface.value(0 * start), plane)
                    continue
                goal = Quantile(score)
                guess = self._aim(goal, _extrapolated(neighbours, score), neighbours[-1][1].u)
                levels[score] = search(
                    goal, surface, guess, self._aim, self.tolerance, self.max_iterations
                )
                neighbours.append((score, levels[score]))
        except ConvergenceError as error:
            error.args = (f"At the probability {special.ndtr(score):.6g}: {error}",)
            done = [i for i, each in enumerate(scores) if each in levels]
            found = [levels[scores[i]] for i in done]
            error.partial = distribution_result(plane, probabilities[done], found) if done else None
            raise
        warnings = []
        for score in {min(scores), max(scores)}:
            warnings += _doubts(surface, levels[score], Found(start, plane.level, plane))
        warnings = [*dict.fromkeys(warnings), *_failures(surface)]
        found = [levels[score] for score in scores]
        return replace(
            distribution_result(plane, probabilities, found, warnings), notes=self._notes
        )

    def estimate_runs(self, variables: int, levels: int) -> int:
        return (variables + 1) * (1 + (2 * levels or 3)) + 3

    @property
    def _notes(self) -> tuple[str, ...]:
        return (f"converged to a tolerance of {self.tolerance:g} std",)


def _extrapolated(neighbours: list[tuple[float, Found]], score: float) -> Plane:
    """The nearest level's plane, with its slopes carried on as they changed from the one before."""
    near_score, near = neighbours[-1]
    if len(neighbours) < 2 or abs(near_score - neighbours[-2][0]) < 0.1:
        return near.plane
    far_score, far = neighbours[-2]
    onward = min((score - near_score) / (near_score - far_score), 2.0)
    change = onward * (near.plane.slopes - far.plane.slopes)
    limit = np.abs(near.plane.slopes) / 2
    return replace(near.plane, slopes=near.plane.slopes + np.clip(change, -limit, limit))


def _doubts(surface: Differences, found: Found, means: Found) -> list[str]:
    """Look for signs that the level is also reached somewhere else, at the cost of one run."""
    distance, start = float(np.linalg.norm(found.u)), means.u
    margin = means.value - found.value
    if not 0.3 + np.linalg.norm(start) < distance < 12 or not margin:
        return []
    if (found.normal @ (start - found.u)) * margin < 0:
        return [
            "The search ended on the far side of a region, past a nearer crossing of the level, "
            "so the result is wrong. Use 'monte-carlo'."
        ]
    if surface.response.remaining < 1:
        return ["max_calls left no run to look for a second design point on the opposite side."]
    # A variable that had no slope at the means and now leads may act alike in both directions.
    even = np.abs(found.normal) > 0.3 + 10 * np.abs(means.normal)
    mirrored = np.where(even, -found.u, found.u) if even.any() else -found.u
    try:
        opposite = (surface.value(mirrored) - found.value) / margin
    except ModelError:
        opposite = 1.0  # it is reported among the failed runs
    # The share of the margin left there gives the distance to a second crossing.
    second = distance / (1 - opposite) if opposite < 1 else np.inf
    nearer = any(
        (value - found.value) / margin < 0 and np.linalg.norm(u) < 0.95 * distance - 0.05
        for u, value in surface.tried
    )
    if nearer or special.log_ndtr(-second) > special.log_ndtr(-distance) + np.log(0.1):
        return [
            "The level is reached in a second region too, which a first-order method leaves out, "
            "so the probability beyond it is too low. Use 'monte-carlo'."
        ]
    return _sleepers(surface, found, distance)


def _sleepers(surface: Differences, found: Found, distance: float) -> list[str]:
    """Variables with no slope may still act farther out, as the lesser one under a max() does.

    Two runs move them all, one way and the other.
    """
    space = surface.space
    idle = np.abs(space.importance(found.normal)) < 0.01
    if not idle.any() or surface.response.remaining < 2:
        return []
    reach, scores = min(max(distance, 2), 4), space._scores(found.u)
    x = np.array([space._values(scores + side * reach * idle) for side in (-1, 1)])
    try:
        misses = (
            surface.response.at(x) - found.plane.level - (x - found.plane.x) @ found.plane.slopes
        )
    except ModelError:
        return []  # so far out in many variables at once, that says little
    shift = np.abs(misses).max() / np.linalg.norm(found.plane.gradient(found.u))
    # As a curvature it moves beta by shift / reach^2, and the probability by beta times that.
    if max(distance, 1) * shift / reach**2 < 0.15:
        return []
    return [
        f"Some of {', '.join(np.array(space.names)[idle][:10])} have no effect at the design point "
        "but a large one farther out, which a first-order method leaves out. Use 'monte-carlo'."
    ]


def _failures(surface: Differences) -> list[str]:
    if not surface.failures:
        return []
    return [
        "The model failed at some points, and the search stepped back from them. The result takes "
        "the response to go on smoothly there. The first: "
        + " ".join(str(surface.failures[0]).split())
    ]
