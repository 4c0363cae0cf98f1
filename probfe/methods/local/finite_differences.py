"""Linearise the response by finite differences, with steps that suit its noise.

A step is taken in one variable's normal score at a time. So it scales with that variable's
scatter, stays inside its support, and costs no run if the model does not take the variable.

If the model offers its own gradient, only the derivatives that it leaves out are differenced.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from probfe.core.errors import ConvergenceError, InputError, ModelError
from probfe.core.typing import Array
from probfe.methods.base import Response
from probfe.methods.local.model_gradients import ModelGradients
from probfe.variables.transform import Space

_LOGGER = logging.getLogger(__name__)

_EPS = float(np.finfo(float).eps)
_MAX_SCORE = 37.0  # stands for an infinite score, since Phi(-37) is about the smallest float

# The constants from here on are heuristics.

# These steps are in standard deviations (std). They are not round numbers, so that an exact model's
# outputs never look rounded.
_MIN_STEP = 2**-6.5
_MAX_STEP = 2**-0.5
_MAX_FIRST_STEP = 2**-3.5

_ASSUMED_COV = 0.05  # the response's std over its value, until a slope is known
# A forward difference errs by noise / step and by curvature * step / 2. If the slope changes by 0.2
# of itself over one std, the two are equal where step^2 = 10 * noise / slope.
_BALANCE_FACTOR = 10
_ACCEPTED_SLOPE_ERROR = 0.02  # relative: a gradient that noise spoils by less is not taken again
# A step spans this many units of the last digit that the solver is given: by choice, and at least.
_WANTED_UNITS_PER_STEP = 50
_MIN_UNITS_PER_STEP = 4
_PLANE_ROUND_OFF = 4 * _EPS  # relative to the terms that a plane's value is summed from
# Noise is measured at these uneven distances along a line, which is so short that a smooth response
# is a parabola on it.
_NOISE_PROBE_OFFSETS = np.array([0.0, 0.9, 2.1, 2.9, 4.2, 5.0, 6.1]) * _MIN_STEP / 4

# The n points of a gradient have n^2 numbers, so they are run in batches of about this many (8 MB).
_BATCH_NUMBERS = 1_000_000
_BATCH_POINTS_PER_WORKER = 4  # at least, so that few workers wait idle at the end of a batch
# A gradient of several batches judges the output's rounding from this many points that changed the
# response, and as many that did not.
_ROUNDING_POINTS = 50


@dataclass(frozen=True)
class Plane:
    """A response that is linear in the physical variables, and so curved in standard normal space.

    Attributes
    ----------
    space : Space
        The random variables.
    x, level : ndarray, float
        The point of linearisation in physical values, and the response there.
    slopes : ndarray
        The derivatives with respect to the physical variables.
    noise : float
        The error of one value of the response.
    step : float
        The difference step of the slopes, in std. It is 1 if they are exact.
    from_model : bool
        Whether the model gave all the slopes, so that noise does not spoil them. `step` is then
        the distance over which values can be told apart.
    has_model_slopes : bool
        Whether the model gave any of the slopes.
    """

    space: Space
    x: Array
    level: float
    slopes: Array
    noise: float = 0.0
    step: float = _MIN_STEP
    from_model: bool = False
    has_model_slopes: bool = False

    @property
    def slope_noise(self) -> float:
        """The error that noise leaves in the response's change over one std of a variable."""
        return 0.0 if self.from_model else self.noise / self.step

    def value(self, u: Array) -> float:
        """Return the plane's value at one point in standard normal space."""
        return float(self.values(u))

    def values(self, u: Array) -> Array:
        """Return the plane's values at points in standard normal space."""
        return self.level + (self.space.to_physical(u) - self.x) @ self.slopes

    def gradient(self, u: Array) -> Array:
        """Return the gradient with respect to the standard normal variables."""
        return self.space._gradient_in_u(self.slopes * self.space._dx_dz(self.space._u_to_z(u)))

    def tangent(self, u: Array) -> "Plane":
        """Return the plane itself, marked as exact apart from round-off, for a search on it."""
        round_off = _PLANE_ROUND_OFF * float(np.abs(self.slopes) @ np.abs(self.x))
        return replace(self, noise=round_off, step=1.0, from_model=False)

    def improve_accuracy(self, u: Array) -> bool:
        """Return False, since a plane's tangents are already exact."""
        return False


