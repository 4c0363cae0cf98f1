"""Hand a batch of points to a pool of workers, and take in each run as it ends.

The points go out in order, as tasks of one or more points. The model is pickled once, and goes with
the first tasks and to any worker that turns out to lack it.

When one of probfe's own workers dies, all tasks under way are lost with it, and it is not known
which of them was the cause. So the workers are started anew, and each of those points is run alone.
A point that kills its worker again is recorded as a failed run.
"""

import collections
import contextlib
import logging
import math
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from typing import Any

from probfe.core.errors import InputError, ProbfeError
from probfe.execution.identity.fingerprint import own_modules
from probfe.execution.parallel.pools import Pool
from probfe.execution.parallel.worker import Origin, Task
from probfe.execution.run import Job, Run
from probfe.io.supervision import Interrupted, new_mark
from probfe.model.base import Model

_LOGGER = logging.getLogger(__name__)

#: A function that takes a point's index and its run, and returns whether to go on with the batch.
Receiver = Callable[[int, Run], bool]

# These are heuristics. Quick runs are bundled into tasks of about this duration, so that sending a
# task costs little in comparison.
_TARGET_TASK_SECONDS = 0.01
_MAX_POINTS_PER_TASK = 500
# Waiting is interrupted this often, to let Ctrl-C through on Windows and to notice a grown cluster.
_WAIT_SECONDS = 1


class Dispatcher:
    """The sender of one model's runs to a pool, over any number of batches.

    If `may_bundle` is true, a task may hold several points.
    """

    def __init__(self, pool: Pool, model: Model, may_bundle: bool) -> None:
        self.pool = pool
        self.points_per_task = 1
        self._may_bundle = may_bundle
        self._model_id = uuid.uuid4().hex
        self._model = model if pool.shares_memory else _pickle_model(model)
        self._tasks_sent = 0

    def run(self, points: Sequence[Mapping[str, float]], receive: Receiver, job: Job) -> None:
        """Do the job at each point, and pass each run to `receive`.

        Once `receive` returns False, no more points start, but those under way still finish.
        """
        _Batch(self, points, receive, job).run()

    def submit(
        self, origin: Origin, points: list[Mapping[str, float]], job: Job, with_model: bool
    ) -> futures.Future[Any]:
        """Start one task. The first tasks carry the model even if `with_model` is false."""
        with_model = (
            with_model or self.pool.shares_memory or self._tasks_sent < self.pool.capacity()
        )
        self._tasks_sent += 1
        model = self._model if with_model else None
        return self.pool.submit(Task(origin, self._model_id, model, points, job))

    def adjust_task_size(self, runs: Sequence[Run]) -> None:
        """Choose the number of points in the next tasks, from the slowest of these runs."""
        if not self._may_bundle:
            return
        slowest = max(run.seconds for run in runs)
        fitting = _TARGET_TASK_SECONDS / slowest if slowest > 0 else math.inf
        self.points_per_task = int(min(max(fitting, 1), _MAX_POINTS_PER_TASK))


