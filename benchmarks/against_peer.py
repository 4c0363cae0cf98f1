"""Measure FE trials against NGSolve with MKL PARDISO, on meshes by others. Not on Windows.

python benchmarks/against_peer.py FOLDER [exact] [study] [gradient] [loads] [PART ...]

FOLDER has the files that `real_parts.py` lists. The peer needs `pip install '.[benchmark]'`. Each
measurement has a process of its own with one thread, and is timed by its CPU time. Neither side is
charged for importing its packages. The parts "cad" and "tied" of `generated_parts.py` need no file.
"""

import importlib
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import probfe
from common import STEM, largest_error, peak_gigabytes, random_points, run_child
from generated_parts import GENERATED
from probfe import Normal, fe
from real_parts import MODULUS, PARTS, RealPart, load_part, read_part, study_of

LATER_TRIALS = 20
PEER_TRIALS = 2  # each of them does the same work
STEM_ELEMENTS = 31_000
STUDY_TRIALS = 1000
STUDY_TOLERANCE = 1e-3
CHECKED_TRIALS = 40
GRADIENT_MODES = 94  # with three components of a load and of a shape, that makes 100 variables
DIFFERENCE_STEP = 0.01  # in standard deviations
LOAD_TRIALS = 10_000
PACKAGES = (
    "probfe.builtin",
    "probfe.part",
    "probfe_plugins.calculix",
    "probfe_plugins.parts.mesh_model",
    "probfe_plugins.skfem.backend",
    "probfe_models.hip_stem.model",
)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return a function's result, and the CPU seconds that it took."""
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def load(name: str, folder: str, **options: Any) -> tuple[Any, dict[str, Any]]:
    """Return the model and the variables of a real or generated part, or of the shipped "stem"."""
    if name in GENERATED:
        part = GENERATED[name]
        return part.load(Path(folder, part.file), **options), part.variables
    if name == "stem":
        return probfe.load_model("hip-stem", elements=STEM_ELEMENTS, **options), STEM
    return load_part(name, Path(folder), **options)


def problem_at(model: Any, point: dict[str, float]) -> Any:
    """Return the problem of a trial, with its loads and moduli worked out."""
    problem = model.problem(model.complete(point))
    _ = problem.nodal_forces, problem.elasticity, problem.prescribed
    return problem


def outputs_of(model: Any, point: dict[str, float], displacement: np.ndarray) -> dict[str, float]:
    """Return a model's outputs for the displacement that the peer has found."""
    from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
    from probfe_plugins.skfem.dof_map import DofMap

    problem = problem_at(model, point)
    discretized = DiscretizedProblem(DofMap(problem, 1), problem)
    solution = discretized.to_solution(displacement[discretized.dof_map.order])
    return dict(model.measure(solution, model.complete(point)))


def our_trials(name: str, folder: str) -> dict[str, Any]:
    """Time the loading of a part, its first trial and the later ones."""
    (model, variables), loading = timed(load, name, folder)
    points = random_points(variables, 1 + LATER_TRIALS)
    outputs, seconds = zip(*(timed(model.evaluate, point) for point in points), strict=True)
    return {
        "loading": loading,
        "first": seconds[0],
        "later": np.mean(seconds[1:]),
        "outputs": outputs[-1],
        "memory": peak_gigabytes(),
    }


def time_peer(model: Any, points: list[dict[str, float]]) -> dict[str, Any]:
    """Time the peer's first trial, its later ones, and a solve with the factor that it has."""
    from peer import ConstrainedPeer, Peer

    first, *later = (problem_at(model, point) for point in points)
    peer, setting_up = timed(ConstrainedPeer if first.constraints else Peer, first)
    _, first_seconds = timed(peer.solve, first)
    displacements, seconds = zip(*(timed(peer.solve, problem) for problem in later), strict=True)
    return {
        "first": setting_up + first_seconds - peer.uncharged_seconds,
        "later": min(seconds),
        "substitution": timed(peer.solve_again, later[-1])[1],
        "outputs": outputs_of(model, points[-1], displacements[-1]),
        "elements": len(first.elasticity[0]),
        "memory": peak_gigabytes(),
    }


