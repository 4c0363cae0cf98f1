"""What the trials on one mesh share: the numbering of the nodes, and the matrix's sparsity."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from probfe.fe import Problem
from probfe_plugins.skfem.elements import Array, Reference, reference


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one type, in the layout's numbering of the nodes."""

    reference: Reference
    cells: Array
    #: Their numbers among the problem's solids.
    span: slice
    #: Where each pair of an element's nodes has its block in the matrix.
    slots: Array


class Layout:
    def __init__(self, problem: Problem) -> None:
        self.solids = problem.solids
        count = len(problem.points)
        #: The mesh's node at each of our places. Neighbours lie close in memory.
        self.order = _ordering(count, [cells for _, cells in self.solids])
        self.place = np.argsort(self.order)
        self.held = problem.prescribed[0][self.order]
        self._held_as_given = problem.prescribed[0]

        renumbered = [self.place[cells] for _, cells in self.solids]
        keys = [_pair_keys(cells, count) for cells in renumbered]
        diagonal = np.arange(count) * (count + 1)
        pairs, slots = np.unique(
            np.concatenate([*(each.ravel() for each in keys), diagonal]), return_inverse=True
        )
        # Unsigned, so that the compiled loops need no test for negative indices.
        self.columns = (pairs % count).astype(np.uint32)
        self.starts = np.r_[slots[-count:], len(pairs)].astype(np.uint32)
        self.blocks: list[Block] = []
        first = used = 0
        for (name, _), cells, each in zip(self.solids, renumbered, keys, strict=True):
            own = slots[used : used + each.size].reshape(each.shape).astype(np.uint32)
            span = slice(first, first + len(cells))
            self.blocks.append(Block(reference(name), cells.astype(np.uint32), span, own))
            first, used = span.stop, used + each.size

    def fits(self, problem: Problem) -> bool:
        """Whether the problem has this layout's connectivity and supports."""
        solids = problem.solids
        return (
            len(solids) == len(self.solids)
            and all(
                cells is own or np.array_equal(cells, own)
                for (_, cells), (_, own) in zip(solids, self.solids, strict=True)
            )
            and np.array_equal(problem.prescribed[0], self._held_as_given)
        )


def _pair_keys(cells: Array, count: int) -> Array:
    first, second = (cells[:, each] for each in np.triu_indices(cells.shape[1]))
    return np.minimum(first, second) * count + np.maximum(first, second)


def _ordering(count: int, blocks: list[Array]) -> Array:
    incidence = sparse.vstack(
        [
            sparse.csr_array(
                (
                    np.ones(cells.size, bool),
                    cells.ravel(),
                    np.arange(0, cells.size + 1, cells.shape[1]),
                ),
                (len(cells), count),
            )
            for cells in blocks
        ]
    )
    graph = sparse.csr_matrix(incidence.T @ incidence)
    return csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
