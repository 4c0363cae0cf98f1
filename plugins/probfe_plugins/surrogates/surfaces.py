"""Response surfaces: full polynomials, a sparse polynomial chaos, and kriging.

Each is fitted to one column of values. The inputs and the values arrive centred, and scaled to unit
variance. A surface is a mapping of plain arrays. Saved surrogates hold these arrays by their keys,
so the keys must not change:

- "families": for each input, the coefficients of its orthonormal polynomials, in columns.
- "powers": for each term, the degree of its polynomial in each input.
- "weights": the coefficient of each term.
- "lengths", for kriging only: the length scale of each input.
- "centres", for kriging only: the inputs of the runs, divided by the length scales.
- "pulls", for kriging only: the dual coefficient of each run, times the variance of the process.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from probfe.methods import KernelRegression, check_sample_size
from probfe.toolkit import Array
from probfe_plugins.surrogates.least_angle import rank_terms

Surface = Mapping[str, Array]

# All these constants are heuristics.
_RANK_TOLERANCE = 1e-9  # A relative singular value below this leaves a polynomial undetermined.
_PREDICTION_BLOCK = 5000  # This many points are predicted at once, which limits the memory.

# The sparse chaos.
_MAX_DEGREE = 12
_MAX_CANDIDATES = 3000  # the terms of a full polynomial that are tried at once
_MAX_RANKING_STEPS = 300  # They are also limited to two thirds of the number of runs.
_PATIENCE = 3  # The degree stops rising after this many degrees with no gain,
_EXACT_ERROR = 1e-20  # or once the mean squared error is down to round-off.
_MIN_RESIDUAL_FRACTION = 1e-9  # This avoids 0 / 0 at a run whose leverage is one.

# Kriging. Each hyperparameter has its starting value, and then its two bounds. The variances are
# relative to that of the values about their trend.
_VARIANCE_RANGE = (1.0, 1e-2, 1e5)
_LENGTH_RANGE = (2.0, 0.05, 1e3)
_NOISE_RANGE = (1e-3, 1e-8, 1.0)
_SEARCH_NUGGET = 1e-10  # The search adds this noise, so that its optimum can be factorised.
_MAX_SEARCH_RUNS = 200  # The lengths settle long before all runs are used, and the cost is cubic.
_MIN_RESIDUAL_STD = 1e-12  # This avoids 0 / 0 where the trend is exact.


class Quadrature(NamedTuple):
    """The inputs' distributions as a quadrature rule, with a column of nodes for each input."""

    nodes: Array
    weights: Array


def count_terms(inputs: int, degree: int) -> int:
    """Return the number of terms of a full polynomial."""
    return math.comb(inputs + degree, degree)


def max_chaos_terms(inputs: int) -> int:
    """Return about how many candidate terms a sparse chaos in this many inputs may try at once."""
    return min(count_terms(inputs, _MAX_DEGREE), _MAX_CANDIDATES + _MAX_DEGREE * inputs)


def predict(surface: Surface, x: Array) -> Array:
    """Evaluate a surface of any kind at the rows of `x`."""
    values = np.empty(len(x))
    for start in range(0, len(x), _PREDICTION_BLOCK):
        rows = slice(start, start + _PREDICTION_BLOCK)
        basis = evaluate_basis(x[rows], surface["families"], surface["powers"])
        values[rows] = basis @ surface["weights"]
        if "centres" in surface:
            scaled = x[rows] / surface["lengths"]
            kernel = KernelRegression.squared_exponential(scaled, surface["centres"])
            values[rows] += kernel @ surface["pulls"]
    return values


def evaluate_basis(x: Array, families: Array, powers: Array) -> Array:
    """Evaluate each term at each row of `x`. The result has a column for each term."""
    basis = np.ones((len(x), len(powers)))
    for index, family in enumerate(families):
        polynomials = np.vander(x[:, index], len(family), increasing=True) @ family
        terms = np.flatnonzero(powers[:, index])
        basis[:, terms] *= polynomials[:, powers[terms, index]]
    return basis


def _all_powers(inputs: int, degree: int) -> Array:
    """Return the powers of each term of a full polynomial, in the order of their total degree."""
    powers = []
    for total in range(degree + 1):
        for factors in itertools.combinations_with_replacement(range(inputs), total):
            powers.append(np.bincount(np.array(factors, int), minlength=inputs))
    return np.array(powers, int)


