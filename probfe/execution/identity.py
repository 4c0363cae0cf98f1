"""A fingerprint of all that a model's answers depend on, so that a store never gives stale ones.

Users' own functions count by their compiled code and by every value that they refer to. Installed
libraries count by their version, or by their source where they state none.
"""

import dis
import functools
import hashlib
import importlib.util
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from probfe.errors import InputError
from probfe.files import file_digest
from probfe.model import Model

_OURS = ("probfe", "probfe_plugins", "probfe_models")
_STANDARD = Path(sysconfig.get_path("stdlib"))

# A model may change itself as it runs, by counting calls or filling a cache. It is still the same
# model, so its later fingerprints lead back to the first.
_grown_from: dict[str, str] = {}


def identify(model: Model) -> str:
    found = _fingerprint(model)
    return _grown_from.get(found, found)


def note_own_changes(model: Model, identity: str) -> None:
    """Call this straight after runs of the model that had `identity`."""
    _grown_from[_fingerprint(model)] = identity


def _fingerprint(model: Model) -> str:
    digest = hashlib.sha256()
    try:
        for piece in _Walk().pieces(model):
            digest.update(b"%d:" % len(piece) + piece)
    except RecursionError:
        raise InputError(
            "store: the model is too deeply nested to tell whether it has changed. "
            "Derive it from probfe.Model, and write identity()."
        ) from None
    return digest.hexdigest()[:32]


@functools.cache
def _library(name: str) -> str | None:
    """What stands for an installed module; None for one of the user's own."""
    top, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None)
    if file is None:
        return top if top in sys.stdlib_module_names else None
    path = Path(file)
    if top not in _OURS and not {"site-packages", "dist-packages"} & set(path.parts):
        return top if path.is_relative_to(_STANDARD) else None
    if version := getattr(sys.modules.get(top), "__version__", None):
        return f"{top} {version}"
    files = sorted(path.parent.glob("*.py")) if sys.modules[name].__package__ else [path]
    return " ".join([top, *map(file_digest, files)])


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Walk:
    def __init__(self) -> None:
        self._open: list[int] = []
        self._done: dict[int, Any] = {}

    def pieces(self, thing: Any) -> Iterator[bytes]:
        if thing is None or type(thing) in (bool, int, float, complex, str) or thing is Ellipsis:
            yield ascii(thing).encode()
        elif isinstance(thing, bytes):
            yield thing
        elif isinstance(thing, PurePath):
            yield ascii(str(thing)).encode()
        elif isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            yield f"{thing.dtype}{thing.shape}".encode()
            yield thing.tobytes()
        elif id(thing) in self._open or id(thing) in self._done:
            yield b"as above"
        else:
            if isinstance(thing, type | types.FunctionType):
                self._done[id(thing)] = thing
            self._open.append(id(thing))
            yield b"("
            for part in self._parts(thing):
                yield from self.pieces(part)
            yield b")"
            self._open.pop()

    def _parts(self, thing: Any) -> list[Any]:
        if type(thing) in (list, tuple):
            return list(thing)
        if isinstance(thing, set | frozenset):
            return sorted(b"".join(self.pieces(each)) for each in thing)
        if type(thing) in (dict, types.MappingProxyType):
            return sorted(
                thing.items(), key=lambda item: item[0] if isinstance(item[0], str) else ""
            )
        if isinstance(thing, types.ModuleType):
            return [_library(thing.__name__) or "a module of the user's"]
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, property | functools.cached_property | staticmethod | classmethod):
            return [getattr(thing, key, None) for key in ("fget", "func", "__func__")]
        if isinstance(thing, type):
            if library := _library(thing.__module__):
                return [library, thing.__qualname__]
            skipped = ("__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl")
            members = {k: v for k, v in vars(thing).items() if k not in skipped}
            return [thing.__bases__, {k: v for k, v in members.items() if "__dataclass" not in k}]
        if isinstance(thing, Model):
            own = thing.identity()
            if own is not thing:
                return [own]
        if hasattr(type(thing), "py_func") or "__wrapped__" in getattr(thing, "__dict__", ()):
            return [type(thing), getattr(thing, "py_func", None) or thing.__wrapped__]
        return self._state(thing)

    def _state(self, thing: Any) -> list[Any]:
        """What copying the object would carry over."""
        try:
            recipe = thing.__reduce_ex__(4)
        except Exception:  # a lock, an open file, a handle of a compiled library
            return [type(thing), getattr(thing, "__name__", None), getattr(thing, "__dict__", None)]
        if isinstance(recipe, str):
            return [type(thing), recipe]
        return [type(thing), *recipe[1:3], *(list(each or ()) for each in recipe[3:5])]

    def _function(self, function: types.FunctionType) -> list[Any]:
        held = []
        for cell in function.__closure__ or ():
            try:
                held.append(cell.cell_contents)
            except ValueError:
                held.append(None)
        parts = [function.__defaults__, function.__kwdefaults__, held, vars(function)]
        if library := _library(function.__globals__.get("__name__", "")):
            return [library, function.__qualname__, function.__code__.co_name, *parts]
        codes = list(_codes(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        steps = [step for code in codes for step in dis.get_instructions(code)]
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {k: v for k, v in function.__globals__.items() if k in loaded}
        imported = sorted({step.argval for step in steps if step.opname == "IMPORT_NAME"})
        members = [_members(each, names, ()) for each in (*used.values(), *held)]
        return [function.__code__, *parts, used, members, [_source(name) for name in imported]]


def _members(module: Any, names: list[str], within: tuple[Any, ...]) -> Mapping[str, Any] | None:
    """What a function may take from one of the user's own modules."""
    if not isinstance(module, types.ModuleType) or _library(module.__name__) or module in within:
        return None
    found = {name: vars(module)[name] for name in names if name in vars(module)}
    return {k: [v, _members(v, names, (*within, module))] for k, v in found.items()}


def _source(name: str) -> str | None:
    """The contents of a module that a function imports as it runs."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None or not spec.has_location or name.partition(".")[0] in sys.stdlib_module_names:
        return None
    return file_digest(Path(str(spec.origin)))
