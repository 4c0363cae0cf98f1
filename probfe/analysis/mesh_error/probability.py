"""Correct a probability of failure for the error of the mesh.

1. The model estimates the error of all the outputs that are used, at the design point.
2. Each failure mode's design point is found with and without that error (see `local_limit_state`).
3. If the corrected design point of a mode that matters lies far from the point of the estimate, the
   error is estimated again there, since another place in the part may govern.
4. The modes are joined as planes, and the method's own beta is moved as theirs has moved.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from probfe.analysis.context import StudyContext
from probfe.analysis.mesh_error import wording
from probfe.analysis.mesh_error.design_points import Anchor, anchor_from_means, anchor_of_result
from probfe.analysis.mesh_error.local_limit_state import LocalLimitState, Root, Shift, carry_over
from probfe.analysis.mesh_error.probe import (
    Findings,
    MeshProbe,
    PointEstimate,
    describe_failure,
    find_mesh_error,
)
from probfe.core.errors import ConvergenceError, ModelError, ProbfeError
from probfe.limit_states.expressions import Expression
from probfe.limit_states.systems import Criterion, System
from probfe.methods.common import linear_system
from probfe.results.reliability import ReliabilityResult
from probfe.variables.transform import Space

# These constants are heuristics.
_MAX_FURTHER_ESTIMATES = 2
_REACH_OF_ESTIMATE = 1.0  # in standard deviations
_LEAST_SHARE_OF_MODE = 0.1  # a mode with less of the system's pf gets no estimate of its own
_MAX_BETA_OF_ESTIMATE = 8.0  # a model may well break down farther out


@dataclass
class _Mode:
    """A failure mode, with the estimate that it is corrected by and the outcome."""

    local: LocalLimitState
    #: The mode's beta by the method, which is infinite if it saw no failure or no survival.
    beta: float
    estimate: PointEstimate
    at: str
    shift: Shift

    @property
    def betas(self) -> tuple[float, float]:
        """Beta as found, or by the approximation if the method gave none; and as corrected."""
        found = self.beta if math.isfinite(self.beta) else self.shift.before.beta
        return found, self.shift.apply(found)


def add_mesh_error(
    context: StudyContext, result: ReliabilityResult, criterion: Criterion
) -> ReliabilityResult:
    """Return the result with its mesh error and `pf_corrected`, if the model gives an estimate."""
    examine = partial(_examine, result, criterion)
    return find_mesh_error(context, criterion.names, examine).add_to(result)


def _examine(result: ReliabilityResult, criterion: Criterion, probe: MeshProbe) -> Findings:
    betas = _mode_betas(result, criterion)
    own_anchor = anchor_of_result(probe, result.design_point, result.alpha)
    if own_anchor is not None and len(betas) == 1:
        anchors = [own_anchor]
    else:
        anchors = [
            anchor_from_means(probe, expression, 0.0, beta)
            for expression, beta in zip(criterion.expressions, betas, strict=True)
        ]
    governing = own_anchor or anchors[int(np.argmin(betas))]
    at = "the design point" if own_anchor else "a predicted design point"
    estimate = probe.estimate(governing.x)
    if estimate is None:
        return Findings()

    findings = Findings(notes=wording.unknown_error_notes(estimate))
    places = [(estimate, at)] * len(betas)
    if estimate.known:
        try:
            modes = [
                _correct_mode(probe, *mode, estimate, at)
                for mode in zip(criterion.expressions, anchors, betas, strict=True)
            ]
            _estimate_again_where_needed(probe, criterion.system, modes)
        except (ConvergenceError, ModelError) as error:
            _report_no_correction(findings, estimate, error)
        else:
            places = [(mode.estimate, mode.at) for mode in modes]
            _report_correction(findings, result, probe.space, criterion.system, modes)
    findings.rows = _rows(probe, criterion.expressions, places)
    return findings


def _mode_betas(result: ReliabilityResult, criterion: Criterion) -> list[float]:
    if len(criterion.expressions) == 1:
        return [result.beta]
    return [-special.ndtri(result.modes.get(name, 0.0)) for name in criterion.system.names]


def _correct_mode(
    probe: MeshProbe,
    expression: Expression,
    anchor: Anchor,
    beta: float,
    estimate: PointEstimate,
    at: str,
) -> _Mode:
    local = LocalLimitState(probe, expression, 0.0, *anchor)
    return _Mode(local, beta, estimate, at, local.shift(estimate))


def _estimate_again_where_needed(probe: MeshProbe, system: System, modes: Sequence[_Mode]) -> None:
    """Give the likeliest modes an estimate at their own corrected design points."""
    _, system_beta = _system_betas(probe.space, system, modes)
    least_pf = _LEAST_SHARE_OF_MODE * special.ndtr(-system_beta)
    remaining = _MAX_FURTHER_ESTIMATES
    for name, mode in sorted(
        zip(system.names, modes, strict=True), key=lambda pair: pair[1].betas[1]
    ):
        root = mode.shift.after
        matters = (
            special.ndtr(-mode.betas[1]) >= least_pf and abs(root.beta) < _MAX_BETA_OF_ESTIMATE
        )
        x = probe.space.to_physical(root.u)
        is_far = mode.local.distance_between(x, mode.estimate.x) > _REACH_OF_ESTIMATE
        if not (remaining and matters and is_far):
            continue
        remaining -= 1
        with contextlib.suppress(ProbfeError):  # the first estimate then stands
            estimate = probe.estimate(x, mode.local.outputs)
            if estimate and set(estimate.known) >= set(mode.local.outputs):
                mode.shift = mode.local.shift(estimate)
                mode.estimate = estimate
                mode.at = "the corrected design point"
                if len(modes) > 1:
                    mode.at += f" of {name}"


def _system_betas(space: Space, system: System, modes: Sequence[_Mode]) -> tuple[float, float]:
    """Return the system's first-order beta, as found and as corrected."""
    if len(modes) == 1:
        return modes[0].betas
    found = [_as_plane(space, mode.shift.before, mode.betas[0]) for mode in modes]
    corrected = [_as_plane(space, mode.shift.after, mode.betas[1]) for mode in modes]
    return (
        linear_system.combine_modes(space, system, found).beta,
        linear_system.combine_modes(space, system, corrected).beta,
    )


