"""A surrogate of a peak over many hot spots, each of which has one variable of its own.

A row of holes, notches or struts gives such a peak: the load acts on all of them, and each has its
own radius or thickness. If the model returns only the peak, a Gaussian process cannot learn so many
kinks. This surrogate has only four coefficients for each variable. In the normal scores z,

    severity = sum_j a_j z_j + max_j (b_j + c_j z_j + d_j z_j^2),

and the response is an exponential function of the severity, which may be a straight line.

It has no estimate of its own error. So it serves only to rank the samples of `bias_correction`,
which is unbiased whatever the surrogate is like.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from probfe.core.typing import Array
from probfe.variables.transform import Space

# These are heuristics.
_MIN_VARIABLES = 4  # A Gaussian process learns the kinks between fewer spots.
_MIN_RUNS_PER_COEFFICIENT = 2
# The maximum is at first rounded off over this range of the standardised response, and then over
# ever less. That lets a spot that starts too low rise to where it governs.
_SMOOTHINGS = (0.3, 0.15, 0.07, 0.03, 0.01)
_STEPS_PER_SMOOTHING = 12
_FIRST_DAMPING = 1e-2
_DAMPING_FACTOR = 4
_MAX_DAMPINGS = 8
_RIDGE = 1e-3  # on the curvatures, which few runs of a spot leave open
_MAX_EXPONENT = 30
_MAX_RELATIVE_ERROR = 0.2  # A fit with a larger error, beside the runs' own scatter, is dropped.
_END_SHARE = 0.25  # of the runs, at each end of a variable, show which end is the severe one


@dataclass(frozen=True, eq=False)
class LocalSpots:
    """The fitted surrogate of one mode."""

    space: Space
    #: The rows a, b, c and d, flattened, and then the rate of the exponential function.
    coefficients: Array
    #: The response is `offset + scale` times the standardised one, which rises with the severity.
    offset: float
    scale: float

    def __call__(self, u: Array) -> Array:
        """Predict the mode, as a column."""
        standardised, _ = _predict(self.coefficients, self.space._u_to_z(u), _SMOOTHINGS[-1])
        return (self.offset + self.scale * standardised)[:, None]


def fit_local_spots(space: Space, u: Array, values: Array, side: int) -> LocalSpots | None:
    """Fit the runs of one mode, or return None if they are too few or of another kind.

    `side` is 1 if a hot spot lowers the values, as it does a margin, and -1 if it raises them.
    """
    size = len(space)
    if size < _MIN_VARIABLES or len(u) < _MIN_RUNS_PER_COEFFICIENT * (4 * size + 1):
        return None
    offset = float(np.median(values))
    scale = -side * float(values.std())
    if not scale:
        return None
    z = space._u_to_z(u)
    y = (values - offset) / scale
    weights = 1 / np.hypot(1, y)  # Extreme values count by their relative error.
    # Spots of one kind have the same severe end, which the runs may not show for each of them.
    fits = []
    for slopes in (_severe_ends(z, y), np.ones(size), -np.ones(size)):
        level = -np.median((slopes * z).max(axis=1))
        coefficients = np.r_[np.zeros(size), np.full(size, level), slopes, np.zeros(size), 0.0]
        for smoothing in _SMOOTHINGS:
            coefficients = _least_squares(coefficients, z, y, weights, smoothing)
        fits.append(LocalSpots(space, coefficients, offset, scale))
    best = min(fits, key=lambda fit: np.linalg.norm(weights * (fit(u)[:, 0] - values)))
    error = np.std(weights * (best(u)[:, 0] - values))
    return best if error < _MAX_RELATIVE_ERROR * abs(scale) else None


def _severe_ends(z: Array, y: Array) -> Array:
    """Return 1 for each variable whose high values seem the more severe, and otherwise -1."""
    count = int(_END_SHARE * len(y))
    ordered = y[np.argsort(z, axis=0)]
    return np.sign(ordered[-count:].mean(axis=0) - ordered[:count].mean(axis=0))


def _predict(coefficients: Array, z: Array, smoothing: float) -> tuple[Array, tuple[Array, Array]]:
    """Return the standardised response, with the severity and each spot's share in it."""
    shared, levels, slopes, curvatures = coefficients[:-1].reshape(4, -1)
    spots = (levels + z * (slopes + z * curvatures)) / smoothing
    peak = special.logsumexp(spots, axis=1)
    severity = z @ shared + smoothing * peak
    exponent = np.clip(coefficients[-1] * severity, -_MAX_EXPONENT, _MAX_EXPONENT)
    return severity * special.exprel(exponent), (severity, np.exp(spots - peak[:, None]))


def _jacobian(rate: float, z: Array, severity: Array, shares: Array) -> Array:
    """Return the derivative of the standardised response by each coefficient, as a column."""
    exponent = np.clip(rate * severity, -_MAX_EXPONENT, _MAX_EXPONENT)
    by_severity = np.exp(exponent)[:, None] * np.hstack([z, shares, shares * z, shares * z**2])
    # This is the derivative by the rate to second order in the exponent, which serves for a step.
    by_rate = severity**2 / 2 * np.exp(2 * exponent / 3)
    return np.column_stack([by_severity, by_rate])


def _least_squares(
    coefficients: Array, z: Array, y: Array, weights: Array, smoothing: float
) -> Array:
    """Lower the weighted squared error by some Levenberg-Marquardt steps."""
    size = z.shape[1]
    ridge = np.r_[np.zeros(3 * size), np.full(size, _RIDGE * len(y) / size), 0.0]

    def cost(trial: Array) -> float:
        residuals = weights * (_predict(trial, z, smoothing)[0] - y)
        return float(residuals @ residuals + ridge @ trial**2)

    damping = _FIRST_DAMPING * len(y)
    for _ in range(_STEPS_PER_SMOOTHING):
        predicted, parts = _predict(coefficients, z, smoothing)
        jacobian = weights[:, None] * _jacobian(coefficients[-1], z, *parts)
        gradient = jacobian.T @ (weights * (predicted - y)) + ridge * coefficients
        hessian = jacobian.T @ jacobian
        present_cost = cost(coefficients)
        for _ in range(_MAX_DAMPINGS):
            trial = coefficients - linalg.lstsq(hessian + np.diag(ridge + damping), gradient)[0]
            if cost(trial) < present_cost:
                coefficients = trial
                damping /= _DAMPING_FACTOR
                break
            damping *= _DAMPING_FACTOR
        else:
            break
    return coefficients
