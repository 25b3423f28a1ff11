"""The log-likelihood of each observation at each posterior draw, as `az.loo` takes it."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import BatchFunction, no_compiler, stabilise
from pymc_mixbf._declare.graphs import op_name
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.private import private_copy
from pymc_mixbf._records import Groups

_WRAPPERS = ("Identity", "DeepCopyOp", "Cast", "Sum")


def log_likelihood(name: str, model: pm.Model, groups: Groups) -> xr.Dataset:
    """At the draws in `groups`. As in PyMC, Potentials beside observed variables are left out."""
    posterior = groups["posterior"]
    index = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    shape = tuple(map(len, index.values()))
    with no_compiler(), pm.Model(model=None):
        own = private_copy(model)
        own.forget_edits()  # which are in terms of the transformed variables
        for rv in own.free_RVs:
            own.set_transform(rv, None)
        terms = _terms(name, own)
        draws = [posterior[rv.name].to_numpy() for rv in own.free_RVs]
        inputs = [own.rvs_to_values[rv] for rv in own.free_RVs]
        function = BatchFunction(inputs, stabilise(list(terms.values())), [x[0, 0] for x in draws])
    arrays = function(*(x.reshape(-1, *x.shape[2:]) for x in draws), size=shape[0] * shape[1])
    data, variables = groups.get("observed_data", xr.Dataset()), {}
    for label, values in zip(terms, arrays, strict=True):
        made_up = [f"{label}_dim_{i}" for i in range(values.ndim - 1)]
        dims = data[label].dims[: len(made_up)] if label in data else made_up
        array = xr.DataArray(values.reshape(*shape, *values.shape[1:]), index, (*index, *dims))
        variables[label] = array.assign_coords(
            {d: data[d].to_numpy() if d in data.dims else np.arange(array.sizes[d]) for d in dims}
        )
    return xr.Dataset(variables)


def _terms(name: str, model: pm.Model) -> dict[str, Variable]:
    owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    every = dict(zip(owners, model.logp(sum=False), strict=True))
    terms = {rv.name: every[rv] for rv in model.observed_RVs}
    roles = ("returned",) if terms else ("returned", None)
    for potential in (p for p in model.potentials if role(p) in roles):
        term = every[potential]
        while not term.ndim and term.owner and _is_wrapper(term):
            term = term.owner.inputs[0]
        if not term.ndim or any(map(is_missing_data, model.free_RVs)):
            raise ValueError(
                f"Model {name!r} has no log-likelihood for each observation, only a joint one. "
                "Declare the data with `observed=`, or return one array with an entry for each."
            )
        terms[potential.name] = term
    return terms


def _is_wrapper(term: Variable) -> bool:
    return op_name(term) in _WRAPPERS or type(term.owner.op).__name__ in _WRAPPERS
