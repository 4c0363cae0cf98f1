"""The surrogate of a response with many kinks: the least, or the greatest, of its tangent planes.

A peak stress is the greatest of the stresses at many nodes, each nearly linear in the variables. A
gradient then gives the whole plane of the node that governs, where a smooth fit would see noise.
"""

import numpy as np

from probfe.core.typing import Array

# A heuristic: a plane is kept if it cuts no other run by more than this distance, in standard
# deviations, or if half of the planes cut deeper. The others were taken too far away to hold here.
_TOLERATED_CUT = 0.05
_KINK_COSINE = 0.998  # A heuristic: planes whose normals are less alike than this form a kink.


class PlaneEnvelope:
    """The least (`side` = 1) or the greatest (`side` = -1) of the tangent planes at some points."""

    def __init__(self, points: Array, values: Array, gradients: Array, side: int) -> None:
        intercepts = values - (gradients * points).sum(axis=1)
        cuts = (side * (values[:, None] - intercepts - points @ gradients.T)).max(axis=0)
        lengths = np.linalg.norm(gradients, axis=1)
        cuts = np.divide(cuts, lengths, out=np.full(len(cuts), np.inf), where=lengths > 0)
        kept = cuts <= max(_TOLERATED_CUT, np.quantile(cuts, 0.5, method="lower"))
        self._side = side
        self._intercepts = intercepts[kept]
        self._gradients = gradients[kept]
        normals = gradients[kept & (lengths > 0)] / lengths[kept & (lengths > 0), None]
        self.has_kinks = bool((normals @ normals.T < _KINK_COSINE).any())

    def __call__(self, points: Array) -> Array:
        """Predict the response at each point."""
        return self._side * self._signed_planes(points).min(axis=1)

    def gradient(self, point: Array) -> Array:
        """Predict the gradient at one point."""
        return self._gradients[self._signed_planes(point).argmin()]

    def _signed_planes(self, points: Array) -> Array:
        return self._side * (self._intercepts + points @ self._gradients.T)
