"""Two sets of reliability problems, each with a plain scalar function that fails at or below zero.

`published()` are those of problems.json, which names each one's source. `second()` have exact
answers. Neither set is held out: `auto` was changed after it had been scored on each of them.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats

from probfe import Exponential, Gamma, Gumbel, Lognormal, Normal, Uniform, Weibull
from probfe.limit_states import expressions

BY_MEAN_AND_STD = {
    "normal": Normal,
    "lognormal": Lognormal,
    "gumbel": Gumbel,
    "exponential": Exponential,
    "weibull": Weibull,
}


class Parts(NamedTuple):
    """A model that returns the parts of a response by name, and the limit state of those."""

    outputs: Callable[..., dict[str, Any]]
    limit_state: str


@dataclass(frozen=True)
class Problem:
    """Random variables, a limit state `g` of them, and the reference probability of failure."""

    name: str
    variables: dict[str, Any]
    g: Callable[..., float]
    pf: float
    #: The correlations between the variables' normal scores.
    correlation: dict[tuple[str, str], float] = field(default_factory=dict)
    #: What makes the problem hard.
    kind: str = ""
    #: The study's option of that name.
    failed_runs: str = "stop"
    #: The same problem, for a model that shows the parts of its response.
    parts: Parts | None = None


def published() -> Iterator[Problem]:
    """Yield the problems of problems.json."""
    for entry in json.loads(Path(__file__).with_name("problems.json").read_text()):
        variables = {variable["name"]: distribution_of(variable) for variable in entry["variables"]}
        formula = expressions.parse(entry["g"])
        yield Problem(entry["name"], variables, scalar_function(formula), entry["pf"])


def distribution_of(variable: dict[str, Any]) -> Any:
    """Return the distribution that an entry of a file of problems describes."""
    if variable["dist"] == "uniform":
        return Uniform(low=variable["low"], high=variable["high"])
    return BY_MEAN_AND_STD[variable["dist"]](mean=variable["mean"], std=variable["std"])


def scalar_function(formula: expressions.Expression) -> Callable[..., float]:
    """Return a formula as a plain function of one point, so that `auto` takes it to be costly."""
    return lambda **x: float(formula(x))


def _rotated(name: str, size: int, g: Callable[[Any], float], pf: float) -> Problem:
    """Rotate a function of standard normal variables at random, and put it in odd units."""
    generator = np.random.default_rng([size, *name.encode()])
    rotation = stats.ortho_group.rvs(size, random_state=generator)
    stds = 10 ** generator.uniform(-3, 4, size)
    means = stds * generator.uniform(-20, 20, size)
    variables = {f"x{i}": Normal(mean=means[i], std=stds[i]) for i in range(size)}
    return Problem(name, variables, lambda **x: g(rotation @ ((_vector(x) - means) / stds)), pf)


def _vector(x: dict[str, float]) -> Any:
    return np.array([x[f"x{i}"] for i in range(len(x))])


def _tail(beta: Any) -> Any:
    """Return the probability that a standard normal variable exceeds `beta`."""
    return special.ndtr(-np.asarray(beta, dtype=float))


def _expectation(function: Callable[[float], float], distribution: Any) -> float:
    def integrand(t: float) -> float:
        return function(t) * distribution.pdf(t)

    low = distribution.ppf(1e-14)
    high = distribution.isf(1e-14)
    return integrate.quad(integrand, low, high, epsabs=0, limit=400)[0]


def _paraboloid(name: str, size: int, curved_axes: int, beta: float, curvature: float) -> Problem:
    """Make a limit state at the distance `beta`, with one curvature along some of the axes."""

    def g(u: Any) -> float:
        across = u[1 : curved_axes + 1]
        return beta - u[0] + curvature * across @ across / 2

    pf = _expectation(lambda t: _tail(beta + curvature * t / 2), stats.chi2(curved_axes))
    return _rotated(name, size, g, pf)


def _series(name: str, size: int, betas: list[float], scales: list[float]) -> Problem:
    """Make a series system of independent linear modes, each in a scale of its own."""
    pf = 1 - np.prod(1 - _tail(betas))
    return _rotated(name, size, lambda u: min(np.multiply(scales, betas - u[: len(betas)])), pf)


def _power_law(name: str, powers: list[float], cov: float, rho: float, beta: float) -> Problem:
    """Make a stress that is a product of powers of lognormal variables, each pair correlated."""
    size = len(powers)
    variables = {f"x{i}": Lognormal(mean=i + 1, cov=cov) for i in range(size)}
    correlation = {}
    if rho:
        correlation = {(f"x{i}", f"x{j}"): rho for i in range(size) for j in range(i)}
    variable_log_std = math.sqrt(math.log1p(cov**2))
    log_mean = powers @ (np.log(np.arange(1, size + 1)) - variable_log_std**2 / 2)
    variance_ratio = (1 - rho) * np.dot(powers, powers) + rho * sum(powers) ** 2
    log_std = variable_log_std * math.sqrt(variance_ratio)

    def g(**x: float) -> float:
        return 250 * (math.exp(beta * log_std) - math.exp(powers @ np.log(_vector(x)) - log_mean))

    return Problem(name, variables, g, _tail(beta), correlation)


def _identical(
    name: str, size: int, distribution: Any, g: Callable[[Any], float], pf: float
) -> Problem:
    """Make a problem whose variables are independent, and all have one distribution."""
    return Problem(
        name, {f"x{i}": distribution for i in range(size)}, lambda **x: g(_vector(x)), pf
    )


def second() -> Iterator[Problem]:
    """Yield the problems that have exact answers. A problem's name also seeds its rotation."""
    normal = stats.norm()
    yield _paraboloid("bowl, 3", 3, 2, 3.2, 0.4)
    yield _paraboloid("dome, 6", 6, 5, 4.0, -0.12)
    yield _paraboloid("trough, 15", 15, 2, 2.8, 0.3)
    yield _paraboloid("nearly certain, 4", 4, 3, -3.3, 0.1)
    yield _series("series, 2", 2, [3.5, 3.7], [1, 40])
    yield _series("series, 5", 5, [3.0, 3.1, 3.3], [1, 3, 0.5])
    yield _series("series, 8", 8, [4.0, 4.0], [1, 10])
    yield _rotated(
        "parallel, 4", 4, lambda u: max(2 - u[0], 3 * (2.2 - u[1])), _tail([2, 2.2]).prod()
    )
    yield _rotated(
        "(a | b) & c, 3",
        3,
        lambda u: max(min(2.5 - u[0], 2.7 - u[1]), 1.5 - u[2]),
        (1 - np.prod(1 - _tail([2.5, 2.7]))) * _tail(1.5),
    )
    yield _rotated("two sides, 10", 10, lambda u: 3.4 - abs(u[0] - 0.1), _tail([3.3, 3.5]).sum())
    yield _rotated("outside a ball, 3", 3, lambda u: 4.5 - math.hypot(*u), stats.chi(3).sf(4.5))
    yield _rotated(
        "inside a ball, 3",
        3,
        lambda u: math.hypot(u[0] - 4, u[1], u[2]) - 1.5,
        stats.ncx2(3, 16).cdf(1.5**2),
    )
    yield _rotated(
        "wave, 2",
        2,
        lambda u: 3.3 - u[0] + 0.5 * math.sin(3 * u[1]),
        _expectation(lambda t: _tail(3.3 + 0.5 * math.sin(3 * t)), normal),
    )
    yield _rotated(
        "cubic, 4",
        4,
        lambda u: 3.5 - u[0] + 0.06 * u[1] ** 3,
        _expectation(lambda t: _tail(3.5 + 0.06 * t**3), normal),
    )
    yield _rotated(
        "step, 3",
        3,
        lambda u: 4 - u[0] - (u[1] > 1),
        _tail(4) * _tail(-1) + _tail(3) * _tail(1),
    )
    yield _rotated("very rare, 5", 5, lambda u: math.exp(1.4) - math.exp(u[0] / 5), _tail(7))
    yield _rotated("saturating, 3", 3, lambda u: math.tanh(3.6 - u[0]), _tail(3.6))
    yield _rotated("six digits, 6", 6, lambda u: 371 - float(f"{362 + 3 * u[0]:.5e}"), _tail(3))
    yield _rotated(
        "noisy, 4",
        4,
        lambda u: 3 - u[0] + 0.1 * math.sin(1e5 * u[1]),
        _expectation(lambda t: _tail(3 + 0.1 * math.sin(t)), stats.uniform(0, 2 * math.pi)),
    )
    yield _power_law("correlated beam, 5", [1, 3, -1, -1, -3], 0.12, 0.4, 3.7)
    yield _power_law("wide scatter, 3", [1, -1, -2], 0.5, 0.0, 2.5)
    yield _power_law("many factors, 40", [(-0.85) ** i for i in range(40)], 0.1, 0.0, 3.1)
    gamma = Gamma(mean=2, std=2**0.5)
    yield _identical("sum of loads, 12", 12, gamma, lambda x: 45 - x.sum(), stats.gamma(24).sf(45))
    link = Weibull(mean=400, std=40)
    yield _identical("chain, 4", 4, link, lambda x: x.min() - 220, 1 - link.sf(220) ** 4)
    storm = Gumbel(mean=100, std=20)
    yield _identical("worst storm, 3", 3, storm, lambda x: 230 - x.max(), 1 - storm.cdf(230) ** 3)
    fit = Uniform(low=0, high=1)
    yield _identical("tolerance stack, 6", 6, fit, lambda x: x.sum() - 0.8, 0.8**6 / 720)
    yield _identical(
        "three of a hundred",
        100,
        Normal(mean=0, std=1),
        lambda x: 3.3 - x[7] + 0.15 * (x[40] ** 2 + x[83] ** 2),
        _expectation(lambda t: _tail(3.3 + 0.15 * t), stats.chi2(2)),
    )
