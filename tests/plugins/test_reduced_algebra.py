"""The storage and the equations of the reduced basis, against plain dense algebra."""

import numpy as np
import pytest

from probfe_plugins.skfem.basis_vectors import BasisVectors
from probfe_plugins.skfem.random_projection import count_sketch
from probfe_plugins.skfem.reduced_equations import NodalRows, ReducedEquations


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_vectors_of_both_precisions_give_back_what_was_stored(scale):
    originals = scale * np.random.default_rng(0).normal(size=(6, 50))
    basis = BasisVectors(50, capacity=6)
    stored = []
    for index, original in enumerate(originals):
        coefficients, _ = basis.extend(original, 0, single_below=np.inf if index % 2 else 0)
        stored.append(np.pad(coefficients, (0, 5 - index)))
    for original, coefficients in zip(originals, stored, strict=True):
        assert basis.combine(coefficients) == pytest.approx(original, abs=1e-5 * scale)
    assert basis.combine(stored[0]) == pytest.approx(originals[0], abs=1e-14 * scale)
    columns = basis.entries(np.arange(50))
    assert columns.T @ columns == pytest.approx(np.eye(6), abs=1e-6)
    assert basis.nbytes == 3 * 50 * (8 + 4)


def test_a_vector_in_the_span_is_not_added():
    first, second = np.random.default_rng(0).normal(size=(2, 20))
    basis = BasisVectors(20, capacity=3)
    for vector in (first, second, first - 2 * second):
        basis.extend(vector, negligible=1e-12, single_below=0)
    assert len(basis) == 2


@pytest.mark.parametrize("has_nodal_forces", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_equations_are_solved_as_one_least_squares_problem(seed, has_nodal_forces):
    normal = np.random.default_rng(seed).normal
    size = 5
    stored = normal(size=(40, size))
    stored_forces = 1e3 * normal(size=(2, size))
    accuracies = np.geomspace(1e-8, 0.1, size)
    tractions = normal(size=(40, size)) * np.geomspace(1, 1e4, size)
    forces = 1e3 * normal(size=2)
    supports = normal(size=(3, size + 1))
    nodal_forces = normal(size=(4, size + 1)) if has_nodal_forces else np.empty((0, size + 1))

    of_snapshots = [
        -stored,
        stored_forces,
        np.diag(accuracies * np.linalg.norm(stored, axis=0)),
        np.zeros((3, size)),
        nodal_forces[:, :-1],
    ]
    of_vectors = [tractions, np.zeros((2 + size, size)), supports[:, :-1], 0 * nodal_forces[:, 1:]]
    matrix = np.hstack([np.vstack(of_vectors), np.vstack(of_snapshots)])
    wanted = np.r_[np.zeros(40), forces, np.zeros(size), supports[:, -1], nodal_forces[:, -1]]
    expected, (squares,), *_ = np.linalg.lstsq(matrix, wanted)

    rows = NodalRows(supports, nodal_forces if has_nodal_forces else None)
    equations = ReducedEquations(stored, stored_forces, accuracies)
    coefficients, residual = equations.solve(tractions, forces, rows)
    assert coefficients == pytest.approx(expected[:size], rel=1e-7)
    assert residual * np.linalg.norm(tractions @ coefficients) == pytest.approx(np.sqrt(squares))


def test_a_short_vector_loses_nothing_in_its_projection():
    sketch = count_sketch(30, np.random.default_rng(0)).toarray()
    assert sketch.T @ sketch == pytest.approx(np.eye(30))
