"""The mean-value (MV) method."""

from dataclasses import dataclass

from probfe.core.typing import Array
from probfe.methods.base import Response
from probfe.methods.local.base import LocalMethod
from probfe.methods.local.results import (
    first_order_distribution,
    first_order_reliability,
    predict_failure_point,
    predict_quantile_points,
)
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult


@dataclass(frozen=True, kw_only=True)
class MeanValue(LocalMethod):
    """The mean-value method, `"mv"`, which takes n + 1 runs for n variables.

    It linearises the response at the means. It then finds that plane's design point, the most
    likely point of failure, under the variables' true distributions. The model is never run near
    the answer, so nothing shows whether the plane still holds there.

    Parameters
    ----------
    step : float, optional
        A fixed difference step, in standard deviations of each variable. By default it is 0.011,
        and grows up to 0.7 if the response proves to be rounded or noisy.
    noise : float, default 0
        The error of one value of the response, in its own unit. This method cannot see noise
        that hides behind a full set of digits, so state it here.
    max_calls : int, optional
        A limit on evaluations of the model.

    References
    ----------
    Easley et al. (2007), section 2.2.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=5, std=0.6), "S": Normal(mean=2, std=0.8)}
    >>> result = Study(None, variables, "R - S").reliability("mv")
    >>> print(f"{result.beta:.2f}")
    3.00
    """

    def _mode_reliability(self, response: Response) -> ReliabilityResult:
        plane = self._surface(response).at_means()
        return first_order_reliability(predict_failure_point(plane))

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level at each probability as that of the plane at the means."""
        plane = self._surface(response).at_means()
        points = predict_quantile_points(plane, probabilities)
        return first_order_distribution(plane, probabilities, points)

    def estimate_runs(self, variables: int, levels: int) -> int:
        """Return the runs of one gradient."""
        return variables + 1
