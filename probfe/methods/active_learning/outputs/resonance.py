"""A part that is the amplitude of a resonance, fitted by the response of one damped mode.

    amplitude = A * (c + |b + 1 / (1 - r^2 + 2 i zeta r)|)

Here r is the ratio of the driving frequency to the natural one, zeta the damping ratio, b the
share of the other modes, and c that of a static load. The logarithms of A, r and zeta are planes in
the logarithms of the variables, since such quantities are nearly products of powers. So runs on the
flanks locate a peak that none has met. A Gaussian process takes up what the formula misses, and r
may curve in proportion to it.

The posterior of the coefficients is taken to be normal about its mode (Laplace's approximation).
Errors are carried over to the inverse square of the amplitude, which is smooth across the peak.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from probfe.core.typing import Array
from probfe.methods.common.kernel_regression import KernelRegression

# These are heuristics. First the normal priors, with slopes for one std of a variable.
_AMPLITUDE_STDS = (4.0, 0.15)  # of log A at the medians, and of its slopes
_RATIO_STDS = (1.0, 0.07)  # of log r^2, which is zero at resonance
_DAMPING_STDS = (1.5, 0.1)  # of log zeta
_TYPICAL_DAMPING = 0.02
_STATIC_PRIOR = (-4.0, 4.0)  # the mean and the std of log c
_OTHER_MODES_STD = 0.7  # of b
_MISFITS = (0.1, 0.02, 3e-3, 3e-4)  # the stds of the Gaussian process that are tried, in log units
_RATIO_CURVATURE = 0.03  # the std of each quadratic term of log r^2, relative to that misfit
_MAX_INTERACTING = 8  # With more variables, the quadratic terms are the squares alone.
_ROUGHNESS = 1e-3  # the share of the misfit's variance that is uncorrelated between runs
# The search.
_START_DETUNINGS = (0.2, 0.6, -0.4)  # 1 - r^2 at the medians
_SIGN_PASSES = 10
_CROSSED_SHARES = (0.0, 0.1, 0.25)  # of the runs, the highest, are first put beyond the peak
_MAX_EVALUATIONS = 40
_COST_TOLERANCE = 1e-4
_MAX_LOG = 30.0  # This keeps the exponentials finite.


class _Terms(NamedTuple):
    """The steps of the formula, each with a value for every point."""

    #: 1 - r^2 and (2 zeta r)^2.
    detuning: Array
    damping: Array
    #: The square of the gain is their quotient.
    numerator: Array
    denominator: Array
    #: The amplitude over A, without c and with it.
    gain: Array
    total: Array


class _Formula:
    """The logarithm of the amplitude at some points, as a function of the coefficients."""

    def __init__(self, x: Array) -> None:
        size = x.shape[1]
        self._plane = np.column_stack([np.ones(len(x)), x])
        i, j = np.triu_indices(size) if size <= _MAX_INTERACTING else np.diag_indices(size)
        self.quadric = np.hstack([self._plane, x[:, i] * x[:, j]])
        # The coefficients are log c, b, and those of log A, of log zeta and of log r^2.
        self.amplitude = slice(2, size + 3)
        self.damping = slice(size + 3, 2 * size + 4)
        self.ratio = slice(2 * size + 4, None)
        self.count = 2 * size + 4 + self.quadric.shape[1]

    def terms(self, coefficients: Array, toward_peak: Array | float = 0.0) -> _Terms:
        """Evaluate the formula, with log r^2 moved toward zero by up to `toward_peak`."""
        log_ratio = self.quadric @ coefficients[self.ratio]
        squared_ratio = _exp(np.sign(log_ratio) * np.maximum(np.abs(log_ratio) - toward_peak, 0))
        detuning = 1 - squared_ratio
        damping = 4 * squared_ratio * _exp(2 * self._plane @ coefficients[self.damping])
        b = coefficients[1]
        numerator = (1 + b * detuning) ** 2 + b**2 * damping
        denominator = detuning**2 + damping
        gain = np.sqrt(numerator / denominator)
        return _Terms(detuning, damping, numerator, denominator, gain, gain + _exp(coefficients[0]))

    def __call__(self, coefficients: Array) -> Array:
        return self._plane @ coefficients[self.amplitude] + np.log(self.terms(coefficients).total)

    def jacobian(self, coefficients: Array) -> Array:
        """Return the derivatives by the coefficients, with a row for each point."""
        detuning, damping, numerator, denominator, gain, total = self.terms(coefficients)
        b = coefficients[1]
        share = gain / total
        by_b = share * (detuning + b * denominator) / numerator
        by_detuning = share * (b * (1 + b * detuning) / numerator - detuning / denominator)
        by_log_zeta = share * damping * (b**2 / numerator - 1 / denominator)
        by_log_ratio = by_log_zeta / 2 - (1 - detuning) * by_detuning
        return np.column_stack(
            [
                1 - share,
                by_b,
                self._plane,
                by_log_zeta[:, None] * self._plane,
                by_log_ratio[:, None] * self.quadric,
            ]
        )

    def prior(self, misfit: float) -> tuple[Array, Array]:
        """Return the mean and the std of each coefficient, for amplitudes with a median of one."""
        means = np.zeros(self.count)
        stds = np.full(self.count, _RATIO_CURVATURE * misfit)
        means[0], stds[0] = _STATIC_PRIOR
        stds[1] = _OTHER_MODES_STD
        means[self.damping.start] = math.log(_TYPICAL_DAMPING)
        planes = (self.amplitude, self.damping, self.ratio)
        for plane, plane_stds in zip(
            planes, (_AMPLITUDE_STDS, _DAMPING_STDS, _RATIO_STDS), strict=True
        ):
            stds[plane.start] = plane_stds[0]
            stds[plane.start + 1 : plane.start + self._plane.shape[1]] = plane_stds[1]
        return means, stds


def _exp(exponent: Array) -> Array:
    return np.exp(np.minimum(np.maximum(exponent, -_MAX_LOG), _MAX_LOG))


class _Mode(NamedTuple):
    """The likeliest coefficients for one size of the misfit."""

    cost: float
    misfit: float
    coefficients: Array


class ResonanceFit:
    """The fit to some runs. `x` has the logarithmic coordinates, and `amplitudes` are positive.

    Attributes
    ----------
    cost : float
        Minus the log of the likelihood of the amplitudes' logarithms. Lower is better.
    """

    def __init__(
        self, x: Array, amplitudes: Array, previous: "ResonanceFit | None", restart: bool
    ) -> None:
        self._x = x
        self._logarithms = np.log(amplitudes)
        self._formula = _Formula(x)
        self._length = math.sqrt((x**2).sum(axis=1).mean())
        correlation = self._correlation(x, x) + _ROUGHNESS * np.eye(len(x))
        self._whitening = linalg.inv(linalg.cholesky(correlation, lower=True))

        modes = []
        if previous is not None:
            start = previous._mode
            index = _MISFITS.index(start.misfit)
            for misfit in _MISFITS[max(index - 1, 0) : index + 2]:
                modes.append(self._search(start.coefficients, misfit))
        if previous is None or restart:
            mode = min((self._search(start, _MISFITS[0]) for start in self._starts()), key=_cost)
            modes.append(mode)
            for misfit in _MISFITS[1:]:
                modes.append(self._search(modes[-1].coefficients, misfit))
        self._mode: _Mode = min(modes, key=_cost)
        self.cost = self._mode.cost

        _, misfit, coefficients = self._mode
        self._jacobian = self._whitening @ self._formula.jacobian(coefficients)
        _, stds = self._formula.prior(misfit)
        precision = np.linalg.qr(np.vstack([self._jacobian / misfit, np.diag(1 / stds)]), "r")
        #: The covariance of the coefficients is this times its transpose.
        self._factor = linalg.inv(precision)
        self._residuals = self._whitening @ (self._logarithms - self._formula(coefficients))

    @property
    def distance_to_peak(self) -> float:
        """About how many stds from the medians r is one."""
        ratio = self._mode.coefficients[self._formula.ratio]
        slope = float(np.linalg.norm(ratio[1 : self._x.shape[1] + 1]))
        return abs(ratio[0]) / slope if slope else math.inf

    def inverse_squares(self, x: Array) -> Array:
        """Predict the inverse square of the amplitude."""
        misfits = self._correlation(x, self._x) @ (self._whitening.T @ self._residuals)
        return _exp(-2 * (_Formula(x)(self._mode.coefficients) + misfits))

    def uncertainty(self, x: Array) -> tuple[Array, Callable[[float], Array]]:
        """Return the std of each inverse square over its value, and a bound on its fall.

        The bound is a function of a number of stds. It gives the least factor on each inverse
        square, if r moves that far toward the peak and the other errors act in proportion.
        """
        formula = _Formula(x)
        coefficients = self._mode.coefficients
        explained, of_coefficients = self._error_factors(formula, x)
        variances = self._mode.misfit**2 * (1 + _ROUGHNESS - (explained**2).sum(axis=1))
        variances += (of_coefficients**2).sum(axis=1)
        # On the peak the slope by r is zero, and its error acts through the curvature.
        ratio_stds = np.linalg.norm(formula.quadric @ self._factor[formula.ratio], axis=1)
        terms = formula.terms(coefficients)
        curvatures = (1 - terms.detuning) ** 2 / terms.denominator * terms.gain / terms.total
        # Off the peak, the other coefficients make up for most of r's error.
        curvatures *= terms.damping / terms.denominator
        stds = np.sqrt(4 * variances + 2 * (curvatures * ratio_stds**2) ** 2)

        def least_factors(shift: float) -> Array:
            nearer = formula.terms(coefficients, shift * ratio_stds)
            return np.minimum(terms.total / nearer.total, 1) ** 2 * _exp(-shift * stds)

        return stds, least_factors

    def covariance(self, x: Array) -> Array:
        """Return the covariance of the errors of the logarithms at some points."""
        explained, of_coefficients = self._error_factors(_Formula(x), x)
        misfits = self._correlation(x, x) + _ROUGHNESS * np.eye(len(x)) - explained @ explained.T
        return self._mode.misfit**2 * misfits + of_coefficients @ of_coefficients.T

    def _error_factors(self, formula: _Formula, x: Array) -> tuple[Array, Array]:
        """Return what the runs explain of the misfit, and the errors from the coefficients."""
        explained = self._correlation(x, self._x) @ self._whitening.T
        slopes = formula.jacobian(self._mode.coefficients) - explained @ self._jacobian
        return explained, slopes @ self._factor

    def _correlation(self, left: Array, right: Array) -> Array:
        return KernelRegression.squared_exponential(left / self._length, right / self._length)

    def _search(self, start: Array, misfit: float) -> _Mode:
        """Find the nearest mode of the posterior, and the cost by Laplace's approximation."""
        means, stds = self._formula.prior(misfit)
        whitening = self._whitening / misfit
        identity = np.eye(len(start))

        # The unknowns are the coefficients in stds of their priors.
        def residuals(scaled: Array) -> Array:
            errors = self._formula(means + stds * scaled) - self._logarithms
            return np.concatenate([whitening @ errors, scaled])

        def jacobian(scaled: Array) -> Array:
            slopes = self._formula.jacobian(means + stds * scaled) * stds
            return np.vstack([whitening @ slopes, identity])

        solution = optimize.least_squares(
            residuals,
            (start - means) / stds,
            jacobian,
            method="lm",
            ftol=_COST_TOLERANCE,
            max_nfev=_MAX_EVALUATIONS,
        )
        log_determinant = np.log(np.abs(np.diag(np.linalg.qr(jacobian(solution.x), "r")))).sum()
        cost = solution.cost + log_determinant - np.log(np.diag(whitening)).sum()
        return _Mode(float(cost), misfit, means + stds * solution.x)

    def _starts(self) -> list[Array]:
        """Return coefficients for which the inverse amplitude is about the size of a plane."""
        inverses = np.exp(-self._logarithms)
        design = np.column_stack([np.ones(len(inverses)), self._x])
        solver = np.linalg.pinv(design)
        planes = {}
        for share in _CROSSED_SHARES:
            signs = np.where(inverses < np.quantile(inverses, share), -1, 1)
            for _ in range(_SIGN_PASSES):
                signs = np.where(design @ (solver @ (signs * inverses)) < 0, -1, 1)
            planes[signs.tobytes()] = solver @ (signs * inverses)

        formula = self._formula
        starts = []
        for plane in planes.values():
            for detuning in _START_DETUNINGS if plane[0] else ():
                start, _ = formula.prior(_MISFITS[0])
                start[formula.amplitude.start] = math.log(abs(detuning / plane[0]))
                # With this slope, r is one where the plane is zero.
                ratio = formula.ratio.start
                start[ratio : ratio + len(plane)] = math.log(1 - detuning) * plane / plane[0]
                starts.append(start)
        return starts or [formula.prior(_MISFITS[0])[0]]


def _cost(mode: _Mode) -> float:
    return mode.cost
