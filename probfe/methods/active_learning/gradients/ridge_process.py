"""A Gaussian process in a few coordinates, which is fitted to values and to gradients.

The kernel is the sum of a plane, a quadratic and a Matern 5/2 term. The covariance of a derivative
is the derivative of the kernel (Rasmussen and Williams 2006, section 9.4). The data are ordered as
all the values, and then each point's gradient in turn.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from probfe.core.typing import Array
from probfe.methods.common import kernel_regression
from probfe.methods.common.kernel_regression import KernelRegression

_JITTER = 1e-12  # the fraction by which the diagonal is raised, to outweigh round-off

# These are heuristics, for coordinates in standard deviations and a slope of about 1.
_PLANE_VARIANCE = 10.0
_LENGTH_SCALES = (1.5, 4.0, 12.0)  # of the Matern term: the likeliest one is taken
# The logarithms of the variances of the quadratic, the Matern term, and the two kinds of noise.
_START = (-5.0, -2.0, -5.0, -6.0)
_BOUNDS = ((-22.0, 4.0), (-22.0, 10.0), (-18.0, 4.0), (-18.0, 4.0))
_MAX_ITERATIONS = 30
_COST_TOLERANCE = 1e-4


class Kernel(NamedTuple):
    """The length scale, and the logarithms of the four variances."""

    length: float
    log_variances: Array


class RidgeProcess:
    """The mean of the likeliest Gaussian process through some values and gradients.

    Parameters
    ----------
    y : ndarray of shape (m, k)
        The points.
    values, gradients : ndarray of shape (m,) and (m, k)
        The response there, and its derivatives by y.
    value_noise, gradient_noise : ndarray of shape (m,) and (k,)
        The relative variances of the noise in each value, and in each coordinate's derivative.
    kernel : Kernel, optional
        The hyperparameters. By default they are fitted.
    """

    def __init__(
        self,
        y: Array,
        values: Array,
        gradients: Array,
        value_noise: Array,
        gradient_noise: Array,
        kernel: Kernel | None = None,
    ) -> None:
        count, size = y.shape
        data = np.r_[values, gradients.ravel()]
        noises = [
            np.diag(np.r_[value_noise, np.zeros(count * size)]),
            np.diag(np.r_[np.zeros(count), np.tile(gradient_noise, count)]),
        ]
        plane = _PLANE_VARIANCE * _plane_covariance(y)
        quadratic = _quadratic_covariance(y)

        def terms(length: float) -> Array:
            return np.array([quadratic, _matern_covariance(y, length), *noises])

        if kernel is None:
            fits = {length: _fit_variances(plane, terms(length), data) for length in _LENGTH_SCALES}
            length = min(fits, key=lambda length: fits[length].fun)
            kernel = Kernel(length, fits[length].x)
        coefficients = _regress(
            plane, terms(kernel.length), kernel.log_variances, data
        ).coefficients
        variances = np.exp(kernel.log_variances)

        self.kernel = kernel
        self._y = y
        self._rate = math.sqrt(5) / kernel.length
        of_values = coefficients[:count]
        of_gradients = coefficients[count:].reshape(count, size)
        # The plane and the quadratic sum to a polynomial, which needs the points no longer.
        self._constant = _PLANE_VARIANCE * of_values.sum()
        self._slopes = _PLANE_VARIANCE * (of_values @ y + of_gradients.sum(axis=0))
        self._quadratic = variances[0] * y.T @ (of_values[:, None] * y + 2 * of_gradients)
        self._of_values = variances[1] * of_values
        self._of_gradients = variances[1] * of_gradients

    def __call__(self, y: Array) -> Array:
        """Predict the response at each point."""
        squares = kernel_regression.squared_distances(y, self._y, y @ self._y.T)
        kernel, by_offset, _ = _matern(np.sqrt(squares), self._rate)
        along_offsets = y @ self._of_gradients.T - (self._y * self._of_gradients).sum(axis=1)
        matern = kernel @ self._of_values + (by_offset * along_offsets).sum(axis=1)
        return self._constant + ((self._slopes + y @ self._quadratic) * y).sum(axis=1) + matern

    def gradient(self, y: Array) -> Array:
        """Predict the gradient at one point."""
        offsets = y - self._y
        _, p, q = _matern(np.linalg.norm(offsets, axis=1), self._rate)
        factors = p * self._of_values + q * (offsets * self._of_gradients).sum(axis=1)
        matern = p @ self._of_gradients - factors @ offsets
        return self._slopes + (self._quadratic + self._quadratic.T) @ y + matern


def _regress(fixed: Array, terms: Array, log_variances: Array, data: Array) -> KernelRegression:
    covariance = fixed + np.tensordot(np.exp(log_variances), terms, 1)
    return KernelRegression(covariance, data, 0.0, _JITTER)


def _fit_variances(fixed: Array, terms: Array, data: Array) -> optimize.OptimizeResult:
    """Minimise the negative log likelihood over the logarithms of the terms' variances."""

    def cost(log_variances: Array) -> tuple[float, Array]:
        regression = _regress(fixed, terms, log_variances, data)
        by_variances = np.tensordot(terms, regression.covariance_gradient(), 2)
        return regression.negative_log_likelihood(), np.exp(log_variances) * by_variances

    return optimize.minimize(
        cost,
        _START,
        jac=True,
        method="L-BFGS-B",
        bounds=_BOUNDS,
        options={
            "maxiter": _MAX_ITERATIONS,
            "maxfun": 2 * _MAX_ITERATIONS,
            "ftol": _COST_TOLERANCE,
        },
    )


def _matern(distances: Array, rate: float) -> tuple[Array, Array, Array]:
    """Return the Matern 5/2 kernel k, and the factors p and q of its derivatives.

    With d the offset of the first point from the second, the derivative of k by the second point is
    p d, and its mixed second derivative is p I - q d d'.
    """
    scaled = rate * distances
    decay = np.exp(-scaled)
    kernel = (1 + scaled + scaled**2 / 3) * decay
    return kernel, rate**2 / 3 * (1 + scaled) * decay, rate**4 / 3 * decay


def _matern_covariance(y: Array, length: float) -> Array:
    offsets = y[:, None] - y
    kernel, p, q = _matern(np.linalg.norm(offsets, axis=2), math.sqrt(5) / length)
    mixed = np.einsum("ij,ab->iajb", p, np.eye(y.shape[1]))
    mixed -= np.einsum("ij,ija,ijb->iajb", q, offsets, offsets)
    return _join(kernel, p[:, :, None] * offsets, mixed)


def _quadratic_covariance(y: Array) -> Array:
    """Return the covariance for the kernel (y . y')^2."""
    products = y @ y.T
    mixed = np.einsum("ij,ab->iajb", products, np.eye(y.shape[1])) + np.einsum("ja,ib->iajb", y, y)
    return _join(products**2, 2 * products[:, :, None] * y[:, None], 2 * mixed)


def _plane_covariance(y: Array) -> Array:
    """Return the covariance for the kernel 1 + y . y'."""
    count, size = y.shape
    features = np.block(
        [[np.ones((count, 1)), y], [np.zeros((count * size, 1)), np.tile(np.eye(size), (count, 1))]]
    )
    return features @ features.T


def _join(of_values: Array, value_with_gradient: Array, of_gradients: Array) -> Array:
    """Join covariances of the shapes (m, m), (m, m, k) and (m, k, m, k) into one matrix."""
    cross = value_with_gradient.reshape(len(of_values), -1)
    size = cross.shape[1]
    return np.block([[of_values, cross], [cross.T, of_gradients.reshape(size, size)]])
