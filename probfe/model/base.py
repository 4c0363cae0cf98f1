"""Define what a model is: something that takes named inputs and returns named outputs.

`Model` is the interface that the rest of probfe uses. `as_model` adapts a plain function, or any
object with `inputs` and `evaluate`, to that interface.
"""

import functools
import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import keyword_parameters, number, refuse_unknown
from probfe.core.whole_numbers import WholeNumber
from probfe.model.discretization import MeshEstimate, MeshSeries, Scatter
from probfe.model.named_outputs import outputs_by_name

_NAMED_KINDS = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


@dataclass(frozen=True)
class Input:
    """The description of one input of a `Model`.

    Parameters
    ----------
    default : float, optional
        The value to use if a study does not give one. Without a default, a study must give it.
    unit : str, optional
        A label for results and reports. probfe converts no units.
    meaning : str, optional
        A few words on what the input is.
    constant : bool, default False
        Whether a study must give it as a number and not as a distribution. Set this if the outputs
        jump when the input changes, as they do with a number of elements.

    Examples
    --------
    >>> Input(default=110_000, unit="MPa", meaning="Young's modulus").default
    110000
    """

    default: float | None = None
    unit: str = ""
    meaning: str = ""
    constant: bool = False


@dataclass(frozen=True)
class Output:
    """The description of one output of a `Model`, which is a number or a curve.

    Parameters
    ----------
    unit : str, optional
        A label for results and reports.
    meaning : str, optional
        A few words on what the output is.
    axis : sequence of float, optional
        For a curve, the position of each of its points, such as a time or an angle.
    axis_name : str, optional
        The label of that axis in figures.
    """

    unit: str = ""
    meaning: str = ""
    axis: Sequence[float] = ()
    axis_name: str = ""


