"""The finite element model of the implanted femur."""

import copy
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from probfe import DomainError, InputError, fe
from probfe.toolkit import check_integer, positive, refuse_unknown, within
from probfe_models.femur import measures
from probfe_models.femur.inputs import select_inputs, select_outputs
from probfe_models.femur.loads import ACTIVITIES, build_forces
from probfe_models.femur.mesh import Template, build_template

_LOGGER = logging.getLogger(__name__)

#: Raise this when a change alters any output, so that stored runs are made again.
REVISION = 1
_MIN_ELEMENTS = 5000
_MAX_ELEMENTS = 500_000
# The range of the compliant layer's thickness, in mm. It is meshed with one element through it.
_THINNEST_LAYER = 0.2
_THICKEST_LAYER = 2


class Femur(fe.FEModel):
    """The model "femur": a left proximal femur with a stem, under joint and muscle forces.

    It is drawn to ordinary proportions, and is validated for no clinical decision. `inputs` and
    `outputs` list the quantities with their units. They depend on `fixation` and `interface`.

    Parameters
    ----------
    fixation : {"cemented", "cementless"}, default "cemented"
        Whether the stem lies in a mantle of cement, or fills its cavity in the bone.
    interface : {"bonded", "elastic", "friction"}, default "bonded"
        What is at the stem's surface: a bond, a layer of soft elements, or contact with friction.
    activity : {"walking", "stairs", "standing"}, default "walking"
        The load case.
    backend : str, mapping or Backend, default "skfem"
        The solver: its name, or a mapping of its `name` and options.
    elements : int, default 15000
        About how many ten-node tetrahedra to use, from 5,000 to 500,000.
    increments : int, default 4
        The number of load increments, with friction.
    penalty : float, default 100
        The `penalty` of the contact, with friction. See `probfe.fe.Contact`.
    output_tolerance : float, optional
        The relative error that a sampled run's outputs may have, such as 0.01. It lets the
        backend use a faster, reduced solution. Trials with friction are always solved in full.

    Raises
    ------
    InputError
        If an option is unknown or out of range.
    """

    def __init__(
        self,
        fixation: str = "cemented",
        interface: str = "bonded",
        activity: str = "walking",
        backend: Any = "skfem",
        elements: int = 15_000,
        increments: int = 4,
        penalty: float = 100.0,
        output_tolerance: float | None = None,
    ) -> None:
        refuse_unknown("fixation", [fixation], ["cemented", "cementless"])
        refuse_unknown("interface", [interface], ["bonded", "elastic", "friction"])
        refuse_unknown("activity", [activity], ACTIVITIES)
        if not _MIN_ELEMENTS <= check_integer("elements", elements) <= _MAX_ELEMENTS:
            raise InputError(
                f"elements must be from {_MIN_ELEMENTS:,} to {_MAX_ELEMENTS:,}, not {elements}."
            )
        super().__init__(backend, output_tolerance)
        self.inputs = select_inputs(fixation, interface)
        self.outputs = select_outputs(fixation)
        self.peak_outputs = () if interface == "bonded" else ("micromotion",)
        self._interface = interface
        self._activity = activity
        self._increments = check_integer("increments", increments)
        self._penalty = positive("penalty", penalty)
        self._elements: int = int(elements)
        self._template: Template = build_template(fixation == "cemented", interface, self._elements)
        _LOGGER.info("Meshed the %s femur with %d elements", fixation, len(self._template.cells))

    def identity(self) -> Any:
        """Return all that decides the outputs besides the inputs, as a key for stored runs."""
        case = (self._template.cemented, self._interface, self._activity)
        discretisation = (self._elements, self._increments, self._penalty)
        return "femur", REVISION, case, discretisation, self.backend

    def refined(self) -> "Femur":
        """Return the same model with three times the elements."""
        finer = copy.copy(self)
        finer._elements = min(3 * self._elements, _MAX_ELEMENTS)
        finer._template = build_template(self._template.cemented, self._interface, finer._elements)
        return finer

    def problem(self, values: Mapping[str, float], /) -> fe.Problem:
        """Build the held and loaded femur for a value of every input."""
        materials = {}
        for part in self._template.parts:
            with within(f"E_{part}"):
                materials[part] = fe.Material(values[f"E_{part}"], measures.POISSON_RATIO)
        contacts = []
        if self._interface == "elastic":
            _check_layer_thickness(values["layer_thickness"])
        elif self._interface == "friction":
            contact = fe.Contact(
                "stem_face",
                "bed_face",
                values["friction"],
                clearance=-values["interference"],
                penalty=self._penalty,
            )
            contacts.append(contact)
        return fe.Problem(
            self._template.morph(values),
            materials,
            supports=[fe.Support("held")],
            loads=build_forces(self._activity, values),
            interfaces=contacts,
            increments=self._increments,
            length_unit="mm",
        )

    def measure(self, solution: fe.Solution, values: Mapping[str, float], /) -> dict[str, float]:
        """Read the stresses in the stem's bed, the micromotion and the head's displacement."""
        if self._template.cemented:
            outputs = measures.measure_cement(solution, values["E_cement"])
        else:
            outputs = measures.measure_bone(solution, values["E_cancellous"])
        if self._interface == "elastic":
            outputs["micromotion"] = measures.layer_micromotion(solution, self._template)
        else:
            outputs["micromotion"] = measures.contact_micromotion(solution)
        outputs["head_displacement"] = float(np.linalg.norm(solution.mean_displacement("head")))
        return outputs


def _check_layer_thickness(thickness: float) -> None:
    if not _THINNEST_LAYER <= thickness <= _THICKEST_LAYER:
        raise DomainError(
            f"layer_thickness must be from {_THINNEST_LAYER} to {_THICKEST_LAYER}, not "
            f"{thickness:g}. For a stiffer or softer layer, change E_layer."
        )
