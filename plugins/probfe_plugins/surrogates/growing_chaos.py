"""A polynomial chaos that is fitted to ever more runs, and is tested on each step's new runs.

Most new runs continue a Sobol sequence. If the fit is heavy-tailed, some are placed where its
variance comes from. If the fit stops improving, some measure the noise of the output.
"""

import logging
import math

import numpy as np
from scipy import special, stats

from probfe.methods import OutputVariance, Response
from probfe.toolkit import Array
from probfe_plugins.surrogates import surfaces
from probfe_plugins.surrogates.surfaces import Quadrature, Surface

_LOGGER = logging.getLogger(__name__)

# These are heuristics.
GROWTH = 1.4  # of the design, in each step
_LAST_STEP_STRETCH = 1.1  # A step that comes within this factor of the limit goes all the way.
_BOOTSTRAP_FITS = 100
_TAIL_PROBABILITY = 0.002  # what a run in a variable's tail stands for
_STALLED = 0.5  # A step that leaves more than this part of the last error suggests noise,
_MIN_NOISE_RESIDUAL = 0.002  # if the fit misses its own runs by this fraction of the variance.
_MIN_CHECK_RUNS = 12  # in a step, for the noise or for the extreme values
_CHECK_FRACTION = 0.25  # of a step's runs, likewise
_POOR_EXTRAPOLATION = 0.01  # Past this error at extreme values, normal scores become the inputs.
_CANDIDATES = 3000  # for each spread: the points among which the extreme values are sought
_CANDIDATE_SPREADS = np.array([1.0, 1.5, 2.25])

# The trapezoid rule over the normal score, with 40 steps to each standard deviation.
_MAX_SCORE = 8
_QUADRATURE_SCORES = np.linspace(-_MAX_SCORE, _MAX_SCORE, 641)
_AT_MEDIAN = 320  # These are the indices of the scores 0, -1 and 1.
_AT_MINUS_ONE = _AT_MEDIAN - 40
_AT_PLUS_ONE = _AT_MEDIAN + 40


