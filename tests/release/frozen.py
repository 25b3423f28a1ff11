"""What the releases' fixtures were made from. A study knows its models by their code."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

import pymc_mixbf as mbf
import pymc_mixbf.epidemics

DATA = [np.array([0.5, 1.5]), np.array([-0.2, 0.1]), np.array([2.0, 1.0])]
OPTIONS = {"draws": 8, "chains": 1, "random_seed": 1, "progressbar": False}
DESIGN = {"sizes": [5, 20], "simulations": 4, "random_seed": 1, "progressbar": False}


def effect(y):
    pm.Normal("y", pm.Normal("mean"), 1, observed=y)


def null(y):
    pm.Normal("y", 0, 1, observed=y)


def sample(n, rng):
    return rng.normal(0.5, 1, n)


def optional_effect(y):
    pm.Normal("y", mbf.optional("effect", pm.Normal("mean")), 1, observed=y)


def grouped(order):
    return pd.DataFrame({"y": [0.0, 3.0], "group": pd.Categorical(["a", "b"], order)})


def first_group(data):
    pm.Normal("y", 1.0 * (data["group"].cat.codes.to_numpy() == 0), 1, observed=data["y"])


def no_group(data):
    pm.Normal("y", 0, 1, observed=data["y"])


def kinds_of_data():
    return {
        "frame": grouped(["a", "b"]).assign(label=["x", "y"]),
        "masked": np.ma.masked_array([1.0, 2.0], [0, 1]),
        "xarray": xr.Dataset({"y": ("n", [1.0, 2.0])}, {"n": ["a", "b"]}),
        "sparse": sparse.csr_array(np.eye(2)),
        "mapping": {"y": [1, 2.5, None], "arms": {"a", "b"}},
        "events": pymc_mixbf.epidemics.Events([0.0, 1.5, 4.0]),
    }


def interface():
    """Each public name, with the name, kind and default of each of its arguments."""
    found = {}
    for module in (mbf, mbf.steps, mbf.datasets, mbf.defaults, pymc_mixbf.epidemics):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _arguments(value)
            for owner in value.__mro__[::-1] if isinstance(value, type) else ():
                if owner.__module__.startswith("pymc_mixbf"):
                    public = [member for member in vars(owner) if not member.startswith("_")]
                    found |= {f"{path}.{m}": _arguments(getattr(value, m)) for m in public}
    return found


def _arguments(value):
    if not callable(value) or (isinstance(value, type) and issubclass(value, Exception)):
        return []
    described = value.__init__ if isinstance(value, type) else value
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(described).parameters.values()
    ]
