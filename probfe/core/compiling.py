"""Compile loops with numba, also where the machine code cannot be saved."""

import contextlib
import functools
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

_OWN_PACKAGES = ("probfe", "probfe_plugins", "probfe_models")


def jit_compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like `numba.njit(**options)` that saves the machine code if it can.

    numba saves the code in NUMBA_CACHE_DIR, beside the function's source, or in the user's home
    folder. With its own `cache=True`, it fails if it can write to none of those. With this
    decorator, each process then compiles the function again, which only costs time.

    Parameters
    ----------
    **options
        The options of `numba.njit`, other than `cache`.

    Returns
    -------
    callable
        The decorator.
    """
    from numba import njit  # it is slow to import, and most studies do not need it

    def decorate(function: Callable[..., Any]) -> Any:
        source_folder = Path(function.__code__.co_filename).parent
        try:
            compiled = njit(cache=_may_save(source_folder), **options)(function)
        except RuntimeError:  # numba has no narrower exception for "no locator available"
            return njit(**options)(function)
        _renew_with_neighbours(compiled, function.__module__)
        if function.__module__.partition(".")[0] in _OWN_PACKAGES:
            _load_without_compiler(compiled)
        return compiled

    return decorate


def _renew_with_neighbours(compiled: Any, module_name: str) -> None:
    """Have the saved code renewed also when a module that it takes functions from is edited.

    numba looks only at the function's own file, although the machine code includes all that the
    function calls. This relies on numba's internals, and does nothing if they differ.
    """
    with contextlib.suppress(AttributeError, KeyError, OSError):
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _checksums_of_neighbours(module_name)


@functools.cache
def _checksums_of_neighbours(module_name: str) -> tuple[int, ...]:
    """Return a checksum of each module of the same package that one uses, directly or not."""
    package = module_name.rpartition(".")[0]
    names = [module_name]
    for name in names:  # the list grows as modules are found
        for value in list(vars(sys.modules[name]).values()):
            is_module = isinstance(value, ModuleType)
            origin = str(value.__name__ if is_module else getattr(value, "__module__", ""))
            if package and origin.rpartition(".")[0] == package and origin not in names:
                names.append(origin)
    files = [Path(str(sys.modules[name].__file__)) for name in sorted(names[1:])]
    return tuple(zlib.crc32(file.read_bytes()) for file in files)


def _load_without_compiler(compiled: Any) -> None:
    """Let a function load its saved machine code without preparing numba's compiler first.

    numba prepares all that it can compile, even if it then compiles nothing. That takes longer than
    a solve on a small mesh. Code that works on numbers and arrays, as probfe's own does, needs only
    numba's runtime library. This relies on numba's internals, and does nothing if they differ.
    """
    try:
        from numba.core.runtime import rtsys

        cache = compiled._cache
        load, guard = cache._load_overload, cache._guard_against_spurious_io_errors
        initialize = rtsys.initialize
    except (ImportError, AttributeError):
        return

    def load_overload(signature: Any, context: Any) -> Any:
        initialize(context)
        with guard():
            return load(signature, context)

    cache.load_overload = load_overload


def _may_save(source_folder: Path) -> bool:
    """Return False if numba would create a folder that is named "~" in the working folder.

    It does that when the user has no home folder at all, and it has no other place to write to.
    """
    has_home = os.path.expanduser("~") != "~"  # noqa: PTH111 - Path's would raise
    has_own_place = "NUMBA_CACHE_DIR" in os.environ or os.access(source_folder, os.W_OK)
    return has_home or has_own_place
