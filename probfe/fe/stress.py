"""Define a stress field over a mesh, and the usual measures of stress.

A stress is six components on the last axis of an array, in the order xx, yy, zz, xy, yz, xz.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import meshio
import numpy as np
from numpy.typing import ArrayLike

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import refuse_unknown
from probfe.fe.formulations import integration_rule, split_by_formulation
from probfe.fe.mesh import sets
from probfe.fe.mesh.elements import Element
from probfe.fe.mesh.nodal_sums import NodalSums, sums_at_nodes
from probfe.fe.mesh.point_location import locate_points
from probfe.fe.mesh.topology import Block, topology_of

COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")
#: The row and the column of the symmetric tensor that each component stands for.
ROWS = np.array([0, 1, 2, 0, 1, 0])
COLUMNS = np.array([0, 1, 2, 1, 2, 2])
#: The component at each entry of the tensor, so that `stress[..., TENSOR]` is 3 x 3.
TENSOR = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
#: The name of the cell data in which a written solution keeps its symmetry.
SYMMETRY = "probfe_symmetry"
#: The key under which a mesh's `info` says that it is a deck's, which may be in any unit.
IS_FROM_DECK = "is from a deck"
#: The name of the point data in which it keeps its unit of length, as a number of millimetres.
LENGTH_UNIT = "probfe_millimetres"

# The von Mises stress squared is a weighted sum of the squares of xx - yy, yy - zz, zz - xx and
# the three shears.
_VON_MISES_TERMS = np.eye(6)
_VON_MISES_TERMS[[1, 2, 0], [0, 1, 2]] = -1
_VON_MISES_WEIGHTS = np.array([0.5, 0.5, 0.5, 3, 3, 3])
_CHUNK_SIZE = 4096  # so many stresses at a time stay in the processor's cache

# A heuristic: from this many components (10,000 stresses), speed matters more than the last digits.
_MIN_SIZE_FOR_CLOSED_FORM = 60_000
_MIN_POINTS_FOR_GRADIENT = 4  # a linear field in three dimensions has four coefficients


def von_mises(stress: ArrayLike) -> Array:
    """Compute the von Mises equivalent stress.

    Parameters
    ----------
    stress : array_like, shape (..., 6)
        The components xx, yy, zz, xy, yz and xz.

    Returns
    -------
    ndarray, shape (...)
        The equivalent stress.

    Examples
    --------
    >>> float(von_mises([100, 0, 0, 0, 0, 0]))
    100.0
    """
    terms = np.asarray(stress, dtype=float) @ _VON_MISES_TERMS
    terms *= terms
    return np.sqrt(terms @ _VON_MISES_WEIGHTS)


def principal_stresses(stress: ArrayLike) -> Array:
    """Compute the three principal stresses.

    For 10,000 stresses or more it uses a closed form, which is about twenty times as fast, but has
    only eight digits where two principal stresses are equal.

    Parameters
    ----------
    stress : array_like, shape (..., 6)
        The components xx, yy, zz, xy, yz and xz.

    Returns
    -------
    ndarray, shape (..., 3)
        The principal stresses, the largest first.

    Examples
    --------
    >>> principal_stresses([1, 0, 0, 0, 2, 0]).round(6).tolist()
    [2.0, 1.0, -2.0]
    """
    stress = np.asarray(stress, dtype=float)
    if stress.size < _MIN_SIZE_FOR_CLOSED_FORM:
        return np.linalg.eigvalsh(stress[..., TENSOR])[..., ::-1]
    rows = stress.reshape(-1, stress.shape[-1])
    chunks = np.array_split(rows, len(rows) // _CHUNK_SIZE)
    principal = np.vstack([_principal_stresses_by_lode_angle(chunk) for chunk in chunks])
    return principal.reshape(*stress.shape[:-1], 3)


def _principal_stresses_by_lode_angle(stress: Array) -> Array:
    """Solve the characteristic cubic by trigonometry, from the deviator's invariants J2 and J3."""
    xx, yy, zz, xy, yz, xz = np.ascontiguousarray(np.moveaxis(stress, -1, 0))
    mean = (xx + yy + zz) / 3
    xx, yy, zz = (normal - mean for normal in (xx, yy, zz))
    # The radius is the root of J2 / 3.
    radius = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + yz * yz + xz * xz)) / 6)
    j3 = xx * (yy * zz - yz * yz) + xy * (2 * yz * xz - xy * zz) - yy * xz * xz
    cosine = np.cos(np.arccos(np.clip(j3 / (2 * radius**2 * radius + 1e-300), -1, 1)) / 3)
    largest = 2 * radius * cosine
    half_gap = radius * np.sqrt(3 * (1 - cosine * cosine))
    between_others = mean - largest / 2
    return np.stack([mean + largest, between_others + half_gap, between_others - half_gap], axis=-1)


