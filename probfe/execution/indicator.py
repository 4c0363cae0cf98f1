"""Notice a limit state that is a failure flag, or an excess over a limit, in place of a margin.

Zero counts as failure. So a limit state that is 1 where the part fails and 0 where it does not
gives the probability of survival, and so does max(stress - strength, 0). A limit state such as
0 - plastic_strain is never above zero, and gives a probability of one.
"""

from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.limit_states.systems import Criterion

# A margin can be exactly zero at a point or two, such as the means or the design point.
_MIN_ZEROS = 3


@dataclass
class _SignCounts:
    """How many values of a limit state were seen, and how many of them had each sign."""

    total: int = 0
    negative: int = 0
    zero: int = 0
    positive: int = 0


class IndicatorDetector:
    """A count of how often each limit state is below zero, exactly zero, and above zero."""

    def __init__(self) -> None:
        self._counts: dict[str, _SignCounts] = {}

    def observe(self, criterion: Criterion, values: Array) -> None:
        """Take in a batch of values, with a column for each of the criterion's expressions."""
        for expression, column in zip(criterion.expressions, values.T, strict=False):
            counts = self._counts.setdefault(expression.text, _SignCounts())
            if counts.negative and counts.positive:  # It is a margin.
                continue
            counts.total += len(column)
            counts.negative += int(np.count_nonzero(column < 0))
            counts.zero += int(np.count_nonzero(column == 0))
            counts.positive += int(np.count_nonzero(column > 0))

    def warnings(self, pf: float | None) -> list[str]:
        """Return a warning for each limit state that seems to be zero where the part is safe.

        `pf` is None if the method reached no answer. A flag that is 0 at failure and 1 otherwise is
        a valid limit state, and is told from its opposite by a probability under one half.
        """
        messages = []
        for text, counts in self._counts.items():
            is_margin = counts.negative > 0 and counts.positive > 0
            is_mostly_zero = counts.zero > counts.total / 2
            if is_margin or (counts.zero < _MIN_ZEROS and not is_mostly_zero):
                continue
            seems_mistaken = is_mostly_zero if pf is None else pf > 0.5
            if seems_mistaken:
                messages.append(_describe_zeros(text, counts))
        return messages


def _describe_zeros(text: str, counts: _SignCounts) -> str:
    seen = f"The limit state {text} was exactly zero at {counts.zero:,} of {counts.total:,} points"
    if counts.negative:
        return (
            f"{seen} and never above zero, and zero counts as failure. If it is zero where the "
            "part is safe, as 0 - plastic_strain is, allow a small positive limit, as in "
            "1e-6 - plastic_strain, or use a margin such as strength - stress."
        )
    return (
        f"{seen} and never below zero, and zero counts as failure. If it is a flag or an excess "
        "that is zero where the part is safe, then failure and survival are swapped. Use a margin "
        "that is positive where the part is safe, such as strength - stress."
    )
