"""The gradients of all failure modes at points that have been run."""

import numpy as np

from probfe.core.errors import ConvergenceError, ModelError
from probfe.core.typing import Array
from probfe.methods.active_learning.gradients.surrogate import GradientRun
from probfe.methods.base import Response, offered_gradients
from probfe.methods.common.run_history import RunHistory
from probfe.methods.local.finite_differences import FiniteDifferences

# A heuristic: if the model leaves out a greater share of the derivatives, their finite differences
# take more runs than a surrogate without gradients does.
_MAX_DIFFERENCED_SHARE = 0.15


class GradientsDoNotServe(Exception):
    """The model's gradients are missing or wrong, or the response does not suit their surrogate."""


class GradientSource:
    """The model's gradients, checked at the first two points, and completed by differences."""

    def __init__(self, response: Response, runs: RunHistory) -> None:
        self._response = response
        self._runs = runs
        self._surfaces = [
            FiniteDifferences(response.mode(index), None, 0.0)
            for index in range(len(response.system.names))
        ]
        #: The points whose gradients were taken.
        self.taken: list[GradientRun] = []
        #: The runs that one gradient takes, with its finite differences.
        self.runs_each = 1

    def at(self, u: Array) -> list[GradientRun]:
        """Return the values and gradients at these points, or raise GradientsDoNotServe."""
        x = self._response.space.to_physical(u)
        try:
            with self._runs.on_all_threads():
                if self.taken:  # in one batch, which workers can share
                    offered_gradients(self._response, x)
                return [self._at_point(*point) for point in zip(u, x, strict=True)]
        except (ConvergenceError, ModelError):
            raise GradientsDoNotServe from None

    def _at_point(self, u: Array, x: Array) -> GradientRun:
        planes = []
        for surface in self._surfaces:
            differenced = surface.count_differenced(x)
            if differenced > _MAX_DIFFERENCED_SHARE * len(x):
                raise GradientsDoNotServe
            self.runs_each = max(self.runs_each, 1 + differenced)
            planes.append(surface.tangent(u, may_vanish=True))
            # The first point is the medians, where a wrong term may vanish.
            if len(self.taken) == 1 and not surface.confirm(planes[-1]):
                raise GradientsDoNotServe
        levels = np.array([plane.level for plane in planes])
        self.taken.append(GradientRun(u, levels, np.array([plane.slopes for plane in planes])))
        return self.taken[-1]
