"""Load a part's mesh, with the tables of data that go with it."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy import sparse

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.units import millimetres
from probfe.core.validation import positive, within
from probfe.fe.io.mesh_builder import rows_by_id
from probfe.fe.io.mesh_checks import STATED_UNIT, check_mesh
from probfe.fe.io.solid_mesh import SHAPE_SUFFIXES, read_mesh_without_warning
from probfe.fe.io.summary import stated_unit_remedy
from probfe.fe.mesh.topology import FILE_ID, solid_cell_data, topology_of
from probfe.io.tables.columns import read_columns
from probfe.part.parameters import check_named, parse_list

#: The columns of a table of nodal motions, each with its other accepted headings.
_MOTION_COLUMNS = {
    "node": ("id", "node id", "nid"),
    "x": ("dx", "ux", "u1"),
    "y": ("dy", "uy", "u2"),
    "z": ("dz", "uz", "u3"),
}


def shape_file(file: Any, unit: str) -> Path | None:
    """Return the path of a CAD or STL file, or None if `file` is anything else."""
    if not isinstance(file, str | os.PathLike) or Path(file).suffix.lower() not in SHAPE_SUFFIXES:
        return None
    if Path(file).suffix.lower() in (".step", ".stp") and millimetres(unit) != 1:
        raise InputError(
            "A STEP file states its own unit, and is read in mm. Take out length_unit."
        )
    return Path(file)


def load_mesh(file: Any, unit: str, element_size: float | None, quadratic: bool) -> meshio.Mesh:
    """Return the checked mesh in mm."""
    scale = millimetres(unit)
    if isinstance(file, meshio.Mesh):
        mesh = check_mesh(file, "the mesh")
    elif not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be a path or a meshio.Mesh, not {file!r:.60}.")
    else:
        size = None if element_size is None else positive("element_size", element_size) / scale
        mesh = read_mesh_without_warning(Path(file), size, quadratic)
        stated = mesh.info.get(STATED_UNIT, unit)
        if stated != unit:
            mesh.info["warnings"].append(
                f"{Path(file).name} states that its unit of length is {stated}, but it is read in "
                f"{unit}. Unless the file is wrong, the part has the wrong size. "
                f"{stated_unit_remedy(stated)}"
            )
    mesh.points = mesh.points * scale
    return mesh


def copy_mesh(mesh: Any) -> meshio.Mesh:
    """Return a mesh that shares the arrays of another, but can be given further data."""
    if not isinstance(mesh, meshio.Mesh):
        raise InputError(f"file must be a meshio.Mesh to be kept as it is, not {mesh!r:.60}.")
    mesh = copy.copy(mesh)
    mesh.point_data = dict(mesh.point_data)
    mesh.cell_data = dict(mesh.cell_data)
    mesh.info = {"notes": [], "warnings": [], **(mesh.info or {})}
    return mesh


def attach_element_data(mesh: meshio.Mesh, element_data: Any) -> None:
    """Store the tables of the option `element_data` as the mesh's cell data."""
    for name, table in check_named("element_data", element_data).items():
        with within(f"element_data.{name}"):
            mesh.cell_data[name] = _read_element_data(mesh, name, table)


def _read_element_data(mesh: meshio.Mesh, name: str, table: Any) -> list[Array]:
    """Read a table of values by element number, and return an array for each cell block."""
    columns = read_columns(table, {"element": ("id", "element id", "eid"), name: ("value",)})
    ids = _check_ids(columns["element"], solid_cell_data(mesh, FILE_ID), "element")
    return [rows_by_id(block_ids, ids, columns[name]) for block_ids in mesh.cell_data[FILE_ID]]


def _check_ids(table_ids: Array, mesh_ids: Array, noun: str) -> Array:
    """Return a table's numbers as integers, if each names one node or element of the mesh once."""
    mesh_ids = mesh_ids[mesh_ids >= 0]
    if len(np.unique(mesh_ids)) < len(mesh_ids):
        raise InputError("the mesh's instances share their numbers. Export it as one part.")
    unknown_ids = table_ids[~np.isin(table_ids, mesh_ids)]
    if len(unknown_ids):
        raise InputError(
            f"the mesh has no {noun} {unknown_ids[0]:.0f}. Is the table for this mesh?"
        )
    if len(np.unique(table_ids)) < len(table_ids):
        raise InputError("the table gives a number twice. Keep one row for each.")
    return table_ids.astype(np.int64)


def has_shape_field(shapes: Any) -> bool:
    """Tell whether a change of shape has a motion for each node, and so needs one fixed mesh."""
    tables = shapes if isinstance(shapes, list | tuple) else [shapes]
    return any(isinstance(table, Mapping) and "field" in table for table in tables)


def attach_shape_fields(mesh: meshio.Mesh, shapes: Any, scale: float) -> None:
    """Store each shape's `field` times `scale` as point data, which follows a refinement."""

    def attach(label: str, table: Any) -> None:
        if isinstance(table, Mapping) and "field" in table:
            mesh.point_data[label] = _read_motion(mesh, table["field"]) * scale

    parse_list("shapes", shapes, attach)


def _read_motion(mesh: meshio.Mesh, given: Any) -> Array:
    """Return a motion (nodes, 3) from the name of point data, the path of a table, or an array.

    A row of NaN stands for a node that follows the others.
    """
    if isinstance(given, str) and given in mesh.point_data:
        given = mesh.point_data[given]
    elif isinstance(given, str | os.PathLike):
        given = _read_motion_table(mesh, given)
    motion = np.array(given, dtype=float)
    if motion.shape != mesh.points.shape or np.isinf(motion).any() or np.isnan(motion).all():
        raise InputError(f"a field needs three numbers for each of the {len(mesh.points):,} nodes.")
    return motion


def _read_motion_table(mesh: meshio.Mesh, path: str | os.PathLike[str]) -> Array:
    if not Path(path).is_file():
        vectors = [name for name, values in mesh.point_data.items() if values.shape[1:] == (3,)]
        raise InputError(
            f"there is no file {path}, and the mesh has no vector data of that name. "
            f"Its vector data: {', '.join(vectors) or 'none'}."
        )
    nodes, *components = read_columns(path, _MOTION_COLUMNS).values()
    mesh_ids = mesh.point_data[FILE_ID]
    return rows_by_id(mesh_ids, _check_ids(nodes, mesh_ids, "node"), np.column_stack(components))


def scalar_data(mesh: meshio.Mesh) -> dict[str, dict[str, Array]]:
    """Return the mesh's scalar data by name, both at its "elements" and at its "nodes".

    An element takes the mean of its nodes' point data, and a node the mean of its elements' cell
    data. Expressions may use these names.
    """
    topology = topology_of(mesh)
    at_nodes = {}
    at_elements = {}
    for name, values in _scalars_only(mesh.point_data).items():
        at_nodes[name] = values
        at_elements[name] = _row_means(topology.incidence, values)
    cell_data = {name: solid_cell_data(mesh, name) for name in mesh.cell_data}
    for name, values in _scalars_only(cell_data).items():
        at_elements[name] = values
        at_nodes[name] = _row_means(topology.incidence.T, values)
    return {"elements": at_elements, "nodes": at_nodes}


def _scalars_only(data: dict[str, Array]) -> dict[str, Array]:
    return {
        name: values.ravel().astype(float)
        for name, values in data.items()
        if name != FILE_ID and values.size == len(values)
    }


def _row_means(incidence: sparse.sparray, values: Array) -> Array:
    """Average the values that each row selects. An empty row gives NaN."""
    counts = incidence.sum(axis=1)
    return incidence @ values / np.where(counts, counts, np.nan)
