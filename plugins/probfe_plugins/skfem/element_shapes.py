"""Find the elements whose shape would slow the two-grid preconditioner down.

Its convergence is bounded element by element, by a number that depends on the element's shape and
on Poisson's ratio, but not on its size or its modulus. That number grows with the square of the
aspect ratio, which here is the condition number of the map from a regular element.
"""

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.elements import ElementTables
from probfe_plugins.skfem.kernels import compiled, gather, invert, local_gradient

# These constants are heuristics. An element is bad above the first aspect ratio. It is bad above
# the second too, if it is among this share of the worst, since a few such cost little.
_BAD_ASPECT_RATIO = 6.0
_POOR_ASPECT_RATIO = 2.5
_MAX_POOR_SHARE = 0.06
_SLIVER_ERROR_FACTOR = 3.0  # fitted to meshes with slivers, of 400 to 76,000 elements
_MAX_ERROR_FACTOR = 100.0


def nodes_of_bad_elements(
    discretized: DiscretizedProblem, poor_share: float = _MAX_POOR_SHARE, only_worst: bool = False
) -> Array:
    """Flag the nodes of the slivers, the needles and the flat elements of a problem.

    Elements that are merely poor count if they are among the worst `poor_share`. With
    `only_worst`, no others count either.
    """
    blocks = discretized.dof_map.blocks
    ratios = _aspect_ratios_by_block(discretized)
    limit = np.quantile(np.concatenate(ratios), 1 - poor_share)
    limit = np.clip(limit, _POOR_ASPECT_RATIO, None if only_worst else _BAD_ASPECT_RATIO)
    flags = np.zeros(len(discretized.points), dtype=bool)
    for block, block_ratios in zip(blocks, ratios, strict=True):
        # The margin keeps rounding from dividing the equal elements of a structured mesh.
        flags[block.cells[block_ratios > limit * (1 + 1e-6)]] = True
    return flags


def stress_error_factor(discretized: DiscretizedProblem) -> float:
    """Return how much more than usual a small error in energy may change the stress, at least 1.

    If each element has about the same share of the error's energy, the stress in a sliver is wrong
    by the root of its aspect ratio times as much as elsewhere. Among many elements, the share of
    each is small enough to make up for that.
    """
    ratios = np.concatenate(_aspect_ratios_by_block(discretized))
    factor = _SLIVER_ERROR_FACTOR * np.sqrt(ratios.max() / len(ratios))
    return float(np.clip(factor, 1.0, _MAX_ERROR_FACTOR))


def _aspect_ratios_by_block(discretized: DiscretizedProblem) -> list[Array]:
    return [
        _aspect_ratios(discretized.points, block.cells, _regular_derivatives(block.tables))
        for block in discretized.dof_map.blocks
    ]


def _regular_derivatives(tables: ElementTables) -> Array:
    """Return the shape functions' derivatives on a regular element, at the integration points.

    The corners of a regular element have the same variance in every direction.
    """
    corners = tables.nodes[: tables.linear_shapes.shape[1]]
    return np.ascontiguousarray(tables.derivatives @ np.linalg.cholesky(np.cov(corners.T)))


@compiled
def _aspect_ratios(points: Array, cells: Array, derivatives: Array) -> Array:
    """Return each element's largest |J| |J^-1| / 3 in the Frobenius norm, which is at least 1.

    It is about half the ratio of length to thickness, if that is large.
    """
    x = np.empty((cells.shape[1], 3))
    squares = np.zeros(len(cells))
    for e in range(len(cells)):
        gather(points, cells[e], x)
        for q in range(len(derivatives)):
            jacobian = local_gradient(x, derivatives, q)
            inverse = invert(jacobian)[0]
            forward = backward = 0.0
            for i in range(9):
                forward += jacobian[i] ** 2
                backward += inverse[i] ** 2
            squares[e] = max(squares[e], forward * backward)
    return np.sqrt(squares) / 3
