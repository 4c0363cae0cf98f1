"""Keep the solutions of a few load patterns on one stiffness, and write loadings as sums of them.

The first pattern is a run's own loading. A later loading that is no sum of the patterns adds the
part of it that is missing, so there are as many solves as the loadings have dimensions.
"""

import functools
import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import linalg

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.backend import Backend, solve_with
from probfe.fe.problem import Problem
from probfe.fe.solution import Solution
from probfe.fe.stress import StressField
from probfe.part.superposition.load_space import LoadSpace

_LOGGER = logging.getLogger(__name__)

T = TypeVar("T")

#: A sum of patterns may miss each channel of a loading by this share. That is above the rounding
#: of the sum, and far below a solver's error.
_SPAN_TOLERANCE = 1e-10
_ROUNDING = 1e-13  # a smaller share of a channel's size is left out of a pattern
#: The errors of the stored solutions add up as the root of the sum of the terms' squares. That may
#: be this many times the size of the sum, so that a solver's error of 3e-8 stays well below 1e-6.
#: Being above the root of `_MAX_PATTERNS`, it also makes every exchange of a pattern a gain.
MAX_AMPLIFICATION = 8.0

# These constants are heuristics.
_MAX_PATTERNS = 48
_MAX_NODES_OF_ALL_PATTERNS = 20_000_000  # they take about 150 bytes each
# A loading that misses the patterns by this share is a pattern as it stands, like a new load case.
_DISTINCT_SHARE = 0.3
_MAX_FAILURES = 3  # after so many failed solves, no further pattern is tried
_SAMPLED_ELEMENTS = 5000  # those in which the size of a stress field is measured
_INNER_POINT = (0.25, 0.25, 0.25)  # local coordinates that lie inside every type of element


@dataclass(eq=False)
class _Pattern:
    amounts: Array
    solution: Solution
    #: What has been derived from the solution, such as the stress at the nodes.
    derived: dict[Hashable, Array]


