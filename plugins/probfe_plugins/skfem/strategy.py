"""Choose between the two preconditioners, and decide when to set one up again.

What later problems will bring is not known. So a costly step is taken once the work that it would
have saved so far, plus what it is expected to save in the present solve and in the next few, has
reached its own work. All work is counted, never timed.
"""

import logging
import math

import psutil

from probfe import ModelError
from probfe_plugins.skfem.conjugate_gradients import ConjugateGradients
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.element_shapes import nodes_of_bad_elements
from probfe_plugins.skfem.factorisation import SINGULAR_MESSAGE, FactorSize
from probfe_plugins.skfem.preconditioners import Direct, Preconditioner, TwoGrid
from probfe_plugins.skfem.stiffness import StiffnessMatrix

_LOGGER = logging.getLogger(__name__)

# The constants below are heuristics.
#: A larger factorisation is made only if iterating fails, since each worker has its own.
MAX_FACTOR_BYTES = 2.5e9
_MAX_SHARE_OF_FREE_MEMORY = 0.8  # that such a last resort may take
_MAX_BAD_SHARE = 0.6  # of the nodes. With more, the coarse grid is hardly smaller than the mesh.
_PACE_IF_MOSTLY_BAD = 10.0
_FULL_REDUCTION = 16.0  # the logarithm of the factor by which a solve from zero cuts the error
_MIN_STEPS_TO_JUDGE = 6  # before so many, an iteration's own pace means little
_MAX_STEPS_TO_BOUND = 50  # after so many, it means more than the eigenvalues do
_MIN_REDUCTION_TO_JUDGE = 5.0
_SLOWEST_PACE = 200.0  # this stands for an iteration that makes no progress
_RESTART_ITERATIONS = 2  # what starting the iteration afresh costs
_SWITCH_MARGIN = 1.25  # by which the other preconditioner must be better, as work is approximate
# The further matrices that are reckoned with: a few at first, and more once a second one has come.
_FIRST_HORIZON = 4
_LATER_HORIZON = 12
# While outdated preconditioners are passed over, their bad record fades by this share each time.
_FORGETTING = 0.03