def peer_trials(name: str, folder: str) -> dict[str, Any]:
    """Time the peer on a part. It is charged for reading the file, but not for shapes or fields."""
    reading = timed(read_part, PARTS[name], Path(folder))[1] if name in PARTS else 0.0
    if name == "tied":
        reading = timed(fe.read_deck, Path(folder, GENERATED[name].file))[1]
    model, variables = load(name, folder)
    result = time_peer(model, random_points(variables, 1 + LATER_TRIALS)[-1 - PEER_TRIALS :])
    return result | {"reading": reading}


def reduced_study(name: str, folder: str) -> dict[str, Any]:
    """Time a study's trials within a tolerance, and make some of them again exactly."""
    (model, variables), loading = timed(
        lambda: load(name, folder, output_tolerance=STUDY_TOLERANCE)
    )
    points = random_points(variables, STUDY_TRIALS)
    outputs, seconds = zip(*(timed(model.evaluate, point) for point in points), strict=True)
    reduced = [index for index, each in enumerate(outputs) if getattr(each, "tolerance", 0)]
    memory = peak_gigabytes()
    checked = np.random.default_rng(2).permutation(reduced)[:CHECKED_TRIALS]
    errors = [largest_error(outputs[i], model.evaluate_exactly(points[i])) for i in checked]
    return {
        "trial": (loading + sum(seconds)) / STUDY_TRIALS,
        "reduced": len(reduced),
        "error": max(errors, default=0.0),
        "memory": memory,
    }


def gradient_cost(name: str, folder: str) -> dict[str, Any]:
    """Time the gradient of the peak stress in 100 variables, and check it by differences."""
    part = PARTS[name]._replace(has_field=True, has_shape=True)
    options, variables = study_of(part, read_part(part, Path(folder)))
    options["fields"]["E"]["modes"] = GRADIENT_MODES
    model = probfe.load_model("mesh", **options)
    variables |= model.variables
    names = list(variables)
    trials, gradients = [], []
    for point in random_points(variables, 6):
        trials.append(timed(model.evaluate, point)[1])
        gradient, seconds = timed(model.gradient, point, ["peak_stress"], names)
        gradients.append(seconds)

    def central_difference(name: str) -> float:
        step = DIFFERENCE_STEP * variables[name].std
        ahead, behind = (model.evaluate(point | {name: point[name] + s}) for s in (step, -step))
        return (ahead["peak_stress"] - behind["peak_stress"]) / (2 * DIFFERENCE_STEP)

    expected = np.array([central_difference(name) for name in names])
    adjoint = np.array([gradient["peak_stress"][name] * variables[name].std for name in names])
    return {
        "variables": len(names),
        "trial": np.mean(trials[1:]),
        "gradient": np.mean(gradients[1:]),
        "error": np.linalg.norm(adjoint - expected) / np.linalg.norm(expected),
    }


def load_study(name: str, folder: str) -> dict[str, Any]:
    """Time a Monte Carlo study in which only a force and its position scatter, and the peer."""
    if name == "stem":
        mesh = problem_at(load(name, folder)[0], {}).mesh
        part = RealPart("", "", "", axis=int(np.ptp(mesh.points, axis=0).argmax()))
    else:
        part = PARTS[name]
        mesh = read_part(part, Path(folder))
    options, variables = study_of(part._replace(has_field=False, has_shape=False), mesh)
    far_end = mesh.points[mesh.points[:, part.axis].argmax()]
    scatter = np.ptp(mesh.points, axis=0).max() / 50
    for axis, mean in zip("xyz", far_end, strict=True):
        variables[axis] = Normal(mean=mean, std=scatter)
    options["loads"][0]["at"] = ["x", "y", "z"]
    options["materials"] |= {"E": MODULUS, "nu": part.nu}
    del variables["E"], variables["nu"]

    def run_study() -> Any:
        model = probfe.load_model("mesh", **options)
        study = probfe.Study(model, variables, mesh_error=False)
        study.distribution("peak_stress", "monte-carlo", samples=LOAD_TRIALS, seed=1)
        return model

    model, seconds = timed(run_study)
    points = random_points(variables, 1 + PEER_TRIALS)
    peer = time_peer(model, points)
    error = largest_error(model.evaluate(points[-1]), peer["outputs"])
    return {"trial": seconds / LOAD_TRIALS, "peer": peer, "error": error}


