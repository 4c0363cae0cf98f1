"""Check a first-order answer, from the search's own runs and at most five more.

Two runs test for curvature, one for a second failure region, and two for variables that act only
farther out. A system takes two more. Each check returns a list of warnings, empty if it passes.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.methods.base import Response
from probfe.methods.local.finite_differences import FiniteDifferences
from probfe.methods.local.mpp_search import DesignPoint
from probfe.results.reliability import ReliabilityResult

#: The most runs that the checks of one design point take.
MAX_CHECK_RUNS = 5

# The rest are heuristics. Distances are in standard deviations.

#: The logarithm of the factor on the probability that is worth a warning: exp(0.3) = 1.35.
NOTABLE_LOG_FACTOR = 0.3
#: Two points that are nearer to each other than this have no clear direction between them.
MIN_SEPARATION = 0.3
#: A design point beyond this distance is not examined: its probability is under 2e-33.
MAX_DISTANCE = 12

# The probe for curvature moves the variables by unequal amounts, so that their effects do not
# cancel. It is turned if its cosine with the normal is above the limit.
_PROBE_SIZES = (0.9, 1.1)
_MAX_PROBE_COSINE = 0.7

# A variable's share of the normal has grown if it is above this floor plus this multiple of its
# share at the means.
_GROWTH_FLOOR = 0.3
_GROWTH_FACTOR = 10
_NOTABLE_SECOND_REGION = 0.1  # as a share of the first region's probability
# A run is clearly nearer than the design point if it is within this share of its distance, less
# this margin.
_NEARER_SHARE = 0.95
_NEARER_MARGIN = 0.05

_INACTIVE_ALPHA = 0.01  # a variable whose alpha is smaller has no effect at the design point
_MIN_INACTIVE_MOVE = 2
_MAX_INACTIVE_MOVE = 4
_NOTABLE_INACTIVE_LOG_FACTOR = 0.15
_MAX_LISTED_NAMES = 10


def normal_hazard_rate(beta: float) -> float:
    """Return phi(b) / Phi(-b) for b = |beta|: how fast the logarithm of a normal tail falls."""
    return math.sqrt(2 / math.pi) / special.erfcx(abs(beta) / math.sqrt(2))


def check_curvature(surface: FiniteDifferences, point: DesignPoint) -> list[str]:
    """Warn if the limit state departs from its tangent plane.

    Two runs on that plane, about one std away in every variable, show its mean departure.
    """
    dimension = len(point.u)
    distance = float(np.linalg.norm(point.u))
    if dimension == 1 or distance > MAX_DISTANCE or surface.response.remaining < 2:
        return []
    probes = point.u + np.outer([-1, 1], tangent_probe(point.normal))
    try:
        residuals = surface.response(probes) - point.value
    except ModelError:
        return []

    # The mean of the residuals shows curvature. Their difference shows a wrong slope, as at a kink.
    noise = point.plane.noise
    slope_noise = 2 * noise + 2 * math.sqrt(dimension) * point.plane.slope_noise
    log_factor_per_unit = normal_hazard_rate(distance) / np.linalg.norm(point.gradient)
    symmetric = max(abs(residuals.mean()) - 2 * noise, 0) * log_factor_per_unit
    antisymmetric = max(np.ptp(residuals) / 2 - slope_noise, 0) * log_factor_per_unit
    if symmetric + antisymmetric**2 / 2 < NOTABLE_LOG_FACTOR:
        return []
    return [
        "The limit state is strongly curved or has a kink near the design point, which a "
        "first-order method leaves out, so the probability may be far off. Use 'auto'."
    ]


def tangent_probe(normal: Array) -> Array:
    """Return an offset in the tangent plane that is as long as a typical random one."""
    dimension = len(normal)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], dimension)
    offset = signs * np.linspace(*_PROBE_SIZES, dimension)
    if abs(offset @ normal) > _MAX_PROBE_COSINE * np.linalg.norm(offset):
        offset[np.abs(normal).argmax()] *= -1
    offset -= normal * (normal @ offset)
    offset *= math.sqrt(dimension - 1) / np.linalg.norm(offset)
    return offset


def check_far_side(point: DesignPoint, means: DesignPoint) -> list[str]:
    """Warn if the slope at the design point leads away from the response at the means."""
    to_means = means.u - point.u
    if np.linalg.norm(to_means) < MIN_SEPARATION:
        return []
    if (point.normal @ to_means) * (means.value - point.value) >= 0:
        return []
    return [
        "The search ended on the far side of a region, past a nearer crossing of the level, "
        "so the result is wrong. Use 'auto'."
    ]


def check_other_regions(
    surface: FiniteDifferences, point: DesignPoint, means: DesignPoint
) -> list[str]:
    """Warn if the design point's level seems to be reached somewhere else too."""
    distance = float(np.linalg.norm(point.u))
    margin = means.value - point.value
    if not MIN_SEPARATION + np.linalg.norm(means.u) < distance < MAX_DISTANCE or not margin:
        return []
    if warnings := check_far_side(point, means):
        return warnings
    if surface.response.remaining < 1:
        return ["max_calls left no run to look for a second design point on the opposite side."]

    opposite_distance = _distance_to_opposite_crossing(surface, point, means)
    notable = special.log_ndtr(-distance) + np.log(_NOTABLE_SECOND_REGION)
    if special.log_ndtr(-opposite_distance) > notable or _crossed_nearer(surface, point, margin):
        return [
            "The level is reached in a second region too, which a first-order method leaves out, "
            "so the probability beyond it is too low. Use 'auto'."
        ]
    return _check_inactive_variables(surface, point, distance)


