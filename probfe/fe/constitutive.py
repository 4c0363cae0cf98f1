"""Give the materials of a problem's elements, in the form that a backend needs."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import meshio
import numpy as np
from numpy.typing import ArrayLike

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.material_tables import MaterialTable
from probfe.fe.materials import (
    AnisotropicMaterial,
    AnyMaterial,
    Material,
    Temperature,
    TemperatureDependentMaterial,
)
from probfe.fe.mesh import sets
from probfe.fe.mesh.elements import Element
from probfe.fe.mesh.topology import Topology, element_id

_NO_TEMPERATURE = np.zeros((1, 1))


class _Assignment(NamedTuple):
    """The set that each element has its material from, and the element's position in that set."""

    sets: Array
    rows: Array
    #: The elements of each set.
    members: list[Array]


class _Snapshot(NamedTuple):
    """Copies of all that the materials depend on, since a caller may use its arrays again."""

    tables: list[MaterialTable]
    points: Array | None
    #: The temperature and the initial one: one number, or one for each node.
    temperatures: Array
    initial: Array


class ElementMaterials:
    """The materials of all the solid elements, from `Problem.element_materials`.

    The components are in the order xx, yy, zz, xy, yz, xz, in global axes. Strains have
    engineering shears here, so that the stress is ``stiffness @ (strain - thermal_strain)``.

    Parameters
    ----------
    mesh : meshio.Mesh
        The mesh.
    topology : Topology
        Its solids.
    materials, temperature
        As for `Problem`.

    Examples
    --------
    >>> from probfe import fe
    >>> from probfe.testing import mapped_cube
    >>> mesh = mapped_cube((1, 1, 1), lambda r, s, t: (r, s, t), "hexahedron")
    >>> steel = fe.Material(200e3, 0.25, expansion=1e-5)
    >>> materials = fe.Problem(mesh, steel, temperature=fe.Temperature(120, 20)).element_materials
    >>> centre = [[0.5, 0.5, 0.5]]
    >>> strain = materials.thermal_strain([0], centre)[0, 0]
    >>> stress = -materials.stiffness([0], centre)[0, 0] @ strain
    >>> print(f"{stress[0]:.0f}")
    -400
    """

    def __init__(
        self,
        mesh: meshio.Mesh,
        topology: Topology,
        materials: AnyMaterial | Mapping[str, AnyMaterial],
        temperature: Temperature | None,
    ) -> None:
        self._mesh = mesh
        self._topology = topology
        self._by_set: Mapping[str | None, AnyMaterial] = (
            dict(materials.items()) if isinstance(materials, Mapping) else {None: materials}
        )
        self._temperature = temperature

    def assignments(self) -> list[tuple[Array, AnyMaterial]]:
        """List the materials as they were given, each with its elements.

        Returns
        -------
        list of tuple
            The numbers of some solid elements, and their material. The numbers are in the order
            of any constant that has a value for each element.

        Raises
        ------
        InputError
            If an element has no material or two, or a constant has the wrong number of values.
        """
        _ = self._snapshot  # this checks the materials
        return list(
            zip(map(np.array, self._assignment.members), self._by_set.values(), strict=True)
        )

    def is_isotropic(self, elements: ArrayLike | None = None) -> bool:
        """Return whether some elements all have a plain `Material`, with one E and one nu each.

        Parameters
        ----------
        elements : array_like of int, optional
            The numbers of the solid elements. By default, all.

        Returns
        -------
        bool
            False if a material is anisotropic or depends on the temperature.
        """
        is_plain = np.array([isinstance(m, Material) for m in self._by_set.values()], dtype=bool)
        if is_plain.all() or elements is None:
            return bool(is_plain.all())
        return bool(is_plain[self._assignment.sets[np.asarray(elements, dtype=int)]].all())

    def stiffness(self, elements: ArrayLike, local: ArrayLike) -> Array:
        """Evaluate the stiffness at points in some elements.

        Parameters
        ----------
        elements : array_like of int
            The numbers of the solid elements.
        local : array_like, shape (points, 3)
            The local coordinates, which run from 0 to 1.

        Returns
        -------
        ndarray, shape (elements, points, 6, 6)
            The matrix that gives the stress from the elastic strain. To save memory, either of
            the first two axes may have the length 1 if the stiffness does not vary along it.
        """
        local = np.atleast_2d(local)
        snapshot = self._snapshot

        def evaluate(table: MaterialTable, members: Array, rows: Array) -> Array:
            temperatures = _NO_TEMPERATURE
            if table.depends_on_temperature:
                temperatures = self._temperatures_at(snapshot.temperatures, members, local)
            return table.stiffness(rows, temperatures, self._positions(table, members, local))

        return self._collect(evaluate, elements, (6, 6))

    def thermal_strain(self, elements: ArrayLike, local: ArrayLike) -> Array:
        """Evaluate the thermal strain at points in some elements.

        Parameters
        ----------
        elements, local
            As for `stiffness`.

        Returns
        -------
        ndarray, shape (elements, points, 6)
            The strain, with engineering shears. It is zero if the problem has no temperature.
            Either of the first two axes may have the length 1, as for `stiffness`.
        """
        if self._temperature is None:
            return np.zeros((1, 1, 6))
        local = np.atleast_2d(local)
        snapshot = self._snapshot

        def evaluate(table: MaterialTable, members: Array, rows: Array) -> Array:
            return table.thermal_strain(
                rows,
                self._temperatures_at(snapshot.temperatures, members, local),
                self._temperatures_at(snapshot.initial, members, local),
                self._positions(table, members, local),
            )

        return self._collect(evaluate, elements, (6,))

    def nearest_isotropic(self) -> tuple[Array, Array]:
        """Return the constants of the isotropic material that is nearest to each element's own.

        Returns
        -------
        E, nu : ndarray, shape (elements,)
            The constants at the element's mean temperature. An anisotropic stiffness is averaged
            over all directions (the Voigt average).
        """
        young = np.empty(self._topology.element_count)
        nu = np.empty(self._topology.element_count)
        for name, table, members in zip(
            self._by_set, self._snapshot.tables, self._assignment.members, strict=True
        ):
            places = slice(None) if name is None else members
            temperatures = self._mean_temperatures(table, members)
            constants = table.typical_constants(temperatures)
            young[places] = constants[0][:, 0]
            nu[places] = constants[1][:, 0]
        return young, nu

    def is_anisotropic(self) -> Array:
        """Return which elements have an anisotropic material.

        Returns
        -------
        ndarray of bool, shape (elements,)
            True for an `AnisotropicMaterial`, whether or not it depends on the temperature.
        """
        by_set = np.array([not table.is_isotropic for table in self._snapshot.tables])
        return by_set[self._assignment.sets]

    def _needed_features(self) -> dict[str, str]:
        """Return the features that a backend must have, and what needs each."""
        needed = {}
        if self._temperature is not None:
            needed["temperature"] = "a part with a temperature"
        for material in self._by_set.values():
            first = material
            if isinstance(material, TemperatureDependentMaterial):
                needed["temperature"] = "a material that depends on the temperature"
                first = material.materials[0]
            if isinstance(first, AnisotropicMaterial):
                needed["anisotropy"] = "an anisotropic material"
        return needed

    def _isotropic_constants(self) -> tuple[Array, Array]:
        """Return each element's E and nu, or raise `InputError` if it has no such constants."""
        for name, material in self._by_set.items():
            if isinstance(material, AnisotropicMaterial | TemperatureDependentMaterial):
                is_anisotropic = isinstance(material, AnisotropicMaterial)
                reason = "is anisotropic" if is_anisotropic else "depends on the temperature"
                raise InputError(
                    f"{_describe(name)} {reason}, so it has no single E and nu for "
                    "Problem.elasticity. Use Problem.element_materials."
                )
        return self.nearest_isotropic()

    def _densities(self, elements: Array | None = None) -> Array:
        """Return the density of every element, with zero for those that are not in `elements`."""

        def evaluate(table: MaterialTable, members: Array, rows: Array) -> Array:
            return table.density(rows, self._mean_temperatures(table, members))

        densities = np.zeros(self._topology.element_count)
        if elements is None:
            elements = np.arange(len(densities))
        densities[elements] = self._collect(evaluate, elements, ())[:, 0]
        return densities

    @cached_property
    def _assignment(self) -> _Assignment:
        count = self._topology.element_count
        if list(self._by_set) == [None]:
            return self._topology.cached("one material", lambda: _one_material(count))
        assignment = _Assignment(np.full(count, -1), np.zeros(count, dtype=int), [])
        for index, name in enumerate(self._by_set):
            members = np.arange(count) if name is None else sets.elements_in(self._mesh, name)
            if (assignment.sets[members] >= 0).any():
                raise InputError(f"The set '{name}' overlaps another that has a material.")
            assignment.sets[members] = index
            assignment.rows[members] = np.arange(len(members))
            assignment.members.append(members)
        missing = np.flatnonzero(assignment.sets < 0)
        if len(missing):
            first = element_id(self._mesh, missing[0])
            raise InputError(f"{len(missing)} elements have no material, the first being {first}.")
        return assignment

    @cached_property
    def _snapshot(self) -> _Snapshot:
        tables = []
        for (name, material), members in zip(
            self._by_set.items(), self._assignment.members, strict=True
        ):
            tables.append(MaterialTable(material, len(members), _describe(name)))
            if tables[-1].depends_on_temperature and self._temperature is None:
                raise InputError(
                    f"{_describe(name)} depends on the temperature, but the problem has none. "
                    "Give it one, such as temperature=Temperature(20, initial=20)."
                )
        points = None
        if any(table.depends_on_position for table in tables):
            points = np.array(self._mesh.points, dtype=float)
        temperature = self._temperature or Temperature(0.0)
        return _Snapshot(
            tables, points, self._at_nodes(temperature.values), self._at_nodes(temperature.initial)
        )

    def _at_nodes(self, temperatures: float | Array) -> Array:
        """Copy a temperature, and check that it is one number or has one for each node."""
        values = np.array(temperatures, dtype=float)
        if values.ndim and len(values) != self._topology.node_count:
            raise InputError(
                f"A temperature needs one number, or one for each of the mesh's "
                f"{self._topology.node_count} nodes, not {len(values)}."
            )
        return values

    def _collect(
        self,
        evaluate: Callable[[MaterialTable, Array, Array], Array],
        elements: ArrayLike,
        shape: tuple[int, ...],
    ) -> Array:
        """Join the results of `evaluate(table, elements, rows)` for the elements of each set."""
        elements = np.atleast_1d(np.asarray(elements, dtype=int))
        owners = self._assignment.sets[elements]
        parts = []
        for index in np.flatnonzero(np.bincount(owners)):
            positions = np.flatnonzero(owners == index)
            members = elements[positions]
            table = self._snapshot.tables[index]
            parts.append((positions, evaluate(table, members, self._assignment.rows[members])))
        if len(parts) == 1:
            return parts[0][1]
        point_count = max((values.shape[1] for _, values in parts), default=1)
        result = np.empty((len(elements), point_count, *shape))
        for positions, values in parts:
            result[positions] = values
        return result

    def _temperatures_at(self, at_nodes: Array, elements: Array, local: Array) -> Array:
        """Interpolate a temperature to points (elements, points)."""
        if at_nodes.ndim == 0:
            return at_nodes.reshape(1, 1)
        return self._interpolate(at_nodes, elements, local, _temperature_weights)

    def _mean_temperatures(self, table: MaterialTable, elements: Array) -> Array:
        """Return the elements' mean temperatures (elements, 1), if the material needs them."""
        if not table.depends_on_temperature:
            return _NO_TEMPERATURE
        at_nodes = self._snapshot.temperatures
        if at_nodes.ndim == 0:
            return at_nodes.reshape(1, 1)
        return self._interpolate(at_nodes, elements, np.zeros((1, 3)), _mean_temperature_weights)

    def _positions(self, table: MaterialTable, elements: Array, local: Array) -> Array | None:
        """Return the coordinates of points (elements, points, 3), if the material needs them."""
        points = self._snapshot.points
        if points is None or not table.depends_on_position:
            return None
        return self._interpolate(points, elements, local, lambda shape, at: shape.shapes(at))

    def _interpolate(
        self,
        at_nodes: Array,
        elements: Array,
        local: Array,
        weights_of: Callable[[Element, Array], Array],
    ) -> Array:
        """Combine nodal values in elements with the weights (points, nodes) of each cell type."""
        result = np.empty((len(elements), len(local), *at_nodes.shape[1:]))
        for index, positions, rows in self._topology.group_by_block(elements):
            block = self._topology.blocks[index]
            weights = weights_of(block.element, local)
            values = np.tensordot(at_nodes[block.cells[rows]], weights, axes=(1, 1))
            result[positions] = np.moveaxis(values, -1, 1)
        return result


