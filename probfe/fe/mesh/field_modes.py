"""Give the author of a model the Karhunen-Loeve modes of a random field on a mesh."""

from collections.abc import Sequence

import meshio
import numpy as np

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import check_integer, check_probability, positive, refuse_unknown
from probfe.fe.mesh import random_fields
from probfe.fe.mesh.topology import topology_of


def karhunen_loeve(
    mesh: meshio.Mesh,
    correlation_length: float | Sequence[float],
    *,
    kernel: str = "matern-5/2",
    variance: float = 0.95,
    max_modes: int = 100,
    at: Array | None = None,
) -> tuple[Array, float]:
    """Find the Karhunen-Loeve modes of a normal random field with mean 0 and variance 1.

    With a vector `z` of independent standard normal variables, `modes @ z` is one sample of the
    field. The modes are those that the option `fields` of the model `mesh` uses.

    Parameters
    ----------
    mesh : meshio.Mesh
        The solids over which the field varies.
    correlation_length : float or sequence of float
        One length, or one for each of x, y and z.
    kernel : {"matern-5/2", "matern-3/2", "exponential", "gaussian"}, default "matern-5/2"
        The correlation of two points, as a function of their distance.
    variance : float, default 0.95
        The share of the variance to keep. The fewest modes that do so are returned.
    max_modes : int, default 100
        The most modes to return, even if they keep less than that.
    at : array_like, shape (points, 3), optional
        The points at which the modes are wanted. By default, the centres of the solid elements.

    Returns
    -------
    modes : ndarray, shape (points, modes)
        The modes, each scaled by its standard deviation, with the largest first.
    kept_variance : float
        The share of the variance that they keep.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from probfe.testing import mapped_cube
    >>> mesh = mapped_cube((20, 1, 1), lambda r, s, t: (100 * r, s, t), "hexahedron")
    >>> modes, kept_variance = karhunen_loeve(mesh, 50)
    >>> modes.shape, round(kept_variance, 2)
    ((20, 3), 0.99)
    """
    refuse_unknown("kernel", [kernel], random_fields.KERNELS)
    if np.shape(correlation_length) not in ((), (3,)):
        raise InputError("correlation_length must be one number, or one for each of x, y and z.")
    lengths = [positive("correlation_length", x) for x in np.broadcast_to(correlation_length, 3)]
    topology = topology_of(mesh)
    centres = topology.centres(mesh.points)
    points = centres if at is None else np.asarray(at, dtype=float)
    if points.shape[1:] != (3,):
        raise InputError(f"at must have the shape (points, 3), not {points.shape}.")
    expansion, kept_variance, at_centres = random_fields.karhunen_loeve(
        centres,
        np.abs(topology.volumes(mesh.points)),
        kernel,
        np.array(lengths),
        check_probability("variance", variance),
        check_integer("max_modes", max_modes),
    )
    return at_centres if at is None else expansion.modes_at(points), kept_variance
