"""What a hypermodel remembers of how it was put together, for its samplers and its traces."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_mixbf._hypermodel.alpha import AlphaPrior
from pymc_mixbf._records import FloatArray, Groups

Point = dict[str, Any]  # values in unconstrained space, by the names of value variables


class Fit(Protocol):
    """What the hypermodel needs of a fitted model."""

    @property
    def dimension(self) -> int: ...

    def log_ratio_graph(self, u: TensorVariable) -> TensorVariable:
        """``log q(u) / Normal(u)``."""

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups: ...


@dataclass(frozen=True)
class Part:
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
class Layout:
    """The hypermodel's density is ``prior * sum(alpha * exp(log_terms))``."""

    parts: tuple[Part, ...]
    variables: tuple[dict[str, TensorVariable], ...]  # for each part: own name -> the hypermodel's
    missing: Mapping[TensorVariable, MissingPrior]
    log_terms: TensorVariable
    log_offset: FloatArray
    alpha: AlphaPrior
    aligned: bool
    balanced: bool
    compiled: dict[Any, Any] = field(default_factory=dict)  # kept for a second run

    @property
    def labels(self) -> list[str]:
        return [part.label for part in self.parts]

    @property
    def never_idle(self) -> list[TensorVariable]:
        """The parameters that every component has. Only these can have an improper prior."""
        parameters = [x for x in self.variables[0].values() if x not in self.missing]
        return [x for x in parameters if len(self.owners(x)) == len(self.parts)]

    def owners(self, variable: TensorVariable) -> frozenset[int]:
        """The components that have this variable. In the others it is idle."""
        return frozenset(i for i, own in enumerate(self.variables) if variable in own.values())


def layout_of(model: pm.Model) -> Layout:
    layout = getattr(model, "_mixbf_layout", None)
    if not isinstance(layout, Layout):
        raise ValueError(
            "This is not a model that pymc_mixbf.hypermodel returned. Build one with "
            "`hypermodel(models, data)`, and use that object itself rather than a copy."
        )
    size = 1 + len({variable for own in layout.variables for variable in own.values()})
    if len(model.free_RVs) != size or model.observed_RVs or len(model.potentials) != 1:
        raise ValueError(
            "Variables or potentials were added to the hypermodel, so its weights no longer give "
            "Bayes factors. Declare them in the models, and build the hypermodel again."
        )
    return layout


def value_names(model: pm.Model, index: int) -> dict[str, str]:
    """The hypermodel's name for each value variable of one part."""
    layout = layout_of(model)
    own = layout.parts[index].model
    return {
        own.rvs_to_values[own[name]].name: model.rvs_to_values[variable].name
        for name, variable in layout.variables[index].items()
    }


def starting_point(model: pm.Model, chain: int, rng: np.random.Generator) -> Point:
    """Every model at a draw from its posterior. The chains take turns over shared variables."""
    layout = layout_of(model)
    log_mean = np.log(layout.alpha.mean)
    point = {alpha_value(model).name: log_mean[:-1] - log_mean.mean()}
    size = len(layout.parts)
    for index in np.roll(np.arange(size), -(chain + 1)).tolist():
        draws = layout.parts[index].draws
        row = rng.integers(min(map(len, draws.values()), default=1))
        point |= {
            name: np.array(draws[own][row]) for own, name in value_names(model, index).items()
        }
    return point


def alpha_value(model: pm.Model) -> TensorVariable:
    return model.rvs_to_values[model["alpha"]]
