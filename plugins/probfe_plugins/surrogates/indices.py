"""Sobol indices from the coefficients of a sparse polynomial chaos (Sudret 2008).

The polynomials are orthonormal under the variables' own distributions. So the square of a term's
coefficient is that term's part of the variance, and an index is a sum of such squares.

The design is a Sobol sequence, which grows until a fit predicts the next runs well. An index's
interval is that of a bootstrap, widened by how much the index moved in the last step, and by the
fraction of the variance that is left unexplained. A heavy-tailed fit adds a bound from its error at
extreme values. Noise is measured apart, and counts toward the variance but toward no index.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from probfe import ConvergenceError, SensitivityResult
from probfe.methods import Options, Response, Space, check_sample_size, check_variation
from probfe.toolkit import Array
from probfe_plugins.surrogates import surfaces
from probfe_plugins.surrogates.growing_chaos import GROWTH, GrowingChaos

# These are heuristics.
_DEFAULT_TARGET = 0.01  # the fraction of the variance that may stay unexplained
_POOR_FIT = 0.05  # With no target_cov, a larger unexplained fraction is warned of.
_DEFAULT_MAX_RUNS = 2000
_MAX_NOISE_MARGIN = 0.05  # how uncertain the split between noise and misfit may stay

# If this many values are equal, the output varies with a probability under 3 / 300, at 95 %.
_MAX_CONSTANT_RUNS = 300

# A few runs show nothing of the tails, where a gap may close or another mode take over. So the fit
# is also tested at each variable's two tails.
_TAIL_SCORE = 3.3

_MIN_UNIFORM = 1e-10  # This keeps the normal score of a Sobol point finite.
_ROUND_OFF = 1e-9  # The interval of an exact fit is this wide on either side.


@dataclass(frozen=True, kw_only=True)
class PolynomialChaos(Options):
    """The method "polynomial-chaos": Sobol indices from a sparse polynomial fit.

    A smooth response takes some tens of runs. The method has no options but those that all methods
    share. `target_cov` is here the fraction of the variance that may stay unexplained, 0.01 by
    default. `samples` alone is the number of runs; with `target_cov` it is their limit, which is
    otherwise 2,000.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"a": Normal(mean=0, std=1), "b": Normal(mean=0, std=2)}
    >>> result = Study(lambda a, b: a + b, variables).sensitivity("response", "polynomial-chaos")
    >>> round(result.total["b"], 3)
    0.8
    """

    def sensitivity(self, response: Response) -> SensitivityResult:
        """Estimate the Sobol indices: each variable's share of an output's variance.

        Parameters
        ----------
        response : Response
            The output.

        Returns
        -------
        SensitivityResult
            The first-order and total indices, with intervals. It has a warning if the fit is poor.

        Raises
        ------
        ConvergenceError
            If the output does not vary, or if `samples` or `max_calls` is too low.
        """
        size = len(response.space)
        max_runs = self._run_limit(response)
        tail_u = _tail_points(size, max_runs)
        max_runs -= len(tail_u)
        u = _sobol_design(size, max_runs, self.seed)

        # With `samples` alone there is no target, and the second step takes all the runs.
        target = self.target_cov or (0.0 if self.samples else _DEFAULT_TARGET)
        count = int(max_runs / GROWTH)
        if target:
            count = min(count, _first_design_runs(size))
        y = _run_until_varying(response, u, count)
        count = len(y)
        result_warnings = check_variation(response, u[:count], y)
        # That check may have made runs of its own.
        affordable = count + response.remaining - len(tail_u)
        max_runs = int(max(min(max_runs, affordable), count + 1))

        chaos = GrowingChaos(response, u, y, tail_u, self.seed)
        while True:
            chaos.grow(max_runs)
            if _meets_target(chaos, target) or chaos.run_count >= max_runs:
                break
        return self._result(response.space, chaos, result_warnings)

    def estimate_runs(self, variables: int, levels: int) -> int:
        """Forecast the number of runs for a smooth response, for `probfe check`.

        Parameters
        ----------
        variables : int
            The number of random variables.
        levels : int
            It is not used, since Sobol indices have no levels.

        Returns
        -------
        int
            `samples` if that is given. Otherwise, the runs in the tails and twice the first design.
        """
        return self.samples or 2 * _first_design_runs(variables) + 2 * variables

    def _run_limit(self, response: Response) -> int:
        """Return the most runs that may be made, and raise if that is too few or too many."""
        size = len(response.space)
        max_runs = int(min(self.samples or _DEFAULT_MAX_RUNS, response.remaining))
        if max_runs < _min_runs(size):
            raise ConvergenceError(
                f"A polynomial chaos in {size} variables needs {_min_runs(size)} runs or more. "
                "Raise samples or max_calls."
            )
        check_sample_size(
            max_runs,
            # With a target, `samples` is a ceiling, and the fits are likely to end far below it.
            numbers_per_sample=size if self.target_cov else surfaces.max_chaos_terms(size),
            runs_per_sample=0 if response.cheap else 1,
        )
        return max_runs

    def _result(
        self, space: Space, chaos: GrowingChaos, result_warnings: list[str]
    ) -> SensitivityResult:
        """Work out the indices and their intervals from the last fit."""
        names = list(space.factors)
        members = np.array(list(space.factors.values())).T
        powers = chaos.surface["powers"]
        weights = chaos.surface["weights"]
        indices = _sobol_indices(powers, weights, members)

        previous = chaos.previous_surface
        last_change = indices - _sobol_indices(previous["powers"], previous["weights"], members)
        refits = [_sobol_indices(powers, refit, members) for refit in chaos.bootstrap()]
        errors = np.hypot(2 * np.std(refits, axis=0), last_change)
        errors += _extreme_value_bound(indices, chaos.unseen_error)
        fitted_variance = np.sum(weights[1:] ** 2)
        noise_variance = chaos.noise * chaos.variance
        noise_share = noise_variance / ((fitted_variance + noise_variance) or 1)
        indices *= 1 - noise_share
        errors *= 1 - noise_share
        errors += chaos.unexplained + chaos.noise_margin + _ROUND_OFF
        first_bounds, total_bounds = np.stack([indices - errors, indices + errors], -1).clip(0, 1)

        misfit = _misfit(chaos)
        summary = f"{len(weights)} terms left {misfit:.1e} of the variance unexplained"
        notes = [f"{summary}, seed {self.seed}"]
        if chaos.noise:
            notes.append(chaos.variance_sources().describe_noise(noise_share))
        if misfit - chaos.noise_margin > (self.target_cov or _POOR_FIT):
            result_warnings = [
                *result_warnings,
                f"The fit is poor: {summary}. Take more samples, or use 'sobol'.",
                *chaos.variance_sources().heavy_tail_warnings(),
            ]
        elif chaos.run_count < _first_design_runs(len(space)) and misfit > _ROUND_OFF:
            result_warnings = [
                *result_warnings,
                f"{chaos.run_count} runs are too few to test the fit, so the intervals may be too "
                "narrow. Raise samples or max_calls.",
            ]
        return SensitivityResult(
            first_order=dict(zip(names, indices[0], strict=True)),
            total=dict(zip(names, indices[1], strict=True)),
            first_order_interval=dict(zip(names, map(tuple, first_bounds), strict=True)),
            total_interval=dict(zip(names, map(tuple, total_bounds), strict=True)),
            mean=chaos.offset + chaos.scale * weights[0],
            std=chaos.scale * math.sqrt(fitted_variance + noise_variance),
            warnings=tuple(result_warnings),
            notes=tuple(notes),
        )


def _run_until_varying(response: Response, u: Array, count: int) -> Array:
    """Run the first points of the design, and more of them while the values are all equal.

    An output such as a plastic strain is zero in most runs, and yet is not constant.
    """
    y = response(u[:count])
    limit = min(_MAX_CONSTANT_RUNS, int(len(u) / GROWTH))
    while np.ptp(y) == 0 and len(y) < limit:
        y = np.r_[y, response(u[len(y) : min(math.ceil(len(y) * GROWTH), limit)])]
    return y


def _misfit(chaos: GrowingChaos) -> float:
    """Return the larger of the errors at ordinary and at extreme values, apart from the noise."""
    return max(chaos.unexplained, chaos.extreme_error - chaos.noise)


def _meets_target(chaos: GrowingChaos, target: float) -> bool:
    """Return whether the fit is good enough, and any noise is known well enough."""
    return _misfit(chaos) <= target and chaos.noise_margin <= _MAX_NOISE_MARGIN


def _extreme_value_bound(indices: Array, error: float) -> Array:
    """Return how far each index can be off, if the fit's error is this fraction of its variance.

    An index is the squared sine of the angle between the output and a subspace of functions. The
    error turns the output by an angle whose squared sine is at most that fraction.
    """
    angles = np.arcsin(np.sqrt(indices.clip(0, 1)))
    turn = math.asin(math.sqrt(min(error, 1)))
    low, high = (np.sin(np.clip(angles + side * turn, 0, math.pi / 2)) ** 2 for side in (-1, 1))
    return np.maximum(high - indices, indices - low)


def _min_runs(size: int) -> int:
    """Return the fewest runs in which a chaos in `size` variables is tried. It is a heuristic."""
    return 2 * size + 6


def _first_design_runs(size: int) -> int:
    """Return the runs of the first fit, when there is a target. It is a heuristic."""
    return 3 * size + 12


def _tail_points(size: int, max_runs: int) -> Array:
    """Return a point in each tail of each variable; or none, if the runs cannot be spared."""
    points = _TAIL_SCORE * np.vstack([np.eye(size), -np.eye(size)])
    if max_runs - len(points) < 2 * _min_runs(size):
        return points[:0]
    return points


def _sobol_design(size: int, count: int, seed: int) -> Array:
    """Return the first points of a Sobol sequence in standard normal space."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns that the count is no power of two.
        uniform = stats.qmc.Sobol(size, seed=seed).random(count)
    return special.ndtri(uniform.clip(_MIN_UNIFORM))


def _sobol_indices(powers: Array, weights: Array, members: Array) -> Array:
    """Return the first-order and the total indices of a chaos, as two rows.

    `members` has a column for each variable or group that is ranked, which marks its variables.
    """
    variances = weights[1:] ** 2  # The first term is the constant.
    involves = powers[1:] @ members > 0
    involves_only = involves & (involves.sum(axis=1, keepdims=True) == 1)
    return np.array([variances @ involves_only, variances @ involves]) / (variances.sum() or 1)
