"""Find how far a problem's shape and materials are from any combination of the snapshots'.

The reduced equations see only their sample points. A change elsewhere, such as a dent or one soft
element, leaves their residual small although the solution is wrong. This is the test for it.
"""

from typing import NamedTuple

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem.basis_vectors import BasisVectors
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.random_projection import RandomProjection

# These constants are heuristics.
#: A smaller change, as a strain or relative to a modulus, does not extend the span.
NEGLIGIBLE_CHANGE = 1e-5
# A change is widespread if its peak is at most this multiple of its root mean square. It then
# covers at least one element in 144, so some of a few hundred sample points are in it.
_MAX_PEAK_FACTOR = 12.0


class Novelty(NamedTuple):
    """What is left of a problem's shape and materials by the nearest combination of earlier ones.

    Attributes
    ----------
    shape : float
        The norm of the strain that is left of the change of shape.
    material : float
        The largest relative change that is left in any element's moduli.
    is_widespread : bool
        Whether what is left of the moduli is spread widely enough for the sample points to see it.
    """

    shape: float
    material: float
    is_widespread: bool

    @property
    def distance(self) -> float:
        """The larger of the two measures."""
        return max(self.shape, self.material)


class ParameterSpan:
    """The combinations of up to `capacity` problems' changes from the `nominal` one."""

    def __init__(
        self, nominal: DiscretizedProblem, projection: RandomProjection, capacity: int
    ) -> None:
        self._nominal = nominal
        self._projection = projection
        self._shapes = BasisVectors(len(projection.project_shape(nominal)), capacity)
        self._materials = BasisVectors(len(self._material_changes(nominal)), capacity)

    @property
    def nbytes(self) -> int:
        """The memory that the span takes."""
        return self._shapes.nbytes + self._materials.nbytes

    def novelty(self, discretized: DiscretizedProblem) -> Novelty:
        """Return how far a problem is from the span."""
        _, shape = self._shapes.split(self._projection.project_shape(discretized))
        _, material = self._materials.split(self._material_changes(discretized))
        peak = float(np.abs(material).max())
        root_mean_square = np.linalg.norm(material) / np.sqrt(len(material))
        is_widespread = bool(peak <= _MAX_PEAK_FACTOR * root_mean_square)
        return Novelty(float(np.linalg.norm(shape)), peak, is_widespread)

    def add(self, discretized: DiscretizedProblem, novelty: Novelty | None) -> None:
        """Extend the span by a problem. Its `novelty` is None if that is not known."""
        if novelty is None:
            novelty = self.novelty(discretized)
        if novelty.shape > NEGLIGIBLE_CHANGE:
            shape = self._projection.project_shape(discretized)
            self._shapes.extend(shape, negligible=0, single_below=0)
        if novelty.material > NEGLIGIBLE_CHANGE:
            changes = self._material_changes(discretized)
            self._materials.extend(changes, negligible=0, single_below=np.inf)

    def _material_changes(self, discretized: DiscretizedProblem) -> Array:
        return np.concatenate(discretized.integrals.moduli_changes(self._nominal.integrals))
