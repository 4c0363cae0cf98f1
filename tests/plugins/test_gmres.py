"""The GMRES iteration of contact, against dense linear algebra."""

import numpy as np
import pytest

from probfe_plugins.skfem.gmres import SMALLEST_REDUCTION, Gmres

RNG = np.random.default_rng(0)
MATRIX = np.diag(np.geomspace(1, 30, 120)) + 0.03 * RNG.normal(size=(120, 120))
LOAD = RNG.normal(size=(40, 3))


def start(load=LOAD, matrix=MATRIX):
    return Gmres(lambda x: (matrix @ x.ravel()).reshape(-1, 3), lambda r: 0.5 * r, load)


def residual_norm(solution, load=LOAD):
    return np.linalg.norm(load.ravel() - MATRIX @ solution.ravel())


def test_the_residual_is_the_least_in_the_krylov_space():
    gmres = start()
    assert not gmres.iterate(0, 4)
    powers = [np.linalg.matrix_power(MATRIX, k) @ LOAD.ravel() for k in range(1, 5)]
    least = np.sqrt(np.linalg.lstsq(np.transpose(powers), LOAD.ravel())[1][0])
    assert gmres.residual_norm == pytest.approx(least, rel=1e-5)
    assert residual_norm(gmres.solution()) == pytest.approx(least, rel=1e-5)


def test_going_on_is_the_same_as_not_stopping():
    stopped = start()
    assert stopped.iterate(1.0, 100)
    assert stopped.iterate(1e-3, 100)
    straight = start()
    assert straight.iterate(1e-3, 100)
    assert stopped.iterations == straight.iterations
    np.testing.assert_allclose(stopped.solution(), straight.solution(), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_the_smallest_reduction_is_really_reached_in_any_units(unit):
    gmres = start(unit * LOAD, MATRIX)
    assert gmres.iterate(0, 100)
    reduction = residual_norm(gmres.solution() / unit) / np.linalg.norm(LOAD)
    assert reduction < 1.5 * SMALLEST_REDUCTION


def test_no_load_gives_zero():
    gmres = start(0 * LOAD)
    assert gmres.iterate(0, 100)
    assert not gmres.solution().any()


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_singular_matrix_does_not_converge(entry):
    gmres = start(matrix=np.full((120, 120), entry))
    assert not gmres.iterate(1e-3, 100)
    assert not gmres.solution().any()
