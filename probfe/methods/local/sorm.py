"""The second-order reliability method (SORM).

At each design point, the limit state is replaced by a paraboloid with the same principal
curvatures. A curvature is positive where the limit state bends away from the origin, which is the
opposite of the sign in Hu et al. (2014).
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from probfe.core import limits
from probfe.core.errors import ConvergenceError, ModelError
from probfe.core.typing import Array
from probfe.core.validation import refuse_unknown
from probfe.methods.base import Response
from probfe.methods.common.level_response import relative_to_level
from probfe.methods.local import diagnostics, sorm_levels
from probfe.methods.local.amv_plus import AdvancedMeanValuePlus
from probfe.methods.local.finite_differences import FiniteDifferences
from probfe.methods.local.hessian_products import tangent_hessian
from probfe.methods.local.mpp_search import DesignPoint, search
from probfe.methods.local.multiple_mpp import USUAL_EXPLORATION_RUNS, SearchOutcome
from probfe.methods.local.results import first_order_distribution, first_order_reliability
from probfe.methods.local.search_targets import QuantileTarget
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)

FORMULAS = ("breitung", "hohenbichler", "tvedt")

_MAX_BETA = 30  # beyond this, the probability is as good as 0 or 1, whatever the curvature
_MAX_EXPONENT = 30  # so that exp() cannot overflow
# A second difference errs by about 3 * noise / step^2. With a step of 25 * sqrt(noise), that is
# under 0.005. Noise and step are in standard deviations.
_STEP_PER_ROOT_NOISE = 25

# The rest are heuristics.
_MIN_CURVATURE_STEP = 0.1
_MAX_CURVATURE_STEP = 1.0
_NOTABLE_DISAGREEMENT = 1.5  # the factor between the formulas that draws a warning
_MIN_PRECISION = 0.3  # one over a variance: it keeps the test of the fit from going too far out
# Differences of the model's gradients take a shorter step than those of values, since they are
# one-sided, and since noise is divided by the step only once.
_GRADIENT_STEP_SHARE = 0.2
_MIN_VARIABLES_FOR_GRADIENTS = 4  # In fewer, second differences of values take no more runs.
_MAX_TESTED_AXES = 8  # With the model's gradients, the fit is tested along the others all at once.
_COSTLY_PARABOLOID_RUNS = 1000  # a paraboloid that takes more is preceded by a test of two runs
_MAX_DEFAULT_PARABOLOID_RUNS = 20_000  # for several design points: as many as 'importance' may take
_USUAL_PARABOLOIDS_PER_LEVEL = 2
_LONG_RUN_ADVICE = "Use 'auto' or 'subset', or give max_calls to go on."


@dataclass(frozen=True, kw_only=True)
class Sorm(AdvancedMeanValuePlus):
    """The second-order reliability method, `"sorm"`: about n^2 more runs for each design point.

    It finds the design points, the most likely points of failure, as `"amv+"` does. It then
    corrects the first-order probability of each for the curvatures of the limit state there.

    It is right if a paraboloid fits the limit state. It tests that along each principal axis, and
    warns if the fit is poor. It raises `ConvergenceError` if the limit state bends toward the
    origin too fast for the formula. Unless `samples` or `max_calls` is given, it also does so
    before the curvatures take over 1,000 runs, if two runs foretell that, or if those of several
    design points would take over 20,000.

    For a distribution, each level is corrected until its second-order probability is the one that
    was asked for. That usually takes one or two paraboloids for each level.

    If the model offers gradients, the curvatures take at most 2 n runs, and far fewer if only a
    few directions are curved.

    Parameters
    ----------
    formula : {"hohenbichler", "breitung", "tvedt"}, default "hohenbichler"
        The formula that gives pf. With one design point, the result's `estimates` has them all.
    max_design_points : int, default 8
        How many design points to search for. Their failure regions are united.
    seed : int, default 0
        The seed of the exploration for further design points.
    tolerance : float, default 0.001
        A search stops when a step changes beta by less than this, and moves the point by less
        than ten times this.
    max_iterations : int, default 50
        A limit on the iterations of each search.
    step : float, optional
        A fixed difference step, in standard deviations of each variable. By default it is 0.011,
        and grows up to 0.7 if the response proves to be rounded or noisy.
    noise : float, default 0
        The error of one value of the response, in its own unit.
    max_calls : int, optional
        A limit on evaluations of the model.

    References
    ----------
    Breitung (1984); Tvedt (1983); Hohenbichler (1987), as in Hu et al. (2014), equations 62 and 63.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=5, std=0.6), "S": Normal(mean=2, std=0.8)}
    >>> result = Study(None, variables, "R - S").reliability("sorm")
    >>> print(f"{result.beta:.2f}")
    3.00
    """

    formula: str = "hohenbichler"
    max_design_points: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_unknown("formula", [self.formula], FORMULAS)

    def reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure. The modes of a system are joined as planes."""
        self._check_limits(len(response.space), response.cheap)
        return super().reliability(response)

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level at which the second-order probability is each given one."""
        self._check_limits(len(response.space), response.cheap)
        surface = self._surface(response)
        plane = surface.at_means()
        means = DesignPoint(response.space.to_standard(plane.x), plane.level, plane)
        try:
            points = self._search_levels(surface, means, probabilities)
        except ConvergenceError as error:
            error.partial = None  # its levels are of the first order
            raise

        def search_level(score: float, known: DesignPoint) -> DesignPoint:
            target = QuantileTarget(score)
            start = self._predict(target, known.plane, known.u)
            return search(
                target, surface, start, self._predict, self.tolerance, self.max_iterations
            )

        def probability_below(level: float) -> ReliabilityResult:
            return self._mode_reliability(relative_to_level(response, level))

        warned: dict[str, list[str]] = {}
        for score, point in points.items():
            probability = f"{special.ndtr(score):.6g}"
            try:
                points[score], own = sorm_levels.correct_level(
                    score, point, search_level, probability_below
                )
            except ConvergenceError as error:
                raise ConvergenceError(f"At the probability {probability}: {error}") from None
            for warning in own:
                warned.setdefault(warning, []).append(probability)
        warnings = [f"At the probability {', '.join(at)}: {text}" for text, at in warned.items()]
        warnings += diagnostics.check_failed_runs(surface)
        in_order = [points[score] for score in special.ndtri(probabilities).tolist()]
        result = first_order_distribution(plane, probabilities, in_order, warnings)
        return replace(result, notes=(self._convergence_note,))

    def _find_design_points(self, surface: FiniteDifferences) -> SearchOutcome:
        """Search for the design points, and give up early if their paraboloids would be no use."""
        runs_per_point = _paraboloid_runs(len(surface.space))
        if self.samples or self.max_calls or runs_per_point <= _COSTLY_PARABOLOID_RUNS:
            return super()._find_design_points(surface)
        # The full search repeats this first one from the stored runs.
        first = AdvancedMeanValuePlus._find_design_points(
            replace(self, max_design_points=1), surface
        )
        if first.points and not _gradients_are_cheaper(surface, first.points[0]):
            _check_mean_curvature(surface, first.points[0])

        outcome = super()._find_design_points(surface)
        count = sum(not _gradients_are_cheaper(surface, point) for point in outcome.points)
        is_too_long = count > 1 and count * runs_per_point > _MAX_DEFAULT_PARABOLOID_RUNS
        if is_too_long and not surface.response.cheap:
            raise ConvergenceError(
                f"There are {count} design points in {len(surface.space)} variables, whose "
                f"curvatures would take {count * runs_per_point:,} runs. {_LONG_RUN_ADVICE}",
                first_order_reliability(outcome.points[0]),
            )
        return outcome

    def _check_limits(self, variables: int, cheap: bool) -> None:
        remedy = "Use 'amv+', and check it with 'importance'."
        limits.check_variable_count(variables, limits.MAX_SORM_VARIABLES, "'sorm'", remedy)

    def estimate_runs(self, variables: int, levels: int) -> int:
        """Estimate the runs of the search, the exploration and the paraboloids."""
        search_runs = super().estimate_runs(variables, 0) + USUAL_EXPLORATION_RUNS
        runs = search_runs + _paraboloid_runs(variables)
        if not levels:
            return runs
        level_searches = super().estimate_runs(variables, levels)
        return level_searches + _USUAL_PARABOLOIDS_PER_LEVEL * (levels * runs + level_searches)

    def _estimate_runs_with_gradients(self, variables: int, levels: int) -> int | None:
        runs = super()._estimate_runs_with_gradients(variables, levels) or 0
        if self.step:
            return runs
        paraboloids = _USUAL_PARABOLOIDS_PER_LEVEL * levels or 1
        return runs + paraboloids * (2 * variables + 2 * min(variables - 1, _MAX_TESTED_AXES))

    def _region_result(self, surface: FiniteDifferences, point: DesignPoint) -> ReliabilityResult:
        first_order = first_order_reliability(point)
        beta = abs(point.beta)
        if beta > _MAX_BETA:
            return first_order
        try:
            paraboloid = _fit_paraboloid(surface, point)
            tails = _tail_probabilities(beta, paraboloid.curvatures)
            if self.formula not in tails:
                raise ConvergenceError(
                    f"{self.formula.capitalize()}'s formula does not hold: at beta = {beta:.3g} "
                    f"the limit state bends toward the origin with a curvature of "
                    f"{-paraboloid.curvatures.min():.3g}, about as fast as the sphere does. "
                    "Use 'auto'."
                )
            fit_error = _fit_error(surface, point, paraboloid)
        except ConvergenceError as error:
            error.partial = first_order
            raise

        warnings = list(first_order.warnings)
        formulas_disagree = max(tails.values()) > _NOTABLE_DISAGREEMENT * min(tails.values())
        if fit_error > diagnostics.NOTABLE_LOG_FACTOR or formulas_disagree:
            warnings.append(
                "A paraboloid fits the limit state poorly, or the formulas disagree, so the "
                "probability may be far off. Use 'auto'."
            )
        result = self._second_order_result(first_order, point.beta, tails)
        return replace(result, curvatures=tuple(paraboloid.curvatures), warnings=tuple(warnings))

    def _second_order_result(
        self, first_order: ReliabilityResult, beta: float, tails: dict[str, float]
    ) -> ReliabilityResult:
        """Correct a first-order result, given each formula's probability beyond the paraboloid."""
        side = math.copysign(1, beta)
        tail = tails[self.formula]
        # The sensitivities take the curvatures to stay as they are when a mean or a std moves.
        if side > 0:
            estimates = tails
            scale = 1.0
        else:  # the region beyond the paraboloid is the safe one
            estimates = {name: 1 - probability for name, probability in tails.items()}
            scale = tail / special.ndtr(-abs(beta)) * first_order.pf / (1 - tail)
        return replace(
            first_order,
            pf=estimates[self.formula],
            beta=-side * special.ndtri(tail),
            s_mu={name: scale * value for name, value in first_order.s_mu.items()},
            s_sigma={name: scale * value for name, value in first_order.s_sigma.items()},
            estimates={"form": first_order.pf, **estimates},
            cdf=None,
        )