def _pickle_model(model: Model) -> bytes:
    """Pickle the model with the user's own code, whose files a worker might lack or find edited."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in own_modules(model) if module.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(model)
    except Exception as error:
        _LOGGER.info("The model's code cannot be copied, so the workers will import it: %s", error)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(model)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to workers: {error}. Have it open files and connections "
            "as it runs, or use a ThreadPoolExecutor."
        ) from None


class _Batch:
    """The state of one batch while it is being run. Points are referred to by their indices."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        points: Sequence[Mapping[str, float]],
        receive: Receiver,
        job: Job,
    ) -> None:
        self._dispatcher = dispatcher
        self._pool = dispatcher.pool
        self._points = points
        self._receive = receive
        self._job = job
        self._origin = Origin(driver=os.getpid(), mark=new_mark())
        self._waiting = collections.deque(range(len(points)))
        self._under_way: dict[futures.Future[Any], list[int]] = {}
        #: The points that were under way when a worker died, and the one that is now running alone.
        self._to_isolate: list[int] = []
        self._isolated: int | None = None
        #: An error that ends the batch. It is raised once the tasks under way have finished.
        self._error: ProbfeError | None = None

    def run(self) -> None:
        try:
            while self._under_way or self._has_points_to_start():
                self._start_tasks()
                done = futures.wait(self._under_way, _WAIT_SECONDS, futures.FIRST_COMPLETED).done
                for future in done:
                    self._collect(future)
                self._pool.report_waiting()
        except BaseException:
            self._abandon()
            raise
        if self._error:
            raise self._error

    def _has_points_to_start(self) -> bool:
        return bool(self._waiting or self._to_isolate) and self._error is None

    def _abandon(self) -> None:
        """Keep the runs that have succeeded, and end the others.

        A failed run is not kept, because the signal that stopped the study may have caused it.
        """
        for future, indices in self._under_way.items():
            if future.done():
                with contextlib.suppress(BaseException):
                    for index, run in zip(indices, future.result(), strict=True):
                        if run.error is None:
                            self._deliver(index, run)
        self._pool.interrupt(self._origin.mark)
        if not self._pool.can_restart:
            for future in self._under_way:
                future.cancel()

    def _start_tasks(self) -> None:
        """Start one point alone if a worker has died, and otherwise keep every worker busy."""
        if self._under_way and (self._to_isolate or self._isolated is not None):
            return
        self._isolated = None
        if self._error:
            return
        if self._to_isolate:
            self._pool.close()
            self._isolated = self._to_isolate.pop(0)
            self._start([self._isolated], with_model=True)
            return
        while self._waiting and len(self._under_way) < self._pool.capacity():
            even_share = math.ceil(len(self._waiting) / self._pool.capacity())
            count = min(self._dispatcher.points_per_task, even_share)
            self._start([self._waiting.popleft() for _ in range(count)])
            if self._to_isolate or self._error:  # the task could not be submitted
                return

    def _start(self, indices: list[int], with_model: bool = False) -> None:
        points = [self._points[index] for index in indices]
        try:
            future = self._dispatcher.submit(self._origin, points, self._job, with_model)
        except Exception as error:
            self._handle_lost_task(indices, error)
        else:
            self._under_way[future] = indices

    def _collect(self, future: futures.Future[Any]) -> None:
        """Take in the outcome of a task that has ended."""
        indices = self._under_way.pop(future)
        try:
            runs = future.result()
        except (Exception, futures.CancelledError, Interrupted) as error:
            self._handle_lost_task(indices, error)
            return
        if runs is None:
            _LOGGER.debug("A worker does not have the model, so its task is sent again with it.")
            self._start(indices, with_model=True)
            return
        self._dispatcher.adjust_task_size(runs)
        for index, run in zip(indices, runs, strict=True):
            self._deliver(index, run)

    def _deliver(self, index: int, run: Run) -> None:
        try:
            if not self._receive(index, run):
                self._waiting.clear()
        except ProbfeError as error:  # the runs under way are still worth waiting for
            self._error = error

    def _handle_lost_task(self, indices: list[int], error: BaseException) -> None:
        """Deal with a task that gave no runs: try it again, record it as failed, or give up."""
        own_worker_died = isinstance(error, futures.BrokenExecutor) and self._pool.can_restart
        # Dask raises this after it has itself tried the task on several workers.
        killed_dask_workers = type(error).__name__ == "KilledWorker"
        if own_worker_died and indices != [self._isolated]:
            _LOGGER.info("A worker died. %d lost runs will be made again alone.", len(indices))
            self._to_isolate = sorted([*self._to_isolate, *indices])
        elif own_worker_died or killed_dask_workers:
            self._pool.close()
            message = "This run killed its worker repeatedly: a crash, or too little memory."
            for index in indices:
                self._deliver(index, Run(inputs=self._points[index], error=message))
        elif isinstance(error, ProbfeError):
            self._error = error
        else:
            self._error = ProbfeError(
                f"The workers were lost: {type(error).__name__}: {error}. Finished runs are kept; "
                "run the study again with a working executor."
            )
