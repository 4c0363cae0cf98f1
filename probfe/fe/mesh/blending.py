"""Fade the motion of a face over the faces that continue it smoothly, so that its rim is no notch.

Near the rim those faces move rigidly with it, so a fillet keeps its radius. The fade is a function
of position alone, so every mesh of a part gets the same change of shape.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import spatial

from probfe.core.typing import Array
from probfe.fe.mesh.boundary import FEATURE_ANGLE, Boundary, triangulate_surface
from probfe.fe.mesh.topology import Topology

# A heuristic. A blend of length L changes the stress by about 2 h / L for an offset h, and a
# section of thickness t changes it by h / t or more. So the blend must be a few times t.
_BLEND_PER_THICKNESS = 4.0
# A heuristic: the rim's points are weighted by this power of the inverse distance. A high power
# keeps the weights local, and unlike the nearest point they change smoothly.
_WEIGHT_POWER = 8
_SAMPLES_PER_EDGE = 4  # a heuristic: enough for the nodes that are nearest to the rim
_THICKNESS_RAYS = 48  # a heuristic: this gives the mean thickness to within a few percent
_FLATNESS = 1e-5  # as a share of the part's size; it allows for coordinates with six digits
_CHUNK_ENTRIES = 2_000_000  # pairs of a node and a rim point at a time, to keep the memory small


class Rim(NamedTuple):
    """Points along the edges at which some faces run smoothly into others."""

    points: Array
    normals: Array
    #: The length of the rim that each point stands for.
    lengths: Array
    #: A boundary entry of the face beyond each of those edges.
    outer_entries: Array


class Blend(NamedTuple):
    """How far each node follows a rim. All is zero at the nodes that the blend does not reach."""

    #: The share of the rim's motion at each node, from one at the rim to zero.
    weights: Array
    #: The normal of the nearby part of the rim, for each node.
    normals: Array
    #: Whether each boundary entry is on a face that the blend reaches.
    on_blend: Array


def find_rim(points: Array, boundary: Boundary, on_moved: Array) -> Rim:
    """Sample the smooth edges between the faces of the entries `on_moved` and the other faces."""
    edges = boundary.edges
    is_rim = on_moved[edges[:, 0, 0]] != on_moved[edges[:, 0, 1]]
    edges = edges[is_rim & (boundary.edge_bends < FEATURE_ANGLE)]
    is_first_moved = on_moved[edges[:, :1, 0]]
    inner = np.where(is_first_moved, edges[..., 0], edges[..., 1])
    outer = np.where(is_first_moved, edges[..., 1], edges[..., 0])

    fractions = (np.arange(_SAMPLES_PER_EDGE) + 0.5) / _SAMPLES_PER_EDGE
    shapes = np.column_stack([1 - fractions, fractions])
    ends = points[boundary.nodes[inner]]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / _SAMPLES_PER_EDGE
    return Rim(
        (shapes @ ends).reshape(-1, 3),
        (shapes @ boundary.normals[inner]).reshape(-1, 3),
        np.repeat(lengths, _SAMPLES_PER_EDGE),
        outer[:, 0],
    )


def mirror_images(points: Array, rim: Rim, supports: Sequence[Array]) -> list[Rim]:
    """Return the rim's image in each flat support that bounds the part and does not touch the rim.

    Such a support may be a plane of symmetry, at which a slope of the blend would be a notch.
    """
    tolerance = _FLATNESS * np.ptp(points, axis=0).max()
    images: list[Rim] = []
    for nodes in supports:
        centre = points[nodes].mean(axis=0)
        offsets = points[nodes] - centre
        normal, across, _ = np.linalg.eigh(offsets.T @ offsets)[1].T
        is_plane = np.abs(offsets @ normal).max() < tolerance < np.abs(offsets @ across).max()
        heights = (points - centre) @ normal
        rim_heights = (rim.points - centre) @ normal
        is_bounding = min(heights.max(), -heights.min()) < tolerance
        if is_plane and is_bounding and (np.abs(rim_heights) > rim.lengths).all():
            image = rim._replace(
                points=rim.points - 2 * np.outer(rim_heights, normal),
                normals=rim.normals - 2 * np.outer(rim.normals @ normal, normal),
            )
            if not any(np.allclose(image.points, other.points) for other in images):
                images.append(image)
    return images


def fade_from_rim(
    points: Array,
    boundary: Boundary,
    on_moved: Array,
    rim: Rim,
    length: float,
    images: Sequence[Rim] = (),
) -> Blend:
    """Fade over `length` from a rim, on the faces that can be reached without a sharp edge.

    The blends from the rim's mirror `images` are merged with its own.
    """
    on_surface, entries = np.unique(boundary.nodes, return_inverse=True)
    tree = spatial.KDTree(rim.points)
    nearest = tree.query(points[on_surface], distance_upper_bound=2 * length)[0][entries]
    is_near = np.bincount(boundary.faces, nearest < length)[boundary.faces] > 0
    is_near |= np.isin(boundary.faces, boundary.faces[rim.outer_entries])
    patches = boundary.smooth_patches(is_near & ~on_moved)
    on_blend = np.isin(patches, patches[rim.outer_entries])

    weights = np.zeros(len(points))
    normals = np.zeros(points.shape)
    nodes = np.unique(boundary.nodes[on_blend])
    for chunk in np.array_split(nodes, len(nodes) * len(rim.points) // _CHUNK_ENTRIES + 1):
        samples = [_interpolate_rim(points[chunk], source) for source in (rim, *images)]
        distances = np.array([distance for distance, _ in samples])
        weights[chunk] = 1 - smooth_step(distances / length).prod(axis=0)
        shares = (distances.min(axis=0) / distances) ** _WEIGHT_POWER
        shares /= shares.sum(axis=0)
        normals[chunk] = np.einsum("sn,sni->ni", shares, [normal for _, normal in samples])
    weights[boundary.nodes[on_moved]] = 1
    return Blend(weights, normals, on_blend)


def _interpolate_rim(points: Array, rim: Rim) -> tuple[Array, Array]:
    """Return a smooth distance to the rim, and its normal there, by Shepard's interpolation."""
    squares = spatial.distance.cdist(points, rim.points, "sqeuclidean")
    squares += (1e-6 * rim.lengths.min()) ** 2  # a mid-side node may lie on a sample
    weights = rim.lengths * (squares.min(axis=1, keepdims=True) / squares) ** (_WEIGHT_POWER // 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return (weights / squares).sum(axis=1) ** -0.5, weights @ rim.normals


def smooth_step(fraction: Array) -> Array:
    """Rise from 0 to 1, with no slope and no curvature at either end."""
    x = fraction.clip(0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


def default_blend_length(
    points: Array, topology: Topology, boundary: Boundary, on_moved: Array
) -> float:
    """Return a few times the part's thickness under some faces, but no more than their size."""
    face_points = points[np.unique(boundary.nodes[on_moved])]
    size = _diameter(face_points)
    triangles = triangulate_surface(topology, corners=True)
    is_moved = np.isin(triangles, boundary.nodes[on_moved]).all(axis=1)
    depths = _depths_below(points[triangles], np.flatnonzero(is_moved))
    thickness = np.exp(np.log(np.minimum(depths, size)).mean())
    return float(min(size, _BLEND_PER_THICKNESS * thickness))


def _diameter(points: Array) -> float:
    """Return the greatest distance between two points, by going twice to the farthest one."""
    farthest = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - farthest, axis=1).max())


