"""Solve the steps of a part's runs, each with a backend of its own or from stored solutions."""

import copy
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from probfe.core.typing import Array
from probfe.fe.backend import Backend
from probfe.fe.solution import Solution
from probfe.model.base import Evaluation
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Values
from probfe.part.superposition.batch import Batch
from probfe.part.superposition.superposer import Superposer


class StepSolver:
    """The solver of a part's steps.

    A backend keeps data from one problem to speed up the next, which is of no use to a step with
    other supports. So the main step has the model's backend, and each other step a copy of it.
    """

    def __init__(self) -> None:
        self._original: Backend | None = None
        self._copies: dict[int, Backend] = {}
        self._per_thread = threading.local()  # threads that share a model each get a superposer

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # the copies and the solutions are made again where they are needed

    def backend_for(self, part: MeshedPart, backend: Backend, step: int) -> Backend:
        """Return the backend of one step, given that of the model."""
        if step == part.options.step:
            return backend
        if backend is not self._original:
            self._original = backend
            self._copies = {}
        if step not in self._copies:
            self._copies[step] = copy.deepcopy(backend)
        return self._copies[step]

    def _superposer(self, part: MeshedPart, backend: Backend) -> Superposer:
        """Return this thread's stored solutions, which are dropped for another mesh or backend."""
        geometry, known_backend, superposer = getattr(self._per_thread, "kept", (None, None, None))
        if superposer is None or geometry is not part.geometry or known_backend is not backend:
            superposer = Superposer()
            self._per_thread.kept = part.geometry, backend, superposer
        return superposer

    def solve(
        self, part: MeshedPart, backend: Backend, values: Values, steps: Sequence[int]
    ) -> dict[int, Solution]:
        """Return the exact solutions of some steps."""
        if not part.conditions.is_linear:
            return part.solve_nonlinear(values, steps)
        superposer = self._superposer(part, backend)
        return {
            step: superposer.solve(
                part.for_step(step), self.backend_for(part, backend, step), values
            )
            for step in steps
        }

    def nodal_stress(self, part: MeshedPart, backend: Backend, values: Values, name: str) -> Array:
        """Return a measure of stress at every node, in the main step, which must be linear."""
        return self._superposer(part, backend).nodal_stress(part, backend, values, name)

    def evaluate(
        self, part: MeshedPart, backend: Backend, values: Values, tolerance: float | None
    ) -> Mapping[str, Any]:
        """Return the outputs of all the steps, each within the relative error `tolerance`."""
        results = []
        if part.conditions.is_linear:
            superposer = self._superposer(part, backend)
            if part.steps == [part.options.step]:
                return superposer.evaluate(part, backend, values, tolerance)
            for step in part.steps:
                own = self.backend_for(part, backend, step)
                results.append(superposer.evaluate(part.for_step(step), own, values, tolerance))
        else:
            for step, solution in part.solve_nonlinear(values, part.steps).items():
                outputs = part.for_step(step).measure(solution, values)
                results.append(Evaluation(outputs, warnings=getattr(solution, "warnings", ())))
        return _join(results, list(part.options.requests))

    def evaluate_together(
        self, part: MeshedPart, backend: Backend, batch: Batch
    ) -> dict[str, Array] | None:
        """Return the outputs of runs that differ in their loads, as `Model._superpose` does."""
        superposer = self._superposer(part, backend)
        outputs: dict[str, Array] = {}
        for step in part.steps:
            of_step = superposer.evaluate_together(part.for_step(step), batch)
            if of_step is None:
                return None
            outputs |= of_step
        return {name: outputs[name] for name in part.options.requests}


def _join(results: Sequence[Mapping[str, Any]], names: Sequence[str]) -> Evaluation:
    """Return the outputs in the order of `names`, with the largest error and all the warnings."""
    outputs = {name: value for result in results for name, value in result.items()}
    described = [result for result in results if isinstance(result, Evaluation)]
    errors = [r.spot_check_error for r in described if r.spot_check_error is not None]
    return Evaluation(
        {name: outputs[name] for name in names},
        max((result.tolerance for result in described), default=0.0),
        max(errors, default=None),
        list(dict.fromkeys(warning for result in described for warning in result.warnings)),
    )
