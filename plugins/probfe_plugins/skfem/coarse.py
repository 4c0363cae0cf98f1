"""The lower level of the preconditioner: the same problem on linear elements."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from probfe import ModelError
from probfe_plugins.skfem.elements import Array
from probfe_plugins.skfem.trial import Stiffness, Trial


class Coarse:
    """Solves for the smooth part of an error, which Gauss-Seidel sweeps barely touch."""

    def __init__(self, trial: Trial, stiffness: Stiffness) -> None:
        spread, corners = _interpolation(trial)
        free = ~trial.layout.held
        kept = np.repeat(free, np.diff(spread.indptr), axis=0) & free[corners][spread.indices]
        blocks = (spread.data[:, None] * kept)[:, :, None] * np.eye(3)
        shape = free.size, 3 * len(corners)
        blocked = sparse.bsr_array((blocks, spread.indices, spread.indptr), shape)
        half = blocked.T @ (stiffness.upper() @ blocked)
        matrix = sparse.csc_array(half + half.T)
        matrix += sparse.diags_array(1.0 * ~free[corners].ravel())
        self._spread = sparse.csr_array(blocked)
        self._spread.eliminate_zeros()
        self._gather = self._spread.T.tocsr()
        try:
            self._solve = linalg.splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            ).solve
        except RuntimeError as error:
            raise ModelError(f"The stiffness matrix cannot be factorised: {error}.") from None

    def __call__(self, residual: Array) -> Array:
        return (self._spread @ self._solve(self._gather @ residual.ravel())).reshape(-1, 3)


def _interpolation(trial: Trial) -> tuple[sparse.csr_array, Array]:
    """The weights (nodes, corners) that carry a linear field from the corners, and the corners.

    A mid-side node of a curved edge is off the chord. Taking the mean of the two ends would strain
    the element under a mere rotation, and so make a slender part far too stiff on this level.
    """
    count = len(trial.points)
    done = np.zeros(count, dtype=bool)
    rows, columns, weights = [], [], []
    for block in trial.layout.blocks:
        nodes, first = np.unique(block.cells, return_index=True)
        nodes, first = nodes[~done[nodes]], first[~done[nodes]]
        done[nodes] = True
        element, place = np.divmod(first, block.cells.shape[1])
        share = block.reference.linear[place]
        corners = block.cells[element, : share.shape[1]]
        offsets = trial.points[corners] - trial.points[nodes, None]
        slopes = block.reference.linear_derivatives[place]
        bow = np.einsum("nc,nci->ni", share, offsets)
        curved = np.abs(bow).max(axis=1) > 1e-4 * np.abs(offsets).max(axis=(1, 2))
        jacobians = np.einsum("nci,ncj->nij", offsets[curved], slopes[curved])
        shift = slopes[curved] @ np.linalg.pinv(jacobians) @ bow[curved, :, None]
        share[curved] -= shift[..., 0]
        kept = np.abs(share) > 1e-12
        rows.append(np.repeat(nodes, kept.sum(axis=1)))
        columns.append(corners[kept])
        weights.append(share[kept])
    corners, numbers = np.unique(np.concatenate(columns), return_inverse=True)
    entries = np.concatenate(weights), (np.concatenate(rows), numbers)
    return sparse.csr_array(entries, (count, len(corners))), corners
