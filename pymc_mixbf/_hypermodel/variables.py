"""Declare the variables of every part in the hypermodel, with clashing names kept apart."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_mixbf._backend.graphs import substitute
from pymc_mixbf._declare.markers import is_missing_data
from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.assembly import ComponentModel
from pymc_mixbf._hypermodel.graphs import function_of_values
from pymc_mixbf._hypermodel.names import prefixes, unique

_RESERVED = ("alpha", "weight", "log_weight", "mixture", "component", "chain", "draw")


def declare_variables(
    hypermodel: pm.Model, parts: Sequence[ComponentModel], shared: Collection[str]
) -> tuple[dict[str, TensorVariable], ...]:
    """For each part, the hypermodel's variable for each of its own, by its own name.

    A model's variable is called ``model::name``; a shared one, or missing data, keeps its name.
    """
    common: dict[tuple[str, bool], tuple[TensorVariable, ComponentModel]] = {}
    declared = []
    for part, prefix in zip(parts, prefixes([part.label for part in parts]), strict=True):
        starts, own = _natural(part, _first_draw(part)), {}
        for rv in part.model.free_RVs:
            key = (rv.name, rv.name in part.missing)
            if key in common:
                own[rv.name], first = common[key]
                _check_same_support(rv.name, first, part, shared)
                continue
            name = f"{prefix}::{rv.name}"
            is_common = rv.name in shared or rv.name in part.missing
            if is_common:
                name = f"shared::{rv.name}" if rv.name in _RESERVED else rv.name
            own[rv.name] = hypermodel.register_rv(
                _copy(part, rv, own, starts[rv.name]),
                unique(name.replace("/", "_"), {*hypermodel.named_vars, *hypermodel.coords}),
                dims=_copy_dims(hypermodel, part.model, rv, prefix, starts[rv.name].shape),
                default_transform=part.model.rvs_to_transforms[rv],
                initval=starts[rv.name],
            )
            if is_common:
                common[key] = own[rv.name], part
        declared.append(own)
    return tuple(declared)


def replacements(part: ComponentModel, own: dict[str, TensorVariable]) -> dict[Any, Any]:
    """What stands in the hypermodel for each random variable of the part."""
    model = part.model
    data = substitute([model.rvs_to_values[rv] for rv in model.observed_RVs], {})
    free = {model[name]: variable for name, variable in own.items()}
    return dict(zip(model.observed_RVs, data, strict=True)) | free


def _copy(
    part: ComponentModel, rv: TensorVariable, own: dict[str, TensorVariable], start: Any
) -> Any:
    """Missing data get a flat measure, for their density is in the terms of the mixture."""
    if rv.name not in part.missing:
        return substitute([rv], replacements(part, own))[0]
    if not is_missing_data(rv):
        return pm.Flat.dist(shape=start.shape)
    # Only a transform needs the bounds. Without one, they belong to the model's own term.
    bounds = bounds_of(part, rv, own) if part.model.rvs_to_transforms[rv] else (-np.inf, np.inf)
    generator = pytensor.shared(np.random.default_rng(0))
    return rv.owner.op.make_node(generator, start.shape, *bounds).outputs[rv.index]


def bounds_of(
    part: ComponentModel, rv: TensorVariable, own: dict[str, TensorVariable]
) -> list[Any]:
    """The lower and upper bound of declared missing data, in the hypermodel's variables."""
    return substitute(rv.owner.op.dist_params(rv.owner), replacements(part, own))


def _copy_dims(
    hypermodel: pm.Model, model: pm.Model, rv: TensorVariable, prefix: str, shape: tuple[int, ...]
) -> list[str] | None:
    dims = model.named_vars_to_dims.get(rv.name, ())
    if len(dims) != len(shape) or None in dims or not dims:
        return None
    names = [f"{prefix}::{re.sub('[/,]', '_', dim)}" for dim in dims]
    for name, dim, length in zip(names, dims, shape, strict=True):
        if name not in hypermodel.coords:
            labels = model.coords.get(dim)
            hypermodel.add_coord(name, range(length) if labels is None else labels)
    return names


def _first_draw(part: ComponentModel) -> dict[str, Any]:
    return {name: draws[0] for name, draws in part.draws.items()}


def _natural(part: ComponentModel, point: dict[str, Any]) -> dict[str, Any]:
    variables = part.model.free_RVs
    values = function_of_values(part.model, variables, point).example if variables else []
    return {rv.name: np.asarray(x, rv.dtype) for rv, x in zip(variables, values, strict=True)}


def _check_same_support(
    name: str, first: ComponentModel, second: ComponentModel, shared: Collection[str]
) -> None:
    """One variable needs one shape and one transform."""
    values = [part.model.rvs_to_values[part.model[name]] for part in (first, second)]
    points = [_first_draw(first), _first_draw(second)]
    same = values[0].name == values[1].name and (
        points[0][values[0].name].shape == points[1][values[1].name].shape
    )
    if same and name in first.missing:
        common = [first.model[x] for x in (name, *shared) if x in first.model.named_vars]
        probe = {v.name: points[0][v.name] for v in map(first.model.rvs_to_values.get, common)}
        one, other = _natural(first, points[0]), _natural(second, points[1] | probe)
        same = np.allclose(one[name], other[name], rtol=1e-10, atol=0)
    if not same:
        raise ModelError(
            f"{name!r} is one variable in models {first.label!r} and {second.label!r}, but its "
            "shape, bounds or transform differ. Declare it alike in both, or rename one."
        )
