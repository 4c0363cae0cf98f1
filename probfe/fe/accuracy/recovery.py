"""Estimate the error of a solution on quadratic elements from its recovered stress and strain.

A recovered field is the mean of the elements' values at each node, after those are smoothed to vary
linearly along each edge. Its difference from the elements' own field stands for the error
(Zienkiewicz and Zhu 1987). The smoothing reveals locking, whose false stress oscillates within each
element and need not jump between them.

The error of any linear output is the energy product of two errors: that of the solution, and that
of the output's adjoint solution. With both estimated by recovery, the product is linear in the
adjoint solution, so it equals the output's response to certain nodal forces. One more solve, with
those forces added, therefore corrects every displacement, reaction and mean stress at once.

Stress and strain are recovered separately. Where stiffness jumps between elements, each component
is continuous in one of the two, so a true jump adds little to their product.

The two sides of a tie are recovered together, so that a jump across it counts as any other does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from probfe.core.typing import Array
from probfe.fe.joints import Joints
from probfe.fe.mesh.elements import Element, determinants, gauss_rule, inverses
from probfe.fe.mesh.nodal_sums import CHUNK_SIZE, Chunk
from probfe.fe.mesh.topology import Block
from probfe.fe.solution import Solution
from probfe.fe.stress import TENSOR

_MASS_RULE_POINTS = 4  # along each axis, which is exact for a product of two shape functions
_ROWS = [0, 1, 2, 0, 1, 0]  # of the six components in a tensor
_COLUMNS = [0, 1, 2, 1, 2, 2]
_MULTIPLICITY = np.array([1, 1, 1, 2, 2, 2])  # a shear component stands twice in a tensor
_TIE_PENALTY = 1e8  # so large that the means on both sides of a tie agree to about eight digits


@dataclass(frozen=True, eq=False)
class RecoveredError:
    """The estimated error of a solution.

    Attributes
    ----------
    energies : ndarray, shape (elements,)
        Twice the strain energy of the error in each element.
    total_energy : float
        Twice the strain energy of the solution.
    stress_jumps : ndarray, shape (nodes,)
        The root mean square by which the elements' stresses at each node differ from their mean.
    forces : ndarray, shape (nodes, 3)
        The forces whose addition to the loads corrects the solution.
    """

    energies: Array
    total_energy: float
    stress_jumps: Array
    forces: Array


class _Fields(NamedTuple):
    """The fields of a few elements of one block. Taking a few at a time keeps the memory small."""

    block: Block
    chunk: Chunk
    volumes: Array
    #: Both have the shape (elements, points, 6), at the integration points.
    point_stress: Array
    point_strain: Array

    @property
    def cells(self) -> Array:
        """The nodes of the elements."""
        return self.block.cells[self.chunk.rows]

    def at_nodes(self, values: Array) -> Array:
        """Extrapolate values from the integration points to the nodes."""
        return _extrapolation(self.block.element) @ values

    def integrate(self, values: Array) -> Array:
        """Integrate values at the nodes of each element, times each of its shape functions."""
        return self.volumes[:, None, None] * (_mass_matrix(self.block.element) @ values)


def recover_error(solution: Solution) -> RecoveredError:
    """Estimate the error of a solution."""
    problem = solution.problem
    topology = problem._topology
    young, _ = problem.element_materials.nearest_isotropic()
    joints = Joints(problem.mesh, problem.constraints)
    # Within a clamp there is no strain, and the jump to the first free element is no error.
    is_clamped = (problem.restraints.held.sum(axis=1) == 3) | joints.is_rigid
    fields = list(_deforming_fields(solution, is_clamped))

    counts = np.zeros((topology.node_count, 1))
    stress_totals = np.zeros((topology.node_count, 6))
    strain_totals = np.zeros((topology.node_count, 6))
    for field in fields:
        smoothing = _smoothing(field.block.element) @ _extrapolation(field.block.element)
        field.chunk.add(np.ones(field.cells.shape), counts)
        field.chunk.add(smoothing @ field.point_stress, stress_totals)
        field.chunk.add(smoothing @ field.point_strain, strain_totals)
    to_means = _averaging(counts[:, 0].clip(1), joints)
    mean_stress = to_means(stress_totals)
    mean_strain = to_means(strain_totals)
    del stress_totals, strain_totals

    energies = np.zeros(topology.element_count)
    total_energy = 0.0
    weighted_totals = np.zeros((topology.node_count, 6))
    squared_jumps = np.zeros((topology.node_count, 1))
    for field in fields:
        elements = field.block.first + field.chunk.rows
        stress = field.at_nodes(field.point_stress)
        strain = field.at_nodes(field.point_strain)
        stress_error = mean_stress[field.cells] - stress
        strain_error = (mean_strain[field.cells] - strain) * _MULTIPLICITY
        weighted = field.integrate(stress_error)
        if problem.temperature is not None:  # only the elastic strain stores energy
            strain = solution.strain.sample(elements, field.block.element.nodes)
        total_energy += float(np.vdot(field.integrate(stress), strain * _MULTIPLICITY))
        energies[elements] = np.abs(np.einsum("enc,enc->e", weighted, strain_error))
        field.chunk.add(weighted, weighted_totals)
        products = np.abs(np.einsum("enc,enc->en", stress_error, strain_error))
        field.chunk.add(young[elements, None] * products, squared_jumps)

    forces = _correcting_forces(problem.points, fields, mean_stress, to_means(weighted_totals))
    jumps = np.sqrt(to_means(squared_jumps)[:, 0].clip(0))
    return RecoveredError(energies, total_energy, jumps, forces)


def _correcting_forces(
    points: Array, fields: list[_Fields], mean_stress: Array, mean_weighted: Array
) -> Array:
    """Return the forces, from the means of the stress and of its error's weighted integrals."""
    forces = np.zeros(points.shape)
    for field in fields:
        element = field.block.element
        cells = field.cells
        weighted = field.integrate(mean_stress[cells] - field.at_nodes(field.point_stress))
        at_nodes = _smoothing(element).T @ mean_weighted[cells] - weighted
        at_points = _extrapolation(element).T @ at_nodes
        tractions = inverses(_jacobians(points, cells, element)) @ at_points[..., TENSOR]
        derivatives = np.hstack(list(element.derivatives(element.points)))  # (nodes, points * 3)
        field.chunk.add(derivatives @ tractions.reshape(len(cells), -1, 3), forces)
    return forces


