"""Gaussian processes for many parts at once, which share a few kernels.

Each kernel is a plane, plus a small or large multiple of a curved, a rough or a random term. No
hyperparameter is searched for. Each kernel of a fixed list is factorised once, and that gives the
likelihood of every part under every power in closed form. Each part then takes the power and the
kernel that suit it, among the few kernels that suit the parts best.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from probfe.core.typing import Array
from probfe.methods.active_learning.outputs import powers
from probfe.methods.active_learning.outputs.inputs import InputPoints
from probfe.methods.active_learning.outputs.powers import PowerTransform
from probfe.methods.common import kernel_regression

# These are heuristics. Variances are relative to that of the plane.
_CONSTANT_VARIANCE = 10.0
_NUGGET = 1e-11  # This outweighs round-off.
_TERM_VARIANCES = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 30.0)
_HIGHER_ORDER = 0.02  # the variance of each order of a polynomial, relative to the one before
_LENGTH_SCALE = 1.5  # in units of the runs' distance from the medians
_MAX_KERNELS = 4  # Each costs time at every sample.
_MIN_GAIN = 3.0  # in log likelihood, for which a further kernel is worth that time
_REWEIGHTINGS = 4  # of the variables, by their share of the curvature
_MIN_WEIGHT = 0.03  # of a variable in the curved terms, relative to the root mean square
_REWEIGHTING_VARIANCE = 1e-2

_SHAPES = ("additive", "smooth", "rough", "random")


@dataclass(frozen=True, eq=False)
class _Kernel:
    """A plane and one further term."""

    logarithmic: bool
    shape: str
    #: The factor on each coordinate in the further term.
    weights: Array
    variance: float = 1.0

    def coordinates(self, points: InputPoints) -> Array:
        """Return the physical values, or their logarithms."""
        return points.logarithmic if self.logarithmic else points.physical

    def terms(self, left: InputPoints, right: InputPoints) -> tuple[Array, Array]:
        """Return the covariance of the plane, and that of the further term at unit variance."""
        x = self.coordinates(left)
        y = self.coordinates(right)
        plane = _CONSTANT_VARIANCE + x @ (y.T / x.shape[1])
        if self.shape == "random":
            return plane, np.zeros(plane.shape)
        x = x * self.weights
        y = y * self.weights
        products = x @ y.T
        squared_distances = kernel_regression.squared_distances(x, y, products) / _LENGTH_SCALE**2
        if self.shape == "rough":
            return plane, kernel_regression.matern(np.sqrt(3 * squared_distances), 1.0)
        smooth = kernel_regression.squared_exponential(squared_distances)
        return plane, self._curved(self._powers(x) @ self._powers(y).T, products, smooth)

    def __call__(self, left: InputPoints, right: InputPoints) -> Array:
        """Return the prior covariance between two sets of points, without the random term."""
        plane, term = self.terms(left, right)
        return plane + self.variance * term

    def diagonal(self, points: InputPoints) -> Array:
        """Return the prior variance at each point, without the random term."""
        x = self.coordinates(points)
        plane = _CONSTANT_VARIANCE + (x**2).mean(axis=1)
        if self.shape in ("random", "rough"):
            return plane + (self.variance if self.shape == "rough" else 0.0)
        x = x * self.weights
        term = self._curved((self._powers(x) ** 2).sum(axis=1), (x**2).sum(axis=1), 1.0)
        return plane + self.variance * term

    @property
    def nugget(self) -> float:
        """The variance that no number of runs can explain."""
        return _NUGGET + (self.variance if self.shape == "random" else 0.0)

    def _powers(self, x: Array) -> Array:
        """Return the square and the cube of each weighted coordinate."""
        squares = x * x
        return np.hstack([squares, math.sqrt(_HIGHER_ORDER * x.shape[1]) * squares * x])

    def _curved(self, of_powers: Array, products: Array, smooth: Array | float) -> Array:
        """Add up the powers of single variables, and the terms in which variables interact."""
        interactions = products * products + smooth
        if self.shape == "additive":
            return len(self.weights) * of_powers + _HIGHER_ORDER**2 * interactions
        return of_powers + interactions


class _Group(NamedTuple):
    """The parts that have one power."""

    columns: Array
    transform: PowerTransform


class _Process:
    """The regression of some parts on one kernel."""

    def __init__(self, kernel: _Kernel, points: InputPoints, values: Array, columns: Array) -> None:
        self.columns = columns
        self._kernel = kernel
        self._points = points
        self._whitening = _whitening(kernel(points, points), kernel.nugget)
        self._offsets = values.mean(axis=0)
        whitened = self._whitening @ (values - self._offsets)
        self._coefficients = self._whitening.T @ whitened
        # The leave-one-out residuals follow from the diagonal of the inverse (Dubrule 1983).
        precisions = (self._whitening**2).sum(axis=0)[:, None]
        self.left_out = values - self._coefficients / precisions
        left_out_variances = (self._coefficients**2 / precisions).mean(axis=0)
        self._scales = np.sqrt(np.maximum((whitened**2).mean(axis=0), left_out_variances))

    def predict(self, points: InputPoints, with_stds: bool) -> tuple[Array, Array | float]:
        """Predict each part's mean, and its std if that is wanted."""
        cross = self._kernel(points, self._points)
        means = self._offsets + cross @ self._coefficients
        if not with_stds:
            return means, 0.0
        whitened = cross @ self._whitening.T
        variances = self._kernel.diagonal(points) - np.einsum("ij,ij->i", whitened, whitened)
        return means, np.outer(np.sqrt(variances.clip(0) + self._kernel.nugget), self._scales)

    def covariance(self, points: InputPoints) -> Array:
        """Return the covariance of the errors at some points, which all its parts share."""
        whitened = self._kernel(points, self._points) @ self._whitening.T
        posterior = self._kernel(points, points) - whitened @ whitened.T
        np.fill_diagonal(posterior, np.diag(posterior).clip(0) + self._kernel.nugget)
        return posterior


