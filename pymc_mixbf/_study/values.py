"""The values that a container of data holds, whatever its layout in memory, its caches or its file.

polars and pyarrow are known by name, since neither need be installed.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse


def is_data(value: Any) -> bool:
    """Whether it is an array or a table of any library."""
    if isinstance(value, type):
        return False
    kinds = xr.Dataset, xr.DataTree
    protocols = "__array__", "__arrow_c_stream__"
    known = isinstance(value, kinds) or sparse.issparse(value) or is_lazy(value)
    return known or any(hasattr(type(value), name) for name in protocols)


def is_lazy(value: Any) -> bool:
    """Whether it holds only a recipe for its values, such as the name of a file."""
    return _evaluation(value) is not None


def values_of(value: Any) -> Any:
    """What it holds, in simpler containers and at last in NumPy's. None if it is not known."""
    if isinstance(value, xr.Dataset | xr.DataArray | xr.Variable):
        value = value.copy(deep=False)  # reading `attrs` changes it, and so its version 1 digest
    match value:
        case pd.DataFrame():
            columns = [column.array for _, column in value.items()]
            return value.index, value.columns, columns, value.attrs
        case pd.Series():
            return value.index, value.name, value.array, value.attrs
        case pd.MultiIndex():
            return list(value.levels), list(value.codes)
        case pd.Index():
            return value.name, value.array
        case pd.Categorical():  # the order of the categories gives the codes that a model uses
            return value.categories, value.codes, value.ordered
        case pd.api.extensions.ExtensionArray():
            if isinstance(value.dtype, pd.ArrowDtype):
                return [value.__arrow_array__()]
            missing = np.asarray(value.isna())
            return missing, np.asarray(value[~missing])
        case xr.DataTree():
            return value.to_dataset(), dict(value.children)
        case xr.Dataset():
            return list(value.data_vars), dict(value.variables), value.attrs
        case xr.DataArray():
            return value.name, value.variable, dict(value.coords.variables)
        case xr.Variable():
            return value.dims, value.data, value.attrs
    if sparse.issparse(value):
        entries = value.copy().tocoo()
        entries.sum_duplicates()
        return value.shape, np.array(entries.coords, np.int64), entries.data
    if (evaluation := _evaluation(value)) is not None:
        return [getattr(value, evaluation)()]
    return _of_columnar(value)


def _evaluation(value: Any) -> str | None:
    """The name of the method that evaluates it, if it is lazy."""
    methods = {
        "polars": "collect",
        "pyarrow": "to_table",
        "dask": "compute",
        "pytensor": "get_value",
    }
    method = methods.get(_library(value), "")
    return method if hasattr(type(value), method) else None


def _of_columnar(value: Any) -> Any:
    match _library(value), type(value).__name__:
        case "polars", "DataFrame":
            return value.get_columns()
        case "polars", "Series":
            # Python's times lack nanoseconds, and a Categorical's codes differ between processes.
            exact = value if "Categorical" in str(value.dtype) else value.to_physical()
            return value.name, str(value.dtype), exact.to_list()
        case "pyarrow", "Table" | "RecordBatch":
            return value.column_names, value.columns
        case "pyarrow", "ChunkedArray":
            return [value.combine_chunks()]
        case "pyarrow", "DictionaryArray":
            return str(value.type), value.dictionary, value.indices
        case "pyarrow", name if name.endswith("Array"):
            return str(value.type), value.to_pylist()
    return None


def _library(value: Any) -> str:
    return str(type(value).__module__).partition(".")[0]
