"""What runs on a worker, be it a process of ours, of an executor or of a Dask cluster."""

import contextlib
import os
import pickle
import signal
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from probfe.errors import DomainError, InputError
from probfe.execution import processes
from probfe.execution.runs import Run, run_once
from probfe.model import Model

_MOST_MODELS = 2
_local = threading.local()  # a model need not be safe to share between threads


def work(
    token: str,
    model: Model | bytes | None,
    points: Sequence[Mapping[str, float]],
    retries: int,
    exact: bool,
) -> list[Run] | None:
    """Run the model known as `token`. None means that it has to be sent first."""
    processes.owner.set(token)
    if isinstance(model, Model):
        return [run_once(model, point, retries, exact) for point in points]
    known = vars(_local).setdefault("models", {})
    if token not in known:
        if model is None:
            return None
        while len(known) >= _MOST_MODELS:
            del known[next(iter(known))]
        try:
            known[token] = pickle.loads(model)  # noqa: S301 - from the driver, never from a file
        except Exception as error:
            raise InputError(
                f"A worker cannot load the model: {type(error).__name__}: {error}. "
                "Install the same packages on the workers as here."
            ) from None
    return [_portable(run_once(known[token], point, retries, exact)) for point in points]


def _portable(run: Run) -> Run:
    """Without the model's own exception, which may not survive the journey."""
    if run._cause is None:
        return run
    return replace(run, _cause=DomainError("") if isinstance(run._cause, DomainError) else None)


def serve(driver: int) -> None:
    """Start one of our own worker processes."""
    signal.signal(signal.SIGINT, lambda *_: None)  # the driver answers Ctrl-C, and ends us
    threading.Thread(target=_follow, args=(driver,), daemon=True).start()


def _follow(driver: int) -> None:
    """If the driver is killed, nobody is left to take a result."""
    import psutil

    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(driver)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    processes.end_programs()
    os._exit(1)
