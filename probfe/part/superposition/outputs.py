"""Measure the outputs of a part for many runs at once, from their sums of stored solutions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.part.meshed_part import MeshedPart
from probfe.part.outputs import NodalWeights, OutputRequest, _component
from probfe.part.superposition.batch import Batch, is_spatial
from probfe.part.superposition.nodal_outputs import NodalOutput
from probfe.part.superposition.region_outputs import RegionMean, TopMean, WeibullOutput
from probfe.part.superposition.stored_solutions import StoredSolutions

# A heuristic: a mean over a region keeps about 1 kB for each element and pattern. With more of
# those than this, it is measured on each run's whole field instead.
_MAX_TABULATED_ELEMENTS = 1_500_000

#: A function from the part, some runs and their coefficients to one output of each run.
_Output = Callable[[MeshedPart, Batch, Array], Array]


class Sums(NamedTuple):
    """Some runs of one step, as sums of stored solutions."""

    stored: StoredSolutions
    #: The factor on each pattern's displacement, with shape (runs, patterns). It is NaN for a run
    #: that is no such sum.
    coefficients: Array
    #: The factor of each run's moduli on those of the patterns.
    moduli: Array

    def coefficients_of(self, kind: str) -> Array:
        """Return the factors on the patterns for one kind of output."""
        if kind in ("displacement", "strain"):
            return self.coefficients
        return self.moduli[:, None] * self.coefficients


@np.errstate(over="ignore", invalid="ignore")  # a run that overflows reports that by itself
def measure_outputs(part: MeshedPart, sums: Sums, batch: Batch) -> dict[str, Array]:
    """Return the outputs of one step, with NaN for a run that needs the ordinary measurement.

    That is the case wherever the ordinary measurement may raise an error.
    """
    requests = part.options.requests
    outputs = {name: np.full(batch.count, np.nan) for name in requests}
    rows = np.flatnonzero(np.isfinite(sums.coefficients).all(axis=1))
    # A Weibull integral goes first, since it often leaves nothing for the others to do.
    for name in sorted(requests, key=lambda name: requests[name].kind != "weibull"):
        if len(rows) == 0:
            break
        request = requests[name]
        runs = batch if len(rows) == batch.count else batch.select(rows)
        output = _find_output(part, sums.stored, name, runs)
        values = output(part, runs, sums.coefficients_of(request.kind)[rows])
        if request.strength is not None and not is_spatial(part, request.strength):
            strengths = runs.evaluate([request.strength])[:, 0]
            values = values / np.where(strengths > 0, strengths, np.nan)
        outputs[name][rows] = values
        rows = rows[np.isfinite(values)]
    return outputs


def _find_output(part: MeshedPart, stored: StoredSolutions, name: str, batch: Batch) -> _Output:
    request = part.options.requests[name]
    at_point = None if request.at is None else part.geometry.point_weights(batch.first)[name]
    outputs: dict[str, tuple[NodalWeights | None, _Output]] = stored.cached("outputs", dict)
    if name not in outputs or outputs[name][0] is not at_point:
        try:
            outputs[name] = at_point, _create_output(part, stored, request, at_point)
        except InputError:
            outputs[name] = at_point, _decline
    return outputs[name][1]


def _create_output(
    part: MeshedPart, stored: StoredSolutions, request: OutputRequest, at_point: NodalWeights | None
) -> _Output:
    if request.kind == "weibull":
        return WeibullOutput(stored, request)
    if request.kind == "reaction":
        if not request.is_held(stored.reference):
            return _decline
        forces = stored.stack(("reaction", request.on), lambda s: s.reaction(str(request.on)))
        return partial(_reaction, forces, request.quantity)
    if request.kind == "displacement" or request.reduce != "mean":
        return NodalOutput(stored, request, at_point)
    if len(stored) * part.element_count > _MAX_TABULATED_ELEMENTS:
        return _decline
    return RegionMean(stored, request) if request.top == 1 else TopMean(stored, request)


def _reaction(forces: Array, name: str, _: MeshedPart, __: Batch, coefficients: Array) -> Array:
    return _component(coefficients @ forces, name)


def _decline(_: MeshedPart, batch: Batch, __: Array) -> Array:
    return np.full(batch.count, np.nan)
