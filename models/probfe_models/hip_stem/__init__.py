"""The hip stem of Easley et al. (2007), in a fatigue test with its distal third held."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import probfe
from probfe_models.hip_stem.beam import BeamStem


def _hip_stem(
    backend: Any = "skfem", elements: int = 6000, output_tolerance: float | None = None
) -> probfe.Model:
    from probfe_models.hip_stem.model import HipStem  # meshio loads only when it is needed

    return HipStem(backend, elements, output_tolerance)


@probfe.hookimpl
def probfe_models() -> dict[str, Callable[..., probfe.Model]]:
    return {"hip-stem": _hip_stem, "hip-stem-beam": BeamStem}


@probfe.hookimpl
def probfe_examples() -> dict[str, Path]:
    return {path.stem: path for path in Path(__file__).parent.glob("*.toml")}
