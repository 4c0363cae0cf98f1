"""Importance sampling around the design points.

The sampling density is a mixture of unit normals at the design points, each about as likely as its
region. For a system, these are the design points of each way to fail, and with a smaller share each
mode's own. A wide normal at the origin is added, which keeps the weights bounded in a region whose
design point was missed.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from probfe.core import limits
from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.methods.base import Response
from probfe.methods.common import gaussian_mixture, linear_system, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.level_response import relative_to_level
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event, TailEstimate
from probfe.methods.local.amv_plus import AdvancedMeanValuePlus
from probfe.methods.local.mpp_search import DesignPoint
from probfe.methods.local.multiple_mpp import USUAL_EXPLORATION_RUNS, SearchOutcome
from probfe.methods.sampling import adaptive_importance, importance_levels, moments
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)

# These constants are heuristics.
_DEFAULT_COV = 0.05
_FIRST_BATCH = 300
_USUAL_SAMPLES = 1500
_DEFAULT_MAX_SAMPLES = 20_000
_MAX_SAMPLES_FOR_TARGET = 10_000_000  # if target_cov is given, and samples is not

# The shares of the system's design points and of the modes' own.
_SYSTEM_SHARE = 0.7
_MODES_SHARE = 0.3
_MAX_SYSTEM_POINTS = 30
_EXTRA_SHARE = 0.05  # of the likeliest point's share: it is added to that of every point
# The shares of all those points and of the wide normal, which has the nearest of them this many of
# its standard deviations from the origin.
_CENTRED_SHARE = 0.88
_WIDE_SHARE = 0.12
_WIDE_STDS_TO_NEAREST = 1.7
_MAX_WIDE_STD = 3

_CLEARLY_NOT_RARE = 0.7  # a probability beyond the design points that draws a warning


@dataclass(frozen=True, kw_only=True)
class Importance(AdvancedMeanValuePlus):
    """Importance sampling, `"importance"`: about 2,000 runs, however small pf is.

    It finds the design points, the most likely points of failure, as `"amv+"` does. It then draws
    samples around them, and about an eighth of the samples widely. Each is weighted by how much
    likelier it is under the true distributions than under the density that it was drawn from.

    It is right, however curved the limit state is, if the design points are found.

    For a distribution, one sample around the design points of all levels serves them all. If the
    search fails, as on a plateau, the density is fitted to trial samples. The mean and the standard
    deviation come from 512 further runs.

    Parameters
    ----------
    samples : int, optional
        How many samples to draw. With `target_cov`, it is the most that are drawn. If neither is
        given, at most 20,000 are.
    target_cov : float, optional
        Stop when the coefficient of variation of the estimate (its standard error over its value)
        has fallen to this. The default is 0.05, unless `samples` is given.
    max_design_points : int, default 8
        How many design points to search for, in each failure mode.
    tolerance : float, default 0.02
        A search stops when a step changes beta by less than this. It is loose, since the centre
        of a density need not be exact.
    max_iterations : int, default 50
        A limit on the iterations of each search.
    step : float, optional
        A fixed difference step for the searches, in standard deviations of each variable.
    noise : float, default 0
        The error of one value of the response, in its own unit.
    max_calls : int, optional
        A limit on evaluations of the model.
    seed : int, default 0
        The seed of the random numbers.

    References
    ----------
    Hu et al. (2014), section 4.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=4, std=0.6), "S": Normal(mean=2, std=0.8)}
    >>> result = Study(None, variables, "R - S").reliability("importance", samples=4000)
    >>> print(f"{result.pf:.2f}")  # the exact value is 0.0228
    0.02
    """

    tolerance: float = 0.02
    max_design_points: int = 8

    def reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure."""
        self._check_limits(len(response.space), response.cheap)
        searches = self._search_modes(response)
        # The event is the outcome, failure or survival, that the means do not have.
        sides = np.array([_side_of_means(search) for search in searches])
        event = Event(response.system, int(response.system.combine(sides)))
        density = _sampling_density(event, searches)

        runs = RunHistory(response, self._max_samples)
        tail = self._sample(runs, event, density)
        error = _first_error(searches)
        if error and not tail.probability:
            raise error
        warnings = self._sampling_warnings(tail, runs.count) + _search_warnings(searches, tail)

        points = _design_points(searches)
        if len(searches) == 1 and points:
            tail = replace(tail, point=points[0])
        space = response.space
        note = f"{runs.count:,} samples around {len(points)} design point(s), seed {self.seed}"
        result = weighted_samples.reliability_result(
            space, tail, _mode_estimates(tail, sides), dict.fromkeys(warnings), [note]
        )
        design_points = tuple(space.by_name(space.to_physical(u)) for u in points)
        return replace(result, design_points=design_points)

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level at each probability, from one weighted sample."""
        self._check_limits(len(response.space), response.cheap)
        distinct, positions = np.unique(probabilities, return_inverse=True)
        events = [weighted_samples.quantile_event(response.system, p) for p in distinct]
        generator = np.random.default_rng(self.seed)
        mixtures, warnings = self._level_mixtures(response, distinct)
        plain = moments.run_plain_sample(response, self.seed)
        if np.isinf(plain.values).any():
            raise ConvergenceError(weighted_samples.FAILED_RUNS_HAVE_NO_LEVEL)
        if mixtures:
            density = importance_levels.joint_density(events, mixtures)
            where = "around the design points"
        else:
            trial_runs = RunHistory(response, _DEFAULT_MAX_SAMPLES)
            density = importance_levels.fitted_density(trial_runs, events, plain, generator)
            where = "from a fitted density, since the search for design points failed"

        runs = RunHistory(response, self._max_samples)
        tails = importance_levels.sample_levels(
            runs, events, density, generator, self._stopping_cov
        )
        warnings += self._sampling_warnings(max(tails, key=lambda tail: tail.cov), runs.count)
        notes = [f"{runs.count:,} samples {where}, seed {self.seed}"]
        in_order = [tails[position] for position in positions]
        result = weighted_samples.distribution_result(
            response.space, probabilities, in_order, plain.values[:, 0], warnings, notes
        )
        return moments.qualify_moments(result, plain)

    def _level_mixtures(
        self, response: Response, probabilities: Array
    ) -> tuple[list[Mixture | None], list[str]]:
        """Return normals at the design points by level (none if a search fails), and warnings.

        The outermost level of each tail is explored for further design points, which are scaled
        down for the levels within it.
        """
        surface = self._surface(response)
        try:
            plane = surface.at_means()
            means = DesignPoint(response.space.to_standard(plane.x), plane.level, plane)
            points = self._search_levels(surface, means, probabilities)
        except ConvergenceError:
            return [], []
        centres = {score: [point.u] for score, point in points.items()}
        warnings = []
        for outermost in sorted({min(points), max(points)} - {0}):
            at_level = relative_to_level(response, points[outermost].value)
            try:
                search = self._find_design_points(self._surface(at_level))
            except ConvergenceError:  # max_calls is spent, which sampling will report
                break
            if not search.unconverged:  # where a search did not converge, its end is sampled too
                warnings += search.warnings
            for score, own in centres.items():
                if 0 < score / outermost <= 1:
                    own += [u * score / outermost for u in search.end_points]
        scores = special.ndtri(probabilities).tolist()
        mixtures = [_mixture_at(np.array(centres[score])) for score in scores]
        return mixtures, list(dict.fromkeys(warnings))

    def estimate_runs(self, variables: int, levels: int) -> int:
        """Estimate the runs of the search, the exploration and the samples."""
        search_runs = super().estimate_runs(variables, 0) + USUAL_EXPLORATION_RUNS
        if not levels:
            return search_runs + (self.samples or _USUAL_SAMPLES)
        search_runs = min(levels, 2) * search_runs + super().estimate_runs(variables, levels)
        samples = self.samples or min(_USUAL_SAMPLES * levels, _DEFAULT_MAX_SAMPLES)
        return search_runs + samples + moments.USUAL_SAMPLES

    def _check_limits(self, variables: int, cheap: bool) -> None:
        limits.check_sample_size(
            self._fixed_samples(),
            numbers_per_sample=variables + 2,  # its point, its weight and its value
            runs_per_sample=0 if cheap else 1,
        )

    @property
    def _stopping_cov(self) -> float:
        """The coefficient of variation at which to stop, or 0 if the count of samples is fixed."""
        if self.target_cov:
            return self.target_cov
        return 0.0 if self.samples else _DEFAULT_COV

    @property
    def _max_samples(self) -> int:
        if self.samples:
            return self.samples
        return _MAX_SAMPLES_FOR_TARGET if self.target_cov else _DEFAULT_MAX_SAMPLES

    def _search_modes(self, response: Response) -> list[SearchOutcome]:
        """Search for each mode's design points. Raise an error if sampling cannot follow."""
        searches = [
            self._find_design_points(self._surface(response.mode(index)))
            for index in range(len(response.system.names))
        ]
        if not any(search.end_points for search in searches) or response.remaining < 2:
            no_runs = ConvergenceError("max_calls left no runs for sampling.")
            raise _first_error(searches) or no_runs
        return searches

    def _sample(self, runs: RunHistory, event: Event, density: Mixture) -> TailEstimate:
        """Estimate the event's probability, and judge any samples whose runs failed."""
        _LOGGER.info("Sampling from a mixture of %s normal densities", len(density.centres))
        generator = np.random.default_rng(self.seed)
        cov = self._stopping_cov
        max_samples = runs.remaining
        first_batch = _FIRST_BATCH if cov else int(max_samples)
        tail = adaptive_importance.integrate(
            runs.run_samples, event, density, generator, cov, first_batch, max_samples, runs.record
        )
        return runs.resolve_failed_samples(tail)

    def _sampling_warnings(self, tail: TailEstimate, count: int) -> list[str]:
        """Warn if sampling stopped short of its target, or of a fixed count of samples."""
        effort = f"{count:,} samples"
        warnings = weighted_samples.shortfall_warnings(tail.cov, self._stopping_cov, effort)
        if not self._stopping_cov and count < self._max_samples:
            warnings.append(f"max_calls stopped sampling at {effort} of {self._max_samples:,}.")
        return warnings


