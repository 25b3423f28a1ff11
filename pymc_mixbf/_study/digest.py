"""Digests of data and models that agree between processes, for knowing a study again."""

import dataclasses
import functools
import hashlib
import pickle
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_SCALARS = type(None), bool, int, float, complex, str, bytes, range
_VALUES = *_SCALARS, tuple, np.generic, np.ndarray, pd.Series, pd.DataFrame, functools.partial
_CONTAINERS = list, dict, set


def digest(value: Any, *, containers: bool = False) -> str:
    """A function counts with its code, and with the values and functions that it refers to.

    The lists, dicts and sets that it refers to count only with `containers`, since they may as
    well be a log or a cache as a setting.
    """
    hashed = hashlib.sha256()
    for part in _Walk(containers).parts(value):
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        hashed.update(len(data).to_bytes(8) + data)
    return hashed.hexdigest()[:32]


class _Walk:
    def __init__(self, containers: bool) -> None:
        self._followed = (*_VALUES, *_CONTAINERS) if containers else _VALUES
        self._open: set[int] = set()

    def parts(self, value: Any) -> Iterator[str | bytes]:
        if isinstance(value, np.generic):
            value = value.item()
        yield type(value).__name__
        if isinstance(value, _SCALARS):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.dtype} {value.shape}"
            yield np.asarray(value).tobytes()
            if np.ma.isMaskedArray(value):
                yield np.ma.getmaskarray(value).tobytes()
        elif id(value) not in self._open:
            self._open.add(id(value))
            for child in self._children(value):
                yield from self.parts(child)
            self._open.remove(id(value))
            yield "end"

    def _children(self, value: Any) -> Any:
        match value:
            case list() | tuple():
                return value
            case set() | frozenset():
                return sorted(map(digest, value))
            case np.ndarray():
                return value.tolist()
            case pd.DataFrame():
                return list(value.items())
            case pd.Series():
                return value.index.to_numpy(), value.to_numpy()
            case Mapping():
                return list(value.items())
            case functools.partial():
                return value.func, value.args, value.keywords
            case MethodType():
                return value.__func__, value.__self__
            case FunctionType():
                return value.__code__, value.__defaults__, value.__kwdefaults__, self._used(value)
            case CodeType():
                return value.co_code, value.co_consts, value.co_names
            case type() | ModuleType():
                return [value.__name__]
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        if getattr(value, "__dict__", None):
            return vars(value), type(value).__call__ if callable(value) else None
        try:
            return [pickle.dumps(value, protocol=5)]
        except Exception:  # such as a lock or an open file, which has no content to compare
            return []

    def _used(self, function: FunctionType) -> list[Any]:
        scope = function.__globals__
        values = [scope[name] for name in _names(function.__code__) if name in scope]
        values += [cell.cell_contents for cell in function.__closure__ or ()]
        return [
            value
            for value in values
            if isinstance(value, self._followed)
            or (isinstance(value, FunctionType) and value.__globals__ is scope)
        ]


def _names(code: CodeType) -> list[str]:
    inner = [const for const in code.co_consts if isinstance(const, CodeType)]
    return [*code.co_names, *(name for const in inner for name in _names(const))]
