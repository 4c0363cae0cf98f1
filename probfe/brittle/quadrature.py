"""Integrate (stress excess)^m over elements or faces, where m is the Weibull modulus.

The excess is the equivalent stress less the threshold. With m = 40 the integrand changes by orders
of magnitude within one element, so the integration is adaptive (after Genz and Malik 1980):

1. Integrate each cell by its own Gauss rule, and estimate the error from the integrand's range.
2. Map each cell with a large error to the unit cube, and integrate it as one box.
3. Halve the boxes with the largest errors, each across the axis along which it varies most.
4. Repeat steps 2 and 3 until the sum of the errors is negligible.

Values are kept relative to the largest excess, so that nothing overflows.
"""

import functools
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from probfe.brittle.criteria import TINY, Criterion
from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.mesh.elements import Element, determinants, gauss_rule

_LOGGER = logging.getLogger(__name__)

# The limit on the relative error. The estimate is cautious: the error is mostly ten times less.
_TOLERANCE = 2e-3
# Limits on memory and time. Heuristics.
_POINTS_AT_ONCE = 150_000
_MAX_ROUNDS = 80
_MAX_BOXES = 3_000_000
# A round refines the worst boxes. Those that it leaves hold a quarter of the error, or most of the
# allowed error if that is more. Heuristics.
_LEFT_OF_ERROR = 0.25
_LEFT_OF_ALLOWED = 0.7

# A cell's first error estimate is size * coefficient * (range of the log integrand)^order. A rule
# of one point is exact for a plane only, and the others at least for a parabola, which gives the
# orders. The coefficients are heuristics.
_ONE_POINT_ORDER = 2
_ONE_POINT_COEFFICIENT = 0.03
_SEVERAL_POINTS_ORDER = 3
_SEVERAL_POINTS_COEFFICIENT = 0.002

# The outer points of the three-point Gauss rule are sqrt(3/5) of a box's width apart.
_GAUSS_SPAN = 0.775
# The error estimate of a box. These are heuristics; `_Boxes._integrate` uses them.
_CURVATURE_WEIGHT = 3  # how much a bend in the log integrand counts, beside its range
_UNRESOLVED_LOG_RANGE = 8  # at this range of the log integrand, the error is the whole integral
_MIN_SHARE_OF_BOUND = 0.05  # the integral is taken as at least this share of its upper bound
_ERROR_PER_MISS = 0.04  # the error, as a share of that of extrapolating to the corners
_NEGLIGIBLE_SHARE = 1e-12  # of a box's highest value; it keeps the logs finite
_MAX_EXPONENT = 600  # it leaves room below exp's overflow at 709 for weights and sums


class PointValues(NamedTuple):
    """What the integration needs at some points of some cells, each as an array (cells, points)."""

    excess: Array
    largest_principal: Array
    #: The volume or area per unit of the local coordinates.
    jacobian: Array


