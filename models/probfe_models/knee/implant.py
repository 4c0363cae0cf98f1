"""Read the surfaces of an implant from files, and seat a pair of surfaces in the simulator."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from probfe import InputError, fe
from probfe.toolkit import Array, millimetres, refuse_unknown
from probfe_models.knee import surfaces
from probfe_models.knee.candidates import DEPTH
from probfe_models.knee.cycle import Joint
from probfe_models.knee.equilibrium import State
from probfe_models.knee.foundation import Foundation
from probfe_models.knee.rig import AP, ML, RISE, Rig
from probfe_models.knee.vectors import IDENTITY, ZERO

_LOGGER = logging.getLogger(__name__)

_DEFAULT_AXES = {"anterior": "+x", "medial": "+y", "up": "+z"}
# All the constants below are heuristics. Lengths are in mm.
# A component outside these sizes is probably in another unit.
_MIN_SIZE = 25.0
_MAX_SIZE = 200.0
# A femoral component that is higher than this has a flange, which shows where its front is.
_FLANGE_HEIGHT = 45
# The surface within this of a condyle's lowest point locates that condyle.
_LOWEST_PATCH_HEIGHT = 0.3
# The components are seated in extension, under an axial force of 500 N. Light springs along x and y
# hold a flat insert, on which any place would do. A stiff one keeps it from turning.
_SEATING_DRIVE = np.array([0.0, 500, 0, 0])
_SEATING_SPRINGS = (0.1, 0.1, 1e6)


@dataclass(frozen=True, eq=False)
class Implant:
    """Two surfaces that just touch in extension, and the distance between the condyles.

    The origin of both is midway between the condyles' lowest points.
    """

    femoral: surfaces.FemoralSurface
    insert: surfaces.InsertSurface
    spacing: float


def read_component(
    path: str | os.PathLike[str], unit: str, axes: Mapping[str, str] | None
) -> Array:
    """Return a file's triangles in mm, along anterior, medial and up. A left knee is mirrored."""
    to_simulator = _axes_matrix(axes or {})
    triangles = fe.read_surface(path) @ to_simulator.T * millimetres(unit)
    _LOGGER.info("Read %d triangles from %s", len(triangles), path)
    size = np.ptp(triangles, axis=(0, 1)).max()
    if not _MIN_SIZE <= size <= _MAX_SIZE:
        raise InputError(
            f"{path} is {size:.3g} mm across if it is in {unit}, which is no knee's size. "
            f"{_suggest_unit(size, unit)}"
        )
    return triangles


def _axes_matrix(axes: Mapping[str, str]) -> Array:
    """Return the matrix that carries a file's coordinates to anterior, medial and up."""
    refuse_unknown("axis", axes, _DEFAULT_AXES)
    matrix = np.zeros((3, 3))
    for row, (name, direction) in enumerate({**_DEFAULT_AXES, **axes}.items()):
        match = re.fullmatch(r"([+-]?)([xyz])", str(direction).lower().strip())
        if match is None:
            raise InputError(f'axes.{name} must read like "+x" or "-z", not {direction!r}.')
        sign, letter = match.groups()
        matrix[row, "xyz".index(letter)] = -1 if sign == "-" else 1
    if np.linalg.det(matrix) == 0:
        raise InputError("axes must give anterior, medial and up each an axis of its own.")
    return matrix


def _suggest_unit(size: float, given_unit: str) -> str:
    """Return advice that names a unit in which the component would have a knee's size."""
    for unit in ("m", "mm", "in", "cm"):
        scale = millimetres(unit) / millimetres(given_unit)
        if _MIN_SIZE <= size * scale <= _MAX_SIZE:
            return f'Is it in {unit}? Give length_unit = "{unit}".'
    return "Scale it."


def faces_backward(femoral: Array) -> bool:
    """Return whether a femoral component has a flange, and has it at the back."""
    corners = femoral.reshape(-1, 3)
    highest = corners[corners[:, 2].argmax()]
    has_flange = np.ptp(corners[:, 2]) > _FLANGE_HEIGHT
    return bool(has_flange and highest[0] < corners.mean(axis=0)[0])


def seat_implant(
    femoral_triangles: Array, insert_triangles: Array, cell_size: float, foundation: Foundation
) -> Implant:
    """Put the components together, each from its own frame, and press them until they rest."""
    lateral, medial = _locate_condyles(femoral_triangles)
    spacing = float(medial[1] - lateral[1])
    femoral = surfaces.resample_femoral(femoral_triangles - (medial + lateral) / 2, cell_size)
    insert_centre = np.mean(surfaces.bounding_box(insert_triangles), axis=0)
    insert = surfaces.resample_insert(insert_triangles - insert_centre, cell_size)
    rig = Rig(
        femoral_mount=IDENTITY,
        femoral_axis=ZERO,
        insert_mount=IDENTITY,
        insert_axis=ZERO,
        springs=_SEATING_SPRINGS,
        load_offset=0.0,
        half_spacing=spacing / 2,
        foundation=foundation,
    )
    rest = _press_together(Joint(femoral, insert, rig))
    height = -rest.position[RISE] - rest.indentation[DEPTH].mean()
    shift = np.array([rest.position[AP], rest.position[ML], height])
    return Implant(femoral, insert._replace(points=insert.points + shift), spacing)


def _press_together(joint: Joint) -> State:
    """Return the state of rest, or raise an InputError if a condyle does not bear properly."""
    rest = joint.settle(_SEATING_DRIVE) if len(joint.insert.points) else None
    if rest is None or rest.rides_on_edge or rest.indentation[DEPTH].min() <= 0:
        raise InputError(
            "The surfaces never touch on both condyles, or touch only at an edge. Check that axes "
            "says which way is anterior, medial and up, that the two files are not swapped, and "
            "that they are of one size."
        )
    return rest


def _locate_condyles(triangles: Array) -> list[Array]:
    """Return the middle of the lowest patch on the lateral side, and on the medial side."""
    centres = triangles.mean(axis=1)
    edges = triangles[:, 1:] - triangles[:, :1]
    # Only their ratios matter. The small term keeps the weights from all being zero.
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) + 1e-30
    is_medial = centres[:, 1] > (triangles[..., 1].min() + triangles[..., 1].max()) / 2
    condyles = []
    for side in (~is_medial, is_medial):
        if not side.any():
            raise InputError(
                "The femoral surface does not have both a medial and a lateral side. Check axes, "
                "and the file."
            )
        lowest = centres[side, 2].min()
        weights = areas[side] * np.maximum(lowest + _LOWEST_PATCH_HEIGHT - centres[side, 2], 0)
        condyles.append(np.r_[np.average(centres[side, :2], axis=0, weights=weights), lowest])
    return condyles
