"""Follow a hint to the part of its hidden region that is nearest the origin.

The gradient at the hint is taken with a short step, since a band may be narrow. The search then
moves to the first of these points at which the margin is still unexpectedly low:

1. The design point of the tangent plane, or a point near it on the same ray. This suits a band or
   a half-space.
2. The hint with as many variables as possible put back at their medians, and then the nearest
   point at which the tangent plane is zero. This suits a corner, or a jump.

Once a run is in the event, bisection toward the origin finds where the region begins.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.hints import Hint, margins
from probfe.methods.common.weighted_samples import Event

# These are heuristics. Distances are in standard normal space.
_MAX_STEPS = 3
_SHORT_STEP = 0.02  # of the finite differences,
_LONG_STEP = 0.25  # or this if the response has noise
_RAY_OFFSETS = (0.0, 0.15, -0.15, 0.35, -0.35)  # from a design point, in this order
_KEPT_SHORTFALL = 0.25  # The hidden region still governs where this share of the shortfall is left.
_MIN_MOVE = 1  # A shorter step ends the search, if it ends in the event.
_NEWTON_OVERSHOOT = 1.2  # so that a step ends in the event
_FIRST_GROUPS = 8  # Variables are put back at their medians in this many groups, then in halves,
_MAX_NEEDED_GROUPS = 4  # until the hidden region proves to depend on more groups than this.
_BISECTIONS = 4
_FIRST_INWARD_STEP = 0.3
_RESOLUTION = 0.2  # of the bisection


class _Run(NamedTuple):
    u: Array
    margin: float
    shortfall: float


class _NoRun(Exception):
    """A run failed, or max_calls is spent."""


class FollowUp:
    """The search from one hint.

    Parameters
    ----------
    event : Event
        The event whose hidden region is sought.
    hint : Hint
        The run to start from.
    reach : float
        A region that begins farther than this from the origin does not matter.
    run_model : callable
        Runs the model, and returns the points and values of the successful runs.
    is_noisy : bool
        Whether the response has noise, which calls for longer finite differences.
    """

    def __init__(
        self,
        event: Event,
        hint: Hint,
        reach: float,
        run_model: Callable[[Array], tuple[Array, Array]],
        is_noisy: bool,
    ) -> None:
        self._event = event
        self._expected = hint.expected
        self._reach = reach
        self._run_model = run_model
        self._step = _LONG_STEP if is_noisy else _SHORT_STEP
        self._current = _Run(hint.u, hint.margin, hint.expected(hint.u[None])[0] - hint.margin)
        at_medians = abs(hint.expected(0 * hint.u[None])[0])
        self._least_shortfall = _KEPT_SHORTFALL * min(self._current.shortfall, at_medians)
        self._has_reset_variables = False
        #: The points that were run, apart from those of the finite differences.
        self.points = [hint.u]
        #: Whether the first tangent plane led straight to the region, and no jump was met on the
        #: way in. This is so for a second hot spot.
        self.is_plane = False
        self._slopes = np.zeros_like(hint.u)  # These two describe that plane.
        self._design_point = np.zeros_like(hint.u)

    def find_region(self) -> Array | None:
        """Return the nearest point found of the hidden region, or None if it does not matter."""
        try:
            if not self._approach():
                return None
            if self._current.margin <= 0:
                self._bisect_inward()
        except _NoRun:
            if self._current.margin > 0:
                return None
        return self._current.u

    def find_start_on_ray(self) -> Array:
        """Return where the event begins between the origin and a hint that is in the event."""
        with suppress(_NoRun):
            self._bisect_inward()
        return self._current.u

    def _approach(self) -> bool:
        """Move toward the region's design point. Return whether the region matters."""
        is_near = False
        for step_number in range(_MAX_STEPS):
            start = self._current
            gradient = self._gradient()
            if not gradient.any():
                self._reset_variables()
                break
            design_point = gradient * (gradient @ start.u - start.margin) / (gradient @ gradient)
            distance = float(np.linalg.norm(design_point))
            is_near = distance <= self._reach
            if not is_near and (
                start.margin > 0 or start.u @ start.u < (distance + _MIN_MOVE) ** 2
            ):
                return False
            if start.margin > 0 and self._expected(design_point[None])[0] <= 0:
                return False  # The hint is a far part of a known region, which was badly predicted.

            if self._move_to_ray(design_point):
                has_settled = np.linalg.norm(self._current.u - start.u) < _MIN_MOVE
                if self._current.margin <= 0 and (is_near or has_settled):
                    self.is_plane = step_number == 0
                    self._slopes = gradient
                    self._design_point = design_point
                    return is_near
                continue
            self._reset_variables()
            if self._current.margin > 0:
                step = -self._current.margin * gradient / (gradient @ gradient)
                self._move_to(self._current.u + _NEWTON_OVERSHOOT * step)
            if self._current.margin <= 0 or self._current is start:
                break
        has_come_near = is_near and np.linalg.norm(self._current.u) <= self._reach
        return bool(self._current.margin <= 0 or has_come_near)

    def _gradient(self) -> Array:
        """Take the gradient of the margin, with longer steps if rounding hides the short ones."""
        u, margin, _ = self._current
        gradient = (self._margins_at(u + self._step * np.eye(len(u))) - margin) / self._step
        if gradient.any() or self._step == _LONG_STEP or margin <= 0:
            return gradient
        self._step = _LONG_STEP
        return self._gradient()

    def _move_to_ray(self, design_point: Array) -> bool:
        """Look for the hidden region near a point, on its ray. Return whether it was found."""
        distance = np.linalg.norm(design_point)
        if not distance or self._expected(design_point[None])[0] < self._least_shortfall:
            return False  # The known region is there, and would cover up the hidden one.
        for offset in _RAY_OFFSETS:
            if self._move_to(design_point * (1 + offset / distance)):
                if self._current.margin > 0 and offset == 0:
                    self._try_to_enter(design_point * (1 + _RAY_OFFSETS[1] / distance))
                return True
        return False

    def _try_to_enter(self, u: Array) -> None:
        run = self._run(u)
        if run.margin <= 0:
            self._current = run

    def _move_to(self, u: Array) -> bool:
        """Run a point, and move there if the hidden region governs. Return whether it does."""
        run = self._run(u)
        if run.shortfall > self._least_shortfall:
            self._current = run
        return self._current is run

    def _reset_variables(self) -> None:
        """Put back at their medians the variables that the hidden region does not depend on."""
        if self._has_reset_variables:
            return
        self._has_reset_variables = True
        size = len(self._current.u)
        groups = np.array_split(np.arange(size), min(size, _FIRST_GROUPS))
        while groups:
            needed = [group for group in groups if not self._can_reset(group)]
            if len(needed) > _MAX_NEEDED_GROUPS:
                return
            groups = [
                half for group in needed if len(group) > 1 for half in np.array_split(group, 2)
            ]

    def _can_reset(self, variables: Array) -> bool:
        u = self._current.u.copy()
        u[variables] = 0
        if np.array_equal(u, self._current.u):
            return True
        if not u.any():
            return False
        run = self._run(u)
        has_left_event = self._current.margin <= 0 < run.margin
        if run.shortfall > self._least_shortfall and not has_left_event:
            self._current = run
        return self._current is run

    def _bisect_inward(self) -> None:
        """Move along the ray toward the origin, to where the event begins."""
        inside = float(np.linalg.norm(self._current.u))
        if not inside:
            return
        direction = self._current.u / inside
        outside = 0.0
        distance = max(inside - _FIRST_INWARD_STEP, inside / 2)
        for _ in range(_BISECTIONS):
            run = self._run(distance * direction)
            if run.margin <= 0:
                self._current = run
                inside = distance
            else:
                outside = distance
                on_plane = self._slopes @ (run.u - self._design_point)
                self.is_plane &= bool(run.margin < on_plane + self._least_shortfall)
            if inside - outside <= _RESOLUTION:
                return
            distance = (inside + outside) / 2

    def _run(self, u: Array) -> _Run:
        margin = self._margins_at(u[None])[0]
        self.points.append(u)
        return _Run(u, margin, self._expected(u[None])[0] - margin)

    def _margins_at(self, u: Array) -> Array:
        evaluated, values = self._run_model(u)
        if not np.array_equal(evaluated, u):
            raise _NoRun
        return margins(self._event, values)