class SharedFit:
    """The regression of many parts. Its predictions are in transformed values.

    Attributes
    ----------
    powers : ndarray
        The power of each part.
    left_out : ndarray
        The value of each part in each run, as the other runs predict it.
    """

    def __init__(self, points: InputPoints, values: Array) -> None:
        kernels, self.powers, choices = _choose(points, values)
        self._groups = _groups(self.powers, values)
        transformed = _forward(self._groups, values)
        self.processes = []
        left_out = np.empty(values.shape)
        for index in np.unique(choices):
            columns = np.flatnonzero(choices == index)
            process = _Process(kernels[index], points, transformed[:, columns], columns)
            left_out[:, columns] = process.left_out
            self.processes.append(process)
        self.left_out = self.inverse(left_out)

    def predict(self, points: InputPoints, with_stds: bool) -> tuple[Array, Array]:
        """Predict each part's mean and std. Without `with_stds` the latter is zero."""
        means = np.empty((len(points), len(self.powers)), order="F")
        stds = np.empty(means.shape, order="F")
        for process in self.processes:
            means[:, process.columns], stds[:, process.columns] = process.predict(points, with_stds)
        return means, stds

    def inverse(self, transformed: Array) -> Array:
        """Convert transformed values to values of the parts."""
        if len(self._groups) == 1:
            return self._groups[0].transform.inverse(transformed)
        values = np.empty(transformed.shape, order="F")
        for columns, transform in self._groups:
            values[:, columns] = transform.inverse(transformed[:, columns])
        return values


def _groups(part_powers: Array, values: Array) -> list[_Group]:
    groups = []
    for power in np.unique(part_powers):
        columns = np.flatnonzero(part_powers == power)
        groups.append(_Group(columns, PowerTransform.of(int(power), values[:, columns])))
    return groups


def _forward(groups: list[_Group], values: Array) -> Array:
    transformed = np.empty(values.shape)
    for columns, transform in groups:
        transformed[:, columns] = transform.forward(values[:, columns])
    return transformed


def _whitening(covariance: Array, nugget: float) -> Array:
    """Return the inverse of the lower Cholesky factor."""
    factor = kernel_regression._cholesky(covariance, nugget, jitter=1e-14)
    return linalg.lapack.dtrtri(factor, lower=True)[0]


