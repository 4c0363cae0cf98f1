"""Compute a probability map: the statistics of stress at every node of a finite element model.

The mean-value method, "mv", takes one gradient at the means, and treats each node's stress as a
plane (see `mean_value`). The sampling methods run the model in batches, and keep only running
statistics (see `running_statistics`).
"""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from probfe.analysis.binding import create_runner
from probfe.analysis.context import StudyContext
from probfe.analysis.maps import mean_value
from probfe.analysis.maps.result import MapResult
from probfe.analysis.maps.running_statistics import RunningStatistics
from probfe.analysis.mesh_error.nominal import add_error_of_stress_field
from probfe.analysis.mesh_error.wording import LARGE_ERROR, NOTABLE_ERROR
from probfe.core import limits
from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import (
    check_integer,
    check_probabilities,
    check_sample_count,
    number,
    refuse_unknown,
    within,
)
from probfe.execution.budget import RunBudget
from probfe.execution.response import check_names
from probfe.execution.superposition import SUPERPOSITION_NOTE
from probfe.fe.backend import FEModel
from probfe.fe.singularities import describe_singularity, is_level_around
from probfe.fe.stress import stress_measure
from probfe.limit_states import expressions
from probfe.limit_states.expressions import Expression
from probfe.model.base import Model
from probfe.part import PartModel

_LOGGER = logging.getLogger(__name__)

# These constants are heuristics.
_GRADIENT_STEP = 0.02  # in standard deviations
_DEFAULT_SAMPLES = 200
_MIN_BATCH = 16  # runs whose fields are in memory at once; the first batch scales the histograms
# With fewer samples than these, the result has a warning.
_MIN_SAMPLES_IN_TAIL = 2
_MIN_SAMPLES_PER_VARIABLE = 3
_MIN_EXCEEDANCES = 10  # which gives a probability a coefficient of variation of about 30 %

_ROUND_OFF = 1e-9  # so that 200 samples are enough for the tail 1 - 0.99


class _NodalValues(NamedTuple):
    """The values of some runs, with a row for each run and a column for each node."""

    stress: Array
    #: Strength less stress, or None if the map has no strength.
    margin: Array | None


#: Runs the model at points that are given in physical values.
_Evaluate = Callable[[Array], _NodalValues]


@dataclass(kw_only=True)
class _NodalStatistics:
    """What a method estimates. `MapResult` describes the fields that it shares with this."""

    mean: Array
    std: Array
    quantiles: Array
    #: The change of stress for one standard deviation of each variable: (nodes, variables).
    slopes: Array
    note: str
    probability: Array | None = None
    anywhere: float | None = None
    warnings: list[str] = field(default_factory=list)


class _StressAtNodes(Model):
    """A finite element model whose one output is its stress at every node."""

    def __init__(self, model: FEModel, stress: str) -> None:
        self.model = model
        self.stress = stress
        self.inputs = model.inputs

    def evaluate(self, point: Mapping[str, float], /) -> dict[str, Array]:
        if isinstance(self.model, PartModel):
            return {"stress": np.nan_to_num(self.model._nodal_stress(point, self.stress))}
        return {"stress": np.nan_to_num(self.model.solve(point).nodal(self.stress))}