def measure(function: Callable[..., Any], name: str, folder: str) -> dict[str, Any]:
    """Call one of this module's functions in a new process."""
    return run_child(__file__, function.__name__, name, folder)


def report_exact(name: str, folder: str) -> None:
    """Print the times of exact trials."""
    ours, peer = (measure(side, name, folder) for side in (our_trials, peer_trials))
    first = ours["loading"] + ours["first"]
    peer_first = peer["reading"] + peer["first"]
    print(
        f"{name}, {peer['elements']:,} elements: a later trial {ours['later']:.3f} s against "
        f"{peer['later']:.2f} s, {peer['later'] / ours['later']:.1f} times; the first {first:.1f} "
        f"s against {peer_first:.1f} s, {peer_first / first:.2f} times, or "
        f"{peer['first'] / ours['first']:.1f} times without the loading of either; "
        f"{ours['memory']:.2f} GB against {peer['memory']:.2f}; outputs "
        f"{largest_error(ours['outputs'], peer['outputs']):.0e} apart"
    )


def report_study(name: str, folder: str) -> None:
    """Print the time of a trial in a study with a tolerance."""
    ours, peer = (measure(side, name, folder) for side in (reduced_study, peer_trials))
    print(
        f"{name}, {STUDY_TRIALS:,} trials within {STUDY_TOLERANCE:g}: {ours['trial']:.3f} s each "
        f"against {peer['later']:.2f} s, {peer['later'] / ours['trial']:.0f} times; "
        f"{ours['reduced']} reduced, of which {CHECKED_TRIALS} were at most {ours['error']:.1e} "
        f"off; {ours['memory']:.2f} GB"
    )


def report_gradient(name: str, folder: str) -> None:
    """Print the cost of a gradient."""
    ours = measure(gradient_cost, name, folder)
    print(
        f"{name}, a gradient in {ours['variables']} variables: {ours['gradient']:.3f} s, or "
        f"{ours['gradient'] / ours['trial']:.1f} trials beside the point's own; "
        f"{ours['error']:.0e} from central differences"
    )


def report_loads(name: str, folder: str) -> None:
    """Print the time of a trial in which only loads scatter."""
    ours = measure(load_study, name, folder)
    peer = ours["peer"]
    print(
        f"{name}, {peer['elements']:,} elements, {LOAD_TRIALS:,} trials of loads with all set-up: "
        f"{1000 * ours['trial']:.2f} ms each, {peer['later'] / ours['trial']:,.0f} times the peer, "
        f"or {peer['substitution'] / ours['trial']:,.0f} times if it keeps its factor; outputs "
        f"{ours['error']:.0e} apart"
    )


#: Each report, and the parts that it is made for unless the command line names others.
REPORTS = {
    "exact": (report_exact, [*PARTS, "stem", *GENERATED]),
    "study": (report_study, ["femur"]),
    "gradient": (report_gradient, ["block"]),
    "loads": (report_loads, ["stem"]),
}


def main() -> None:
    """Make the reports that the command line names, or else all of them."""
    if sys.argv[1] == "--child":
        warnings.simplefilter("ignore", probfe.ProbfeWarning)
        for package in PACKAGES:
            importlib.import_module(package)
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
        return
    folder, *words = sys.argv[1:]
    sys.stdout.reconfigure(line_buffering=True)
    for name in ("plate", "blade"):  # the kernels are compiled once for an installation
        measure(our_trials, name, folder)
    parts = [word for word in words if word not in REPORTS]
    for kind in [word for word in words if word in REPORTS] or REPORTS:
        report, default_parts = REPORTS[kind]
        for name in parts or default_parts:
            if name in GENERATED:
                with tempfile.TemporaryDirectory() as own_folder:
                    GENERATED[name].write(Path(own_folder, GENERATED[name].file))
                    report(name, own_folder)
            else:
                report(name, folder)


if __name__ == "__main__":
    main()
