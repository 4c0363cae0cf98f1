"""Plan how the values that elements have at their own nodes are summed over the elements."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from probfe.core.typing import Array
from probfe.fe.mesh.topology import Topology

#: A heuristic: the values of so many elements at a time stay in the processor's cache.
CHUNK_SIZE = 2000


class BlockSums:
    """The sums that some elements of one block add to.

    Attributes
    ----------
    rows : ndarray
        The elements' rows in the block.
    targets : ndarray, shape (rows, nodes)
        The number of the sum that each node of each element adds to.
    """

    def __init__(self, rows: Array, targets: Array) -> None:
        self.rows = rows
        self.targets = targets.astype(np.uint32)

    def add(self, values_of: Callable[[Array], Array], totals: Array) -> None:
        """Add to `totals` the values (rows, nodes, components) that a function gives for rows."""
        for chunk in self._chunks:
            chunk.add(values_of(chunk.rows), totals)

    @cached_property
    def _chunks(self) -> list["Chunk"]:
        starts = range(0, len(self.rows), CHUNK_SIZE)
        spans = [slice(start, start + CHUNK_SIZE) for start in starts]
        return [Chunk(self.rows[span], self.targets[span]) for span in spans]


class Chunk:
    """A few `rows` of a block, with the number of the sum that each of their nodes adds to."""

    def __init__(self, rows: Array, targets: Array) -> None:
        self.rows = rows
        distinct, positions = np.unique(targets.ravel(), return_inverse=True)
        self._targets = distinct.astype(np.intp)
        starts = np.arange(len(positions) + 1, dtype=np.int32)
        entries = np.ones(len(positions)), positions.astype(np.int32), starts
        self._matrix = sparse.csc_array(entries, (len(distinct), len(positions)))

    def add(self, values: Array, totals: Array) -> None:
        """Add values (rows, nodes, components) to `totals`."""
        totals[self._targets] += self._matrix @ values.reshape(-1, totals.shape[1])


class NodalSums:
    """Some sums of the elements' nodal values. The number `count` stands for an unwanted one.

    Attributes
    ----------
    blocks : list of BlockSums
        What each block of the topology adds.
    count : int
        The number of sums.
    shares : ndarray, shape (count, 1)
        One over the number of terms in each sum, or NaN if it has none.
    """

    def __init__(self, blocks: Sequence[BlockSums], count: int) -> None:
        self.blocks = list(blocks)
        self.count = count
        terms = sum(np.bincount(block.targets.ravel(), minlength=count + 1) for block in blocks)
        self.shares = 1 / np.where(terms, terms, np.nan)[:count, None]


def sums_at_nodes(topology: Topology, nodes: Array | None, elements: Array | None) -> NodalSums:
    """Plan a sum at each of some distinct nodes, over some elements. None stands for all."""
    count = topology.node_count if nodes is None else len(nodes)
    sum_of_node = np.full(topology.node_count, count, dtype=np.uint32)
    sum_of_node[slice(None) if nodes is None else nodes] = np.arange(count)
    is_counted = np.full(topology.element_count, elements is None)
    if elements is not None:
        is_counted[elements[(elements >= 0) & (elements < len(is_counted))]] = True

    blocks = []
    for block in topology.blocks:
        is_needed = is_counted[block.span]
        if nodes is not None:
            is_needed = is_needed & (sum_of_node < count)[block.cells].any(axis=1)
        rows = topology.sort_by_place(block, np.flatnonzero(is_needed))
        blocks.append(BlockSums(rows, sum_of_node[block.cells[rows]]))
    return NodalSums(blocks, count)
