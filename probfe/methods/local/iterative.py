"""What AMV+ and FORM share: a converged search for each level, and checks on its result."""

import logging
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.core.validation import check_integer, positive
from probfe.methods.base import Response
from probfe.methods.common import linear_system
from probfe.methods.local import diagnostics
from probfe.methods.local.base import LocalMethod
from probfe.methods.local.finite_differences import FiniteDifferences, Plane
from probfe.methods.local.mpp_search import DesignPoint, search
from probfe.methods.local.multiple_mpp import SearchOutcome, find_design_points
from probfe.methods.local.results import first_order_distribution, first_order_reliability
from probfe.methods.local.search_targets import QuantileTarget, SearchTarget, ZeroTarget
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)

# These constants are heuristics.
_USUAL_ITERATIONS_FOR_PF = 3
_USUAL_ITERATIONS_PER_LEVEL = 2
# Slopes are extrapolated from two levels whose normal scores are at least this far apart, and over
# at most this many times that gap.
_MIN_SCORE_GAP = 0.1
_MAX_EXTRAPOLATION = 2.0


class _SolvedLevel(NamedTuple):
    """The normal score of a probability, and its design point."""

    score: float
    point: DesignPoint


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(LocalMethod):
    """The base class of the methods that search for design points until they converge.

    Parameters
    ----------
    tolerance : float, default 0.001
        The search stops when a step changes beta (or a level, in standard deviations of the
        output) by less than this, and moves the point by less than ten times this.
    max_design_points : int, default 1
        With more than 1, a reliability analysis explores for further design points, and unites
        their failure regions.
    """

    tolerance: float = 1e-3
    max_design_points: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("tolerance", self.tolerance)
        count = check_integer("max_design_points", self.max_design_points)
        object.__setattr__(self, "max_design_points", count)

    @abstractmethod
    def _predict(self, target: SearchTarget, plane: Plane, u: Array) -> Array:
        """Predict the design point from the linearisation at `u`."""

    def _mode_reliability(self, response: Response) -> ReliabilityResult:
        surface = self._surface(response)
        outcome = self._find_design_points(surface)
        if outcome.error:
            raise outcome.error
        regions = [self._region_result(surface, point) for point in outcome.points]

        warnings: list[str] = []
        for region in regions:
            warnings += region.warnings
        if self.max_design_points == 1:
            warnings += diagnostics.check_other_regions(surface, outcome.points[0], outcome.means)
        elif far_side := diagnostics.check_far_side(outcome.points[0], outcome.means):
            raise ConvergenceError(far_side[0])
        warnings += outcome.warnings
        warnings += diagnostics.check_failed_runs(surface)

        result = regions[0]
        notes = [self._convergence_note]
        if len(regions) > 1:
            result = linear_system.unite_regions(response.space, regions)
            betas = ", ".join(f"{point.beta:.3f}" for point in outcome.points)
            notes.append(f"{len(regions)} design points, at beta = {betas}")
        return replace(
            result,
            design_points=tuple(region.design_point for region in regions),
            warnings=tuple(dict.fromkeys(warnings)),
            notes=tuple(notes),
        )

    def _region_result(self, surface: FiniteDifferences, point: DesignPoint) -> ReliabilityResult:
        """Estimate the probability of the region beyond one design point."""
        return first_order_reliability(point, diagnostics.check_curvature(surface, point))

    def _find_design_points(self, surface: FiniteDifferences) -> SearchOutcome:
        """Search for the design points at which the response is zero."""

        def search_from(start: Array, plane: Plane | None) -> DesignPoint:
            starts_at_means = plane is not None

            def report(estimate: DesignPoint) -> None:
                beta = estimate.beta
                _LOGGER.debug("Design-point search: beta = %.6g", beta)
                if starts_at_means:
                    surface.response.record(special.ndtr(-beta))

            return search(
                ZeroTarget(),
                surface,
                start,
                self._predict,
                self.tolerance,
                self.max_iterations,
                plane=plane,
                on_iteration=report,
            )

        _LOGGER.info("Searching for the design point, from the means")
        outcome = find_design_points(surface, search_from, self.max_design_points, self.seed)
        if all(surface.confirm(point.plane) for point in outcome.points):
            return outcome
        _LOGGER.info("Searching again, with finite differences")
        return find_design_points(surface, search_from, self.max_design_points, self.seed)

    def _system_warnings(
        self, response: Response, modes: Sequence[ReliabilityResult], system: ReliabilityResult
    ) -> list[str]:
        return diagnostics.check_mode_intersection(response, modes, system)

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level at each probability, by a search for its own design point."""
        surface = self._surface(response)
        scores = special.ndtri(probabilities).tolist()
        outermost = {min(scores), max(scores)}  # only these levels are checked
        while True:  # this repeats only once, if the model's gradients prove wrong
            plane = surface.at_means()
            means = DesignPoint(response.space.to_standard(plane.x), plane.level, plane)
            points = self._search_levels(surface, means, probabilities)
            if all(surface.confirm(points[score].plane) for score in outermost):
                break

        warnings = []
        for score in outermost:
            warnings += diagnostics.check_other_regions(surface, points[score], means)
            if score != 0:
                warnings += diagnostics.check_curvature(surface, points[score])
        warnings = [*dict.fromkeys(warnings), *diagnostics.check_failed_runs(surface)]
        in_order = [points[score] for score in scores]
        result = first_order_distribution(plane, probabilities, in_order, warnings)
        return replace(result, notes=(self._convergence_note,))

    def _search_levels(
        self, surface: FiniteDifferences, means: DesignPoint, probabilities: Array
    ) -> dict[float, DesignPoint]:
        """Return the design point of each probability, by its normal score.

        The levels are solved outward from the means on each side, so that each search can start
        from its neighbours' slopes.
        """
        gradient = means.gradient
        score_of_means = float(gradient @ means.u / (np.linalg.norm(gradient) or 1))
        lower_levels = [_SolvedLevel(score_of_means, means)]
        upper_levels = [_SolvedLevel(score_of_means, means)]
        points: dict[float, DesignPoint] = {}
        for score in sorted(set(special.ndtri(probabilities).tolist()), key=abs):
            neighbours = upper_levels if score > 0 else lower_levels
            try:
                if score == 0:  # the design point is at the medians
                    points[score] = DesignPoint(
                        0 * means.u, surface.value(0 * means.u), means.plane
                    )
                else:
                    points[score] = self._search_level(surface, score, neighbours)
                    neighbours.append(_SolvedLevel(score, points[score]))
            except ConvergenceError as error:
                error.args = (f"At the probability {special.ndtr(score):.6g}: {error}",)
                error.partial = _partial_distribution(means.plane, probabilities, points)
                raise
            _LOGGER.debug("The level at a score of %.4g is %.6g", score, points[score].value)
        return points

    def _search_level(
        self, surface: FiniteDifferences, score: float, neighbours: list[_SolvedLevel]
    ) -> DesignPoint:
        target = QuantileTarget(score)
        start = self._predict(target, _extrapolate_plane(neighbours, score), neighbours[-1].point.u)
        return search(target, surface, start, self._predict, self.tolerance, self.max_iterations)

    def estimate_runs(self, variables: int, levels: int) -> int:
        """Estimate the runs of a gradient at the means, the usual iterations, and the checks."""
        iterations = _USUAL_ITERATIONS_PER_LEVEL * levels if levels else _USUAL_ITERATIONS_FOR_PF
        return (variables + 1) * (1 + iterations) + diagnostics.MAX_CHECK_RUNS

    @property
    def _convergence_note(self) -> str:
        return f"converged to a tolerance of {self.tolerance:g} std"


def _partial_distribution(
    at_means: Plane, probabilities: Array, points: dict[float, DesignPoint]
) -> DistributionResult | None:
    """Build a result from the levels that were solved before a search failed, if any were."""
    scores = special.ndtri(probabilities).tolist()
    solved = [i for i, score in enumerate(scores) if score in points]
    if not solved:
        return None
    solved_points = [points[scores[i]] for i in solved]
    return first_order_distribution(at_means, probabilities[solved], solved_points)


def _extrapolate_plane(neighbours: list[_SolvedLevel], score: float) -> Plane:
    """Return the last level's plane, with its slopes extrapolated from the level before it."""
    last = neighbours[-1]
    plane = last.point.plane
    if len(neighbours) < 2:
        return plane
    previous = neighbours[-2]
    gap = last.score - previous.score
    if abs(gap) < _MIN_SCORE_GAP:
        return plane
    factor = min((score - last.score) / gap, _MAX_EXTRAPOLATION)
    change = factor * (plane.slopes - previous.point.plane.slopes)
    limit = np.abs(plane.slopes) / 2  # so that no slope changes its sign
    return replace(plane, slopes=plane.slopes + np.clip(change, -limit, limit))
