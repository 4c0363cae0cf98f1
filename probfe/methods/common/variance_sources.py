"""Recognise two sources of variance that mislead Sobol indices: noise, and a few extreme values.

The noise of a solver, as from remeshing, is a fixed function of the inputs, so a repeated run does
not show it. But a very small move of the inputs draws the noise anew, and leaves the rest of the
output as it was. Half the mean square of the change is then the variance of the noise.
"""

from collections.abc import Sequence

import numpy as np

from probfe.core.typing import Array
from probfe.methods.base import Response

# In standard deviations. A linear output changes by 0.01^2 / 2 = 5e-5 of its variance over it.
_PROBE_STEP = 0.01

# The rest are heuristics.
_MIN_NOISE_SHARE = 1e-3  # Less noise than this moves no index by more.
_SCREENING_PROBES = 6  # of two runs each
_MIN_ERRATIC_PROBES = 2  # One may cross a true jump by chance.
_HEAVY_TAIL_KURTOSIS = 10  # A normal output has 3, and an exponential one has 9.


class OutputVariance:
    """Examine where the variance of an output comes from, given its values at random points.

    Parameters
    ----------
    response : Response
        The output under study.
    u : ndarray of shape (k, n)
        Points that follow the standard normal distribution.
    values : ndarray of shape (k,) or longer
        The response at those points, and then at any further ones. They must not all be equal.
    seed : int
        The seed of the random numbers.

    Attributes
    ----------
    screening_runs : int
        The number of runs that `is_noisy` makes.
    heavy_tail_kurtosis : float
        An output with a larger kurtosis than this counts as heavy-tailed.
    """

    screening_runs = 2 * _SCREENING_PROBES
    heavy_tail_kurtosis = _HEAVY_TAIL_KURTOSIS

    def __init__(self, response: Response, u: Array, values: Array, seed: int) -> None:
        self._response = response
        self._u = u
        self._values = values
        self._squares = ((values - values.mean()) / values.std()) ** 2
        self._random = np.random.default_rng([seed, len(values)])

    def is_noisy(self) -> bool:
        """Make a few runs, and return whether the output has noise that matters to its variance.

        Returns
        -------
        bool
            True if several values change erratically when their points are moved a little.
        """
        chosen, steps, odds = self._choose_probes(_SCREENING_PROBES)
        # A second difference cancels even a steep slope. It has six times the noise's variance.
        differences = self._run(self._u[chosen] + steps) + self._run(self._u[chosen] - steps)
        differences -= 2 * self._values[chosen]
        shares = (differences / self._values.std()) ** 2 / (6 * odds)
        return bool(np.sum(shares > _MIN_NOISE_SHARE) >= _MIN_ERRATIC_PROBES)

    def probe_noise(self, count: int, groups: Sequence[Array] = ()) -> Array:
        """Run the model very near some of the points, and return samples of the noise's variance.

        Parameters
        ----------
        count : int
            The number of probes. Each takes one run, and one more for each group.
        groups : sequence of ndarray, optional
            Masks of the variables, which are also moved on their own.

        Returns
        -------
        ndarray
            A column for each probe whose runs all finished. The mean of a row is a share of the
            output's variance. The first row is for all the noise. A row follows for each group,
            for the noise that it draws anew, and then one for each group's complement.
        """
        chosen, steps, odds = self._choose_probes(count)
        start = self._u[chosen]
        all_moved = self._run(start + steps)
        group_moved = [self._run(start + steps * group) for group in groups]
        changes = [moved - self._values[chosen] for moved in (all_moved, *group_moved)]
        changes += [all_moved - moved for moved in group_moved]
        shares = (np.array(changes) / self._values.std()) ** 2 / (2 * odds)
        return shares[:, np.isfinite(shares).all(axis=0)]

    def describe_noise(self, share: float) -> str:
        """Return the note that tells the user of the noise.

        Parameters
        ----------
        share : float
            The noise's share of the variance.

        Returns
        -------
        str
            A note for the result.
        """
        return (
            f"about {100 * min(share, 1):.2g} % of the variance is numerical noise, as from "
            "remeshing or a loose solver tolerance; it belongs to no variable, and is in no index"
        )

    def heavy_tail_warnings(self) -> list[str]:
        """Return a warning with the remedy, if a few extreme values give most of the variance.

        Returns
        -------
        list of str
            One warning, or none if the output is not heavy-tailed.
        """
        if np.mean(self._squares**2) <= _HEAVY_TAIL_KURTOSIS:
            return []
        cumulative = np.cumsum(np.sort(self._squares)[::-1])
        count = np.searchsorted(cumulative, cumulative[-1] / 2) + 1
        remedy = "analyse a quantity that varies in every run, such as the stress behind it"
        if self._values.min() > 0:
            remedy = f"analyse the logarithm of the output, as for a fatigue life, or {remedy}"
        return [
            f"Half of the variance comes from only {count:,} of {len(cumulative):,} values, so the "
            f"indices rest on rare runs and may lie outside their intervals. Instead, {remedy}. "
            "To rank the causes of a rare event, use alpha from reliability()."
        ]

    def _choose_probes(self, count: int) -> tuple[Array, Array, Array]:
        """Return the indices of the points to probe, their steps, and their odds of being chosen.

        Noise often grows with the value, so extreme values are probed more often, and weigh less.
        """
        odds = 1 + self._squares[: len(self._u)]
        odds /= odds.mean()
        positions = (np.arange(count) + self._random.random()) * len(odds) / count
        chosen = np.searchsorted(np.cumsum(odds), positions).clip(max=len(odds) - 1)
        steps = self._random.choice([-_PROBE_STEP, _PROBE_STEP], size=(count, self._u.shape[1]))
        return chosen, steps, odds[chosen]

    def _run(self, u: Array) -> Array:
        """Return the output at each point, or NaN where the run fails."""
        return self._response.attempt(u)[:, 0]
