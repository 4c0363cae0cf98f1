"""The search for regions of an event that the surrogate does not show.

The model is run at the points of `exploration_design`. Any run whose margin is far below what the
others imply is a hint (see `hints`), and is followed to its region (see `follow_up`).

In many variables the exploration points lie so far out that they have no weight, and would only
make the response look rougher. So a far point is not added to the surrogate. The surrogate may be
wrong at many of them, so that none stands out as a hint. If such a point is unexpectedly in or near
the event, a few Hasofer-Lind steps lead from it toward the design point of its region, and those
runs are added if the region turns out to be near enough to matter.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning import band_sampling, exploration_design, hints
from probfe.methods.active_learning.exploration_design import ExplorationDesign
from probfe.methods.active_learning.follow_up import FollowUp
from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.common import exploration
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event

_LOGGER = logging.getLogger(__name__)

# These are heuristics, chosen on benchmarks/problems.json. Distances are in standard normal space.
_BAND_POINTS = 4  # The first exploration has this many more points than half-spaces would need,
_POINTS_AFTER_SURPRISE = 8  # and the one after a new region was found has this many more.
_RESERVED_RUNS = 20  # Under max_calls, extra runs leave this many, and two for each variable.
_MAX_FOLLOW_UPS = 3  # in one search
_SAME_REGION = (
    0.6  # A hint this share of the way to a region, or farther, is taken to belong to it.
)
_NOTED_WIDTH = 0.5  # The note gives the chance of meeting a band this wide.
_HORIZON_ALLOWANCE = 1  # A point this far beyond the horizon still counts as near.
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
    #: Points that the learning from gradients found suspect. If it is given up, they are run again.
    leads: list[Array] = field(default_factory=list)
    #: The hints that have been followed, and the runs that were made to follow them.
    followed: list[Array] = field(default_factory=list)
    #: The nearest point that was found of each region that a hint led to.
    regions: list[Array] = field(default_factory=list)
    #: Whether the last search found a region that ends a little farther out, as a band does.
    has_found_band: bool = False
    _further_points: int = 0
    _has_been_surprised: bool = False
    #: The number of extra runs that were made, or None before the first exploration.
    _extra_runs_made: int | None = None
    _points: list[Array] = field(default_factory=list)
    _runs: RunHistory | None = None
    _probability: float = 1.0
    _event: Event | None = None

    def explore(self, search: "RegionSearch") -> bool:
        """Make a search. Return whether it showed the surrogate a new region."""
        has_found = search.explore(self)
        if has_found and not self._has_been_surprised:
            self._has_been_surprised = True
            self._further_points = _POINTS_AFTER_SURPRISE
        return has_found

    @property
    def wants_another_search(self) -> bool:
        """Whether the response has just shown that it hides regions, so that more may be hidden."""
        return self._has_been_surprised and self._further_points > 0

    def choose_points(
        self, design: ExplorationDesign, event: Event, runs: RunHistory
    ) -> tuple[Array, Array]:
        """Return the usual exploration points, and the extra ones that the user asked for.

        The extra ones are chosen only once, and later events make use of the same runs.
        """
        if runs is not self._runs:  # the first search, or the first without gradients
            self._further_points = _BAND_POINTS
        safe_u = runs.u[~event.contains(runs.values)]
        usual = design.choose(safe_u, self._further_points, self.seed)
        self._further_points = 0
        extra = usual[:0]
        if self._extra_runs_made is None:
            affordable = runs.remaining - len(usual) - _RESERVED_RUNS - 2 * len(runs.space)
            count = int(max(min(self.extra_runs, affordable), 0))
            extra = design.choose_count(np.vstack([safe_u, usual]), count, self.seed)
            self._extra_runs_made = len(extra)
        self._points += [*usual[: int(min(len(usual), runs.remaining))], *extra]
        self._runs = runs
        # The note is of the widest range that was searched.
        if design.probability <= self._probability:
            self._probability = design.probability
            self._event = event
        return usual, extra

    def notes(self) -> list[str]:
        """Say, for the result's notes, what was explored."""
        if self._runs is None or self._event is None or not self._points:
            return ["no runs were made to look for other failure regions"]
        space = self._runs.space
        points = np.array(self._points)
        farthest = np.abs(space._u_to_z(points)).max()
        nearest_band, farthest_band = exploration_design.band_distances(self._probability)
        margins = hints.margins(self._event, self._runs.values)
        widths = _NOTED_WIDTH * exploration_design.visible_shares(margins, margins[0])
        share = exploration_design.share_of_bands_met(
            space, self._runs.u, self._probability, widths
        )
        percent = min(round(100 * share), 99)  # No finite number of runs makes it certain.
        remedy = "exploration_runs adds runs to this search"
        if (self._extra_runs_made or 0) < self.extra_runs:
            remedy = f"only {self._extra_runs_made} of the exploration_runs could be made"
        return [
            f"{len(points)} run(s) looked for other failure regions, with variables up to "
            f"{farthest:.1f} standard deviations from their medians",
            f"a narrow region can still be missed: a resonance {_NOTED_WIDTH} standard deviations "
            f"wide, {nearest_band:.1f} to {farthest_band:.1f} out, would have been met with a "
            f"chance of about {percent} %; {remedy}",
        ]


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

    def explore(self, explorer: Explorer) -> bool:
        """Run the exploration points. Return whether they showed the surrogate a new region."""
        design = ExplorationDesign(self.runs.space, self.probability, self._predicted_margins)
        usual, extra = explorer.choose_points(design, self.event, self.runs)
        u, values = self.run_model(np.vstack([usual, *explorer.leads]))
        explorer.leads.clear()
        extra_u, extra_values = self.run_model(extra)
        # Many extra runs would slow the surrogate, so it gets only a few that contradict it.
        rows = self._unexpectedly_inside(extra_u, extra_values)[:_MAX_FOLLOW_UPS]
        u = np.vstack([u, extra_u[rows]])
        values = np.vstack([values, extra_values[rows]])

        takes_all = getattr(self.surrogate, "learns_from_far_runs", False)
        near = self._is_near(u) | takes_all
        inside = self.event.contains(values)
        region_points = self._follow_hints(explorer)
        is_settled = near | hints.rows_among(u, np.array(explorer.followed))
        far_and_safe = ~is_settled & ~inside
        suspect = self._unexpectedly_near_event(u[far_and_safe], values[far_and_safe])
        self._add_runs([*u[near], *region_points])

        runs_before = len(self.surrogate)
        for point in u[~is_settled & inside]:
            if not self._is_predicted_inside(point[None])[0]:
                self._approach_design_point(point)
        if len(self.surrogate) == runs_before and suspect is not None and not region_points:
            self._approach_design_point(suspect)
        return bool(region_points or (near & inside).any()) or len(self.surrogate) > runs_before

    def follow_hints(self, explorer: Explorer) -> bool:
        """Follow the hints among the runs so far. Return whether they led to a new region."""
        if getattr(self.surrogate, "learns_from_far_runs", False):
            return False
        points = self._follow_hints(explorer)
        self._add_runs(points)
        return bool(points)

    def _predicted_margins(self, u: Array) -> Array:
        return hints.margins(self.event, self.surrogate(u))

    def _is_near(self, u: Array) -> Array:
        """Return whether each point is near enough to the origin to have any weight."""
        horizon = exploration.negligible_radius(len(self.runs.space), self.probability)
        return np.linalg.norm(u, axis=1) <= horizon + _HORIZON_ALLOWANCE

    def _unexpectedly_inside(self, u: Array, values: Array) -> Array:
        """Return the rows of the runs in the event that were not predicted so, nearest first."""
        rows = np.flatnonzero(self.event.contains(values))
        if len(rows) == 0:
            return rows
        rows = rows[~self._is_predicted_inside(u[rows])]
        return rows[np.argsort(np.linalg.norm(u[rows], axis=1), kind="stable")]

    def _follow_hints(self, explorer: Explorer) -> list[Array]:
        """Follow the new hints. Return the points that were run in and near regions that matter."""
        points: list[Array] = []
        regions: list[Array] = []
        followed = explorer.followed
        attempts = 0
        for hint in hints.find_hints(self.event, self.surrogate, self.runs):
            if attempts == _MAX_FOLLOW_UPS:
                break
            if hints.rows_among(hint.u[None], np.array(followed))[0]:
                continue
            followed.append(hint.u)
            if any(_is_beyond(hint.u, region) for region in regions):
                continue
            attempts += 1
            first_run = len(self.runs.u)
            search = FollowUp(
                self.event,
                hint,
                self._reach + _REACH_ALLOWANCE,
                self.run_model,
                self.surrogate.is_discontinuous,
            )
            region = search.find_region()
            _LOGGER.debug("A hint with a margin of %.3g led to the region %s", hint.margin, region)
            if region is not None:
                regions.append(region)
                near = self._is_near(np.array(search.points))
                points += [region, *np.array(search.points)[near]]
            followed += list(self.runs.u[first_run:])
        explorer.regions += regions
        explorer.has_found_band = any(self._ends_outward(region) for region in regions)
        return points

    def _ends_outward(self, region: Array) -> bool:
        """Run a point well beyond the start of a region. Return whether it is safe."""
        if not region.any():
            return False
        beyond = band_sampling.point_beyond_band(region)[None]
        u, values = self.run_model(beyond)
        return np.array_equal(u, beyond) and not self.event.contains(values)[0]

    def _add_runs(self, points: list[Array]) -> None:
        """Add to the surrogate the runs at these points, if it does not have them."""
        u = self.runs.u
        rows = hints.rows_among(u, np.array(points)) & ~hints.rows_among(u, self.surrogate.u)
        _, firsts = np.unique(u[rows], axis=0, return_index=True)
        firsts.sort()
        self.surrogate.add(u[rows][firsts], self.runs.values[rows][firsts])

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
        observed = hints.margins(event, values)
        shift = -hints.PESSIMISTIC_STDS * event.side
        pessimistic = hints.margins(event, self.surrogate.predict(u).values(shift))
        at_medians = hints.margins(event, self.runs.values[:1])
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


def _is_beyond(u: Array, region: Array) -> bool:
    """Return whether a point is about as far along a region's direction as that region begins."""
    return bool(u @ region > _SAME_REGION * (region @ region))
