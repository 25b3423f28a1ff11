"""The digests by which a folder of format version 1 knows its study. They must never change."""

import dataclasses
import functools
import hashlib
import os
import pickle
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mixbf._study.digest import SCALARS
from pymc_mixbf._study.values import is_data, is_lazy
from pymc_mixbf.epidemics._tabular import Tabular

_VALUES = *SCALARS, tuple, np.generic, np.ndarray, pd.Series, pd.DataFrame, functools.partial
_CONTAINERS = list, dict, set


class Digest(NamedTuple):
    text: str
    missed: str  # the type of a part whose values it does not cover, or ""


class Digests(NamedTuple):
    models: Digest
    context: Digest
    options: Digest
    items: list[Digest]


def digests(models: Any, settings: Any, items: Mapping[Any, Any]) -> Digests:
    """They cover objects' caches too, so take them before anything else reads the data."""
    of_items = [digest(item) for item in items.items()]
    return Digests(digest(models), digest(models, containers=True), digest(settings), of_items)


def digest(value: Any, *, containers: bool = False) -> Digest:
    hashed, walk = hashlib.sha256(), _Walk(containers)
    for part in walk.parts(value):
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        hashed.update(len(data).to_bytes(8) + data)
    return Digest(hashed.hexdigest()[:32], type(walk.missed[0]).__name__ if walk.missed else "")


def _is_missed(value: Any) -> bool:
    """Whether the walk, or pickle, passes over values that it holds or stands for."""
    match value:
        case xr.DataArray() | xr.Variable():
            return bool(value.copy(deep=False).encoding.get("source") or value.chunks)
        case os.PathLike():
            return os.path.exists(value)
        case np.ndarray():
            return np.ma.isMaskedArray(value) and value.dtype.hasobject
        case pd.api.extensions.ExtensionArray():
            return True
        case pd.DataFrame() | pd.Series():
            return bool(value.attrs)
        case list() | tuple():
            return bool(getattr(value, "__dict__", None))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        declared = {*dir(type(value)), *(field.name for field in dataclasses.fields(value))}
        return not declared.issuperset(getattr(value, "__dict__", ()))
    return is_lazy(value)


def _has_codes(labels: Any) -> bool:
    """Whether it has codes that do not follow from its values."""
    if isinstance(labels, pd.MultiIndex):
        return any(_has_codes(x) or not x.is_monotonic_increasing for x in labels.levels)
    return isinstance(labels.dtype, pd.CategoricalDtype)


class _Walk:
    def __init__(self, containers: bool) -> None:
        self._followed = (*_VALUES, *_CONTAINERS) if containers else _VALUES
        self._open: set[int] = set()
        self.missed: list[Any] = []

    def parts(self, value: Any) -> Iterator[str | bytes]:
        if isinstance(value, np.generic):
            value = value.item()
        self.missed += [value] * _is_missed(value)
        yield type(value).__name__
        if isinstance(value, SCALARS):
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
                return sorted(digest(member).text for member in value)
            case np.ndarray():
                return value.tolist()
            case pd.DataFrame():
                return list(value.items())
            case pd.Series():
                self.missed += [part for part in (value.array, value.index) if _has_codes(part)]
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
            has_slots = isinstance(object.__getstate__(value), tuple)
            self.missed += [value] * (has_slots and not isinstance(value, Tabular))
            return vars(value), type(value).__call__ if callable(value) else None
        try:
            return [pickle.dumps(value, protocol=5)]
        except Exception:
            self.missed.append(value)
            return []

    def _used(self, function: FunctionType) -> list[Any]:
        scope = function.__globals__
        values = [scope[name] for name in _names(function.__code__) if name in scope]
        values += [cell.cell_contents for cell in function.__closure__ or ()]
        self.missed += [
            value
            for value in values
            if (is_data(value) or dataclasses.is_dataclass(type(value)))
            and not isinstance(value, self._followed)
        ]
        return [
            value
            for value in values
            if isinstance(value, self._followed)
            or (isinstance(value, FunctionType) and value.__globals__ is scope)
        ]


def _names(code: CodeType) -> list[str]:
    inner = [const for const in code.co_consts if isinstance(const, CodeType)]
    return [*code.co_names, *(name for const in inner for name in _names(const))]