def _side_of_means(search: SearchOutcome) -> int:
    """Return 1 if a mode is safe at the means, and -1 if it fails there."""
    return 1 if search.means.value > 0 else -1


def _first_error(searches: list[SearchOutcome]) -> ConvergenceError | None:
    return next((search.error for search in searches if search.error), None)


def _design_points(searches: list[SearchOutcome]) -> list[Array]:
    """Return the design points of all modes in standard normal space, the likeliest first."""
    points = []
    for search in searches:
        points += [point.u for point in search.points]
    return sorted(points, key=lambda u: u @ u)


def _search_warnings(searches: list[SearchOutcome], tail: TailEstimate) -> list[str]:
    """Warn if the samples may have been centred in the wrong places."""
    warnings = []
    if error := _first_error(searches):
        warnings.append(f"The samples are centred on the last point of a failed search. {error}")
    for search in searches:
        if not search.unconverged:  # where a search did not converge, its end is sampled too
            warnings += search.warnings
    if tail.probability > _CLEARLY_NOT_RARE:
        warnings.append("The design points are not where the rarer outcome is. Use 'auto'.")
    return warnings


def _mode_estimates(tail: TailEstimate, sides: Array) -> dict[str, TailEstimate]:
    """Estimate each mode's own probability from the system's samples."""
    estimates = {}
    for index, (name, event) in enumerate(
        weighted_samples.mode_failure_events(tail.event.system).items()
    ):
        rarer_event = replace(event, side=int(sides[index]))
        estimates[name] = weighted_samples.estimate_from_sample(rarer_event, tail.sample)
    return estimates


