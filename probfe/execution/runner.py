"""Provide a model's outputs at batches of points, without running any point twice.

A point is looked up in memory, and then in the run store. The points that are left are run: in one
call if the model is vectorized, by superposition if only loads vary, and otherwise one by one, in
this process or on workers. Each run is stored as soon as it ends. Last, the runs are counted in the
order of the batch, so that a result does not depend on the store or on the workers.
"""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.core.whole_numbers import whole_if_possible
from probfe.execution.budget import EvaluatedBatch, RunBudget
from probfe.execution.identity.file_recorder import FileRecorder
from probfe.execution.output_table import failed_rows, table_of_batch, table_of_runs
from probfe.execution.outputs import Outputs, finite_outputs
from probfe.execution.parallel.dispatch import Dispatcher, Receiver
from probfe.execution.parallel.pools import Pool
from probfe.execution.run import Job, Run, fail_if_unusable, finished_run, run_once
from probfe.execution.store.database import Store, StoredRun
from probfe.execution.store.model_version import ModelVersion
from probfe.execution.superposition import Superposition
from probfe.execution.vectorized import MixedRowsError, check_rows_are_independent, evaluate_batch
from probfe.model.base import Model
from probfe.variables.transform import Space

_LOGGER = logging.getLogger(__name__)

# These are heuristics. A vectorized model's runs are cheaper to repeat than to keep in memory if
# the batch is larger than the first, or in a store if the analysis uses more than the second.
_MAX_REMEMBERED_BATCH = 1000
_MAX_STORED_RUNS = 100_000
# With more inputs than this, memory holds a digest of each point and not the point. Otherwise a
# gradient would take memory in proportion to the square of the number of variables.
_MAX_REMEMBERED_INPUTS = 64
# A vectorized model is checked again when a batch is this many times larger than any before.
_GROWTH_BEFORE_NEXT_CHECK = 10
# The error of a run that was ended by the model's time limit contains these words.
_TIMED_OUT = "passed its time limit"


@dataclass(frozen=True)
class Settings:
    """How a study's runs are made and kept."""

    store: Store | None = None
    #: The workers, or None to make the runs in this process.
    pool: Pool | None = None
    #: How many more times a failed run is tried.
    retries: int = 0
    #: Whether sampling goes on past a failed run, and counts it as a failure.
    count_failed_runs: bool = False
    #: When a stored run is repeated before the store is trusted: "auto", "always" or "never".
    store_check: str = "auto"
    #: Whether methods may use the derivatives that a model offers.
    uses_gradients: bool = True
    _versions: dict[int, ModelVersion] = field(default_factory=dict, init=False, compare=False)

    def version_of(self, model: Model) -> ModelVersion:
        """Return the one record of a model's version that all its runners share."""
        if id(model) not in self._versions:
            self._versions[id(model)] = ModelVersion(model, self.store, self.store_check)
        return self._versions[id(model)]


@dataclass
class _RunCounts:
    """What a runner has done since it last wrote its counts to the log."""

    made: int = 0
    failed: int = 0
    from_store: int = 0


