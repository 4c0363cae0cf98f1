"""Importance sampling of a surrogate in many variables, with a density shifted in few directions.

A density that is fitted in all n variables needs many more than n samples. So it is fitted in the
span of the gradients, and the other directions are drawn from the standard normal. If that fails,
as it does for an event that a sum of many squares drives, all the variables are used after all.
"""

import math

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gradients.surrogate import GradientSurrogate
from probfe.methods.common import gaussian_mixture, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.weighted_samples import Event, Sample, TailEstimate
from probfe.methods.sampling import adaptive_importance

# These are heuristics.
#: A rarer event is not followed.
NEGLIGIBLE_PROBABILITY = 1e-20
_PLAIN_SAMPLES = 600
_TRIAL_SAMPLES = 2000
_TRIALS = 2
_SAMPLES = 8000
_MAX_COV = 0.08  # of that many samples; above it, the subspace does not describe the event
_PLAIN_SAMPLES_PER_VARIABLE = 10  # for a density in all the variables
_MAX_PLAIN_NUMBERS = 2_000_000
_MAX_SAMPLES = 200_000
_MAX_NUMBERS = 10_000_000  # in the samples of one estimate: 80 MB


class SurrogateSampler:
    """Estimates of one event on the surrogate as it is now."""

    def __init__(
        self, surrogate: GradientSurrogate, event: Event, generator: np.random.Generator
    ) -> None:
        self._surrogate = surrogate
        self._generator = generator
        self._basis = surrogate.subspace()
        self._size = self._basis.shape[1]
        self._event, self._density = self._adapt(event, _PLAIN_SAMPLES)
        #: An estimate that is good to a few per cent.
        self.rough = self._estimate(_SAMPLES)
        if _MAX_COV < self.rough.cov < math.inf:
            self._basis = np.eye(self._size)
            count = min(_PLAIN_SAMPLES_PER_VARIABLE * self._size, _MAX_PLAIN_NUMBERS // self._size)
            self._event, self._density = self._adapt(event, max(count, _PLAIN_SAMPLES))
            self.rough = self._estimate(_SAMPLES)

    def precise(self, cov: float) -> TailEstimate:
        """Estimate the probability to this coefficient of variation, as far as memory allows."""
        wanted = len(self.rough.sample) * (self.rough.cov / cov) ** 2
        return self._estimate(int(np.clip(wanted, _SAMPLES, _MAX_SAMPLES)))

    def _complete(self, y: Array) -> Array:
        """Return points with these coordinates in the subspace, and random ones across it."""
        if y.shape[1] == self._size:
            return y @ self._basis
        u = self._generator.standard_normal((len(y), self._size))
        u += (y - u @ self._basis.T) @ self._basis
        return u

    def _values(self, y: Array) -> Array:
        return self._surrogate(self._complete(y))

    def _adapt(self, event: Event, count: int) -> tuple[Event, Mixture]:
        """Return the rarer of the event and its complement, and a density that covers it."""
        generator = self._generator
        dimension = len(self._basis)
        y = generator.standard_normal((count, dimension))
        values = self._values(y)
        event = event.on_rarer_side(values)
        mixture, probability = adaptive_importance.initial_density(
            self._values, event, y, values, generator, NEGLIGIBLE_PROBABILITY
        )
        for _ in range(_TRIALS):
            density = gaussian_mixture.defensive_mixture(mixture, dimension, probability)
            y, weights = density.draw(max(_TRIAL_SAMPLES, 2 * count), generator)
            trial = weighted_samples.estimate_from_sample(
                event, Sample(y, weights, self._values(y))
            )
            inside = trial.event.contains(trial.sample.values)
            if not trial.probability:
                break
            mixture = gaussian_mixture.fit_mixture(y, weights * inside, generator)
            probability = trial.probability
        return event, gaussian_mixture.defensive_mixture(mixture, dimension, probability)

    def _estimate(self, count: int) -> TailEstimate:
        y, weights = self._density.draw(min(count, _MAX_NUMBERS // self._size), self._generator)
        u = self._complete(y)
        sample = Sample(u, weights, self._surrogate(u))
        return weighted_samples.estimate_from_sample(self._event, sample)
