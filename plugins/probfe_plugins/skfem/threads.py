"""Sharing one solve between the cores that this process may use."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

T = TypeVar("T")

_MOST = 4  # the sweeps are bound by memory traffic, which more cores do not widen
_NODES_EACH = 15_000  # below this, handing work over costs more than it saves

_lock = threading.Lock()
_solving = 0
_limiter: Any = None


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_MOST - 1, "probfe-solve")


@contextlib.contextmanager
def cores() -> Iterator[int]:
    """As many as BLAS may use, so that a worker's limit holds for us too.

    BLAS gets one meanwhile: its products here are small, and its idle threads spin on the cores.
    """
    global _solving, _limiter
    with _lock:
        allowed = min((each["num_threads"] for each in _blas().info()), default=1)
        if not _solving:
            _limiter = _blas().limit(limits=1)
        _solving += 1
    try:
        # A solve on another thread is one of several that already share the cores.
        yield allowed if threading.current_thread() is threading.main_thread() else 1
    finally:
        with _lock:
            _solving -= 1
            if not _solving:
                _limiter.restore_original_limits()


def worthwhile(allowed: int, nodes: int) -> int:
    return max(1, min(allowed, _MOST, nodes // _NODES_EACH))


def together(function: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """`function` on each part at the same time. The compiled loops release the interpreter."""
    others = [_helpers(os.getpid()).submit(function, part) for part in parts[1:]]
    return [function(parts[0]), *(each.result() for each in others)]
