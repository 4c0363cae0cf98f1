"""Solve for the knee's equilibrium at one step of the cycle.

The method is a damped Newton iteration with an analytic tangent stiffness, a line search and
Broyden's updates. Sums over the five motions are written as loops, which compile much faster than
NumPy's operations on arrays do.
"""

import math
from typing import NamedTuple

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.candidates import (
    DEPTH,
    VOLUME,
    add_to_indentation,
    candidates_hold,
    find_candidates,
    new_indentation,
)
from probfe_models.knee.foundation import (
    AT_EDGE,
    OVERCLOSURE,
    PRESSURE,
    Resultant,
    contact_resultant,
    linearise_cells,
    load_cells,
    read_cell_states,
    resultant_rate,
)
from probfe_models.knee.rig import (
    AXIAL_FORCE,
    FLEXION,
    LEVER,
    RISE,
    VV,
    Rig,
    out_of_balance,
    relative_pose,
    relative_twist,
    to_world,
)
from probfe_models.knee.surfaces import FemoralSurface, InsertSurface
from probfe_models.knee.vectors import Vector, add, compiled, internal, times

#: Equilibrium is reached when the residual force is this fraction of the axial force.
TOLERANCE = 1e-9

# All the constants below are heuristics. Lengths are in mm.
_MAX_ITERATIONS = 60
_MAX_STEP = 0.5
_DIFFERENCE_STEP = 1e-7
_DAMPING = 0.2  # times the residual force, per mm
_BROYDEN_RATIO = 0.2  # the stiffness is updated, not recomputed, if the residual falls to this
# The line search shortens a step while the residual opposes it by this share of its first work.
_MAX_OVERSHOOT = 0.8
_BACKTRACK_FACTOR = 0.4
_MAX_BACKTRACKS = 10
_SAME_CANDIDATES_STEP = 1e-3  # a shorter step keeps the list of candidate cells unchecked
# The first guess is lowered until each overclosure is within this share of the wanted one.
_DEPTH_TOLERANCE = 0.3
_MAX_LOWERING_STEP = 3.0
_MAX_LOWERINGS = 12
_MIN_DEPTH = 1e-3  # the least overclosure to want


class State(NamedTuple):
    """The knee at one step. It is in equilibrium if `residual` is at most `TOLERANCE`."""

    position: Array
    flexion: float
    #: The force that is out of balance, over the axial force.
    residual: float
    #: How far the condyles reach into the insert: see `new_indentation`.
    indentation: Array
    #: The contact force on the femur, and its moment about the world's origin.
    force: Vector
    moment: Vector
    #: Whether a condyle bears mostly on the insert's rim, or with its own edge.
    rides_on_edge: bool
    #: The cells that touch or nearly touch, and a row for each: see the module `foundation`.
    cells: Array
    cell_states: Array


