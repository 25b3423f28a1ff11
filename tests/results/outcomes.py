"""Outcomes with chosen figures, for testing what is shown without sampling anything."""

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_mixbf._compat import make_trace
from pymc_mixbf._records import Evidence, Outcome
from pymc_mixbf._results import Comparison, storage

AWKWARD = ["y ~ x + (1|g)", "<script>alert('&')</script>", "a$x ~ $\\bad{", '_in/out\n"é中" ', ""]


def draws(**variables):
    """A posterior group from arrays whose first two axes are chain and draw."""
    dataset = xr.Dataset(
        {
            name: value if isinstance(value, tuple) else (("chain", "draw"), value)
            for name, value in variables.items()
        }
    )
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def outcome(log_marginal, errors=0.001, *, absolute=True, posteriors=None, **fields):
    """`errors` are independent standard errors, or a covariance matrix."""
    names, values = tuple(log_marginal), np.array(list(log_marginal.values()), dtype=float)
    if np.ndim(errors) == 2:
        covariance = np.array(errors)
    else:
        errors = np.where(np.isnan(values), np.nan, errors)
        covariance = np.eye(len(names)) * np.outer(errors, errors)
    rng = np.random.default_rng(0)
    log_weight = rng.normal(scale=0.3, size=(2, 200, len(names) + 1))
    log_weight -= logsumexp(log_weight, axis=-1, keepdims=True)
    dims, coords = ("chain", "draw", "component"), {"component": [*names, "reference"]}
    weights = {"log_weight": (dims, log_weight), "weight": (dims, np.exp(log_weight))}
    constants = {
        "log_offset": ("component", np.append(values, 0)),
        "alpha_prior": ("component", np.ones(len(names) + 1)),
    }
    trace = make_trace(
        {
            "posterior": draws(alpha=weights["weight"], **weights).assign_coords(coords),
            "constant_data": xr.Dataset(constants, coords),
        }
    )
    diagnostics = xr.Dataset(
        {
            "plain_log_marginal": ("model", values + 7 + 0.1 * np.arange(len(names))),
            "alignment": ("model", ["affine"] * len(names)),
        },
        {"model": list(names)},
    )
    lazy = {name: lambda d=d: {"posterior": d} for name, d in (posteriors or {}).items()}
    evidence = Evidence(names, values, covariance, absolute)
    return storage.settled(Outcome(evidence, trace, diagnostics, posteriors=lazy, **fields))


def comparison(*args, model_prior=None, **kwargs):
    return Comparison(outcome(*args, **kwargs), model_prior)