class FiniteDifferences:
    """The true response as a surface to search on. It adapts its step to the response's noise.

    Parameters
    ----------
    response : Response
        The response to linearise.
    step : float or None
        A fixed difference step in std, or None to adapt it and to use the model's own gradients.
    noise : float
        The error of one value of the response, as far as it is known.

    Attributes
    ----------
    tried : list of (ndarray, float)
        Every point that a search has tried, in standard normal space, with its value.
    failures : list of ModelError
        The errors of the runs that failed.
    """

    def __init__(self, response: Response, step: float | None, noise: float) -> None:
        self.response = response
        self.space = response.space
        self.tried: list[tuple[Array, float]] = []
        self.failures: list[ModelError] = []
        self._adapts_step = not step
        self._step = step or _MIN_STEP
        self._noise = noise
        self._central = False
        self._model_gradients = None if step else ModelGradients(response)

    def value(self, u: Array) -> float:
        """Run one point in standard normal space, and keep a record of the outcome."""
        try:
            value = float(self.response(u[None])[0])
        except ModelError as error:
            self.failures.append(error)
            raise
        self.tried.append((u, value))
        return value

    def first_step(self) -> float:
        """Choose the step of the first gradient, from the rounding of one run at the means."""
        x = self.space.centre[None]
        level = float(self.response.at(x)[0])
        noise = max(self._noise, self.response.rounding(x))
        if noise and self._adapts_step:
            return min(_balanced_step(noise, _ASSUMED_COV * abs(level)), _MAX_FIRST_STEP)
        return self._step

    def at_means(self, step: float | None = None) -> Plane:
        """Linearise at the means, in n + 1 runs unless the output proves too coarse."""
        self._step = step or self.first_step()
        return self._linearise(self.space.centre, self._scores(self.space.centre))

    def count_differenced(self, x: Array) -> int:
        """Return how many slopes at a physical point the model does not give, or gives wrongly."""
        slopes = self._model_slopes(x, self._scores(x))
        return len(x) if slopes is None else int(np.isnan(slopes).sum())

    def confirm(self, plane: Plane) -> bool:
        """Check the model's derivatives in a plane that an answer rests on, if it has any.

        Return False if they are wrong. Later planes are then found by finite differences.
        """
        if self._model_gradients is None or not plane.has_model_slopes:
            return True
        return self._model_gradients.confirm(plane.x, self._scores(plane.x), self._noise)

    def tangent(self, u: Array, may_vanish: bool = False) -> Plane:
        """Linearise at a point in standard normal space.

        If the model's gradient is zero, finite differences take its place, unless it `may_vanish`.
        """
        return self._linearise(self.space.to_physical(u), self.space._u_to_z(u), may_vanish)

    def improve_accuracy(self, u: Array) -> bool:
        """Measure the noise and switch to central differences, or return False if that is done.

        A search that has stalled calls this.
        """
        if self._central:
            return False
        _LOGGER.debug("The search has stalled: measuring noise, and using central differences")
        plane = self.tangent(u)
        if not self.confirm(plane):  # finite differences may be all that the search needs
            return True
        gradient = plane.gradient(u)
        self._central = True
        offsets = _NOISE_PROBE_OFFSETS
        try:
            values = self.response(u + np.outer(offsets, gradient / np.linalg.norm(gradient)))
        except ModelError as error:
            self.failures.append(error)
            return True
        residuals = values - np.polynomial.Polynomial.fit(offsets, values, 2)(offsets)
        degrees_of_freedom = len(offsets) - 3  # a parabola has three coefficients
        self._noise = max(self._noise, 2 * math.sqrt(residuals @ residuals / degrees_of_freedom))
        return True

    def _scores(self, x: Array) -> Array:
        return self.space._apply_to_each_variable("to_normal", x).clip(-_MAX_SCORE, _MAX_SCORE)

    def _model_slopes(self, x: Array, z: Array) -> Array | None:
        """Return the model's own derivatives, with NaN for those it omits; or None for none."""
        if self._model_gradients is None:
            return None
        slopes = self._model_gradients.slopes(x, z, self._noise)
        self._noise = max(self._noise, self._model_gradients.noise)
        return slopes

    def _linearise(self, x: Array, z: Array, may_vanish: bool = False) -> Plane:
        """Linearise at the physical values `x`, whose normal scores are `z`."""
        slopes = self._model_slopes(x, z)
        # At a stationary point, a one-sided difference still shows which way the response bends.
        if slopes is None or not (may_vanish or slopes.any()):
            return self._by_differences(x, z, np.full(len(x), np.nan))
        if np.isnan(slopes).any():
            return replace(self._by_differences(x, z, slopes), has_model_slopes=True)
        level = float(self.response.at(x[None])[0])
        noise = max(self._noise, _EPS * abs(level))
        noise += float(np.linalg.norm(slopes * self.response.resolution(x))) / 2
        step = _balanced_step(noise, float(np.linalg.norm(slopes * self.space._dx_dz(z))))
        return Plane(self.space, x, level, slopes, noise, step, True, has_model_slopes=True)

    def _by_differences(self, x: Array, z: Array, known: Array) -> Plane:
        """Linearise, with a finite difference for each slope that is NaN in `known`."""
        resolution = self.response.resolution(x)
        dx_dz = self.space._dx_dz(z)
        self._allow_for_rounded_inputs(resolution * np.isnan(known), dx_dz)
        level = float(self.response.at(x[None])[0])
        while True:
            step = self._step
            slopes, stencil = self._slopes(x, z, level, known)
            response_std = float(np.linalg.norm(slopes * dx_dz))
            noise = max(self._noise, self.response.rounding(stencil), _EPS * abs(level))
            noise += float(np.linalg.norm(slopes * resolution)) / 2
            if self._adapts_step:
                self._step = max(step, _balanced_step(noise, response_std))
            # The next gradient gets the better step. This one is taken again only if it is poor.
            if noise < _ACCEPTED_SLOPE_ERROR * step * response_std or self._step < 2 * step:
                break
            _LOGGER.debug("Noise of %.2g calls for a step of %.2g std", noise, self._step)
        if response_std and noise > step * response_std:
            raise ConvergenceError(
                f"The response's noise (about {noise:.2g}) hides its slope, even over a step of "
                f"{step:.2g} std. Have the model give more digits, or use 'auto'."
            )
        return Plane(self.space, x, level, slopes, noise, step)

    def _allow_for_rounded_inputs(self, resolution: Array, dx_dz: Array) -> None:
        """Widen the step to span many units of the last digit that the solver is given."""
        units_in_std = np.divide(resolution, dx_dz, out=np.zeros(len(dx_dz)), where=dx_dz > 0)
        coarsest = units_in_std.argmax()
        unit = units_in_std[coarsest]
        if self._adapts_step:
            self._step = max(self._step, min(_WANTED_UNITS_PER_STEP * unit, _MAX_STEP))
        if unit > self._step / _MIN_UNITS_PER_STEP:
            raise InputError(
                f"'{self.space.names[coarsest]}' reaches the solver rounded to "
                f"{resolution[coarsest]:g}, which is too coarse to show a difference step. "
                "Give its placeholder more digits."
            )

    def _slopes(self, x: Array, z: Array, level: float, known: Array) -> tuple[Array, Array]:
        """Return the slopes in the physical variables, and points that show the rounding."""
        indices = np.flatnonzero(np.isnan(known))
        x_ahead, values_ahead = self._perturb(x, z, self._step, indices)
        x_behind = x
        values_behind = np.full(len(indices), level)
        if self._central:
            x_behind, values_behind = self._perturb(x, z, -self._step, indices)
        dx = (x_ahead - x_behind)[indices]
        slopes = known.copy()
        # At the very end of a bounded distribution the value does not move, and has no slope.
        slopes[indices] = np.divide(
            values_ahead - values_behind, dx, out=np.zeros(len(dx)), where=dx != 0
        )
        if len(x) * len(indices) > _BATCH_NUMBERS:
            indices = indices[_representative_variables(values_ahead - level)]
        return slopes, np.vstack([x, _perturbed_points(x, x_ahead, indices)])

    def _perturb(self, x: Array, z: Array, step: float, variables: Array) -> tuple[Array, Array]:
        """Move some variables in turn by one step. Return all moved values, and these responses."""
        moved = self.space._z_to_x(z + step)
        values = np.empty(len(x))
        batch = max(_BATCH_NUMBERS // len(x), _BATCH_POINTS_PER_WORKER * self.response.workers)
        for start in range(0, len(variables), batch):
            indices = variables[start : start + batch]
            try:
                values[indices] = self.response.at(_perturbed_points(x, moved, indices))
            except ModelError as error:
                # This is the edge of the region in which the model runs, so use the other side.
                self.failures.append(error)
                failed = [index for index in indices.tolist() if self._fails(x, moved, index)]
                fallback = x if self._central else self.space._z_to_x(z - step)
                moved[failed] = fallback[failed]
                values[indices] = self.response.at(_perturbed_points(x, moved, indices))
        return moved, values[variables]

    def _fails(self, x: Array, moved: Array, index: int) -> bool:
        """Return whether the run fails when this one variable is moved."""
        try:
            self.response.at(_perturbed_points(x, moved, np.array([index])))
        except ModelError:
            return True
        return False


def _perturbed_points(x: Array, moved: Array, indices: Array) -> Array:
    """Return a copy of x for each index, in which that one variable has its moved value."""
    points = np.tile(x, (len(indices), 1))
    points[np.arange(len(indices)), indices] = moved[indices]
    return points


def _representative_variables(changes: Array) -> Array:
    """Choose variables that span the changes of the response, and some that changed nothing."""
    order = np.argsort(np.abs(changes), kind="stable")
    chosen = []
    for group in (order[changes[order] != 0], order[changes[order] == 0]):
        ranks = np.linspace(len(group) - 1, 0, min(len(group), _ROUNDING_POINTS))
        chosen.append(group[np.rint(ranks).astype(int)])
    return np.concatenate(chosen)


def _balanced_step(noise: float, response_std: float) -> float:
    """Return the step at which noise and curvature spoil a slope equally."""
    if not response_std:
        return _MAX_STEP
    return min(max(math.sqrt(_BALANCE_FACTOR * noise / response_std), _MIN_STEP), _MAX_STEP)
