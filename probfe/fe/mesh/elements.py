"""Define the reference elements: their shape functions, integration points and faces.

Nodes are in meshio's order, and every local coordinate runs from 0 to 1. An element is given by
its nodes and by as many monomials. Its shape functions are the combinations of those monomials
that are 1 at one node and 0 at the others. A pyramid needs a few rational terms as well.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.core.validation import refuse_unknown

_ROUNDING = 1e-9  # a smaller difference in local coordinates, or in their monomials, is rounding


def monomials(powers: Array, local: Array) -> Array:
    """Evaluate monomials with the exponents `powers` (terms, dimensions), each at most 2.

    `local` has the shape (..., dimensions), and the result (..., terms).
    """
    local = np.asarray(local, dtype=float)
    by_exponent = np.stack([np.ones_like(local), local, local * local], axis=-1)
    terms = by_exponent[..., 0, powers[:, 0].astype(int)]
    for axis in range(1, powers.shape[1]):
        terms *= by_exponent[..., axis, powers[:, axis].astype(int)]
    return terms


@dataclass(frozen=True, eq=False)
class Element:
    """An isoparametric reference element.

    Attributes
    ----------
    name : str
        meshio's name for the cell type.
    nodes : ndarray
        The local coordinates (nodes, dimensions) of the nodes, the corners first.
    powers : ndarray
        The exponents (nodes, dimensions) of the monomials that span the shape functions.
    points, weights : ndarray
        The local coordinates of the integration points, and their weights.
    corners : int
        The number of corner nodes.
    simplex : int
        How many of the first local coordinates form a triangle or a tetrahedron. Each of the
        others runs from 0 to 1 independently, except in a `Pyramid`.
    faces : tuple
        For each face, its element and its nodes, anticlockwise as seen from outside.
    """

    name: str
    nodes: Array
    powers: Array
    points: Array
    weights: Array
    corners: int
    simplex: int
    faces: tuple[tuple["Element", tuple[int, ...]], ...] = ()

    def _terms(self, local: Array) -> Array:
        """Evaluate the functions (..., terms) that span the shape functions, the lowest first."""
        return monomials(self.powers, local)

    def _term_derivatives(self, local: Array, axis: int) -> Array:
        lowered = np.maximum(self.powers - np.eye(self.nodes.shape[1])[axis], 0)
        return monomials(lowered, local) * self.powers[:, axis]

    @cached_property
    def _coefficients(self) -> Array:
        return np.linalg.inv(self._terms(self.nodes))

    def shapes(self, local: Array) -> Array:
        """Return the shape functions (..., nodes) at local coordinates (..., dimensions)."""
        return self._terms(local) @ self._coefficients

    def derivatives(self, local: Array) -> Array:
        """Return the shape functions' derivatives (..., nodes, dimensions) at local coordinates."""
        axes = range(self.nodes.shape[1])
        by_axis = [self._term_derivatives(local, axis) @ self._coefficients for axis in axes]
        return np.stack(by_axis, axis=-1)

    def jacobians(self, coordinates: Array, local: Array) -> Array:
        """Return dx_i / dlocal_j (elements, points, 3, dimensions) from (elements, nodes, 3)."""
        derivatives = (
            self._derivatives_at_points if local is self.points else self.derivatives(local)
        )
        return np.einsum("eni,pnj->epij", coordinates, derivatives, optimize=True)

    @cached_property
    def _derivatives_at_points(self) -> Array:
        return self.derivatives(self.points)

    def interpolation(self, known: Array, wanted: Array) -> Array:
        """Return the weights (..., known) that carry values at the points `known` to `wanted`.

        They fit the lowest of the element's monomials that the known points can tell apart.
        """
        terms = self._terms(known)
        columns = list(_independent_columns(terms.tobytes(), len(terms)))
        return self._terms(wanted)[..., columns] @ np.linalg.pinv(terms[:, columns])

    @cached_property
    def linear(self) -> "Element":
        """The element of the same shape that has corner nodes only."""
        return (SOLIDS | SECTIONS)[self.name.rstrip("0123456789")]

    @cached_property
    def mirrored(self) -> Array:
        """The order of the nodes that turns the element inside out."""
        swapped = self.nodes[:, np.r_[1, 0, 2 : self.nodes.shape[1]]]
        return np.abs(swapped[:, None] - self.nodes).sum(axis=2).argmin(axis=1)

    def distance_outside(self, local: Array) -> Array:
        """Return how far points lie outside the element, in local units; at most 0 inside."""
        largest = np.maximum(local.max(axis=-1), local[..., : self.simplex].sum(axis=-1))
        return np.maximum(-local.min(axis=-1), largest - 1)

    def from_cube(self, points: Array) -> tuple[Array, Array]:
        """Collapse points of the unit cube or square on to the element (the Duffy transform).

        Return their local coordinates, and the map's Jacobian determinant at each.
        """
        local = points.copy()
        remaining = np.ones(points.shape[:-1])
        determinant = np.ones(points.shape[:-1])
        for axis in range(self.simplex):
            local[..., axis] *= remaining
            determinant = determinant * remaining
            remaining = remaining - local[..., axis]
        return local, determinant


