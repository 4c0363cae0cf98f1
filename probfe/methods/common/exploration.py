"""Choose exploration points: model runs that reveal failure regions which a method has missed.

A hidden region is taken to be a half-space of standard normal space, at the distance where it
would still add a tenth to the probability. It may face any way, or lie along one or a few
variables. A safe run inside such a half-space rules it out.

Many such half-spaces and many candidate points are drawn at random. Points are then chosen
greedily, each to rule out as many half-spaces as it can, until few are left. In many variables
a point lies far out, though no single variable goes much past that distance.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.variables.transform import Space

# These constants are heuristics. 'auto' uses them, so they were chosen on benchmarks/problems.json.
_HIDDEN_SHARE = 0.1  # of the probability: a region that adds this much should be found
_NEGLIGIBLE_SHARE = 0.05  # of the probability: this much may lie beyond the negligible radius
_HALF_SPACES = 3000
_CANDIDATES = 1000
_MAX_POINTS = 28
_COVERAGE = 0.13  # the share of all half-spaces that one point lies in
_UNCOVERED_SHARE = 0.02  # of the half-spaces: stop when no more than this is left
_MIN_GAIN = 0.004  # of the half-spaces: a point that rules out fewer is not worth a run
# These three are multiples of the distance to the half-spaces.
_NEARLY_INSIDE = 0.98  # a safe run that comes this far rules a half-space out
COORDINATE_LIMIT = 1.08  # a coordinate this large lies inside the half-space along its axis
_SCORE_LIMIT = 1.5  # no variable's normal score goes farther, even under correlation
_CLIPPING_PASSES = 8
_MIN_FREE_SHARE = 0.25  # of the candidates, which should lie outside the known region
_MAX_RETREAT_STEPS = 4

_TINY_PROBABILITY = 1e-300  # stands in for zero, at which the radius would be infinite


def hidden_region_distance(probability: float) -> float:
    """Return the distance from the origin to a half-space that adds a tenth to a probability."""
    return float(-special.ndtri(_HIDDEN_SHARE * min(probability, 0.5)))


def negligible_radius(size: int, probability: float) -> float:
    """Return the radius, in `size` variables, beyond which lies a twentieth of a probability."""
    return math.sqrt(special.chdtri(size, _NEGLIGIBLE_SHARE * max(probability, _TINY_PROBABILITY)))


def choose_exploration_points(
    space: Space,
    reach: float,
    safe: Array,
    known: Callable[[Array], Array],
    seed: int,
    retreat: Array | None = None,
) -> Array:
    """Choose exploration points that lie in most of the half-spaces not yet ruled out.

    Parameters
    ----------
    space : Space
        The random variables.
    reach : float
        The distance from the origin to the half-spaces.
    safe : ndarray of shape (k, n)
        Runs that are known to lie outside the event, in standard normal space.
    known : callable
        Returns, for an array of points, whether each is already expected inside the event.
    seed : int
        The seed of the random half-spaces and candidates.
    retreat : ndarray of shape (n,), optional
        A unit vector that leads away from the known region. In many variables, a slight curvature
        can put nearly all candidates inside that region. They are then moved out along this.
    """
    generator = np.random.default_rng(seed)
    dense = generator.standard_normal((_HALF_SPACES // 2, len(space)))
    normals = _unit_vectors(np.vstack([dense, _sparse_directions(space, generator)]))
    ruled_out = (normals @ safe.T >= _NEARLY_INSIDE * reach).any(axis=1)
    hidden = ~known(reach * normals) & ~ruled_out

    candidates = far_candidates(space, reach, generator)
    if retreat is not None:
        candidates = move_out(candidates, known, reach * retreat)
    candidates = candidates[~known(candidates)]
    covers = (candidates @ normals[hidden].T >= reach).astype(np.float32)
    return candidates[_greedy_cover(covers)]


def move_out(candidates: Array, known: Callable[[Array], Array], step: Array) -> Array:
    """Move the candidates in the known region by steps, until enough of them lie outside it."""
    for _ in range(_MAX_RETREAT_STEPS):
        inside = known(candidates)
        if 1 - inside.mean() >= _MIN_FREE_SHARE:
            break
        candidates = candidates + np.outer(inside, step)
    return candidates


def _greedy_cover(covers: Array) -> list[int]:
    """Choose candidates. `covers[i, j]` is 1 if candidate i lies in half-space j."""
    chosen: list[int] = []
    if len(covers) == 0:
        return chosen
    uncovered = np.ones(covers.shape[1], np.float32)
    while uncovered.sum() > _UNCOVERED_SHARE * _HALF_SPACES and len(chosen) < _MAX_POINTS:
        gains = covers @ uncovered
        if gains.max() < _MIN_GAIN * _HALF_SPACES:
            break
        best = int(gains.argmax())
        chosen.append(best)
        uncovered *= 1 - covers[best]
    return chosen


def _unit_vectors(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def sparse_normals(space: Space, generator: np.random.Generator) -> Array:
    """Draw the unit normals of planes that depend on one, two or three variables."""
    return _unit_vectors(_sparse_directions(space, generator))


def _sparse_directions(space: Space, generator: np.random.Generator) -> Array:
    """Draw the gradients of functions of one, two and three variables, a third of each kind."""
    count = _HALF_SPACES // 2
    slopes = np.zeros((count, len(space)))
    for first_row in (0, count // 3, 2 * count // 3):
        rows = np.arange(first_row, count)
        columns = generator.integers(len(space), size=len(rows))
        slopes[rows, columns] = generator.standard_normal(len(rows))
    return space._gradient_in_u(slopes)


def far_candidates(space: Space, reach: float, generator: np.random.Generator) -> Array:
    """Draw points that are far enough out for each to lie in a good share of the half-spaces."""
    dimension = len(space)
    limit = COORDINATE_LIMIT * reach
    cosine = 1.0
    if dimension > 1:  # that of the half-angle of a cone which holds this share of all directions
        cosine = math.sqrt(special.betaincinv(0.5, (dimension - 1) / 2, 1 - 2 * _COVERAGE))
    radius = max(reach / cosine, limit)
    points = radius * _unit_vectors(generator.standard_normal((_CANDIDATES, dimension)))
    # Clipping and rescaling by turns leaves many coordinates at the limit.
    for _ in range(_CLIPPING_PASSES):
        points = radius * _unit_vectors(np.clip(points, -limit, limit))
    return limit_scores(space, points, reach)


def limit_scores(space: Space, points: Array, reach: float) -> Array:
    """Scale down each point at which correlation takes a variable far beyond the reach."""
    largest_scores = np.abs(space._u_to_z(points)).max(axis=1, keepdims=True)
    return points * np.minimum(1, _SCORE_LIMIT * reach / largest_scores)
