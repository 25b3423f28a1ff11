"""Draws of the hypermodel's PyMC variables, in the layout of a trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixbf._hypermodel.assembly import Assembly, assembly_of
from pymc_mixbf._hypermodel.graphs import function_of_values, function_of_variables
from pymc_mixbf._records import FloatArray, Groups

_CHECKED_DRAWS = 200
_OTHER_MODEL = "Pass the hypermodel that was sampled, not another or one built again."


def groups_of_values(
    model: pm.Model, values: Mapping[str, Any], stats: Mapping[str, Any], rng: np.random.Generator
) -> Groups:
    """From the value variables and sampler statistics, each with axes (chain, draw, ...)."""
    chains, draws = next(iter(values.values())).shape[:2]
    flat = {name: x.reshape(chains * draws, *x.shape[2:]) for name, x in values.items()}
    outputs = [*model.free_RVs, model["log_weight"]]
    function = function_of_values(model, outputs, {name: x[0] for name, x in flat.items()})
    results = function(*(flat[value.name] for value in model.value_vars))

    index = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords: dict[str, Any] = dict(index)
    posterior = {}
    for variable, result in zip(outputs, results, strict=True):
        shape, name = result.shape[1:], variable.name
        dims = model.named_vars_to_dims.get(name) or [f"{name}_dim_{i}" for i in range(len(shape))]
        for dim, length in zip(dims, shape, strict=True):
            coords[dim] = list(model.coords.get(dim) or range(length))
        posterior[name] = (("chain", "draw", *dims), result.reshape(chains, draws, *shape))
    sample_stats = {name: (("chain", "draw"), x) for name, x in stats.items()}
    groups = {
        "posterior": xr.Dataset(posterior, coords),
        "sample_stats": xr.Dataset(sample_stats, index),
    }
    return _finished(groups, assembly_of(model), rng)


def completed_groups(groups: Groups, model: pm.Model) -> Groups:
    """From those of a trace of `model`, by any sampler."""
    assembly = assembly_of(model)
    posterior = groups["posterior"]
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("The trace must keep its chain and draw dimensions, unstacked.")
    posterior = posterior.transpose("chain", "draw", ...)
    _check_variables(posterior, model, assembly)

    shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(assembly.parts))
    if "log_weight" in posterior:
        rows = np.unique(np.linspace(0, shape[0] * shape[1] - 1, _CHECKED_DRAWS).astype(int))
        recorded = posterior["log_weight"].to_numpy().reshape(-1, shape[2])[rows]
        # Not all: where a variable has rounded onto the edge of its range, it cannot be recovered.
        agree = np.isclose(recorded, _log_weight(posterior, model, rows), rtol=1e-6, atol=1e-6)
        if agree.mean(axis=0).min() < 0.25:
            raise ValueError(f"The trace has weights that this model does not give. {_OTHER_MODEL}")
    else:
        log_weight = _log_weight(posterior, model, slice(None)).reshape(shape)
        posterior = posterior.assign(log_weight=(("chain", "draw", "component"), log_weight))
    return _finished(groups | {"posterior": posterior}, assembly, np.random.default_rng(0))


def _check_variables(posterior: xr.Dataset, model: pm.Model, assembly: Assembly) -> None:
    if absent := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(
            f"The trace lacks {', '.join(map(repr, absent))}. {_OTHER_MODEL} With var_names, "
            "keep all its free variables."
        )
    labels = posterior["component"].to_numpy().tolist() if "component" in posterior.coords else None
    if labels != assembly.labels:
        raise ValueError(
            f"The trace has components {labels}, not {assembly.labels}. {_OTHER_MODEL}"
        )
    for rv, start in model.rvs_to_initial_values.items():
        if start is not None and posterior[rv.name].shape[2:] != np.shape(start):
            raise ValueError(f"{rv.name!r} has another shape in the trace. {_OTHER_MODEL}")


def _log_weight(posterior: xr.Dataset, model: pm.Model, rows: Any) -> FloatArray:
    arrays = {rv.name: posterior[rv.name].to_numpy() for rv in model.free_RVs}
    flat = {
        name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[rows] for name, x in arrays.items()
    }
    example = {name: x[0] for name, x in flat.items()}
    return function_of_variables(model, [model["log_weight"]], example)(*flat.values())[0]


def _finished(groups: Groups, assembly: Assembly, rng: np.random.Generator) -> Groups:
    posterior, aligned = groups["posterior"], assembly.aligned
    if aligned and aligned.blocks:
        u = np.concatenate([posterior[name].to_numpy() for name in aligned.blocks], axis=2)
        own = aligned.at(u, rng)[1]
        posterior = posterior.assign(
            own.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
        )
    alpha, log_weight = (posterior[name].to_numpy() for name in ("alpha", "log_weight"))
    stats = groups.get("sample_stats", xr.Dataset())
    return groups | assembly.weighting.groups(alpha, log_weight, stats, posterior)