def _depths_below(corners: Array, rows: Array) -> Array:
    """Return the distance through the part, from points spread by area over some triangles.

    `corners` (triangles, 3, 3) is the closed surface. The rays follow Möller and Trumbore (1997).
    """
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 0]
    normals = np.cross(first, second)
    areas = np.linalg.norm(normals, axis=1)
    centres = corners.mean(axis=1)
    reaches = 2 * np.square(corners - centres[:, None]).sum(axis=2).max(
        axis=1
    )  # with room to spare
    cumulative = np.cumsum(areas[rows])
    shares = (np.arange(_THICKNESS_RAYS) + 0.5) / _THICKNESS_RAYS
    depths = []
    for row in rows[np.searchsorted(cumulative, shares * cumulative[-1])]:
        ray = -normals[row] / areas[row]
        # Only a triangle whose bounding sphere the ray passes through can be hit.
        to_centres = centres - centres[row]
        misses = np.einsum("ti,ti->t", to_centres, to_centres) - (to_centres @ ray) ** 2
        exits = np.flatnonzero((normals @ ray > 1e-9 * areas) & (misses <= reaches))
        offsets = centres[row] - corners[exits, 0]
        slopes = normals[exits] @ ray
        moments = np.cross(offsets, ray) / slopes[:, None]
        u = -np.vecdot(second[exits], moments)
        v = np.vecdot(first[exits], moments)
        distances = -np.vecdot(offsets, normals[exits]) / slopes
        is_hit = (np.minimum(u, v) >= -1e-9) & (u + v <= 1 + 1e-9) & (distances > 0)
        depths.append(distances[is_hit].min(initial=np.inf))
    return np.array(depths)
