"""Places to run a model: our own worker processes, any executor, or a Dask cluster."""

import concurrent.futures
import contextlib
import os
import time
import weakref
from typing import Any

from probfe.errors import InputError
from probfe.execution import processes, worker

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Pool:
    """A `concurrent.futures` executor that belongs to the user."""

    #: Whether it can be started again after a worker has died.
    renewable = False

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        #: Threads share the model itself, so it need not be copied.
        self.shares_memory = isinstance(executor, concurrent.futures.ThreadPoolExecutor)

    def submit(self, *arguments: Any) -> concurrent.futures.Future[Any]:
        return self.executor.submit(worker.work, *arguments)

    def width(self) -> int:
        """How many tasks to keep under way."""
        return getattr(self.executor, "_max_workers", None) or 4 * (os.cpu_count() or 1)

    def interrupt(self, token: str) -> None:
        """End the solver programs of the tasks under way."""
        processes.end_programs(token)

    def close(self) -> None:
        """Let go of what this object started."""


class LocalPool(Pool):
    """Worker processes on this machine, which share its cores between them."""

    renewable = True

    def __init__(self, workers: int) -> None:
        super().__init__(None)
        self.workers = workers

    def submit(self, *arguments: Any) -> concurrent.futures.Future[Any]:
        if self.executor is None:
            import loky

            share = max(1, loky.cpu_count() // self.workers)
            asked = {name: os.environ.get(name, "") for name in _THREAD_LIMITS}
            limits = {k: min(share, int(v)) if v.isdigit() else share for k, v in asked.items()}
            self.executor = loky.ProcessPoolExecutor(
                self.workers,
                initializer=worker.serve,
                initargs=(os.getpid(),),
                env={name: str(max(limit, 1)) for name, limit in limits.items()},
            )
            self._stop = weakref.finalize(self, self.executor.shutdown, kill_workers=True)
        return super().submit(*arguments)

    def width(self) -> int:
        return self.workers

    def interrupt(self, token: str) -> None:
        self.close()  # loky ends each worker's whole tree of processes

    def close(self) -> None:
        if self.executor is not None:
            self._stop()
            self.executor = None


class DaskPool(Pool):
    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self.client = client
        self._threads, self._asked = 0, -float("inf")

    def width(self) -> int:
        if time.monotonic() - self._asked > 2:
            with contextlib.suppress(Exception):  # if the cluster is gone, the tasks will say so
                self._threads = sum(self.client.nthreads().values())
            self._asked = time.monotonic()
        # Some to spare, so that no worker waits and an adaptive cluster sees a queue.
        return self._threads + self._threads // 4 + 1

    def interrupt(self, token: str) -> None:
        with contextlib.suppress(Exception):
            self.client.run(processes.end_programs, token)


def pool_for(workers: int, executor: Any) -> Pool | None:
    """None means that runs are made in this process."""
    if executor is None:
        return LocalPool(workers) if workers > 1 else None
    if workers > 1:
        raise InputError("Give either workers or an executor, and not both.")
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        return DaskPool(executor)
    if not hasattr(executor, "submit") or isinstance(executor, type):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    return Pool(executor)
