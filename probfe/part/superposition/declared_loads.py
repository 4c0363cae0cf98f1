"""Find the loadings of a whole batch of runs, without building the problem of each.

That needs conditions which declare how their problems depend on the inputs, as those of the models
`mesh` and `deck` do. Other conditions are served too, but each of their problems is inspected.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import meshio
import numpy as np

from probfe.core.errors import DomainError
from probfe.core.typing import Array
from probfe.fe.problem import Problem
from probfe.part.conditions import Conditions
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Quantity, Values
from probfe.part.superposition.batch import Batch, field_inputs, geometry_inputs
from probfe.part.superposition.stiffness import Factors, common_factor, compare_stiffness
from probfe.part.superposition.stored_solutions import StoredSolutions

# These are heuristics: how many values of the materials' constants are compared at once, and the
# share by which the declared terms may miss a problem's own loading.
_CHUNK_VALUES = 100_000
_AGREEMENT = 1e-9


class _DeclaringConditions(Protocol):
    def _load_terms(
        self, mesh: meshio.Mesh, values: Values, step: int
    ) -> Sequence[tuple[Problem, Callable[[Values], Any]]]:
        """Return problems like that of `values`, each with a weight that depends on the inputs.

        The loading of any run must be the weighted sum of their loadings.
        """

    def _material_constants(self, step: int) -> Mapping[str, Sequence[Quantity]]:
        """Return the constants of the materials, as "modulus", "density", "expansion" or "other".

        Nothing else in a problem may depend on the inputs, besides its loading.
        """


def declares_loads(conditions: Conditions) -> bool:
    """Tell whether the class that builds the problems also declares how they are made."""
    if "problem" in vars(conditions):
        return False
    author = next(cls for cls in type(conditions).__mro__ if "problem" in vars(cls))
    return "_load_terms" in vars(author)


class DeclaredLoads:
    """The loadings of one step, for the runs whose stiffness is in proportion to that of one run.

    `factors` relate the materials of that run, whose inputs are `values`, to those of `stored`.
    """

    def __init__(
        self, part: MeshedPart, stored: StoredSolutions, values: Values, factors: Factors
    ) -> None:
        conditions: _DeclaringConditions = part.conditions  # type: ignore[assignment]
        self.stored = stored
        self._part = part
        self._values = dict(values)
        self._factors = factors

        step = part.options.step
        self._constants = conditions._material_constants(step)
        names = geometry_inputs(part)
        for kind, quantities in self._constants.items():
            for quantity in quantities:
                names |= field_inputs(part, quantity)
                if kind not in Factors._fields:
                    names.update(quantity.names)
        #: The inputs that must stay as they are.
        self._fixed = names.intersection(values)
        #: For each kind of constant that may have a common factor, the inputs that it depends on.
        self._scaling = {
            kind: {
                name for q in self._constants.get(kind, ()) for name in q.names if name in values
            }
            for kind in Factors._fields
        }
        #: The values of those constants in the run `values`, once they have been needed.
        self._references: dict[str, Array] = {}

        mesh = part.geometry.mesh(values)
        terms = conditions._load_terms(mesh, part.values_at("elements", values), step)
        problems = [part._with_size(problem) for problem, _ in terms]
        self._has_same_stiffness = all(compare_stiffness(p, stored.reference) for p in problems)
        self._weights = [weight for _, weight in terms]
        self._terms = stored.space.pad([stored.space.amounts(problem) for problem in problems])

    def agrees_with(self, amounts: Array) -> bool:
        """Tell whether the terms give these amounts, which are those of the run's own problem."""
        (weights,) = Batch(self._values, {}).evaluate(self._weights)
        space = self.stored.space
        terms = space.pad(self._terms)
        errors = np.abs(weights @ terms - space.pad([amounts])[0]) @ space.membership
        sizes = np.abs(weights) @ np.abs(terms) @ space.membership
        return self._has_same_stiffness and bool((errors <= _AGREEMENT * sizes).all())

    def loadings(self, batch: Batch) -> tuple[Array, Array] | None:
        """Return the amounts of some runs and the factors on their moduli, with NaN if unfit.

        It returns None if no run is fit.
        """
        is_fit = np.ones(batch.count, dtype=bool)
        for name in self._fixed:
            is_fit &= batch.columns.get(name, batch.first[name]) == self._values[name]
            if not is_fit.any():
                return None
        factors = Factors(
            *(
                own * self._common_factors(kind, batch)
                for kind, own in self._factors._asdict().items()
            )
        )
        is_fit &= np.isfinite(factors.modulus + factors.density + factors.expansion)
        if not is_fit.any():
            return None
        weights = batch.evaluate(self._weights)
        is_fit &= np.isfinite(weights).all(axis=1)
        moduli = np.where(is_fit, factors.modulus, np.nan)
        with np.errstate(all="ignore"):
            amounts = self.stored.space.with_factors(weights @ self._terms, factors)
        amounts[~is_fit] = np.nan
        return amounts, moduli

    def _common_factors(self, kind: str, batch: Batch) -> Any:
        """Return the factor of each run on all the constants of one kind, or NaN if it has none."""
        names = self._scaling[kind]
        if all(n not in batch.columns and batch.first[n] == self._values[n] for n in names):
            return 1.0
        quantities = self._constants[kind]
        if kind not in self._references:
            self._references[kind] = self._evaluate(quantities, Batch(self._values, {}))[0]
        reference = self._references[kind]
        size = max(_CHUNK_VALUES // len(reference), 1)
        factors = []
        for start in range(0, batch.count, size):
            rows = np.arange(start, min(start + size, batch.count))
            chunk = batch if len(rows) == batch.count else batch.select(rows)
            try:
                factors.append(common_factor(self._evaluate(quantities, chunk), reference))
            except DomainError:
                factors.append(np.full(chunk.count, np.nan))
        return np.concatenate(factors)

    def _evaluate(self, quantities: Sequence[Quantity], batch: Batch) -> Array:
        """Return the values of some constants side by side, with a row for each run."""
        inputs = batch.as_values() | {name: self._values[name] for name in self._fixed}
        values = self._part.values_at("elements", inputs)
        arrays = [np.atleast_2d(quantity(values)) for quantity in quantities]
        return np.hstack([np.broadcast_to(a, (batch.count, a.shape[1])) for a in arrays])
