"""Reliability problems in many variables, for the methods that use a model's own gradients.

`exact()` have exact answers. `like_parts()` are shaped like the peak stress of a part with a random
modulus field, and their answers come from conditional Monte Carlo. Neither set is held out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

import probfe
from probfe import Gamma, Input, Lognormal, Normal
from problems import (
    Problem,
    _expectation,
    _identical,
    _paraboloid,
    _power_law,
    _rotated,
    _series,
    _tail,
    _vector,
)

_STEP = 1e-5  # in standard deviations
_SAMPLES = 400_000
_BATCHES = 20


class WithGradients(probfe.Model):
    """A problem's function as a model that offers gradients, and counts each as one call.

    They are central differences over so short a step that they are exact to about nine digits.
    """

    offers_gradients = True

    def __init__(self, problem: Problem, g: Callable[..., float]) -> None:
        self.inputs = {name: Input() for name in problem.variables}
        self._problem = problem
        self._counted = g

    def evaluate(self, point: Mapping[str, Any], /) -> dict[str, float]:
        """Run the function."""
        return {"response": self._counted(**point)}

    def gradient(
        self, point: Mapping[str, float], outputs: Sequence[str], inputs: Sequence[str], /
    ) -> dict[str, dict[str, float]]:
        """Differentiate the function."""
        self._counted(**point)
        slopes = {}
        for name in inputs:
            step = _STEP * self._problem.variables[name].std
            ahead = self._problem.g(**{**point, name: point[name] + step})
            behind = self._problem.g(**{**point, name: point[name] - step})
            slopes[name] = (ahead - behind) / (2 * step)
        return {"response": slopes}


def exact() -> Iterator[Problem]:
    """Yield the problems that have exact answers."""
    normal = stats.norm()
    yield _paraboloid("trough, 100", 100, 2, 2.8, 0.3)
    yield _paraboloid("dome, 100", 100, 5, 4.0, -0.12)
    yield _paraboloid("shallow bowl, 100", 100, 40, 3.0, 0.02)
    yield _paraboloid("nearly certain, 50", 50, 3, -3.3, 0.1)
    yield _paraboloid("bowl, 12", 12, 3, 3.2, 0.2)
    yield _series("series, 100", 100, [3.0, 3.1, 3.3], [1, 3, 0.5])
    yield _series("steep series, 60", 60, [3.5, 3.7], [1, 40])
    yield _rotated(
        "parallel, 100", 100, lambda u: max(2 - u[0], 3 * (2.2 - u[1])), _tail([2, 2.2]).prod()
    )
    yield _rotated("two sides, 100", 100, lambda u: 3.4 - abs(u[0] - 0.1), _tail([3.3, 3.5]).sum())
    yield _rotated(
        "cubic, 100",
        100,
        lambda u: 3.5 - u[0] + 0.06 * u[1] ** 3,
        _expectation(lambda t: _tail(3.5 + 0.06 * t**3), normal),
    )
    yield _rotated(
        "fold, 100",
        100,
        lambda u: 3.5 - u[0] - 0.25 * abs(u[1] - 0.5),
        _expectation(lambda t: _tail(3.5 - 0.25 * abs(t - 0.5)), normal),
    )
    yield _rotated("very rare, 100", 100, lambda u: math.exp(1.4) - math.exp(u[0] / 5), _tail(7))
    yield _rotated("saturating, 30", 30, lambda u: math.tanh(3.6 - u[0]), _tail(3.6))
    yield _power_law("power law, 100", [(-0.95) ** i for i in range(100)], 0.1, 0.0, 3.5)
    yield _power_law("correlated, 30", [(-0.9) ** i for i in range(30)], 0.2, 0.4, 3.7)
    gamma = Gamma(mean=2, std=2**0.5)
    pf = stats.gamma(200).sf(250)
    yield _identical("sum of loads, 100", 100, gamma, lambda x: 250 - x.sum(), pf)


def _part(name: str, log_stress: Callable[[Any], Any], size: int = 98) -> Problem:
    """Make a strength less a load times a stress, whose logarithm depends on normal variables.

    Given those, the lognormal strength and load leave a normal tail, which is averaged.
    """
    variables: dict[str, Any] = {f"x{i}": Normal(mean=0, std=1) for i in range(size)}
    variables["strength"] = Lognormal(mean=100, cov=0.06)
    variables["load"] = Lognormal(mean=55, cov=0.12)
    log_variances = np.log1p([0.06**2, 0.12**2])
    log_margin = math.log(100 / 55) - (log_variances[0] - log_variances[1]) / 2
    generator = np.random.default_rng(0)
    pf = 0.0
    for _ in range(_BATCHES):
        x = generator.standard_normal((_SAMPLES // _BATCHES, size))
        pf += special.ndtr((log_stress(x) - log_margin) / math.sqrt(log_variances.sum())).mean()

    def g(strength: float, load: float, **x: float) -> float:
        return strength - load * math.exp(log_stress(_vector(x)))

    return Problem(name, variables, g, pf / _BATCHES)


def like_parts() -> Iterator[Problem]:
    """Yield the problems that are shaped like the stress in a part."""
    generator = np.random.default_rng(1)
    orders = np.arange(98)
    places = (np.arange(200) + 0.5) / 200
    amplitudes = 1 / (1 + orders / 6)
    # The modes of a field along a bar, with a standard deviation of about 1.
    field = np.cos(math.pi * np.outer(orders, places)) * amplitudes[:, None]
    field /= np.linalg.norm(field, axis=0).mean()
    first, second, third = np.linalg.qr(generator.standard_normal((98, 3))).Q.T
    noise = generator.standard_normal((98, 98))
    weak = 1e-4 * (noise + noise.T)

    def peak(scatter: float, width: float) -> Callable[[Any], Any]:
        shape = -(((places - 0.4) / width) ** 2)
        return lambda x: (shape + scatter * x @ field).max(axis=-1)

    def spots(gap: float, other: Any) -> Callable[[Any], Any]:
        return lambda x: np.maximum(0.08 * x @ first, x @ other - gap)

    yield _part("compliance", lambda x: np.log(np.exp(-0.25 * x @ field).mean(axis=-1)))
    yield _part("weak curvature", lambda x: 0.08 * x @ first + (x @ weak * x).sum(axis=-1))
    yield _part("sharp peak", peak(0.06, 0.1))
    yield _part("moving peak", peak(0.06, 0.5))
    yield _part("two close spots", spots(0.02, 0.07 * first + 0.04 * second))
    yield _part("two spots", spots(0.05, 0.09 * second))
    yield _part("steep hidden spot", spots(0.38, 0.2 * third))
    yield _part("mild, 500", lambda x: 0.004 * x.sum(axis=-1) + 0.004 * x[..., 0] ** 2, 498)