class Runner:
    """The caller of one model, which runs it on rows of random inputs and remembers every run.

    `names` are the study's random variables that the model takes, in the order of a row's values.
    `spellings` has the model's own name for each variable that it spells otherwise.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        constants: Mapping[str, float],
        settings: Settings,
        spellings: Mapping[str, str],
    ) -> None:
        self.model = model
        self.names = tuple(names)
        self.settings = settings
        self.constants = {
            spellings.get(name, name): whole_if_possible(value) for name, value in constants.items()
        }
        self.version = settings.version_of(model)
        self.input_names = tuple(spellings.get(name, name) for name in names)
        self._has_many_inputs = len(names) > _MAX_REMEMBERED_INPUTS
        self._defaults = {
            name: float(declared.default)
            for name, declared in model.inputs.items()
            if declared.default is not None
        }
        #: The runs in memory by the keys of their points, and the model's version that made them.
        self._runs: dict[bytes, Run] = {}
        self._version_number = 0
        #: When each run that came from the store unchecked was stored.
        self._unchecked: dict[bytes, float] = {}
        self._dispatcher: Dispatcher | None = None
        #: Whether a stored failure failed again when it was repeated; None before that is tried.
        self._failures_recur: bool | None = None
        self._largest_checked_batch = 0
        self._mixed_rows_error: MixedRowsError | None = None
        self._counts = _RunCounts()
        self.superposition = Superposition(model, self.input_names, self.point, self.version)

    def columns(self, space: Space) -> list[int]:
        """Return the indices, among the study's random variables, of those that the model takes."""
        indices = {name: index for index, name in enumerate(space.names)}
        return [indices[name] for name in self.names]

    def forget(self) -> None:
        """Free the memory of the runs so far."""
        self._runs = {}
        self._unchecked = {}

    def point(self, row: Array) -> dict[str, float]:
        """Return the model's inputs for one row of values."""
        return {**dict(zip(self.input_names, row.tolist(), strict=True)), **self.constants}

    def with_defaults(self, point: Mapping[str, float]) -> dict[str, float]:
        """Return a point with the model's defaults, as the store keeps it."""
        return {**self._defaults, **point}

    @contextlib.contextmanager
    def session(self, used: Collection[str] | None = None) -> Iterator[None]:
        """Open the store and check whether the model has changed, for the runs of one analysis.

        `used` has the names that the analysis needs, or is None if it needs every output.
        """
        self.model._prepare_runs()
        if not self._is_up_to_date():  # another runner of the model has seen it change
            self._dispatcher = None
        with self.version.in_use(self._repeat, used, self._drop_old_model):
            if not self._is_up_to_date():
                self.forget()
                self._version_number = self.version.number
                self._failures_recur = None
                self._largest_checked_batch = 0
            self._mixed_rows_error = None
            self.superposition.reset()
            try:
                yield
                if self._mixed_rows_error:  # a search took it for a failed run, and went on
                    raise self._mixed_rows_error
            except ModelError:  # it stopped the study, so the user may mend its cause and try again
                self._runs = {key: run for key, run in self._runs.items() if run.error is None}
                raise
            finally:
                self._log_counts()

    def run(
        self, rows: Array, budget: RunBudget, sampling: bool = False, may_fail: bool = False
    ) -> dict[str, Array]:
        """Return each output by name, with a row for each point.

        A failed run raises its error. It gives NaN instead if `may_fail` is true, or if the points
        are samples and the study counts failed runs as failures.
        """
        may_fail = may_fail or (sampling and self.settings.count_failed_runs)
        is_stored = self.settings.store and budget.evaluations + len(rows) <= _MAX_STORED_RUNS
        if self.model.vectorized and len(rows) > _MAX_REMEMBERED_BATCH and not is_stored:
            return self._run_without_remembering(rows, budget, may_fail)
        return table_of_runs(self._find_or_make(rows, budget, sampling, may_fail))

    def runs(self, rows: Array, budget: RunBudget, sampling: bool) -> list[Run]:
        """Return the run of each point. The first failed one is raised, unless samples may fail."""
        runs = self._find_or_make(
            rows, budget, sampling, sampling and self.settings.count_failed_runs
        )
        if self._has_many_inputs:  # they were remembered without their inputs
            return [
                replace(run, inputs=self.point(row)) for run, row in zip(runs, rows, strict=True)
            ]
        return runs

    def peak_outputs(self, names: Collection[str] | None) -> tuple[str, ...]:
        """Return those of some names, or of all if None, whose values the model can hand over."""
        offered = () if self.model.vectorized else self.model.peak_outputs
        if isinstance(offered, str):
            offered = (offered,)
        return tuple(sorted(name for name in offered if names is None or name in names))

    def attempts(self, rows: Array, budget: RunBudget, peaks: Collection[str]) -> list[Run]:
        """Return each point's exact run, failed or not. A new one has the records of `peaks`."""
        return self._find_or_make(rows, budget, sampling=False, may_fail=True, peaks=peaks)

    def peak_records(self, row: Array, peaks: Collection[str]) -> Mapping[str, bytes]:
        """Return the records that are kept of these peak outputs, at a point that has been run."""
        if self.settings.store is None:
            return self._runs[self._key(row)]._peak_records or {}
        return self.version.find_peak_records(self.with_defaults(self.point(row)), peaks)

    def repeat_for_peaks(self, rows: Array, peaks: Collection[str], budget: RunBudget) -> None:
        """Make finished runs again, and keep the records of `peaks`. The outputs are kept."""

        def receive(index: int, run: Run) -> bool:
            budget.calls += 1
            self._counts.made += 1
            self.version.record_files(run._files)
            records = run._peak_records or {}  # a run that has failed this time has none
            if self.settings.store is None:
                key = self._key(rows[index])
                records = {**self.peak_records(rows[index], peaks), **records}
                self._runs[key] = replace(self._runs[key], _peak_records=records)
            elif records:
                self.version.keep_peak_records(self.with_defaults(run.inputs), records)
            return True

        self._run_one_by_one([self.point(row) for row in rows], receive, exact=True, peaks=peaks)

    def _is_up_to_date(self) -> bool:
        return self._version_number == self.version.number

    def _drop_old_model(self) -> None:
        """End the workers, which have imported the old code and hold copies of the old model."""
        self._dispatcher = None
        if self.settings.pool:
            self.settings.pool.close()

    def _log_counts(self) -> None:
        _LOGGER.info(
            "Runs of '%s': %d made, of which %d failed, and %d reused from the store.",
            self.model.name,
            self._counts.made,
            self._counts.failed,
            self._counts.from_store,
        )
        self._counts = _RunCounts()

    def _find_or_make(
        self,
        rows: Array,
        budget: RunBudget,
        sampling: bool,
        may_fail: bool,
        peaks: Collection[str] = (),
    ) -> list[Run]:
        """Find or make the run of each point. A new one brings the values behind `peaks` along.

        Only samples may be reduced runs. A difference between two of those, or between one and an
        exact run, would be mostly their error.
        """
        tolerance = (self.model.output_tolerance or 0.0) if sampling else 0.0
        rows = np.ascontiguousarray(rows) + 0.0  # so that -0.0 has the key of 0.0
        keys = [self._key(row) for row in rows]
        distinct = dict(zip(keys, rows, strict=True))
        uncounted = distinct.keys() - budget.counted
        budget.check_room_for(len(uncounted))
        self.superposition.examine(rows)

        missing = self._missing_points(distinct, tolerance, budget, may_fail)
        _LOGGER.debug("A batch of %d points needs %d new runs.", len(rows), len(missing))
        budget.progress.advance(len(uncounted - missing.keys()))
        if missing:
            if budget.wants_peak_values and not sampling:
                peaks = sorted({*peaks, *self.peak_outputs(budget.needed_names)})
            self._make_runs(missing, budget, may_fail, not tolerance, peaks)

        runs = {}
        for key, row in distinct.items():
            run = runs[key] = fail_if_unusable(self._runs[key], budget.needed_names)
            if run.error is not None and not run.inputs:  # the error message shows the inputs
                run = replace(run, inputs=self.point(row))
            budget.count(key, run, may_fail, self._unchecked.get(key))
        return [runs[key] for key in keys]

    def _missing_points(
        self, points: Mapping[bytes, Array], tolerance: float, budget: RunBudget, may_fail: bool
    ) -> dict[bytes, Array]:
        """Bring the stored runs of these points into memory, and return those that have none."""
        missing = {}
        for key, row in points.items():
            run = self._runs.get(key)
            if run is None or run.tolerance > tolerance:
                run = self._load_from_store(key, row, tolerance, budget)
            if run is None:
                missing[key] = row
            elif fail_if_unusable(run, budget.needed_names).error is not None and not may_fail:
                break  # this run stops the analysis, so the points after it are not needed
        return missing

    def _key(self, row: Array) -> bytes:
        raw = row.tobytes()
        return hashlib.blake2b(raw, digest_size=16).digest() if self._has_many_inputs else raw

    def _remember(self, key: bytes, run: Run) -> None:
        if self._has_many_inputs:
            run = replace(run, inputs={}, _files=())
        elif run._files:
            run = replace(run, _files=())
        if run._peak_records and self.settings.store:  # they are large, and the store has them
            run = replace(run, _peak_records=None)
        self._runs[key] = run
        self._unchecked.pop(key, None)

    def _load_from_store(
        self, key: bytes, row: Array, tolerance: float, budget: RunBudget
    ) -> Run | None:
        """Remember and return the point's stored run, if it has one that may be used."""
        if self.settings.store is None:
            return None
        stored = self._find_stored(row, tolerance)
        if stored is None:
            return None
        is_checked = self.version.is_checked
        if stored.run.error is not None:
            if successful_run := self._retry_first_stored_failure(stored.run):
                self._keep({key: successful_run}, budget)
                return successful_run
            is_checked = is_checked and bool(self._failures_recur)
        self._remember(key, stored.run)
        self._counts.from_store += 1
        if not is_checked and stored.stored_at < self.version.first_used_at:
            self._unchecked[key] = stored.stored_at
        return stored.run

    def _find_stored(self, row: Array, tolerance: float) -> StoredRun | None:
        """Return the point's exact run from the store, or else its run of this tolerance."""
        inputs = self.with_defaults(self.point(row))
        for stored_tolerance in sorted({0.0, tolerance}):
            stored = self.version.find(inputs, stored_tolerance)
            if stored and (stored.run.error is None or self._may_reuse_failure(stored.run)):
                return stored
        return None

    def _may_reuse_failure(self, failed: Run) -> bool:
        """Return whether a stored failure may be counted again without running it.

        Its cause may have been the machine, a licence or a time limit that has since been raised.
        """
        if not self.settings.count_failed_runs or failed.attempts <= self.settings.retries:
            return False
        if _TIMED_OUT in (failed.error or ""):
            limit = self.model._time_limit
            if limit is None or limit > failed.seconds:
                return False
        return self._failures_recur is not False

    def _retry_first_stored_failure(self, failed: Run) -> Run | None:
        """Learn from one stored failure whether they recur. Return its new run if that succeeds."""
        is_affordable = 0 < failed.seconds <= self.version.longest_check()
        if self._failures_recur is not None or not is_affordable:
            return None
        repeated = self._repeat(failed.inputs)
        self._failures_recur = repeated.error is not None
        if self._failures_recur:
            _LOGGER.info("A stored failed run failed again, so the stored failures are reused.")
            return None
        _LOGGER.info("A stored failed run succeeded this time, so the others are made again too.")
        return repeated

    def _repeat(self, inputs: Mapping[str, float]) -> Run:
        """Make a stored run again, on a worker if there are any. It is not counted or kept."""
        # The store adds the model's defaults to a run's inputs, but the model was not given them.
        given = {*self.input_names, *self.constants}
        point = {
            name: value if name in self.input_names else whole_if_possible(value)
            for name, value in inputs.items()
            if name in given or self._defaults.get(name) != value
        }
        runs = []

        def receive(_: int, run: Run) -> bool:
            runs.append(run)
            return True

        self._run_one_by_one([point], receive, exact=True)
        return runs[0]

    def _keep(self, runs: Mapping[bytes, Run], budget: RunBudget) -> None:
        """Put new runs into the store and into memory."""
        budget.calls += len(runs)
        self._counts.made += len(runs)
        self.version.keep(list(runs.values()), self._defaults)
        for key, run in runs.items():
            self._remember(key, run)
        budget.progress.advance(len(runs))

    def _make_runs(
        self,
        missing: Mapping[bytes, Array],
        budget: RunBudget,
        may_fail: bool,
        exact: bool,
        peaks: Collection[str],
    ) -> None:
        """Run the model at these points, or up to the first failed run unless `may_fail`."""
        if self.model.vectorized and len(missing) > 1:
            finished = self._run_together(missing)
            self._keep(finished, budget)
            # Each point that failed is run again alone, to learn why.
            missing = {key: row for key, row in missing.items() if key not in finished}

        def accept(runs: Mapping[bytes, Run]) -> bool:
            """Keep one run, or several that all succeeded, and return whether to go on."""
            self._keep(runs, budget)
            run = next(iter(runs.values()))
            if fail_if_unusable(run, budget.needed_names).error is not None:
                self._counts.failed += 1
                return may_fail
            budget.check_outputs([*run.outputs, *run._unusable])
            return True

        if self._superposes_here() and not peaks:
            missing = self.superposition.make_runs(missing, accept, self.settings.retries)
        if missing:
            keys = list(missing)
            points = [self.point(row) for row in missing.values()]
            self._run_one_by_one(
                points, lambda index, run: accept({keys[index]: run}), exact, peaks
            )

    def _superposes_here(self) -> bool:
        """Return whether runs are sums of solutions that this process keeps."""
        pool = self.settings.pool
        return bool(self.superposition.applies) and (pool is None or pool.is_on_this_machine)

    def _run_one_by_one(
        self,
        points: Sequence[Mapping[str, float]],
        receive: Receiver,
        exact: bool,
        peaks: Collection[str] = (),
    ) -> None:
        """Run the model at each point, with the study's retries."""
        job = functools.partial(run_once, retries=self.settings.retries, exact=exact, peaks=peaks)
        self.run_each(points, job, receive, here=bool(peaks) and self._superposes_here())

    def run_each(
        self, points: Sequence[Mapping[str, float]], job: Job, receive: Receiver, here: bool = False
    ) -> None:
        """Do a job at each point, and pass its run to `receive` until that returns False.

        If `here` is true, it is done in this process even if there are workers.
        """
        settings = self.settings
        if settings.pool and not self.model.vectorized and not here:
            if self._dispatcher is None:
                # With a store, each run comes back alone so that it is saved as soon as it ends.
                self._dispatcher = Dispatcher(
                    settings.pool, self.model, may_bundle=settings.store is None
                )
            self._dispatcher.run(points, receive, job)
            return
        for index, point in enumerate(points):
            if not receive(index, job(self.model, point)):
                break

    def _run_together(self, missing: Mapping[bytes, Array]) -> dict[bytes, Run]:
        """Run a vectorized model on a batch, and return the runs that did not fail."""
        outputs = self._evaluate_batch(np.array(list(missing.values())))
        finished = {}
        for index, (key, row) in enumerate(missing.items()):
            values = {name: rows[index] for name, rows in outputs.numbers.items()}
            with contextlib.suppress(ModelError):
                finished[key] = finished_run(self.point(row), finite_outputs(outputs, values))
        return finished

    def _evaluate_batch(self, rows: Array) -> Outputs:
        """Call a vectorized model, and now and then check that it keeps the rows apart."""
        columns = {name: rows[:, index] for index, name in enumerate(self.input_names)}
        for name, value in self.constants.items():
            columns[name] = np.full(len(rows), float(value))
        with FileRecorder() as recorder:
            outputs = evaluate_batch(self.model, columns, len(rows))
        self.version.record_files(recorder.uses())

        is_check_due = len(rows) >= _GROWTH_BEFORE_NEXT_CHECK * self._largest_checked_batch
        if is_check_due and outputs.numbers and not self.model._keeps_rows_apart:
            try:
                check_rows_are_independent(self.model, columns, outputs.numbers)
            except MixedRowsError as error:
                self._mixed_rows_error = error
                raise
            self._largest_checked_batch = len(rows)
        return outputs

    def _run_without_remembering(
        self, rows: Array, budget: RunBudget, may_fail: bool
    ) -> dict[str, Array]:
        """Return the outputs of a vectorized model's large batch, without a `Run` for each row."""
        # The batch that shows an output to be a curve is asked for again at once.
        last = budget.last_batch
        is_repeated = last is not None and np.array_equal(last.rows, rows)
        if last and is_repeated and (may_fail or not failed_rows(last.table, len(rows)).any()):
            return last.table

        budget.check_room_for(len(rows))
        _LOGGER.debug("A batch of %d points is run in one call, and not kept.", len(rows))
        outputs = self._evaluate_batch(rows)
        table = table_of_batch(outputs, budget.needed_names)
        budget.last_batch = EvaluatedBatch(rows, table)
        budget.calls += len(rows)
        budget.evaluations += len(rows)
        budget.warnings.update(dict.fromkeys(outputs.warnings))
        budget.progress.advance(len(rows))

        failed = np.flatnonzero(failed_rows(table, len(rows)))
        self._counts.made += len(rows)
        self._counts.failed += len(failed)
        if len(failed) and (not may_fail or budget.first_failure is None):
            # The first point that failed is run again alone, to learn why.
            run = fail_if_unusable(
                run_once(self.model, self.point(rows[failed[0]])), budget.needed_names
            )
            budget.handle_failure(replace(run, error=run.error or "An output is NaN."), may_fail)
        budget.failed += len(failed)
        if table:
            budget.check_outputs([*outputs.numbers, *outputs.unusable])
        return table