class StressMap:
    """The analysis that makes a map. See `Study.probability_map` for the arguments."""

    def __init__(
        self,
        stress: str,
        method: str,
        strength: float | str | None,
        probabilities: Sequence[float] | Array,
        samples: int | None,
        seed: int,
    ) -> None:
        stress_measure(stress)  # refuses an unknown name
        refuse_unknown("method of a map:", [method], ["mv", "monte-carlo", "latin-hypercube"])
        if method == "mv" and samples is not None:
            raise InputError('samples is for sampling. Give method = "latin-hypercube".')
        self.stress = stress
        self.method = method
        self.probabilities = check_probabilities(probabilities)
        self.samples = check_integer("samples", samples or _DEFAULT_SAMPLES, least=2)
        self.seed = check_integer("seed", seed, least=0)
        self.strength = None if strength is None else _parse_strength(strength)

    def check(self, context: StudyContext) -> int:
        """Check the study without running the model, and return the number of runs."""
        if not isinstance(context.model, FEModel) or not context.runner:
            raise InputError('A map needs a finite element model, such as "mesh" or an fe.FEModel.')
        context.check_has_random_variables()
        self._check_limits(len(context.space))
        if self.strength is not None:
            values = context.model.complete(context.nominal_inputs())
            known = [*context.variables, *context.model._names_at_nodes(values)]
            check_names("strength", self.strength, known, ())
        return len(context.runner.names) + 1 if self.method == "mv" else self.samples

    def _check_limits(self, variables: int) -> None:
        remedy = "Make those that matter least constants, or give a random field fewer modes."
        limits.check_variable_count(variables, limits.MAX_MATRIX_VARIABLES, "a map", remedy)
        if self.method != "mv":
            check_sample_count(self.samples, variables)

    def run(self, context: StudyContext) -> MapResult:
        """Run the model, and return the map."""
        runs = self.check(context)
        _LOGGER.info("Starting the map analysis of %s stress by '%s'.", self.stress, self.method)
        budget = RunBudget(progress=context.progress(f"{self.method} map"))
        budget.progress.expect(runs)
        with self._evaluator(context, budget) as evaluate, contextlib.closing(budget.progress):
            if self.method == "mv":
                statistics = self._by_mean_value(context, evaluate)
            else:
                statistics = self._by_sampling(context, evaluate)
        _LOGGER.info(
            "Finished the map analysis by '%s': %d model calls.", self.method, budget.calls
        )
        result = self._result(context, statistics, budget)
        tolerance = LARGE_ERROR if self.strength is None else NOTABLE_ERROR
        return add_error_of_stress_field(context, result, tolerance)

    def _result(
        self, context: StudyContext, statistics: _NodalStatistics, budget: RunBudget
    ) -> MapResult:
        model: Any = context.model
        means = context.nominal_inputs()
        factors = context.space.factors  # each variable or random field, with its columns
        variances = np.column_stack(
            [(statistics.slopes[:, columns] ** 2).sum(axis=1) for columns in factors.values()]
        )
        result = MapResult(
            method=self.method,
            stress=self.stress,
            strength=self.strength.text if self.strength else None,
            probabilities=self.probabilities,
            factors=tuple(factors),
            anywhere=statistics.anywhere,
            calls=budget.calls,
            evaluations=budget.evaluations,
            groups=model.groups,
            options={} if self.method == "mv" else {"samples": self.samples, "seed": self.seed},
            _mean=statistics.mean,
            _std=statistics.std,
            _quantiles=statistics.quantiles,
            _probability=statistics.probability,
            _leading=variances.argmax(axis=1),
            _problem=model.problem(model.complete(means)),
        )
        warnings = (*statistics.warnings, *_model_warnings(model, means, result))
        notes = [statistics.note, *model.notes()]
        if _is_superposed(context):
            notes.append(SUPERPOSITION_NOTE)
        return replace(result, warnings=warnings, notes=tuple(notes))

    @contextlib.contextmanager
    def _evaluator(self, context: StudyContext, budget: RunBudget) -> Iterator[_Evaluate]:
        """Yield a function that runs the model, and keeps no run in the store or in memory.

        Whole stress fields are too large to keep.
        """
        model: Any = context.model
        settings = replace(context.settings, store=None, count_failed_runs=False)
        if settings.pool and settings.pool.is_on_this_machine and _is_superposed(context):
            settings = replace(settings, pool=None)  # each worker would solve every load pattern
        runner = create_runner(_StressAtNodes(model, self.stress), context.variables, settings)

        def evaluate(x: Array) -> _NodalValues:
            stress = runner.run(x[:, runner.columns(context.space)], budget)["stress"]
            runner.forget()
            return _NodalValues(stress, self._margins(context, x, stress))

        with runner.session():
            yield evaluate

    def _margins(self, context: StudyContext, x: Array, stress: Array) -> Array | None:
        """Return strength less stress, for each run and node. Without a strength, return None."""
        if self.strength is None:
            return None
        sign = -1 if self.stress == "min-principal" else 1  # a compressive strength is positive
        margins = np.array(
            [
                _strength_at(context, self.strength, point) - sign * run_stress
                for point, run_stress in zip(x, stress, strict=True)
            ]
        )
        if np.isnan(margins).all(axis=1).any():
            raise InputError(f"strength: {self.strength.text} is no number.")
        return np.nan_to_num(margins, nan=1.0)  # a node that has no strength counts as safe

    def _by_mean_value(self, context: StudyContext, evaluate: _Evaluate) -> _NodalStatistics:
        """Estimate the statistics from a forward-difference gradient at the means."""
        space = context.space
        steps = _GRADIENT_STEP * space._robust_stds
        stress, margin = evaluate(space.centre + np.vstack([0 * steps, np.diag(steps)]))
        gradients = (stress[1:] - stress[0]).T / steps
        quantiles = [
            mean_value.quantiles(space, stress[0], gradients, score)
            for score in special.ndtri(self.probabilities)
        ]
        statistics = _NodalStatistics(
            mean=stress[0],
            std=np.sqrt(space._variance_of_linear_function(gradients).clip(0)),
            quantiles=np.array(quantiles),
            slopes=gradients * space._robust_stds,
            note="stress is taken as linear in the variables; sampling can check that",
        )
        if margin is not None:
            margin_gradients = (margin[1:] - margin[0]).T / steps
            betas, unconverged = mean_value.reliability_indices(space, margin[0], margin_gradients)
            statistics.probability = special.ndtr(-betas)
            if unconverged:
                statistics.warnings.append(
                    f"At {unconverged:,} nodes the probability did not settle. Use sampling."
                )
        return statistics

    def _by_sampling(self, context: StudyContext, evaluate: _Evaluate) -> _NodalStatistics:
        """Estimate the statistics from Monte Carlo or Latin hypercube samples."""
        space = context.space
        running = None
        exceedances = np.zeros(
            1, int
        )  # for each node, the samples whose stress passes the strength
        failed_samples = 0
        for u in self._sample_batches(context):
            stress, margin = evaluate(space.to_physical(u))
            if running is None:
                running = RunningStatistics(stress, len(space))
            running.add(space._u_to_z(u), stress)
            if margin is not None:
                exceedances = exceedances + (margin <= 0).sum(axis=0)
                failed_samples += int((margin <= 0).any(axis=1).sum())
        assert running is not None
        statistics = _NodalStatistics(
            mean=running.mean,
            std=running.std,
            quantiles=np.array([running.quantile(p) for p in self.probabilities]),
            slopes=running.slopes,
            note=f"{self.samples:,} samples, seed {self.seed}",
            warnings=self._sample_size_warnings(len(space), exceedances.max()),
        )
        if self.strength is not None:
            statistics.probability = exceedances / self.samples
            statistics.anywhere = failed_samples / self.samples
        return statistics

    def _sample_batches(self, context: StudyContext) -> Iterator[Array]:
        """Yield the samples in standard normal space, in batches that keep the workers busy."""
        pool = context.settings.pool
        batch = max(_MIN_BATCH, 2 * pool.capacity()) if pool else _MIN_BATCH
        starts = range(0, self.samples, batch)
        if self.method == "latin-hypercube":
            design = context.latin_hypercube(self.samples, self.seed)
            for start in starts:
                yield design[start : start + batch]
        else:
            generator = np.random.default_rng(self.seed)
            for start in starts:
                size = min(batch, self.samples - start)
                yield generator.standard_normal((size, len(context.space)))

    def _sample_size_warnings(self, variables: int, most_exceedances: int) -> list[str]:
        count = self.samples
        warnings = []
        tail = min(self.probabilities.min(), 1 - self.probabilities.max())
        if count * tail < _MIN_SAMPLES_IN_TAIL - _ROUND_OFF:
            warnings.append(
                f"{count:,} samples are too few for a quantile at {100 * tail:g} %. "
                f"Take {_MIN_SAMPLES_IN_TAIL / tail:,.0f} or more."
            )
        if count < _MIN_SAMPLES_PER_VARIABLE * variables:
            warnings.append(
                f"{count:,} samples are too few to tell which of {variables} variables leads. "
                f"Take {_MIN_SAMPLES_PER_VARIABLE * variables} or more."
            )
        if self.strength is not None and most_exceedances < _MIN_EXCEEDANCES:
            warnings.append(
                f"No node passes the strength in over {most_exceedances} of {count:,} samples, so "
                "the local probabilities are rough. Take more samples, or use 'mv'."
            )
        return warnings