@dataclass(frozen=True, eq=False)
class Pyramid(Element):
    """A pyramid with the unit square as its base, and its apex at (0, 0, 1).

    No polynomials can match both a brick on the base and tetrahedra on the sides, so the shape
    functions have rational terms (Bedrosian 1992; Bergot, Cohen and Duruflé 2010). The linear
    pyramid equals a brick whose top face is collapsed. The quadratic ones do not, for a collapsed
    20-node brick does not match a 10-node tetrahedron.

    At the apex, the derivatives depend on the direction of approach. They are taken along the line
    from the centre of the base, so the Jacobian is regular there.

    Attributes
    ----------
    rational_powers : ndarray
        The exponents (terms, 3) of the further terms, which are monomials in `_to_cube`.
    """

    rational_powers: Array = field(kw_only=True)

    @staticmethod
    def _to_cube(local: Array) -> Array:
        """Return x / (1 - z), y / (1 - z) and 1 - z, which run from 0 to 1 in the pyramid."""
        local = np.asarray(local, dtype=float)
        width = 1 - local[..., 2:]
        ratios = np.full(local[..., :2].shape, 0.5)
        np.divide(local[..., :2], width, out=ratios, where=np.abs(width) > _ROUNDING)
        # Outside the pyramid, the ratios grow without bound toward the level of the apex.
        return np.concatenate([ratios.clip(-1, 2), width], axis=-1)

    def _terms(self, local: Array) -> Array:
        rational = monomials(self.rational_powers, self._to_cube(local))
        return np.concatenate([super()._terms(local), rational], axis=-1)

    def _term_derivatives(self, local: Array, axis: int) -> Array:
        # With the exponents a, b and c, a term is x^a y^b (1 - z)^(c - a - b).
        powers = self.rational_powers
        lowered = powers - [axis == 0, axis == 1, 1]
        factors = powers @ [1, 1, -1] if axis == 2 else powers[:, axis]
        rational = monomials(lowered, self._to_cube(local)) * factors
        return np.concatenate([super()._term_derivatives(local, axis), rational], axis=-1)

    def distance_outside(self, local: Array) -> Array:
        """Return how far points lie outside the element, in local units; at most 0 inside."""
        return np.maximum(-local.min(axis=-1), local[..., :2].max(axis=-1) + local[..., 2] - 1)

    def from_cube(self, points: Array) -> tuple[Array, Array]:
        """Collapse points of the unit cube on to the pyramid, whose apex is the cube's top face.

        Return their local coordinates, and the map's Jacobian determinant at each.
        """
        width = 1 - points[..., 2]
        local = points.copy()
        local[..., :2] *= width[..., None]
        return local, width**2


@cache
def _independent_columns(matrix_bytes: bytes, row_count: int) -> tuple[int, ...]:
    """Return the columns that are independent of those before. Bytes can be a key of the cache."""
    matrix: Array = np.frombuffer(matrix_bytes).reshape(row_count, -1)
    independent: list[int] = []
    for column in range(matrix.shape[1]):
        rank = np.linalg.matrix_rank(matrix[:, [*independent, column]], tol=_ROUNDING)
        if rank > len(independent):
            independent.append(column)
    return tuple(independent)