def _one_material(count: int) -> _Assignment:
    """Return the assignment of one material to all elements, which problems may share."""
    zeros = np.zeros(count, dtype=int)
    numbers = np.arange(count)
    zeros.flags.writeable = numbers.flags.writeable = False
    return _Assignment(zeros, numbers, [numbers])


def _describe(name: str | None) -> str:
    return f"The material of {name or 'the mesh'}"


def _temperature_weights(element: Element, local: Array) -> Array:
    """Return the weights (points, nodes) that give the temperature at local coordinates.

    The rules are those of CalculiX. In a brick, the temperature has one degree less than the
    displacement, as the strain has. A thermal strain of a higher degree would cause false stress.
    """
    if element.name == "hexahedron":
        return np.full((len(local), 8), 1 / 8)
    if element.name == "pyramid":  # a brick with four of its nodes at the apex
        return np.tile([1 / 8, 1 / 8, 1 / 8, 1 / 8, 1 / 2], (len(local), 1))
    if element.name == "hexahedron20":
        gauss_points = element.linear.points
        return element.interpolation(gauss_points, local) @ element.shapes(gauss_points)
    return element.shapes(local)


def _mean_temperature_weights(element: Element, _: Array) -> Array:
    """Return the weights (1, nodes) that give the mean temperature of the reference element."""
    shares = element.weights / element.weights.sum()
    return shares[None] @ _temperature_weights(element, element.points)
