"""A small part with many kinds of output, and the means to compare its runs with full solves."""

import numpy as np
import pytest

import probfe
from probfe import fe
from probfe.fe.mesh import sets
from probfe.fe.stress import MEASURES
from probfe.testing import mapped_cube

POINT = [21, 2.9, 2.1]
PEAKS = {f"peak {name}": {"stress": name} for name in MEASURES}
OTHERS = {
    "lowest": {"stress": "von-mises", "reduce": "min", "on": "t1"},
    "lowest xx": {"stress": "xx", "reduce": "min"},
    "highest min": {"stress": "min-principal", "reduce": "max", "within": "far"},
    "at point": {"stress": "tresca", "at": POINT},
    "strain": {"strain": "max-principal", "on": "t1"},
    "shear strain": {"strain": "von-mises", "within": "far", "strength": 1e-3},
    "moved": {"displacement": "magnitude"},
    "sag": {"displacement": "z", "on": "r1"},
    "mean moved": {"displacement": "magnitude", "on": "r1", "reduce": "mean"},
    "moved at point": {"displacement": "y", "at": POINT},
    "reaction": {"reaction": "magnitude", "on": "r0"},
    "reaction z": {"reaction": "z", "on": "r0"},
}
MEANS = {
    "mean": {"stress": "von-mises", "reduce": "mean"},
    "mean xx": {"stress": "xx", "reduce": "mean", "on": "t1"},
    "mean strain": {"strain": "tresca", "reduce": "mean", "within": "far"},
    "top": {"stress": "von-mises", "top": 0.05},
    "top min": {"stress": "min-principal", "top": 0.1, "on": "s0"},
}


class CountingBackend(fe.Backend):
    """A real backend that counts its solves."""

    def __init__(self, name="skfem"):
        self.inner = fe.load_backend(name)
        self.cell_types = self.inner.cell_types
        self.features = self.inner.features - {"decks"}
        self.solves = 0

    def __deepcopy__(self, memo):
        return self  # so that the solves of every step are counted

    def identity(self):
        return self.inner.identity()

    def solve(self, problem):
        self.solves += 1
        return self.inner.solve(problem)


def tapered_bar(divisions=(4, 2, 2), cell_type="tetra10"):
    """Return a bar of 40 mm with the cell sets "near" and "far", and the cell data "grade"."""

    def mapping(r, s, t):
        return 40 * r, 6 * s * (1 - 0.3 * r), 5 * t * (1 - 0.2 * r) + r * r

    mesh = mapped_cube(divisions, mapping, cell_type)
    centres = mesh.points[mesh.cells[0].data].mean(axis=1)
    for name, is_member in (("near", centres[:, 0] < 20), ("far", centres[:, 0] >= 20)):
        sets.add_set(mesh, name, np.empty(0, int), np.flatnonzero(is_member), [])
    mesh.cell_data["grade"] = [1 + centres[:, 1] / 10 + centres[:, 0] / 50]
    return mesh


def bar_model(mesh=None, backend="skfem", **options):
    defaults = {
        "materials": {"E": 1e5, "nu": 0.3},
        "supports": {"on": "r0"},
        "loads": {"on": "r1", "force": ["Fx", "Fy", "Fz"]},
    }
    return probfe.load_model(
        "mesh", file=mesh or tapered_bar(), backend=CountingBackend(backend), **defaults | options
    )


def draw(count, seed=0, **means_and_stds):
    generator = np.random.default_rng(seed)
    return [
        {name: float(generator.normal(*pair)) for name, pair in means_and_stds.items()}
        for _ in range(count)
    ]


def solved_in_full(model, point):
    """Return the outputs from an ordinary solve of each step, by a backend that is not counted."""
    values = model.complete(point)
    part = model._part_for(values)
    outputs = {}
    for step in map(part.for_step, part.steps):
        outputs |= step.measure(model.backend.inner.solve(step.problem(values)), values)
    return outputs


def in_one_batch(model, points):
    """Return the outputs of each point as a study's runner gets them, or None if it gets none."""
    model.evaluate(points[0])
    columns = {name: np.array([point[name] for point in points]) for name in points[0]}
    table = model._superpose(points[0], columns)
    runs = [{name: table[name][row] for name in table} for row in range(len(points))]
    return [run if np.isfinite(list(run.values())).all() else None for run in runs]


def assert_agree(model, points, runs, tolerance=1e-6):
    """Compare with full solves. An output near zero may have a tenth of its usual error."""
    expected = [solved_in_full(model, point) for point in points]
    for name in expected[0]:
        exact = [outputs[name] for outputs in expected]
        floor = 0.1 * tolerance * np.median(np.abs(exact))
        assert [run[name] for run in runs] == pytest.approx(exact, rel=tolerance, abs=floor), name
