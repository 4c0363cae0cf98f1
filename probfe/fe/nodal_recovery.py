"""Recover a measure of stress at the nodes of a part that has several materials.

Stress jumps between materials, so it is averaged over each material's elements apart. All the
materials are done in one pass, since a bone from a CT scan has hundreds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.fe.mesh.nodal_sums import BlockSums, NodalSums
from probfe.fe.mesh.topology import Topology
from probfe.fe.stress import COMPONENTS, StressField


class _Averaging(NamedTuple):
    """The means to be taken, of which there is one for each material at each node."""

    sums: NodalSums
    #: The nodes that have any means, and the first of each one's.
    nodes: Array
    starts: Array


def most_severe_at_nodes(
    field: StressField,
    material_of_element: Array,
    name: str,
    measure: Callable[[Array], Array],
    nodes: Array | None = None,
) -> Array:
    """Return the measure `name` at each node, from the material in which it is most severe.

    An element whose material is -1 does not count. A node with no other elements gets NaN. If
    `nodes` are given, only their values are right.
    """
    topology = field._topology
    nodal = np.full(topology.node_count, np.nan)
    wanted = None if nodes is None else nodes.astype(np.int64).tobytes()
    averaging = topology.cached(
        ("means by material", material_of_element.tobytes(), wanted),
        functools.partial(_plan_averaging, topology, material_of_element, nodes),
    )
    if len(averaging.nodes) == 0:
        return nodal
    values = measure(field._means(averaging.sums))
    highest = np.fmax.reduceat(values, averaging.starts)
    lowest = np.fmin.reduceat(values, averaging.starts)
    if name in COMPONENTS:
        nodal[averaging.nodes] = np.where(highest >= -lowest, highest, lowest)
    else:
        nodal[averaging.nodes] = lowest if name == "min-principal" else highest
    return nodal


def _plan_averaging(
    topology: Topology, material_of_element: Array, nodes: Array | None
) -> _Averaging:
    material_count = material_of_element.max(initial=0) + 1
    if nodes is not None:
        is_wanted = np.zeros(topology.node_count, dtype=bool)
        is_wanted[nodes] = True
        material_of_element = np.where(topology.elements_at(is_wanted), material_of_element, -1)
    rows_by_block = []
    keys = []
    for block in topology.blocks:
        materials = material_of_element[block.span]
        rows = topology.sort_by_place(block, np.flatnonzero(materials >= 0))
        rows_by_block.append(rows)
        keys.append(
            (block.cells[rows].astype(np.int64) * material_count + materials[rows, None]).ravel()
        )
    distinct, means = np.unique(np.concatenate(keys), return_inverse=True)

    means_by_block = np.split(means, np.cumsum([len(block_keys) for block_keys in keys])[:-1])
    blocks = [
        BlockSums(rows, targets.reshape(len(rows), block.cells.shape[1]))
        for block, rows, targets in zip(topology.blocks, rows_by_block, means_by_block, strict=True)
    ]
    nodes, starts = np.unique(distinct // material_count, return_index=True)
    return _Averaging(NodalSums(blocks, len(distinct)), nodes, starts)
