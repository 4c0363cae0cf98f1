"""Compare a trial of the model `deck` with the CalculiX job of the same deck. Not on Windows.

python benchmarks/deck_trial.py [--without-ccx]

The deck is a waisted arm of steel and aluminium, whose two halves are meshed apart and tied. A
distributing coupling loads its end. The modulus of the aluminium and a factor on the loads scatter.
Both sides run on one thread, and are timed by their CPU time.
"""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

import probfe
from common import peak_gigabytes
from probfe.testing import mapped_cube
from probfe_plugins.calculix.ccx import find_ccx

#: The cells of each half along, across and up. A cell is six tetrahedra.
DIVISIONS = {"ROOT": (25, 12, 8), "TIP": (26, 11, 9)}
LENGTH = 120.0
ALUMINIUM_MODULUS = 70_000.0
LATER_TRIALS = 40  # the trials after the first that are timed
STUDY_TRIALS = 1000
TOLERANCE = 1e-3
#: The corners of the faces S1 to S4 of a C3D10.
FACES = [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)]

# The loads name the reference node by its number, since ccx 2.20 drops them if they name its set.
DEFINITIONS = f"""\
*MATERIAL,NAME=STEEL
*ELASTIC
210000,0.3
*MATERIAL,NAME=ALUMINIUM
*ELASTIC
{ALUMINIUM_MODULUS},0.33
*SOLID SECTION,ELSET=ROOT,MATERIAL=STEEL
*SOLID SECTION,ELSET=TIP,MATERIAL=ALUMINIUM
*TIE,NAME=JOINT
TIP_START,ROOT_END
*COUPLING,REF NODE=1,SURFACE=TIP_END,CONSTRAINT NAME=HANDLE
*DISTRIBUTING
1,3
*BOUNDARY
ROOT_START_NODES,1,3
*STEP
*STATIC
*CLOAD
1,2,400
1,3,-1000
*NODE PRINT,NSET=TIP_END_NODES
U
*EL FILE
S
*END STEP
"""


def half_lines(name: str, divisions: tuple[int, int, int], start: float, first: int) -> list[str]:
    """Return the mesh and the sets of one half, with nodes and elements numbered from `first`."""

    def mapping(r: Any, s: Any, t: Any) -> tuple[Any, Any, Any]:
        x = start + LENGTH / 2 * r
        waist = 1 - 0.25 * np.sin(np.pi * r) ** 2
        return x, 30 * (s - 0.5) * waist, 20 * (t - 0.5) * waist

    mesh = mapped_cube(divisions, mapping)
    cells = mesh.cells[0].data
    lines = ["*NODE"]
    lines += [f"{n},{x:.9g},{y:.9g},{z:.9g}" for n, (x, y, z) in enumerate(mesh.points, first)]
    lines.append(f"*ELEMENT,TYPE=C3D10,ELSET={name}")
    lines += [",".join(map(str, [n, *nodes])) for n, nodes in enumerate(cells + first, first)]
    for side, label in (("r0", "START"), ("r1", "END")):
        nodes = mesh.point_sets[side]
        lines += [f"*NSET,NSET={name}_{label}_NODES", *map(str, nodes + first)]
        lines.append(f"*SURFACE,NAME={name}_{label}")
        for number, corners in enumerate(FACES, 1):
            elements = np.flatnonzero(np.isin(cells[:, corners], nodes).all(axis=1))
            lines += [f"{element + first},S{number}" for element in elements]
    return lines


def write_deck(path: Path, divisions: dict[str, tuple[int, int, int]]) -> None:
    """Write the deck, with these numbers of cells in its two halves."""
    lines = ["*NODE,NSET=HANDLE", f"1,{LENGTH + 15},10,0"]
    lines += half_lines("ROOT", divisions["ROOT"], 0, first=2)
    lines += half_lines("TIP", divisions["TIP"], LENGTH / 2, first=100_000)
    path.write_text("\n".join(lines) + "\n" + DEFINITIONS)