def determinants(matrices: Array) -> Array:
    """Return the determinants of a stack of 3 x 3 matrices, several times faster than LAPACK.

    For the 3 x 2 Jacobians of a plane section, return those of the rows for x and y.
    """
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(matrices, (-2, -1), (0, 1))
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


def inverses(matrices: Array) -> Array:
    """Invert a stack of 3 x 3 matrices, many times faster than LAPACK.

    A matrix that is singular, or nearly so, gets its pseudo-inverse.
    """
    entries = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    (a, b, c), (d, e, f), (g, h, i) = entries
    adjugates = np.array(
        [
            [e * i - f * h, c * h - b * i, b * f - c * e],
            [f * g - d * i, a * i - c * g, c * d - a * f],
            [d * h - e * g, b * g - a * h, a * e - b * d],
        ]
    )
    volumes = a * adjugates[0, 0] + b * adjugates[1, 0] + c * adjugates[2, 0]
    squares = np.einsum("ij...,ij...->...", entries, entries)
    is_regular = np.abs(volumes) > _ROUNDING * squares * np.sqrt(squares)
    adjugates /= np.where(is_regular, volumes, 1.0)
    result = np.moveaxis(adjugates, (0, 1), (-2, -1))
    if not is_regular.all():
        result[~is_regular] = np.linalg.pinv(matrices[~is_regular])
    return result


def gauss_rule(count: int, dimensions: int) -> tuple[Array, Array]:
    """Return Gauss points and weights on the unit line, square or cube, `count` along each axis."""
    positions, weights = special.roots_sh_legendre(count)
    indices = np.array(list(itertools.product(range(count), repeat=dimensions)))
    return positions[indices], weights[indices].prod(axis=1)


def _triangle_rule() -> tuple[Array, Array]:
    """Return 3 x 3 Gauss points collapsed on to the triangle, which are exact to degree five."""
    s, s_weights = special.roots_sh_jacobi(3, 2, 1)
    t, t_weights = special.roots_sh_legendre(3)
    points = np.column_stack([np.repeat(s, 3), np.outer(1 - s, t).ravel()])
    return points, np.outer(s_weights, t_weights).ravel()


def _cycle(count: int, first: int = 0) -> list[tuple[int, ...]]:
    """Return the edges around a polygon whose corners are numbered from `first`."""
    return [(first + i, first + (i + 1) % count) for i in range(count)]


def _simplex_corners(dimensions: int) -> Array:
    return np.vstack([np.zeros(dimensions), np.eye(dimensions)])


def _simplex(name: str, edges: list[tuple[int, ...]], points: Array, weights: Array) -> Element:
    """Build a triangle or a tetrahedron. It is quadratic if `edges` lists its mid-side nodes."""
    dimensions = points.shape[1]
    corners = _simplex_corners(dimensions)
    nodes = np.vstack([corners, *((corners[a] + corners[b]) / 2 for a, b in edges)])
    powers = corners  # the exponents of 1, r, s and t equal the corners' coordinates
    if edges:
        axes = np.eye(dimensions)
        quadratic = [axes[i] + axes[j] for i in range(dimensions) for j in range(i + 1)]
        powers = np.vstack([powers, *quadratic])
    return Element(name, nodes, powers, points, weights, len(corners), dimensions)


def _tensor_product(
    name: str, corners: Array, midpoints: list[tuple[int, ...]], simplex: int = 0
) -> Element:
    """Build a line, a quadrilateral, a hexahedron or a wedge.

    Each of `midpoints` lists the corners in whose middle a further node lies.
    """
    nodes = np.vstack([corners, *(corners[list(ends)].mean(axis=0) for ends in midpoints)])
    order = 2 if midpoints else 1
    dimensions = corners.shape[1]
    powers = np.array(sorted(itertools.product(range(order + 1), repeat=dimensions), key=sum))
    powers = powers[powers[:, :simplex].sum(axis=1) <= order]
    if len(powers) > len(nodes):  # in a serendipity element, at most one direction is quadratic
        degrees = np.column_stack([powers[:, :simplex].sum(axis=1), powers[:, simplex:]])
        powers = powers[(degrees == 2).sum(axis=1) < 2]

    cube_points, cube_weights = gauss_rule(order + 1, dimensions)
    element = Element(name, nodes, powers, cube_points, cube_weights, len(corners), simplex)
    points, volume_ratios = element.from_cube(cube_points)
    return replace(element, points=points, weights=cube_weights * volume_ratios)


