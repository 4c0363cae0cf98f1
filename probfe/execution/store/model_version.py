"""Decide which earlier runs belong to a model as it is now, and keep its new runs with them.

A version of a model is its fingerprint together with the contents of the files that its runs read.
Earlier runs are reused only if both are the same, and if one of the runs gives the same outputs
when it is made again.
"""

import contextlib
import logging
import math
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from probfe.core.errors import InputError, ProbfeError, ProbfeWarning
from probfe.execution.gradients import Gradients
from probfe.execution.identity.digests import FileState, file_state
from probfe.execution.identity.file_recorder import FileUse
from probfe.execution.identity.fingerprint import Identity, identify, note_own_changes
from probfe.execution.identity.format_1_fingerprint import format_1_fingerprint
from probfe.execution.identity.input_files import InputFiles
from probfe.execution.run import Run
from probfe.execution.store import check as store_check
from probfe.execution.store.check import Check, Outcome, Repeat
from probfe.execution.store.database import Store, StoredRun
from probfe.execution.store.records import key_of
from probfe.model.base import Model

_LOGGER = logging.getLogger(__name__)

# A heuristic: a run this quick is repeated before every analysis, however soon after the last one.
_NEGLIGIBLE_SECONDS = 0.05


class ModelVersion:
    """The present version of one model. The studies that share the model's runs share this too."""

    def __init__(self, model: Model, store: Store | None, check: str) -> None:
        self._model = model
        self._store = store
        self._check = check
        #: The name under which the store keeps this version's runs.
        self.name = ""
        #: It grows whenever the model has changed, so that runs kept in memory are dropped.
        self.number = 0
        #: Whether the store's runs are known to be right, by a check or because they are new.
        self.is_checked = True
        #: When this process took the version up. The runs that were stored later are its own.
        self.first_used_at = 0.0
        #: What the present analysis has to say about the reuse of runs.
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._identity: Identity | None = None
        self._files = InputFiles(None)
        #: The files that the model's code names, with their states, until the first run has ended.
        self._named_files: list[tuple[FileUse, FileState | None]] = []
        #: The files that the latest check of the store used.
        self._uses_of_check: list[FileUse] = []
        #: The answers about the mesh, by the version's number and the question.
        self._mesh_checks: dict[tuple[int, str], str] = {}
        #: The model's own derivatives, by the version's number and the key of the point's run.
        self._gradients: dict[tuple[int, bytes], Gradients] = {}
        self._in_use = False
        self._last_used = 0.0

    @contextlib.contextmanager
    def in_use(
        self, repeat: Repeat, used: Collection[str] | None, on_change: Callable[[], None]
    ) -> Iterator[None]:
        """Choose the version for one analysis, and keep the store open.

        `repeat` runs the model at given inputs. `used` has the names that the analysis needs.
        `on_change` is called before any run if the model has changed since the last analysis.
        """
        if self._in_use:
            yield
            return
        self.notes = []
        self.warnings = []
        self._uses_of_check = []
        current = self._identify()
        self._in_use = True
        try:
            with self._store.opened() if self._store else contextlib.nullcontext():
                self._choose_version(current, repeat, used, on_change)
                yield
        finally:
            self._in_use = False
            self._last_used = time.monotonic()
            if current:
                with contextlib.suppress(InputError):
                    note_own_changes(self._model, current)

    def find(self, inputs: Mapping[str, float], tolerance: float) -> StoredRun | None:
        """Return the stored run of this version at these inputs, if there is one."""
        return self._store.find(key_of(self.name, inputs, tolerance)) if self._store else None

    def keep(self, runs: Sequence[Run], defaults: Mapping[str, float]) -> None:
        """Store new runs. If an input file has been edited meanwhile, raise instead."""
        self.record_files([use for run in runs for use in run._files])
        if self._store:
            named = [
                replace(run, model=self.name, inputs={**defaults, **run.inputs}) for run in runs
            ]
            self._store.add([(key_of(self.name, run.inputs, run.tolerance), run) for run in named])
            for run in named:
                if run._peak_records:
                    self.keep_peak_records(run.inputs, run._peak_records)

    def find_peak_records(
        self, inputs: Mapping[str, float], outputs: Collection[str]
    ) -> dict[str, bytes]:
        """Return what the store has of the values behind some peak outputs, at these inputs."""
        assert self._store is not None
        return self._store.find_peak_records(key_of(self.name, inputs, 0.0), outputs)

    def keep_peak_records(self, inputs: Mapping[str, float], records: Mapping[str, bytes]) -> None:
        """Store the values behind the peak outputs of the exact run at these inputs."""
        assert self._store is not None
        self._store.add_peak_records(key_of(self.name, inputs, 0.0), records)

    def find_gradients(self, inputs: Mapping[str, float]) -> Gradients:
        """Return the derivatives that this version has given at these inputs, if any."""
        key = key_of(self.name, inputs, 0.0)
        gradients = self._gradients.get((self.number, key))
        if gradients is None:
            return self._store.find_gradients(key) if self._store else {}
        return gradients

    def keep_gradients(self, inputs: Mapping[str, float], run: Run) -> Gradients:
        """Add a run's derivatives to those that are known at these inputs, and return them all."""
        self.record_files(run._files)
        gradients = dict(self.find_gradients(inputs))
        for output, derivatives in run.gradients.items():
            gradients[output] = {**gradients.get(output, {}), **derivatives}
        key = key_of(self.name, inputs, 0.0)
        self._gradients[self.number, key] = gradients
        if self._store:
            self._store.add_gradients(key, gradients)
        return gradients

    def find_mesh_check(self, question: str) -> str | None:
        """Return this version's earlier answer to a question about its mesh, if there is one."""
        answer = self._mesh_checks.get((self.number, question))
        if answer is None and self._store:
            return self._store.find_mesh_check(self.name, question)
        return answer

    def keep_mesh_check(self, question: str, answer: str) -> None:
        """Keep an answer about the mesh in memory and in the store."""
        self._mesh_checks[self.number, question] = answer
        if self._store:
            self._store.add_mesh_check(self.name, question, answer)

    def longest_check(self) -> float:
        """Return the seconds that a stored run may have taken, if it is to be repeated."""
        limits = {"always": math.inf, "auto": store_check.LONGEST_REPEATED_SECONDS, "never": -1.0}
        return limits[self._check]

    def _identify(self) -> Identity | None:
        try:
            return identify(self._model)
        except InputError:
            if self._store:
                raise
            return None  # without a store, such a model is taken to stay as it is

    def _choose_version(
        self,
        current: Identity | None,
        repeat: Repeat,
        used: Collection[str] | None,
        on_change: Callable[[], None],
    ) -> None:
        """Keep the version of the last analysis, or take up a stored one, or start a new one."""
        previous = self._identity
        self._identity = current
        if self.name:
            if self._is_unchanged_from(previous):
                self._check_again(repeat, used)
                return
            _LOGGER.info("The model or the store has changed since the last analysis.")
            on_change()
        self.name = ""
        self.number += 1
        self.first_used_at = time.time()
        if not self._take_stored_version(repeat, used):
            self._start_new_version()

    def _is_unchanged_from(self, previous: Identity | None) -> bool:
        """Return whether the version of the last analysis still holds."""
        if _fingerprint(previous) != _fingerprint(self._identity):
            return False
        if self._files.changed_since_last_analysis():
            return False
        # A store that lacks the version has been deleted or replaced.
        return self._store is None or self.name in self._store.versions()

    def _check_again(self, repeat: Repeat, used: Collection[str] | None) -> None:
        """Look for an edit since the last analysis, at no more cost than the pause between them."""
        pause = max(time.monotonic() - self._last_used, _NEGLIGIBLE_SECONDS)
        check = self._repeat_a_run(repeat, used, min(self.longest_check(), pause))
        if check.outcome is Outcome.CHANGED:
            self._reject(check)
            self.number += 1
            self._start_new_version()

    def _take_stored_version(self, repeat: Repeat, used: Collection[str] | None) -> bool:
        """Go on with a version in the store if one fits, and return whether one did."""
        edited_files: list[str] = []
        for name in self._stored_candidates():
            assert self._store is not None
            self._watch_files_afresh()
            different = self._files.adopt(self._store.input_files(name))
            if not different:
                self.name = name
                return self._confirm_stored_version(repeat, used)
            _LOGGER.info("The stored runs of %s used another %s.", name, ", ".join(different))
            edited_files = edited_files or different
        self._note_change(edited_files)
        return False

    def _confirm_stored_version(self, repeat: Repeat, used: Collection[str] | None) -> bool:
        """Check the stored version that fits the model, and return whether it may be used."""
        assert self._store is not None
        check = self._repeat_a_run(repeat, used, self.longest_check())
        if check.outcome not in (Outcome.SAME, Outcome.SKIPPED):
            self._reject(check)
            return False
        run_count = self._store.run_counts().get(self.name, 0)
        self.is_checked = check.outcome is Outcome.SAME or run_count == 0
        _LOGGER.info(
            "The store has %d runs of %s, which will be reused %s.",
            run_count,
            self.name,
            "since the check agreed" if check.outcome is Outcome.SAME else "without a check",
        )
        return True

    def _stored_candidates(self) -> list[str]:
        """Return the stored versions with the model's fingerprint, those of most runs first."""
        if self._store is None or self._identity is None:
            return []
        counts = self._store.run_counts()
        versions = self._store.versions()
        prefix = f"{self._model.name}@"
        if any(name.startswith(prefix) and name not in versions for name in counts):
            # The runs of format 1 are claimed once. From then on the present fingerprint holds.
            old_name = f"{prefix}{format_1_fingerprint(self._model)}"
            if old_name in counts:
                self._store.add_version(old_name, self._identity.fingerprint)
                versions = self._store.versions()
        names = [
            name
            for name, fingerprint in versions.items()
            if name.startswith(prefix) and fingerprint == self._identity.fingerprint
        ]
        names.reverse()  # among versions with equally many runs, the latest comes first
        return sorted(names, key=lambda name: -counts.get(name, 0))

    def _repeat_a_run(self, repeat: Repeat, used: Collection[str] | None, longest: float) -> Check:
        """Check this version by repeating a stored run that took at most `longest` seconds."""
        if self._store is None or longest < 0:
            return Check(Outcome.SKIPPED)
        uses: list[FileUse] = []

        def repeat_and_record(inputs: Mapping[str, float]) -> Run:
            run = repeat(inputs)
            uses.extend(run._files)
            return run

        stored = self._store.some_runs(self.name, store_check.RUNS_TO_CHOOSE_FROM)
        check = store_check.check_stored_runs(
            stored, repeat_and_record, used, longest, self._model._allowed_differences
        )
        # A model that keeps a table in memory reads it in this run alone.
        self._uses_of_check = uses
        if check.outcome is Outcome.SAME:
            if added := self._added_files(uses):
                return Check(Outcome.CHANGED, f"it read {', '.join(added)}, which they did not")
            self.record_files(uses)
        return check

    def _added_files(self, uses: Sequence[FileUse]) -> list[str]:
        """Return the new files that a repeated run read, such as one more load case in a folder."""
        assert self._store is not None
        if self._identity is None or self._identity.fingerprint not in self.name:
            return []  # the runs of format 1 came with no list of their files
        return self._files.added_since(self._store.last_stored_at(self.name), uses)

    def _reject(self, check: Check) -> None:
        """Give up the version that failed its check, and say why."""
        assert self._store is not None
        _LOGGER.info("The stored runs of %s failed their check: %s.", self.name, check.finding)
        if check.outcome is Outcome.NOISY:
            message = (
                "The store's runs were not reused, because they cannot be checked: the model gives "
                f"different outputs for the same inputs ({check.finding}). If that noise is "
                'intended, set store_check = "never" to reuse them. Otherwise give the model\'s '
                "random numbers a fixed seed, or make them variables of the study."
            )
            self.warnings.append(message)
            warnings.warn(message, ProbfeWarning, stacklevel=2)
            return
        reason = "they could not be confirmed"
        if check.outcome is Outcome.CHANGED:
            self._store.retire_version(self.name)
            reason = "the model has changed"
        self.notes.append(
            f"the store's earlier runs were not reused, because {reason}: one of them was made "
            f"again as a check, and {check.finding}"
        )

    def _note_change(self, edited_files: Sequence[str]) -> None:
        """Add a note if the store has runs of this model, but none of this version."""
        names = self._store.run_counts() if self._store else {}
        if edited_files:
            self.notes.append(
                "the model has changed, so the store's earlier runs of it were not reused: they "
                f"used another {', '.join(edited_files)}"
            )
        elif any(name.startswith(f"{self._model.name}@") for name in names):
            self.notes.append(
                "the model has changed, so the store's earlier runs of it were not reused"
            )

    def _start_new_version(self) -> None:
        """Give the model a version that has no runs and no input files yet."""
        fingerprint = _fingerprint(self._identity)
        self.name = f"{self._model.name}@{fingerprint}"
        if self._store:
            self.name = _unused_name(self._store, self.name, fingerprint)
            _LOGGER.info("New runs will be stored under the name %s.", self.name)
            self._store.add_version(self.name, fingerprint)
            for locations in self._store.input_files(self.name):
                self._store.record_input_file(self.name, locations, None)
        self.is_checked = True
        self._watch_files_afresh()
        if self._uses_of_check:
            self.record_files(self._uses_of_check)
            self._uses_of_check = []

    def _watch_files_afresh(self) -> None:
        """Forget the input files, except for those that are known without running the model."""
        current = self._identity
        self._files = InputFiles(current.folder if current else None)
        self._files.ignore(self._store.own_files() if self._store else ())
        if current:
            self._files.watch(current.files)
            self._named_files = [
                (FileUse(path, "named", relative), file_state(path))
                for path, relative in current.named_files
            ]

    def record_files(self, uses: Sequence[FileUse]) -> None:
        """Add the files that a run used to the version, and stop if one has been edited."""
        if self._named_files:  # those that the first run leaves as they were may be inputs
            seen = {use.path for use in uses}
            untouched = [
                use
                for use, state in self._named_files
                if use.path not in seen and file_state(use.path) == state
            ]
            uses = [*uses, *untouched]
            self._named_files = []
        edited = self._files.after_run(uses)
        if edited:
            self._report_edit(edited)
        while self._files.unsaved:
            locations, digest = self._files.unsaved.popitem()
            if self._store:
                self._store.record_input_file(self.name, locations, digest)

    def _report_edit(self, paths: Sequence[str]) -> None:
        """Stop the analysis because input files have changed, or warn if checks are off."""
        files = ", ".join(Path(path).name for path in paths)
        message = f"{files} changed while the analysis was running, and the model's runs use it."
        if self._check != "never":
            raise ProbfeError(
                f"{message} The answer would mix two different models, so the analysis was "
                "stopped, and no run that ended after the change was kept. Run it again. If the "
                'model itself writes that file, set store_check = "never".'
            )
        self._files.ignore(paths)
        self.warnings.append(
            f"{message} Unless the model itself writes that file, the answer and the store mix the "
            "runs of two different models."
        )


def _fingerprint(identity: Identity | None) -> str:
    return identity.fingerprint if identity else ""


def _unused_name(store: Store, wanted: str, fingerprint: str) -> str:
    """Return `wanted`, with a number added if the store has runs or another version under it."""
    versions = store.versions()
    run_counts = store.run_counts()
    name = wanted
    number = 1
    # A version without runs is shared: another process that starts now has just added it.
    while name in run_counts or versions.get(name, fingerprint) != fingerprint:
        number += 1
        name = f"{wanted}-{number}"
    return name


def unchecked_note(stored_at: Sequence[float]) -> str:
    """Return the note on runs that were reused without a check, from when each was stored."""
    oldest = _age(time.time() - min(stored_at))
    newest = _age(time.time() - max(stored_at))
    if len(stored_at) == 1:
        runs = f"1 stored run, {oldest} old, was"
    elif oldest == newest:
        runs = f"{len(stored_at):,} stored runs, {oldest} old, were"
    else:
        runs = f"{len(stored_at):,} stored runs, between {newest} and {oldest} old, were"
    return (
        f"{runs} reused unchecked; if the model may have changed since, set store_check = "
        '"always" to make one of them again and compare'
    )


def _age(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return "under 2 minutes"
