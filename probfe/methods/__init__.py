"""The classes and functions with which to write a reliability method.

A method is an object with any of `reliability(response)`, `distribution(response, probabilities)`
and `sensitivity(response)`, which return a `ReliabilityResult`, a `DistributionResult` and a
`SensitivityResult`. The study fills in the method's name and the run counts.

For an output that is a curve, `distribution` is called on each point, unless the method has an
`envelope(curve, probabilities)` that returns an `EnvelopeResult`.
"""

from probfe.core.limits import check_sample_size
from probfe.limit_states.systems import System
from probfe.methods.base import Curve, Options, Response
from probfe.methods.common.kernel_regression import KernelRegression
from probfe.methods.common.variance_sources import OutputVariance
from probfe.methods.common.variation import check_variation
from probfe.variables.transform import Space

__all__ = [
    "Curve",
    "KernelRegression",
    "Options",
    "OutputVariance",
    "Response",
    "Space",
    "System",
    "check_sample_size",
    "check_variation",
]
