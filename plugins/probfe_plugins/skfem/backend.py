"""The backend itself."""

import threading

from probfe.fe import Backend, Problem, Solution
from probfe_plugins.skfem.coarse import Coarse
from probfe_plugins.skfem.elements import FAMILIES
from probfe_plugins.skfem.layout import Layout
from probfe_plugins.skfem.solver import conjugate_gradients
from probfe_plugins.skfem.trial import Trial


class SkfemBackend(Backend):
    cell_types = frozenset(FAMILIES)

    def __init__(self) -> None:
        self._kept = threading.local()  # threads that share a model each get their own

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy starts afresh: what was learnt is large, and changes no answer."""
        return type(self), ()

    def solve(self, problem: Problem) -> Solution:
        self.check(problem)
        if not hasattr(self._kept, "layout") or not self._kept.layout.fits(problem):
            self._kept.layout = Layout(problem)
        trial = Trial(self._kept.layout, problem)
        trial.check_elements()
        problem.check_supports()
        stiffness = trial.stiffness()
        free, _ = conjugate_gradients(stiffness, Coarse(trial, stiffness), trial.load)
        return trial.solution(free)
