"""Decide for each run whether stored solutions can serve it, and keep those solutions."""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from probfe.core.errors import ProbfeError
from probfe.core.typing import Array
from probfe.fe.backend import Backend, _present, _restore, solve_with
from probfe.fe.problem import Problem
from probfe.fe.solution import Solution
from probfe.model.peaks import peak_values_are_wanted
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Values
from probfe.part.superposition.batch import Batch, geometry_inputs
from probfe.part.superposition.declared_loads import DeclaredLoads, declares_loads
from probfe.part.superposition.load_space import NotLinearError
from probfe.part.superposition.nodal_outputs import nodal_table
from probfe.part.superposition.outputs import Sums, measure_outputs
from probfe.part.superposition.stiffness import Factors, compare_stiffness, detached_copy
from probfe.part.superposition.stored_solutions import StoredSolutions, is_plain

_LOGGER = logging.getLogger(__name__)

T = TypeVar("T")

_PROBE_STEP = 1e-3  # a heuristic: the share by which inputs are changed, to see what they do


def only_loads_vary(part: MeshedPart, values: Values, varying: Collection[str]) -> bool:
    """Tell whether a small change of some inputs leaves the stiffness of every step as it is.

    This only chooses where and in what batches the runs are made. Each run is checked by itself.
    """
    if not geometry_inputs(part).isdisjoint(varying):
        return False
    shares = _PROBE_STEP * np.random.default_rng(0).uniform(0.5, 1, len(varying))
    changed = dict(values)
    for name, share in zip(varying, shares.tolist(), strict=True):
        changed[name] += share * (abs(values[name]) or 1)
    try:
        for step in map(part.for_step, part.steps):
            reference = _keepable(step, step.problem(values))
            if reference is None or compare_stiffness(step.problem(changed), reference) is None:
                return False
    except Exception:  # the runs will report it
        return False
    return True


def _keepable(part: MeshedPart, problem: Problem) -> Problem | None:
    """Return a problem in a form that later runs cannot change, or None if it is not linear."""
    if problem.interfaces:
        return None
    if declares_loads(part.conditions):
        return problem
    try:
        return detached_copy(problem)
    except Exception:  # it holds an object of the user's that cannot be copied
        return None


