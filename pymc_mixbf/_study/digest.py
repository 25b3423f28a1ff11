"""Digests of data and models that agree between processes, for knowing a study again.

A study's folder keeps them, so a change to any digest needs a new version of its format.
"""

import copyreg
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pymc_mixbf._study.values import is_data, values_of

SCALARS = type(None), bool, int, float, complex, str, bytes, range
_SETTINGS = *SCALARS, tuple, frozenset, functools.partial, FunctionType, type, ModuleType, np.ufunc
_WITHOUT = " without "
_ADDRESS = re.compile("0x[0-9a-fA-F]+")


def digest(value: Any, *, context: bool = False) -> str:
    """A function counts with its code, and with the values and functions that it refers to.

    The lists, dicts and other objects that it refers to count only with `context`, since they may
    as well be a log or a cache as a setting.
    """
    walk = _Walk(context)
    found = walk.digest(value, required=True).hex()[:32]
    return found + _WITHOUT + min(walk.unread) if walk.unread else found


def unread(digest: str) -> str:
    """The type of a part whose value could not be read, and so is not in the digest, or ""."""
    return digest.partition(_WITHOUT)[2]


def as_path(data: Any) -> Any:
    """A data set that is the name of a file counts with the file's bytes, as any path does."""
    return Path(data) if isinstance(data, str) and os.path.isfile(data) else data


class _Walk:
    def __init__(self, context: bool) -> None:
        self._context = context
        self._seen: dict[tuple[int, bool], tuple[Any, bytes]] = {}  # holding it keeps its id
        self.unread: set[str] = set()

    def digest(self, value: Any, required: bool) -> bytes:
        """What is not `required` may be a model's log or lock, and counts only if it is at hand."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if type(value) in SCALARS:
            return repr(value).encode(errors="surrogatepass")
        key = id(value), required
        if key not in self._seen:
            self._seen[key] = value, b"itself"
            hashed = hashlib.sha256()
            try:
                for part in self._parts(value, required):
                    hashed.update(len(part).to_bytes(8))
                    hashed.update(part)
            except Exception:  # such as a generator, a connection or a lock
                self.unread |= {type(value).__name__} if required else set()
            self._seen[key] = value, hashed.digest()
        return self._seen[key][1]

    def _parts(self, value: Any, required: bool) -> Iterator[bytes]:
        if isinstance(value, os.PathLike):
            yield os.fsencode(value)
            if required and os.path.isfile(value):
                with open(value, "rb") as file:
                    yield hashlib.file_digest(file, "sha256").digest()
            elif required and os.path.isdir(value):
                self.unread.add("folder")
        elif type(value) in (set, frozenset):
            yield b"set"
            yield from sorted(self.digest(member, required) for member in value)
        else:
            held, beside = self._children(value, required)
            yield from (self.digest(child, required) for child in held)
            yield from (self.digest(child, required=False) for child in beside)

    def _children(self, value: Any, required: bool) -> tuple[Any, Any]:
        """The parts that make up its value, and others that may bear on it."""
        kind = type(value)
        if kind in (list, tuple, dict):
            return [kind.__name__, *(value.items() if kind is dict else value)], ()
        if kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            return _of_array(np.asarray(value)), ()
        match value:
            case np.ma.MaskedArray():
                return ["masked", np.asarray(value), np.ma.getmaskarray(value)], ()
            case functools.partial():
                return [value.func, value.args, value.keywords], ()
            case MethodType():
                return [value.__func__, value.__self__], ()
            case FunctionType() if _is_ours(value):
                return [value.__qualname__], _closure(value).values()
            case FunctionType():
                return [value.__code__], [
                    value.__defaults__,
                    value.__kwdefaults__,
                    *self._used(value),
                ]
            case CodeType():
                return [value.co_code, value.co_consts, value.co_names], ()
            case ModuleType():
                return [value.__name__], ()
            case type():
                return [value.__name__], self._members(value)
        own = [] if _is_installed(kind) else [kind, _attributes(value)]
        if (values := values_of(value)) is not None:
            return [values], own
        if _is_ours(kind) and hasattr(value, "__dict__"):  # its slots hold only remarks
            return [kind, _uncached(value, vars(value))], ()
        if isinstance(value, Mapping):
            return [kind, *value.items()], own
        if not (required or own or is_data(value) or _package(kind) in sys.stdlib_module_names):
            # A library's object, such as a prior or a compiled function, may hold a counter or a
            # random state that differs in each process.
            return [kind, _ADDRESS.sub("", repr(value)), getattr(value, "__wrapped__", None)], ()
        if hasattr(kind, "__array__"):  # such as an HDF5 data set, which cannot be pickled
            with suppress(TypeError):
                return [kind, np.asarray(value), _pickled(value)], own
            return [kind, np.asarray(value)], own
        return [kind, _pickled(value)], own

    def _used(self, function: FunctionType) -> Iterator[Any]:
        scope = function.__globals__
        used = {name: scope[name] for name in _globals(function.__code__) if name in scope}
        used |= _closure(function)
        for name, value in used.items():
            if isinstance(value, FunctionType) and value.__globals__ is not scope:
                inner = inspect.unwrap(value)  # a library's decorator may hide the user's code
                is_users = isinstance(inner, FunctionType) and not _is_installed(inner)
                yield name, inner if is_users else value.__name__
            elif self._context or isinstance(value, _SETTINGS) or is_data(value):
                yield name, value

    def _members(self, kind: type) -> Iterator[Any]:
        """The methods of a user's class, and with the context its other attributes."""
        for base in kind.__mro__:
            for name, member in vars(base).items():
                if name == "__call__" and isinstance(member, FunctionType):
                    yield member
                elif _is_installed(base) or name == "_abc_impl":
                    continue
                elif isinstance(code := _function_of(member), FunctionType):
                    if not name.startswith("__") or name in ("__getitem__", "__getattr__"):
                        yield name, code
                elif self._context and not name.startswith("__"):
                    yield name, member


