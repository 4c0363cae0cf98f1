"""The kernels that take four elements at a time, against B^T D B from the textbook."""

import numpy as np
import pytest

from probfe import fe
from probfe.testing import mapped_cube
from probfe_plugins.skfem import kernels

#: For each strain component, its two pairs of a displacement's component and a direction.
COMPONENTS = [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]


def curved_elements(cell_type, count):
    """Return points and some cells, whose nodes are numbered at random."""
    mesh = mapped_cube((7, 1, 1), lambda r, s, t: (7 * r + s * t / 4, s + r * r, t), cell_type)
    numbers = np.random.default_rng(0).permutation(len(mesh.points))
    return mesh.points[np.argsort(numbers)], numbers[mesh.cells[0].data[:count]].astype(np.uint32)


def textbook_stiffness(element, points, cells, lame, shear):
    stiffness = np.zeros((points.size, points.size))
    for nodes, first, second in zip(cells.astype(int), lame, shear, strict=True):
        moduli = np.diag([2, 2, 2, 1, 1, 1]) * second
        moduli[:3, :3] += first
        dofs = (3 * nodes[:, None] + np.arange(3)).ravel()
        for local, weight in zip(element.derivatives(element.points), element.weights, strict=True):
            jacobian = points[nodes].T @ local
            gradients = local @ np.linalg.inv(jacobian)
            strains = np.zeros((6, len(dofs)))
            for row, (i, j) in enumerate(COMPONENTS):
                strains[row, i::3] = gradients[:, j]
                strains[row, j::3] = gradients[:, i]
            volume = weight * np.linalg.det(jacobian)
            stiffness[np.ix_(dofs, dofs)] += volume * strains.T @ moduli @ strains
    return stiffness


@pytest.mark.parametrize(
    ("cell_type", "count"), [("tetra", 7), ("tetra10", 1), ("tetra10", 6), ("hexahedron20", 4)]
)
def test_stiffness_and_internal_forces(cell_type, count):
    points, cells = curved_elements(cell_type, count)
    element = fe.reference_element(cell_type)
    generator = np.random.default_rng(1)
    lame, shear = generator.uniform(1, 2, (2, count))
    expected = textbook_stiffness(element, points, cells, lame, shear)
    arguments = points, cells, element.derivatives(element.points), element.weights, lame, shear

    size = len(points)
    first, second = (cells[:, columns] for columns in np.triu_indices(cells.shape[1]))
    positions = np.ascontiguousarray(np.minimum(first, second) * size + np.maximum(first, second))
    blocks = np.zeros((size * size, 9))
    kernels.add_stiffness(*arguments, positions, generator.permutation(count), blocks)
    upper = blocks.reshape(size, size, 3, 3).transpose(0, 2, 1, 3).reshape(expected.shape)
    is_stored = np.kron(np.triu(np.ones((size, size))), np.ones((3, 3)))
    np.testing.assert_allclose(upper, is_stored * expected, atol=1e-12)

    displacement = generator.normal(size=points.shape)
    forces = np.zeros(points.shape)
    kernels.add_internal_forces(*arguments, displacement, forces)
    np.testing.assert_allclose(forces.ravel(), expected @ displacement.ravel(), atol=1e-11)


@pytest.mark.parametrize("row", range(7))
def test_a_bad_element_is_found_in_any_lane(row):
    points, cells = curved_elements("tetra", 7)
    element = fe.reference_element("tetra")
    derivatives = element.derivatives(element.points)
    assert kernels.all_jacobians_positive(points, cells, derivatives, 1e-10)
    cells[row, :2] = cells[row, 1::-1].copy()
    assert not kernels.all_jacobians_positive(points, cells, derivatives, 1e-10)
    cells[row, 0] = len(points)
    with_nan = np.vstack([points, np.full(3, np.nan)])
    assert not kernels.all_jacobians_positive(with_nan, cells, derivatives, 1e-10)
