"""Learning a model's outputs, so that the limit state's maximum is taken afterwards.

A peak stress is the greatest of many smooth functions, and a run gives all of them. `choice`
decides whether to learn these parts, and `parts_surrogate` does so. `screening` picks the parts
that may govern, `shared_kernels` and `own_process` fit them under the transforms of `powers`, and
`prediction` turns their uncertainty into that of the limit state.
"""

from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.active_learning.outputs.choice import PartsOrWhole
from probfe.methods.active_learning.surrogate import ProcessSurrogate
from probfe.methods.base import Response


def choose_surrogate(response: Response) -> Surrogate:
    """Return the kind of surrogate that suits a response. Call it before the runs are made."""
    mode_count = len(response.system.names)
    open_reader = getattr(response, "output_reader", None)  # a user's `Response` need not have it
    reader = None if open_reader is None else open_reader()
    if reader is None:
        return ProcessSurrogate(response.space, mode_count)
    return PartsOrWhole(response.space, mode_count, reader)
