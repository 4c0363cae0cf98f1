"""Give a method the model's own gradients, for as long as runs of the model bear them out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.methods.base import Response, offered_gradients
from probfe.methods.local.gradient_check import GradientCheck, random_direction

_LOGGER = logging.getLogger(__name__)

#: The runs that the check of the first gradient usually takes.
USUAL_CHECK_RUNS = 2

# These are heuristics.
_MAX_EMPTY_GRADIENTS = 2  # A model whose first gradients have no derivative is not asked again.
_MAX_LISTED_NAMES = 5


@dataclass
class GradientRecord:
    """What one analysis has found of its model's gradients. All its modes share the record."""

    #: The indices of the variables that the model takes, or None if that may be any of them.
    inputs: Sequence[int] | None = None
    #: Whether a method has been given any derivative of the model.
    was_used: bool = False
    #: The variables whose derivatives the model left out, in gradients that had others.
    omitted: dict[str, None] = field(default_factory=dict)
    #: The number of gradients without any derivative.
    empty_count: int = 0
    #: Whether the method tried them, and then found its answer without them.
    were_no_help: bool = False
    #: Why the gradients are no longer used, once a check has failed.
    rejection: str | None = None

    @property
    def is_closed(self) -> bool:
        """Whether the model is asked for no more gradients."""
        has_none = not self.was_used and self.empty_count >= _MAX_EMPTY_GRADIENTS
        return has_none or self.rejection is not None

    def warnings(self) -> list[str]:
        """Return the warning that a failed check adds to the result."""
        if self.rejection is None:
            return []
        return [
            f"The model's gradient {self.rejection}. So the model's gradients are set aside. "
            "Test them with probfe.testing.check_gradients, or set gradients=False."
        ]

    def notes(self) -> list[str]:
        """Return the note that the gradients were used, if they were."""
        if not self.was_used or self.rejection is not None:
            return []
        if self.were_no_help:
            return ["a surrogate from the model's own gradients did not settle, and was not used"]
        note = "the model's own gradients were used"
        if self.omitted:
            names = list(self.omitted)
            note += f", with finite differences for {', '.join(names[:_MAX_LISTED_NAMES])}"
            if len(names) > _MAX_LISTED_NAMES:
                note += f" and {len(names) - _MAX_LISTED_NAMES} more"
        return [note]


class ModelGradients:
    """The model's derivatives of a response with one column. The first are checked by runs.

    Attributes
    ----------
    noise : float
        The error of one value of the response, as far as the checks have shown it.
    """

    def __init__(self, response: Response) -> None:
        self._response = response
        self._record: GradientRecord = getattr(response, "gradient_record", GradientRecord())
        self._has_been_checked = False
        self.noise = 0.0

    @property
    def is_rejected(self) -> bool:
        """Whether a check of this or any other mode has failed."""
        return self._record.rejection is not None

    def record_no_help(self) -> None:
        """Record that the answer does not rest on the gradients that were given."""
        self._record.were_no_help = True

    def slopes(self, x: Array, z: Array, noise: float = 0.0) -> Array | None:
        """Return the derivatives by the physical variables, with NaN for those left out.

        Return None if the model gives none, or if they are wrong. `z` has the normal scores of the
        point `x`, and `noise` is the error of one value of the response, as far as it is known.
        """
        record = self._record
        gradients = None if record.is_closed else offered_gradients(self._response, x[None])
        if gradients is None:
            return None
        slopes = gradients[0, 0]
        is_omitted = np.isnan(slopes)
        of_model = is_omitted if record.inputs is None else is_omitted[list(record.inputs)]
        if of_model.all():
            record.empty_count += 1
            return None
        if not self._has_been_checked and not self._check_first(x, z, slopes, noise):
            return None
        record.was_used = True
        record.omitted |= dict.fromkeys(np.array(self._response.space.names)[is_omitted].tolist())
        return slopes

    def confirm(self, x: Array, z: Array, noise: float = 0.0) -> bool:
        """Check a later gradient too, along one direction. Return False if that shows it wrong.

        A term that vanishes at the means, or a gradient taken at a stale point, shows only there.
        """
        if not self._has_been_checked or self._response.remaining < 1:
            return True
        slopes = self.slopes(x, z, noise)
        if slopes is None:
            return not self.is_rejected
        check = GradientCheck(self._response, x, z, slopes, max(noise, self.noise))
        return self._passes(check, random_direction(len(x), seed=0), "away from the means")

    def _check_first(self, x: Array, z: Array, slopes: Array, noise: float) -> bool:
        check = GradientCheck(self._response, x, z, slopes, noise)
        directions = [random_direction(len(x), seed=0)]
        if len(x) > 1:
            # The steepest direction tests the gradient's length best. Further modes, and further
            # points of a curve, take a second random one instead, so that they share its run.
            is_first = not self._record.was_used
            directions.append(
                check.steepest_direction() if is_first else random_direction(len(x), 1)
            )
        self._has_been_checked = all(
            self._passes(check, direction, "at its first point")
            for direction in directions
            if direction.any()
        )
        return self._has_been_checked

    def _passes(self, check: GradientCheck, direction: Array, place: str) -> bool:
        """Check along a direction, or its opposite if runs fail there, and record any rejection."""
        for sign in (1, -1):
            try:
                mismatch = check.find_mismatch(sign * direction)
            except ModelError:
                continue
            self.noise = max(self.noise, check.noise)
            if mismatch is None:
                return True
            self._record.rejection = f"is wrong {place}: {mismatch}"
            break
        else:
            self._record.rejection = f"cannot be checked {place}, since runs fail on both sides"
        _LOGGER.info("The model's gradient %s", self._record.rejection)
        return False
