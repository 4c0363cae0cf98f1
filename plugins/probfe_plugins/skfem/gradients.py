"""Solve the adjoint equations of outputs, and find their sensitivities to a problem's arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from probfe.fe import OutputWeights, Problem, Sensitivities
from probfe.toolkit import Array
from probfe_plugins.skfem import gradients_kernels
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.general_integrals import GeneralIntegrals, _formulation
from probfe_plugins.skfem.solver import ConjugateGradientSolver

#: A heuristic: the error allowed in an adjoint field, relative to it and in the energy norm.
TOLERANCE = 1e-6


def solve_adjoints(
    solver: ConjugateGradientSolver,
    discretized: DiscretizedProblem,
    displacement: Array,
    outputs: Sequence[OutputWeights],
    guesses: Array | None,
) -> tuple[list[Sensitivities], Array]:
    """Return each output's sensitivities, and the solutions to pass as the next `guesses`."""
    kind = _GeneralWork if isinstance(discretized.integrals, GeneralIntegrals) else _IsotropicWork
    works = [kind(discretized, displacement, weights) for weights in outputs]
    forces = np.array([work.adjoint_forces() for work in works])
    if guesses is not None and guesses.shape != forces.shape:
        guesses = None
    solutions = solver.solve_forces(discretized, forces, guesses, TOLERANCE)
    pairs = zip(works, solutions, strict=True)
    return [work.sensitivities(solution) for work, solution in pairs], solutions


class _IsotropicWork:
    """The weighted sum of one output plus a virtual work, for plain elements and materials."""

    def __init__(
        self, discretized: DiscretizedProblem, displacement: Array, weights: OutputWeights
    ) -> None:
        self._discretized = discretized
        self._displacement = displacement
        self._weights = weights
        self._force_weights = np.take(weights.forces, discretized.dof_map.order, axis=0)

    def adjoint_forces(self) -> Array:
        """Return the right-hand side of the adjoint equations, scaled as the solver's loads are."""
        dof_map = self._discretized.dof_map
        is_active = np.zeros(dof_map.blocks[-1].span.stop, dtype=bool)
        if self._force_weights.any():
            is_weighted: Any = self._force_weights.any(axis=1)
            for block in dof_map.blocks:
                is_active[block.span] = is_weighted[block.cells].any(axis=1)
        for elements, _ in self._weights.tensors:
            is_active[elements] = True
        by_nodes = self._start_sums()
        self._differentiate(is_active, self._force_weights, by_nodes)
        return by_nodes[0] / -self._discretized.reference_modulus

    def sensitivities(self, solution: Array) -> Sensitivities:
        """Return the sensitivities, given the solution for `adjoint_forces`."""
        dof_map = self._discretized.dof_map
        adjoint = self._force_weights + solution
        by_nodes = self._start_sums()
        is_active = np.ones(dof_map.blocks[-1].span.stop, dtype=bool)
        material_terms = self._differentiate(is_active, adjoint, by_nodes)
        return Sensitivities(
            adjoint=np.take(adjoint, dof_map.inverse_order, axis=0),
            displacement=np.take(by_nodes[0], dof_map.inverse_order, axis=0),
            points=np.take(by_nodes[1], dof_map.inverse_order, axis=0),
            material_terms=material_terms,
        )

    def _start_sums(self) -> tuple[Array, Array]:
        """Return the derivatives by the displacement and the coordinates, without any element."""
        order = self._discretized.dof_map.order
        return np.take(self._weights.displacement, order, axis=0), np.zeros((len(order), 3))

    def _tensor_weights(self, elements: Array) -> gradients_kernels.Weights:
        """Return the kernels' argument `weights` for a group of elements, in ascending order."""
        rows = np.full(len(elements), -1)
        values: list[Array] = []
        for weighted, tensors in self._weights.tensors:
            positions = np.searchsorted(elements, weighted).clip(max=len(elements) - 1)
            if len(weighted) and elements[positions[0]] == weighted[0]:
                rows[positions] = sum(map(len, values)) + np.arange(len(weighted))
                values.append(tensors)
        joined = np.concatenate(values) if values else np.empty((0, 0, 6))
        return rows, np.ascontiguousarray(joined, dtype=float), self._weights.is_strain

    def _differentiate(
        self, is_active: Array, adjoint: Array, by_nodes: tuple[Array, Array]
    ) -> Callable[[Problem], Array]:
        """Add some elements' derivatives to `by_nodes`, and return their `material_terms`."""
        discretized = self._discretized
        body = discretized.integrals.body
        blocks = zip(discretized.dof_map.blocks, discretized.problem.solids, strict=True)
        by_constants = [
            gradients_kernels.differentiate_isotropic(
                _formulation(cell_type, "full").rule,
                discretized.points,
                block.cells,
                body.reference_modulus * body.lame[block.span],
                body.reference_modulus * body.shear[block.span],
                np.flatnonzero(is_active[block.span]),
                self._tensor_weights(np.arange(block.span.start, block.span.stop)),
                (self._displacement, adjoint),
                by_nodes,
            )
            for block, (cell_type, _) in blocks
        ]
        return functools.partial(_isotropic_terms, *np.hstack(by_constants))


def _isotropic_terms(by_lame: Array, by_shear: Array, problem: Problem) -> Array:
    young, nu = problem.elasticity
    return young / (1 + nu) * (by_lame * nu / (1 - 2 * nu) + by_shear / 2)


class _GeneralWork(_IsotropicWork):
    """The same for any formulation and material, and with thermal strain."""

    def _differentiate(
        self, is_active: Array, adjoint: Array, by_nodes: tuple[Array, Array]
    ) -> Callable[[Problem], Array]:
        integrals = self._discretized.integrals
        assert isinstance(integrals, GeneralIntegrals)
        modulus = integrals.reference_modulus
        by_groups = []
        for group, (moduli, hourglass, thermal) in zip(
            integrals.groups, integrals._materials, strict=True
        ):
            kind, rule, _ = group.formulation
            by_groups.append(
                gradients_kernels.differentiate_general(
                    kind,
                    rule,
                    self._discretized.points,
                    group.cells,
                    (modulus * moduli, modulus * hourglass, thermal),
                    np.flatnonzero(is_active[group.elements]),
                    self._tensor_weights(group.elements),
                    (self._displacement, adjoint),
                    by_nodes,
                )
            )
        return functools.partial(self._material_terms, by_groups)

    def _material_terms(self, by_groups: list[tuple[Array, Array]], problem: Problem) -> Array:
        integrals = GeneralIntegrals(self._discretized.dof_map, problem, self._discretized.points)
        terms = np.empty(len(integrals.group_of))
        for group, (moduli, hourglass, thermal), (tensors, by_hourglass) in zip(
            integrals.groups, integrals._materials, by_groups, strict=True
        ):
            by_stress, by_strain, strain = tensors.swapaxes(0, 1)
            if moduli.shape[1] == 1:  # one product for each element is several times as fast
                stress = strain @ moduli[:, 0]
            else:
                stress = (moduli @ strain[..., None])[..., 0]
            elastic = np.einsum("eqk,eqk->e", by_stress, stress) + by_hourglass * hourglass
            terms[group.elements] = integrals.reference_modulus * elastic
            if thermal.any():
                terms[group.elements] -= (by_strain * thermal).sum(axis=(1, 2))
        return terms