class Superposer:
    """The stored solutions of one part, for all its steps. Each method takes the part of one step.

    The first run of a new stiffness is solved as usual, and only its solution is kept. So nothing
    is lost if no other run has that stiffness. Steps with the same stiffness share their solutions.
    """

    def __init__(self) -> None:
        #: By step, the solutions that last served it, and the last run that none could serve.
        self._in_use: dict[int, StoredSolutions] = {}
        self._latest: dict[int, StoredSolutions] = {}
        #: By step, its declared loads on the solutions in use, or None if they are of no use.
        self._declared: dict[int, DeclaredLoads | None] = {}

    def evaluate(
        self, part: MeshedPart, backend: Backend, values: Values, tolerance: float | None
    ) -> Mapping[str, Any]:
        """Return the outputs of one run, which is solved if no stored solutions serve it."""
        sums, problem = self._find_sum(part, values)
        if sums is None:
            assert problem is not None
            return self._solve(part, backend, problem, tolerance, lambda s: part.measure(s, values))
        if not peak_values_are_wanted():  # these outputs look only at the nodes that can govern
            outputs = measure_outputs(part, sums, Batch(values, {}))
            if all(np.isfinite(column[0]) for column in outputs.values()):
                return {name: float(column[0]) for name, column in outputs.items()}
        return part.measure(_solution(sums, problem or part.problem(values)), values)

    def solve(self, part: MeshedPart, backend: Backend, values: Values) -> Solution:
        """Return the solution of one run, as a sum of stored solutions if it is one."""
        sums, problem = self._find_sum(part, values)
        problem = problem or part.problem(values)
        return solve_with(backend, problem) if sums is None else _solution(sums, problem)

    def nodal_stress(self, part: MeshedPart, backend: Backend, values: Values, name: str) -> Array:
        """Return a measure of stress at every node of one run, with NaN where there is none."""
        sums, problem = self._find_sum(part, values)
        if sums is None:
            assert problem is not None
            return self._solve(part, backend, problem, None, lambda s: {"": s.nodal(name)})[""]
        stored = sums.stored
        table = stored.cached(("map", name), lambda: nodal_table(stored, "stress", name, None))
        nodal = np.full(len(part.mesh.points), np.nan)
        nodal[table.nodes] = table.values(sums.coefficients_of("stress"))[0]
        return nodal

    def evaluate_together(self, part: MeshedPart, batch: Batch) -> dict[str, Array] | None:
        """Return the outputs of some runs, with NaN for those that must be made one by one.

        It returns None if no earlier run had the stiffness of the first.
        """
        step = part.options.step
        declared = self._declared.get(step)
        loadings = declared.loadings(batch) if declared else None
        if loadings is None:
            if declared:  # it was made for other constants
                del self._declared[step]
            try:
                if self._inspect(part, batch.first, part.problem(batch.first), True) is None:
                    return None
            except Exception:  # the run will report it
                return None
            declared = self._declared.get(step)
            loadings = declared.loadings(batch) if declared else None
        stored = self._in_use[step]
        amounts, moduli = loadings or _inspect_each(part, stored, batch)
        sums = _sums(stored, amounts, moduli)
        return None if sums is None else measure_outputs(part, sums, batch)

    def _find_sum(self, part: MeshedPart, values: Values) -> tuple[Sums | None, Problem | None]:
        """Return one run as a sum, or None. Return its problem too, if that was or is needed."""
        step = part.options.step
        declared = self._declared.get(step)
        loadings = declared.loadings(Batch(values, {})) if declared else None
        problem = None
        if loadings is None or np.isnan(loadings[1][0]):
            problem = part.problem(values)
            loadings = self._inspect(part, values, problem, False)
        sums = None if loadings is None else _sums(self._in_use[step], *loadings)
        if sums is None or not np.isfinite(sums.coefficients).all():
            return None, problem or part.problem(values)
        return sums, problem

    def _inspect(
        self, part: MeshedPart, values: Values, problem: Problem, has_more: bool
    ) -> tuple[Array, Array] | None:
        """Take up the solutions that suit a problem, and return its amounts and modulus factor.

        `has_more` says that further runs with this stiffness will follow.
        """
        step = part.options.step
        own = [self._in_use.get(step), self._latest.get(step)]
        for stored in dict.fromkeys([*own, *self._in_use.values(), *self._latest.values()]):
            factors = None if stored is None else compare_stiffness(problem, stored.reference)
            if stored is None or factors is None:
                continue
            amounts = _attempt(lambda: stored.space.amounts(problem))  # noqa: B023 (called at once)
            if amounts is None:
                return None
            if stored is not self._in_use.get(step):
                self._in_use[step] = stored
                self._declared.pop(step, None)
            # Declaring has a cost, which is lost if only the steps of one run share a stiffness.
            if (has_more or stored in own) and step not in self._declared:
                self._declared[step] = _declare(part, stored, values, factors, amounts)
            return stored.space.with_factors(amounts[None], factors), np.array([factors.modulus])
        return None

    def _solve(
        self,
        part: MeshedPart,
        backend: Backend,
        problem: Problem,
        tolerance: float | None,
        measure: Callable[[Solution], Mapping[str, Any]],
    ) -> Mapping[str, Any]:
        """Have the backend solve a run, and keep the solution if it is exact."""
        step = part.options.step
        self._latest.pop(step, None)  # this frees its memory for the solve
        measured = []

        def measure_and_keep(solution: Solution) -> Mapping[str, Any]:
            solution = _restore(solution, problem)
            outputs = measure(solution)
            if not tolerance:
                measured.append((solution, outputs))
            return outputs

        result = backend.evaluate(_present(backend, problem), measure_and_keep, tolerance)
        # A backend that adds to the outputs, as with a warning, has to see every run.
        if measured and result is measured[-1][1] and is_plain(solution := measured[-1][0]):
            reference = _keepable(part, problem)
            if reference is not None:
                self._latest[step] = StoredSolutions(reference, solution, backend)
        return result


def _attempt(compute: Callable[[], T]) -> T | None:
    """Return `compute()`, or None if the loading is not linear or has a fault."""
    try:
        return compute()
    except (NotLinearError, ProbfeError):
        return None


def _declare(
    part: MeshedPart, stored: StoredSolutions, values: Values, factors: Factors, amounts: Array
) -> DeclaredLoads | None:
    if not declares_loads(part.conditions):
        return None
    declared = _attempt(lambda: DeclaredLoads(part, stored, values, factors))
    if declared is None or not declared.agrees_with(amounts):
        _LOGGER.debug("The problem of each run of step %d will be inspected.", part.options.step)
        return None
    return declared


def _inspect_each(part: MeshedPart, stored: StoredSolutions, batch: Batch) -> tuple[Array, Array]:
    """Return the amounts and the modulus factors of some runs, from the problem of each."""
    vectors = [np.zeros(0)] * batch.count
    moduli = np.full(batch.count, np.nan)
    for row in range(batch.count):
        try:
            problem = part.problem(batch.run(row))
            if factors := compare_stiffness(problem, stored.reference):
                amounts = stored.space.amounts(problem)
                vectors[row] = stored.space.with_factors(amounts[None], factors)[0]
                moduli[row] = factors.modulus
        except Exception as error:  # the run will report it
            _LOGGER.debug("A run is left out of its batch: %r", error)
    amounts = stored.space.pad(vectors)
    amounts[np.isnan(moduli)] = np.nan
    return amounts, moduli


@np.errstate(over="ignore", invalid="ignore")  # a run that overflows reports that by itself
def _sums(stored: StoredSolutions, amounts: Array, moduli: Array) -> Sums | None:
    coefficients = stored.coefficients(amounts)
    return Sums(stored, coefficients, moduli) if len(stored) else None


def _solution(sums: Sums, problem: Problem) -> Solution:
    return sums.stored.solution(problem, sums.coefficients[0], float(sums.moduli[0]))