def _sampling_density(event: Event, searches: list[SearchOutcome]) -> Mixture:
    """Build the mixture that the module's docstring describes."""
    by_mode = [_mixture_at(np.array(search.end_points)) for search in searches]
    of_system = _system_mixture(event, searches) if len(searches) > 1 else by_mode[0]
    mode_parts = [(_MODES_SHARE / len(by_mode), mixture) for mixture in by_mode]
    at_points = gaussian_mixture.join_mixtures([(_SYSTEM_SHARE, of_system), *mode_parts])

    nearest = np.linalg.norm(at_points.centres, axis=1).min()
    wide_std = float(np.clip(nearest / _WIDE_STDS_TO_NEAREST, 1, _MAX_WIDE_STD))
    wide = gaussian_mixture.mixture_at_points(np.zeros(at_points.centres.shape[1]), std=wide_std)
    return gaussian_mixture.join_mixtures([(_CENTRED_SHARE, at_points), (_WIDE_SHARE, wide)])


def _mixture_at(points: Array) -> Mixture | None:
    """Put a unit normal at each point, with a share that follows its first-order probability."""
    if len(points) == 0:
        return None
    log_probabilities = special.log_ndtr(-np.linalg.norm(points, axis=1))
    shares = np.exp(log_probabilities - log_probabilities.max()) + _EXTRA_SHARE
    return gaussian_mixture.mixture_at_points(points, shares)


def _system_mixture(event: Event, searches: list[SearchOutcome]) -> Mixture | None:
    """Put normals at the system's design points, with each mode as its likeliest plane."""
    if not all(search.points for search in searches):
        return None
    betas = np.array([search.points[0].beta for search in searches])
    normals = np.array([search.points[0].normal for search in searches])
    points = linear_system.system_design_points(event.system, event.side, betas, normals)
    return _mixture_at(points[:_MAX_SYSTEM_POINTS])
