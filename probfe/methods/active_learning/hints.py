"""Find the runs that hint at a hidden region, whether they are in the event or not.

A hint is a run whose margin is far below what the other runs imply, as where a resonance or a
second hot spot begins to govern. Its *shortfall* is the expected margin less the observed one.

A run that the surrogate has not been fitted to is compared with the surrogate. The surrogate bends
to meet its own runs, so each of those is compared with a Gaussian process of all the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.coordinates import Coordinates
from probfe.methods.active_learning.gaussian_process import GaussianProcess
from probfe.methods.active_learning.hyperparameter_fit import fit_process
from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event

# These are heuristics, chosen so that the smooth responses of benchmarks/problems.json give few
# hints. A standard deviation is called a std.
PESSIMISTIC_STDS = 4  # A pessimistic prediction lies this far toward the event.
_MIN_SHORTFALL = 0.05  # of the margin at the medians
_MAX_MARGIN = 2  # A run with more than this multiple of that margin is too safe to be a hint.
_ISOLATION_FACTOR = 10  # A hint's shortfall is this many times the median error of the other runs.
_SUSPECT_STDS = 3  # A run with this leave-one-out error is left out, and the process fitted again.
_OUTLIER_STDS = 8  # It is a hint if that process is off by this much.
_MAX_OUTLIERS = 2
_MAX_FITTED_RUNS = 150  # A fit to more runs is slow, so only the first so many are compared.
_MIN_SPARE_RUNS = 8  # With fewer runs beyond those that fix a plane, no outlier can be told.


@dataclass(frozen=True, eq=False)
class Hint:
    """A run with an unexpectedly low margin."""

    u: Array
    margin: float
    #: Predicts the margin at an array of points, as it would be without the hidden region.
    expected: Callable[[Array], Array]


def margins(event: Event, values: Array) -> Array:
    """Return how far the values of the modes lie outside an event."""
    return event.side * (event.system.combine(values) - event.level)


def rows_among(u: Array, others: Array) -> Array:
    """Return whether each point is one of the others."""
    keys = {point.tobytes() for point in others}
    return np.array([point.tobytes() in keys for point in u], dtype=bool)


def find_hints(event: Event, surrogate: Surrogate, runs: RunHistory) -> list[Hint]:
    """Return the hints among all the runs so far, the one with the least margin first."""
    at_medians = abs(margins(event, runs.values[:1])[0])
    least_shortfall = _MIN_SHORTFALL * at_medians
    is_new = ~rows_among(runs.u, surrogate.u)
    hints = _hints_among_new(event, surrogate, runs.u[is_new], runs.values[is_new], least_shortfall)
    greatest_margin = _MAX_MARGIN * at_medians
    if all(hint.margin > greatest_margin for hint in hints):
        hints = _outliers(event, runs, least_shortfall)
    hints = [hint for hint in hints if hint.margin <= greatest_margin]
    return sorted(hints, key=lambda hint: hint.margin)


def _hints_among_new(
    event: Event, surrogate: Surrogate, u: Array, values: Array, least_shortfall: float
) -> list[Hint]:
    """Return the hints among runs that the surrogate has not been fitted to.

    Far from its runs a surrogate is often too sure of itself, but it then errs at most points.
    """
    if len(u) == 0:
        return []

    def expected(points: Array) -> Array:
        return margins(event, surrogate(points))

    observed = margins(event, values)
    shortfalls = expected(u) - observed
    pessimistic = margins(event, surrogate.predict(u).values(-PESSIMISTIC_STDS * event.side))
    threshold = max(least_shortfall, _ISOLATION_FACTOR * np.median(np.abs(shortfalls)))
    is_hint = (observed < pessimistic) & (shortfalls > threshold) & (expected(u) > 0)
    return [Hint(u[row], observed[row], expected) for row in np.flatnonzero(is_hint)]


def _outliers(event: Event, runs: RunHistory, least_shortfall: float) -> list[Hint]:
    """Return the runs whose margins lie far below a Gaussian process of the others."""
    u = runs.u[:_MAX_FITTED_RUNS]
    observed = margins(event, runs.values[:_MAX_FITTED_RUNS])
    if len(u) < u.shape[1] + _MIN_SPARE_RUNS or not np.isfinite(observed).all():
        return []
    coordinates = Coordinates(runs.space)
    points = coordinates.exact(u)
    kept = np.full(len(u), True)
    process = fit_process(points, observed, None, True)
    for _ in range(_MAX_OUTLIERS):
        errors = _leave_one_out_errors(process)
        if errors.min() > -_SUSPECT_STDS:
            break
        kept[np.flatnonzero(kept)[errors.argmin()]] = False
        process = fit_process(points[kept], observed[kept], None, True)
    if kept.all():
        return []

    def expected(at: Array) -> Array:
        return process.hyperparameters.unwarp(process.mean(coordinates.interpolated(at)))

    means, stds = process.predict(points)
    stds = np.hypot(stds, process.noise_std)
    pessimistic = process.hyperparameters.unwarp(means - _OUTLIER_STDS * stds)
    is_hint = ~kept & (observed < pessimistic) & (expected(u) - observed > least_shortfall)
    is_hint &= expected(u) > 0
    return [Hint(u[row], observed[row], expected) for row in np.flatnonzero(is_hint)]


def _leave_one_out_errors(process: GaussianProcess) -> Array:
    """Return by how many stds each run lies above its prediction from the others.

    See Rasmussen and Williams (2006), equation 5.12.
    """
    return process._dual_coefficients / np.linalg.norm(process._whitening, axis=1)
