"""The finite element model of the ceramic head."""

import logging
import numbers
from collections.abc import Mapping
from typing import Any

import meshio
import numpy as np

from probfe import Input, InputError, Output, brittle, fe, peak_of
from probfe.toolkit import refuse_unknown
from probfe_models.ceramic_head.mesh import Template, build_template

_LOGGER = logging.getLogger(__name__)

#: Raise this when a change alters any output, so that stored runs are made again.
REVISION = 1
_MIN_ELEMENTS = 1000
_MAX_ELEMENTS = 1_000_000
# An output must be finite, so this stands for no risk. e^-700 is near the smallest float.
_MIN_LOG_RISK = -700.0


class CeramicHead(fe.FEModel):
    """The model "ceramic-head": a femoral head in the burst jig of Fuis and Navrat.

    A pressure acts in the bore, and the head rests in a cone. A quarter of it is meshed.
    `inputs` and `outputs` list the quantities with their units.

    Parameters
    ----------
    backend : str, mapping or Backend, default "skfem"
        The solver: its name, or a mapping of its `name` and options.
    elements : int, default 16000
        About how many ten-node tetrahedra to use, from 1,000 to 1,000,000.
    criterion : str, default "max-principal"
        How a multiaxial stress counts toward the risk: one of `probfe.brittle.CRITERIA`.
    output_tolerance : float, optional
        The relative error that a sampled run's outputs may have, such as 1e-3. It lets the
        backend use a faster, reduced solution. By default every run is solved in full.

    Raises
    ------
    InputError
        If an option is out of range, or the backend or the criterion is unknown.
    """

    inputs = {  # noqa: RUF012
        "pressure": Input(100.0, "MPa", "in the bore"),
        "diameter": Input(28.0, "mm", "of the ball"),
        "bore_diameter": Input(12.6, "mm", "at the bore's bottom"),
        "bore_depth": Input(15.0, "mm", "from the base"),
        "taper": Input(0.1, "", "growth of the bore's diameter per length"),
        "base": Input(10.0, "mm", "distance from the ball's centre to its flat base"),
        "fillet": Input(0.5, "mm", "radius at the bore's bottom"),
        "E": Input(416_000.0, "MPa", "Young's modulus"),
        "nu": Input(0.23, "", "Poisson's ratio"),
        "modulus": Input(5.3058, "", "Weibull modulus"),
        "scale": Input(583.7, "MPa", "Weibull scale, for 1 mm^3"),
        "threshold": Input(0.0, "MPa", "stress below which nothing fails"),
    }
    outputs = {  # noqa: RUF012
        "peak_stress": Output("MPa", "largest principal stress on the bore's surface"),
        "hoop_strain": Output("", "round the outside at the rim, where it is largest"),
        "failure_probability": Output("", "of the whole head, from its flaws"),
        "log_risk": Output("", "log(-log(1 - failure_probability))"),
    }
    peak_outputs = ("peak_stress",)

    def __init__(
        self,
        backend: Any = "skfem",
        elements: int = 16_000,
        criterion: str = "max-principal",
        output_tolerance: float | None = None,
    ) -> None:
        if not isinstance(elements, numbers.Real) or not _MIN_ELEMENTS <= elements <= _MAX_ELEMENTS:
            raise InputError(
                f"elements must be from {_MIN_ELEMENTS} to {_MAX_ELEMENTS:,}, not {elements!r}."
            )
        refuse_unknown("criterion", [criterion], brittle.CRITERIA)
        super().__init__(backend, output_tolerance)
        self._template: Template = build_template(int(elements))
        self._criterion: str = criterion
        self._elements: int = int(elements)
        _LOGGER.info("Meshed the ceramic head with %d elements", len(self._template.cells))

    def identity(self) -> Any:
        """Return all that decides the outputs besides the inputs, as a key for stored runs."""
        return "ceramic-head", REVISION, self._elements, self._criterion, self.backend

    def refined(self) -> "CeramicHead":
        """Return the same model with four times the elements."""
        return CeramicHead(self.backend, min(4 * self._elements, _MAX_ELEMENTS), self._criterion)

    def problem(self, values: Mapping[str, float], /) -> fe.Problem:
        """Build the loaded head for a value of every input.

        The cone has no friction. It acts as a pressure on the seat that balances the bore's.
        """
        mesh = self._template.morph(values)
        material = fe.Material(values["E"], values["nu"])
        bore_force = _axial_force_of_unit_pressure(mesh, material, "bore")
        seat_force = _axial_force_of_unit_pressure(mesh, material, "seat")
        seat_pressure = -values["pressure"] * bore_force / seat_force
        return fe.Problem(
            mesh,
            material,
            supports=[fe.Support("x=0", "x"), fe.Support("y=0", "y"), fe.Support("pole", "z")],
            loads=[fe.Pressure("bore", values["pressure"]), fe.Pressure("seat", seat_pressure)],
            length_unit="mm",
            symmetry=4,
        )

    def measure(self, solution: fe.Solution, values: Mapping[str, float], /) -> dict[str, float]:
        """Read the peak stress and the hoop strain, and integrate the risk of rupture."""
        material = brittle.WeibullMaterial(values["modulus"], values["scale"], values["threshold"])
        link = brittle.weakest_link(solution, material, self._criterion)
        # The hoop strain is the radial displacement over the radius, averaged round the rim.
        rim = self._template.node_sets["rim"]
        radial = solution.mesh.points[rim, :2]
        hoop_strain = np.vdot(radial, solution.displacement[rim, :2]) / np.vdot(radial, radial)
        return {
            "peak_stress": peak_of(fe.principal_stresses(solution.stress.at_nodes("bore"))[:, 0]),
            "hoop_strain": float(hoop_strain),
            "failure_probability": link.pf,
            "log_risk": max(link.log_risk, _MIN_LOG_RISK),
        }


def _axial_force_of_unit_pressure(mesh: meshio.Mesh, material: fe.Material, surface: str) -> float:
    problem = fe.Problem(mesh, material, loads=[fe.Pressure(surface, 1)])
    return problem.nodal_forces[:, 2].sum()
