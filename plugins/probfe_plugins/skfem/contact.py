"""Solve a problem with contact, in load increments, by Newton's method.

The unknowns are the displacements and the contact forces. Each Newton step eliminates the forces,
and solves for the displacements by GMRES (the generalised minimal residual method), because
friction makes the tangent unsymmetric.
"""

import collections
from dataclasses import dataclass

import numpy as np

from probfe import ModelError
from probfe.toolkit import Array
from probfe_plugins.skfem.contact_tangent import TangentSolver
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.friction import CoulombFriction
from probfe_plugins.skfem.stiffness import StiffnessMatrix

#: The force that may be left out of balance, relative to the loads and the contact forces.
TOLERANCE = 1e-8
# Rounding leaves a residual of about ten machine epsilons of the terms of K u. That is allowed on
# top of the tolerance, but only up to a share of the load, since a loose body makes u huge.
_RELATIVE_ROUNDING = 2e-15
_MAX_ROUNDING_SHARE = 1e-5

# The constants below are heuristics.
_MAX_NEWTON_STEPS = 60
# A spring of this share of the bodies' stiffness keeps a step finite while a body is loose.
_REGULARISATION = 1e-9
# GMRES stops at the larger of these shares of the present residual and of the final tolerance.
_GMRES_SHARE_OF_RESIDUAL = 0.03
_GMRES_SHARE_OF_TOLERANCE = 0.7
# It then goes on to this share of what the step leaves unsatisfied in the contact conditions.
_GMRES_SHARE_OF_CONTACT_RESIDUAL = 0.3
# The residual may rise for a while, as pairs open and close. So the line search only asks that
# it be below the largest of the last few.
_LINE_SEARCH_MEMORY = 3
_STEP_LENGTHS = 0.5 ** np.arange(6)
# Damped steps are at most half as long, while the residual is above this share of the forces.
_DAMPED_ABOVE = 1e-3
# An increment starts from the solutions of up to this many problems, which take up to this memory.
_MAX_EARLIER_PROBLEMS = 16
_MAX_EARLIER_BYTES = 200e6
# Differences between those solutions below this share of the largest are left out of the start.
_NEGLIGIBLE_DIFFERENCE = 1e-5
# A start from earlier solutions is given up after this many Newton steps.
_MAX_STEPS_FROM_EARLIER = 30


@dataclass(frozen=True, eq=False)
class _State:
    """The displacements (nodes, 3) of the free DOFs, and the contact forces (pairs, 3)."""

    displacement: Array
    force: Array

    def __add__(self, other: "_State") -> "_State":
        return _State(self.displacement + other.displacement, self.force + other.force)

    def __sub__(self, other: "_State") -> "_State":
        return _State(self.displacement - other.displacement, self.force - other.force)

    def __mul__(self, factor: float) -> "_State":
        return _State(factor * self.displacement, factor * self.force)


class ContactSolver:
    """A solver for a series of contact problems that share a `DofMap`.

    Each increment is predicted by linear extrapolation from the two before it. The corrections that
    this prediction needed in earlier problems then give Newton's method its start, which changes
    only how soon it converges.
    """

    def __init__(self, dof_map: DofMap) -> None:
        self.stiffness = StiffnessMatrix(dof_map)
        self._tangent_solver = TangentSolver(self.stiffness)
        #: For each earlier problem, the correction at each of its load factors.
        self._earlier: collections.deque[dict[float, _State]] = collections.deque()

    def solve(self, discretized: DiscretizedProblem) -> Array:
        """Return the displacement under the full load, or raise `ModelError`."""
        self._tangent_solver.assemble(discretized)
        friction = CoulombFriction.from_problem(discretized)
        full_load = discretized.right_hand_side()
        increments = discretized.problem.increments
        first_increment = 0 if friction.has_press_fit else 1  # a press fit is made under no load
        load_factors = np.arange(first_increment, increments + 1) / increments

        state = _State(np.zeros(discretized.points.shape), np.zeros(friction.normals.shape))
        previous = state
        slip = np.zeros(friction.normals.shape)
        corrections = {}
        for load_factor in load_factors.tolist():
            increment = _Increment(
                self._tangent_solver, discretized, friction, load_factor, full_load, slip
            )
            prediction = state if previous is state else state * 2 - previous
            earlier = [known[load_factor] for known in self._earlier if load_factor in known]
            converged = increment.solve(state, prediction, earlier)
            if converged is not prediction:
                corrections[load_factor] = converged - prediction
            # The jump into a press fit says nothing about the next increment.
            previous = state if load_factor > 0 else converged
            state = converged
            displacement = state.displacement + load_factor * discretized.prescribed
            slip = friction.slip(self._tangent_solver.to_relative @ displacement, state.force)
        self._remember(corrections)
        return discretized.to_displacement(state.displacement)

    def _remember(self, corrections: dict[float, _State]) -> None:
        """Keep a problem's corrections, and forget the oldest ones if there are too many."""
        self._earlier.append(corrections)
        state_bytes = self.stiffness.diagonal().nbytes
        while len(self._earlier) > _MAX_EARLIER_PROBLEMS or (
            len(self._earlier) > 1
            and state_bytes * sum(map(len, self._earlier)) > _MAX_EARLIER_BYTES
        ):
            self._earlier.popleft()