#: By name, the functions that reduce each stress to one number.
MEASURES: dict[str, Callable[[Array], Array]] = {
    "von-mises": von_mises,
    "max-principal": lambda stress: principal_stresses(stress)[..., 0],
    "min-principal": lambda stress: principal_stresses(stress)[..., 2],
    "tresca": lambda stress: np.ptp(principal_stresses(stress), axis=-1),
    **{name: operator.itemgetter((..., index)) for index, name in enumerate(COMPONENTS)},
}


def stress_measure(name: str) -> Callable[[Array], Array]:
    """Return the function of that name which reduces each stress to one number."""
    refuse_unknown("stress", [name], MEASURES)
    return MEASURES[name]


class _Part(NamedTuple):
    """The elements of a block whose stress is known at the same local coordinates."""

    locations: Array
    #: A function from row numbers in the block to the stress (rows, locations, 6).
    values: Callable[[Array], Array]
    #: Whether each row of the block belongs to this part, or None if all do.
    has_row: Array | None = None


class StressField:
    """Stress as a polynomial within each solid element, which may jump between elements.

    A backend creates it, or `read_stress_field` reads it from a file. The components are in the
    order xx, yy, zz, xy, yz, xz. Solid elements are numbered from 0, in the order of the mesh's
    cell blocks.

    Parameters
    ----------
    mesh : meshio.Mesh
        The mesh.
    locations : sequence of ndarray
        For each block of solids, the local coordinates (points, 3) at which the stress is known,
        such as the integration points or the nodes.
    values : sequence of ndarray or of callable
        For each block of solids, the stress (elements, points, 6) at those locations. A function
        from row numbers to those rows of the array may stand in for it, so that only the stress
        that is asked for is computed. For speed, that function may also have a method
        `add_at_nodes(rows, targets, totals, strain)`, which adds the stress (or, with `strain`,
        the elastic strain) at the nodes of those rows to `totals[targets]`. `targets` has the
        shape (rows, nodes), and may repeat a number.
    axis : {"x", "y"}, optional
        If it is given, the mesh is a section in the xy plane of a body of revolution about it.
    length_unit : str, optional
        The mesh's unit of length, such as "mm", if it is known.
    symmetry : float, default 1
        How many copies of the mesh make the whole part.

    Attributes
    ----------
    mesh, axis, length_unit, symmetry
        As given.
    """

    def __init__(
        self,
        mesh: meshio.Mesh,
        locations: Sequence[Array],
        values: Sequence[Array | Callable[[Array], Array]],
        *,
        axis: str | None = None,
        length_unit: str | None = None,
        symmetry: float = 1.0,
    ) -> None:
        self.mesh = mesh
        self.axis = axis
        self.length_unit = length_unit
        self.symmetry = symmetry
        self._topology = topology_of(mesh, section=axis is not None)
        #: The parts of each block.
        self._parts = [
            [_Part(np.asarray(local, dtype=float), _by_rows(block))]
            for local, block in zip(locations, values, strict=True)
        ]
        #: The solver's own internal forces, or a function that returns them, if it gave any.
        self._internal_forces: Array | Callable[[], Array] | None = None

    @classmethod
    def from_integration_points(
        cls,
        mesh: meshio.Mesh,
        formulations: ArrayLike,
        stress_in: Callable[[Array], Array],
        internal_forces: Array | Callable[[], Array] | None = None,
    ) -> "StressField":
        """Create the field from the stress at the integration points of each element's formulation.

        Parameters
        ----------
        mesh : meshio.Mesh
            The mesh.
        formulations : array_like of str
            The formulation of each solid element, as in `Problem.element_formulations`.
        stress_in : callable
            A function that takes the numbers of some solid elements, all of one cell block and one
            formulation. It returns their stress (elements, points, 6) at the points of
            `integration_rule`.
        internal_forces : ndarray of shape (nodes, 3) or callable, optional
            The forces with which the nodes hold the elements, or a function that returns them.
            Reactions need them if there are 8-node bricks with reduced integration, since their
            hourglass forces cannot be told from the stress.

        Returns
        -------
        StressField
            The field, which extrapolates from each element's own points.
        """
        field = cls(mesh, [], [])
        formulations = np.asarray(formulations)
        for block in field._topology.blocks:
            names = formulations[block.span]
            values = functools.partial(_from_rows, stress_in, block.first)
            parts = [
                _Part(integration_rule(block.element.name, name)[0], values, names == name)
                for name, _ in split_by_formulation(names)
            ]
            field._parts.append(parts)
        field._internal_forces = internal_forces
        return field

    def sample(self, elements: ArrayLike, local: ArrayLike) -> Array:
        """Evaluate the stress at local coordinates in some elements.

        Parameters
        ----------
        elements : array_like of int
            The numbers of the solid elements.
        local : array_like, shape (points, 3) or (elements, points, 3)
            The local coordinates, which run from 0 to 1. A tetrahedron's corners are the origin
            and the three unit points.

        Returns
        -------
        ndarray, shape (elements, points, 6)
            Each element's own stress, without averaging.

        Raises
        ------
        InputError
            If an element does not exist.
        """
        elements = np.atleast_1d(elements)
        local = np.atleast_2d(local)
        if (
            elements.size
            and not 0 <= elements.min() <= elements.max() < self._topology.element_count
        ):
            raise InputError(
                f"The solid elements are numbered 0 to {self._topology.element_count - 1}."
            )
        stress = np.empty((len(elements), local.shape[-2], 6))
        for index, positions, rows in self._topology.group_by_block(elements):
            block_local = local[positions] if local.ndim == 3 else local
            element = self._topology.blocks[index].element
            stress[positions] = element.shapes(block_local) @ self._at_element_nodes(index, rows)
        return stress

    def at(self, points: ArrayLike) -> Array:
        """Evaluate the stress at positions in the body.

        Parameters
        ----------
        points : array_like, shape (..., 3)
            The coordinates.

        Returns
        -------
        ndarray, shape (..., 6)
            The stress of the element that contains each point, without averaging.

        Raises
        ------
        InputError
            If a point is not in the body.
        """
        points = np.asarray(points, dtype=float)
        elements, local = locate_points(self.mesh.points, self._topology, points.reshape(-1, 3))
        return self.sample(elements, local[:, None]).reshape(*points.shape[:-1], 6)

    def at_nodes(
        self, nodes: str | ArrayLike | None = None, within: str | ArrayLike | None = None
    ) -> Array:
        """Recover the stress at nodes, as the mean of its values in the elements around each.

        Parameters
        ----------
        nodes : str or array_like of int, optional
            The name of a set, such as a surface, or the nodes' indices. By default, all nodes.
        within : str or array_like of int, optional
            The name of a cell set, or the numbers of the elements, that count. Use it where stress
            jumps between materials. By default, all elements count.

        Returns
        -------
        ndarray, shape (nodes, 6)
            The stress, with NaN at a node that has no element that counts.
        """
        topology = self._topology
        if isinstance(nodes, str):
            nodes = sets.nodes_in(self.mesh, nodes)
        if isinstance(within, str):
            within = self._elements_in(within)
        wanted = None if nodes is None else np.atleast_1d(nodes)
        elements = None if within is None or np.size(within) == 0 else np.asarray(within, int)

        def plan() -> tuple[NodalSums, Array | None]:
            if wanted is None:
                return sums_at_nodes(topology, None, elements), None
            numbers = np.arange(topology.node_count)[wanted if wanted.size else []]
            distinct, positions = np.unique(numbers, return_inverse=True)
            is_in_order = np.array_equal(distinct, numbers)
            return sums_at_nodes(topology, distinct, elements), None if is_in_order else positions

        key = [None if a is None else (a.dtype.str, a.tobytes()) for a in (wanted, elements)]
        sums, positions = topology.cached(("summation", *key), plan)
        means = self._means(sums)
        return means if positions is None else means[positions]

    def _means(self, sums: NodalSums) -> Array:
        """Return the means (sums, 6) of the stress at the elements' nodes."""
        totals = np.zeros((sums.count + 1, 6))
        for index, (parts, block) in enumerate(zip(self._parts, sums.blocks, strict=True)):
            add_at_nodes = getattr(parts[0].values, "add_at_nodes", None)
            if len(parts) == 1 and add_at_nodes is not None:
                add_at_nodes(block.rows, block.targets, totals, False)
            else:
                block.add(functools.partial(self._at_element_nodes, index), totals)
        means = totals[:-1]
        means *= sums.shares
        return means

    def _elements_in(self, name: str) -> Array:
        return sets.elements_in(self.mesh, name, section=self.axis is not None)

    def _mapped(
        self, function: Callable[[Array, Array, Array], Array], is_strain: bool = False
    ) -> "StressField":
        """Return the field of `function(elements, locations, stress)` where the stress is known.

        `is_strain` says that the function gives the elastic strain.
        """

        def mapped(first: int, part: _Part) -> _Part:
            def values(rows: Array) -> Array:
                return function(first + rows, part.locations, part.values(rows))

            add = getattr(part.values, "add_at_nodes", None)
            if is_strain and add is not None:
                vars(values)["add_at_nodes"] = lambda *arguments: add(*arguments[:3], True)
            return part._replace(values=values)

        field = StressField(self.mesh, [], [], axis=self.axis)
        for block, parts in zip(self._topology.blocks, self._parts, strict=True):
            field._parts.append([mapped(block.first, part) for part in parts])
        return field

    def _by_part(
        self, index: int, rows: Array, point_count: int, evaluate: Callable[[_Part, Array], Array]
    ) -> Array:
        """Join the results (rows, points, 6) of `evaluate(part, rows)` for the block `index`."""
        parts = self._parts[index]
        if len(parts) == 1 and len(rows):
            return evaluate(parts[0], rows)
        stress = np.empty((len(rows), point_count, 6))
        for part in parts:
            is_member = np.ones(len(rows), bool) if part.has_row is None else part.has_row[rows]
            if is_member.any():
                stress[is_member] = evaluate(part, rows[is_member])
        return stress

    def _at_gauss_points(self, index: int, rows: Array, points: Array | None = None) -> Array:
        """Return the stress at the integration points of some rows of the block `index`.

        It is the solver's own if that is known, since only that balances the loads exactly. The
        points are those of full integration by default.
        """
        block = self._topology.blocks[index]
        wanted = block.element.points if points is None else points

        def evaluate(part: _Part, part_rows: Array) -> Array:
            if np.array_equal(part.locations, wanted):
                return part.values(part_rows)
            return block.element.shapes(wanted) @ self._extrapolate(block, part, part_rows)

        return self._by_part(index, rows, len(wanted), evaluate)

    def _at_element_nodes(self, index: int, rows: Array) -> Array:
        """Extrapolate the stress of some rows of a block to their nodes, as (rows, nodes, 6)."""
        block = self._topology.blocks[index]
        evaluate = functools.partial(self._extrapolate, block)
        return self._by_part(index, rows, block.cells.shape[1], evaluate)

    def _extrapolate(self, block: Block, part: _Part, rows: Array) -> Array:
        """Extrapolate the stress of some rows of one part to their nodes.

        In a curved element, a polynomial in the local coordinates overshoots at the surface. The
        stress's gradient corrects that, so that stress which is linear in space comes out exactly.
        """
        locations = part.locations
        values = part.values(rows)
        if np.array_equal(locations, block.element.nodes):
            return values
        weights, shapes = _extrapolation(block.element, locations.tobytes(), len(locations))
        if len(locations) < _MIN_POINTS_FOR_GRADIENT or self.axis:
            return weights @ values

        # With the elements on the last axis, NumPy works on long rows, which is much faster.
        nodes = np.take(self.mesh.points, block.cells[rows].T, axis=0).transpose(0, 2, 1)
        nodes = np.ascontiguousarray(nodes, dtype=float)
        values = np.ascontiguousarray(values.transpose(1, 2, 0))
        positions = np.tensordot(shapes, nodes, 1)
        gradients = _fit_gradients(positions[1:] - positions[0], values[1:] - values[0])
        stress = np.tensordot(weights, values, 1)
        stress += np.einsum("nie,ice->nce", nodes - np.tensordot(weights, positions, 1), gradients)
        return np.ascontiguousarray(stress.transpose(2, 0, 1))


