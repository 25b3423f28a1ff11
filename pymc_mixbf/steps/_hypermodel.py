"""What the step methods of a whole hypermodel have in common."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._hypermodel.assembly import alpha_value, assembly_of
from pymc_mixbf._records import FloatArray
from pymc_mixbf.steps._base import Step

_TINY = np.finfo(float).tiny


class HypermodelStep(Step):
    """Updates every variable of a hypermodel."""

    def __init__(self, model: Any, rng: Any) -> None:
        name = type(self).__name__
        if model is None:
            model = pm.Model.get_context(error_if_none=False)
        if not isinstance(model, pm.Model):
            raise TypeError(
                f"{name} updates all the variables of a hypermodel, and takes no list of them. "
                f"Call {name}(hypermodel), or {name}() inside `with hypermodel:`."
            )
        self._prior = assembly_of(model).alpha
        self._model, self._alpha = model, alpha_value(model).name
        super().__init__(model.value_vars, rng)

    def _choose(self, log_odds: FloatArray) -> int:
        if not np.isfinite(largest := log_odds.max()):
            raise pm.SamplingError(
                "No model has a positive, finite density at this point. Check the initial values, "
                "and that your own updates stay in the support of their model."
            )
        cumulative = np.exp(log_odds - largest).cumsum()
        return int(cumulative.searchsorted(self.rng.random() * cumulative[-1], side="right"))

    def _draw_alpha(self, z: int) -> FloatArray:
        """From its full conditional, on the scale of PyMC's simplex transform."""
        log_alpha = np.log(np.maximum(self._prior.given(z, self.rng), _TINY))
        return log_alpha[:-1] - log_alpha.sum() / len(log_alpha)