def time_ccx(path: Path) -> tuple[float, float]:
    """Run the deck as it stands. Return the CPU time, and the largest deflection of the end."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(
        [find_ccx(), "-i", path.stem], cwd=path.parent, env=env, check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    lines = path.with_suffix(".dat").read_text().splitlines()
    table = np.loadtxt([line for line in lines if re.match(r"\s*\d", line)])
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, np.linalg.norm(table[:, 1:], axis=1).max()


def load_deck(path: Path, **options: Any) -> probfe.Model:
    """Return the model of the deck, with the aluminium's modulus `E` and the load factor `k`."""
    return probfe.load_model(
        "deck",
        file=path,
        materials={"ALUMINIUM": {"E": "E"}},
        load_factors="k",
        outputs={
            "peak": {"stress": "von-mises", "on": "TIP"},
            "deflection": {"displacement": "magnitude", "on": "TIP_END_NODES"},
        },
        **options,
    )


def time_trials(path: Path, count: int, **options: Any) -> tuple[list[float], list[Any]]:
    """Run trials, the first at the deck's own values. Return when each ends, and its outputs."""
    scores = np.random.default_rng(1).standard_normal((count, 2))
    scores[0] = 0
    start = time.process_time()
    model = load_deck(path, **options)
    ends = []
    outputs = []
    for modulus_score, load_score in scores:
        point = {"E": ALUMINIUM_MODULUS * np.exp(0.1 * modulus_score), "k": 1 + 0.15 * load_score}
        outputs.append(model.evaluate(point))
        ends.append(time.process_time() - start)
    return ends, outputs


def compare(path: Path, with_ccx: bool) -> None:
    """Print the time of exact and of reduced trials, beside that of the CalculiX job."""
    ends, exact = time_trials(path, LATER_TRIALS + 1)
    reduced_ends, reduced = time_trials(path, STUDY_TRIALS, output_tolerance=TOLERANCE)
    ccx_seconds, deflection = time_ccx(path) if with_ccx else (np.nan, np.nan)

    def print_row(case: str, seconds: float, remark: str = "") -> None:
        print(f"  {case:36} {seconds:8.3f} s {ccx_seconds / seconds:8.1f} times  {remark}")

    print(f"{6 * sum(np.prod(cells) for cells in DIVISIONS.values()):,} elements")
    difference = abs(exact[0]["deflection"] / deflection - 1)
    print_row("the CalculiX job", ccx_seconds, f"its deflection is {difference:.0e} from ours")
    print_row("the first trial, with the reading", ends[0])
    print_row("the second trial", ends[1] - ends[0])
    later_seconds = (ends[-1] - ends[0]) / LATER_TRIALS
    print_row(f"the {LATER_TRIALS} after the first", later_seconds, f"{peak_gigabytes():.2f} GB")
    error = max(
        abs(trial[name] / reference[name] - 1)
        for trial, reference in zip(reduced, exact, strict=False)
        for name in reference
    )
    count = sum(getattr(trial, "tolerance", 0) > 0 for trial in reduced)
    print_row(
        f"{STUDY_TRIALS:,} with output_tolerance={TOLERANCE:g}",
        reduced_ends[-1] / STUDY_TRIALS,
        f"{count} reduced; the first {len(exact)} are at most {error:.0e} off",
    )


def main() -> None:
    """Write the deck in a temporary folder, and make the comparison."""
    with tempfile.TemporaryDirectory() as folder, threadpoolctl.threadpool_limits(1):
        path = Path(folder, "arm.inp")
        # The kernels are compiled once for an installation, and that is not counted.
        write_deck(path, {"ROOT": (4, 2, 2), "TIP": (4, 3, 2)})
        time_trials(path, 20, output_tolerance=TOLERANCE)
        write_deck(path, DIVISIONS)
        compare(path, with_ccx="--without-ccx" not in sys.argv[1:])


if __name__ == "__main__":
    main()
