"""Reduced runs keep their tolerance where a modulus field has many random modes."""

import numpy as np
import pytest

from probfe import Input, fe
from probfe.testing.meshes import box
from probfe_plugins.skfem import error_estimator, reduced_basis, solver
from reference_backend import ReferenceBackend

TOLERANCE = 1e-3
MODES = 20
LENGTH = 60.0


class Beam(fe.FEModel):
    """A cantilever with slivers, whose modulus is a series of cosines along it."""

    inputs = {  # noqa: RUF012
        **{f"mode{i}": Input(0.0) for i in range(MODES)},
        "pull": Input(0.0),
        "taper": Input(0.0),
        "flaw": Input(1.0),
    }

    def __init__(self, is_lognormal=True, **options):
        super().__init__(**options)
        self.is_lognormal = is_lognormal
        self.mesh = box((LENGTH, 4, 6), (15, 2, 2))
        cells = self.mesh.cells[0].data
        x = self.mesh.points[:, 0]
        x[:] = np.interp(x, [0, 8, 12, LENGTH], [0, 8, 8.2, LENGTH])  # one layer is flattened
        self.modes = np.cos(np.outer(x[cells].mean(axis=1), np.arange(MODES)) * np.pi / LENGTH)
        self.modes *= 0.1 / (1 + (np.arange(MODES) / 4) ** 2)

    def problem(self, values):
        field = self.modes @ [values[f"mode{i}"] for i in range(MODES)]
        moduli = 1e4 * (np.exp(field) if self.is_lognormal else 1 + field / 2)
        moduli[40] *= values["flaw"]
        mesh = self.mesh
        if values["taper"]:
            mesh = mesh.copy()
            mesh.points[:, 2] *= 1 + 0.01 * values["taper"] * mesh.points[:, 0] / LENGTH
        load = fe.Force("r1", (500 + 50 * values["pull"], 0, 10))
        return fe.Problem(mesh, fe.Material(moduli, 0.3), [fe.Support("r0")], [load])

    def measure(self, solution, values):
        return {"peak": solution.nodal().max(), "rise": solution.mean_displacement("r1")[2]}


def draw(count, *others):
    names = [*(f"mode{i}" for i in range(MODES)), *others]
    scores = np.random.default_rng(0).normal(size=(count, len(names)))
    return [dict(zip(names, row, strict=True)) for row in scores]


@pytest.fixture
def solves(monkeypatch):
    """Record the tolerance of every solve of the full equations."""
    tolerances = []
    real = solver.ConjugateGradientSolver.solve

    def solve(self, discretized, initial_guess, tolerance=solver.TOLERANCE):
        tolerances.append(tolerance)
        return real(self, discretized, initial_guess, tolerance)

    monkeypatch.setattr(solver.ConjugateGradientSolver, "solve", solve)
    return tolerances


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_lognormal", "others"),
    [(True, ["pull", "taper"]), (False, [])],
    ids=["lognormal-load-and-shape", "normal"],
)
def test_most_runs_need_no_solve_and_all_are_within_the_tolerance(solves, is_lognormal, others):
    model = Beam(is_lognormal, output_tolerance=TOLERANCE)
    points = draw(125, *others)
    found = [model.evaluate(point) for point in points[:95]]
    assert max(solves) > 10 * solver.TOLERANCE  # some were stopped early
    solves.clear()
    found += [model.evaluate(point) for point in points[95:]]
    assert len(solves) < 12

    # One soft element is not lost among what the field leaves over.
    assert model.evaluate(points[-1] | {"flaw": 0.9}).tolerance == 0

    exact = Beam(is_lognormal)
    for point, outputs in zip(points, found, strict=True):
        allowed = getattr(outputs, "tolerance", 0) or 1e-6
        assert dict(outputs) == pytest.approx(exact.evaluate(point), rel=allowed)
    direct = Beam(is_lognormal, backend=ReferenceBackend())
    assert model.evaluate_exactly(points[0]) == pytest.approx(direct.evaluate(points[0]), rel=1e-6)


@pytest.mark.slow
def test_a_spot_check_finds_solves_that_stop_too_early_and_corrects_them(monkeypatch):
    model = Beam(output_tolerance=TOLERANCE)
    real = solver.ConjugateGradientSolver.solve

    def careless(self, discretized, initial_guess, tolerance=solver.TOLERANCE):
        error = 1e3 * tolerance if tolerance > solver.TOLERANCE else 0
        return (1 + error) * real(self, discretized, initial_guess, tolerance)

    monkeypatch.setattr(solver.ConjugateGradientSolver, "solve", careless)
    monkeypatch.setattr(error_estimator, "_FIRST_SPOT_CHECK", 1)
    points = draw(32, "pull")
    found = [model.evaluate(point) for point in points]
    errors = [getattr(outputs, "spot_check_error", None) for outputs in found]
    first = next(index for index, error in enumerate(errors) if error is not None)
    assert errors[first] > TOLERANCE
    exact = Beam()
    for point, outputs in zip(points[first:], found[first:], strict=True):
        assert dict(outputs) == pytest.approx(exact.evaluate(point), rel=TOLERANCE)


@pytest.mark.slow
def test_the_basis_stays_within_its_memory(monkeypatch):
    limit = 100_000
    budget = reduced_basis.FOR_GUESSES._replace(max_bytes=limit)
    monkeypatch.setattr(reduced_basis, "FOR_GUESSES", budget)
    model = Beam()
    points = draw(10)
    found = [model.evaluate(point) for point in points]
    assert limit <= model.backend._per_thread.workspace.basis.nbytes < 1.4 * limit
    assert found[-1] == pytest.approx(Beam().evaluate(points[-1]), rel=1e-6)
