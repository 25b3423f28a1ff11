"""All that differs between Python 3.11 with PyMC 5 and ArviZ 0, and the versions after them."""

import functools
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixbf._records import Groups, Trace

_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


def make_trace(groups: Groups) -> Trace:
    """The container that this version of ArviZ works on."""
    if _ARVIZ_1:
        return xr.DataTree.from_dict(dict(groups))
    return az.InferenceData(**groups)


def trace_groups(trace: Trace) -> Groups:
    """The groups of either container, as plain datasets."""
    if isinstance(trace, xr.DataTree):
        return {name: node.to_dataset() for name, node in trace.children.items()}
    return {name: trace[name] for name in trace.groups()}


def start_step(step: Any, rng: Any) -> None:
    """Give a PyMC step method its generator for a new chain, and let it tune from the start."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, 0, 0)
    else:
        step.set_rng(rng)
    step.tune = True
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()


# In PyMC 6 a frozen model is not a `pm.Model`.
PYMC_MODEL: Any = getattr(pm.model.core, "BaseModel", pm.Model)


def bambi_parameters(model: Any) -> dict[str, Any]:
    """The parameters of a Bambi model's response distribution, by name."""
    return model.parameters if hasattr(model, "parameters") else model.components


def bambi_response(model: Any) -> Any:
    """The data of a Bambi model's response."""
    term = model.response_term if hasattr(model, "response_term") else model.response_component.term
    return term.data


def pareto_k(tail: Any) -> float:
    """The Pareto shape of sorted log weights above the first, which is the threshold."""
    # ArviZ takes the largest fifth as the tail when the relative efficiency is low.
    padded = np.concatenate([np.full(4 * len(tail) - 5, tail[0]), tail])
    with np.errstate(all="ignore"):
        if _ARVIZ_1:
            from arviz_stats.base import array_stats

            return float(array_stats.psislw(-padded, r_eff=1e-6)[1])
        return float(az.psislw(padded, reff=1e-6)[1])


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that all instances share, for which threads would wait in turn."""

        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self.lock = nullcontext()
