"""Do arithmetic on vectors and rotations within compiled code.

They are tuples, which numba keeps in registers. Small arrays would be allocated on every use, and
NumPy's functions on them are slow to compile.
"""

import math
from typing import NamedTuple

from numba.extending import register_jitable

from probfe.toolkit import Array, jit_compiler

_OPTIONS = {"fastmath": {"arcp", "contract", "nsz", "reassoc"}, "error_model": "numpy"}
#: This compiles a function that Python calls.
compiled = jit_compiler(nogil=True, **_OPTIONS)
#: These leave a function as it is for Python, and compile it as a part of any compiled caller. With
#: `inlined`, its code is copied into the caller's loop, so that the loop can become vector code.
internal = register_jitable(**_OPTIONS)
inlined = register_jitable(forceinline=True, **_OPTIONS)

Vector = tuple[float, float, float]
#: A matrix is its three rows.
Matrix = tuple[Vector, Vector, Vector]

ZERO = (0.0, 0.0, 0.0)
IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


class Pose(NamedTuple):
    """The rigid motion that carries a point x to `rotation @ x + shift`."""

    rotation: Matrix
    shift: Vector


@inlined
def add(a: Vector, b: Vector) -> Vector:
    """Return a + b."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def subtract(a: Vector, b: Vector) -> Vector:
    """Return a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def times(factor: float, a: Vector) -> Vector:
    """Return the vector multiplied by a number."""
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    """Return the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def rotate(matrix: Matrix, a: Vector) -> Vector:
    """Return `matrix @ a`."""
    return dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a)


@inlined
def rotate_back(matrix: Matrix, a: Vector) -> Vector:
    """Return `matrix.T @ a`."""
    return add(add(times(a[0], matrix[0]), times(a[1], matrix[1])), times(a[2], matrix[2]))


@inlined
def multiply(a: Matrix, b: Matrix) -> Matrix:
    """Return `a @ b`."""
    return rotate_back(b, a[0]), rotate_back(b, a[1]), rotate_back(b, a[2])


@inlined
def transpose(matrix: Matrix) -> Matrix:
    """Return `matrix.T`."""
    a, b, c = matrix
    return (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])


@inlined
def transform(pose: Pose, point: Vector) -> Vector:
    """Carry a point by a pose."""
    return add(rotate(pose.rotation, point), pose.shift)


@inlined
def transform_back(pose: Pose, point: Vector) -> Vector:
    """Carry a point by the inverse of a pose."""
    return rotate_back(pose.rotation, subtract(point, pose.shift))


@internal
def rotation_matrix(axis: int, angle: float) -> Matrix:
    """Return the rotation by `angle`, in radians, about x (0), y (1) or z (2)."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    if axis == 0:
        return (1.0, 0.0, 0.0), (0.0, cos, -sin), (0.0, sin, cos)
    if axis == 1:
        return (cos, 0.0, sin), (0.0, 1.0, 0.0), (-sin, 0.0, cos)
    return (cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0)


@inlined
def get_row(array: Array, row: int) -> Vector:
    """Return the first three entries of a row of an array."""
    return array[row, 0], array[row, 1], array[row, 2]


@inlined
def get_column(array: Array, column: int) -> Vector:
    """Return a column of an array that has three rows."""
    return array[0, column], array[1, column], array[2, column]


@inlined
def set_column(array: Array, column: int, a: Vector) -> None:
    """Write a vector into a column of an array that has three rows."""
    array[0, column], array[1, column], array[2, column] = a
