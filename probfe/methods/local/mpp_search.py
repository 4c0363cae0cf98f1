"""Search for a design point, or most probable point (MPP), of a response or of a plane.

Each iteration has four steps:

1. Linearise the response, and predict the design point from that linearisation.
2. Scale the step to that point by the curvature seen so far (see `bfgs`).
3. Stop if the step is small enough.
4. Halve the step until it is an improvement, and move there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from probfe.core.errors import ConvergenceError, ModelError
from probfe.core.typing import Array
from probfe.methods.local.bfgs import StepScaler
from probfe.methods.local.finite_differences import Plane
from probfe.methods.local.search_targets import Iterate, QuantileTarget, SearchTarget, ZeroTarget

_MIN_GRADIENT = 1e-150  # the square of a much smaller one would underflow

# The rest are heuristics. Lengths are in standard deviations.
_FIRST_STEP_LIMIT = 8.0  # a model may well break down farther out
_STEP_LIMIT_GROWTH = 4  # a step may be this many times as long as any that has succeeded
_MAX_HALVINGS = 12
_POINT_TOLERANCE_FACTOR = 10  # the point may still move by this many times the tolerance on beta
# A search on a plane costs no run, so it can afford to be thorough.
_PLANE_TOLERANCE = 1e-7
_PLANE_MAX_ITERATIONS = 500
# A search has stalled if its last few steps are not much shorter than the shortest before them.
_STALL_WINDOW = 3
_STALL_RATIO = 0.7
# Over a few difference steps, the merit function is no better known than the slope is. So a step
# that short is accepted without a test. Exact slopes have a fixed length in place of that.
_UNTESTED_DIFFERENCE_STEPS = 3
_UNTESTED_LENGTH_IF_EXACT = 1e-3


class Surface(Protocol):
    """A function of the standard normal variables that a search can evaluate and linearise."""

    def value(self, u: Array) -> float:
        """Return the value at one point."""

    def tangent(self, u: Array) -> Plane:
        """Return the linearisation at one point."""

    def improve_accuracy(self, u: Array) -> bool:
        """Make the tangents more accurate, and return whether that could still be done."""


@dataclass(frozen=True)
class DesignPoint:
    """A point of a search in standard normal space, its response, and the last linearisation."""

    u: Array
    value: float
    plane: Plane

    @property
    def gradient(self) -> Array:
        """The gradient in standard normal space."""
        return self.plane.gradient(self.u)

    @property
    def normal(self) -> Array:
        """The gradient, scaled to unit length unless it is zero."""
        gradient = self.gradient
        return gradient / (np.linalg.norm(gradient) or 1.0)

    @property
    def beta(self) -> float:
        """The distance from the origin, which is positive if the response falls outward."""
        distance = float(np.linalg.norm(self.u))
        return math.copysign(distance, -self.normal @ self.u) + 0.0  # so that -0.0 becomes 0.0


#: A rule that predicts the design point from a target, a linearisation and the current point.
Predictor = Callable[[SearchTarget, Plane, Array], Array]


def predict_in_normal_space(target: SearchTarget, plane: Plane, u: Array) -> Array:
    """Predict the design point, taking the response as linear in the standard normal variables."""
    return target.solve_linear(u, plane.value(u), nonzero_gradient(plane, u))


def predict_in_physical_space(target: SearchTarget, plane: Plane, u: Array) -> Array:
    """Predict the design point, taking the response as linear in the physical variables.

    The prediction in normal space is used instead if this one fails, or points the other way.
    """
    fallback = predict_in_normal_space(target, plane, u)
    try:
        point = design_point_of_plane(target, plane, u).u
    except ConvergenceError:  # bounded variables cannot take this plane to zero
        return fallback
    return point if (point - u) @ (fallback - u) > 0 else fallback


def nonzero_gradient(plane: Plane, u: Array) -> Array:
    """Return the gradient in standard normal space, or raise a ConvergenceError if it vanishes."""
    gradient = plane.gradient(u)
    if np.linalg.norm(gradient) > _MIN_GRADIENT:
        return gradient
    point = plane.space.by_name(plane.space.to_physical(u))
    where = ", ".join(f"{name}={value:.6g}" for name, value in point.items())
    raise ConvergenceError(
        f"The response has no slope at {where}, so a first-order method has no direction to take. "
        "Use 'auto', or check that the response depends on the random variables."
    )


def design_point_of_plane(
    target: SearchTarget, plane: Plane, start: Array | None = None
) -> DesignPoint:
    """Find a plane's design point under the variables' true distributions. It costs no run."""
    if start is None:
        start = np.zeros(len(plane.x))
    if isinstance(target, QuantileTarget):
        start = predict_in_normal_space(target, plane, start)
    point = search(
        target, plane, start, predict_in_normal_space, _PLANE_TOLERANCE, _PLANE_MAX_ITERATIONS
    )
    return DesignPoint(point.u, point.value, plane)


def search(
    target: SearchTarget,
    surface: Surface,
    start: Array,
    predict: Predictor,
    tolerance: float,
    max_iterations: int,
    plane: Plane | None = None,
    on_iteration: Callable[[DesignPoint], None] = lambda estimate: None,
) -> DesignPoint:
    """Iterate until beta moves by under `tolerance`, and the point by under ten times that.

    `plane` is the linearisation at `start`, if it is known already. `on_iteration` is given each
    estimate. A `ConvergenceError` carries the last one as its `partial`.
    """
    if plane is None:
        current = Iterate(start, surface.value(start))
        plane = surface.tangent(start)
    else:
        current = Iterate(start, plane.level)
    if target == QuantileTarget(0.0):  # the sphere is a single point
        return DesignPoint(current.u, current.value, plane)

    estimate = None
    scaler = StepScaler(len(start))
    step_limit = _FIRST_STEP_LIMIT
    step_lengths: list[float] = []
    try:
        for _ in range(max_iterations):
            u = current.u
            gradient = nonzero_gradient(plane, u)
            normal = target.constraint_normal(u, gradient)
            step = scaler.scale(u, predict(target, plane, u) - u, normal)
            step_lengths.append(float(np.linalg.norm(step)))
            estimate, change = _estimate_and_change(target, plane, current, step)
            on_iteration(estimate)
            if _has_converged(plane, u, gradient, change, step_lengths[-1], tolerance):
                return estimate

            if _has_stalled(step_lengths) and surface.improve_accuracy(u):
                plane = surface.tangent(u)
                continue
            fraction = min(1.0, step_limit / step_lengths[-1])
            accepted = _line_search(target, surface, plane, current, step * fraction, fraction)
            if accepted is not None:
                moved = float(np.linalg.norm(accepted.u - u))
                step_limit = max(step_limit, _STEP_LIMIT_GROWTH * moved)
                current = accepted
            elif predict is not predict_in_normal_space:  # the response is far from linear in x
                predict = predict_in_normal_space
                scaler = StepScaler(len(u))
                step_lengths = []
            elif surface.improve_accuracy(u):
                scaler = StepScaler(len(u))
            else:
                raise ConvergenceError(
                    "The design-point search is stuck: no step improves on its last point. "
                    "The response may have a kink or a jump there. Use 'auto'."
                )
            plane = surface.tangent(current.u)
        raise ConvergenceError(
            f"The design-point search did not converge in {max_iterations} iteration(s): its last "
            f"step was {step_lengths[-1]:.2g} std. Raise max_iterations, or use 'auto'."
        )
    except ConvergenceError as error:
        error.partial = estimate
        raise


def _estimate_and_change(
    target: SearchTarget, plane: Plane, current: Iterate, step: Array
) -> tuple[DesignPoint, float]:
    """Return the best estimate so far, and how much the step would change the response."""
    next_u = target.project(current.u + step)
    if isinstance(target, ZeroTarget):
        return DesignPoint(next_u, 0.0, plane), abs(current.value)
    return DesignPoint(current.u, current.value, plane), abs(plane.value(next_u) - current.value)


def _has_converged(
    plane: Plane, u: Array, gradient: Array, change: float, step_length: float, tolerance: float
) -> bool:
    """Return whether a step is within the tolerance, plus what noise alone could cause."""
    slope = float(np.linalg.norm(gradient))
    noise = plane.noise / slope  # in standard deviations, as the tolerance is
    # Noise also turns the gradient, which moves the predicted point sideways.
    sideways_noise = 2 * plane.slope_noise / slope * math.sqrt(len(u)) * np.linalg.norm(u)
    point_tolerance = _POINT_TOLERANCE_FACTOR * tolerance + sideways_noise + 2 * noise
    return bool(change / slope <= tolerance + 2 * noise and step_length <= point_tolerance)


def _has_stalled(step_lengths: list[float]) -> bool:
    """Return whether the steps are under one standard deviation, but have stopped shrinking."""
    if len(step_lengths) < 2 * _STALL_WINDOW:
        return False
    recent = step_lengths[-_STALL_WINDOW:]
    earlier = step_lengths[:-_STALL_WINDOW]
    return min(recent) > _STALL_RATIO * min(earlier) and recent[-1] < 1


def _line_search(
    target: SearchTarget,
    surface: Surface,
    plane: Plane,
    start: Iterate,
    step: Array,
    fraction: float,
) -> Iterate | None:
    """Halve a step until the model runs there and the target accepts it, or return None.

    `step` is `fraction` of the full step.
    """
    gradient = plane.gradient(start.u)
    length = np.linalg.norm(step)
    slopes_are_differences = plane.step < 1
    untested_length = _UNTESTED_LENGTH_IF_EXACT
    if slopes_are_differences:
        untested_length = _UNTESTED_DIFFERENCE_STEPS * plane.step
    for halvings in range(_MAX_HALVINGS):
        divisor = 2**halvings
        u = target.project(start.u + step / divisor)
        try:
            trial = Iterate(u, surface.value(u))
        except ModelError:
            continue
        if length < untested_length:
            return trial
        if target.accepts_step(start, trial, gradient, fraction / divisor):
            return trial
        if slopes_are_differences and length / divisor < plane.step:
            break
    return None
