"""What each command does."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from probfe import registry
from probfe.checks import within
from probfe.cli.studyfile import read_study
from probfe.errors import InputError
from probfe.execution.runner import Account
from probfe.report import folder as output
from probfe.results import Result, table

STUDY_FILE = "study.toml"


def _study_path(study: Path | None, example: str | None) -> Path:
    if (study is None) == (example is None):
        raise InputError(
            "Give either a study file or --example NAME. `probfe list` shows examples."
        )
    path = Path(registry.find("example", example)) if example else study
    assert path is not None
    return path / STUDY_FILE if path.is_dir() else path


@contextlib.contextmanager
def _quiet_stdout(wanted: bool) -> Iterator[None]:
    """Send to standard error whatever models print, from Python or from a compiled library."""
    if not wanted:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def run(study: Path | None, example: str | None, out: Path | None, json: bool) -> None:
    path = _study_path(study, example)
    folder = out or Path(f"{example or path.stem}-results")
    results: list[Result] = []
    with _quiet_stdout(json):
        file = read_study(path, progress=True)
        output.prepare(folder)
        for number, analysis in enumerate(file.analyses, 1):
            with within(f"{path}: analysis {number}"):
                results.append(analysis.run(file.study))
            output.write_results(folder, results, unfinished=number < len(file.analyses))
            if not json:
                print(results[-1], end="\n\n", flush=True)
        written = output.write_extras(folder, file.study, results)
        print(f"Written to {folder}: {', '.join(['results.json', *written])}")
    if json:
        print(output.as_json(results))


def check(study: Path | None, example: str | None) -> None:
    path = _study_path(study, example)
    file = read_study(path)
    seconds, lines = 0.0, []
    if file.study is not None:
        checked = file.study
        lines += ["Variables", *(f"  {name} = {each}" for name, each in checked.variables.items())]
        lines.append("Nominal run, at the means")
        centre, rows = checked._space.centre, {}
        start = time.perf_counter()
        if checked._runner is not None:
            taken = [checked._space.names.index(name) for name in checked._runner.names]
            rows = {k: v[0] for k, v in checked._runner.run(centre[None, taken], Account()).items()}
        seconds = time.perf_counter() - start
        for number, analysis in enumerate(file.analyses, 1):
            if expression := getattr(analysis, "expression", None):
                with within(f"{path}: analysis {number}"):
                    response = checked._response("expression", expression, Account())
                    rows[expression.text] = response.at(centre)[0]
                lines[:0] = [f"WARNING: {each}" for each in checked._unused(expression)]
        shown = {k: f"{v:.6g}" if np.ndim(v) == 0 else f"{len(v)} values" for k, v in rows.items()}
        lines = [*dict.fromkeys(lines), *table(shown.items())]
    lines.append(f"Likely cost, at {seconds:.2g} s for the first run; later ones may be faster")
    lines += table(
        (title, "unknown", "") if runs is None else (title, f"{runs:,} runs", _span(runs * seconds))
        for title, runs in zip(file.titles, file.costs, strict=True)
    )
    print("\n".join([*lines, f"{path} is valid."]))


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def new(name: str, dir: Path | None) -> None:
    source, target = Path(registry.find("example", name)), dir or Path(name)
    copies = {source: target / STUDY_FILE}
    if source.is_dir():
        files = [each for each in source.rglob("*") if "__pycache__" not in each.parts]
        copies = {each: target / each.relative_to(source) for each in files if each.is_file()}
    for copy in copies.values():
        if copy.exists():
            raise InputError(f"{copy} exists already, and is left as it is. Give another folder.")
    output.prepare(target)
    for original, copy in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(original, copy)
    print(f"Edit {target / STUDY_FILE}, then: probfe run {target / STUDY_FILE}")


def show_plugins() -> None:
    for kind, hook in registry.HOOKS.items():
        offers = registry.offers(kind)
        width = max((len(offer.name) for offer in offers), default=0)
        print(hook.removeprefix("probfe_").capitalize())
        for offer in offers:
            clash = sum(other.name == offer.name for other in offers) > 1
            print(f"  {offer.name:{width}}  from {offer.plugin}" + "  (claimed twice)" * clash)