class _Likelihoods:
    """The cost, or minus the log likelihood, of each part under each power and kernel."""

    def __init__(self, points: InputPoints, values: Array) -> None:
        self._points = points
        count = values.shape[1]
        #: The transformed and centred values. The axes are the run, the power and the part.
        self.centred = np.zeros((len(values), len(powers.POWERS), count))
        self._power_costs = np.full(self.centred.shape[1:], np.inf)
        has_one_sign = powers.keeps_sign(values) & (np.ptp(values, axis=0) > 0)
        for index, power in enumerate(powers.POWERS):
            columns = has_one_sign | (power == powers.IDENTITY)
            transform = PowerTransform.of(power, values[:, columns])
            self.centred[:, index, columns] = transform.forward(values[:, columns])
            jacobians = transform.log_jacobian(values[:, columns])
            self._power_costs[index, columns] = powers.prior_cost(power, count) - jacobians
        self.centred -= self.centred.mean(axis=0)
        self.kernels: list[_Kernel] = []
        #: For each of those kernels, the cost of each power and part.
        self.costs: list[Array] = []

    def add(self, unit_kernel: _Kernel) -> None:
        """Try a kernel at each variance of its further term."""
        plane, term = unit_kernel.terms(self._points, self._points)
        runs = len(plane)
        for variance in _TERM_VARIANCES:
            kernel = replace(unit_kernel, variance=variance)
            whitening = _whitening(plane + variance * term, kernel.nugget)
            whitened = whitening @ self.centred.reshape(runs, -1)
            # Each part's own variance is that of the greatest likelihood.
            squares = np.einsum("ij,ij->j", whitened, whitened) + np.finfo(float).tiny
            costs = runs / 2 * np.log(squares) - np.log(np.diag(whitening)).sum()
            self.kernels.append(kernel)
            self.costs.append(costs.reshape(self._power_costs.shape) + self._power_costs)

    def best_values(self) -> Array:
        """Return each part's centred values under its likeliest power so far."""
        best = np.min(self.costs, axis=0).argmin(axis=0)
        return self.centred[:, best, np.arange(len(best))]


def _choose(points: InputPoints, values: Array) -> tuple[list[_Kernel], Array, Array]:
    """Return some kernels, and for each part its power and the index of its kernel."""
    size = points.physical.shape[1]
    likelihoods = _Likelihoods(points, values)
    uniform = np.full(size, 1 / math.sqrt((points.scores**2).sum(axis=1).mean() or 1.0))
    for logarithmic, shape in itertools.product((True, False), _SHAPES):
        likelihoods.add(_Kernel(logarithmic, shape, uniform))
    if size > 1:
        best_values = likelihoods.best_values()
        for logarithmic in (True, False):
            kernel = _reweighted(_Kernel(logarithmic, "smooth", uniform), points, best_values)
            likelihoods.add(kernel)
            likelihoods.add(replace(kernel, shape="rough"))

    costs = np.array(likelihoods.costs)
    by_kernel = costs.min(axis=1)
    chosen = [int(by_kernel.sum(axis=1).argmin())]
    while len(chosen) < _MAX_KERNELS:
        gains = np.maximum(by_kernel[chosen].min(axis=0) - by_kernel, 0).sum(axis=1)
        if gains.max() < _MIN_GAIN:
            break
        chosen.append(int(gains.argmax()))
    choices = np.array(chosen)[by_kernel[chosen].argmin(axis=0)]
    best_powers = costs[choices, :, np.arange(len(choices))].argmin(axis=1)
    return likelihoods.kernels, np.array(powers.POWERS)[best_powers], choices


def _reweighted(kernel: _Kernel, points: InputPoints, centred: Array) -> _Kernel:
    """Weight each variable by its share of the parts' curvature, as the last fit shows it."""
    kernel = replace(kernel, variance=_REWEIGHTING_VARIANCE)
    unit = float(np.sqrt(np.mean(kernel.weights**2)))
    for _ in range(_REWEIGHTINGS):
        whitening = _whitening(kernel(points, points), kernel.nugget)
        coefficients = whitening.T @ (whitening @ centred)
        coefficients /= np.linalg.norm(coefficients, axis=0) + np.finfo(float).tiny
        # The Hessian of the quadratic term is the sum over the runs of coefficient * outer(g, g).
        g = kernel.coordinates(points) * kernel.weights**2
        squared_rows = (g * (((coefficients @ coefficients.T) * (g @ g.T)) @ g)).sum(axis=0)
        if not squared_rows.max() > 0:
            break
        weights = squared_rows.clip(0) ** (1 / 4)
        weights = np.maximum(weights / np.sqrt(np.mean(weights**2)), _MIN_WEIGHT)
        kernel = replace(kernel, weights=unit * weights)
    return kernel