def _with_faces(
    element: Element, face_corners: list[tuple[int, ...]], face_types: list[Element]
) -> Element:
    """Add the faces with these corners to an element. `face_types` lists the most nodes first."""
    faces = tuple(_match_face(element, corners, face_types) for corners in face_corners)
    return replace(element, faces=faces)


def _match_face(
    element: Element, corners: tuple[int, ...], face_types: list[Element]
) -> tuple[Element, tuple[int, ...]]:
    """Return the first face type whose nodes all lie on nodes of the element, and those nodes."""
    for face in face_types:
        if face.corners != len(corners):
            continue
        positions = _corner_element(face).shapes(face.nodes) @ element.nodes[list(corners)]
        distances = np.abs(positions[:, None] - element.nodes).sum(axis=2)
        if distances.min(axis=1).max() < _ROUNDING:
            return face, tuple(distances.argmin(axis=1).tolist())
    raise AssertionError(f"No face type fits the corners {corners} of {element.name}.")


def _corner_element(element: Element) -> Element:
    """Return the element reduced to its corners, for use before `Element.linear` can look it up."""
    powers = element.powers
    is_linear = (powers.max(axis=1) < 2) & (powers[:, : element.simplex].sum(axis=1) < 2)
    return replace(element, nodes=element.nodes[: element.corners], powers=powers[is_linear])


def _with_edges(element: Element) -> Element:
    """Add the edges of a triangle or a quadrilateral to it, as its faces."""
    return _with_faces(element, _cycle(element.corners), _LINES)


def _prisms(
    names: list[str], base: Array, simplex: int, centres: list[tuple[int, ...]]
) -> list[Element]:
    """Extrude a polygon into three elements: linear, serendipity, and with `centres` as well."""
    count = len(base)
    corners = np.vstack([np.column_stack([base, np.full(count, height)]) for height in (0, 1)])
    edges = [*_cycle(count), *_cycle(count, count), *((i, i + count) for i in range(count))]
    bottom = tuple(reversed(range(count)))
    top = tuple(range(count, 2 * count))
    sides = [(a, b, b + count, a + count) for a, b in _cycle(count)]
    elements = []
    for name, midpoints in zip(names, ([], edges, edges + centres), strict=True):
        element = _tensor_product(name, corners, midpoints, simplex)
        elements.append(_with_faces(element, [bottom, top, *sides], _FACE_TYPES))
    return elements


def _with_nine_point_rule(wedge: Element) -> Element:
    """Give a wedge the usual rule of three points in each of three layers.

    Its stresses extrapolate to the nodes better than those of a finer rule.
    """
    heights, weights = gauss_rule(3, 1)
    in_triangle = 1 / 6 + _TRIANGLE.nodes / 2
    points = np.array([[*xy, *z] for z in heights for xy in in_triangle])
    return replace(wedge, points=points, weights=np.repeat(weights, 3) / 6)


def _pyramid(name: str, midpoints: list[tuple[int, ...]], rational_powers: list) -> Element:
    """Build a pyramid, with the integration rule of a brick that is collapsed on to it."""
    corners = np.vstack([np.column_stack([_SQUARE, np.zeros(4)]), [0, 0, 1]])
    nodes = np.vstack([corners, *(corners[list(ends)].mean(axis=0) for ends in midpoints)])
    order = 2 if midpoints else 1
    cube_points, cube_weights = gauss_rule(order + 1, 3)
    element = Pyramid(
        name,
        nodes,
        _TETRAHEDRA[order - 1].powers,
        cube_points,
        cube_weights,
        corners=len(corners),
        simplex=0,
        rational_powers=np.array(rational_powers),
    )
    points, volume_ratios = element.from_cube(cube_points)
    element = replace(element, points=points, weights=cube_weights * volume_ratios)
    faces = [(0, 3, 2, 1), *((a, b, 4) for a, b in _cycle(4))]
    return _with_faces(element, faces, _FACE_TYPES)