class _Paraboloid(NamedTuple):
    """The principal curvatures of the limit state, and their directions as rows."""

    curvatures: Array
    axes: Array
    #: Whether they come from the model's own gradients.
    from_gradients: bool = False


def _outward_distances(surface: FiniteDifferences, point: DesignPoint, offsets: Array) -> Array:
    """Run points near the design point, and return how much farther out the limit state lies."""
    slope = math.copysign(float(np.linalg.norm(point.gradient)), point.beta)
    return surface.response(point.u + offsets) / slope


def _paraboloid_runs(variables: int) -> int:
    """Return the runs that fit one paraboloid by second differences, and test it."""
    return (variables + 2) * (variables - 1)


def _check_mean_curvature(surface: FiniteDifferences, point: DesignPoint) -> None:
    """Raise an error if two runs show that the curvatures will be too strong for any formula.

    On the tangent plane, one std away in every variable, the limit state is displaced by about half
    the sum of the curvatures. Since 1 / sqrt(1 + x) >= exp(-x / 2), that bounds the correction.
    """
    beta = abs(point.beta)
    offsets = np.outer([-1, 1], diagnostics.tangent_probe(point.normal))
    try:
        displacement = float(_outward_distances(surface, point, offsets).mean())
    except ModelError:
        return
    if beta <= _MAX_BETA and special.log_ndtr(-beta) - beta * displacement > 0:
        raise ConvergenceError(
            f"No second-order formula will hold: at beta = {beta:.3g} the limit state bends toward "
            f"the origin with curvatures that add up to about {-2 * displacement:.3g}, which would "
            f"give a probability over 1. So the {_paraboloid_runs(len(point.u)):,} runs of its "
            f"paraboloid were not made. {_LONG_RUN_ADVICE}",
            first_order_reliability(point),
        )


