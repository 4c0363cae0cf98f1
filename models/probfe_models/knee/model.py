"""The knee simulator as a model: its inputs, its outputs and its options."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import probfe
from probfe import DomainError, Input, InputError, Output
from probfe.toolkit import check_integer, create, file_digest, number
from probfe_models.knee import implant
from probfe_models.knee.cycle import Joint
from probfe_models.knee.design import Design
from probfe_models.knee.foundation import Foundation
from probfe_models.knee.measures import Cycle, measure_cycle
from probfe_models.knee.rig import Rig
from probfe_models.knee.vectors import multiply, rotation_matrix
from probfe_models.knee.waveforms import sample_drives

FilePath = str | os.PathLike[str]

#: Raise this when a change alters any output, so that stored runs are made again.
REVISION = 1
_CURVE_POINTS = 80  # an output that is a curve has this many, as in Easley et al. (2007)
_MAX_STEPS = 100 * _CURVE_POINTS
_FINEST_RESOLUTION = 0.1  # mm
_COARSEST_RESOLUTION = 2
_WEAR_CYCLES = 1e6
_MM_PER_M = 1000
_OVER_CYCLE: dict[str, Any] = {
    "axis": tuple(100 * i / _CURVE_POINTS for i in range(_CURVE_POINTS)),
    "axis_name": "% of the gait cycle",
}


class Knee(probfe.Model):
    """The model "knee": a total knee replacement in a force-controlled simulator.

    It follows section 4 of Easley et al. (2007). Both components are rigid, and touch through an
    elastic foundation with friction. `inputs` and `outputs` list the quantities with their units.
    In their names, AP is anterior-posterior, ML medial-lateral, IS inferior-superior,
    FE flexion-extension, IE internal-external, and VV varus-valgus.

    Parameters
    ----------
    design : mapping, optional
        Changes to the default implant, in mm: `distal_radius`, `posterior_radius`,
        `coronal_radius`, `insert_sagittal_radius`, `insert_coronal_radius` and `spacing`; and in
        degrees, `transition`.
    femoral, insert : str or path-like, optional
        Your own two STL files, in place of a design. Each may have its own origin.
    length_unit : str, default "mm"
        The unit of those files.
    axes : mapping, optional
        Their directions. The default is `{"anterior": "+x", "medial": "+y", "up": "+z"}`.
    waveforms : str or path-like, optional
        A table of the time, flexion (degrees), axial force (N), AP force (N) and IE torque (N m)
        over one cycle. The default waveforms resemble those of ISO 14243-1.
    resolution : float, default 0.5
        The width of a cell of the foundation, from 0.1 to 2 mm.
    steps : int, default 160
        The number of steps in a cycle: a multiple of 80, up to 8000.

    Raises
    ------
    InputError
        If an option is out of range, a file cannot be used, or the surfaces do not fit together.
    """

    inputs = {  # noqa: RUF012
        "FEax_AP": Input(0.0, "mm", "flexion axis, anterior of the condyles' lowest points"),
        "FEax_IS": Input(25.4, "mm", "flexion axis, above those points"),
        "IEax_AP": Input(7.62, "mm", "tibial axis, anterior of those points"),
        "IEax_ML": Input(0.0, "mm", "tibial axis, medial of their middle"),
        "Init_Fem_FE": Input(0.0, "degrees", "flexion of the femoral component on its axle"),
        "Fem_IE": Input(0.0, "degrees", "its internal rotation on the axle"),
        "Insert_Tilt": Input(0.0, "degrees", "posterior slope of the insert"),
        "Insert_VV": Input(0.0, "degrees", "varus of the insert: its medial side is lower"),
        "spring_ML": Input(28.7, "mm", "distance of the springs from the tibial axis"),
        "K": Input(5.21, "N/mm", "stiffness of each of the four springs"),
        "ML_Load": Input(60.0, "%", "share of the axial force on the medial condyle"),
        "friction": Input(0.04, "", "Coulomb's coefficient"),
        "E_insert": Input(463.0, "MPa", "modulus of the polyethylene"),
        "nu_insert": Input(0.46, "", "its Poisson's ratio"),
        "thickness": Input(10.0, "mm", "thickness of the insert"),
        "wear_factor": Input(2.6e-7, "mm^3/(N m)", "Archard's wear factor"),
    }
    outputs = {  # noqa: RUF012
        "ap_translation": Output("mm", "of the tibia, anterior", **_OVER_CYCLE),
        "ie_rotation": Output("degrees", "of the tibia, internal", **_OVER_CYCLE),
        "contact_pressure": Output("MPa", "the peak", **_OVER_CYCLE),
        "contact_area": Output("mm^2", "of both condyles", **_OVER_CYCLE),
        "sliding_distance": Output("mm", "in one cycle, averaged over the contact by load"),
        "wear_volume": Output("mm^3", "in a million cycles"),
        "wear_depth": Output("mm", "in a million cycles, where it is deepest"),
    }

    def __init__(
        self,
        design: Mapping[str, float] | None = None,
        femoral: FilePath | None = None,
        insert: FilePath | None = None,
        length_unit: str = "mm",
        axes: Mapping[str, str] | None = None,
        waveforms: FilePath | None = None,
        resolution: float = 0.5,
        steps: int = 160,
    ) -> None:
        cell_size = number("resolution", resolution)
        if not _FINEST_RESOLUTION <= cell_size <= _COARSEST_RESOLUTION:
            raise InputError(
                f"resolution must be from {_FINEST_RESOLUTION} to {_COARSEST_RESOLUTION} mm, "
                f"not {resolution}."
            )
        if check_integer("steps", steps) % _CURVE_POINTS != 0 or steps > _MAX_STEPS:
            raise InputError(
                f"steps must be a multiple of {_CURVE_POINTS}, up to {_MAX_STEPS}, not {steps}."
            )
        self._drives = sample_drives(waveforms, int(steps))

        if femoral is None and insert is None:
            shape = create(Design, design or {}, "the design")
            femoral_triangles = shape.femoral(cell_size / 2)
            insert_triangles = shape.insert(cell_size / 2)
            self._faces_backward = False
        elif femoral is None or insert is None or design:
            raise InputError("Give both femoral and insert as files, or else a design.")
        else:
            femoral_triangles = implant.read_component(femoral, length_unit, axes)
            insert_triangles = implant.read_component(insert, length_unit, axes)
            self._faces_backward = implant.faces_backward(femoral_triangles)
        nominal_foundation = _build_foundation(self.complete({}))
        self._implant = implant.seat_implant(
            femoral_triangles, insert_triangles, cell_size, nominal_foundation
        )

        # The paths are absolute, because the working folder may change before `refined` is called.
        self._refined_options: dict[str, Any] = {
            "design": design,
            "femoral": _absolute(femoral),
            "insert": _absolute(insert),
            "length_unit": length_unit,
            "axes": axes,
            "waveforms": _absolute(waveforms),
            "resolution": max(cell_size / 2, _FINEST_RESOLUTION),
            "steps": min(2 * steps, _MAX_STEPS),
        }
        # The files are read once, so the model depends on what they held at this moment.
        digests = [_digest(path) for path in (femoral, insert, waveforms)]
        dimensions = sorted((name, float(value)) for name, value in (design or {}).items())
        frame = (length_unit, sorted((axes or {}).items()))
        self._options = (dimensions, digests, frame, cell_size, int(steps))

    def identity(self) -> Any:
        """Return all that decides the outputs besides the inputs, as a key for stored runs."""
        return "knee", REVISION, self._options

    def refined(self) -> "Knee":
        """Return the same model with cells half as wide, and twice the steps."""
        return Knee(**self._refined_options)

    def cycle(self, point: Mapping[str, float] | None = None, /) -> Cycle:
        """Run the simulator until its motion repeats, and return every step of that cycle.

        Parameters
        ----------
        point : mapping, optional
            The values of the inputs. Those that are left out take their defaults.

        Returns
        -------
        Cycle
            All five motions, the contact's force and moment, and friction's work.

        Raises
        ------
        DomainError
            If an input is out of range.
        ModelError
            If the knee dislocates, has no equilibrium, or does not settle into a cycle.
        """
        # An integer among the floats would make numba compile the solver again for its type.
        values = {name: float(value) for name, value in self.complete(point or {}).items()}
        rig = self._build_rig(values)
        joint = Joint(self._implant.femoral, self._implant.insert, rig)
        return measure_cycle(joint, joint.run_cycles(self._drives))

    def evaluate(self, point: Mapping[str, float] | None = None, /) -> dict[str, Any]:
        """Compute the outputs. Inputs that are left out take their defaults."""
        cycle = self.cycle(point)
        stride = len(cycle.percent) // _CURVE_POINTS
        outputs: dict[str, Any] = {
            name: getattr(cycle, name)[::stride]
            for name, output in self.outputs.items()
            if output.axis
        }
        # Archard's law: the depth of wear is the wear factor times pressure times sliding distance.
        wear_factor = self.complete(point or {})["wear_factor"]
        wear_depths = _WEAR_CYCLES * wear_factor * cycle.rubbing / _MM_PER_M
        outputs["sliding_distance"] = float(cycle.sliding.sum())
        outputs["wear_volume"] = float(wear_depths @ cycle.areas)
        outputs["wear_depth"] = float(wear_depths.max())
        return outputs

    def cautions(self, point: Mapping[str, float], /) -> Sequence[str]:
        """Warn if the user's femoral component seems to be mounted back to front."""
        if not self._faces_backward:
            return []
        return [
            "The femoral component is highest at the back, where its flange should be at the "
            "front. Check the sign of axes.anterior."
        ]

    def _build_rig(self, values: Mapping[str, float]) -> Rig:
        for name in ("K", "spring_ML", "friction", "wear_factor"):
            if values[name] < 0:
                raise DomainError(f"{name} must be zero or more, not {values[name]:g}.")
        if not 1 < values["ML_Load"] < 100:
            raise DomainError(f"ML_Load is in per cent, such as 60, not {values['ML_Load']:g}.")
        flexion, internal_rotation, slope, varus = np.radians(
            [values[name] for name in ("Init_Fem_FE", "Fem_IE", "Insert_Tilt", "Insert_VV")]
        )
        spacing = self._implant.spacing
        # Four springs act along x, each at the distance spring_ML from the tibial axis.
        spring_rate = 4 * values["K"]
        return Rig(
            femoral_mount=multiply(
                rotation_matrix(2, internal_rotation), rotation_matrix(1, -flexion)
            ),
            femoral_axis=(values["FEax_AP"], 0.0, values["FEax_IS"]),
            insert_mount=multiply(rotation_matrix(1, -slope), rotation_matrix(0, -varus)),
            insert_axis=(values["IEax_AP"], values["IEax_ML"], 0.0),
            springs=(spring_rate, 0.0, spring_rate * values["spring_ML"] ** 2),
            load_offset=(values["ML_Load"] / 100 - 0.5) * spacing,
            half_spacing=spacing / 2,
            foundation=_build_foundation(values),
        )


def _build_foundation(values: Mapping[str, float]) -> Foundation:
    """Return the foundation that stands for a thin layer which is bonded below."""
    modulus = values["E_insert"]
    nu = values["nu_insert"]
    thickness = values["thickness"]
    if not (modulus > 0 and thickness > 0 and 0 <= nu < 0.5):
        raise DomainError(
            "E_insert and thickness must be above zero, and nu_insert from 0 to below 0.5."
        )
    shear_stiffness = modulus / (2 + 2 * nu) / thickness
    normal_stiffness = shear_stiffness * (2 - 2 * nu) / (1 - 2 * nu)
    return Foundation(normal_stiffness, shear_stiffness, values["friction"])


def _absolute(path: FilePath | None) -> Path | None:
    return None if path is None else Path(path).absolute()


def _digest(path: FilePath | None) -> Any:
    return None if path is None else file_digest(Path(path))