_LINE_ENDS = np.array([[0.0], [1]])
_LINES = [_tensor_product("line3", _LINE_ENDS, [(0, 1)]), _tensor_product("line", _LINE_ENDS, [])]

_SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
_QUADS = [
    _with_edges(_tensor_product("quad9", _SQUARE, [*_cycle(4), (0, 2)])),
    _with_edges(_tensor_product("quad8", _SQUARE, _cycle(4))),
    _with_edges(_tensor_product("quad", _SQUARE, [])),
]
_TRIANGLE = _with_edges(_simplex("triangle", [], *_triangle_rule()))
_TRIANGLE6 = _with_edges(_simplex("triangle6", _cycle(3), *_triangle_rule()))
_FACE_TYPES = [_TRIANGLE6, _TRIANGLE, *_QUADS]

_TETRA_EDGES = [*_cycle(3), (0, 3), (1, 3), (2, 3)]
_TETRA_FACES: list[tuple[int, ...]] = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)]
_TETRA_ONE_POINT = np.full((1, 3), 0.25), np.array([1 / 6])
# This is the symmetric rule that is exact to degree two.
_TETRA_FOUR_POINTS = (5 - 5**0.5) / 20 + _simplex_corners(3) / 5**0.5, np.full(4, 1 / 24)
_TETRAHEDRA = [
    _with_faces(_simplex("tetra", [], *_TETRA_ONE_POINT), _TETRA_FACES, _FACE_TYPES),
    _with_faces(_simplex("tetra10", _TETRA_EDGES, *_TETRA_FOUR_POINTS), _TETRA_FACES, _FACE_TYPES),
]

_HEXAHEDRA = _prisms(
    ["hexahedron", "hexahedron20", "hexahedron27"],
    _SQUARE,
    simplex=0,
    centres=[(0, 7), (1, 6), (0, 5), (3, 6), (0, 2), (4, 6), (0, 6)],
)
_WEDGE, _WEDGE15, _WEDGE18 = _prisms(
    ["wedge", "wedge15", "wedge18"], _TRIANGLE.nodes, simplex=2, centres=[(0, 4), (1, 5), (2, 3)]
)
_WEDGES = [_WEDGE, _with_nine_point_rule(_WEDGE15), _WEDGE18]

_PYRAMID_EDGES = [*_cycle(4), (0, 4), (1, 4), (2, 4), (3, 4)]
_PYRAMID13_POWERS = [(1, 1, 1), (2, 1, 2), (1, 2, 2)]
_PYRAMIDS = [
    _pyramid("pyramid", [], [(1, 1, 1)]),
    _pyramid("pyramid13", _PYRAMID_EDGES, _PYRAMID13_POWERS),
    _pyramid("pyramid14", [*_PYRAMID_EDGES, (0, 2)], [*_PYRAMID13_POWERS, (2, 2, 2)]),
]

#: The solid elements, by meshio's name.
SOLIDS = {element.name: element for element in (*_TETRAHEDRA, *_HEXAHEDRA, *_WEDGES, *_PYRAMIDS)}
#: The elements of an axisymmetric section, by meshio's name.
SECTIONS = {element.name: element for element in (_TRIANGLE, _TRIANGLE6, *_QUADS)}


def reference_element(cell_type: str) -> Element:
    """Return the shape functions and the integration rule of a solid cell type, for a backend.

    Parameters
    ----------
    cell_type : str
        meshio's name: "tetra", "tetra10", "hexahedron", "hexahedron20", "hexahedron27", "wedge",
        "wedge15", "wedge18", "pyramid", "pyramid13" or "pyramid14".

    Returns
    -------
    Element
        Its `nodes` and its integration `points` are in local coordinates, each of which runs from
        0 to 1, and `weights` are the points' weights. `shapes(local)` and `derivatives(local)`
        evaluate the shape functions. `linear` is the element with corner nodes only.

    Raises
    ------
    InputError
        If the type is unknown.

    Examples
    --------
    >>> element = reference_element("tetra10")
    >>> element.derivatives(element.points).shape
    (4, 10, 3)
    """
    refuse_unknown("solid", [cell_type], SOLIDS)
    return SOLIDS[cell_type]