def _of_array(array: np.ndarray) -> list[Any]:
    if array.dtype.names:  # the bytes between fields are arbitrary
        return [(name, array[name]) for name in array.dtype.names]
    if array.dtype.hasobject:
        return [array.shape, *array.ravel().tolist()]
    if array.dtype.char in "gG":  # so are some bytes of a long double
        array = array.astype(str)
    return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]


def _pickled(value: Any) -> Any:
    """What pickle would keep of it, which covers slots and the state of compiled classes."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):  # only its name, as for a function with a cache
        return reduced, getattr(value, "__wrapped__", None)
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    return arguments, _uncached(value, state), list(items or ()), list(pairs or ())


def _closure(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _attributes(value: Any) -> Any:
    """All of them, whatever its own `__getstate__` leaves out."""
    return _uncached(value, object.__getstate__(value))


def _uncached(value: Any, state: Any) -> Any:
    """Without what a cached property has stored, which a model's first run may have added."""
    if type(state) is not dict:
        return state
    cached = {name for name in state if _is_cached(getattr(type(value), str(name), None))}
    return {name: member for name, member in state.items() if name not in cached} or None


def _is_cached(member: Any) -> bool:
    return type(member).__name__ == "cached_property"


def _function_of(member: Any) -> Any:
    """The function behind a property, a static method or a class method."""
    if _is_cached(member):
        return getattr(member, "func", None)
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    return member.fget if isinstance(member, property) else member


def _package(value: type | FunctionType) -> str:
    """Where its code is. A decorator's function takes the `__module__` of the one that it wraps."""
    module = value.__module__ if isinstance(value, type) else value.__globals__.get("__name__")
    return str(module).partition(".")[0]


def _is_ours(value: type | FunctionType) -> bool:
    """This package's code changes with each release, and must not make a study look new."""
    return _package(value) == "pymc_mixbf"


def _is_installed(value: type | FunctionType) -> bool:
    """Whether a library defines it, and not the user."""
    package = _package(value)
    folders = Path(getattr(sys.modules.get(package), "__file__", None) or "").parts
    installed = package != "__main__" and not {"site-packages", "dist-packages"}.isdisjoint(folders)
    return installed or package in sys.stdlib_module_names or _is_ours(value)


def _globals(code: CodeType) -> Iterator[str]:
    loads = "LOAD_GLOBAL", "LOAD_NAME"
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in loads)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals(constant)
