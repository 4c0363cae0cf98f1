"""The surrogate of all failure modes from gradients, as a function of standard normal points u.

A mode is one piece at first. A region that exploration finds, such as a second hot spot, starts
another if its gradient belongs to none so far. The mode is then the least, or the greatest, of its
pieces. Two pieces are merged if a run shows that one of them reaches too far.
"""

from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.coordinates import Coordinates
from probfe.methods.active_learning.gaussian_process import Points
from probfe.methods.active_learning.gradients.piece_fit import PieceData, choose_fit
from probfe.variables.transform import Space

# These are heuristics, chosen on benchmarks/gradient_problems.py.
_FOREIGN_ERROR = (
    0.4  # A run in a new region starts a piece if its gradient is off by this fraction.
)
_CONTRADICTION = 0.3  # in standard deviations: a piece that is off by more reaches too far
_MAX_SUBSPACE = 10  # directions in which the sampling density is shifted
_NEGLIGIBLE_DIRECTION = 0.01  # as a singular value of the unit gradients
_TINY = 1e-300  # stands in for zero as a divisor


class GradientRun(NamedTuple):
    """One run with its gradient."""

    u: Array
    #: The value of each mode, and in each row its derivatives by the physical variables.
    values: Array
    slopes: Array


class _Piece:
    """The runs of one piece of a mode, and the fit to them."""

    def __init__(
        self, space: Space, coordinates: Coordinates, mode: int, is_lower: bool, run: GradientRun
    ) -> None:
        self._space = space
        self._coordinates = coordinates
        self.mode = mode
        #: Whether the mode is the lesser of this piece and those before it, or else the greater.
        self.is_lower = is_lower
        self.runs = [run]
        self.refit()

    def __call__(self, points: Points) -> Array:
        return self._fit(points.physical if self._is_physical else points.scores)

    def gradient_error(self, run: GradientRun) -> float:
        """Return the error of the predicted gradient, over the shorter of it and the true one."""
        points = self._coordinates.exact(run.u)
        dx_dz = self._space._dx_dz(points.scores)
        if self._is_physical:
            predicted = self._fit.gradient(points.physical) * dx_dz / self._coordinates.scales
        else:
            predicted = self._fit.gradient(points.scores)
        true = run.slopes[self.mode] * dx_dz
        shorter = float(np.linalg.norm([true, predicted], axis=1).min())
        return float(np.linalg.norm(true - predicted) / max(shorter, _TINY))

    def refit(self) -> None:
        """Fit the piece to its runs."""
        points = self._coordinates.exact(np.array([run.u for run in self.runs]))
        values = np.array([run.values[self.mode] for run in self.runs])
        slopes = np.array([run.slopes[self.mode] for run in self.runs])
        data = [PieceData(points.physical, values, slopes * self._coordinates.scales)]
        if self._coordinates.differ:
            data.append(
                PieceData(points.scores, values, slopes * self._space._dx_dz(points.scores))
            )
        kind, self._fit = choose_fit(data)
        self._is_physical = kind == 0
        self.has_kinks = self._fit.has_kinks


class GradientSurrogate:
    """A surrogate of each failure mode. Its length is the number of runs that it is fitted to."""

    def __init__(self, space: Space, first: GradientRun) -> None:
        self._space = space
        self._coordinates = Coordinates(space)
        self._runs = [first]
        self._mode_count = len(first.values)
        self._pieces = [
            _Piece(space, self._coordinates, mode, True, first) for mode in range(self._mode_count)
        ]

    def __len__(self) -> int:
        return len(self._runs)

    def __call__(self, u: Array) -> Array:
        """Predict each mode, as a column."""
        return self.join(self.piece_values(u))

    @property
    def has_kinks(self) -> bool:
        """Whether any piece is made of several planes."""
        return any(piece.has_kinks for piece in self._pieces)

    @property
    def piece_modes(self) -> Array:
        """The index of the mode that each piece belongs to."""
        return np.array([piece.mode for piece in self._pieces])

    def piece_values(self, u: Array) -> Array:
        """Predict each piece of each mode, as a column."""
        points = self._coordinates.interpolated(u)
        return np.column_stack([piece(points) for piece in self._pieces])

    def join(self, piece_values: Array) -> Array:
        """Return the modes' values, given those of the pieces."""
        values = piece_values[:, : self._mode_count].copy()
        for index in range(self._mode_count, len(self._pieces)):
            piece = self._pieces[index]
            extreme = np.minimum if piece.is_lower else np.maximum
            values[:, piece.mode] = extreme(values[:, piece.mode], piece_values[:, index])
        return values

    def gradient_error(self, run: GradientRun, mode: int) -> float:
        """Return the least relative error with which a piece of a mode predicts a gradient."""
        return min(piece.gradient_error(run) for piece in self._pieces if piece.mode == mode)

    def subspace(self) -> Array:
        """Return orthonormal rows that span the main directions of the gradients in u."""
        gradients = np.vstack([gradient_in_u(self._space, run) for run in self._runs])
        gradients /= np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), _TINY)
        _, sizes, directions = np.linalg.svd(gradients, full_matrices=False)
        rank = int((sizes > _NEGLIGIBLE_DIRECTION).sum())
        return directions[: np.clip(rank, 1, max(_MAX_SUBSPACE, 2 * len(self._pieces)))]

    def add(self, runs: list[GradientRun]) -> None:
        """Add runs, each to the piece of each mode that predicts its gradient best."""
        self._runs += runs
        changed = {self._assign(run, mode) for run in runs for mode in range(self._mode_count)}
        for piece in self._pieces:
            if piece in changed:
                piece.refit()

    def add_region(self, run: GradientRun, mode: int) -> None:
        """Add a run in a region of one mode that the surrogate had missed."""
        self._runs.append(run)
        if self.gradient_error(run, mode) <= _FOREIGN_ERROR:
            self._assign(run, mode).refit()
            return
        is_lower = bool(run.values[mode] < self(run.u[None])[0, mode])
        self._pieces.append(_Piece(self._space, self._coordinates, mode, is_lower, run))

    def _assign(self, run: GradientRun, mode: int) -> _Piece:
        """Give a run to a piece of a mode, and return that piece, which is yet to be fitted."""
        pieces = [piece for piece in self._pieces if piece.mode == mode]
        nearest = min(pieces, key=lambda piece: piece.gradient_error(run))
        points = self._coordinates.interpolated(run.u[None])
        predicted = self(run.u[None])[0, mode]
        governing = min(pieces, key=lambda piece: abs(piece(points)[0] - predicted))
        slope = np.linalg.norm(gradient_in_u(self._space, run)[mode])
        # The lesser of two pieces can hide the other's error, but cannot be too low itself.
        first, second = sorted([nearest, governing], key=pieces.index)
        overreach = (run.values[mode] - predicted) * (1 if second.is_lower else -1)
        if first is not second and overreach > _CONTRADICTION * slope:
            first.runs += second.runs
            self._pieces.remove(second)
            nearest = first
        nearest.runs.append(run)
        return nearest


def gradient_in_u(space: Space, run: GradientRun) -> Array:
    """Return a row for each mode, with its gradient in standard normal space."""
    return space._gradient_in_u(run.slopes * space._dx_dz(space._u_to_z(run.u)))
