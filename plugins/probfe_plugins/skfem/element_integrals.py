"""Integrate over the elements of one problem: its stiffness, its internal forces and its stress.

The rest of the solver knows the elements and their materials only through `ElementIntegrals`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from probfe.fe import ElementMaterials, Problem, StressField
from probfe.toolkit import Array
from probfe_plugins.skfem import kernels, stress_kernels
from probfe_plugins.skfem.dof_map import DofMap, ElementBlock

_SAME_MODULUS_TOLERANCE = 1e-14  # the rounding that dividing by the reference modulus leaves
# The quick test of elements is 100 times as strict as `Problem.check_elements`, which has the last
# word, so that rounding cannot let a bad element through.
_MIN_RELATIVE_JACOBIAN = 1e-10


class Body(NamedTuple):
    """A problem's shape and materials, in a form that is small enough to keep many of.

    Attributes
    ----------
    points : ndarray
        The coordinates of the nodes, in the solver's numbering.
    lame, shear : ndarray
        Lame's first parameter and the shear modulus of each element, over the reference modulus.
        They are those of the nearest isotropic material if the element's own is not isotropic.
    reference_modulus : float
        The largest Young's modulus.
    materials : ElementMaterials or None
        The materials in full, unless `lame` and `shear` say all.
    """

    points: Array
    lame: Array
    shear: Array
    reference_modulus: float
    materials: ElementMaterials | None = None


class ElementIntegrals:
    """The elements of a problem, in the numbering of a `DofMap`.

    This class takes fully integrated elements of isotropic materials, without a temperature. They
    have the fastest kernels. `GeneralIntegrals` takes all others.

    Moduli and forces are divided by the reference modulus, so that a factor common to all moduli
    does not change the stiffness matrix. No method knows of supports or constraints.

    Attributes
    ----------
    body : Body
        The shape and the materials.
    reference_modulus : float
        The largest Young's modulus.
    """

    def __init__(
        self, dof_map: DofMap, problem: Problem, points: Array, constants: tuple[Array, Array]
    ) -> None:
        self._dof_map = dof_map
        self._problem = problem
        young, nu = constants
        self.reference_modulus = float(young.max())
        shear = young / self.reference_modulus / (2 + 2 * nu)
        self.body = Body(points, 2 * shear * nu / (1 - 2 * nu), shear, self.reference_modulus)

    def has_same_stiffness(self, other: "ElementIntegrals") -> bool:
        """Return whether another problem's elements have the same scaled stiffness."""
        body = self.body
        return (
            self.is_same_kind(other)
            and (body.points is other.body.points or np.array_equal(body.points, other.body.points))
            and _are_same_moduli(body.shear, other.body.shear)
            and _are_same_moduli(body.lame, other.body.lame)
        )

    def is_same_kind(self, other: "ElementIntegrals") -> bool:
        """Return whether another problem's solutions can share a reduced basis with this one's."""
        return type(self) is type(other)

    def check(self) -> None:
        """Raise `ModelError` if an element is inverted or flat."""
        for block in self._dof_map.blocks:
            derivatives = np.vstack([block.tables.corner_derivatives, block.tables.derivatives])
            if not kernels.all_jacobians_positive(
                self.body.points, block.cells, derivatives, _MIN_RELATIVE_JACOBIAN
            ):
                self._problem.check_elements()  # this is slower, but it names the element

    def add_stiffness(self, block: ElementBlock, rows: Array, matrix_blocks: Array) -> None:
        """Add the stiffness of some rows of a block to the matrix's 3 x 3 blocks."""
        kernels.add_stiffness(*self._arguments(block), block.matrix_positions, rows, matrix_blocks)

    def internal_forces(self, displacement: Array) -> Array:
        """Return the scaled stiffness times a displacement."""
        internal = np.zeros_like(displacement)
        for block in self._dof_map.blocks:
            kernels.add_internal_forces(*self._arguments(block), displacement, internal)
        return internal

    def add_thermal_forces(self, forces: Array) -> None:
        """Add the scaled nodal forces (nodes, 3) that stand for the thermal strain, if any."""

    def stress_norms(self, displacement: Array) -> list[Array]:
        """Return, for each block, the norm of the scaled stress at every integration point.

        Thermal strain is left out, so the displacement may be the difference of two solutions.
        """
        norms = []
        for block in self._dof_map.blocks:
            points, cells, derivatives, _, lame, shear = self._arguments(block)
            norms.append(
                stress_kernels.stress_norms(points, cells, derivatives, lame, shear, displacement)
            )
        return norms

    def peak_stress_norm(self, displacement: Array) -> float:
        """Return the largest norm of a solution's scaled stress."""
        return max(norms.max() for norms in self.stress_norms(displacement))

    def moduli_changes(self, nominal: "ElementIntegrals") -> list[Array]:
        """Return measures of how far each element's material is from that of another problem.

        They are the changes in the logarithms of the shear modulus and of the bulk modulus.
        """
        body = self.body
        bulk = 3 * body.lame + 2 * body.shear
        nominal_bulk = 3 * nominal.body.lame + 2 * nominal.body.shear
        return [np.log(body.shear / nominal.body.shear), np.log(bulk / nominal_bulk)]

    def stress_field(self, displacement: Array) -> StressField:
        """Return the stress of a solution, which is computed only when it is asked for."""
        locations = []
        stress_functions: list[Callable[[Array], Array]] = []
        for block in self._dof_map.blocks:
            tables = block.tables
            if tables.is_tetrahedron:
                locations.append(tables.nodes)
                stress_functions.append(_TetrahedronStress(self.body, block, displacement))
            else:
                locations.append(tables.points)
                stress_functions.append(functools.partial(self._stress, displacement, block))
        return StressField(self._problem.mesh, locations, stress_functions)

    def _arguments(self, block: ElementBlock) -> tuple[Array, ...]:
        """Return the first six arguments of the kernels that integrate over a block's elements."""
        return (
            self.body.points,
            block.cells,
            block.tables.derivatives,
            block.tables.weights,
            self.body.lame[block.span],
            self.body.shear[block.span],
        )

    def _stress(self, displacement: Array, block: ElementBlock, rows: Array) -> Array:
        """Return the stress at the integration points of some rows of a block."""
        points, cells, derivatives, _, lame, shear = self._arguments(block)
        return self.reference_modulus * stress_kernels.integration_point_stresses(
            points, cells[rows], derivatives, lame[rows], shear[rows], displacement
        )


