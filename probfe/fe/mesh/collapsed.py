"""Turn cells with repeated nodes into the simpler cells that they stand for.

Many programs store a wedge, a pyramid or a tetrahedron as a brick in which some nodes are repeated.
Which corners are repeated differs between programs, so no pattern is assumed. A cell becomes the
one that has the same faces, once those that have shrunk to a line or a point are left out.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import meshio
import numpy as np

from probfe.core.typing import Array
from probfe.fe.mesh.elements import SECTIONS, SOLIDS, Element
from probfe.fe.mesh.order_conversion import DerivedBlock, replace_cells

_ELEMENTS = SOLIDS | SECTIONS
#: The linear and the quadratic cell type, by the number of dimensions and of corners.
_SIMPLER_TYPES = {
    (2, 3): ("triangle", "triangle6"),
    (3, 4): ("tetra", "tetra10"),
    (3, 5): ("pyramid", "pyramid13"),
    (3, 6): ("wedge", "wedge15"),
}
#: LS-DYNA writes a tetrahedron as a brick with these corners, although their faces are not its own.
_LS_DYNA_TETRAHEDRON = (0, 1, 2, 3, 3, 3, 3, 3)


class _Reduction(NamedTuple):
    """The simpler cell type that a cell stands for, and the positions of its nodes in that cell."""

    cell_type: str
    columns: list[int]


def distinct_corners(face: Sequence[int]) -> tuple[int, ...]:
    """Return a face's corners in their order, without those that repeat the one before."""
    return tuple(node for i, node in enumerate(face) if node != face[i - 1])


def is_collapsed(cells: Array, element: Element) -> Array:
    """Return whether each cell has the same node at two corners."""
    corners = np.ascontiguousarray(cells[:, : element.corners].T)
    repeats = np.zeros(len(cells), bool)
    for first, second in itertools.combinations(range(element.corners), 2):
        repeats |= corners[first] == corners[second]
    return repeats


def repeat_patterns(cells: Array) -> tuple[Array, Array]:
    """Return the distinct patterns of repeated nodes, and the index of each cell's pattern.

    For each position in a cell, a pattern gives the first position that has the same node.
    """
    first = np.empty(cells.shape, np.uint8)
    for column in range(cells.shape[1]):
        first[:, column] = (cells[:, : column + 1] == cells[:, column, None]).argmax(axis=1)
    # Rows that are viewed as strings of bytes are sorted much faster.
    keys = first.view(f"V{cells.shape[1]}").ravel()
    _, examples, pattern_of_cell = np.unique(keys, return_index=True, return_inverse=True)
    return first[examples], pattern_of_cell


def convert_collapsed(mesh: meshio.Mesh, keep_order: bool = False) -> meshio.Mesh:
    """Return the mesh with each collapsed cell replaced by the simpler cell that it stands for.

    A new cell has the sets and the data of the old one, and the nodes are unchanged. A face cell
    without any area is dropped. A solid that is no simpler cell, such as a brick with one collapsed
    edge, stays as it is. If no cell is collapsed, the result is the given mesh itself.

    With `keep_order`, the cells keep their order, in as many blocks as that takes. Otherwise each
    block becomes one block for each type.
    """
    if not any(map(_has_collapsed_cells, mesh.cells)):
        return mesh
    blocks = []
    for index, block in enumerate(mesh.cells):
        if not _has_collapsed_cells(block):
            blocks.append(DerivedBlock(block.type, block.data, index, np.arange(len(block.data))))
        elif keep_order:
            blocks += _in_source_order(_convert_block(block, index))
        else:
            blocks += _convert_block(block, index)
    return replace_cells(mesh, blocks)


def _has_collapsed_cells(block: meshio.CellBlock) -> bool:
    element = _ELEMENTS.get(block.type)
    if element is None or element.name.startswith("tetra"):
        return False
    has_all_nodes = block.data.shape[1:] == (len(element.nodes),)
    return has_all_nodes and bool(is_collapsed(block.data, element).any())


