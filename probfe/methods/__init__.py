"""What the author of a method needs.

A method is an object with any of `reliability(response)`, `distribution(response, probabilities)`
and `sensitivity(response)`, which return a `ReliabilityResult`, a `DistributionResult` and a
`SensitivityResult`. The study fills in the method's name and the run counts.
"""

from probfe.methods.protocol import Options, Response
from probfe.systems import System
from probfe.variables.space import Space

__all__ = ["Options", "Response", "Space", "System"]
