"""Service life and wear in a study file. They cost no run, so each is done as it is read."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from probfe.analyses import Done
from probfe.checks import Array, create, number, within
from probfe.cli.variables import read_variables
from probfe.errors import InputError
from probfe.lifetime.modes import FailureMode, LinearDegradation
from probfe.lifetime.service import service_life
from probfe.lifetime.wear import WearProcess
from probfe.lifetime.wear_fit import fit_wear
from probfe.measurements import read_measurements
from probfe.results import Result, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAWS = ("resistance", "proof_load", "cycle_load")


def _mode(keys: Mapping[str, Any], shared: Mapping[str, Any]) -> FailureMode:
    keys = {**shared, **keys}
    keys |= read_variables({key: keys[key] for key in _LAWS if key in keys}, Path())
    if isinstance(keys.get("degradation"), Mapping):
        keys["degradation"] = create(LinearDegradation, keys["degradation"], "a degradation")
    return create(FailureMode, keys, "a failure mode")


def service(
    modes: Mapping[str, Mapping[str, Any]],
    system: str | None = None,
    years: int = 30,
    cycles_per_year: float | None = None,
    degradation: Mapping[str, float] | None = None,
    strength_correlation: Sequence[Sequence[Any]] | None = None,
    correlation_space: str = "physical",
    load_factor: float = 1.0,
    survived: float | None = None,
    risk: float = 0.1,
    samples: int = 80_000,
    seed: int = 0,
) -> Done:
    shared, built = {"cycles_per_year": cycles_per_year, "degradation": degradation}, {}
    for name, keys in modes.items():
        with within(f"modes.{name}"):
            built[name] = _mode(keys, shared)
    life = service_life(
        built,
        system,
        years,
        strength_correlation=strength_correlation,
        correlation_space=correlation_space,
        load_factor=load_factor,
        samples=samples,
        seed=seed,
    )
    if survived is None:
        return Done(life)
    left = life.remaining_life(survived, risk)
    when = f"{left:.1f} years later" if math.isfinite(left) else "only past the horizon"
    note = f"having survived {survived:g} years, the risk reaches {risk:g} {when}"
    return Done(replace(life, notes=(*life.notes, note)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WearLife(Result):
    kind: ClassVar[str] = "wear"

    times: Array
    survival: Array
    #: The time by which each of these shares has worn through.
    probabilities: Array
    lives: Array
    _process: WearProcess = field(repr=False)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        from probfe.lifetime import figures  # matplotlib is slow to import

        return figures.saved(figures.wear(self), path)

    def describe(self) -> list[str]:
        rows = [
            (f"survival to {t:g}", f"{s:.5g}")
            for t, s in zip(self.times, self.survival, strict=True)
        ]
        shares = zip(self.probabilities, self.lives, strict=True)
        rows += [(f"life of {100 * pf:g} %", f"{life:.4g}") for pf, life in shares]
        return [f"Wear life by the {self.method} form", *table(rows)]


def wear(
    rate: float,
    particle_size: float,
    limit: float,
    initial: Any = 0.0,
    form: str = "consistent",
    times: Sequence[float] = (),
    probabilities: Sequence[float] = (0.01, 0.5, 0.99),
) -> Done:
    initial = read_variables({"initial": initial}, Path())["initial"]
    process = WearProcess(
        rate=rate, particle_size=particle_size, limit=limit, initial=initial, form=form
    )
    asked = np.array([number("Each of times", each) for each in times])
    return Done(
        WearLife(
            method=form,
            times=asked,
            survival=process.survival(asked),
            probabilities=np.array(probabilities),
            lives=np.array([process.life(each) for each in probabilities]),
            _process=process,
        )
    )


def wear_fit(
    table: str,
    time: str | int = 1,
    depth: str | int = 2,
    bedding_in: float | None = None,
    limit: float | None = None,
) -> Done:
    if time == depth:
        raise InputError("time and depth must be different columns.")
    fit = fit_wear(read_measurements(table, time), read_measurements(table, depth), bedding_in)
    if limit is None:
        return Done(fit)
    lives = ", ".join(
        f"{fit.bedding_in + fit.process(limit).life(pf):.4g}" for pf in (0.01, 0.5, 0.99)
    )
    return Done(replace(fit, notes=(f"at this rate, 1, 50 and 99 % reach {limit:g} at {lives}",)))
