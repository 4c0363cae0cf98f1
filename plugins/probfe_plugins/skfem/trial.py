"""One problem in a layout's numbering: its stiffness, its internal forces and its stress."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from probfe.fe import Problem, Solution, StressField
from probfe_plugins.skfem import kernels, sweeps
from probfe_plugins.skfem.elements import Array
from probfe_plugins.skfem.layout import Block, Layout


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The upper blocks of the matrix, with the held unknowns decoupled."""

    starts: Array
    columns: Array
    blocks: Array
    inverses: Array

    def __matmul__(self, vector: Array) -> Array:
        return sweeps.multiply(self.starts, self.columns, self.blocks, vector)

    def upper(self) -> sparse.bsr_array:
        """The matrix M for which the stiffness is M + M^T."""
        blocks = self.blocks.reshape(-1, 3, 3).copy()
        blocks[self.starts[:-1]] /= 2
        size = 3 * len(self.inverses)
        indices = self.columns.astype(np.int32), self.starts.astype(np.int32)
        return sparse.bsr_array((blocks, *indices), (size, size))


class Trial:
    """Moduli and loads are divided by `modulus`, so that a common factor changes no matrix."""

    def __init__(self, layout: Layout, problem: Problem) -> None:
        self.layout, self.problem = layout, problem
        self.points = np.take(problem.points, layout.order, axis=0)
        young, nu = problem.elasticity
        self.modulus = float(young.max())
        self.shear = young / self.modulus / (2 + 2 * nu)
        self.lame = 2 * self.shear * nu / (1 - 2 * nu)
        self.lifted = np.take(problem.prescribed[1], layout.order, axis=0)

    def check_elements(self) -> None:
        for block in self.layout.blocks:
            table = np.vstack([block.reference.corner_derivatives, block.reference.derivatives])
            if kernels.flattest(self.points, block.cells, table) < 1e-10:
                self.problem.check_elements()  # slower, but it names the element

    @functools.cached_property
    def load(self) -> Array:
        """The forces on the free unknowns, those from prescribed displacements included."""
        load = np.take(self.problem.nodal_forces, self.layout.order, axis=0) / self.modulus
        if self.lifted.any():
            load -= self.internal_forces(self.lifted)
        load[self.layout.held] = 0
        return load

    def stiffness(self) -> Stiffness:
        layout = self.layout
        blocks = np.zeros((len(layout.columns), 9))
        for block in layout.blocks:
            kernels.add_stiffness(*self._arguments(block), block.slots, blocks)
        inverses = sweeps.hold(layout.starts, layout.columns, blocks, layout.held)
        return Stiffness(layout.starts, layout.columns, blocks, inverses)

    def internal_forces(self, displacement: Array) -> Array:
        forces = np.zeros_like(displacement)
        for block in self.layout.blocks:
            kernels.add_internal_forces(*self._arguments(block), displacement, forces)
        return forces

    def solution(self, free: Array) -> Solution:
        """The solution, from the displacement of the free unknowns."""
        displacement = free + self.lifted

        def stress(block: Block, rows: Array) -> Array:
            points, cells, table, _, lame, shear = self._arguments(block)
            lame, shear = lame * self.modulus, shear * self.modulus
            return kernels.stresses(points, cells, table, lame, shear, displacement, rows)

        field = StressField(
            self.problem.mesh,
            [block.reference.points for block in self.layout.blocks],
            [functools.partial(stress, block) for block in self.layout.blocks],
        )
        return Solution(self.problem, np.take(displacement, self.layout.place, axis=0), field)

    def _arguments(self, block: Block) -> tuple[Array, ...]:
        table, weights = block.reference.derivatives, block.reference.weights
        return (
            self.points,
            block.cells,
            table,
            weights,
            self.lame[block.span],
            self.shear[block.span],
        )
