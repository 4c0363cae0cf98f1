"""Change the shape of a mesh by moving its nodes, while keeping its connectivity.

The motion of some faces is prescribed, and it fades over the faces that continue them smoothly. The
other nodes follow harmonically. The rest of the surface may only slide within itself, so flat
faces stay flat.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import spatial

from probfe.core.typing import Array
from probfe.fe.mesh.blending import (
    Blend,
    default_blend_length,
    fade_from_rim,
    find_rim,
    mirror_images,
    smooth_step,
)
from probfe.fe.mesh.boundary import (
    FEATURE_ANGLE,
    FEATURE_EIGENVALUE_RATIO,
    entries_on,
    find_boundary,
    tangent_projectors,
)
from probfe.fe.mesh.harmonic import Laplacian
from probfe.fe.mesh.sets import Faces, nodes_of
from probfe.fe.mesh.topology import Topology

# A heuristic: a face must tilt if the motion of its edge has this much along its normal.
_MIN_NORMAL_MOTION = 0.05
# A heuristic: with this power, a face that has turned away from an offset's rim follows it by at
# most 8 %.
_TURNED_AWAY_POWER = 4


class Morpher:
    """A mesh's changes of shape. Each method returns the motion (nodes, 3) for a unit change.

    `blend` is the distance over which a motion fades beyond its faces. None chooses it.
    `supports` has the nodes of each support.
    """

    def __init__(self, points: Array, topology: Topology) -> None:
        self._points = points
        self._topology = topology
        self._boundary = find_boundary(points, topology)

    def offset(self, faces: Faces, supports: list[Array], blend: float | None = None) -> Array:
        """Move these faces outward, along their normals."""
        boundary = self._boundary
        count = len(self._points)
        on_offset = entries_on(self._topology, faces)
        normal_motions = self._blended_normal_motions(on_offset, supports, blend)

        # A neighbour that continues the offset faces smoothly does not hold their nodes back.
        mean_normals = boundary.mean_at_nodes(boundary.normals, on_offset, count)
        directions = mean_normals / (np.linalg.norm(mean_normals, axis=1, keepdims=True) + 1e-300)
        cosines = (boundary.normals * directions[boundary.nodes]).sum(axis=1)
        on_other = ~on_offset & (cosines < np.cos(np.radians(FEATURE_ANGLE)))
        other_normals = boundary.normal_tensors(on_other, count)

        # At each node, the least-squares solution of n . u = 1 on the offset faces, and of
        # n . u = the blend's motion on the others.
        matrices = boundary.normal_tensors(on_offset, count) + other_normals
        wanted = mean_normals + boundary.mean_at_nodes(
            boundary.normals * normal_motions[:, None], on_other, count
        )
        moves = wanted.any(axis=1)
        inverses = np.linalg.pinv(matrices[moves], FEATURE_EIGENVALUE_RATIO / 2, hermitian=True)
        prescribed = np.zeros(wanted.shape)
        prescribed[moves] = (inverses @ wanted[moves, :, None])[..., 0]
        projectors = tangent_projectors(other_normals)
        projectors[nodes_of(faces)] = 0
        return self._stiffened_laplacian.extend(prescribed, projectors)

    def translate(
        self, faces: Faces, directions: Array, supports: list[Array], blend: float | None = None
    ) -> list[Array]:
        """Move these faces together. Return the motion for each of several directions.

        A face that must tilt to follow them does so. In that case the nodes of `supports` stay
        where they are, except for a support that has moving nodes itself.
        """
        nodes = nodes_of(faces)
        on_moved = entries_on(self._topology, faces)
        is_moved = np.isin(np.arange(len(self._points)), nodes)
        is_held = np.zeros(len(self._points), bool)
        for support in supports:
            if not is_moved[support].any():
                is_held[support] = True
        sliding = self._tangents(~on_moved)
        sliding[is_moved] = 0

        tilting = [self._on_tilting_faces(nodes, direction, on_moved) for direction in directions]
        projectors = []
        for on_tilting in tilting:
            if on_tilting.any():
                is_free = ~is_held & ~is_moved
                projectors.append(self._tangents(~on_moved & ~on_tilting) * is_free[:, None, None])
            else:
                projectors.append(sliding)
        prescribed = [np.outer(is_moved, direction) for direction in directions]
        motions = self._laplacian.extend_all(list(zip(prescribed, projectors, strict=True)))

        # A harmonic motion falls off like the square root of the distance from a smooth rim, which
        # is a notch. So the tilting faces near the rim are made to move with it.
        tilted = [index for index, on_tilting in enumerate(tilting) if on_tilting.any()]
        fade = self._fade(on_moved, blend, supports, is_held) if tilted else None
        if fade is None:
            return motions
        sliding = sliding * ~is_held[:, None, None]
        cases = []
        for index in tilted:
            lag = np.einsum("nij,nj->ni", projectors[index], directions[index] - motions[index])
            is_tilting = np.isin(np.arange(len(lag)), self._boundary.nodes[tilting[index]])
            cases.append(((is_tilting * fade.weights)[:, None] * lag, sliding))
        for index, catch_up in zip(
            tilted, self._stiffened_laplacian.extend_all(cases), strict=True
        ):
            motions[index] += catch_up
        return motions

    def complete(self, motion: Array) -> Array:
        """Fill in the rows of a motion that are NaN, so that they follow the others."""
        missing: Any = np.isnan(motion).any(axis=1)
        if not missing.any():
            return motion
        prescribed = np.where(missing[:, None], 0, motion)
        return self._laplacian.extend(prescribed, np.eye(3) * missing[:, None, None])

    def follow(
        self, nodes: Array, wanted: Array, still: Array, supports: list[Array], scale: float
    ) -> Array:
        """Give some faces' nodes a motion, which the rest of their body follows, but for `still`.

        A face that must tilt returns to its place within the size of the moved faces, and short
        of the supports. `scale` is the size of the whole change, beside which a tilt is notable.
        """
        boundary = self._boundary
        points = self._points
        bodies = self._topology.bodies
        is_moved = np.isin(np.arange(len(points)), nodes)
        is_free = (bodies @ is_moved > 0) @ bodies > 0
        is_free[still] = False
        prescribed = np.zeros(points.shape)
        prescribed[nodes] = wanted

        on_moved = boundary.on_faces_within(nodes)
        off_face = np.abs((boundary.normals * prescribed[boundary.nodes]).sum(axis=1))
        patches = boundary.smooth_patches(~on_moved)
        on_tilting = np.isin(patches, patches[~on_moved & (off_face > _MIN_NORMAL_MOTION * scale)])
        if on_tilting.any():
            unheld = np.eye(3) * (is_free & ~is_moved)[:, None, None]
            prescribed = self._laplacian.extend(prescribed, unheld)
            distances, _ = spatial.KDTree(points[nodes]).query(points)
            length = float(np.linalg.norm(np.ptp(points[nodes], axis=0))) or np.inf
            for support in supports:
                if not is_moved[support].any():
                    length = distances[support[is_free[support]]].min(initial=length)
            prescribed *= 1 - smooth_step(distances / length)[:, None]
        projectors = self._tangents(~on_moved & ~on_tilting)
        prescribed = np.einsum("nij,nj->ni", projectors, prescribed)
        projectors[is_moved | ~is_free] = 0
        projectors[boundary.nodes[on_tilting]] = 0
        return self._laplacian.extend(prescribed, projectors)

    def across_faces(self, nodes: Array, vectors: Array) -> Array:
        """Return the part of a vector at each of some nodes that is normal to their faces."""
        on_faces = self._boundary.on_faces_within(nodes)
        tangents = self._tangents(on_faces)
        return vectors - np.einsum("nij,nj->ni", tangents[nodes], vectors)

    def _tangents(self, selected: Array) -> Array:
        """Return the projectors on to the directions in which nodes stay on some entries' faces."""
        return tangent_projectors(self._boundary.normal_tensors(selected, len(self._points)))

    def _fade(
        self,
        on_moved: Array,
        length: float | None,
        supports: list[Array],
        is_held: Array | None = None,
    ) -> Blend | None:
        """Return the blend, which ends short of the held nodes, or None if the rim is all sharp."""
        rim = find_rim(self._points, self._boundary, on_moved)
        if len(rim.points) == 0:
            return None
        if length is None:
            length = default_blend_length(self._points, self._topology, self._boundary, on_moved)
        if is_held is not None and is_held.any():
            distances, _ = spatial.KDTree(self._points[is_held]).query(rim.points)
            length = min(length, distances.min())
        images = mirror_images(self._points, rim, supports)
        return fade_from_rim(self._points, self._boundary, on_moved, rim, length, images)

    def _blended_normal_motions(
        self, on_offset: Array, supports: list[Array], length: float | None
    ) -> Array:
        """Return the motion along its normal with which each boundary entry follows an offset."""
        boundary = self._boundary
        fade = self._fade(on_offset, length, supports)
        if fade is None:
            return np.zeros(len(boundary.nodes))
        cosines = (boundary.normals * fade.normals[boundary.nodes]).sum(axis=1)
        # The back of a plate with rounded edges is near the rim, but it must not move with it.
        facing = (1 + cosines.clip(-1, 0)) ** _TURNED_AWAY_POWER
        return fade.on_blend * fade.weights[boundary.nodes] * cosines * facing

    def _on_tilting_faces(self, nodes: Array, direction: Array, on_moved: Array) -> Array:
        """Return which boundary entries are on a smooth patch that the motion pulls off itself."""
        boundary = self._boundary
        patches = boundary.smooth_patches(~on_moved)
        leaves_face = np.abs(boundary.normals @ direction) > _MIN_NORMAL_MOTION
        is_pulled = ~on_moved & np.isin(boundary.nodes, nodes) & leaves_face
        return np.isin(patches, patches[is_pulled])

    @cached_property
    def _laplacian(self) -> Laplacian:
        return Laplacian(self._points, self._topology)

    @cached_property
    def _stiffened_laplacian(self) -> Laplacian:
        """The matrix that spares small elements. It depends on the mesh, so it may set no shape."""
        return Laplacian(self._points, self._topology, stiffened=True)
