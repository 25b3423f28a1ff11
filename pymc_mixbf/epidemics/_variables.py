"""Put an observed variable of this package's own into the PyMC model that is being declared."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_mixbf._errors import ModelError


def enclosing_model(kind: str, name: Any) -> pm.Model:
    if not isinstance(name, str):
        raise ModelError(f"The first argument of {kind} is its name, not a {type(name).__name__}.")
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ModelError(
            f"{kind} declares an observed variable, as pm.Poisson does. Call it in a model "
            "function that is passed to compare, or inside `with pm.Model():`."
        )
    return model


def observe(name: str, op: RandomVariable, parameters: list[Any], values: np.ndarray) -> Variable:
    """By `make_node`, since the two supported PyTensors call a random operation differently."""
    _, variable = op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters).outputs
    return pm.modelcontext(None).register_rv(variable, name, observed=values)
