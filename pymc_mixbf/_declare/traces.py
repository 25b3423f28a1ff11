"""Read a trace that the user already has as points of a model, or say why it is not of that one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import BatchFunction
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._compat import trace_groups
from pymc_mixbf._declare.forms import Built
from pymc_mixbf._declare.offsets import Arrays, recovered
from pymc_mixbf._declare.private import PrivateModel
from pymc_mixbf._errors import refusal
from pymc_mixbf._progress import listed
from pymc_mixbf._records import FloatArray, GivenDraws, Groups

_FEWEST_DRAWS = 64  # half of them check the estimate, and a bridge needs a few dozen
_MOST_DRAWS, _MOST_ELEMENTS = 2048, 4_000_000  # more are never used
_MOST_AT_EDGES = 0.05  # the share of draws that rounding may have put on the support's edge
# The same in every version of PyMC, so that a saved log density can be compared with today's.
_SETTLED_TRANSFORMS = ("log", "logodds", "interval", "ordered", "simplex", "zerosum")
_OTHER_STEPS = ("accepted", "nstep_in")  # statistics of steps that move a draw after NUTS has


def check_fits(fits: Any, names: Mapping[str, Any]) -> dict[str, Groups]:
    """The groups of each trace in the `fits` argument."""
    if fits is None:
        return {}
    if not isinstance(fits, Mapping) or hasattr(fits, "posterior"):
        raise ValueError(
            f"`fits` must map each model's name to its trace: {{{next(iter(names))!r}: trace}}."
        )
    for name, trace in fits.items():
        if name not in names:
            raise ValueError(f"`fits` has {name!r}, but the models are {listed(list(names))}.")
        if not hasattr(trace, "posterior"):
            raise ValueError(
                f"The fit for model {name!r} must be an ArviZ trace with a posterior group, as "
                f"pm.sample returns and az.from_netcdf loads. This {type(trace).__name__} has none."
            )
    return {name: trace_groups(trace) for name, trace in fits.items()}


def given_draws(name: str, written: Built, model: PrivateModel, groups: Groups) -> GivenDraws:
    """`model` is the checked copy of the `written` one, whose unconstrained space is used."""
    _check_data(name, model, groups)
    posterior = groups["posterior"]
    if not {"chain", "draw"} <= set(posterior.dims):
        raise refusal(name, "its posterior lacks the dimensions 'chain' and 'draw'")
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains * draws < _FEWEST_DRAWS:
        raise refusal(name, f"it has {chains * draws} draws, and {_FEWEST_DRAWS} are needed")
    size = sum(a.size for a in posterior.data_vars.values() if a.name in model.named_vars)
    most = np.clip(_MOST_ELEMENTS * chains * draws // max(size, 1), 4 * _FEWEST_DRAWS, _MOST_DRAWS)
    posterior = posterior.isel(draw=slice(None, None, max(1, chains * draws // most)))
    if written.present and posterior.attrs.get("modeling_interface") == "bambi":
        posterior = _unpresented(name, model, posterior, written.present)
    x = _unconstrained(name, model, _values(name, model, posterior))
    logp = _log_density(groups, posterior) if _is_comparable(written.model, model) else None
    rows = _without_edges(x)
    extra = [str(v) for v in posterior.data_vars if v not in written.model.named_vars]
    extra = [v for v in extra if not v.endswith("__")]
    early = np.tile(np.arange(posterior.sizes["draw"]) < posterior.sizes["draw"] / 2, chains)
    if posterior.sizes["draw"] == 1:  # particles, each of which is called a chain
        early = np.arange(chains) < chains / 2
    fitting, checking = rows[early], rows[~early]
    return GivenDraws(x[fitting], x[checking], None if logp is None else logp[fitting], extra)


def _check_data(name: str, model: pm.Model, groups: Groups) -> None:
    """The order of the rows is left to the check on the density, since it may not matter."""
    used = {variable.name for variable in ancestors([*model.basic_RVs, *model.potentials])}
    own = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    for group, arrays in own.items():
        for label in used & set(arrays) & set(groups.get(group, ())):
            ours, theirs = (np.sort(a, axis=None) for a in (arrays[label], groups[group][label]))
            if ours.size != theirs.size:
                cause = f"its {label!r} has {theirs.size} values, and the model's {ours.size}"
            elif not np.allclose(ours, theirs, rtol=1e-6, atol=0, equal_nan=True):
                cause = f"its {label!r} has other values than the model's"
            else:
                continue
            raise refusal(name, f"it is of other data: {cause}")


def _unpresented(
    name: str, model: pm.Model, posterior: xr.Dataset, present: Callable[[Groups], Groups]
) -> xr.Dataset:
    """Bambi shifts each intercept by a function of the slopes, so shifting it again shows that."""
    wanted = [rv.name for rv in model.free_RVs if not rv.name.endswith("_offset")]
    if missing := [label for label in wanted if label not in posterior]:
        raise refusal(name, f"it is of another model, since it lacks {listed(missing)}")
    own = xr.Dataset({label: _aligned(model, posterior[label]) for label in wanted})
    try:
        twice = present({"posterior": own})["posterior"]
    except (KeyError, ValueError) as error:
        raise refusal(name, f"it is of another model, since its terms differ ({error})") from error
    return posterior.assign({label: 2 * own[label] - twice[label] for label in wanted})


def _aligned(model: pm.Model, array: xr.DataArray) -> xr.DataArray:
    """With the dimensions, and the labels along each, in the model's order where they are its."""
    dims = model.named_vars_to_dims.get(str(array.name)) or ()
    array = array.transpose("chain", "draw", *(dims if set(dims) < set(array.dims) else ()), ...)
    for dim in set(dims) & set(array.indexes):
        ours, theirs = (list(map(str, x)) for x in (model.coords[dim] or (), array.indexes[dim]))
        if ours != theirs and sorted(ours) == sorted(set(theirs)):
            array = array.isel({dim: [theirs.index(label) for label in ours]})
    return array


