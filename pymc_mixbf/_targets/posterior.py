"""Flat points in the unconstrained space as ArviZ groups in the model's own terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_mixbf._backend import BatchFunction, no_compiler
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._records import FloatArray, Groups


def posterior_groups(model: pm.Model, layout: Layout, x: FloatArray, chains: int) -> Groups:
    """The free variables and deterministics at the points `x`, with the model's data."""
    variables = [*model.free_RVs, *model.deterministics]
    with no_compiler():
        graphs = model.replace_rvs_by_values(variables) if variables else []
        function = BatchFunction(layout.variables, graphs, layout.example)
    values = zip(variables, function(*layout.split(x), size=len(x)), strict=True)
    draws = draws_dataset(model, {v.name: rows for v, rows in values}, chains, len(x) // chains)
    return {"posterior": draws, **data_groups(model)}


def draws_dataset(model: pm.Model, rows: Mapping[str, Any], chains: int, draws: int) -> xr.Dataset:
    """From arrays with one chain after another."""
    arrays = {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in rows.items()}
    return _dataset(model, arrays, {"chain": np.arange(chains), "draw": np.arange(draws)})


def data_groups(model: pm.Model) -> Groups:
    with no_compiler():
        data = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {name: _dataset(model, arrays, {}) for name, arrays in data.items() if arrays}


def _dataset(model: pm.Model, arrays: Mapping[str, Any], index: dict[str, Any]) -> xr.Dataset:
    coords, variables = dict(index), {}
    for name, values in arrays.items():
        shape = np.shape(values)[len(index) :]
        given = model.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
        for dim, length in zip(dims, shape, strict=True):
            labels = model.coords.get(dim)
            plain = labels is not None and len(labels) == length and np.ndim(labels[:1]) == 1
            coords[dim] = np.asarray(labels) if plain else np.arange(length)
        variables[name] = (*index, *dims), np.asarray(values)
    return xr.Dataset({k: v for k, v in variables.items() if k not in coords}, coords)
