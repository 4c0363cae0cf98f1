"""What the learning loop keeps track of while it learns one event."""

import math
from dataclasses import dataclass, field


@dataclass
class Progress:
    """The state of the learning of one event."""

    #: The surrogate is given up after this many runs for the event.
    run_limit: float
    #: The number of the surrogate's runs that do not count toward that limit.
    uncounted_runs: int
    #: The number of runs that had failed at the start, or at the last review.
    earlier_failed_runs: int
    #: Below this probability the event needs no accuracy, and no wider exploration.
    negligible_probability: float
    #: The probability for which the last exploration was made.
    explored_probability: float = math.inf
    #: The count of runs by which the surrogate must have begun to learn a band that was found.
    band_deadline: float = math.inf
    #: The count of runs at which the runs may next be searched for hints.
    next_hint_search: int = 0
    #: The error from each round of checks that still vouches for the surrogate.
    check_errors: list[float] = field(default_factory=list)

    def needs_exploration(self, probability: float) -> bool:
        """Return whether the event is so much rarer that regions farther out could matter."""
        return probability < self.explored_probability / 2

    def allow_for_new_region(self, runs: int) -> None:
        """Void the checks, and leave at least half of the limit after this many runs."""
        self.check_errors.clear()
        self.uncounted_runs = max(self.uncounted_runs, runs - int(self.run_limit / 2))
