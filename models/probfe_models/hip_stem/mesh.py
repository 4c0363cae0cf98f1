"""Mesh the stem once with ten-node tetrahedra, and morph that mesh to each run's dimensions.

A disc of triangles is swept along the centreline. Every node keeps its place in the unit disc and
its share of the way between two landmarks, so the response is a smooth function of the shape.
"""

import itertools
from dataclasses import dataclass

import meshio
import numpy as np

from probfe.toolkit import Array
from probfe_models.hip_stem.shape import CLAMP, GAUGE_END, GAUGE_START, Centreline
from probfe_models.meshing import add_midside_nodes, sweep_triangles

# A disc of n rings has 6 n^2 triangles, and each gives a layer three tetrahedra.
_ELEMENTS_PER_RING_SQUARED = 18


@dataclass(frozen=True, eq=False)
class Template:
    """The stem's mesh, with its nodes in coordinates that do not depend on the dimensions."""

    cells: Array
    #: The coordinates (2, nodes) in the unit disc. The first lies in the plane of bending.
    disc_coordinates: Array
    #: The station of each node, and of each landmark. Stations count half layers from the tip.
    stations: Array
    landmark_stations: Array
    node_sets: dict[str, Array]

    def morph(self, centreline: Centreline, diameter: float) -> meshio.Mesh:
        """Return the mesh of a stem with this centreline and diameter."""
        all_stations = np.arange(self.landmark_stations[-1] + 1)
        distances = np.interp(all_stations, self.landmark_stations, centreline.landmarks)
        x, z, angle = centreline.locate(distances)
        in_plane = self.disc_coordinates[0] * (diameter / 2)
        points = np.empty((len(in_plane), 3))
        points[:, 0] = x[self.stations] + in_plane * np.cos(angle)[self.stations]
        points[:, 1] = self.disc_coordinates[1] * (diameter / 2)
        points[:, 2] = z[self.stations] - in_plane * np.sin(angle)[self.stations]
        return meshio.Mesh(points, [("tetra10", self.cells)], point_sets=dict(self.node_sets))


def build_template(centreline: Centreline, diameter: float, elements: int) -> Template:
    """Build a mesh of about `elements` tetrahedra, proportioned to suit this centreline."""
    rings, layers = _count_divisions(centreline, diameter, elements)
    landmark_stations = 2 * np.r_[0, np.cumsum(layers)]

    disc, triangles = _mesh_unit_disc(rings)
    in_disc = np.tile(disc, (layers.sum() + 1, 1))
    stations = 2 * np.repeat(np.arange(layers.sum() + 1), len(disc))
    corners = sweep_triangles(triangles, len(disc), layers.sum())
    cells, starts, ends = add_midside_nodes(corners, np.column_stack([in_disc, stations]))

    # A mid-side node between two nodes of the surface is moved out onto the circle.
    on_surface = np.hypot(*in_disc.T) > 1 - 1e-9
    midside = (in_disc[starts] + in_disc[ends]) / 2
    midside_on_surface = on_surface[starts] & on_surface[ends]
    midside[midside_on_surface] /= np.hypot(*midside[midside_on_surface].T)[:, None]

    in_disc = np.vstack([in_disc, midside])
    stations = np.r_[stations, (stations[starts] + stations[ends]) // 2]
    on_surface = np.r_[on_surface, midside_on_surface]
    node_sets = _node_sets(stations, on_surface, landmark_stations)
    cells = np.array(cells)
    cells.flags.writeable = False  # so that no run has to check whether they have changed
    return Template(cells, in_disc.T.copy(), stations, landmark_stations, node_sets)


def _count_divisions(centreline: Centreline, diameter: float, elements: int) -> tuple[int, Array]:
    """Return the number of rings in the disc, and of layers between each two landmarks.

    A layer should be about as thick as a ring is wide.
    """
    length = centreline.landmarks[-1]
    rings_cubed = elements * diameter / 2 / (_ELEMENTS_PER_RING_SQUARED * length)
    rings = max(1, round(rings_cubed ** (1 / 3)))
    length_shares = np.diff(centreline.landmarks) / length
    layers = np.round(length_shares * elements / (_ELEMENTS_PER_RING_SQUARED * rings**2))
    return rings, np.maximum(layers, 1).astype(int)


def _node_sets(stations: Array, on_surface: Array, landmark_stations: Array) -> dict[str, Array]:
    in_clamp = on_surface & (stations <= landmark_stations[CLAMP])
    past_gauge_start = stations >= landmark_stations[GAUGE_START]
    before_gauge_end = stations <= landmark_stations[GAUGE_END]
    return {
        "held": np.flatnonzero(in_clamp | (stations == 0)),
        "gauge": np.flatnonzero(on_surface & past_gauge_start & before_gauge_end),
        "head": np.flatnonzero(stations == landmark_stations[-1]),
    }


def _mesh_unit_disc(rings: int) -> tuple[Array, Array]:
    """Return nodes and triangles. Ring k has 6 k nodes, two of which lie on the bending plane."""
    nodes = [(0.0, 0.0)]
    triangles = []
    for ring in range(1, rings + 1):
        angles = np.arange(6 * ring) * np.pi / (3 * ring)
        nodes += zip(ring / rings * np.cos(angles), ring / rings * np.sin(angles), strict=True)
        for sector, step in itertools.product(range(6), range(ring)):
            outer = _disc_node(ring, sector * ring + step)
            next_outer = _disc_node(ring, sector * ring + step + 1)
            inner = _disc_node(ring - 1, sector * (ring - 1) + step)
            next_inner = _disc_node(ring - 1, sector * (ring - 1) + step + 1)
            triangles.append((outer, next_outer, inner))
            if step < ring - 1:
                triangles.append((next_outer, next_inner, inner))
    return np.array(nodes), np.array(triangles)


def _disc_node(ring: int, index: int) -> int:
    """Return the number of a node from its index on its ring, which wraps round."""
    if ring == 0:
        return 0
    nodes_inside = 1 + 3 * ring * (ring - 1)
    return nodes_inside + index % (6 * ring)
