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
_POINTS_AFTER_SURPRISE = 8  # and the one after a band was found has this many more.
_AFFORDABLE_RUNS = 50  # A study with fewer runs can spare the rest for bands.
_RESERVED_RUNS = 20  # Under max_calls, extra runs leave this many, and two for each variable.
_MAX_FOLLOW_UPS = 3  # in one search
_MAX_REGIONS = 6  # A response with more is left to refinement and sampling, which cost less.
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
    #: Whether the last search showed that the response hides regions, so that more may be hidden.
    wants_another_search: bool = False
    #: Whether a failure mode was too rare to be learnt and explored as the system is.
    has_negligible_mode: bool = False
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
        self.has_found_band = False
        design = search.design()
        usual = self._usual_points(design, search.event, search.runs)
        has_found = search.explore(self, np.vstack([usual, *self.leads]), usual[:0])
        self.leads.clear()
        if self._has_been_surprised or not has_found:  # If not, the next search makes these runs.
            extra = self._extra_points(design, search.event, search.runs, for_bands=True)
            if len(extra):
                has_found |= search.explore(self, extra[:0], extra)
        self.wants_another_search = has_found and not self._has_been_surprised
        self._has_been_surprised |= has_found
        if self.wants_another_search and self.has_found_band:
            self._further_points = _POINTS_AFTER_SURPRISE
        return has_found

    def choose_points(
        self, design: ExplorationDesign, event: Event, runs: RunHistory
    ) -> tuple[Array, Array]:
        """Return the usual exploration points, and the extra ones that the user asked for."""
        usual = self._usual_points(design, event, runs)
        return usual, self._extra_points(design, event, runs, planned=usual)

    def _usual_points(self, design: ExplorationDesign, event: Event, runs: RunHistory) -> Array:
        """Return the points that look for regions of all shapes."""
        if runs is not self._runs:  # the first search, or the first without gradients
            self._further_points = _BAND_POINTS
        self._runs = runs
        safe_u = runs.u[~event.contains(runs.values)]
        usual = design.choose(safe_u, self._further_points, self.seed)
        self._further_points = 0
        if not self._is_one_mode(event):
            self._points += list(usual[: int(min(len(usual), runs.remaining))])
            # The note is of the widest range that was searched.
            if design.probability <= self._probability:
                self._probability = design.probability
                self._event = event
        return usual

    def _extra_points(
        self,
        design: ExplorationDesign,
        event: Event,
        runs: RunHistory,
        planned: Array | None = None,
        for_bands: bool = False,
    ) -> Array:
        """Return the points for the bands that are left, if wanted, and those of the user's option.

        `planned` points are yet to be run. The user's points are chosen only once, and later events
        make use of the same runs.
        """
        extra = runs.u[:0]
        if self._is_one_mode(event):
            return extra
        planned = extra if planned is None else planned
        earlier = np.vstack([runs.u[~event.contains(runs.values)], planned])
        affordable = max(runs.remaining - len(planned) - _RESERVED_RUNS - 2 * len(runs.space), 0)
        if for_bands:
            extra = design.choose_for_bands(earlier, _AFFORDABLE_RUNS - runs.count, self.seed)
            extra = extra[: int(min(len(extra), affordable))]
        if self._extra_runs_made is None:
            count = int(min(self.extra_runs, affordable - len(extra)))
            asked_for = design.choose_count(np.vstack([earlier, extra]), count, self.seed)
            self._extra_runs_made = len(asked_for)
            extra = np.vstack([extra, asked_for])
        self._points += list(extra)
        return extra

    def _is_one_mode(self, event: Event) -> bool:
        """Return whether an event is one mode of the system that was explored first."""
        return self._event is not None and event.system is not self._event.system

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
        notes = [
            f"the search for other failure regions tried {len(points)} point(s), with variables up "
            f"to {farthest:.1f} standard deviations from their medians, and followed up any that "
            "was unexpectedly near failure",
            "few runs cannot rule out a narrow range of inputs in which the part fails, as at a "
            f"resonance; one that is {_NOTED_WIDTH} standard deviations wide, and "
            f"{nearest_band:.1f} to {farthest_band:.1f} from the medians, would have been noticed "
            f"with a chance of about {percent} %; {remedy}",
        ]
        if self.has_negligible_mode:
            notes.append("a failure mode that is negligible was estimated only roughly")
        return notes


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

    def design(self) -> ExplorationDesign:
        """Return the design that chooses this search's points."""
        return ExplorationDesign(self.runs.space, self.probability, self._predicted_margins)

    def explore(self, explorer: Explorer, usual: Array, extra: Array) -> bool:
        """Run exploration points. Return whether they showed the surrogate a new region."""
        u, values = self.run_model(usual)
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
        explorer.has_found_band = False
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
            if attempts == _MAX_FOLLOW_UPS or len(explorer.regions) >= _MAX_REGIONS:
                break
            if hints.rows_among(hint.u[None], np.array(followed))[0]:
                continue
            followed.append(hint.u)
            if any(_is_beyond(hint.u, region) for region in regions) or self._is_at_kink(hint):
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
            is_wide = self._is_in_wide_region(hint)
            region = search.find_start_on_ray() if is_wide else search.find_region()
            _LOGGER.debug("A hint with a margin of %.3g led to the region %s", hint.margin, region)
            if region is not None:
                regions.append(region)
                near = self._is_near(np.array(search.points))
                points += [region, *np.array(search.points)[near]]
                if not is_wide and self._ends_outward(region):
                    explorer.has_found_band = True
                elif search.is_plane:
                    # These runs fix the plane, which refinement would take many runs to learn.
                    points += [hint.u, *self.runs.u[first_run:]]
            followed += list(self.runs.u[first_run:])
        explorer.regions += regions
        return points

    def _is_at_kink(self, hint: hints.Hint) -> bool:
        """Return whether a piece of the surrogate explains a hint, and goes on beyond it."""
        if not (self.surrogate.has_kinks and hints.rows_among(hint.u[None], self.surrogate.u)[0]):
            return False
        u = np.outer([1, _OUTWARD_FACTOR], hint.u)
        at_hint, beyond = hint.expected(u) - self._predicted_margins(u)
        return bool(beyond > at_hint > 0)

    def _is_in_wide_region(self, hint: hints.Hint) -> bool:
        """Return whether a hint is in the event, has weight, and is in no band. It may take a run.

        The run lies well beyond the hint. The known region may hold it too, so it must also fall
        short of the expected margin by as much as the hint does.
        """
        if hint.margin > 0 or not hint.u.any() or not self._is_near(hint.u[None])[0]:
            return False
        beyond = band_sampling.point_beyond_band(hint.u)[None]
        u, values = self.run_model(beyond)
        if not np.array_equal(u, beyond):
            return False
        margin = hints.margins(self.event, values)[0]
        at_hint, at_beyond = hint.expected(np.vstack([hint.u, beyond])) - [hint.margin, margin]
        return bool(margin <= 0 and at_beyond >= at_hint)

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
            is_near = np.linalg.norm(u) < self._reach + _REACH_ALLOWANCE
            if gradient.any() and is_near and self._is_predicted_inside(u[None])[0]:
                return  # The point is a far part of a known region, which was badly predicted.
            is_in_range = self._reach < np.linalg.norm(u) < 2 * np.linalg.norm(start)
            if np.linalg.norm(u - start) < _MIN_MOVE or not is_in_range:
                break

        if is_near or not gradient.any():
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
