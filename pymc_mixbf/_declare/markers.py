"""Declarations that tell a comparison what a part of a model is for."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval


def missing_data(
    name: str,
    *,
    shape: Any = (),
    prior: Any = None,
    lower: Any = None,
    upper: Any = None,
    initval: Any = None,
) -> pt.TensorVariable:
    """Declare missing data whose density is part of the model's log-likelihood term."""
    bounded = lower is not None or upper is not None
    transform = Interval(lower, upper) if bounded else None
    if initval is None and bounded:
        middle = lower + 1 if upper is None else upper - 1 if lower is None else (lower + upper) / 2
        initval = pt.full(shape, middle, dtype="float64")
    variable = pm.Flat(name, shape=shape, default_transform=transform, initval=initval)
    variable.tag.missing_data_prior = prior
    return variable


def prior_potential(name: str, term: Any) -> pt.TensorVariable:
    """A `pm.Potential` that belongs to the prior."""
    potential = pm.Potential(name, pt.as_tensor(term).copy())
    potential.tag.is_prior = True
    return potential
