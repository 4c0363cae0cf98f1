"""Build or solve each run of the model `deck`, from the deck and the changes to it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import meshio
import numpy as np

from probfe import InputError, fe
from probfe.part import Conditions, OptionParser, Quantity
from probfe_plugins.parts.deck_changes import DeckChanges

_MAX_LISTED_REFUSALS = 10  # so that the remedy is not lost among them
_REMEDY = re.compile(r' To run the deck as it stands, .*"calculix"\.$')


class _DeckConditions(Conditions):
    """What linear and nonlinear decks share."""

    def __init__(
        self, parser: OptionParser, deck: fe.Deck, materials: Any, load_factors: Any
    ) -> None:
        self.steps = deck.steps
        self.has_loading = bool(deck.loads)
        #: The steps whose loads bear on the outputs.
        self.used_steps: Sequence[int] = ()
        self._deck = deck
        self._changes = DeckChanges(parser, deck, materials, load_factors)
        held = (name for step in range(len(self.steps)) for name in deck.outline(step + 1).held)
        for name in dict.fromkeys(held):
            if name in parser.mesh.point_sets or name in parser.mesh.cell_sets:
                parser.find_set(name, name, supported=True)


class LinearDeckConditions(_DeckConditions):
    """A deck whose steps become problems, which any backend with the right features can solve."""

    def __init__(
        self,
        parser: OptionParser,
        deck: fe.Deck,
        materials: Any,
        load_factors: Any,
        backend: fe.Backend,
    ) -> None:
        super().__init__(parser, deck, materials, load_factors)
        self._backend = backend

    def check_steps(self, steps: Sequence[int]) -> None:
        """Refuse a step that the backend cannot solve, and a change that would have no effect."""
        self.used_steps = steps
        if refused := [step for step in steps if self._deck.refusals(step)]:
            raise refusal(self._deck, refused, self._backend)
        if idle := [*self._changes.unused(steps), *self._changes.idle_constants(steps)]:
            raise InputError(" ".join(idle))
        constraints: list[Any] = []
        idle_temperatures = self._changes.named_temperatures(steps)
        for step in steps:
            constants = self._changes.trial_constants()
            problem = self._deck.problem(step, materials=constants)
            self._backend.check(problem)
            self._deck.check(step, materials=constants)
            constraints += problem.constraints
            if _responds_to_temperature(problem):
                idle_temperatures -= self._deck.outline(step).loads.keys()
        if idle_temperatures:
            raise InputError(
                f"load_factors: '{min(idle_temperatures)}' has no effect, since no material of "
                f"{self._deck.path.name} expands or depends on the temperature. Take it out."
            )
        self.constraints = list(dict.fromkeys(constraints))

    def problem(self, mesh: meshio.Mesh, values: Mapping[str, Any], step: int) -> fe.Problem:
        """Build the problem of one step of one run."""
        return self._deck.problem(step, mesh=mesh, **self._changes.arguments(values))

    def _load_terms(
        self, mesh: meshio.Mesh, values: Mapping[str, Any], step: int
    ) -> list[tuple[fe.Problem, Quantity]]:
        """Return a problem for each group of loads that share a factor, and that factor."""
        materials = self._changes.arguments(values)["materials"]
        unloaded = dict.fromkeys(self._deck.loads, 0.0)
        terms = []
        for weight, factors in self._changes.load_groups(step).items():
            factors = unloaded | factors
            problem = self._deck.problem(step, mesh=mesh, materials=materials, load_factors=factors)
            terms.append((problem, weight))
        return terms

    def _material_constants(self, step: int) -> dict[str, list[Quantity]]:
        """Return the constants of the materials, by the way in which they act."""
        return self._changes.constants_by_kind(step)


class NonlinearDeckConditions(_DeckConditions):
    """A deck that its own solver runs as it stands. `runner` is from `Backend.prepare_deck`."""

    is_linear = False

    def __init__(
        self,
        parser: OptionParser,
        deck: fe.Deck,
        materials: Any,
        load_factors: Any,
        runner: fe.DeckRunner,
    ) -> None:
        super().__init__(parser, deck, materials, load_factors)
        self._runner = runner
        self._warnings: list[str] = []

    def check_steps(self, steps: Sequence[int]) -> None:
        """Refuse a change that is in none of the steps up to the last that is used."""
        history = range(1, max(steps) + 1)  # a load that has ended may have left a plastic strain
        self.used_steps = history
        if unused := list(self._changes.unused(history)):
            raise InputError(" ".join(unused))
        # These are no errors, since a keyword that probfe only passes on may use the constant.
        self._warnings = list(self._changes.idle_constants(history))

    def warnings(self, problem: fe.Problem) -> list[str]:
        """Warn of the constants that seem to have no effect."""
        return list(self._warnings)

    def problem(self, mesh: meshio.Mesh, values: Mapping[str, Any], step: int) -> fe.Problem:
        """Describe the mesh and the supports of a step, for pictures. It cannot be solved."""
        return self._runner.problem(step, mesh)

    def solve(
        self, mesh: meshio.Mesh, values: Mapping[str, Any], steps: Sequence[int]
    ) -> Mapping[int, fe.Solution]:
        """Run the deck once, and return the solution at the end of each of some steps."""
        return self._runner.solve(steps, mesh=mesh, **self._changes.arguments(values))


def _responds_to_temperature(problem: fe.Problem) -> bool:
    materials: Any = problem.materials
    return any(
        isinstance(material, fe.TemperatureDependentMaterial) or np.any(material.expansion)
        for material in materials.values()
    )


def refusal(deck: fe.Deck, steps: Sequence[int], backend: fe.Backend) -> InputError:
    """Return the error that names the keywords for which some steps are refused, and the remedy."""
    reasons = list(dict.fromkeys(reason for step in steps for reason in deck.refusals(step)))
    lines = [f"The backend {type(backend).__name__} cannot solve {deck.path.name}."]
    # The remedy that ends most reasons is given once, below them.
    lines += [f"  {_REMEDY.sub('', reason)}" for reason in reasons[:_MAX_LISTED_REFUSALS]]
    if len(reasons) > _MAX_LISTED_REFUSALS:
        lines.append(f"  There are {len(reasons) - _MAX_LISTED_REFUSALS} more such reasons.")
    if all(_REMEDY.search(reason) for reason in reasons):
        lines.append('To run the deck as it stands, give the model backend = "calculix".')
    else:
        lines.append("To run the deck in its own solver, use the model 'command'.")
    linear = [step for step in range(1, len(deck.steps) + 1) if not deck.refusals(step)]
    if linear:
        lines.append(f"Or choose a step that is linear, as with step = {linear[-1]}.")
    return InputError("\n".join(lines))