def _fit_paraboloid(surface: FiniteDifferences, point: DesignPoint) -> _Paraboloid:
    """Find the principal curvatures, by central second differences on the tangent plane."""
    tangents = linalg.null_space(point.normal[None]).T
    count = len(tangents)
    if count == 0:
        return _Paraboloid(np.empty(0), tangents)
    noise = point.plane.noise / np.linalg.norm(point.gradient)
    wanted_step = _STEP_PER_ROOT_NOISE * math.sqrt(noise)
    step = float(np.clip(wanted_step, _MIN_CURVATURE_STEP, _MAX_CURVATURE_STEP))
    _LOGGER.info("Finding %s principal curvature(s), with a step of %.2g std", count, step)
    if _gradients_are_cheaper(surface, point):
        return _fit_to_gradients(surface, point, tangents, _GRADIENT_STEP_SHARE * step)

    # The differences are taken along each tangent, and along the sum of each pair of tangents.
    i, j = np.triu_indices(count, 1)
    offsets = step * np.vstack([tangents, tangents[i] + tangents[j]])
    heights = _outward_distances(surface, point, np.vstack([0 * point.u, offsets, -offsets]))
    second = (heights[1:].reshape(2, -1).sum(axis=0) - 2 * heights[0]) / step**2
    hessian = np.diag(second[:count])
    hessian[i, j] = hessian[j, i] = (second[count:] - second[i] - second[j]) / 2
    curvatures, eigenvectors = np.linalg.eigh(hessian)
    return _Paraboloid(curvatures, eigenvectors.T @ tangents)