@compiled
def solve_equilibrium(
    femoral: FemoralSurface,
    insert: InsertSurface,
    rig: Rig,
    last: State,
    drive: Array,
    guess: Array,
    indentation: Array,
    load_ratio: float,
) -> State:
    """Return the state near `guess` that follows `last`. The caller checks its residual.

    The load is `load_ratio` times one that made the `indentation`. That improves the guess.
    """
    flexion = drive[FLEXION]
    last_pose = relative_pose(rig, last.position, last.flexion)
    position = _moved(guess, 0.0, guess)
    candidates = find_candidates(femoral, insert, relative_pose(rig, position, flexion))
    for _ in range(_MAX_LOWERINGS):
        lateral, is_lateral_near = _excess_depth(candidates.indentation, indentation, load_ratio, 0)
        medial, is_medial_near = _excess_depth(candidates.indentation, indentation, load_ratio, 1)
        position[RISE] += (medial + lateral) / 2
        position[VV] += (medial - lateral) / 2 * LEVER / rig.half_spacing
        if is_lateral_near and is_medial_near:
            break
        candidates = find_candidates(femoral, insert, relative_pose(rig, position, flexion))

    pose = relative_pose(rig, position, flexion)
    if not candidates_hold(candidates, insert, pose):
        candidates = find_candidates(femoral, insert, pose)
    batches = load_cells(insert, candidates.cells, last.cells, last.cell_states)
    contact = contact_resultant(femoral, insert, rig.foundation, batches, pose, last_pose)
    residual = out_of_balance(rig, position, drive, contact)
    stiffness = np.empty((5, 5))
    stiffness_is_current = False
    for _ in range(_MAX_ITERATIONS):
        norm = _norm(residual)
        if not norm > TOLERANCE * drive[AXIAL_FORCE] or len(batches) == 0:  # NaN stops it too
            break
        if not stiffness_is_current:
            linearise_cells(femoral, rig.foundation, batches, pose, last_pose)
            stiffness = tangent_stiffness(rig, batches, position, drive, contact)

        # With this damping, a motion that nothing resists goes the way that it is pushed.
        step = _solve_damped(stiffness, _DAMPING * norm, residual)
        length = _largest_entry(step)
        share = min(1.0, _MAX_STEP / length)

        # A step is judged by the work along it, which the stiff directions do not swamp.
        least_work = -_MAX_OVERSHOOT * abs(_inner(residual, step))
        for _ in range(_MAX_BACKTRACKS):
            trial = _moved(position, share, step)
            pose = relative_pose(rig, trial, flexion)
            if length > _SAME_CANDIDATES_STEP and not candidates_hold(candidates, insert, pose):
                candidates = find_candidates(femoral, insert, pose)
                batches = load_cells(insert, candidates.cells, last.cells, last.cell_states)
            contact = contact_resultant(femoral, insert, rig.foundation, batches, pose, last_pose)
            trial_residual = out_of_balance(rig, trial, drive, contact)
            if _inner(trial_residual, step) > least_work or _norm(trial_residual) < norm:
                break
            share *= _BACKTRACK_FACTOR

        # While the residual falls fast, Broyden's update saves forming the stiffness again.
        stiffness_is_current = _norm(trial_residual) < _BROYDEN_RATIO * norm
        residual_drop = _moved(residual, -1.0, trial_residual)
        _update_stiffness(stiffness, _moved(trial, -1.0, position), residual_drop)
        position = trial
        residual = trial_residual

    cells = candidates.cells
    cell_states = read_cell_states(femoral, insert, rig.foundation, batches, cells)
    indentation, rides_on_edge = _inspect_condyles(insert, cells, cell_states)
    force, moment = to_world(rig, position, contact)
    relative_residual = _norm(residual) / drive[AXIAL_FORCE]
    return State(
        position,
        flexion,
        relative_residual,
        indentation,
        force,
        moment,
        rides_on_edge,
        cells,
        cell_states,
    )


@internal
def _excess_depth(present: Array, known: Array, load_ratio: float, side: int) -> tuple[float, bool]:
    """Return how far to raise a condyle to bear its load, and whether that is only a little.

    The load is `load_ratio` times that of the `known` indentation. On an elastic foundation, it is
    in proportion to the volume. For a sphere, that grows with the square of the depth.
    """
    depth = present[DEPTH, side]
    wanted = max(known[DEPTH, side] * math.sqrt(load_ratio), _MIN_DEPTH)
    is_near = abs(depth - wanted) < _DEPTH_TOLERANCE * wanted
    if is_near and known[VOLUME, side] > 0:
        # The volume is the better guide: it does not depend on where the peak lies among the cells.
        wanted = depth * math.sqrt(load_ratio * known[VOLUME, side] / present[VOLUME, side])
    return max(depth - wanted, -_MAX_LOWERING_STEP), is_near


