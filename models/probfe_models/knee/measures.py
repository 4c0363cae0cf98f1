"""Compute a gait cycle's motion, contact and sliding from the state at each of its steps."""

import math
from dataclasses import dataclass

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.candidates import NEAR_GAP
from probfe_models.knee.cycle import Joint
from probfe_models.knee.equilibrium import State
from probfe_models.knee.foundation import OVERCLOSURE, PRESSURE, SLIP, SPREAD
from probfe_models.knee.rig import LEVER
from probfe_models.knee.vectors import compiled, dot, get_row, internal


@dataclass(frozen=True, eq=False)
class Cycle:
    """One gait cycle, in mm, N and degrees. All but the last three arrays have a row for each step.

    Attributes
    ----------
    percent : ndarray
        How far through the cycle the step is, in per cent.
    ap_translation, ml_translation, ie_rotation : ndarray
        The tibia's anterior and medial translation, and its internal rotation.
    femoral_rise, femoral_tilt : ndarray
        The femur's upward translation, and its rotation about the anterior axis.
    force, moment : ndarray
        The contact force on the femur, and its moment about the world's origin.
    contact_pressure, contact_area : ndarray
        The peak pressure, and the area of contact of both condyles.
    sliding : ndarray
        The slip within the step, averaged over the contact by load.
    dissipation : ndarray
        The work of friction within the step.
    cells, areas : ndarray
        The centre and the area of each cell of the insert.
    rubbing : ndarray
        Each cell's pressure times slip, summed over the cycle. Archard's wear is in proportion.
    """

    percent: Array
    ap_translation: Array
    ml_translation: Array
    ie_rotation: Array
    femoral_rise: Array
    femoral_tilt: Array
    force: Array
    moment: Array
    contact_pressure: Array
    contact_area: Array
    sliding: Array
    dissipation: Array
    cells: Array
    areas: Array
    rubbing: Array


def measure_cycle(joint: Joint, states: list[State]) -> Cycle:
    """Collect the results of one cycle's states."""
    insert = joint.insert
    pressure_times_slip = np.zeros(len(insert.points))
    measures = [
        _measure_step(
            insert.areas, insert.neighbours, state.cells, state.cell_states, pressure_times_slip
        )
        for state in states
    ]
    peak_depths, contact_areas, sliding, dissipation = np.array(measures).T
    ap, ml, ie, rise, vv = np.array([state.position for state in states]).T
    return Cycle(
        percent=100 * np.arange(len(states)) / len(states),
        ap_translation=ap,
        ml_translation=ml,
        ie_rotation=np.degrees(ie / LEVER),
        femoral_rise=rise,
        femoral_tilt=np.degrees(vv / LEVER),
        force=np.array([state.force for state in states]),
        moment=np.array([state.moment for state in states]),
        contact_pressure=joint.rig.foundation.normal_stiffness * peak_depths,
        contact_area=contact_areas,
        sliding=sliding,
        dissipation=dissipation,
        cells=insert.points,
        areas=insert.areas,
        rubbing=pressure_times_slip,
    )


@compiled
def _measure_step(
    areas: Array, neighbours: Array, cells: Array, cell_states: Array, pressure_times_slip: Array
) -> tuple[float, float, float, float]:
    """Return the peak overclosure, the area of contact, the mean slip and friction's work.

    Each cell's pressure times slip is added to `pressure_times_slip`.
    """
    contact_area = load = load_times_slip = dissipation = 0.0
    deepest_row = 0
    for row in range(len(cells)):
        area = areas[cells[row]]
        depth = cell_states[row, OVERCLOSURE]
        pressure = cell_states[row, PRESSURE]
        slip = cell_states[row, SLIP]
        shear = get_row(cell_states, row)
        # At the edge of the contact, only a share of the cell touches.
        spread = cell_states[row, SPREAD] + 1e-9  # it is zero where the surfaces are parallel
        contact_area += area * min(max(0.5 + depth / spread, 0.0), 1.0)
        load += area * pressure
        load_times_slip += area * pressure * slip
        dissipation += area * math.sqrt(dot(shear, shear)) * slip
        pressure_times_slip[cells[row]] += pressure * slip
        if depth > cell_states[deepest_row, OVERCLOSURE]:
            deepest_row = row
    peak = _peak_overclosure(neighbours, cells, cell_states, deepest_row)
    return peak, contact_area, load_times_slip / load, dissipation


@internal
def _peak_overclosure(neighbours: Array, cells: Array, cell_states: Array, row: int) -> float:
    """Return the peak of parabolas through the deepest cell and its neighbours along x and y.

    Unlike the deepest cell's own value, it changes smoothly as the peak moves between cells.
    """
    cell = cells[row]
    deepest = cell_states[row, OVERCLOSURE]
    peak = deepest
    for column in range(0, 4, 2):
        before = neighbours[cell, column]
        after = neighbours[cell, column + 1]
        depth_before = _depth_if_near(before, cells, cell_states)
        depth_after = _depth_if_near(after, cells, cell_states)
        curvature = 2 * deepest - depth_before - depth_after
        if before != cell and after != cell and curvature > 0:  # NaN fails too
            peak += (depth_after - depth_before) ** 2 / (8 * curvature)
    return float(peak)


@internal
def _depth_if_near(cell: int, cells: Array, cell_states: Array) -> float:
    """Return a cell's overclosure if it touches or nearly touches, and otherwise NaN."""
    for row in range(len(cells)):
        if cells[row] == cell:
            depth = cell_states[row, OVERCLOSURE]
            return depth if depth + cell_states[row, SPREAD] > -NEAR_GAP else math.nan
    return math.nan
