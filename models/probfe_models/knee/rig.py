"""Model the simulator's joints and springs.

The world's x is anterior, y medial and z up, as for a right knee. The tibia slides along x (AP,
anterior-posterior) and y (ML, medial-lateral), and turns about its IE (internal-external) axis. The
femur is flexed about its FE (flexion-extension) axis, and is free to rise and to tilt in VV
(varus-valgus).

A `position` holds those five free motions, and a `drive` holds what the simulator prescribes.
"""

import math
from typing import NamedTuple

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.foundation import Foundation, Resultant, Twist
from probfe_models.knee.vectors import (
    ZERO,
    Matrix,
    Pose,
    Vector,
    add,
    cross,
    internal,
    multiply,
    rotate,
    rotate_back,
    rotation_matrix,
    subtract,
    transform_back,
    transpose,
)

#: The entries of a position, all in mm. The two angles are given as arcs on the radius `LEVER`.
AP, ML, IE, RISE, VV = range(5)
#: The entries of a drive, in radians, N, N and N mm.
FLEXION, AXIAL_FORCE, AP_FORCE, IE_TORQUE = range(4)
#: This length, in mm, scales angles and moments to lengths and forces. It is about the distance of
#: a condyle from the middle.
LEVER = 24.0


class Rig(NamedTuple):
    """How the components are mounted in the simulator, and how they are restrained."""

    #: Each component's rotation on its carriage, and a point on that carriage's axis in the world.
    femoral_mount: Matrix
    femoral_axis: Vector
    insert_mount: Matrix
    insert_axis: Vector
    #: The stiffness of all the springs together: along x, along y, and about z.
    springs: Vector
    #: How far medial of the middle the axial force acts.
    load_offset: float
    #: Half the distance between the condyles.
    half_spacing: float
    foundation: Foundation


@internal
def _insert_pose(rig: Rig, position: Array) -> Pose:
    """Return the pose that carries points from the insert's frame to the world."""
    carriage = rotation_matrix(2, position[IE] / LEVER)
    origin = subtract(rig.insert_axis, rotate(carriage, rig.insert_axis))
    slide = (position[AP], position[ML], 0.0)
    return Pose(multiply(carriage, rig.insert_mount), add(origin, slide))


@internal
def relative_pose(rig: Rig, position: Array, flexion: float) -> Pose:
    """Return the pose that carries points from the insert's frame to the femoral frame."""
    carriage = multiply(rotation_matrix(0, position[VV] / LEVER), rotation_matrix(1, -flexion))
    origin = subtract(rig.femoral_axis, rotate(carriage, rig.femoral_axis))
    femoral = Pose(multiply(carriage, rig.femoral_mount), add(origin, (0.0, 0.0, position[RISE])))
    insert = _insert_pose(rig, position)
    rotation = multiply(transpose(femoral.rotation), insert.rotation)
    return Pose(rotation, transform_back(femoral, insert.shift))


@internal
def relative_twist(rig: Rig, position: Array, entry: int) -> Twist:
    """Return the femur's motion in the insert's frame, per mm of one entry of the position."""
    velocity = spin = pivot = ZERO
    if entry == AP:
        velocity = (-1.0, 0.0, 0.0)
    elif entry == ML:
        velocity = (0.0, -1.0, 0.0)
    elif entry == IE:
        spin = (0.0, 0.0, -1 / LEVER)
        pivot = add(rig.insert_axis, (position[AP], position[ML], 0.0))
    elif entry == RISE:
        velocity = (0.0, 0.0, 1.0)
    else:
        spin = (1 / LEVER, 0.0, 0.0)
        pivot = add(rig.femoral_axis, (0.0, 0.0, position[RISE]))
    insert = _insert_pose(rig, position)
    velocity = add(velocity, cross(spin, subtract(insert.shift, pivot)))
    return rotate_back(insert.rotation, velocity), rotate_back(insert.rotation, spin)


@internal
def to_world(rig: Rig, position: Array, resultant: Resultant) -> Resultant:
    """Turn a resultant in the insert's frame into a force and a moment about the world's origin."""
    insert = _insert_pose(rig, position)
    force = rotate(insert.rotation, resultant[0])
    return force, add(rotate(insert.rotation, resultant[1]), cross(insert.shift, force))


@internal
def out_of_balance(rig: Rig, position: Array, drive: Array, contact: Resultant) -> Array:
    """Return the force that is out of balance along each entry of the position."""
    (fx, fy, fz), (mx, _, mz) = to_world(rig, position, contact)
    # These are the contact's moments about the tibial axis, and about the femur's axis of tilt.
    axis_x = rig.insert_axis[0] + position[AP]
    axis_y = rig.insert_axis[1] + position[ML]
    ie_moment = mz - axis_x * fy + axis_y * fx
    vv_moment = mx + (rig.femoral_axis[2] + position[RISE]) * fy

    spring_moment = rig.springs[2] * math.sin(2 * position[IE] / LEVER) / 2
    load_moment = drive[AXIAL_FORCE] * rig.load_offset * math.cos(position[VV] / LEVER)
    residual = np.empty(5)
    residual[AP] = drive[AP_FORCE] - fx - rig.springs[0] * position[AP]
    residual[ML] = -fy - rig.springs[1] * position[ML]
    residual[IE] = (drive[IE_TORQUE] - ie_moment - spring_moment) / LEVER
    residual[RISE] = fz - drive[AXIAL_FORCE]
    residual[VV] = (vv_moment - load_moment) / LEVER
    return residual