class _Increment:
    """Equilibrium and the contact conditions at one load factor, after the `slip` so far."""

    def __init__(
        self,
        solver: TangentSolver,
        discretized: DiscretizedProblem,
        friction: CoulombFriction,
        load_factor: float,
        full_load: Array,
        slip: Array,
    ) -> None:
        self._solver = solver
        self._friction = friction
        self._load_factor = load_factor
        self._load = load_factor * full_load
        #: The relative motion from prescribed displacements, less the earlier slip.
        self._offset = load_factor * (solver.to_relative @ discretized.prescribed) - slip
        self._applied_norm = load_factor * float(np.linalg.norm(discretized.forces))
        self._max_rounding = _MAX_ROUNDING_SHARE * float(np.linalg.norm(self._load))

    def solve(self, last: _State, prediction: _State, corrections: list[_State]) -> _State:
        """Return the equilibrium that is reached from the first start that converges.

        The starts are the prediction with the corrections of earlier problems, the prediction
        alone, and the state at the end of the last increment. Damped steps are the last resort.
        """
        # Without a gap or a press fit, the solution grows in proportion to the load, as predicted.
        if self._has_converged(prediction, self._residual(prediction)[1]):
            return prediction
        state = None
        if corrections:
            best = self._best_combination([prediction + change for change in corrections])
            state = self._iterate(best, _MAX_STEPS_FROM_EARLIER)
        if state is None:
            state = self._iterate(prediction, _MAX_NEWTON_STEPS)
        if state is None and last is not prediction:
            state = self._iterate(last, _MAX_NEWTON_STEPS)
        if state is None:
            state = self._iterate(last, _MAX_NEWTON_STEPS, damped=True)
        if state is not None:
            return state
        raise ModelError(
            f"The contact found no equilibrium at {self._load_factor:.0%} of the load. A body "
            "may be lifting off or sliding away; if not, try a lower penalty or more increments."
        )

    def _best_combination(self, states: list[_State]) -> _State:
        """Combine states with the weights, of sum 1, that give their residuals the least norm."""
        *others, best = states
        if not others:
            return best
        residuals = np.array(
            [
                np.concatenate([self._unbalanced(state), self._contact_residual(state)], axis=None)
                for state in states
            ]
        )
        differences = residuals[:-1] - residuals[-1]
        weights = np.linalg.lstsq(
            differences @ differences.T, -differences @ residuals[-1], _NEGLIGIBLE_DIFFERENCE**2
        )[0]
        for weight, state in zip(weights.tolist(), others, strict=True):
            best += (state - states[-1]) * weight
        return best

    def _iterate(self, state: _State, max_steps: int, damped: bool = False) -> _State | None:
        """Take Newton steps from a state. Return the equilibrium, or None if none is reached.

        Full steps may open and close the same pairs in a cycle, which `damped` ones break.
        """
        unbalanced, error = self._residual(state)
        history = [error]
        for _ in range(max_steps):
            if self._has_converged(state, error):
                return state
            step = self._newton_step(state, unbalanced, error)
            start = state
            is_far = error > _DAMPED_ABOVE * np.linalg.norm(state.force)
            for length in _STEP_LENGTHS[1:] if damped and is_far else _STEP_LENGTHS:
                state = start + step * length
                unbalanced, error = self._residual(state)
                if len(history) < _LINE_SEARCH_MEMORY or error < max(
                    history[-_LINE_SEARCH_MEMORY:]
                ):
                    break
            if not np.isfinite(error):
                return None
            history.append(error)
        return None

    def _allowances(self, state: _State) -> tuple[float, float]:
        """Return the residual that the tolerance allows, and the one that rounding leaves."""
        terms = self._solver.stiffness.diagonal() * state.displacement
        return (
            TOLERANCE * (float(np.linalg.norm(state.force)) + self._applied_norm),
            _RELATIVE_ROUNDING * float(np.linalg.norm(terms)),
        )

    def _has_converged(self, state: _State, error: float) -> bool:
        tolerance, rounding = self._allowances(state)
        return error <= tolerance + min(rounding, self._max_rounding)

    def _residual(self, state: _State) -> tuple[Array, float]:
        """Return the out-of-balance forces, and the norm of those and the contact's residual."""
        unbalanced = self._unbalanced(state)
        norm = np.hypot(np.linalg.norm(unbalanced), np.linalg.norm(self._contact_residual(state)))
        return unbalanced, float(norm)

    def _unbalanced(self, state: _State) -> Array:
        solver = self._solver
        return self._load - solver.stiffness @ state.displacement - solver.to_nodes(state.force)

    def _contact_residual(self, state: _State) -> Array:
        return self._friction.residual(self._motion(state), state.force)

    def _motion(self, state: _State) -> Array:
        return self._solver.to_relative @ state.displacement + self._offset

    def _newton_step(self, state: _State, unbalanced: Array, error: float) -> _State:
        """Return the changes of displacement and force that solve the linearised equations."""
        friction = self._friction
        tangent, constant = friction.linearise(self._motion(state), state.force)
        tangent += _REGULARISATION * friction.augmentation[:, None, None] * np.eye(3)
        final_tolerance = _GMRES_SHARE_OF_TOLERANCE * sum(self._allowances(state))

        def to_step(change: Array) -> _State:
            return _State(change, self._solver.force_change(tangent, change) + constant)

        def useful_tolerance(change: Array) -> float:
            remaining = float(np.linalg.norm(self._contact_residual(state + to_step(change))))
            return max(_GMRES_SHARE_OF_CONTACT_RESIDUAL * remaining, final_tolerance)

        change = self._solver.solve(
            tangent,
            friction.symmetrise(tangent),
            unbalanced - self._solver.to_nodes(constant),
            max(_GMRES_SHARE_OF_RESIDUAL * error, final_tolerance),
            useful_tolerance,
        )
        return to_step(change)