@dataclass(frozen=True, eq=False)
class Patch:
    """Cells of one type to integrate over: solid elements, or faces on the surface."""

    element: Element
    #: For each cell: the number of the solid element that it belongs to, and its nodes.
    owners: Array
    cells: Array
    points: Array
    #: A function that returns the stress (rows, nodes, 6) at the nodes of some rows of `cells`.
    stress: Callable[[Array], Array]
    is_surface: bool
    #: The coordinate that is the radius, in an axisymmetric section.
    radial_axis: int | None

    def evaluate(self, rows: Array, local: Array, criterion: Criterion) -> PointValues:
        """Evaluate the criterion and the Jacobian at local coordinates of some rows of `cells`."""
        nodes = self.points[self.cells[rows]]
        shapes = self.element.shapes(local)
        jacobian, normals = self._jacobian_and_normals(nodes, local)
        if self.radial_axis is not None:
            radii = np.abs(shapes @ nodes[..., self.radial_axis, None])[..., 0]
            jacobian = jacobian * 2 * np.pi * radii
        stress = self.stress(rows)
        if not np.isfinite(stress).all():
            bad_rows = rows[~np.isfinite(stress).all(axis=(1, 2))]
            raise InputError(
                f"The stress in element {self.owners[bad_rows[0]]} is NaN or infinite."
            )
        excess, largest_principal = criterion.excess(shapes @ stress, normals)
        return PointValues(excess, largest_principal, jacobian)

    def _jacobian_and_normals(self, nodes: Array, local: Array) -> tuple[Array, Array | None]:
        """Return the Jacobian determinants, and for a surface its unit normals."""
        derivatives = np.moveaxis(self.element.derivatives(local), -1, 0)
        tangents = [along_axis @ (nodes - nodes[:, :1]) for along_axis in derivatives]
        if not self.is_surface:
            return np.abs(determinants(np.stack(tangents, axis=-1))), None
        if len(tangents) == 1:  # an edge of a section in the x-y plane
            normals = np.cross(tangents[0], [0, 0, 1.0])
        else:
            normals = np.cross(tangents[0], tangents[1])
        jacobian = np.linalg.norm(normals, axis=-1)
        normals /= jacobian[..., None] + TINY
        return jacobian, normals


class Rule(NamedTuple):
    """The points at which some rows of a patch, which may repeat, were integrated."""

    patch: Patch
    rows: Array
    #: The local coordinates and their weights, with or without a first axis for the rows.
    local: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Integral:
    """The integral of (excess / `reference_excess`)^m over some patches."""

    #: For each patch: the integral over each of its cells, and each cell's volume or area.
    cell_integrals: list[Array]
    cell_sizes: list[Array]
    reference_excess: float
    #: The largest principal stress.
    peak_stress: float
    converged: bool = True
    _boxes: Sequence["_Boxes"] = ()

    def rules(self, negligible: float) -> Iterator[Rule]:
        """Yield the final points of an adaptive integral, but those of a `negligible` share."""
        for boxes in self._boxes:
            yield from boxes.rules(negligible)

    @property
    def total(self) -> float:
        """The sum over all the cells."""
        return sum(integrals.sum() for integrals in self.cell_integrals)


def integrate_at_centres(patches: list[Patch], criterion: Criterion) -> Integral:
    """Count each cell's size at the stress of its centre (Fuis and Navrat, equation 1)."""
    excesses = []
    sizes = []
    peak_stress = 0.0
    for patch in patches:
        element = patch.element
        # The centre comes first. The Gauss points after it give the size.
        local = np.vstack([element.nodes.mean(axis=0), element.points])
        batches = [
            patch.evaluate(rows, local, criterion)
            for rows in _batches(len(patch.cells), len(local))
        ]
        excesses.append(np.concatenate([batch.excess[:, 0] for batch in batches]))
        sizes.append(np.concatenate([batch.jacobian[:, 1:] @ element.weights for batch in batches]))
        peak_stress = max(peak_stress, *(batch.largest_principal[:, 0].max() for batch in batches))
    reference = max(excess.max() for excess in excesses)
    integrals = [
        size * (excess / (reference or 1)) ** criterion.modulus
        for size, excess in zip(sizes, excesses, strict=True)
    ]
    return Integral(integrals, sizes, reference, peak_stress)


def integrate_adaptively(patches: list[Patch], criterion: Criterion) -> Integral:
    """Integrate to the tolerance, by the steps that the module's docstring lists."""
    estimates = [_estimate_cells(patch, criterion) for patch in patches]
    reference = float(max(estimate.largest_excess.max() for estimate in estimates))
    peak_stress = float(max(estimate.largest_principal.max() for estimate in estimates))
    sizes = [estimate.size for estimate in estimates]
    if reference == 0:
        return Integral([np.zeros_like(size) for size in sizes], sizes, 0.0, peak_stress)

    patch_boxes = []
    for patch, estimate in zip(patches, estimates, strict=True):
        scale = (estimate.largest_excess / reference) ** criterion.modulus
        patch_boxes.append(_Boxes(patch, estimate.integral * scale, estimate.error * scale))
    converged = _refine_to_tolerance(patch_boxes, criterion, reference)
    integrals = [boxes.cell_integrals() for boxes in patch_boxes]
    return Integral(integrals, sizes, reference, peak_stress, converged, patch_boxes)


