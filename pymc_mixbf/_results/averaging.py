"""Draws from the posterior averaged over models."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_mixbf._records import FloatArray, Groups, IntArray

Fill = float | Mapping[str, float] | None


def average(
    posterior: Callable[[str], xr.Dataset],
    probabilities: Mapping[str, float],
    var_names: Sequence[str],
    fill: Fill,
    rng: np.random.Generator,
) -> Groups:
    """Draws of `var_names` from each model in proportion to its probability.

    A model too improbable to give a single draw is never asked for its posterior.
    """
    names = sorted(probabilities, key=lambda name: -probabilities[name])
    sizes = next((d.sizes for d in map(posterior, names) if "draw" in d.sizes), None)
    if sizes is None:
        raise ValueError("No model has any variable to average.")
    chains, draws = sizes["chain"], sizes["draw"]
    counts = systematic_counts(
        np.array([probabilities[name] for name in names]), chains * draws, rng
    )
    used = {name: int(count) for name, count in zip(names, counts, strict=True) if count}
    taken = {name: _take(posterior(name), var_names, count, rng) for name, count in used.items()}
    order = rng.permutation(chains * draws)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}

    def shuffled(values: xr.DataArray) -> xr.DataArray:
        array = values.to_numpy()[order].reshape(chains, draws, *values.shape[1:])
        return xr.DataArray(array, {**coords, **values.coords}, ("chain", "draw", *values.dims[1:]))

    averaged = {}
    for variable in var_names:
        like = next((d[variable] for d in map(posterior, names) if variable in d.data_vars), None)
        if like is None:
            raise KeyError(f"No model has a variable named {variable!r}.")
        value = fill.get(variable) if isinstance(fill, Mapping) else fill
        averaged[variable] = shuffled(_join(variable, like, taken, used, value))
    source = xr.DataArray(np.repeat(list(used), list(used.values())), dims="_sample")
    return {
        "posterior": xr.Dataset(averaged),
        "sample_stats": xr.Dataset({"model": shuffled(source)}),
    }


def systematic_counts(probabilities: FloatArray, total: int, rng: np.random.Generator) -> IntArray:
    """Counts with the right means that are each within one of them (systematic sampling)."""
    edges = np.cumsum(probabilities)
    return np.diff(np.floor(edges / edges[-1] * total + rng.random()), prepend=0).astype(np.int64)


def _take(
    posterior: xr.Dataset, var_names: Sequence[str], count: int, rng: np.random.Generator
) -> xr.Dataset:
    """`count` joint draws, along the dimension ``_sample``."""
    present = [variable for variable in var_names if variable in posterior.data_vars]
    if not present:
        return xr.Dataset()
    draws = posterior.sizes["draw"]
    chain, draw = np.divmod(
        np.resize(rng.permutation(posterior.sizes["chain"] * draws), count), draws
    )
    picked = posterior[present].isel(
        chain=xr.Variable("_sample", chain), draw=xr.Variable("_sample", draw)
    )
    return picked.reset_coords(drop=True).transpose("_sample", ...)


def _join(
    variable: str,
    like: xr.DataArray,
    taken: Mapping[str, xr.Dataset],
    counts: Mapping[str, int],
    fill: float | None,
) -> xr.DataArray:
    """One variable's draws from every model, with labelled elements matched by label."""
    element = like.isel(chain=0, draw=0, drop=True).reset_coords(drop=True)
    remedy = "Say what it is there, with fill=0 for a coefficient that is left out."
    parts = {}
    for name, draws in taken.items():
        if variable in draws.data_vars:
            parts[name] = draws[variable]
        elif fill is None:
            raise ValueError(f"Model {name!r} has no variable {variable!r}. {remedy}")
        else:
            parts[name] = xr.full_like(element, fill, float).expand_dims(_sample=counts[name])
    for name, part in parts.items():
        own = part.isel(_sample=0)
        if set(own.dims) != set(element.dims) or any(
            own.sizes[dim] != element.sizes[dim] and not _labelled(own[dim]) for dim in own.dims
        ):
            raise ValueError(
                f"{variable!r} has dimensions {dict(own.sizes)} in model {name!r} and "
                f"{dict(element.sizes)} in another. Give it the same dims, with labels as coords."
            )
        if fill is None and any(set(own[d].values) != set(element[d].values) for d in own.dims):
            raise ValueError(f"An element of {variable!r} is absent from some model. {remedy}")
    labels = {
        dim: list(dict.fromkeys(label for part in parts.values() for label in part[dim].values))
        for dim in element.dims
    }
    aligned = [
        part.reindex(labels, fill_value=0 if fill is None else fill) for part in parts.values()
    ]
    return xr.concat(aligned, "_sample", join="exact").transpose("_sample", ...)


def _labelled(index: xr.DataArray) -> bool:
    """Whether the labels say more than 0, 1, 2, ..., as ArviZ makes up for an unnamed axis."""
    return index.to_numpy().tolist() != list(range(index.size))
