"""Learning a model's outputs, so that the limit state's maximum is taken afterwards."""

from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.active_learning.surrogate import ProcessSurrogate
from probfe.methods.base import Response


def choose_surrogate(response: Response) -> Surrogate:
    """Return the kind of surrogate that suits a response. It has no runs yet."""
    return ProcessSurrogate(response.space, len(response.system.names))
