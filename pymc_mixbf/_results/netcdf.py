"""Datasets to netCDF groups and back, whatever their names, labels and attributes hold.

What netCDF can store is stored as it is, so that any netCDF reader makes sense of the file.
"""

import datetime
import io
import json
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

_ATTRS = "json_attrs"  # all attributes in one, since netCDF has no dict, None or bool
_JSON_VALUES = "json_values"  # marks an array whose elements are each a JSON text
_LEVELS = "json_levels"  # the levels of each MultiIndex
_UNSAFE_IN_NAME = re.compile(r"[%/\x00-\x1f\x7f]|^\W| $")
_UNSAFE_IN_TEXT = re.compile("[\x00\ud800-\udfff]")
_TIME_TYPE = "numpy_dtype"  # marks integers that are the ticks of a datetime64 or timedelta64
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def to_bytes(attrs: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> bytes:
    """A file of `groups` by their paths, under a root that has only `attrs`.

    It is made in memory, because HDF5 crashes the process after a write to disk has failed.
    """
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attrs)
        for name, dataset in groups.items():
            store = xr.backends.H5NetCDFStore(file.create_group(name), mode="w")
            _encode(dataset).dump_to_store(store)
    return buffer.getvalue()


def read_groups(content: bytes) -> dict[str, xr.Dataset]:
    """Every group that `to_bytes` was given."""
    raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False}
    with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", **raw) as tree:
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
    if values.dtype == object and isinstance(variable, xr.IndexVariable):
        values = np.asarray(variable.to_index(), object)  # older xarray gives zoned times as ticks
    attrs: dict[str, Any] = {_ATTRS: _dumps(variable.attrs)} if variable.attrs else {}
    encoding: dict[str, Any] = {}
    if values.dtype.kind in "OUT":
        values = values.astype(object)
        if not all(isinstance(x, str) and not _UNSAFE_IN_TEXT.search(x) for x in values.flat):
            values, attrs[_JSON_VALUES] = _each(_dumps, values), 1
        if not values.size:
            values = values.astype(str)
    elif values.dtype.kind in "Mm":
        unit = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        attrs |= {_TIME_TYPE: str(values.dtype), "units": unit}
        if values.dtype.kind == "M":
            attrs |= {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        values = values.astype(np.int64)
    elif values.dtype.kind in "fiub":
        encoding["_FillValue"] = None
        if values.size > 1000:
            encoding.update(zlib=True, complevel=1, shuffle=True, fletcher32=True)
    return xr.Variable([_quote(dim) for dim in variable.dims], values, attrs, encoding)


def _decode_variable(variable: xr.Variable) -> xr.Variable:
    values = variable.to_numpy()
    if _JSON_VALUES in variable.attrs:
        values = _each(_loads, values)
    elif _TIME_TYPE in variable.attrs:
        values = values.astype(variable.attrs[_TIME_TYPE])
    elif "units" in variable.attrs:
        values = _times_of_version_1(values, variable.attrs["units"])
    dims = [unquote(str(dim)) for dim in variable.dims]
    return xr.Variable(dims, values, _loads(variable.attrs.get(_ATTRS, "{}")))


def _times_of_version_1(counts: np.ndarray, units: str) -> np.ndarray:
    """Counts of `units`, such as "days since 1665-06-01 00:00:00", as xarray writes times."""
    unit, _, origin = units.partition(" since ")
    codes = {"days": "D", "hours": "h", "minutes": "m"} | {v: k for k, v in _TIME_UNITS.items()}
    times = counts.astype(f"timedelta64[{codes[unit]}]")
    if origin:
        times = np.datetime64(origin) + times
    # Nanoseconds, as earlier releases gave, hold only the years from 1678 to 2261.
    with suppress(OverflowError):  # before NumPy 2.5, they wrap round instead
        finest = times.astype(f"{times.dtype.kind}8[ns]")
        if np.array_equal(finest.astype(times.dtype), times, equal_nan=True):
            return finest
    return times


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
        case np.datetime64():
            return {"$datetime64": [str(value)]}
        case np.ndarray() if value.dtype.kind == "M":
            return _jsonable(list(value) if value.ndim else value[()])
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
            return {"$period": [str(value), value.freqstr, value.ordinal]}
        case pd.Interval():
            return {"$interval": _jsonable([value.left, value.right, value.closed])}
    return str(value)


def _untagged(entry: dict[str, Any]) -> Any:
    match list(entry.items()):
        case [("$tuple", list(items))]:
            return tuple(items)
        case [("$date", [text])]:
            return datetime.date.fromisoformat(text)
        case [("$datetime64", [text])]:
            return np.datetime64(text)
        case [("$timestamp", [text])]:
            return _timestamp(text)
        case [("$period", [_, freq, ordinal])]:
            return pd.Period(ordinal=ordinal, freq=freq)
        case [("$period", [text, freq])]:
            return pd.Period(text, freq)
        case [("$interval", [left, right, closed])]:
            return pd.Interval(left, right, closed)
    return entry


def _timestamp(text: str) -> Any:
    """pandas cannot parse all that it writes, such as the offset of local mean time."""
    for parse in str, datetime.datetime.fromisoformat, np.datetime64:
        with suppress(ValueError, OverflowError, NotImplementedError):
            if (stamp := pd.Timestamp(parse(text))).isoformat() == text:
                return stamp
    return text
