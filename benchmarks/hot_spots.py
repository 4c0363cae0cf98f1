"""Compare `auto` with sampling, on FE parts whose peak stress has more than one hot spot.

python benchmarks/hot_spots.py [--parts FOLDER] [--store FILE]

The notched plate is that of tests/notched_plate.py. With the folder of the meshes that
real_parts.py names, one of those is added. `auto` runs once with the nodal stresses and once with
their peak alone. The sampling takes some minutes, which a run store saves the next time.
"""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import probfe
from common import random_points
from probfe import Lognormal, Normal, Study
from real_parts import PARTS, read_part, study_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import notched_plate

REFERENCE_COV = 0.02
MAX_CALLS = 2000
PILOT_RUNS = 1000
#: The mean strength of a real part is the stress that this many of the pilot runs exceed.
PILOT_RUNS_ABOVE_STRENGTH = 10
#: Its stress is singular at the clamp, so the peak is taken beyond this share of its length.
CLEAR_OF_CLAMP = 0.15


class Case(NamedTuple):
    model: probfe.Model
    variables: dict
    reference: probfe.ReliabilityResult


def plate_case(store: str | None) -> Case:
    """Sample round the design point of each neck, so that neither can be missed."""
    model = notched_plate.plate_model()
    modes = {neck: f"strength - {neck}" for neck in notched_plate.NECKS}
    study = Study(model, notched_plate.VARIABLES, modes, system=" | ".join(modes), store=store)
    reference = study.reliability("importance", target_cov=REFERENCE_COV)
    return Case(model, notched_plate.VARIABLES, reference)


def real_case(name: str, folder: Path) -> Case:
    """Let the sideways forces take either sign, which moves the peak from face to face.

    Only the loads, the modulus and the strength scatter. So the runs are superposed, and plain
    Monte Carlo sampling is affordable.
    """
    part = PARTS[name]._replace(has_field=False, has_shape=False)
    mesh = read_part(part, folder)
    options, variables = study_of(part, mesh)
    options["materials"]["nu"] = part.nu
    del variables["nu"]
    variables["E"] = Lognormal(mean=210_000, cov=0.05)
    for axis, force in enumerate(("Fx", "Fy", "Fz")):
        if axis != part.axis:
            variables[force] = Normal(mean=variables[force].mean / 4, std=variables[force].mean)
    along = mesh.points[:, part.axis]
    corner = [-math.inf] * 3
    corner[part.axis] = along.min() + CLEAR_OF_CLAMP * (along.max() - along.min())
    peak = {"stress": "von-mises", "on": {"box": [corner, [math.inf] * 3]}}
    model = probfe.load_model("mesh", **options, outputs={"peak_stress": peak})
    pilot = sorted(model.evaluate(p)["peak_stress"] for p in random_points(variables, PILOT_RUNS))
    variables["strength"] = Lognormal(mean=pilot[-PILOT_RUNS_ABOVE_STRENGTH], cov=0.05)
    study = Study(model, variables, notched_plate.LIMIT_STATE)
    return Case(model, variables, study.reliability("monte-carlo", target_cov=REFERENCE_COV))


def compare(name: str, case: Case, seeds: int) -> None:
    pf = case.reference.pf
    low, high = case.reference.interval
    print(f"\n{name}: sampling gives {pf:.3g} ({low / pf:.2f} to {high / pf:.2f} of that)", end="")
    print(f" in {case.reference.evaluations:,} runs")
    print("learned       seed  ratio  interval      runs  CPU seconds")
    for learned, peak_outputs in (("nodal values", case.model.peak_outputs), ("peak alone", ())):
        case.model.peak_outputs = peak_outputs
        for seed in range(seeds):
            start = time.process_time()
            study = Study(case.model, case.variables, notched_plate.LIMIT_STATE)
            result = study.reliability("auto", seed=seed, max_calls=MAX_CALLS)
            low, high = result.interval
            print(
                f"{learned:<13} {seed:>4}  {result.pf / pf:5.2f}  {low / pf:.2f} to {high / pf:.2f}"
                f"  {result.calls:>4}  {time.process_time() - start:11.1f}",
                flush=True,
            )
            for warning in result.warnings:
                print(f"    {warning:.90}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", type=Path, help="the folder of the real parts' meshes")
    parser.add_argument("--store", help="a run store for the sampling of the notched plate")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    compare("notched plate", plate_case(arguments.store), arguments.seeds)
    if arguments.parts:
        compare("real part: plate", real_case("plate", arguments.parts), arguments.seeds)


if __name__ == "__main__":
    main()