def _averaging(counts: Array, joints: Joints) -> Callable[[Array], Array]:
    """Return the function that turns the totals (nodes, columns) over the elements into means.

    At a tie, it gives the values that obey the tie and are nearest to the means, in least squares.
    """
    if not joints.ties:
        return lambda totals: totals / counts[:, None]
    gaps = sparse.vstack([tied.gaps for tied in joints.ties.values()], format="csr")
    nodes = np.unique(gaps.indices)
    gaps = gaps[:, nodes]
    matrix = sparse.diags_array(counts[nodes].astype(float)) + _TIE_PENALTY * gaps.T @ gaps
    solve = linalg.splu(matrix.tocsc()).solve

    def to_means(totals: Array) -> Array:
        means = totals / counts[:, None]
        means[nodes] = solve(totals[nodes])
        return means

    return to_means


def _deforming_fields(solution: Solution, is_clamped: Array) -> Iterator[_Fields]:
    """Yield the fields of all the elements that have a node which is not clamped."""
    problem = solution.problem
    topology = problem._topology
    for index, block in enumerate(topology.blocks):
        element = block.element
        deforming = np.flatnonzero(~is_clamped[block.cells].all(axis=1))
        deforming = topology.sort_by_place(block, deforming)
        for start in range(0, len(deforming), CHUNK_SIZE):
            rows = deforming[start : start + CHUNK_SIZE]
            cells = block.cells[rows]
            jacobians = _jacobians(problem.points, cells, element)
            tensors = element.jacobians(solution.displacement[cells], element.points)
            tensors = tensors @ inverses(jacobians)
            yield _Fields(
                block,
                Chunk(rows, cells),
                determinants(jacobians) @ element.weights,
                solution.stress._at_gauss_points(index, rows),
                (tensors[..., _ROWS, _COLUMNS] + tensors[..., _COLUMNS, _ROWS]) / 2,
            )


def _jacobians(points: Array, cells: Array, element: Element) -> Array:
    nodes = points[cells]
    return element.jacobians(nodes - nodes[:, :1], element.points)


@cache
def _extrapolation(element: Element) -> Array:
    """Return the weights (nodes, points) from the integration points to the nodes."""
    return element.interpolation(element.points, element.nodes)


@cache
def _smoothing(element: Element) -> Array:
    """Return the matrix that fits nodal values by linear shape functions, in least squares."""
    linear = element.linear.shapes(element.nodes)
    weighted = linear.T @ _mass_matrix(element)
    return linear @ np.linalg.solve(weighted @ linear, weighted)


@cache
def _mass_matrix(element: Element) -> Array:
    """Return the mean of the product of each two shape functions over the element."""
    cube_points, cube_weights = gauss_rule(_MASS_RULE_POINTS, 3)
    points, ratios = element.from_cube(cube_points)
    weights = cube_weights * ratios
    shapes = element.shapes(points)
    return shapes.T @ (weights[:, None] * shapes) / weights.sum()
