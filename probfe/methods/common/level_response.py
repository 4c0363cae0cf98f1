"""Present an output's distance from a level as a limit state.

A method for probabilities of failure can then find the probability of a tail of the output.
"""

from collections.abc import Sequence
from typing import Any, cast

from probfe.core.typing import Array
from probfe.methods.base import Response


def relative_to_level(response: Response, level: float) -> Response:
    """Return the output less a level. It shares the runs and their limit with the output."""
    return cast(Response, _LevelResponse(response, level))


class _LevelResponse:
    """A response whose values are shifted. Its derivatives and all else are unchanged."""

    def __init__(self, response: Response, level: float) -> None:
        self._response = response
        self._level = level

    def __getattr__(self, name: str) -> Any:
        return getattr(self._response, name)

    def __call__(self, u: Array) -> Array:
        return self._response(u) - self._level

    def at(self, x: Array) -> Array:
        return self._response.at(x) - self._level

    def sample(self, u: Array) -> Array:
        return self._response.sample(u) - self._level

    def modes(self, u: Array) -> Array:
        return self._response.modes(u) - self._level

    def attempt(self, u: Array) -> Array:
        return self._response.attempt(u) - self._level

    def mode(self, index: int) -> "_LevelResponse":
        return self

    def record(
        self, pf: float, interval: Sequence[float] | None = None, runs: int | None = None
    ) -> None:
        """Record nothing, since a distribution has no history of pf."""