def _orthonormal_families(x: Array, degree: int, weights: Array | None = None) -> Array:
    """Return, for each input, the polynomials that are orthonormal over its (weighted) samples.

    This is the arbitrary polynomial chaos of Oladyshkin and Nowak (2012). It needs no
    distribution, and tends to Hermite's or Legendre's polynomials on normal or uniform samples.
    """
    probabilities = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    root_weights = np.sqrt(probabilities)[:, None]
    families = np.zeros((x.shape[1], degree + 1, degree + 1))
    for index, column in enumerate(x.T):
        # An input with k distinct values has only k polynomials. The higher ones stay zero.
        count = min(degree + 1, len(np.unique(column)))
        triangle = np.linalg.qr(np.vander(column, count, increasing=True) * root_weights, "r")
        families[index, :count, :count] = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
    return families


def fit_polynomial(x: Array, y: Array, degree: int) -> Surface:
    """Fit a full polynomial by least squares. Raise a LinAlgError if the runs do not fix it."""
    check_sample_size(len(x), numbers_per_sample=count_terms(x.shape[1], degree))
    families = _orthonormal_families(x, degree)
    powers = _all_powers(x.shape[1], degree)
    basis = evaluate_basis(x, families, powers)
    weights, _, rank, _ = np.linalg.lstsq(basis, y, rcond=_RANK_TOLERANCE)
    if rank < len(powers):
        raise np.linalg.LinAlgError("The runs do not determine every term of the polynomial.")
    return {"families": families, "powers": powers, "weights": weights}


def fit_chaos(
    x: Array, y: Array, quadrature: Quadrature | None = None, run_weights: Array | None = None
) -> Surface:
    """Fit a sparse polynomial chaos (Blatman and Sudret 2011).

    For each degree in turn, the terms are ranked by least-angle regression, and cut off where the
    leave-one-out error is least. The polynomials are orthonormal over `quadrature` if that is
    given, and otherwise over `x`. `run_weights` multiply the squared errors.
    """
    check_sample_size(len(x), numbers_per_sample=max_chaos_terms(x.shape[1]))
    roots = np.ones(len(x)) if run_weights is None else np.sqrt(run_weights)
    y = y * roots
    best: Surface = {}
    best_error = math.inf
    best_degree = 0
    for degree in range(1, _MAX_DEGREE + 1):
        if quadrature is None:
            families = _orthonormal_families(x, degree)
        else:
            families = _orthonormal_families(quadrature.nodes, degree, quadrature.weights)
        powers = _candidate_powers(x.shape[1], degree, best)
        basis = evaluate_basis(x, families, powers) * roots[:, None]
        selected, error = _select_terms(basis, y)
        if error < best_error:
            weights = np.linalg.lstsq(basis[:, selected], y)[0]
            best = {"families": families, "powers": powers[selected], "weights": weights}
            best_error = error
            best_degree = degree
        if degree - best_degree == _PATIENCE or best_error < _EXACT_ERROR:
            break
    return best


def _candidate_powers(inputs: int, degree: int, previous: Surface) -> Array:
    """Return the powers of the terms to try, which are all terms unless those are too many.

    In that case they are the terms of the `previous` fit, all terms in the inputs that matter most
    to that fit, and the powers of each input alone.
    """
    leading = inputs
    while degree > 1 and count_terms(leading, degree) > _MAX_CANDIDATES:
        leading -= 1
    if leading == inputs:
        return _all_powers(inputs, degree)
    variances = previous["weights"] ** 2 @ (previous["powers"] > 0)
    leading_inputs = np.argsort(-variances, kind="stable")[:leading]
    identity = np.eye(inputs, dtype=int)
    interactions = _all_powers(leading, degree) @ identity[leading_inputs]
    alone = [power * identity for power in range(1, degree + 1)]
    return np.unique(np.vstack([interactions, *alone, previous["powers"]]), axis=0)


