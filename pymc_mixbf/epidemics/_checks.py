"""Checks of single arguments."""

from numbers import Real
from typing import Any

import numpy as np

from pymc_mixbf._errors import ModelError


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def positive(name: str, value: Any, error: type[ValueError] = ModelError) -> float:
    if not is_number(value) or value <= 0:
        raise error(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def gamma_prior(name: str, prior: Any) -> tuple[float, float]:
    pair = tuple(prior) if isinstance(prior, tuple | list) or np.ndim(prior) == 1 else ()
    if len(pair) != 2 or not all(is_number(value) and value > 0 for value in pair):
        raise ModelError(
            f"{name} must be the shape and rate of a Gamma prior, both positive and finite, such "
            f"as (1, 1). It is {prior!r}."
        )
    return float(pair[0]), float(pair[1])
