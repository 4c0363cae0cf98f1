"""Measure how far a solution is from the small strains and rotations of linear theory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.fe.mesh.elements import determinants, inverses
from probfe.fe.mesh.topology import in_chunks
from probfe.fe.solution import Solution

# A heuristic. The strain at a point load or a sharp corner has no limit, and says nothing of the
# part as a whole. So each measure leaves out the share of the volume in which it is highest.
_IGNORED_SHARE = 0.01


class Deformation(NamedTuple):
    """Measures of a displacement, to which a motion as a rigid body adds nothing."""

    #: The largest principal strain by magnitude.
    strain: float
    #: The largest angle, in radians, by which one place is turned relative to another.
    rotation: float


def measure_deformation(solution: Solution) -> Deformation:
    """Return the strain and the relative rotation that nearly all of the volume stays below."""
    columns = zip(*_element_measures(solution), strict=True)
    volumes, strains, rotations = map(np.concatenate, columns)

    def furthest_from(rotation: Array) -> int:
        return _near_highest(np.linalg.norm(rotations - rotation, axis=1), volumes)

    first = rotations[furthest_from(volumes @ rotations / volumes.sum())]
    second = rotations[furthest_from(first)]
    strain = strains[_near_highest(strains, volumes)]
    return Deformation(float(strain), float(np.linalg.norm(second - first)))


def _element_measures(solution: Solution) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, for some elements at a time, the volume, largest strain and mean rotation vector."""
    problem = solution.problem
    for block in problem._topology.blocks:
        element = block.element
        for cells in in_chunks(block.cells):
            jacobians = element.jacobians(problem.points[cells], element.points)
            weights = np.abs(determinants(jacobians)) * element.weights
            local_gradients = element.jacobians(solution.displacement[cells], element.points)
            gradients = local_gradients @ inverses(jacobians)
            strains = (gradients + gradients.swapaxes(-1, -2)) / 2

            # The principal values are costly, so they are found at one point of each element.
            highest = (strains**2).sum(axis=(-1, -2)).argmax(axis=1)
            principal = np.linalg.eigvalsh(strains[np.arange(len(cells)), highest])
            volumes = weights.sum(axis=1)
            spins = np.einsum("ep,epij->eij", weights / volumes[:, None], gradients - strains)
            yield volumes, np.abs(principal).max(axis=1), spins[:, [2, 0, 1], [1, 2, 0]]


def _near_highest(values: Array, volumes: Array) -> int:
    """Return the element whose value is exceeded in only `_IGNORED_SHARE` of the volume."""
    order = np.argsort(-values)
    return int(order[np.searchsorted(np.cumsum(volumes[order]), _IGNORED_SHARE * volumes.sum())])
