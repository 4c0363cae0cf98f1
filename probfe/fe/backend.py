"""Define backends, which solve a finite element (FE) problem, and models that are built on one."""

import copy
import dataclasses
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from probfe.core.errors import InputError
from probfe.core.validation import create, number
from probfe.fe.deck import Deck
from probfe.fe.deck_runner import DeckRunner
from probfe.fe.formulations import FULL, INCOMPATIBLE, REDUCED
from probfe.fe.loads import Force, Load, Pressure, Traction
from probfe.fe.problem import Problem
from probfe.fe.sensitivities import OutputWeights, Sensitivities
from probfe.fe.solution import Solution
from probfe.fe.supports import NORMAL
from probfe.model import registry
from probfe.model.base import Model

_LOGGER = logging.getLogger(__name__)


class Backend(ABC):
    """The base class of a finite element solver.

    A subclass writes `solve`, and should pass `probfe.testing.BACKEND_CHECKS`. It may keep data
    from one problem to speed up the next, as long as that does not change its answers.

    Attributes
    ----------
    cell_types : frozenset of str
        meshio's names of the solid cells that it can solve. By default, "tetra" and "tetra10".
    solves_contact : bool
        Whether it solves a problem's `interfaces`. By default, False.
    features : frozenset of str
        What else it can solve, and by default nothing. A problem that needs "constraints",
        "reduced-integration", "incompatible-modes", "anisotropy" or "temperature" is refused
        without that feature. With "decks", it has `prepare_deck`. With "nodal-axes", it reads a
        problem's `restraints` in place of `prescribed`, and so solves supports along a normal. With
        "nodal-forces", it takes every load from `nodal_forces`. Without that, an `FEModel` still
        gives it a `Moment`, `Gravity` or a `Force` with `at` in `nodal_forces`, but raises
        `InputError` if it then reads `loads`. With "adjoint", it has `differentiate`.
    """

    cell_types: frozenset[str] = frozenset({"tetra", "tetra10"})
    solves_contact: bool = False
    features: frozenset[str] = frozenset()
    #: The run store recognises a backend by this, without importing the FE code.
    _is_fe_backend = True

    def check(self, problem: Problem) -> None:
        """Check, without solving, that this backend can take a problem.

        Parameters
        ----------
        problem : Problem
            The problem to check.

        Raises
        ------
        InputError
            If the problem has contact, a support or a type of cell that the backend cannot solve.
        """
        _check_features(self, problem)
        if problem.interfaces and not self.solves_contact:
            raise InputError(
                f"The backend {type(self).__name__} cannot solve contact. Choose another backend."
            )
        for cell_type, _ in problem.solids:
            if cell_type not in self.cell_types:
                raise InputError(
                    f"The backend {type(self).__name__} cannot solve {cell_type} cells, only "
                    f"{', '.join(sorted(self.cell_types))}. Choose another backend or mesh."
                )

    def identity(self) -> Any:
        """Return all that the solutions depend on besides the problem.

        Returns
        -------
        object
            What the run store makes part of its key, as for `Model.identity`. By default it is
            the whole backend. Plain data is better, such as a name and a revision number.
        """
        return self

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Solve a problem.

        Parameters
        ----------
        problem : Problem
            The problem to solve.

        Returns
        -------
        Solution
            The displacement and the stress.

        Raises
        ------
        ModelError
            If there is no solution, as with an inverted element or a body without supports.
        """

    def evaluate(
        self,
        problem: Problem,
        measure: Callable[[Solution], Mapping[str, Any]],
        output_tolerance: float | None = None,
    ) -> Mapping[str, Any]:
        """Solve a problem, and measure outputs on the solution.

        Parameters
        ----------
        problem : Problem
            The problem to solve.
        measure : callable
            A function that takes a `Solution` and returns the outputs by name.
        output_tolerance : float, optional
            The relative error allowed in each output. A backend may then use a reduced solution,
            a cheap approximation from earlier solves, where it estimates the error to be within
            this. The base class always solves in full.

        Returns
        -------
        mapping
            The outputs. Those of a reduced solution come as a `probfe.Evaluation`.
        """
        return measure(self.solve(problem))

    def differentiate(
        self, problem: Problem, weigh: Callable[[Solution], Sequence[OutputWeights]]
    ) -> list[Sensitivities]:
        """Solve the adjoint equations of outputs. Only a backend with the feature "adjoint" can.

        The models `mesh` and `deck` then offer gradients. Other backends get finite differences.

        Parameters
        ----------
        problem : Problem
            A problem without contact. Often it is the one that was solved last.
        weigh : callable
            A function to be called once, with the full solution. It returns each output's
            derivatives with respect to that solution.

        Returns
        -------
        list of Sensitivities
            For each of those outputs, its derivatives with respect to the problem.

        Raises
        ------
        InputError
            If the backend cannot differentiate this problem.
        """
        raise InputError(
            f"The backend {type(self).__name__} cannot differentiate a problem, since it lacks the "
            "feature 'adjoint'. Choose another backend."
        )

    def prepare_deck(self, deck: Deck) -> DeckRunner:
        """Prepare to run a deck as it stands. Only a backend with the feature "decks" can.

        Parameters
        ----------
        deck : Deck
            The deck, which need not be linear.

        Returns
        -------
        DeckRunner
            What runs the deck.

        Raises
        ------
        InputError
            If the backend cannot run this deck.
        """
        raise InputError(
            f"The backend {type(self).__name__} cannot run {deck.path.name} as it stands, since it "
            "lacks the feature 'decks'. Choose another backend."
        )


def _check_features(backend: Backend, problem: Problem) -> None:
    """Raise `InputError` if a problem needs a feature that the backend does not declare."""
    for feature, description in _needed_features(problem).items():
        if feature not in backend.features:
            raise InputError(
                f"The backend {type(backend).__name__} cannot solve {description}, since it lacks "
                f"the feature '{feature}'. Choose another backend."
            )


def _needed_features(problem: Problem) -> dict[str, str]:
    """Return the features without which a problem cannot be solved, and what needs each."""
    needed = {}
    if any(support.directions == NORMAL for support in problem.supports):
        needed["nodal-axes"] = "a support along a normal"
    if any(support.axes is not None for support in problem.supports):
        needed["nodal-axes"] = "a support in axes of its own"
    if problem.constraints:
        needed["constraints"] = "constraints between nodes, such as ties and couplings"
    if problem.formulation != FULL:
        if (problem.element_formulations == REDUCED).any():
            needed["reduced-integration"] = "elements with reduced integration"
        if (problem.element_formulations == INCOMPATIBLE).any():
            needed["incompatible-modes"] = "elements with incompatible modes"
    return needed | problem.element_materials._needed_features()


class _UnreadableLoads(Sequence[Load]):
    """A stand-in for loads that a backend would misread. Any attempt to read them is refused."""

    def __init__(self, backend: Backend, count: int) -> None:
        self._backend_name = type(backend).__name__
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> NoReturn:
        raise InputError(
            f"The backend {self._backend_name} cannot solve a moment, gravity or a force at a "
            "remote point, since it lacks the feature 'nodal-forces'. Choose another backend."
        )


def _is_basic(load: Load) -> bool:
    """Return whether a load is of the kinds that every backend knows."""
    return isinstance(load, Pressure | Traction) or (isinstance(load, Force) and load.at is None)


def _present(backend: Backend, problem: Problem) -> Problem:
    """Return the problem in a form of which the backend can ignore nothing, or refuse it."""
    _check_features(backend, problem)  # a backend need not call its own `check`
    if "nodal-forces" in backend.features or all(map(_is_basic, problem.loads)):
        return problem
    guarded = dataclasses.replace(problem, loads=_UnreadableLoads(backend, len(problem.loads)))
    vars(guarded)["nodal_forces"] = problem.nodal_forces  # this fills the cached property
    return guarded


def _restore(solution: Solution, problem: Problem) -> Solution:
    """Return a solution of the result of `_present` as a solution of the problem itself."""
    if not isinstance(solution.problem.loads, _UnreadableLoads):
        return solution
    restored = copy.copy(solution)
    vars(restored)["problem"] = problem
    return restored


def solve_with(backend: Backend, problem: Problem) -> Solution:
    """Solve a problem, or raise `InputError` if the backend would ignore a part of it."""
    return _restore(backend.solve(_present(backend, problem)), problem)


def load_backend(name: str, /, **options: Any) -> Backend:
    """Create the backend that a plugin offers under a name.

    Parameters
    ----------
    name : str
        "skfem", "calculix", or the name of another plugin's backend.
    **options
        The backend's own options. "skfem" has none.

    Returns
    -------
    Backend
        A new instance.

    Raises
    ------
    InputError
        If the name or an option is unknown.

    Examples
    --------
    >>> load_backend("skfem").solves_contact
    True
    """
    _LOGGER.info("Loading the backend '%s'.", name)
    return create(registry.find("backend", name), options, f"the backend '{name}'")


class FEModel(Model):
    """The base class of a model that builds a `Problem` and measures its `Solution`.

    A subclass sets `inputs`, and writes `problem` and `measure`.

    Parameters
    ----------
    backend : str, mapping or Backend, default "skfem"
        The solver: its name, a mapping with its `name` and its options, or an instance.
    output_tolerance : float, optional
        The relative error allowed in each output, such as 1e-3. The backend may then replace
        most full solves by cheap approximations from earlier ones. Gradients and searches still
        use full solves. By default, or with 0, every run is solved in full.

    Attributes
    ----------
    backend : Backend
        The solver.

    Raises
    ------
    InputError
        If the backend is unknown, or the tolerance is not at least 0 and below 1.

    Examples
    --------
    >>> from probfe import Input, fe
    >>> from probfe.testing import mapped_cube
    >>> class Bar(fe.FEModel):
    ...     inputs = {"load": Input(10.0)}
    ...
    ...     def problem(self, values):
    ...         mesh = mapped_cube((2, 1, 1), lambda r, s, t: (100 * r, s, t))
    ...         pull = fe.Force("r1", (values["load"], 0, 0))
    ...         return fe.Problem(mesh, fe.Material(1000, 0), [fe.Support("r0")], [pull])
    ...
    ...     def measure(self, solution, values):
    ...         return {"stretch": solution.mean_displacement("r1")[0]}
    >>> print(f"{Bar().evaluate({'load': 20})['stretch']:.3f}")
    2.000
    """

    _cautions_are_costly = True

    def __init__(
        self,
        backend: str | Mapping[str, Any] | Backend = "skfem",
        output_tolerance: float | None = None,
    ) -> None:
        if (
            output_tolerance is not None
            and not 0 <= number("output_tolerance", output_tolerance) < 1
        ):
            raise InputError(
                "output_tolerance must be a relative error of at least 0 and below 1, such as "
                f"1e-3, not {output_tolerance}."
            )
        self.output_tolerance = output_tolerance or None
        if not isinstance(backend, Backend):
            options = dict(backend) if isinstance(backend, Mapping) else {"name": backend}
            backend = load_backend(options.pop("name", "skfem"), **options)
        self.backend = backend

    @property
    def _time_limit(self) -> float | None:  # type: ignore[override]
        return getattr(self.backend, "_time_limit", None)

    @abstractmethod
    def problem(self, values: Mapping[str, float], /) -> Problem:
        """Build the problem for one run.

        Parameters
        ----------
        values : mapping
            The value of every input, by name.

        Returns
        -------
        Problem
            The problem. Runs are fastest if only coordinates, materials and loads change.
        """

    @abstractmethod
    def measure(self, solution: Solution, values: Mapping[str, float], /) -> Mapping[str, Any]:
        """Compute the outputs of one run.

        Parameters
        ----------
        solution : Solution
            The solution of the run's problem.
        values : mapping
            The value of every input, by name.

        Returns
        -------
        mapping
            The outputs by name, each a number or an array.
        """

    def at_nodes(self, values: Mapping[str, float], /) -> Mapping[str, Any]:
        """Return the properties that vary over the part, which a probability map may name.

        Parameters
        ----------
        values : mapping
            The value of every input, by name.

        Returns
        -------
        mapping
            By name, an array with a value for each node, such as a strength. By default, none.
        """
        return {}

    def _names_at_nodes(self, values: Mapping[str, float], /) -> list[str]:
        """Return the names in `at_nodes`, which a model may know before its mesh is made."""
        return list(self.at_nodes(values))

    def solve(self, point: Mapping[str, float] | None = None, /) -> Solution:
        """Solve the model in full at one point, and return the whole solution.

        Parameters
        ----------
        point : mapping, optional
            Values of the inputs, by name. Those that are left out take their defaults.

        Returns
        -------
        Solution
            The displacement and the stress.
        """
        return solve_with(self.backend, self.problem(self.complete(point or {})))

    def evaluate(self, point: Mapping[str, float] | None = None, /) -> Mapping[str, Any]:
        """Run the model once.

        Parameters
        ----------
        point : mapping, optional
            Values of the inputs, by name. Those that are left out take their defaults.

        Returns
        -------
        mapping
            The outputs by name, which may have the relative error `output_tolerance`.
        """
        values = self.complete(point or {})
        problem = self.problem(values)

        def measure(solution: Solution) -> Mapping[str, Any]:
            return self.measure(_restore(solution, problem), values)

        return self.backend.evaluate(
            _present(self.backend, problem), measure, self.output_tolerance
        )

    def evaluate_exactly(self, point: Mapping[str, float], /) -> Mapping[str, Any]:
        """Run the model once with a full solve, whatever its `output_tolerance`.

        Parameters
        ----------
        point : mapping
            Values of the inputs, by name. Those that are left out take their defaults.

        Returns
        -------
        mapping
            The outputs by name.
        """
        if not self.output_tolerance:
            return self.evaluate(point)
        exact = copy.copy(self)  # it shares the backend, and keeps a subclass's own `evaluate`
        exact.output_tolerance = None
        return exact.evaluate(point)