def _gradients_are_cheaper(surface: FiniteDifferences, point: DesignPoint) -> bool:
    """Return whether the model gives enough derivatives for their differences to save runs."""
    if not point.plane.has_model_slopes:
        return False
    differenced = surface.count_differenced(point.plane.x)
    return len(point.u) - 2 * differenced >= _MIN_VARIABLES_FOR_GRADIENTS


def _fit_to_gradients(
    surface: FiniteDifferences, point: DesignPoint, tangents: Array, step: float
) -> _Paraboloid:
    """Find the principal curvatures, by differences of gradients on the tangent plane."""
    slope = math.copysign(float(np.linalg.norm(point.gradient)), point.beta)
    at_point = surface.tangent(point.u).gradient(point.u)

    def product(direction: Array) -> Array:
        u = point.u + step * direction @ tangents
        return tangents @ (surface.tangent(u).gradient(u) - at_point) / (step * slope)

    hessian = tangent_hessian(product, len(tangents), diagnostics.normal_hazard_rate(point.beta))
    curvatures, eigenvectors = np.linalg.eigh(hessian)
    return _Paraboloid(curvatures, eigenvectors.T @ tangents, from_gradients=True)


def _tail_probabilities(beta: float, curvatures: Array) -> dict[str, float]:
    """Return the probability beyond the paraboloid, by each formula whose conditions hold."""

    def correction(distance: complex) -> float:
        if (1 + distance.real * curvatures <= 0).any():
            return math.nan
        return float(np.prod((1 + complex(distance) * curvatures) ** -0.5).real)

    first_order = special.ndtr(-beta)
    at_beta = correction(beta)
    breitung = first_order * at_beta
    # Tvedt adds two terms to Breitung's, which have this factor in common.
    common = beta * first_order - stats.norm.pdf(beta)
    second_term = common * (at_beta - correction(beta + 1))
    third_term = (beta + 1) * common * (at_beta - correction(beta + 1j))
    tails = {
        "breitung": breitung,
        "hohenbichler": first_order * correction(diagnostics.normal_hazard_rate(beta)),
        "tvedt": breitung + second_term + third_term,
    }
    return {name: float(tail) for name, tail in tails.items() if 0 < tail < 1}