def _values(name: str, model: pm.Model, posterior: xr.Dataset) -> Arrays:
    def rows(label: str) -> np.ndarray:
        array = _aligned(model, posterior[label]).to_numpy()
        return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])

    layout, graphs = Layout.of(model), model.replace_rvs_by_values(model.free_RVs)
    found = BatchFunction(layout.variables, graphs, layout.example).example
    shapes = {rv.name: np.shape(x) for rv, x in zip(model.free_RVs, found, strict=True)}
    values = {label: rows(label) for label in shapes if label in posterior}
    for label, array in values.items():
        if array.shape[1:] != shapes[label]:
            raise refusal(
                name,
                f"it is of another model or of other data: its {label!r} has the shape "
                f"{array.shape[1:]}, and the model's {shapes[label]}",
            )
    if len(values) < len(shapes):
        derived = {d.name: rows(d.name) for d in model.deterministics if d.name in posterior}
        values = recovered(model, shapes, values, derived)
    if missing := [label for label in shapes if label not in values]:
        raise refusal(
            name,
            f"it lacks {listed(missing)}, so it is of another model, or was sampled with too "
            "few `var_names`",
        )
    return values


def _unconstrained(name: str, model: pm.Model, values: Arrays) -> FloatArray:
    graphs = [
        rv if (t := model.rvs_to_transforms[rv]) is None else t.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    arrays = [values[rv.name] for rv in model.free_RVs]
    with np.errstate(all="ignore"):
        parts = BatchFunction(model.free_RVs, graphs, [array[0] for array in arrays])(*arrays)
    parts = [part.reshape(len(part), -1).astype(float) for part in parts]
    for rv, part in zip(model.free_RVs, parts, strict=True):
        if (share := 1 - np.isfinite(part).all(axis=1).mean()) > _MOST_AT_EDGES:
            raise refusal(
                name,
                f"it is of another model: {share:.0%} of its draws of {rv.name!r} are impossible "
                "under this one",
            )
    return np.hstack(parts)


def _without_edges(x: FloatArray) -> np.ndarray:
    """Rows, with each that is not finite replaced by a neighbour."""
    finite = np.flatnonzero(np.isfinite(x).all(axis=1))
    return finite[np.minimum(np.searchsorted(finite, np.arange(len(x))), len(finite) - 1)]


def _is_comparable(written: pm.Model, model: PrivateModel) -> bool:
    """Whether the density in use is the one that a sampler of the `written` model records."""
    theirs, ours = ([m.rvs_to_transforms[rv] for rv in m.free_RVs] for m in (written, model))
    same = len(theirs) == len(ours) and all(a is b for a, b in zip(theirs, ours, strict=True))
    settled = all(t is None or t.name in _SETTLED_TRANSFORMS for t in ours)
    return same and settled and not model.is_edited and not model.discrete_value_vars


def _log_density(groups: Groups, posterior: xr.Dataset) -> FloatArray | None:
    """What PyMC's NUTS or nutpie recorded at each draw. Other libraries have other transforms."""
    stats = groups.get("sample_stats", xr.Dataset())
    logp = stats.get("lp", stats.get("logp"))
    unsigned = "nutpie" if "logp" in stats else None  # its older versions do not name themselves
    library = (stats.attrs | posterior.attrs).get("inference_library", unsigned)
    if logp is None or library not in ("pymc", "nutpie") or set(logp.dims) != {"chain", "draw"}:
        return None
    if "energy" not in stats or any(label in stats for label in _OTHER_STEPS):
        return None
    logp = logp.reindex(chain=posterior["chain"], draw=posterior["draw"])
    return None if logp.isnull().any() else logp.transpose("chain", "draw").to_numpy().ravel()
