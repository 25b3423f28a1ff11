"""Datasets to netCDF groups and back, whatever their names, labels and attributes hold.

What netCDF can store is stored as it is, so that any netCDF reader makes sense of the file.
"""

import datetime
import json
import re
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

_ATTRS = "json_attrs"  # all attributes in one, since netCDF has no dict, None or bool
_JSON_VALUES = "json_values"  # marks an array whose elements are each a JSON text
_LEVELS = "json_levels"  # the levels of each MultiIndex
_UNSAFE_IN_NAME = re.compile(r"[%/\x00-\x1f\x7f]|^\W| $")
_UNSAFE_IN_TEXT = re.compile("[\x00\ud800-\udfff]")
_TAGGED: dict[str, Callable[..., Any]] = {
    "$tuple": lambda *items: items,
    "$date": datetime.date.fromisoformat,
    "$timestamp": pd.Timestamp,
    "$period": pd.Period,
    "$interval": pd.Interval,
}


def write_groups(path: Path, attrs: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    """Write `groups` by their paths, under a root that has only `attrs`."""
    encoded = {name: _encode(dataset) for name, dataset in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **encoded})
    tree.to_netcdf(path, engine="h5netcdf")


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Every group that `write_groups` was given, in memory."""
    with xr.open_datatree(path, engine="h5netcdf", mask_and_scale=False) as tree:
        return {
            node.path[1:]: _decode(node.to_dataset(inherit=False).load())
            for node in tree.descendants
            if _ATTRS in node.attrs
        }


def _encode(dataset: xr.Dataset) -> xr.Dataset:
    levels = {
        str(dim): list(index.names)
        for dim, index in dataset.indexes.items()
        if dim in dataset.dims and isinstance(index, pd.MultiIndex)
    }
    dataset = dataset.reset_index(list(levels))
    return xr.Dataset(
        {_quote(name): _encode_variable(array.variable) for name, array in dataset.items()},
        {_quote(name): _encode_variable(array.variable) for name, array in dataset.coords.items()},
        {_ATTRS: _dumps(dataset.attrs), **({_LEVELS: _dumps(levels)} if levels else {})},
    )


def _decode(dataset: xr.Dataset) -> xr.Dataset:
    decoded = xr.Dataset(
        {unquote(str(name)): _decode_variable(a.variable) for name, a in dataset.items()},
        {unquote(str(name)): _decode_variable(a.variable) for name, a in dataset.coords.items()},
        _loads(dataset.attrs[_ATTRS]),
    )
    return decoded.set_index(_loads(dataset.attrs.get(_LEVELS, "{}")))


def _encode_variable(variable: xr.Variable) -> xr.Variable:
    values = np.asarray(variable.data)
    attrs: dict[str, Any] = {_ATTRS: _dumps(variable.attrs)} if variable.attrs else {}
    encoding: dict[str, Any] = {}
    if values.dtype.kind in "OUT":
        values = values.astype(object)
        if not all(isinstance(x, str) and not _UNSAFE_IN_TEXT.search(x) for x in values.flat):
            values, attrs[_JSON_VALUES] = _each(_dumps, values), 1
        if not values.size:
            values = values.astype(str)
    elif values.dtype.kind in "fiub":
        encoding["_FillValue"] = None
        if values.size > 1000:
            encoding.update(zlib=True, complevel=1, shuffle=True, fletcher32=True)
    return xr.Variable([_quote(dim) for dim in variable.dims], values, attrs, encoding)


def _decode_variable(variable: xr.Variable) -> xr.Variable:
    values = variable.to_numpy()
    if _JSON_VALUES in variable.attrs:
        values = _each(_loads, values)
    dims = [unquote(str(dim)) for dim in variable.dims]
    return xr.Variable(dims, values, _loads(variable.attrs.get(_ATTRS, "{}")))


def _quote(name: Hashable) -> str:
    return _UNSAFE_IN_NAME.sub(lambda m: "".join(f"%{b:02X}" for b in m[0].encode()), str(name))


def _each(function: Callable[[Any], Any], values: np.ndarray) -> np.ndarray:
    return np.fromiter(map(function, values.flat), object, values.size).reshape(values.shape)


def _dumps(value: Any) -> str:
    return json.dumps(_jsonable(value))


def _loads(text: str) -> Any:
    return json.loads(text, object_hook=_untagged)


def _jsonable(value: Any) -> Any:
    match value:
        case None | bool() | int() | float() | str():
            return value
        case np.number() | np.bool_() | np.ndarray():
            return _jsonable(value.tolist())
        case Mapping():
            return {str(key): _jsonable(item) for key, item in value.items()}
        case list():
            return [_jsonable(item) for item in value]
        case tuple():
            return {"$tuple": [_jsonable(item) for item in value]}
        case datetime.datetime():
            return {"$timestamp": [value.isoformat()]}
        case datetime.date():
            return {"$date": [value.isoformat()]}
        case pd.Period():
            return {"$period": [str(value), value.freqstr]}
        case pd.Interval():
            return {"$interval": _jsonable([value.left, value.right, value.closed])}
    return str(value)


def _untagged(entry: dict[str, Any]) -> Any:
    tag = next(iter(entry), "")
    return _TAGGED[tag](*entry[tag]) if len(entry) == 1 and tag in _TAGGED else entry
