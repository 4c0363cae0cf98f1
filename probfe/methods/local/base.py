"""The base class of the local methods: their options, and how they treat systems and curves."""

import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from probfe.core.errors import ConvergenceError, InputError
from probfe.core.typing import Array
from probfe.core.validation import number, positive
from probfe.methods.base import Curve, Options, Response
from probfe.methods.common import linear_system, pointwise
from probfe.methods.local.finite_differences import FiniteDifferences
from probfe.methods.local.model_gradients import USUAL_CHECK_RUNS
from probfe.results.distribution import DistributionResult
from probfe.results.envelope import EnvelopeResult
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class LocalMethod(Options, ABC):
    """The base class of the methods that linearise the response.

    They use the model's own gradients if it offers any, and otherwise finite differences.

    Parameters
    ----------
    step : float, optional
        A fixed difference step, in standard deviations of each variable. By default it is 0.011,
        and grows up to 0.7 if the response proves to be rounded or noisy. With a fixed step,
        the model's own gradients are not used.
    noise : float, default 0
        The error of one value of the response, in its own unit. Rounding that shows in the
        digits of the outputs is detected without it.
    """

    step: float | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None:
            positive("step", self.step)
        if number("noise", self.noise) < 0:
            raise InputError(f"noise must be zero or more, not {self.noise}.")

    def reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure. The modes of a system are joined as planes."""
        if len(response.system.names) == 1:
            return self._mode_reliability(response)
        results = {}
        warnings = []
        for index, name in enumerate(response.system.names):
            _LOGGER.info("Solving the failure mode '%s'", name)
            try:
                results[name] = self._mode_reliability(response.mode(index))
            except ConvergenceError as error:
                raise ConvergenceError(f"In the mode '{name}': {error}") from None
            warnings += [f"In the mode '{name}': {text}" for text in results[name].warnings]

        modes = list(results.values())
        system_result = linear_system.combine_modes(response.space, response.system, modes)
        warnings += self._system_warnings(response, modes, system_result)
        return replace(
            system_result,
            modes={name: result.pf for name, result in results.items()},
            warnings=tuple(warnings),
            notes=(*modes[0].notes[:1], "the modes are joined as planes, with their correlation"),
        )

    def envelope(self, curve: Curve, probabilities: Array) -> EnvelopeResult:
        """Estimate the levels of every point of a curve."""
        largest_point = curve.point(int(np.abs(curve.extremes[1]).argmax()))
        method = self
        if self._surface(largest_point).count_differenced(curve.space.centre) < len(curve.space):
            # The check's runs show which points move, but for variables that the model omits.
            with contextlib.suppress(ConvergenceError):
                self._surface(largest_point).at_means()
        else:
            method = replace(self, step=self._shared_step(curve, largest_point))
        method._run_ahead(curve, probabilities)
        return pointwise.pointwise_envelope(method.distribution, curve, probabilities)

    def _shared_step(self, curve: Curve, largest_point: Response) -> float:
        """Return the difference step of the point that moves most.

        It serves all points, so that they share the runs of one gradient.
        """
        first_step = self._surface(largest_point).first_step()
        with contextlib.suppress(ConvergenceError):  # these runs only show which points move
            FiniteDifferences(largest_point, first_step, self.noise).at_means()
        most_variable_point = curve.point(int(pointwise.observed_ranges(curve).argmax()))
        return self._surface(most_variable_point).at_means(first_step).step

    @abstractmethod
    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level of a scalar output at each probability."""

    @abstractmethod
    def _mode_reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure of a single limit state."""

    def _estimate_runs_with_gradients(self, variables: int, levels: int) -> int | None:
        """Estimate the runs if the model offers gradients, each of which costs as one variable."""
        if self.step:
            return self.estimate_runs(variables, levels)
        return (self.estimate_runs(1, levels) or 0) + USUAL_CHECK_RUNS

    def _run_ahead(self, curve: Curve, probabilities: Array) -> None:
        """Make runs that the curve's points will need, in batches that workers can share."""

    def _system_warnings(
        self, response: Response, modes: Sequence[ReliabilityResult], system: ReliabilityResult
    ) -> list[str]:
        """Return warnings about how the modes were joined. By default that is not checked."""
        return []

    def _surface(self, response: Response) -> FiniteDifferences:
        return FiniteDifferences(response, self.step, self.noise)