class StoredSolutions:
    """The solved load patterns of the problems that have the stiffness of `reference`.

    `solution` is that of the reference problem, and `backend` solves the further patterns. Nothing
    is computed until a second loading is met.
    """

    def __init__(self, reference: Problem, solution: Solution, backend: Backend) -> None:
        self.reference = reference
        #: The reference's solution. It also stands for the mesh and the materials of all patterns.
        self.first = solution
        self._backend = backend
        self._patterns: list[_Pattern] = []
        #: The largest size that each channel has had in a loading that became a pattern.
        self._scales = np.zeros(0)
        self._failures = 0
        #: What depends on all the patterns, and is dropped when they change.
        self._cache: dict[Hashable, Any] = {}

    @functools.cached_property
    def space(self) -> LoadSpace:
        """The space of the loadings. Its first use makes the reference the first pattern."""
        space = LoadSpace(self.reference)
        amounts = space.amounts(self.reference)
        self._scales = _channel_sizes(space, amounts)
        if amounts.any():
            self._patterns = [_Pattern(amounts, self.first, {})]
        return space

    def __len__(self) -> int:
        return len(self._patterns)

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return `compute()`, and keep it for as long as the patterns stay the same."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def stack(self, key: Hashable, derive: Callable[[Solution], Array]) -> Array:
        """Return `derive(solution)` of each pattern, along a first axis. Each is computed once."""
        for pattern in self._patterns:
            if key not in pattern.derived:
                pattern.derived[key] = derive(pattern.solution)
        return np.array([pattern.derived[key] for pattern in self._patterns])

    def coefficients(self, amounts: Array) -> Array:
        """Return the factor on each pattern for some loadings, as (loadings, patterns).

        Patterns are solved as they are needed. A loading that cannot be served gets NaN.
        """
        is_wanted = np.asarray(np.isfinite(amounts).all(axis=1))
        amounts = self.space.pad(np.where(is_wanted[:, None], amounts, 0.0))
        refusals = 0
        exchanges = 0
        while True:
            coefficients, misses = self._project(amounts)
            amplifications = self._amplifications(coefficients)
            is_missing = is_wanted & ~(misses <= _SPAN_TOLERANCE)
            cancels = is_wanted & ~is_missing & (amplifications > MAX_AMPLIFICATION)
            if max(self._failures, refusals) >= _MAX_FAILURES:
                break
            if is_missing.any() and len(self) < self._capacity:
                row = np.where(is_missing, misses, 0).argmax()
                is_solved = self._add_pattern(amounts[row])
            elif cancels.any() and exchanges <= len(self):
                row = np.where(cancels, amplifications, 0).argmax()
                is_solved = self._exchange_pattern(amounts[row], coefficients[row])
                exchanges += 1
            else:
                break
            if not is_solved:
                is_wanted[row] = False
                refusals += 1
        coefficients[~is_wanted | is_missing | cancels] = np.nan
        return coefficients

    def solution(self, problem: Problem, coefficients: Array, modulus: float) -> Solution:
        """Return the sum of the patterns for one run, whose moduli are `modulus` times theirs."""
        solutions = [pattern.solution for pattern in self._patterns]
        displacement = sum(
            factor * solution.displacement
            for factor, solution in zip(coefficients, solutions, strict=True)
        )
        fields = [solution.stress for solution in solutions]
        stress = _add_fields(problem, fields, modulus * coefficients)
        return Solution(problem, np.asarray(displacement), stress)

    @property
    def _capacity(self) -> int:
        return min(_MAX_PATTERNS, _MAX_NODES_OF_ALL_PATTERNS // len(self.reference.points))

    def _project(self, amounts: Array) -> tuple[Array, Array]:
        """Return the least-squares coefficients, and the share by which they miss each loading.

        That is the worst share among the channels, so that a small load is not lost beside a large
        one in another unit.
        """
        space = self.space
        key = ("projection", space.membership.shape)
        patterns, inverse, scales = self.cached(key, self._prepare_projection)
        coefficients = amounts @ inverse
        sizes = _channel_sizes(space, amounts)
        # A channel that is zero in a loading is compared with its usual size at that load level.
        levels = (sizes / np.where(scales > 0, scales, np.inf)).max(axis=1, initial=0)
        sizes = np.maximum(sizes, np.minimum(levels, 1)[:, None] * scales)
        residuals = _channel_sizes(space, amounts - coefficients @ patterns)
        return coefficients, (residuals / np.where(sizes > 0, sizes, 1)).max(axis=1, initial=0)

    def _prepare_projection(self) -> tuple[Array, Array, Array]:
        """Return the patterns' amounts, their pseudo-inverse, and the scale of each channel."""
        membership = self.space.membership
        scales = np.pad(self._scales, (0, membership.shape[1] - len(self._scales)))
        patterns = self.space.pad([pattern.amounts for pattern in self._patterns])
        units = membership @ np.where(scales > 0, scales, 1)
        if not len(self):
            return patterns, patterns.T, scales
        return patterns, linalg.pinv(patterns / units, rtol=0) / units[:, None], scales

    def _amplifications(self, coefficients: Array) -> Array:
        """Return by what factor each sum magnifies the relative errors of its terms."""
        worst = np.ones(len(coefficients))
        if len(self) < 2:
            return worst
        for gram in self.cached("grams", self._gram_matrices):
            terms = coefficients**2 @ gram.diagonal()
            total = ((coefficients @ gram) * coefficients).sum(axis=1)
            total = np.maximum(total, np.finfo(float).eps * terms)
            worst = np.maximum(worst, terms / np.where(total > 0, total, 1))
        return np.sqrt(worst)

    def _gram_matrices(self) -> list[Array]:
        """Return the inner products of the patterns' stresses, and those of their displacements."""
        topology = self.reference._topology
        elements = np.arange(
            0, topology.element_count, topology.element_count // _SAMPLED_ELEMENTS + 1
        )
        stresses = self.stack("stress sample", lambda s: s.stress.sample(elements, _INNER_POINT))
        displacements = np.array([p.solution.displacement[topology.used] for p in self._patterns])
        fields = [field.reshape(len(self), -1) for field in (stresses, displacements)]
        return [field @ field.T for field in fields]

    def _add_pattern(self, amounts: Array) -> bool:
        """Solve what a loading lacks of a sum of the patterns, and return whether that worked."""
        space = self.space
        sizes = _channel_sizes(space, amounts)
        self._scales = np.maximum(np.pad(self._scales, (0, len(sizes) - len(self._scales))), sizes)
        patterns, inverse, scales = self._prepare_projection()
        # Without BLAS, equal columns give equal results, as supports that overlap require.
        residual = amounts - ((amounts @ inverse)[:, None] * patterns).sum(axis=0)
        units = space.membership @ np.where(scales > 0, scales, 1)
        share = np.linalg.norm(residual / units) / np.linalg.norm(amounts / units)
        self._cache.clear()
        if share < _DISTINCT_SHARE:
            floors = _ROUNDING * (space.membership @ sizes)
            amounts = np.where(np.abs(residual) > floors, residual, 0.0)
            if not amounts.any():
                return False
            amounts /= share
        pattern = self._solve(amounts)
        if pattern is not None:
            self._patterns = [*self._patterns, pattern]
        return pattern is not None

    def _exchange_pattern(self, amounts: Array, coefficients: Array) -> bool:
        """Solve a loading whose terms cancel, and put it in the place of the largest of them.

        The patterns span the same loadings as before, but their solutions are less alike.
        """
        shares = []
        for gram in self.cached("grams", self._gram_matrices):
            total = max(coefficients @ gram @ coefficients, np.finfo(float).tiny)
            with np.errstate(over="ignore"):
                shares.append(coefficients**2 * gram.diagonal() / total)
        pattern = self._solve(amounts)
        if pattern is not None:
            self._cache.clear()
            self._patterns[np.max(shares, axis=0).argmax()] = pattern
        return pattern is not None

    def _solve(self, amounts: Array) -> _Pattern | None:
        """Solve a pattern. If that fails, the run is solved as it stands, and has its own error."""
        sizes = self.space.membership @ _channel_sizes(self.space, amounts)
        amounts = np.where(np.abs(amounts) > _ROUNDING * sizes, amounts, 0.0)
        _LOGGER.debug("Solving a load pattern. There are %d so far.", len(self))
        try:
            solution = solve_with(self._backend, self.space.problem(amounts))
        except Exception as error:
            _LOGGER.debug("The load pattern has no solution: %s", error)
            if not isinstance(error, InputError):  # that is found before the costly part of a solve
                self._failures += 1
            return None
        if not is_plain(solution) or not np.isfinite(solution.displacement).all():
            self._failures += 1
            return None
        return _Pattern(amounts, solution, {})


def is_plain(solution: Solution) -> bool:
    """Tell whether a solution holds nothing that a sum of solutions would lose."""
    return type(solution) is Solution and not getattr(solution, "warnings", ())


def _channel_sizes(space: LoadSpace, amounts: Array) -> Array:
    """Return the sum of the magnitudes of each channel's amounts."""
    return np.abs(amounts) @ space.membership


def _add_fields(problem: Problem, fields: Sequence[StressField], factors: Array) -> StressField:
    """Return a sum of the fields of one backend, which is computed only where it is asked for."""

    def add(functions: Sequence[Callable[..., Array]], *arguments: Any) -> Array:
        terms = zip(factors, functions, strict=True)
        return np.asarray(sum(factor * function(*arguments) for factor, function in terms))

    total = StressField(problem.mesh, [], [])
    for of_block in zip(*(field._parts for field in fields), strict=True):
        total._parts.append(
            [
                parts[0]._replace(values=functools.partial(add, [part.values for part in parts]))
                for parts in zip(*of_block, strict=True)
            ]
        )
    given: list[Any] = [field._internal_forces for field in fields]
    if all(forces is not None for forces in given):
        functions = [f if callable(f) else functools.partial(np.asarray, f) for f in given]
        total._internal_forces = functools.partial(add, functions)
    return total
