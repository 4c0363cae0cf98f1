"""CalculiX, as a backend for any FE problem and as a model of a user's own deck."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import probfe
from probfe_plugins.calculix.model import DeckModel

if TYPE_CHECKING:
    from probfe.fe import Backend


def _backend(
    executable: str | None = None,
    timeout: float | None = None,
    folder: Path | None = None,
    keep: bool = False,
) -> "Backend":
    from probfe_plugins.calculix.backend import CalculixBackend  # meshio loads slowly

    return CalculixBackend(executable, timeout, folder, keep)


@probfe.hookimpl
def probfe_backends() -> dict[str, Callable[..., "Backend"]]:
    return {"calculix": _backend}


@probfe.hookimpl
def probfe_models() -> dict[str, Callable[..., probfe.Model]]:
    return {"calculix": DeckModel}