def _select_terms(basis: Array, y: Array) -> tuple[Array, float]:
    """Return the columns of the best sparse fit, and its mean squared leave-one-out error.

    The first column is the constant, times the roots of any weights. It is always selected.
    """
    runs = len(y)
    constant = basis[:, 0] / np.linalg.norm(basis[:, 0])
    centred = basis[:, 1:] - np.outer(constant, constant @ basis[:, 1:])
    centred_y = y - constant * (constant @ y)
    ranking = rank_terms(centred, centred_y, min(runs * 2 // 3, _MAX_RANKING_STEPS))
    columns = np.r_[0, 1 + np.array(ranking, dtype=int)]

    # One factorisation gives the residuals and the leverages of every leading set of terms.
    q = np.linalg.qr(basis[:, columns]).Q
    residuals = y[:, None] - np.cumsum(q * (y @ q), axis=1)
    leverages = np.cumsum(q**2, axis=1)
    leave_one_out = residuals / np.maximum(1 - leverages, _MIN_RESIDUAL_FRACTION)
    errors = np.mean(leave_one_out**2, axis=0)
    degrees_of_freedom = runs - np.arange(1, len(columns) + 1)
    errors *= runs / np.maximum(degrees_of_freedom, 1)
    return columns[: errors.argmin() + 1], errors.min()


class _KrigingKernel(NamedTuple):
    """A squared exponential kernel with a length scale for each input, and noise."""

    variance: float
    lengths: Array
    noise: float

    @classmethod
    def from_logs(cls, logs: Array) -> "_KrigingKernel":
        """Create it from the logarithms of its fields, in their order."""
        values = np.exp(logs)
        return cls(values[0], values[1:-1], values[-1])

    def covariance(self, x: Array) -> Array:
        """Return the covariance matrix of the rows of `x`, without the noise."""
        scaled = x / self.lengths
        return self.variance * KernelRegression.squared_exponential(scaled, scaled)


def fit_kriging(x: Array, y: Array) -> Surface:
    """Fit a linear trend, and a Gaussian process to what the trend leaves."""
    trend = fit_polynomial(x, y, degree=1)
    residuals = y - predict(trend, x)
    scale = max(residuals.std(), _MIN_RESIDUAL_STD)
    subset = np.linspace(0, len(x) - 1, min(len(x), _MAX_SEARCH_RUNS)).astype(int)
    kernel = _likeliest_kernel(x[subset], residuals[subset] / scale)
    regression = KernelRegression(kernel.covariance(x), residuals, kernel.noise)
    return {
        **trend,
        "centres": x / kernel.lengths,
        "lengths": kernel.lengths,
        "pulls": regression.coefficients * kernel.variance,
    }


def _likeliest_kernel(x: Array, y: Array) -> _KrigingKernel:
    """Find the kernel of greatest marginal likelihood, by a local search in its logarithms."""
    ranges = np.log([_VARIANCE_RANGE, *[_LENGTH_RANGE] * x.shape[1], _NOISE_RANGE])
    solution = optimize.minimize(
        _kriging_cost, ranges[:, 0], args=(x, y), method="L-BFGS-B", jac=True, bounds=ranges[:, 1:]
    )
    return _KrigingKernel.from_logs(solution.x)


def _kriging_cost(logs: Array, x: Array, y: Array) -> tuple[float, Array]:
    """Return minus the log likelihood of a kernel, and its gradient by the kernel's logarithms."""
    kernel = _KrigingKernel.from_logs(logs)
    covariance = kernel.covariance(x)
    try:
        regression = KernelRegression(covariance.copy(), y, kernel.noise + _SEARCH_NUGGET)
    except np.linalg.LinAlgError:
        return math.inf, np.zeros(len(logs))
    cost = regression.negative_log_likelihood() + len(y) * math.log(2 * math.pi) / 2

    by_covariance = regression.covariance_gradient()
    by_log_covariance = by_covariance * covariance
    by_log_lengths = [
        np.vdot(by_log_covariance, np.subtract.outer(column, column) ** 2)
        for column in (x / kernel.lengths).T
    ]
    by_log_noise = kernel.noise * np.trace(by_covariance)
    return cost, np.array([by_log_covariance.sum(), *by_log_lengths, by_log_noise])


class SurfaceKind(NamedTuple):
    """One kind of surface."""

    fit: Callable[[Array, Array], Surface]
    #: The runs must be enough for a full polynomial of this degree.
    degree: int


KINDS = {
    "linear": SurfaceKind(partial(fit_polynomial, degree=1), 1),
    "quadratic": SurfaceKind(partial(fit_polynomial, degree=2), 2),
    "polynomial-chaos": SurfaceKind(fit_chaos, 1),
    "kriging": SurfaceKind(fit_kriging, 1),
}