@functools.lru_cache(maxsize=64)
def _extrapolation(element: Element, locations: bytes, count: int) -> tuple[Array, Array]:
    """Return the weights from some local points to the nodes, and those from the nodes to them."""
    local = np.frombuffer(locations).reshape(count, -1)
    return element.interpolation(local, element.nodes), element.shapes(local)


def _fit_gradients(offsets: Array, changes: Array) -> Array:
    """Fit gradients (3, 6, elements) to changes (points, 6, elements) over some offsets.

    The normal equations are solved by Gauss-Jordan elimination, which needs no pivoting for them.
    """
    equations = np.einsum("pie,pje->ije", offsets, np.concatenate([offsets, changes], axis=1))
    for pivot in range(3):
        if not equations[pivot, pivot].all():
            raise np.linalg.LinAlgError("An element is flat, so its stress has no gradient.")
        equations[pivot] /= equations[pivot, pivot].copy()
        for other in {0, 1, 2} - {pivot}:
            equations[other] -= equations[other, pivot] * equations[pivot]
    return equations[:, 3:]


def _by_rows(values: Array | Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return the function that gives some rows of a block's stress."""
    return values if callable(values) else np.asarray(values).__getitem__


def _from_rows(stress_in: Callable[[Array], Array], first: int, rows: Array) -> Array:
    return stress_in(first + rows)
