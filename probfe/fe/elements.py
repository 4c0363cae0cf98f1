"""Reference elements: shape functions, integration points and faces, in meshio's node order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from probfe.checks import Array


def monomials(powers: Array, local: Array) -> Array:
    """Shape (..., terms), for local coordinates of shape (..., dimensions)."""
    return np.prod(np.asarray(local, dtype=float)[..., None, :] ** powers, axis=-1)


@dataclass(frozen=True, eq=False)
class Element:
    """An isoparametric element. Its shape functions are the monomials `powers`, recombined."""

    name: str
    nodes: Array
    powers: Array
    points: Array
    weights: Array
    corners: int
    #: Each face's element, and its nodes anticlockwise as seen from outside.
    faces: tuple[tuple["Element", tuple[int, ...]], ...] = ()

    @cached_property
    def _coefficients(self) -> Array:
        return np.linalg.inv(monomials(self.powers, self.nodes))

    def shapes(self, local: Array) -> Array:
        """Shape (..., nodes)."""
        return monomials(self.powers, local) @ self._coefficients

    def derivatives(self, local: Array) -> Array:
        """Shape (..., nodes, dimensions)."""
        lowered = [np.maximum(self.powers - axis, 0) for axis in np.eye(self.nodes.shape[1])]
        terms = [monomials(each, local) * self.powers[:, i] for i, each in enumerate(lowered)]
        return np.stack([each @ self._coefficients for each in terms], axis=-1)

    def jacobians(self, coordinates: Array, local: Array) -> Array:
        """dx_i/dlocal_j with shape (elements, points, 3, dimensions), from (elements, nodes, 3)."""
        return np.einsum("eni,pnj->epij", coordinates, self.derivatives(local), optimize=True)

    def interpolation(self, known: Array, wanted: Array) -> Array:
        """The weights (..., known) that carry values at the points `known` to `wanted`."""
        powers = self.powers[: len(known)]
        return monomials(powers, wanted) @ np.linalg.pinv(monomials(powers, known))

    def outside(self, local: Array) -> Array:
        """How far a point lies outside the element, in local units; at most 0 inside."""
        return np.maximum(-local.min(axis=-1), local.sum(axis=-1) - 1)


def determinants(matrices: Array) -> Array:
    """Of a stack of 3 x 3 matrices; several times faster than LAPACK's."""
    rows = np.moveaxis(matrices, -2, 0)
    return np.einsum("...i,...i->...", rows[0], np.cross(rows[1], rows[2]))


def _simplex(dimensions: int, edges: list[tuple[int, int]]) -> tuple[Array, Array]:
    """Nodes and powers: the corners, then the middles of `edges`."""
    axes = np.eye(dimensions)
    corners = np.vstack([np.zeros(dimensions), axes])
    squares = [axes[i] + axes[j] for i in range(dimensions) for j in range(i + 1) if edges]
    middles = [(corners[a] + corners[b]) / 2 for a, b in edges]
    return np.vstack([corners, *middles]), np.vstack([corners, *squares])


def _triangle_rule() -> tuple[Array, Array]:
    """Gauss points on a square, collapsed on to the triangle: exact to the fifth degree."""
    s, s_weights = special.roots_sh_jacobi(3, 2, 1)
    t, t_weights = special.roots_sh_legendre(3)
    points = np.column_stack([np.repeat(s, 3), np.outer(1 - s, t).ravel()])
    return points, np.outer(s_weights, t_weights).ravel()


_TRIANGLE_EDGES = [(0, 1), (1, 2), (2, 0)]
_TRIANGLE = Element("triangle", *_simplex(2, []), *_triangle_rule(), 3)
_TRIANGLE6 = Element("triangle6", *_simplex(2, _TRIANGLE_EDGES), *_triangle_rule(), 3)
_TETRA_FACES = [(0, 2, 1, 6, 5, 4), (0, 1, 3, 4, 8, 7), (1, 2, 3, 5, 9, 8), (2, 0, 3, 6, 7, 9)]
_TETRA = Element(
    "tetra",
    *_simplex(3, []),
    np.full((1, 3), 0.25),
    np.array([1 / 6]),
    4,
    tuple((_TRIANGLE, face[:3]) for face in _TETRA_FACES),
)
_TETRA10 = Element(
    "tetra10",
    *_simplex(3, [*_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3)]),
    (5 - 5**0.5) / 20 + _simplex(3, [])[0] / 5**0.5,
    np.full(4, 1 / 24),
    4,
    tuple((_TRIANGLE6, face) for face in _TETRA_FACES),
)

SOLIDS = {element.name: element for element in (_TETRA, _TETRA10)}
