"""All that an analysis needs to know of a study: its model, variables, limit state and settings."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy import special, stats

from probfe.analysis import binding
from probfe.analysis.response import AnalysisResponse
from probfe.core import limits
from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import check_integer, check_sample_count, within
from probfe.execution.budget import RunBudget
from probfe.execution.formula_model import FormulaModel
from probfe.execution.progress import Progress
from probfe.execution.response import check_names
from probfe.execution.runner import Runner, Settings
from probfe.limit_states import expressions, systems
from probfe.limit_states.expressions import Expression
from probfe.limit_states.systems import Criterion
from probfe.model.base import Model
from probfe.model.named_outputs import DEFAULT_OUTPUT
from probfe.variables.base import Distribution
from probfe.variables.nataf import check_correlations
from probfe.variables.transform import Space

Correlations = Mapping[tuple[str, str], float] | Sequence[Sequence[Any]]


@dataclass
class _SharedModel:
    """A model with its runners. Copies of a context share this, and so share their runs."""

    model: Model | None
    #: One runner for each choice of random inputs and constants.
    runners: dict[Hashable, Runner] = field(default_factory=dict)
    #: The same model on a finer mesh, once that has been asked for.
    finer: "_SharedModel | None" = None


class StudyContext:
    """The state of a study. `Study` holds one, and hands it to the analyses.

    Attributes
    ----------
    variables : dict
        The distributions and constants, by name.
    constants : dict
        The constants alone.
    space : Space
        The random variables, with their map to standard normal space.
    runner : Runner or None
        What runs the model. It is None if the limit state is a formula of the variables alone.
    limit_state : Criterion or None
        The limit state or the system, if the study has one.
    settings : Settings
        The store, the workers, and what to do with failed runs.
    correlation_is_physical : bool
        Whether the correlations are those of the values themselves, or of their normal scores.
    shows_progress, gathers_evidence, estimates_mesh_error : bool
        The study's arguments `progress`, `evidence` and `mesh_error`.
    """

    def __init__(
        self,
        model: Model | None,
        variables: Mapping[str, Any] | None,
        limit_state: str | Mapping[str, str] | None,
        *,
        system: str | None,
        correlation: Correlations | None,
        correlation_is_physical: bool,
        settings: Settings,
        shows_progress: bool,
        gathers_evidence: bool,
        estimates_mesh_error: bool,
    ) -> None:
        self._shared = _SharedModel(model)
        self._correlation = correlation
        self.correlation_is_physical = correlation_is_physical
        self.settings = settings
        self.shows_progress = shows_progress
        self.gathers_evidence = gathers_evidence
        self.estimates_mesh_error = estimates_mesh_error
        self._set_variables(variables)
        self.limit_state = self._parse_limit_state(limit_state, system)

    def _set_variables(self, variables: Any) -> None:
        """Check and keep the variables, and set up the space and the runner that go with them."""
        model = self.model
        if model and model.variables and isinstance(variables, Mapping | None):
            # The study's own variables come first, and they override those that the model brings.
            given = variables or {}
            variables = {**given, **model.variables, **given}
        self.variables = binding.check_variables(variables)
        self.constants = {
            name: value for name, value in self.variables.items() if isinstance(value, float)
        }
        # This is checked first, so that its error is not attributed to the correlation.
        limits.check_study_size(len(self.distributions))
        with within("correlation"):
            pairs = check_correlations(
                self._correlation, list(self.distributions), list(self.constants)
            )
            self.space = Space(self.distributions, pairs, self.correlation_is_physical, self.groups)
        self.runner: Runner | None = None
        if model is not None:
            model = self._prepare(model)
            runner = binding.create_runner(model, self.variables, self.settings)
            key = tuple(runner.names), tuple(runner.constants.items())
            self.runner = self._shared.runners.setdefault(key, runner)

    def _prepare(self, model: Model) -> Model:
        """Let the model suit its mesh to the variables, and return the model to run."""
        if type(model)._for_study is Model._for_study:  # the scatter takes time to work out
            return model
        scatter = binding.describe_scatter(model, self.constants, self.space)
        prepared = model._for_study(scatter)
        if prepared is not model:
            self._shared = _SharedModel(prepared)
        return prepared

    def _parse_limit_state(
        self, limit_state: str | Mapping[str, str] | None, system: str | None
    ) -> Criterion | None:
        """Parse one limit state, or several with their system. Return None if none is given."""
        if isinstance(limit_state, Mapping):
            modes = [
                self.parse_expression(f"limit_state.{name}", text)
                for name, text in limit_state.items()
            ]
            with within("system" if modes else "limit_state"):
                return Criterion(systems.parse(system, limit_state), tuple(modes))
        if system is not None:
            raise InputError(
                'system needs named limit states, such as {"a": "R - S", "b": "2 - tip"}.'
            )
        if limit_state is not None:
            return systems.single_mode_criterion(self.parse_expression("limit_state", limit_state))
        if self.model is None:
            raise InputError("A study needs a model, or a limit_state that is a formula.")
        return None

    @property
    def model(self) -> Model | None:
        """The model, or None if the limit state is a formula of the variables alone."""
        return self._shared.model

    @property
    def distributions(self) -> dict[str, Distribution]:
        """The random variables, by name."""
        return {
            name: variable
            for name, variable in self.variables.items()
            if isinstance(variable, Distribution)
        }

    @property
    def groups(self) -> Mapping[str, Sequence[str]]:
        """The model's inputs that sensitivities show as one, such as a random field's modes."""
        return self.model.groups if self.model else {}

    @property
    def fits(self) -> dict[str, Any]:
        """The `VariableFit` of each variable that was fitted to measurements."""
        return {
            name: distribution._fit
            for name, distribution in self.distributions.items()
            if distribution._fit
        }

    def with_variables(self, changes: Mapping[str, Any]) -> "StudyContext":
        """Return a copy with some variables changed or added, which shares this one's runs."""
        other = copy.copy(self)
        other._set_variables({**self.variables, **changes})
        return other

    def without_checks(self) -> "StudyContext":
        """Return a copy whose analyses gather no evidence, and estimate no mesh error."""
        other = copy.copy(self)
        other.gathers_evidence = False
        other.estimates_mesh_error = False
        return other

    def on_surrogate(self, surrogate: Model) -> "StudyContext":
        """Return a copy that runs a cheap surrogate of the model, with no store or workers."""
        other = self.without_checks()
        other._shared = _SharedModel(surrogate)
        other.shows_progress = False
        other.settings = Settings(count_failed_runs=self.settings.count_failed_runs)
        return other.with_variables({})

    def on_finer_mesh(self) -> "StudyContext | None":
        """Return a copy that runs the model on a finer mesh, or None if the model has none."""
        if self.model is None:
            return None
        if self._shared.finer is None:
            finer_model = self.model.refined()
            if finer_model is not None:
                finer_model.name = f"{self.model.name} (finer)"
            self._shared.finer = _SharedModel(finer_model)
        if self._shared.finer.model is None:
            return None
        other = self.without_checks()
        other._shared = self._shared.finer
        return other.with_variables({})

    def parse_expression(self, key: str, text: str) -> Expression:
        """Parse an expression of variables and outputs. An error names `key` as its place."""
        outputs = self.model.outputs if self.model else {}
        known = [*outputs, *self.variables]
        with within(key):
            is_name = isinstance(text, str) and text in known
            expression = (
                expressions.name_expression(text) if is_name else expressions.parse(text, known)
            )
        if outputs or self.model is None:  # otherwise only the first run can tell
            check_names(key, expression, self.variables, outputs)
        return expression

    def failure_criterion(self) -> Criterion:
        """Return the limit state. A study without one takes the model's only output for it."""
        if self.limit_state is not None:
            return self.limit_state
        key = f"limit_state is not given, so it is '{DEFAULT_OUTPUT}'"
        return systems.single_mode_criterion(self.parse_expression(key, DEFAULT_OUTPUT))

    def output_criterion(self, output: str) -> Criterion:
        """Return an output, or an expression of outputs, in the form that `response` takes."""
        return systems.single_mode_criterion(self.parse_expression("output", output))

    def response(self, key: str, criterion: Criterion, budget: RunBudget) -> AnalysisResponse:
        """Return the criterion as a function of standard normal points, which a method can call."""
        self.check_has_random_variables()
        runner = self.runner
        if runner is None:  # the formula is the model, so that its evaluations are counted
            formula = FormulaModel(criterion.expressions, self.variables)
            settings = Settings(count_failed_runs=self.settings.count_failed_runs)
            runner = binding.create_runner(formula, self.variables, settings)
            outputs = [
                expressions.name_expression(f"({mode.text})") for mode in criterion.expressions
            ]
            criterion = Criterion(criterion.system, tuple(outputs))
        return AnalysisResponse(key, criterion, self.space, self.constants, runner, budget)

    def check_has_random_variables(self) -> None:
        """Refuse a study in which every variable is a constant."""
        if len(self.space) == 0:
            raise InputError("variables: none of them is random. Give at least one a distribution.")

    def progress(self, label: str) -> Progress:
        """Return a counter of runs, which stays silent unless the study shows its progress."""
        return Progress(label if self.shows_progress else None)

    def model_inputs(self, x: Array) -> dict[str, float]:
        """Return the model's inputs, given a physical value for each random variable."""
        if self.runner is None:
            return {}
        return self.runner.point(x[self.runner.columns(self.space)])

    def nominal_inputs(self) -> dict[str, float]:
        """Return the model's inputs with every random variable at its mean."""
        return self.model_inputs(self.space.centre)

    def latin_hypercube(self, samples: int, seed: int) -> Array:
        """Return the points of a Latin hypercube in standard normal space."""
        count = check_sample_count(samples, len(self.space))
        design = stats.qmc.LatinHypercube(
            len(self.space), seed=check_integer("seed", seed, least=0)
        )
        return special.ndtri(design.random(count))

    def variable_warnings(self, criterion: Criterion) -> list[str]:
        """Return a warning for each variable that has no effect, or whose fit is poor."""
        used = set(criterion.names)
        if self.limit_state is not None:
            used.update(self.limit_state.names)
        warnings = binding.unused_variable_warnings(self.model, self.variables, used)
        for name, fit in self.fits.items():
            warnings += [f"{name}: {warning}" for warning in fit.warnings]
        return warnings