def _distance_to_opposite_crossing(
    surface: FiniteDifferences, point: DesignPoint, means: DesignPoint
) -> float:
    """Run the design point's mirror image, and extrapolate to where the level is reached there."""
    # A variable that had no slope at the means, and leads at the design point, may act alike in
    # both directions. If there are such variables, only they are mirrored.
    grown = np.abs(point.normal) > _GROWTH_FLOOR + _GROWTH_FACTOR * np.abs(means.normal)
    mirrored = np.where(grown, -point.u, point.u) if grown.any() else -point.u
    try:
        margin_share = (surface.value(mirrored) - point.value) / (means.value - point.value)
    except ModelError:  # it is reported among the failed runs
        return math.inf
    if margin_share < 1:
        return float(np.linalg.norm(point.u)) / (1 - margin_share)
    return math.inf


def _crossed_nearer(surface: FiniteDifferences, point: DesignPoint, margin: float) -> bool:
    """Return whether any run was past the level, clearly nearer the origin than the design point.

    `margin` is the response at the means, less the level.
    """
    radius = _NEARER_SHARE * float(np.linalg.norm(point.u)) - _NEARER_MARGIN
    return any(
        (value - point.value) / margin < 0 and np.linalg.norm(u) < radius
        for u, value in surface.tried
    )


def _check_inactive_variables(
    surface: FiniteDifferences, point: DesignPoint, distance: float
) -> list[str]:
    """Warn if variables with no slope act farther out, as the lesser one under a max() does.

    Two runs move them all, one way and the other.
    """
    space = surface.space
    plane = point.plane
    inactive = np.abs(space.importance(point.normal)) < _INACTIVE_ALPHA
    if not inactive.any() or surface.response.remaining < 2:
        return []
    move = min(max(distance, _MIN_INACTIVE_MOVE), _MAX_INACTIVE_MOVE)
    scores = space._u_to_z(point.u)
    x = np.array([space._z_to_x(scores + sign * move * inactive) for sign in (-1, 1)])
    try:
        residuals = surface.response.at(x) - plane.level - (x - plane.x) @ plane.slopes
    except ModelError:
        return []  # a failed run says little, so far out in many variables at once
    shift = np.abs(residuals).max() / np.linalg.norm(point.gradient)
    # As a curvature, this moves beta by shift / move^2, and log(pf) by beta times that.
    if max(distance, 1) * shift / move**2 < _NOTABLE_INACTIVE_LOG_FACTOR:
        return []
    names = ", ".join(np.array(space.names)[inactive][:_MAX_LISTED_NAMES])
    return [
        f"Some of {names} have no effect at the design point but a large one farther out, "
        "which a first-order method leaves out. Use 'auto'."
    ]


def check_mode_intersection(
    response: Response, modes: Sequence[ReliabilityResult], system: ReliabilityResult
) -> list[str]:
    """Warn if the system's limit state is not where the planes of its modes intersect.

    Where modes must fail together, their planes meet far from where they were taken.
    """
    if not system.design_point or response.remaining < 1:
        return []

    def standard_point(result: ReliabilityResult) -> Array:
        return response.space.to_standard(np.array(list(result.design_point.values())))

    u = standard_point(system)
    mode_points = [standard_point(mode) for mode in modes]
    if np.linalg.norm(u - mode_points, axis=1).min() < MIN_SEPARATION:
        return []
    # The system's margin should change its sign between just short of that point and just past it.
    share = NOTABLE_LOG_FACTOR / normal_hazard_rate(system.beta) / np.linalg.norm(u)
    before, after = response.system.combine(response.attempt(np.outer([1 - share, 1 + share], u)))
    if before * after <= 0 and all(len(mode.design_points) <= 1 for mode in modes):
        return []
    return ["The modes do not meet where their planes do, so pf may be far off. Use 'auto'."]


def check_failed_runs(surface: FiniteDifferences) -> list[str]:
    """Warn if any run of the search failed."""
    if not surface.failures:
        return []
    first_error = " ".join(str(surface.failures[0]).split())
    return [
        "The model failed at some points, and the search stepped back from them. The result takes "
        f"the response to go on smoothly there. The first: {first_error}"
    ]
