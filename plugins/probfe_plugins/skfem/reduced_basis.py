"""Build a reduced basis from full solutions, and solve new problems in it.

Each full solution that is stored, a snapshot, gives a displacement and a field of tractions on the
reference elements. Those tractions balance the snapshot's loads on any shape of the mesh. A
combination of the displacements solves a new problem exactly if its own tractions, by Hooke's law,
equal a combination of the stored tractions that balances the new loads.

The reduced solution is the least-squares fit of that equation at a few hundred sample points. The
residual of the fit is its error in the constitutive relation (Ladeveze 1975).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem.basis_vectors import BasisVectors
from probfe_plugins.skfem.constraint_equations import ConstraintEquations
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.element_integrals import Body
from probfe_plugins.skfem.hyper_reduction import (
    SamplePoints,
    sample_by_error,
    sample_by_stress,
    sample_points,
    sample_uniformly,
)
from probfe_plugins.skfem.parameter_span import NEGLIGIBLE_CHANGE, Novelty, ParameterSpan
from probfe_plugins.skfem.random_projection import RandomProjection
from probfe_plugins.skfem.reduced_equations import NodalRows, ReducedEquations
from probfe_plugins.skfem.sliding_equations import SlidingEquations


class Budget(NamedTuple):
    """What a basis may cost, which depends on what it is for.

    The reduced equations cost about the cube of the basis's size, and a full solve about the number
    of DOFs (degrees of freedom). So the size is limited to a multiple of that number's cube root.
    """

    min_snapshots: int
    snapshots_per_cube_root: int
    max_bytes: float

    def max_snapshots(self, dof_count: int) -> int:
        """Return the largest size of the basis on a mesh."""
        affordable = int(self.snapshots_per_cube_root * np.cbrt(dof_count))
        return min(max(affordable, self.min_snapshots), MAX_SNAPSHOTS)


# The constants of this group are heuristics.
MAX_SNAPSHOTS = 400
#: The budgets of a basis that only gives initial guesses, and of one that replaces full solves.
FOR_GUESSES = Budget(min_snapshots=20, snapshots_per_cube_root=2, max_bytes=1e9)
FOR_OUTPUTS = Budget(min_snapshots=100, snapshots_per_cube_root=6, max_bytes=3e9)
_INITIAL_SAMPLE_POINTS = 250
# A snapshot adds sample points where its prediction's error was large, and where its stress is
# high. The second kind make peak stresses more accurate, at some cost to the rest of the part.
# Each of the first snapshots adds more points than a later one, to find the critical places.
_EARLY_SNAPSHOTS = 40
_EARLY_POINTS_BY_ERROR = 6
_EARLY_POINTS_BY_STRESS = 4
_LATE_POINTS_BY_ERROR = 1
_LATE_POINTS_BY_STRESS = 1
_HIGH_STRESS_WEIGHT = 3.0
# A full solution is stored if the reduced one had a larger stress error than this, relative to
# the peak, or if its shape and materials were no combination of those of the snapshots.
_MIN_SNAPSHOT_ERROR = 2e-7
# A relative stress error above this counts against a full basis. If the basis only gives guesses,
# a residual counts that is also this many times the last snapshot's.
_POOR_FIT_ERROR = 1e-3
_POOR_GUESS_FACTOR = 10
_MAX_POOR_FITS = 100
_LOAD_WEIGHT = 1e3  # how much more a residual in the loads or supports counts than one in stress
_NEGLIGIBLE_LOAD = 1e-6  # relative to the largest of the snapshots' loads
_WEIGHT_WITHOUT_LOADS = 1e30  # if no snapshot has such a load, any load is a large residual
# Rounding a vector to single precision changes its strain by up to about 1e-4 in a slender part.
# That is harmless if the vector is less than this share of a displacement.
_SINGLE_PRECISION_SHARE = 2e-3

_DISPLACEMENT_CUTOFF = 1e-13  # a smaller share of a displacement is taken for rounding


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """A solution in the reduced basis, with two indicators of its error.

    Attributes
    ----------
    displacement : ndarray
        The displacement (nodes, 3), in the solver's numbering.
    coefficients : ndarray
        Its coefficients in the basis.
    residual : float
        The residual in stress, loads and supports, relative to the stress.
    novelty : Novelty
        How far the shape and materials are from any combination of the snapshots'.
    """

    displacement: Array
    coefficients: Array
    residual: float
    novelty: Novelty


@dataclass(frozen=True, eq=False)
class _Snapshot:
    """A stored full solution, with the shape and the materials that it belongs to."""

    body: Body
    #: The displacement, as coefficients of the basis vectors up to its own.
    coefficients: Array
    projected_forces: Array
    #: The relative error of the solution, in the energy norm.
    accuracy: float


class ReducedBasis:
    """An orthonormal basis of the snapshots' displacements, which grows with each full solve."""

    def __init__(self, nominal: DiscretizedProblem) -> None:
        self._nominal = nominal
        self._generator = np.random.default_rng(0)
        self._projection = RandomProjection(nominal, self._generator)
        self._snapshots: list[_Snapshot] = []
        self._poor_fits_in_a_row = 0
        self._last_snapshot_residual = 0.0
        capacity = FOR_OUTPUTS.max_snapshots(nominal.points.size)
        self._vectors = BasisVectors(nominal.points.size, capacity)
        self._span = ParameterSpan(nominal, self._projection, capacity)
        self._body_bytes = 0
        #: The random projection of each basis vector's values at the supports.
        self._support_values: list[Array] = []

        addresses = sample_uniformly(nominal, _INITIAL_SAMPLE_POINTS, self._generator)
        self._sample = sample_points(nominal, addresses, np.ones(len(addresses)))
        #: The basis vectors' local gradients and the snapshots' tractions, at the sample points.
        self._gradients = np.empty((len(addresses), self._sample.gradient_size, 0))
        self._tractions = np.empty((self._sample.traction_count, 0))

        self._constraints: ConstraintEquations | None = None
        #: The length that makes each node's displacement comparable, which is 1 but for rotations.
        self._lengths: Array | float = 1.0
        is_only_sliding = np.ones(len(nominal.dof_map.sliding), dtype=bool)
        if nominal.constraints is not None:
            self._constraints = ConstraintEquations(
                nominal, nominal.constraints.nodes, len(addresses), self._generator
            )
            self._lengths = nominal.constraints.links.lengths[nominal.dof_map.order, None]
            is_only_sliding = ~np.isin(nominal.dof_map.sliding, self._constraints.nodes)
        self._sliding: SlidingEquations | None = None
        if is_only_sliding.any():
            rows = np.flatnonzero(is_only_sliding)
            self._sliding = SlidingEquations(nominal, rows, len(addresses), self._generator)

    @property
    def nbytes(self) -> int:
        """The memory of those parts of the basis that grow with the mesh."""
        return self._vectors.nbytes + self._span.nbytes + self._body_bytes

    @property
    def _nodal_equations(self) -> list[SlidingEquations | ConstraintEquations]:
        return [part for part in (self._sliding, self._constraints) if part is not None]

    def _cover_constraints(self, discretized: DiscretizedProblem) -> None:
        if self._constraints is not None:
            self._constraints = self._constraints.extended(discretized, self._vectors)

    def suits(self, discretized: DiscretizedProblem) -> bool:
        """Return whether the basis is worth keeping for a problem.

        It is not if it is full and has fitted a long run of problems poorly, or if its elements are
        of another kind, or if one of its sliding nodes has come into a constraint.
        """
        if self._poor_fits_in_a_row > min(_MAX_POOR_FITS, MAX_SNAPSHOTS):
            return False
        if self._constraints is not None and self._sliding is not None:
            new_nodes = self._constraints.new_nodes(discretized)
            if np.isin(new_nodes, self._sliding.nodes).any():
                return False
        return discretized.integrals.is_same_kind(self._nominal.integrals)

    def count_fit(self, is_poor: bool) -> None:
        """Record whether a reduced solution speaks against keeping the basis."""
        self._poor_fits_in_a_row = self._poor_fits_in_a_row + 1 if is_poor else 0

    def solve(self, discretized: DiscretizedProblem) -> ReducedSolution | None:
        """Return the reduced solution, or None if the basis is empty or gives no stress."""
        self._cover_constraints(discretized)
        if not self._snapshots:
            return None
        tractions = self._sample.tractions(discretized.integrals.body, self._gradients)
        forces = self._force_weight * self._project_loads(discretized)
        nodal_rows = self._nodal_rows(discretized)
        coefficients, residual = self._equations.solve(tractions, forces, nodal_rows)
        if np.isnan(residual):
            return None
        displacement = self._vectors.combine(coefficients).reshape(-1, 3)
        if self._constraints is not None:
            self._constraints.update_reference_points(discretized, displacement)
        novelty = self._span.novelty(discretized)
        return ReducedSolution(displacement, coefficients, residual, novelty)

    def _nodal_rows(self, discretized: DiscretizedProblem) -> NodalRows:
        """Return the equations of the supports, and those of any sliding or constrained nodes."""
        supports = np.empty((0, len(self._snapshots) + 1))
        if self._has_support_values or discretized.held_values.any():
            prescribed = self._project_supported(discretized, discretized.held_values)
            supports = self._support_weight * np.column_stack([*self._support_values, prescribed])
        equations = self._nodal_equations
        if self._constraints is not None and self._constraints.are_met(discretized):
            equations = equations[:-1]
        if not equations:
            return NodalRows(supports, None)
        return NodalRows(
            np.vstack([supports, *(part.support_rows(discretized) for part in equations)]),
            np.vstack([part.force_rows(discretized) for part in equations]),
        )

    def _project_loads(self, discretized: DiscretizedProblem) -> Array:
        """Project the loads that no support bears, but for those that have rows of their own."""
        loads = np.where(discretized.dof_map.held, 0.0, discretized.loads) / self._lengths
        if self._sliding is not None:
            loads[self._sliding.nodes] = 0
        return self._projection.project_nodal(loads)

    def _project_supported(self, discretized: DiscretizedProblem, displacement: Array) -> Array:
        """Project a displacement at the held DOFs. Sliding nodes have rows of their own."""
        supported = displacement * discretized.dof_map.held
        return self._projection.project_nodal(supported * self._lengths)

    def update(
        self,
        discretized: DiscretizedProblem,
        displacement: Array,
        accuracy: float,
        reduced: ReducedSolution | None,
        is_for_outputs: bool,
    ) -> float:
        """Store a solution of the full equations if it adds to the basis, and if there is room.

        `accuracy` is the tolerance that it was solved to. `reduced` must be this basis's latest
        solution. Return the largest error of its stress, relative to the peak stress. That is not
        computed, and is infinite, if the basis is full and only gives initial guesses.
        """
        budget = FOR_OUTPUTS if is_for_outputs else FOR_GUESSES
        max_snapshots = budget.max_snapshots(displacement.size)
        is_full = len(self._snapshots) >= max_snapshots or self.nbytes >= budget.max_bytes
        residual = reduced.residual if reduced else 0.0
        if is_full and not is_for_outputs:
            limit = max(_POOR_FIT_ERROR, _POOR_GUESS_FACTOR * self._last_snapshot_residual)
            self.count_fit(is_poor=residual > limit)
            return np.inf

        integrals = discretized.integrals
        errors = integrals.stress_norms(displacement - (reduced.displacement if reduced else 0))
        stresses = integrals.stress_norms(displacement)
        if discretized.problem.temperature is None:
            peak = max(norms.max() for norms in stresses)
        else:
            peak = integrals.peak_stress_norm(displacement)
        error = float(max(norms.max() for norms in errors) / peak) if peak else 0.0
        is_distant = reduced is not None and reduced.novelty.distance > NEGLIGIBLE_CHANGE
        is_wanted = error > _MIN_SNAPSHOT_ERROR or (peak and is_distant)
        if is_full:
            self.count_fit(is_poor=error > _POOR_FIT_ERROR)
        elif is_wanted and self._add_snapshot(discretized, displacement, accuracy, reduced):
            self._add_sample_points(errors, stresses if is_for_outputs else None)
            self._update_equations()
            self._last_snapshot_residual = residual
            self._poor_fits_in_a_row = 0
        return error

    def _add_snapshot(
        self,
        discretized: DiscretizedProblem,
        displacement: Array,
        accuracy: float,
        reduced: ReducedSolution | None,
    ) -> bool:
        """Extend the basis by a displacement, and return False if that lies in it already."""
        extension = self._extend_vectors(displacement, reduced)
        if extension is None:
            return False
        coefficients, vector = extension
        self._support_values.append(self._project_supported(discretized, vector))
        self._span.add(discretized, reduced.novelty if reduced else None)
        body = self._keep_body(discretized.integrals.body)
        snapshot = _Snapshot(body, coefficients, self._project_loads(discretized), accuracy)
        self._snapshots.append(snapshot)
        for equations in self._nodal_equations:
            equations.add(discretized, displacement, vector)

        gradients = self._sample.local_gradients(vector[self._sample.nodes])
        self._gradients = np.concatenate([self._gradients, gradients], axis=2)
        tractions = _snapshot_tractions(self._sample, self._gradients, [snapshot])
        self._tractions = np.hstack([self._tractions, tractions])
        return True

    def _extend_vectors(
        self, displacement: Array, reduced: ReducedSolution | None
    ) -> tuple[Array, Array] | None:
        """Return a displacement's coefficients and the basis vector (nodes, 3) that it has added.

        Only the reduced solution's error is made orthogonal to the basis, so that the rounding of
        the vectors in single precision is relative to that, and not to the whole displacement.
        """
        norm = float(np.linalg.norm(displacement))
        if reduced is None:
            known, _ = self._vectors.split(displacement.ravel())
        else:
            known = reduced.coefficients
        if reduced is None or self._constraints is not None:  # which move the reference points
            error = displacement.ravel() - self._vectors.combine(known)
        else:
            error = (displacement - reduced.displacement).ravel()
        extension = self._vectors.extend(
            error, _DISPLACEMENT_CUTOFF * norm, _SINGLE_PRECISION_SHARE * norm
        )
        if extension is None:
            return None
        coefficients, vector = extension
        coefficients[:-1] += known
        return coefficients, vector.reshape(-1, 3)

    def _keep_body(self, body: Body) -> Body:
        """Return a body that shares its arrays with the last snapshot's where they are equal."""
        last = self._snapshots[-1].body if self._snapshots else self._nominal.integrals.body
        shared = {}
        for name in ("points", "lame", "shear"):
            values = getattr(body, name)
            if np.array_equal(values, getattr(last, name)):
                shared[name] = getattr(last, name)
            else:
                self._body_bytes += values.nbytes
        return body._replace(**shared)

    def _add_sample_points(self, errors: list[Array], stresses: list[Array] | None) -> None:
        """Add sample points for the latest snapshot, and evaluate every snapshot at them."""
        is_early = len(self._snapshots) <= _EARLY_SNAPSHOTS
        count = _EARLY_POINTS_BY_ERROR if is_early else _LATE_POINTS_BY_ERROR
        addresses = sample_by_error(errors, count, self._generator)
        weights = np.ones(count)
        if stresses is not None:
            count = _EARLY_POINTS_BY_STRESS if is_early else _LATE_POINTS_BY_STRESS
            addresses = np.vstack([addresses, sample_by_stress(stresses, count, self._generator)])
            weights = np.r_[weights, np.full(count, _HIGH_STRESS_WEIGHT)]
        added = sample_points(self._nominal, addresses, weights)
        dofs = 3 * added.nodes[..., None] + np.arange(3)
        gradients = added.local_gradients(self._vectors.entries(dofs))
        tractions = _snapshot_tractions(added, gradients, self._snapshots)
        self._tractions = np.vstack([self._tractions, tractions])
        self._gradients = np.concatenate([self._gradients, gradients])
        addresses = np.vstack([self._sample.addresses, addresses])
        self._sample = sample_points(self._nominal, addresses, np.r_[self._sample.weights, weights])

    def _update_equations(self) -> None:
        """Recompute the weights, and the part of the equations that all problems share."""
        snapshots = self._snapshots
        stress_norms = np.linalg.norm(self._tractions, axis=0)
        forces = np.column_stack([snapshot.projected_forces for snapshot in snapshots])
        self._force_weight = _load_weight(forces / stress_norms)
        supports = np.column_stack(self._support_values)
        self._has_support_values = bool(supports.any())
        self._support_weight = _WEIGHT_WITHOUT_LOADS
        if self._has_support_values:
            prescribed = [supports[:, : len(s.coefficients)] @ s.coefficients for s in snapshots]
            self._support_weight = _load_weight(np.column_stack(prescribed) / stress_norms)
        accuracies = np.array([snapshot.accuracy for snapshot in snapshots])
        self._equations = ReducedEquations(self._tractions, self._force_weight * forces, accuracies)


def _snapshot_tractions(
    sample: SamplePoints, gradients: Array, snapshots: list[_Snapshot]
) -> Array:
    """Return a column of tractions for each snapshot, on its own shape and material."""
    columns = []
    for snapshot in snapshots:
        coefficients = snapshot.coefficients
        gradient = gradients[..., : len(coefficients)] @ coefficients[:, None]
        columns.append(sample.tractions(snapshot.body, gradient))
    return np.hstack(columns)


def _load_weight(loads: Array) -> float:
    """Return the weight that gives even the smallest of some loads the norm `_LOAD_WEIGHT`.

    Each column of `loads` is scaled to cause a unit stress.
    """
    norms = np.linalg.norm(loads, axis=0)
    norms = norms[norms > _NEGLIGIBLE_LOAD * norms.max()]
    if len(norms) == 0:
        return _WEIGHT_WITHOUT_LOADS
    return _LOAD_WEIGHT / norms.min()