@internal
def tangent_stiffness(
    rig: Rig, batches: Array, position: Array, drive: Array, contact: Resultant
) -> Array:
    """Return minus the derivative of the residual by the position, where `contact` was found.

    The contact's derivative is analytic. That of the simulator's joints and springs costs next to
    nothing as a difference.
    """
    residual = out_of_balance(rig, position, drive, contact)
    stiffness = np.empty((5, 5))
    for entry in range(5):
        twist = relative_twist(rig, position, entry)
        force_rate, moment_rate = resultant_rate(batches, twist)
        force = add(contact[0], times(_DIFFERENCE_STEP, force_rate))
        moment = add(contact[1], times(_DIFFERENCE_STEP, moment_rate))
        moved = _moved(position, 0.0, position)
        moved[entry] += _DIFFERENCE_STEP
        moved_residual = out_of_balance(rig, moved, drive, (force, moment))
        for row in range(5):
            stiffness[row, entry] = (residual[row] - moved_residual[row]) / _DIFFERENCE_STEP
    return stiffness


@internal
def _inspect_condyles(
    insert: InsertSurface, cells: Array, cell_states: Array
) -> tuple[Array, bool]:
    """Return `State.indentation` and `State.rides_on_edge`."""
    indentation = new_indentation()
    # These are each side's load at an edge, less its other load.
    lateral = medial = 0.0
    for row in range(len(cells)):
        y = insert.points[cells[row], 1]
        area = insert.areas[cells[row]]
        add_to_indentation(indentation, y, cell_states[row, OVERCLOSURE], area)
        load = area * cell_states[row, PRESSURE]
        signed_load = load if cell_states[row, AT_EDGE] else -load
        if y > 0:
            medial += signed_load
        else:
            lateral += signed_load
    return indentation, max(lateral, medial) > 0


@internal
def _solve_damped(stiffness: Array, damping: float, residual: Array) -> Array:
    """Solve `(stiffness + damping * I) @ step = residual`, by Gauss-Jordan with row pivoting.

    `np.linalg.solve` would take longer to compile than all the rest of this module.
    """
    size = len(residual)
    system = np.empty((size, size + 1))
    for i in range(size):
        for j in range(size):
            system[i, j] = stiffness[i, j]
        system[i, i] += damping
        system[i, size] = residual[i]
    for column in range(size):
        _swap_pivot_up(system, column)
        for i in range(size):
            if i != column:
                factor = system[i, column] / system[column, column]
                for j in range(size + 1):
                    system[i, j] -= factor * system[column, j]
    step = np.empty(size)
    for i in range(size):
        step[i] = system[i, size] / system[i, i]
    return step


@internal
def _swap_pivot_up(system: Array, column: int) -> None:
    """Swap rows, to bring onto the diagonal the largest entry of a column that is not above it."""
    pivot = column
    for i in range(column + 1, system.shape[0]):
        if abs(system[i, column]) > abs(system[pivot, column]):
            pivot = i
    for j in range(system.shape[1]):
        system[column, j], system[pivot, j] = system[pivot, j], system[column, j]


@internal
def _largest_entry(a: Array) -> float:
    """Return `abs(a).max()`."""
    largest = 0.0
    for i in range(len(a)):
        largest = max(largest, abs(a[i]))
    return largest


@internal
def _update_stiffness(stiffness: Array, step: Array, residual_drop: Array) -> None:
    """Apply Broyden's update, after which `stiffness @ step` equals `residual_drop`."""
    for i in range(len(step)):
        factor = (residual_drop[i] - _inner(stiffness[i], step)) / _inner(step, step)
        for j in range(len(step)):
            stiffness[i, j] += factor * step[j]


@internal
def _moved(start: Array, share: float, step: Array) -> Array:
    """Return `start + share * step`."""
    result = np.empty(len(start))
    for i in range(len(start)):
        result[i] = start[i] + share * step[i]
    return result


@internal
def _inner(a: Array, b: Array) -> float:
    """Return `a @ b`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@internal
def _norm(a: Array) -> float:
    return math.sqrt(_inner(a, a))
