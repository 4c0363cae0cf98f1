"""Follow the knee's equilibrium from step to step, until the gait cycle repeats.

Friction makes each step depend on the last one. The knee is first settled with no friction. Cycles
are then run until the positions agree with those of the cycle before.
"""

import itertools
import logging
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from probfe import ModelError
from probfe.toolkit import Array
from probfe_models.knee.candidates import DEPTH, new_indentation
from probfe_models.knee.equilibrium import TOLERANCE, State, solve_equilibrium
from probfe_models.knee.foundation import STATE_COLUMNS
from probfe_models.knee.rig import AP, AXIAL_FORCE, IE, LEVER, Rig
from probfe_models.knee.surfaces import FemoralSurface, InsertSurface
from probfe_models.knee.vectors import ZERO, compiled

_LOGGER = logging.getLogger(__name__)

# All these constants are heuristics.
# The cycle repeats when this many steps in a row are within this many mm of the last cycle.
_REPEATED_STEPS = 3
_REPEAT_TOLERANCE = 1e-7
_MAX_CYCLES = 30
_FIRST_DEPTH = 0.03  # the overclosure to expect at first, in mm
# If a step fails, it is tried again in each of these numbers of increments.
_RETRY_INCREMENTS = (4, 32)


@dataclass(frozen=True, eq=False)
class Joint:
    """The two components, mounted in the simulator."""

    femoral: FemoralSurface
    insert: InsertSurface
    rig: Rig

    def run_cycles(self, drives: Array) -> list[State]:
        """Return a state for each row of `drives`, once the states repeat from cycle to cycle."""
        steps = len(drives)
        states = deque([self._check(self.settle(drives[0]), 0.0)], maxlen=steps + _REPEATED_STEPS)
        for step in range(1, _MAX_CYCLES * steps):
            index = step % steps
            guess = _predict_position(states, steps)
            state = self._advance(states[-1], guess, drives[index - 1], drives[index])
            states.append(self._check(state, index / steps))
            # Slip erases friction's history. Once it has, the rest of this cycle equals the last.
            if step > steps + _REPEATED_STEPS and _has_repeated(states, steps):
                _LOGGER.debug("The knee's motion repeats after %.2f cycles", step / steps)
                last_cycle = list(states)[-steps:]
                start = steps - 1 - index
                return last_cycle[start:] + last_cycle[:start]
        raise ModelError(
            f"The knee's motion does not repeat within {_MAX_CYCLES} cycles. It may be creeping "
            "in a direction that nothing restrains."
        )

    def settle(self, drive: Array) -> State | None:
        """Find equilibrium with no friction from the neutral position, or return None."""
        foundation = self.rig.foundation._replace(friction=0.0)
        frictionless = replace(self, rig=self.rig._replace(foundation=foundation))
        position = np.zeros(5)
        indentation = new_indentation()
        indentation[DEPTH] = _FIRST_DEPTH
        neutral = State(
            position=position,
            flexion=0.0,
            residual=0.0,
            indentation=indentation,
            force=ZERO,
            moment=ZERO,
            rides_on_edge=False,
            cells=np.empty(0, np.int64),
            cell_states=np.empty((0, STATE_COLUMNS)),
        )
        axial_force_only = np.zeros(len(drive))
        axial_force_only[AXIAL_FORCE] = drive[AXIAL_FORCE]
        return frictionless._advance(neutral, position, axial_force_only, drive)

    def _advance(self, last: State, guess: Array, last_drive: Array, drive: Array) -> State | None:
        """Find the next equilibrium in one increment or else in several, or return None."""
        state = self._solve_increments(last, guess, (last_drive, drive))
        for increments in _RETRY_INCREMENTS:
            if state is not None:
                break
            path = np.linspace(last_drive, drive, increments + 1)
            state = self._solve_increments(last, last.position, path)
        return state

    def _solve_increments(self, last: State, guess: Array, path: Iterable[Array]) -> State | None:
        """Solve at each drive of `path` after the first, which is the drive of `last`.

        The increments only lead the search. Friction takes them all as one step from `last`.
        """
        state = last
        for previous, drive in itertools.pairwise(path):
            load_ratio = drive[AXIAL_FORCE] / previous[AXIAL_FORCE]
            state = solve_equilibrium(
                self.femoral,
                self.insert,
                self.rig,
                last,
                drive,
                guess,
                state.indentation,
                load_ratio,
            )
            if not state.residual <= TOLERANCE:  # NaN fails too
                return None
            guess = state.position
        return state

    def _check(self, state: State | None, cycle_fraction: float) -> State:
        """Return the state, or raise a ModelError if there is none or the knee has dislocated."""
        when = f"at {100 * cycle_fraction:.4g} % of the cycle"
        if state is None:
            raise ModelError(
                f"The knee has no equilibrium {when}. It may be dislocating, or a condyle lifting "
                "off: check the loads, ML_Load and the springs."
            )
        if state.rides_on_edge:
            rotation = np.degrees(state.position[IE] / LEVER)
            raise ModelError(
                f"The knee dislocates {when}: a condyle rides on an edge, with the tibia "
                f"{state.position[AP]:.1f} mm anterior and turned {rotation:.1f} degrees. "
                "Check the loads, the flexion and the springs."
            )
        return state


def _predict_position(states: deque[State], steps_per_cycle: int) -> Array:
    """Return a guess at the next position, from those of this run so far."""
    last = states[-1].position
    if len(states) > steps_per_cycle + 1:
        return last + states[-steps_per_cycle].position - states[-steps_per_cycle - 1].position
    # The first state had no friction, so it is no base to extrapolate from.
    if len(states) < 3:
        return last
    if len(states) < 5:
        return 2 * last - states[-2].position
    return _extrapolate(states[-4].position, states[-3].position, states[-2].position, last)


@compiled
def _extrapolate(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Continue four positions by a parabola or a line, whichever would have foreseen the last best.

    The parabola is the worse after a change between sticking and slipping.
    """
    line_error = parabola_error = 0.0
    for i in range(len(d)):
        line_error += (d[i] - (2 * c[i] - b[i])) ** 2
        parabola_error += (d[i] - (3 * c[i] - 3 * b[i] + a[i])) ** 2
    guess = np.empty(len(d))
    for i in range(len(d)):
        guess[i] = 3 * d[i] - 3 * c[i] + b[i] if parabola_error < line_error else 2 * d[i] - c[i]
    return guess


def _has_repeated(states: deque[State], steps_per_cycle: int) -> bool:
    """Return whether the latest positions are those of one cycle before."""
    return all(
        np.abs(states[-i].position - states[-i - steps_per_cycle].position).max()
        < _REPEAT_TOLERANCE
        for i in range(1, _REPEATED_STEPS + 1)
    )
