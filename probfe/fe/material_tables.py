"""Hold a material of any kind as arrays, and evaluate it at given temperatures and positions.

Strains here have engineering shears, so that a stiffness matrix times a strain is the stress.
"""

from typing import Any

import numpy as np

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.materials import (
    AnisotropicMaterial,
    AnyMaterial,
    Material,
    TemperatureDependentMaterial,
)
from probfe.fe.stress import COLUMNS, ROWS

#: A strain with the tensor's shears, times these factors, has engineering shears.
TO_ENGINEERING = np.array([1.0, 1, 1, 2, 2, 2])
_VOLUMETRIC = np.array([1.0, 1, 1, 0, 0, 0])
_ON_AXIS = 1e-10  # a smaller radius, relative to the distance along the axis, is rounding


class MaterialTable:
    """A copy of a material's constants, for the elements of one set.

    The methods take `rows`, the positions of some elements in the set, and temperatures of the
    shape (rows, points). An axis of an argument or a result has the length 1 if nothing varies
    along it.
    """

    def __init__(self, material: AnyMaterial, element_count: int, description: str) -> None:
        if not isinstance(material, AnyMaterial):
            raise InputError(f"{description} must be a material, such as Material(E, nu).")
        self._element_count = element_count
        self._description = description
        self._temperatures = np.zeros(1)
        self._reference_temperature = 0.0
        materials: list[Any] = [material]
        if isinstance(material, TemperatureDependentMaterial):
            self._temperatures = np.array(material.temperatures, dtype=float)
            self._reference_temperature = material.reference_temperature
            materials = list(material.materials)

        self.is_isotropic = isinstance(materials[0], Material)
        if self.is_isotropic:
            young = self._stack([m.E for m in materials])
            nu = self._stack([m.nu for m in materials])
            self._constants = np.stack(np.broadcast_arrays(young, nu), axis=-1)
        else:
            self._constants = self._stack([m.stiffness for m in materials], (6, 6))
        self._expansions = self._stack([_expansion(m) for m in materials], (6,))
        self._densities = None
        if all(m.density is not None for m in materials):
            self._densities = self._stack([m.density for m in materials])

        self._axes = None
        self._cylinder = None
        orientation = None if self.is_isotropic else materials[0].orientation
        if orientation is not None:
            self._axes = self._stack([orientation.axes], (3, 3))[0]
            if orientation.cylinder is not None:
                self._cylinder = np.array(orientation.cylinder, dtype=float)

    @property
    def depends_on_temperature(self) -> bool:
        """Whether the constants are given at several temperatures."""
        return len(self._temperatures) > 1

    @property
    def depends_on_position(self) -> bool:
        """Whether the material's axes turn within an element."""
        return self._cylinder is not None

    def stiffness(self, rows: Array, temperatures: Array, positions: Array | None) -> Array:
        """Return the stiffness (rows, points, 6, 6) in global axes."""
        constants = self._interpolate(self._constants, rows, temperatures)
        if self.is_isotropic:
            return _isotropic_stiffness(constants[..., 0], constants[..., 1])
        if self._axes is None:
            return constants
        rotation = _strain_rotation(self._axes_at(rows, positions))
        return rotation.mT @ constants @ rotation

    def thermal_strain(
        self, rows: Array, temperatures: Array, initial: Array, positions: Array | None
    ) -> Array:
        """Return the strain (rows, points, 6) in global axes, from the initial temperatures."""
        strain = self._expanded(rows, temperatures) - self._expanded(rows, initial)
        if self._axes is None:
            return strain
        to_global = _strain_rotation(self._axes_at(rows, positions).mT)
        return (to_global @ strain[..., None])[..., 0]

    def typical_constants(self, temperatures: Array) -> tuple[Array, Array]:
        """Return E and nu (elements, points) of the mean stiffness over all directions (Voigt)."""
        constants = self._constants[0, :, None]
        if self.depends_on_temperature:
            rows = np.arange(self._element_count)
            constants = self._interpolate(self._constants, rows, temperatures)
        if self.is_isotropic:
            return constants[..., 0], constants[..., 1]
        diagonal = np.diagonal(constants, axis1=-2, axis2=-1)
        bulk = constants[..., :3, :3].sum(axis=(-2, -1)) / 9
        shear = (diagonal @ TO_ENGINEERING - 3 * bulk) / 10
        young = 9 * bulk * shear / (3 * bulk + shear)
        return young, young / (2 * shear) - 1

    def density(self, rows: Array, temperatures: Array) -> Array:
        """Return the density (rows, points), or raise `InputError` if there is none."""
        if self._densities is None:
            raise InputError(
                f"{self._description} has no density, which a load needs. Give it one."
            )
        return self._interpolate(self._densities, rows, temperatures)

    def _stack(self, by_temperature: list[Any], shape: tuple[int, ...] = ()) -> Array:
        """Copy a constant's values into an array (temperatures, elements, *shape)."""
        arrays = [np.asarray(values, dtype=float).reshape(-1, *shape) for values in by_temperature]
        if any(len(array) not in (1, self._element_count) for array in arrays):
            raise InputError(
                f"{self._description} needs one number, or one for each of its "
                f"{self._element_count} elements."
            )
        return np.stack(np.broadcast_arrays(*arrays))

    def _interpolate(self, table: Array, rows: Array, temperatures: Array) -> Array:
        """Interpolate a result of `_stack` linearly, and return it as (rows, points, *shape)."""
        columns = _columns(rows, table.shape[1])
        if not self.depends_on_temperature:
            return table[0, columns]
        places = np.interp(temperatures, self._temperatures, np.arange(len(table)))
        below = np.minimum(places.astype(int), len(table) - 2)
        shares = (places - below).reshape(*places.shape, *[1] * (table.ndim - 2))
        return (1 - shares) * table[below, columns] + shares * table[below + 1, columns]

    def _expanded(self, rows: Array, temperatures: Array) -> Array:
        """Return the strain from the reference temperature, in the material's axes."""
        coefficients = self._interpolate(self._expansions, rows, temperatures)
        return coefficients * (temperatures - self._reference_temperature)[..., None]

    def _axes_at(self, rows: Array, positions: Array | None) -> Array:
        """Return the material's axes (rows, points, 3, 3), as rows of global components."""
        assert self._axes is not None
        axes = self._axes[_columns(rows, len(self._axes))]
        if self._cylinder is None or positions is None:
            return axes
        return axes @ _cylindrical_axes(self._cylinder, positions)