class GrowingChaos:
    """A chaos that is fitted to ever more of a design. Creating it runs the points in the tails.

    `u` is the whole design, and `y` holds the values at its first points. Errors and noise are
    fractions of the output's variance.
    """

    def __init__(self, response: Response, u: Array, y: Array, tail_u: Array, seed: int) -> None:
        space = response.space
        self._response = response
        self._seed = seed
        self._random = np.random.default_rng(seed)
        self._u = u
        self._y = y
        #: The chaos is fitted to (y - offset) / scale.
        self.offset = y.mean()
        self.scale = y.std()
        #: The runs so far, apart from those in the variables' tails.
        self.run_count = len(y)

        self._tail_u = tail_u
        # The extreme values of the fit are sought among these.
        self._candidates, self._candidate_weights = _wide_sample(len(space), self._random)
        self._extreme_u = u[:0]
        self._choose_inputs(scores_for_long_tails=False)
        self._extreme_values = np.empty(0)
        #: The error of the last fit but one where its variance came from, if it was heavy-tailed.
        self.extreme_error = 0.0

        self._is_noisy: bool | None = None  # None until it has been checked
        self._noise_samples = np.empty(0)  # of the variance of the standardised values
        self._has_stalled = False
        self._tail_error = 0.0
        self._test_error = math.inf
        self._test_standard_error = 0.0

        self.surface = self.previous_surface = self._fit()
        self._tail_values = self._standardise(response.attempt(tail_u)[:, 0])

    @property
    def noise(self) -> float:
        """The share of the noise, or zero if none was found."""
        if not self._noise_samples.size:
            return 0.0
        return min(float(self._noise_samples.mean() / self.variance), 1.0)

    @property
    def noise_margin(self) -> float:
        """Two standard errors of the difference between the test error and the noise."""
        if not self._noise_samples.size:
            return 0.0
        of_noise = _standard_error(self._noise_samples) / self.variance
        return 2 * math.hypot(of_noise, self._test_standard_error)

    @property
    def unexplained(self) -> float:
        """What the fit failed to predict in the last step, apart from the noise."""
        return max(self._test_error - self.noise, 0.0)

    @property
    def unseen_error(self) -> float:
        """The error that lies beyond the ordinary runs, which least squares has not balanced."""
        noise_in_tails = _TAIL_PROBABILITY * len(self._tail_u) * self.noise
        at_extremes = self.extreme_error - max(self._test_error, self.noise)
        return max(at_extremes, self._tail_error - noise_in_tails, 0.0)

    def variance_sources(self) -> OutputVariance:
        """Return the runs of the Sobol sequence, to be examined for noise and extreme values."""
        return OutputVariance(self._response, self._u[: len(self._y)], self._y, self._seed)

    def grow(self, max_runs: int) -> None:
        """Make one step's runs, test the fit on them, and fit again."""
        step = _next_count(self.run_count, max_runs) - self.run_count
        check_runs = max(_MIN_CHECK_RUNS, int(_CHECK_FRACTION * step))
        is_last = self.run_count + step == max_runs
        # Each check is made only if it leaves runs for the design.
        if max_runs - self.run_count > 2 * check_runs + OutputVariance.screening_runs:
            self._measure_noise(check_runs, is_last)
        if max_runs - self.run_count > 2 * check_runs:
            self._test_extreme_values(check_runs)

        if (self.run_count + step) * _LAST_STEP_STRETCH > max_runs:
            step = max_runs - self.run_count
        new = slice(len(self._y), len(self._y) + step)
        self._y = np.r_[self._y, self._response(self._u[new])]
        self.run_count += step
        self.previous_surface = self.surface
        self.surface = self._fit()
        self._test_on(new)

    def bootstrap(self) -> list[Array]:
        """Return the coefficients of the same terms, fitted again with random weights on the runs.

        The runs are reweighted and not dropped, so that every term stays determined.
        """
        x, values = self._training_runs()
        basis = surfaces.evaluate_basis(x, self.surface["families"], self.surface["powers"])
        run_weights = np.random.default_rng(self._seed).exponential(size=(_BOOTSTRAP_FITS, len(x)))
        run_weights *= self._run_weights()
        return [
            np.linalg.lstsq(basis * roots[:, None], values * roots)[0]
            for roots in np.sqrt(run_weights)
        ]

    @property
    def variance(self) -> float:
        """The variance of the standardised values."""
        return float(self._standardise(self._y).var())

    def _choose_inputs(self, scores_for_long_tails: bool) -> None:
        """Choose what the polynomials are functions of.

        Each variable is measured from its median, in units of its scatter. But polynomials of high
        degree in a long-tailed variable, such as a lognormal one, have their variance far beyond
        any run. Those in its normal score do not, so that may be taken instead.
        """
        space = self._response.space
        scores = np.outer(_QUADRATURE_SCORES, np.ones(len(space)))
        nodes = space.to_physical(scores)
        self._medians = nodes[_AT_MEDIAN]
        self._scatters = (nodes[_AT_PLUS_ONE] - nodes[_AT_MINUS_ONE]) / 2
        reach = np.abs(nodes - self._medians).max(axis=0) / self._scatters
        self._uses_scores = scores_for_long_tails
        self._by_score = (reach > _MAX_SCORE) & scores_for_long_tails
        self._quadrature = Quadrature(self._to_inputs(scores), stats.norm.pdf(_QUADRATURE_SCORES))
        self._x = self._to_inputs(self._u)
        self._tail_x = self._to_inputs(self._tail_u)
        self._candidate_x = self._to_inputs(self._candidates)

    def _test_on(self, new: slice) -> None:
        """Find the error of the previous fit at the new runs, and of this one in the tails."""
        errors = surfaces.predict(self.previous_surface, self._x[new])
        errors -= self._standardise(self._y[new])
        # A run in a tail may have failed. It is NaN, and is left out.
        tail_errors = surfaces.predict(self.surface, self._tail_x) - self._tail_values
        self._tail_error = _TAIL_PROBABILITY * float(np.nansum(tail_errors**2)) / self.variance
        error = float(np.mean(errors**2)) / self.variance + self._tail_error
        self._has_stalled = error > _STALLED * self._test_error
        self._test_error = error
        self._test_standard_error = _standard_error(errors**2) / self.variance
        _LOGGER.debug("After %d runs, %.1e of the variance is unexplained", self.run_count, error)

    def _measure_noise(self, count: int, is_last_step: bool) -> None:
        """Check once for noise, when the fit suggests it. If there is any, probe it further."""
        sources = self.variance_sources()
        if self._is_noisy is None and (self._has_stalled or is_last_step):
            fitted = surfaces.predict(self.surface, self._x[: len(self._y)])
            residual = np.mean((fitted - self._standardise(self._y)) ** 2)
            if residual > _MIN_NOISE_RESIDUAL * self.variance:
                self._is_noisy = sources.is_noisy()
                self.run_count += sources.screening_runs
        if self._is_noisy:
            (shares,) = sources.probe_noise(count)
            self._noise_samples = np.r_[self._noise_samples, shares * self.variance]
            self.run_count += count

    def _test_extreme_values(self, count: int) -> None:
        """If the fit is heavy-tailed, test it where its variance comes from, and keep those runs.

        The points are drawn in proportion to their probability times 1 + z^2, where z is the
        standardised prediction. Dividing the errors by that factor removes the bias.
        """
        weights = self.surface["weights"]
        std = np.linalg.norm(weights[1:]) or 1.0
        predicted = surfaces.predict(self.surface, self._candidate_x)
        squares = ((predicted - weights[0]) / std) ** 2
        self.extreme_error = 0.0
        if self._candidate_weights @ squares**2 <= OutputVariance.heavy_tail_kurtosis:
            return
        odds = self._candidate_weights * (1 + squares)
        count = min(count, int(np.count_nonzero(odds)))
        chosen = self._random.choice(len(odds), count, replace=False, p=odds / odds.sum())
        values = self._standardise(self._response.attempt(self._candidates[chosen])[:, 0])
        self.run_count += count
        finished = np.isfinite(values)
        if not finished.any():
            return
        chosen = chosen[finished]
        errors = ((predicted[chosen] - values[finished]) / std) ** 2
        self.extreme_error = float(odds.sum() * np.mean(errors / (1 + squares[chosen])))
        self._extreme_u = np.vstack([self._extreme_u, self._candidates[chosen]])
        self._extreme_values = np.r_[self._extreme_values, values[finished]]
        if self.extreme_error > _POOR_EXTRAPOLATION and not self._uses_scores:
            self._choose_inputs(scores_for_long_tails=True)
            self.surface = self._fit()

    def _training_runs(self) -> tuple[Array, Array]:
        x = np.vstack([self._x[: len(self._y)], self._to_inputs(self._extreme_u)])
        return x, np.r_[self._standardise(self._y), self._extreme_values]

    def _run_weights(self) -> Array:
        """Return weights that undo the excess of extreme values among the training runs."""
        _, values = self._training_runs()
        ordinary = values[: len(self._y)]
        odds = (1 + ((values - ordinary.mean()) / ordinary.std()) ** 2) / 2
        return 1 / (1 + odds * len(self._extreme_values) / len(ordinary))

    def _fit(self) -> Surface:
        return surfaces.fit_chaos(*self._training_runs(), self._quadrature, self._run_weights())

    def _to_inputs(self, u: Array) -> Array:
        x = (self._response.space.to_physical(u) - self._medians) / self._scatters
        return np.where(self._by_score, u, x)

    def _standardise(self, y: Array) -> Array:
        return (y - self.offset) / self.scale


def _next_count(count: int, max_runs: int) -> int:
    """Return the number of runs after the next step."""
    grown = math.ceil(count * GROWTH)
    return max_runs if grown * _LAST_STEP_STRETCH > max_runs else grown


def _standard_error(samples: Array) -> float:
    """Return the standard error of the mean."""
    return float(samples.std() / math.sqrt(max(len(samples) - 1, 1)))


def _wide_sample(size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return points that reach far into the tails, and the probability that each stands for."""
    spreads = np.repeat(_CANDIDATE_SPREADS, _CANDIDATES)
    u = spreads[:, None] * random.standard_normal((len(spreads), size))
    u = u[np.abs(u).max(axis=1) < _MAX_SCORE]
    half_squares = np.sum(u**2, axis=1, keepdims=True) / 2
    log_densities = -half_squares / _CANDIDATE_SPREADS**2 - size * np.log(_CANDIDATE_SPREADS)
    return u, special.softmax(-half_squares[:, 0] - special.logsumexp(log_densities, axis=1))