@dataclass(frozen=True, eq=False)
class _TetrahedronStress:
    """The stress of a block of tetrahedra at their nodes, as a `StressField` takes it."""

    body: Body
    block: ElementBlock
    displacement: Array

    def __call__(self, rows: Array) -> Array:
        arguments: Any = *self._arguments(strain=False), rows
        return stress_kernels.nodal_stresses(*arguments)

    def add_at_nodes(self, rows: Array, targets: Array, totals: Array, strain: bool) -> None:
        """Add the stress, or the strain, at the nodes of some rows to `totals[targets]`."""
        stress_kernels.add_nodal_stresses(*self._arguments(strain), rows, targets, totals)

    def _arguments(self, strain: bool) -> tuple[Any, ...]:
        body = self.body
        block = self.block
        lame = body.lame[block.span]
        shear = body.shear[block.span]
        modulus = body.reference_modulus
        if strain:  # with these constants, Hooke's law gives the strain
            lame = np.zeros_like(lame)
            shear = np.full_like(shear, 0.5)
            modulus = 1.0
        tables = block.tables.derivatives, block.tables.shapes
        return body.points, block.cells, *tables, lame, shear, self.displacement, modulus


def _are_same_moduli(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= _SAME_MODULUS_TOLERANCE * np.abs(second)).all())
