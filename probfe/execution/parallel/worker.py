"""Run the model on a worker, for the driver (the process that runs the study).

The worker may belong to probfe, to the user's executor or to a Dask cluster. It receives a `Task`,
and returns one `Run` for each point, which is one set of the model's inputs.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from probfe.core.errors import DomainError, InputError
from probfe.execution.run import Job, Run
from probfe.io import supervision
from probfe.model.base import Model

# Models can be large, so a worker keeps only enough for a study's model and its finer mesh.
_MAX_LOADED_MODELS = 2
_POLL_SECONDS = 0.2  # how soon a worker notices that its driver has been killed
_thread_state = threading.local()  # a model need not be safe to share between threads


@dataclass(frozen=True)
class Origin:
    """Where a task comes from, so that its programs can be ended with the study."""

    #: The process number of the driver, which is the process that runs the study.
    driver: int
    #: A label that is put in the environment of every program that this batch of runs starts, so
    #: that those programs can be found and ended. See `probfe.io.supervision`.
    mark: str


@dataclass(frozen=True)
class Task:
    """Some points for one worker to run."""

    origin: Origin
    #: The name under which a worker keeps its copy of the model.
    model_id: str
    #: The model itself for a thread, or its pickle, or None if the worker should have it already.
    model: Model | bytes | None
    points: Sequence[Mapping[str, float]]
    job: Job


def run_task(task: Task) -> list[Run] | None:
    """Return the run of each point, or None if the model has to be sent to this worker first."""
    with (
        supervision.supervised(task.origin.mark),
        supervision.supervised(is_abandoned=_abandonment_test(task.origin.driver)),
    ):
        if isinstance(task.model, Model):
            return [task.job(task.model, point) for point in task.points]
        model = _loaded_model(task.model_id, task.model)
        if model is None:
            return None
        runs = (task.job(model, point) for point in task.points)
        return [_without_exception(run) for run in runs]


def _loaded_model(model_id: str, pickled: bytes | None) -> Model | None:
    """Return this thread's copy of the model, or None if it has none and none was sent."""
    models = vars(_thread_state).setdefault("models", {})
    if model_id not in models and pickled is not None:
        while len(models) >= _MAX_LOADED_MODELS:
            oldest = next(iter(models))
            del models[oldest]
        try:
            models[model_id] = pickle.loads(pickled)  # noqa: S301 - from the driver, never a file
        except Exception as error:
            raise InputError(
                f"A worker cannot load the model: {type(error).__name__}: {error}. "
                "Install the same packages on the workers as here."
            ) from None
    return models.get(model_id)


def _without_exception(run: Run) -> Run:
    """Return the run without the model's own exception, which may be impossible to pickle."""
    if run._cause is None:
        return run
    # The driver still needs to know whether the point was outside the model's domain.
    return replace(run, _cause=DomainError("") if isinstance(run._cause, DomainError) else None)


def _abandonment_test(driver: int) -> Callable[[], bool] | None:
    """Return a function that tells whether the study has stopped, or None if that is unknown."""
    if is_cancelled := _dask_cancellation_test():
        return is_cancelled
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == driver:
        return lambda: not _is_alive(driver)
    return None


def _dask_cancellation_test() -> Callable[[], bool] | None:
    """Return a function that tells whether this Dask task is cancelled, or None outside Dask.

    Dask marks a task as cancelled when its client has gone, but lets it run on.
    """
    if "distributed" not in sys.modules:
        return None
    try:
        dask_worker = sys.modules["distributed"].get_worker()
        task = dask_worker.state.tasks[dask_worker.get_current_task()]
    except (ValueError, KeyError, AttributeError):  # this thread is not running a Dask task
        return None
    return lambda: task.state == "cancelled"


def _is_alive(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def initialize(driver: int) -> None:
    """Prepare one of probfe's own worker processes, so that it ends with the driver."""
    signal.signal(signal.SIGINT, lambda *_: None)  # the driver answers Ctrl-C, and ends this
    threading.Thread(target=_exit_with_driver, args=(driver,), daemon=True).start()


def _exit_with_driver(driver: int) -> None:
    """Exit once the driver has been killed, since nobody is left to take a result."""
    while _is_alive(driver):
        time.sleep(_POLL_SECONDS)
    os._exit(1)
