"""New outbreaks at draws of the posterior, for plotting."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_mixbf._backend import no_compiler
from pymc_mixbf.epidemics._compartments.ops import CompartmentsRV
from pymc_mixbf.epidemics._compartments.series import Data as Series


@dataclass(frozen=True)
class Predictor:
    """Of one outbreak of one `Compartments` variable."""

    model: pm.Model
    variable: Variable
    outbreak: int

    @property
    def series(self) -> Series:
        return self.variable.owner.op.density.likelihood.schedule.series[self.outbreak]

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> list[np.ndarray]:
        """What is seen, at each value of the dimension `sample`, which comes first."""
        model, node = self.model, self.variable.owner
        inputs = {rv: rv.type() for rv in model.free_RVs}
        known = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        with no_compiler():
            theta = clone_replace(node.inputs[2], inputs | known, rebuild_strict=False)
            function = pytensor.function(
                list(inputs.values()), theta, mode="FAST_COMPILE", on_unused_input="ignore"
            )
        columns = [draws[rv.name].to_numpy() for rv in inputs]
        thetas = (function(*(x[i] for x in columns)) for i in range(draws.sizes["sample"]))
        return [node.op.outbreak(self.outbreak, theta, rng) for theta in thetas]


def predictors(model: pm.Model) -> list[Predictor]:
    """One for each outbreak in the model, in the order of their declaration."""
    variables = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CompartmentsRV)]
    return [Predictor(model, rv, i) for rv in variables for i in range(len(rv.owner.op.widths))]
