"""Checks of the arguments that refer to models by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_mixbf._records import BoolArray, FloatArray

ModelPrior: TypeAlias = Mapping[str, float] | Sequence[float] | FloatArray | pd.Series | None


def position(name: str, names: Sequence[str]) -> int:
    """Where `name` stands among the models."""
    if name not in names:
        raise KeyError(f"There is no model named {name!r}. The models are {list(names)}.")
    return names.index(name)


def check_model_prior(prior: ModelPrior, names: Sequence[str]) -> FloatArray:
    """Prior model probabilities in the order of `names`, from weights by name or in that order."""
    if prior is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(prior, Mapping | pd.Series):
        by_name = dict(prior.items())
        if unknown := [name for name in by_name if name not in names]:
            raise ValueError(f"The model prior names {unknown}, but the models are {list(names)}.")
        if absent := [name for name in names if name not in by_name]:
            raise ValueError(f"The model prior leaves out {absent}. Give every model a weight.")
        prior = [by_name[name] for name in names]
    try:
        weights = np.array(prior, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"The model prior must map names to numbers, not {prior!r}.") from None
    if weights.shape != (len(names),):
        raise ValueError(f"The model prior needs one number for each of {list(names)}.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError(
            f"The model prior must be finite, not negative and not all zero: {weights.tolist()}."
        )
    weights /= weights.max()
    return weights / weights.sum()


def check_group(label: str, members: Iterable[str], names: Sequence[str]) -> BoolArray:
    """Which models belong to one group of `inclusion`."""
    inside = np.zeros(len(names), dtype=bool)
    for name in [members] if isinstance(members, str) else members:
        inside[position(name, names)] = True
    if inside.all() or not inside.any():
        raise ValueError(
            f"The group {label!r} holds {'every' if inside.any() else 'no'} model. An inclusion "
            "Bayes factor needs at least one model in the group and one outside it."
        )
    return inside
