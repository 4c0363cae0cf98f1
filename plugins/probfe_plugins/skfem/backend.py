"""The backend itself."""

from probfe.fe import Backend, Problem, Solution
from probfe_plugins.skfem.coarse import Coarse
from probfe_plugins.skfem.elements import FAMILIES
from probfe_plugins.skfem.layout import Layout
from probfe_plugins.skfem.solver import conjugate_gradients
from probfe_plugins.skfem.trial import Trial


class SkfemBackend(Backend):
    cell_types = frozenset(FAMILIES)

    def __init__(self) -> None:
        self._layout: Layout | None = None

    def solve(self, problem: Problem) -> Solution:
        self.check(problem)
        if self._layout is None or not self._layout.fits(problem):
            self._layout = Layout(problem)
        trial = Trial(self._layout, problem)
        trial.check_elements()
        problem.check_supports()
        stiffness = trial.stiffness()
        free, self.iterations = conjugate_gradients(stiffness, Coarse(trial, stiffness), trial.load)
        return trial.solution(free)
