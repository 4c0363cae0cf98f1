"""The event to learn when a sought level lies on a plateau, such as a cap or a run-out value.

The level is then the plateau's value, for as long as the wanted probability lies between those of
two events: the tail without the plateau, and the tail with it. These are the plateau's *edges*.
The one whose probability is nearer to the wanted one is the one that could change the level.
"""

import math
from dataclasses import replace

from scipy import special

from probfe.methods.common.weighted_samples import Event, Sample


def nearer_edge(event: Event, sample: Sample) -> Event:
    """Return the nearer edge of the plateau at a sought level, or else the event as it is.

    An edge that has all the samples on one side is never the nearer. If both edges have, the tail
    without the plateau is returned: it is empty so far, and has to be searched for.
    """
    if event.probability is None or not event.is_on_plateau(sample):
        return event
    wanted_score = special.ndtri(event.probability)

    def distance(edge: Event) -> float:
        inside = edge.contains(sample.values)
        share = sample.weights[inside].sum() / sample.weights.sum()
        return math.inf if inside.all() else abs(special.ndtri(min(share, 1)) - wanted_score)

    # A value at the level counts as below it, so the next lower level puts the plateau above.
    lowered = replace(event, level=math.nextafter(event.level, -math.inf))
    without_plateau, with_plateau = (lowered, event) if event.side > 0 else (event, lowered)
    return min(without_plateau, with_plateau, key=distance)
