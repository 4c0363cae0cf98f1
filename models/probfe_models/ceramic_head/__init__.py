"""A ceramic femoral head in the burst jig of Fuis and Navrat."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import probfe


def _ceramic_head(
    backend: Any = "skfem",
    elements: int = 16_000,
    criterion: str = "max-principal",
    output_tolerance: float | None = None,
) -> probfe.Model:
    from probfe_models.ceramic_head.model import CeramicHead  # meshio loads only when it is needed

    return CeramicHead(backend, elements, criterion, output_tolerance)


@probfe.hookimpl
def probfe_models() -> dict[str, Callable[..., probfe.Model]]:
    return {"ceramic-head": _ceramic_head}


@probfe.hookimpl
def probfe_examples() -> dict[str, Path]:
    folder = Path(__file__).parent
    return {
        "ceramic-head": folder / "ceramic-head",
        "ceramic-head-scatter": folder / "ceramic-head-scatter.toml",
    }
