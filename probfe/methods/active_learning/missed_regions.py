"""The search for regions of an event that the surrogate does not show.

The model is run at exploration points, which `common.exploration` places so as to rule out any
hidden region that would matter. In many variables these lie so far out that they have no weight,
and would only make the response look rougher. So a far point is not added to the surrogate. If it
is unexpectedly in or near the event, a few Hasofer-Lind steps lead from it toward the design point
of its region, and those runs are added if the region turns out to be near enough to matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.common import exploration
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event

# These are heuristics, chosen on benchmarks/problems.json. Distances are in standard normal space.
_HORIZON_ALLOWANCE = 1  # A point this far beyond the horizon still counts as near.
_PESSIMISTIC_STDS = 4  # A pessimistic prediction lies this far toward the event.
_MAX_STEPS = 3  # toward a design point
_DIFFERENCE_STEP = 0.5
_MIN_MOVE = 1  # A shorter step ends the search.
_INWARD_FACTOR = 0.7  # Where the response is flat, a point in the event is scaled by this,
_OUTWARD_FACTOR = 1.2  # and a point outside it by this.
_REACH_ALLOWANCE = 0.5  # A design point this far beyond the reach still matters.
_OVERSHOOT = 1.1  # The last run is at this multiple of the design point, to be in the event.


@dataclass
class Explorer:
    """The exploration for all the events of one analysis."""

    seed: int
    #: The user's option `exploration_runs`.
    extra_runs: int

    def explore(self, search: "RegionSearch") -> bool:
        """Make a search. Return whether it showed the surrogate a new region."""
        return search.explore(self.seed)

    def notes(self) -> list[str]:
        """Say, for the result's notes, what was explored."""
        return []


@dataclass(frozen=True)
class RegionSearch:
    """One search for missed regions of an event."""

    event: Event
    #: The event's probability so far. It decides how far out a region could matter.
    probability: float
    surrogate: Surrogate
    runs: RunHistory
    #: A function that runs the model, and returns the points and values of the successful runs.
    run_model: Callable[[Array], tuple[Array, Array]]

    @property
    def _reach(self) -> float:
        """The distance from the origin within which a missed region would matter."""
        return exploration.hidden_region_distance(self.probability)

    def explore(self, seed: int) -> bool:
        """Run the exploration points. Return whether they showed the surrogate a new region."""
        space = self.runs.space
        safe_u = self.runs.u[~self.event.contains(self.runs.values)]
        points = exploration.choose_exploration_points(
            space, self._reach, safe_u, self._is_predicted_inside, seed
        )
        u, values = self.run_model(points)

        horizon = exploration.negligible_radius(len(space), self.probability) + _HORIZON_ALLOWANCE
        near = np.linalg.norm(u, axis=1) <= horizon
        inside = self.event.contains(values)
        far_and_safe = ~near & ~inside
        suspect = self._unexpectedly_near_event(u[far_and_safe], values[far_and_safe])
        self.surrogate.add(u[near], values[near])

        runs_before = len(self.surrogate)
        for point in u[~near & inside]:
            if not self._is_predicted_inside(point[None])[0]:
                self._approach_design_point(point)
        if len(self.surrogate) == runs_before and suspect is not None:
            self._approach_design_point(suspect)
        return bool((near & inside).any()) or len(self.surrogate) > runs_before

    def _is_predicted_inside(self, u: Array) -> Array:
        return self.event.contains(self.surrogate(u))

    def _unexpectedly_near_event(self, u: Array, values: Array) -> Array | None:
        """Return the safe exploration point that suggests a missed region, or None.

        A safe point is suspect if its margin is under half of both the surrogate's pessimistic
        prediction and the margin at the medians. The suspect with the least margin is returned.
        """
        if len(u) == 0:
            return None
        event = self.event

        def margin(mode_values: Array) -> Array:
            return event.side * (event.system.combine(mode_values) - event.level)

        observed = margin(values)
        pessimistic = margin(self.surrogate.predict(u).values(-_PESSIMISTIC_STDS * event.side))
        at_medians = margin(self.runs.values[:1])
        suspect = observed < 0.5 * np.minimum(pessimistic, at_medians)
        if not suspect.any():
            return None
        return u[suspect][observed[suspect].argmin()]

    def _approach_design_point(self, u: Array) -> None:
        """Step from a far point toward its region's design point, and keep the runs if it is near.

        The runs are also kept if the response is flat there, since nothing then shows how far in
        the region reaches.
        """
        first_run = len(self.runs.u)
        for _ in range(_MAX_STEPS):
            stencil = u + _DIFFERENCE_STEP * np.vstack([0 * u, np.eye(len(u))])
            evaluated, values = self.run_model(stencil)
            if not np.array_equal(evaluated, stencil):  # A run failed, or max_calls is spent.
                return
            margins = self.event.system.combine(values) - self.event.level
            gradient = (margins[1:] - margins[0]) / _DIFFERENCE_STEP

            start = u
            u = _next_point(start, margins[0], gradient, self.event.contains(values)[0])
            is_in_range = self._reach < np.linalg.norm(u) < 2 * np.linalg.norm(start)
            if np.linalg.norm(u - start) < _MIN_MOVE or not is_in_range:
                break

        if np.linalg.norm(u) < self._reach + _REACH_ALLOWANCE or not gradient.any():
            self.run_model(_OVERSHOOT * u[None])
            self.surrogate.add(self.runs.u[first_run:], self.runs.values[first_run:])


def _next_point(u: Array, margin: float, gradient: Array, is_inside: bool) -> Array:
    """Return the design point of the tangent plane at u; or with no slope, a point on u's ray."""
    if gradient.any():
        return gradient * (gradient @ u - margin) / (gradient @ gradient)
    return u * (_INWARD_FACTOR if is_inside else _OUTWARD_FACTOR)
