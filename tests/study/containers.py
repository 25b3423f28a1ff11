"""Each function makes a container from 0 or 1, and the two differ in one respect."""

import array
import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import types

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, stats


@dataclasses.dataclass
class Record:
    y: object

    @functools.cached_property
    def size(self):
        return np.size(self.y)


class Slotted:
    __slots__ = ("__dict__", "y")

    def __init__(self, y):
        self.y, self.label = y, "a"


class Forgetful:
    def __init__(self, y):
        self.y = y

    def __getstate__(self):
        return {}


class Rows(list):
    pass


class Arm(enum.Enum):
    CONTROL, TREATED = 0, 1


def having(value, **attributes):
    vars(value).update(attributes)
    return value


def circular(i):
    value = Record(i)
    return having(value, itself=value)


def model_of(value):
    return lambda: value


ORDERS = ["a", "b"], ["b", "a"]
LONG = np.arange(5000.0)
PLAIN = {
    "dtype": lambda i: np.arange(3).astype([int, float][i]),
    "shape": lambda i: np.zeros([(2, 3), (3, 2)][i]),
    "key": lambda i: {"xy"[i]: np.arange(3)},
    "set": lambda i: {"a", "b", "cd"[i]},
    "nesting": lambda i: [[[1], 2], [[1, 2]]][i],
    "mask": lambda i: np.ma.masked_array([1, 2], [i, 0]),
    "mask of objects": lambda i: np.ma.masked_array([1, "a"], [i, 0], object),
    "fields": lambda i: np.array([(1, i)], np.dtype([("a", "i1"), ("b", "f8")], align=True)),
    "long double": lambda i: np.array([i], np.longdouble) / 3,
    "text": lambda i: np.array(["a" * 40 + str(i)], np.dtypes.StringDType()),
    "frame": lambda i: pd.DataFrame({"g": ["a", "bc"[i]]}),
    "index": lambda i: pd.Series([1], ["ab"[i]]),
    "name": lambda i: pd.Series([1], name="ab"[i]),
    "categories": lambda i: pd.DataFrame({"g": pd.Categorical(["a", "b"], ORDERS[i])}),
    "unused category": lambda i: pd.Series(pd.Categorical(["a"], ["a", "b"][: i + 1])),
    "ordered": lambda i: pd.Categorical(["a", "b"], ordered=bool(i)),
    "categorical index": lambda i: pd.Series([1], pd.CategoricalIndex(["a"], ORDERS[i])),
    "levels": lambda i: pd.Series([1], pd.MultiIndex([ORDERS[i], [1]], [[i], [0]])),
    "nullable": lambda i: pd.array([2**60 + i, None], "Int64"),
    "zone": lambda i: pd.Series(pd.to_datetime([0], utc=True).tz_convert(["UTC", "CET"][i])),
    "periods": lambda i: pd.period_range("1665", periods=2, freq="MD"[i]),
    "bins": lambda i: pd.cut([1, 2], [0, 1.5 + i / 10, 3]),
    "coordinates": lambda i: xr.DataArray([1, 2], {"g": ORDERS[i]}, "g"),
    "dataset": lambda i: xr.Dataset({"y": ("n", LONG + i * (LONG == 2500))}),
    "tree": lambda i: xr.DataTree.from_dict({"a/b": xr.Dataset({"y": i})}),
    "sparse": lambda i: sparse.csr_array(np.eye(3)[[i, 2]]),
    "sparse keys": lambda i: sparse.dok_matrix(np.eye(2) * (1 + i)),
    "dataclass": lambda i: Record(np.array([i])),
    "added attribute": lambda i: having(Record(0), x=i),
    "slots": Slotted,
    "left out of pickle": Forgetful,
    "subclass": lambda i: having(Rows([1]), x=i),
    "circular": circular,
    "namespace": lambda i: types.SimpleNamespace(y=i),
    "deque": lambda i: collections.deque([i]),
    "array": lambda i: array.array("d", [i]),
    "decimal": decimal.Decimal,
    "enum": Arm,
    "date": lambda i: datetime.date(1665, 1, 1 + i),
    "code": lambda i: [lambda: 1, lambda: 2][i],
    "default": lambda i: lambda x=i: x,
    "attribute": lambda i: [lambda: np.sin, lambda: np.cos][i],
    "partial": lambda i: functools.partial(max, i),
    "a model's function": lambda i: model_of([np.sin, np.cos][i]),
    "a model's class": lambda i: model_of([Record, Rows][i]),
    "a model's table": lambda i: model_of(xr.DataArray([i])),
    "a model's generator": lambda i: model_of((i, stats.norm(), np.random.default_rng())),
}


def of_polars(pl):
    return {
        "frame": lambda i: pl.DataFrame({"y": LONG + i * (LONG == 2500)}),
        "name": lambda i: pl.DataFrame({"xy"[i]: [1]}),
        "null": lambda i: pl.Series([[None, np.nan][i], 1.0]),
        "enum": lambda i: pl.Series(["a", "b"], dtype=pl.Enum(ORDERS[i])),
        "categorical": lambda i: pl.Series(ORDERS[i], dtype=pl.Categorical),
        "nanoseconds": lambda i: pl.Series([i]).cast(pl.Datetime("ns")),
        "nested": lambda i: pl.DataFrame({"y": [{"a": [1, i]}]}),
        "lazy": lambda i: pl.LazyFrame({"y": [1]}).select(pl.col("y") + i),
        "in an object": lambda i: Record(pl.DataFrame({"y": [i]})),
        "a model's": lambda i: model_of(pl.DataFrame({"y": [i]})),
    }


def of_pyarrow(pa):
    return {
        "table": lambda i: pa.table({"y": LONG + i * (LONG == 2500)}),
        "batch": lambda i: pa.record_batch({"xy"[i]: [1]}),
        "slice": lambda i: pa.array([1, 2, 3]).slice(i, 2),
        "chunks": lambda i: pa.chunked_array([[1], [None, i]]),
        "dictionary": lambda i: pa.DictionaryArray.from_arrays([i, 1 - i], ORDERS[i]),
        "in pandas": lambda i: pd.Series([i, None], dtype="int64[pyarrow]"),
    }
