"""Refuse fractions that a discrete distribution observes, before PyMC rounds them down."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.core import MODEL_MANAGER
from pymc.pytensorf import convert_observed_data
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import is_discrete
from pymc_mixbf._errors import ModelError


def require_whole_numbers(values: Any, subject: str) -> None:
    array = np.asarray(values)
    if array.dtype.kind == "f" and (bad := array[array != np.round(array)]).size:
        raise ModelError(
            f"{subject} has a discrete distribution, but its data include {bad[0]:g}, which PyMC "
            "would score as a whole number. Round the data, or use a continuous distribution."
        )


def _observe(model: pm.Model, rv_var: Variable, data: Any, *args: Any, **kwargs: Any) -> Any:
    if is_discrete(rv_var) and not isinstance(data, Variable):
        require_whole_numbers(np.ma.compressed(convert_observed_data(data)), f"'{rv_var.name}'")
    return type(model).make_obs_var(model, rv_var, data, *args, **kwargs)


class _WatchedModels(list[pm.Model]):
    """A stack of open models, each of which checks what it observes until it is closed."""

    def append(self, model: pm.Model) -> None:
        vars(model)["make_obs_var"] = partial(_observe, model)
        super().append(model)

    def pop(self, index: Any = -1) -> pm.Model:
        model = super().pop(index)
        if model not in self:
            vars(model).pop("make_obs_var", None)
        return model


@contextmanager
def watching_counts() -> Iterator[None]:
    """Check the counts of the models that this thread opens meanwhile, and of no others.

    Once PyMC has rounded them, nothing shows it. A subclass of `pm.Model` would miss the models
    that the user's function opens for itself, but all pass through the thread's own stack.
    """
    outer, MODEL_MANAGER.active_contexts = MODEL_MANAGER.active_contexts, _WatchedModels()
    try:
        yield
    finally:
        MODEL_MANAGER.active_contexts = outer
