"""Wrap the places where a model can run: probfe's own workers, any executor, or a Dask cluster."""

import concurrent.futures
import contextlib
import logging
import math
import os
import time
import weakref
from typing import Any

from probfe.core.errors import InputError
from probfe.execution.parallel import worker
from probfe.execution.progress import announce
from probfe.io import supervision

_LOGGER = logging.getLogger(__name__)

# The environment variables that limit the threads of numerical libraries.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)

# Each worker is a Python process of 100 MB or more, so a mistyped number could exhaust the memory.
# Workers that only wait for a remote solver need no core each, which is why more are allowed.
_WORKERS_PER_CORE = 4
_WORKERS_ON_ANY_MACHINE = 64
# These are heuristics. An executor of unknown size is given this many tasks for each core here,
# and a Dask cluster gets one spare task for this many of its threads.
_TASKS_PER_CORE = 4
_THREADS_PER_SPARE_TASK = 4

#: A Dask cluster's size is asked for no more often than this, in seconds.
_CLUSTER_POLL_SECONDS = 2
#: How long a cluster may be without workers before that is said: Dask restarts one within this.
_FIRST_NOTICE_SECONDS = 5
_NOTICE_INTERVAL_SECONDS = 600


class Pool:
    """A `concurrent.futures` executor that belongs to the user."""

    #: Whether it can be started again after a worker has died.
    can_restart = False

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        #: Threads share the model itself, so it need not be copied.
        self.shares_memory = isinstance(executor, concurrent.futures.ThreadPoolExecutor)

    @property
    def is_on_this_machine(self) -> bool:
        """Whether this process is sure to have all that the workers have, such as a solver."""
        return self.shares_memory or isinstance(self, LocalPool)

    def submit(self, task: worker.Task) -> concurrent.futures.Future[Any]:
        """Start a task, and return the future of what `worker.run_task` returns."""
        # The executor may start its processes now, and those are not a run's programs.
        return supervision.unsupervised(self.executor.submit, worker.run_task, task)

    def capacity(self) -> int:
        """Return how many tasks to keep under way."""
        workers = getattr(self.executor, "_max_workers", None)
        return workers or _TASKS_PER_CORE * (os.cpu_count() or 1)

    def report_waiting(self) -> None:
        """Tell the user if the tasks under way have no worker to run them."""

    def interrupt(self, mark: str) -> None:
        """End the solver programs of the tasks under way."""
        supervision.end_programs(mark)

    def close(self) -> None:
        """End any workers that this pool has started. The user's executor is left running."""


class LocalPool(Pool):
    """Worker processes on this machine, which share its cores between them."""

    can_restart = True

    def __init__(self, workers: int) -> None:
        super().__init__(None)
        self.workers = workers

    def submit(self, task: worker.Task) -> concurrent.futures.Future[Any]:
        """Start a task, and before that the workers if they are not running."""
        if self.executor is None:
            self._start_workers()
        return super().submit(task)

    def _start_workers(self) -> None:
        import loky

        cores_per_worker = max(1, loky.cpu_count() // self.workers)
        _LOGGER.info(
            "Starting %d worker processes, with up to %d threads each.",
            self.workers,
            cores_per_worker,
        )
        self.executor = loky.ProcessPoolExecutor(
            self.workers,
            initializer=worker.initialize,
            initargs=(os.getpid(),),
            env=_thread_limits(cores_per_worker) | supervision.marks_for_worker(),
        )
        self._stop = weakref.finalize(self, self.executor.shutdown, kill_workers=True)

    def capacity(self) -> int:
        """Return the number of workers."""
        return self.workers

    def interrupt(self, mark: str) -> None:
        """End the workers, and the solver programs that they have started."""
        self.close()  # loky ends each worker's whole tree of processes
        super().interrupt(mark)  # for programs that have left those trees

    def close(self) -> None:
        """End the workers. The next task starts new ones."""
        if self.executor is not None:
            _LOGGER.info("Stopping the worker processes.")
            self._stop()
            self.executor = None


class DaskPool(Pool):
    """A Dask cluster, whose workers may come and go."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self.client = client
        self._threads = 0
        self._asked_at = -math.inf
        self._had_workers = False
        #: While there is no worker: since when, and when that is next to be said.
        self._empty_since: float | None = None
        self._next_notice = math.inf
        self._notice_given = False

    def _thread_count(self) -> int:
        if time.monotonic() - self._asked_at > _CLUSTER_POLL_SECONDS:
            try:
                self._threads = sum(self.client.nthreads().values())
            except Exception:  # the scheduler is gone; the tasks will fail, and say so
                self._threads = 0
            self._asked_at = time.monotonic()
        return self._threads

    def capacity(self) -> int:
        """Return a little more than the number of threads that the cluster has now."""
        threads = self._thread_count()
        # With spare tasks no worker has to wait, and an adaptive cluster sees a queue.
        return threads + threads // _THREADS_PER_SPARE_TASK + 1

    def report_waiting(self) -> None:
        """Tell the user if the cluster has no worker.

        The study goes on waiting, because a queued or adaptive cluster may yet get workers.
        """
        now = time.monotonic()
        if self._thread_count() > 0:
            if self._notice_given:
                announce("The Dask cluster has a worker, and the study goes on.")
            self._had_workers = True
            self._empty_since = None
            self._notice_given = False
        elif self._empty_since is None:
            self._empty_since = now
            self._next_notice = now + _FIRST_NOTICE_SECONDS
        elif now >= self._next_notice:
            cause = "has lost every worker, and " if self._had_workers else ""
            announce(
                f"The Dask cluster {cause}has had no workers for {now - self._empty_since:.0f} s. "
                "The study is waiting for one. If none is queued, start one, or stop the study "
                "with Ctrl-C; the runs in its store are kept."
            )
            self._next_notice = now + _NOTICE_INTERVAL_SECONDS
            self._notice_given = True

    def interrupt(self, mark: str) -> None:
        """End the solver programs of the tasks under way, on every machine of the cluster."""
        with contextlib.suppress(Exception):
            self.client.run(supervision.end_programs, mark)
        super().interrupt(mark)  # for this machine's programs, should the scheduler be gone


def _thread_limits(cores: int) -> dict[str, str]:
    """Return the environment that keeps a worker to these cores, or to the user's lower limits."""
    environment = {}
    for name in _THREAD_VARIABLES:
        requested = os.environ.get(name, "")
        limit = min(cores, int(requested)) if requested.isdigit() else cores
        environment[name] = str(max(limit, 1))
    return environment


def most_workers() -> int:
    """Return the largest `workers` that this machine allows."""
    return max(_WORKERS_ON_ANY_MACHINE, _WORKERS_PER_CORE * (os.cpu_count() or 1))


def create_pool(workers: int, executor: Any) -> Pool | None:
    """Return the pool for a study's options, or None if the runs are made in this process."""
    if workers > most_workers():
        raise InputError(
            f"workers is {workers:,}, but the limit on this machine is {most_workers()}, because "
            f"each worker is a process with its own memory. It has {os.cpu_count()} cores. For "
            "more runs at once, use a Dask cluster or another executor."
        )
    if executor is None:
        return LocalPool(workers) if workers > 1 else None
    if workers > 1:
        raise InputError("Give either workers or an executor, and not both.")
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        _LOGGER.info("The runs will be made on a Dask cluster.")
        return DaskPool(executor)
    if not hasattr(executor, "submit") or isinstance(executor, type):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    _LOGGER.info("The runs will be made by a %s.", type(executor).__name__)
    return Pool(executor)
