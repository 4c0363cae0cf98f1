"""What the author of a method needs.

A method is an object with `reliability(response)`, `distribution(response, probabilities)` or
both, which return a `ReliabilityResult` and a `DistributionResult`. The study fills in the
method's name and the run counts.
"""

from probfe.methods.protocol import Options, Response
from probfe.variables.space import Space

__all__ = ["Options", "Response", "Space"]
