"""The class `Study`: a model, its random inputs, and the condition under which it fails.

A study checks its arguments and keeps them in a `StudyContext`. Each of its methods hands that
context to a function in `probfe.analysis`, which does the work.
"""

import copy
import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from probfe.analysis.context import StudyContext
from probfe.analysis.design import DesignSearch
from probfe.analysis.distribution import DEFAULT_PROBABILITIES, analyse_distribution
from probfe.analysis.method_runs import DEFAULT_METHOD
from probfe.analysis.reliability import analyse_reliability
from probfe.analysis.sampling import announce_mesh_error, sample_model
from probfe.analysis.sensitivity import analyse_sensitivity
from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import check_integer, refuse_unknown
from probfe.execution.parallel.pools import create_pool
from probfe.execution.run import Run
from probfe.execution.runner import Settings
from probfe.execution.store.check import STORE_CHECKS
from probfe.execution.store.database import Store
from probfe.io.tables.measured_curve import Measured
from probfe.model.base import Model, as_model
from probfe.results.design import DesignResult
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult
from probfe.results.sensitivity import SensitivityResult
from probfe.variables.base import Distribution

if TYPE_CHECKING:
    from probfe.analysis.maps.result import MapResult


class Study:
    """A model with random inputs, and the analyses that can be run on it.

    The analyses are `reliability`, `distribution`, `sensitivity`, `design` and `probability_map`.
    They share their model runs, so a point that one of them has run costs the next nothing.

    Parameters
    ----------
    model : callable or Model, optional
        A function whose arguments are named after the variables, and which returns a number or a
        dict of named outputs. A single number is the output "response". It may also be a `Model`,
        such as `load_model` returns. Leave it out if the limit state is a formula of the
        variables alone.
    variables : mapping
        By name, a distribution (probfe's or a frozen SciPy one) for each random input, and a
        number for each constant.
    limit_state : str or mapping, optional
        An expression of variables and outputs that is at or below zero at failure, such as
        "strength - stress". For several failure modes, give a mapping from each mode's name to
        its expression. The default is the output "response".
    system : str, optional
        The combination of modes that fails the whole, such as "(a | b) & c", in which `|` is "or"
        and `&` is "and". It is required if there are several modes.
    correlation : mapping or sequence, optional
        Correlation coefficients, as `{("a", "b"): 0.5}` or `[("a", "b", 0.5)]`.
    correlation_space : {"physical", "normal"}, default "physical"
        Whether the coefficients are those of the variables' own values, or of their normal scores
        (the values mapped to a standard normal distribution).
    store : path, optional
        An SQLite file that keeps the runs, so that an interrupted or repeated study reuses them.
    workers : int, default 1
        The number of processes that run the model at the same time.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the model, in place of `workers`.
    retries : int, default 0
        How many times a failed run is tried again.
    failed_runs : {"stop", "count-as-failure"}, default "stop"
        Whether a failed run raises `ModelError`, or a sampling method counts it as a failure of
        the part and goes on.
    progress : bool, default False
        Whether to show a count of the runs on standard error.
    evidence : bool, default False
        Whether to spend further runs on checking each probability: on finer meshes, if the model
        can refine its own, and by line sampling, if the method has no error estimate. The checks
        appear in the result's `evidence`.
    store_check : {"auto", "always", "never"}, default "auto"
        Whether one stored run is repeated and compared before the store is trusted. "auto" does
        so if that run took under a minute.
    mesh_error : bool, default True
        Whether each result estimates the error of the mesh, if the model can, as "mesh" does. That
        costs about as much as a few runs. The estimate appears in the result's `mesh_error`, and
        gives a warning if it matters.
    gradients : bool, default True
        Whether the methods use the model's own derivatives, if it offers them, as "mesh" and
        "deck" do. Otherwise they take finite differences.

    Raises
    ------
    InputError
        If an argument is invalid, or the model needs an input that `variables` lacks.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> def bar(load, area):
    ...     return {"stress": load / area}
    >>> variables = {
    ...     "load": Normal(mean=2000, std=300),
    ...     "area": 10.0,
    ...     "strength": Normal(mean=350, std=40),
    ... }
    >>> study = Study(bar, variables, limit_state="strength - stress")
    >>> round(study.reliability("form").pf, 5)
    0.00135
    """

    def __init__(
        self,
        model: Any = None,
        variables: Mapping[str, Any] | None = None,
        limit_state: str | Mapping[str, str] | None = None,
        *,
        system: str | None = None,
        correlation: Mapping[tuple[str, str], float] | Sequence[Sequence[Any]] | None = None,
        correlation_space: str = "physical",
        store: str | os.PathLike[str] | None = None,
        workers: int = 1,
        executor: Any = None,
        retries: int = 0,
        failed_runs: str = "stop",
        progress: bool = False,
        evidence: bool = False,
        store_check: str = "auto",
        mesh_error: bool = True,
        gradients: bool = True,
    ) -> None:
        switches = {"evidence": evidence, "mesh_error": mesh_error, "gradients": gradients}
        for name, switch in switches.items():
            if not isinstance(switch, bool):
                raise InputError(f"{name} must be true or false, not {switch!r}.")
        refuse_unknown("failed_runs", [failed_runs], ["stop", "count-as-failure"])
        refuse_unknown("store_check", [store_check], STORE_CHECKS)
        refuse_unknown("correlation_space", [correlation_space], ["physical", "normal"])
        settings = Settings(
            store=None if store is None else Store(store),
            pool=create_pool(check_integer("workers", workers), executor),
            retries=check_integer("retries", retries, least=0),
            count_failed_runs=failed_runs != "stop",
            store_check=store_check,
            uses_gradients=gradients,
        )
        self._context = StudyContext(
            None if model is None else as_model(model),
            variables,
            limit_state,
            system=system,
            correlation=correlation,
            correlation_is_physical=correlation_space == "physical",
            settings=settings,
            shows_progress=progress,
            gathers_evidence=evidence,
            estimates_mesh_error=mesh_error,
        )

    def with_variables(self, changes: Mapping[str, Any]) -> "Study":
        """Return a copy of the study with some variables changed or added.

        The copy shares this study's runs, store and workers. This study stays as it is.

        Parameters
        ----------
        changes : mapping
            The new distribution or constant of each variable, by name.

        Returns
        -------
        Study
            The changed study.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> study = Study(None, {"R": Normal(mean=5, std=1), "S": 2.0}, "R - S")
        >>> round(study.with_variables({"S": 3.0}).reliability("form").beta, 3)
        2.0
        """
        other = copy.copy(self)
        other._context = self._context.with_variables(changes)
        return other

    @property
    def model(self) -> Model | None:
        """The model, or None if the limit state is a formula of the variables alone."""
        return self._context.model

    @property
    def variables(self) -> Mapping[str, Distribution | float]:
        """The distributions and constants by name, as a read-only mapping."""
        return MappingProxyType(self._context.variables)

    @property
    def limit_state(self) -> str | Mapping[str, str] | None:
        """The expression that is at or below zero at failure, or None if none was given.

        With several failure modes, it is a mapping from each mode's name to its expression.
        """
        criterion = self._context.limit_state
        if criterion is None:
            return None
        if len(criterion.expressions) == 1:
            return criterion.text
        texts = [expression.text for expression in criterion.expressions]
        return MappingProxyType(dict(zip(criterion.system.names, texts, strict=True)))

    @property
    def system(self) -> str | None:
        """The combination of failure modes that fails the whole, or None without several modes."""
        criterion = self._context.limit_state
        if criterion is None or len(criterion.expressions) == 1:
            return None
        return criterion.text

    def reliability(self, method: str = DEFAULT_METHOD, **options: Any) -> ReliabilityResult:
        """Estimate the probability of failure, P[limit state <= 0].

        With several limit states, it is the probability that their `system` fails.

        Parameters
        ----------
        method : str, default "auto"
            One of these, or a plugin's method. Here n is the number of random inputs, and the
            design point is the most probable set of values at which the part just fails.

            - "auto": learns a surrogate, or samples if runs are cheap or the surrogate is poor.
            - "kriging": the surrogate of "auto" alone, a Gaussian process.
            - "mv": mean value. It linearises at the means, in n + 1 runs.
            - "amv": advanced mean value. It corrects "mv" by a run at the design point.
            - "amv+": linearises again at each new design point, until that stops moving.
            - "form": first-order reliability method. It finds the same point as "amv+".
            - "sorm": second-order reliability method. It corrects "amv+" for curvature.
            - "monte-carlo": counts the failures among random samples.
            - "latin-hypercube": the same, with samples stratified in each variable.
            - "importance": samples around the design points.
            - "directional": finds the limit state along random rays; for few variables.
            - "subset": subset simulation by Markov chains; for small probabilities.

            "mv", "amv", "amv+", "form" and "sorm" are approximations with no error estimate.
        **options
            Every method accepts these, and uses those that apply to it:

            - `seed` (default 0): the same seed gives the same answer.
            - `samples`: the number of samples; with `target_cov`, the most that are drawn.
            - `target_cov`: stop when the estimate has this coefficient of variation.
            - `max_calls`: a limit on the model evaluations, including reused ones.
            - `max_iterations` (default 50): a limit on the steps of a design point search.

            Some methods accept more:

            - `step`, `noise` (methods that take gradients): the finite-difference step in
              standard deviations, and the error of one value of the limit state.
            - `tolerance`, `max_design_points` ("amv+", "form", "sorm", "importance"): the change
              in beta at which a search stops, and how many design points to look for.
            - `formula` ("sorm"): "hohenbichler" (the default), "breitung" or "tvedt".
            - `batch` ("auto", "kriging"): how many runs to add at a time.

        Returns
        -------
        ReliabilityResult
            The probability `pf` with its 95 % `interval`, the reliability index `beta`, the
            `design_point` and the sensitivity factors `alpha`. Check its `warnings`.

        Raises
        ------
        InputError
            If the method or an option is unknown or invalid.
        ModelError
            If a model run fails and `failed_runs` is "stop".
        ConvergenceError
            If no estimate is reached. Its `partial` holds the last one, or None.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> variables = {"R": Normal(mean=5, std=1), "S": Normal(mean=2, std=1)}
        >>> study = Study(None, variables, "R - S")
        >>> result = study.reliability("form")
        >>> round(result.pf, 4), round(result.beta, 4)
        (0.0169, 2.1213)
        >>> low, high = study.reliability("monte-carlo", samples=20_000, seed=1).interval
        >>> low < result.pf < high
        True
        """
        return analyse_reliability(self._context, method, options)

    def design(
        self,
        variable: str,
        method: str = DEFAULT_METHOD,
        *,
        pf: float,
        parameter: str = "mean",
        between: Sequence[float] | None = None,
        hold: str = "std",
        **options: Any,
    ) -> DesignResult:
        """Find the value of one parameter that gives a target probability of failure.

        The parameter is a constant, or the mean or the standard deviation of a random variable.
        Each trial value costs one reliability analysis, and about five trials are usual.

        Parameters
        ----------
        variable : str
            The name of the constant or random variable to change.
        method : str, default "auto"
            The reliability method of each trial. See `reliability`.
        pf : float
            The target probability of failure.
        parameter : {"mean", "std"}, default "mean"
            What to change in a random variable. Leave it as it is for a constant.
        between : (float, float), optional
            The lowest and the highest value to try.
        hold : {"std", "cov"}, default "std"
            What stays fixed as a mean changes: the standard deviation, or the coefficient of
            variation (std / mean).
        **options
            The method's options, as for `reliability`. They apply to each trial separately.

        Returns
        -------
        DesignResult
            The `value` that meets the target, the `reliability` result there, and all the trials.

        Raises
        ------
        InputError
            If an argument is invalid, or neither the model nor the limit state uses the variable.
        ModelError
            If a model run fails and `failed_runs` is "stop".
        ConvergenceError
            If no value is found that meets the target.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> variables = {"R": Normal(mean=5, std=1), "S": Normal(mean=2, std=1)}
        >>> result = Study(None, variables, "R - S").design("R", "form", pf=1e-3)
        >>> round(result.value, 1)
        6.4
        """
        search = DesignSearch(variable, pf, method, parameter, between, hold, options)
        return search.run(self._context)

    def distribution(
        self,
        output: str,
        method: str = DEFAULT_METHOD,
        *,
        probabilities: Sequence[float] | Array = DEFAULT_PROBABILITIES,
        measured: Measured | None = None,
        **options: Any,
    ) -> DistributionResult:
        """Estimate the quantiles of an output: the levels it stays below with given probabilities.

        Parameters
        ----------
        output : str
            The name of an output, or an expression of outputs and variables.
        method : str, default "auto"
            "auto" or "kriging" (surrogate); "mv", "amv", "amv+", "form" or "sorm" (local
            approximation); "monte-carlo", "latin-hypercube", "importance", "directional" or
            "subset" (sampling); or a plugin's method. `reliability` describes them.
        probabilities : sequence of float, optional
            The probabilities of the quantiles, each between 0 and 1. The default is 0.001, 0.01,
            0.1, 0.5, 0.9, 0.99 and 0.999.
        measured : path, mapping or array, optional
            For an output that is a curve, a measured curve to compare with it: the path of a
            table, `{"file": ..., "x": ..., "y": ...}` to choose its columns, or rows of (x, y).
        **options
            The method's options, as for `reliability`.

        Returns
        -------
        DistributionResult
            One quantile in `values` for each probability, with the `mean` and the `std`. If the
            output is a curve, it is an `EnvelopeResult`, which has these at every point.

        Raises
        ------
        InputError
            If an argument is invalid, or `measured` is given for an output that is one number.
        ModelError
            If a model run fails and `failed_runs` is "stop".
        ConvergenceError
            If no estimate is reached. Its `partial` holds the last one, or None.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> study = Study(lambda load: {"stress": load / 10}, {"load": Normal(mean=2000, std=300)})
        >>> result = study.distribution("stress", "amv", probabilities=[0.5, 0.99])
        >>> result.values.round(1).tolist()
        [200.0, 269.8]
        """
        return analyse_distribution(self._context, output, method, probabilities, measured, options)

    def sensitivity(
        self, output: str, method: str = DEFAULT_METHOD, **options: Any
    ) -> SensitivityResult:
        """Estimate the Sobol indices of an output: each variable's share of its variance.

        Parameters
        ----------
        output : str
            The name of an output, or an expression of outputs and variables.
        method : str, default "auto"
            One of these, or a plugin's method:

            - "sobol": sampling, in `samples` times n + 2 runs for n random inputs.
            - "polynomial-chaos": a polynomial surrogate, which needs far fewer runs.
            - "auto": "sobol" if runs are cheap or the polynomial fits poorly, and otherwise
              "polynomial-chaos".
        **options
            `seed`, `samples` and `max_calls`, as for `reliability`. `target_cov` is the standard
            error of an index for "sobol", and the share of the variance that may stay unexplained
            for "polynomial-chaos".

        Returns
        -------
        SensitivityResult
            The `first_order` and `total` index of each variable, with their 95 % intervals.

        Raises
        ------
        InputError
            If an argument is invalid, or variables are correlated. For correlated variables, use
            `alpha` from `distribution` or `reliability`.
        ModelError
            If a model run fails and `failed_runs` is "stop".
        ConvergenceError
            If the output does not vary, or `max_calls` allows no estimate.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> variables = {"a": Normal(mean=0, std=1), "b": Normal(mean=0, std=2)}
        >>> result = Study(lambda a, b: a + b, variables).sensitivity("response", "sobol")
        >>> round(result.total["a"], 1), round(result.total["b"], 1)
        (0.2, 0.8)
        """
        return analyse_sensitivity(self._context, output, method, options)

    def probability_map(
        self,
        stress: str = "von-mises",
        method: str = "mv",
        *,
        strength: float | str | None = None,
        probabilities: Sequence[float] | Array = (0.01, 0.5, 0.99),
        samples: int | None = None,
        seed: int = 0,
    ) -> "MapResult":
        """Estimate the scatter of stress at every node of a finite element model.

        Whole stress fields are too large to keep, so these runs are neither stored nor reused.

        Parameters
        ----------
        stress : str, default "von-mises"
            The stress measure, such as "von-mises", "max-principal", "min-principal" or "xx".
        method : {"mv", "monte-carlo", "latin-hypercube"}, default "mv"
            "mv" (mean value) takes the stress to be linear in the variables, and needs n + 1
            runs for n random inputs. The others sample.
        strength : float or str, optional
            A number, or an expression of the variables. With it, the map also has the probability
            that the stress exceeds the strength at each node. For "min-principal", give the
            compressive strength as a positive number.
        probabilities : sequence of float, default (0.01, 0.5, 0.99)
            The probabilities of the quantiles of stress.
        samples : int, optional
            The number of runs of a sampling method. The default is 200.
        seed : int, default 0
            The seed of a sampling method.

        Returns
        -------
        MapResult
            The `mean`, `std`, `quantiles` and `probability` at each node. Its `write` saves them
            for ParaView.

        Raises
        ------
        InputError
            If the model is not an `fe.FEModel`, or an argument is invalid.
        ModelError
            If a model run fails, whatever `failed_runs` is.

        Examples
        --------
        A unit cube under a random pressure has the same stress at every node.

        >>> from probfe import Input, Normal, Study, fe
        >>> from probfe.testing import mapped_cube
        >>> class Cube(fe.FEModel):
        ...     inputs = {"pressure": Input()}
        ...
        ...     def problem(self, values):
        ...         return fe.Problem(
        ...             mapped_cube((1, 1, 1), lambda r, s, t: (r, s, t)),
        ...             fe.Material(200_000, 0.0),
        ...             supports=[fe.Support("r0")],
        ...             loads=[fe.Pressure("r1", values["pressure"])],
        ...         )
        ...
        ...     def measure(self, solution, values):
        ...         return {"peak": solution.nodal().max()}
        >>> study = Study(Cube(), {"pressure": Normal(mean=100, std=10)})
        >>> round(float(study.probability_map(strength=120).probability.max()), 3)
        0.023
        """
        from probfe.analysis.maps.compute import StressMap  # meshio is slow to import

        return StressMap(stress, method, strength, probabilities, samples, seed).run(self._context)

    def sample(self, samples: int, *, seed: int = 0, spread: float = 1.0) -> list[Run]:
        """Run the model on a Latin hypercube, for example to fit a surrogate.

        Parameters
        ----------
        samples : int
            The number of points.
        seed : int, default 0
            The same seed gives the same points.
        spread : float, default 1.0
            A factor on the scatter in standard normal space. Above 1, the points reach further
            into the tails.

        Returns
        -------
        list of Run
            The `inputs` and `outputs` of each run.

        Raises
        ------
        InputError
            If the study has no model that takes a random variable.
        ModelError
            If a model run fails and `failed_runs` is "stop".

        Warns
        -----
        ProbfeWarning
            If the mesh error of an output, at the means of the variables, is over 5 %.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> study = Study(lambda load: {"stress": load / 10}, {"load": Normal(mean=2000, std=300)})
        >>> runs = study.sample(5)
        >>> len(runs), list(runs[0].inputs), list(runs[0].outputs)
        (5, ['load'], ['stress'])
        """
        runs = sample_model(self._context, samples, seed, spread).runs
        announce_mesh_error(self._context)
        return runs

    def close(self) -> None:
        """End the worker processes. A later analysis starts new ones.

        A study that is used in a `with` statement is closed at its end.

        Examples
        --------
        >>> from probfe import Normal, Study
        >>> with Study(None, {"R": Normal(mean=3, std=1)}, "R") as study:
        ...     round(study.reliability("form").beta, 3)
        3.0
        """
        if self._context.settings.pool:
            self._context.settings.pool.close()

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def context_of(study: Study) -> StudyContext:
    """Return a study's state. This is for probfe's own study files, reports and commands."""
    return study._context