def _convert_block(block: meshio.CellBlock, index: int) -> list[DerivedBlock]:
    """Return a block for each type of cell that a block's cells stand for."""
    element = _ELEMENTS[block.type]
    patterns, pattern_of_cell = repeat_patterns(block.data)
    reductions = [_reduce(element, tuple(pattern)) for pattern in patterns.tolist()]
    blocks = []
    for cell_type in dict.fromkeys(r.cell_type for r in reductions if r is not None):
        columns = np.full((len(patterns), len(_ELEMENTS[cell_type].nodes)), -1)
        for pattern, reduction in enumerate(reductions):
            if reduction is not None and reduction.cell_type == cell_type:
                columns[pattern] = reduction.columns
        rows = np.flatnonzero(columns[pattern_of_cell, 0] >= 0)
        cells = block.data[rows[:, None], columns[pattern_of_cell[rows]]]
        blocks.append(DerivedBlock(cell_type, cells, index, rows))
    return blocks


def _in_source_order(blocks: list[DerivedBlock]) -> list[DerivedBlock]:
    """Cut the blocks that came from one block into runs of consecutive cells, and sort those."""
    runs = []
    for block in blocks:
        cuts = np.flatnonzero(np.diff(block.source_rows) > 1) + 1
        pieces = zip(np.split(block.cells, cuts), np.split(block.source_rows, cuts), strict=True)
        runs += [block._replace(cells=cells, source_rows=rows) for cells, rows in pieces]
    return sorted(runs, key=lambda run: run.source_rows[0])


def _reduce(element: Element, pattern: tuple[int, ...]) -> _Reduction | None:
    """Return what a cell with this pattern becomes, or None if it is a face without any area."""
    unchanged = _Reduction(element.name, list(range(len(pattern))))
    corner_pattern = pattern[: element.corners]
    dimensions = element.nodes.shape[1]
    corner_count = len(set(corner_pattern))
    if dimensions == 2 and corner_count < 3:
        return None
    if corner_count == element.corners or (dimensions, corner_count) not in _SIMPLER_TYPES:
        return unchanged
    if pattern == _LS_DYNA_TETRAHEDRON:
        return _Reduction("tetra", [0, 1, 2, 3])

    linear_type, quadratic_type = _SIMPLER_TYPES[dimensions, corner_count]
    corners = _match_corners(element.linear, corner_pattern, _ELEMENTS[linear_type])
    if corners is None:
        return unchanged
    if element is element.linear:
        return _Reduction(linear_type, list(corners))
    midsides = _match_midsides(element, pattern, _ELEMENTS[quadratic_type], corners)
    if midsides is None:
        return unchanged
    return _Reduction(quadratic_type, [*corners, *midsides])


@cache
def _match_corners(
    element: Element, pattern: tuple[int, ...], simpler: Element
) -> tuple[int, ...] | None:
    """Return the order of the distinct corners that gives the simpler element the same faces."""
    faces = _oriented_faces(element, pattern)
    for corners in itertools.permutations(sorted(set(pattern))):
        if _oriented_faces(simpler, corners) == faces:
            return corners
    return None


def _oriented_faces(element: Element, corners: Sequence[int]) -> list[tuple[int, ...]]:
    """List the faces that have an area, in a form that can be compared. A plane cell is its own."""
    layouts: Iterable[Sequence[int]] = [nodes for _, nodes in element.faces]
    if element.nodes.shape[1] == 2:
        layouts = [range(element.corners)]
    faces = []
    for layout in layouts:
        face = distinct_corners([corners[i] for i in layout])
        if len(face) > 2:
            start = face.index(min(face))
            faces.append(face[start:] + face[:start])
    return sorted(faces)


def _match_midsides(
    element: Element, pattern: tuple[int, ...], simpler: Element, corners: tuple[int, ...]
) -> list[int] | None:
    """Return the positions of the simpler element's mid-side nodes, or None if a node is left over.

    None is left over if edges that coincide have the same mid-side node, and if an edge that has
    shrunk to a point has that point as its mid-side node.
    """
    node_on_edge = {
        frozenset(pattern[end] for end in ends): pattern[position]
        for position, ends in _midside_ends(element).items()
    }
    midsides = [
        node_on_edge[frozenset(corners[end] for end in ends)]
        for ends in _midside_ends(simpler).values()
    ]
    return midsides if {*pattern} == {*corners, *midsides} else None


@cache
def _midside_ends(element: Element) -> dict[int, list[int]]:
    """Return the two corners that each mid-side node lies between, by its position."""
    is_end = np.isclose(element.linear.shapes(element.nodes), 0.5)
    return {i: np.flatnonzero(ends).tolist() for i, ends in enumerate(is_end) if ends.any()}