def _refine_to_tolerance(
    patch_boxes: list["_Boxes"], criterion: Criterion, reference: float
) -> bool:
    """Refine the worst boxes in rounds, and return whether the tolerance was met."""
    for round_number in range(_MAX_ROUNDS):
        errors = np.concatenate([boxes.errors for boxes in patch_boxes])
        allowed = _TOLERANCE * sum(boxes.integrals.sum() for boxes in patch_boxes)
        error = errors.sum()
        _LOGGER.debug("Round %d: error %.3g, where %.3g is allowed", round_number, error, allowed)
        if error <= allowed:
            return True
        if sum(len(boxes.origins) for boxes in patch_boxes) > _MAX_BOXES:
            return False
        ranked = np.sort(errors)
        error_to_leave = max(_LEFT_OF_ALLOWED * allowed, _LEFT_OF_ERROR * ranked.sum())
        count_to_leave = np.searchsorted(np.cumsum(ranked), error_to_leave)
        least_error = ranked[min(count_to_leave, len(ranked) - 1)]
        for boxes in patch_boxes:
            boxes.refine(least_error, criterion, reference)
    return False


def _batches(count: int, points_per_row: int) -> Iterator[Array]:
    """Yield the numbers of `count` rows, in batches that are small enough to evaluate at once."""
    batch_size = max(_POINTS_AT_ONCE // points_per_row, 1)
    for start in range(0, count, batch_size):
        yield np.arange(start, min(start + batch_size, count))


class _CellEstimates(NamedTuple):
    """A value for each cell. The integral and its error are relative to the cell's own excess."""

    integral: Array
    error: Array
    size: Array
    largest_excess: Array
    largest_principal: Array


def _estimate_cells(patch: Patch, criterion: Criterion) -> _CellEstimates:
    """Integrate each cell by its own Gauss rule. Its nodes help to find the integrand's range."""
    element = patch.element
    modulus = criterion.modulus
    local = np.vstack([element.nodes, element.points])
    gauss = slice(len(element.nodes), None)
    if len(element.points) == 1:
        order = _ONE_POINT_ORDER
        coefficient = _ONE_POINT_COEFFICIENT
    else:
        order = _SEVERAL_POINTS_ORDER
        coefficient = _SEVERAL_POINTS_COEFFICIENT

    estimates = _CellEstimates(*np.empty((len(_CellEstimates._fields), len(patch.cells))))
    for rows in _batches(len(patch.cells), len(local)):
        excess, principal, jacobian = patch.evaluate(rows, local, criterion)
        weights = jacobian[:, gauss] * element.weights
        size = weights.sum(axis=1)
        largest_excess = excess.max(axis=1)
        ratios = excess / (largest_excess[:, None] + TINY)
        log_range = -modulus * np.log(ratios.min(axis=1) + TINY)
        relative_error = coefficient * log_range**order * (1 + 2 / modulus)
        estimates.integral[rows] = (weights * ratios[:, gauss] ** modulus).sum(axis=1)
        estimates.error[rows] = size * np.minimum(relative_error, 1)
        estimates.size[rows] = size
        estimates.largest_excess[rows] = largest_excess
        estimates.largest_principal[rows] = principal.max(axis=1)
    return estimates


class _Boxes:
    """The cells of a patch, and the boxes that have taken the place of some of them.

    `integrals` and `errors` list the cells first and then the boxes. Both are zero for a cell that
    boxes have replaced. Each box has the row of its cell, its origin and widths in that cell's unit
    cube, and the axis across which it would be halved.
    """

    def __init__(self, patch: Patch, integrals: Array, errors: Array) -> None:
        self.patch = patch
        self.integrals = integrals
        self.errors = errors
        self._cell_count = len(integrals)
        self._dimensions = dimensions = patch.element.nodes.shape[1]
        self.rows = np.empty(0, int)
        self.origins = np.empty((0, dimensions))
        self.widths = np.empty((0, dimensions))
        self.split_axes = np.empty(0, int)

        gauss_points, self._weights = gauss_rule(3, dimensions)
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=dimensions)))
        self._points = np.vstack([gauss_points, corners])
        # Along one axis, the parabola through the three Gauss points is evaluated at both ends.
        abscissae = gauss_rule(3, 1)[0][:, 0]
        to_ends = np.vander([0, 1], 3) @ np.linalg.inv(np.vander(abscissae, 3))
        self._to_corners = functools.reduce(np.kron, [to_ends.T] * dimensions)

    def cell_integrals(self) -> Array:
        """Return the integral over each cell, with its boxes added up."""
        count = self._cell_count
        return self.integrals[:count] + np.bincount(self.rows, self.integrals[count:], count)

    def rules(self, negligible: float) -> Iterator[Rule]:
        """Yield the points of all but the cells and boxes that add up to a `negligible` share."""
        patch = self.patch
        order = np.argsort(self.integrals)
        kept = np.sort(order[np.cumsum(self.integrals[order]) > negligible * self.integrals.sum()])
        cells = kept[kept < self._cell_count]
        for batch in _batches(len(cells), len(patch.element.points)):
            yield Rule(patch, cells[batch], patch.element.points, patch.element.weights)
        boxes = kept[kept >= self._cell_count] - self._cell_count
        gauss_points = self._points[: len(self._weights)]
        for batch in _batches(len(boxes), len(gauss_points)):
            widths = self.widths[boxes[batch]]
            in_cube = self.origins[boxes[batch], None] + widths[:, None] * gauss_points
            local, cube_jacobian = patch.element.from_cube(in_cube)
            weights = cube_jacobian * self._weights * widths.prod(axis=1)[:, None]
            yield Rule(patch, self.rows[boxes[batch]], local, weights)

    def refine(self, least_error: float, criterion: Criterion, reference: float) -> None:
        """Where the error is at least `least_error`, turn a cell into a box, and halve a box."""
        is_refined = self.errors >= least_error
        cells = np.flatnonzero(is_refined[: self._cell_count])
        is_halved = is_refined[self._cell_count :]
        rows, origins, widths = self._new_boxes(cells, is_halved)

        integrals = np.empty(len(rows))
        errors = np.empty(len(rows))
        split_axes = np.empty(len(rows), int)
        for batch in _batches(len(rows), len(self._points)):
            integrals[batch], errors[batch], split_axes[batch] = self._integrate(
                rows[batch], origins[batch], widths[batch], criterion, reference
            )

        self.integrals[cells] = 0
        self.errors[cells] = 0
        is_kept = np.r_[np.full(self._cell_count, True), ~is_halved]
        self.integrals = np.r_[self.integrals[is_kept], integrals]
        self.errors = np.r_[self.errors[is_kept], errors]
        self.rows = np.r_[self.rows[~is_halved], rows]
        self.origins = np.vstack([self.origins[~is_halved], origins])
        self.widths = np.vstack([self.widths[~is_halved], widths])
        self.split_axes = np.r_[self.split_axes[~is_halved], split_axes]

    def _new_boxes(self, cells: Array, is_halved: Array) -> tuple[Array, Array, Array]:
        """Return the rows, origins and widths of whole `cells`, lower halves and upper halves."""
        shifts = self.widths[is_halved] * np.eye(self._dimensions)[self.split_axes[is_halved]] / 2
        half_widths = self.widths[is_halved] - shifts
        lower_origins = self.origins[is_halved]
        cell_shape = (len(cells), self._dimensions)
        rows = np.r_[cells, self.rows[is_halved], self.rows[is_halved]]
        origins = np.vstack([np.zeros(cell_shape), lower_origins, lower_origins + shifts])
        widths = np.vstack([np.ones(cell_shape), half_widths, half_widths])
        return rows, origins, widths

    def _integrate(
        self, rows: Array, origins: Array, widths: Array, criterion: Criterion, reference: float
    ) -> tuple[Array, Array, Array]:
        """Return each box's integral, its error, and the axis across which to halve it."""
        gauss_count = len(self._weights)
        in_cube = origins[:, None] + widths[:, None] * self._points
        local, cube_jacobian = self.patch.element.from_cube(in_cube)
        excess, _, jacobian = self.patch.evaluate(rows, local, criterion)
        exponents = criterion.modulus * np.log(excess / reference + TINY)
        integrand = np.exp(np.minimum(exponents, _MAX_EXPONENT))
        at_gauss = integrand[:, :gauss_count]
        at_corners = integrand[:, gauss_count:]
        gauss_jacobian = (jacobian * cube_jacobian)[:, :gauss_count]
        weights = gauss_jacobian * self._weights * widths.prod(axis=1)[:, None]
        integral = (weights * at_gauss).sum(axis=1)
        size = weights.sum(axis=1)

        # Three points integrate exp(t x) over a unit length to t^6 / 2,000,000, so the error
        # follows from t, the range of the log integrand.
        highest = integrand.max(axis=1) + TINY
        axis_ranges = self._log_ranges(at_gauss, at_corners, highest)
        half_range = np.ptp(np.log(integrand / highest[:, None] + _NEGLIGIBLE_SHARE), axis=1) / 2
        log_range = np.maximum(axis_ranges.max(axis=1), half_range)
        upper_bound = highest * size
        magnitude = np.maximum(integral, _MIN_SHARE_OF_BOUND * upper_bound)
        error = np.minimum(upper_bound, magnitude * (log_range / _UNRESOLVED_LOG_RANGE) ** 4)
        # Near a zero of the integrand, the logs overstate the error. A second estimate, from how
        # well the Gauss points predict the corners, does not.
        mean_miss = np.abs(at_gauss @ self._to_corners - at_corners).mean(axis=1)
        error = np.minimum(error, _ERROR_PER_MISS * mean_miss * size)

        # Where no axis shows the change by itself, the widest is halved.
        scores = axis_ranges + half_range[:, None] * widths / widths.max(axis=1, keepdims=True)
        return integral, error, scores.argmax(axis=1)

    def _log_ranges(self, at_gauss: Array, at_corners: Array, highest: Array) -> Array:
        """Estimate the range of the log integrand along each axis of each box.

        The corners show the range at its largest, where the Gauss points may all miss a peak.
        """
        dimensions = self._dimensions
        gauss_grid = at_gauss.reshape(-1, *[3] * dimensions)
        corner_grid = at_corners.reshape(-1, *[2] * dimensions)
        ranges = np.empty((len(highest), dimensions))
        for axis in range(dimensions):
            other_axes = tuple(other + 1 for other in range(dimensions) if other != axis)
            maxima = np.column_stack([gauss_grid.max(other_axes), corner_grid.max(other_axes)])
            logs = np.log(maxima / highest[:, None] + _NEGLIGIBLE_SHARE)
            gauss_range = np.ptp(logs[:, :3], axis=1) / _GAUSS_SPAN
            corner_range = np.ptp(logs[:, 3:], axis=1)
            curvature = np.abs(logs[:, 0] - 2 * logs[:, 1] + logs[:, 2])
            ranges[:, axis] = np.maximum(gauss_range, corner_range) + _CURVATURE_WEIGHT * curvature
        return ranges
