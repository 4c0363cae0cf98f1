"""One mode's surrogate: a single process, or one for each piece between its kinks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from probfe.checks import Array
from probfe.methods.learning import partition
from probfe.methods.learning.partition import Partition
from probfe.methods.learning.process import Places, Process, fit

_PRICE = 8.0  # in log likelihood, of each further piece: about what fitting its shape gains by luck


@dataclass(frozen=True, eq=False)
class Pieces:
    whole: Process
    #: One for each piece. A piece with too few runs of its own has the whole's.
    branches: tuple[Process, ...]
    partition: Partition | None
    misfit: float

    def split(self, places: Places) -> Iterator[tuple[int, Array | slice]]:
        """Each branch's index, and the rows that it serves."""
        if self.partition is None:
            yield 0, slice(None)
            return
        labels = self.partition.labels(places)
        for index in np.unique(labels):
            yield index, labels == index


def learn(
    places: Places, values: Array, earlier: Pieces | None, afresh: bool, kinks: bool
) -> Pieces:
    """`afresh` searches for new shapes, and `kinks` for a new partition."""
    whole = fit(places, values, earlier.whole.shape if earlier else None, afresh)
    options = [Pieces(whole, (whole,), None, whole.misfit)]
    known = earlier.partition if earlier else None
    cuts = partition.search(places, values, known) if kinks else []
    distinct: list[Array] = []
    for cut in [*cuts, known] if known else cuts:
        labels = cut.labels(places)
        if not any(_alike(labels, each) for each in distinct):
            distinct.append(labels)
            options.append(_branched(whole, cut, labels, places, values, earlier, afresh))
    return min(options, key=lambda each: each.misfit)


def _alike(labels: Array, others: Array) -> bool:
    return len({*zip(labels, others, strict=True)}) == len({*labels}) == len({*others})


def _branched(
    whole: Process,
    cut: Partition,
    labels: Array,
    places: Places,
    values: Array,
    earlier: Pieces | None,
    afresh: bool,
) -> Pieces:
    count, branches = len(cut.fits), []
    misfit = _PRICE * (count - 1) + len(values) * math.log(count) / 2
    for index in range(count):
        own = labels == index
        if own.sum() < places.scores.shape[1] + 3:
            branches.append(whole)
            misfit += whole.misfit * own.mean()
            continue
        before = _branch_at(earlier, places[own])
        unchanged = before is not None and len(before) == own.sum()
        shape = before.shape if before else None
        branches.append(fit(places[own], values[own], shape, afresh and not unchanged))
        misfit += branches[-1].misfit
    return Pieces(whole, tuple(branches), cut, misfit)


def _branch_at(earlier: Pieces | None, places: Places) -> Process | None:
    """The earlier branch that held these runs, if one did."""
    if earlier is None or earlier.partition is None:
        return None
    counts = np.bincount(earlier.partition.labels(places))
    branch = earlier.branches[counts.argmax()]
    kept = branch is not earlier.whole and counts.max() / max(len(branch), len(places)) > 0.8
    return branch if kept else None
