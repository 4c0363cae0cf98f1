"""Choosing the entries of a long output, such as the stress at every node, that may govern.

A plane is fitted to every entry under a max() or min(), and another to its logarithm. The planes
are evaluated at probes that reach beyond any failure point of interest. An entry is kept if it
leads at a probe, either as fitted or with its error in its favour. So a spot whose stress rises
steeply is kept before it governs in any run. The choice is made again as runs are added.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from probfe.core.typing import Array
from probfe.limit_states.expressions import Expression

# These are heuristics.
_MIN_SCREENED_LENGTH = 32  # A shorter output is learnt whole,
_ENTRIES_PER_VARIABLE = 3  # as is one with up to this many entries for each variable.
_BASE_PROBES = 300
_PROBES_PER_VARIABLE = 10
_PROBE_SCALES = (1.0, 2.5)  # Each probe is a standard normal point, times a factor in this range.
_MAX_PROBE_SCORE = 6.0
_OPTIMISTIC_STDS = 3.0
_MAX_DOUBTFUL_ENTRIES = 12  # that are kept only because of their error
_MAX_LOG_ERROR = 0.2  # A plane that fits a logarithm worse than this says little.
_TOLERANCE = 0.01  # An entry must lead the kept ones by this much of the peak's scatter,
_RUN_TOLERANCE = 1e-3  # or by this much in a run.
_STORED_PRECISION = 1e-4  # of their range in a run: the values behind a peak are stored to this.
_BLOCK_ENTRIES = 2000  # This many are handled at once, which limits the memory.

_SIGNS = {"max": (1,), "min": (-1,), "range": (1, -1)}


def is_long(length: int, variables: int) -> bool:
    """Return whether an output has so many entries that they are screened."""
    return length > max(_MIN_SCREENED_LENGTH, _ENTRIES_PER_VARIABLE * variables)


def restore_constant_entries(rows: Array, reduction: str) -> None:
    """Remove, in place, the round-off of storage from an entry that is constant and governs.

    The values behind a peak are stored with few digits, and only the peak itself is exact. So a
    clamped node shows as a peak that is repeated, and that the node stays near in every other run.
    """
    leaders = rows.argmax(axis=1) if reduction == "max" else rows.argmin(axis=1)
    peaks = rows[np.arange(len(rows)), leaders]
    distinct, first_runs, counts = np.unique(peaks, return_index=True, return_counts=True)
    for peak, entry in zip(distinct[counts > 1], leaders[first_runs[counts > 1]], strict=True):
        if (np.abs(rows[:, entry] - peak) <= _STORED_PRECISION * np.ptp(rows, axis=1)).all():
            rows[:, entry] = peak


def governing_entries(
    expressions: Sequence[Expression], values: Mapping[str, Any], scores: Array
) -> dict[int, Array]:
    """Return, for each length of the long outputs, the entries that the expressions may need.

    `values` has the value of each name in the runs, and `scores` has the runs' normal scores.
    Outputs of one length keep the same entries, since they may be combined entry by entry.
    """
    kept: dict[int, set[int]] = {}
    for expression in expressions:
        for reduction, curve in expression.reduced_curves(values):
            length = curve.shape[1]
            if not is_long(length, scores.shape[1]):
                continue
            entries = kept.setdefault(length, set())
            if reduction not in _SIGNS or not np.isfinite(curve).all():
                entries.update(range(length))
                continue
            for sign in _SIGNS[reduction]:
                entries.update(_may_be_greatest(curve if sign > 0 else -curve, scores))
    return {length: np.array(sorted(entries)) for length, entries in kept.items()}


def _may_be_greatest(curve: Array, scores: Array) -> list[int]:
    """Return the entries that are the greatest in a run, or may be at a probe."""
    peaks = curve.max(axis=1)
    leaders = np.unique(curve.argmax(axis=1))
    # A constant leader, such as a clamped node, makes a plateau that no neighbour can stand in for.
    kept = leaders[np.ptp(curve[:, leaders], axis=0) == 0].tolist()
    kept = _cover(curve[:, leaders], leaders, kept, _RUN_TOLERANCE * peaks.std(), len(leaders))
    planes = _Planes(scores)
    kept = planes.extend(curve, np.arange(curve.shape[1]), kept, np.inf)

    # The logarithm of a negative value is mirrored, so that the greatest entry is still sought.
    sign = np.sign(peaks[0])
    has_logarithm = (curve.min(axis=0) > 0) if sign > 0 else (curve.max(axis=0) < 0)
    if has_logarithm.any() and (sign * peaks > 0).all():
        logarithms = np.abs(curve[:, has_logarithm])
        np.log(logarithms, out=logarithms)
        logarithms *= sign
        kept = planes.extend(logarithms, np.flatnonzero(has_logarithm), kept, _MAX_LOG_ERROR)
    return kept


class _Planes:
    """Least-squares planes through the runs, and their values at the probes."""

    def __init__(self, scores: Array) -> None:
        size = scores.shape[1]
        generator = np.random.default_rng(0)
        count = _BASE_PROBES + _PROBES_PER_VARIABLE * size
        probes = generator.standard_normal((count, size))
        probes *= generator.uniform(*_PROBE_SCALES, (count, 1))
        axes = _MAX_PROBE_SCORE * np.eye(size)
        probes = np.vstack([probes.clip(-_MAX_PROBE_SCORE, _MAX_PROBE_SCORE), axes, -axes])
        self._design = np.column_stack([np.ones(len(scores)), scores])
        self._solver = np.linalg.pinv(self._design)
        self._probes = np.column_stack([np.ones(len(probes)), probes]).astype(np.float32)

    def extend(self, curve: Array, entries: Array, kept: list[int], max_error: float) -> list[int]:
        """Add to `kept` those of the `entries`, the columns of `curve`, that lead at a probe."""
        peaks = curve.max(axis=1)
        coefficients = np.empty((len(self._solver), len(entries)))
        errors = np.empty(len(entries))
        freedom = max(len(curve) - len(self._solver), 1)
        for block in _blocks(len(entries)):
            values = curve[:, block] - peaks[0]
            coefficients[:, block] = self._solver @ values
            residuals = values - self._design @ coefficients[:, block]
            errors[block] = np.sqrt((residuals**2).sum(axis=0) / freedom)

        tolerance = _TOLERANCE * peaks.std()
        fits = errors <= max_error
        kept = self._add_leaders(
            coefficients[:, fits], entries[fits], kept, tolerance, len(entries)
        )
        coefficients[0] += _OPTIMISTIC_STDS * errors
        return self._add_leaders(coefficients, entries, kept, tolerance, _MAX_DOUBTFUL_ENTRIES)

    def _add_leaders(
        self, coefficients: Array, entries: Array, kept: list[int], tolerance: float, most: int
    ) -> list[int]:
        """Add to `kept` up to `most` entries whose planes lead at the probes."""
        if len(entries) == 0:
            return kept
        rows = np.arange(len(self._probes))
        highest = np.full(len(rows), -np.inf)
        leaders = np.zeros(len(rows), int)
        for block in _blocks(len(entries)):
            heights = self._probes @ coefficients[:, block].astype(np.float32)
            best = heights.argmax(axis=1)
            leaders = np.where(heights[rows, best] > highest, block.start + best, leaders)
            highest = np.maximum(highest, heights[rows, best])
        columns = np.union1d(leaders, np.flatnonzero(np.isin(entries, kept)))
        heights = self._probes @ coefficients[:, columns]
        return _cover(heights, entries[columns], kept, tolerance, most)


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK_ENTRIES) for start in range(0, count, _BLOCK_ENTRIES))


def _cover(
    heights: Array, entries: Array, kept: list[int], tolerance: float, most: int
) -> list[int]:
    """Add up to `most` entries, until the kept ones come within `tolerance` of each row's top."""
    kept = list(kept)
    tops = heights.max(axis=1)
    reached = heights[:, np.isin(entries, kept)].max(axis=1, initial=-np.inf)
    for _ in range(most):
        row = (tops - reached).argmax()
        if tops[row] - reached[row] <= tolerance:
            break
        column = heights[row].argmax()
        kept.append(int(entries[column]))
        reached = np.maximum(reached, heights[:, column])
    return kept