def _is_superposed(context: StudyContext) -> bool:
    """Tell whether only loads vary, so that the runs are sums of a few stored solutions."""
    assert context.model is not None
    assert context.runner is not None
    varying = context.runner.input_names
    return bool(varying) and context.model._can_superpose(context.nominal_inputs(), varying)


def _parse_strength(strength: float | str) -> Expression:
    if not isinstance(strength, str):
        strength = f"{number('strength', strength):.15g}"
    with within("strength"):
        return expressions.parse(strength)


def _strength_at(context: StudyContext, strength: Expression, x: Array) -> Any:
    """Return the strength at the physical point `x`: one number, or one for each node."""
    model: Any = context.model
    nodal_properties = model.at_nodes(model.complete(context.model_inputs(x)))
    values: dict[str, Any] = {**context.constants, **context.space.by_name(x)}
    for name in strength.names:
        if name in nodal_properties:
            values[name] = nodal_properties[name]
    return strength(values)


def _model_warnings(model: FEModel, means: Mapping[str, float], result: MapResult) -> list[str]:
    """Return the warnings on the model and its mesh that bear on the map."""
    # A warning that starts with an output's name is about that output, which the map does not use.
    output_prefixes = tuple(f"{name}: " for name in model.outputs)
    warnings = [text for text in model.cautions(means) if not text.startswith(output_prefixes)]
    singularity = describe_singularity(result._problem, result._worst_node)
    if singularity and is_level_around(result._problem._topology, result.mean, result._worst_node):
        singularity = model.solve(means).singularity(result._worst_node)  # it may be uniform
    if singularity:
        warnings.append(f"The map: {singularity}")
    if result._problem.solids[0][0] == "tetra":
        warnings.append("Stress on linear tetrahedra may be far too low. Use quadratic ones.")
    return warnings
