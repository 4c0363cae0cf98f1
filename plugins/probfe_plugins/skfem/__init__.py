"""The `skfem` backend: linear elasticity on scikit-fem's elements, tuned for repeated trials."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import probfe

if TYPE_CHECKING:
    from probfe.fe import Backend


def _backend() -> "Backend":
    from probfe_plugins.skfem.backend import SkfemBackend  # numba and scikit-fem load slowly

    return SkfemBackend()


@probfe.hookimpl
def probfe_backends() -> dict[str, Callable[..., "Backend"]]:
    return {"skfem": _backend}
