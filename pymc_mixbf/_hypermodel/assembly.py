"""What a hypermodel remembers of how it was put together, for its samplers and its traces."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_mixbf._hypermodel.aligned import Aligned
from pymc_mixbf._hypermodel.alpha import AlphaPrior
from pymc_mixbf._hypermodel.trace import Weighting

Point = dict[str, Any]  # values in unconstrained space, by the names of value variables


@dataclass(frozen=True)
class ComponentModel:
    """One component of the mixture, as a model of its own."""

    label: str
    model: pm.Model
    draws: Point  # posterior draws, along a leading axis, to start from and to learn from
    # Missing data, with the prior that they have in other models, or None to learn it.
    missing: Mapping[str, Any] = field(default_factory=dict)
    log_prior_mass: float = 0.0  # of the distributions that its variables follow while idle


@dataclass(frozen=True)
class MissingPrior:
    """A missing-data prior, as graphs in the hypermodel's variables."""

    log_density: TensorVariable
    draw: TensorVariable


@dataclass(frozen=True)
class Assembly:
    """The hypermodel's density is ``prior * sum(alpha * exp(log_terms))``."""

    parts: tuple[ComponentModel, ...]
    variables: tuple[dict[str, TensorVariable], ...]  # for each part: own name -> the hypermodel's
    missing: Mapping[TensorVariable, MissingPrior]
    log_terms: TensorVariable
    weighting: Weighting
    aligned: Aligned | None

    @property
    def labels(self) -> list[str]:
        return list(self.weighting.labels)

    @property
    def alpha(self) -> AlphaPrior:
        return self.weighting.alpha

    @property
    def never_idle(self) -> list[TensorVariable]:
        """The parameters that every component has. Only these can have an improper prior."""
        parameters = [x for x in self.variables[0].values() if x not in self.missing]
        return [x for x in parameters if len(self.owners(x)) == len(self.parts)]

    def owners(self, variable: TensorVariable) -> frozenset[int]:
        """The components that have this variable. In the others it is idle."""
        return frozenset(i for i, own in enumerate(self.variables) if variable in own.values())


class Hypermodel(pm.Model):
    _assembly: Assembly | None = None
    _fits: Any = None  # the fitted models, if the user is to sample it and come back with a trace


def assembly_of(model: pm.Model) -> Assembly:
    assembly = model._assembly if isinstance(model, Hypermodel) else None
    if assembly is None:
        raise ValueError(
            "This is not a model that pymc_mixbf.hypermodel returned. Build one with "
            "`hypermodel(models, data)`, and use that object itself rather than a copy."
        )
    size = 1 + len({variable for own in assembly.variables for variable in own.values()})
    if len(model.free_RVs) != size or model.observed_RVs or len(model.potentials) != 1:
        raise ValueError(
            "Variables or potentials were added to the hypermodel, so its weights no longer give "
            "Bayes factors. Declare them in the models, and build the hypermodel again."
        )
    return assembly


def value_names(model: pm.Model, index: int) -> dict[str, str]:
    """The hypermodel's name for each value variable of one part."""
    assembly = assembly_of(model)
    own = assembly.parts[index].model
    return {
        own.rvs_to_values[own[name]].name: model.rvs_to_values[variable].name
        for name, variable in assembly.variables[index].items()
    }


def starting_point(model: pm.Model, chain: int, rng: np.random.Generator) -> Point:
    """Every model at a draw from its posterior. The chains take turns over shared variables."""
    assembly = assembly_of(model)
    log_mean = np.log(assembly.alpha.mean)
    point = {alpha_value(model).name: log_mean[:-1] - log_mean.mean()}
    size = len(assembly.parts)
    for index in np.roll(np.arange(size), -(chain + 1)).tolist():
        draws = assembly.parts[index].draws
        row = rng.integers(min(map(len, draws.values()), default=1))
        point |= {
            name: np.array(draws[own][row]) for own, name in value_names(model, index).items()
        }
    return point


def alpha_value(model: pm.Model) -> TensorVariable:
    return model.rvs_to_values[model["alpha"]]