class Strategy:
    """The choice of the preconditioner for a series of solves with one `StiffnessMatrix`.

    Attributes
    ----------
    current : Preconditioner
        The one in use. It may still have to be set up.
    """

    def __init__(self, discretized: DiscretizedProblem, stiffness: StiffnessMatrix) -> None:
        kept = nodes_of_bad_elements(discretized)
        self._direct = Direct(stiffness)
        is_mostly_bad = kept.mean() > _MAX_BAD_SHARE
        # The entries of a factor grow as the nodes to the power 4/3.
        kept_bytes = self._direct.factorisation.size.bytes * kept.mean() ** (4 / 3)
        if is_mostly_bad or kept_bytes > MAX_FACTOR_BYTES:
            kept = nodes_of_bad_elements(discretized, only_worst=True)
        self._two_grid = TwoGrid(stiffness, kept)
        self.current: Preconditioner = self._two_grid
        #: The work that the other preconditioner would have saved.
        self._saving_by_switch = 0.0
        #: The work that setting the current one up would have saved on the present matrix.
        self._saving_by_set_up = 0.0
        self._matrix_is_new = False
        self._spent = 0.0
        self._reduction = 0.0
        self._horizon = _FIRST_HORIZON
        #: Whether the factorisation of the present matrix has failed.
        self._is_singular = False

        iterating = self._two_grid.set_up_work + _fresh_work(self._two_grid, _FULL_REDUCTION)
        if is_mostly_bad:
            iterating = math.inf
            self._two_grid.fresh_pace = self._two_grid.outdated_pace = _PACE_IF_MOSTLY_BAD
        # The margin favours the factor here, since only its cost is known beforehand.
        if self._direct_is_cheaper(_SWITCH_MARGIN * iterating, _FULL_REDUCTION, 0.0):
            self.current = self._direct

    def follow_matrix(self) -> None:
        """Note that the matrix has changed."""
        self._direct.follow_matrix()
        self._two_grid.follow_matrix()
        self._saving_by_set_up = 0.0
        self._matrix_is_new = True
        self._horizon = _LATER_HORIZON
        self._is_singular = False

    def prepare(self, discretized: DiscretizedProblem) -> Preconditioner:
        """Return the current preconditioner, set up if it has to be."""
        current = self.current
        if not current.is_set_up:
            if self._matrix_is_new:
                self._spent += current.repeated_set_up_work
            _LOGGER.debug("Setting up the preconditioner %s.", type(current).__name__)
            try:
                current.set_up(discretized)
            except ModelError:
                if current is not self._direct:
                    raise
                # The cycle can still solve a nearly singular matrix, if no load excites that.
                self._is_singular = True
                self._switch()
                return self.prepare(discretized)
        return current

    def reconsider(
        self, iteration: ConjugateGradients, tolerance: float, later_solves: int
    ) -> bool:
        """Return whether to start again with `prepare`, since that should be less work in all.

        `later_solves` is the number of further loads that are known to come for this matrix.
        """
        current = self.current
        pace = self._pace(iteration)
        remaining = iteration.remaining_reduction(tolerance)
        remaining += later_solves * max(remaining + iteration.reduction(), 0.0)
        going_on = (pace * remaining - _RESTART_ITERATIONS) * current.iteration_work

        staying = going_on
        if current.is_outdated:
            renewed = current.set_up_work + _fresh_work(current, remaining)
            # An outdated preconditioner often stalls on a few modes, and then gets fast again. So
            # a set-up interrupts an iteration only after as much work has been wasted.
            wasted = self._saving_by_set_up + self._excess_work(iteration)
            if iteration.iterations == 0 or wasted > current.set_up_work:
                staying = min(going_on, renewed - self._saving_by_set_up)
        if self._other_is_cheaper(staying + self._saving_by_switch, remaining, pace):
            self._record(iteration)
            if not current.is_outdated:  # the whole solve would have gone at this pace
                current.fresh_pace = max(current.fresh_pace, pace)
                current.outdated_pace = max(current.outdated_pace, pace)
            self._switch()
            return True
        if staying < going_on:
            self._record(iteration)
            if iteration.iterations == 0:
                current.outdated_pace -= _FORGETTING * (current.outdated_pace - current.fresh_pace)
            current.is_set_up = False
            return True
        return False

    def recover(self, iteration: ConjugateGradients) -> bool:
        """Turn to a surer way after an iteration has failed, and return whether there is one."""
        self._record(iteration)
        if self.current.is_outdated:
            self.current.is_set_up = False
            return True
        if self._is_singular:
            raise ModelError(SINGULAR_MESSAGE)
        if self.current is self._direct:
            return False
        max_bytes = _MAX_SHARE_OF_FREE_MEMORY * psutil.virtual_memory().available
        if not self._direct.factorisation.satisfies(lambda size: size.bytes <= max_bytes):
            return False
        self._two_grid.fresh_pace = self._two_grid.outdated_pace = _SLOWEST_PACE
        self._switch()
        return True

    def finish(self, iteration: ConjugateGradients) -> None:
        """Learn from a solve that has converged."""
        current = self.current
        self._record(iteration)
        if iteration.iterations:
            smallest = iteration.eigenvalue_range()[0]
            if iteration.reduction() < _MIN_REDUCTION_TO_JUDGE:
                smallest = min(smallest, current.smallest_eigenvalue)
            current.smallest_eigenvalue = smallest

        other = self._other()
        estimate = _later_work if self._matrix_is_new else _fresh_work
        alternative = estimate(other, self._reduction)
        saving = self._saving_by_switch + self._spent - _SWITCH_MARGIN * alternative
        self._saving_by_switch = max(saving, 0.0)
        self._matrix_is_new = False
        self._spent = self._reduction = 0.0

    def _record(self, iteration: ConjugateGradients) -> None:
        """Add an iteration's work to the present solve's, and note its pace."""
        current = self.current
        steps = iteration.iterations
        reduction = iteration.reduction() if not iteration.has_broken_down else 0.0
        self._spent += (steps + 1) * current.iteration_work
        self._reduction += min(max(reduction, 0.0), _FULL_REDUCTION + 1)
        if current.is_outdated:
            self._saving_by_set_up += self._excess_work(iteration)
        if steps >= _MIN_STEPS_TO_JUDGE or reduction >= _MIN_REDUCTION_TO_JUDGE:
            pace = _to_pace(steps, reduction)
            if current.is_outdated:
                current.outdated_pace = (current.outdated_pace + pace) / 2
            else:
                current.fresh_pace = pace
                current.outdated_pace = max(current.outdated_pace, pace)

    def _excess_work(self, iteration: ConjugateGradients) -> float:
        """Return the work that an iteration has taken beyond that after a new set-up."""
        if iteration.has_broken_down:
            return 0.0
        excess = iteration.iterations - self.current.fresh_pace * max(iteration.reduction(), 0.0)
        return max(excess, 0.0) * self.current.iteration_work

    def _pace(self, iteration: ConjugateGradients) -> float:
        """Return the pace that is expected for the rest of an iteration."""
        current = self.current
        if iteration.iterations >= _MIN_STEPS_TO_JUDGE:
            # The first steps are often faster than the rest, and at times the residual rises.
            start = iteration.iterations // 3
            recent = _to_pace(iteration.iterations - start, iteration.reduction(start))
            if recent <= current.fresh_pace or iteration.iterations > _MAX_STEPS_TO_BOUND:
                return recent
            smallest, largest = iteration.eigenvalue_range()
            return min(recent, math.sqrt(largest / smallest) / 2)  # the method's classical bound
        if current.is_outdated and iteration.iterations == 0:
            return current.outdated_pace
        return current.fresh_pace

    def _other(self) -> Preconditioner:
        return self._two_grid if self.current is self._direct else self._direct

    def _other_is_cheaper(self, work: float, reduction: float, pace: float) -> bool:
        two_grid = self._two_grid
        if self.current is two_grid:
            # A later matrix is no easier than this one, unless a new set-up makes it so.
            pace = min(pace, two_grid.fresh_pace) if two_grid.is_outdated else pace
            later = pace * _FULL_REDUCTION * two_grid.iteration_work / _SWITCH_MARGIN
            return self._direct_is_cheaper(work / _SWITCH_MARGIN, reduction, later)
        if not self.current.is_outdated:
            return False  # nothing is faster than a factor of the matrix itself
        return _SWITCH_MARGIN * (two_grid.set_up_work + _fresh_work(two_grid, reduction)) < work

    def _direct_is_cheaper(self, work: float, reduction: float, later_work: float) -> bool:
        """Return whether factorising and solving is less than some work, and fits in memory.

        `later_work` is what each later matrix would take without the factor.
        """
        direct = self._direct

        def is_cheaper(size: FactorSize) -> bool:
            saving = self._horizon * max(later_work - _later_work(direct, _FULL_REDUCTION), 0.0)
            cost = direct.set_up_work + _fresh_work(direct, reduction)
            return size.bytes <= MAX_FACTOR_BYTES and cost < work + saving

        return not self._is_singular and direct.factorisation.satisfies(is_cheaper)

    def _switch(self) -> None:
        self.current = self._other()
        self._direct.release()
        self.current.is_set_up = False
        self._saving_by_switch = self._saving_by_set_up = self._spent = self._reduction = 0.0
        self._matrix_is_new = False


def _fresh_work(preconditioner: Preconditioner, reduction: float) -> float:
    """Return the work of the iterations that reduce the error so far, just after a set-up."""
    return (preconditioner.fresh_pace * reduction + 1) * preconditioner.iteration_work


def _later_work(preconditioner: Preconditioner, reduction: float) -> float:
    """Return the work for another matrix, with or without a new set-up, whichever is less."""
    outdated = (preconditioner.outdated_pace * reduction + 1) * preconditioner.iteration_work
    renewed = preconditioner.repeated_set_up_work + _fresh_work(preconditioner, reduction)
    return min(outdated, renewed)


def _to_pace(steps: int, reduction: float) -> float:
    return steps / max(reduction, steps / _SLOWEST_PACE)
