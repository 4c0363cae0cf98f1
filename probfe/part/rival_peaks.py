"""Tell whether a random field could as well raise a peak elsewhere than at a design point's.

A peak over a part fails if any place does. A design point stands for one place, which its fields
have weakened. So the nodal values there are compared with those at the fields' medians.

Let the fields' modes have the length r at the design point, and let them raise the peak by D. A
node that is lower by d at the medians fails about exp(-d r^2 / D) times as often as the peak's. If
the fields raise it by only c D, then c is the correlation of the two places, and a share of about
2 Phi(r sqrt((1 - c) / 2)) - 1 of its failures are not failures of the peak's node.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.fe.solution import Solution
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Values

# These are heuristics.
_NOTABLE_SHARE = 0.2  # of the probability, which one other node adds
_MIN_FIELD_DISTANCE = 0.3  # Fields that move less, in standard deviations, cannot add that much.
_NEGLIGIBLE_RISE = 1e-4  # as a share of the peak: the fields do not act on it


def rival_peak_warnings(
    part: MeshedPart,
    values: Values,
    outputs: Collection[str],
    solve: Callable[[Values, Sequence[int]], dict[int, Solution]],
) -> list[str]:
    """Return a warning for each of some outputs whose peak the fields could move elsewhere."""
    modes = [name for field in part.options.fields.values() for name in field.variables]
    distance = float(np.linalg.norm([values[name] for name in modes]))
    peaks = {
        name: request
        for name, request in part.options.requests.items()
        if name in outputs and request.is_local_stress and request.at is None
    }
    if not peaks or distance < _MIN_FIELD_DISTANCE:
        return []
    at_medians = {**values, **dict.fromkeys(modes, 0.0)}
    steps = sorted({request.step for request in peaks.values()})
    runs = [(solve(point, steps), part.values_at("nodes", point)) for point in (values, at_medians)]
    warnings = []
    for name, request in peaks.items():
        nodes = request.nodes_on(runs[0][0][request.step])
        sign = -1 if request.reduce == "min" else 1
        design, median = (
            sign * request.nodal_values(solutions[request.step], at_nodes)[nodes]
            for solutions, at_nodes in runs
        )
        counts = np.isfinite(design + median)
        if _greatest_added_share(design[counts], median[counts], distance) > _NOTABLE_SHARE:
            warnings.append(
                f"{name}: a random field can put this peak in several places, and a design point "
                "stands for only one of them. So the probability of a higher peak may be several "
                "times too low. Use 'auto' or a sampling method."
            )
    return warnings


def _greatest_added_share(design: Array, median: Array, distance: float) -> float:
    """Return the greatest share that any one node adds to the probability of the peak's node."""
    peak = design.argmax()
    rises = design - median
    if rises[peak] <= _NEGLIGIBLE_RISE * abs(design[peak]):
        return 0.0
    odds = np.exp(-np.maximum(median[peak] - median, 0) * distance**2 / rises[peak])
    correlations = np.clip(rises / rises[peak], -1, 1)
    apart = 2 * special.ndtr(distance * np.sqrt((1 - correlations) / 2)) - 1
    return float((odds * apart).max())
