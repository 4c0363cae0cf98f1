"""An FE model written as a user would: an aluminium bracket with a steel bush in its hole.

The plate is bolted along one edge, and a pin pulls on the bush. Units are mm, N and MPa.
Run this file for a study of it.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import meshio
import numpy as np

import probfe
from probfe import Input, Lognormal, Normal, Output, fe

HALF_WIDTH, BUSH = 25.0, 3.0
EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]
# Six tetrahedra fill a cell of the grid; each runs along the three axes in another order.
PATHS = ["012", "120", "201", "021", "210", "102"]


class Bracket(fe.FEModel):
    inputs = MappingProxyType(
        {
            "radius": Input(8.0, "mm", "of the hole in the bush"),
            "offset": Input(0.0, "mm", "of the hole, along the bolted edge"),
            "thickness": Input(10.0, "mm"),
            "E_plate": Input(70_000.0, "MPa"),
            "E_bush": Input(210_000.0, "MPa"),
            "nu": Input(0.33, "", "of the plate"),
            "pull": Input(5000.0, "N", "away from the bolted edge"),
            "shear": Input(1000.0, "N", "along it"),
        }
    )
    outputs = MappingProxyType(
        {"bush_stress": Output("MPa"), "plate_stress": Output("MPa"), "travel": Output("mm")}
    )

    def __init__(
        self, backend: Any = "skfem", elements: int = 4000, output_tolerance: float | None = None
    ) -> None:
        super().__init__(backend, output_tolerance)
        size = (elements / 6) ** (1 / 3)
        out, through = max(2, round(0.75 * size)), max(1, round(0.33 * size))
        around = 8 * max(1, round(elements / (48 * out * through)))
        self.ring = max(1, out // 4)  # the layers of elements that are the bush

        # A grid from the hole outward, around it and through the plate, counted in half cells.
        origins = 2 * np.indices((out, around, through)).reshape(3, -1).T
        steps = [
            np.cumsum([[0, 0, 0], *2 * np.eye(3, dtype=int)[list(map(int, p))]], 0) for p in PATHS
        ]
        steps[3:] = [each[[0, 2, 1, 3]] for each in steps[3:]]  # these three are mirrored
        corners = (origins[:, None, None] + np.array(steps)).reshape(-1, 4, 3)
        nodes = np.concatenate([corners, corners[:, EDGES].sum(axis=2) // 2], axis=1)
        nodes[..., 1] %= 2 * around
        self.shape = (2 * out + 1, 2 * around, 2 * through + 1)
        self.cells = np.ravel_multi_index(tuple(nodes.transpose(2, 0, 1)), self.shape)

        layer, turn, _ = np.indices(self.shape).reshape(3, -1)
        self.point_sets = {
            "bore": np.flatnonzero(layer == 0),
            "seat": np.flatnonzero(layer == 2 * self.ring),
            "bolted": np.flatnonzero((layer == 2 * out) & (abs(turn - around) <= around // 4)),
        }
        in_bush = corners[:, 0, 0] < 2 * self.ring
        self.cell_sets = {"bush": [np.flatnonzero(in_bush)], "plate": [np.flatnonzero(~in_bush)]}

    def problem(self, values: Mapping[str, float], /) -> fe.Problem:
        layers, turns, levels = self.shape
        rays = np.exp(2j * np.pi * np.arange(turns) / turns)
        bore, seat = (1j * values["offset"] + (values["radius"] + r) * rays for r in (0, BUSH))
        rim = HALF_WIDTH * rays / np.maximum(abs(rays.real), abs(rays.imag))
        inner = np.linspace(bore, seat, 2 * self.ring, endpoint=False)
        plan = np.vstack([inner, np.linspace(seat, rim, layers - 2 * self.ring)])
        points = np.empty((*self.shape, 3))
        points[..., 0], points[..., 1] = plan.real[..., None], plan.imag[..., None]
        points[..., 2] = np.linspace(0, values["thickness"], levels)
        mesh = meshio.Mesh(
            points.reshape(-1, 3),
            [("tetra10", self.cells)],
            point_sets=self.point_sets,
            cell_sets=self.cell_sets,
        )
        materials = {
            "bush": fe.Material(values["E_bush"], 0.3),
            "plate": fe.Material(values["E_plate"], values["nu"]),
        }
        pin = fe.Force("bore", (values["pull"], values["shear"], 0))
        return fe.Problem(mesh, materials, [fe.Support("bolted")], [pin])

    def measure(self, solution: fe.Solution, values: Mapping[str, float], /) -> dict[str, float]:
        stress = solution.stress
        return {
            "bush_stress": float(fe.von_mises(stress.at_nodes("bore")).max()),
            "plate_stress": float(fe.von_mises(stress.at_nodes("seat", within="plate")).max()),
            "travel": float(np.linalg.norm(solution.mean_displacement("bore"))),
        }


if __name__ == "__main__":
    variables = {"radius": Normal(mean=8, std=0.2), "pull": Lognormal(mean=5000, cov=0.1)}
    study = probfe.Study(Bracket(output_tolerance=1e-3), variables, "28 - plate_stress")
    print(study.reliability("monte-carlo", samples=1000))
