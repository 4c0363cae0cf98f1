"""The search for regions of an event that the surrogate from gradients does not show.

The model is run at the exploration points of `exploration_design`, which lie far out in many
variables. Those that are unexpectedly in or near the event are followed up. The gradient there
points to a probe, which lies as far from the medians as a region could and still matter. If the
surrogate is wrong at the probe, and the event is near, the surrogate learns that run.

A gradient does not show a jump. So if an exploration point's error is more than that of its
gradient can explain, the gradients are given up. So they are at the steep side of a narrow band,
which a probe would pass over. The surrogate without gradients then starts from those points.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning import hints
from probfe.methods.active_learning.exploration_design import ExplorationDesign
from probfe.methods.active_learning.gradients.surrogate import (
    GradientRun,
    GradientSurrogate,
    gradient_in_u,
)
from probfe.methods.active_learning.gradients.training_runs import (
    GradientsDoNotServe,
    GradientSource,
)
from probfe.methods.active_learning.missed_regions import Explorer
from probfe.methods.common import exploration
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event

# These are heuristics, chosen on benchmarks/gradient_problems.py. Distances are in standard normal
# space.
_MAX_SAFE_SUSPECTS = 2  # Of the points outside the event, this many are followed up,
_SUSPECT_SHORTFALL = 0.05  # if they lack this share of their predicted margin.
_MAX_LEADS = 3  # So many such points are handed on, if the gradients are given up.
_MAX_PROBES = 3  # from one exploration point
_SAME_DIRECTION = 0.98  # the cosine above which a probe would repeat an earlier one
# A hot spot that is much like the known one governs only to the side of it. So a probe lies at
# least this far from the axis of the known region.
_MIN_SIDEWAYS = 2.0
_NOTABLE_SHIFT = 0.2  # The limit state is nearer than predicted if it is so by this distance,
_NOTABLE_GRADIENT_ERROR = 0.15  # and the gradient is off by this fraction.
_REACH_ALLOWANCE = 0.5  # A limit state this far beyond a probe still matters.
_NOTABLE_JUMP = 0.5
_BEYOND_BAND = 1.0  # A narrow band has ended this far beyond its design point.
_STEEP_FACTOR = 3  # The side of a band is this many times as steep as the response at the medians.


@dataclass
class HiddenRegionSearch:
    """One search for missed regions of an event."""

    event: Event
    #: The event's probability so far. It decides how far out a region could matter.
    probability: float
    surrogate: GradientSurrogate
    runs: RunHistory
    source: GradientSource
    #: A unit vector that leads away from the known region, or None.
    retreat: Array | None
    #: Whether the runs sufficed to finish the search.
    is_complete: bool = True
    _directions: list[Array] = field(default_factory=list)

    def explore(self, explorer: Explorer) -> bool:
        """Run the exploration points. Return whether they showed the surrogate a new region."""
        runs = self.runs
        event = self.event
        design = ExplorationDesign(
            runs.space, self.probability, lambda u: self._margins(self.surrogate(u)), self.retreat
        )
        points = np.vstack(explorer.choose_points(design, event, runs))
        self.is_complete = len(points) <= runs.remaining
        runs.add_training_runs(points[: int(min(len(points), runs.remaining))])

        # The exploration of an earlier event may have met this one too.
        size_before = len(self.surrogate)
        u = runs.u
        values = runs.values
        shortfalls = self._shortfalls(u, values)
        worst = np.argsort(-shortfalls, kind="stable")[:_MAX_LEADS]
        explorer.leads = list(u[worst[shortfalls[worst] > _SUSPECT_SHORTFALL]])
        for row in np.flatnonzero(event.contains(values)).tolist():
            if not self._is_predicted_inside(u[[row]])[0]:
                self._follow(u[row], is_inside=True)
        for _ in range(_MAX_SAFE_SUSPECTS):
            shortfalls = np.where(event.contains(values), 0, self._shortfalls(u, values))
            row = int(shortfalls.argmax())
            if shortfalls[row] > _SUSPECT_SHORTFALL:
                self._follow(u[row], is_inside=False)
                u = np.delete(u, row, axis=0)
                values = np.delete(values, row, axis=0)
        return len(self.surrogate) > size_before

    @property
    def _reach(self) -> float:
        """The distance from the origin within which a missed region would matter."""
        return exploration.hidden_region_distance(self.probability)

    def _is_predicted_inside(self, u: Array) -> Array:
        return self.event.contains(self.surrogate(u))

    def _margins(self, values: Array) -> Array:
        """Return how far the values lie outside the event."""
        return hints.margins(self.event, values)

    def _shortfalls(self, u: Array, values: Array) -> Array:
        """Return the share of its predicted margin that each run lacks."""
        predicted = self._margins(self.surrogate(u))
        usual = np.abs(self._margins(self.runs.values[:1]))
        scale = np.maximum(predicted, usual)
        return (predicted - self._margins(values)) / np.where(scale > 0, scale, 1)

    def _follow(self, u: Array, is_inside: bool) -> None:
        """Probe in the direction in which the margin falls, until the surrogate proves right."""
        for step in range(_MAX_PROBES + 1):
            if self.runs.remaining < 1 + self.source.runs_each:
                self.is_complete = False
                return
            (run,) = self.source.at(u[None])
            mode = int(np.abs(run.values - self.event.system.combine(run.values)).argmin())
            gradient = self.event.side * gradient_in_u(self.runs.space, run)[mode]
            slope = float(np.linalg.norm(gradient))
            if not slope:
                if is_inside:  # nothing shows how far in this region reaches
                    raise GradientsDoNotServe
                return
            if step == 0 and self._lies_beyond_a_jump(run, mode, slope):
                raise GradientsDoNotServe
            if step == 0 and self._lies_beside_a_band(run, mode, gradient):
                raise GradientsDoNotServe
            if step and self._margins(run.values) < _REACH_ALLOWANCE * slope:
                if self.surrogate.gradient_error(run, mode) > _NOTABLE_GRADIENT_ERROR:
                    self.surrogate.add_region(run, mode)
                return
            probe = self._probe(-gradient / slope, slope) if step < _MAX_PROBES else None
            if probe is None:
                return
            u = probe

    def _lies_beyond_a_jump(self, run: GradientRun, mode: int, slope: float) -> bool:
        """Return whether a run lacks more margin than the error of its gradient can explain."""
        shortfall = self.event.side * (self.surrogate(run.u[None])[0, mode] - run.values[mode])
        explained = self.surrogate.gradient_error(run, mode) * np.linalg.norm(run.u)
        return bool(shortfall / slope > explained + _NOTABLE_JUMP)

    def _lies_beside_a_band(self, run: GradientRun, mode: int, gradient: Array) -> bool:
        """Return whether a steep slope leads into the event, and the event ends within reach.

        This takes one run, on the ray of the tangent plane's design point and well beyond it.
        """
        slope = np.linalg.norm(gradient)
        at_medians = gradient_in_u(self.runs.space, self.source.taken[0])[mode]
        if slope < _STEEP_FACTOR * np.linalg.norm(at_medians):
            return False
        design_point = gradient * (gradient @ run.u - self._margins(run.values)) / slope**2
        distance = np.linalg.norm(design_point)
        if not 0 < distance < self._reach:
            return False
        u, values = self.runs.add_training_runs((1 + _BEYOND_BAND / distance) * design_point[None])
        return len(u) > 0 and not self.event.contains(values)[0]

    def _turned_aside(self, direction: Array) -> Array:
        """Turn a direction away from the axis of the known region, if it is close to that."""
        if self.retreat is None or direction @ self.retreat > 0:
            return direction
        sideways = direction - (direction @ self.retreat) * self.retreat
        sine = float(np.linalg.norm(sideways))
        wanted = min(_MIN_SIDEWAYS / self._reach, 1)
        if not 0 < sine < wanted:
            return direction
        return wanted / sine * sideways - math.sqrt(1 - wanted**2) * self.retreat

    def _probe(self, direction: Array, slope: float) -> Array | None:
        """Run a probe in a new direction, and return it if the surrogate is too hopeful there."""
        direction = self._turned_aside(direction)
        if any(direction @ earlier > _SAME_DIRECTION for earlier in self._directions):
            return None
        self._directions.append(direction)
        u, values = self.runs.add_training_runs(self._reach * direction[None])
        if len(u) == 0:
            return None
        shortfall = self._margins(self.surrogate(u)) - self._margins(values)
        return u[0] if shortfall[0] > _NOTABLE_SHIFT * slope else None