class Evaluation(dict[str, Any]):
    """A run's outputs by name, together with what the model has to say about them.

    A model may return this in place of a plain dictionary.

    Parameters
    ----------
    outputs : mapping
        The outputs by name.
    tolerance : float, default 0
        The relative error that the outputs may have, if a reduced model gave them in place of
        the full one. It is 0 for exact outputs.
    spot_check_error : float, optional
        If this exact run served to check a reduced answer, the error of that answer.
    warnings : sequence of str, optional
        Reasons to distrust this run. They are stored with it, and each appears once in the
        warnings of every result that uses the run. One that starts with an output's name and a
        colon appears only where that output is used.
    """

    def __init__(
        self,
        outputs: Mapping[str, Any],
        tolerance: float = 0.0,
        spot_check_error: float | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        super().__init__(outputs)
        self.tolerance = tolerance
        self.spot_check_error = spot_check_error
        self.warnings = (warnings,) if isinstance(warnings, str) else tuple(map(str, warnings))


class Model(ABC):
    """The base class of a model that says more about itself than a plain function can.

    A subclass sets `inputs` and defines `evaluate`. Everything else is optional.

    Attributes
    ----------
    name : str
        The name that its runs have in a run store. `load_model` sets it to the name asked for.
    inputs : mapping of str to Input
        The inputs by name.
    outputs : mapping of str to Output
        The outputs by name. If they are declared, a misspelt name in a limit state is refused
        before the first run, and results carry units.
    variables : mapping of str to distribution
        Distributions for inputs that are random by nature, such as the modes of a random field.
        A study adds them to its own variables.
    groups : mapping of str to sequence of str
        Inputs that sensitivities show as one, by the name of each group.
    takes_any : bool
        Whether the model takes every variable of a study, as `def g(**x)` does.
    vectorized : bool
        Whether `evaluate` takes an array of values for each input, and returns a row for each run.
    output_tolerance : float or None
        If it is set, `evaluate` may return an `Evaluation` from a reduced model, with up to this
        relative error. Only sampling uses such runs.
    offers_gradients : bool
        Whether the model has written `gradient`, which methods then use in place of finite
        differences.
    peak_outputs : collection of str
        The outputs that `evaluate` computes with `peak_of`. The method "auto" learns the values
        behind them, such as the stress at each node.

    Examples
    --------
    >>> class Spring(Model):
    ...     inputs = {"force": Input(unit="N"), "stiffness": Input(20.0, "N/mm")}
    ...     outputs = {"travel": Output("mm")}
    ...
    ...     def evaluate(self, point):
    ...         values = self.complete(point)
    ...         return {"travel": values["force"] / values["stiffness"]}
    >>> Spring().evaluate({"force": 100})
    {'travel': 5.0}
    """

    name: str = "model"
    inputs: Mapping[str, Input] = MappingProxyType({})
    outputs: Mapping[str, Output] = MappingProxyType({})
    variables: Mapping[str, Any] = MappingProxyType({})
    groups: Mapping[str, Sequence[str]] = MappingProxyType({})
    takes_any: bool = False
    vectorized: bool = False
    output_tolerance: float | None = None
    offers_gradients: bool = False
    peak_outputs: Collection[str] = ()
    #: Whether `cautions` takes so long that it is called at no more than two points of a result.
    _cautions_are_costly = False
    #: Whether it is vectorized code of probfe's own, which need not be checked for mixing runs.
    _keeps_rows_apart = False
    #: The seconds after which a run is ended, if the model has such a limit.
    _time_limit: float | None = None

    @abstractmethod
    def evaluate(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        """Run the model once. To report a failed run, raise an exception.

        Parameters
        ----------
        point : mapping of str to float
            The inputs that the study gives, by name. `complete` adds the defaults of the others.
            A `vectorized` model gets an array for each input.

        Returns
        -------
        mapping
            Each output by name, as a number, or for a curve as a one-dimensional array. An
            `Evaluation` can carry warnings as well.
        """

    def evaluate_exactly(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        """Run the model once without using `output_tolerance`, as gradients and searches need.

        By default this calls `evaluate`, so only a model with an `output_tolerance` overrides it.

        Parameters
        ----------
        point : mapping of str to float
            The inputs by name.

        Returns
        -------
        mapping
            The outputs of the full model, by name.
        """
        return self.evaluate(point)

    def gradient(
        self, point: Mapping[str, float], outputs: Sequence[str], inputs: Sequence[str], /
    ) -> Mapping[str, Mapping[str, Any]]:
        """Differentiate some outputs with respect to some inputs, at one point.

        A study calls this only if `offers_gradients` is true, and only at a point that it has run
        already, though perhaps on another worker. So do not rely on the last call of `evaluate`.

        Parameters
        ----------
        point : mapping of str to float
            The inputs that the study gives, by name, as for `evaluate`.
        outputs : sequence of str
            The names of the outputs whose derivatives are wanted.
        inputs : sequence of str
            The names of the inputs that they are wanted for.

        Returns
        -------
        mapping
            For each output, its derivative by the name of each input: a number, or for a curve a
            one-dimensional array. A derivative that is left out is not taken for zero, but found
            by finite differences. By default all are left out.
        """
        return {}

    def identity(self) -> Any:
        """Return all that the outputs depend on besides the inputs and `input_files`.

        A run store keeps runs under a digest of it, and reuses them only while that is the same.

        Returns
        -------
        object
            By default the model itself, which counts by its code, its attributes and the options
            that it was loaded with. A plugin does best to return plain data: its options, and a
            revision number that it raises whenever its answers change.
        """
        return self

    def input_files(self) -> Sequence[str | os.PathLike[str]]:
        """List the files that the runs read.

        Their contents are part of the model's identity, and an analysis stops if one of them
        changes while it runs. probfe finds by itself the files that Python code opens, so this
        is needed only for those that a compiled library or another program opens.

        Returns
        -------
        sequence of paths
            The files. By default there are none.
        """
        return ()

    def resolution(self, point: Mapping[str, float], /) -> Mapping[str, float]:
        """Report how finely the inputs reach the solver, if they are rounded on the way.

        Finite differences then take steps that are large enough to survive the rounding.

        Parameters
        ----------
        point : mapping of str to float
            The inputs near which the rounding is wanted.

        Returns
        -------
        mapping of str to float
            For each rounded input, the place value of its last digit, such as 0.01 for two
            decimals. By default no input is rounded.
        """
        return {}

    def cautions(self, point: Mapping[str, float], /) -> Sequence[str]:
        """List the reasons to distrust the outputs at a point that an answer depends on.

        Parameters
        ----------
        point : mapping of str to float
            The inputs by name, such as those of the design point (the most probable failure).

        Returns
        -------
        sequence of str
            Sentences that become warnings of the result. One that starts with an output's name and
            a colon appears only where that output is used. By default there are none.
        """
        return ()

    def refined(self) -> "Model | None":
        """Return the same model on a finer mesh, with which `evidence` estimates the mesh error.

        Returns
        -------
        Model or None
            The finer model. By default it is None, which means that there is none.
        """
        return None

    def _for_study(self, scatter: Scatter, /) -> "Model":
        """Return the model that a study runs: this one, or a copy whose mesh suits the scatter."""
        return self

    def _prepare_runs(self) -> None:  # noqa: B027
        """Do the work that all runs share, so that its errors are not taken for a failed run."""

    def _can_superpose(self, point: Mapping[str, float], varying: Collection[str], /) -> bool:
        """Tell whether `_superpose` is likely to serve the runs near a point in these inputs."""
        return False

    def _superpose(
        self, first: Mapping[str, float], columns: Mapping[str, Array], /
    ) -> Mapping[str, Array] | None:
        """Return each output of some runs, exactly, as a sum of the solutions of earlier runs.

        `first` is the first run's point, and `columns` has the inputs that vary. A run that has to
        go to `evaluate` gets NaN. The result is None if the model needs such a run to begin with.
        """
        return None

    def _allowed_differences(self, sizes: Mapping[str, float], /) -> Mapping[str, float]:
        """Return by how much outputs of these sizes may differ when a run is repeated, if known."""
        return {}

    def _design_point_cautions(
        self, point: Mapping[str, float], outputs: Collection[str], /
    ) -> Sequence[str]:
        """Return the reasons why one design point may not stand for all failures of the outputs."""
        return ()

    def _estimate_mesh_error(
        self, point: Mapping[str, float], outputs: Sequence[str], /
    ) -> MeshEstimate | None:
        """Estimate the mesh's error in some outputs at a point, or return None if it cannot."""
        return None

    def _solve_on_three_meshes(
        self, point: Mapping[str, float], outputs: Sequence[str], /
    ) -> Mapping[str, MeshSeries]:
        """Return a series of three meshes for each of the outputs for which there can be one."""
        return {}

    def notes(self) -> Sequence[str]:
        """List the facts about the model that every result should state.

        Returns
        -------
        sequence of str
            Texts that become notes of the result. By default there are none.
        """
        return ()

    def complete(self, point: Mapping[str, Any], /) -> dict[str, float]:
        """Check a point, and fill in the defaults of the inputs that it lacks.

        Parameters
        ----------
        point : mapping of str to float
            Some of the inputs, by name.

        Returns
        -------
        dict of str to float
            The value of every input.

        Raises
        ------
        InputError
            If an input is unknown, is not a number, or is missing and has no default.
        """
        refuse_unknown("input", point, self.inputs)
        values = {name: point.get(name, declared.default) for name, declared in self.inputs.items()}
        for name, value in values.items():
            if value is None:
                raise InputError(f"The model needs the input '{name}', which has no default.")
        return {
            name: value if isinstance(value, WholeNumber) else number(f"The input '{name}'", value)
            for name, value in values.items()
        }


class FunctionModel(Model):
    """A plain function as a model. Its named parameters are the inputs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        self.vectorized = isinstance(function, _Vectorized)
        parameters = _check_parameters(function)
        self.takes_any = keyword_parameters(function) is None
        named = [parameter for parameter in parameters if parameter.kind in _NAMED_KINDS]
        #: The inputs that have a default of any type, so that a study need not give them.
        self.optional = {
            parameter.name for parameter in named if parameter.default is not parameter.empty
        }
        #: The inputs that are annotated as `int`, and get a whole constant as one.
        self._integers = [
            parameter.name for parameter in parameters if parameter.annotation in (int, "int")
        ]
        self.inputs = {parameter.name: Input(_numeric_default(parameter)) for parameter in named}

    def identity(self) -> Any:
        """Return the function, and the options that `load_model` made it with, if it did."""
        return self.function, vars(self).get("_loaded_with")

    def evaluate(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        """Call the function with the inputs as keyword arguments."""
        if not self.takes_any and not point.keys() <= self.inputs.keys():
            refuse_unknown("input", point, self.inputs)
        integers = {
            name: int(point[name])
            for name in self._integers
            if type(point.get(name)) is WholeNumber
        }
        return outputs_by_name(self.function(**{**point, **integers}), self.vectorized)


def _check_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return a function's parameters, or raise an InputError if it cannot be called by names."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError) as error:
        raise InputError(f"{function!r} has no named arguments. Wrap it in a def.") from error
    for parameter in parameters:
        if parameter.kind is parameter.POSITIONAL_ONLY and parameter.default is parameter.empty:
            raise InputError(
                f"A model takes its inputs by name, but '{parameter.name}' is positional only. "
                "Wrap the function in one with plain arguments, such as def g(R, S)."
            )
    return parameters


def _numeric_default(parameter: inspect.Parameter) -> float | None:
    return parameter.default if isinstance(parameter.default, int | float) else None


class _Adopted(Model):
    """An adapter for an object that has `inputs` and `evaluate` but does not derive from `Model`.

    The name of this class, and the names and order of its attributes, are part of the fingerprints
    in users' run stores.
    """

    def __init__(self, source: Any) -> None:
        self.source = source
        self.name = type(source).__name__
        # The inputs are a list of names, or a mapping from each name to an `Input` or a default.
        declared = source.inputs
        if not isinstance(declared, Mapping):
            declared = dict.fromkeys(declared)
        self.inputs = {
            name: value if isinstance(value, Input) else Input(value)
            for name, value in declared.items()
        }

    def evaluate(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        return outputs_by_name(self.source.evaluate(self.complete(point)))


class _Vectorized:
    """A function that has been marked by `vectorized`.

    The names of this class and of its attribute are part of the fingerprints in users' run stores.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def vectorized(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a model function as able to make many runs in one call, which is far faster.

    The function gets a one-dimensional array for every input, constants too, with one value for
    each run. It returns each output with one row for each run. A row must not depend on the other
    rows, so give every `sum`, `mean` or `max` its `axis`. probfe checks this by running a few
    points alone.

    Parameters
    ----------
    function : callable
        The model, whose named parameters are its inputs.

    Returns
    -------
    callable
        A function that does the same, to pass to `Study` as the model.

    Examples
    --------
    >>> import numpy as np
    >>> @vectorized
    ... def stress(force, area):
    ...     return force / area
    >>> stress(np.array([100.0, 300.0]), np.array([4.0, 6.0]))
    array([25., 50.])
    """
    return _Vectorized(function)


def required_inputs(model: Model) -> list[str]:
    """Return the names of the inputs that a study has to give."""
    optional = model.optional if isinstance(model, FunctionModel) else ()
    return [
        name
        for name, declared in model.inputs.items()
        if declared.default is None and name not in optional
    ]


def as_model(source: Any, name: str | None = None) -> Model:
    """Return a `Model` for a model, a function, or an object with `inputs` and `evaluate`.

    If a plugin's factory made `source`, then `name` is the model's name, for the error message.
    """
    if isinstance(source, Model):
        return source
    if hasattr(source, "evaluate") and hasattr(source, "inputs"):
        return _Adopted(source)
    if callable(source):
        return FunctionModel(source)
    if name is not None:
        raise InputError(
            f"The factory of the model '{name}' returned {source!r}. "
            "It must return a function or a probfe.Model."
        )
    remedy = f"probfe.load_model({source!r})" if isinstance(source, str) else "a function"
    raise InputError(f"{source!r} is not a model. Pass {remedy}.")
