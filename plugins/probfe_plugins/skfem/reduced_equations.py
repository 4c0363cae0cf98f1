"""Solve the least-squares problem for the coefficients of a reduced solution.

Its unknowns are the coefficients of the basis vectors, and those of the snapshots' tractions. The
second kind have the same columns in every problem, so they are eliminated by projecting out the
span of those columns. What remains is well conditioned, because the stress of a displacement is
orthogonal to any stress that is in equilibrium without loads. So the normal equations serve.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from probfe.toolkit import Array

# Added to the unit diagonal of the normal equations, so that rounding cannot make them indefinite.
_REGULARISATION = 1e-12


class NodalRows(NamedTuple):
    """Further equations, with the right-hand side as the last column.

    Attributes
    ----------
    displacements : ndarray
        Equations for the coefficients of the basis vectors.
    forces : ndarray or None
        Equations for the coefficients of the snapshots' tractions.
    """

    displacements: Array
    forces: Array | None


class ReducedEquations:
    """The part of the equations that all problems share.

    Each snapshot has a column of `tractions` at the sample points, a column of the weighted
    `forces` that those balance, and the relative `accuracy` to which they do. A combination of the
    snapshots is out of balance by the same combination of their errors, which the sample points
    cannot show. So the size of that is a part of the residual, with a row for each snapshot.
    """

    def __init__(self, tractions: Array, forces: Array, accuracies: Array) -> None:
        norms = np.linalg.norm(tractions, axis=0)
        self._traction_rows = slice(len(tractions))
        self._force_rows = slice(len(tractions), len(tractions) + len(forces))
        columns = np.empty((self._force_rows.stop + len(norms), len(norms)), order="F")
        columns[self._traction_rows] = tractions
        columns[self._force_rows] = forces
        columns[self._force_rows.stop :] = np.diag(accuracies * norms)
        self._basis, self._triangle = _factorise(columns)

    def solve(self, tractions: Array, forces: Array, nodal: NodalRows) -> tuple[Array, float]:
        """Return the coefficients of the basis vectors, and the residual relative to the stress.

        `tractions` has a column for each basis vector, and `forces` are the weighted loads. The
        residual is NaN if the equations give no stress.
        """
        of_tractions = self._basis[self._traction_rows].T @ tractions
        of_forces = -forces @ self._basis[self._force_rows]
        components = np.column_stack([of_tractions, of_forces])
        rows = nodal.displacements
        if nodal.forces is not None:
            rows = np.vstack([rows, self._eliminate(nodal.forces, components)])

        def residuals(coefficients: Array) -> tuple[Array, Array, Array]:
            """Return the stress, the residual of the projected rows, and that of the others."""
            extended = np.append(coefficients, -1)
            stress = tractions @ coefficients
            projected = self._basis @ -(components @ extended)
            projected[self._traction_rows] += stress
            projected[self._force_rows] += forces
            return stress, projected, rows @ extended

        matrix = tractions.T @ tractions
        products = rows.T @ rows[:, :-1]
        diagonal = matrix.diagonal() + products.diagonal()
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        matrix += products[:-1] - of_tractions.T @ of_tractions
        matrix = scales[:, None] * matrix * scales + _REGULARISATION * np.eye(len(scales))
        try:
            factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            return np.zeros(len(scales)), np.nan

        def solve_normal(load: Array) -> Array:
            return scales * linalg.cho_solve(factor, scales * load, check_finite=False)

        coefficients = solve_normal(products[-1] - of_forces @ of_tractions)
        # One step of iterative refinement regains the digits that the normal equations lose.
        _, projected, others = residuals(coefficients)
        gradient = projected[self._traction_rows] @ tractions + others @ rows[:, :-1]
        coefficients -= solve_normal(gradient)

        stress, projected, others = residuals(coefficients)
        stress_norm = np.linalg.norm(stress)
        if not stress_norm > 0:
            return coefficients, np.nan
        residual = np.hypot(np.linalg.norm(projected), np.linalg.norm(others))
        return coefficients, float(residual / stress_norm)

    def _eliminate(self, forces: Array, components: Array) -> Array:
        """Return the rows that the balance of forces at sliding or constrained nodes adds.

        `components` are the system's columns in the orthonormal basis, which fit the snapshots'
        tractions best. Balancing those nodes too moves the fit from there by some y, which
        adds |y|^2 to the squared residual. So y is eliminated from |y|^2 + |F (components + y) +
        load|^2, where F has the forces of each vector of that basis.
        """
        of_basis = linalg.solve_triangular(
            self._triangle, forces[:, :-1].T, trans="T", check_finite=False
        ).T
        unbalanced = of_basis @ components
        unbalanced[:, -1] += forces[:, -1]
        rank = of_basis.shape[1]
        augmented = np.block([[np.eye(rank), np.zeros(components.shape)], [of_basis, unbalanced]])
        triangle = linalg.qr(augmented, mode="raw", overwrite_a=True, check_finite=False)[1]
        return triangle[rank:, rank:]


def _factorise(columns: Array) -> tuple[Array, Array]:
    """Return the thin QR factors of a tall matrix in Fortran order, which is overwritten.

    LAPACK's recursive routine is several times as fast on such a matrix as `scipy.linalg.qr`. It
    gives Q as I - V T V^T, where V is unit lower triangular and T is upper triangular.
    """
    size = columns.shape[1]
    reflectors, block, _ = lapack.dgeqrt(size, columns, overwrite_a=True)
    triangle = np.triu(reflectors[:size])
    reflectors[:size] = np.tril(reflectors[:size], -1) + np.eye(size)
    basis = blas.dtrmm(-1.0, block @ reflectors[:size].T, reflectors, side=1, overwrite_b=True)
    basis[:size] += np.eye(size)
    return basis, triangle