def _fit_error(surface: FiniteDifferences, point: DesignPoint, paraboloid: _Paraboloid) -> float:
    """Estimate the logarithm of the factor that pf is off by, from runs on the paraboloid.

    Along each axis, the probability beyond the paraboloid is spread about as a normal density is.
    The error is averaged over it by three-point Gauss-Hermite quadrature, whose nodes are at 0 and
    +-sqrt(3) std, with the weights 2/3 and 1/6. The middle node is exact, and takes no run.
    """
    curvatures, axes, from_gradients = paraboloid
    if len(axes) == 0:
        return 0.0
    if from_gradients and len(axes) > _MAX_TESTED_AXES + 1:
        order = np.argsort(-np.abs(curvatures))
        curved, flat = np.split(order, [_MAX_TESTED_AXES])
        along_axes = _fit_error(surface, point, _Paraboloid(curvatures[curved], axes[curved]))
        return along_axes + _joint_fit_error(surface, point, curvatures[flat], axes[flat])
    hazard_rate = diagnostics.normal_hazard_rate(point.beta)
    precisions = np.maximum(1 + hazard_rate * curvatures, _MIN_PRECISION)
    distances = np.tile(np.sqrt(3 / precisions), 2)
    heights = np.tile(curvatures, 2) * distances**2 / 2
    outward = -math.copysign(1, point.beta) * point.normal
    offsets = distances[:, None] * np.vstack([axes, -axes]) + heights[:, None] * outward
    try:
        residuals = _outward_distances(surface, point, offsets).reshape(2, -1)
    except ModelError:
        surface.response.modes(point.u + offsets)  # it raises, unless failed runs count as failures
        return math.inf
    exponents = np.clip(-hazard_rate * residuals, -_MAX_EXPONENT, _MAX_EXPONENT)
    factors = 2 / 3 + np.exp(exponents).sum(axis=0) / 6
    return abs(float(np.log(factors).sum()))


def _joint_fit_error(
    surface: FiniteDifferences, point: DesignPoint, curvatures: Array, axes: Array
) -> float:
    """Estimate the same for many axes in two runs, which lie one std away along all of them."""
    hazard_rate = diagnostics.normal_hazard_rate(point.beta)
    distances = np.maximum(1 + hazard_rate * curvatures, _MIN_PRECISION) ** -0.5
    outward = -math.copysign(1, point.beta) * point.normal
    offsets = np.outer([1, -1], distances @ axes) + curvatures @ distances**2 / 2 * outward
    exponents = -hazard_rate * _outward_distances(surface, point, offsets)
    return abs(float(special.logsumexp(exponents)) - math.log(2))