def _as_plane(space: Space, root: Root, beta: float) -> ReliabilityResult:
    """Return as much of a first-order result as `combine_modes` needs."""
    unused = dict.fromkeys(space.names, 0.0)
    alpha = space.by_name(space.importance(root.normal))
    pf = special.ndtr(-beta)
    return ReliabilityResult(pf=pf, beta=beta, alpha=alpha, s_mu=unused, s_sigma=unused)


def _report_correction(
    findings: Findings,
    result: ReliabilityResult,
    space: Space,
    system: System,
    modes: Sequence[_Mode],
) -> None:
    before, after = _system_betas(space, system, modes)
    if not _corrects_a_likely_mode(modes, max(before, after)):
        return
    if math.isfinite(result.beta):
        before, after = result.beta, carry_over(result.beta, before, after)
    else:  # the samples gave only a bound
        findings.notes.append("the corrected probability is a first-order estimate")
    corrected_pf = special.ndtr(-after)
    findings.corrected["pf_corrected"] = corrected_pf
    if wording.betas_differ(before, after):
        estimates = [mode.estimate for mode in modes]
        estimates.sort(key=lambda estimate: -len(estimate.computed))  # the shared one comes first
        if math.isfinite(result.beta):
            warning = wording.probability_warning("pf", result.pf, corrected_pf, estimates)
        else:
            warning = wording.bound_warning(result.pf, corrected_pf, after < before, estimates)
        findings.warnings.append(warning)


def _corrects_a_likely_mode(modes: Sequence[_Mode], system_beta: float) -> bool:
    """Return False if the modes that matter use outputs, and none of those has a known error."""
    least_pf = _LEAST_SHARE_OF_MODE * special.ndtr(-system_beta)
    likely = [mode for mode in modes if special.ndtr(-min(mode.betas)) >= least_pf]
    is_known = [name in mode.estimate.known for mode in likely for name in mode.local.outputs]
    return any(is_known) or not is_known


def _report_no_correction(findings: Findings, estimate: PointEstimate, error: Exception) -> None:
    cause = describe_failure(error)
    findings.notes.append(f"pf could not be corrected for the mesh error: {cause}".rstrip("."))
    if estimate.exceeds(wording.NOTABLE_ERROR):
        findings.warnings.append(wording.coarse_mesh_warning("pf may be far off", [estimate]))


def _rows(
    probe: MeshProbe,
    expressions: Sequence[Expression],
    places: Sequence[tuple[PointEstimate, str]],
) -> list[dict[str, Any]]:
    """Return the rows of each mode. An output that modes share at one place has one row."""
    rows = {}
    for expression, (estimate, at) in zip(expressions, places, strict=True):
        for row in wording.expression_rows(probe, estimate, expression, at):
            rows[row["quantity"], at] = row
    return list(rows.values())
