"""The finite element model of the hip stem."""

import logging
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from probfe import InputError, fe, peak_of
from probfe.toolkit import Array, peak_values_are_wanted
from probfe_models.hip_stem.inputs import INPUTS, OUTPUTS
from probfe_models.hip_stem.mesh import Template, build_template
from probfe_models.hip_stem.shape import build_centreline

_LOGGER = logging.getLogger(__name__)

#: Raise this when a change alters any output, so that stored runs are made again.
REVISION = 1
_MIN_ELEMENTS = 500
_MAX_ELEMENTS = 3_000_000


class HipStem(fe.FEModel):
    """The model "hip-stem": a round stem in a fatigue test, after Easley et al. (2007).

    The distal third is clamped, and a force on the head acts along the shaft toward the tip.
    `inputs` and `outputs` list the quantities with their units.

    Parameters
    ----------
    backend : str, mapping or Backend, default "skfem"
        The solver: its name, or a mapping of its `name` and options.
    elements : int, default 6000
        About how many ten-node tetrahedra to use, from 500 to 3,000,000.
    output_tolerance : float, optional
        The relative error that a sampled run's outputs may have, such as 1e-3. It lets the
        backend use a faster, reduced solution. By default every run is solved in full.

    Raises
    ------
    InputError
        If an option is out of range, or the backend is unknown.
    """

    inputs = INPUTS
    outputs = OUTPUTS
    peak_outputs = ("peak_stress", "peak_tension")

    def __init__(
        self, backend: Any = "skfem", elements: int = 6000, output_tolerance: float | None = None
    ) -> None:
        if not isinstance(elements, numbers.Real) or not _MIN_ELEMENTS <= elements <= _MAX_ELEMENTS:
            raise InputError(
                f"elements must be from {_MIN_ELEMENTS} to {_MAX_ELEMENTS:,}, not {elements!r}."
            )
        super().__init__(backend, output_tolerance)
        self._elements: int = int(elements)
        nominal = self.complete({})
        centreline = build_centreline(nominal)
        self._template: Template = build_template(centreline, nominal["d"], self._elements)
        _LOGGER.info("Meshed the hip stem with %d elements", len(self._template.cells))

    def identity(self) -> Any:
        """Return all that decides the outputs besides the inputs, as a key for stored runs."""
        return "hip-stem", REVISION, self._elements, self.backend

    def refined(self) -> "HipStem":
        """Return the same model with elements half as wide."""
        return HipStem(self.backend, min(8 * len(self._template.cells), _MAX_ELEMENTS))

    def problem(self, values: Mapping[str, float], /) -> fe.Problem:
        """Build the clamped and loaded stem for a value of every input."""
        return fe.Problem(
            self._template.morph(build_centreline(values), values["d"]),
            fe.Material(values["E"], values["nu"]),
            supports=[fe.Support("held")],
            loads=[fe.Force("head", (0.0, 0.0, -values["load"]))],
            length_unit="mm",
        )

    def measure(self, solution: fe.Solution, values: Mapping[str, float], /) -> dict[str, float]:
        """Read the peak stresses on the gauge length, and the displacement of the head."""
        stress = solution.stress.at_nodes("gauge")
        return {
            "peak_stress": peak_of(fe.von_mises(stress)),
            "peak_tension": _largest_principal_stress(stress),
            "head_displacement": float(np.linalg.norm(solution.mean_displacement("head"))),
        }


def _largest_principal_stress(stress: Array) -> float:
    """Return the largest principal stress at any of these nodes.

    Eigenvalues are slow, so the nodes that cannot have it are left out by Gershgorin's bound.
    """
    if peak_values_are_wanted():
        return peak_of(fe.principal_stresses(stress)[:, 0])
    largest_normal = np.maximum(np.maximum(stress[:, 0], stress[:, 1]), stress[:, 2])
    upper_bounds = largest_normal + np.abs(stress[:, 3:]) @ np.ones(3)
    candidates = stress[upper_bounds >= largest_normal.max()]
    return float(fe.principal_stresses(candidates)[:, 0].max())
