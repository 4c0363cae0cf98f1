"""The power transforms (Box and Cox 1964) under which a part of a response becomes simple.

A stress is often a product of powers of the variables, so its logarithm is nearly a plane. The
square of a von Mises stress is quadratic in the loads. The inverse square of a resonance peak is a
smooth valley, however narrow the peak is.
"""

from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array

IDENTITY = 1
LOGARITHM = 0
INVERSE_SQUARE = -2
POWERS = (IDENTITY, LOGARITHM, 2, INVERSE_SQUARE)

_MAX_EXPONENT = 100  # This keeps a far extrapolation of a logarithm finite.
# A negative power may be predicted at or below zero, where the part would be infinite. It then
# levels off at the greater of these multiples of its median and of its greatest run (heuristics).
_CEILING_OVER_MEDIAN = 300
_CEILING_OVER_GREATEST = 3


@dataclass(frozen=True, eq=False)
class PowerTransform:
    """One power of some parts. Each array of values has a row a point and a column a part."""

    power: int
    #: The value by which each part is divided first, and the ratio to it at which it levels off.
    medians: Array
    ceilings: Array

    @classmethod
    def of(cls, power: int, values: Array) -> "PowerTransform":
        """Scale the transform to some runs. Any power but one needs `keeps_sign` of them."""
        if power == IDENTITY:
            return cls(power, np.ones(values.shape[1]), np.full(values.shape[1], np.inf))
        medians = np.median(values, axis=0)
        greatest = (values / medians).max(axis=0)
        ceilings = np.maximum(_CEILING_OVER_MEDIAN, _CEILING_OVER_GREATEST * greatest)
        return cls(power, medians, ceilings)

    def with_ceilings_of(self, other: "PowerTransform") -> "PowerTransform":
        """Return the same transform, which levels off where one scaled to more runs does."""
        ceilings = other.ceilings * other.medians / self.medians
        return PowerTransform(self.power, self.medians, ceilings)

    def forward(self, values: Array) -> Array:
        """Transform values of the parts."""
        if self.power == IDENTITY:
            return values
        if self.power == LOGARITHM:
            return np.log(values / self.medians)
        return ((values / self.medians) ** self.power - 1) / self.power

    def inverse(self, transformed: Array) -> Array:
        """Convert transformed values back. It is monotonic, and finite for every argument."""
        if self.power == IDENTITY:
            return transformed
        if self.power == LOGARITHM:
            return self.medians * np.exp(np.clip(transformed, -_MAX_EXPONENT, _MAX_EXPONENT))
        powers = 1 + self.power * transformed
        if self.power > 0:
            return self.medians * np.maximum(powers, 0) ** (1 / self.power)
        # Beyond the ceiling it still rises a little, so that samples there can be ranked.
        least = self.ceilings**self.power
        powers = np.maximum(powers, least) / (1 + np.maximum(least - powers, 0))
        return self.medians * powers ** (1 / self.power)

    def log_jacobian(self, values: Array) -> Array:
        """Return, for each part, the sum over the runs of the log of the transform's slope."""
        if self.power == IDENTITY:
            return np.zeros(values.shape[1])
        log_ratios = np.log(values / self.medians).sum(axis=0)
        return (self.power - 1) * log_ratios - len(values) * np.log(np.abs(self.medians))


def keeps_sign(values: Array) -> Array:
    """Return whether each part is positive in all runs, or negative in all."""
    return (values.min(axis=0) > 0) | (values.max(axis=0) < 0)


def prior_cost(power: int, part_count: int) -> float:
    """Return minus the log of a power's prior odds.

    A negative power predicts poles. Among many parts, some would favour one by chance, so its odds
    are taken as one in the number of parts.
    """
    return float(np.log(part_count)) + 1 if power < 0 else 0.0