def _columns(rows: Array, length: int) -> Array:
    """Return the indices (rows, 1) into a constant with one value, or one for each element."""
    return np.zeros((1, 1), dtype=int) if length == 1 else rows[:, None]


def _expansion(material: Material | AnisotropicMaterial) -> Array:
    """Return the coefficients of expansion (..., 6), with engineering shears."""
    coefficients = np.asarray(material.expansion, dtype=float)
    if isinstance(material, Material) or coefficients.ndim == 0:
        return np.multiply.outer(coefficients, _VOLUMETRIC)
    return coefficients * TO_ENGINEERING


def _isotropic_stiffness(young: Array, nu: Array) -> Array:
    shear = young / (2 + 2 * nu)
    lame = 2 * shear * nu / (1 - 2 * nu)
    stiffness = np.zeros((*shear.shape, 6, 6))
    stiffness[..., :3, :3] = lame[..., None, None]
    stiffness[..., range(6), range(6)] += np.multiply.outer(shear, 2 / TO_ENGINEERING)
    return stiffness


def _strain_rotation(axes: Array) -> Array:
    """Return the matrices (..., 6, 6) that give a strain's components along the rows of `axes`."""
    first = axes[..., ROWS, :]
    second = axes[..., COLUMNS, :]
    products = first[..., ROWS] * second[..., COLUMNS] + first[..., COLUMNS] * second[..., ROWS]
    return products * (TO_ENGINEERING[:, None] / 2)


def _cylindrical_axes(cylinder: Array, positions: Array) -> Array:
    """Return the radial, the circumferential and the axial direction at positions, as rows.

    On the axis itself, any direction across it serves as the radial one.
    """
    length = np.linalg.norm(cylinder[1] - cylinder[0])
    axial = (cylinder[1] - cylinder[0]) / length
    offsets = positions - cylinder[0]
    around = np.cross(axial, offsets)
    on_axis = np.linalg.norm(around, axis=-1) <= _ON_AXIS * (np.abs(offsets @ axial) + length)
    around[on_axis] = np.cross(axial, np.eye(3)[np.abs(axial).argmin()])
    around /= np.linalg.norm(around, axis=-1, keepdims=True)
    return np.stack([np.cross(around, axial), around, np.broadcast_to(axial, around.shape)], -2)
